"""What the wrappers share: showing a task in another form to the member that they wrap.

`Warped` changes the values, and `Folded` the shape. The earlier members' fills must change in the
same way, but few are ever read, so each is converted only when it is first used.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..tensors.factored import DenseTensor, FactoredTensor
from .protocol import Fitted, Member, Model, Task

#: A function from a full array in the wrapper's form to one in the wrapped member's.
Conversion = Callable[[np.ndarray], np.ndarray]


class _ConvertedFill(DenseTensor):
    """A fill whose values are converted on first use."""

    _source: FactoredTensor
    _convert: Conversion

    def __init__(self, source: FactoredTensor, convert: Conversion) -> None:
        vars(self).update(_source=source, _convert=convert)

    @cached_property
    def values(self) -> np.ndarray:  # type: ignore[override]
        return self._convert(self._source._expand())


def converted_fills(
    fills: Mapping[str, FactoredTensor], convert: Conversion
) -> dict[str, FactoredTensor]:
    """Convert each of the earlier members' fills, when it is first read."""
    return {name: _ConvertedFill(fill, convert) for name, fill in fills.items()}


def converted_results(results: Mapping[str, Fitted], convert: Conversion) -> dict[str, Fitted]:
    """Convert the fills of earlier results. They keep their errors, and lose their `state`."""
    return {
        name: replace(result, fill=_ConvertedFill(result.fill, convert), state=None)
        for name, result in results.items()
    }


class WrappingModel(Model):
    """A model that shows another `model` a view of the entries, and so has that one's needs."""

    model: Model

    @property
    def needs(self) -> tuple[str, ...]:
        return self.model.needs

    @property
    def takes_new_slices(self) -> bool:
        return self.model.takes_new_slices

    @property
    def margin(self) -> int:
        return self.model.margin


def unwrapped(member: Member) -> Member:
    """Give the innermost member, to read its settings. Every wrapper calls its own `member`."""
    inner = getattr(member, "member", None)
    return member if inner is None else unwrapped(inner)


@dataclass(frozen=True, eq=False)
class Wrapper(Member):
    """A member that shows its task, in another form, to the `member` inside it.

    The `state` of its result is the inner member's result.
    """

    member: Member

    @property
    def is_candidate(self) -> bool:  # type: ignore[override]
        return self.member.is_candidate

    @property
    def uses_threads(self) -> bool:  # type: ignore[override]
        return self.member.uses_threads

    @property
    def predicting_share(self) -> float:  # type: ignore[override]
        return self.member.predicting_share

    @property
    def time_share(self) -> float:  # type: ignore[override]
        return self.member.time_share

    def fit_inner(self, view: Task, warm: Fitted | None) -> Fitted | None:
        """Fit the inner member to the changed task, from its own part of a pilot's result."""
        return self.member.fit(view, None if warm is None else warm.state)
