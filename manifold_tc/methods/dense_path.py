"""The dense path of ``"cp"``, ``"tucker"`` and ``"tt"``, for data with few gaps.

The backends' kernels visit each observed entry, with its indices. Where most cells are observed,
matrix products over the whole array do the same work several times sooner. `decompositions.gaps`
has those sweeps. This file decides when they pay, and runs them under the caller's limits on the
backend's own objective. They converge only linearly, so a fit that is slow goes on in the backend.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import MISSING, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..data.entries import Entries, cached, slice_counts
from ..data.memory import TooLargeError, require_dense
from ..data.observations import Observations, known_cells
from ..decompositions.gaps import FORMS, Form, GappedArray, Iterate, first_model, iterates
from ..decompositions.splits import squared_norm
from ..problems.base import Problem
from ..solvers.driver import Control, Step, Steps, drive
from ..solvers.status import Record, Status
from ..tensors.factored import FactoredTensor
from .base import Fit, Method, method_named

# Nanoseconds of a sweep on one core. Only their ratios matter.
_DENSE_PER_CELL = 6.0
_DENSE_PER_CELL_AND_RANK = 0.3
_SPARSE_PER_INDEX = 5.0
_SPARSE_PER_INDEX_AND_RANK = 0.5
#: With fewer cells, either path takes moments, and the backends' starts are the more careful.
_LEAST_CELLS = 150_000
#: With fewer entries for each parameter, filled gaps hold a poor model in place.
_LEAST_ENTRIES_PER_PARAMETER = 10
_COPIES = 4  # dense arrays that a fit may hold
_LARGEST_ENERGY = 1e60  # within this sum of squares and its inverse, no product leaves the floats
#: The options that the dense path obeys. Any other must have its default.
_OBEYED = ("rank", "reg", "center", "folds", "loss")

#: The sweeps after which the backend takes over. CP's own solver is no quicker than these.
_MOST_SWEEPS = {"cp": 500, "tucker": 60, "tt": 60}
_MOST_ROUGH_SWEEPS = 30
_ROUGH_DECREASE = 1e-3  # a rough fit ends when a sweep lowers its cost by less than this share
_DECREASE_PER_ENTRY = 1e-12  # CP's tolerance on that share, as in its backend
_LOOSEST_DECREASE = 1e-5
_RECENT_SWEEPS = 3  # where decreases fall slowly, one small one is no convergence
_QUICK = 0.1  # they fall quickly if each is below this share of the last
_STEP_TOLERANCE = 1e-10  # the tolerance of the other forms, on the distance left over the signal
_SETTLED = 1e-3  # a distance left of this share of the residual changes the cost by 1e-6
_SLOWEST_RATE = 0.99  # the most that is assumed for the ratio of one step to the last
_LEAST_SIGNAL = 1e-3  # the share of the data that counts as signal, however large their mean


def fit_entries(method: Method, obs: Entries, control: Control, start: Fit | None) -> Fit:
    """Do as ``method.fit_entries``, by the dense path if that is expected to be quicker.

    Parameters
    ----------
    method : Method
        With every option resolved.
    obs : Entries
        Canonical.
    control : Control
    start : Fit or None

    Returns
    -------
    Fit
    """
    if not suits(method, obs):
        return method.fit_entries(obs, control, start)
    assert isinstance(obs, Observations)
    fit = _fit_densely(method, obs, control, None if start is None else start.tensor)
    done = len(fit.history)
    left = None if control.max_iterations is None else control.max_iterations - done
    if fit.status is not Status.MAX_ITERATIONS or left == 0 or control.rough:
        return fit
    return _continued(fit, obs, replace(control, max_iterations=left))


def suits(method: Method, obs: Entries) -> bool:
    """Whether the dense path minimises the objective of `method`, and should do so sooner."""
    if not (isinstance(obs, Observations) and obs.weights is None and _is_plain(method)):
        return False
    cells = math.prod(obs.shape)
    if cells < _LEAST_CELLS or obs._is_complex:
        return False
    rank = float(np.max(method._option_values["rank"]))
    dense = cells * (_DENSE_PER_CELL + _DENSE_PER_CELL_AND_RANK * rank)
    sparse = len(obs) * len(obs.shape) * (_SPARSE_PER_INDEX + _SPARSE_PER_INDEX_AND_RANK * rank)
    if dense >= sparse:  # this spares sparse data the counts below
        return False
    if len(obs) < _LEAST_ENTRIES_PER_PARAMETER * method._parameter_count(obs.shape):
        return False
    # A dense sweep moves a slice only by its observed share of what the backend's would.
    shares = [slice_counts(obs, mode).min() * size / cells for mode, size in enumerate(obs.shape)]
    if dense >= sparse * min(shares):
        return False
    try:
        require_dense(obs.shape, _COPIES, "A fit", "")
    except TooLargeError:
        return False
    with np.errstate(over="ignore"):
        energy = cached(obs, "squared norm", lambda: squared_norm(obs.values))
    return 1 / _LARGEST_ENERGY < energy < _LARGEST_ENERGY


def _is_plain(method: Method) -> bool:
    """Whether `method` is one of the three, at a rank, and asks for nothing but least squares."""
    if method.name not in FORMS or type(method) is not method_named(method.name):
        return False
    options = method._option_values
    for option in fields(method):
        default = option.default
        value = options[option.name]
        is_default = default is not MISSING and type(value) is type(default) and value == default
        if option.name not in _OBEYED and not is_default:
            return False
    # Above 1, a weight on the whole tensor's norm outweighs the data, and the backend says so.
    is_heavy = method.name != "cp" and (options["reg"] or 0.0) > 1
    return options["rank"] is not None and method.loss_function._is_plain_squared and not is_heavy


@contextmanager
def borrowed_array(obs: Observations) -> Iterator[GappedArray]:
    """Lend the entries as a dense array. It leaves their cache meanwhile, as fits write to it."""
    data = obs._cache.pop("gapped array", None) or GappedArray(known_cells(obs), obs.values)
    yield data
    obs._cache["gapped array"] = data


def _fit_densely(
    method: Method, obs: Observations, control: Control, known: FactoredTensor | None
) -> Fit:
    """Sweep from a start near `known`, until convergence, a limit, or the most dense sweeps."""
    options = method._option_values
    form = FORMS[method.name](options["rank"], options["reg"], control.deadline)
    most = _MOST_ROUGH_SWEEPS if control.rough else _MOST_SWEEPS[method.name]
    if control.max_iterations is not None:
        most = min(most, control.max_iterations)
    with borrowed_array(obs) as data:
        rng = np.random.default_rng(control.seed)
        interrupted = False
        try:
            model = first_model(data, form, known, rng)
        except KeyboardInterrupt:  # the quickest start is then the result
            model = first_model(data, replace(form, deadline=-math.inf), known, rng)
            interrupted, most = True, 0
        steps, tol = _steps_and_tolerance(iterates(data, form, model), form, data, control)
        problem = _DeferredProblem(method, obs, model)
        limits = replace(control, max_iterations=most)
        found = drive(problem, steps, limits, tol=tol, max_iterations=most)
    tensor = problem.tensor(found.point)
    if method.name != "cp":
        method = method._with_options(rank=tensor.rank)
    status = Status.INTERRUPTED if interrupted else found.status
    return Fit(method, tensor, found.cost, status, found.history)


def _steps_and_tolerance(
    sweeps: Iterator[Iterate], form: Form, data: GappedArray, control: Control
) -> tuple[Steps, float]:
    """Measure the sweeps as the backend would, so that a user's `tol` keeps its meaning."""
    if control.rough:
        return _steps_by_decrease(sweeps), _ROUGH_DECREASE
    if form.has_momentum:
        entries = data.known_share * data.array.size
        return _steps_by_decrease(sweeps), min(_DECREASE_PER_ENTRY * entries, _LOOSEST_DECREASE)
    return _steps_by_distance(sweeps, data, stops_at_noise=control.tol is None), _STEP_TOLERANCE


def _steps_by_decrease(sweeps: Iterator[Iterate]) -> Steps:
    """Yield steps whose error is the cost's relative decrease, at its largest in recent sweeps."""
    last = next(sweeps)
    yield Step(list(last.model._arrays), last.cost)
    decreases = [math.inf]
    for new in sweeps:
        decrease = (last.cost - new.cost) / (new.cost or 1.0)
        is_quick = decrease < _QUICK * decreases[-1] < math.inf
        decreases.append(decrease)
        error = decrease if is_quick else max(decreases[1:][-_RECENT_SWEEPS:])
        yield Step(list(new.model._arrays), new.cost, error)
        last = new
    yield Step(list(last.model._arrays), last.cost, 0.0)  # no sweep lowers the cost any more
    return Status.CONVERGED


def _steps_by_distance(sweeps: Iterator[Iterate], data: GappedArray, stops_at_noise: bool) -> Steps:
    """Yield steps whose error is the distance left, as the last two moves predict it.

    It is relative to the data less their mean. With `stops_at_noise`, the steps also end once it
    is negligible beside the residual.
    """
    energy = data.energy / data.known_share
    variation = energy - data.array.size * abs(data.mean) ** 2
    signal = math.sqrt(max(variation, _LEAST_SIGNAL**2 * energy))
    last = next(sweeps)
    yield Step(list(last.model._arrays), last.cost)
    last_move = 0.0
    for new in sweeps:
        move = new.model._distance(last.model)
        rate = min(move / last_move, _SLOWEST_RATE) if last_move else _SLOWEST_RATE
        left = move * rate / (1 - rate)
        yield Step(list(new.model._arrays), new.cost, left / signal)
        if stops_at_noise and left <= _SETTLED * math.sqrt(new.squared_error):
            return Status.CONVERGED
        last, last_move = new, move
    yield Step(list(last.model._arrays), last.cost, 0.0)  # no sweep lowers the cost any more
    return Status.CONVERGED


def _continued(fit: Fit, obs: Observations, control: Control) -> Fit:
    """Go on from a dense fit in its backend, with one history and one count of iterations."""
    last = fit.history[-1]
    callback = control.callback

    def renumbered(record: Record) -> Record:
        later = replace(
            record, iteration=last.iteration + record.iteration, time=last.time + record.time
        )
        return later._at(record._problem, record.point)

    if callback is not None:
        control = replace(control, callback=lambda record: callback(renumbered(record)))
    rest = fit.method.fit_entries(obs, control, fit)
    return replace(rest, history=(*fit.history, *map(renumbered, rest.history)))


class _DeferredProblem(Problem[Any, Any]):
    """A method's problem, which is built only if more is asked of it than a point's tensor.

    Callbacks and checkpoints ask no more, and building it may sort the entries for the kernels.
    """

    def __init__(self, method: Method, obs: Observations, like: FactoredTensor) -> None:
        self.shape = obs.shape
        self._method = method
        self._obs = obs
        self._like = like

    @cached_property
    def _built(self) -> Problem:
        return self._method.build_problem(self._obs)

    def tensor(self, point: Sequence[np.ndarray]) -> FactoredTensor:
        return self._like._with_arrays([np.ascontiguousarray(part) for part in point])

    def initial_point(self, seed: int = 0) -> Any:
        return self._built.initial_point(seed)

    def cost(self, point: Any) -> float:
        return self._built.cost(point)

    def gradient(self, point: Any) -> Any:
        return self._built.gradient(point)
