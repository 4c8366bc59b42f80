"""Averages over a normal effect under CMPmu, some of whose values lie past its edge."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate
from scipy.stats import norm

from pymc_cmp import CMPRegression, stats
from pymc_cmp.regression.design import sd_of
from pymc_cmp.regression.families import FAMILIES, Marginal
from tests.regression.families.brute_force import COUNTS, PMFS

PHI = -0.5
LOG_EDGE = np.log(np.expm1(-PHI) / 2)


def test_a_mean_is_lost_only_where_the_edge_is_within_reach():
    family = Marginal(FAMILIES["CMPmu"])
    sd = 0.3
    mu = LOG_EDGE + sd * np.array([7.0, 1.0, -20.0])
    at = {"mu": mu, "phi": np.array([PHI]), sd_of("mu"): np.full(3, sd)}

    def weighted_mean(z):
        return norm.pdf(z) * PMFS["CMPmu"](mu[0] + sd * z, PHI) @ COUNTS

    expected = [integrate.quad(weighted_mean, -6.9, 9)[0], np.nan, np.nan]
    np.testing.assert_allclose(family.moments(at).mean, expected, rtol=1e-8)
    assert family.exists(at).tolist() == [True, False, False]
    assert family.log_pmf(1.0, at).value[2] == -np.inf


@pytest.mark.parametrize("name", FAMILIES)
def test_a_mean_that_overflows_does_not_exist(name):
    family = Marginal(FAMILIES[name])
    at = {"mu": np.ones(2), "phi": np.zeros(1), sd_of("mu"): np.array([0.5, 100.0])}
    assert family.exists(at).tolist() == [True, False]
    assert np.isfinite(family.moments(at).mean).tolist() == [True, False]


@pytest.mark.filterwarnings("ignore::pymc_cmp.problems.ApproximationWarning")
@pytest.mark.parametrize("options", [{"hurdle": "~ 1"}, {"truncated": (1, None)}])
def test_r2_and_icc_are_those_of_the_exact_mean(options):
    """Without its covariate, the model puts some groups past the edge."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"g": rng.integers(0, 12, 240), "x": rng.normal(size=240)})
    mu = np.exp(1 + 0.5 * data["x"] + rng.normal(0, 0.4, 12)[data["g"]])
    data["y"] = stats.cmpmean(mu, -0.3).rvs(random_state=rng)
    data = data[data["y"] > 0] if "truncated" in options else data
    approximate, exact = (
        CMPRegression("y ~ x + (1 | g)", data, family=family, **options).fit()
        for family in ("CMPmu", "CMPmean")
    )
    np.testing.assert_allclose(approximate.r2(), exact.r2(), atol=0.01)
    np.testing.assert_allclose(approximate.icc(), exact.icc(), atol=0.01)
