"""Learning kriging's covariance and noise by maximum marginal likelihood.

Each round kriges the data and one tensor simulated from the model, with the same gaps, and moves
the model until the two solutions look alike. It costs two warm-started solves.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...data.entries import moments
from ...data.observations import Observations, with_values
from ...kernels.runtime import run_array_tasks
from ...tensors.factored import DenseTensor
from .covariance import Covariance, hats, transform
from .mode_covariances import mode_covariance
from .problem import KrigingProblem
from .solver import solve_roughly

#: Dense float64 tensors that learning or solving holds at its peak.
COPIES = 14


@dataclass(frozen=True, eq=False)
class Round:
    """A covariance of unit mean variance, the noise relative to it, and the fit they give."""

    covariance: Covariance
    reg: float
    tensor: DenseTensor


class CovarianceLearner:
    """Holds the model between rounds. A given `reg` is kept."""

    def __init__(
        self,
        obs: Observations,
        ordered: tuple[int, ...],
        seed: int,
        reg: float | None = None,
        patchy: bool = False,
    ) -> None:
        self._patchy = patchy
        summary = moments(obs)
        self._mean, self._unit = summary.mean, summary.deviation or 1.0
        self._obs = with_values(obs, (obs.values - self._mean) / self._unit)
        self._modes = [mode_covariance(obs.shape, k, k in ordered) for k in range(len(obs.shape))]
        self._correction = np.zeros([mode.knots for mode in self._modes])
        self._hats = [hats(len(m.spectrum), m.knots).astype(np.float32) for m in self._modes]
        self._weight = 1.0 if obs.weights is None else float(obs.weights.mean())
        self._given_reg, self._signal, self._noise = reg, 1.0, 0.1 * self._weight
        # The same random numbers in every round let the simulated solve start warm too.
        rng = np.random.default_rng([seed, 1])
        self._draw = rng.standard_normal(obs.shape, np.float32)
        self._draw_noise = rng.standard_normal(len(obs), np.float32)
        self._fitted: np.ndarray = np.zeros(obs.shape, np.float32)
        self._simulated = self._fitted
        self._solved: tuple[KrigingProblem, np.ndarray, np.ndarray, np.ndarray] | None = None
        self._updates, self._root = 0, 1.0

    def start_from(self, values: np.ndarray) -> None:
        """Begin at a fill. The middle of a wide hole is slow to move, so it should start well."""
        self._fitted = ((values - self._mean) / self._unit).astype(np.float32)

    def rounds(self, count: int, free: bool, deadline: float = math.inf) -> Iterator[Round]:
        """Learn the weights of fixed kernels, or if `free` each mode's whole covariance."""
        for _ in range(count):
            if self._solved is not None:
                self._update(*self._solved, free)
            yield self._solve(deadline)

    def _solve(self, deadline: float) -> Round:
        covariance = Covariance(
            0.0,
            tuple(mode.basis for mode in self._modes),
            tuple(mode.spectrum for mode in self._modes),
            self._correction,
        )
        variances = covariance.variances(np.float32)
        level = float(variances.mean())
        covariance = replace(covariance, correction=self._correction - math.log(level))
        signal = self._signal * level
        floor = self._weight * _least_noise(variances / level, len(self._obs))
        reg = self._given_reg or max(self._noise / signal, floor)
        self._noise, self._solved = reg * signal, None
        del variances
        problem = KrigingProblem(self._obs, covariance, reg, np.float32, self._patchy)
        root = math.sqrt(signal)
        targets = problem.measure(problem.to_spectrum(self._draw))
        targets = root * (targets + self._draw_noise * np.sqrt(reg / problem.weights))
        tasks = [
            (problem, problem.point_near(self._fitted), None, deadline),
            (problem, root * problem.to_spectrum(self._simulated), targets, deadline),
        ]
        real, simulated = run_array_tasks(solve_roughly, tasks, self._draw.size)
        self._fitted = problem.tensor(real).values
        self._simulated = problem.from_spectrum(simulated) / root
        self._solved = (problem, real / root, simulated / root, targets / root)
        self._root = root
        values = self._fitted
        if (self._mean, self._unit) != (0.0, 1.0):
            values = self._mean + self._unit * values.astype(np.float64)
        return Round(replace(covariance, mean=self._mean), reg, DenseTensor(values))

    def _update(
        self,
        problem: KrigingProblem,
        real: np.ndarray,
        simulated: np.ndarray,
        targets: np.ndarray,
        free: bool,
    ) -> None:
        misfits = (
            problem.measure(real) - problem.targets / self._root,
            problem.measure(simulated) - targets,
        )
        self._noise *= _ratio(*(np.sqrt(problem.weights / problem.reg) * r for r in misfits))
        growth = _ratio(real, simulated)
        self._signal *= growth
        real = real / math.sqrt(growth)
        if self._updates:
            seen, expected = (transform(g * g, self._hats) + 10.0 for g in (real, simulated))
            self._correction = self._correction + _interaction(np.log(seen / expected), expected)
        for number, mode in enumerate(self._modes):
            mode.update(real, simulated, number, free)
        self._updates += 1


def _ratio(real: np.ndarray, simulated: np.ndarray) -> float:
    """The ratio of two sums of squares, kept from leaping where either is tiny."""
    ratio = (float(np.vdot(real, real)) + 0.5) / (float(np.vdot(simulated, simulated)) + 0.5)
    return float(np.clip(ratio, 0.02, 50.0))


def _interaction(table: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """`table` without its main effects, which the modes' own updates take care of."""
    for mode in 2 * list(range(table.ndim)):
        others = tuple(axis for axis in range(table.ndim) if axis != mode)
        table = table - np.average(table, others, weights, keepdims=True)
    return table


def _least_noise(variances: np.ndarray, count: int) -> float:
    """3% of the error of predicting one entry from the rest. Less only slows the solver."""
    density = count / variances.size
    flat = variances.reshape(-1)
    if len(flat) > 20_000:
        flat = flat[np.random.default_rng(0).integers(0, len(flat), 20_000)]
    # `count` scattered entries tell as much as all entries would with noise of this variance.
    equivalent = 1.0
    for _ in range(25):
        share = float(np.mean(flat / (flat + equivalent)))
        equivalent = max(equivalent * (share / density) ** 1.5, 1e-12)
    return max(0.03 * density * equivalent, 1e-7)
