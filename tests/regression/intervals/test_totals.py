"""A total over times or places that were not fitted has the field's own variation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from pymc_cmp import CMPRegression, problems
from pymc_cmp.regression.estimates import unseen
from pymc_cmp.regression.terms import matern
from tests.data import from_r

GRID = pd.DataFrame(np.indices((12, 12)).reshape(2, -1).T, columns=["e", "n"], dtype=float)
TIMES = pd.DataFrame({"t": np.tile(np.arange(72), 2), "g": np.repeat(["a", "b"], 72)})


def correlations(term, rows, reach):
    if term.startswith("matern"):
        x = np.sqrt(3) * cdist(rows[["e", "n"]], rows[["e", "n"]]) / reach
        return (1 + x) * np.exp(-x)
    gaps = np.abs(np.subtract.outer(*[rows["t"].to_numpy()] * 2))
    same = np.equal.outer(*[rows["g"].to_numpy(object)] * 2)
    return same * (reach**gaps if term.startswith("ar1") else np.exp(-gaps / reach))


def sampled(term):
    """Return all the rows, and the model of some of them, whose huge counts fix the field there."""
    rng = np.random.default_rng(1)
    rows = GRID if term.startswith("matern") else TIMES
    truth = correlations(term, rows, 0.8 if term.startswith("ar1") else 4)
    field = 0.3 * np.linalg.cholesky(truth) @ rng.normal(size=len(rows))
    seen = np.sort(rng.choice(120, 40, replace=False))
    data = rows.iloc[seen].assign(y=rng.poisson(1e5 * np.exp(field[seen])))
    return rows, seen, CMPRegression(f"y ~ {term}", data, family="Poisson")


def kriging_covariance(term, rows, seen, sd, reach):
    """That of universal kriging, which does not know the intercept."""
    whole = sd**2 * correlations(term, rows, reach)
    weights = np.linalg.solve(whole[np.ix_(seen, seen)], whole[seen]).T
    precision_of_intercept = np.linalg.solve(whole[np.ix_(seen, seen)], np.ones(len(seen))).sum()
    left = 1 - weights.sum(axis=1)
    return whole - weights @ whole[seen] + np.outer(left, left) / precision_of_intercept


@pytest.mark.parametrize("term", ["matern(e, n)", "ar1(t | g)", "ou(t | g)"])
def test_totals_have_the_covariance_of_kriging(term):
    rows, seen, model = sampled(term)
    fit = model.fit(reml=True)
    halves = np.arange(len(rows)) % 2
    totals = fit.marginal_means(None, by="half", over=rows.assign(half=halves), total=True)
    slopes = np.equal.outer([0, 1], halves) * fit.predict(rows).to_numpy()
    sd, reach = fit.variance_components()["estimate"]
    expected = slopes @ kriging_covariance(term, rows, seen, sd, reach) @ slopes.T
    # The errors of the sd and the range add a little.
    assert_allclose(totals.cov_params(), expected, rtol=0.08)
    assert "own variation" in str(totals)


def test_a_field_that_two_settings_share_cancels_in_their_ratio():
    rows, _, model = sampled("matern(e, n)")
    frame = model.__specification__().designer.rows()
    fit = model.update(". ~ . + x", data=frame.assign(x=np.arange(40) % 2)).fit(reml=True)
    ratio = fit.marginal_means("x", over=rows.assign(x=0), total=True).pairs(scale="log")
    assert ratio["estimate_se"].item() == pytest.approx(fit.bse["x"], rel=1e-5)


def test_pooling_a_huge_grid_changes_little(monkeypatch):
    _, _, model = sampled("matern(e, n)")
    fine = pd.DataFrame(np.indices((45, 45)).reshape(2, -1).T / 4, columns=["e", "n"])
    fit = model.fit(reml=True)
    exact = fit.marginal_means(None, over=fine, total=True).summary_frame()
    monkeypatch.setattr(matern, "_MOST_SUMMED", 500)
    pooled = fit.marginal_means(None, over=fine, total=True).summary_frame()
    assert pooled["mean_se"].item() != exact["mean_se"].item()
    assert_allclose(pooled, exact, rtol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("term", ["matern(e, n)", "ar1(t | g)"])
def test_a_posteriors_total_is_that_of_its_predictive_draws(term, monkeypatch):
    """Counts of 1e5 are their means, and posterior_predict draws the whole field for them."""
    rows, _, model = sampled(term)
    idata = model.sample(500, tune=200, chains=2, cores=1, random_seed=0, progressbar=False)
    drawn = model.posterior_predict(idata, rows, random_seed=0).sum("obs").to_numpy().ravel()
    expected = [drawn.mean(), *np.quantile(drawn, [0.1, 0.9])]
    for most_distances in (unseen._MOST_DISTANCES, 0):
        monkeypatch.setattr(unseen, "_MOST_DISTANCES", most_distances)
        row = model.marginal_means(idata, None, over=rows, total=True).summary_frame(0.2).iloc[0]
        assert row["mean_se"] == pytest.approx(drawn.std(), rel=0.1)
        assert_allclose(row.drop("mean_se"), expected, atol=0.25 * drawn.std())


@pytest.mark.slow
def test_a_years_house_sales_in_16_cities():
    """Beside their own levels the cities' series are random walks, whose search had no end."""
    sales = from_r("ggplot2/txhousing").assign(t=lambda rows: 12 * rows["year"] + rows["month"])
    is_whole = sales.groupby("city")["sales"].count() == 187
    sales = sales[sales["city"].isin(is_whole.index[is_whole][:16])]
    is_past = sales["t"] <= sales["t"].max() - 12
    season = "s(month, bs='cc', lower_bound=0.5, upper_bound=12.5)"
    model = CMPRegression(f"sales ~ city + {season} + ar1(t | city) + ar1(t)", sales[is_past])
    with pytest.warns(problems.BoundaryWarning, match="drift without returning"):
        fit = model.fit(reml=True, progressbar=False)
    assert fit.converged
    future = sales[~is_past]
    table = fit.get_prediction(future).summary_frame()
    assert future["sales"].between(table["obs_ci_lower"], table["obs_ci_upper"]).mean() > 0.93
    total = fit.marginal_means(None, over=future, total=True).summary_frame().iloc[0]
    assert total["mean_ci_lower"] < future["sales"].sum() < total["mean_ci_upper"]
