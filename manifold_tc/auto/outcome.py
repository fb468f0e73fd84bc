"""From a finished ensemble to a result: the model on the data's scale, its intervals and report."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..data.observations import Observations, take
from ..tensors.blend import DenseTensor, Mapped
from .chance import calmness
from .depth import as_hints, widening
from .ensemble import Ensemble
from .intervals import Calibration, calibration_from
from .kinds import LABELS, PLAIN
from .mixture import Mixture
from .report import AutoReport, Share

_NEARLY_ALL = 0.98
_COMPARED_GAPS, _LEVEL = 5000, 0.9  # trials' intervals are compared at so many gaps, at this level
_FEWEST_DEEP = 150  # entries: those of one hole err together, so fewer show no law of depth


def held_predictions(ensemble: Ensemble, held: Observations) -> np.ndarray:
    """A column for each member, of its values on the data's scale at the `held` entries."""
    units, at = ensemble.units, held.indices
    return np.column_stack(
        [units.from_standard(m.tensor._values_at(at), at) for m in ensemble.members]
    )


class Outcome:
    """What the held-out entries say of the members before their refit.

    The masks `held`, `imitating` and `trusted` are over `obs`. Every error counts the entries that
    are not trusted too.
    """

    def __init__(
        self,
        ensemble: Ensemble,
        obs: Observations,
        held: np.ndarray,
        imitating: np.ndarray,
        trusted: np.ndarray,
        rates: bool,
    ) -> None:
        self.ensemble, self.mixture = ensemble, Mixture(ensemble)
        self.units, self._hints = ensemble.units, self.mixture.hints()
        if ensemble.exact:
            self.units = replace(self.units, lower=-math.inf, upper=math.inf)
        if rates:
            self.units = replace(self.units, lower=np.maximum(self.units.lower, 0.0))
        self._held, self._imitating, self._trusted = take(obs, held), imitating[held], trusted
        self._train = take(obs, ~held & trusted) if len(obs) > 1 else obs
        self._pilot, at, kept = self.tensor(), ensemble.held.indices, trusted[held]
        self._predicted = self._pilot._values_at(self._held.indices)
        unseen = self.units.from_standard(ensemble.held.values + self.mixture.errors, at)
        self._predicted[kept] = self.units.clip(unseen, at)
        self._groups = np.arange(len(kept))
        self._groups[kept] = ensemble.tiles  # each series needs errors of its own in all folds
        self._errors = [self._sizes(column) for column in held_predictions(ensemble, self._held).T]

    def tensor(self) -> Mapped:
        """The blend of the members as they stand."""
        return self.units.restore(self.mixture.blend())

    def calibration(self) -> Calibration:
        """The held-out errors behind intervals."""
        ensemble, hints, wider = self.ensemble, self._hints, None
        if ensemble.depths is not None and hints:
            (depth, alone), tested = ensemble.depths, self._tested_depth(_FEWEST_DEEP)
            hints = (*as_hints(depth.clip(max=tested), alone), *hints)
            wider = widening(ensemble.grid(ensemble.obs), ensemble.depth_modes, depth, tested)
        found = calibration_from(
            self._pilot._values_at,
            self._train,
            self._held,
            self._predicted,
            self._imitating,
            ensemble.holes,
            ensemble.ordered if ensemble.is_dense else (),
            self.units,
            hints,
            self._groups,
            wider,
        )
        if ensemble.depths is None or len(ensemble.depth_modes) > 1 or not ensemble.imitating.any():
            return found
        grid, seen = ensemble.grid(ensemble.obs), ensemble.known(ensemble.train)
        at = ensemble.held.indices[ensemble.imitating]
        return found.scaled(1.0, calmness(grid, seen, at, *ensemble.depth_modes))

    def _sizes(self, predicted: np.ndarray) -> tuple[float, float]:
        """The RMSE on the data's scale, and in standard units if those are more than a factor."""
        held, units = self._held, self.units
        raw = root_mean_square(predicted - held.values, held.weights)
        if units.mode is None and units.logged is None:
            return raw, math.nan
        ours, true = (
            units.to_standard(values, held.indices) for values in (predicted, held.values)
        )
        return raw, root_mean_square(ours - true, held.weights)

    def _tested_depth(self, fewest: int = 0) -> float:
        """The depth that nearly all held-out entries keep within, and the `fewest` reach."""
        assert self.ensemble.depths is not None
        held = self.ensemble.depths[0][tuple(self.ensemble.held.indices.T)]
        return float(np.quantile(held, np.clip(1 - fewest / len(held), 0.5, _NEARLY_ALL)))

    def _too_deep(self) -> float:
        ensemble = self.ensemble
        if ensemble.depths is None:
            return 0.0
        depth, gaps = ensemble.depths[0], ensemble.gaps()
        return float(np.sum(depth[gaps] > self._tested_depth()) / max(gaps.sum(), 1))

    def report(self) -> AutoReport:
        """What was tried and chosen."""
        ensemble, units, held = self.ensemble, self.units, self._held
        rows = zip(ensemble.members, self._errors, self.mixture.shares.tolist(), strict=True)
        path = tuple(
            Share(m.rank, None, raw, LABELS[m.kind], weight, m.setting, m.kind in PLAIN, standard)
            for m, (raw, standard), weight in rows
        )
        each: list[float] = []
        if units.mode is not None:
            column, size = held.indices[:, units.mode], held.shape[units.mode]
            scale, counts = units.scale.ravel(), np.bincount(column, minlength=size)
            squares = np.bincount(
                column, ((self._predicted - held.values) / scale[column]) ** 2, size
            )
            each = (scale * np.sqrt(squares / np.where(counts, counts, np.nan))).tolist()
        logged = None if units.logged is None else tuple(np.flatnonzero(units.logged).tolist())
        bounded = np.isfinite(units.lower) | np.isfinite(units.upper)
        error, standard = self._sizes(self._predicted)
        return AutoReport(
            "RMSE",
            error,
            path,
            baseline=path[0].error,
            held_out=len(held),
            holes=tuple(dict.fromkeys(holes.kind for holes in ensemble.found_holes)),
            binary=units.kind == "binary",
            unit_mode=units.mode,
            outliers=int(np.sum(~self._trusted)),
            standard_error=standard,
            variable_errors=tuple(each),
            logged=() if logged is not None and units.mode is None else logged,
            bounded=-1 if np.all(bounded) else int(np.sum(bounded)),
            too_deep=self._too_deep(),
            periods=tuple(season.cycle.name for season in ensemble.seasons),
        )


def mean_of_trials(outcomes: Sequence[Outcome]) -> tuple[Mapped, Calibration]:
    """The mean model, with the first one's intervals at the mean width that all the trials give."""
    first, calibrations = outcomes[0], [outcome.calibration() for outcome in outcomes]
    if len(outcomes) == 1:
        return first.tensor(), calibrations[0]
    parts = [outcome.mixture.blend()._expand() for outcome in outcomes]
    mean, at = DenseTensor(np.mean(parts, axis=0)), np.argwhere(first.ensemble.gaps())
    at, factor = at[:: 1 + len(at) // _COMPARED_GAPS], 1.0
    values = mean._values_at(at)
    reaches = np.array([each.reach(mean._values_at, at, values, _LEVEL) for each in calibrations])
    if len(at) and np.all((reaches > 0) & np.isfinite(reaches)):
        factor = float(np.exp(np.log(reaches.mean(axis=0) / reaches[0]).mean()))
    return first.units.restore(mean), calibrations[0].scaled(factor, factor)


def squared_loss(predicted: np.ndarray, obs: Observations) -> float:
    """Half of the weighted sum of squared errors."""
    size = root_mean_square(predicted - obs.values, obs.weights)
    return 0.5 * size * size * float(len(obs) if obs.weights is None else obs.weights.sum())


def root_mean_square(errors: np.ndarray, weights: np.ndarray | None) -> float:
    """The root of the weighted mean square."""
    unit = float(np.abs(errors).max()) or 1.0  # keeps squares of extreme values finite
    return unit * math.sqrt(np.average((errors / unit) ** 2, weights=weights))
