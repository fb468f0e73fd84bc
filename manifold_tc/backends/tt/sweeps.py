"""Alternating least squares over the cores of a tensor train.

A *sweep* fits each core in turn, from the first to the last, with the others held. See Holtz,
Rohwedder and Schneider, *The alternating linear scheme for tensor optimization in the tensor train
format*. A loss other than the squared one is replaced by its quadratic model at the sweep's start.

At one entry, a core's left and right *interfaces* are the products of the slices before it and
after it. Cores are kept orthogonal *under the mean* over their mode, not the sum: ``Σ_i G[:, i, :]ᵀ
G[:, i, :] = n I`` on the left of the core in hand, and alike on its right. Then interfaces have a
size near 1 at any order, and that core's mean square is the whole tensor's.

An entry's *leverage* is the sum over the cores of its two interfaces' squared norms multiplied. It
says how strongly the entry's value depends on the cores.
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
from ...terms.losses import Loss
from . import kernels
from .sampling import Samples, samples_of

Squares = tuple[np.ndarray, np.ndarray]  # a weight and a target for each entry

_LONGEST_MOVE = 2.0  # of a log or a logit; a quadratic model of their losses holds no further
_SHORTENINGS = 8  # the most tries of a sweep that raises the cost
_SHORTER = 4  # each try divides the moves by this
_ROUNDING = 1e-12  # the share of a cost by which it may seem to rise
# Once a sweep moves `_SLOW` as far as the one before, each core goes `_RELAXATION` times as far as
# to its minimiser. See Oseledets, Rakhuba and Uschmajew, *Local convergence of alternating low-rank
# optimization methods with overrelaxation*.
_SLOW = 0.7
_RELAXATION = 1.6


def normalised(cores: Cores) -> list[np.ndarray]:
    """Make a train left-orthogonal under the mean. Its last core then has the tensor's size."""
    units = tt_algebra.left_orthogonal(averaging(cores))
    return [core * math.sqrt(core.shape[1]) for core in units]


def averaging(cores: Cores) -> list[np.ndarray]:
    """Rescale the cores, so that the new train's Frobenius norm is this one's root mean square."""
    return [core / math.sqrt(core.shape[1]) for core in cores]


def rank_of(cores: Cores) -> tuple[int, ...]:
    """The rank of each bond."""
    return tuple(len(core) for core in cores[1:])


def right_orthogonalised(
    samples: Samples, cores: Cores
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Make a train right-orthogonal under the mean, and find each core's right interfaces.

    The interfaces are listed from the last core to the first, so that a sweep pops them in turn.
    """
    cores = list(cores)
    rights = [samples.ones]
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

    With `relaxation` above 1, each core goes that many times as far as to its minimiser.
    Returns `normalised` cores, their values at the entries, and each entry's leverage.
    """
    cores, rights = right_orthogonalised(samples, cores)
    left = samples.ones
    leverage = np.zeros(samples.count)
    for mode, size in enumerate(samples.shape):
        core = cores[mode]
        interfaces = left, rights.pop()
        kernels.add_leverage(*interfaces, leverage)
        best = samples.fitted_core(core, mode, interfaces, squares, ridge / size)
        cores[mode] = best + (relaxation - 1) * (best - core)
        if rights:  # make this core left-orthogonal, and pass its size on to the next
            basis, triangle = split_left(cores[mode])
            cores[mode] = math.sqrt(size) * basis
            cores[mode + 1] = from_left(triangle / math.sqrt(size), cores[mode + 1])
        left = samples.advance(left, cores[mode], mode)
    values = left[:, 0].copy()  # past the last core, an interface is the entry's value
    return cores, values, leverage


@dataclass(frozen=True, eq=False)
class State:
    """A train on given data, with its values at the entries and the loss's quadratic model there.

    Attributes
    ----------
    samples : Samples
        The entries' positions.
    term : DataTerm
        Their observed values and weights, and the loss.
    cores : list of arrays
        The train, `normalised`.
    values : array
        Its value at each entry.
    leverage : array or None
        Each entry's leverage in the latest sweep, if there has been one.
    moved : float
        The `norm` of the change of `values` in the sweep that led here, or infinity if none did.
    """

    samples: Samples
    term: DataTerm
    cores: list[np.ndarray]
    values: np.ndarray
    leverage: np.ndarray | None = None
    moved: float = math.inf

    @classmethod
    def of(cls, obs: Observations, loss: Loss, cores: Cores) -> State:
        """Evaluate the train with any `cores` at the entries `obs`, under `loss`."""
        samples = samples_of(obs)
        cores = normalised(cores)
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
    def quadratic_model(self) -> Squares:
        """The loss's quadratic model at `values`: each entry's working weight and best move."""
        weights = self.term.working_weights(self.values)
        slopes = self.term.derivative(self.values)
        if self.term.loss._has_link:
            weights = np.maximum(weights, np.abs(slopes) / _LONGEST_MOVE)
        return weights, np.divide(-slopes, weights, out=np.zeros(len(slopes)), where=weights > 0)

    def norm(self, values: np.ndarray) -> float:
        """The root mean square of one number for each entry, under the working weights."""
        weights = self.quadratic_model[0]
        return math.sqrt(weights @ values**2 / (weights.sum() or 1.0))

    @cached_property
    def residual(self) -> float:
        """The size of what is left to fit, in the model's units."""
        return self.norm(self.quadratic_model[1])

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
        weights, moves = self.quadratic_model
        for _ in range(_SHORTENINGS):
            squares = weights, self.values + moves
            cores, values, leverage = sweep(self.samples, self.cores, squares, ridge, relaxation)
            moved = self.norm(values - self.values)
            new = State(self.samples, self.term, cores, values, leverage, moved)
            if self.term.loss._is_quadratic:  # its model is exact, so the cost has fallen
                return new
            if new.cost(ridge) <= self.cost(ridge) + _ROUNDING * abs(self.cost(ridge)):
                return new
            # The same slopes with a higher curvature call for a shorter move.
            weights, moves = _SHORTER * weights, moves / _SHORTER
            relaxation = 1.0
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
