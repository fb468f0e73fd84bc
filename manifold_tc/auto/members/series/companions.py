"""Regression on the series that move with a target, carried across its gap.

A marker on a dancer's wrist, or a gauge on a river, leaves the straight line across a gap as its
*companions* leave theirs between the same two times:

    target(t) = line(t) + Σ_k β_k · (companion_k(t) − line_k(t)).

That is the best prediction if the regression's residual is a random walk, so `β` is fitted to the
*changes* over a few steps. Being linear, it reaches values that were never seen, which trees
cannot. The companions are the series whose changes differ least from the target's. Predictions from
the nearest few and from ever larger groups are averaged. A companion that is missing too is passed
over, which is why the model holds the covariance of the changes and not `β`. That covariance is
found by expectation maximisation (Little and Rubin, "Statistical analysis with missing data").

A flood reaches one gauge hours after another. So a companion may be taken with a *delay*, the peak
of the cross-correlation of the changes, if held-out entries gain by that.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ....data.grids import as_series, bridge_short_gaps, from_series, known_mean, nearest_known
from ....tensors.factored import DenseTensor, FactoredTensor
from ...protocol import Fitted, Member, Model, Task
from ...shown import Shown
from ..means import Means
from .preview import Preview

# The sizes of the groups of nearest companions, and the number that are kept to draw them from.
_GROUPS = (4, 6, 8, 12, 16)
_KEPT = 20
# With fewer entries in a series for each companion, the nearest ones are near by chance.
_ENTRIES_PER_COMPANION = 3
# Changes are taken over these numbers of steps: quick ones and slow ones.
_SPANS = (1, 8, 32)
# Companions are sought among so many series on each side, which keeps the cost linear.
_SEARCHED = 1024
# The ridge on a companion, as a share of the mean squared difference of its steps and the target's.
_RIDGE = 1e-3
# In shared units, the coefficients sum to about 1, so that a common move is followed exactly. This
# is the weight of that condition, beside the target's mean squared step.
_UNIT_SUM = 10.0
# A change weighs 1 / sqrt(its squared residual + this share of the mean one).
_USUAL_RESIDUAL = 0.3
# The rounds of expectation maximisation, and the most changes and patterns of gaps that it uses.
_ROUNDS = 8
_PREVIEW_ROUNDS = 3
_MOST_CHANGES = 3000
_MOST_PATTERNS = 64
# The preview takes so many targets, and must come within this factor of the best error.
_PREVIEW_TARGETS = 9
_PREVIEW_REACH = 1.1
# Where the data have one unit, shared units extrapolate more safely than a few targets can show.
# They are given up only if they err more by this factor.
_SHARED_LEEWAY = 2.0
# Delays are sought in the changes over this span, among so many of the last times. They reach
# this share of those times, and no further than a block's margin.
_DELAY_SPAN = 8
_DELAY_TIMES = 2400
_LONGEST_DELAY = 1 / 8
# A delay needs this squared correlation, and so many times the one without it.
_LEAST_EXPLAINED = 0.2
_DELAY_GAIN = 2.0
# Delays must cut the preview's error to this share, since some are found by chance.
_DELAYED_ERROR = 0.8
# Times on each side of a block, to bridge the gaps at its edge.
_MARGIN = 300
_SECONDS_PER_CELL = 2e-6
_SECONDS_PER_SERIES = 1e-2


@dataclass(frozen=True, eq=False)
class CompanionModel(Model):
    """The regressions of some series on their companions.

    Attributes
    ----------
    companions : ndarray of int, shape (targets, most)
        The nearest come first.
    systems : ndarray of shape (targets, most, most + 1)
        The normal equations on all of them: the matrix with its ridge, and then the right side.
    scales : ndarray of shape (series,)
        Each series is multiplied by this first, to bring back units that all of them share.
    delays : ndarray of int, shape (targets, most), or None
        The steps by which a target follows each of its companions.
    """

    companions: np.ndarray
    systems: np.ndarray
    scales: np.ndarray
    delays: np.ndarray | None = None

    def predict(self, shown: Shown) -> FactoredTensor:
        time = shown.roles.growing
        series = as_series(shown.grid, time)
        values = self.predict_targets(series, np.arange(series.shape[1]))
        values = from_series(values, time, shown.shape)
        return DenseTensor(np.where(np.isnan(values), shown.fills[Means.name]._expand(), values))

    def predict_targets(self, series: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Predict the columns of `series` that it has learnt. One with no other entry is NaN."""
        series = series * self.scales
        bridged = np.ascontiguousarray(bridge_short_gaps(series, 0).T)
        result = np.empty((len(series), len(targets)))
        for row, target in enumerate(targets):
            companions = bridged[self.companions[row]]
            if self.delays is not None:
                companions = _delayed(companions, self.delays[row])
            line, departures = _departures(series[:, target], companions)
            usable = ~np.isnan(departures)
            codes = usable @ (1 << np.arange(usable.shape[1]))
            _, firsts, pattern = np.unique(codes, return_index=True, return_inverse=True)
            slopes = _mean_slopes(self.systems[row], usable[firsts])
            departures[~usable] = 0.0
            result[:, row] = line + np.einsum("tk,tk->t", departures, slopes[pattern])
        return result / self.scales[targets]

    @property
    def needs(self) -> tuple[str, ...]:
        return (Means.name,)

    @property
    def margin(self) -> int:
        return _MARGIN


def _departures(target: np.ndarray, companions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the target's line, and by how much each of the (k, times) companions leaves its own.

    At each time, all the lines run between the target's entries on either side. The departures
    have shape (times, k), and are NaN where a companion lacks one of those three times.
    """
    size = len(target)
    before, after = nearest_known(~np.isnan(target))
    before, after = np.where(before < 0, after, before), np.where(after == size, before, after)
    alone = before == size
    before, after = before.clip(0, size - 1), after.clip(0, size - 1)
    share = (np.arange(size) - before) / np.where(after > before, after - before, np.inf)
    line = np.where(alone, np.nan, (1 - share) * target[before] + share * target[after])
    lines = (1 - share) * companions[:, before] + share * companions[:, after]
    return line, (companions - lines).T


def _mean_slopes(system: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """For each row of the mask `usable`, average the slopes over the groups of nearest ones."""
    nearest = np.argsort(~usable, axis=1, kind="stable")
    rows = np.arange(len(usable))[:, None]
    sizes = sorted({min(size, len(system)) for size in _GROUPS})
    slopes = np.zeros(usable.shape)
    for size in sizes:
        group = nearest[:, :size]
        used = usable[rows, group]
        matrices = system[group[:, :, None], group[:, None]]
        matrices = np.where(used[:, :, None] & used[:, None], matrices, np.eye(size))
        sides = used * system[group, -1]
        slopes[rows, group] += np.linalg.solve(matrices, sides[..., None])[..., 0]
    return slopes / len(sizes)


def _distances(series: np.ndarray, targets: np.ndarray, shared_units: bool) -> np.ndarray:
    """Say how unlike each of the `targets` every series moves, with shape (targets, series).

    It is the logarithm of the mean square that a series leaves of the target's changes, summed over
    the spans: as it is in shared units, and else after scaling by least squares.
    """
    total = np.zeros((len(targets), series.shape[1]))
    for span in _SPANS:
        changes = series[span:] - series[:-span]
        known = (~np.isnan(changes)).astype(float)
        changes = np.nan_to_num(changes)
        counts = known[:, targets].T @ known
        own = (changes[:, targets] ** 2).T @ known + 1e-12
        other = known[:, targets].T @ changes**2 + 1e-12
        mixed = changes[:, targets].T @ changes
        left = own + other - 2 * mixed if shared_units else own - mixed**2 / other
        # One pseudo-step that is not explained keeps a short overlap from looking like a match.
        total += np.log(left.clip(0) / own + 1 / (counts + 1))
    total[np.arange(len(targets)), targets] = np.inf
    return total


def _nearest(series: np.ndarray, targets: np.ndarray, shared_units: bool) -> np.ndarray:
    """List the companions of each of the rising `targets`, the nearest first."""
    most = min(_KEPT, series.shape[1] - 1)
    parts = []
    for batch in np.split(targets, np.flatnonzero(np.diff(targets // _SEARCHED)) + 1):
        first = max(batch[0] - _SEARCHED, 0)
        nearby = series[:, first : batch[-1] + _SEARCHED]
        distances = _distances(nearby, batch - first, shared_units)
        parts.append(first + np.argsort(distances, axis=1)[:, :most])
    return np.vstack(parts).astype(np.int32)


def _find_delays(series: np.ndarray, targets: np.ndarray, companions: np.ndarray) -> np.ndarray:
    """Give the steps by which each target follows its (targets, most) `companions`, or 0."""
    from scipy.fft import irfft, next_fast_len, rfft

    recent = series[-_DELAY_TIMES:]
    changes = recent[_DELAY_SPAN:] - recent[:-_DELAY_SPAN]
    changes = np.nan_to_num(changes - known_mean(changes, 0)).T
    changes /= np.linalg.norm(changes, axis=1, keepdims=True) + 1e-12
    longest = int(_LONGEST_DELAY * len(recent))
    size = next_fast_len(len(recent) + longest, real=True)
    spectra, lags = rfft(changes, size), np.arange(-longest, longest + 1)
    delays = np.zeros(companions.shape, np.int32)
    for row, (target, nearest) in enumerate(zip(targets, companions, strict=True)):
        explained = irfft(spectra[target] * spectra[nearest].conj(), size)[:, lags] ** 2
        needed = np.maximum(_DELAY_GAIN * explained[:, longest], _LEAST_EXPLAINED)
        delays[row] = lags[explained.argmax(axis=1)] * (explained.max(axis=1) > needed)
    return delays


def _delayed(rows: np.ndarray, delays: np.ndarray) -> np.ndarray:
    """Move each row of (k, times) later by its delay, with NaN where nothing moves in."""
    sources = np.arange(rows.shape[1]) - delays[:, None]
    inside = sources.clip(0, rows.shape[1] - 1)
    return np.where(inside == sources, np.take_along_axis(rows, inside, 1), np.nan)


def _changes(table: np.ndarray) -> np.ndarray:
    """Stack the changes of the columns over each span, at times when the last one has them."""
    changes = np.vstack([(table[span:] - table[:-span]) / span for span in _SPANS])
    changes = changes[~np.isnan(changes[:, -1])]
    return changes[:: 1 + len(changes) // _MOST_CHANGES]


def _covariance(changes: np.ndarray, rounds: int) -> np.ndarray:
    """Estimate the mean products of columns with gaps, robust to the last one's residuals."""
    width = changes.shape[1]
    codes = np.isnan(changes) @ (1 << np.arange(width))
    _, firsts, pattern, counts = np.unique(codes, True, True, True)
    common = np.argsort(-counts, kind="stable")[:_MOST_PATTERNS]
    missing = np.isnan(changes[firsts[common]])
    both_missing = missing[:, :, None] & missing[:, None]
    known = np.nan_to_num(np.vstack([changes[pattern == number] for number in common]))
    ends = np.cumsum(counts[common])
    starts = ends - counts[common]

    # It starts from the complete rows, and a little of each column's own variance.
    variances = known_mean(changes**2, 0)[0] + 1e-12
    complete = changes[codes == 0]
    covariance = (complete.T @ complete + np.diag(variances)) / (len(complete) + 1)
    for _ in range(rounds):
        precision = np.linalg.inv(covariance)
        # For each pattern, the covariance of its missing columns given the others.
        spreads = both_missing * np.linalg.inv(np.where(both_missing, precision, np.eye(width)))
        filled, pulls = known.copy(), known @ precision
        for start, end, spread in zip(starts, ends, spreads, strict=True):
            filled[start:end] -= pulls[start:end] @ spread
        squares = (filled @ precision[-1] / precision[-1, -1]) ** 2
        weights = (squares + _USUAL_RESIDUAL * squares.mean() + 1e-30) ** -0.5
        unseen = np.tensordot(np.add.reduceat(weights, starts), spreads, 1)
        covariance = ((filled.T * weights) @ filled + unseen) / weights.sum()
        covariance += np.diag(1e-9 * variances)
    return covariance


def _normal_equations(changes: np.ndarray, shared_units: bool, rounds: int) -> np.ndarray:
    """Set up the regression of the last column of `changes` on the other ones."""
    if not len(changes):
        return np.eye(changes.shape[1])[:-1]  # all the slopes are 0
    covariance = _covariance(changes, rounds)
    system = covariance[:-1].copy()
    squares = np.diag(system).copy()
    if shared_units:
        system += _UNIT_SUM * covariance[-1, -1]
        squares += covariance[-1, -1] - 2 * covariance[-1, :-1]
    system[:, :-1] += np.diag((_RIDGE + 1 / len(changes)) * squares)
    return system


def learn_companions(
    series: np.ndarray,
    targets: np.ndarray,
    scales: np.ndarray | None,
    rounds: int = _ROUNDS,
    delayed: bool = False,
) -> CompanionModel:
    """Find and fit the companions of some columns of (times, series), with NaN in its gaps.

    `scales` bring the columns to shared units. With None, each is in a unit of its own. If
    `delayed`, a companion may lead or follow its target.
    """
    shared_units = scales is not None
    scales = np.ones(series.shape[1]) if scales is None else scales
    series = series * scales
    companions = _nearest(series, targets, shared_units)
    bridged = bridge_short_gaps(series, 0)
    delays = _find_delays(series, targets, companions) if delayed else None
    systems = []
    for row, target in enumerate(targets):
        nearest = bridged[:, companions[row]]
        if delays is not None:
            nearest = _delayed(nearest.T, delays[row]).T
        changes = _changes(np.column_stack([nearest, series[:, target]]))
        systems.append(_normal_equations(changes, shared_units, rounds))
    return CompanionModel(companions, np.array(systems), scales, delays)


@dataclass(frozen=True)
class Companions(Member):
    """Each series from its companions.

    With `shared_units`, they move by the same amounts. If `delayed`, they move at other times.
    """

    name = "regression on companion series"
    predicting_share = 0.5

    shared_units: bool | None = None
    delayed: bool = False

    def suits(self, task: Task) -> bool:
        time = task.roles.time
        if time is None or not task.is_dense or task.settled or task.cells == task.shape[time]:
            return False
        entries_per_series = len(task.entries) * task.shape[time] / task.cells
        if entries_per_series < _ENTRIES_PER_COMPANION * _KEPT:
            return False
        if any(_preview_error(task, shared) < _PREVIEW_REACH for shared in (True, False)):
            return True
        return _preview_error(task, False, delayed=True) < _DELAYED_ERROR * _PREVIEW_REACH

    def cost(self, task: Task) -> float:
        series = task.cells / task.shape[task.roles.growing]
        return _SECONDS_PER_CELL * task.cells + _SECONDS_PER_SERIES * series

    def fit(self, task: Task, warm: Fitted | None = None) -> Fitted | None:
        if self.shared_units is None:
            return self._with_settings(task).fit(task)
        series = as_series(task.shown.grid, task.roles.growing)
        targets, scales = np.arange(series.shape[1]), _scales(task, self.shared_units)
        model = learn_companions(series, targets, scales, delayed=self.delayed)
        setting = "in shared units" if self.shared_units else ""
        return self.result(task, model, setting="with delays" if self.delayed else setting)

    def _with_settings(self, task: Task) -> Companions:
        """Choose the units and the delays by previews."""
        shared, own = _preview_error(task, True), _preview_error(task, False)
        if _preview_error(task, False, delayed=True) < _DELAYED_ERROR * min(shared, own):
            return replace(self, shared_units=False, delayed=True)
        leeway = _SHARED_LEEWAY if task.units.mode is None else 1.0
        return replace(self, shared_units=shared <= leeway * own)


def _scales(task: Task, shared_units: bool) -> np.ndarray | None:
    """Give the factors that bring each series back to the user's unit, if that is shared."""
    if not shared_units:
        return None
    scales = as_series(np.broadcast_to(task.units.scale, task.shape), task.roles.growing)[0]
    return scales / np.median(scales)


def _preview_error(task: Task, shared_units: bool, delayed: bool = False) -> float:
    """Fit a few targets, and divide their held-out error by that of the best member."""
    series = as_series(task.shown.grid, task.roles.growing)
    preview = Preview(task, _PREVIEW_TARGETS, len(series))
    targets, scales = preview.columns, _scales(task, shared_units)
    if delayed and not _find_delays(series, targets, _nearest(series, targets, False)).any():
        return np.inf
    model = learn_companions(series, targets, scales, _PREVIEW_ROUNDS, delayed)
    return preview.relative_error(np.nan_to_num(model.predict_targets(series, targets)))
