"""From a table's roles to each row's position and values, and the tensor's axes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ..data.axes import Axes
from ..data.dates import calendar_days
from ..data.labels import AmbiguousDates, show
from ..data.memory import require_memory
from ..data.messages import DataWarning, listing
from .cell_warnings import label_warnings, outage_warnings, sentinel_warnings
from .cells import ArrayColumn, CodedColumn, Column
from .column_warnings import order_times_in_words, unused_warnings
from .keys import repeats, tolerated
from .label_columns import BadLabel, NumberedColumn, TextColumn, number_columns
from .profile import Profile
from .roles.assignment import Roles
from .side_information import described_axes
from .spacing import Step, absent_after, absent_times, likelier
from .table import Columns, clean, is_unnamed
from .time_parts import part_numbers
from .times import can_spell, named_parts

_MOST_ADDED = 1_000_000  # times; more suggest a mistyped year or step
_LAST_CHANGE = np.timedelta64(4, "h")  # clocks go back before this time of night


@dataclass
class Layout:
    """A table as it was read: which column is what, and each row's position and values."""

    table: Columns
    roles: Roles
    positions: np.ndarray
    values: np.ndarray
    axes: Axes
    warnings: list[DataWarning] = field(default_factory=list)
    #: How rows with the same labels are merged.
    duplicates: str | None = None
    #: The mode to which absent times were added.
    extended: int | None = None
    decimal: str = "."

    def indices(self, rows: np.ndarray | None = None) -> np.ndarray:
        """The index of each value, row by row, of the table or of other `rows` of positions."""
        return cell_indices(self.positions if rows is None else rows, self.axes.shape)

    def exist(self, positions: np.ndarray) -> np.ndarray:
        """Which rows of positions are no 30 February, where a date's parts are separate modes."""
        parts = named_parts(self.roles.modes)
        if "month" not in parts or "day" not in parts or self.axes.index_base is not None:
            return np.ones(len(positions), bool)
        numbers = {"year": np.full(len(positions), 2001)}  # without a year, 29 February is unsure
        for part in {"year", "month", "day"} & set(parts):
            mode, spelt = self.roles.modes.index(parts[part]), part_numbers(parts[part], part)
            assert spelt is not None
            along = np.zeros(self.axes.shape[mode], np.int64)
            along[self.positions[:, mode]] = spelt[parts[part].codes]
            numbers[part] = along[positions[:, mode]]
        return ~np.isnat(calendar_days(**numbers))


def cell_indices(positions: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """The index of each value of rows at `positions`. A further mode in `shape` is the columns."""
    rows, modes = positions.shape
    if len(shape) == modes:
        return positions
    indices = np.empty((rows, shape[-1], modes + 1), np.int64)
    indices[:, :, :modes] = positions[:, None]
    indices[:, :, modes] = np.arange(shape[-1])
    return indices.reshape(-1, modes + 1)


def lay_out(
    table: Columns,
    roles: Roles,
    values: np.ndarray,
    date_order: str | None = None,
    every: Step | None = None,
    duplicates: str | None = None,
) -> Layout:
    """Place each row of a table along the modes of its tensor.

    Parameters
    ----------
    table : Columns
    roles : Roles
    values : ndarray of shape (rows, len(roles.values))
        NaN in the gaps.
    date_order : {"dmy", "mdy"}, optional
        How to read dates such as 01/02/2024.
    every : Step, optional
        The step at which absent times are added.
    duplicates : {"mean", "sum", "last"}, optional
        How rows with the same labels are merged.

    Returns
    -------
    Layout
        Its axes carry the table's `Schema`, its categories and its facts about labels.
    """
    numbered, date_order, warnings = _number_modes(table, roles.modes, date_order)
    times = {
        n: column.coordinates
        for n, column in enumerate(numbered)
        if column.coordinates is not None and column.coordinates.dtype.kind == "M"
    }
    extended = None
    if every is None:
        for n in times if roles.gridded else ():
            warnings += outage_warnings(times[n], roles.modes[n].name, table.OPTION_ADVICE)
    elif not times:
        raise _no_time(table, roles)
    else:
        extended = max(times, key=lambda n: len(times[n]))
        whole = _with_absent(table, roles.modes[extended], times[extended], every)
        places = np.searchsorted(whole, times[extended])
        numbered[extended] = NumberedColumn(places[numbered[extended].positions], whole, whole)

    by_mode = [column.positions for column in numbered] or [np.arange(len(table))]
    positions = np.column_stack(by_mode).astype(np.int64, copy=False)
    axes = described_axes(_axes(table, roles, numbered, date_order), table, roles, positions)
    warnings += sentinel_warnings(
        values, [column.name for column in roles.values], table.GAP_ADVICE
    )
    warnings += unused_warnings(table, roles)
    layout = Layout(table, roles, positions, values, axes, warnings, duplicates, extended)
    if duplicates is None and len(times) == 1:
        (mode_of_time,) = times
        _keep_repeated_times(layout, numbered[mode_of_time])
    return layout


def _number_modes(
    table: Columns, modes: list[Profile], date_order: str | None
) -> tuple[list[NumberedColumn], str | None, list[DataWarning]]:
    """Number each mode's labels. Also give the order of day and month, and any warnings."""
    numbered, warnings = [], []
    for mode in modes:
        if len(mode.readings) == 2 and _agree(mode.readings):
            meant = likelier(mode.readings)
            date_order = date_order if meant is None else ("dmy", "mdy")[meant]
        elif mode.parts and mode.date_order:
            date_order = mode.date_order
            advice = table.OPTION_ADVICE.format("date_order=")
            warnings.append(
                DataWarning(
                    f"the dates are read as {date_order}, by their spacing.",
                    f"If wrong, {advice}.",
                    code="date-order-guessed",
                )
            )
        column, unordered = order_times_in_words(
            mode, _number(table, mode, date_order), alone=len(modes) == 1
        )
        numbered.append(column)
        warnings += label_warnings(column, mode.name) + unordered
    return numbered, date_order, warnings


def _axes(
    table: Columns, roles: Roles, numbered: list[NumberedColumn], date_order: str | None
) -> Axes:
    """The modes of labels, or else the rows, and then any mode of the columns of values."""
    sizes = [len(column.labels) for column in numbered] or [len(table)]
    labels: list[np.ndarray | None] = [column.labels for column in numbered] or [None]
    names = [None if is_unnamed(mode.name) else mode.name for mode in roles.modes] or [None]
    if roles.wide:
        series = [column.name for column in roles.values]
        (header,) = number_columns([TextColumn(np.arange(len(series)), series, sort=False)])
        sizes.append(len(series))
        labels.append(header.labels if table.header else None)
        names.append("column")
    return Axes(tuple(sizes), tuple(names), tuple(labels), date_order)


def _with_absent(table: Columns, mode: Profile, times: np.ndarray, every: Step) -> np.ndarray:
    """Add to a mode's sorted `times` those that are absent at the step `every`."""
    counts = absent_after(times, every)
    if counts.sum(dtype=float) > max(_MOST_ADDED, 10 * len(times)):
        at = int(np.argmax(counts))
        raise table.error(
            f"would gain {counts.sum():,} times, most of them between {show(times[at])} and "
            f"{show(times[at + 1])}; check these, or give every= a longer step"
        )
    absent = absent_times(times, every)
    if not can_spell(mode, absent):
        problem = f"cannot hold times {every} apart in {mode.name!r}; give every= a longer step"
        raise table.error(problem)
    return np.union1d(times, absent)


def _agree(readings: list[np.ndarray]) -> bool:
    """Whether dates have the same order with the day first as with the month first."""
    first, second = (np.argsort(reading, kind="stable") for reading in readings)
    return np.array_equal(first, second)


def _ambiguous(table: Columns, date: Profile) -> ValueError:
    """The error that names the first date of a column that can be read in two ways."""
    code = int(np.argmax(date.readings[0] != date.readings[1]))
    problem = f"in the column {date.name!r}, {AmbiguousDates(date.column.distinct[code])}"
    return table.error(problem, int(np.argmax(date.codes == code)))


def _no_time(table: Columns, roles: Roles) -> ValueError:
    """The error for `every` on a table in which no mode was read as dates."""
    if doubtful := [mode for mode in roles.modes if len(mode.readings) == 2]:
        return _ambiguous(table, doubtful[0])
    names = listing([mode.name for mode in roles.modes]) or "the rows"
    return table.error(f"has no dates among its modes ({names}), so every= does not apply")


def _number(table: Columns, mode: Profile, date_order: str | None) -> NumberedColumn:
    """Number one mode's labels in their natural order, or in that of an ordered category."""
    column = mode.column
    if (date := mode.parts.get("date")) and len(date.readings) == 2 and not mode.date_order:
        raise _ambiguous(table, date)
    if isinstance(column, ArrayColumn) and column.labels[-1] == column.labels[-1]:  # no blank
        if column.labels.dtype == object:  # ids of more than 64 bits, which only text holds
            return NumberedColumn(column.codes, np.array(column.distinct))
        return NumberedColumn(column.codes, column.labels, column.labels)
    if isinstance(column, CodedColumn) and column.ordered and "" not in column.distinct:
        return NumberedColumn(column.codes, np.array(column.distinct))
    if len(mode.readings) == 1:  # already parsed, which matters for millions of times
        order = np.argsort(mode.readings[0], kind="stable")
        times, texts = mode.readings[0][order], column.distinct
        if (times[1:] != times[:-1]).all() and "".join(texts).isascii():
            places = np.empty(len(order), np.int64)
            places[order] = np.arange(len(order))
            labels = np.array(list(map(str.strip, texts)))
            in_order = (order[1:] > order[:-1]).all()
            return NumberedColumn(
                places[column.codes], labels if in_order else labels[order], times
            )
    return label_modes(table, [[mode.position]], date_order)[0]


def label_modes(
    table: Columns, modes: list[list[int]], date_order: str | None = None, names_only: bool = False
) -> list[NumberedColumn]:
    """Number the labels of each mode.

    A mode lists its columns. Several share their labels, and their rows follow one another.
    """
    columns = [_stacked([table.columns[n] for n in mode]) for mode in modes]
    size = max(8.0 * len(column.texts) * max(map(len, column.texts)) for column in columns)
    require_memory(size, "Numbering the labels", "Shorten them, or check modes=.")
    try:
        return number_columns(columns, date_order, names_only)
    except BadLabel as error:
        which, row = divmod(error.row, len(table))
        name = table.names[modes[error.column][which]]
        raise table.error(f"in the column {name!r}, {error}", row) from None


def _stacked(columns: list[Column]) -> TextColumn:
    """The cleaned cells of some columns, one column after another."""
    codes: list[np.ndarray] = []
    texts: list[str] = []
    for column in columns:
        codes.append(column.codes + len(texts))
        texts += map(clean, column.distinct)
    return TextColumn(np.concatenate(codes), texts)


def _keep_repeated_times(layout: Layout, time: NumberedColumn) -> None:
    """Let the rows of a time that comes twice stay: in one series, or when clocks go back."""
    modes, moments = layout.roles.modes, time.coordinates
    assert moments is not None
    if not 0 < (count := repeats(modes)) <= tolerated(len(layout.table)):
        return
    ordered = np.lexsort(layout.positions.T)
    rows = ordered[1:][(np.diff(layout.positions[ordered], axis=0) == 0).all(axis=1)]
    twice = np.unique(moments[time.positions[rows]])
    days = twice.astype("datetime64[D]")
    at_night = (twice - days < _LAST_CHANGE).all() and (moments != moments.astype("M8[D]")).any()
    if len(modes) == 1 or (at_night and (np.diff(np.unique(days)).astype(int) > 300).all()):
        layout.duplicates = "mean"
        advice = layout.table.OPTION_ADVICE.format("duplicates= or modes=")
        layout.warnings.append(
            DataWarning(
                f"the time {show(twice[0])} comes more than once ({count:,} repeated rows in all), "
                "as when clocks go back. The rows are kept, and fitted by their mean.",
                f"Otherwise {advice}.",
                code="repeated-times",
            )
        )
