"""Choosing the weight and the number of atoms of multitask regression, on held-out samples.

Its data are samples of tasks, not entries of a tensor, so it has folds of its own. It moves as the
search of `methods` does: the atoms along a `Path`, and the weight by a `walk`.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ...data.holdout import deal_folds
from ...methods.paths import Path, beats, walk
from ...methods.report import Candidate, Report
from ...methods.validation import metric_name
from ...solvers.driver import Control
from ...solvers.status import Status
from ...terms.data import DataTerm
from ...terms.designs import TaskDesign
from .atoms import Atoms
from .multitask import MultitaskProblem
from .search import atom_counts, exhausted
from .solver import pursue

#: The problem on the training samples, and the data term of the held-out ones.
Fold = tuple[MultitaskProblem, DataTerm]

#: The first weight is that of this many samples.
_FIRST_REG_SAMPLES = 30
_MOST_MOVES = 10
#: The shares of the error that more atoms, and another weight, must remove.
_ATOM_GAIN = 0.0005
_REG_GAIN = 0.001


def split_tasks(data: DataTerm, tasks: np.ndarray, folds: int, seed: int) -> list[Fold]:
    """Deal the samples into folds that each take a like share of every task's.

    Parameters
    ----------
    data : DataTerm
        Weighted, and measured by a `TaskDesign`.
    tasks : array
        Each sample's task, as that design was given it.
    folds, seed : int

    Returns
    -------
    list of Fold
    """
    design = data.measurement
    assert isinstance(design, TaskDesign) and data.weights is not None
    weights = data.weights
    owner = deal_folds(np.random.default_rng(seed).permutation(len(tasks)), folds, design.owner)

    def part(rows: np.ndarray) -> DataTerm:
        measurement = TaskDesign(design.features[rows], tasks[rows], design.shape[1:])
        return DataTerm(data.loss, measurement, data.targets[rows], weights[rows])

    return [
        (MultitaskProblem(part(owner != fold), 0, 0.0), part(owner == fold))
        for fold in range(min(folds, len(tasks)))
    ]


def _held_out(folds: Sequence[Fold], points: Sequence[Atoms]) -> float:
    """Return the pooled held-out error of one model for each fold."""
    errors = weights = 0.0
    for (problem, held), point in zip(folds, points, strict=True):
        predicted = held.measurement.measure(problem.tensor(point))
        each = held.loss._held_out_error(predicted, held.targets)
        errors += float(held.weighted(each).sum())
        weights += float(held.weighted(np.ones(len(each))).sum())
    return held.loss._metric(errors / weights)


def _grow(
    folds: Sequence[Fold], reg: float, rank: int | None, control: Control, update: str
) -> Iterator[Candidate]:
    """Run one pursuit on each fold, and yield its scores as it grows; only at `rank`, if given."""
    problems = [problem for problem, _ in folds]
    points = [Atoms()] * len(folds)
    no_atom = Candidate(0, reg, _held_out(folds, points))
    path = Path(gain=_ATOM_GAIN, simplest=True, best=no_atom)
    if rank is None:
        yield no_atom
    for count in atom_counts() if rank is None else [rank]:
        for problem in problems:
            problem.reg, problem.rank = reg, count
        points = [
            pursue_to_end(problem, point, control, update)
            for problem, point in zip(problems, points, strict=True)
        ]
        candidate = Candidate(count, reg, _held_out(folds, points))
        yield candidate
        path.add(candidate)
        assert isinstance(path.best.rank, int)
        if exhausted(count, path.best.rank):
            return


def pursue_to_end(problem: MultitaskProblem, start: Atoms, control: Control, update: str) -> Atoms:
    """Pursue from the atoms `start` up to the problem's rank, and return the atoms found.

    `update` is the option of `HoMP`. Ctrl-C is passed on, as estimators are expected to do.
    """
    solution = pursue(problem, start, control, update, refine=True)
    if solution.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    return solution.point


def search_multitask(
    folds: Sequence[Fold], rank: int | None, reg: float | None, control: Control, update: str
) -> tuple[Candidate, Report]:
    """Choose whichever of `rank` and `reg` is None.

    Parameters
    ----------
    folds : sequence of Fold
        From `split_tasks`.
    rank : int or None
    reg : float or None
    control : Control
    update : str
        The option of `HoMP`.

    Returns
    -------
    (Candidate, Report)
        The candidate with the lowest held-out error, and all that were tried.
    """
    data = folds[0][0].data
    mean_weight = float(np.mean(data.weighted(np.ones(len(data.targets)))))
    path: list[Candidate] = []

    def at(reg: float) -> Candidate:
        tried = list(_grow(folds, reg, rank, control, update))
        path.extend(tried)
        return min(tried, key=lambda candidate: candidate.error)

    def move(best: Candidate, factor: float) -> Candidate | None:
        moved = at(factor * (best.reg or 0.0))
        return moved if beats(moved, best, _REG_GAIN) else None

    if reg is None:
        walk(at(_FIRST_REG_SAMPLES * mean_weight), move, (1 / 4, 4), _MOST_MOVES)
    else:
        at(reg)
    best = min(path, key=lambda candidate: candidate.error)
    return best, Report(metric_name(data.loss), best.error, tuple(path))
