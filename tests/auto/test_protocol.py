"""The members' protocol, the budget, and the weights."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy.ndimage import gaussian_filter1d

import manifold_tc as mtc
from manifold_tc.auto import plan
from manifold_tc.auto.blend.weights import candidates, weigh
from manifold_tc.auto.budget import affordable, with_fit
from manifold_tc.auto.members.blocks import InBlocks
from manifold_tc.auto.members.first_blend import FirstBlend
from manifold_tc.auto.members.series.interpolation import Interpolation
from manifold_tc.auto.protocol import Member, Model
from manifold_tc.data.grids import straight_lines
from manifold_tc.tensors.factored import DenseTensor
from tests.auto.support import tasks
from tests.helpers import hide

pytestmark = pytest.mark.filterwarnings("ignore:No observation")


@dataclass(frozen=True)
class MirrorModel(Model):
    def predict(self, shown):
        return DenseTensor(np.nan_to_num(shown.grid[:, ::-1]))


@dataclass(frozen=True)
class Mirror(Member):
    """A whole member: each row reads the same from both ends."""

    name = "mirror"

    def suits(self, task):
        return len(task.shape) == 2

    def cost(self, task):
        return 1e-8 * task.cells

    def fit(self, task, warm=None):
        return self.result(task, MirrorModel())


def test_a_new_member_is_two_classes_and_one_line_of_the_plan(monkeypatch):
    half = np.random.default_rng(0).normal(size=(31, 40))
    truth = np.hstack([half, half[:, ::-1]])
    data = truth.copy()
    data[:, :40] = hide(half, 0.8)

    monkeypatch.setattr(plan, "SCREENING", [])
    monkeypatch.setattr(plan, "PLAN", [Mirror()])
    fit = mtc.complete(data[:30], ordered=())

    assert "mirror" in repr(fit)
    np.testing.assert_allclose(fit.fill(), truth[:30], atol=0.3)
    np.testing.assert_allclose(fit.fill(data[30:]), truth[30:], atol=0.3)


@dataclass(frozen=True)
class LinesModel(Model):
    margin = 10

    def predict(self, shown):
        return DenseTensor(np.nan_to_num(straight_lines(shown.grid, 0)))


@dataclass(frozen=True)
class Lines(Mirror):
    seconds: float = 0.0

    def cost(self, task):
        return self.seconds

    def fit(self, task, warm=None):
        return self.result(task, LinesModel(), setting=str(task.shape))


def test_a_member_over_budget_learns_from_a_block_and_leaves_no_seam():
    wave = np.sin(np.arange(3000) / 40)[:, None] * [1, 2]
    pilot, _ = tasks(hide(wave, 0.7), ordered=0)
    assert affordable(Lines(1.0), pilot, 40) == Lines(1.0)
    assert affordable(Lines(1e4), pilot, 40) is None
    cut = affordable(Lines(100.0), pilot, 40)
    assert isinstance(cut, InBlocks) and cut.share < 0.2
    result, whole = cut.fit(pilot), Lines().fit(pilot)
    assert "3000" not in result.setting
    np.testing.assert_allclose(result.fill._expand()[9:-9], whole.fill._expand()[9:-9], atol=0.02)


@dataclass(frozen=True, eq=False)
class Fixed(Member, Model):
    """A member that predicts as it is told."""

    name: str
    values: np.ndarray
    is_plain: bool = False

    suits = cost = Mirror.cost

    def predict(self, shown):
        return DenseTensor(self.values)

    def fit(self, task, warm=None):
        return self.result(task, self)


def forecast_task(**errors):
    """Members with these errors on noise, whose last 30 of 330 rows are gaps."""
    data = np.random.default_rng(0).normal(size=(330, 8))
    data[300:] = np.nan
    task, whole = tasks(data, ordered=0)
    truth = np.nan_to_num(whole.shown.grid)
    for name, own in errors.items():
        task = with_fit(task, Fixed(name, truth + own, name == "plain"))
    return task, truth


def test_the_weights_follow_the_depth_of_a_gap():
    late, noise = np.arange(330)[:, None] >= 270, np.random.default_rng(1).normal(size=(2, 330, 8))
    task, truth = forecast_task(
        near=noise[0] * np.where(late, 0.9, 0.05), far=noise[1] * np.where(late, 0.05, 0.9)
    )
    errors = FirstBlend().fit(task).fill._expand() - truth
    assert errors[270:].std() < 0.2
    assert errors[:270].std() < 0.45


def test_a_lead_that_chance_explains_goes_to_the_plain_member():
    # Each series errs by one amount throughout, so eight errors are all the evidence.
    plain, other = np.random.default_rng(1).normal(size=(2, 1, 8))
    other *= np.linalg.norm(plain) / np.linalg.norm(other)
    shares = []
    for size in (1.0, 0.01):
        task, _ = forecast_task(plain=0.1 * plain, other=0.1 * size * other)
        shares.append(weigh([task], candidates([task])).shares["plain"])
    assert shares[0] > 0.6
    assert shares[1] < 0.1


def test_an_exact_member_fills_the_holes_though_another_met_the_held_out_ones():
    task, _ = forecast_task(lucky=1.0 * (np.arange(330)[:, None] < 270), exact=1e-12)
    assert weigh([task], candidates([task])).weighting.names == ("exact",)


def test_a_member_that_diverges_or_breaks_down_is_left_out():
    class Singular(Mirror):
        def fit(self, task, warm=None):
            np.linalg.inv(np.zeros((2, 2)))

    task, _ = forecast_task(wild=1e6)
    assert list(with_fit(task, Singular()).results) == ["simple means"]


@pytest.mark.slow
def test_new_rows_do_not_continue_a_table_that_is_merely_sorted(tmp_path):
    rng = np.random.default_rng(0)
    centres = rng.normal(0, 2, (3, 4))
    truth = np.repeat(centres, 60, axis=0) + rng.normal(0, 0.4, (180, 4))
    fit = mtc.complete(hide(truth, 0.85))
    assert fit.method.ordered == (0,)
    fit.save(tmp_path / "model")
    new = np.where(np.eye(3, 4), np.nan, centres)
    together = mtc.load(tmp_path / "model").fill(new)
    np.testing.assert_allclose(together, centres, atol=1.0)
    np.testing.assert_allclose([fit.fill(row[None])[0] for row in new], together, atol=1e-4)


def test_new_times_that_have_drifted_are_weighed_again_and_their_intervals_widen(monkeypatch):
    rng = np.random.default_rng(0)
    wave = np.sin(np.arange(1600)[:, None] / 30 + np.arange(4))
    truth = wave + 0.2 * rng.normal(size=wave.shape)
    truth[800:] = 3 * (wave + 0.2 * rng.normal(size=wave.shape))[800:]

    @dataclass(frozen=True)
    class Cautious(LinesModel):
        def predict(self, shown):
            known, values = shown.known * 1.0, np.nan_to_num(shown.grid).clip(-2, 2)
            sums, counts = (gaussian_filter1d(a, 3, axis=0) for a in (values, known))
            return DenseTensor(sums / counts)

    class Clipping(Lines):
        name = "clipping"

        def fit(self, task, warm=None):
            return self.result(task, Cautious())

    monkeypatch.setattr(plan, "SCREENING", [Interpolation()])
    monkeypatch.setattr(plan, "PLAN", [Clipping()])
    data = hide(truth, 0.8)
    fit, gaps = mtc.complete(data[:800], ordered=0), np.isnan(data[800:])
    filled = fit.fill(data[800:])
    lower, upper = fit.interval(np.argwhere(gaps), data=data[800:])
    assert np.std((filled - truth[800:])[gaps]) < 0.85
    assert np.mean((lower <= truth[800:][gaps]) & (truth[800:][gaps] <= upper)) > 0.8


def test_a_meter_keeps_rising_on_new_times_after_loading(tmp_path, monkeypatch):
    monkeypatch.setattr(plan, "PLAN", [])
    totals = np.random.default_rng(0).gamma(0.3, 1, (300, 2)).cumsum(axis=0)
    data = hide(totals, 0.8)
    mtc.complete(data[:250], ordered=0).save(tmp_path / "model")
    new = pd.DataFrame(data[250:])
    filled = mtc.load(tmp_path / "model").fill(data[250:])
    assert not np.any((filled < new.ffill() - 1e-6) | (filled > new.bfill() + 1e-6))
