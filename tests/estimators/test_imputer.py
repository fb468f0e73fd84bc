import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from manifold_tc.estimators.imputer import TensorImputer
from tests.helpers import hide, random_cp, relative_error

TRUTH = random_cp((80, 6, 5), 2)
GAPPY = hide(TRUTH, 0.5, noise=0.02)


def imputer(**options):
    return TensorImputer("tucker", rank=2, reg=1e-3, **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_estimator_checks():
    check_estimator(TensorImputer("tucker", rank=1, reg=0.1))


def test_fills_samples_that_it_was_not_fitted_on():
    new = GAPPY[60:].copy()
    filled = imputer().fit(GAPPY[:60]).transform(new)
    gaps = np.isnan(GAPPY[60:])
    assert relative_error(filled[gaps], TRUTH[60:][gaps]) < 0.03
    np.testing.assert_array_equal(filled[~gaps], new[~gaps])
    np.testing.assert_array_equal(new, GAPPY[60:])


def test_the_linear_summary_predicts_nearly_as_the_model_does():
    fitted = imputer().fit(GAPPY[:60])
    sample = GAPPY[70].ravel()
    known, covariance = ~np.isnan(sample), fitted.components_.T @ fitted.components_
    noisy = covariance[known][:, known] + fitted.noise_ * np.eye(known.sum())
    mean = fitted.mean_ + covariance[:, known] @ np.linalg.solve(
        noisy, (sample - fitted.mean_)[known]
    )
    filled = fitted.transform(GAPPY[70:71]).ravel()
    np.testing.assert_allclose(filled[~known], mean[~known], atol=0.05)
    assert np.array_equal(filled, fitted.completion_.fill(GAPPY[70]).ravel())
    empty = fitted.transform(np.full((1, 6, 5), np.nan))
    np.testing.assert_allclose(empty.ravel(), fitted.mean_, atol=0.05)


def test_rows_fold_into_tensors_in_a_pipeline():
    frame = pd.DataFrame(GAPPY.reshape(80, 30)).add_prefix("x")
    step = imputer(sample_shape=(6, 5)).set_output(transform="pandas")
    target = TRUTH[:, 0].sum(axis=1)
    model = make_pipeline(step, LinearRegression()).fit(frame[:60], target[:60])
    assert model.score(frame[60:], target[60:]) > 0.95
    result = step.transform(frame[60:])
    assert result.columns.equals(frame.columns) and result.index.equals(frame.index[60:])
    expected = imputer().fit(GAPPY[:60]).transform(np.ma.masked_invalid(GAPPY[60:]))
    np.testing.assert_allclose(result, expected.reshape(20, 30))


def test_shapes_must_agree():
    with pytest.raises(ValueError, match="sample_shape"):
        imputer(sample_shape=(5, 5)).fit(GAPPY.reshape(80, 30))
    with pytest.raises(ValueError, match=r"shape \(6, 5\)"):
        imputer().fit(GAPPY).transform(GAPPY[:, :, :4])
