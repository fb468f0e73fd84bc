"""Learning kriging's covariance and noise by maximum marginal likelihood.

The model of the standardised data is ``y = W_Ω + noise``, where ``W`` is Gaussian with covariance
``signal · K``. Kriging's `reg` is the noise's variance over that of the signal.

The likelihood's gradient compares the kriging solution's second moments with what the model expects
of them. That expectation is a trace which is too costly to compute, so it is estimated from one
draw. Each *round* kriges the data and one tensor simulated from the model, with the same gaps, and
scales each variance by the ratio of the two solutions' squares, until they look alike. It costs two
warm-started solves, in single precision.

A solution is *whitened*: it holds the coefficients ``g`` in ``W = U (√λ · g)``, for the
eigenvectors ``U`` and eigenvalues λ of ``K``. Those come from a covariance for each mode, times a
smooth *correction* for the modes' interaction.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...data.entries import moments
from ...data.observations import Observations, with_values
from ...kernels.runtime import run_array_tasks
from ...tensors.factored import DenseTensor
from .covariance import Covariance, hat_functions, transform
from .mode_covariances import mode_covariance
from .problem import KrigingProblem
from .solver import solve_roughly

#: Dense float64 tensors that learning or solving holds at its peak.
COPIES = 14

#: The noise's variance at the start, as a share of the data's.
_FIRST_NOISE = 0.1
#: Added to both sums of squares in a ratio, to keep it near 1 where they are tiny: for the signal
#: and the noise, and for each knot of the correction.
_RATIO_PRIOR = 0.5
_CORRECTION_PRIOR = 10.0
#: One round changes the signal or the noise by at most this factor.
_LARGEST_CHANGE = 50.0

#: The least noise, as a share of the error of predicting one entry from the rest, and outright.
_LEAST_NOISE_SHARE = 0.03
_LEAST_NOISE = 1e-7
#: That error is estimated from so many eigenvalues, in so many steps.
_EIGENVALUE_SAMPLE = 20_000
_FIXED_POINT_STEPS = 25
#: Each step raises its correction to this power, which moves further and keeps the fixed point.
_OVER_RELAXATION = 1.5


@dataclass(frozen=True, eq=False)
class Round:
    """A covariance of unit mean variance, the noise relative to it, and the fit they give."""

    covariance: Covariance
    reg: float
    tensor: DenseTensor


@dataclass(frozen=True, eq=False)
class _Solutions:
    """What one round leaves for the next update. The arrays are divided by `deviation`."""

    problem: KrigingProblem
    #: The signal's standard deviation.
    deviation: float
    real: np.ndarray
    simulated: np.ndarray
    simulated_targets: np.ndarray


class CovarianceLearner:
    """The model that is being learnt, held between rounds.

    Parameters
    ----------
    obs : Observations
    ordered : tuple of int
        The modes along which neighbours are alike.
    seed : int
        For the simulated tensor.
    reg : float, optional
        The noise relative to the signal. If given, it is kept.
    patchy : bool
        Whether whole regions are missing, which makes the solves more careful.
    """

    def __init__(
        self,
        obs: Observations,
        ordered: tuple[int, ...],
        seed: int,
        reg: float | None = None,
        patchy: bool = False,
    ) -> None:
        self._given_reg = reg
        self._patchy = patchy
        summary = moments(obs)
        self._mean = summary.mean
        self._scale = summary.deviation or 1.0
        self._obs = with_values(obs, (obs.values - self._mean) / self._scale)
        self._mean_weight = 1.0 if obs.weights is None else float(obs.weights.mean())

        self._modes = [mode_covariance(obs.shape, k, k in ordered) for k in range(len(obs.shape))]
        self._correction = np.zeros([mode.knots for mode in self._modes])
        self._hats = [
            hat_functions(len(mode.spectrum), mode.knots).astype(np.float32) for mode in self._modes
        ]
        self._signal = 1.0
        self._noise = _FIRST_NOISE * self._mean_weight
        self._updates = 0

        # The same random numbers in every round let the simulated solve start warm too.
        rng = np.random.default_rng([seed, 1])
        self._signal_draw = rng.standard_normal(obs.shape, np.float32)
        self._noise_draw = rng.standard_normal(len(obs), np.float32)
        # The latest fits, as tensors: unlike whitened solutions, those outlast a change of basis.
        self._real_fit: np.ndarray = np.zeros(obs.shape, np.float32)
        self._simulated_fit = self._real_fit
        self._solutions: _Solutions | None = None

    def branch(self) -> CovarianceLearner:
        """Return a learner that goes on from here, and leaves this one as it is."""
        other = copy.copy(self)  # the large arrays are only ever replaced, so they can be shared
        other._modes = copy.deepcopy(self._modes)
        return other

    def start_from(self, values: np.ndarray) -> None:
        """Begin at a fill. The middle of a wide hole is slow to move, so it should start well.

        Parameters
        ----------
        values : array
            A whole tensor, in the data's units.
        """
        self._real_fit = ((values - self._mean) / self._scale).astype(np.float32)

    def rounds(self, count: int, free: bool, deadline: float = math.inf) -> Iterator[Round]:
        """Go on learning. Each round updates the model from the one before, and solves again.

        Parameters
        ----------
        count : int
            The number of rounds.
        free : bool
            Whether to learn each mode's whole covariance, or only the weights of fixed kernels.
        deadline : float
            On `time.monotonic`. A solve ends early once it has passed.

        Yields
        ------
        Round
        """
        for _ in range(count):
            if self._solutions is not None:
                self._update(self._solutions, free)
                self._solutions = None  # frees its arrays before the next are made
            yield self._solve(deadline)

    def _solve(self, deadline: float) -> Round:
        """Krige the data and a simulated tensor under the present model."""
        covariance, signal, reg = self._normalised_model()
        self._noise = reg * signal
        problem = KrigingProblem(self._obs, covariance, reg, np.float32, self._patchy)
        deviation = math.sqrt(signal)
        targets = deviation * self._simulate(problem)
        tasks = [
            (problem, problem.point_near(self._real_fit), None, deadline),
            (problem, deviation * problem.to_spectrum(self._simulated_fit), targets, deadline),
        ]
        real, simulated = run_array_tasks(solve_roughly, tasks, self._signal_draw.size)
        self._real_fit = problem.tensor(real).values
        self._simulated_fit = problem.from_spectrum(simulated) / deviation
        self._solutions = _Solutions(
            problem, deviation, real / deviation, simulated / deviation, targets / deviation
        )
        values = self._real_fit
        if (self._mean, self._scale) != (0.0, 1.0):
            values = self._mean + self._scale * values.astype(np.float64)
        return Round(replace(covariance, mean=self._mean), reg, DenseTensor(values))

    def _normalised_model(self) -> tuple[Covariance, float, float]:
        """Return the covariance at a mean variance of 1, and the signal and reg that go with it."""
        covariance = Covariance(
            0.0,
            tuple(mode.basis for mode in self._modes),
            tuple(mode.spectrum for mode in self._modes),
            self._correction,
        )
        variances = covariance.variances(np.float32)
        mean_variance = float(variances.mean())
        covariance = replace(covariance, correction=self._correction - math.log(mean_variance))
        signal = self._signal * mean_variance
        least_reg = self._mean_weight * _least_noise(variances / mean_variance, len(self._obs))
        reg = self._given_reg or max(self._noise / signal, least_reg)
        return covariance, signal, reg

    def _simulate(self, problem: KrigingProblem) -> np.ndarray:
        """Return values at the observed entries, drawn from the model of `problem`."""
        signal = problem.measure(problem.to_spectrum(self._signal_draw))
        return signal + self._noise_draw * np.sqrt(problem.reg / problem.weights)

    def _update(self, solutions: _Solutions, free: bool) -> None:
        """Scale the noise, the signal, the correction and each mode's covariance."""
        problem, real, simulated = solutions.problem, solutions.real, solutions.simulated
        real_residual = problem.measure(real) - problem.targets / solutions.deviation
        simulated_residual = problem.measure(simulated) - solutions.simulated_targets
        whiten = np.sqrt(problem.weights / problem.reg)
        self._noise *= _ratio_of_squares(whiten * real_residual, whiten * simulated_residual)

        growth = _ratio_of_squares(real, simulated)
        self._signal *= growth
        real = real / math.sqrt(growth)  # or the updates below would apply the growth again

        if self._updates:
            # The sums of squares around each knot.
            seen = transform(real * real, self._hats) + _CORRECTION_PRIOR
            expected = transform(simulated * simulated, self._hats) + _CORRECTION_PRIOR
            self._correction = self._correction + _interaction(np.log(seen / expected), expected)
        for number, mode in enumerate(self._modes):
            mode.update(real, simulated, number, free)
        self._updates += 1


def _ratio_of_squares(real: np.ndarray, simulated: np.ndarray) -> float:
    """Return the ratio of two sums of squares, kept from leaping where either is tiny."""
    seen = float(np.vdot(real, real)) + _RATIO_PRIOR
    expected = float(np.vdot(simulated, simulated)) + _RATIO_PRIOR
    return float(np.clip(seen / expected, 1 / _LARGEST_CHANGE, _LARGEST_CHANGE))


def _interaction(table: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return `table` without its weighted main effects, which the modes' own updates cover."""
    for _ in range(2):  # under uneven weights, removing one mode's effect disturbs the others
        for mode in range(table.ndim):
            others = tuple(axis for axis in range(table.ndim) if axis != mode)
            table = table - np.average(table, others, weights, keepdims=True)
    return table


def _least_noise(variances: np.ndarray, count: int) -> float:
    """Return a floor on the noise, for `count` entries of a tensor with these eigenvalues.

    It is a small share of the error of predicting one entry from the rest. Less noise than that
    only slows the solver.
    """
    density = count / variances.size
    sample = variances.reshape(-1)
    if len(sample) > _EIGENVALUE_SAMPLE:
        sample = sample[np.random.default_rng(0).integers(0, len(sample), _EIGENVALUE_SAMPLE)]
    # `count` scattered entries tell as much as all entries would with noise of this variance:
    # the one at which the degrees of freedom, Σ λ / (λ + noise), number `count`.
    equivalent = 1.0
    for _ in range(_FIXED_POINT_STEPS):
        freedom_per_cell = float(np.mean(sample / (sample + equivalent)))
        equivalent = max(equivalent * (freedom_per_cell / density) ** _OVER_RELAXATION, 1e-12)
    return max(_LEAST_NOISE_SHARE * density * equivalent, _LEAST_NOISE)
