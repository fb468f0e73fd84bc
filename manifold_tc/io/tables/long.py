"""From a table's cells to a labelled tensor."""

from __future__ import annotations

import itertools
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...data.axes import Axes
from ...data.labels import AmbiguousDates, coordinates_of, natural_order
from ..contents import Contents, Options, from_coordinates
from ..limits import check_claim, check_limits
from .delimited import DELIMITERS
from .numbers import BadNumber, decimal_mark, tidy
from .roles import Roles, assign_roles, is_movielens
from .table import Table, clean, fold, listing

_PLAIN_MARKS = str.maketrans("‘’“”–—", "''\"\"--")


@dataclass(frozen=True)
class Layout:
    """A table as it was read: which column is what, and each row's position."""

    table: Table
    roles: Roles
    positions: np.ndarray
    decimal: str
    base: int | None  # what the modes count from, if they hold indices and not labels


def table_contents(table: Table, options: Options) -> Contents:
    roles = assign_roles(table, options.modes, options.value)
    if not table.header and is_movielens(table):
        table.known_names = ("user", "item", "rating", "timestamp")
    names = table.names
    notes, warnings = _describe(table, roles, names), table.doubts()
    values, decimal = _values(table, roles, options, warnings)
    notes += ["decimal commas"] * (decimal == ",")
    mode_names: list[Any] = [None if "column_" in names[n] else names[n] for n in roles.modes]
    unit, width = "line" if table.delimiter else "row", len(roles.values)

    def place(entry: int) -> str:
        return f"{unit} {table.lines[entry // width]}"

    if (options.shape or options.index_base is not None) and width == 1:
        indices = np.column_stack([column_numbers(table, n, decimal) for n in roles.modes])
        counted = from_coordinates(table.path, indices, values[:, 0], options, 1, place=place)
        assert counted.indices is not None
        positions, axes = counted.indices, replace(counted.axes, names=tuple(mode_names))
        notes += counted.notes
    else:
        codes, labels = [], []
        for n in roles.modes:
            (code,), along, doubts = label_columns(table, [n], options.date_order)
            codes.append(code)
            labels.append(along)
            warnings += doubts
        positions = np.column_stack(codes or [np.arange(len(table))]).astype(np.int64)
        sizes = [*map(len, labels)] or [len(table)]
        all_labels: list[Any] = [*labels] or [None]
        if width > 1:
            series = np.array([names[n] for n in roles.values])
            all_labels.append(_integers(series) if table.header else None)
            sizes, mode_names = [*sizes, width], [*(mode_names or [None]), "column"]
        check_limits(table.path, sizes)
        axes = Axes(tuple(sizes), tuple(mode_names), tuple(all_labels), options.date_order)
    indices = positions
    if width > 1:
        last = np.tile(np.arange(width), len(table))
        indices = np.column_stack([np.repeat(positions, width, axis=0), last])
    style = Layout(table, roles, positions, decimal, axes.index_base)
    return Contents(axes, values.ravel(), indices, None, {}, style, notes, warnings, place)


def column_numbers(
    table: Table, n: int, decimal: str, missing: frozenset[str] = frozenset()
) -> np.ndarray:
    try:
        return table.columns[n].numbers(decimal, missing)
    except BadNumber as error:
        raise _located(table, [n], error) from None


def _located(table: Table, columns: list[int], error: BadNumber) -> Exception:
    for n in columns:
        for row, text in enumerate(table.columns[n].texts()):
            if text == error.text:
                return table.error(f"in the column {table.names[n]!r}, {error}", row)
    return error


def _values(
    table: Table, roles: Roles, options: Options, warnings: list[str]
) -> tuple[np.ndarray, str]:
    decimal = options.decimal
    if decimal is None:
        cells = itertools.chain.from_iterable(
            table.columns[n].typed_as_text() for n in roles.values
        )
        try:
            decimal, doubt = decimal_mark(cells, table.delimiter or "")
        except BadNumber as error:
            raise _located(table, roles.values, error) from None
        if doubt is not None:
            other = "," if decimal == "." else "."
            advice = f'for thousands, pass decimal="{other}"'
            warnings.append(f"{doubt.strip()!r} is read as a fraction; {advice}")
    missing = frozenset(tidy(word) for word in options.missing or () if isinstance(word, str))
    columns = [column_numbers(table, n, decimal, missing) for n in roles.values]
    return np.column_stack(columns), decimal


def label_columns(
    table: Table, columns: list[int], date_order: str | None = None, ordered: bool = True
) -> tuple[list[np.ndarray], np.ndarray, list[str]]:
    """Positions for columns that share their labels, the labels in order, and any doubts."""
    cleaned = [list(map(clean, table.columns[n].factors[1])) for n in columns]

    def refuse(label: str, problem: str) -> Exception:
        n, texts = next(pair for pair in zip(columns, cleaned, strict=True) if label in pair[1])
        row = int(np.argmax(table.columns[n].factors[0] == texts.index(label)))
        return table.error(f"in the column {table.names[n]!r}, {problem}", row)

    distinct = list(dict.fromkeys(itertools.chain.from_iterable(cleaned)))
    if "" in distinct:
        raise refuse("", "the label is empty; fill it in, remove the row, or pass modes=")
    check_claim(table.path, 8.0 * len(distinct) * max(map(len, distinct)), "the labels")
    labels = _integers(np.array(distinct))
    try:
        order = natural_order(labels, date_order if ordered else "dmy")
    except AmbiguousDates as error:
        raise refuse(error.example, str(error)) from None
    labels, distinct = labels[order], [distinct[n] for n in order]

    first, doubts = np.ones(len(labels), bool), []
    if ordered and labels.dtype.kind == "U":
        typed = coordinates_of(distinct, date_order)
        if typed is not None and typed.dtype.kind in "mM":
            first[1:] = typed[1:] != typed[:-1]  # one instant, spelt in two ways
        elif alike := _alike(distinct, typed):
            name = table.names[columns[0]]
            doubts.append(f"{alike[0]!r} and {alike[1]!r} in {name!r} are read as different labels")
    position = dict(zip(distinct, (np.cumsum(first) - 1).tolist(), strict=True))
    codes = [
        np.array([position[text] for text in texts])[table.columns[n].factors[0]]
        for n, texts in zip(columns, cleaned, strict=True)
    ]
    return codes, labels[first], doubts


def _integers(labels: np.ndarray) -> np.ndarray:
    """Labels as integers, if that changes none of their spellings."""
    plain = re.compile(r"0|-?[1-9][0-9]{0,17}")
    return labels.astype(np.int64) if all(map(plain.fullmatch, labels.tolist())) else labels


def _alike(labels: list[str], numbers: np.ndarray | None) -> tuple[str, str] | None:
    """Two labels that differ only as a slip of the keyboard would make them differ."""
    seen: dict[Any, str] = {}
    for n, label in enumerate(labels):
        key = _unstyled(label) if numbers is None else numbers[n]
        if key in seen and len(label) > 1 and (numbers is None or len(fold(label)) < 16):
            return seen[key], label
        seen[key] = label
    return None


def _unstyled(label: str) -> str:
    return " ".join(tidy(label).casefold().translate(_PLAIN_MARKS).rstrip(".").split())


def _describe(table: Table, roles: Roles, names: list[str]) -> list[str]:
    style = table.style
    if table.delimiter:
        marks = DELIMITERS.get(table.delimiter, "spaces" if table.delimiter == " " else None)
        notes = [f"a table separated by {marks or repr(table.delimiter)}, in {style.encoding}"]
    else:
        notes = [f"the sheet {table.sheet!r} of a workbook" if table.sheet else "a Parquet table"]
    notes += ["no header"] * (not table.header)
    notes += [f"{len(table.title)} line(s) above the table are skipped"] * bool(table.title)
    notes.append(f"modes: {listing([names[n] for n in roles.modes]) or 'the rows'}")
    notes.append(f"values: {listing([names[n] for n in roles.values])}")
    unused = [
        names[n]
        for n, column in enumerate(table.columns)
        if n not in roles.modes + roles.values and ("column_" not in names[n] or any(column.sample))
    ]
    notes += [f"not used: {listing(unused)}"] * bool(unused)
    return notes
