"""The picture of a fill takes the form that suits the data, and shows the numbers written."""

import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

import manifold_tc as mtc
from manifold_tc.cli import main, picture
from manifold_tc.data.observations import within
from manifold_tc.plots import overview
from tests.helpers import hide, random_cp
from tests.plots.test_plots import BAD, close_figures, pyplot  # noqa: F401

FIT = ["--method", "homp", "--rank", "3"]
TIMES = pd.date_range("2024-03-01", periods=4000, freq="h", name="time")


def drawn(ax, part):
    (line,) = (line for line in ax.lines if line.get_gid() == part)
    return line.get_xdata(), line.get_ydata()


def bars(ax, direction=1):
    return np.array(ax.collections[-1].get_segments())[:, :, direction]


def title(ax):
    return ax.get_title("left")


@pytest.fixture
def plot(tmp_path, monkeypatch):
    """Run the command, and return the figure that it would save."""
    monkeypatch.chdir(tmp_path)

    def plot(source, output, *flags):
        figures = []
        monkeypatch.setattr(picture, "save_figure", lambda figure, _: figures.append(figure))
        assert main(["complete", source, "-o", output, "--plot", "p.png", *FIT, *flags]) == 0
        return figures[0]

    return plot


def sensors(length):
    values = np.outer(np.sin(np.arange(length) / 4) + 3, [1.0, 2, 3])
    frame = pd.DataFrame(hide(values, 0.9, noise=0.05), TIMES[:length], ["a", BAD, "c"])
    frame.iloc[30:45, 0] = np.nan
    return frame


def test_series_show_the_fills_and_bounds_of_the_output(plot):
    (frame := sensors(150)).to_csv("in.csv")
    figure = plot("in.csv", "out.npy", "--interval", "0.8")
    filled, lower, upper = (np.load(f"out{side}.npy") for side in ("", ".lower", ".upper"))
    names = mtc.read("in.csv").labels[1].tolist()
    for column, (ax, name) in enumerate(zip(figure.axes, names, strict=True)):
        gaps = frame[name].isna().to_numpy()
        assert title(ax) == f"{name} · {gaps.sum()} filled"
        times, values = drawn(ax, "filled")
        assert (times == frame.index[gaps]).all()
        np.testing.assert_allclose(values, filled[gaps, column])
        np.testing.assert_allclose(drawn(ax, "given")[1], frame[name])
        np.testing.assert_allclose(bars(ax).T, [lower[gaps, column], upper[gaps, column]])
    assert figure.legends[0].get_texts()[2].get_text() == "80% interval"
    figure.savefig("p.svg")  # the name with dollars is not a formula


@pytest.mark.filterwarnings("ignore:No observation", "ignore:.*lies far outside")
def test_a_long_series_keeps_its_spikes_and_has_a_close_up():
    frame = sensors(4000)
    frame.iloc[1234, 0] = 99.0
    frame.iloc[[29, 45], 0] = 3.0
    whole, near = overview(mtc.complete(frame, "homp", rank=2)).axes[:2]
    values = drawn(whole, "given")[1]
    assert len(values) < 4000 and np.nanmax(values) == 99
    assert "15 in a row" in title(near) and np.isin(TIMES[30:45], drawn(near, "filled")[0]).all()


def test_days_and_hours_make_one_time():
    days = pd.date_range("2024-03-01", periods=5)
    labels = {"hour": np.arange(24), "site": ["a", "b"], "day": days}
    array = xr.DataArray(hide(random_cp((24, 2, 5), 1), 0.8), labels, list(labels))
    ax = overview(mtc.complete(array, "homp", rank=1), level=None).axes[0]
    times, values = drawn(ax, "given")
    assert (times == TIMES[:120]).all()
    np.testing.assert_array_equal(values, array.sel(site=title(ax)[6]).T.values.ravel())


def test_a_field_is_a_map_with_north_up(plot):
    labels = {"lon": np.arange(12.0), "time": TIMES[:6], "lat": np.linspace(50, 41, 10)}
    values = hide(random_cp((12, 6, 10), 2), 0.9, noise=0.05)
    values[2:9, 4, 1:8] = np.nan
    xr.DataArray(values, labels, list(labels), name="v").to_netcdf("in.nc")
    figure = plot("in.nc", "out.nc", "--interval")
    with xr.open_dataset("out.nc") as out:
        width = np.where(np.isnan(values), out.v_upper - out.v_lower, np.nan)
        for ax, expected in zip(figure.axes, (values, out.v.values, width), strict=False):
            image = ax.collections[0].get_array().filled(np.nan).reshape(10, 12)
            np.testing.assert_allclose(image, expected[:, 4].T)
            assert ax.get_ylim() == pytest.approx((40.5, 50.5)) and ax.get_xlabel() == "lon"
    assert any(ax.get_xlabel() == "time" and len(drawn(ax, "filled")[1]) for ax in figure.axes)


@pytest.mark.filterwarnings("ignore:No observation")
def test_cells_outside_where_are_not_drawn_as_fills():
    values, sea = hide(random_cp((10, 12), 1), 0.7), np.arange(12)[None] >= 4
    values[:, :4] = np.nan
    known = np.argwhere(~np.isnan(values))
    obs = mtc.Observations(known, values[tuple(known.T)], (10, 12), mode_names=["lat", "lon"])
    obs = within(obs, sea)
    figure = overview(mtc.complete(obs, "homp", rank=1), level=None)
    empty = figure.axes[1].collections[0].get_array().mask.reshape(10, 12)
    assert (empty == ~sea).all()
    assert figure.texts[0].get_text() == f"{np.isnan(values[:, 4:]).sum()} gaps filled"


def test_added_rows_are_drawn_unless_only_listed_gaps_are_filled(plot):
    table = sensors(60).set_axis(list("abc"), axis=1).reset_index().melt("time", var_name="site")
    table.drop(index=[3, 70, 71]).to_csv("in.csv", index=False)
    for gaps in ("all", "listed"):
        figure = plot("in.csv", "out.csv", "--gaps", gaps)
        shown = np.concatenate([drawn(ax, "filled")[1] for ax in figure.axes])
        written = pd.read_csv("out.csv").query("filled").value
        np.testing.assert_allclose(np.sort(shown), np.sort(written), rtol=1e-3)


def test_a_photograph_keeps_its_colours(plot):
    pixels = np.random.default_rng(0).integers(0, 255, (10, 12, 4), np.uint8)
    pixels[..., 3] = 255
    pixels[3:5, 4:7, 3] = 0
    Image.fromarray(pixels).save("in.png")
    before, after = (ax.images[0].get_array() for ax in plot("in.png", "out.png").axes[:2])
    assert (before[3:5, 4:7] == (1, 0, 1)).all()
    np.testing.assert_allclose(255 * after, np.array(Image.open("out.png"))[..., :3], atol=0.51)


def test_a_plain_table_sets_each_column_against_its_likest():
    first, second = np.random.default_rng(0).normal(size=(2, 200))
    table = np.column_stack([first, second, -3 * first, second + 1])
    table[:10, 2] = np.nan
    fit = mtc.complete(table, "homp", rank=3)
    (ax,) = overview(fit).axes
    assert (title(ax), ax.get_xlabel()) == ("column 2 · 10 filled", "column 0")
    np.testing.assert_allclose(drawn(ax, "filled"), [first[:10], fit.fill()[:10, 2]])


def test_sparse_data_show_only_the_gaps_that_the_file_lists(plot):
    rng = np.random.default_rng(0)
    indices = np.unique(rng.integers(1, 3000, (400, 3)), axis=0)
    values = np.where(np.arange(len(indices)) % 50 == 0, np.nan, rng.random(len(indices)))
    np.savetxt("in.tns", np.column_stack([indices, values]), "%d %d %d %.3f")
    ax = plot("in.tns", "out.csv", "--interval").axes[1]
    out = pd.read_csv("out.csv").query("filled")
    names = [label.get_text() for label in ax.get_yticklabels()]
    assert sorted(names) == sorted(", ".join(map(str, i)) for i in indices[::50])
    # The file has three decimals, as its input does.
    np.testing.assert_allclose(drawn(ax, "filled")[0].round(3), np.sort(out.value))
    np.testing.assert_allclose(np.sort(bars(ax, 0)[:, 1]), np.sort(out.upper), atol=1e-3)


@settings(max_examples=12)
@given(st.lists(st.sampled_from([1, 2, 9]), min_size=2, max_size=4), st.sampled_from([0, 0.6, 1]))
@pytest.mark.filterwarnings("ignore:No observation", "ignore:Only .* could be held out")
def test_any_shape_has_a_picture(shape, share):
    rng = np.random.default_rng(0)
    data = np.where(rng.random(shape) < share, rng.random(shape), np.nan)
    data.flat[0] = 1.0
    figure = overview(mtc.complete(data, "homp", rank=1))
    assert figure.texts[0].get_text().startswith(f"{np.isnan(data).sum():,} gap")
    assert figure.axes[0].has_data()
    pyplot.close(figure)


@pytest.mark.parametrize(("name", "start"), [("p.PNG", "PNG"), ("p.pdf", "PDF")])
def test_the_suffix_gives_the_format(tmp_path, monkeypatch, capsys, name, start):
    monkeypatch.chdir(tmp_path)
    sensors(60)[["a", "c"]].rename(columns={"a": "温度"}).to_csv("in.csv")
    assert main(["complete", "in.csv", "-o", "out.csv", "--plot", name, *FIT]) == 0
    said = capsys.readouterr().err
    assert (tmp_path / name).read_bytes()[1:4].decode() == start and "Glyph" not in said
    assert f"wrote out.csv, {name}" in said and "lower" not in (tmp_path / "out.csv").read_text()


def test_a_plot_that_cannot_be_drawn_is_refused_first(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["complete", "absent.csv", "-o", "out.csv", "--plot", "p.docx"]) == 2
    assert ".png, .pdf or .svg" in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "matplotlib.backend_bases", None)
    assert main(["complete", "absent.csv", "-o", "out.csv", "--plot", "p.png"]) == 2
    assert "'plot' extra" in capsys.readouterr().err


def test_a_column_for_each_year_gives_a_line_for_each_row(plot):
    table = pd.DataFrame(np.outer(np.arange(1, 21), np.arange(8) + 5.5), columns=range(2010, 2018))
    table.iloc[4, 3] = np.nan
    table.rename(index="place {}".format).to_csv("in.csv", index_label="place")
    ax = plot("in.csv", "out.csv").axes[0]
    assert "place 4" in title(ax)
    np.testing.assert_allclose(drawn(ax, "filled")[0], [2013])


@pytest.mark.parametrize(
    ("start", "corner"), [("2024-02-10", "2024-Feb to 2024-Mar"), ("2024-05-03", "2024-May")]
)
def test_a_wide_frame_shows_its_columns_and_the_months_that_it_spans(start, corner):
    days = pd.date_range(start, periods=26)
    frame = pd.DataFrame(np.outer(np.arange(1.0, 27), [1, 2]), days, ["load", "flow"])
    frame.iloc[3:5, 0] = np.nan
    figure = overview(mtc.complete(frame, "homp", rank=1), level=None)
    figure.draw_without_rendering()
    (ax,) = figure.axes
    assert ax.get_title("left") == "load · 2 filled"
    assert ax.xaxis.get_offset_text().get_text() == corner
