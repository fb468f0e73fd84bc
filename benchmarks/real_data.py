"""The classifiers, NORT and pursuit on real data, beside plain baselines from scikit-learn.

Ours run with their defaults, and every figure is a median over draws.
"""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from sklearn.datasets import load_digits
from sklearn.impute import KNNImputer
from sklearn.linear_model import LogisticRegressionCV
from sklearn.model_selection import train_test_split

import manifold_tc as mtc
from manifold_tc.metrics import rmse
from manifold_tc.tensors.dense import fold, unfold

from .cases import Case, load_case, means_of
from .harness import print_table, run_parts, warm_timed

DRAWS = 3
Figures = Iterator[tuple[Any, ...]]  # for each model, its name and then numbers


def _medians(draw: Callable[[int], Figures]) -> Figures:
    for rows in zip(*(list(draw(seed)) for seed in range(DRAWS)), strict=True):
        yield rows[0][0], *np.median([row[1:] for row in rows], axis=0).tolist()


def _logistic(images: np.ndarray, labels: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The labels of `others` by logistic regression, with three folds as ours have."""
    model = LogisticRegressionCV(cv=3, max_iter=1000, scoring="neg_log_loss")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        return model.fit(unfold(images, 0), labels).predict(unfold(others, 0))


def _nearest_mean(images: np.ndarray, labels: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The class whose mean image is nearest: what simple means are to a classifier."""
    centres = np.array([images[labels == digit].mean(axis=0) for digit in range(10)])
    return ((others[:, None] - centres) ** 2).sum(axis=(2, 3)).argmin(axis=1)


BASELINES = {"`LogisticRegressionCV`": _logistic, "The nearest class mean": _nearest_mean}


def _digits(count: int, seed: int) -> list[np.ndarray]:
    """`count` images and the others, then the labels of each."""
    data = load_digits()
    return train_test_split(
        data.images / 16, data.target, train_size=count, stratify=data.target, random_state=seed
    )


def digits() -> None:
    def ours(images: np.ndarray, labels: np.ndarray, others: np.ndarray) -> np.ndarray:
        return mtc.TensorClassifier().fit(images, labels).predict(others)

    def draw(seed: int) -> Figures:
        images, others, labels, truth = _digits(300, seed)
        for name, classify in {"`TensorClassifier`": ours, **BASELINES}.items():
            guess, seconds = warm_timed(classify, images, labels, others)
            yield name, float(np.mean(guess != truth)), seconds

    header = ["Model", "Test error", "Seconds"]
    print_table("Digits: 300 images train, and 1497 test", header, _medians(draw))


def digits_with_gaps() -> None:
    def draw(seed: int) -> Figures:
        images, _, truth, _ = _digits(300, seed)
        known, unknown = train_test_split(
            np.arange(300), train_size=100, stratify=truth, random_state=seed
        )
        gaps = np.random.default_rng(seed).random(images.shape) < 0.3
        gappy, labels = np.where(gaps, np.nan, images), truth.copy()
        labels[unknown] = -1
        model = mtc.TransductiveClassifier().fit(gappy, labels)
        wrong = float(np.mean((model.transduction_ != truth)[unknown]))
        yield "`TransductiveClassifier`", wrong, rmse(model.features_[gaps], images[gaps])
        fills = {
            "`KNNImputer`": lambda: (
                KNNImputer().fit_transform(unfold(gappy, 0)).reshape(gaps.shape)
            ),
            "Simple means": lambda: np.where(gaps, means_of(gappy), gappy),
        }
        for (first, fill), (second, classify) in zip(fills.items(), BASELINES.items(), strict=True):
            filled = fill()
            guess = classify(filled[known], truth[known], filled[unknown])
            errors = float(np.mean(guess != truth[unknown])), rmse(filled[gaps], images[gaps])
            yield f"{first}, then {second[0].lower()}{second[1:]}", *errors

    print_table(
        "Digits: 300 images lack 30% of their pixels, and 200 of them their labels",
        ["Model", "Label error", "RMSE of the missing pixels"],
        _medians(draw),
    )


def _best_neighbours(case: Case) -> np.ndarray:
    """The fill of `KNNImputer`, with the unfolding and neighbours that are best on the test set."""

    def fill(mode: int, fibres: bool, neighbours: int) -> np.ndarray:
        rows = unfold(case.gappy, mode).T if fibres else unfold(case.gappy, mode)
        seen, filled = ~np.isnan(rows).all(axis=0), np.full(rows.shape, np.nanmean(rows))
        filled[:, seen] = KNNImputer(n_neighbors=neighbours).fit_transform(rows[:, seen])
        return fold(filled.T if fibres else filled, mode, case.truth.shape)

    settings = itertools.product(range(3), (False, True), (3, 10))
    return min(itertools.starmap(fill, settings), key=case.rmse)


def car_parks() -> None:
    fills: dict[str, Callable[[Case], np.ndarray]] = {
        '`"nort"`': lambda case: mtc.complete(case.gappy, "nort").to_dense(),
        '`"homp"`': lambda case: mtc.complete(case.gappy, "homp").to_dense(),
        '`"homp"`, `folds=5`': lambda case: mtc.complete(case.gappy, "homp", folds=5).to_dense(),
        "`KNNImputer`": _best_neighbours,
        "Simple means": lambda case: means_of(case.gappy),
    }

    def draw(seed: int) -> Figures:
        case = load_case("birmingham", seed)
        for name, fill in fills.items():
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "No observation in")  # days with no record
                estimate = fill(case)
            yield name, case.rmse(estimate)

    names, errors = zip(*_medians(draw), strict=True)
    print_table("Birmingham's car parks, 30% observed", ["Model", *names], [["Test RMSE", *errors]])


if __name__ == "__main__":
    run_parts(__doc__, {part.__name__: part for part in (digits, digits_with_gaps, car_parks)})
