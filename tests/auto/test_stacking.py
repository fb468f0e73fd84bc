"""The batched search for a blend's weights against SciPy's non-negative least squares."""

import numpy as np
import pytest

from manifold_tc.auto.blend import stacking


@pytest.mark.parametrize("exchanges", [0, stacking._EXCHANGES])
@pytest.mark.parametrize("models", [1, 2, 7, 30])
def test_batched_weights_match_scipy(monkeypatch, models, exchanges):
    monkeypatch.setattr(stacking, "_EXCHANGES", exchanges)
    rng = np.random.default_rng(0)
    common = rng.normal(size=(32, 20, 3)) @ rng.random((32, 3, models))
    errors = (common + 0.1 * rng.normal(size=common.shape)) * rng.lognormal(size=models)
    errors[0, :, -1] = errors[0, :, 0]
    errors[1, :, 0] = 0
    grams = errors.transpose(0, 2, 1) @ errors
    expected = [stacking._simplex_minimum(gram) for gram in grams]
    np.testing.assert_allclose(stacking._simplex_minima(grams), expected, atol=1e-7)
