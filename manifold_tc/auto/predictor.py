"""The fitted blend as a model: its members, weights, limits and errors, for any slices."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..data.observations import Observations, with_values, within
from ..data.window import Window
from ..intervals.conformal import Calibration
from ..intervals.error_model import ErrorModel
from ..methods.base import Fit, Predictor
from ..solvers.status import Status
from ..tensors.blend import Reordered
from ..tensors.factored import FactoredTensor
from ..units.choice import standard_units
from ..units.standard import Units
from .blend.weights import Weighting, disagreement
from .detect.limits import Limits
from .detect.order import Positions, reordered
from .detect.steadiness import Steadiness
from .drift import adapted, has_drifted
from .method import Auto
from .protocol import Model
from .shown import Roles, Shown

# Slices of context that the depth of a gap, and so its weights and interval, may depend on.
_DEPTH_MARGIN = 48
# In standard units. Models see no farther value, as a marker like 1e37 would overflow in them.
_FARTHEST = 1e6


@dataclass(frozen=True, eq=False)
class Blender:
    """The way from the members' fills to the answer on the user's scale.

    Attributes
    ----------
    weighting : Weighting
    advisers : tuple of str
        The members whose distance from the blend helps to size an interval. There may be none.
    errors : ErrorModel
    limits : Limits or None
    positions : tuple
        Where each slice went when unsorted modes were sorted, or () if none moved.
    steadiness : Steadiness or None
    """

    weighting: Weighting
    advisers: tuple[str, ...]
    errors: ErrorModel
    limits: Limits | None
    positions: Positions
    steadiness: Steadiness | None = None

    def answer(self, shown: Shown, units: Units) -> Answer:
        """Blend the fills of `shown`, whose standard values have these `units`."""
        blend = self.weighting.blend(shown.entries, shown.fills)
        if self.steadiness is not None:
            blend = self.steadiness.steadied(shown, blend)
        if self.limits is not None:
            everywhere = np.indices(shown.shape).reshape(len(shown.shape), -1).T
            lower, upper = (
                units.from_standard(np.broadcast_to(end, shown.shape).ravel(), everywhere)
                for end in self.limits.bounds(shown)
            )
            lower = np.maximum(units.lower, lower.reshape(shown.shape))
            upper = np.minimum(units.upper, upper.reshape(shown.shape))
            units = replace(units, lower=np.minimum(lower, upper), upper=upper)
        return Answer(self, shown, units, blend)


@dataclass(frozen=True, eq=False)
class Answer:
    """The blend of what was `shown`. Its intervals are worked out when they are first asked for."""

    blender: Blender
    shown: Shown
    units: Units
    blend: FactoredTensor

    @property
    def tensor(self) -> FactoredTensor:
        """The blend on the user's scale, and in the user's order."""
        tensor, positions = self.units.restore(self.blend), self.blender.positions
        return Reordered(tensor, positions) if any(p is not None for p in positions) else tensor

    @cached_property
    def calibration(self) -> Calibration:
        """The intervals."""
        advice = [self.shown.fills[name] for name in self.blender.advisers]
        found = self.blender.errors.calibration(
            self.shown.entries,
            self.blend._values_at,
            self.units,
            disagreement(self.blend, advice) if advice else None,
        )
        return replace(found, positions=self.blender.positions)

    def standard_interval(
        self, fit: Fit, indices: np.ndarray, level: float
    ) -> tuple[np.ndarray, np.ndarray, Units | None]:
        """Return the intervals' centres and half widths before any bound, and their units."""
        return self.calibration.standard_interval(fit, indices, level)

    def bounds(self, fit: Fit, indices: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
        """Return lower and upper bounds that hold a share `level` of the values at `indices`."""
        return self.calibration.bounds(fit, indices, level)


@dataclass(frozen=True, eq=False)
class BlendPredictor(Predictor):
    """What the automatic method keeps, to fill new slices.

    Attributes
    ----------
    method : Auto
    units : Units
    roles : Roles
    models : dict
        Each member's model by its name, after those that it needs.
    blender : Blender
    first_time : ndarray or None
        The first fitted date, as an array of one, from which periods count.
    domain : ndarray or None
        The cells that are not land, if that is the same in every slice.
    """

    method: Auto
    units: Units
    roles: Roles
    models: Mapping[str, Model]
    blender: Blender
    first_time: np.ndarray | None = None
    domain: np.ndarray | None = None

    @property
    def growing_mode(self) -> int:  # type: ignore[override]
        return self.roles.growing

    @property
    def is_time(self) -> bool:  # type: ignore[override]
        return self.roles.growing in self.roles.ordered

    @property
    def margin(self) -> int:  # type: ignore[override]
        if not self.is_time:
            return 0
        return max(_DEPTH_MARGIN, *(model.margin for model in self.models.values()))

    def apply(self, window: Window) -> Fit:
        answer = self.answer(window)
        return Fit(self.method, answer.tensor, math.nan, Status.CONVERGED, calibration=answer)

    def answer(self, window: Window) -> Answer:
        """Show a window to each model in turn, and blend their fills."""
        entries, blender = self._sorted(window.entries)
        loss = self.method._asked_loss
        if loss is not None and loss._takes_labels:
            entries = with_values(entries, (entries.values > 0) * 1.0)
        if entries._axes.where is None and self.domain is not None:
            entries = within(entries, self.domain)
        units = self._units_of(entries)
        standard = units.standardise(entries)
        standard = with_values(standard, standard.values.clip(-_FARTHEST, _FARTHEST))
        shown = Shown(standard, self.roles, window.start, self._days(entries))
        answer = blender.answer(self._with_fills(shown), units)
        if self.roles.time is None:
            return answer
        if not has_drifted(answer.shown, answer.blend, blender.advisers, blender.errors):
            return answer

        def reach(weighting: Weighting, pilot: Shown, at: np.ndarray, level: float) -> np.ndarray:
            found = replace(blender, weighting=weighting).answer(pilot, units)
            predict = found.blend._values_at
            return found.calibration.reach(predict, at, predict(at), level)

        fitted = blender.weighting.including(blender.advisers), blender.errors
        weighting, errors = adapted(shown, *fitted, self._with_fills, reach)
        return replace(blender, weighting=weighting, errors=errors).answer(answer.shown, units)

    def _with_fills(self, shown: Shown) -> Shown:
        for name, model in self.models.items():
            shown = shown.with_fills({**shown.fills, name: model.predict(shown)})
        return shown

    def _sorted(self, entries: Observations) -> tuple[Observations, Blender]:
        """Sort the shared modes as the fitted entries were. A window's times are in order."""
        positions = tuple(
            None if mode == self.roles.growing else along
            for mode, along in enumerate(self.blender.positions)
        )
        if any(along is not None for along in positions):
            entries = reordered(entries, positions)
        return entries, replace(self.blender, positions=positions)

    def _units_of(self, entries: Observations) -> Units:
        """Return the fitted units, less what belongs to single slices of the growing mode."""
        units, growing = self.units, self.roles.growing
        if np.ndim(units.lower) and np.shape(units.lower)[growing] > 1:
            units = replace(units, lower=float(np.min(units.lower)))
        if np.ndim(units.upper) and np.shape(units.upper)[growing] > 1:
            units = replace(units, upper=float(np.max(units.upper)))
        if units.mode != growing:
            return units
        if not len(entries):
            raise ValueError(
                f"Each slice of {entries._axes.title(growing)} has a unit of its own, and the new "
                "ones have no value to tell theirs. Give at least one."
            )
        return replace(standard_units(entries, growing), lower=units.lower, upper=units.upper)

    def _days(self, entries: Observations) -> np.ndarray | None:
        if self.first_time is None:
            return None
        times = entries._axes.typed(self.roles.growing)
        if times is None or times.dtype.kind != self.first_time.dtype.kind:
            return None
        return (times - self.first_time).astype("timedelta64[us]") / np.timedelta64(1, "D")
