"""The limits for a new count allow for the uncertainty of the estimates."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from pymc_cmp import CMPRegression

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*is extrapolated")
LIMITS = ["obs_ci_lower", "obs_ci_upper"]


@pytest.mark.parametrize("level", [0.5, 6, 300])
def test_a_poissons_are_those_of_a_poisson_log_normal(level):
    x = np.linspace(-1, 1, 30)
    data = pd.DataFrame({"x": x, "y": np.random.default_rng(1).poisson(level, 30)})
    new = pd.DataFrame({"x": [0, 1.5, 4, 8]})
    theirs = smf.poisson("y ~ x", data).fit(disp=0).get_prediction(new, which="linear")
    normals = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)
    table = CMPRegression("y ~ x", data, family="Poisson").fit().get_prediction(new).summary_frame()
    for centre, sd, limits in zip(
        theirs.predicted, theirs.se, table[LIMITS].to_numpy(), strict=True
    ):
        means = np.exp(centre + sd * normals)
        for limit, p in zip(limits, [0.025, 0.975], strict=True):
            below, within = (stats.poisson.cdf(y, means).mean() for y in (limit - 1, limit))
            assert below - 1e-4 < p <= within + 1e-4


@pytest.mark.parametrize("family", ["CMPmean", "CMP", "NegativeBinomial1"])
def test_large_counts_have_the_interval_of_a_linear_model(family):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.repeat(["a", "b"], 4), "y": rng.normal(1e5, 900, 8).round()})
    theirs = smf.ols("y ~ g", data).fit().get_prediction(data[:1]).summary_frame()
    fit = CMPRegression("y ~ g", data, family=family).fit(reml=True)
    table = fit.get_prediction(data[:1]).summary_frame()
    assert_allclose(np.diff(table[LIMITS]), np.diff(theirs[LIMITS]), rtol=0.02)


def test_far_along_a_smooth_they_hold_the_means_interval():
    rng = np.random.default_rng(0)
    t = np.arange(40.0)
    data = {"t": t, "y": rng.poisson(500 * np.exp(np.sin(t / 4) / 2))}
    fit = CMPRegression("y ~ s(t)", data, family="Poisson").fit(reml=True)
    row = fit.get_prediction({"t": [50]}).summary_frame().iloc[0]
    assert row.obs_ci_lower < row.mean_ci_lower < row.mean_ci_upper < row.obs_ci_upper
    plug_in = stats.poisson.interval(0.95, row["mean"])
    assert_array_equal(np.ravel(fit.get_distribution({"t": [50]}).interval(0.95)), plug_in)


def test_cross_validation_reports_their_coverage_and_each_horizon():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"t": 5 * np.repeat(np.arange(12), 10), "y": rng.poisson(30, 120)})
    model = CMPRegression("y ~ t", data, family="Poisson")
    table = model.cross_validate(2, time="t")
    assert table["horizon"].tolist() == np.repeat([1, 2, 3, 1, 2, 3], 10).tolist()
    first = model.update(data=data[:60]).fit().get_prediction(data[60:90]).summary_frame()
    assert_array_equal(table[LIMITS][:30], first[LIMITS])
    facts = table.attrs["facts"]
    assert f"{table['count'].between(*table[LIMITS].T.to_numpy()).mean():.1%}" in facts["Coverage"]
    assert f"3: {table.query('horizon == 3')['log_score'].mean():.3f}" in facts["By horizon"]
