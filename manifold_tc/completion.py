"""`Completion`, the result of every method, and `load`.

It joins two things that know nothing of each other: a `Fit`, which predicts at indices, and a
`Source`, which holds the user's data and puts predictions back into their type. New data
get a `Completion` of their own, so that every member works on them in the same way.
"""

from __future__ import annotations

import copy
import os
from collections.abc import Hashable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, Protocol, TypeVar, cast, overload

import numpy as np

from ._former_names import FormerNames
from .data.axes import Lookup
from .data.cluster import ClusterEntries
from .data.entries import Entries
from .data.messages import Note, unrepeated
from .data.observations import Observations, canonical
from .data.pandas_like import is_frame
from .data.queries import TrueEntries
from .display.columns import column_fills
from .display.summary import Summary, summarize
from .draws.copies import check_draws, draw_copies
from .draws.decoding import DrawnTensor
from .intervals.conformal import check_level
from .io.cluster import predict_frame
from .io.models import has_own_method, load_model, own_terms, save_model
from .io.sources import Source, is_a
from .knowledge.categories import level_probabilities, with_chosen_levels, with_filled_categories
from .knowledge.fitting import calibrated
from .knowledge.results import filled_mask, probability_table
from .links.ranking import rank_candidates
from .methods.base import Calibrator, Fit, Given, Method
from .new_data.lazy_fields import fill_field, is_chunked
from .new_data.lazy_frames import fill_table, is_dask_table
from .new_data.model import WHOLE, Block, NewDataModel
from .new_data.placement import Applied, PlacedTensor, widened
from .solvers.driver import Control, deadline_after
from .solvers.status import Record, Status
from .tensors.factored import FactoredTensor, Rank

if TYPE_CHECKING:
    from dask.dataframe import Series as DaskSeries
else:

    class DaskSeries(Protocol):
        """Stands for Dask's class in annotations, as Dask is optional and slow to import."""


_NO_COMPLEX_INTERVALS = (
    "Print the fit for its held-out error, or complete the real and imaginary parts separately."
)

#: The type that the data came in, and so the type of `Completion.fill`.
Filled = TypeVar("Filled", covariant=True)
#: The type that new data come in, and go back in.
New = TypeVar("New")


class DaskFrame(Protocol):
    """What tells a Dask DataFrame from other tables, for a type checker."""

    def map_partitions(self, *arguments: Any, **options: Any) -> Any: ...


class Completion(FormerNames, Generic[Filled]):
    """A fitted model of a tensor, as `complete` returns it."""

    _former_names = ("calibration", "fitted_entries", "result", "seed", "source")

    def __init__(self, fit: Fit, source: Source, seed: int) -> None:
        # What the method returned, the user's data
        # with the way back to its type, and the seed of any later hold-out.
        self._result = replace(fit, state=None)
        self._source = source
        self._seed = seed

    #: On a completion of new data: their window, its fit, and where their cells lie in it.
    _applied: Applied | None = None

    @cached_property
    def _for_new_data(self) -> NewDataModel:
        return NewDataModel(self._result, self._source, self._seed)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_for_new_data"}

    def _on(
        self, data: Any, limits: Control | None = None, widen: bool = False, block: Block = WHOLE
    ) -> Completion[Any]:
        """Apply the model to new `data`, and return their completion. None gives this one.

        With `limits` it can give intervals, which may take a fit within them. With `widen` it
        also has the fitted labels that the data lack, and then cannot restore their container.
        """
        if data is None:
            return self
        source, found = self._for_new_data.read(data)
        new = cast(Observations, source.observations)
        new, applied = self._for_new_data.apply(new, found, limits, block)
        if widen:
            new, applied = widened(new, applied)
        completion: Completion[Any] = Completion(
            applied.fit(), replace(source, observations=new), self._seed
        )
        completion._applied = applied
        return completion

    def _fill_block(self, data: Any, start: int | None, is_first: bool) -> Any:
        """Fill a part of some new data in memory. `Block` explains the arguments."""
        return self._on(data, block=Block(start, is_first)).fill()

    @overload
    def predict(self, indices: DaskFrame) -> DaskSeries: ...

    @overload
    def predict(self, indices: Lookup, data: Any = ...) -> np.ndarray: ...

    def predict(self, indices: Lookup | DaskFrame, data: Any = None) -> np.ndarray | DaskSeries:
        """The model's values at (m, K) indices or labels, without building the dense tensor.

        A Dask DataFrame of labels gives a lazy Dask Series. With new `data`, as `fill` takes them,
        the indices are theirs.
        """
        if data is not None:
            return self._on(data, widen=True).predict(indices)
        axes = self._source.observations._axes
        if is_a(indices, "dask", "DataFrame") and is_frame(indices):
            return predict_frame(indices, self._result.predict, axes)
        return self._result.predict(axes.locate(indices))

    def to_dense(self) -> np.ndarray:
        """The model's values everywhere."""
        return self.method.loss_function.mean(self.tensor.to_dense())

    @overload
    def fill(self, new: None = ...) -> Filled: ...

    @overload
    def fill(self, new: Entries | list[Any] | str | os.PathLike[str]) -> np.ndarray: ...

    @overload
    def fill(self, new: New) -> New: ...

    def fill(self, new: Any = None) -> Any:
        """The input, or new data, with only the gaps filled, in the type that they came in.

        Gaps outside the mask `where` of `complete` stay empty.

        Parameters
        ----------
        new : optional
            Other rows or times of the same variables, which are filled without another fit. They
            share every mode with the fitted data but time, or the rows if there is no time.
            Labels are matched by name, and times without labels continue the fitted ones.
            A Dask DataFrame or a chunked xarray object gives a lazy result.
        """
        if is_dask_table(new):
            return fill_table(self, new)
        if is_chunked(new):
            return fill_field(self, new)
        if 0 in getattr(new, "shape", ())[:1]:  # no row, as a filter or a partition may leave
            return copy.deepcopy(new)
        if new is not None:
            return self._on(new).fill()
        source = replace(self._source, observations=self._filled_observations())
        return cast(Filled, source.fill(self.to_dense, self._result.predict))

    def _filled_observations(self) -> Entries:
        """The entries, with the likeliest level in each gap of their categories."""
        obs, applied = self._source.observations, self._applied
        if applied is None:
            return with_filled_categories(self._result, obs)
        return with_filled_categories(applied.window_fit, obs, applied.placement.indices)

    def was_filled(self, new: Any = None) -> Any:
        """A mask shaped like `fill(new)`, with its labels, that is true where a gap was filled."""
        if new is not None:
            return self._on(new).was_filled()
        if not isinstance(self._source.observations, Observations):
            raise ValueError("was_filled needs the data on one machine. Use frame.isna() instead.")
        return filled_mask(self.fill(), self._source)

    def probabilities(self, name: Hashable, data: Any = None) -> Any:
        """The probability of each level of the category `name`, with one column for each.

        A frame gives a frame with the same rows. An observed level has the probability 1. With
        new `data`, as `fill` takes them, the rows are theirs.
        """
        if data is not None:
            return self._on(data).probabilities(name)
        if (applied := self._applied) is None:
            levels, chances = level_probabilities(self._result, self._source.observations, name)
        else:
            levels, chances = level_probabilities(applied.window_fit, applied.window.entries, name)
            chances = applied.placement.pick_rows(chances)
        return probability_table(levels, chances, self._source)

    def interval(
        self,
        indices: Lookup,
        level: float = 0.9,
        *,
        max_time: float | None = None,
        data: Any = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """`(lower, upper)` bounds for the values at `indices`, by split conformal prediction.

        They cover the share `level` of entries that are missing at random. After a named
        method, the first call costs one more fit, of at most `max_time` seconds. With new `data`,
        as `fill` takes them, the indices are theirs.
        """
        check_level(level)
        limits = Control(deadline=deadline_after(max_time))
        if data is not None:
            self._source.observations._require_real("An interval", _NO_COMPLEX_INTERVALS)
            return self._on(data, limits, widen=True).interval(indices, level)
        positions = self._source.observations._axes.locate(indices)
        calibration = self._calibration(limits)  # which may change the result
        return calibration.bounds(self._result, positions, level)

    @overload
    def draws(self, n: int, seed: int = ..., data: None = ...) -> Iterator[Filled]: ...

    @overload
    def draws(self, n: int, seed: int = ..., data: Any = ...) -> Iterator[Any]: ...

    def draws(self, n: int, seed: int = 0, data: Any = None) -> Iterator[Any]:
        """Filled copies for multiple imputation, each one joint random draw of all the gaps.

        Analyse each copy as if it were complete, and combine the results with `pool`. After a
        named method, the first call costs one more fit, as `interval` does.

        Parameters
        ----------
        n : int
            The number of copies. They are made one at a time, in the type that `fill` gives.
        seed : int
            The same seed gives the same copies, and a larger `n` only adds to them.
        data : optional
            New data to draw the gaps of, as `fill` takes them, but in memory.
        """
        check_draws(n, seed)
        if is_dask_table(data) or is_chunked(data):
            raise TypeError("Draws are joint over all the gaps. Give data.compute(), or a part.")
        if 0 in getattr(data, "shape", ())[:1]:
            return (self.fill(data) for _ in range(n))
        copies = self._copies(n, seed, self._on(data, Control()))
        raised: set[Note] = set()

        def filled(drawn: Completion[Any]) -> Any:
            with unrepeated(raised):  # each copy would give the same warnings
                return drawn.fill()

        return (filled(drawn) for drawn in copies)

    def _copies(
        self, n: int, seed: int, target: Completion[Any], limits: Control | None = None
    ) -> Iterator[Completion[Any]]:
        """Draw the gaps of `target`, which is this completion or its result on new data.

        Each copy is a completion whose predictions are the drawn values.
        """
        obs = self._source.observations
        obs._require_real("A draw", "Complete the real and imaginary parts separately.")
        if not isinstance(obs, Observations):
            raise ValueError("Draws need the fitted data on one machine. Fit frame.compute().")
        self._calibration(limits)
        source, applied = target._source, target._applied
        new = None
        if applied is not None:
            new = applied.window_fit, applied.window
        copies = draw_copies(self._result, canonical(obs), new, n, seed)

        def completion(drawn: DrawnTensor) -> Completion[Any]:
            entries = cast(Observations, source.observations)
            tensor: FactoredTensor = drawn
            place = None
            if applied is not None:
                tensor, place = PlacedTensor(drawn, applied.placement), applied.placement.indices
            entries = with_chosen_levels(entries, drawn.encoding, drawn.levels, place)
            fit = Fit(Given(), tensor, self.objective, self.status)
            return Completion(fit, replace(source, observations=entries), self._seed)

        return map(completion, copies)

    def _calibration(self, limits: Control | None = None) -> Calibrator:
        """The held-out errors behind intervals, which may take another fit."""
        self._source.observations._require_real("An interval", _NO_COMPLEX_INTERVALS)
        if self._result.calibration is None:
            self._result = calibrated(self._result, self._fitted_entries(), self._seed, limits)
        return cast(Calibrator, self._result.calibration)

    def _fitted_entries(self) -> Entries:
        """The entries as the method saw them, sorted and without zero weights."""
        return canonical(self._source.observations)

    def __repr__(self) -> str:
        return self._summary().as_text()

    def _repr_html_(self) -> str:
        return self._summary().as_html()

    def _summary(self) -> Summary:
        rows = self._source.form.row_positions()
        fills = column_fills(self._result, self._source.observations, rows)
        return summarize(self._result, self._fitted_entries(), self._seed, fills)

    def top_k(
        self,
        queries: Lookup,
        mode: int | str,
        k: int = 10,
        exclude: TrueEntries = None,
        data: Any = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The `k` highest predictions along `mode`, as `(candidates, values)`, best first.

        `queries` holds indices or labels in the other modes. `exclude` leaves entries out:
        "observed", "positive", `Observations`, rows of indices, or a list of these. With new
        `data`, such as a new user's ratings, the queries and the observed entries are theirs.
        """
        if data is not None:
            return self._on(data, widen=True).top_k(queries, mode, k, exclude)
        self._source.observations._require_real("top_k", "Rank the moduli of predict() instead.")
        return rank_candidates(self._result, self._source.observations, queries, mode, k, exclude)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, its labels and the observed entries to a file without pickles.

        The write is atomic: if it fails, an earlier file stays whole. `load` reads it.
        """
        own = has_own_method(self._result) or own_terms(self._result)
        if own or isinstance(self._source.observations, ClusterEntries):
            self._calibration()  # a loaded model could not refit
        save_model(path, self._result_to_save(), self._source, self._seed)

    def _result_to_save(self) -> Fit:
        """The fit, with whatever a loaded model would need for new data and could not work out."""
        if "loss" in own_terms(self._result):  # a predictor would hold it, and no file can
            return self._result
        predictor = self._for_new_data.fit_to_save(not has_own_method(self._result)).predictor
        return replace(self._result, predictor=predictor)

    @property
    def tensor(self) -> FactoredTensor:
        """The model in factored form; log-odds or log-rates under a logistic or Poisson loss."""
        return self._result.tensor

    @property
    def method(self) -> Method:
        """The method, with every option resolved."""
        return self._result.method

    @property
    def rank(self) -> Rank | None:
        """The rank found: an integer, or one for each mode."""
        return self.tensor.rank if self._result.rank is None else self._result.rank

    @property
    def reg(self) -> float | tuple[float, ...] | None:
        """The regularisation weight used, or None if the method has none."""
        return self.method._option_values.get("reg")

    @property
    def objective(self) -> float:
        """The final objective."""
        return self._result.objective

    @property
    def gap(self) -> float | None:
        """A bound on the objective's relative distance from the global optimum, or None."""
        return self._result.gap

    @property
    def status(self) -> Status:
        """Why the fit stopped."""
        return self._result.status

    @property
    def converged(self) -> bool:
        """Whether the tolerance was met, as opposed to a limit."""
        return self.status is Status.CONVERGED

    @property
    def history(self) -> tuple[Record, ...]:
        """One record for each iteration of the final fit."""
        return self._result.history


def load(path: str | os.PathLike[str]) -> Completion[Any]:
    """Read a model that `Completion.save` wrote, in this release or an earlier one."""
    return Completion(*load_model(os.path.expanduser(path)))
