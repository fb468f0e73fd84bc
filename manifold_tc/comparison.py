"""`compare`: several methods on one split of the data.

A method's own held-out error is optimistic, since it chose its options there, and each method
holds out other entries. Here all are scored on one set of test entries that none of them has seen.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from ._optional import require
from .api import complete
from .completion import Completion
from .data.holdout import holdout
from .data.memory import require_slices
from .data.messages import muted, warn
from .data.observations import Observations, canonical
from .display.summary import describe_method
from .display.tables import html_table, text_lines
from .input_notes import LEAVE_EMPTY_CODES, land_notes
from .io.where import adapt_within
from .methods.base import Method, as_method
from .methods.baseline import means_error
from .solvers.driver import Control, deadline_after
from .solvers.progress import numbered
from .solvers.status import Status
from .tensors.factored import Rank
from .terms.losses import Squared

if TYPE_CHECKING:
    import pandas as pd

_COLUMNS = ("method", "rmse", "mae", "rank", "time", "status")


@dataclass(frozen=True)
class Outcome:
    """One method's errors on the test entries, its rank, its seconds and why it stopped.

    Where the method refused the data, `fit` is None, the errors are NaN and `status` says why.
    """

    method: str
    rmse: float
    mae: float
    rank: Rank | None
    time: float
    status: str
    fit: Completion | None = field(default=None, repr=False, compare=False)


@dataclass(frozen=True, repr=False)
class Comparison:
    """The `rows` of `compare`, in the order given. `baseline` is the RMSE of simple means."""

    rows: tuple[Outcome, ...]
    baseline: float
    held_out: int

    def __len__(self) -> int:
        return len(self.rows)

    def __iter__(self) -> Iterator[Outcome]:
        return iter(self.rows)

    def __getitem__(self, key: int | str) -> Outcome:
        """A row, by its place or its method's label."""
        if isinstance(key, str):
            return {row.method: row for row in self}[key]
        return self.rows[key]

    @property
    def best(self) -> Outcome:
        """The row with the least RMSE."""
        return min(self, key=lambda row: math.inf if math.isnan(row.rmse) else row.rmse)

    def to_records(self) -> list[dict[str, Any]]:
        """One dict of plain values for each row."""
        return [{name: getattr(row, name) for name in _COLUMNS} for row in self]

    def to_frame(self) -> pd.DataFrame:
        """The table as a pandas DataFrame."""
        return require("pandas", "io").DataFrame(self.to_records(), columns=_COLUMNS)

    def _cells(self) -> list[tuple[str, ...]]:
        """Format the table as rows of text, with the header first."""
        cells: list[tuple[str, ...]] = [("method", "RMSE", "MAE", "rank", "time (s)", "status")]
        for row in self:
            errors = ["-" if math.isnan(e) else f"{e:.4g}" for e in (row.rmse, row.mae)]
            rank = "-" if row.rank is None else str(row.rank)
            cells.append((row.method, *errors, rank, f"{row.time:.2f}", row.status))
        return cells

    def _footer(self) -> str:
        return f"On {self.held_out:,} held-out entries. Simple means have RMSE {self.baseline:.4g}."

    def __repr__(self) -> str:
        return "\n".join([*text_lines(self._cells()), self._footer()])

    def _repr_html_(self) -> str:
        return f"<div>{html_table(self._cells())}<p>{self._footer()}</p></div>"


def compare(
    data: object,
    methods: Iterable[str | Method] | Mapping[str, str | Method] = ("auto", "cp", "tucker", "trmm"),
    *,
    where: Any = None,
    seed: int = 0,
    max_time: float | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Fit each method to the same entries, and score it on the same held-out ones.

    The held-out entries imitate the real gaps. No method sees them, even to choose its options.

    Parameters
    ----------
    data
        Anything that `complete` takes, held on one machine.
    methods : list or dict
        Names or method objects. A dict's keys label the rows.
    where : mask or "seen", optional
        As in `complete`. The held-out entries imitate only the gaps inside it.
    seed : int
        Seeds the split and the fits.
    max_time : float, optional
        Seconds for each method.
    progress : bool, optional
        As in `complete`.

    Returns
    -------
    Comparison
        A table that prints itself. After Ctrl-C it holds the methods run so far.

    Examples
    --------
    >>> import manifold_tc as mtc
    >>> table = np.outer(np.arange(1.0, 13), np.arange(1.0, 11))
    >>> compare(table, {"free": mtc.CP(rank=1, reg=0), "stiff": mtc.CP(rank=1, reg=99)}).best.method
    'free'
    """
    chosen = _labelled_methods(methods)
    Control(seed, deadline=deadline_after(max_time))  # refuses bad values before any work
    obs = adapt_within(data, where).observations
    if not isinstance(obs, Observations):
        raise ValueError("compare needs the entries on one machine. Load them, or a sample.")
    obs = canonical(obs)
    if len(obs) < 2:
        raise ValueError("compare needs at least 2 observed entries, to hold one out.")
    require_slices(obs.shape, min(method._slice_floats for _, method in chosen), "Comparing")
    for note in land_notes(obs):
        warn(note)

    train, test = holdout(obs, seed)[0]
    rows = []
    for number, (label, method) in enumerate(chosen, 1):
        try:
            with numbered(number, len(chosen), "method"):
                rows.append(_fit_and_score(label, method, train, test, seed, max_time, progress))
        except KeyboardInterrupt:
            rows.append(Outcome(label, math.nan, math.nan, None, 0.0, "interrupted"))
        if rows[-1].status == Status.INTERRUPTED.name.lower():
            break
    return Comparison(tuple(rows), means_error([(train, test)], Squared()), len(test))


def _labelled_methods(
    methods: Iterable[str | Method] | Mapping[str, str | Method],
) -> list[tuple[str, Method]]:
    """Build each method, and pair it with its row's label: a dict's key, or else a description."""
    if isinstance(methods, Mapping):
        chosen = [(str(label), as_method(method, {})) for label, method in methods.items()]
    else:
        listed = [methods] if isinstance(methods, str | Method) else methods
        built = [as_method(method, {}) for method in listed]
        chosen = [(describe_method(method), method) for method in built]
    if not chosen:
        raise ValueError('methods is empty. List at least one, such as ["auto", "cp"].')
    return chosen


def _fit_and_score(
    label: str,
    method: Method,
    train: Observations,
    test: Observations,
    seed: int,
    max_time: float | None,
    progress: bool | None,
) -> Outcome:
    """Fit one method to `train`, and score it on `test`.

    A method that refuses the data gets a row that says why, so that the others still run.
    """
    began = time.perf_counter()
    try:
        # The split may empty a slice or a cell, which says nothing about the user's data.
        with muted(*LEAVE_EMPTY_CODES, "inverted-where"):
            fit = complete(train, method, seed=seed, max_time=max_time, progress=progress)
    except (MemoryError, ValueError) as error:
        seconds = time.perf_counter() - began
        return Outcome(label, math.nan, math.nan, None, seconds, f"refused: {error}")
    seconds = time.perf_counter() - began
    predicted = fit.predict(test.indices)
    if fit.method.loss_function.name == "logistic" and train.values.min() == -1:
        predicted = 2 * predicted - 1  # probabilities, for labels of ±1
    errors = np.abs(predicted - test.values)
    rmse = math.sqrt(np.average(errors**2, weights=test.weights))
    mae = float(np.average(errors, weights=test.weights))
    return Outcome(label, rmse, mae, fit.rank, seconds, fit.status.name.lower(), fit)
