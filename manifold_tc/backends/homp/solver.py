"""Higher order matching pursuit: select an atom, weight it, and repeat."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...solvers.driver import Control, Step, Steps, drive
from ...solvers.registry import register
from ...solvers.status import Solution, Status
from .atoms import Atoms
from .problem import PursuitProblem
from .rank_one import Vectors, approximate_spectral, best_aligned, fit_to_pattern


@dataclass(frozen=True, eq=False)
class _State:
    """Weights of the atoms, with the entries, cost and gradient that they give."""

    weights: np.ndarray
    entries: np.ndarray
    cost: float
    slope: np.ndarray

    @classmethod
    def at(cls, problem: PursuitProblem, weights: np.ndarray, entries: np.ndarray) -> _State:
        return cls(weights, *problem.moved(entries))


#: A line to search along: the change in the weights, and that in the entries.
Direction = tuple[np.ndarray, np.ndarray]
Update = Callable[[PursuitProblem, _State, Direction], _State]


def _descend(
    problem: PursuitProblem, state: _State, directions: list[Direction], lengths: np.ndarray
) -> _State:
    """Move by `lengths` along the directions, or by as many halvings of them as lower the cost."""
    in_weights, lines = zip(*directions, strict=True)
    for _ in range(40):
        with np.errstate(over="ignore", invalid="ignore"):  # a wild step is simply rejected
            entries, cost, slope = problem.moved(state.entries, lengths.tolist(), lines)
        if cost < state.cost:
            return _State(state.weights + lengths @ np.array(in_weights), entries, cost, slope)
        if problem.quadratic or cost - state.cost <= 1e-14 * abs(cost) < math.inf:
            break
        lengths = lengths / 2
    return state


def _solve_gram(gram: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve normal equations that may be singular and badly scaled."""
    scale = np.sqrt(gram.diagonal())
    scale[scale == 0] = 1.0
    return np.linalg.lstsq(gram / np.outer(scale, scale), right / scale, rcond=1e-13)[0] / scale


def _minimise(problem: PursuitProblem, state: _State, directions: list[Direction]) -> _State:
    """The cheapest point along the directions, by reweighted least squares."""
    first, lines = state.cost, [entries for _, entries in directions]
    for _ in range(1 if problem.quadratic else 20):
        curvatures = problem.curvatures(state.entries)
        gram = np.empty((len(lines), len(lines)))
        for row, line in enumerate(lines):
            image = problem.hessian_times(curvatures, line)
            gram[row, row:] = gram[row:, row] = [image @ other for other in lines[row:]]
        lengths = _solve_gram(gram, -np.array([state.slope @ line for line in lines]))
        before, state = state.cost, _descend(problem, state, directions, lengths)
        if before - state.cost <= 0.01 * (first - state.cost):
            break
    return state


def _plain(problem: PursuitProblem, state: _State, atom: Direction) -> _State:
    return _minimise(problem, state, [atom])


def _relaxed(problem: PursuitProblem, state: _State, atom: Direction) -> _State:
    return _minimise(problem, state, [atom, (state.weights, state.entries)])


def _lipschitz(problem: PursuitProblem, state: _State, atom: Direction) -> _State:
    length = -(state.slope @ atom[1]) / problem.lipschitz(state.entries)
    return _descend(problem, state, [atom], np.array([length]))


class _Orthogonal:
    """Refits every weight. It keeps the atoms' Gram matrix, and never their entries."""

    def __init__(self) -> None:
        self.gram = np.zeros((0, 0))

    def refit(
        self, problem: PursuitProblem, state: _State, atoms: Atoms, new: np.ndarray
    ) -> _State:
        matrix, known, count = problem.tree.atoms(atoms.factors()), len(self.gram), len(atoms)
        self.gram = np.pad(self.gram, (0, count - known))
        for number in range(known, count):  # more than one only after a warm start
            line = new if number == count - 1 else problem.tree.atom(atoms.vectors[number])
            image = problem.hessian_times(problem.curvatures(None), line)
            self.gram[number] = self.gram[:, number] = matrix.correlate(image)
        # For a loss that is not squared, the Gram matrix preconditions conjugate gradients.
        first = state.cost
        earlier: list[Direction] = []
        for _ in range(1 if problem.quadratic else 5):
            change = _solve_gram(self.gram, -matrix.correlate(state.slope))
            before = state
            state = _minimise(problem, state, [(change, matrix.combine(change)), *earlier])
            if problem.quadratic or before.cost - state.cost <= 0.02 * (first - state.cost):
                break
            earlier = [(state.weights - before.weights, state.entries - before.entries)]
        return state


_UPDATES: dict[str, Update] = {
    "plain": _plain,
    "relaxed": _relaxed,
    "orthogonal": _plain,  # followed by a refit
    "lipschitz": _lipschitz,
}
UPDATES = tuple(_UPDATES)


def _select(
    problem: PursuitProblem, state: _State, rng: np.random.Generator, refine: bool
) -> Vectors:
    if not refine:
        return best_aligned(problem.tree, state.slope, rng)
    vectors = approximate_spectral(problem.tree, state.slope, rng, debias=True)
    weights = problem.diagonal(problem.curvatures(state.entries))
    return fit_to_pattern(problem.tree, state.slope, weights, vectors)


def _add_atom(
    problem: PursuitProblem, state: _State, update: Update, rng: np.random.Generator, refine: bool
) -> tuple[Vectors, np.ndarray, _State]:
    """An atom, its entries, and the state once it is weighted, whose cost is no higher."""
    state = replace(state, weights=np.append(state.weights, 0.0))
    guide = problem.guide(state.entries, widen=refine)
    guided = state if guide is problem else _State.at(guide, state.weights, state.entries)
    vectors = _select(guide, guided, rng, refine)
    atom = np.eye(1, len(state.weights), len(state.weights) - 1)[0], problem.tree.atom(vectors)
    if guide is not problem and not (update is _lipschitz and problem.data.loss.lipschitz):
        # A nonconvex loss has many minima along a line, and the gentle one finds the right one.
        guided = update(guide, guided, atom)
        guided = _State.at(problem, guided.weights, guided.entries)
        state = guided if guided.cost < state.cost else state
    return vectors, atom[1], update(problem, state, atom)


def _steps(problem: PursuitProblem, atoms: Atoms, update: str, refine: bool, seed: int) -> Steps:
    state = _State.at(problem, atoms.weights, problem.entries(atoms))
    first = np.linalg.norm(problem.moved(np.zeros_like(state.entries))[2] if atoms else state.slope)
    orthogonal = _Orthogonal() if update == "orthogonal" else None
    while True:
        norm = float(np.linalg.norm(state.slope))
        yield Step(atoms, state.cost, norm / (first or 1.0), norm)
        if len(atoms) >= problem.rank:
            return None
        rng = np.random.default_rng([seed, len(atoms)])  # a resumed pursuit draws the same
        for refined in (True, False) if refine else (False,):
            vectors, line, following = _add_atom(problem, state, _UPDATES[update], rng, refined)
            if following.cost < state.cost:
                break
        else:
            return None  # even the best-aligned atom gains less than rounding
        state, atoms = following, Atoms((*atoms.vectors, vectors), following.weights)
        if orthogonal is not None:
            state = orthogonal.refit(problem, state, atoms, line)
            atoms = replace(atoms, weights=state.weights)


def pursue(
    problem: PursuitProblem, start: Atoms, control: Control, update: str, refine: bool
) -> Solution:
    """Add atoms to `start`, one for each iteration, until there are `problem.rank` of them.

    `tol` bounds the gradient's norm, relative to that at zero. The cost never rises.
    """
    steps = _steps(problem, start, update, refine, control.seed)
    solution = drive(problem, steps, control, tol=1e-12, max_iterations=problem.rank + 1)
    limited = solution.status in (Status.MAX_ITERATIONS, Status.MAX_TIME)
    if limited and solution.history and len(solution.point) >= problem.rank:
        return replace(solution, status=Status.CONVERGED)
    return solution


@register(PursuitProblem, "pursuit")
def solve_pursuit(problem: PursuitProblem, given: Atoms | None, control: Control) -> Solution:
    """Add atoms to the `given` ones. If there is no room, pursue afresh and keep the cheaper."""
    full = given is not None and len(given) == problem.rank
    start = Atoms() if given is None or full else given
    solution = pursue(problem, start, control, problem.update, problem.refine)
    if full and given is not None and (cost := problem.cost(given)) < solution.cost:
        return replace(solution, point=given, cost=cost)
    return solution
