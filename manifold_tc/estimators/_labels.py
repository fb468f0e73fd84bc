"""Class labels and label matrices, as one matrix of signs with 0 for unknown.

The classifiers solve only yes-or-no *tasks*. Whatever form `y` has, it becomes a samples × tasks
matrix of +1, −1 and 0, and a `LabelCode` turns the tasks' log-odds back into that form.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit, log_expit, softmax
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d

from ..data.holdout import deal_folds


@dataclass(frozen=True, eq=False)
class LabelCode:
    """One task for two classes, one for each of more classes, or one for each label column."""

    #: The classes; for a label matrix, the two values that stand for no and yes.
    values: np.ndarray
    multilabel: bool

    def classes(self, scores: np.ndarray) -> np.ndarray:
        """Turn samples × tasks log-odds into the most likely labels."""
        if self.multilabel:
            return self.values[(scores > 0).astype(int)]
        if len(self.values) == 2:
            return self.values[(scores[:, 0] > 0).astype(int)]
        return self.values[scores.argmax(axis=1)]

    def probabilities(self, scores: np.ndarray) -> np.ndarray:
        """Turn log-odds into the probability of each class, or of a yes in each column."""
        if self.multilabel:
            return expit(scores)
        if len(self.values) == 2:
            return expit(np.hstack([-scores, scores]))
        return softmax(log_expit(scores), axis=1)

    def folds(self, signs: np.ndarray, count: int, rng: np.random.RandomState) -> list[np.ndarray]:
        """Split the known labels into at most `count` stratified folds, as masks like `signs`.

        A label matrix is split entry by entry, and a vector of classes sample by sample.
        """
        if self.multilabel:
            known: Any = np.nonzero(signs)
            strata = 2 * known[1] + (signs[known] > 0)  # one for each column and answer
        else:
            known = np.flatnonzero(signs[:, 0])
            # The task that says yes tells the class. With two classes there is only one task.
            strata = 2 * signs[known].argmax(axis=1) + (signs[known, 0] > 0)
        numbers = deal_folds(rng.permutation(len(strata)), count, strata)
        fold = np.full(signs.shape, -1)
        fold[known] = numbers if self.multilabel else numbers[:, None]
        return [fold == number for number in range(min(count, len(strata)))]


def read_labels(y: Any) -> tuple[np.ndarray, np.ndarray]:
    """Give `y` as a vector or matrix, and a mask that is false at NaN, None and masked entries."""
    if y is None:
        raise ValueError("This classifier requires y to be passed, but the target y is None.")
    if hasattr(y, "toarray"):
        y = y.toarray()
    masked = np.ma.getmask(y) if np.ma.isMaskedArray(y) else False
    if hasattr(y, "isna"):
        masked = np.asarray(y.isna())
    labels = np.asarray(y)
    if labels.dtype.kind == "U" and isinstance(y, list | tuple):
        labels = np.asarray(y, dtype=object)  # or a NaN among the texts would become "nan"
    if labels.dtype.kind == "c":
        raise ValueError("Complex data not supported. Labels are integers, booleans or text.")
    known = ~np.broadcast_to(masked, labels.shape)
    if labels.dtype.kind in "fO":
        rest = labels[known]
        known[known.copy()] = (rest == rest) & (rest != None)  # noqa: E711
    if labels.ndim != 2 or labels.shape[1] == 1:
        labels, known = column_or_1d(labels, warn=True), known.ravel()
    return labels, known


def encode(y: Any, minus_one_unlabelled: bool) -> tuple[LabelCode, np.ndarray]:
    """Turn labels into a code and its samples × tasks signs.

    With `minus_one_unlabelled`, −1 in a vector of classes is an unknown label, as it is in
    scikit-learn's semi-supervised estimators.
    """
    labels, known = read_labels(y)
    if labels.ndim == 2:
        return _encode_matrix(labels, known)
    if minus_one_unlabelled and labels.dtype.kind in "ifO":
        marked = np.zeros_like(known)
        marked[known] = labels[known] == -1
        if len(set(labels[known & ~marked].tolist())) > 1:  # else −1 is one of two classes
            known = known & ~marked
    given = labels[known]
    if given.dtype == object and not all(isinstance(label, str) for label in given):
        given = np.array(given.tolist())
    if given.dtype.kind == "f" and np.isinf(given).any():
        raise ValueError("Input y contains infinity. Mark an unknown label with NaN.")
    check_classification_targets(given)
    classes, codes = np.unique(given, return_inverse=True)
    if len(classes) < 2:
        found = "one class" if len(classes) else "no label"
        raise ValueError(f"y holds {found}. Samples of at least 2 classes are needed.")
    signs = np.zeros((len(labels), len(classes)), np.int8)
    signs[known] = np.where(codes[:, None] == np.arange(len(classes)), 1, -1)
    if len(classes) == 2:
        signs = signs[:, 1:]  # the other task would be its mirror image
    return LabelCode(classes, multilabel=False), signs


def _encode_matrix(labels: np.ndarray, known: np.ndarray) -> tuple[LabelCode, np.ndarray]:
    """Encode a matrix of yes-or-no labels, with one task for each column."""
    present = set(labels[known].tolist())
    if not (present <= {0, 1} or present <= {-1, 1}):
        raise ValueError(
            "A label matrix must hold 0/1 or ±1, with NaN for an unknown label; y holds "
            f"{sorted(present, key=str)[:5]}. For classes, pass a vector."
        )
    if len(present) < 2:
        raise ValueError("y holds one class at most. Both labels are needed, yes and no.")
    signs = np.zeros(labels.shape, np.int8)
    signs[known] = np.where(labels[known] == 1, 1, -1)
    dtype = labels.dtype if labels.dtype.kind in "biuf" else float
    return LabelCode(np.array(sorted(present), dtype), multilabel=True), signs
