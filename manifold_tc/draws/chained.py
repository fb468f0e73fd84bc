"""Draws for a table whose rows are independent samples, by chained equations.

A *sweep* draws the gaps of each column in turn, by one of the `regressions` on all the others (van
Buuren and Groothuis-Oudshoorn, *mice: Multivariate imputation by chained equations in R*). Each
copy starts from its own draw of the residual bootstrap, so a few sweeps suffice and the copies are
independent. The rows of new data are stacked under the fitted ones.

The chain is first tried on the entries that the fit held out. If its spread is off there, its noise
is scaled. If it predicts them clearly worse than the fit did, the bootstrap is used as it is.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..intervals.held_out import HeldOut
from ..knowledge.truncated import quantile
from ..units.standard import Units
from .regressions import curved_predictors, draw_classes, draw_numbers, nonlinear_features
from .residuals import Draw, ErrorLaw, GridSampler
from .target import Target

# A wider table, or one with fewer rows for each column, is left to the bootstrap.
_MOST_COLUMNS = 150
_ROWS_PER_COLUMN = 4
# A table gets as many sweeps within these limits as cost so many operations, about a tenth of a
# second. One whose single sweep costs the last number is left to the bootstrap.
_FEWEST_SWEEPS = 2
_MOST_SWEEPS = 5
_OPERATIONS = 3e7
_MOST_OPERATIONS = 5e9
# With more variables to draw, the bootstrap is a good enough start for a single sweep.
_MANY_VARIABLES = 24
# The features that a regression has beside the columns.
_CURVED_FEATURES = 30
# A column with fewer entries keeps the bootstrap's draw.
_FEWEST_KNOWN = 5
# A prediction stays within so many deviations of its column's entries, so that no chain runs away.
_OVERSHOOT = 3.0
# The trial takes so many copies, and needs so many held-out entries.
_TRIAL_COPIES = 4
_FEWEST_HELD = 40
# A difference counts if it is so many standard errors, and the chain's squared error is clearly
# worse if it is also so many times the fit's.
_SIGNIFICANT = 3.0
_CLEARLY_WORSE = 1.4
_NOISE_FACTORS = (0.7, 1.5)
_SMALLEST_SPREAD = 1e-12


@dataclass(frozen=True, eq=False)
class _Variable:
    """The columns that are drawn together: one of numbers, or the indicators of a category."""

    columns: list[int]
    is_category: bool


def suits_chain(law: ErrorLaw) -> bool:
    """Tell whether the fitted data are a table that is narrow and long enough."""
    shape = law.fitted.shape
    if len(shape) != 2 or law.units is None or law.units.mode == 0:
        return False
    if any(along is not None for along in law.variables.positions):
        return False
    rows, columns = shape
    is_narrow = 1 < columns <= min(_MOST_COLUMNS, rows / _ROWS_PER_COLUMN)
    return is_narrow and _sweep_cost(rows, columns, columns) <= _MOST_OPERATIONS


def _sweep_cost(rows: int, columns: int, drawn: int) -> float:
    return rows * (columns + _CURVED_FEATURES) ** 2.0 * drawn


class ChainSampler:
    """Draws the gaps of the last of some tables, which are stacked.

    Parameters
    ----------
    parts : list of (Target, GridSampler)
        The fitted table and any new one, each with its residual bootstrap.
    units : Units
        The fit's, which say what columns to take the logarithm of.
    """

    def __init__(self, parts: list[tuple[Target, GridSampler]], units: Units) -> None:
        self._parts = parts
        self._units = units
        self._given = np.vstack([target.grid for target, _ in parts])
        self._known = ~np.isnan(self._given)
        self._noise_factor = 1.0

        marginals = [sampler.marginals for _, sampler in parts]
        self._lower = self._in_gaps([part.lower for part in marginals], -np.inf)
        self._upper = self._in_gaps([part.upper for part in marginals], np.inf)
        self._tight = self._in_gaps([part.tight for part in marginals], False)
        self._set_scales()
        self._is_number = ((self._given > self._least) & (self._given < self._most)).any(axis=0)
        self._variables = self._find_variables(parts[0][0])
        table = np.where(self._known, self._standard(self._given), 0.0)
        self._curved = {
            column: curved_predictors(table[self._known[:, column]], column)
            for column in np.flatnonzero(self._is_number).tolist()
        }

    def _in_gaps(self, values: list[np.ndarray], elsewhere: float) -> np.ndarray:
        """Lay out the values of each table's gaps in the stacked shape."""
        table = np.full(self._given.shape, elsewhere)
        table[~self._known] = np.concatenate(values)
        return table

    def _set_scales(self) -> None:
        """Choose the logarithms, centres and scales of the columns, and note their extremes."""
        given, known, width = self._given, self._known, self._given.shape[1]
        self._least = given.min(axis=0, where=known, initial=np.inf)
        self._most = given.max(axis=0, where=known, initial=-np.inf)
        self._logged = np.zeros(width, bool)
        if self._units.logged is not None:
            self._logged = np.resize(self._units.logged, width) & (self._least > 0)
        self._centres, self._scales = np.zeros(width), np.ones(width)
        for column, values in enumerate(self._standard(given).T):
            own = values[known[:, column]]
            if len(own):
                largest = np.abs(own).max() or 1.0  # keeps the squares of extreme values finite
                self._centres[column] = own.mean()
                self._scales[column] = largest * ((own / largest).std() or 1.0)
        self._low, self._high = self._standard(self._lower), self._standard(self._upper)
        self._ends = self._standard(np.array([self._least, self._most]))
        self._ends[:, ~known.any(axis=0)] = 0.0

    def _standard(self, values: np.ndarray) -> np.ndarray:
        """Standardise (n, columns) values on the data's scale."""
        values = values.copy()
        values[:, self._logged] = np.log(values[:, self._logged].clip(np.finfo(float).tiny))
        return (values - self._centres) / self._scales

    def _find_variables(self, fitted: Target) -> list[_Variable]:
        """List the variables that vary. A column with two values is a category."""
        codings = [list(coding.columns) for coding in fitted.encoding.codings if coding.columns]
        variables = [_Variable(columns, True) for columns in codings]
        taken = {column for columns in codings for column in columns}
        for column in range(self._given.shape[1]):
            if column not in taken:
                variables.append(_Variable([column], not self._is_number[column]))
        return [own for own in variables if (self._least < self._most)[own.columns].any()]

    def _start(self, rng: np.random.Generator) -> np.ndarray:
        return np.vstack([sampler.grid(rng) for _, sampler in self._parts])

    def draw(self, rng: np.random.Generator) -> Draw:
        """Return one copy."""
        start = self._start(rng)
        table = self._standard(start)
        drawn = self._run(table, self._known, rng)
        values = table * self._scales + self._centres
        values[:, self._logged] = np.exp(values[:, self._logged])
        for standard, exact in zip(self._ends, (self._least, self._most), strict=True):
            values = np.where(table == standard, exact, values)  # a pile stays free of rounding
        values = values.clip(self._lower, self._upper)
        labels = np.where(table > self._ends.mean(axis=0), self._most, self._least)
        values = np.where(self._is_number, values, labels)
        grid = np.where(drawn & ~self._known, values, start)[-self._parts[-1][0].shape[0] :]
        return lambda indices: grid[tuple(indices.T)]

    def _run(self, table: np.ndarray, known: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Sweep over a standard `table` in place, and return a mask of the columns it drew."""
        counts = known.sum(axis=0)
        variables = [
            v for v in self._variables if _FEWEST_KNOWN <= counts[v.columns[0]] < len(table)
        ]
        sweeps = 1
        if 1 < len(variables) <= _MANY_VARIABLES:
            affordable = _OPERATIONS / _sweep_cost(len(table), len(counts), len(variables))
            sweeps = int(np.clip(affordable, _FEWEST_SWEEPS, _MOST_SWEEPS))
        slopes: dict[_Variable, np.ndarray] = {}
        for variable in sweeps * variables:
            rows = np.asarray(known[:, variable.columns].all(axis=1))
            if variable.is_category:
                self._draw_category(table, variable, rows, slopes, rng)
            else:
                self._draw_number(table, variable.columns[0], rows, rng)
        return np.isin(np.arange(table.shape[1]), [c for v in variables for c in v.columns])

    def _draw_number(
        self, table: np.ndarray, column: int, known: np.ndarray, rng: np.random.Generator
    ) -> None:
        """Draw the gaps of a numeric column, within their bounds."""
        chosen, gaps = self._curved[column], ~known
        within_range = table[:, chosen].clip(*self._ends[:, chosen])
        curved = nonlinear_features(within_range, self._is_number[chosen])
        predictors = np.delete(table, column, axis=1)
        found = draw_numbers(predictors, curved, table[known, column], known, rng)
        least, most = self._ends[:, column]
        means = found.means.clip(least - _OVERSHOOT, most + _OVERSHOOT)
        values = means + self._noise_factor * found.noise
        values = np.where(np.isnan(found.piles), values, found.piles)

        low, high = self._low[gaps, column], self._high[gaps, column]
        redrawn = self._tight[gaps, column] & ((values < low) | (values > high)) & (low < high)
        if redrawn.any():
            spreads = np.maximum(found.spreads[redrawn], _SMALLEST_SPREAD)
            levels = rng.random(len(spreads))
            values[redrawn] = quantile(means[redrawn], spreads, low[redrawn], high[redrawn], levels)
        table[gaps, column] = values.clip(low, high)

    def _draw_category(
        self,
        table: np.ndarray,
        variable: _Variable,
        known: np.ndarray,
        slopes: dict[_Variable, np.ndarray],
        rng: np.random.Generator,
    ) -> None:
        """Draw a category's gaps. `slopes` keeps its last parameters, from which the next start."""
        columns = variable.columns
        off, on = self._ends[:, columns]
        is_on = table[:, columns][known] > (off + on) / 2
        first = int(len(columns) == 1)  # a lone indicator is that of the second class
        classes = is_on[:, 0].astype(np.int64) if first else is_on.argmax(axis=1)
        predictors = np.delete(table, columns, axis=1)
        start = np.zeros((predictors.shape[1] + 1, len(columns) + first))
        if variable not in slopes and not first:  # the classes must first settle among themselves
            draw_classes(predictors, classes, known, start, rng)
        drawn = draw_classes(predictors, classes, known, slopes.setdefault(variable, start), rng)
        is_on = drawn[:, None] == np.arange(len(columns)) + first
        table[np.ix_(~known, np.array(columns))] = np.where(is_on, on, off)

    def passes_trial(self, held: HeldOut) -> bool:
        """Try the chain on the held-out entries, correct its spread, and tell whether to use it."""
        has_gaps = ~self._known.all(axis=0)
        held = held.take((held.pilots == 0) & has_gaps[held.indices[:, 1]])
        if len(held.scores) < _FEWEST_HELD:
            return True
        cells = tuple(held.indices.T)
        known = self._known.copy()
        known[cells] = False
        truth = self._standard(self._given)[cells]
        to_own_scale = np.resize(self._units.scale, len(self._scales)) / self._scales
        errors = held.scores * held.reaches * to_own_scale[cells[1]]

        rng, copies = np.random.default_rng(0), []
        for _ in range(_TRIAL_COPIES):
            table = self._standard(self._start(rng))
            noise = rng.permutation(held.scores) * held.reaches * to_own_scale[cells[1]]
            table[cells] = truth - errors + noise
            self._run(table, known, rng)
            copies.append(table[cells])
        variances = np.var(copies, axis=0, ddof=1)
        squares = (np.mean(copies, axis=0) - truth) ** 2 - variances / _TRIAL_COPIES

        numbers = self._is_number[cells[1]]
        if numbers.sum() >= _FEWEST_HELD and _differ(squares[numbers], variances[numbers]):
            ratio = squares[numbers].mean() / max(variances[numbers].mean(), _SMALLEST_SPREAD)
            self._noise_factor = float(np.clip(math.sqrt(max(ratio, 0.0)), *_NOISE_FACTORS))
        is_worse = squares.mean() > _CLEARLY_WORSE * np.mean(errors**2)
        return not (is_worse and _differ(squares, errors**2))


def _differ(first: np.ndarray, second: np.ndarray) -> bool:
    """Tell whether the means of paired numbers differ by more than chance explains."""
    differences = first - second
    return bool(abs(differences.mean()) > _SIGNIFICANT * differences.std() / len(first) ** 0.5)
