"""Losses between a model's value and an observed one."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import expit

_NAMED: dict[str, type[Loss]] = {}


class Loss(ABC):
    """A loss, entry by entry. One of your own needs only `value` and `derivative`.

    Examples
    --------
    >>> class LogCosh(Loss):
    ...     def value(self, predicted, observed):
    ...         return np.logaddexp(predicted - observed, observed - predicted) - np.log(2)
    ...     def derivative(self, predicted, observed):
    ...         return np.tanh(predicted - observed)
    >>> LogCosh().curvature(np.zeros(1), np.zeros(1)).round(6).tolist()
    [1.0]
    """

    name: ClassVar[str] = ""
    #: A bound on `curvature`, or None where there is none or it is unknown.
    lipschitz: ClassVar[float | None] = None

    def __init_subclass__(cls) -> None:
        if cls.__dict__.get("name"):
            _NAMED.setdefault(cls.name, cls)

    @abstractmethod
    def value(self, predicted: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """The loss at each entry."""

    @abstractmethod
    def derivative(self, predicted: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """Its derivative in `predicted`."""

    def curvature(self, predicted: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """Its second derivative; by central differences unless overridden."""
        step = 1e-5 * (float(np.mean(np.abs(predicted - observed))) or 1.0)
        step += 1e-10 * float(np.mean(np.abs(predicted)))
        ahead, behind = (self.derivative(predicted + move, observed) for move in (step, -step))
        return (ahead - behind) / (2 * step)

    def mean(self, predicted: np.ndarray) -> np.ndarray:
        """The model's values on the data's scale: the inverse of the link."""
        return predicted

    def check(self, observed: np.ndarray) -> None:  # noqa: B027
        """Refuse values that the loss cannot take."""

    def working_weight(self, predicted: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """A positive curvature for reweighted least squares. Steps need a safeguard."""
        residual = predicted - observed
        slope = self.derivative(predicted, observed)
        secant = np.divide(slope, residual, out=np.zeros_like(slope), where=residual != 0)
        weight = self.curvature(predicted, observed)
        if not has_link(self):
            weight = np.maximum(weight, secant)
        return np.maximum(weight, 1e-8 * (float(np.max(weight, initial=0.0)) or 1.0))

    def held_out_error(self, predicted: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """What held-out entries are scored by."""
        return self.value(predicted, observed)


@dataclass(frozen=True)
class Squared(Loss):
    """``t²/2`` for the residual ``t``."""

    name = "squared"
    lipschitz = 1.0

    def value(self, predicted: np.ndarray, observed: np.ndarray) -> np.ndarray:
        return 0.5 * (predicted - observed) ** 2

    def derivative(self, predicted: np.ndarray, observed: np.ndarray) -> np.ndarray:
        return predicted - observed

    def curvature(self, predicted: np.ndarray, observed: np.ndarray) -> np.ndarray:
        return np.ones_like(predicted)

    working_weight = curvature


@dataclass(frozen=True)
class Logistic(Loss):
    """``log(1 + exp(−s·w))`` for labels 0/1 or ±1, with sign ``s``. Predicts probabilities."""

    name = "logistic"
    lipschitz = 0.25

    def value(self, predicted: np.ndarray, observed: np.ndarray) -> np.ndarray:
        margin = np.where(observed > 0, predicted, -predicted)
        return np.log1p(np.exp(-np.abs(margin))) - np.minimum(margin, 0.0)

    def derivative(self, predicted: np.ndarray, observed: np.ndarray) -> np.ndarray:
        return expit(predicted) - (observed > 0)

    def curvature(self, predicted: np.ndarray, observed: np.ndarray) -> np.ndarray:
        smaller = expit(-np.abs(predicted))
        return smaller * (1 - smaller)

    def mean(self, predicted: np.ndarray) -> np.ndarray:
        return expit(predicted)

    def check(self, observed: np.ndarray) -> None:
        others = np.unique(observed[observed != 1])
        if others.tolist() not in ([], [0.0], [-1.0]):
            raise ValueError(
                f"The logistic loss needs labels 0/1 or ±1; besides 1 the data hold "
                f"{others[:4].tolist()}. Recode them, or use another loss."
            )

    def working_weight(self, predicted: np.ndarray, observed: np.ndarray) -> np.ndarray:
        return np.maximum(self.curvature(predicted, observed), 1e-6)


@dataclass(frozen=True)
class Poisson(Loss):
    """``exp(w) − y·w`` for counts ``y``. The model is the log of the rate that it predicts."""

    name = "poisson"

    def value(self, predicted: np.ndarray, observed: np.ndarray) -> np.ndarray:
        return self.mean(predicted) - observed * predicted

    def derivative(self, predicted: np.ndarray, observed: np.ndarray) -> np.ndarray:
        return self.mean(predicted) - observed

    def curvature(self, predicted: np.ndarray, observed: np.ndarray) -> np.ndarray:
        return self.mean(predicted)

    def mean(self, predicted: np.ndarray) -> np.ndarray:
        # The cap keeps a wild trial step finite, and far too costly to be accepted.
        return np.exp(np.minimum(predicted, 300.0, dtype=np.float64))

    def check(self, observed: np.ndarray) -> None:
        if observed.min(initial=0.0) < 0:
            raise ValueError(
                f"The Poisson loss needs non-negative counts; the data hold {observed.min():g}. "
                "Use another loss."
            )

    def working_weight(self, predicted: np.ndarray, observed: np.ndarray) -> np.ndarray:
        return np.maximum(self.mean(predicted), 1e-6)

    def held_out_error(self, predicted: np.ndarray, observed: np.ndarray) -> np.ndarray:
        best = np.log(np.maximum(observed, 1e-300))
        return self.value(predicted, observed) - self.value(best, observed)


def same_link(first: Loss, second: Loss) -> bool:
    """Whether the models of two losses are on the same scale."""
    probe = np.array([-1.0, 0.5, 2.0])
    return np.array_equal(first.mean(probe), second.mean(probe))


def has_link(loss: Loss) -> bool:
    """Whether the model's scale differs from the data's."""
    return not same_link(loss, Squared())


def as_loss(loss: object) -> Loss:
    """The loss that a name or an object stands for."""
    if isinstance(loss, Loss):
        return loss
    if isinstance(loss, str):
        name = loss.replace("generalised", "generalized").replace("-", "_").replace("l1l2", "l1_l2")
        if name in _NAMED:
            return _NAMED[name]()
    raise ValueError(
        f"Unknown loss {loss!r}. Use one of {', '.join(map(repr, _NAMED))}, or an instance of a "
        "subclass of manifold_tc.Loss."
    )
