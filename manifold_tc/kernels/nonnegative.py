"""Non-negative least squares from normal equations, solved exactly by an active-set method.

    minimise  ½ xᵀHx − bᵀx      subject to  x ≥ 0

``H`` is positive semidefinite. The *support* is the elements of ``x`` that may be positive; the
rest are zero. The method alternates two moves. It minimises on the support, dropping any element
that reaches zero on the way, and then adds the element whose growth lowers the cost fastest. See
Lawson and Hanson, *Solving least squares problems*, and for the form with normal equations Bro and
De Jong, *A fast non-negativity-constrained least squares algorithm*.

It starts from the ``x`` that it is given. In alternating least squares the support seldom changes
between sweeps, so a solve is usually one Cholesky factorisation.
"""

from __future__ import annotations

import numpy as np

from .runtime import lean_kernel

Array = np.ndarray
#: The Cholesky factor of H on the support; the support's indices; the minimiser on it, in that
#: order; and which elements have been tried in vain since ``x`` last moved.
Workspace = tuple[Array, Array, Array, Array]

_EPSILON = float(np.finfo(np.float64).eps)
_ROUNDING_UNITS = 16  # a pivot or a slope within this many rounding errors counts as zero
_MOST_ADDITIONS = 10  # for each element. About one is usual, but rounding could make a cycle


def workspace(rank: int) -> Workspace:
    """Allocate the scratch space that one thread needs for `solve_nonnegative` at this `rank`."""
    return np.empty((rank, rank)), np.empty(rank, np.int64), np.empty(rank), np.empty(rank, bool)


@lean_kernel
def solve_nonnegative(gram: Array, side: Array, x: Array, epsilon: float, space: Workspace) -> None:
    """Replace `x` by a solution of the module's problem.

    Parameters
    ----------
    gram : ndarray of shape (rank, rank)
        ``H``, with both triangles.
    side : ndarray of shape (rank,)
        ``b``.
    x : ndarray of shape (rank,)
        The start. Elements that are not positive and finite are read as zero.
    epsilon : float
        The relative rounding error of `gram`.
    space : Workspace
        From `workspace`.
    """
    _, support, _, tried = space
    count = 0
    for i in range(len(x)):
        tried[i] = False
        if 0 < x[i] < np.inf:
            support[count] = i
            count += 1
        else:
            x[i] = 0.0
    count = _minimise_on_support(gram, side, x, 0, count, epsilon, space)
    for _ in range(_MOST_ADDITIONS * len(x)):
        added = _steepest_outside(gram, side, x, tried)
        if added < 0:
            break
        support[count] = added
        count = _minimise_on_support(gram, side, x, count, count + 1, epsilon, space)
        if x[added] > 0:
            for i in range(len(x)):
                tried[i] = False
        else:  # only rounding keeps it at zero, and would do so again
            tried[added] = True


@lean_kernel
def _steepest_outside(gram: Array, side: Array, x: Array, tried: Array) -> int:
    """Find the zero element of `x` that gains most by growing alone, or -1 if none gains."""
    best = -1
    best_gain = 0.0
    for i in range(len(x)):
        if x[i] > 0 or tried[i] or not gram[i, i] > 0:
            continue
        descent = side[i]
        magnitude = abs(side[i])
        for j in range(len(x)):
            descent -= gram[i, j] * x[j]
            magnitude += abs(gram[i, j]) * x[j]
        gain = descent / np.sqrt(gram[i, i])
        if descent > _ROUNDING_UNITS * _EPSILON * magnitude and gain > best_gain:
            best = i
            best_gain = gain
    return best


@lean_kernel
def _minimise_on_support(
    gram: Array,
    side: Array,
    x: Array,
    factorised: int,
    count: int,
    epsilon: float,
    space: Workspace,
) -> int:
    """Move `x` to the minimiser on its support, from which elements leave as they reach zero.

    The support has `count` elements, and the Cholesky factor is known for the first `factorised`.
    Returns the new count, for which the whole factor is known.
    """
    _, support, target, _ = space
    while True:
        count = _factorise(gram, x, factorised, count, epsilon, space)
        _substitute(side, count, space)

        # Find how far x can go towards the target before an element reaches zero.
        blocking = -1
        reach = np.inf
        for place in range(count):
            if not target[place] > 0:
                value = x[support[place]]
                share = value / (value - target[place]) if value > 0 else 0.0
                if blocking < 0 or share < reach:
                    blocking = place
                    reach = share
        if blocking < 0:
            for place in range(count):
                x[support[place]] = target[place]
            return count

        for place in range(count):
            i = support[place]
            x[i] = max(x[i] + reach * (target[place] - x[i]), 0.0)
        count = _drop(x, support, blocking, count)
        factorised = blocking


@lean_kernel
def _drop(x: Array, support: Array, place: int, count: int) -> int:
    """Zero and remove the element at `place` in a support of `count`. Return the new count."""
    x[support[place]] = 0.0
    for later in range(place + 1, count):
        support[later - 1] = support[later]
    return count - 1


@lean_kernel
def _factorise(
    gram: Array, x: Array, factorised: int, count: int, epsilon: float, space: Workspace
) -> int:
    """Extend the lower Cholesky factor of H on the support from `factorised` rows to `count`.

    An element whose column the earlier ones span is dropped. Returns the count that is left. The
    factor's diagonal is stored inverted.
    """
    lower, support, _, _ = space
    place = factorised
    while place < count:
        i = support[place]
        pivot = gram[i, i]
        for earlier in range(place):
            value = gram[i, support[earlier]]
            for k in range(earlier):
                value -= lower[place, k] * lower[earlier, k]
            value *= lower[earlier, earlier]
            lower[place, earlier] = value
            pivot -= value * value
        if pivot > _ROUNDING_UNITS * epsilon * gram[i, i]:
            lower[place, place] = 1 / np.sqrt(pivot)
            place += 1
        else:
            count = _drop(x, support, place, count)
    return count


@lean_kernel
def _substitute(side: Array, count: int, space: Workspace) -> None:
    """Solve ``H x = b`` on the support with its Cholesky factor, into the workspace's minimiser."""
    lower, support, target, _ = space
    for place in range(count):
        value = side[support[place]]
        for k in range(place):
            value -= lower[place, k] * target[k]
        target[place] = value * lower[place, place]
    for place in range(count - 1, -1, -1):
        target[place] *= lower[place, place]
        for k in range(place):
            target[k] -= lower[place, k] * target[place]
