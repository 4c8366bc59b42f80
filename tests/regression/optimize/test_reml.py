"""Fits by REML, against glmmTMB and a brute-force adjusted profile likelihood."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.tools import numdiff

from pymc_cmp import CMPRegression, problems
from tests.data import LATENT_FITS, from_r

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("name", [name for name in LATENT_FITS if name.endswith("REML")])
def test_the_references(name):
    case = LATENT_FITS[name]
    data = from_r(case["data"], case["query"])
    fit = CMPRegression(case["formula"], data, family=case["family"]).fit(reml=True)
    assert fit.converged
    assert_allclose(fit.params, [*case["estimates"], case["dispersion"]], atol=1e-4)
    assert_allclose(fit.bse[:-1], case["errors"], rtol=1e-3)
    assert_allclose(
        [np.log(x.iloc[0, 0]) / 2 for x in fit.cov_re.values()], case["theta"], atol=1e-3
    )
    table = fit.get_prediction().summary_frame().iloc[case["rows"]]
    assert_allclose(np.log(table["mean"]), case["eta"], atol=1e-4)
    assert_allclose(table["mean_se"] / table["mean"], case["eta_se"], rtol=1e-3)


# glmmTMB 1.1.14's, with REML = TRUE, and with the signs of psi turned.
@pytest.mark.parametrize(
    ("terms", "options", "params", "errors", "log_sd"),
    [
        (
            "offset(lbase) + (1 | subject)",
            {"family": "NegativeBinomial", "dispersion": "~ trt"},
            [1.824835, -0.330201, 1.845044, 0.326722],
            [0.111202, 0.154178],
            [-0.683627],
        ),
        (
            "lbase + (1 | subject)",
            {"family": "Poisson", "zero_inflation": "~ lbase"},
            [1.889158, -0.348628, 0.972238, 3.020261, 0.542618],
            [0.105941, 0.148814, 0.099163],
            [-0.678164],
        ),
        (
            "lbase",
            {"family": "NegativeBinomial", "hurdle": "~ lbase"},
            [1.903823, -0.219966, 1.052504, 1.114085, 2.386526, 0.876872],
            [0.0726026, 0.1003177, 0.0655777],
            [],
        ),
    ],
)
def test_zeros_offsets_and_a_dispersion_formula(terms, options, params, errors, log_sd):
    fit = CMPRegression(f"y ~ trt + {terms}", from_r("MASS/epil"), **options).fit(reml=True)
    assert_allclose(fit.params, params, atol=2e-4)
    assert_allclose(fit.bse[: len(errors)], errors, rtol=1e-3)
    assert_allclose([np.log(x.iloc[0, 0]) / 2 for x in fit.cov_re.values()], log_sd, atol=2e-4)


@pytest.mark.slow
def test_bounds_and_weights_against_brute_force():
    data = from_r("datasets/warpbreaks").query("breaks >= 15").eval("w = 1 + index % 3")
    data["y"], x = data.breaks.clip(upper=45), pd.get_dummies(data.tension).to_numpy(float)

    def log_likelihood(beta, log_alpha):
        alpha = np.exp(log_alpha)
        law = stats.nbinom(alpha, alpha / (alpha + np.exp(x @ beta)))
        return data.w @ (np.where(data.y < 45, law.logpmf(data.y), law.logsf(44)) - law.logsf(14))

    def cost(log_alpha):
        best = optimize.minimize(lambda b: -log_likelihood(b, log_alpha), [3, 3, 3], jac="3-point")
        hessian = numdiff.approx_hess3(best.x, log_likelihood, 1e-3, args=(log_alpha,))
        return best.fun + np.linalg.slogdet(-hessian)[1] / 2

    bounds = {"truncated": (15, None), "censored": (None, 45)}
    model = CMPRegression("y ~ tension", data, family="NegativeBinomial", weights="w", **bounds)
    best = optimize.minimize_scalar(cost, bounds=(0, 4), options={"xatol": 1e-4})
    assert model.fit(reml=True).params["log_alpha"] == pytest.approx(best.x, abs=2e-3)
    assert model.fit().params["log_alpha"] > best.x + 0.05


def test_weights_are_repeated_rows():
    data = from_r("datasets/InsectSprays").eval("w = 1 + index % 2")
    fits = (
        CMPRegression("count ~ spray", data, family="CMPmean", weights="w"),
        CMPRegression("count ~ spray", data.loc[data.index.repeat(data.w)], family="CMPmean"),
    )
    weighted, repeated = (model.fit(reml=True) for model in fits)
    assert weighted.llf == pytest.approx(repeated.llf)
    assert_allclose(weighted.summary().coefficients, repeated.summary().coefficients, rtol=1e-4)


@pytest.mark.parametrize("family", ["CMPmu", "CMPmean", "CMP"])
def test_at_large_counts_phi_is_that_of_the_unbiased_variance(family):
    rng, trt = np.random.default_rng(0), np.arange(18) % 6
    y = np.round(rng.normal(5000, 40, 18))
    fit = CMPRegression("y ~ C(trt)", {"y": y, "trt": trt}, family=family).fit(reml=True)
    variance = pd.Series(y).groupby(trt).var().mean()
    assert fit.params["phi"] == pytest.approx(np.log(y.mean() / variance), abs=0.01)


def test_a_poisson_has_nothing_to_restrict():
    model = CMPRegression("count ~ spray", from_r("datasets/InsectSprays"), family="Poisson")
    assert_allclose(model.fit(reml=True).conf_int(), model.fit().conf_int(), atol=1e-6)


def test_a_boundary_is_named():
    data = from_r("boot/nitrofen", "conc <= 160")
    with pytest.warns(problems.PoissonLimitWarning):
        fit = CMPRegression("brood2 ~ conc", data, family="NegativeBinomial").fit(reml=True)
    assert_allclose(fit.bse[:2], fit.model.baseline().bse, rtol=1e-5)


@pytest.mark.slow
def test_refits_and_storing_keep_to_reml():
    data = from_r("datasets/InsectSprays").groupby("spray").head(3)
    fit = CMPRegression("count ~ spray", data.eval("count = count + 30"), family="CMPmean")
    fit = pickle.loads(pickle.dumps(fit.fit(reml=True)))
    assert fit.reml
    assert np.isnan([fit.aic, fit.bic]).all()
    limits = fit.bootstrap(200, random_seed=0, progressbar=False).conf_int(0.999).loc["phi"]
    # The median of the log of a chi-squared; by maximum likelihood it would be 0.4 more.
    expected = fit.params["phi"] - np.log(stats.chi2.median(12) / 12)
    assert limits.mean() == pytest.approx(expected, abs=0.1)


def test_what_is_refused():
    model = CMPRegression("y ~ (1 | subject)", from_r("MASS/epil"))
    with pytest.raises(ValueError, match="Leave out quadrature= or reml="):
        model.fit(reml=True, quadrature=5)
    with pytest.raises(ValueError, match="Use method='wald'"):
        model.fit(reml=True).conf_int(method="profile")
