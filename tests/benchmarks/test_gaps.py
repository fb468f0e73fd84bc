"""The benchmark of real gaps scores a fill as it says, and keeps its peers' results."""

import json

import numpy as np
import pytest

from benchmarks import gap_peers
from benchmarks.gap_cases import GapCase


def test_variables_count_equally_and_wide_ones_by_their_logarithm():
    truth = np.array([[1.0, np.e], [3, np.e**7]])
    hidden = np.eye(2, dtype=bool)
    case = GapCase("", "panel", truth, hidden, hidden, True, None)
    assert case.errors([[4, 0], [0, np.e**4]]) == pytest.approx((5**0.5, 2))


def test_a_peer_runs_once(tmp_path, monkeypatch):
    truth = np.outer(np.arange(9.0), [1, 100])
    hidden = truth == 400
    case = GapCase("line", "series", truth, hidden, hidden, False, None)
    monkeypatch.setattr(gap_peers, "PEERS", {"lines": gap_peers.interpolation})
    first = gap_peers.peer_results(case, cache := tmp_path / "peers.json")
    assert first["lines"]["setting"] == "mode 0" and first["lines"]["rmse"] < 1e-9
    monkeypatch.setattr(gap_peers, "PEERS", {"lines": None})
    assert gap_peers.peer_results(case, cache) == first == json.loads(cache.read_text())["line"]
