"""Negative sampling, ranking and metrics."""

from itertools import permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import manifold_tc as mtc
from manifold_tc import metrics
from manifold_tc.links import ranking
from manifold_tc.links.negatives import with_negatives
from manifold_tc.tensors.unfoldings import Unfolding
from tests.helpers import random_cp


def links(mask):
    return mtc.Observations(np.argwhere(mask), np.ones(mask.sum()), mask.shape)


def rows(indices):
    return set(map(tuple, np.asarray(indices).tolist()))


def tensors(rng):
    """Each kind, with small whole values, so that ties are many and exact."""

    def draw(*shape):
        return rng.integers(-1, 2, shape).astype(float)

    yield mtc.CPTensor((draw(5, 2), draw(6, 2), draw(4, 2)))
    yield mtc.TuckerTensor(draw(2, 3, 2), (draw(5, 2), draw(6, 3), draw(4, 2)))
    yield mtc.UnfoldingSum((5, 6, 4), (Unfolding(1, draw(6, 2), draw(20, 2)),))


@given(st.integers(0, 99), st.integers(0, 2), st.integers(1, 7))
def test_top_k_equals_a_sort_of_the_dense_tensor(seed, mode, k):
    rng = np.random.default_rng(seed)
    for tensor in tensors(rng):
        known, queries = rng.random(tensor.shape) < 0.4, rng.integers(tensor.shape, size=(9, 3))
        others = np.delete(queries, mode, axis=1)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(ranking, "_BLOCK", 25)
            positions, values = ranking.top_k(tensor, others, mode, k, np.argwhere(known))
        fibres = np.moveaxis(np.where(known, np.nan, tensor.to_dense()), mode, -1)[tuple(others.T)]
        order = np.argsort(-fibres, axis=1, kind="stable")[:, :k]
        expected = np.take_along_axis(fibres, order, axis=1)
        np.testing.assert_array_equal(values, expected)
        np.testing.assert_array_equal(positions, np.where(np.isnan(expected), -1, order))
        full = ranking.top_k(tensor, queries, mode - 3, k, np.argwhere(known))[0]
        np.testing.assert_array_equal(full, positions)


def test_top_k_on_a_tensor_far_too_large_to_build():
    factor = np.arange(100_000.0)[:, None]
    positions, _ = ranking.top_k(
        mtc.CPTensor([factor] * 5), [[1] * 4], 0, 2, [[99_999, 1, 1, 1, 1]]
    )
    assert positions.tolist() == [[99_998, 99_997]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[0, 0]], 3), "from 0 to 2"),
        (([[0, 0]], 0, 0), "k must be"),
        (([0, 0], 0), r"shape \(m, 2\)"),
        (([[-1, 0]], 0), "row 0, mode 1"),
        (([[0, 0]], 0, 1, [[9, 0, 0]]), "row 0, mode 0"),
    ],
)
def test_top_k_refuses_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        ranking.top_k(next(tensors(np.random.default_rng(0))), *arguments)


@given(st.integers(0, 99))
def test_link_scores_average_over_every_order_of_ties(seed):
    rng = np.random.default_rng(seed)
    for tensor in tensors(rng):
        dense, true = tensor.to_dense(), rng.permutation(np.argwhere(np.ones(tensor.shape)))[:30]
        ranks = []
        for entry in true[:4].tolist():
            for mode in (0, 2):
                line = [(*entry[:mode], i, *entry[mode + 1 :]) for i in range(dense.shape[mode])]
                rivals = [tuple(entry), *(set(line) - rows(true))]
                orders = (sorted(order, key=lambda e: -dense[e]) for order in permutations(rivals))
                ranks.append(np.array([1 + order.index(rivals[0]) for order in orders]))
        for model in (tensor, dense):
            known = [true[4:9], true[9:]]
            found = metrics.link_scores(model, true[:4], modes=(0, 2), known=known, hits=[2])
            assert found.mrr == pytest.approx(np.mean([np.mean(1 / rank) for rank in ranks]))
            assert found.hits[2] == pytest.approx(np.mean([np.mean(rank <= 2) for rank in ranks]))
            assert found.mean_rank == pytest.approx(np.mean([rank.mean() for rank in ranks]))
            assert found.count == 8


@given(st.integers(0, 99))
def test_auc_counts_pairs(seed):
    rng = np.random.default_rng(seed)
    scores, labels = rng.integers(4, size=20), rng.permutation(20) < 7
    expected = (np.sign(scores[labels, None] - scores[~labels]).mean() + 1) / 2
    assert metrics.auc(scores, labels) == pytest.approx(expected)
    assert metrics.auc(scores, 2 * labels - 1) == pytest.approx(expected)


def test_errors_skip_gaps_and_do_not_wrap_or_overflow():
    assert metrics.rmse(np.uint8([0, 0]), np.uint8([3, 3])) == pytest.approx(3)
    assert metrics.rmse([1, 1], np.ma.masked_array([3, 99], [False, True])) == 2
    assert metrics.relative_error([0.0, 4e200], [3e200, 4e200]) == pytest.approx(0.6)


@pytest.mark.parametrize(
    ("metric", "predicted", "actual", "message"),
    [
        (metrics.rmse, [[1], [2]], [1, 2], "must match"),
        (metrics.rmse, [np.nan], [1], "prediction is NaN"),
        (metrics.rmse, [], [], "no actual value"),
        (metrics.auc, [1j], [1], "real numbers"),
        (metrics.relative_error, [1], [0], "Use rmse"),
        (metrics.auc, [1, 2], [1, 1], "both classes"),
        (metrics.auc, [0, 1], [0.2, 0.7], "second argument"),
    ],
)
def test_metrics_refuse_what_has_no_answer(metric, predicted, actual, message):
    with pytest.raises(ValueError, match=message):
        metric(predicted, actual)


def test_scores_that_are_not_finite_are_not_ranked_first():
    with pytest.raises(ValueError, match="not finite"):
        metrics.link_scores(np.full((2, 2), np.nan), [[0, 0]], modes=0)


@given(st.integers(0, 99), st.sampled_from([0.5, 1, 3]))
def test_negatives_are_new_distinct_and_near_a_positive(seed, ratio):
    chance = np.random.default_rng(seed).random((12, 3, 12))
    positives, avoid = links(chance < 0.08), links(chance > 0.9)
    both = with_negatives(positives, ratio, modes=(0, 2), avoid=avoid, seed=seed)
    negatives = rows(both.indices[both.values == 0])
    assert rows(both.indices[both.values == 1]) == rows(positives.indices)
    assert len(negatives) == len(both) - len(positives) == round(ratio * len(positives))
    assert not negatives & (rows(positives.indices) | rows(avoid.indices))
    heads, tails = rows(positives.indices[:, :2]), rows(positives.indices[:, 1:])
    assert all(entry[:2] in heads or entry[1:] in tails for entry in negatives)
    again = with_negatives(positives, ratio, modes=(0, 2), avoid=avoid, seed=seed)
    np.testing.assert_array_equal(again.indices, both.indices)


def test_the_last_negatives_are_found_and_no_more():
    mask = np.ones((400, 5), bool)
    mask[:3, 0] = mask[:, 4] = False
    both = with_negatives(links(mask), 3 / mask.sum(), modes=0)
    assert rows(both.indices[both.values == 0]) == {(0, 0), (1, 0), (2, 0)}
    with pytest.raises(ValueError, match="gives only 3"):
        with_negatives(links(mask), 4 / mask.sum(), modes=0)


def test_all_negatives_and_weights():
    positives = mtc.Observations([[1, 0], [0, 1]], [1, 1], (2, 2), weights=[5, 7])
    both = with_negatives(positives, "all", avoid=[[1, 1]])
    assert both.indices.tolist() == [[0, 0], [0, 1], [1, 0]]
    assert both.values.tolist() == [0, 1, 1] and both.weights.tolist() == [1, 7, 5]


def test_negatives_in_a_huge_shape_are_sampled_and_never_listed():
    positives = mtc.Observations([[1, 2, 3, 4]], [1], (50_000_000, 50_000_000, 100, 50_000))
    assert len(rows(with_negatives(positives, 20).indices)) == 21
    with pytest.raises(MemoryError, match="sample them"):
        with_negatives(positives, "all")


def test_negatives_refuse_bad_input():
    with pytest.raises(ValueError, match="value 1"):
        with_negatives(mtc.Observations([[0, 0]], [4.5], (2, 2)))
    for count in (0, np.nan, "every"):
        with pytest.raises(ValueError, match='or "all"'):
            with_negatives(links(np.eye(3, dtype=bool)), count)
    with pytest.raises(TypeError, match="must be Observations"):
        with_negatives([[0, 0]])


def test_from_positives_to_ranked_candidates():
    train, test = links(random_cp((30, 4, 30), 2) > 1.2).split(0.1)
    fit = mtc.complete(with_negatives(train, "all"), "homp", rank=4, loss="logistic")
    scores = metrics.link_scores(fit, test, modes=(0, 2))
    assert scores.mrr > 0.7 and scores.hits[10] > 0.95
    assert scores == metrics.link_scores(fit.tensor, test, modes=(0, 2), known=train)


def labelled(triples):
    """Observations that number only their own labels, as a file does."""
    found = [np.unique(column, return_inverse=True) for column in zip(*triples, strict=True)]
    labels, indices = zip(*found, strict=True)
    shape, names = tuple(map(len, labels)), ["user", "verb", "item"]
    ones = np.ones(len(triples))
    return mtc.Observations(np.transpose(indices), ones, shape, mode_names=names, labels=labels)


def test_labels_are_matched_between_separate_files():
    pairs = ["ax", "ay", "bx", "by", "bz", "cx", "cy", "cz", "dw"]
    train = with_negatives(labelled([(user, "likes", item) for user, item in pairs]), "all")
    fit = mtc.complete(train, "homp", rank=1)

    def top(queries, exclude):
        return fit.top_k(queries, "item", 3, exclude)

    items, values = top([["a", "likes"]], "positive")
    assert items.tolist() == [["z", "w", None]] and np.isnan(values[0, 2])
    assert values[0, 0] == pytest.approx(fit.predict([["a", "likes", "z"]])[0])
    assert top(np.array([[0, 0]]), "positive")[0].tolist() == [[3, 0, -1]]
    assert top({"verb": "likes", "user": "a"}, "observed")[0].tolist() == [[None] * 3]
    with pytest.raises(ValueError, match='"observed" or "positive"'):
        top([["a", "likes"]], True)
    test = labelled([("a", "likes", "z"), ("a", "likes", "new")])
    assert top([["a", "likes"]], ["positive", test])[0].tolist() == [["w", None, None]]
    with pytest.raises(ValueError, match="never saw.*new"):
        metrics.link_scores(fit, test, modes="item")
    scores = metrics.link_scores(fit, test, modes="item", unknown="skip")
    assert (scores.count, scores.mrr) == (1, 1)
