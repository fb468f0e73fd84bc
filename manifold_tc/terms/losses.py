"""Losses between a model's value and an observed one, and what the methods may ask of a loss.

`predicted` is always the model's own value ``w``, before any link function, and `observed` the
value ``y`` in the data. The *residual* is ``t = w − y``.

A user's loss defines `value` and `derivative`. Every other member has a default that is safe for
any loss, and our losses override those where they know better. Members with an underscore are
for this package's folders, which ask them instead of testing a loss's class.
"""

from __future__ import annotations

import inspect
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.special import expit

from .._former_names import FormerNames
from .link_functions import IDENTITY, Link, LogitLink, LogLink, OwnLink

_NAMED: dict[str, type[Loss]] = {}

#: The step of central differences, as a share of the mean residual.
_DIFFERENCE_STEP = 1e-5
#: The share of the mean prediction that is added to it, so that rounding does not swallow it.
_DIFFERENCE_FLOOR = 1e-10
#: The least working weight of a user's loss, as a share of the largest.
_LEAST_RELATIVE_WEIGHT = 1e-8
#: The least working weight under a link, where the curvature can vanish.
_LEAST_WEIGHT = 1e-6
#: A cap on log-rates. It keeps a wild trial step finite, and far too costly to be accepted.
_LARGEST_LOG_RATE = 300.0

#: Observed values of both signs and many sizes, at which a loss is tested for shift invariance.
_PROBE_VALUES = (0.0, 0.375, -0.375, 1.0, -1.0, 7.0, -7.0, 300.0, -300.0, 1e4, -1e4)
#: The residuals that each is tested with.
_PROBE_RESIDUALS = (0.125, -0.125, 2.5, -2.5, 40.0, -40.0)
#: About how many of the data's own values join the test.
_PROBE_SAMPLE = 2000


class _LinkAttribute:
    """`Loss.link`. Unlike a property, it lets a subclass use the name for something of its own."""

    def __get__(self, loss: Loss | None, owner: type) -> Any:
        if loss is not None:
            return loss._link_function
        if "link" in inspect.get_annotations(owner):
            raise AttributeError("link")  # or a dataclass would take this for its field's default
        return self


class Loss(FormerNames, ABC):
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

    _former_names = (
        "efficient_scale",
        "for_values",
        "held_out_error",
        "scale_or_one",
        "smoothed",
        "working_weight",
    )

    name: ClassVar[str] = ""
    #: A bound on `curvature`, or None where there is none or it is unknown.
    lipschitz: ClassVar[float | None] = None
    #: The link function, found from `mean`. Its `name` is "identity", "logit", "log" or "own".
    link = _LinkAttribute()

    #: The kind of link, if `mean` is not the identity.
    _link_class: ClassVar[type[Link]] = OwnLink
    #: Whether the curvature is 1 everywhere, so that one least-squares solve is a full step.
    _is_quadratic: ClassVar[bool] = False
    #: Whether the loss lies below the squares that `_working_weight` gives, so that a step of
    #: reweighted least squares cannot raise it and needs no safeguard.
    _is_majorized: ClassVar[bool] = False
    #: Whether the derivative is continuous. If not, solvers minimise `_smoothed` instead.
    _is_smooth: ClassVar[bool] = True
    #: Whether the loss is meant for data with outliers, smooth or not.
    _is_robust: ClassVar[bool] = False
    #: Whether it is smooth and robust: quadratic up to `_scale_or_one`, and slower beyond.
    _has_robust_scale: ClassVar[bool] = False
    #: Whether the data are labels, positive or not.
    _takes_labels: ClassVar[bool] = False
    #: Whether the data are counts.
    _takes_counts: ClassVar[bool] = False
    #: Whether the best prediction is a (robust) mean, so that models can be averaged.
    _predicts_mean: ClassVar[bool] = False
    #: What reports call `_metric`.
    _metric_name: ClassVar[str] = "mean loss"
    #: Whether `_metric` is in the data's units, and zero for a perfect model.
    _metric_in_data_units: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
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
        step = _DIFFERENCE_STEP * (float(np.mean(np.abs(predicted - observed))) or 1.0)
        step += _DIFFERENCE_FLOOR * float(np.mean(np.abs(predicted)))
        ahead = self.derivative(predicted + step, observed)
        behind = self.derivative(predicted - step, observed)
        return (ahead - behind) / (2 * step)

    def mean(self, predicted: np.ndarray) -> np.ndarray:
        """The model's values on the data's scale: the inverse of the link."""
        return predicted

    def check(self, observed: np.ndarray) -> None:  # noqa: B027
        """Refuse values that the loss cannot take."""

    def _working_weight(self, predicted: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """Return a positive curvature at each entry, for reweighted least squares.

        Where the loss flattens out, its curvature would allow a huge step. The secant, which is
        the slope over the residual, then gives the step that reaches the observed value.
        """
        residual = predicted - observed
        slope = self.derivative(predicted, observed)
        secant = np.divide(slope, residual, out=np.zeros_like(slope), where=residual != 0)
        weight = self.curvature(predicted, observed)
        if not self._has_link:
            weight = np.maximum(weight, secant)
        largest = float(np.max(weight, initial=0.0)) or 1.0
        return np.maximum(weight, _LEAST_RELATIVE_WEIGHT * largest)

    def _held_out_error(self, predicted: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """Return the error at each held-out entry. `_metric` turns their mean into a score."""
        return self.value(predicted, observed)

    def _metric(self, mean_error: float) -> float:
        """Return the score that reports show, from the mean of `_held_out_error`."""
        return mean_error

    @property
    def _link_function(self) -> Link:
        """The link. Our code reads it here, since a subclass may have its own use for `link`."""
        link = self._link_class(self.mean)
        return IDENTITY if link == IDENTITY else link

    @property
    def _is_absolute_error(self) -> bool:
        """Whether it is exactly ``|predicted − observed|``, which has a closed prox."""
        return False

    @property
    def _has_link(self) -> bool:
        """Whether the model's scale differs from the data's."""
        return self._link_function is not IDENTITY

    @property
    def _is_plain_squared(self) -> bool:
        """Whether this is exactly ``t²/2``, so that a kernel need not call `value`."""
        return False

    def _reads_residual_only(self, observed: np.ndarray | None = None) -> bool:
        """Tell whether the loss depends on the residual alone, so that data can be centred.

        The loss is tried at ``(y + t, y)`` and at ``(t, 0)``. A subclass may answer outright.

        Parameters
        ----------
        observed : (m,) array, optional
            The data. Trying them too finds a loss that singles out some of their values, such
            as a limit of detection.
        """
        if self._has_link:
            return False
        values = np.array(_PROBE_VALUES)
        if observed is not None and len(observed):
            sample = observed[:: 1 + len(observed) // _PROBE_SAMPLE]
            values = np.concatenate([values, sample, [observed.min(), observed.max()]])
        try:
            with np.errstate(all="ignore"):
                if self._is_smooth:  # the others refuse all values
                    self.check(values)
                return all(_is_shift_invariant(self, values, t) for t in _PROBE_RESIDUALS)
        except Exception:  # a user's loss may refuse made-up values in any way
            return False

    @property
    def _needs_scale(self) -> bool:
        """Whether the loss has a robust scale that is still to be estimated from residuals."""
        return False

    @property
    def _scale_or_one(self) -> float:
        """The residual beyond which an entry counts as an outlier, or 1 if there is none yet."""
        return 1.0

    def _widened(self, typical_residual: float) -> Loss:
        """Return the loss with a robust scale to suit this median residual, if it was far less."""
        return self

    def _for_values(self, observed: np.ndarray) -> Loss:
        """Return the loss with any parameter that was left out set from the data's spread."""
        return self

    def _smoothed(self, width: float) -> Loss:
        """Return the loss with any kink rounded over `width`, in the data's units."""
        return self

    def _excess(self, predicted: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """Return the part of `value` at each entry that a better model could remove."""
        return self.value(predicted, observed)

    def _rough_model_values(self, observed: np.ndarray) -> np.ndarray:
        """Return roughly where the model should be at each entry, for a least-squares start.

        Under a link this is one Newton step from zero.
        """
        if not self._has_link:
            return observed
        zeros = np.zeros(len(observed))
        return -self.derivative(zeros, observed) / self._working_weight(zeros, observed)

    def _likely_curvature(self, observed: np.ndarray) -> float | np.ndarray:
        """Return a bound on the curvature or, failing that, its likely size at each entry."""
        if self.lipschitz is not None:
            return self.lipschitz
        predicted = np.zeros(len(observed)) if self._has_link else observed
        return self._working_weight(predicted, observed)


def _is_shift_invariant(loss: Loss, observed: np.ndarray, residual: float) -> bool:
    """Tell whether, at this residual, `loss` and its derivative ignore the observed value."""
    predicted = observed + residual
    zeros = np.zeros(len(observed))
    for function in (loss.value, loss.derivative):
        at_values = function(predicted, observed)
        at_zero = function(predicted - observed, zeros)
        if not np.allclose(at_values, at_zero, rtol=1e-6, atol=0.0):
            return False
    return True


@dataclass(frozen=True)
class Squared(Loss):
    """``t²/2`` for the residual ``t``."""

    name = "squared"
    lipschitz = 1.0
    _is_quadratic = True
    _is_majorized = True
    _predicts_mean = True
    _metric_name = "RMSE"
    _metric_in_data_units = True

    def value(self, predicted: np.ndarray, observed: np.ndarray) -> np.ndarray:
        residual = predicted - observed
        return 0.5 * (np.abs(residual) if np.iscomplexobj(residual) else residual) ** 2

    def derivative(self, predicted: np.ndarray, observed: np.ndarray) -> np.ndarray:
        return predicted - observed

    def curvature(self, predicted: np.ndarray, observed: np.ndarray) -> np.ndarray:
        return np.ones_like(predicted)

    _working_weight = curvature

    def _metric(self, mean_error: float) -> float:
        return math.sqrt(2 * mean_error)

    @property
    def _is_plain_squared(self) -> bool:
        return type(self) is Squared  # a subclass may have changed `value`


@dataclass(frozen=True)
class Logistic(Loss):
    """``log(1 + exp(−s·w))`` for labels 0/1 or ±1, with sign ``s``. Predicts probabilities."""

    name = "logistic"
    lipschitz = 0.25
    _link_class = LogitLink
    _takes_labels = True
    _predicts_mean = True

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

    def _working_weight(self, predicted: np.ndarray, observed: np.ndarray) -> np.ndarray:
        return np.maximum(self.curvature(predicted, observed), _LEAST_WEIGHT)


@dataclass(frozen=True)
class Poisson(Loss):
    """``exp(w) − y·w`` for counts ``y``. The model is the log of the rate that it predicts."""

    name = "poisson"
    _link_class = LogLink
    _takes_counts = True
    _predicts_mean = True

    def value(self, predicted: np.ndarray, observed: np.ndarray) -> np.ndarray:
        return self.mean(predicted) - observed * predicted

    def derivative(self, predicted: np.ndarray, observed: np.ndarray) -> np.ndarray:
        return self.mean(predicted) - observed

    def curvature(self, predicted: np.ndarray, observed: np.ndarray) -> np.ndarray:
        return self.mean(predicted)

    def mean(self, predicted: np.ndarray) -> np.ndarray:
        return np.exp(np.minimum(predicted, _LARGEST_LOG_RATE, dtype=np.float64))

    def check(self, observed: np.ndarray) -> None:
        if observed.min(initial=0.0) < 0:
            raise ValueError(
                f"The Poisson loss needs non-negative counts; the data hold {observed.min():g}. "
                "Use another loss."
            )

    def _working_weight(self, predicted: np.ndarray, observed: np.ndarray) -> np.ndarray:
        return np.maximum(self.mean(predicted), _LEAST_WEIGHT)

    def _held_out_error(self, predicted: np.ndarray, observed: np.ndarray) -> np.ndarray:
        # Half the deviance: the loss above that of the model which predicts each count exactly.
        best = np.log(np.maximum(observed, 1e-300))
        return self.value(predicted, observed) - self.value(best, observed)

    def _excess(self, predicted: np.ndarray, observed: np.ndarray) -> np.ndarray:
        return self._held_out_error(predicted, observed)

    def _rough_model_values(self, observed: np.ndarray) -> np.ndarray:
        return np.log(observed + 0.5)  # half a count keeps zeros finite

    def _likely_curvature(self, observed: np.ndarray) -> float | np.ndarray:
        return np.maximum(observed, observed.mean() or 1.0)  # the curvature is the rate


def as_loss(loss: object) -> Loss:
    """Return the loss that a user's option stands for.

    Parameters
    ----------
    loss : str or Loss
        A loss, or the `name` of one, which then gets its default parameters.
    """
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
