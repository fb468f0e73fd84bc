"""Lines of decimal numbers to floats, rounded exactly as Python rounds them.

A number is ``digits × 10^e``. Its leading 64 bits come from one integer product with a table of
powers of ten, as in Lemire's "Number Parsing at a Gigabyte per Second". Where those bits leave
the rounding undecided, or the word is no plain number, Python's `float` reads it afterwards.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from ...kernels.runtime import kernel

_REACH = 250  # exponents up to this need no care for overflow or subnormal numbers
_FRACTION_BITS = 1000  # enough for 10^-_REACH to keep 64 bits as a fixed-point number
_ROOM_FOR_A_DIGIT = 10**18  # below this, one more digit still fits in 64 bits
_HUGE_EXPONENT = 10**8  # where a written exponent stops growing, so that it cannot overflow

_TAB = ord("\t")
_NEWLINE = ord("\n")
_SPACE = ord(" ")
_HASH = ord("#")
_PLUS = ord("+")
_MINUS = ord("-")
_POINT = ord(".")
_ZERO = ord("0")
_NINE = ord("9")
_SMALL_E = ord("e")
_CAPITAL_E = ord("E")


@cache
def _powers() -> tuple[np.ndarray, np.ndarray]:
    """``10^e`` as its leading 64 bits, and the power of two that scales a product's upper half."""
    bits, scales = [], []
    for exponent in range(-_REACH, _REACH + 1):
        scaled = (10 ** max(exponent, 0) << _FRACTION_BITS) // 10 ** max(-exponent, 0)
        shift = scaled.bit_length() - 64
        bits.append(scaled >> shift)
        scales.append(2.0 ** (shift - _FRACTION_BITS + 64))
    return np.array(bits, np.uint64), np.array(scales)


def parse_lines(text: bytes, width: int) -> np.ndarray | None:
    """The numbers in LF-terminated lines, or None unless each line has `width` of them, or none.

    Any count will do if `width` is 0. A comment runs from ``#`` to the end of its line.
    """
    if not text.endswith(b"\n"):  # the scan relies on it to stop
        text += b"\n"
    numbers = np.empty(len(text) // 2)
    undecided = np.empty((len(numbers), 3), np.int32)
    count, left = _scan(np.frombuffer(text, np.uint8), width, *_powers(), numbers, undecided)
    if count < 0:
        return None
    try:
        for position, start, stop in undecided[:left].tolist():
            numbers[position] = float(text[start:stop].replace(b"_", b"?"))
    except ValueError:
        return None
    return numbers[:count]


@kernel
def _scan(
    text: np.ndarray,
    width: int,
    powers: np.ndarray,
    scales: np.ndarray,
    numbers: np.ndarray,
    undecided: np.ndarray,
) -> tuple[int, int]:
    """Write each word of `text` into `numbers`. `powers` and `scales` are from `_powers`.

    A word that is left to Python gets a row of `undecided`: its place in `numbers`, and where it
    starts and stops. Returns the counts of the words and of those rows, or (-1, 0) if a line has
    the wrong number of words.
    """
    u = np.uint64
    at = u(0)  # an unsigned index needs no wrap-around test
    count, line_start, left = 0, 0, 0
    while at < u(len(text)):
        # Between words.
        if text[at] == _SPACE or text[at] == _TAB:
            at += u(1)
            continue
        if text[at] == _NEWLINE or text[at] == _HASH:
            while text[at] != _NEWLINE:
                at += u(1)
            if width and count != line_start and count - line_start != width:
                return -1, 0
            line_start = count
            at += u(1)
            continue

        # The sign, and up to 19 digits. `cut` says that further ones were dropped.
        start = at
        sign = -1.0 if text[at] == _MINUS else 1.0
        at += u(text[at] == _MINUS or text[at] == _PLUS)
        digits, exponent = u(0), 0
        valid, after_point, cut = False, False, False
        while True:
            digit = u(text[at]) - u(_ZERO)
            if digit < u(10):
                valid = True
                if digits < u(_ROOM_FOR_A_DIGIT):
                    digits = digits * u(10) + digit
                    exponent -= after_point
                else:
                    cut = True
                    exponent += not after_point
            elif text[at] == _POINT and not after_point:
                after_point = True
            else:
                break
            at += u(1)

        # The written exponent, and anything else that clings to the word.
        if valid and (text[at] == _SMALL_E or text[at] == _CAPITAL_E):
            at += u(1)
            direction = -1 if text[at] == _MINUS else 1
            at += u(text[at] == _MINUS or text[at] == _PLUS)
            written, valid = 0, False
            while _ZERO <= text[at] <= _NINE:
                written = min(10 * written + text[at] - _ZERO, _HUGE_EXPONENT)
                valid = True
                at += u(1)
            exponent += direction * written
        while text[at] != _SPACE and text[at] != _NEWLINE and text[at] != _TAB:
            valid = False
            at += u(1)

        # digits × 10^exponent, rounded once.
        if valid and (digits == u(0) or (exponent == 0 and not cut)):
            numbers[count] = np.copysign(np.float64(digits), sign)
        elif valid and -_REACH <= exponent <= _REACH:
            scale = scales[exponent + _REACH]
            for step in (32, 16, 8, 4, 2, 1):  # shift the leading 1 to the top
                if digits >> u(64 - step) == u(0):
                    digits <<= u(step)
                    scale /= 1 << step
            # The upper 64 bits of the product, from the halves of its factors.
            power, low, half = powers[exponent + _REACH], u(0xFFFFFFFF), u(32)
            a, b, c, d = digits >> half, digits & low, power >> half, power & low
            top = a * c + (a * d >> half) + (b * c >> half)
            shortfall = u(32 if cut else 4)  # `top` is below the truth by less than this
            valid = np.float64(top) == np.float64(top + shortfall)
            numbers[count] = np.copysign(np.float64(top) * scale, sign)
        else:
            valid = False
        if not valid:
            undecided[left, 0], undecided[left, 1], undecided[left, 2] = count, start, at
            left += 1
        count += 1
    return count, left
