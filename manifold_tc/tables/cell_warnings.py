"""What a user must hear about a table's values and labels, though they can be read."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from ..data.labels import show
from ..data.messages import DataWarning, listing
from .cells import as_text
from .label_columns import NumberedColumn
from .numbers import tidy
from .spacing import outages
from .table import fold

_PLAIN_MARKS = str.maketrans("‘’“”–—", "''\"\"--")
_NINES = re.compile(r"-?9{2,}(\.9+)?|-?3276[78]|65535")  # what loggers write for no reading
_MOST_CODES = 10
_MOST_SENTINELS = 3  # at each end of a column


def sentinel_warnings(values: np.ndarray, names: Sequence[str], advice: str) -> list[DataWarning]:
    """A warning for each value that stands far outside the rest of a column of `values`."""
    suspects = {value for column in values.T for value in _sentinels(column[np.isfinite(column)])}
    warnings = []
    for value in sorted(suspects, key=abs, reverse=True)[: 2 * _MOST_SENTINELS]:
        counts, text = (values == value).sum(axis=0), as_text(value)
        where = listing([name for name, count in zip(names, counts, strict=True) if count])
        warnings.append(
            DataWarning(
                f"{text} lies far outside the other values, {counts.sum():,} times in {where}, "
                "and is read as data.",
                f"If it marks a gap, {advice.format(text)}.",
                code="possible-gap-marker",
            )
        )
    return warnings


def _sentinels(values: np.ndarray) -> list[float]:
    """Find the extremes of a column that recur, or are all nines, and lie far from the rest."""
    found = []
    for extreme in (np.min, np.max) * _MOST_SENTINELS:
        if len(values) < 8:
            break
        value = float(extreme(values))
        same = values == value
        count, usual = int(same.sum()), bool(_NINES.fullmatch(as_text(value)))
        if count < (1 if usual else 3) or count > len(values) - 5:
            continue
        rest = values[~same]
        low, high = float(rest.min()), float(rest.max())
        distance, spread = max(low - value, value - high), high - low
        if distance > _reach(value, count, low) * spread and ((rest > low) & (rest < high)).any():
            found.append(value)
            values = rest
    return found


def _reach(value: float, count: int, lowest: float) -> float:
    """How many ranges of the other values away a `value` that occurs `count` times is suspect."""
    reach = 1.0
    if value == 0:  # often real, as at night
        reach = 3.0
    elif value <= -9 and lowest >= 0:  # seldom real among amounts
        reach = 0.1
    return reach if count > 1 else 3 * reach


def code_warnings(
    values: np.ndarray, names: Sequence[str], filled: np.ndarray
) -> list[DataWarning]:
    """A warning if a column that is `filled` holds only a few integers."""
    coded = []
    for n in np.flatnonzero(filled).tolist():
        known = values[~np.isnan(values[:, n]), n]
        if len(known) and not (known[:1000] % 1).any():
            codes = np.unique(known)
            if 1 < len(codes) <= min(_MOST_CODES, len(known) / 3) and not (codes % 1).any():
                coded.append(names[n])
    if not coded:
        return []
    return [
        DataWarning(
            f"only a few whole numbers occur in {listing(coded)}, and the fills are fractions.",
            "Round them if these are counts. If they are codes or grades, name them in "
            "categorical=.",
            code="fractional-fills",
        )
    ]


def outage_warnings(times: np.ndarray, name: str, advice: str = "pass {}") -> list[DataWarning]:
    """A warning if sorted `times` at a steady step skip some."""
    if (found := outages(times)) is None:
        return []
    count, step, before = found
    option = advice.format(f'every="{step}"')
    return [
        DataWarning(
            f"{count:,} times in {name!r} are absent, with no row, the first after {show(before)}.",
            f"To add and fill them, {option}.",
            code="absent-times",
        )
    ]


def label_warnings(column: NumberedColumn, name: str) -> list[DataWarning]:
    """A warning if two labels differ only by case, spacing or punctuation, or spell one number."""
    numbers = column.coordinates
    if column.labels.dtype.kind != "U" or (numbers is not None and numbers.dtype.kind in "mM"):
        return []
    seen: dict[object, str] = {}
    for n, label in enumerate(column.labels.tolist()):
        key = _unstyled(label) if numbers is None else numbers[n]
        if key in seen and len(label) > 1 and (numbers is None or len(fold(label)) < 16):
            fact = f"{seen[key]!r} and {label!r} in {name!r} are read as different labels."
            return [DataWarning(fact, code="similar-labels")]
        seen[key] = label
    return []


def _unstyled(label: str) -> str:
    return " ".join(tidy(label).casefold().translate(_PLAIN_MARKS).rstrip(".").split())
