"""New times that differ from the fitted ones: a level that has risen, or a sensor that has aged.

The members keep what they learnt, but some of them suffer more than others, and all err more than
their held-out errors said. So some of the new entries are held out, under moved copies of the new
gaps. The members are weighed again on those, and the intervals are widened to cover them.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..data.holdout import imitate_gaps
from ..data.observations import take
from ..intervals.error_model import ErrorModel
from ..intervals.split import Split, sample_gaps, split_like_gaps
from ..intervals.spread import residual_sizes
from ..tensors.factored import FactoredTensor
from .blend.stacking import stack
from .blend.weights import Weighting
from .shown import Shown

# Fewer new entries, or held-out ones among them, cannot show which member is better.
_FEWEST_ENTRIES = 200
_FEWEST_HELD = 30
# A short stretch has few holes to copy, so its hold-out is repeated until it has so many entries.
_ENOUGH_HELD = 1000
_MOST_HOLDOUTS = 4
# Distances this many times larger than in the fitted data are worth a second prediction.
_DRIFT = 1.5
# The level at which intervals are checked.
_LEVEL = 0.9

#: From a blend and the entries behind it, half the widths of its intervals at (m, K) indices.
Reach = Callable[[Weighting, Shown, np.ndarray, float], np.ndarray]


def _is_new(shown: Shown, errors: ErrorModel, indices: np.ndarray) -> np.ndarray:
    """Mark the (m, K) indices that lie at other times than the fitted ones, which are context."""
    growing = shown.roles.growing
    positions = shown.positions[indices[:, growing]]
    return (positions < 0) | (positions >= errors.spread.shape[growing])


def has_drifted(
    shown: Shown, blend: FactoredTensor, advisers: Sequence[str], errors: ErrorModel
) -> bool:
    """Whether the `blend` lies clearly further from the new entries, or from its `advisers`.

    The distances that it is compared with are those in the fitted data.
    """
    is_new = _is_new(shown, errors, shown.entries.indices)
    if np.count_nonzero(is_new) < _FEWEST_ENTRIES:
        return False
    _, residuals = residual_sizes(blend._values_at, take(shown.entries, is_new))
    if residuals.mean() > _DRIFT * errors.residual_unit:
        return True
    if not errors.disagreement_unit:
        return False
    gaps = sample_gaps(shown.entries)
    if not len(gaps := gaps[_is_new(shown, errors, gaps)]):
        return False
    middle = blend._values_at(gaps)
    distance = np.mean([np.abs(shown.fills[name]._values_at(gaps) - middle) for name in advisers])
    return bool(distance > _DRIFT * errors.disagreement_unit)


def adapted(
    shown: Shown,
    weighting: Weighting,
    errors: ErrorModel,
    with_fills: Callable[[Shown], Shown],
    reach: Reach,
) -> tuple[Weighting, ErrorModel]:
    """Weigh the members again on some held-out new entries, and widen the intervals to fit.

    Parameters
    ----------
    shown : Shown
        The new entries.
    weighting, errors : Weighting, ErrorModel
        The fitted ones. The weights stay unless others are clearly better.
    with_fills : callable
        Shows entries to every member, and adds their fills.
    reach : callable
        The fitted intervals.

    Returns
    -------
    weighting, errors
    """
    pilots: list[tuple[Split, Shown]] = []
    for seed in range(_MOST_HOLDOUTS):
        imitation = imitate_gaps(shown.entries, seed, shown.roles.ordered)
        held = imitation.held & _is_new(shown, errors, shown.entries.indices)
        if held.any():
            split = split_like_gaps(shown.entries, replace(imitation, held=held), weighting.survey)
            pilots.append((split, with_fills(replace(shown, entries=split.train, fills={}))))
        if sum(len(split.held) for split, _ in pilots) >= _ENOUGH_HELD:
            break
    if sum(len(split.held) for split, _ in pilots) < _FEWEST_HELD:
        return weighting, errors

    each = np.vstack([_held_errors(weighting, *pilot) for pilot in pilots])
    weights = np.concatenate([split.weights for split, _ in pilots])
    groups = [len(pilots) * split.groups + number for number, (split, _) in enumerate(pilots)]
    shares, left = stack(each, weights, np.concatenate(groups))
    weighting = replace(weighting, table=shares[0] * weighting.table + shares[1:])

    reaches = [reach(weighting, pilot, split.held.indices, _LEVEL) for split, pilot in pilots]
    excess = np.abs(left) / np.maximum(np.concatenate(reaches), np.finfo(float).eps)
    factor = max(float(np.quantile(excess, _LEVEL)), 1.0)
    outside, inside = errors.scores
    return weighting, replace(errors, scores=(factor * outside, factor * inside))


def _held_errors(weighting: Weighting, split: Split, pilot: Shown) -> np.ndarray:
    """Give a column of held-out errors for the fitted blend, and then one for each member."""
    fills = [weighting.blend(split.train, pilot.fills), *(pilot.fills[n] for n in weighting.names)]
    at = split.held.indices
    return np.column_stack([fill._values_at(at) - split.held.values for fill in fills])
