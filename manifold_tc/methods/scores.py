"""Comparing candidates on held-out entries, with an allowance for the luck of the split.

Two candidates are scored on the same entries, so their difference is known far better than either
error. With ``d_e`` the fall of the error at entry ``e``, and ``m`` entries, the paired test is

    z = mean(d) / (std(d) / √m)

and a gain is *sure* if ``z`` is large. Preferring the simpler candidate otherwise is the
one-standard-error rule of cross-validation, with paired errors.

That test is weak where a few entries hold most of the error, as on most real data: ``z`` then stays
near 1 however much they gain. So a gain is also sure if ``m · log(old error / new error)`` is
large. That is the log of the held-out likelihood ratio, for Gaussian noise of unknown size.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..data.entries import Entries, slice_counts, total
from ..data.observations import Observations, take
from ..tensors.factored import FactoredTensor
from ..terms.losses import Loss
from .base import Method
from .paths import beats
from .validation import Fitter, Trial, Validator, held_out_error

#: The ``z`` of a sure gain. It is above 1 because the larger model is the best of several.
_SURE = 1.5
#: The log of a likelihood ratio that is sure: odds of about 150 to 1.
_SURE_LOG_RATIO = 5.0
#: A gain that is sure however few the held-out entries are.
_OBVIOUS_GAIN = 0.2


class Scores:
    """A validator's trials, and paired comparisons between them.

    Parameters
    ----------
    validator : Validator
    skips_empty_slices : bool
        Whether to leave out the held-out entries in slices that have no training entry. No rank
        or weight predicts those. Their errors would hide the gain of a larger model, and pass for
        noise that calls for a heavy weight.

    Attributes
    ----------
    held : list of Entries
        For each fold, the held-out entries that count.
    """

    def __init__(self, validator: Validator, skips_empty_slices: bool = False) -> None:
        self.validator = validator
        self._all_held = [held for _, held in validator.splits]
        self.held = self._all_held
        if skips_empty_slices:
            self.held = [_in_seen_slices(train, held) for train, held in validator.splits]

    def trial(self, method: Method, start: Trial | None, fit: Fitter) -> Trial:
        """Run `Validator.trial`, and score it on the entries that count."""
        return self._scored_on(self.validator.trial(method, start, fit), self.held)

    def in_full(self, trial: Trial) -> Trial:
        """Return `trial` with its error on all the held-out entries, as it is reported."""
        return self._scored_on(trial, self._all_held)

    def _scored_on(self, trial: Trial, parts: list[Entries]) -> Trial:
        if all(some is whole for some, whole in zip(self.held, self._all_held, strict=True)):
            return trial
        return replace(trial, error=held_out_error(list(trial.fits), parts))

    def is_sure_gain(self, new: Trial, old: Trial, by_ratio: bool = True) -> bool:
        """Tell whether `new` predicts better than `old` by more than luck would explain.

        Without `by_ratio`, the likelihood ratio has no say, which makes the test stricter.
        """
        gain = sure_gain(self.held) if by_ratio else _OBVIOUS_GAIN
        return beats(new, old, gain) or self.z_score(new, old) > _SURE

    def is_surely_closer(self, new: Trial, old: Trial) -> bool:
        """Tell whether `new` surely has smaller absolute residuals, which outliers sway less."""
        return self.z_score(new, old, sizes=True) > _SURE

    def z_score(self, new: Trial, old: Trial, sizes: bool = False) -> float:
        """Return the gain of `new` over `old` in standard errors, with the folds pooled.

        With `sizes`, entries are scored by their absolute residuals in place of the loss.
        """
        sums = np.zeros(3)
        for held, one, other in zip(self.held, new.fits, old.fits, strict=True):
            loss = None if sizes else one.method.loss_function
            sums += total(held, _gain_sums, one.tensor, other.tensor, loss, abs(old.error))
        count, gain, squares = sums
        if not math.isfinite(squares):
            return math.inf if beats(new, old) else -math.inf
        variance = squares - gain**2 / count  # of the sum of the gains
        if variance <= 0:
            return math.copysign(math.inf, gain) if gain else 0.0
        return float(gain / math.sqrt(variance))


def sure_gain(held: Sequence[Entries]) -> float:
    """Return the gain that is sure on so many held-out entries, by the likelihood ratio alone."""
    count = sum(len(part) for part in held)
    return min(1 - math.exp(-_SURE_LOG_RATIO / max(count, 1)), _OBVIOUS_GAIN)


def _gain_sums(
    part: Observations, new: FactoredTensor, old: FactoredTensor, loss: Loss | None, unit: float
) -> np.ndarray:
    """Return the number of entries, and the sums of their gains and of the gains' squares.

    Gains are divided by `unit`, or the squares of squared errors could overflow.
    """

    def errors(tensor: FactoredTensor) -> np.ndarray:
        predicted = tensor._values_at(part.indices)
        if loss is None:
            return np.abs(predicted - part.values)
        return loss._held_out_error(predicted, part.values)

    gains = (errors(old) - errors(new)) / (unit or 1.0)
    if part.weights is not None:
        gains = gains * part.weights
    return np.array([len(gains), gains.sum(), gains @ gains])


def _in_seen_slices(train: Entries, held: Entries) -> Entries:
    """Return the held-out entries whose slices all have a training entry, unless none has."""
    if not isinstance(held, Observations):
        return held
    seen = [slice_counts(train, mode)[column] > 0 for mode, column in enumerate(held.indices.T)]
    kept = np.all(seen, axis=0)
    return take(held, kept) if kept.any() and not kept.all() else held
