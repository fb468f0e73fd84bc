"""Higher order matching pursuit: select an atom, weight it, and repeat.

An *atom* is a rank-one tensor of unit norm, and the model is ``W = Σ_r α_r S_r``. Each iteration
finds the atom ``S`` best aligned with the gradient, and then sets the weights by an *update*:

    plain        the best W + α S
    relaxed      the best β W + α S
    orthogonal   the best Σ_r α_r S_r, over all the weights
    lipschitz    W − (⟨gradient, S⟩ / L) S, for a bound L on the Hessian

Tensors are held by their *entries*: their values on the problem's sparse pattern.

Yang, Mehrkanoon and Suykens, *Higher order matching pursuit for low rank tensor learning*.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...solvers.driver import Control, Step, Steps, drive
from ...solvers.registry import register
from ...solvers.status import Solution, Status
from .atoms import Atoms
from .problem import PursuitProblem
from .rank_one import Vectors, approximate_spectral, best_aligned, fit_to_pattern

#: The default tolerance is all but zero, so that the number of atoms ends a pursuit.
_TOL = 1e-12
#: The most times that a step is halved.
_HALVINGS = 40
#: A rise of the cost by under this share is a rounding error, which halving cannot mend.
_ROUNDING = 1e-14
#: Normal equations ignore singular values below this share of the largest.
_RCOND = 1e-13
#: Reweighted least squares ends after so many steps, or when one adds under this share of the gain.
_REWEIGHTINGS = 20
_REWEIGHTING_GAIN = 0.01
#: The same for the orthogonal update's refit.
_REFIT_STEPS = 5
_REFIT_GAIN = 0.02


@dataclass(frozen=True, eq=False)
class _State:
    """Weights of the atoms, with the entries, cost and gradient that they give."""

    weights: np.ndarray
    entries: np.ndarray
    cost: float
    gradient: np.ndarray

    @classmethod
    def at(cls, problem: PursuitProblem, weights: np.ndarray, entries: np.ndarray) -> _State:
        """Evaluate `problem` at `entries`, which must be those of the `weights`."""
        return cls(weights, *problem.evaluate(entries))


class _Direction(NamedTuple):
    """A line to search along: a change in the weights, and the change in the entries it causes."""

    weights: np.ndarray
    entries: np.ndarray


#: Gives the state once a new atom, the direction, has been weighted.
_Update = Callable[[PursuitProblem, _State, _Direction], _State]


def _descend(
    problem: PursuitProblem, state: _State, directions: list[_Direction], lengths: np.ndarray
) -> _State:
    """Move by `lengths` along the directions, halved until the cost falls, or else stay."""
    lines = [direction.entries for direction in directions]
    for _ in range(_HALVINGS):
        with np.errstate(over="ignore", invalid="ignore"):  # a wild step is simply rejected
            entries, cost, gradient = problem.evaluate(state.entries, lengths.tolist(), lines)
        if cost < state.cost:
            change = lengths @ np.array([direction.weights for direction in directions])
            return _State(state.weights + change, entries, cost, gradient)
        only_rounding = math.isfinite(cost) and cost - state.cost <= _ROUNDING * abs(cost)
        if problem.quadratic or only_rounding:  # for a quadratic, the step was the best there is
            break
        lengths = lengths / 2
    return state


def _solve_gram(gram: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve the normal equations ``gram x = right``, which may be singular and badly scaled."""
    scale = np.sqrt(gram.diagonal())
    scale[scale == 0] = 1.0
    scaled = np.linalg.lstsq(gram / np.outer(scale, scale), right / scale, rcond=_RCOND)[0]
    return scaled / scale


def _minimise(problem: PursuitProblem, state: _State, directions: list[_Direction]) -> _State:
    """Find the cheapest point in the span of the directions, by reweighted least squares."""
    first_cost = state.cost
    lines = [direction.entries for direction in directions]
    for _ in range(1 if problem.quadratic else _REWEIGHTINGS):
        gram = problem.gram(state.entries, lines)
        lengths = _solve_gram(gram, -np.array([state.gradient @ line for line in lines]))
        cost_before = state.cost
        state = _descend(problem, state, directions, lengths)
        if cost_before - state.cost <= _REWEIGHTING_GAIN * (first_cost - state.cost):
            break
    return state


def _plain_update(problem: PursuitProblem, state: _State, atom: _Direction) -> _State:
    """Fit the new atom's weight alone."""
    return _minimise(problem, state, [atom])


def _relaxed_update(problem: PursuitProblem, state: _State, atom: _Direction) -> _State:
    """Fit the new atom's weight, and one factor on the sum of the earlier atoms."""
    return _minimise(problem, state, [atom, _Direction(state.weights, state.entries)])


def _lipschitz_update(problem: PursuitProblem, state: _State, atom: _Direction) -> _State:
    """Give the new atom the weight that minimises a quadratic upper bound on the cost."""
    length = -(state.gradient @ atom.entries) / problem.lipschitz(state.entries)
    return _descend(problem, state, [atom], np.array([length]))


_UPDATES: dict[str, _Update] = {
    "plain": _plain_update,
    "relaxed": _relaxed_update,
    "orthogonal": _plain_update,  # followed by an `_OrthogonalRefit`
    "lipschitz": _lipschitz_update,
}
UPDATES = tuple(_UPDATES)


class _OrthogonalRefit:
    """Refits every weight. To save memory it keeps the atoms' Gram matrix, never their entries."""

    def __init__(self) -> None:
        #: The Hessian in the weights, under the squared loss.
        self.gram = np.zeros((0, 0))

    def refit(
        self, problem: PursuitProblem, state: _State, atoms: Atoms, newest: np.ndarray
    ) -> _State:
        """Return the state at the best weights of `atoms`. `newest` has the last one's entries.

        Under the squared loss that takes one solve with the Gram matrix. Under any other, that
        solve is a preconditioner: each step searches along it and along the step before.
        """
        matrix = problem.tree.atoms(atoms.factors())
        known, count = len(self.gram), len(atoms)
        self.gram = np.pad(self.gram, (0, count - known))
        for number in range(known, count):  # more than one only after a warm start
            entries = newest if number == count - 1 else problem.tree.atom(atoms.vectors[number])
            image = problem.hessian_times(problem.curvatures(None), entries)
            self.gram[number] = self.gram[:, number] = matrix.correlate(image)

        first_cost = state.cost
        last_step: list[_Direction] = []
        for _ in range(_REFIT_STEPS):
            change = _solve_gram(self.gram, -matrix.correlate(state.gradient))
            newton = _Direction(change, matrix.combine(change))
            before = state
            state = _minimise(problem, state, [newton, *last_step])
            gain = before.cost - state.cost
            if problem.quadratic or gain <= _REFIT_GAIN * (first_cost - state.cost):
                break
            last_step = [_Direction(state.weights - before.weights, state.entries - before.entries)]
        return state


def _select_atom(
    problem: PursuitProblem, state: _State, rng: np.random.Generator, refine: bool
) -> Vectors:
    """Choose an atom for the gradient: as the paper does, or if `refine` allowing for the gaps."""
    if not refine:
        return best_aligned(problem.tree, state.gradient, rng)
    vectors = approximate_spectral(problem.tree, state.gradient, rng, debias=True)
    weights = problem.diagonal(problem.curvatures(state.entries))
    return fit_to_pattern(problem.tree, state.gradient, weights, vectors)


def _add_atom(
    problem: PursuitProblem, state: _State, update: _Update, rng: np.random.Generator, refine: bool
) -> tuple[Vectors, np.ndarray, _State]:
    """Return a new atom, its entries, and the state once it is weighted, which costs no more.

    The atom is chosen on the problem's surrogate, whose loss may be smoother than its own.
    """
    state = replace(state, weights=np.append(state.weights, 0.0))
    surrogate = problem.surrogate(state.entries, widen=refine)
    is_smoother = surrogate is not problem
    on_surrogate = _State.at(surrogate, state.weights, state.entries) if is_smoother else state
    vectors = _select_atom(surrogate, on_surrogate, rng, refine)
    only_last = np.zeros(len(state.weights))
    only_last[-1] = 1.0
    atom = _Direction(only_last, problem.tree.atom(vectors))

    has_fixed_step = update is _lipschitz_update and problem.has_curvature_bound
    if is_smoother and not has_fixed_step:
        # A nonconvex loss has many minima along a line, and the smoother one finds the right one.
        on_surrogate = update(surrogate, on_surrogate, atom)
        proposed = _State.at(problem, on_surrogate.weights, on_surrogate.entries)
        if proposed.cost < state.cost:
            state = proposed
    return vectors, atom.entries, update(problem, state, atom)


def _steps(problem: PursuitProblem, atoms: Atoms, update: str, refine: bool, seed: int) -> Steps:
    """Yield `atoms`, and then one more atom at each step, until they are full or none helps."""
    state = _State.at(problem, atoms.weights, problem.entries(atoms))
    gradient_at_zero = state.gradient
    if len(atoms):
        _, _, gradient_at_zero = problem.evaluate(np.zeros_like(state.entries))
    first_norm = np.linalg.norm(gradient_at_zero) or 1.0
    del gradient_at_zero  # as large as the data
    orthogonal = _OrthogonalRefit() if update == "orthogonal" else None
    # Should a refined atom gain nothing, the paper's selection has a try.
    selections = (True, False) if refine else (False,)
    while True:
        norm = float(np.linalg.norm(state.gradient))
        yield Step(atoms, state.cost, norm / first_norm, norm)
        if len(atoms) >= problem.rank:
            return None
        rng = np.random.default_rng([seed, len(atoms)])  # a resumed pursuit draws the same
        for refined in selections:
            vectors, entries, following = _add_atom(problem, state, _UPDATES[update], rng, refined)
            if following.cost < state.cost:
                break
        else:
            return None  # even the best-aligned atom gains less than rounding
        state = following
        atoms = Atoms((*atoms.vectors, vectors), state.weights)
        if orthogonal is not None:
            state = orthogonal.refit(problem, state, atoms, entries)
            atoms = replace(atoms, weights=state.weights)


def pursue(
    problem: PursuitProblem, start: Atoms, control: Control, update: str, refine: bool
) -> Solution:
    """Add atoms, one for each iteration, until there are `problem.rank` of them.

    Parameters
    ----------
    problem : PursuitProblem
    start : Atoms
        The atoms to add to.
    control : Control
        Its `tol` bounds the gradient's norm, relative to that at zero.
    update : str
        One of `UPDATES`.
    refine : bool
        Whether each atom is corrected for the pattern of the gaps.

    Returns
    -------
    Solution
        Its point is `Atoms`. The cost never rises.
    """
    steps = _steps(problem, start, update, refine, control.seed)
    solution = drive(problem, steps, control, tol=_TOL, max_iterations=problem.rank + 1)
    # A limit that is reached together with the last atom has cut nothing short.
    hit_limit = solution.status in (Status.MAX_ITERATIONS, Status.MAX_TIME)
    if hit_limit and solution.history and len(solution.point) >= problem.rank:
        return replace(solution, status=Status.CONVERGED)
    return solution


@register(PursuitProblem, "pursuit")
def solve_pursuit(problem: PursuitProblem, given: Atoms | None, control: Control) -> Solution:
    """Add atoms to the `given` ones. If there is no room, pursue afresh and keep the cheaper."""
    if given is not None and len(given) != problem.rank:
        return pursue(problem, given, control, problem.update, problem.refine)
    solution = pursue(problem, Atoms(), control, problem.update, problem.refine)
    if given is None:
        return solution
    given_cost = problem.cost(given)
    if given_cost < solution.cost:
        return replace(solution, point=given, cost=given_cost)
    return solution
