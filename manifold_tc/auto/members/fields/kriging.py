"""Kriging: the mean of a Gaussian process, of the values or of what Bayesian CP leaves over.

Its cost follows the cells, so it is tried on tensors that can be held dense, and on larger ones
if a mode is ordered.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...backends.kriging.learning import COPIES, CovarianceLearner, Round
from ...backends.kriging.mode_covariances import has_matrix
from ...backends.kriging.problem import KrigingProblem
from ...backends.kriging.search import scored_rounds
from ...backends.kriging.solver import solve_roughly
from ...data.axes import Axes
from ...data.entries import slice_counts
from ...data.memory import memory_limit
from ...data.observations import Observations, trusted
from ...data.ordering import find_ordered
from ...tensors.blend import DenseTensor
from ..ensemble import CELLS_PER_ENTRY, Ensemble, Member
from ..kinds import Kind
from ..units import Transform
from ..work import Work

FAR_BEHIND = 1.6  # times the least error: more rounds are unlikely to close such a gap
_BEATS_BASELINE = 0.99  # of its error: above this, nothing has been learnt
_MOST_CELLS, _MOST_ORDERED_CELLS = 2_000_000, 40_000_000  # an order makes it worth more time
_CELL_BYTES = 8  # double precision, to be safe
_PATCHY = 0.3  # share of held-out entries in holes; fewer hardly sway what is learnt
_RELEARN, _REFIT_ROUNDS = 0.5, 2  # at this share the refit learns again, for a little longer
_REFIT_CARE = 5.0  # the refit is returned, so it is solved this much closer than a trial
# Rounds of learning trade accuracy for time. With no order, smooth kernels have little to learn.
_ROUNDS, _SMOOTH_ROUNDS, _UNORDERED_ROUNDS = 8, 6, 2
_SMALL_CELLS = 20_000  # learning again costs little
_LOCAL = 1.15  # a Markov field within this factor of the best leaves no covariance worth learning
_LARGE_CELLS, _LARGE_ROUNDS = 3_000_000, 4


def suits_kriging(ensemble: Ensemble) -> bool:
    """Whether kriging has something to learn, and can afford to."""
    shape, cells = ensemble.obs.shape, ensemble.cells
    if ensemble.ordered:
        most = min(max(_MOST_CELLS, CELLS_PER_ENTRY * len(ensemble.obs)), _MOST_ORDERED_CELLS)
        return cells <= most and _CELL_BYTES * COPIES * cells < 0.5 * memory_limit()
    learnable = any(size > 1 and has_matrix(shape, mode) for mode, size in enumerate(shape))
    return learnable and ensemble.is_dense and cells <= _MOST_CELLS


class _Frame:
    """The part of the tensor that is kriged: without margins of land, and with empty slices that
    bring each long mode to a length with a quick transform.
    """

    def __init__(self, ensemble: Ensemble) -> None:
        from scipy.fft import next_fast_len

        whole, self._margins = ensemble.obs.shape, []
        for mode, size in enumerate(whole):
            wanted = ensemble.domain.any(tuple(k for k in range(len(whole)) if k != mode))
            used = np.flatnonzero(wanted | (slice_counts(ensemble.obs, mode) > 0))
            self._margins.append((int(used[0]), size - 1 - int(used[-1])))
        self._box = tuple(slice(a, n - b) for (a, b), n in zip(self._margins, whole, strict=True))
        self._inner = tuple(part.stop - part.start for part in self._box)
        self._shape = tuple(
            next_fast_len(size, real=True)
            if mode in ensemble.ordered and not has_matrix(self._inner, mode)
            else size
            for mode, size in enumerate(self._inner)
        )

    def entries(self, obs: Observations) -> Observations:
        corner = np.array([part.start for part in self._box], obs.indices.dtype)
        indices = obs.indices - corner if corner.any() else obs.indices
        return trusted(indices, obs.values, obs.weights, Axes(self._shape))

    def inside(self, values: np.ndarray) -> np.ndarray:
        padding = [(0, size - own) for size, own in zip(self._shape, self._inner, strict=True)]
        return np.pad(values[self._box], padding, "symmetric")

    def outside(self, values: np.ndarray) -> np.ndarray:
        values = values[tuple(map(slice, self._inner))]
        return np.pad(values, self._margins, "edge") if np.any(self._margins) else values


def kriging_members(
    ensemble: Ensemble, bases: Sequence[Member] = (), levels: np.ndarray | None = None
) -> Work:
    """Add kriging with smooth kernels and with learnt covariances.

    With `bases` it models the residuals of their mean, and with `levels` the values over those.
    """
    scale = np.ones_like(ensemble.zero) if levels is None else levels
    patchy = bool(ensemble.imitating.mean() > _PATCHY)
    lost_fibres = sum(h.share for h in ensemble.found_holes if h.kind != "blocks" and not h.along)
    frame = _Frame(ensemble)

    def relative(obs: Observations, trend: np.ndarray) -> Observations:
        return frame.entries(Transform(trend, scale).forward(obs))

    def current_trend() -> np.ndarray:
        parts = [base.tensor._expand() for base in bases] or [(levels is not None) * ensemble.zero]
        return np.asarray(sum(parts) / len(parts), np.float32)

    def with_trend(part: DenseTensor, trend: np.ndarray) -> DenseTensor:
        return DenseTensor(np.multiply(frame.outside(part.values), scale, dtype=np.float32) + trend)

    def as_member(kind: Kind, learnt: Round) -> Member:
        covariance, reg, schedule = learnt.covariance, learnt.reg, tuple(done)

        def refit(member: Member) -> Work:
            latest = current_trend()
            obs = relative(ensemble.obs, latest)
            chosen = covariance, reg
            if not bases and (lost_fibres > _RELEARN or ensemble.cells <= _SMALL_CELLS):
                # A covariance has few fibres to learn from, and so gains by the held-out entries.
                again = CovarianceLearner(obs, ordered, seed, None, patchy)
                for free, rounds in enumerate(schedule):
                    longer = rounds + _REFIT_ROUNDS if rounds else 0
                    for last in again.rounds(longer, bool(free), ensemble.deadline):
                        chosen = last.covariance, last.reg
                        yield
                        if ensemble.out_of_time():
                            return
            problem = KrigingProblem(obs, *chosen, np.float32, patchy)
            start = problem.point_near(frame.inside((member.tensor._expand() - trend) / scale))
            point = solve_roughly(problem, start, None, ensemble.deadline, care=_REFIT_CARE)
            if not ensemble.out_of_time():
                member.tensor = with_trend(problem.tensor(point), latest)
            yield

        tensor = with_trend(learnt.tensor, trend)
        return Member(kind, tensor, refit, quick=ensemble.is_small, serial=True, bases=bases)

    def score(learnt: Round) -> float:
        return ensemble.score(with_trend(learnt.tensor, trend))

    trend, seed = current_trend(), ensemble.control.seed
    train, ordered = relative(ensemble.train, trend), ensemble.ordered
    if levels is not None and ensemble.detects_order:  # the levels may have hidden an order
        ordered = tuple({*ordered, *find_ordered(train)})
    learner = CovarianceLearner(train, ordered, seed, None, patchy)
    field = ensemble.find(Kind.MARKOV_ANOMALIES) or ensemble.find(Kind.MARKOV)
    if not bases and field is not None:
        learner.start_from(frame.inside((field.tensor._expand() - trend) / scale))
    done = [0, 0]  # rounds of each stage
    most = _ROUNDS if ensemble.cells <= _LARGE_CELLS else _LARGE_ROUNDS
    smooth_rounds = min(most, _SMOOTH_ROUNDS) if ensemble.ordered else _UNORDERED_ROUNDS
    kinds = Kind.SMOOTH_KRIGING, Kind.LEARNT_KRIGING
    if levels is not None:
        kinds = Kind.RELATIVE_SMOOTH_KRIGING, Kind.RELATIVE_LEARNT_KRIGING
    for free, rounds in ((False, smooth_rounds), (True, most)):
        if free and field is not None and field.error < _LOCAL * ensemble.best.error:
            return
        kind = Kind.KRIGED_RESIDUALS if bases else kinds[free]
        stage = scored_rounds(learner, score, free, rounds, ensemble.deadline)
        for count, (learnt, error) in enumerate(stage):
            done[free] += 1
            ensemble.add(as_member(kind, learnt))
            yield
            bar = min(FAR_BEHIND * ensemble.best.error, _BEATS_BASELINE * ensemble.baseline.error)
            if ensemble.out_of_time() or (free and count and error > bar):
                return
