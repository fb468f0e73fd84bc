"""The option `center`: fitting what is left once the mean, or the slices' offsets, are taken off.

Every penalty here shrinks a model towards zero. On centred data it shrinks towards the mean or the
offsets instead, and that is also what an empty slice or fibre gets. The *offsets* are one vector
for each mode, which stand for the tensor ``offsets[0][i] + offsets[1][j] + …``.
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
from ..tensors.factored import Offsets
from ..tensors.offsets import fit_offsets
from ..terms.losses import Loss
from ..terms.nonsmooth import spread
from .base import Data, Fit, Method

Center = bool | Literal["offsets"]

#: Under a robust loss, values are clipped this many median absolute deviations from their median
#: before the offsets are found.
_CLIP = 6.0


@dataclass(frozen=True)
class Centred(Method[Data]):
    """A method with the option `center`. Left out beside a given weight, that is False."""

    center: Center | None = field(default=None, kw_only=True)

    #: Whether the model takes in offsets at little cost, so that centring is seldom needed.
    _holds_offsets: ClassVar[bool] = False

    def __post_init__(self) -> None:
        center = bool(self.center) if isinstance(self.center, np.bool_) else self.center
        if not (center is None or isinstance(center, bool) or center == "offsets"):
            raise ValueError(f'center must be True, False, "offsets" or left out; got {center!r}.')
        if center and self.loss_function._has_link:
            raise ValueError(
                f"Values cannot be centred under the {type(self.loss_function).__name__} loss, "
                "whose model is on another scale. Leave center out."
            )
        # A weight suits one centring only. A method with no weight goes by its rank.
        deciding = "reg" if "reg" in self._option_values else "rank"
        if center is None and self._option_values[deciding] is not None:
            center = False
        self._store_options(center=center)

    def problem(self, obs: Data) -> Problem:
        """The optimization problem that this method solves on `obs`.

        With `center` it is posed on the centred values, and its tensors include the offsets.
        """
        if not self.center or not isinstance(obs, Entries):
            return super().problem(obs)
        self._check_complex(obs)
        offsets, rest = centre(canonical(obs), self.center, self.loss_function)
        return with_offsets(self._with_options(center=False).problem(rest), offsets)


def can_centre(method: Method, obs: Entries) -> bool:
    """Tell whether a search may centre: on real, local entries, under a loss of the residual.

    Under any other loss, shifting the model and the data alike would change the problem.
    """
    if obs._is_complex:
        return False
    return isinstance(obs, Observations) and method.loss_function._reads_residual_only(obs.values)


def centre(obs: Data, center: Center, loss: Loss) -> tuple[Offsets, Data]:
    """Return the offsets that `center` asks for, and the entries without them. Both are cached."""
    offsets = offsets_of(obs, center, loss)
    key = "centred", center, loss._is_robust
    return offsets, cached(obs, key, lambda: without_offsets(obs, offsets))


def offsets_of(obs: Entries, center: Center, loss: Loss) -> Offsets:
    """Return the offsets that `center` asks for. The first mode's include the mean."""
    if not isinstance(obs, Observations):
        raise ValueError("Entries on a cluster cannot be centred. Subtract the mean in the frame.")

    def build() -> Offsets:
        clipped: Observations = obs
        if loss._is_robust:
            middle, reach = np.median(obs.values), _CLIP * spread(obs.values)
            clipped = with_values(obs, obs.values.clip(middle - reach, middle + reach))
        if center == "offsets":
            mean, offsets = fit_offsets(clipped)
        else:
            mean, offsets = fit_offsets(clipped, 0)  # no round of fitting leaves them at zero
        offsets[0] += mean
        return offsets

    return cached(obs, ("offsets", center, loss._is_robust), build)


def without_offsets(obs: Data, offsets: Offsets) -> Data:
    """Return the entries with the offsets subtracted from their values."""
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
    """Call `fit` on the centred entries and start, and put the offsets back into its model.

    The result's rank and objective stay those of the centred part.
    """
    if not center:
        return fit(obs, control, start)
    offsets, rest = centre(obs, center, loss)
    if start is not None:
        start = replace(start, tensor=start.tensor.shifted(offsets, -1.0))
    found = fit(rest, control.with_offsets(offsets), start)
    return replace(
        found,
        method=found.method._with_options(center=center),
        tensor=found.tensor.shifted(offsets),
        rank=found.tensor.rank if found.rank is None else found.rank,
    )
