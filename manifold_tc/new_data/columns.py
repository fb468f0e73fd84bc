"""Giving the columns of a new table the roles that the fitted table's columns had."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

from ..data.axes import Axes
from ..data.messages import listing
from ..tables.schema import ColumnRole, Role, Schema
from ..tables.table import fold, is_unnamed

#: What readers call the mode that lists a table's columns, or a file's variables.
VARIABLE_MODES = ("column", "variable")
_REASON = "as in the fitted data"


def schema_for(fitted: Axes, names: list[str]) -> Schema | None:
    """Find the roles for a new table, and refuse a column that has none.

    Parameters
    ----------
    fitted : Axes
    names : list of str
        The new table's columns, without the levels of a pandas index.

    Returns
    -------
    Schema or None
        None if the fit does not name the columns. They are then matched by position.
    """
    schema = fitted.schema or _schema_of_modes(fitted, names)
    if schema is None:
        return None
    unknown = _unknown(names, (column.name for column in schema.columns))
    if schema.matrix and len(schema.mode_names) <= 1:
        schema, unknown = _with_index(schema, unknown)
    if unknown:
        raise ValueError(
            f"The fit never saw the columns {listing(unknown)}; drop them. It has "
            f"{listing([column.name for column in schema.columns])}."
        )
    return schema


def absent_columns(schema: Schema, names: list[str]) -> list[str]:
    """List the variables of a schema that are not among the `names` of a table's columns."""
    return _unknown([column.name for column in schema.variables], names)


def _unknown(names: list[str], known: Iterable[str]) -> list[str]:
    """List the `names` that are not `known` in any case. A column with no name passes."""
    folded = set(map(fold, known))
    return [name for name in names if fold(name) not in folded and not is_unnamed(name)]


def _with_index(schema: Schema, unknown: list[str]) -> tuple[Schema, list[str]]:
    """Adapt the roles of a pandas matrix, whose rows were labelled by its index.

    A new table may lack those labels. Those of an unnamed index are in its first unknown column.
    """
    first, *others = schema.columns
    if first.role == Role.MODE and is_unnamed(first.name) and unknown:
        first, unknown = replace(first, name=unknown[0]), unknown[1:]
    return replace(schema, columns=(first, *others), are_samples=True), unknown


def _schema_of_modes(fitted: Axes, names: list[str]) -> Schema | None:
    """Make roles for a fit that kept none, if the table has a column named after each mode."""
    modes, last = list(fitted.names), fitted.along(len(fitted.shape) - 1)
    if modes and modes[-1] in VARIABLE_MODES and last is not None:
        modes, values = modes[:-1], [str(label) for label in last]
    else:
        values = [name for name in names if name not in modes][:1]
    if not (modes and values and all(name in names for name in modes)):
        return None
    columns = [ColumnRole(str(name), Role.MODE, _REASON, mode=n) for n, name in enumerate(modes)]
    columns += [
        ColumnRole(name, Role.VARIABLE, _REASON, variable=n, fill=True)
        for n, name in enumerate(values)
    ]
    columns += [
        ColumnRole(name, Role.PASSES, _REASON) for name in names if name not in (*modes, *values)
    ]
    return Schema(tuple(columns), "fitted", _REASON, date_order=fitted.date_order)
