"""The blend is checked on new times, where the fitted hold-out cannot vouch for it."""

from dataclasses import dataclass

import numpy as np
import pytest

import manifold_tc as mtc
from manifold_tc.auto import plan
from manifold_tc.auto.protocol import Member, Model
from manifold_tc.tensors.factored import DenseTensor
from tests.helpers import hide

FITTED = 600


def wave(times):
    return np.sqrt(2) * np.sin(times[:, None] / 10 + np.arange(4))


@dataclass(frozen=True)
class WaveModel(Model):
    """The wave plus an `offset`, and plus `later` after the fitted times."""

    offset: float
    later: float

    def predict(self, shown):
        shift = self.offset + self.later * (shown.positions >= FITTED)
        return DenseTensor(wave(shown.positions) + shift[:, None])


@dataclass(frozen=True)
class Wave(Member):
    name: str = "wave"
    offset: float = 0.0
    later: float = 0.0

    def suits(self, task):
        return True

    def cost(self, task):
        return 10.0

    def fit(self, task, warm=None):
        return self.result(task, WaveModel(self.offset, self.later))


def fitted(monkeypatch, *members):
    monkeypatch.setattr(plan, "SCREENING", [])
    monkeypatch.setattr(plan, "PLAN", list(members))
    noise = np.random.default_rng(0).normal(0, 0.1, (FITTED, 4))
    return mtc.complete(hide(wave(np.arange(FITTED)) + noise, 0.8), ordered=0)


def later(noise):
    truth = wave(FITTED + np.arange(500)) + np.random.default_rng(1).normal(0, noise, (500, 4))
    return truth, hide(truth, 0.8)


def test_a_member_that_fails_on_new_times_loses_its_weight(monkeypatch):
    fit = fitted(monkeypatch, Wave("low", -0.1), Wave("high", 0.1, later=3.0))
    truth, new = later(0.1)
    assert np.abs(fit.fill(new) - truth)[np.isnan(new)].mean() < 0.3  # with half the weight, 1.5


@pytest.mark.parametrize("noise", [0.1, 0.5])
def test_intervals_follow_the_noise_of_new_times(monkeypatch, noise):
    fit = fitted(monkeypatch, Wave())
    truth, new = later(noise)
    lower, upper = fit.interval(np.argwhere(np.isnan(new)), data=new)
    values = truth[np.isnan(new)]
    assert 0.8 < np.mean((lower <= values) & (values <= upper)) < 0.97
