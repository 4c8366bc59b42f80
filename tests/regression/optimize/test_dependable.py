"""Searches that have several maxima to choose from, or a rough likelihood to climb."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

from pymc_cmp import CMPRegression, problems
from tests.data import from_r
from tests.regression.optimize import small_fits

pytestmark = pytest.mark.filterwarnings("error")


def test_a_steep_psi_has_a_maximum_of_its_own():
    data = from_r("AER/GSS7402").query("year == 1986")
    terms = "education + age"
    fit = CMPRegression(f"kids ~ {terms}", data, zero_inflation=f"~ {terms}").fit()
    assert fit.llf == pytest.approx(-1506.539, abs=1e-3)  # glmmTMB's
    assert fit.params["psi[age]"] > 0 > fit.params["psi[education]"]


def test_few_excess_zeros_are_not_taken_for_none():
    data, formula = from_r("Ecdat/PatentsHGH"), "logr ~ logk + year + (1 | obsno)"
    fit = CMPRegression(formula, data, family="Poisson", zero_inflation="~ logk").fit()
    assert fit.converged
    assert fit.llf == pytest.approx(-5387.959, abs=1e-3)  # glmmTMB's


@pytest.mark.slow
def test_quadrature_takes_over_where_laplace_breaks_down():
    model = CMPRegression(
        "docvis ~ female + age + outwork + (1 | id)",
        from_r("COUNT/rwm5yr").query("id <= 700"),
        family="Poisson",
        zero_inflation="~ female + age",
    )
    with pytest.warns(problems.FitWarning, match="broke down.*quadrature=15"):
        fit = model.fit(progressbar=False)
    assert fit.converged
    assert "quadrature, 15 nodes" in str(fit.summary())
    pd.testing.assert_series_equal(fit.params, model.fit(quadrature=15, progressbar=False).params)


def test_quadrature_is_named_where_it_would_be_slow(monkeypatch):
    monkeypatch.setattr("pymc_cmp.regression.likelihood.quadrature._AFFORDABLE", 0)
    data, term, zeros = small_fits.case(372)
    model = CMPRegression(f"y ~ x + {term}", data, **zeros)
    with pytest.warns(problems.ConvergenceWarning, match=r"Use fit\(quadrature=9\)"):
        model.fit(progressbar=False)
    assert model.fit(quadrature=9, progressbar=False).converged


def test_counts_of_0_and_1_end_at_the_fit_of_a_binary_model():
    data, _, _ = small_fits.case(225)
    with pytest.warns(problems.FitWarning) as caught:
        fit = CMPRegression("y ~ x + (1 | g)", data).fit(quadrature=25, progressbar=False)
    [text] = (str(w.message) for w in caught if w.category is problems.NoSpreadWarning)
    assert "maximum is on the boundary" in text
    assert "lower bound" in text
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)

    def cost(p):
        mean = np.exp(p[0] + p[1] * data.x.to_numpy() + p[2] * nodes[:, None])
        rows = np.log(np.clip(1 - np.abs(data.y.to_numpy() - mean), 1e-300, 1))
        by_group = rows @ pd.get_dummies(data.g).to_numpy(float)
        return -special.logsumexp(by_group, 0, weights[:, None] / weights.sum()).sum()

    best = optimize.minimize(cost, [-1, 0, 0.1], method="Nelder-Mead")
    assert fit.llf == pytest.approx(-best.fun, abs=1e-3)
    np.testing.assert_allclose(fit.params[:2], best.x[:2], atol=1e-3)


@pytest.mark.parametrize("alpha", [1.5, 400, 1e9])
def test_counts_near_three_billion(alpha):
    rng = np.random.default_rng(1)
    g, x = np.arange(400) % 8, rng.normal(size=400)
    mean = 3e9 * np.exp(0.1 * x + rng.normal(0, 0.5, 8)[g])
    data = pd.DataFrame({"y": rng.poisson(rng.gamma(alpha, mean / alpha)), "x": x, "g": g})
    fit = CMPRegression("y ~ x + (1 | g)", data, family="NegativeBinomial").fit()
    assert fit.converged
    assert (np.abs(fit.params[1:] - [0.1, np.log(alpha)]) < 3.5 * fit.bse[1:]).all()


def test_a_long_chain_of_crossed_effects_stays_sparse():
    """Each pupil has two teachers in a row, so that 12,000 effects are all linked."""
    rng, size = np.random.default_rng(0), 6000
    pupil = np.arange(size).repeat(4)
    teacher = pupil + np.tile([0, 0, 1, 1], size)
    eta = 2 + rng.normal(0, 0.5, size)[pupil] + rng.normal(0, 0.3, size + 1)[teacher]
    data = {"y": stats.poisson.rvs(np.exp(eta), random_state=rng), "a": pupil, "b": teacher}
    fit = CMPRegression("y ~ (1|a) + (1|b)", data, family="Poisson").fit(progressbar=False)
    np.testing.assert_allclose(fit.variance_components()["estimate"], [0.5, 0.3], atol=0.015)


# A correlation that turns on a level arc, twice; a higher maximum without effects, twice.
@pytest.mark.slow
@pytest.mark.parametrize("seed", [111, 876, 238, 883, *range(8)])
def test_small_fits(seed):
    assert small_fits.outcome(seed) in ("maximum", "named boundary")


@pytest.mark.slow
def test_many_small_fits():
    ends = {seed: small_fits.outcome(seed) for seed in range(8, 100)}
    assert not [seed for seed, end in ends.items() if end in ("failed", small_fits.BELOW[1])]


@pytest.mark.parametrize("family", ["NegativeBinomial", "NegativeBinomial1"])
def test_a_restricted_maximum_is_no_lower_than_a_poisson_that_is_a_little_higher(family):
    """Each has a maximum of its own, with a long range, 0.03 and 4.8 below the Poisson's."""
    quakes = from_r("datasets/quakes").iloc[:70]
    formula = "stations ~ mag + matern(long, lat)"
    poisson = CMPRegression(formula, quakes, family="Poisson").fit(reml=True)
    with pytest.warns(problems.BoundaryWarning):
        larger = CMPRegression(formula, quakes, family=family).fit(reml=True)
    assert larger.llf == pytest.approx(poisson.llf, abs=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_cmp.problems.FitWarning")
def test_a_negative_binomial_beside_three_series_is_no_lower_than_its_poisson():
    homes = from_r("ggplot2/txhousing").query("2011 <= year <= 2014")
    cities = homes.groupby("city")["sales"].agg(["mean", "count"]).query("count == 48")
    data = homes[homes["city"].isin(cities.nsmallest(16, "mean").index)]
    data = data.assign(t=(data["year"] - 2011) * 12 + data["month"])
    season = "s(month, bs='cc', k=8, lower_bound=0.5, upper_bound=12.5)"
    formula = f"sales ~ t + {season} + (1 | city) + ar1(t) + ar1(t | city)"
    larger, poisson = (
        CMPRegression(formula, data, family=family).fit(reml=True, progressbar=False)
        for family in ("NegativeBinomial", "Poisson")
    )
    assert larger.llf >= poisson.llf
