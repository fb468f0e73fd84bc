"""The members for tables with categories, and the weights of their probabilities."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

import manifold_tc as mtc
from manifold_tc.auto.blend import categories
from manifold_tc.auto.members.tables.boosting import Boosting
from manifold_tc.auto.members.tables.discriminant import Discriminant
from manifold_tc.auto.members.tables.relevance import SparseRegression, relevant_slopes
from manifold_tc.io.sources import adapt
from manifold_tc.knowledge.encoding import encoding_of
from tests.auto.support import tasks


def whole_task(frame):
    """The task of all the encoded entries, with the sparse regression as its result."""
    obs = adapt(frame).observations
    _, whole = tasks(encoding_of(obs, obs._axes.knowledge.categories).encode(obs), ordered=())
    return whole.with_result(SparseRegression().fit(whole))


def test_the_discriminant_agrees_with_scikit_learn_on_the_known_columns():
    rng = np.random.default_rng(0)
    kind = rng.choice(3, 3000, p=[0.5, 0.3, 0.2])
    numbers = np.array([[0, 0, 0], [1, 2, 1], [2, 4, -1]])[kind] + rng.normal(size=(3000, 3))
    frame = pd.DataFrame(numbers, columns=list("xyz")).assign(kind=pd.Categorical(kind))
    frame.loc[:19, "kind"] = frame.loc[10:19, "y"] = np.nan
    task = whole_task(frame.assign(kind=frame.kind.cat.rename_categories(list("abc"))))
    chances = task.units.restore(Discriminant(1.0).fit(task).fill).to_dense()[:, 3:]
    for rows, known in ((slice(10), [0, 1, 2]), (slice(10, 20), [0, 2])):
        peer = LinearDiscriminantAnalysis().fit(numbers[20:, known], kind[20:])
        assert chances[rows] == pytest.approx(peer.predict_proba(numbers[rows, known]), abs=0.03)


def test_idle_regressors_cost_the_sparse_regression_little():
    rng = np.random.default_rng(0)
    regressors, slopes = rng.normal(size=(100, 40)), np.r_[2.0, -1.0, np.zeros(38)]
    values = 5 + regressors @ slopes + rng.normal(size=100)
    found, intercept = relevant_slopes(regressors, values)
    plain = np.linalg.lstsq(regressors - regressors.mean(axis=0), values, rcond=None)[0]
    assert np.linalg.norm(found - slopes) < 0.6 * np.linalg.norm(plain - slopes)
    assert intercept == pytest.approx(5, abs=0.5)


def test_boosting_finds_an_interaction_and_leaves_noise_alone():
    rng = np.random.default_rng(0)
    x, noise, group = rng.normal(size=800), rng.normal(size=800), rng.random(800) < 0.5
    truth = np.where(group, x, -x)
    frame = pd.DataFrame({"x": x, "y": truth + rng.normal(0, 0.1, 800), "noise": noise})
    frame.loc[:99, "y"] = frame.loc[100:199, "noise"] = np.nan
    task = whole_task(frame.assign(group=pd.Categorical(np.where(group, "p", "q"))))
    fill = task.units.restore(Boosting().fit(task).fill).to_dense()
    assert np.std(fill[:100, 1] - truth[:100]) < 0.5 and np.std(fill[100:200, 2]) < 0.3


def test_mixture_weights_maximise_the_likelihood():
    rng = np.random.default_rng(0)
    likelihoods = np.column_stack([rng.choice([0.02, 0.9], 400), np.full(400, 0.3)])

    def loss(first):
        return -np.log(likelihoods @ [first, 1 - first]).sum()

    found = categories._mixture_weights(likelihoods, np.full(2, 0.5), 0.0)
    assert found[0] == pytest.approx(minimize_scalar(loss, bounds=(0, 1)).x, abs=1e-3)


@pytest.mark.slow
def test_probabilities_are_near_the_true_ones():
    rng = np.random.default_rng(0)
    numbers = rng.normal(size=(1200, 2))
    chance = 1 / (1 + np.exp(-3 * numbers[:, 0]))
    answer = pd.Categorical(np.where(rng.random(1200) < chance, "yes", "no"))
    frame = pd.DataFrame(numbers, columns=["x", "z"]).assign(answer=answer)
    frame.loc[::4, "answer"] = np.nan
    found = mtc.complete(frame).probabilities("answer").yes
    assert np.abs(found - chance)[::4].mean() < 0.06
