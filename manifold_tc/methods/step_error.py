"""When a fit by sweeps, and then by Riemannian steps, has converged.

The measure compares three root mean squares over the entries: of the latest *step* in the model's
values, of the *residual*, and of the model's values themselves. A *rough* fit, which a search asks
for, stops much sooner.
"""

from __future__ import annotations

from ..data.entries import Moments

TOLERANCE = 1e-6  # a fit ends once its step is this share of the model
ROUGH_TOLERANCE = 0.1  # a rough fit ends once its step is this share of its residual
_SETTLED = 0.25  # no fit ends while its step is above this share of its residual,
_EXACT = 1e-12  # unless the step is below this share of the model
_ROUGH_EXACT = 1e-9  # the same in a rough fit
_LEAST_SIGNAL = 1e-2  # the share of the model that counts as signal, however large the data's mean


def step_error(data: Moments, rough: bool, step: float, residual: float, size: float) -> float:
    """Measure a `step` beside the model's `size`, or in a rough fit beside the `residual`.

    Parameters
    ----------
    data : Moments
        Of the observed values.
    rough : bool
    step, residual, size : float
        In the values' units.

    Returns
    -------
    float
        What `TOLERANCE`, or `ROUGH_TOLERANCE`, bounds.
    """
    if not step:
        return 0.0
    if data.deviation > 0:
        size *= max(data.deviation / data.rms, _LEAST_SIGNAL)  # the data's mean is not signal
    if rough:
        return step / (residual + _ROUGH_EXACT * size / ROUGH_TOLERANCE)
    beside_model = step / max(size, residual, step)
    # A step that removes much of the residual is not small: the fit may be about to be exact. Its
    # error stays above the default tolerance, but by so little that a looser one still stops it.
    beside_residual = step / (residual + _EXACT * size / _SETTLED)
    return max(beside_model, min(beside_residual / _SETTLED, 2.0) * TOLERANCE)
