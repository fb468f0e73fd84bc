"""How deep each cell lies in a gap, and whether other series keep it company there."""

from __future__ import annotations

import math

import numpy as np

from ..data.observations import Observations

MOST_CELLS = 5_000_000  # a distance transform of more takes seconds, and swells a saved model
DEPTH_EDGES = (1.5, 3.0, 6.0, 12.0, 24.0, 48.0)  # between the classes of depth
_MOST_WEIGHT = 8.0  # of a class that few held-out entries stand for
_SPANS, _FEWEST_LINES = 8, 30  # at which straight lines are tried, and how many make a mean
_ALONE = 0.2  # of the usual share of known cells at one time or place


def depths(
    obs: Observations, held: np.ndarray, ordered: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's distance along the `ordered` modes to another entry, and whether it is alone.

    A gap is measured among all entries, and a cell at the `held` indices among the others.
    """
    known, at = np.zeros(obs.shape, bool), tuple(held.T)
    known[tuple(obs.indices.T)] = True
    depth, alone = _measure(known, ordered)
    known[at] = False
    for table, own in zip((depth, alone), _measure(known, ordered), strict=True):
        table[at] = own[at]
    return depth, alone


def _measure(known: np.ndarray, ordered: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    from scipy.ndimage import distance_transform_edt

    longest = math.hypot(*(known.shape[mode] for mode in ordered))
    steps = [1.0 if mode in ordered else longest for mode in range(known.ndim)]
    depth = distance_transform_edt(~known, steps).clip(1, longest).astype(np.float32)
    company = known.mean(tuple(set(range(known.ndim)) - set(ordered)), keepdims=True)
    alone = (company < _ALONE * known.mean()) & (company.size < known.size)
    return depth, np.broadcast_to(alone, known.shape).copy()


def depth_weights(depth: np.ndarray, gaps: np.ndarray, held: np.ndarray) -> np.ndarray:
    """Weights, of mean 1, that give the `held` indices the depths that the real `gaps` have."""
    own = np.searchsorted(DEPTH_EDGES, depth[tuple(held.T)])
    real = np.minimum(np.searchsorted(DEPTH_EDGES, depth[gaps]), own.max())
    wanted, found = (np.bincount(part, minlength=own.max() + 1) + 1.0 for part in (real, own))
    ratios = wanted / wanted.sum() / (found / found.sum())
    weights = ratios.clip(1 / _MOST_WEIGHT, _MOST_WEIGHT)[own]
    return weights / weights.mean()


def widening(
    grid: np.ndarray, modes: tuple[int, ...], depth: np.ndarray, tested: float
) -> np.ndarray:
    """The logarithm of the factor by which errors at each `depth` exceed those at the `tested` one.

    No held-out entry can show that. But the errors of a straight line across a span can be measured
    on the known cells of `grid` at any span, and ours are taken to grow as they do.
    """
    spans = np.unique(np.geomspace(1, max(float(depth.max()), tested), _SPANS).round()).astype(int)
    errors = np.zeros(len(spans))
    for number, span in enumerate(spans):
        lines = (np.moveaxis(grid, mode, 0) for mode in modes if grid.shape[mode] > 2 * span)
        bends = [(x[2 * span :] + x[: -2 * span] - 2 * x[span:-span]).ravel() for x in lines]
        known = np.abs(np.concatenate([bend[~np.isnan(bend)] for bend in bends] or [np.zeros(0)]))
        errors[number] = known.mean() if len(known) >= _FEWEST_LINES else 0.0
    if not errors[0] > 0:
        return np.zeros(depth.shape, np.float32)
    logs = np.log(np.maximum.accumulate(errors))
    growth = np.interp(np.log(depth), np.log(spans), logs)
    return (growth - np.interp(math.log(tested), np.log(spans), logs)).clip(0).astype(np.float32)


def depth_hints(
    obs: Observations, held: np.ndarray, ordered: tuple[int, ...]
) -> tuple[np.ndarray, ...]:
    """Maps for a model of the error's size, if they are affordable."""
    if not ordered or math.prod(obs.shape) > MOST_CELLS:
        return ()
    return as_hints(*depths(obs, held, ordered))


def as_hints(depth: np.ndarray, alone: np.ndarray) -> tuple[np.ndarray, ...]:
    """An error grows fast near a gap's edge, and then levels off. A cell alone errs more."""
    return (np.log(depth), depth**-0.5, *([alone] if alone.any() else []))
