"""Internal members that 0.2.0 had without an underscore are out of sight and still answer."""

import numpy as np
import pytest

import manifold_tc as mtc

DATA = np.outer(np.arange(1.0, 7), np.arange(1.0, 6))


def test_a_former_name_answers_and_is_not_listed():
    fit = mtc.complete(DATA, "cp", rank=1, reg=1e-3)
    obs = mtc.Observations.from_dense(DATA)
    for thing, name in [
        (fit, "result"),
        (fit.method, "with_options"),
        (fit.tensor, "values_at"),
        (fit.history[0], "at"),
        (fit.history[0], "with_offsets"),
        (obs, "axes"),
        (mtc.Huber(), "working_weight"),
        (fit.method.problem(obs), "checked_point"),
        (mtc.manifolds.FixedRankTT((3, 3), 1), "frame"),
    ]:
        assert getattr(thing, name) == getattr(thing, f"_{name}")
        assert name not in dir(thing) and name not in dir(type(thing))
    with pytest.raises(AttributeError, match="'Completion' object has no attribute 'results'"):
        _ = fit.results


def test_a_subclass_overrides_a_member_by_its_former_name():
    class Scored(mtc.Squared):
        def held_out_error(self, predicted, observed):
            return np.abs(predicted - observed)

    assert Scored()._held_out_error(np.array([4.0]), np.array([1.0])) == 3
