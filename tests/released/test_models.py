"""A model that a release saved opens whole, and survives being saved again."""

import json

import numpy as np
import pytest

import manifold_tc as mtc
from tests.released import models, recorded, short_name


@pytest.mark.parametrize("path", recorded("models/*.npz"), ids=short_name)
def test_a_released_model_gives_what_it_gave(path, tmp_path):
    expected = json.loads(path.with_name("expected.json").read_text())[path.stem]
    loaded = mtc.load(path)
    loaded.save(tmp_path / "again.npz")
    for fit in (loaded, mtc.load(tmp_path / "again.npz")):
        found = models.describe(fit)
        assert found["equal"] == expected["equal"]
        for name, numbers in expected["close"].items():
            np.testing.assert_allclose(found["close"][name], numbers, rtol=1e-5, atol=1e-6)
        assert fit.status.message in repr(fit)
