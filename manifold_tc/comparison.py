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
from .data.holdout import holdout, partition
from .data.indices import pick
from .data.memory import require_slices
from .data.messages import muted, warn
from .data.observations import Observations, canonical
from .data.ordering import find_ordered
from .display.summary import describe_method
from .display.tables import html_table, text_lines
from .input_notes import LEAVE_EMPTY_CODES, land_notes
from .io.sources import Source
from .io.where import adapt_within, matched_mask
from .knowledge.angles import with_found_angles
from .knowledge.arguments import Stated, with_stated
from .knowledge.long_gaps import run_mode
from .methods.base import METHODS, Method, as_method
from .methods.baseline import means_error, simple_means
from .methods.plain_fills import PLAIN_FILLS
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
    "linear" and "mean" have no `fit` either, and their `status` names the mode of their series.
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
    test: Any = None,
) -> Comparison:
    """Fit each method to the same entries, and score it on the same held-out ones.

    The held-out entries imitate the real gaps, unless `test` marks them. No method sees them, even
    to choose its options. The errors of compass directions are taken the short way round.

    Parameters
    ----------
    data
        Anything that `complete` takes, held on one machine.
    methods : list or dict
        Names or method objects. A dict's keys label the rows. Two more names stand for plain
        fills of each series along time: "linear" interpolates, and "mean" takes its mean.
    where : mask or "seen", optional
        As in `complete`. The held-out entries imitate only the gaps inside it.
    seed : int
        Seeds the split and the fits.
    max_time : float, optional
        Seconds for each method.
    progress : bool, optional
        As in `complete`.
    test : mask, optional
        True at the observed entries to hold out. It is matched to the data as `where` is.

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
    source = with_stated(adapt_within(data, where), data, Stated())
    obs = source.observations
    if not isinstance(obs, Observations):
        raise ValueError("compare needs the entries on one machine. Load them, or a sample.")
    obs = canonical(obs)
    if len(obs) < 2:
        raise ValueError("compare needs at least 2 observed entries, to hold one out.")
    if floats := [method._slice_floats for _, method in chosen if not isinstance(method, str)]:
        require_slices(obs.shape, min(floats), "Comparing")
    for note in land_notes(obs):
        warn(note)

    train, held = holdout(obs, seed)[0] if test is None else _split(obs, test, data, source)
    turns = _turns(source, held)
    rows = []
    for number, (label, method) in enumerate(chosen, 1):
        try:
            with numbered(number, len(chosen), "method"):
                if isinstance(method, str):
                    row = _fill_and_score(label, method, train, held, turns)
                else:
                    row = _fit_and_score(
                        label, method, train, held, turns, seed, max_time, progress
                    )
            rows.append(row)
        except KeyboardInterrupt:
            rows.append(Outcome(label, math.nan, math.nan, None, 0.0, "interrupted"))
        if rows[-1].status == Status.INTERRUPTED.name.lower():
            break
    if turns.any():
        baseline, _ = _errors(simple_means(train)._values_at(held.indices), held, turns)
    else:
        baseline = means_error([(train, held)], Squared())
    return Comparison(tuple(rows), baseline, len(held))


def _turns(source: Source, test: Observations) -> np.ndarray:
    """The full turn of each test entry that is an angle, stated or found, and 0 for the others."""
    source, _ = with_found_angles(source, as_method("auto", {}))
    periods = source.observations._axes.knowledge.periods
    return np.zeros(len(test)) if periods is None else pick(periods, test.indices)


def checked_method(method: str | Method) -> str | Method:
    """Build a method. The name of a plain fill stays a name."""
    if isinstance(method, str) and method in PLAIN_FILLS and method not in METHODS:
        return method
    return as_method(method, {})


def _labelled_methods(
    methods: Iterable[str | Method] | Mapping[str, str | Method],
) -> list[tuple[str, str | Method]]:
    """Build each method, and pair it with its row's label: a dict's key, or else a description."""
    if isinstance(methods, Mapping):
        chosen = [(str(label), checked_method(method)) for label, method in methods.items()]
    else:
        listed = [methods] if isinstance(methods, str | Method) else methods
        built = map(checked_method, listed)
        chosen = [(m if isinstance(m, str) else describe_method(m), m) for m in built]
    if not chosen:
        raise ValueError('methods is empty. List at least one, such as ["auto", "cp"].')
    return chosen


def _split(
    obs: Observations, test: Any, data: object, source: Source
) -> tuple[Observations, Observations]:
    """Split the entries into those to fit and those that the user's mask `test` marks."""
    if isinstance(test, str | float | int):
        raise TypeError(f"test= takes a mask, true at the entries to hold out; got {test!r}.")
    try:
        mask = matched_mask(test, data, source)
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"test= is read as where= is, and does not fit. {error}") from None
    held = pick(mask, obs.indices)
    if not held.any():
        raise ValueError(
            "The mask of test= marks no observed entry, so there is nothing to score. Pass the "
            "data with their known values, and let the mask say which of them to hide."
        )
    if held.all():
        raise ValueError(
            "The mask of test= marks every observed entry, so there is nothing to fit. It must be "
            "true only at the entries to hold out."
        )
    return partition(obs, held)


def _fit_and_score(
    label: str,
    method: Method,
    train: Observations,
    test: Observations,
    turns: np.ndarray,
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
    rmse, mae = _errors(predicted, test, turns)
    return Outcome(label, rmse, mae, fit.rank, seconds, fit.status.name.lower(), fit)


def _fill_and_score(
    label: str, name: str, train: Observations, test: Observations, turns: np.ndarray
) -> Outcome:
    """Score one of the `PLAIN_FILLS`. Its status says along which mode it worked."""
    began = time.perf_counter()
    try:
        mode = run_mode(train)
    except ValueError:  # nothing shows which mode is time
        mode = next(iter(find_ordered(train)), 0)
    rmse, mae = _errors(PLAIN_FILLS[name](train, test.indices, mode), test, turns)
    seconds = time.perf_counter() - began
    return Outcome(label, rmse, mae, None, seconds, f"along {train._axes.title(mode)}")


def _errors(predicted: np.ndarray, test: Observations, turns: np.ndarray) -> tuple[float, float]:
    """The root mean square and the mean absolute error. `turns` is as `_turns` gives it."""
    errors = np.abs(predicted - test.values)
    is_angle = turns > 0
    one_way = errors[is_angle] % turns[is_angle]
    errors[is_angle] = np.minimum(one_way, turns[is_angle] - one_way)
    rmse = math.sqrt(np.average(errors**2, weights=test.weights))
    return rmse, float(np.average(errors, weights=test.weights))
