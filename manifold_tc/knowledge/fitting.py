"""Fit any method under what is known: encode the entries, fit them, and decode the model.

The steps are: choose the categories to use; estimate the censored cells, and add them as entries;
encode categories and angles; fit; krige the factor rows of empty slices; and wrap the result.
Entries that carry no knowledge go straight to the method.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..auto.report import AutoReport
from ..data.entries import Entries
from ..data.memory import require_dense
from ..data.messages import DataWarning, Note, listing
from ..data.observations import Observations, trusted
from ..intervals.named import calibrate
from ..methods.base import Calibrator, Fit, Method
from ..methods.report import Report
from ..methods.search import resolve
from ..solvers.driver import Control
from .censoring import estimate_censored
from .decoded import LOSS_OF_LINK, DecodedCalibration, decode_fit, decoded_of
from .encoding import Encoding, encoding_of, with_common_unit
from .factors import with_kriged_rows, without_kriged_slices
from .limits import Limits, censored_cells, limits_of, may_be_censored

# The share of a time limit for the fit, where bounds need another one for the size of its errors.
_FIT_SHARE = 0.6
_CENSORING_COPIES = 10  # dense arrays that the estimate of censored cells holds at once


def fit_with_knowledge(method: Method, obs: Entries, control: Control, start: Fit | None) -> Fit:
    """Do what `resolve` does, and obey the knowledge that the entries carry.

    Parameters
    ----------
    method : Method
        After `_for_data`.
    obs : Entries
        Canonical.
    control : Control
    start : Fit or None
        A model of the user's tensor.

    Returns
    -------
    Fit
        Of the user's tensor too.
    """
    if not isinstance(obs, Observations) or obs._is_complex:
        return resolve(method, obs, control, start)
    encoding, notes = _choose_encoding(method, obs, start)
    limits = _estimated_limits(method, obs, control.seed)
    if limits is None and encoding.is_plain:
        fit = _fit_with_features(method, obs, control, start)
        return replace(fit, notes=notes + fit.notes)

    encoded = encoding.encode(_with_censored(obs, limits))
    own_control = control
    if limits is not None and method.name != "auto":
        own_control = replace(control, deadline=control.preliminary(_FIT_SHARE).deadline)
    inner = _fit_with_features(method._for_data(encoded), encoded, own_control, start)
    if limits is not None and inner.calibration is None:
        quiet = Control(deadline=control.deadline)
        inner = replace(inner, calibration=_calibrate(inner, encoded, control.seed, quiet))
    report = _own_report(inner.report, encoding, len(obs.shape))
    return replace(decode_fit(inner, encoding, limits), report=report, notes=notes + inner.notes)


def _own_report(report: Report | None, encoding: Encoding, order: int) -> Report | None:
    """Take out of the automatic method's report what it says of columns that the user has not."""
    if not isinstance(report, AutoReport) or encoding.is_plain:
        return report
    if report.unit_mode != order - 1:
        return replace(report, unit_mode=None, variable_errors=(), logged=None, bounded=0)
    errors = np.array(report.variable_errors[: encoding.variables])
    errors[encoding.replaced] = np.nan
    logged = tuple(column for column in report.logged or () if column < encoding.variables)
    return replace(report, variable_errors=tuple(errors.tolist()), logged=logged or None, bounded=0)


def _fit_with_features(
    method: Method, obs: Observations, control: Control, start: Fit | None
) -> Fit:
    """Fit plain numbers, and fill the empty slices that have features."""
    fit = resolve(method, without_kriged_slices(method, obs), control, start)
    return with_kriged_rows(fit, obs, control.seed)


def _calibrate(fit: Fit, obs: Entries, seed: int, control: Control | None) -> Calibrator:
    """Calibrate a fit of plain numbers, by a pilot fit that uses the features as it did."""
    return calibrate(fit, obs, seed, control, finish=partial(with_kriged_rows, seed=seed))


def calibrated(fit: Fit, obs: Entries, seed: int, control: Control | None) -> Fit:
    """Give a fit its calibration, by one more fit of the entries as its method saw them.

    Parameters
    ----------
    fit : Fit
    obs : Entries
        The user's canonical entries.
    seed : int
    control : Control or None
        The limits of that fit.

    Returns
    -------
    Fit
    """
    decoded = decoded_of(fit)
    if decoded is None or not isinstance(obs, Observations):
        return replace(fit, calibration=_calibrate(fit, obs, seed, control))
    found = _calibrate(*as_fitted(fit, obs), seed, control)
    field = "tensor" if fit.decoded is None else "decoded"
    changes = {field: replace(decoded, calibration=found), "calibration": DecodedCalibration()}
    return replace(fit, **changes)  # type: ignore[arg-type]


def as_fitted(fit: Fit, obs: Entries) -> tuple[Fit, Entries]:
    """A fit and its canonical entries as its method saw them: encoded, with the censored cells."""
    decoded = decoded_of(fit)
    if decoded is None or not isinstance(obs, Observations):
        return fit, obs
    inner = replace(fit, tensor=decoded.inner, decoded=None, calibration=decoded.calibration)
    return inner, decoded.encoding.encode(_with_censored(obs, decoded.limits))


def _choose_encoding(
    method: Method, obs: Observations, start: Fit | None
) -> tuple[Encoding, tuple[Note, ...]]:
    """Encode the angles and every category, unless the call is tied to the tensor's own shape."""
    categories = obs._axes.knowledge.categories
    encoding = encoding_of(obs, categories)
    unfilled = [category.name for category in categories if category.has_gaps_to_fill]
    obstacle = _obstacle(method, obs, start, encoding)
    if encoding.angles and obstacle:
        raise ValueError(
            f"An angle is fitted as two columns, which {obstacle} does not allow. Leave out one of "
            "them: circular={} takes no variable for an angle."
        )
    # A named method's model keeps its order, unless a category is to be filled.
    keeps_order = method.name != "auto" and encoding.adds_mode and not unfilled
    if not obstacle and not keeps_order:
        return (encoding if method.name == "auto" else with_common_unit(encoding, obs)), ()
    encoding = encoding_of(obs, ())
    if not unfilled:
        return encoding, ()
    fact = (
        f"The categories of {listing(unfilled)} are not filled as such, since they need more "
        f"columns than {obstacle} allows."
    )
    return encoding, (DataWarning(fact, "Leave it out to fill them.", code="categories-unused"),)


def _obstacle(method: Method, obs: Observations, start: Fit | None, encoding: Encoding) -> str:
    """Name the part of the call that rules out the encoding's columns, or give an empty text."""
    if encoding.is_plain:
        return ""
    options = method._option_values
    if start is not None:
        return "init="
    loss = getattr(method, "_asked_loss", None) or method.loss_function
    if loss._has_link:
        return "this loss"
    last = len(obs.shape) - 1
    for name in ("graphs", "fixed"):
        if last in (options.get(name) or ()) and not encoding.adds_mode:
            return f"{name}= on the variables"
    if options.get("covariance") is not None:
        return "covariance="
    for name in ("rank", "reg", "weights"):
        if encoding.adds_mode and np.iterable(options.get(name)):
            return f"{name}= for each mode"
    return ""


def _estimated_limits(method: Method, obs: Observations, seed: int) -> Limits | None:
    """The entries' limits, with the estimates of the censored cells if there are any."""
    limits = limits_of(obs, obs._axes.knowledge)
    if limits is None:
        return None
    if method.loss_function._link_function.name not in LOSS_OF_LINK:
        raise ValueError("Bounds need a loss whose mean() can be undone. Use a built-in loss.")
    if not may_be_censored(obs, limits):
        return limits
    require_dense(obs.shape, _CENSORING_COPIES, "Estimating censored cells", "Leave bounds out.")
    dense = obs.to_dense()
    # If all the values are one column, it lies along an added last axis.
    shape = obs.shape if len(limits.powers) == obs.shape[-1] else (*obs.shape, 1)
    where = True if obs._axes.where is None else obs._axes.where
    values, lower, upper, wanted = (
        part.reshape(shape)
        for part in np.broadcast_arrays(dense, limits.lower, limits.upper, where)
    )
    censored = censored_cells(values, lower, upper, limits.usual) & wanted
    if not censored.any():
        return limits
    estimates, powers = estimate_censored(values, lower, upper, censored, seed)
    estimates = replace(estimates, indices=estimates.indices[:, : len(obs.shape)].copy())
    exempt = (dense < limits.lower) | (dense > limits.upper)
    return replace(limits, powers=powers, censored=estimates, exempt=exempt)


def _with_censored(obs: Observations, limits: Limits | None) -> Observations:
    """The entries together with the estimates of the censored cells."""
    if limits is None or limits.censored is None:
        return obs
    added = limits.censored
    indices = np.vstack([obs.indices, added.indices])
    order = np.lexsort(indices.T[::-1])
    values, weights = np.append(obs.values, added.values), obs.weights
    if weights is not None:
        weights = np.append(weights, np.full(len(added.values), weights.mean()))[order]
    return trusted(indices[order], values[order], weights, obs._axes)
