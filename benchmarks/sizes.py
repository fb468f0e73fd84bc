"""``"auto"`` over a sweep of sizes, to show that no threshold makes its error jump.

Each row changes one size of a generated problem. The figure is the test RMSE over that of a simple
method, pooled over draws. A jump is its rise or fall from the size before.
"""

from __future__ import annotations

import statistics
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter, zoom
from scipy.signal import lfilter
from scipy.spatial import cKDTree

import manifold_tc as mtc

from .harness import cpu_timed, print_table, run_parts

#: The data as a user would pass them, the truth, the cells to score, and a simple method's values.
Problem = tuple[Any, np.ndarray, np.ndarray, np.ndarray]

# Draws are added until so many cells are scored, or there are so many draws.
_ENOUGH_CELLS = 1500
_MOST_DRAWS = 40


def table(
    rng: np.random.Generator, rows: int = 200, columns: int = 6, seen: float = 0.8
) -> Problem:
    """Correlated columns in units of their own, beside each column's mean."""
    loadings = rng.normal(size=(2, columns))
    loadings /= np.linalg.norm(loadings, axis=0)
    standard = 0.8 * rng.normal(size=(rows, 2)) @ loadings + 0.6 * rng.normal(size=(rows, columns))
    truth = (standard + 5) * 10.0 ** (np.arange(columns) % 5 - 1)
    gaps = rng.random(truth.shape) > seen
    gaps[:3] = False
    gaps[-1, 0] = True
    data = np.where(gaps, np.nan, truth)
    return data, truth, gaps, np.broadcast_to(np.nanmean(data, axis=0), truth.shape)


def logger(rng: np.random.Generator, seconds: int = 600, days: int = 8) -> Problem:
    """A daily cycle with outages of three hours, beside the mean by time of day."""
    steps = 86_400 // seconds
    phase = np.arange(days * steps) / steps
    memory = np.exp(-seconds / 3600)
    weather = lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=len(phase)))
    truth = (5 * np.maximum(np.sin(2 * np.pi * phase), 0) ** 2 + 0.3 * weather)[:, None]
    gaps = (rng.random(days * 8) < 0.15)[(phase * 8).astype(int), None]
    times = pd.date_range("2024", periods=len(phase), freq=f"{seconds}s")
    data = pd.DataFrame(np.where(gaps, np.nan, truth), times)
    return data, truth, gaps, data.groupby(times.time).transform("mean").to_numpy()


def walk(rng: np.random.Generator, times: int = 100) -> Problem:
    """One noisy random walk, beside straight lines."""
    truth = (rng.normal(size=times).cumsum() + 0.3 * rng.normal(size=times))[:, None]
    gaps = rng.random(truth.shape) < 0.2
    gaps[[0, -1]], gaps[times // 2] = False, True
    data = pd.DataFrame(np.where(gaps, np.nan, truth), pd.date_range("2024", periods=times))
    return data, truth, gaps, data.interpolate().to_numpy()


def field(rng: np.random.Generator, side: int = 64, seen: float = 0.01) -> Problem:
    """A smooth cube, beside inverse distances to eight neighbours."""
    coarse = gaussian_filter(rng.normal(size=(side // 2,) * 3), 2.5, mode="wrap")
    truth = zoom(coarse / coarse.std(), 2, order=1) + 0.1 * rng.normal(size=(side,) * 3)
    known = rng.random(truth.shape) < seen
    scored = ~known & (rng.random(truth.shape) < 20_000 / truth.size)
    distances, nearest = cKDTree(np.argwhere(known)).query(np.argwhere(scored), 8)
    simple = np.zeros(truth.shape)
    simple[scored] = np.average(truth[known][nearest], 1, distances**-2.0)
    return np.where(known, truth, np.nan), truth, scored, simple


def sweep(make: Callable[..., Problem], name: str, sizes: Sequence[Any]) -> None:
    def rows() -> Iterator[list[Any]]:
        before = None
        for size in sizes:
            squares, seconds, count = np.zeros(2), [], 0
            while count < _ENOUGH_CELLS and len(seconds) < _MOST_DRAWS:
                data, truth, scored, simple = make(
                    np.random.default_rng(len(seconds)), **{name: size}
                )
                fit, spent = cpu_timed(mtc.complete, data)
                scale = truth.std(axis=0) if truth.ndim == 2 else 1.0
                fills = fit.to_dense(), simple
                squares += [np.nansum(((fill - truth) / scale)[scored] ** 2) for fill in fills]
                seconds.append(spent)
                count += scored.sum()
            ours, theirs = np.sqrt(squares / count)
            jump = "" if before is None else f"{ours / theirs / before - 1:+.0%}"
            before = ours / theirs
            yield [size, ours, theirs, f"{before:.2f}", jump, statistics.median(seconds)]

    header = [name.capitalize(), "RMSE", "Simple method", "Ratio", "Jump", "CPU seconds"]
    print_table(make.__doc__ or "", header, rows())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {
        "rows": partial(
            sweep, table, "rows", (6, 8, 9, 12, 16, 24, 36, 54, 80, 120, 200, 400, 1600)
        ),
        "columns": partial(
            sweep, table, "columns", (2, 3, 5, 8, 16, 32, 33, 64, 65, 100, 101, 200)
        ),
        "observed": partial(sweep, table, "seen", (0.1, 0.15, 0.2, 0.3, 0.5, 0.7, 0.9, 0.97)),
        "step": partial(sweep, logger, "seconds", (3600, 900, 300, 90, 45, 40, 20)),
        "times": partial(sweep, walk, "times", (5, 8, 12, 20, 30, 50, 100, 300, 1000)),
        "cells": partial(sweep, field, "side", (32, 48, 58, 60, 90, 124, 128, 160)),
    }
    run_parts(__doc__, parts)
