"""The held-out error of simple means, to put a method's own error beside."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import logit

from ..data.entries import Entries, moments, total
from ..data.observations import Observations, with_values
from ..tensors.offsets import simple_means
from ..terms.losses import Logistic, Loss, Poisson, has_link
from .base import Fit
from .report import Report
from .validation import constant_error

_CLEARLY = 0.99  # the best of a search's candidates can gain less than this by luck alone


def means_error(splits: list[tuple[Observations, Observations]], loss: Loss) -> float:
    """The error of simple means on `(train, held)` pairs, in the measure that `loss` implies."""
    errors, weights = [], []
    for train, held in splits:
        if isinstance(loss, Logistic):
            train = with_values(train, (train.values > 0) * 1.0)
        predicted = simple_means(train).values_at(held.indices)
        margin = 0.05 * float(train.values.mean()) + 1e-12
        if isinstance(loss, Logistic):
            predicted = logit(predicted.clip(margin, 0.95 + margin - 2e-12))
        elif isinstance(loss, Poisson):
            predicted = np.log(predicted.clip(margin))
        errors.append(loss.held_out_error(predicted, held.values))
        weights.append(np.ones(len(held)) if held.weights is None else held.weights)
    mean = float(np.average(np.concatenate(errors), weights=np.concatenate(weights)))
    return loss._metric(mean)


def no_better_than_the_mean(
    report: Report, splits: Sequence[tuple[Entries, Entries]], loss: Loss
) -> Iterator[str]:
    """A warning if the chosen options predict the held-out entries no better than a constant."""
    if _has_unknown_link(loss):
        return
    error = constant_error([(_mean_level(train, loss), held) for train, held in splits], loss)
    summary = moments(splits[0][0])
    if summary.deviation > 1e-12 * summary.rms and report.error > _CLEARLY * error:
        yield (
            f"This model predicts held-out entries no better than their mean ({report.metric} "
            f'{report.error:.4g}, against {error:.4g}). Try "auto", or compare() other methods.'
        )


def _has_unknown_link(loss: Loss) -> bool:
    """Whether a mean cannot be put on the model's scale."""
    return has_link(loss) and not isinstance(loss, Logistic | Poisson)


def _positives(part: Observations) -> int:
    return int(np.count_nonzero(part.values > 0))


def _mean_level(train: Entries, loss: Loss) -> float:
    """The mean, on the model's scale."""
    if isinstance(loss, Logistic):
        return float(logit((total(train, _positives) + 0.5) / (len(train) + 1)))
    mean = moments(train).mean
    return math.log(mean + 0.5 / len(train)) if isinstance(loss, Poisson) else mean


def baseline_of(fit: Fit, obs: Entries, seed: int) -> float | None:
    """What simple means score on the entries that chose `fit`, if that can be told."""
    loss = fit.method.loss_function
    if fit.report is None or _has_unknown_link(loss) or not isinstance(obs, Observations):
        return None
    return means_error(fit.method.holdout_splits(obs, seed), loss)
