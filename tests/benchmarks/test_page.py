"""The benchmarks pages name commands that exist, and the helpers report what they claim to."""

import json
import re

import numpy as np
import pytest

import manifold_tc as mtc
from benchmarks import harness, race
from benchmarks.__main__ import SECTIONS
from benchmarks.trmm_plain import PlainTRMM


def test_each_section_has_one_command_that_exists():
    pages = "".join(page.read_text("utf-8") for page in harness.ROOT.glob("docs/benchmarks/*.md"))
    assert sorted(re.findall(r"`python -m benchmarks ([\w-]+)`", pages)) == sorted(SECTIONS)
    for words in (command.split() for commands in SECTIONS.values() for command in commands):
        path = words[1].replace(".", "/") + ".py" if words[0] == "-m" else words[0]
        assert (harness.ROOT / path).is_file()


@pytest.mark.parametrize(
    ("value", "text"), [(0.025, "0.0250"), (283.4, "283"), (1159.2, "1159"), (3.2e-7, "3e-7")]
)
def test_a_figure_has_three_digits(value, text):
    assert harness.figure(value) == text


@pytest.mark.parametrize(("seconds", "expected"), [([1.0, 4.0, 2.0], 2.0), ([9.0], 9.0)])
def test_a_short_time_is_a_median(monkeypatch, seconds, expected):
    clock = iter(seconds)
    monkeypatch.setattr(harness, "timed", lambda function: (function(), next(clock)))
    assert harness.median_timed(lambda: "fit") == ("fit", expected)


def test_a_peer_pays_for_every_setting_and_keeps_its_best(monkeypatch):
    monkeypatch.setattr(race, "timed", lambda function, *args: (function(*args), 1.0))
    panel = race.Panel("", np.zeros(1), float, {}, None, float)
    assert race.peer_curve(panel, iter(enumerate([5, 7, 3, 4]))) == [(1, 5), (3, 3)]


def test_every_panel_of_the_picture_has_us_the_peers_and_the_baseline():
    for curves in json.loads(race.POINTS.read_text()).values():
        assert {*race.OURS, *race.THEIRS, race.MEANS} <= set(curves)


def test_the_plain_tr_mm_fits_its_entries_up_to_the_dual():
    rng = np.random.default_rng(0)
    obs = mtc.Observations.from_dense(rng.normal(size=(6, 5, 4)), rng.random((6, 5, 4)) < 0.6)
    plain = PlainTRMM(obs, (3, 2, 2), reg=2.0)
    point = plain.manifold.random_point(seed=0)
    fitted = plain.to_dense(point)[tuple(obs.indices.T)]
    np.testing.assert_allclose(fitted + plain.dual(point), obs.values, atol=1e-3)
