"""The blend of a sample keeps only the members that repay their cost of predicting."""

from dataclasses import dataclass

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import manifold_tc as mtc
from manifold_tc.auto import plan
from manifold_tc.auto.protocol import Member, Model
from manifold_tc.auto.pruning import pruned_blends
from manifold_tc.blocks import sizes
from manifold_tc.tensors.factored import DenseTensor

TIMES = pd.date_range("2020", periods=1500, freq="h")


@dataclass(frozen=True)
class Stored(Model):
    values: np.ndarray
    is_general: bool

    def predict(self, shown):
        return DenseTensor(self.values)

    @property
    def takes_new_slices(self):
        return self.is_general


@dataclass(frozen=True)
class Oracle(Member):
    """Knows the held-out values, up to independent errors of a given size."""

    name: str
    error: float
    seconds: float
    is_general: bool = True

    def suits(self, task):
        return True

    def cost(self, task):
        return self.seconds

    def fit(self, task, warm=None):
        if task.holdout is None:
            return None
        values = np.random.default_rng(list(self.name.encode())).normal(0, self.error, task.shape)
        values[tuple(task.held.indices.T)] += task.held.values
        return self.result(task, Stored(values, self.is_general))


@pytest.fixture
def gappy(monkeypatch):
    monkeypatch.setattr(plan, "SCREENING", [])
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(len(TIMES), 8)), TIMES).add_prefix("v")
    return frame.mask(rng.random(frame.shape) < 0.2)


def predicting(fit):
    return set(fit._for_new_data.fit.predictor.models) - {"simple means"}


@pytest.mark.parametrize(
    ("dear", "kept"),
    [
        (Oracle("dear", 0.8, 5.0), {"cheap"}),
        (Oracle("dear", 0.2, 5.0), {"cheap", "dear"}),
        (Oracle("dear", 0.02, 5.0), {"dear"}),
        (Oracle("dear", 0.02, 5.0, is_general=False), {"cheap"}),
    ],
)
def test_a_member_stays_if_it_repays_its_time(dear, kept, gappy, monkeypatch):
    monkeypatch.setattr(plan, "PLAN", [Oracle("cheap", 0.2, 0.01), dear])
    with pruned_blends(True):
        fit = mtc.complete(gappy, loss="squared")
    assert predicting(fit) == kept
    assert {"cheap", "dear"} <= {share.name for share in fit._result.report.path}


@pytest.mark.parametrize("is_field", [False, True])
@pytest.mark.parametrize(("cells", "kept"), [(10_000, {"cheap"}), (20_000, {"cheap", "dear"})])
def test_only_samples_are_pruned(cells, kept, is_field, gappy, monkeypatch):
    monkeypatch.setattr(plan, "PLAN", [Oracle("cheap", 0.2, 0.01), Oracle("dear", 0.8, 5.0)])
    monkeypatch.setattr(sizes, "SAMPLE_CELLS", cells)
    monkeypatch.setattr(sizes, "memory_limit", lambda: 0)
    data = xr.DataArray(gappy, dims=("time", "v")) if is_field else dd.from_pandas(gappy, 2)
    with dask.config.set(scheduler="synchronous"):
        assert predicting(mtc.complete(data, loss="squared")) == kept
