import numpy as np
import pytest

import manifold_tc as mtc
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
