"""How the automatic method refits and stops its members, and how far it widens intervals."""

import threading
import time
from concurrent.futures import Future
from dataclasses import replace

import numpy as np
import pytest

import manifold_tc as mtc
from manifold_tc.auto.ensemble import Ensemble, Member
from manifold_tc.auto.kinds import Kind
from manifold_tc.auto.members.dense import add_dense
from manifold_tc.auto.members.means import add_simple_means
from manifold_tc.auto.members.partners import partner_member
from manifold_tc.auto.members.rooted import rooted_member
from manifold_tc.auto.plan import _variants
from manifold_tc.auto.scaling import choose_units
from manifold_tc.auto.spread import constant_spread
from manifold_tc.auto.units import Units
from manifold_tc.auto.warps import Warp, nominate_roots
from manifold_tc.data.holes import find_holes
from manifold_tc.solvers.driver import Control
from manifold_tc.tensors.blend import DenseTensor


def ensemble_of(values):
    obs = mtc.Observations.from_dense(values)
    held = np.arange(len(obs)) % 7 == 0
    return Ensemble(obs, held, np.zeros(len(obs), bool), (), Control())


def test_ctrl_c_waits_for_a_refit_on_another_thread(monkeypatch):
    ensemble = ensemble_of(np.random.default_rng(0).normal(size=(250, 200)))  # worth a thread
    before, after = DenseTensor(np.zeros((250, 200))), DenseTensor(ensemble.grid(ensemble.obs))
    caller, both = threading.current_thread(), threading.Barrier(2, timeout=60)

    def refit(member):
        both.wait()
        if threading.current_thread() is not caller:
            time.sleep(0.2)
        member.tensor = after
        yield

    def interrupt(future):
        raise KeyboardInterrupt

    monkeypatch.setenv("MANIFOLD_TC_THREADS", "2")
    monkeypatch.setattr(Future, "result", interrupt)  # it comes while the caller waits
    members = [ensemble.judge(Member(kind, before, refit)) for kind in (Kind.SPLINE, Kind.FOREST)]
    with pytest.raises(KeyboardInterrupt):
        list(ensemble.refit_together(members))
    assert all(member.tensor is after for member in members)


def test_forests_of_similar_columns_stop_at_the_deadline():
    ensemble = ensemble_of(np.random.default_rng(0).normal(size=(200, 40)))
    add_simple_means(ensemble)
    ensemble.deadline = 0.0
    list(partner_member(ensemble))
    assert ensemble.hurried
    found = ensemble.find(Kind.PARTNERS).tensor._expand()
    np.testing.assert_allclose(found, ensemble.baseline.tensor._expand(), atol=1e-6)


@pytest.mark.parametrize(("unit", "scales"), [(0.1, [0.1, 0.4, 1.0]), (3.0, [3.0, 3.0, 3.0])])
def test_depth_widens_an_error_no_further_than_the_deviation_of_the_data(unit, scales):
    spread = replace(constant_spread((3,)), unit=unit).widened(np.log([1.0, 4.0, 100.0]))
    found = spread.at(lambda at: np.zeros(len(at)), np.arange(3)[:, None], np.zeros(3))
    np.testing.assert_allclose(found, scales, rtol=1e-2)


def test_an_anchor_does_not_readmit_a_member_to_the_holes():
    ensemble = ensemble_of(np.random.default_rng(0).normal(size=(10, 10)))
    ensemble.imitating[:] = True
    truth = ensemble.grid(ensemble.obs)
    for kind, error in ((Kind.INTERPOLATION, 1.0), (Kind.MARKOV, 0.1), (Kind.BAYESIAN_CP, 1.0)):
        ensemble.add(Member(kind, DenseTensor(truth + error), iter))
    ensemble.find(Kind.INTERPOLATION).fills_holes = False
    list(_variants(ensemble, 2, None))
    assert [member.kind for member in ensemble.members if member.fills_holes] == [Kind.MARKOV]


def test_an_exact_member_fills_the_holes_though_another_met_the_held_out_ones():
    values = np.random.default_rng(0).normal(size=(40, 40))
    values[30:38, 5:25] = np.nan
    obs = mtc.Observations.from_dense(values)
    inside = obs.indices[:, 0] < 4
    held = inside | (np.arange(len(obs)) % 7 == 0)
    ensemble = Ensemble(obs, held, inside, find_holes(obs), Control())
    add_simple_means(ensemble)
    truth, elsewhere = ensemble.grid(ensemble.obs), np.arange(40)[:, None] >= 4
    ensemble.add(Member(Kind.INTERPOLATION, DenseTensor(truth + elsewhere), iter))
    ensemble.add(Member(Kind.TUCKER, DenseTensor(truth + 1e-12), iter))
    np.testing.assert_array_equal(ensemble.weigh()[0], [[0, 0, 1], [0, 0, 1]])


def test_the_slices_of_a_plain_low_rank_tensor_share_one_unit():
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(3, 30, 3)) * np.geomspace(1, 3, 30)[rng.permutation(30), None]
    values = np.einsum("ir,jr,kr->ijk", *factors)
    obs = mtc.Observations.from_dense(values, rng.random(values.shape) < 0.3)
    held = rng.random(len(obs)) < 0.15
    assert choose_units(obs, held).mode is None
    apart = mtc.Observations(obs.indices, obs.values * 10.0 ** (obs.indices[:, 2] % 4), obs.shape)
    assert choose_units(apart, held).mode == 2


def test_a_model_of_square_roots_replaces_its_rival_on_the_original_scale():
    rng = np.random.default_rng(0)
    roots = rng.uniform(1, 2, (60, 1)) + rng.uniform(1, 2, 40)
    ensemble = ensemble_of(roots**2)
    add_simple_means(ensemble)
    rival = add_dense(ensemble, Kind.FOLDED_KRIGING, lambda grid: np.zeros(grid.shape))

    def additive(view):
        def fill(grid):
            rows = np.zeros((60, 1))
            for _ in range(20):
                columns = np.nanmean(grid - rows, axis=0)
                rows = np.nanmean(grid - columns, axis=1, keepdims=True)
            return rows + columns

        add_dense(view, Kind.SMOOTH_KRIGING, fill)
        yield

    warp = Warp(ensemble.zero, np.full((1, 1), 0.5))
    list(rooted_member(ensemble, warp, rival, additive))
    member = ensemble.find(Kind.FOLDED_KRIGING)
    list(ensemble.refit(member))
    assert member.setting == "square roots"
    np.testing.assert_allclose(ensemble.units.restore(member.tensor)._expand(), roots**2, rtol=0.01)


def test_one_skewed_variable_nominates_the_roots_of_all_that_have_them():
    rng, units = np.random.default_rng(0), Units(np.zeros((1, 3)), np.ones((1, 3)), 1)
    table = np.column_stack([rng.random(500), rng.normal(size=500), rng.random(500)])
    assert nominate_roots(table, units) is None
    table[:, 2] = rng.exponential(size=500)
    np.testing.assert_array_equal(nominate_roots(table, units).power, [[0.5, 1, 0.5]])
