"""The size of a model's errors as a function of a gap, learnt from held-out entries.

An `ErrorModel` knows no particular cell. Given any entries and the prediction from them, it makes
the maps that `Spread` reads, and so the `Calibration` of those data: the fitted ones, or new ones.

Where a real gap is unlike all held-out entries, no quantile can vouch for its interval. It is then
widened: as far as a straight line's error grows with depth, or by a fixed factor for a gap with
less beside it than any held-out entry had.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..data.indices import pick
from ..data.observations import Observations, known_cells
from ..units.standard import Units, along
from .chance import allow_for_chance, calmness, independent_count
from .conformal import Calibration
from .held_out import REACH_LEVEL, HeldOut
from .split import Split, sample_gaps
from .spread import (
    KNOTS,
    MapLayout,
    Predict,
    Spread,
    constant_spread,
    fit_slopes,
    plan_maps,
    residual_maps,
    residual_sizes,
    typical_size,
)
from .surroundings import BARE, Surroundings, Survey, error_growth

# With fewer held-out errors, all intervals have one width.
_FEWEST_TO_MODEL = 30
# Held-out entries to calibrate inside or outside holes on their own.
_FEWEST_APART = 50
# Of the largest value: even an exact fit errs by this much.
_ROUNDING = 1e-14
# The tested depth is one that nearly all held-out entries keep within, and so many reach. Those
# of one hole err together, so fewer show no law of depth.
_NEARLY_ALL = 0.98
_FEWEST_DEEP = 150
# A gap counts as in a hole if it is deeper than this share of the scattered held-out entries.
_SHALLOW = 0.9
# A gap with less support than so many held-out entries gets an interval this much wider.
_FEWEST_ALIKE = 5
_UNTESTED_FACTOR = 1.5
# In standard deviations: the mean errs no more on average, so widening ends here.
_UNINFORMED = 1.0
# Of the usual disagreement, which keeps its logarithm finite.
_LEAST_DISAGREEMENT = 0.1
# Quantiles of the scores that are kept, which bounds a saved model's size.
_MOST_SCORES = 20_000
# In half widths of an interval. A larger error is a fault of the data, which no draw should repeat.
_LARGEST_SCORE = 8.0


@dataclass(frozen=True, eq=False)
class HeldErrors:
    """What one pilot fit shows.

    Attributes
    ----------
    split : Split
        In standard units.
    predict : callable
        The pilot's standard values at (m, K) indices.
    errors : ndarray
        At the held-out entries.
    disagreement : ndarray or None
        For a blend, how far its members lie from it at each cell.
    """

    split: Split
    predict: Predict
    errors: np.ndarray
    disagreement: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """How large errors are, by the surroundings of a gap.

    Attributes
    ----------
    spread : Spread
        The slopes, with no maps.
    scores : (ndarray, ndarray)
        Sorted held-out errors over their scale, outside holes and inside.
    survey : Survey
    layouts : tuple
        Those of the maps of counts and residuals.
    fixed_maps : dict
        The maps that do not vary along the growing mode, by their layout's number. New data are
        judged by the fitted ones, so that a row gets the same interval alone as in a batch.
    residual_unit, disagreement_unit : float
        The usual size of each. The second is 0 if disagreement is no feature.
    shallow, tested_depth : float
        The depth at which holes begin, and beyond which intervals are widened by the `growth`.
    tested_support : int
    growth : ndarray or None
        As `error_growth` gives it.
    held : HeldOut or None
        The errors themselves, for draws.
    held_depth : float
        The depth that nearly all the held-out entries keep within, however few of them reach it.
    """

    spread: Spread
    scores: tuple[np.ndarray, np.ndarray]
    survey: Survey
    layouts: tuple[MapLayout, ...]
    fixed_maps: dict[int, list[np.ndarray]]
    residual_unit: float = 1.0
    disagreement_unit: float = 0.0
    shallow: float = math.inf
    tested_depth: float = math.inf
    tested_support: int = BARE
    growth: np.ndarray | None = None
    held: HeldOut | None = None
    held_depth: float = math.inf

    def calibration(
        self,
        entries: Observations,
        predict: Predict,
        units: Units,
        disagreement: np.ndarray | None = None,
    ) -> Calibration:
        """Make the intervals for what a model predicts from some entries.

        Parameters
        ----------
        entries : Observations
            In standard units.
        predict : callable
            The standard values at (m, K) indices.
        units : Units
            The way back to the user's values, with their bounds.
        disagreement : ndarray, optional
            As in `HeldErrors`.

        Returns
        -------
        Calibration
        """
        around = self.survey.around(entries)
        spread = replace(self.spread, shape=entries.shape)
        if spread.slopes.any():
            spread = replace(spread, maps=self.maps(entries, predict, around, disagreement))
        wider = self._widening(around)
        if wider.any():
            low, high = spread.limits
            most = min(high + float(wider.max()), math.log(_UNINFORMED / spread.unit))
            maps = (wider.astype(np.float16), *spread.maps)
            slopes = np.append(1.0, spread.slopes)
            spread = replace(spread, maps=maps, slopes=slopes, limits=(low, max(high, most)))
        return Calibration(spread, self.scores, (self.in_holes(around),), units, held=self.held)

    def in_holes(self, around: Surroundings) -> np.ndarray:
        """Mark the cells that lie deep, or have next to nothing beside them."""
        bare = around.support == BARE
        return bare if math.isinf(self.shallow) else bare | (around.depth > self.shallow)

    def untested_share(self, entries: Observations) -> float:
        """Return the share of the gaps of `entries` that are unlike all held-out entries."""
        around, gaps = self.survey.around(entries), sample_gaps(entries)
        too_deep = pick(around.depth, gaps) > self.held_depth
        too_bare = pick(around.support, gaps) > self.tested_support
        return float(np.mean(too_deep | too_bare)) if len(gaps) else 0.0

    def maps(
        self,
        entries: Observations,
        predict: Predict,
        around: Surroundings,
        disagreement: np.ndarray | None,
    ) -> tuple[np.ndarray, ...]:
        """Make every map that the spread has a slope for."""
        sample, sizes = residual_sizes(predict, entries)
        sizes /= self.residual_unit
        maps = []
        for number, layout in enumerate(self.layouts):
            fixed = self.fixed_maps.get(number)
            maps += fixed or residual_maps(sample, sizes, layout, self.spread.ordered)
        if self.survey.depth_modes:  # an error grows fast near a gap's edge, and then levels off
            depth = np.minimum(around.depth, self.tested_depth)
            maps += [np.log(depth), depth**-0.5]
        maps += [around.support == level for level in range(1, BARE + 1)]
        if self.disagreement_unit and disagreement is not None:
            maps.append(np.log(disagreement / self.disagreement_unit + _LEAST_DISAGREEMENT))
        if (mode := self.survey.variables) is not None:
            maps += [along(row, mode, len(entries.shape)) for row in np.eye(entries.shape[mode])]
        return tuple(table.astype(np.float16) for table in maps)

    def _widening(self, around: Surroundings) -> np.ndarray:
        """The log of the factor by which each cell's interval exceeds what was tested."""
        logs = math.log(_UNTESTED_FACTOR) * (around.support > self.tested_support)
        if self.growth is not None and around.depth.max() > self.tested_depth:
            tested = np.interp(math.log(self.tested_depth), *self.growth)
            logs = logs + (np.interp(np.log(around.depth), *self.growth) - tested).clip(0)
        return logs


def learn_errors(
    pilots: Sequence[HeldErrors],
    obs: Observations,
    survey: Survey,
    ordered: tuple[int, ...],
    units: Units,
    growing: int | None = None,
) -> ErrorModel:
    """Learn the size of errors from one or more pilot fits.

    Parameters
    ----------
    pilots : sequence of HeldErrors
        Each with its own hold-out of `obs`.
    obs : Observations
        All the entries, in standard units.
    survey : Survey
        The one that measured the pilots' surroundings.
    ordered : tuple of int
    units : Units
    growing : int, optional
        The mode along which new data will differ.

    Returns
    -------
    ErrorModel
    """
    model = _tested_range(pilots, obs, survey)
    errors = np.concatenate([pilot.errors for pilot in pilots])
    wider = [pick(model._widening(p.split.around), p.split.held.indices) for p in pilots]
    sizes = np.abs(errors) * np.exp(-np.concatenate(wider))
    scales = np.ones(len(sizes))
    if len(sizes) >= _FEWEST_TO_MODEL and typical_size(sizes) > 0:
        model, scales = _with_spread(model, pilots, sizes, ordered, growing)
    largest = np.abs(obs.values).max() + np.abs(units.centre / units.scale).max()
    scores = np.copysign((sizes + _ROUNDING * largest) / scales, errors)
    held = _held_out(model, pilots, scores, scales * np.exp(np.concatenate(wider)), ordered)
    return replace(model, scores=_sorted_scores(model, pilots, scores, obs), held=held)


def _held_out(
    model: ErrorModel,
    pilots: Sequence[HeldErrors],
    signed: np.ndarray,
    scales: np.ndarray,
    ordered: tuple[int, ...],
) -> HeldOut:
    """Keep the `signed` errors over their `scales`, rescaled so that 1 is an interval's end."""
    splits = [pilot.split for pilot in pilots]
    weights = np.concatenate([split.weights for split in splits])
    deep = np.concatenate([pick(model.in_holes(s.around), s.held.indices) for s in splits])
    ends = np.ones(len(signed))
    for part in (deep, ~deep):
        rows = part if part.sum() >= _FEWEST_APART else np.ones(len(part), bool)
        sizes = _evenly_weighted(np.abs(signed[rows]), weights[rows])
        ends[part] = np.quantile(sizes, REACH_LEVEL) or 1.0
    numbers = np.repeat(np.arange(len(splits)), [len(split.held) for split in splits])
    groups = np.concatenate([split.groups for split in splits]) * len(splits) + numbers
    depths = np.concatenate([pick(split.around.depth, split.held.indices) for split in splits])
    indices = np.concatenate([split.held.indices for split in splits])
    return HeldOut(
        indices.astype(np.min_scalar_type(indices.max())),
        (-signed / ends).clip(-_LARGEST_SCORE, _LARGEST_SCORE).astype(np.float32),
        (scales * ends).astype(np.float32),
        depths.astype(np.float32),
        weights.astype(np.float32),
        groups.astype(np.int32),
        numbers.astype(np.int8),
        model.survey,
        ordered,
    ).capped()


def _tested_range(pilots: Sequence[HeldErrors], obs: Observations, survey: Survey) -> ErrorModel:
    """Start a model with the depths and the support that the held-out entries reach."""
    model = ErrorModel(constant_spread(obs.shape), (np.zeros(0), np.zeros(0)), survey, (), {})
    splits = [pilot.split for pilot in pilots]
    support = np.sort(np.concatenate([split.classes[:, 0] for split in splits]))
    if len(support) >= _FEWEST_TO_MODEL:
        model = replace(model, tested_support=int(support[-_FEWEST_ALIKE]))
    if not survey.depth_modes:
        return model
    depth = np.concatenate([pick(split.around.depth, split.held.indices) for split in splits])
    in_holes = np.concatenate([split.in_holes for split in splits])
    if in_holes.any() and not in_holes.all():
        model = replace(model, shallow=float(np.quantile(depth[~in_holes], _SHALLOW)))
    reached = np.clip(1 - _FEWEST_DEEP / len(depth), 0.5, _NEARLY_ALL) if in_holes.any() else 1.0
    growth = error_growth(obs.to_dense(), survey.depth_modes)
    tested, held = np.quantile(depth, [reached, max(reached, _NEARLY_ALL)]).tolist()
    return replace(model, tested_depth=tested, growth=growth, held_depth=held)


def _with_spread(
    model: ErrorModel,
    pilots: Sequence[HeldErrors],
    sizes: np.ndarray,
    ordered: tuple[int, ...],
    growing: int | None,
) -> tuple[ErrorModel, np.ndarray]:
    """Fit the slopes. Returns the model with them, and its scale at each held-out entry."""
    first = pilots[0]
    train, at = first.split.train, first.split.held.indices
    sample, residuals = residual_sizes(first.predict, train)
    residual_unit = float(residuals.mean()) or 1.0
    knots = np.unique(np.quantile(first.predict(at), KNOTS))
    spread = Spread(train.shape, (), knots, ordered, typical_size(sizes), np.zeros(0))
    layouts = plan_maps(train, ordered)
    model = replace(model, spread=spread, layouts=layouts, residual_unit=residual_unit)
    if first.disagreement is not None:
        model = replace(model, disagreement_unit=float(pick(first.disagreement, at).mean()))

    features, groups, offset = [], [], 0
    for pilot in pilots:
        split = pilot.split
        maps = model.maps(split.train, pilot.predict, split.around, pilot.disagreement)
        values = pilot.predict(split.held.indices)
        features.append(
            replace(spread, maps=maps).features(pilot.predict, split.held.indices, values)
        )
        groups.append(offset + split.groups)
        offset += len(values)
    has_holes = math.isfinite(model.shallow)
    slopes, limits, scales = fit_slopes(
        np.vstack(features), sizes / spread.unit, np.concatenate(groups), has_holes
    )
    fixed = {
        number: residual_maps(sample, residuals / residual_unit, layout, ordered)
        for number, layout in enumerate(layouts)
        if growing not in layout[0] and len(layout[0]) < len(train.shape)
    }
    spread = replace(spread, slopes=slopes, limits=limits)
    return replace(model, spread=spread, fixed_maps=fixed), spread.unit * scales


def _sorted_scores(
    model: ErrorModel, pilots: Sequence[HeldErrors], signed: np.ndarray, obs: Observations
) -> tuple[np.ndarray, np.ndarray]:
    """Sort the scores outside holes and inside. Few holes say little, so theirs are enlarged."""
    splits = [pilot.split for pilot in pilots]
    masks = [pick(model.in_holes(split.around), split.held.indices) for split in splits]
    weights, deep = np.concatenate([split.weights for split in splits]), np.concatenate(masks)

    def sorted_part(part: np.ndarray) -> np.ndarray:
        rows = part if part.sum() >= _FEWEST_APART else np.ones(len(part), bool)
        return _evenly_weighted(np.abs(signed[rows]), weights[rows])

    outside, inside = sorted_part(~deep), sorted_part(deep)
    modes = model.survey.depth_modes
    if math.isinf(model.shallow) or not masks[0].any():
        return outside, inside
    at = np.concatenate([split.held.indices for split in splits])[deep]
    inside = allow_for_chance(inside, independent_count(signed[deep], at, obs.shape, modes))
    if len(modes) == 1:
        first = splits[0]
        at = first.held.indices[first.in_holes]
        inside = inside * calmness(obs.to_dense(), known_cells(first.train), at, modes[0])
    return outside, inside


def _evenly_weighted(scores: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return sorted scores of equal weight, with the quantiles of the weighted ones."""
    order = np.argsort(scores)
    shares = np.cumsum(weights[order]) / weights.sum()
    count = min(len(scores), _MOST_SCORES)
    places = np.searchsorted(shares, (np.arange(count) + 0.5) / count)
    return scores[order][places.clip(max=len(scores) - 1)]
