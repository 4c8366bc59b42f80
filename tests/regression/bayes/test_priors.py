import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from pymc.model.transform.conditioning import remove_value_transforms
from scipy import stats

from pymc_cmp import CMPRegression, datasets

DATA = datasets.load("nitrofen").assign(
    dose=lambda d: d["conc"] / 100, g=np.tile(list("abc"), 17)[:50]
)
LOG_MEAN = np.log(DATA["total"].mean())


def log_prior(reg, **point):
    model = remove_value_transforms(reg.to_pymc())
    return model.compile_fn(model.varlogp, mode="FAST_COMPILE")(point)


def test_the_defaults_are_as_documented():
    dose = DATA["dose"]
    expected = (
        stats.norm(LOG_MEAN, 2.5).logpdf(3.0 - 0.4 * dose.mean())
        + stats.norm(0, 2.5 / (2 * dose.std(ddof=0))).logpdf(-0.4)
        + stats.norm(0, 2).logpdf(0.7)
    )
    reg = CMPRegression("total ~ dose", DATA)
    assert log_prior(reg, beta=[3.0, -0.4], phi=0.7) == pytest.approx(expected)


def test_the_defaults_of_cmp_describe_log_lam_over_nu():
    reg = CMPRegression("total ~ 1", DATA, family="CMP", exposure=np.full(50, 4.0))
    prior = stats.norm(np.exp(0.7) * LOG_MEAN, np.exp(0.7) * 2.5)
    expected = prior.logpdf(5.0 + np.log(4)) + stats.norm(0, 2).logpdf(0.7)
    assert log_prior(reg, beta=[5.0], phi=0.7) == pytest.approx(expected)


def test_the_defaults_ignore_a_covariates_units_and_origin():
    small = CMPRegression("total ~ dose + I(dose^2)", DATA, "~ dose").find_map()
    large = CMPRegression("total ~ x + I(x^2)", DATA.assign(x=DATA["conc"] + 1e4), "~ x").find_map()
    assert large["I(x ** 2)"] * 1e4 == pytest.approx(small["I(dose ** 2)"], rel=1e-5)
    assert large["phi[x]"] * 100 == pytest.approx(small["phi[dose]"], rel=1e-5)


@pytest.mark.parametrize("formula", ["total ~ g * conc", "total ~ 0 + g", "total ~ 0 + conc"])
def test_the_defaults_are_weak(formula):
    reg = CMPRegression(formula, DATA.assign(conc=DATA["conc"] + 2000), family="CMPmean")
    fit = reg.fit()
    assert (abs(reg.find_map() - fit.params) < 0.25 * fit.bse).all()


def test_the_narrowest_name_wins():
    priors = {
        "beta": pm.Normal.dist(1, 3),
        "g": pm.Laplace.dist([0.1, 0.2], 2),
        "I(dose^2)": pm.Uniform.dist(-1, 1),
        "phi": "flat",
        "phi[g]": pm.StudentT.dist(4),
        "phi[g[T.c]]": pm.HalfNormal.dist(0.5),
    }
    reg = CMPRegression("total ~ g + dose + I(dose^2)", DATA, "~ g", priors=priors)
    expected = (
        stats.norm(1, 3).logpdf([3.0, 0.3]).sum()
        + stats.laplace([0.1, 0.2], 2).logpdf([0.4, -0.5]).sum()
        + np.log(1 / 2)
        + stats.t(4).logpdf(0.6)
        + stats.halfnorm(0, 0.5).logpdf(0.7)
    )
    point = {"beta": [3.0, 0.4, -0.5, 0.3, -0.2], "phi": [9.0, 0.6, 0.7]}
    assert log_prior(pickle.loads(pickle.dumps(reg)), **point) == pytest.approx(expected)


def test_a_multivariate_prior_for_the_whole():
    mean, cov = np.array([3.0, 0.0]), np.array([[1.0, 0.5], [0.5, 2.0]])
    priors = {"beta": pm.MvNormal.dist(mean, cov), "phi": pm.TruncatedNormal.dist(0, 1, lower=0)}
    reg = CMPRegression("total ~ dose", DATA, priors=priors)
    expected = stats.multivariate_normal(mean, cov).logpdf([2, 1]) + stats.halfnorm.logpdf(0.7)
    assert log_prior(reg, beta=[2.0, 1.0], phi=0.7) == pytest.approx(expected)


@pytest.mark.slow
def test_a_mixture_prior():
    slab = pm.NormalMixture.dist([0.5, 0.5], [0, 0], [0.1, 2])
    reg = CMPRegression("total ~ g", DATA, priors={"g": slab, "beta": "flat", "phi": "flat"})
    expected = np.log(stats.norm(0, [[0.1], [2]]).pdf([0.2, 1.0]).mean(axis=0)).sum()
    assert log_prior(reg, beta=[3.0, 0.2, 1.0], phi=0.0) == pytest.approx(expected)


def test_prior_draws_are_on_the_users_coefficients():
    shared = pm.Normal.dist(0.1, 0.05)
    reg = CMPRegression("total ~ dose + g", DATA, priors={"dose": shared, "g": shared})
    beta = pm.draw(reg.to_pymc()["beta"], 1000, random_seed=1, mode="FAST_COMPILE")
    assert stats.kstest(beta[:, 1:].ravel(), stats.norm(0.1, 0.05).cdf).pvalue > 0.001
    assert abs(np.corrcoef(beta[:, 1], beta[:, 2])[0, 1]) < 0.1
    average = beta @ [1, DATA["dose"].mean(), 17 / 50, 16 / 50]
    assert stats.kstest(average, stats.norm(LOG_MEAN, 2.5).cdf).pvalue > 0.001


@pytest.mark.parametrize(
    ("priors", "error", "message"),
    [
        ("flta", ValueError, "None, 'flat' or a dict"),
        (pm.Normal.dist(), TypeError, "None, 'flat' or a dict"),
        ({"dsoe": "flat"}, ValueError, "Did you mean 'dose'"),
        ({"dose": 0.5}, TypeError, "offset"),
        ({"dose": pm.Normal}, TypeError, r"\.dist\(\)"),
        ({"dose": stats.norm()}, TypeError, r"\.dist\(\)"),
        ({"dose": pm.Poisson.dist(1)}, ValueError, "continuous"),
        ({"g": pm.Normal.dist(shape=3)}, ValueError, r"shape \(3,\).*g\[T.b\]"),
        ({"g": pm.ZeroSumNormal.dist(shape=2)}, ValueError, "fixed sum"),
        ({"g": pm.Normal.dist(0, pm.HalfNormal.dist())}, ValueError, "give a function"),
        ({"dose": pm.Normal.dist(0, -1)}, ValueError, "'dose'.*parameters"),
        ({"dose": pm.Gamma.dist(np.nan, 1)}, ValueError, "'dose'.*parameters"),
    ],
)
def test_bad_priors_fail_when_the_model_is_made(priors, error, message):
    with pytest.raises(error, match=message):
        CMPRegression("total ~ dose + g", DATA, priors=priors)


def test_priors_hold_a_group_of_zeros_and_flat_ones_do_not():
    data = pd.DataFrame({"g": list("aaaabbbbbb"), "y": [0, 0, 0, 0, 3, 5, 1, 4, 7, 2]})
    assert 3 < CMPRegression("y ~ g", data, family="CMPmean").find_map()["g[T.b]"] < 7
    flat = CMPRegression("y ~ g", data, family="CMPmean", priors={"beta": "flat"})
    with pytest.raises(ValueError, match=r"bound .*g\[T.b\]"):
        flat.sample()
    with pytest.warns(UserWarning, match="no mode"):
        flat.find_map()
