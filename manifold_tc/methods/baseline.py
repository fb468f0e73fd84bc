"""Baselines to put a method's held-out error beside: the mean, and simple means.

*Simple means* are the mean plus a shrunken offset for each slice. Under a loss with a link, both
baselines are found on the data's scale and then mapped to the model's, so they need a known link.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ..data.entries import Entries, moments
from ..data.messages import FitWarning
from ..data.observations import Observations, with_values
from ..tensors.offsets import simple_means
from ..terms.losses import Loss
from .base import Fit
from .report import Report
from .validation import constant_error

#: A model must leave less than this share of the mean's error. The best of a search's candidates
#: can gain the rest by luck alone.
_CLEARLY_BETTER = 0.99
#: Values whose deviation is below this share of their size are constant but for rounding.
_CONSTANT = 1e-12


def means_error(splits: list[tuple[Observations, Observations]], loss: Loss) -> float:
    """Return the held-out error of simple means.

    Parameters
    ----------
    splits : list of (train, held)
    loss : Loss
        Its link must be known.

    Returns
    -------
    float
        Pooled over the splits, in the loss's metric.
    """
    if splits[0][0]._is_complex:  # the squared errors of the two parts add up
        return math.hypot(*(means_error(_parts(splits, take), loss) for take in (np.real, np.imag)))
    link = loss._link_function
    errors, weights = [], []
    for train, held in splits:
        targets = link.targets(train.values)
        means = simple_means(train if targets is train.values else with_values(train, targets))
        predicted = link.baseline(means._values_at(held.indices), float(targets.mean()))
        errors.append(loss._held_out_error(predicted, held.values))
        weights.append(np.ones(len(held)) if held.weights is None else held.weights)
    mean = float(np.average(np.concatenate(errors), weights=np.concatenate(weights)))
    return loss._metric(mean)


def _parts(
    splits: list[tuple[Observations, Observations]], take: Callable[[np.ndarray], np.ndarray]
) -> list[tuple[Observations, Observations]]:
    """Return the splits with the real or the imaginary parts of their values, as `take` gives."""

    def part(obs: Observations) -> Observations:
        return with_values(obs, take(obs.values).copy())

    return [(part(train), part(held)) for train, held in splits]


def no_better_than_the_mean(
    report: Report, splits: Sequence[tuple[Entries, Entries]], loss: Loss
) -> Iterator[FitWarning]:
    """Yield a warning if the chosen options predict held-out entries no better than a constant."""
    link = loss._link_function
    if not link.is_known:
        return
    error = constant_error([(link.level(train), held) for train, held in splits], loss)
    summary = moments(splits[0][0])
    varies = summary.deviation > _CONSTANT * summary.rms
    if varies and report.error > _CLEARLY_BETTER * error:
        yield FitWarning(
            f"This model predicts held-out entries no better than their mean ({report.metric} "
            f"{report.error:.4g}, against {error:.4g}).",
            'Try "auto", or compare() other methods.',
            code="no-better-than-mean",
        )


def baseline_of(fit: Fit, obs: Entries, seed: int) -> float | None:
    """Return what simple means score on the held-out entries that chose the options of `fit`.

    Parameters
    ----------
    fit : Fit
    obs : Entries
        The entries that it was fitted to.
    seed : int
        The seed that it was fitted with, which fixes the splits.

    Returns
    -------
    float or None
        None if there was no search, the link is not known, or the entries are on a cluster.
    """
    loss = fit.method.loss_function
    if fit.report is None or not loss._link_function.is_known or not isinstance(obs, Observations):
        return None
    return means_error(fit.method._holdout_splits(obs, seed), loss)
