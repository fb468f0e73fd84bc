"""`complete` on complex values: what it fits, what comes back, and what it refuses."""

import numpy as np
import pytest

import manifold_tc as mtc

NAMES = pytest.mark.parametrize("name", ["cp", "tucker", "tt"])


def harmonics(seed=0, size=12, count=2, seen=0.3, noise=0.0):
    """A sum of complex harmonics, and a copy with noise and gaps."""
    rng = np.random.default_rng(seed)
    frequencies = (np.arange(count) + rng.uniform(0.1, 0.6, (3, count))) / count
    factors = [np.exp(2j * np.pi * np.outer(np.arange(size), each)) for each in frequencies]
    truth = np.einsum("ir,jr,kr->ijk", *factors)
    data = truth + noise * (rng.normal(size=truth.shape) + 1j * rng.normal(size=truth.shape))
    return truth, np.where(rng.random(truth.shape) < seen, data, np.nan)


def error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


@NAMES
def test_three_harmonics_are_recovered_from_eight_percent(name):
    truth, data = harmonics(size=20, count=3, seen=0.08)
    fit = mtc.complete(data, name, rank=3, reg=0)
    assert fit.converged and error(fit.fill(), truth) < 1e-9


@pytest.mark.parametrize(
    ("name", "rank"), [("cp", 2), ("tucker", (2, 2, 2)), ("tt", (2, 2)), ("auto", 2)]
)
@pytest.mark.parametrize(("noise", "bound"), [(0.0, 1e-9), (0.1, 0.08)])
def test_rank_and_weight_are_chosen(name, rank, noise, bound):
    truth, data = harmonics(noise=noise)
    fit = mtc.complete(data, name)
    assert fit.rank == rank and error(fit.to_dense(), truth) < bound
    assert "held-out RMSE" in repr(fit) and "simple means" in fit._repr_html_()


@pytest.mark.slow
def test_auto_takes_tucker_where_cp_needs_far_more_components():
    rng = np.random.default_rng(0)
    core, *factors = (
        rng.normal(size=shape) + 1j * rng.normal(size=shape)
        for shape in [(4, 4, 4), (20, 4), (20, 4), (20, 4)]
    )
    truth = mtc.TuckerTensor(core, factors).to_dense()
    noisy = truth + 0.05 * truth.std() * rng.normal(size=truth.shape)
    fit = mtc.complete(np.where(rng.random(truth.shape) < 0.2, noisy, np.nan))
    assert fit.method.name == "tucker" and error(fit.to_dense(), truth) < 0.05


@NAMES
@pytest.mark.parametrize("optimizer", ["trust_regions", "conjugate_gradients", "lbfgs"])
def test_a_weighted_fit_is_stationary_for_the_stated_objective(name, optimizer):
    _, data = harmonics(noise=0.3, size=8, seen=0.5)
    weights = np.random.default_rng(1).uniform(0.2, 3, data.shape)
    obs = mtc.Observations.from_dense(data, weights=weights)
    fit = mtc.complete(obs, name, rank=2, reg=0.05, optimizer=optimizer)
    model = fit.to_dense()
    penalised = fit.tensor.factors if name == "cp" else [model]
    penalty = 0.05 * sum(np.linalg.norm(array) ** 2 for array in penalised)
    misfit = np.nansum(weights * np.abs(model - data) ** 2)
    assert fit.converged and fit.objective == pytest.approx((misfit + penalty) / 2)
    problem = fit.method.problem(obs)
    assert mtc.minimize(problem, init=fit, tol=1e-10).cost == pytest.approx(fit.objective, rel=1e-7)


@NAMES
def test_the_problem_has_exact_derivatives(name):
    _, data = harmonics(noise=0.3, size=6, seen=0.6)
    obs = mtc.Observations.from_dense(data, weights=np.random.default_rng(1).random(data.shape))
    problem = mtc.complete(obs, name, rank=2, reg=0.3).method.problem(obs)
    point = problem.manifold.random_point(0)
    assert mtc.check_gradient(problem, point).passed
    assert mtc.check_hessian(problem, point).passed


@pytest.mark.parametrize("name", ["tucker", "tt"])
def test_a_full_matrix_gives_its_truncated_svd(name):
    rng = np.random.default_rng(0)
    matrix = harmonics(noise=0.3, seen=1.0)[1][:, :9, 0] + rng.normal(size=(12, 9)) / 10
    u, s, vh = np.linalg.svd(matrix)
    fit = mtc.complete(matrix, name, rank=2, reg=0)
    assert np.allclose(fit.to_dense(), u[:, :2] * s[:2] @ vh[:2], atol=1e-4)


@NAMES
@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_units_do_not_matter(name, unit):
    truth, data = harmonics()
    assert error(mtc.complete(data * unit, name).fill() / unit, truth) < 1e-8


@NAMES
def test_zeros_and_empty_slices_give_zero(name):
    _, data = harmonics()
    assert not mtc.complete(0 * data, name, rank=2, reg=0).fill().any()
    assert not mtc.complete(0 * data, name).fill().any()
    data[3] = np.nan
    with pytest.warns(mtc.DataWarning, match="No observation"):
        assert np.abs(mtc.complete(data, name, rank=2, reg=0).fill()[3]).max() < 1e-6


def test_each_container_comes_back_with_its_given_values():
    truth, data = harmonics()
    gaps = np.isnan(data)
    halves = np.where(gaps, complex(1, np.nan), data)
    masked = np.ma.masked_array(np.where(gaps, 9, data), gaps)
    obs = mtc.Observations(np.argwhere(~gaps), data[~gaps], data.shape)
    assert np.array_equal(obs.to_dense(), data, equal_nan=True)
    for given in (halves, masked, obs, data.astype(np.complex64)):
        fit = mtc.complete(given, "cp", rank=2, reg=0)
        filled = fit.fill()
        assert filled.dtype == getattr(given, "dtype", complex)
        assert np.ma.isMaskedArray(filled) == (given is masked)
        assert np.array_equal(filled[~gaps], data[~gaps].astype(filled.dtype))
        assert error(filled, truth) < 1e-6
        assert np.allclose(fit.predict(np.argwhere(gaps)), truth[gaps], atol=1e-5)
    where = np.arange(12) < 6
    limited = mtc.complete(data, "cp", rank=2, reg=0, where=where).fill()
    assert np.array_equal(np.isnan(limited), gaps & ~where)


def test_a_sparse_matrix_comes_back_complex():
    sparse = pytest.importorskip("scipy.sparse")
    truth, data = (array[:, :, 0] for array in harmonics(seen=0.7))
    fit = mtc.complete(sparse.csr_array(np.nan_to_num(data)), "tt", rank=2, reg=0)
    assert error(fit.fill().toarray(), truth) < 1e-8


@NAMES
def test_a_data_array_is_filled_saved_and_loaded(name, tmp_path):
    xr = pytest.importorskip("xarray")
    truth, data = harmonics()
    given = xr.DataArray(data, {"x": np.arange(12) / 2}, ("x", "y", "z"), "echo", {"units": "V"})
    fit = mtc.complete(given, name)
    fit.save(tmp_path / "model.mtc")
    loaded = mtc.load(tmp_path / "model.mtc")
    xr.testing.assert_identical(loaded.fill(), fit.fill())
    xr.testing.assert_allclose(fit.fill(), given.copy(data=truth))
    assert fit.fill().attrs == given.attrs and repr(loaded) == repr(fit)


@pytest.mark.parametrize("name", ["cp", "tucker", "tt", "auto"])
def test_a_start_of_any_form_is_taken(name):
    truth, data = harmonics()
    options = {} if name == "auto" else {"rank": 2, "reg": 0, "max_iterations": 0}
    starts = [truth, *(mtc.complete(data, each, rank=2, reg=0) for each in ("cp", "tucker", "tt"))]
    for start in starts:
        assert error(mtc.complete(data, name, init=start, **options).to_dense(), truth) < 1e-6
    options.pop("max_iterations", None)
    for start in (np.zeros(truth.shape), np.ones(truth.shape)):
        fit = mtc.complete(data, name, init=start, **options)
        assert fit.objective < np.nansum(np.abs(data) ** 2) / 3


@pytest.mark.filterwarnings("ignore::manifold_tc.FitWarning")
@pytest.mark.parametrize("name", ["cp", "tucker", "tt", "auto"])
def test_limits_and_callbacks_are_obeyed(name):
    _, data = harmonics(noise=0.1)
    assert mtc.complete(data, name, max_time=0).status is mtc.Status.MAX_TIME
    assert len(mtc.complete(data, name, max_iterations=1).history) == 1
    records = []
    fit = mtc.complete(data, name, tol=0, callback=lambda record: records.append(record) or True)
    assert fit.status is mtc.Status.CALLBACK and len(records) == 1


@NAMES
def test_a_checkpoint_resumes(name, tmp_path):
    truth, data = harmonics()
    options = {"rank": 2, "reg": 0, "checkpoint": tmp_path / "fit"}
    mtc.complete(data, name, max_iterations=1, **options)
    assert error(mtc.complete(data, name, **options).fill(), truth) < 1e-9


def test_compare_scores_the_methods_that_work():
    truth, data = harmonics()
    table = mtc.compare(data, ["cp", "trmm"])
    assert table["cp"].rmse < 1e-8 and "complex" in table["trmm"].status
    assert table.baseline == pytest.approx(np.sqrt(2), rel=0.2)
    assert mtc.metrics.rmse(truth + 3j + 4, data) == pytest.approx(5)
    assert mtc.metrics.relative_error(2 * truth, data) == pytest.approx(1)


@pytest.mark.parametrize("name", ["trmm", "nort", "homp", "kriging", "matrix"])
def test_other_methods_refuse_and_name_those_that_work(name):
    with pytest.raises(ValueError, match=r"complex.*'cp', 'tucker', 'tt' or 'auto'"):
        mtc.complete(harmonics()[1], name)


@pytest.mark.parametrize(
    "method",
    [
        mtc.CP(loss="huber"),
        mtc.Auto(loss="poisson"),
        mtc.Auto(ordered=0),
        mtc.TT(center=True),
        mtc.CP(nonnegative=True),
        mtc.CP(nonnegative=0),
        mtc.CP(fixed={0: np.ones((12, 2))}),
        mtc.CP(graphs={0: np.ones((12, 12))}),
        mtc.Tucker(dtype="float32"),
    ],
)
def test_options_for_real_values_are_refused(method):
    with pytest.raises(ValueError, match="complex"):
        mtc.complete(harmonics()[1], method)


def test_what_needs_real_values_refuses_a_complex_fit(tmp_path):
    _, data = harmonics()
    obs = mtc.Observations.from_dense(data)
    fit = mtc.complete(data, "cp", rank=2, reg=0)
    for call in (
        lambda: fit.interval([[0, 0, 0]]),
        lambda: fit.top_k([[0, 0]], 2),
        lambda: mtc.write(fit, tmp_path / "a.npy"),
        lambda: mtc.write(data, tmp_path / "a.npy"),
        lambda: mtc.write(obs, tmp_path / "a.tns"),
        lambda: mtc.write(fit.tensor, tmp_path / "a.tns"),
        lambda: mtc.CP(rank=2, reg=0, center=True).problem(obs),
        lambda: mtc.TRMM(rank=2, reg=1.0).problem(obs),
        lambda: mtc.complete(data.real, "cp", rank=2, reg=0, init=fit),
        lambda: mtc.Observations([[0, 0]], [1.0], (2, 2), weights=[1j]),
    ):
        with pytest.raises(ValueError, match="complex"):
            call()
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@NAMES
def test_a_large_array_with_few_gaps_keeps_its_imaginary_part(name):
    truth, data = harmonics(size=60, seen=0.9)
    assert error(mtc.complete(data, name, rank=2).fill(), truth) < 1e-9
