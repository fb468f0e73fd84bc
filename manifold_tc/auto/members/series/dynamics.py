"""A vector autoregression, and the values that it expects in the gaps of some series.

For standard series ``x[e, t, v]`` of entities `e`, times `t` and variables `v`,

    x[e, t] = drift[e] + Σ_l own_l ⊙ x[e, t − l] + Σ_l x[e, t − l] cross_l + size[e, t] ⊙ z[e, t],

where the *shocks* `z` are correlated between variables and between entities. The gaps' mean
minimises the sum of the squared, whitened shocks. That sparse least-squares problem is solved by
conjugate gradients, with each series' own short lags as a banded preconditioner. With noise added
to the whitened shocks, its solution is a random draw of the gaps instead (Papandreou and Yuille,
"Gaussian sampling by local perturbations").
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ....solvers.linear_cg import LinearCG
from .whitening import Whitening

#: The least variance of a standard shock.
FLOOR = 1e-5
# The solver stops when the preconditioned residual's energy for each gap is below this.
_TOLERANCE = 1e-5
# The longest lag that the preconditioner holds in full.
_LONGEST_BANDED = 13
# The prior precision of the values before the first time, which are unknowns too.
_START_PRECISION = 0.05
# The deviation, in steps, of the window in which the shocks' size is measured.
_WINDOW = 4.0
# Pseudo-entries in that window: towards the size of all the variables, and of that towards 1.
_SHARED_PRIOR = 0.3
_USUAL_PRIOR = 0.05
# The least variance at a calm time, as a share of the usual one.
_CALMEST = 0.02


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The parameters of the autoregression, in single precision.

    Attributes
    ----------
    lags : tuple of int
        The lags of each series on itself.
    own : ndarray of shape (lags, variables)
    cross : ndarray of shape (c, variables, variables)
        The coefficients on all the variables, at the lags 1 to c.
    drift, variance : ndarray of shape (entities, 1, variables)
        The mean and the usual variance of each series' shocks.
    volatility : float
        The power, from 0 to 1, to which a shock's variance follows that of the shocks near it.
    between_variables, between_entities : Whitening
        The second is None for a single entity.
    """

    lags: tuple[int, ...]
    own: np.ndarray
    cross: np.ndarray
    drift: np.ndarray
    variance: np.ndarray
    volatility: float
    between_variables: Whitening
    between_entities: Whitening | None


def lagged(padded: np.ndarray, lead: int, lag: int) -> np.ndarray:
    """View series that have `lead` more times at their start, as they were `lag` steps before."""
    return padded[:, lead - lag : padded.shape[1] - lag]


def raw_shocks(
    padded: np.ndarray, lags: tuple[int, ...], own: np.ndarray, cross: np.ndarray
) -> np.ndarray:
    """Subtract from each value what the past predicts. The drift is still in the result."""
    lead = max(lags)
    shocks = lagged(padded, lead, 0).copy()
    for lag, coefficients in zip(lags, own, strict=True):
        shocks -= coefficients * lagged(padded, lead, lag)
    for lag, coefficients in enumerate(cross, 1):
        shocks -= lagged(padded, lead, lag) @ coefficients
    return shocks


def shock_sizes(
    shocks: np.ndarray, known: np.ndarray, variance: np.ndarray, volatility: float
) -> np.ndarray:
    """Give the deviation of each shock: its series' own, scaled by the known ones nearby."""
    variances = np.broadcast_to(variance, shocks.shape)
    if not volatility:
        return np.sqrt(variances).astype(np.float32)
    from scipy.ndimage import gaussian_filter1d

    squares = shocks**2 + np.float32(FLOOR**2)
    sums = gaussian_filter1d(squares / variance * known, _WINDOW, axis=1)
    counts = gaussian_filter1d(known.astype(np.float32), _WINDOW, axis=1)
    shared = sums.sum(axis=2, keepdims=True) + _USUAL_PRIOR
    shared /= counts.sum(axis=2, keepdims=True) + _USUAL_PRIOR
    local = (sums + _SHARED_PRIOR * shared) / (counts + _SHARED_PRIOR) + _CALMEST
    variances = variances * local**volatility
    variances *= np.mean(squares / variances, axis=(0, 1))
    return np.sqrt(variances).astype(np.float32)


class Gaps:
    """The gaps of `series` of shape (entities, times, variables), which are NaN there.

    Attributes
    ----------
    lead : int
        The number of unknown times that are put before the first, for its lags.
    known : ndarray of bool
        The mask of the entries, without those times.
    unknown : ndarray of bool
        The mask of the values to solve for, with those times.
    cells : ndarray of int
        Their flat positions, series by series.
    """

    def __init__(self, series: np.ndarray, lead: int) -> None:
        self.lead = lead
        self.known = ~np.isnan(series)
        self.unknown = np.pad(~self.known, ((0, 0), (lead, 0), (0, 0)), constant_values=True)
        numbers = np.arange(self.unknown.size).reshape(self.unknown.shape)
        self.cells = numbers.transpose(0, 2, 1)[self.unknown.transpose(0, 2, 1)]

    def padded(self, filled: np.ndarray) -> np.ndarray:
        """Put mirrored values before the first time of full series, as a first guess."""
        padding = ((0, 0), (self.lead, 0), (0, 0))
        return np.ascontiguousarray(np.pad(filled.astype(np.float32), padding, "reflect"))


class Smoother:
    """The least-squares problem of some `gaps`, under `dynamics` with shocks of these `sizes`."""

    def __init__(self, dynamics: Dynamics, gaps: Gaps, sizes: np.ndarray) -> None:
        self.dynamics, self.gaps, self.sizes = dynamics, gaps, sizes
        bands = self._bands()
        self._diagonal = bands[0]
        self._factor = self._preconditioner(bands)

    def solve(self, start: np.ndarray, steps: int, noise: np.ndarray | None = None) -> np.ndarray:
        """Move the gaps of the padded `start` to their mean, or with `noise` to a draw."""
        from scipy.linalg import cho_solve_banded

        cells = self.gaps.cells
        scattered = np.zeros_like(start)

        def multiply(direction: np.ndarray) -> np.ndarray:
            scattered.ravel()[cells] = direction
            return self._gradient(scattered, 0.0).ravel()[cells]

        def precondition(vector: np.ndarray) -> np.ndarray:
            return cho_solve_banded((self._factor, True), vector, check_finite=False)

        residual = -self._gradient(start, self.dynamics.drift, noise).ravel()[cells]
        solver = LinearCG(multiply, residual.astype(np.float64), precondition)
        move = np.zeros(len(cells))
        for _ in range(steps):
            if not solver.energy > _TOLERANCE * len(cells) or not solver.advance():
                break
            move += solver.length * solver.direction
        values = start.copy()
        values.ravel()[cells] += move
        return values

    def predictions(self, start: np.ndarray, steps: int) -> np.ndarray:
        """Give the gaps' mean, with no padding. A known cell gets what the rest predict for it."""
        mean = self.solve(start, steps)
        left_out = self._gradient(mean, self.dynamics.drift) / self._diagonal
        return (mean - np.where(self.gaps.unknown, 0, left_out))[:, self.gaps.lead :]

    def _whiten(self, shocks: np.ndarray, transposed: bool) -> np.ndarray:
        shocks = self.dynamics.between_variables.times(shocks, transposed)
        if self.dynamics.between_entities is None:
            return shocks
        columns = shocks.reshape(len(shocks), -1).T
        return self.dynamics.between_entities.times(columns, transposed).T.reshape(shocks.shape)

    def _gradient(
        self, values: np.ndarray, drift: np.ndarray | float, noise: np.ndarray | None = None
    ) -> np.ndarray:
        """Differentiate half the sum of the squared, whitened shocks by the padded `values`."""
        model, lead = self.dynamics, self.gaps.lead
        shocks = raw_shocks(values, model.lags, model.own, model.cross) - drift
        white = self._whiten(shocks / self.sizes, transposed=False)
        if noise is not None:
            white -= noise
        pull = self._whiten(white, transposed=True) / self.sizes
        result = np.zeros_like(values)
        lagged(result, lead, 0)[...] = pull
        for lag, coefficients in zip(model.lags, model.own, strict=True):
            lagged(result, lead, lag)[...] -= coefficients * pull
        for lag, coefficients in enumerate(model.cross, 1):
            lagged(result, lead, lag)[...] -= pull @ coefficients.T
        result[:, :lead] += _START_PRECISION * values[:, :lead]
        return result

    def _bands(self) -> np.ndarray:
        """Give the Hessian within each series: item `s` links a cell to the one `s` steps later."""
        model, lead = self.dynamics, self.gaps.lead
        weights = model.between_variables.precisions / self.sizes.astype(np.float64) ** 2
        if model.between_entities is not None:
            weights = weights * model.between_entities.precisions[:, None, None]
        # The coefficient of a series' own value at each lag, in its shock.
        taps = dict(zip((0, *model.lags), (1.0, *(-model.own)), strict=True))
        for lag, coefficients in enumerate(model.cross, 1):
            taps[lag] = taps[lag] - np.diag(coefficients)
        width = max(lag for lag in taps if lag <= _LONGEST_BANDED)
        bands = np.zeros((width + 1, *self.gaps.unknown.shape))
        for lag, tap in taps.items():
            # Long lags add to the diagonal alone, which keeps the band definite.
            for step in range(width + 1 if lag <= width else 1):
                if lag - step in taps:
                    lagged(bands[step], lead, lag)[...] += weights * tap * taps[lag - step]
        bands[0, :, :lead] += _START_PRECISION
        bands[0] *= 1 + FLOOR
        return bands

    def _preconditioner(self, bands: np.ndarray) -> np.ndarray:
        """Give the banded Cholesky factor of the part of `bands` that links gaps to gaps."""
        from scipy.linalg import cholesky_banded

        cells, variables = self.gaps.cells, bands.shape[-1]
        flat = bands.reshape(len(bands), -1)
        system = np.zeros((len(bands), len(cells)))
        for offset in range(min(len(bands), len(cells))):
            first, second = cells[: len(cells) - offset], cells[offset:]
            steps, other_variable = np.divmod(second - first, variables)
            linked = (other_variable == 0) & (steps >= 0) & (steps < len(bands))
            system[offset, : len(first)][linked] = flat[steps[linked], first[linked]]
        try:
            return cholesky_banded(system, lower=True, check_finite=False)
        except np.linalg.LinAlgError:  # from rounding, where the shocks differ hugely in size
            return np.sqrt(system[:1])
