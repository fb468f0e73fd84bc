import re

import numpy as np
import pandas as pd
import pytest

import manifold_tc as mtc
from manifold_tc.cli import main
from manifold_tc.data.holdout import holdout
from tests.helpers import random_cp, sample

OBS = sample(random_cp((12, 11, 10), 2), 0.6, noise=0.1)


def test_the_summary_sets_the_error_beside_simple_means():
    fit = mtc.complete(OBS, "cp", rank=2)
    line = next(line for line in repr(fit).splitlines() if "held-out RMSE" in line)
    own, means = float(line.split()[2]), float(line.split()[-1].rstrip(")"))
    assert 0.08 < own < 0.15 and 0.7 < means < 1.4
    assert "not measured" in repr(mtc.complete(OBS, fit.method))


def test_labels_stay_text_in_the_summary():
    labels = [["a", "<script>\x1b[2J"], ["x", "y"]]
    obs = mtc.Observations([[0, 0], [0, 1]], [1, 2], (2, 2), mode_names=["<i>", "b"], labels=labels)
    with pytest.warns(UserWarning, match="No observation"):
        fit = mtc.complete(obs)
    page = fit._repr_html_()
    assert "&lt;script&gt;" in page and "<script>" not in page and "<i>" not in page
    assert "<script>" in repr(fit) and "\x1b" not in repr(fit)


def test_compare_scores_every_method_on_the_same_unseen_entries():
    methods = {"<b>": mtc.CP(rank=1, reg=0.1), "two": mtc.CP(rank=2, reg=0.1)}
    table = mtc.compare(OBS, methods | {"odd": mtc.Tucker(rank=(50, 2, 2))})
    train, test = holdout(OBS, 0)[0]
    for label, method in methods.items():
        errors = mtc.complete(train, method).predict(test.indices) - test.values
        assert table[label].rmse == pytest.approx(np.sqrt(np.mean(errors**2)))
    assert (table.best.method, table.best.rank, table.best.status) == ("two", 2, "converged")
    assert table["odd"].status.startswith("refused") and table["odd"].fit is None
    assert table.to_frame().method.tolist() == ["<b>", "two", "odd"]
    assert "<b>" in repr(table) and "<b>" not in table._repr_html_()


@pytest.mark.parametrize(("methods", "message"), [([], "empty"), (["cp", "tukcer"], "'tucker'")])
def test_compare_refuses_bad_methods_at_once(methods, message):
    with pytest.raises(ValueError, match=message):
        mtc.compare(OBS, methods)


def cells_of(text, name):
    """The cells of the last line of a printed table that starts with `name`."""
    line = [line for line in text.splitlines() if line.strip().startswith(f"{name}  ")][-1]
    return re.split(r"  +", line.strip())[1:]


def test_a_table_leads_with_its_roles_and_its_columns():
    rng = np.random.default_rng(0)
    signal = rng.normal(size=300)
    truth = pd.DataFrame(np.outer(signal, np.ones(4)) + rng.normal(0, 0.1, (300, 4)))
    frame = truth.set_axis(list("abcd"), axis=1).assign(kind=pd.Categorical(signal > 0))
    frame.insert(0, "day", pd.date_range("2024-01-01", periods=300))
    frame.loc[10:39, "a"] = frame.loc[50:54, "kind"] = np.nan
    fit = mtc.complete(frame, "cp", rank=2, reg=0.1, where=frame.index >= 20)
    text = repr(fit)
    assert text.index("read as") < text.index("typical error") < text.index("method")
    assert cells_of(text, "a") == ["20", "10", "not measured"]
    assert cells_of(text, "b") == ["0", "0"]
    assert cells_of(text, "kind")[:2] == ["5", "0"] and cells_of(text, "kind")[2].endswith("wrong")

    fit.interval(np.array([[0, 0]]))
    error = np.sqrt(np.mean((fit.fill().a - truth[0])[20:40] ** 2))
    assert error / 3 < float(cells_of(repr(fit), "a")[2].removeprefix("± ")) < 3 * error
    assert "<th" in fit._repr_html_() and "gaps left" in fit._repr_html_()


def test_info_counts_the_gaps_of_each_column(tmp_path, capsys):
    rows = "".join(f"2024-03-{d},{d % 5 and d * 1.5 or ''},{-d}.5\n" for d in range(13, 27))
    (tmp_path / "a.csv").write_text("day,flow,level\n" + rows)
    assert main(["info", str(tmp_path / "a.csv")]) == 0
    said = capsys.readouterr().out
    assert cells_of(said, "flow") == ["3", "from 19.5 to 39"] and cells_of(said, "day")[0] == "mode"


def test_a_column_with_no_value_has_no_typical_error():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(60, 3)), columns=["co2", "ch4", "heat"])
    frame.insert(0, "day", pd.date_range("2024-01-01", periods=60))
    frame["ch4"] = frame.loc[:5, "co2"] = np.nan
    with pytest.warns(mtc.DataWarning, match="ch4"):
        fit = mtc.complete(frame, "cp", rank=1, reg=0.1)
    fit.interval([[0, 0]])
    assert cells_of(repr(fit), "ch4") == ["60", "0", "not measured"]
    assert cells_of(repr(fit), "co2")[-1].startswith("±")
