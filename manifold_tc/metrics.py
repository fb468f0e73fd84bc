"""Scores for predicted values, and for ranked links.

Each takes the predictions first. Actual values that are missing are skipped, so a score can be
taken against data that have gaps of their own.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import norm
from scipy.special import digamma

from .completion import Completion
from .data.axes import Axes
from .data.indices import check_shape, is_integer
from .data.modes import chosen_modes
from .data.observations import Observations
from .data.queries import TrueEntries, true_entries
from .data.values import in_double
from .links.ranking import scored_fibres
from .methods.options import check_choice
from .tensors.factored import FactoredTensor

__all__ = ["LinkScores", "auc", "link_scores", "relative_error", "rmse"]


def _paired(
    predicted: ArrayLike, actual: ArrayLike, kinds: str = "biuf"
) -> tuple[np.ndarray, np.ndarray]:
    """Check both, and give them as flat float arrays at the places where `actual` is known.

    `kinds` are the kinds of NumPy type that are allowed.
    """
    arrays: list[np.ndarray] = [np.ma.asarray(values) for values in (predicted, actual)]
    if any(array.dtype.kind not in kinds for array in arrays):
        raise ValueError(f"Scores need real numbers; got {arrays[0].dtype} and {arrays[1].dtype}.")
    predicted, actual = (np.ma.filled(in_double(array), np.nan) for array in arrays)
    if predicted.shape != actual.shape:
        raise ValueError(
            f"The predictions have shape {predicted.shape} and the actual values {actual.shape}. "
            "They must match."
        )
    known = ~np.isnan(actual)
    if not known.any():
        raise ValueError("There is no actual value to compare with.")
    if np.isnan(predicted[known]).any():
        raise ValueError(
            "A prediction is NaN where the actual value is known. Predictions go first."
        )
    return predicted[known], actual[known]


def rmse(predicted: ArrayLike, actual: ArrayLike) -> float:
    """``√mean(|predicted − actual|²)``, skipping actual values that are NaN or masked.

    Examples
    --------
    >>> round(rmse([1.0, 5.0, 9.0], [4.0, 2.0, np.nan]), 9)
    3.0
    """
    predicted, actual = _paired(predicted, actual, "biufc")
    return float(norm(predicted - actual, check_finite=False) / np.sqrt(len(actual)))


def relative_error(predicted: ArrayLike, actual: ArrayLike) -> float:
    """``‖predicted − actual‖ / ‖actual‖``, skipping actual values that are NaN or masked.

    Examples
    --------
    >>> relative_error([3.0, 3.0], [3.0, 4.0])
    0.2
    """
    predicted, actual = _paired(predicted, actual, "biufc")
    if not actual.any():
        raise ValueError("Every actual value is 0, so no error is relative to them. Use rmse.")
    return float(norm(predicted - actual, check_finite=False) / norm(actual, check_finite=False))


def auc(predicted: ArrayLike, actual: ArrayLike) -> float:
    """The chance that a positive outscores a negative, with a tie counted as a half.

    `actual` holds the labels: 0/1 or ±1.

    Examples
    --------
    >>> auc([0.9, 0.4, 0.4, 0.1], [1, 1, 0, 0])
    0.875
    """
    scores, labels = _paired(predicted, actual)
    if (classes := np.unique(labels).tolist()) not in ([0, 1], [-1, 1]):
        raise ValueError(
            f"AUC needs both classes, as 0/1 or ±1, in its second argument; got {classes[:4]}."
        )
    positive, negative = scores[labels > 0], np.sort(scores[labels <= 0])
    below = negative.searchsorted(positive).sum()
    below_or_tied = negative.searchsorted(positive, "right").sum()
    return float((below + below_or_tied) / (2 * len(positive) * len(negative)))


@dataclass(frozen=True)
class LinkScores:
    """How true entries rank among the candidates, averaged over `count` rankings.

    Attributes
    ----------
    mrr : float
        The mean of 1 / rank.
    hits : dict of int to float
        For each k, the share of ranks that are at most k.
    mean_rank : float
    count : int
    """

    mrr: float
    hits: dict[int, float]
    mean_rank: float
    count: int


def link_scores(
    model: Completion | FactoredTensor | ArrayLike,
    test: TrueEntries,
    *,
    modes: int | str | Sequence[int | str],
    known: TrueEntries = None,
    hits: Sequence[int] = (1, 3, 10),
    unknown: str = "error",
) -> LinkScores:
    """Filtered MRR and Hits@k: each test entry is ranked along each of `modes`.

    Other true entries are left out of each ranking. Ties are scored by the exact average over
    every order of the tied candidates, so a constant model scores as a random one does.

    Parameters
    ----------
    model : Completion, factored tensor or array
    test : Observations, or (m, K) indices or labels
        The true entries to rank. Of `Observations`, those with a positive value count.
    modes : int, str or a sequence of them
        For triples, the modes of the head and the tail.
    known : the same, or a list of them, optional
        More true entries, such as the validation set. Those of `test`, and those that a
        `Completion` was fitted on, are always left out.
    hits : sequence of int
    unknown : {"error", "skip"}
        What to do with an entry of `test`, as `Observations`, whose label the fit never saw.

    Examples
    --------
    >>> scores = np.array([[0.9, 0.8, 0.5, 0.5]])
    >>> result = link_scores(scores, [[0, 2]], modes=1, known=[[0, 0]], hits=[2])
    >>> round(result.mrr, 4), result.hits  # second or third, with equal chance
    (0.4167, {2: 0.5})
    """
    hits = np.ravel(hits).tolist()
    if not all(is_integer(k) and k >= 1 for k in hits):
        raise ValueError(f"hits must hold positive integers; got {hits!r}.")
    tensor: FactoredTensor | np.ndarray
    if isinstance(model, Completion):
        # The model's own scale is ranked, because probabilities round to 1 and would tie.
        tensor, fitted = model.tensor, model._source.observations
        fitted._require_real("A ranking")
        if not isinstance(fitted, Observations):
            raise ValueError(
                "The fitted entries are on a cluster, and cannot be left out of the rankings. "
                "Pass fit.tensor as the model, and the true entries as known."
            )
        axes, known = fitted._axes, [fitted, true_entries(known, fitted._axes)]
    else:
        tensor = model if isinstance(model, FactoredTensor) else np.asarray(model)
        axes = Axes(check_shape(tensor.shape))
    skip = check_choice(unknown, ("error", "skip"), "unknown") == "skip"
    entries = true_entries(test, axes, skip_unknown=skip)
    if not len(entries):
        raise ValueError("test holds no true entry to rank.")
    known = np.concatenate([entries, true_entries(known, axes)])
    counts = [
        _count_above_and_tied(tensor, entries, mode, known) for mode in chosen_modes(modes, axes)
    ]
    above, tied = np.concatenate(counts, axis=1)
    # The mean of 1 / rank over the ranks above + 1, …, above + tied.
    harmonic = (digamma(above + tied + 1) - digamma(above + 1)) / tied
    return LinkScores(
        mrr=float(np.mean(np.where(tied == 1, 1 / (above + 1), harmonic))),
        hits={int(k): float(np.mean(np.clip((k - above) / tied, 0, 1))) for k in hits},
        mean_rank=float(np.mean(above + (tied + 1) / 2)),
        count=len(above),
    )


def _count_above_and_tied(
    tensor: FactoredTensor | np.ndarray, entries: np.ndarray, mode: int, known: np.ndarray
) -> np.ndarray:
    """Count, for each entry, the candidates along `mode` that score higher, and those that tie.

    The result has a row for each count. The `known` entries are no candidates, but an entry ties
    with itself.
    """
    counts = np.empty((2, len(entries)))
    for block, scores, excluded in scored_fibres(tensor, entries, mode, known):
        own = np.take_along_axis(scores, entries[block, mode, None], axis=1)
        scores[excluded] = -np.inf
        counts[0, block] = (scores > own).sum(axis=1)
        counts[1, block] = 1 + (scores == own).sum(axis=1)
    return counts
