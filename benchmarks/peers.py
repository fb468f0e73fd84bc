"""Other libraries' ways to fill a tensor. Each yields (setting, estimate) for every setting."""

from __future__ import annotations

import logging
from collections.abc import Iterator

import numpy as np

Estimates = Iterator[tuple[str, np.ndarray]]


def tensorly_grid(gappy: np.ndarray) -> Estimates:
    import tensorly as tl
    from tensorly.decomposition import parafac, tucker

    mask = ~np.isnan(gappy)
    start = np.where(mask, gappy, np.nanmean(gappy))
    for rank in (2, 3, 5, 10, 20, 40):
        try:
            fit = parafac(
                start.copy(), rank, mask=mask * 1.0, n_iter_max=300, init="random", random_state=0
            )
        except np.linalg.LinAlgError:
            continue
        yield f"parafac {rank}", tl.cp_to_tensor(fit)
    for rank in (3, 5, 10, 20):
        ranks = [min(rank, size) for size in gappy.shape]
        fit = tucker(start.copy(), ranks, mask=mask * 1.0, n_iter_max=60, random_state=0)
        yield f"tucker {rank}", tl.tucker_to_tensor(fit)


def pyttb_grid(gappy: np.ndarray) -> Estimates:
    import pyttb
    from pyttb.gcp.handles import Objectives
    from pyttb.gcp.optimizers import LBFGSB

    mask = ~np.isnan(gappy)
    scale = np.sqrt(np.nanmean(gappy**2))
    logging.disable(logging.WARNING)
    for rank in (2, 3, 5, 10, 20):
        np.random.seed(0)  # noqa: NPY002  (pyttb draws its start from the global generator)
        fit, _, _ = pyttb.gcp_opt(
            pyttb.tensor(np.where(mask, gappy / scale, 0.0)),
            rank,
            Objectives.GAUSSIAN,
            LBFGSB(maxiter=300),
            mask=pyttb.tensor(mask * 1.0),
            printitn=0,
        )
        yield f"gcp_opt {rank}", scale * fit.full().data
    logging.disable(logging.NOTSET)


def interpolations(gappy: np.ndarray) -> Estimates:
    mean = np.nanmean(gappy)

    def interpolate(fibre: np.ndarray) -> np.ndarray:
        known = np.flatnonzero(~np.isnan(fibre))
        if not known.size:
            return np.full(fibre.size, mean)
        return np.interp(np.arange(fibre.size), known, fibre[known])

    for mode in range(gappy.ndim):
        yield f"interpolation {mode}", np.apply_along_axis(interpolate, mode, gappy)


def nearest_slices(gappy: np.ndarray) -> Estimates:
    from sklearn.impute import KNNImputer

    rows, mean = gappy.reshape(len(gappy), -1), np.nanmean(gappy)
    seen = ~np.isnan(rows).all(axis=0)
    for neighbours in (3, 5, 10):
        filled = np.full(rows.shape, mean)
        filled[:, seen] = KNNImputer(n_neighbors=neighbours).fit_transform(rows[:, seen])
        yield f"KNN {neighbours}", filled.reshape(gappy.shape)


def plain_grid(gappy: np.ndarray) -> Estimates:
    yield from interpolations(gappy)
    yield from nearest_slices(gappy)
    if gappy.ndim == 3 and gappy.shape[2] == 3:
        from skimage.restoration import inpaint_biharmonic

        channels = np.moveaxis(gappy, 2, 0)
        painted = [inpaint_biharmonic(np.nan_to_num(c), np.isnan(c)) for c in channels]
        yield "biharmonic", np.stack(painted, axis=2)


PEERS = {"TensorLy": tensorly_grid, "pyttb": pyttb_grid, "plain": plain_grid}
