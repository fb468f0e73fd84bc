"""Each special sparse layout beside the same product on the shared groupings.

The `layouts` part of `benchmarks.kernels`. The shared side gets its values already in its own
order wherever the method could keep them so.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from types import SimpleNamespace

import numba
import numpy as np

import manifold_tc as mtc
from manifold_tc.backends.homp.layout import PairTree
from manifold_tc.backends.nort.folded import fibre_count
from manifold_tc.backends.nort.kernels import add_entries, add_product
from manifold_tc.backends.nort.structured import coordinates
from manifold_tc.data.indices import without
from manifold_tc.data.layouts import group_by_fibres, group_by_slices, mode_keys
from manifold_tc.data.observations import canonical
from manifold_tc.data.tucker_layout import Chunk, Operand, TuckerLayout, partials
from manifold_tc.kernels.deferred import without_stand_ins
from manifold_tc.kernels.simd import aligned_zeros, padded
from manifold_tc.kernels.simd.intrinsics import fma, lane_sum, load, splat, store

from .harness import cpu_timed, median_times, print_table, shape_name, threads
from .ratings import ratings

Product = Callable[[], list[np.ndarray]]
SHARES = {(242, 320, 167): 0.1, (1000, 1000, 3): 0.2, (600, 600, 50): 0.01, (60, 60, 60, 60): 0.1}
WIDTH = 8  # NORT's usual block


def tucker(obs: mtc.Observations) -> tuple[Product, Product]:
    """The gradient at rank 5. On plain fibres, each contracts the core for itself."""
    layout, point = (
        TuckerLayout(obs.indices, obs.shape, obs.values, obs.weights),
        mtc.manifolds.FixedRankTucker(obs.shape, 5).random_point(0),
    )
    *upper, second, last = layout.modes
    fibres = group_by_fibres(obs.indices, obs.shape, last)
    heads = obs.indices[fibres.order[fibres.pointers[:-1]]].astype(np.uint32)
    tree = np.arange(len(heads) + 1), fibres.pointers, heads[:, second].copy(), fibres.rows
    chunk = Chunk([heads[:, k].copy() for k in upper], tree, obs.values[fibres.order], None)
    flat, operand = SimpleNamespace(modes=layout.modes, chunks=[chunk]), Operand(layout, point)
    return (
        lambda: partials(layout, operand, [chunk.values for chunk in layout.chunks]),
        lambda: partials(flat, operand, [chunk.values]),
    )


@numba.njit(fastmath=True)
def _contract_others(pointers, rows, values, stack):
    out = np.empty(len(pointers) - 1)
    for row in range(len(out)):
        total = 0.0
        for slot in range(np.uint64(pointers[row]), np.uint64(pointers[row + 1])):
            term = values[slot] * stack[rows[slot, 0]] * stack[rows[slot, 1]]
            total += term * stack[rows[slot, 2]] if rows.shape[1] > 2 else term
        out[row] = total
    return out


def pursuit(obs: mtc.Observations) -> tuple[Product, Product]:
    """A sweep of the power method, at order 3 or 4: for each mode, contract all the others."""
    tree, modes = PairTree(obs.indices, obs.shape), range(len(obs.shape))
    vectors = [np.random.default_rng(0).random(size) for size in obs.shape]
    slices = [group_by_slices(obs.indices, obs.shape, k, without(modes, k)) for k in modes]
    shared = [(each.pointers, each.rows, obs.values[each.order]) for each in slices]
    arranged = obs.values[tree.order]

    def nested() -> list[np.ndarray]:
        values, later, results = arranged, tree.outers(vectors, 1), {}
        for number, level in enumerate(tree.levels):
            left = level.unfolding.times(values, later[number]) if level.unfolding else values
            first, second = level.modes[0], level.modes[-1]
            results[first] = level.pairs.times(left, vectors[second]) if level.pairs else left
            if level.pairs:
                results[second] = level.pairs.contract(left, vectors[first])
            if level.unfolding:
                values = level.unfolding.contract(values, level.rows(vectors))
        return [results[mode] for mode in modes]

    return nested, lambda: [_contract_others(*each, np.concatenate(vectors)) for each in shared]


@numba.njit
@without_stand_ins
def _fibre_product(pointers, order, rows, columns, values, block, out, transposed):
    for fibre in range(len(columns)):
        slots, at = range(pointers[fibre], pointers[fibre + 1]), columns[fibre] * WIDTH
        if transposed:
            total = splat(0.0, WIDTH)
            for slot in slots:
                row = load(block, rows[slot] * WIDTH, WIDTH)
                total = fma(splat(values[order[slot]], WIDTH), row, total)
            store(out, at, total)
            continue
        row = load(block, at, WIDTH)
        for slot in slots:
            to = rows[slot] * WIDTH
            store(out, to, fma(splat(values[order[slot]], WIDTH), row, load(out, to, WIDTH)))


@numba.njit(fastmath=True)
@without_stand_ins
def _fibre_entries(pointers, order, rows, columns, left, right, out):
    for fibre in range(len(columns)):
        row = load(right, columns[fibre] * WIDTH, WIDTH)
        for slot in range(pointers[fibre], pointers[fibre + 1]):
            out[order[slot]] += lane_sum(load(left, rows[slot] * WIDTH, WIDTH) * row)


def nort(obs: mtc.Observations) -> tuple[Product, Product]:
    """For each unfolding Z, ``R = Zᵀ L``, ``Z R``, and ``L Rᵀ`` at the entries.

    All modes share one array of values, which changes at each iteration.
    """
    modes, values, shared = range(len(obs.shape)), obs.values, []
    blocks = [padded(np.random.default_rng(0).random((n, WIDTH)), WIDTH) for n in obs.shape]
    for mode in modes:
        fibres = group_by_fibres(obs.indices, obs.shape, mode)
        heads = obs.indices[fibres.order[fibres.pointers[:-1]]]
        columns = mode_keys(heads, obs.shape, without(modes, mode)).astype(np.uint32)
        shared.append((fibres.pointers, fibres.order, fibres.rows, columns))

    def products(special: bool) -> list[np.ndarray]:
        results = [np.zeros(len(obs))]
        for mode, left in enumerate(blocks):
            right = aligned_zeros((fibre_count(obs.shape, mode), WIDTH))
            results.append(aligned_zeros(left.shape))
            if special:
                runs, rows, columns = coordinates(obs, mode)
                add_product(right, runs, columns, rows, values, left)
                add_product(results[-1], runs, rows, columns, values, right)
                add_entries(results[0], runs, rows, columns, left, right)
            else:
                _fibre_product(*shared[mode], values, left, right, True)
                _fibre_product(*shared[mode], values, right, results[-1], False)
                _fibre_entries(*shared[mode], left, right, results[0])
        return results

    return lambda: products(True), lambda: products(False)


def _ratio(special: Product, shared: Product) -> float:
    """The median processor time on the shared layout over that on the special one, in turns."""
    for ours, theirs in zip(special(), shared(), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-9 * np.abs(ours).max())

    own, common = median_times(special, shared, repeats=7, timer=cpu_timed)
    return common / own


@threads(1)
def compare_layouts() -> None:
    rng, tensors = np.random.default_rng(0), {}
    for shape, share in SHARES.items():
        indices = np.argwhere(rng.random(shape) < share)
        name = f"{shape_name(shape)} at {share:.0%}"
        tensors[name] = mtc.Observations(indices, rng.normal(size=len(indices)), shape)
    tensors["A million ratings"] = canonical(ratings(1_000_000).observations())

    def rows() -> Iterator[list[str | float]]:
        for name, obs in tensors.items():
            fits = np.prod(obs.shape, dtype=float) < 1e8  # NORT keeps a dense row for each fibre
            ratios = [_ratio(*tucker(obs)), _ratio(*pursuit(obs))]
            yield [name, *ratios, _ratio(*nort(obs)) if fits else ""]

    header = ["Tensor", "Tucker's gradient", "Pursuit's sweep", "NORT's products"]
    print_table("Time on the shared grouping over time on the special layout", header, rows())
