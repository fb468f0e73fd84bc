"""`BlockCompletion`: what `complete` returns for data that do not fit in memory."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NoReturn

from ..completion import Completion
from ..methods.base import Method
from ..new_data.model import NewDataModel
from .fields import FieldPlan
from .frames import FramePlan

#: `complete` takes no limit of 0. With this one, it gives the first fit that it has.
_LEAST_SECONDS = 1e-3


def _of_pilot(name: str) -> property:
    """Make a property that reads a member of the pilot fit."""
    return property(lambda self: getattr(self._pilot, name), doc=getattr(Completion, name).__doc__)


class BlockCompletion(Completion[Any]):
    """A completion whose data are fitted and filled in blocks, when its `fill()` is computed.

    Only the *pilot* has been fitted: the sample of the last block. It checks the call, gives the
    summary and the chosen options, and is the model that fills new data and is saved.
    """

    def __init__(self, plan: FieldPlan | FramePlan, pilot: Completion[Any]) -> None:
        self._plan = plan
        self._pilot = pilot

    method = _of_pilot("method")
    rank = _of_pilot("rank")
    objective = _of_pilot("objective")
    gap = _of_pilot("gap")
    status = _of_pilot("status")
    history = _of_pilot("history")

    def __getattr__(self, name: str) -> NoReturn:
        """Refuse whatever needs one model of all the data, which every other member does."""
        if name in ("_result", "_source"):
            raise ValueError(
                "These data are filled in blocks, and no one model covers them. Use fill(), pass a "
                "part of them as data=, or complete a part that fits in memory."
            )
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    @property
    def _model(self) -> Completion[Any]:
        """The pilot, if it can stand for the data."""
        if not self._plan.has_whole_slices:
            raise ValueError(
                "Each tile of these data has its own model, so none can be saved or applied to new "
                "data. Give the new data to complete, or complete one tile in memory."
            )
        return self._pilot

    @property
    def _for_new_data(self) -> NewDataModel:  # type: ignore[override]
        return self._model._for_new_data

    def _on(self, data: Any, *arguments: Any, **options: Any) -> Completion[Any]:
        return self if data is None else self._model._on(data, *arguments, **options)

    def fill(self, new: Any = None) -> Any:
        """The input with its gaps filled, held by Dask; or `new` data, filled."""
        return self._plan.lazy(self._pilot) if new is None else self._model.fill(new)

    def was_filled(self, new: Any = None) -> Any:
        """A mask shaped like `fill(new)`, that is true where a gap was filled."""
        if new is not None:
            return self._model.was_filled(new)
        return self._plan.lazy_mask(self._pilot)

    def draws(self, n: int, seed: int = 0, data: Any = None) -> Iterator[Any]:
        """Random filled copies of new `data`. The data in blocks have none."""
        return super().draws(n, seed) if data is None else self._model.draws(n, seed, data)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model of the last block, which fills new data."""
        self._model.save(path)

    def __repr__(self) -> str:
        return f"Completion in blocks: {self._plan.describe()}. The last sample:\n{self._pilot!r}"

    def _repr_html_(self) -> str:
        return f"<p>Completion in blocks: {self._plan.describe()}.</p>{self._pilot._repr_html_()}"


@dataclass(frozen=True, eq=False)
class SampleFitter:
    """Fits a sample in memory.

    Attributes
    ----------
    complete : callable
        Takes data, a method and the other arguments of the public `complete`.
    method : Method
    settings : dict
        Those arguments that are the same for every sample.
    max_time : float or None
        Seconds for all the fits together.
    """

    complete: Callable[..., Completion[Any]]
    method: Method
    settings: dict[str, Any]
    max_time: float | None = None

    def for_fits(self, count: int) -> Callable[..., Completion[Any]]:
        """Return the function for each of `count` fits, which share the time."""
        seconds = self.max_time
        if seconds is not None and math.isfinite(seconds):
            seconds = max(seconds / count, _LEAST_SECONDS)
        settings = {**self.settings, "max_time": seconds, "progress": False}
        return partial(self.complete, method=self.method, **settings)


def run_pilot(
    plan: FieldPlan | FramePlan, fitter: SampleFitter, progress: bool | None
) -> BlockCompletion:
    """Give each fit of a plan its share of the time, and fit the pilot.

    Parameters
    ----------
    plan : FieldPlan or FramePlan
    fitter : SampleFitter
    progress : bool or None
        As in `complete`.

    Returns
    -------
    BlockCompletion
    """
    plan = plan.with_fitter(fitter.for_fits(len(plan)))
    return BlockCompletion(plan, plan.pilot(progress))
