"""Simultaneous bands, and the degrees of freedom beside a nearly straight smooth."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from pymc_cmp import CMPRegression
from pymc_cmp.regression.inference.simultaneous import LargestStatistic
from tests.regression.support import clustered_frame

AT = {"x": np.linspace(0.2, 5.8, 100)}


@pytest.fixture(scope="module")
def fit():
    return CMPRegression("y ~ trt + s(x)", clustered_frame(), family="Poisson").fit()


def largest_by_simulation(covariance):
    sds = np.sqrt(np.diag(covariance))
    correlations = np.asarray(covariance) / np.outer(sds, sds)
    draws = np.random.default_rng(0).multivariate_normal(0 * sds, correlations, 50_000, "ignore")
    return np.abs(draws).max(axis=1)


def reach(table, name, link=np.log):
    """Return the standard errors from each value to its upper limit."""
    error = table[f"{name}_se"] / (table[name] if link is np.log else 1)
    return (link(table[f"{name}_ci_upper"]) - link(table[name])) / error


def test_independent_normals_have_sidaks_level_and_tails():
    largest = LargestStatistic(np.eye(30))
    df = np.full(3, np.inf)
    assert_allclose(largest.single_alphas(0.05, df), 1 - 0.95 ** (1 / 30), rtol=0.02)
    z = np.array([2, 3.2, 8])
    expected = -np.expm1(30 * np.log1p(-2 * stats.norm.sf(z)))
    assert_allclose(largest.pvalues(z, df), expected, rtol=0.05)


def test_every_direction_of_a_plane_has_scheffes_level():
    angles = np.linspace(0, np.pi, 400)
    df = np.array([3, 7.5, 40])
    alphas = LargestStatistic(np.c_[np.cos(angles), np.sin(angles)]).single_alphas(0.05, df)
    assert_allclose(stats.t.isf(alphas / 2, df), np.sqrt(2 * stats.f.isf(0.05, 2, df)), rtol=1e-3)


def test_a_curve_its_slope_and_its_ratio(fit):
    means = fit.marginal_means("x", at=AT)
    critical = np.quantile(largest_by_simulation(means.cov_params()), 0.95)
    assert_allclose(reach(means.summary_frame(simultaneous=True), "mean"), critical, rtol=0.007)

    slopes = fit.marginal_slopes("x", by="x", at=AT)
    largest = largest_by_simulation(slopes.cov_params())
    table = slopes.summary_frame(simultaneous=True)
    assert_allclose(reach(table, "slope", np.positive), np.quantile(largest, 0.95), rtol=0.007)
    z = (table["slope"] / table["slope_se"]).abs().to_numpy()
    assert_allclose(table["pvalue"], (largest[:, None] > z).mean(axis=0), atol=0.008)

    to_ratios = (np.eye(100)[1:] - np.eye(100)[0]) / means.summary_frame()["mean"].to_numpy()
    largest = largest_by_simulation(to_ratios @ means.cov_params().to_numpy() @ to_ratios.T)
    ratios = means.pairs(control=0.2)
    assert_allclose(reach(ratios, "ratio"), np.quantile(largest, 0.95), rtol=0.007)


@pytest.mark.parametrize("terms", ["s(x)", "s(x) + (1 | g)"])
def test_a_prediction_has_the_band_of_the_same_means(terms):
    fit = CMPRegression(f"y ~ {terms}", clustered_frame(), family="Poisson").fit(reml=True)
    prediction = fit.get_prediction(AT | {"g": [3] * 100})
    band = prediction.summary_frame(simultaneous=True)
    means = fit.marginal_means("x", at=AT, over={"x": [0], "g": [3]})
    expected = means.summary_frame(simultaneous=True)
    assert_allclose(band[expected.columns], expected, rtol=2e-3)
    limits = ["mean_ci_lower", "mean_ci_upper"]
    assert band.drop(columns=limits).equals(prediction.summary_frame().drop(columns=limits))


def test_a_nearly_straight_smooth_has_the_degrees_of_freedom_of_a_line():
    """Seed 17 had 1. Bending the truth takes the edf through every value, and df has no jump."""
    rng = np.random.default_rng(17)
    x = rng.uniform(0, 5, 200)
    counts = rng.poisson(np.exp(2 + 0.15 * x))
    edf, df = [], []
    for bend in np.linspace(0, 0.24, 17):
        data = {"x": x, "y": counts, "shift": bend * np.sin(1.2 * x)}
        fit = CMPRegression("y ~ s(x)", data, family="Poisson", offset="shift").fit(reml=True)
        edf.append(fit.summary().smooths["edf"].item())
        df.append(fit.marginal_slopes("x", at={"x": 2.5}).summary_frame()["df"].item())
    edf, df = np.array(edf), np.array(df)
    assert edf.min() < 1.5 < 3 < edf.max()
    assert_allclose(df[edf < 1.5], 198)
    assert np.abs(np.diff(stats.t.isf(0.025, df))).max() < 0.1


def test_a_reference_value_may_be_rounded(fit):
    ratios = fit.marginal_means("x", at={"x": np.linspace(0.1, 0.9, 9)}).pairs("none", control=0.3)
    assert ratios.index[0] == "0.1 / 0.3"


def test_slopes_and_ratios_along_a_smooth_say_that_they_hold_too_often(fit):
    at = {"x": [1.0, 2.0, 3.0]}
    assert "wider than" in repr(fit.marginal_slopes("x", by="x", at=at).summary_frame())
    assert "wider than" in repr(fit.marginal_means("x", at=at).pairs(control=2.0))
    assert "wider than" not in repr(fit.marginal_means("trt").pairs())
    assert "wider than" in repr(fit.marginal_means("x", at=at, over="data").pairs())
