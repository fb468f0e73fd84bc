"""Alternating least squares over the cores of a train.

Holtz, Rohwedder and Schneider, *The alternating linear scheme for tensor optimization in the
tensor train format*. Here cores are orthogonal under the mean over their mode, not the sum. Then
interfaces have a size near 1 at any order, and singular values are in the data's units.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...data.observations import Observations
from ...tensors import tt_algebra
from ...tensors.tt_algebra import Cores, from_left, from_right, split_left
from ...terms.data import DataTerm
from ...terms.losses import Loss, Squared, has_link
from . import kernels
from .sampling import Samples, samples_of

Squares = tuple[np.ndarray, np.ndarray]  # a weight and a target for each entry

_LONGEST_MOVE = 2.0  # of a log or a logit; a quadratic model of their losses holds no further
_SHORTENINGS = 8  # of a sweep that raises the cost, each by a factor of 4
_ROUNDING = 1e-12  # the share of a cost by which it may seem to rise
# Once a sweep moves this share as far as the one before, each core goes beyond its minimiser by a
# factor. See Oseledets, Rakhuba and Uschmajew, *Local convergence of alternating low-rank
# optimization methods with overrelaxation*.
_SLOW, _RELAXATION = 0.7, 1.6


def normalised(cores: Cores) -> list[np.ndarray]:
    """The same tensor, left-orthogonal under the mean. Its last core has the tensor's size."""
    units = tt_algebra.left_orthogonal(averaging(cores))
    return [core * math.sqrt(core.shape[1]) for core in units]


def averaging(cores: Cores) -> list[np.ndarray]:
    """The train whose Frobenius norm is the root mean square of this one."""
    return [core / math.sqrt(core.shape[1]) for core in cores]


def rank_of(cores: Cores) -> tuple[int, ...]:
    """The rank of each bond."""
    return tuple(len(core) for core in cores[1:])


def from_the_right(samples: Samples, cores: Cores) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The train right-orthogonal under the mean, and each core's right interface, last first."""
    cores, rights = list(cores), [samples.ones]
    for mode in range(len(cores) - 1, 0, -1):
        root = math.sqrt(cores[mode].shape[1])
        basis, triangle = split_left(cores[mode].T)
        cores[mode] = root * basis.T
        cores[mode - 1] = from_right(cores[mode - 1], triangle.T / root)
        rights.append(samples.advance(rights[-1], cores[mode].T, mode))
    return cores, rights


def sweep(
    samples: Samples, cores: Cores, squares: Squares, ridge: float, relaxation: float = 1.0
) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """Fit each core in turn to ``Σ weight (W − target)² + ridge · mean(W²)``.

    Returns `normalised` cores, their values at the entries, and each entry's leverage.
    """
    (cores, rights), left = from_the_right(samples, cores), samples.ones
    leverage = np.zeros(samples.count)
    for mode, size in enumerate(samples.shape):
        interfaces, core = (left, rights.pop()), cores[mode]
        kernels.add_leverage(*interfaces, leverage)
        best = samples.fitted_core(core, mode, interfaces, squares, ridge / size)
        cores[mode] = best + (relaxation - 1) * (best - core)
        if rights:
            basis, triangle = split_left(cores[mode])
            cores[mode] = math.sqrt(size) * basis
            cores[mode + 1] = from_left(triangle / math.sqrt(size), cores[mode + 1])
        left = samples.advance(left, cores[mode], mode)
    return cores, left[:, 0].copy(), leverage


@dataclass(frozen=True, eq=False)
class State:
    """A `normalised` train, with its values at the entries and the loss's quadratic model there."""

    samples: Samples
    term: DataTerm
    cores: list[np.ndarray]
    values: np.ndarray
    leverage: np.ndarray | None = None
    #: How far the sweep that led here moved the values, in the norm of `norm`.
    moved: float = math.inf

    @classmethod
    def of(cls, obs: Observations, loss: Loss, cores: Cores) -> State:
        """The state of any train."""
        samples, cores = samples_of(obs), normalised(cores)
        return cls(samples, DataTerm.sampled(obs, loss), cores, samples.values(cores))

    def at(self, cores: Cores) -> State:
        """The state of another train, on the same data."""
        cores = normalised(cores)
        return replace(self, cores=cores, values=self.samples.values(cores), moved=math.inf)

    @property
    def rank(self) -> tuple[int, ...]:
        """The rank of each bond."""
        return rank_of(self.cores)

    @cached_property
    def model(self) -> Squares:
        """The loss's working weights, and the move of each value that they call for."""
        weights, slopes = self.term.working_weights(self.values), self.term.derivative(self.values)
        if has_link(self.term.loss):
            weights = np.maximum(weights, np.abs(slopes) / _LONGEST_MOVE)
        return weights, np.divide(-slopes, weights, out=np.zeros(len(slopes)), where=weights > 0)

    def norm(self, values: np.ndarray) -> float:
        """The root mean square under the working weights."""
        weights = self.model[0]
        return math.sqrt(weights @ values**2 / (weights.sum() or 1.0))

    @cached_property
    def residual(self) -> float:
        """The size of what is left to fit, in the model's units."""
        return self.norm(self.model[1])

    def cost(self, ridge: float) -> float:
        """The data term plus ``ridge/2 · mean(W²)``."""
        last = self.cores[-1]
        return self._data_cost + 0.5 * ridge * float(np.vdot(last, last)) / last.shape[1]

    @cached_property
    def _data_cost(self) -> float:
        return self.term.cost(self.values)

    def weighted(self, weights: np.ndarray | None) -> State:
        """The same train, with other weights on the entries."""
        return replace(self, term=replace(self.term, weights=weights))

    def swept(self, ridge: float, relaxation: float = 1.0) -> State:
        """The state after a sweep, which is shortened until it does not raise the cost."""
        weights, moves = self.model
        for _ in range(_SHORTENINGS):
            squares = weights, self.values + moves
            cores, values, leverage = sweep(self.samples, self.cores, squares, ridge, relaxation)
            moved = self.norm(values - self.values)
            new = State(self.samples, self.term, cores, values, leverage, moved)
            if isinstance(self.term.loss, Squared):
                return new
            if new.cost(ridge) <= self.cost(ridge) + _ROUNDING * abs(self.cost(ridge)):
                return new
            weights, moves, relaxation = 4 * weights, moves / 4, 1.0
        return replace(self, moved=0.0)


def relaxation_after(earlier: State, later: State, current: float) -> float:
    """The factor of overrelaxation for the next sweep. Once it is on, it stays on."""
    return _RELAXATION if _SLOW * earlier.moved < later.moved < math.inf else current


def sweeps(state: State, ridge: float) -> Iterator[State]:
    """The states after each sweep from `state`, without end."""
    relaxation = 1.0
    while True:
        earlier, state = state, state.swept(ridge, relaxation)
        relaxation = relaxation_after(earlier, state, relaxation)
        yield state
