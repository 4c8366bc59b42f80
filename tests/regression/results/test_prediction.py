import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pymc_cmp.regression import CMPRegression
from tests.regression.covariances import inverse_information
from tests.regression.support import COUNTS, log_likelihood, log_table, make_frame

pytestmark = pytest.mark.filterwarnings("error")
NEW = pd.DataFrame({"x": [-0.5, 0.2, 1.5], "flag": [0, 1, 1], "t": [0.1, 1, 2]}, index=[5, 5, 2])


@pytest.fixture(scope="module")
def fit():
    return CMPRegression("y ~ x", make_frame(), "~ flag", "CMPmu", exposure="t").fit()


def table(p):
    return np.exp(log_table(NEW.t * np.exp(p[0] + p[1] * NEW.x), p[2] + p[3] * NEW.flag))


def test_predictions_match_the_summed_series(fit):
    p = fit.params.to_numpy()
    mean = table(p) @ COUNTS
    assert fit.predict(NEW).index.tolist() == [5, 5, 2]
    np.testing.assert_allclose(fit.predict(NEW), mean, rtol=1e-9)
    np.testing.assert_allclose(fit.predict(NEW, "var"), table(p) @ COUNTS**2 - mean**2, rtol=1e-9)
    np.testing.assert_allclose(fit.predict(NEW, "mu"), NEW.t * np.exp(p[0] + p[1] * NEW.x))
    np.testing.assert_allclose(fit.predict(NEW, "phi"), p[2] + p[3] * NEW.flag)
    probabilities = fit.predict(NEW, "prob")
    assert probabilities.columns.tolist() == list(range(make_frame().y.max() + 1))
    np.testing.assert_allclose(probabilities, table(p)[:, probabilities.columns], rtol=1e-9)
    np.testing.assert_allclose(fit.predict(NEW, "prob", y_values=3)[3], table(p)[:, 3])


def test_intervals(fit):
    p = fit.params.to_numpy()
    frame = fit.get_prediction(NEW).summary_frame(alpha=0.1)
    slopes = np.array([(table(p + h) - table(p - h)) @ COUNTS / 2e-5 for h in 1e-5 * np.eye(4)])
    d = make_frame()
    covariance = inverse_information(
        lambda p: log_likelihood(d.y, d.t * np.exp(p[0] + p[1] * d.x), p[2] + p[3] * d.flag), p
    )
    error = np.sqrt(np.diag(slopes.T @ covariance @ slopes))
    np.testing.assert_allclose(frame.mean_se, error, rtol=1e-6)
    limits = np.exp(stats.norm.interval(0.9, np.log(frame["mean"]), error / frame["mean"]))
    np.testing.assert_allclose(frame[["mean_ci_lower", "mean_ci_upper"]].T, limits, rtol=1e-6)
    cdf = table(p).cumsum(axis=1)
    lower, upper = ((cdf < p).sum(axis=1) for p in (0.05, 0.95))
    np.testing.assert_array_equal(fit.get_distribution(NEW).interval(0.9), [lower, upper])
    assert (frame.obs_ci_lower <= lower).all()
    assert (frame.obs_ci_upper >= upper).all()


def test_families_agree_on_a_saturated_mean():
    data = make_frame()
    fits = [CMPRegression("y ~ g", data, family=f).fit() for f in ("CMPmu", "CMPmean", "CMP")]
    frames = [fit.get_prediction().summary_frame() for fit in fits]
    np.testing.assert_allclose(frames[0]["mean"], data.groupby("g").y.transform("mean"))
    moments, limits = np.split(np.array(frames), [-2], axis=-1)
    np.testing.assert_allclose(moments[1:], [moments[0]] * 2, rtol=1e-6)
    assert np.ptp(limits, axis=0).max() <= 1  # Each takes the error of its own predictor as normal.
    np.testing.assert_allclose(fits[2].predict(which="mu"), fits[0].predict(which="mu"))


@pytest.mark.parametrize(
    ("formula", "options"), [("y ~ x", {"exposure": "t"}), ("y ~ x + offset(log(t))", {})]
)
def test_new_rows_bring_their_own_exposure(formula, options):
    data = make_frame(387)
    fit = CMPRegression(formula, data, family="CMPmu", **options).fit()
    doubled = fit.predict(data[:20].assign(t=2 * data.t[:20]), "mu")
    np.testing.assert_allclose(doubled, 2 * fit.predict(which="mu")[:20])


def test_an_exposure_array_is_never_reused():
    data = make_frame()
    fit = CMPRegression("y ~ x", data, family="CMPmean", exposure=data.t.to_numpy()).fit()
    with pytest.raises(ValueError, match="Pass exposure="):
        fit.predict(data)
    np.testing.assert_allclose(fit.predict(data, exposure="t"), fit.predict())
    np.testing.assert_allclose(
        fit.predict(data, "mu", exposure=1) * data.t, fit.predict(None, "mu")
    )
    with pytest.raises(ValueError, match="new_data"):
        fit.predict(exposure=2)


def test_transforms_and_levels_are_remembered():
    data = make_frame()
    fit = CMPRegression("y ~ poly(x, 2) + scale(t) + g + C(k, Sum)", data).fit()
    row = data.drop(columns="y").iloc[4].to_dict()
    assert fit.predict(row).item() == pytest.approx(fit.predict()[4])
    assert fit.predict(data[:0]).empty
    with pytest.raises(ValueError, match=r"'g' is 'z' in row 0.*unseen level.*'a', 'b', 'c'"):
        fit.predict(row | {"g": "z"})
    with pytest.raises(ValueError, match=r"C\(k, Sum\) is 7 in row 0.*unseen level"):
        fit.predict(row | {"k": 7})
    with pytest.raises(ValueError, match="no column 't'"):
        fit.predict(data.drop(columns="t"))


def test_a_term_that_would_change_meaning_is_refused():
    fit = CMPRegression("y ~ I(x - x.mean())", make_frame()).fit()
    with pytest.raises(ValueError, match="depends on the other rows"):
        fit.predict(NEW)


def test_incomplete_new_rows_get_nan(fit):
    frame = fit.get_prediction(NEW.assign(x=[-0.5, None, 1.5])).summary_frame()
    assert frame.iloc[1].isna().all()
    np.testing.assert_allclose(frame["mean"].iloc[[0, 2]], fit.predict(NEW).iloc[[0, 2]])
    assert fit.predict(NEW.assign(x=None)).isna().all()


def test_rows_past_the_edge_get_nan_and_a_warning():
    fit = CMPRegression("y ~ x", make_frame().assign(y=lambda d: 3 * d.y)).fit()
    for which in ("mean", "prob"):
        with pytest.warns(UserWarning, match="rows 1, which get NaN.*CMPmean"):
            values = fit.predict({"x": [0, -30]}, which)
        assert np.isnan(values.to_numpy().reshape(2, -1)).all(axis=1).tolist() == [False, True]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"which": "variance"}, "no which='variance'"),
        ({"which": "prob", "y_values": [0.5]}, "whole numbers"),
        ({"which": "prob", "y_values": range(2 * 10**7)}, "too large"),
        ({"y_values": [1]}, "goes with which='prob'"),
    ],
)
def test_bad_requests(fit, options, message):
    with pytest.raises(ValueError, match=message):
        fit.predict(NEW, **options)
