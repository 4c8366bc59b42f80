"""What a fit says of each row: residuals, its distribution, draws from it, and its influence."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

from pymc_cmp import CMPRegression
from tests.regression import variants
from tests.regression.families.brute_force import COUNTS

pytestmark = pytest.mark.filterwarnings("error::pymc_cmp.problems.FitWarning")
DATA = variants.frame()


@variants.every_variant
def test_residuals_and_distributions_match_brute_force(name):
    fit, data = variants.fitted(name), variants.frame(name)
    p, y, rows = variants.row_pmfs(name, data), data.y.to_numpy(), np.arange(len(data))
    mean, cdf = p @ COUNTS, p.cumsum(axis=1)
    sd = np.sqrt(p @ COUNTS**2 - mean**2)
    assert fit.resid_pearson.index.equals(data.index)
    assert_allclose(fit.fittedvalues, mean, rtol=1e-8)
    assert_allclose(fit.resid_response, y - mean, atol=1e-7)
    assert_allclose(fit.resid_pearson, (y - mean) / sd, atol=1e-7)

    share = (cdf[rows, y] - stats.norm.cdf(fit.resid_quantile(random_seed=1))) / p[rows, y]
    assert np.abs(share - 0.5).max() < 0.5
    assert stats.kstest(share, "uniform").pvalue > 0.001

    found = fit.get_distribution()
    assert_allclose(found.pmf(COUNTS[:15, None]), p.T[:15], atol=1e-9)
    assert_allclose(found.cdf(y), cdf[rows, y], atol=1e-9)
    assert_allclose(found.sf(y), 1 - cdf[rows, y], atol=1e-9)
    assert_allclose([found.mean(), found.std()], [mean, sd], rtol=1e-7)
    assert (found.ppf(0.4) == (cdf < 0.4).sum(axis=1)).all()

    for draws in fit.simulate(400, random_seed=1), found.rvs((400, len(y)), 1).T:
        seen = np.bincount(np.ravel(draws).clip(0, 12), minlength=13)
        expected = 400 * np.bincount(COUNTS.clip(0, 12), p.sum(axis=0))
        assert (np.abs(seen - expected) <= 4 * np.sqrt(expected)).all()
        assert np.abs(np.mean(draws, axis=1) - mean).max() < 4 * sd.max() / 20


def test_new_groups_share_fresh_effects():
    fit = variants.fitted("CMPmean, groups")
    new = pd.DataFrame({"x": 1, "g": "a", "h": "no", "site": [99, 99, 98]})
    draws = fit.simulate(20_000, new, groups="new", random_seed=1).to_numpy()
    variance = fit.cov_re["site"].iloc[0, 0]
    mean = np.exp(fit.params["Intercept"] + fit.params["x"] + variance / 2)
    assert_allclose(draws.mean(axis=1), mean, rtol=0.02)
    assert_allclose(np.cov(draws)[0, 1:], [mean**2 * np.expm1(variance), 0], atol=0.5)
    found = fit.get_distribution(new, groups="new").cdf(5)
    assert_allclose(found, (draws <= 5).mean(axis=1), atol=0.015)


def test_a_row_with_a_missing_value_has_no_distribution():
    fit = CMPRegression("y ~ x", DATA, family="Poisson").fit()
    new = pd.DataFrame({"x": [np.nan, 1]}, index=["p", "q"])
    found = pickle.loads(pickle.dumps(fit.get_distribution(new)))
    assert_allclose(found.pmf(4), [np.nan, stats.poisson.pmf(4, np.exp(fit.params.sum()))])
    assert fit.simulate(2, new).isna().all(axis=1).to_dict() == {"p": True, "q": False}


def test_a_poisson_has_the_influence_of_statsmodels():
    theirs = sm.GLM.from_formula("y ~ g + x", DATA, family=sm.families.Poisson()).fit(tol=1e-13)
    ours = CMPRegression("y ~ g + x", DATA, family="Poisson").fit()
    assert ours.df_model == theirs.df_model
    ours, theirs = ours.get_influence(), theirs.get_influence()
    for name in ("hat_matrix_diag", "resid_studentized", "cooks_distance", "d_params", "dfbetas"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-6, atol=1e-10)


@variants.every_variant
def test_influence_matches_refits_without_the_row(name):
    fit, data = variants.fitted(name), variants.frame(name)
    found, size = fit.get_influence(), fit.nobs - fit.df_resid
    order = np.argsort(-found.cooks_distance[0])
    for row in order[[0, 1, 10]]:
        is_row = np.arange(len(data)) == row
        rest = data.assign(w=data.w - is_row) if "weights" in name else data[~is_row]
        change = fit.params - (refit := variants.model(name, rest).fit()).params
        miss = (found.d_params.iloc[row] - change).to_numpy()
        reach, error = (np.sqrt(x @ np.linalg.solve(fit.cov_params(), x)) for x in (change, miss))
        # One step of Newton's method leaves an error of the second order.
        assert error < 0.3 * reach**2
        # Cook's distance is over all the parameters, with those of the groups.
        whole, rest = fit._maximum, refit._maximum
        reach = np.linalg.norm(np.linalg.solve(whole.root, whole.params - rest.params))
        assert abs(np.sqrt(found.cooks_distance[0][row] * size) - reach) < 0.3 * reach**2


@pytest.mark.parametrize("name", ["CMPmu", "CMPmean, groups"])
def test_leverage_is_the_pull_of_a_count_on_its_own_mean(name):
    fit, data = variants.fitted(name), variants.frame(name)
    row = fit.resid_response.abs().idxmin()
    moved = [data.assign(y=data.y + step * (data.index == row)) for step in (-1, 1)]
    low, high = (variants.model(name, rows).fit().fittedvalues[row] for rows in moved)
    leverage = fit.get_influence().summary_frame().loc[row, "hat_diag"]
    assert leverage == pytest.approx((high - low) / 2, rel=0.05)


def test_a_row_that_decides_an_estimate_comes_first():
    data = DATA.assign(g=DATA.g.where(DATA.index != 9, "z")).rename(index={9: "<b>"})
    found = CMPRegression("y ~ g", data, family="Poisson").fit().get_influence()
    table = pickle.loads(pickle.dumps(found)).summary_frame()
    assert table.index[table["cooks_d"].isna()].tolist() == ["<b>"]
    assert table.loc["<b>", "hat_diag"] == pytest.approx(1)
    assert "&lt;b&gt;" in found._repr_html_()


def test_what_has_no_answer():
    quasi = CMPRegression("y ~ x", DATA).baseline("quasi-Poisson")
    for method in quasi.simulate, quasi.resid_quantile, quasi.get_distribution, quasi.check:
        with pytest.raises(ValueError, match="no probabilities"):
            method()
    with pytest.raises(ValueError, match="too large a table"):
        variants.fitted("CMPmu").simulate(10**6)
