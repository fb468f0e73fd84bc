"""The named methods CP, Tucker and TT as members.

A sampler's mean is never exact, and these are: with no penalty they recover data of an exact rank
to rounding. Their own searches can also succeed near the fewest entries that determine a model,
where a chain finds nothing. The backends are compiled, so they are imported late.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ....data.indices import pick
from ....methods.base import Fit, Method, as_method
from ....methods.search import resolve
from ....solvers.status import Status
from ....tensors.cp import CPTensor
from ....tensors.factored import FactoredTensor
from ....tensors.tucker_ranks import attainable_rank
from ...protocol import EXACT, Fitted, Member, Task
from .bayesian_cp import BayesianCP, is_late, latest_draws, plain_chain, spectra
from .encoding import FARTHEST_ORIGIN, Encoding, label_encoding
from .factor_model import factor_model

# A chain's held-out error that only data of an exact rank allow.
_SHARP = 0.003
# Below this held-out error a loose tolerance is what limits a fit, so it is solved in full.
_POLISH_BELOW = 1e-3
_POLISH_ITERATIONS = 100
# Rounds of alternating between the offset and the model, each a warm fit.
_OFFSET_ROUNDS = 3
# The seconds for each index of an entry: of one fit, and of a search over ranks and weights.
_FIT_SECONDS = 1e-6
_SEARCH_SECONDS = 5e-6
# In a search, a slice costs as much as so many indices.
_INDICES_PER_SLICE = 30

# Reading a multilinear rank from a chain's singular values.
# A chain that errs more than this share of the baseline's error has no rank to show.
_READABLE = 0.9
# The least error to expect of a sampler in single precision.
_SAMPLER_FLOOR = 1e-3
# The ratio of successive singular values that marks a rank.
_GAP = 2.5
# What a rank leaves out must pass for noise: it is below this share of the held-out error.
_TAIL = 0.7
# So few entries show no rank, but the lowest ones are cheap to try.
_FEW_ENTRIES = 400
_LOWEST_RANKS = (1, 2, 3)
# With more parameters for each entry, a fit with no penalty only interpolates.
_MOST_PARAMETERS = 0.9

# A search holds out entries again, and needs this many in all, and for each slice.
_FEWEST_ENTRIES = 20
_FEWEST_PER_SLICE = 3
_FEWEST_FOR_TUCKER = 100
_FEWEST_FOR_TT = 200
# A Tucker fit within this factor of the chain's error shows that the rank is clear.
_TUCKER_NEAR_CHAIN = 1.1
# Within this factor of the noise, a search only varies the blend, and is made if it is so quick.
_NEAR_NOISE = 1.2
_QUICK_SECONDS = 0.5
# Above this share of the baseline's error, the members have found little.
_UNEXPLAINED = 0.7
# From this order, a Tucker core outgrows the data and CP finds no start.
_HIGH_ORDER = 5
# The widest spread of logarithms about their mean for which squares of the values stay finite.
_WIDEST_LOGARITHM = 100.0
# Whole numbers come back from standard units within this.
_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class _Candidate:
    """A `method` to fit under an `encoding`, and the tensor of scores to `start` from."""

    method: Method
    encoding: Encoding
    start: FactoredTensor | None = None


@dataclass(frozen=True)
class Decomposition(Member):
    """A member that is the best of a few fits of a named method.

    Attributes
    ----------
    method : Method, optional
        With every option chosen.
    encoding : Encoding, optional
        The scale on which it is fitted.
    """

    method: Method | None = None
    encoding: Encoding | None = None

    uses_threads = True
    time_share = 0.4

    @abstractmethod
    def candidates(self, task: Task) -> Iterator[_Candidate]:
        """Yield the fits to try. Options that their methods leave out are searched for."""

    def cost(self, task: Task) -> float:
        return _search_seconds(task)

    def cut_modes(self, task: Task) -> tuple[int, ...]:
        return ()  # blocks would be written out densely, and Bayesian CP remains without it

    def fit(self, task: Task, warm: Fitted | None = None) -> Fitted | None:
        if self.method is not None and self.encoding is not None:
            return self._refit(task, _Candidate(self.method, self.encoding), warm)
        best = None
        for candidate in self.candidates(task):
            if task.clock.expired() or (best is not None and best.error < EXACT):
                break
            result = self._try(task, candidate)
            if best is None or result.error < best.error:
                best = result
        return best

    def _try(self, task: Task, candidate: _Candidate) -> Fitted:
        """Fit a candidate roughly, and then in full if it is all but exact."""
        encoding = candidate.encoding
        found = _solve(task, candidate, rough=True)
        if encoding.link == "identity" and not encoding.origin.any():
            # The mean of the entries is only near the offset that leaves the rest of low rank.
            for _ in range(_OFFSET_ROUNDS):
                fitted = encoding.decode(task.shown, found.tensor)._values_at(task.entries.indices)
                offset = np.mean(task.entries.values - fitted)
                encoding = replace(encoding, origin=encoding.origin + offset)
                found = _solve(task, _Candidate(found.method, encoding, found.tensor), rough=True)
        if task.held.score(encoding.decode(task.shown, found.tensor)) < _POLISH_BELOW:
            found = _solve(task, _Candidate(found.method, encoding, found.tensor), rough=False)
        return self._result(task, found, encoding)

    def _refit(self, task: Task, candidate: _Candidate, warm: Fitted | None) -> Fitted:
        """Fit the chosen method, from the pilot's scores if they are of this tensor."""
        if warm is None:
            return self._result(task, _solve(task, candidate, rough=False), candidate.encoding)
        if warm.state is not None and warm.state.shape == task.shape:
            candidate = replace(candidate, start=warm.state)
        found = _solve(task, candidate, rough=warm.error > _POLISH_BELOW)
        return self._result(task, found, candidate.encoding, warm.error)

    def _result(
        self, task: Task, found: Fit, encoding: Encoding, pilot_error: float | None = None
    ) -> Fitted:
        scores = found.tensor
        model = factor_model(task, scores, encoding, pilot_error)
        member = replace(self, method=found.method, encoding=encoding)
        fill = encoding.decode(task.shown, scores)
        return member.result(task, model, fill, rank=scores.rank, state=scores)


def _solve(task: Task, candidate: _Candidate, rough: bool) -> Fit:
    """Fit a candidate to the task's entries, within the task's time."""
    control = replace(
        task.control.preliminary(),
        deadline=task.clock.deadline,
        rough=rough,
        max_iterations=None if rough else _POLISH_ITERATIONS,
    )
    start = None
    if candidate.start is not None:
        start = Fit(candidate.method, candidate.start, math.nan, Status.CONVERGED)
    found = resolve(candidate.method, candidate.encoding.targets(task.shown), control, start)
    if found.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    task.clock.cut_short |= found.status is Status.MAX_TIME
    return found


def _origins(task: Task) -> list[Encoding]:
    """Return the origins worth fitting at: the data's own, and their mean.

    Centring adds one to the rank, so the data's own comes first unless it is very far away.
    """
    zero = task.units.zero
    own = Encoding(zero, np.ones_like(zero))
    mean = Encoding(np.zeros_like(zero), np.ones_like(zero))
    if np.abs(zero).max() >= FARTHEST_ORIGIN:
        return [mean]
    chain = plain_chain(task)
    return [own, mean] if chain is not None and chain.error < _SHARP else [own]


@dataclass(frozen=True)
class ExactTucker(Decomposition):
    """Tucker with no penalty, at the rank where the singular values of Bayesian CP fall off.

    One that is `late` reads a chain that was run after the members for series and fields.
    """

    late: bool = False

    name = "Tucker"

    def suits(self, task: Task) -> bool:
        chain = plain_chain(task)
        return chain is not None and is_late(chain) == self.late and task.units.kind != "binary"

    def cost(self, task: Task) -> float:
        return _FIT_SECONDS * task.entries.indices.size

    def candidates(self, task: Task) -> Iterator[_Candidate]:
        chain = plain_chain(task)
        assert chain is not None
        estimate, shape, count = latest_draws(chain), task.shape, len(task.entries)
        for encoding in _origins(task):
            start = _shifted(estimate, -encoding.origin)
            ranks = []
            if chain.error < _READABLE * task.baseline_error:
                ranks.append(_clear_rank(start, chain.error, chain.state.chain.rank - 1))
            if count <= _FEW_ENTRIES:
                ranks += [attainable_rank(shape, [rank] * len(shape)) for rank in _LOWEST_RANKS]
            for rank in filter(None, dict.fromkeys(ranks)):
                method = as_method("tucker", {"rank": rank, "reg": 0.0})
                if method._parameter_count(shape) < _MOST_PARAMETERS * count:
                    yield _Candidate(method, encoding, start)

    def _refit(self, task: Task, candidate: _Candidate, warm: Fitted | None) -> Fitted:
        """On another hold-out, start from its chain too: a cold fit takes tens of times as long."""
        chain = plain_chain(task)
        if warm is not None or task.holdout is None or chain is None:
            return super()._refit(task, candidate, warm)
        start = _shifted(latest_draws(chain), -candidate.encoding.origin)
        return self._try(task, replace(candidate, start=start))


def _clear_rank(tensor: CPTensor, error: float, most: int) -> tuple[int, ...] | None:
    """Find the multilinear rank at which the spectra fall off, leaving less than `error` behind.

    Return None if some mode shows none within `most`, or if the rank is full.
    """
    error = max(error, _SAMPLER_FLOOR)
    ranks = []
    for size, values in zip(tensor.shape, spectra(tensor), strict=True):
        tails = np.sqrt(np.cumsum(values[::-1] ** 2))[::-1]
        has_gap = values[:-1] > _GAP * values[1:]
        falls_off = has_gap & (tails[1:] < _TAIL * error) & (values[:-1] > error / 2)
        if falls_off[:most].any():
            ranks.append(int(np.flatnonzero(falls_off[:most])[-1]) + 1)
        elif size <= most:
            ranks.append(size)
        else:
            return None
    return None if tuple(ranks) == tensor.shape else attainable_rank(tensor.shape, ranks)


def _shifted(tensor: CPTensor, shift: np.ndarray) -> CPTensor:
    """Add an array that broadcasts, and varies along one mode at most, as one more component."""
    mode = int(np.argmax(shift.shape))
    columns = [np.ones((size, 1)) for size in tensor.shape]
    columns[mode] = columns[mode] * shift.reshape(-1, 1)
    return CPTensor(tuple(map(np.hstack, zip(tensor.factors, columns, strict=True))))


def _search_seconds(task: Task) -> float:
    """Estimate the time of a search over ranks and weights."""
    return _SEARCH_SECONDS * (task.entries.indices.size + _INDICES_PER_SLICE * sum(task.shape))


def _is_at_noise_level(task: Task, chain: Fitted) -> bool:
    """Tell whether a chain's held-out error is little more than noise, which no search can fit.

    At a higher order than a matrix's, a chain may have taken weak structure for noise, so it must
    also have explained much.
    """
    noise = 1 / math.sqrt(chain.state.chain.precision)
    has_found_all = len(task.shape) == 2 or chain.error < _UNEXPLAINED * task.baseline_error
    return has_found_all and _SHARP < chain.error < _NEAR_NOISE * noise


def _suits_search(task: Task) -> bool:
    """Tell whether the entries can choose a rank, and look of low rank rather than smooth."""
    chain = plain_chain(task)
    fewest = max(_FEWEST_ENTRIES, _FEWEST_PER_SLICE * sum(task.shape))
    if chain is None or len(task.entries) < fewest:
        return False
    if _is_at_noise_level(task, chain) and _search_seconds(task) > _QUICK_SECONDS:
        return False
    has_clear_rank = task.error_of(ExactTucker.name) < _TUCKER_NEAR_CHAIN * chain.error
    return not task.roles.ordered or chain.error < _SHARP or has_clear_rank


@dataclass(frozen=True)
class SearchedCP(Decomposition):
    """CP with its own search for a rank and a weight."""

    name = "CP"

    def suits(self, task: Task) -> bool:
        only_the_chain = task.error_of(BayesianCP.name) <= task.best_error
        has_room = not task.settled or only_the_chain
        return task.units.kind != "binary" and has_room and _suits_search(task)

    def candidates(self, task: Task) -> Iterator[_Candidate]:
        for encoding in _origins(task):
            yield _Candidate(as_method("cp", {"center": False}), encoding)


@dataclass(frozen=True)
class LogisticCP(Decomposition):
    """CP of the log-odds, for data that hold two values only."""

    name = "logistic CP"

    def suits(self, task: Task) -> bool:
        return task.units.kind == "binary" and _suits_search(task)

    def candidates(self, task: Task) -> Iterator[_Candidate]:
        yield _Candidate(as_method("cp", {"loss": "logistic"}), label_encoding(task, "logistic"))


@dataclass(frozen=True)
class PoissonCP(Decomposition):
    """CP of the logarithms of rates, for skewed whole numbers or if the user asked for rates."""

    name = "Poisson CP"

    def suits(self, task: Task) -> bool:
        units = task.units
        if units.kind == "binary" or units.logged is not None or not _suits_search(task):
            return False
        if task.loss is not None and task.loss._takes_counts and units.mode is None:
            return True
        if units.kind != "skewed":
            return False
        values = units.from_standard(task.entries.values, task.entries.indices)
        return bool(np.abs(values - values.round()).max() < _ROUNDING)

    def candidates(self, task: Task) -> Iterator[_Candidate]:
        counts = Encoding(task.units.zero, 1 / task.units.scale, "exp")
        yield _Candidate(as_method("cp", {"loss": "poisson"}), counts)


@dataclass(frozen=True)
class SearchedTucker(Decomposition):
    """Tucker with its own search, where no other member has found much."""

    name = "Tucker"

    def suits(self, task: Task) -> bool:
        if len(task.shape) == 2 or task.units.kind == "binary" or self.name in task.results:
            return False
        is_needed = task.best_error > _UNEXPLAINED * task.baseline_error
        return is_needed and len(task.entries) >= _FEWEST_FOR_TUCKER and _suits_search(task)

    def cost(self, task: Task) -> float:
        return len(task.shape) * super().cost(task)  # it has a rank to find for each mode

    def candidates(self, task: Task) -> Iterator[_Candidate]:
        yield _Candidate(as_method("tucker", {"center": False}), _origins(task)[0])


@dataclass(frozen=True)
class TensorTrain(Decomposition):
    """A tensor train for data of high order, with its own search for a start, ranks and weight."""

    name = "tensor train"

    def suits(self, task: Task) -> bool:
        order = sum(size > 1 for size in task.shape)
        if order < _HIGH_ORDER or len(task.entries) < _FEWEST_FOR_TT:
            return False
        from ....backends.tt.method import MOST_CELLS

        return task.cells <= MOST_CELLS  # beyond which its scales overflow

    def candidates(self, task: Task) -> Iterator[_Candidate]:
        method, units = as_method("tt", {"center": False}), task.units
        if units.logged is not None and units.logged.all():
            # Products of many factors span decades, but a sum of them has low rank only as it is.
            logarithms = task.entries.values * pick(units.scale, task.entries.indices)
            if np.abs(logarithms).max() <= _WIDEST_LOGARITHM:
                unlogged = Encoding(np.zeros_like(units.scale), 1 / units.scale, "log")
                yield _Candidate(method, unlogged)
        yield _Candidate(method, _origins(task)[0])
