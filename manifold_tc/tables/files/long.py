"""From a file's cells to a labelled tensor."""

from __future__ import annotations

import itertools
import re
from dataclasses import replace

import numpy as np

from ...data.memory import require_dense
from ...data.messages import DataWarning, listing
from ...io_base.contents import Contents, Options, from_coordinates
from ...io_base.limits import check_limits
from ..cell_warnings import sentinel_warnings
from ..keys import identify_rows
from ..layout import Layout, lay_out
from ..numbers import FLAGGED, FLAGS, BadNumber, decimal_mark, tidy
from ..profile import Profile, profiles
from ..roles.assignment import Request, Roles
from ..roles.infer import assign_roles
from ..roles.ratings import is_movielens
from ..side_information import described_axes, entry_values
from ..spacing import as_step
from ..table import is_unnamed
from .censored import cell_bounds, censored_cells
from .delimited import DELIMITERS
from .table import Table

_REAL = r"(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?"
#: A complex number as Python, MATLAB, R and spreadsheets write it: (1+2j), or 1.5 - 2i.
_COMPLEX = re.compile(rf"\(?[-+]?{_REAL} ?[-+] ?{_REAL}[ij]\)?", re.ASCII | re.IGNORECASE)


def table_contents(table: Table, options: Options) -> Contents:
    """Give the columns their roles, then read the values and number the labels."""
    every = None if options.every is None else as_step(options.every)
    words = gap_words(options)
    if not table.header and is_movielens(table):
        table.known_names = ("user", "item", "rating", "timestamp")
    date_order = options.date_order or (options.schema and options.schema.date_order)
    columns = profiles(table, date_order, words)
    limits = [censored_cells(column, words) for column in table.columns]
    for column, cells in zip(columns, limits, strict=True):
        column.missing = words.union(cells)
    index_names = table.index_names
    index = [column for column in columns if column.name in index_names]
    if identify_rows(index):  # so its numbers are labels, and no measurements
        for column in index:
            column.in_index = True
    if not options.value and options.schema is None:
        _refuse_complex(table, columns, options)
    markers = tuple(word for word in options.missing or () if not isinstance(word, str))
    request = Request(
        options.modes,
        options.value,
        options.categorical,
        one_time=bool(every),
        merging=bool(options.duplicates),
        markers=markers,
        schema=options.schema,
    )
    roles = assign_roles(table, columns, request)
    notes, warnings = _describe(table), table.warnings()
    values, decimal = _values(table, roles, options.decimal, limits, warnings)
    if markers and not roles.coded:
        values[np.isin(values, markers)] = np.nan
    notes += ["decimal commas"] * (decimal == ",")
    unit, width = "line" if table.delimiter else "row", len(roles.values)

    def place(entry: int) -> str:
        return f"{unit} {table.lines[entry // width]}"

    if (options.shape or options.index_base is not None) and not roles.wide and every is None:
        indices = np.column_stack([column_numbers(table, c.position, decimal) for c in roles.modes])
        counted = from_coordinates(table.path, indices, values[:, 0], options, 1, place=place)
        assert counted.indices is not None
        names = tuple(None if is_unnamed(mode.name) else mode.name for mode in roles.modes)
        sentinels = sentinel_warnings(values, [roles.values[0].name], table.GAP_ADVICE)
        axes = described_axes(replace(counted.axes, names=names), table, roles, counted.indices)
        layout = Layout(table, roles, counted.indices, values, axes, sentinels, options.duplicates)
        notes += counted.notes
    else:
        layout = lay_out(table, roles, values, date_order, every, options.duplicates)
        check_limits(table.path, layout.axes.shape)
    layout.decimal = decimal
    notes += layout.axes.schema.phrases()
    notes += _bound_censored(layout, limits)
    warnings += layout.warnings
    return Contents(
        layout.axes, values.ravel(), layout.indices(), None, {}, layout, notes, warnings, place
    )


def gap_words(options: Options) -> frozenset[str]:
    """The words among the option `missing`, made `tidy`."""
    return frozenset(tidy(word) for word in options.missing or () if isinstance(word, str))


def _bound_censored(layout: Layout, limits: list[dict[str, str]]) -> list[str]:
    """Bound the gaps that cells such as <0.5 make, and return a note on them, if there are any.

    `limits` has the `censored_cells` of every column of the table. In a column without negative
    values, such a gap is not negative either.
    """
    if not any(limits[column.position] for column in layout.roles.values):
        return []
    lower, upper = np.full(layout.values.shape, -np.inf), np.full(layout.values.shape, np.inf)
    for at, column in enumerate(layout.roles.values):
        if cells := limits[column.position]:
            try:
                lower[:, at], upper[:, at] = cell_bounds(column.column, cells, layout.decimal)
            except BadNumber as error:
                raise layout.table.error(f"in the column {column.name!r}, {error}") from None
    count = np.isfinite(lower).sum() + np.isfinite(upper).sum()
    are_amounts = ~((layout.values < 0) | (upper <= 0)).any(axis=0)
    lower[np.isfinite(upper) & are_amounts] = 0
    require_dense(layout.axes.shape, 2, "Keeping the limits", "Pass missing= for each limit.")
    cells_at = tuple(layout.indices().T)
    sides = []
    for bounds, unbounded, tighter in ((lower, -np.inf, np.maximum), (upper, np.inf, np.minimum)):
        side = np.full(layout.axes.shape, unbounded)
        tighter.at(side, cells_at, bounds.ravel())
        sides.append(side if np.isfinite(bounds).any() else None)
    layout.axes = replace(layout.axes, knowledge=layout.axes.knowledge.within(*sides))
    example = next(text for column in layout.roles.values for text in limits[column.position])
    return [f"{count:,} cells such as {example!r} are gaps, to be filled within their limit"]


def _refuse_complex(table: Table, columns: list[Profile], options: Options) -> None:
    """Raise if a column spells complex numbers, which would otherwise pass for labels."""
    modes = {table.find(name) for name in options.modes or ()}
    for column in columns:
        cells = column.column.sample
        if column.position in modes or not any(map(_COMPLEX.fullmatch, cells)):
            continue
        if sum(bool(_COMPLEX.fullmatch(cell)) for cell in column.given) > len(column.given) / 2:
            raise table.complex_error(column.position)


def column_numbers(
    table: Table, n: int, decimal: str, missing: frozenset[str] = frozenset()
) -> np.ndarray:
    """Column `n` as numbers, with NaN for gaps. A bad cell is reported with its line."""
    try:
        return table.columns[n].numbers(decimal, missing)
    except BadNumber as error:
        raise _located(table, [n], error) from None


def _located(table: Table, columns: list[int], error: BadNumber) -> Exception:
    for n in columns:
        for row, text in enumerate(table.columns[n].texts()):
            if text == error.text and text.strip() == table.names[n]:
                return table.error("repeats the header, as joined files do; remove it", row)
            if text == error.text:
                return table.error(f"in the column {table.names[n]!r}, {error}", row)
    return table.error(str(error))


def _values(
    table: Table,
    roles: Roles,
    decimal: str | None,
    limits: list[dict[str, str]],
    warnings: list[DataWarning],
) -> tuple[np.ndarray, str]:
    places = [column.position for column in roles.values]
    if decimal is None:
        cells = itertools.chain.from_iterable(table.columns[n].typed_as_text() for n in places)
        bounds = (text for n in places for text in limits[n].values())
        try:
            decimal, ambiguous = decimal_mark(itertools.chain(cells, bounds), table.delimiter or "")
        except BadNumber as error:
            raise _located(table, places, error) from None
        if ambiguous is not None:
            other = "," if decimal == "." else "."
            fact = f"{ambiguous.strip()!r} is read as a fraction."
            remedy = f'For thousands, pass decimal="{other}".'
            warnings.append(DataWarning(fact, remedy, code="decimal-mark-guessed"))
    missing = {column.position: column.missing for column in roles.values}
    values = entry_values(roles, lambda n: column_numbers(table, n, decimal, missing[n]))
    if "\\" not in table.names[0]:  # which shows a file of Eurostat's, where flags are expected
        flagged = (table.columns[n].search(FLAGGED, FLAGS) for n in places)
        if cell := next(filter(None, flagged), None):
            fact = f"the last characters of {cell.strip()!r} are taken for a flag, and ignored."
            warnings.append(DataWarning(fact, code="flag-ignored"))
    return values, decimal


def _describe(table: Table) -> list[str]:
    """Phrases for how the file is written."""
    style = table.style
    if table.delimiter:
        marks = DELIMITERS.get(table.delimiter, "spaces" if table.delimiter == " " else None)
        notes = [f"a table separated by {marks or repr(table.delimiter)}, in {style.encoding}"]
    else:
        notes = [f"the sheet {table.sheet!r} of a workbook" if table.sheet else "a Parquet table"]
    notes += ["no header"] * (not table.header)
    notes += [f"{len(table.title)} line(s) above the table are skipped"] * bool(table.title)
    if table.units:
        notes.append(f"{len(table.units)} row(s) of units or remarks under the header")
    if table.merged:
        notes.append(f"merged cells in {listing([table.names[n] for n in table.merged])}")
    return notes
