"""Lines of decimal numbers to floats, rounded exactly as Python rounds them.

A number is ``digits × 10^e``. Its leading 64 bits come from one integer product with a table of
powers of ten, as in Lemire's "Number Parsing at a Gigabyte per Second". Where those bits leave
the rounding in doubt, or the word is no plain number, it is left to the caller.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from ...kernels.runtime import kernel

_REACH = 250  # exponents up to this need no care for overflow or subnormal numbers


@cache
def _powers() -> tuple[np.ndarray, np.ndarray]:
    """``10^e`` as its leading 64 bits, and the power of two that scales a product's upper half."""
    bits, scales = [], []
    for exponent in range(-_REACH, _REACH + 1):
        scaled = (10 ** max(exponent, 0) << 1000) // 10 ** max(-exponent, 0)
        shift = scaled.bit_length() - 64
        bits.append(scaled >> shift)
        scales.append(2.0 ** (shift - 1000 + 64))
    return np.array(bits, np.uint64), np.array(scales)


def parse_lines(text: bytes, width: int) -> np.ndarray | None:
    """The numbers in LF-terminated lines, or None unless each line has `width` of them, or none.

    Any count will do if `width` is 0. A comment runs from ``#`` to the end of its line.
    """
    if not text.endswith(b"\n"):  # the scan relies on it to stop
        text += b"\n"
    numbers = np.empty(len(text) // 2)
    doubts = np.empty((len(numbers), 3), np.int32)
    count, doubtful = _scan(np.frombuffer(text, np.uint8), width, *_powers(), numbers, doubts)
    if count < 0:
        return None
    try:
        for position, start, stop in doubts[:doubtful].tolist():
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
    doubts: np.ndarray,
) -> tuple[int, int]:
    u = np.uint64
    at, count, line_start, doubtful = u(0), 0, 0, 0  # an unsigned index needs no wrap-around test
    while at < u(len(text)):
        char = text[at]
        if char == 32 or char == 9:
            at += u(1)
            continue
        if char == 10 or char == 35:
            while text[at] != 10:
                at += u(1)
            if width and count != line_start and count - line_start != width:
                return -1, 0
            line_start = count
            at += u(1)
            continue

        start, sign = at, -1.0 if char == 45 else 1.0
        at += u(char == 45 or char == 43)
        digits, exponent, seen, point, cut = u(0), 0, False, False, False
        while True:
            digit = u(text[at]) - u(48)
            if digit < u(10):
                seen = True
                if digits < u(10**18):
                    digits = digits * u(10) + digit
                    exponent -= point
                else:
                    cut = True
                    exponent += not point
            elif text[at] == 46 and not point:
                point = True
            else:
                break
            at += u(1)
        if seen and (text[at] | 32) == 101:
            at += u(1)
            direction = -1 if text[at] == 45 else 1
            at += u(text[at] == 45 or text[at] == 43)
            written, seen = 0, False
            while 48 <= text[at] <= 57:
                written, seen = min(10 * written + text[at] - 48, 10**8), True
                at += u(1)
            exponent += direction * written
        while text[at] != 32 and text[at] != 10 and text[at] != 9:
            seen = False
            at += u(1)

        if seen and (digits == u(0) or (exponent == 0 and not cut)):
            numbers[count] = np.copysign(np.float64(digits), sign)
        elif seen and -_REACH <= exponent <= _REACH:
            scale = scales[exponent + _REACH]
            for step in (32, 16, 8, 4, 2, 1):
                if digits >> u(64 - step) == u(0):
                    digits <<= u(step)
                    scale /= 1 << step
            power, low, half = powers[exponent + _REACH], u(0xFFFFFFFF), u(32)
            a, b, c, d = digits >> half, digits & low, power >> half, power & low
            top = a * c + (a * d >> half) + (b * c >> half)  # short of the truth by under 4
            seen = np.float64(top) == np.float64(top + u(32 if cut else 4))
            numbers[count] = np.copysign(np.float64(top) * scale, sign)
        else:
            seen = False
        if not seen:
            doubts[doubtful, 0], doubts[doubtful, 1], doubts[doubtful, 2] = count, start, at
            doubtful += 1
        count += 1
    return count, doubtful
