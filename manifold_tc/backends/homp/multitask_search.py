"""Choosing the weight and the number of atoms of multitask regression, on held-out samples."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ...data.holdout import deal_folds
from ...methods.paths import beats, walk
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

Fold = tuple[MultitaskProblem, DataTerm]  # the problem on the training samples, and the rest


def split_tasks(data: DataTerm, tasks: np.ndarray, folds: int, seed: int) -> list[Fold]:
    """Folds that each take a like share of every task's samples."""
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
    errors = weights = 0.0
    for (problem, held), point in zip(folds, points, strict=True):
        each = held.loss.held_out_error(
            held.measurement.measure(problem.tensor(point)), held.targets
        )
        errors += float(held.weighted(each).sum())
        weights += float(held.weighted(np.ones(len(each))).sum())
    return held.loss._metric(errors / weights)


def _grow(
    folds: Sequence[Fold], reg: float, rank: int | None, control: Control, update: str
) -> Iterator[Candidate]:
    """One pursuit on each fold, scored as it grows; only at `rank`, if that is given."""
    problems, points = [problem for problem, _ in folds], [Atoms()] * len(folds)
    best, best_count = Candidate(0, reg, _held_out(folds, points)), 0
    if rank is None:
        yield best
    for count in atom_counts() if rank is None else [rank]:
        for problem in problems:
            problem.reg, problem.rank = reg, count
        points = [
            pursue_to_end(problem, point, control, update)
            for problem, point in zip(problems, points, strict=True)
        ]
        yield (candidate := Candidate(count, reg, _held_out(folds, points)))
        if beats(candidate, best, 0.0005):
            best, best_count = candidate, count
        if exhausted(count, best_count):
            return


def pursue_to_end(problem: MultitaskProblem, start: Atoms, control: Control, update: str) -> Atoms:
    """The atoms of a finished pursuit. Ctrl-C is passed on, as estimators are expected to."""
    solution = pursue(problem, start, control, update, refine=True)
    if solution.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    return solution.point


def search_multitask(
    folds: Sequence[Fold], rank: int | None, reg: float | None, control: Control, update: str
) -> tuple[Candidate, Report]:
    """The best candidate, and the report. The weight moves downhill from that of 30 samples."""
    data = folds[0][0].data
    first = 30 * float(np.mean(data.weighted(np.ones(len(data.targets))))) if reg is None else reg
    path: list[Candidate] = []

    def at(reg: float) -> Candidate:
        tried = list(_grow(folds, reg, rank, control, update))
        path.extend(tried)
        return min(tried, key=lambda candidate: candidate.error)

    def move(best: Candidate, factor: float) -> Candidate | None:
        moved = at(factor * (best.reg or 0.0))
        return moved if beats(moved, best, 0.001) else None

    walk(at(first), move, (1 / 4, 4), most=10 if reg is None else 0)
    best = min(path, key=lambda candidate: candidate.error)
    return best, Report(metric_name(data.loss), best.error, tuple(path))
