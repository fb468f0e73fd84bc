"""Plots draw the numbers that they are given, and users' words as plain text."""

import sys

import numpy as np
import pytest

import manifold_tc as mtc
from manifold_tc import plots
from tests.helpers import hide, random_cp

matplotlib = pytest.importorskip("matplotlib")
matplotlib.use("Agg")
pyplot = pytest.importorskip("matplotlib.pyplot")

DATA = hide(random_cp((9, 12, 6), 2), 0.6, noise=0.05)
OBS = mtc.Observations.from_dense(DATA)
BAD = r"_$\nope$"  # as a formula it raises, and a legend would drop it


@pytest.fixture(autouse=True)
def close_figures():
    pyplot.close("all")  # a doctest on the same worker may have left one
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def fit():
    return mtc.complete(DATA, "homp")


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_convergence_draws_the_history_on_the_callers_axes(fit):
    ax = pyplot.subplots()[1]
    ax.plot([1, 2], [5, 5], label="mine")
    assert plots.convergence(fit, y="error", x="time", ax=ax) is ax
    assert ax.lines[1].get_xydata().tolist() == [[r.time, r.error] for r in fit.history]
    assert legend_of(ax) == ["mine", "homp"] and len(pyplot.get_fignums()) == 1


def test_costs_that_are_negative_or_absent_stay_off_a_log_scale():
    counts = mtc.complete(np.round(np.exp(3 + 0.2 * DATA)), "homp", rank=4, loss="poisson")
    empty = mtc.complete(DATA, "homp", rank=2, max_iterations=0)
    assert plots.convergence([counts, empty]).get_yscale() == "linear"


def test_cp_factors_come_largest_first_and_keep_the_tensor():
    rng = np.random.default_rng(0)
    units = [np.linalg.qr(rng.normal(size=(size, 2)))[0] for size in (4, 5, 6)]
    tensor = mtc.CPTensor((units[0] * [1, -3], units[1], units[2]))
    drawn = [np.array([line.get_ydata() for line in ax.lines]) for ax in plots.factors(tensor)]
    np.testing.assert_allclose(np.einsum("r,ri,rj,rk", [3, 1], *drawn), tensor.to_dense())


@pytest.mark.parametrize("kind", ["tucker", "own term", "no term"])
def test_other_factors_are_singular_vectors(kind):
    from manifold_tc.tensors.unfoldings import Unfolding

    draw = np.random.default_rng(0).normal
    tensor = {
        "tucker": mtc.TuckerTensor(draw(size=(3, 3, 3)), draw(size=(3, 5, 3))),
        "own term": mtc.UnfoldingSum(
            (5, 5, 5), (Unfolding(0, draw(size=(5, 3)), draw(size=(25, 3))),)
        ),
        "no term": mtc.UnfoldingSum(
            (5, 5, 5), (Unfolding(1, draw(size=(5, 3)), draw(size=(25, 3))),)
        ),
    }[kind]
    (ax,) = plots.factors(tensor, modes=0, components=2)
    expected = np.linalg.svd(tensor.to_dense().reshape(5, 25))[0][:, :2]
    found = np.array([line.get_ydata() for line in ax.lines])
    np.testing.assert_allclose(np.abs(found @ expected), np.eye(2), atol=1e-9)


def test_a_slice_shows_the_data_the_filling_and_the_widths(fit):
    axes = plots.filled_slice(fit, {1: 4, 0: slice(1, 8, 2)}, level=0.8)
    before, after, widths = (ax.images[0].get_array().filled(np.nan) for ax in axes)
    np.testing.assert_array_equal(before, DATA[1:8:2, 4])
    np.testing.assert_allclose(after, fit.fill()[1:8:2, 4])
    gaps = np.argwhere(np.isnan(before))
    lower, upper = fit.interval([[1 + 2 * i, 4, k] for i, k in gaps], 0.8)
    np.testing.assert_allclose(widths[np.isnan(before)], upper - lower)
    assert axes[0].images[0].get_clim() == axes[1].images[0].get_clim()
    assert plots.filled_slice(fit, level=None)[0].get_title() == "Observed, mode 2: 3"


def test_a_fibre_shows_its_band(fit):
    (ax,) = plots.filled_slice(fit, {0: 2, 2: 1})
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), DATA[2, :, 1])
    np.testing.assert_allclose(ax.lines[1].get_ydata(), fit.to_dense()[2, :, 1])
    band = ax.collections[0].get_paths()[0].vertices
    assert set(band[:, 1]) == set(np.ravel(fit.interval([[2, j, 1] for j in range(12)])))


@pytest.mark.filterwarnings("ignore:No observation")
def test_a_huge_slice_is_refused_and_a_window_is_drawn():
    huge = mtc.Observations(OBS.indices, OBS.values, (15_000, 15_000, 10_000))
    fit = mtc.complete(huge, "homp", rank=1)
    with pytest.raises(ValueError, match="Narrow it"):
        plots.filled_slice(fit)
    ax = plots.filled_slice(fit, {0: slice(9), 1: slice(12), 2: 0}, level=None)[0]
    np.testing.assert_array_equal(ax.images[0].get_array().filled(np.nan), DATA[..., 0])


@pytest.mark.parametrize("method", ["homp", "cp"])
def test_the_validation_path_rings_the_choice(method):
    fit = mtc.complete(DATA, method)
    *lines, ring = plots.validation_path(fit).lines
    report = fit._result.report
    drawn = np.concatenate([line.get_ydata() for line in lines])
    assert sorted(drawn) == sorted(candidate.error for candidate in report.path)
    assert ring.get_xydata().tolist() == [[pytest.approx(fit.reg or fit.rank), report.error]]


def test_the_members_of_the_automatic_method_are_bars():
    from dataclasses import replace

    from manifold_tc.auto.report import AutoReport, Share

    fit = mtc.complete(DATA, "homp", rank=1)
    members = (Share(2, None, 0.5, "first", 0.25), Share(None, None, 0.4, "second", 0.75))
    fit._result = replace(fit._result, report=AutoReport("RMSE", 0.3, members))
    assert [bar.get_width() for bar in plots.validation_path(fit).patches] == [0.5, 0.4, 0.3]


def test_a_comparison_has_a_bar_for_each_method():
    methods = {BAD: mtc.HoMP(1), "more": mtc.HoMP(4), "refused": mtc.HoMP(1, loss="logistic")}
    result = mtc.compare(DATA, methods)
    ax = plots.comparison(result)
    ax.figure.canvas.draw()
    assert [bar.get_width() for bar in ax.patches] == [result[0].rmse, result[1].rmse, 0]
    assert [label.get_text() for label in ax.get_yticklabels()] == list(methods)
    assert ax.lines[0].get_xdata()[0] == result.baseline


def test_the_taylor_plot_draws_the_slope_that_is_due():
    check = mtc.check_hessian(mtc.CP(2, 0.1).problem(OBS))
    errors, _, due = plots.taylor(check).lines
    np.testing.assert_array_equal(errors.get_ydata(), check.errors[check.errors > 0])
    assert np.polyfit(*np.log(due.get_xydata().T), 1)[0] == pytest.approx(3)


@pytest.mark.slow
def test_dollar_signs_stay_text():
    names, labels = (
        [f"{BAD}{k}" for k in range(3)],
        [[f"{BAD}{i}" for i in range(n)] for n in OBS.shape],
    )
    obs = mtc.Observations(OBS.indices, OBS.values, OBS.shape, mode_names=names, labels=labels)
    fit = mtc.complete(obs, "homp", rank=2)
    curves, (line,) = (
        plots.convergence({BAD: fit}),
        plots.filled_slice(fit, {names[0]: labels[0][3], 1: 0}),
    )
    for ax in (curves, line, plots.factors(fit)[0], plots.filled_slice(fit, level=None)[0]):
        ax.figure.canvas.draw()
    assert legend_of(curves) == [BAD] and line.get_xticklabels()[1].get_text() == labels[2][1]
    assert line.get_title() == f"{names[0]}: {labels[0][3]}, {names[1]}: {labels[1][0]}"


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda fit: plots.convergence(fit, y="gap"), "records no gap"),
        (lambda fit: plots.convergence(fit, y="loss"), "'cost'"),
        (lambda fit: plots.convergence(DATA), "takes results"),
        (lambda fit: plots.factors(fit, axes=[None]), "needs 3 matplotlib axes"),
        (lambda fit: plots.filled_slice(fit, {}), "leaves 3"),
        (lambda fit: plots.filled_slice(fit, {2: -1}), "from 0 to 5"),
        (lambda fit: plots.filled_slice(fit, level=90), "level"),
        (lambda fit: plots.validation_path(mtc.complete(DATA, fit.method)), "no path"),
        (lambda fit: plots.taylor(fit), "check_gradient"),
    ],
)
def test_bad_input_is_refused_before_a_figure_opens(fit, draw, message):
    with pytest.raises((ValueError, TypeError), match=message):
        draw(fit)
    assert not pyplot.get_fignums()


def test_without_matplotlib_the_extra_is_named(fit, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"manifold-tc\[plot\]"):
        plots.convergence(fit)
