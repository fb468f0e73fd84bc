"""The option `center`: fitting what is left once the mean, or the slices' offsets, are taken off.

Every penalty here shrinks a model towards zero. On centred data it shrinks towards the mean or the
offsets instead, and that is also what an empty slice or fibre gets.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import ClassVar, Literal, cast

import numpy as np

from ..data.entries import Entries, cached
from ..data.observations import Observations, canonical, with_values
from ..problems.base import Problem
from ..problems.offsets import with_offsets
from ..solvers.driver import Control
from ..tensors.offsets import fit_offsets
from ..tensors.shifts import Offsets, shifted
from ..terms.losses import Loss, Squared, has_link
from ..terms.nonsmooth import NonsmoothLoss, spread
from ..terms.robust import RobustLoss
from .base import Data, Fit, Method

Center = bool | Literal["offsets"]

_CLIP = 6.0  # median absolute deviations, beyond which a robust centre counts a value no further


@dataclass(frozen=True)
class Centred(Method[Data]):
    """A method with the option `center`. Left out beside a given weight, that is False."""

    center: Center | None = field(default=None, kw_only=True)

    #: Whether the model takes in offsets at little cost, so that centring is seldom needed.
    holds_offsets: ClassVar[bool] = False

    def __post_init__(self) -> None:
        center = bool(self.center) if isinstance(self.center, np.bool_) else self.center
        if not (center is None or isinstance(center, bool) or center == "offsets"):
            raise ValueError(f'center must be True, False, "offsets" or left out; got {center!r}.')
        if center and has_link(self.loss_function):
            raise ValueError(
                f"Values cannot be centred under the {type(self.loss_function).__name__} loss, "
                "whose model is on another scale. Leave center out."
            )
        given = self.option_values["reg" if "reg" in self.option_values else "rank"] is not None
        self.store_options(center=False if center is None and given else center)

    def problem(self, obs: Data) -> Problem:
        """The optimization problem that this method solves on `obs`.

        With `center` it is posed on the centred values, and its tensors include the offsets.
        """
        if not self.center or not isinstance(obs, Entries):
            return super().problem(obs)
        offsets, rest = centre(canonical(obs), self.center, self.loss_function)
        return with_offsets(self.with_options(center=False).problem(rest), offsets)


def can_centre(method: Method, obs: Entries) -> bool:
    """Whether centring is sure to mean what it should: the loss reads the residual alone."""
    residual = isinstance(method.loss_function, Squared | RobustLoss | NonsmoothLoss)
    return residual and isinstance(obs, Observations) and not has_link(method.loss_function)


def centre(obs: Data, center: Center, loss: Loss) -> tuple[Offsets, Data]:
    """The offsets that `center` asks for, and the entries without them."""
    offsets = offsets_of(obs, center, loss)
    key = "centred", center, isinstance(loss, RobustLoss | NonsmoothLoss)
    return offsets, cached(obs, key, lambda: without_offsets(obs, offsets))


def offsets_of(obs: Entries, center: Center, loss: Loss) -> Offsets:
    """The offsets that `center` asks for. The first holds the mean."""
    if not isinstance(obs, Observations):
        raise ValueError("Entries on a cluster cannot be centred. Subtract the mean in the frame.")
    robust = isinstance(loss, RobustLoss | NonsmoothLoss)

    def build() -> Offsets:
        trusted: Observations = obs
        if robust:
            middle, reach = np.median(obs.values), _CLIP * spread(obs.values)
            trusted = with_values(obs, obs.values.clip(middle - reach, middle + reach))
        mean, offsets = fit_offsets(trusted) if center == "offsets" else fit_offsets(trusted, 0)
        offsets[0] += mean
        return offsets

    return cached(obs, ("offsets", center, robust), build)


def without_offsets(obs: Data, offsets: Offsets) -> Data:
    """The entries, less the offsets."""
    assert isinstance(obs, Observations)
    values = obs.values.copy()
    for offset, column in zip(offsets, obs.indices.T, strict=True):
        values -= offset[column]
    return cast(Data, with_values(obs, values))


def fit_centred(
    fit: Callable[[Data, Control, Fit | None], Fit],
    center: Center,
    loss: Loss,
    obs: Data,
    control: Control,
    start: Fit | None,
) -> Fit:
    """Call `fit` on the centred entries and start, and put the offsets back into its model."""
    if not center:
        return fit(obs, control, start)
    offsets, rest = centre(obs, center, loss)
    if start is not None:
        start = replace(start, tensor=shifted(start.tensor, offsets, -1.0))
    found = fit(rest, control.with_offsets(offsets), start)
    return replace(
        found,
        method=found.method.with_options(center=center),
        tensor=shifted(found.tensor, offsets),
        rank=found.tensor.rank if found.rank is None else found.rank,
    )
