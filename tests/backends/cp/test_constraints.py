"""Non-negative and fixed factors, against SciPy's solvers and the optimality conditions."""

import pickle

import autograd.numpy as anp
import numpy as np
import pytest
from scipy.optimize import nnls

import manifold_tc as mtc
from manifold_tc.backends.cp.constraints import Constraints
from tests.helpers import data_file, relative_error

SHAPE = (9, 16, 12)


def peaks(rank=3):
    """Amounts, some of them zero, and two modes of overlapping peaks."""
    rng = np.random.default_rng(0)
    amounts = rng.uniform(0.5, 2, (SHAPE[0], rank)) * (1 - np.eye(SHAPE[0], rank))
    centres = np.linspace(0.2, 0.8, rank)
    spectra = [np.exp(-(((np.linspace(0, 1, n)[:, None] - centres) / 0.2) ** 2)) for n in SHAPE[1:]]
    return [amounts, *spectra]


FACTORS = peaks()
TRUTH = mtc.CPTensor(FACTORS).to_dense()


def with_gaps(values, noise=0.0):
    rng = np.random.default_rng(1)
    noisy = values + noise * rng.normal(size=values.shape)
    return np.where(rng.random(values.shape) < 0.6, noisy, np.nan)


DATA = with_gaps(TRUTH, noise=0.02)


def violation(fit, data, nonnegative, fixed=(), weights=1.0):
    """The worst breach of the optimality conditions, from a dense gradient."""
    factors, method = fit.tensor.factors, fit.method
    model = fit.tensor.to_dense()
    slopes = method.loss_function.derivative(model, np.nan_to_num(data))
    slopes = np.where(np.isnan(data), 0, weights * slopes)
    for mode, graph in (method.graphs or {}).items():
        smoothed = np.tensordot(graph.laplacian().toarray(), model, (1, mode))
        slopes += 2 * method.graph_reg * np.moveaxis(smoothed, 0, mode)
    worst = 0.0
    for mode in set(range(3)) - set(fixed):
        others = [factor for other, factor in enumerate(factors) if other != mode]
        gradient = np.einsum("ijk,jr,kr->ir", np.moveaxis(slopes, mode, 0), *others)
        gradient += method.reg * factors[mode]
        if mode in nonnegative:
            assert factors[mode].min() >= 0
            gradient = np.minimum(gradient, factors[mode])
        worst = max(worst, np.abs(gradient).max())
    return worst


@pytest.mark.parametrize("reg", [0, 0.05])
@pytest.mark.parametrize(("option", "modes"), [(True, (0, 1, 2)), ([1, -1], (1, 2)), (0, (0,))])
def test_the_default_fit_meets_the_optimality_conditions(option, modes, reg):
    below_zero = mtc.CPTensor([-0.05 * (FACTORS[0] == 0), *FACTORS[1:]])  # so that a bound holds
    data = DATA + below_zero.to_dense()
    fit = mtc.complete(data, "cp", rank=3, reg=reg, nonnegative=option)
    assert fit.converged
    assert violation(fit, data, modes) < 1e-5
    assert relative_error(fit.to_dense(), TRUTH) < 0.05
    assert any((fit.tensor.factors[mode] == 0).any() for mode in modes)
    assert np.all(np.diff([record.cost for record in fit.history]) <= 0)


@pytest.mark.parametrize(
    ("loss", "gain"), [(mtc.Huber(0.05), 1), (mtc.Cauchy(0.1), 1), ("poisson", 2), ("logistic", 5)]
)
def test_other_losses_with_weights(loss, gain):
    rng = np.random.default_rng(2)
    data = DATA
    if loss == "poisson":
        data = with_gaps(rng.poisson(np.exp(gain * TRUTH)))
    if loss == "logistic":
        data = with_gaps(rng.logistic(size=SHAPE) < gain * TRUTH)
    weights = rng.uniform(0.5, 2, SHAPE)
    seen = np.isfinite(data)
    obs = mtc.Observations(np.argwhere(seen), data[seen], SHAPE, weights=weights[seen])
    fit = mtc.complete(obs, "cp", rank=3, reg=0.1, loss=loss, nonnegative=True)
    assert violation(fit, data, (0, 1, 2), weights=weights) < 1e-3
    true_factors = [gain ** (1 / 3) * factor for factor in FACTORS]
    assert fit.objective < fit.method.problem(obs).cost(true_factors)


@pytest.mark.parametrize("fixed", [{}, {1: FACTORS[1]}, {2: FACTORS[2]}])
def test_a_graph_fills_an_empty_slice_and_keeps_the_signs(fixed):
    data = DATA.copy()
    data[:, 7] = np.nan
    graphs = {"graphs": {1: mtc.chain_graph(SHAPE[1])}, "graph_reg": 0.02}
    fit = mtc.complete(data, "cp", rank=3, reg=0.01, nonnegative=True, fixed=fixed, **graphs)
    assert violation(fit, data, (0, 1, 2), fixed) < 1e-5
    assert relative_error(fit.to_dense()[:, 7], TRUTH[:, 7]) < 0.25


def test_a_matrix_is_factorised_without_mixing_its_columns():
    matrix = FACTORS[0] @ FACTORS[1].T
    fit = mtc.complete(matrix, "cp", rank=3, reg=1e-4, nonnegative=True)
    assert min(factor.min() for factor in fit.tensor.factors) >= 0
    assert relative_error(fit.to_dense(), matrix) < 1e-2


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_with_two_modes_fixed_the_rows_are_scipys(scale):
    fixed = {1: scale * FACTORS[1], 2: FACTORS[2]}
    data = with_gaps(TRUTH - 0.05, noise=0.02)
    fit = mtc.complete(data, "cp", reg=0, nonnegative=True, fixed=fixed)
    design = np.einsum("jr,kr->jkr", FACTORS[1], FACTORS[2])
    expected = [nnls(design[~np.isnan(x)], x[~np.isnan(x)])[0] for x in data]
    assert fit.converged and np.min(expected) == 0
    np.testing.assert_allclose(scale * fit.tensor.factors[0], expected, atol=1e-10)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("nonnegative", [False, True])
def test_a_fixed_factor_comes_back_as_given(dtype, nonnegative):
    spectra = FACTORS[1][:, [2, 0, 1]] * [100, 1, 0.1]
    options = {"nonnegative": nonnegative, "dtype": dtype}
    fit = mtc.complete(DATA, "cp", reg=1e-4, fixed={-2: spectra}, **options)
    np.testing.assert_array_equal(fit.tensor.factors[1], spectra)
    assert fit.rank == 3 and relative_error(fit.to_dense(), TRUTH) < 0.03
    ridge = sum(np.sum(fit.tensor.factors[mode] ** 2) for mode in (0, 2))
    assert fit.objective == pytest.approx(
        (np.nansum((fit.to_dense() - DATA) ** 2) + 1e-4 * ridge) / 2
    )


@pytest.mark.parametrize("scale", [1e-5, 1e5])
@pytest.mark.parametrize("modes", [(1,), (1, 2)])
def test_the_ridge_is_chosen_whatever_the_scale_of_the_fixed_factors(scale, modes):
    fixed = {mode: scale * FACTORS[mode] for mode in modes}
    fit = mtc.complete(DATA, "cp", nonnegative=True, fixed=fixed)
    assert fit.method.center is False and relative_error(fit.to_dense(), TRUTH) < 0.03
    np.testing.assert_array_equal(fit.tensor.factors[1], fixed[1])


def test_a_component_may_be_absent_or_zero():
    spectra = np.column_stack([FACTORS[1], np.zeros(SHAPE[1]), np.arange(SHAPE[1]) % 2])
    fit = mtc.complete(DATA, "cp", reg=0.01, nonnegative=True, fixed={1: spectra})
    np.testing.assert_array_equal(fit.tensor.factors[1], spectra)
    assert relative_error(fit.to_dense(), TRUTH) < 0.04


@pytest.mark.filterwarnings("error")
def test_a_fixed_factor_fills_its_empty_slices_without_a_warning():
    data = DATA.copy()
    data[:, 7] = np.nan
    fit = mtc.complete(data, "cp", reg=0, fixed={1: FACTORS[1]})
    assert relative_error(fit.to_dense()[:, 7], TRUTH[:, 7]) < 0.03


def test_the_search_does_not_centre():
    fit = mtc.complete(DATA + 3, "cp", nonnegative=True)
    assert fit.method.center is False and fit.rank >= 4
    assert min(factor.min() for factor in fit.tensor.factors) >= 0
    assert relative_error(fit.to_dense() - 3, TRUTH) < 0.1


@pytest.mark.parametrize("fixed", [None, {1: FACTORS[1]}])
def test_any_init_is_made_feasible(fixed):
    method = mtc.CP(rank=3, reg=0.01, nonnegative=True, fixed=fixed)
    best = mtc.complete(DATA, method)
    negated = mtc.CPTensor([-FACTORS[0], *FACTORS[1:]])
    others = [mtc.complete(DATA, "cp", rank=rank, reg=0.01, tol=1e-4) for rank in (2, 3, 5)]
    for init in (*others, negated, TRUTH):
        unmoved = mtc.complete(DATA, method, init=init, max_iterations=0)
        assert min(factor.min() for factor in unmoved.tensor.factors) >= 0
        assert mtc.complete(DATA, method, init=init).objective == pytest.approx(best.objective)


def test_signs_order_and_scale_are_undone_before_anything_is_clipped():
    scales = ([-2, 1, -1], [-0.5, -4, 1], [1, -0.25, -1])
    given = [(factor * scale)[:, [1, 2, 0]] for factor, scale in zip(FACTORS, scales, strict=True)]
    for constraints in (
        Constraints(frozenset({0, 1, 2})),
        Constraints(frozenset({2})),
        Constraints(frozenset({0, 2}), {1: FACTORS[1]}),
    ):
        found = constraints.feasible(given)
        np.testing.assert_allclose(mtc.CPTensor(found).to_dense(), TRUTH, atol=1e-12)
        assert all(found[mode].min() >= 0 for mode in constraints.nonnegative)


def test_the_problem_keeps_its_constraints_under_every_solver_that_takes_it():
    fixed = {1: FACTORS[1], 2: FACTORS[2]}
    fit = mtc.complete(DATA, "cp", reg=0.1, nonnegative=True, fixed=fixed)
    problem = fit.method.problem(mtc.Observations.from_dense(DATA))
    assert problem.cost(fit.tensor.factors) == pytest.approx(fit.objective)
    assert mtc.check_gradient(problem).passed and mtc.check_hessian(problem).passed
    for optimizer in (None, "gradient_descent"):
        point = mtc.minimize(problem, optimizer).point
        np.testing.assert_allclose(point[0], fit.tensor.factors[0], atol=1e-4)
        np.testing.assert_array_equal(point[1], FACTORS[1])
    sparser = mtc.minimize(problem + mtc.term(lambda a, b, c: 1e3 * anp.sum(a))).point
    assert not sparser[0].any()
    with pytest.raises(ValueError, match="Use one of 'als'"):
        mtc.minimize(problem, "lbfgs")


def test_saving_resuming_intervals_and_comparison(tmp_path):
    method = mtc.CP(reg=0.01, nonnegative=(0, 2), fixed={1: FACTORS[1]})
    path = tmp_path / "checkpoint"
    mtc.complete(DATA, method, checkpoint=path, max_iterations=2)
    fit = mtc.complete(DATA, method, checkpoint=path)
    assert violation(fit, DATA, (0, 2), fixed=[1]) < 1e-5
    with pytest.raises(ValueError, match="different options"):
        mtc.complete(DATA, method, fixed={1: 2 * FACTORS[1]}, checkpoint=path)
    fit.save(tmp_path / "model.npz")
    assert mtc.load(tmp_path / "model.npz").method == method
    gaps = np.isnan(DATA)
    lower, upper = fit.interval(np.argwhere(gaps), 0.9)
    assert np.mean((lower <= TRUTH[gaps]) & (upper >= TRUTH[gaps])) > 0.9
    assert "cp" in str(mtc.compare(DATA, [method]))


def test_methods_compare_hash_and_print():
    spectra = FACTORS[1].copy()
    method = mtc.CP(nonnegative=[0], fixed={1: spectra})
    spectra[0] = 7  # the method has its own copy
    same = mtc.CP(rank=3, nonnegative=np.array([0]), fixed={np.int64(1): FACTORS[1].tolist()})
    assert len({method, same, pickle.loads(pickle.dumps(method))}) == 1
    assert method != mtc.CP(nonnegative=[0], fixed={1: spectra})
    assert "nonnegative=(0,), fixed={1: 16 x 3 array}" in repr(method)


def test_a_frames_columns_are_matched_to_the_rows_of_a_fixed_frame():
    pd = pytest.importorskip("pandas")
    names = [f"band {number}" for number in range(SHAPE[1])]
    mixtures = pd.DataFrame(FACTORS[0] @ FACTORS[1].T, columns=names).drop(columns="band 3")
    library = pd.DataFrame(FACTORS[1], names).sort_index()
    fit = mtc.complete(mixtures, "cp", reg=0, nonnegative=True, fixed={1: library})
    np.testing.assert_allclose(fit.tensor.factors[0], FACTORS[0], atol=1e-10)


def test_a_limit_that_only_cuts_the_polish_short_is_no_failure():
    method = mtc.CP(rank=3, reg=0.05, nonnegative=True)
    needed = len(mtc.complete(DATA, method, tol=1e-9).history)
    assert mtc.complete(DATA, method, max_iterations=needed + 1).converged
    assert not mtc.complete(DATA, method, max_iterations=2).converged


def test_modes_by_name_and_rows_by_label():
    xr, pd = pytest.importorskip("xarray"), pytest.importorskip("pandas")
    lengths = 300 + 5 * np.arange(SHAPE[1])
    data = xr.DataArray(DATA, {"emission": lengths}, ("sample", "emission", "excitation"))
    table = pd.DataFrame(FACTORS[1], lengths)[::-1]
    for spectra in (table, xr.DataArray(table), pd.DataFrame(FACTORS[1])):
        fit = mtc.complete(data, "cp", reg=0, nonnegative="sample", fixed={"emission": spectra})
        np.testing.assert_array_equal(fit.tensor.factors[1], FACTORS[1])
        assert fit.method.nonnegative == (0,)
    with pytest.raises(ValueError, match=r"no single row for .*375"):
        mtc.complete(data, "cp", fixed={"emission": table[1:]})
    with pytest.raises(ValueError, match=r"no single row for .*375"):
        mtc.complete(data, "cp", fixed={"emission": pd.concat([table, table[:1]])})
    with pytest.raises(ValueError, match="two fixed factors"):
        mtc.complete(data, "cp", fixed={"emission": table, 1: table})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nonnegative": True, "optimizer": "lbfgs"}, 'Use optimizer="als"'),
        ({"fixed": {1: FACTORS[1]}, "optimizer": "trust_regions"}, 'Use optimizer="als"'),
        ({"nonnegative": True, "center": True}, "Give center=False"),
        ({"fixed": {1: FACTORS[1]}, "center": "offsets"}, "Give center=False"),
        ({"nonnegative": [True, False, True]}, "modes by number or name"),
        ({"nonnegative": 3}, "no mode 3"),
        ({"fixed": FACTORS[1]}, "must map modes"),
        ({"fixed": {1: FACTORS[1]}, "rank": 2}, "have 3 columns"),
        ({"fixed": {1: FACTORS[1], 2: FACTORS[2][:, :2]}}, "equally many"),
        ({"fixed": {2: FACTORS[1]}}, "has 16 rows, but that mode has 12"),
        ({"fixed": {1: FACTORS[1][:, 0]}}, "Give a matrix"),
        ({"fixed": {1: FACTORS[1] * np.nan}}, "a gap"),
        ({"fixed": {1: FACTORS[1] * 1j}}, "real numbers"),
        ({"fixed": dict(enumerate(FACTORS))}, "nothing is left to fit"),
        ({"fixed": {1: -FACTORS[1]}, "nonnegative": 1}, "has a negative element"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mtc.complete(DATA, "cp", **options)


def test_values_out_of_reach_are_warned_of():
    with pytest.warns(mtc.FitWarning, match="no prediction is below 0"):
        fit = mtc.complete(-1 - DATA, "cp", rank=2, reg=0, nonnegative=True)
    assert not fit.to_dense().any()


@pytest.mark.slow
def test_fluorescence_has_three_compounds():
    data = mtc.read(data_file("amino/aminoacids.mat")).to_dense()
    fit = mtc.complete(with_gaps(data), "cp", rank=3, nonnegative=True)
    assert min(factor.min() for factor in fit.tensor.factors) >= 0
    assert relative_error(fit.to_dense(), data) < 0.03
