"""The calls whose saved models a release keeps, and what each model must still give."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import polars as pl
import scipy.sparse
import xarray as xr

import manifold_tc as mtc

from .checkpoints import OwnHuber, make_data
from .fills import summarise

_CUBE = make_data()
_QUICK = mtc.CP(rank=2, reg=0.01)
_HOURS = pd.date_range("2024-03-30", periods=96, freq="h", tz="Europe/Paris", name="time")


@dataclass(frozen=True)
class OwnMethod(mtc.Method):
    """A user's method, of which a file keeps only the model."""

    def build_problem(self, obs):
        return _QUICK.problem(obs)


def _sensors():
    """Three daily cycles in their own units, with scattered gaps and one outage."""
    rng = np.random.default_rng(0)
    cycles = np.sin(2 * np.pi * np.arange(96)[:, None] / 24 + np.arange(3))
    values = (3 + cycles + 0.1 * rng.normal(size=cycles.shape)) * [1, 50, 2000]
    values[rng.random(values.shape) < 0.15] = np.nan
    values[40:46] = np.nan
    return pd.DataFrame(values, _HOURS, ["wind", "ozone", "load"])


def _field():
    coords = {"time": _HOURS[:10].tz_localize(None), "y": np.arange(9) / 2, "x": list("abcdefgh")}
    return xr.DataArray(_CUBE, coords, name="height", attrs={"units": "m"})


def _long_table():
    return _sensors().reset_index().melt("time", var_name="sensor")


def _with_an_empty_slice():
    data = _CUBE.copy()
    data[3] = np.nan
    return data


def _searching(name):
    return lambda: mtc.complete(_CUBE, name)


_NAMES = ("auto", "cp", "homp", "kriging", "latent", "matrix", "nort", "overlapped", "trmm", "tt")
CALLS = {
    **{name: _searching(name) for name in (*_NAMES, "tucker")},
    "centred": lambda: mtc.complete(_CUBE + 100, "tucker", rank=2, reg=1e-3, center=True),
    "centred_unfoldings": lambda: mtc.complete(_CUBE + 100, "trmm", rank=2, reg=0.1, center=True),
    "with_a_note": lambda: mtc.complete(_with_an_empty_slice(), _QUICK),
    "own_loss": lambda: mtc.complete(_CUBE, "cp", rank=2, reg=0.01, loss=OwnHuber(0.5)),
    "own_method": lambda: mtc.complete(_CUBE, OwnMethod()),
    "masked": lambda: mtc.complete(np.ma.masked_invalid(_CUBE.astype("float32")), _QUICK),
    "sparse": lambda: mtc.complete(scipy.sparse.csr_array(np.nan_to_num(_CUBE[0])), _QUICK),
    "auto_frame": lambda: mtc.complete(_sensors()),
    "auto_one_column": lambda: mtc.complete(_sensors()[["wind"]]),
    "auto_binary": lambda: mtc.complete(np.where(np.isnan(_CUBE), np.nan, _CUBE > 0)),
    "nullable_frame": lambda: mtc.complete(_sensors().astype("Float64"), _QUICK),
    "long_table": lambda: mtc.complete(_long_table(), _QUICK),
    "polars_table": lambda: mtc.complete(pl.from_pandas(_long_table()), _QUICK),
    "data_array": lambda: mtc.complete(_field(), _QUICK),
    "dataset": lambda: mtc.complete(xr.Dataset({"a": _field(), "b": 2 * _field()}), _QUICK),
    "where": lambda: mtc.complete(_CUBE, _QUICK, where=np.arange(8) < 6),
}


def describe(fit):
    """What a model gives, as two dicts for JSON: what must be equal, and what must be close."""
    shape = fit.tensor.shape
    indices = np.array([[size * k // 4 for size in shape] for k in range(4)])
    filled = fit.fill()
    kind = f"{type(filled).__module__.partition('.')[0]} {type(filled).__name__}"
    if isinstance(filled, pl.DataFrame):
        filled = filled.to_pandas()
    if isinstance(filled, pd.DataFrame):
        filled = filled.select_dtypes("number").astype(float)
    if isinstance(filled, np.ndarray):
        filled = np.nan_to_num(filled, nan=-7.0)  # so that cells left empty count in the sums
    summary = summarise(filled)
    equal = {
        "method": fit.method.name,
        "rank": np.ravel(fit.rank).tolist(),
        "status": fit.status.name,
        "iterations": len(fit.history),
        "type": kind,
        "layout": summary["layout"],
    }
    close = {"predict": fit.predict(indices).tolist(), "sums": summary["sums"]}
    if fit.method.loss_function != mtc.Logistic():  # a probability has no interval
        close["interval"] = np.ravel(fit.interval(indices, 0.8)).tolist()
    return {"equal": equal, "close": close}
