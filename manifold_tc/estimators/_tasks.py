"""The columns of a table that name a task.

`MultitaskRegressor` gets labels and features in one table, as scikit-learn's pipelines require.
These functions take the two apart, and turn each row's labels into positions along the modes.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_array

from ..data.indices import is_integer
from ..data.pandas_like import is_frame


def as_table(X: ArrayLike) -> ArrayLike:
    """Make `X` ready to become one array: categories and dates share no type with numbers."""
    if is_frame(X) and any(dtype.kind not in "biuf" for dtype in X.dtypes):
        return X.astype(object)
    return X


def find_columns(wanted: Any, width: int, names: np.ndarray | None) -> list[int]:
    """Locate the `wanted` columns, in a table of this `width` with these `names`."""
    known = [] if names is None else names.tolist()
    columns = []
    given: Any = [wanted] if isinstance(wanted, str) or not np.iterable(wanted) else wanted
    for column in given:
        if is_integer(column) and -width <= column < width:
            columns.append(int(column) % width)
        elif column in known:
            columns.append(known.index(column))
        else:
            named = f", or one of {known}" if known else ""
            raise ValueError(
                f"X has no column {column!r}. In task_columns, give a position from 0 to "
                f"{width - 1}{named}."
            )
    if len(set(columns)) < len(columns):
        raise ValueError(f"task_columns names a column twice: {wanted!r}.")
    return columns


def split_columns(
    X: ArrayLike, table: np.ndarray, columns: list[int]
) -> tuple[list[np.ndarray], np.ndarray]:
    """Split `X` into its label `columns` and its numeric features. `table` is `X` as one array."""
    features = check_array(
        np.delete(table, columns, axis=1),
        dtype=np.float64,
        ensure_min_features=0,
        input_name="X",
    )
    # In one array, labels may have been rounded to floats, or numbers turned into text.
    if is_frame(X):
        return [X.iloc[:, column].to_numpy(object) for column in columns], features
    table = np.array(X, object) if isinstance(X, list | tuple) else table
    return [table[:, column] for column in columns], features


def _is_missing(label: object) -> bool:
    """Whether a label is None, NaN, NaT or pandas' NA."""
    same = label == label  # false for NaN and NaT, and no boolean at all for pandas' NA
    return label is None or not (isinstance(same, bool | np.bool_) and same)


def learn_labels(columns: list[np.ndarray], count: int) -> tuple[list[np.ndarray], np.ndarray]:
    """Collect the sorted labels of each column, and the positions of `count` rows among them."""
    labels = []
    for column in columns:
        distinct = set(column.tolist())
        if any(map(_is_missing, distinct)):
            raise ValueError("A task label is missing. Drop those rows, or give them a label.")
        try:
            labels.append(np.array(sorted(distinct), column.dtype))
        except TypeError:
            raise ValueError(
                "A task column mixes types. Make it all text or all numbers."
            ) from None
    return labels, locate_labels(columns, labels, count, list(range(len(columns))), "error")


def locate_labels(
    columns: list[np.ndarray], labels: list[np.ndarray], count: int, places: list[int], unknown: str
) -> np.ndarray:
    """Find each of `count` rows' positions among the `labels`, as a rows × columns array.

    An unseen label gets −1, or is refused if `unknown` is "error". `places` are the columns'
    positions in the user's table, for that message. With no column, all rows are one task.
    """
    tasks = np.zeros((count, max(len(columns), 1)), np.int64)
    for number, (column, known) in enumerate(zip(columns, labels, strict=True)):
        positions = {label: position for position, label in enumerate(known.tolist())}
        tasks[:, number] = [positions.get(label, -1) for label in column.tolist()]
        if unknown == "error" and tasks[:, number].min() < 0:
            row = int(np.argmin(tasks[:, number]))
            raise ValueError(
                f"The label {column.tolist()[row]!r} in row {row}, column {places[number]} was not "
                'seen in fit. Pass unknown="shared" to predict such rows with the shared model.'
            )
    return tasks
