"""Kriging over the features of slices, such as the places of stations.

Each slice has a *point*, its features in standard units. Numbers that belong to the slices, such
as one day's readings or a column of a factor, are taken for a Gaussian process over the points:

    k(x, x') = M₅(r) + rough · exp(−r / ratio) + linear · x·x' / F + constant + noise · [x = x'],

where r = ‖(x − x') / lengths‖ and M₅ is the Matérn kernel of smoothness 5/2. The mix of a smooth
and a rough term spans the fields that occur, and a length for each feature lets the useless ones
drop out. The parameters maximise the marginal likelihood, with a weak prior. Reference: Rasmussen
and Williams, *Gaussian Processes for Machine Learning*, chapter 5.
"""

from __future__ import annotations

import math
import re
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ...data.knowledge import Features

_LATITUDE = re.compile(r"(^|[^a-z])lat(itude)?s?($|[^a-z])", re.IGNORECASE)
_LONGITUDE = re.compile(r"(^|[^a-z])(lon|lng|long|longitude)s?($|[^a-z])", re.IGNORECASE)
_CONSTANT = 4.0  # the variance of the unknown mean, as a multiple of the two fields'
MOST_LEARNT = 300  # points in the likelihood, whose cost is their cube
_ITERATIONS = 40
# Where the search starts and its prior is centred: ratio, rough, linear and noise.
_START = (1.0, 0.3, 0.03, 0.03)
_PRIOR_DEVIATION = 2.5  # of each parameter's logarithm
_LIKE_DEVIATION = 0.5  # the same about a kernel of related values
_LOG_RANGE = (-14.0, 7.0)  # of each parameter, which keeps the kernel's matrix factorable
#: Up to this many points are solved together. With more, each new point uses its nearest.
MOST_POINTS = 2000
_NEAREST = 48


def points_of(features: Features) -> np.ndarray:
    """Put features in standard units, with the mean for one that is not known.

    Parameters
    ----------
    features : Features

    Returns
    -------
    ndarray of shape (slices, F)
        Constant features are left out. A latitude and a longitude keep their proportions.
    """
    values = features.values
    latitude = [n for n, name in enumerate(features.names) if _LATITUDE.search(name)]
    longitude = [n for n, name in enumerate(features.names) if _LONGITUDE.search(name)]
    groups = [values[:, [column]] for column in range(values.shape[1])]
    if len(latitude) == len(longitude) == 1 and latitude != longitude:
        north, east = values[:, latitude[0]], values[:, longitude[0]]
        if not (np.abs(north) > 90).any():
            groups = [group for n, group in enumerate(groups) if n not in latitude + longitude]
            groups.append(_on_globe(np.radians(north), np.radians(east)))
    standard = [np.empty((len(values), 0))]
    for group in groups:
        known = np.isfinite(group).all(axis=1)
        if known.any() and np.ptp(group[known], axis=0).any():
            centred = np.where(known[:, None], group - group[known].mean(axis=0), 0.0)
            standard.append(centred / np.sqrt(np.mean(centred[known] ** 2)))
    return np.hstack(standard)


def _on_globe(north: np.ndarray, east: np.ndarray) -> np.ndarray:
    """Coordinates for places in radians: on a map if they span under half the globe, else in 3D."""
    known = np.isfinite(north + east)
    if not known.any():
        return np.column_stack([north, east])
    middle = np.angle(np.exp(1j * east[known]).mean())
    east = (east - middle + math.pi) % (2 * math.pi) - math.pi  # so the date line is no edge
    if np.ptp(east[known]) < math.pi:
        return np.column_stack([north, east * np.cos(north)])
    flat = np.cos(north)
    return np.column_stack([flat * np.cos(east), flat * np.sin(east), np.sin(north)])


@dataclass(frozen=True, eq=False)
class PlaceKernel:
    """The covariance of the module's formula, with one of the `lengths` for each feature."""

    lengths: np.ndarray
    ratio: float
    rough: float
    linear: float
    noise: float

    def between(self, points: np.ndarray, others: np.ndarray) -> np.ndarray:
        """The covariances, without the noise, of (..., n, F) points with (..., m, F) others."""
        distances = _distances(points / self.lengths, others / self.lengths)
        products = points @ others.swapaxes(-1, -2) / len(self.lengths)
        rough = self.rough * np.exp(-distances / self.ratio)
        constant = _CONSTANT * (1 + self.rough)
        return _smooth(distances) + rough + self.linear * products + constant

    def among(self, points: np.ndarray) -> np.ndarray:
        """The covariance matrix of (..., n, F) points, with the noise."""
        return self.between(points, points) + self.noise * np.eye(points.shape[-2])

    def predict(self, points: np.ndarray, values: np.ndarray, new: np.ndarray) -> np.ndarray:
        """Krige (n, C) values of mean 0 from their (n, F) points to the (m, F) new ones."""
        if len(points) <= MOST_POINTS:
            return self.between(new, points) @ np.linalg.solve(self.among(points), values)
        from scipy.spatial import KDTree

        tree = KDTree(points / self.lengths)
        result = np.empty((len(new), values.shape[1]))
        for start in range(0, len(new), MOST_POINTS):
            block = slice(start, start + MOST_POINTS)
            _, near = tree.query(new[block] / self.lengths, _NEAREST)
            towards = self.between(points[near], new[block, None])
            weights = np.linalg.solve(self.among(points[near]), towards)
            result[block] = np.sum(weights * values[near], axis=1)
        return result


def _distances(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The Euclidean distances between (..., n, F) points and (..., m, F) others."""
    squares = 0.0
    for feature in range(points.shape[-1]):
        squares += (points[..., :, None, feature] - others[..., None, :, feature]) ** 2
    return np.sqrt(squares)


def _smooth(distances: np.ndarray) -> np.ndarray:
    """The Matérn kernel of smoothness 5/2."""
    scaled = math.sqrt(5) * distances
    return (1 + scaled + scaled**2 / 3) * np.exp(-scaled)


def learn_kernel(
    points: np.ndarray, values: np.ndarray, seed: int = 0, like: PlaceKernel | None = None
) -> PlaceKernel:
    """Find the kernel under which some columns of values are most likely.

    Parameters
    ----------
    points : ndarray of shape (n, F)
        From `points_of`, with F ≥ 1.
    values : ndarray of shape (n, C)
        Independent draws of the process, with no gap, each of mean about 0.
    seed : int
        Of the sample that is taken of very many points.
    like : PlaceKernel, optional
        One that was learnt from more columns at the same points. The result is drawn towards it.

    Returns
    -------
    PlaceKernel
    """
    from scipy.optimize import minimize

    if len(points) > MOST_LEARNT:
        rows = np.random.default_rng(seed).choice(len(points), MOST_LEARNT, replace=False)
        points, values = points[rows], values[rows]
    count = points.shape[1]
    start = np.log([*[math.sqrt(count)] * count, *_START])
    deviation = _PRIOR_DEVIATION
    if like is not None:
        start = np.log([*like.lengths, like.ratio, like.rough, like.linear, like.noise])
        deviation = _LIKE_DEVIATION
    gram = values @ values.T
    if not np.trace(gram) > 0:
        return _kernel_at(start)
    # Columns that differ in size count as fewer, which matters only against the prior.
    sizes = np.sum(values**2, axis=0)
    draws = sizes.sum() ** 2 / (sizes @ sizes)

    def cost(logs: np.ndarray) -> tuple[float, np.ndarray]:
        misfit, gradient = _misfit(_kernel_at(logs), points, gram / np.trace(gram))
        offsets = (logs - start) / deviation
        return misfit + offsets @ offsets / 2 / draws, gradient + offsets / deviation / draws

    limits = {"bounds": [_LOG_RANGE] * len(start), "options": {"maxiter": _ITERATIONS}}
    return _kernel_at(minimize(cost, start, jac=True, method="L-BFGS-B", tol=1e-5, **limits).x)


def _kernel_at(logs: np.ndarray) -> PlaceKernel:
    """The kernel whose parameters have these logarithms, the lengths first."""
    lengths, others = np.split(np.exp(logs), [-len(_START)])
    return PlaceKernel(lengths, *others.tolist())


def _misfit(kernel: PlaceKernel, points: np.ndarray, gram: np.ndarray) -> tuple[float, np.ndarray]:
    """The negative log likelihood of one draw, and its gradient in the parameters' logarithms.

    With the overall variance at its best, it is ``½ log det K + (n/2) log tr(K⁻¹ gram)``.
    """
    size = len(points)
    factor = cho_factor(kernel.among(points), check_finite=False)
    inverse = cho_solve(factor, np.eye(size), check_finite=False)
    energy = np.sum(inverse * gram)
    misfit = np.log(np.diag(factor[0])).sum() + size / 2 * math.log(energy)
    pull = (inverse - size / energy * inverse @ gram @ inverse) / 2  # its derivative in K

    scaled = points / kernel.lengths
    distances = _distances(scaled, scaled)
    rough = kernel.rough * np.exp(-distances / kernel.ratio)
    root = math.sqrt(5) * distances
    # −(dk/dr) / r, which a feature's squared difference turns into the derivative in its length.
    slope = 5 / 3 * (1 + root) * np.exp(-root)
    slope += rough / kernel.ratio / np.where(distances > 0, distances, np.inf)
    weighted = pull * slope
    lengths = 2 * (weighted.sum(axis=1) @ scaled**2 - np.sum(scaled * (weighted @ scaled), axis=0))
    others = [
        np.sum(pull * rough * distances) / kernel.ratio,
        np.sum(pull * (rough + _CONSTANT * kernel.rough)),
        kernel.linear * np.sum(points * (pull @ points)) / points.shape[1],
        kernel.noise * np.trace(pull),
    ]
    return float(misfit), np.concatenate([lengths, others])
