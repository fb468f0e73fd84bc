"""Numbers as people type them: decimal commas, thousands marks, and words for a gap."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable

import numpy as np

GAP_WORDS = frozenset(
    ["", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "-nan", "null", "none", "\\n", "-", "--",
     "–", "—", "?", ".", "..", "...", ":"]
)  # fmt: skip


def _pattern(point: str, groups: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}([{groups} '’])\d{{3}}(?:\1\d{{3}})*)"
    return re.compile(rf"[-+]?(?:{whole}(?:[{point}]\d*)?|[{point}]\d+)(?:[eE][-+]?\d+)?", re.A)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_STRIP = {
    ".": str.maketrans("", "", ", '’"),
    ",": str.maketrans(",", ".", ". '’"),
}
_WITH_UNIT = re.compile(r"[-+(<>~]?[$€£¥]?\s?[-+]?\d[\d.,' ]*(?:[-)]|\s?[^\d\s:/-][^\d]{0,6})")
#: Eurostat's letters after a number or a gap: p for provisional, e for estimated, and so on.
#: Others mark an estimate with a star.
FLAGS = "bcdefnprsuz*"
FLAGGED = re.compile(rf"\s*([-+]?[\d.,]*\d|:) ?[{FLAGS}]{{1,3}}\s*\Z")
#: How laboratories mark a reading beyond a limit: <LOD, <0.5 J, 0.5 U (undetected), ND or BDL.
_BEYOND_LIMIT = re.compile(r"[<>≤≥].+|[\d.,]*\d ?UJ?|(?i:n\.?d\.?|bdl|b?lo[dq])")


class BadNumber(ValueError):
    """A cell that is no number, or that could be two."""

    def __init__(self, text: str, problem: str) -> None:
        super().__init__(f"{text.strip()[:40]!r} {problem}")
        self.text = text


def tidy(text: str) -> str:
    """Trim a cell, and replace full-width digits, odd spaces and the typographic minus."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("−", "-")
    return text.strip()


def unflagged(text: str) -> str:
    """A cell without the flags after its number."""
    found = FLAGGED.match(text) if text[-1:] in FLAGS else None
    return found[1] if found else text


def is_gap(text: str) -> bool:
    text = text.strip().lower()
    return text in GAP_WORDS or (text[0] == ":" and unflagged(text) == ":")


def is_number(text: str) -> bool:
    """Whether `text` is a number under either decimal mark."""
    text = tidy(text)
    return bool(_PATTERNS["."].fullmatch(text) or _PATTERNS[","].fullmatch(text))


def is_quantity(text: str) -> bool:
    """Whether `text` is meant as a number, though it may not parse: ``12 kg``, ``(3.5)``."""
    return is_number(text) or bool(_WITH_UNIT.fullmatch(tidy(text)))


def decimal_mark(cells: Iterable[str], delimiter: str) -> tuple[str, str | None]:
    """The decimal mark that the cells show, and a cell that leaves some doubt about it.

    Raises `BadNumber` where 1,234 or 1.234 is as likely to be a thousand as a fraction.
    """
    doubtful, bare = None, False
    for cell in cells:
        text = unflagged(tidy(cell))
        if "." not in text and "," not in text:
            bare = bare or text[-1:].isdigit()
            continue
        fits = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(text)]
        if len(fits) == 1:
            return fits[0], None
        if fits and doubtful is None:
            doubtful = cell
    usual = "," if delimiter == ";" else "."
    if doubtful is None or usual in doubtful:
        return usual, doubtful if bare else None
    if "." in doubtful and not bare:  # every number has three decimals
        return ".", doubtful
    mark, other = (".", ",") if "." in doubtful else (",", ".")
    raise BadNumber(
        doubtful,
        f'could be a fraction or thousands; pass decimal="{mark}" for a fraction, '
        f'or decimal="{other}" for thousands',
    )


def parse_numbers(cells: list[str], decimal: str, missing: frozenset[str]) -> np.ndarray:
    """The cells' values, with NaN for gaps and for the words in `missing`."""
    joined = "".join(cells)
    if not missing and "_" not in joined and (decimal == "." or "." not in joined):
        plain = cells if decimal == "." else [cell.replace(",", ".") for cell in cells]
        try:
            values = np.array([float(cell or "nan") for cell in plain])
            if not np.isinf(values).any():
                return values
        except ValueError:
            pass
    known = {cell: _parse(cell, decimal, missing) for cell in dict.fromkeys(cells)}
    return np.array([known[cell] for cell in cells], np.float64)


def _parse(cell: str, decimal: str, missing: frozenset[str]) -> float:
    text = tidy(cell)
    if is_gap(text) or text in missing:
        return math.nan
    if text.lower() in ("true", "false"):
        return float(text.lower() == "true")
    text = unflagged(text)
    if _PATTERNS[decimal].fullmatch(text):
        if math.isfinite(value := float(text.translate(_STRIP[decimal]))):
            return value
    elif is_number(text):
        raise BadNumber(
            cell, f"does not use the decimal mark {decimal!r}; correct it, or pass decimal="
        )
    if _BEYOND_LIMIT.fullmatch(text):
        raise BadNumber(
            cell,
            "looks like a reading beyond a limit of detection; write that limit alone, as in "
            f'<0.5, or pass missing="{text[:40]}" and give the limit in bounds=',
        )
    if any(map(str.isdigit, text)) and not text.startswith("#"):
        raise BadNumber(cell, "is not a plain number; write only its sign and digits")
    raise BadNumber(cell, f'is no finite number; if it marks a gap, pass missing="{text[:40]}"')
