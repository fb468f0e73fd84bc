"""What a method is, and what it gives back."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar

import numpy as np

from ..data.entries import Entries
from ..data.observations import Observations, canonical
from ..problems.base import Problem
from ..solvers.driver import Control
from ..solvers.status import Record, Status
from ..tensors.factored import FactoredTensor
from ..terms.data import check_values, needs_scale, scaled_loss
from ..terms.losses import Loss, as_loss

METHODS: dict[str, type[Method]] = {}


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted model, with its method's options resolved."""

    method: Method
    tensor: FactoredTensor  # before the loss's link
    objective: float
    status: Status
    history: tuple[Record, ...] = ()
    gap: float | None = None
    rank: Any = None  # the rank found, where it is not the tensor's
    #: Extras for a warm start, such as multipliers. Never saved, so a start may lack it.
    state: Any = field(default=None, repr=False)
    report: Any = None  # how the options were chosen
    calibration: Any = None  # for intervals, where the search has one to hand
    notes: tuple[str, ...] = ()  # raised as warnings for the final fit only

    def predict(self, indices: np.ndarray) -> np.ndarray:
        """Values on the data's scale, at valid indices."""
        return self.method._loss.mean(self.tensor._entries(indices))


@dataclass(frozen=True)
class Method(ABC):
    """A way to complete a tensor: a frozen dataclass of options, registered by its `name`."""

    name: ClassVar[str] = ""
    #: Whether BLAS does the heavy work, and so gets the cores.
    _uses_blas: ClassVar[bool] = False
    #: Whether it reaches the entries only through `total`, and so runs on a cluster.
    _distributes: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        if cls.__dict__.get("name"):
            METHODS.setdefault(cls.name, cls)

    def problem(self, obs: Observations) -> Any:
        """The optimization problem that this method solves on `obs`."""
        if not isinstance(obs, Entries):
            raise TypeError("problem() takes Observations. Use Observations.from_dense(array).")
        if missing := self._unresolved():
            raise ValueError(
                f"A problem needs a value for {' and '.join(missing)}. Give it, or let complete() "
                "choose and call fit.method.problem(obs)."
            )
        method = self._for_data(obs)
        if needs_scale(self._loss):
            method = method._with(loss=scaled_loss(self._loss, obs))
        return method._problem(canonical(obs) if isinstance(obs, Observations) else obs)

    @abstractmethod
    def _problem(self, obs: Any) -> Problem:
        """The problem on canonical entries, with every option resolved."""

    @abstractmethod
    def _solve(self, obs: Any, control: Control, start: Fit | None) -> Fit:
        """Fit canonical entries with every option resolved.

        `start` has the same shape, but may come from other entries, options or methods.
        """

    def _for_data(self, obs: Any) -> Method:
        """The options fitted to the data's shape. What cannot work is refused here, at once."""
        check_values(obs, self._loss)
        return self

    def _unresolved(self) -> list[str]:
        """The options that are left to held-out entries."""
        return [name for name in ("rank", "reg") if getattr(self, name, 0) is None]

    def _reg_path(self, obs: Any) -> Sequence[float]:
        """Weights to try, from one that fits almost nothing down to almost none."""
        raise ValueError(f"{type(self).__name__} cannot choose reg. Give it a value.")

    def _parameter_count(self, shape: tuple[int, ...]) -> int:
        """The free parameters of a model that nothing regularises at ``reg=0``."""
        return 0

    @property
    def _loss(self) -> Loss:
        return as_loss(getattr(self, "loss", None) or "squared")

    def _with(self, **options: Any) -> Any:
        """A copy with some options changed."""
        return replace(self, **options)

    def _set(self, **options: Any) -> None:
        """Store checked options, in `__post_init__`."""
        for name, value in options.items():
            object.__setattr__(self, name, value)


def as_method(method: Any, options: dict[str, Any]) -> Method:
    """The method that a name or an object stands for, with `options` applied."""
    kind = METHODS.get(method) if isinstance(method, str) else method
    kind = type(kind) if isinstance(kind, Method) else kind
    if not (isinstance(kind, type) and issubclass(kind, Method)):
        raise ValueError(
            f"Unknown method {method!r}. Use one of {', '.join(map(repr, sorted(METHODS)))}."
        )
    valid = [option.name for option in fields(kind)]
    for name in options:
        if name not in valid:
            raise OptionError(
                f"Method {kind.name!r} has no option {name!r}. Its options are {', '.join(valid)}."
            )
    return method._with(**options) if isinstance(method, Method) else kind(**options)


class OptionError(TypeError, ValueError):
    """An option that the method does not have."""
