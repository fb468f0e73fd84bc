"""From a fit to its filled copies: choose the sampler, and seed each copy.

A table of independent rows that "auto" fitted is drawn by `chained` equations. All else is drawn by
the bootstrap of `residuals`. Everything is worked out from what a saved model holds, with fixed
seeds, so a loaded model gives the same copies.
"""

from __future__ import annotations

import zlib
from collections.abc import Iterator
from typing import cast

import numpy as np

from ..data.indices import is_integer
from ..data.observations import Observations
from ..data.window import Window
from ..intervals.conformal import Calibration
from ..kernels.runtime import serial_blas
from ..methods.base import Fit
from .chained import ChainSampler, suits_chain
from .decoding import DrawnTensor
from .residuals import CellSampler, ErrorLaw, GridSampler, residual_sampler
from .target import Target


def check_draws(count: object, seed: object) -> None:
    """Refuse a number of copies, or a seed, that is not valid."""
    if not is_integer(count) or cast(int, count) < 1:
        raise ValueError(f"The number of draws must be a positive integer; got {count!r}.")
    if not is_integer(seed) or cast(int, seed) < 0:
        raise ValueError(f"seed must be an integer from 0; got {seed!r}.")


def draw_copies(
    fit: Fit, obs: Observations, new: tuple[Fit, Window] | None, count: int, seed: int
) -> Iterator[DrawnTensor]:
    """Prepare a sampler at once, and return its copies, which are drawn as they are asked for.

    Parameters
    ----------
    fit : Fit
        With its calibration.
    obs : Observations
        Its canonical entries.
    new : (Fit, Window), optional
        New data whose gaps to draw instead, with their own calibrated fit.
    count, seed : int

    Returns
    -------
    iterator of DrawnTensor
        In the shape of `obs`, or of the window.
    """
    fitted = target = Target.of(fit, obs)
    shape, growing, salt = obs.shape, None, []
    if new is not None:
        window_fit, window = new
        target, shape, growing = Target.of(window_fit, window.entries), window.shape, window.mode
        salt = [_checksum(window.entries)]
    with serial_blas():
        sampler = _choose_sampler(fitted, target, growing)

    def copy(number: int) -> DrawnTensor:
        rng = np.random.default_rng([seed, number, *salt])
        with serial_blas():
            draw = sampler.draw(rng)
        return DrawnTensor(draw, shape, target.encoding, target.limits, int(rng.integers(2**63)))

    return map(copy, range(count))


def _checksum(entries: Observations) -> int:
    """Reduce new data to a number for their seeds, so that two batches do not get the same noise.

    Values count in single precision, which a round trip through a text file keeps.
    """
    with np.errstate(over="ignore"):
        values = entries.values.astype("<f4") + 0.0  # the sum turns −0 into 0
    return zlib.crc32(values.tobytes(), zlib.crc32(entries.indices.astype("<i8").tobytes()))


def _choose_sampler(
    fitted: Target, target: Target, growing: int | None
) -> ChainSampler | GridSampler | CellSampler:
    """Set up the chain if the data suit it and it passes its trial, or else the bootstrap."""
    law = ErrorLaw(fitted, cast(Calibration, fitted.fit.calibration))
    bootstrap = residual_sampler(law, target, growing)
    has_rows = _has_sample_rows(law) and growing in (None, 0)
    if not (has_rows and fitted.is_dense and target.is_dense and suits_chain(law)):
        return bootstrap

    assert law.units is not None
    parts = [(target, cast(GridSampler, bootstrap))]
    if growing is not None:
        parts.insert(0, (fitted, cast(GridSampler, residual_sampler(law, fitted, None))))
    chain = ChainSampler(parts, law.units)
    return chain if chain.passes_trial(law.held) else bootstrap


def _has_sample_rows(law: ErrorLaw) -> bool:
    """Tell whether "auto" took the rows for independent samples, be they sorted or not."""
    fit = law.fitted.fit
    asked = getattr(fit.method, "_asked_loss", None)
    if fit.method.name != "auto" or (asked is not None and asked._has_link):
        return False
    return 0 not in law.held.ordered or getattr(fit.report, "sorted_rows", False)
