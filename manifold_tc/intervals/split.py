"""A hold-out with what later steps need to know of it: surroundings, weights and groups."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..data.holdout import Imitation
from ..data.observations import Observations, known_cells, take
from .surroundings import Surroundings, Survey, likeness_weights

# Real gaps that are enough to tell the shares of their classes.
_SAMPLED_GAPS = 50_000
# A copy with more than this share of the held-out entries is cut into tiles, so many to a side.
_LARGEST_GROUP = 0.15
_TILES = 7


@dataclass(frozen=True, eq=False)
class Split:
    """Training entries, and m held-out ones.

    Attributes
    ----------
    train, held : Observations
    around : Surroundings
        Those that the training entries give.
    classes : ndarray of shape (m, 3)
        Each held-out entry's support, class of depth and variable.
    weights : ndarray of shape (m,)
        Of mean 1: the entries' own, times those that make them count as real gaps do.
    groups : ndarray of int, shape (m,)
        A number that an entry shares with those that err with it.
    in_holes : ndarray of bool, shape (m,)
        Whether it lies under a moved copy of real gaps.
    """

    train: Observations
    held: Observations
    around: Surroundings
    classes: np.ndarray
    weights: np.ndarray
    groups: np.ndarray
    in_holes: np.ndarray


def sample_gaps(obs: Observations) -> np.ndarray:
    """Return the (n, K) indices of some real gaps, drawn evenly from a tensor of any size."""
    rng = np.random.default_rng(0)
    if math.prod(obs.shape) > 100 * max(len(obs), _SAMPLED_GAPS):  # nearly every cell is a gap
        return rng.integers(obs.shape, size=(_SAMPLED_GAPS, len(obs.shape)))
    gaps = ~known_cells(obs)
    cells = np.flatnonzero(gaps if obs._axes.where is None else gaps & obs._axes.where)
    if len(cells) > _SAMPLED_GAPS:
        cells = rng.choice(cells, _SAMPLED_GAPS)
    return np.column_stack(np.unravel_index(cells, obs.shape))


def split_like_gaps(obs: Observations, imitation: Imitation, survey: Survey) -> Split:
    """Split the entries as an `imitation` of their gaps says. A lone entry serves as both parts.

    Parameters
    ----------
    obs : Observations
    imitation : Imitation
    survey : Survey
        What to measure around the held-out entries.

    Returns
    -------
    Split
    """
    held = take(obs, imitation.held)
    train = obs if imitation.held.all() else take(obs, imitation.kept)
    around = survey.around(train)
    classes = survey.classes(around, held.indices)
    weights = np.ones(len(held)) if held.weights is None else held.weights
    if not imitation.is_uniform and len(gaps := sample_gaps(obs)):
        weights = weights * likeness_weights(classes, survey.classes(survey.around(obs), gaps))
    copies = imitation.copies[imitation.held]
    groups = _groups(held, copies)
    return Split(train, held, around, classes, weights / weights.mean(), groups, copies > 0)


def _groups(held: Observations, copies: np.ndarray) -> np.ndarray:
    """Number the copies and the scattered entries from 0. A very large copy is cut into tiles."""
    keys = np.where(copies > 0, copies, -1 - np.arange(len(held)))
    keys, sizes = np.unique(keys, return_inverse=True, return_counts=True)[1:]
    large = (sizes[keys] > _LARGEST_GROUP * len(held)) & (copies > 0)
    if not large.any():
        return keys
    tiles = held.indices[large] * _TILES // np.array(held.shape)
    rows = np.column_stack([keys[large], tiles])
    keys[large] = len(sizes) + np.unique(rows, axis=0, return_inverse=True)[1].ravel()
    return np.unique(keys, return_inverse=True)[1]
