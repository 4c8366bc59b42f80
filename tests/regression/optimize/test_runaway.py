"""A mean that runs to infinity under an upper bound, or to 0 above a lower one."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

from pymc_cmp import CMPRegression, problems
from pymc_cmp.regression import compare

DAYS = np.arange(8)
# Piled at both ends, as the days in a week on which people exercise are.
FREQUENCIES = np.array([35, 15, 25, 28, 27, 45, 25, 100])
PILED = pd.DataFrame({"y": DAYS.repeat(FREQUENCIES)})


def supremum(log_terms, frequencies=FREQUENCIES):
    """Maximise over the one parameter of a limit. Return the log-likelihood and probabilities."""

    def log_p(theta):
        return special.log_softmax(log_terms(theta))

    best = optimize.minimize_scalar(lambda theta: -frequencies @ log_p(theta), (0.1, 0.2))
    return -best.fun, np.exp(log_p(best.x))


def limit_of(family):
    """At nu = 0 the terms are lam^y. At an infinite mu they are Gamma(y + alpha) / y!."""
    if family.startswith("CMP"):
        return lambda log_lam: DAYS * log_lam
    return lambda log_alpha: special.gammaln(DAYS + np.exp(log_alpha)) - special.gammaln(DAYS + 1)


def runaway_fit(*args, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = CMPRegression(*args, **options).fit()
    assert [warning.category for warning in caught] == [problems.RunawayMeanWarning]
    return fit


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    "family", ["CMPmu", "CMPmean", "CMP", "NegativeBinomial", "NegativeBinomial1"]
)
def test_a_pile_at_the_upper_bound_reaches_the_limit(family):
    llf, p = supremum(limit_of(family))
    fit = runaway_fit("y ~ 1", PILED, family=family, truncated=(0, 7))
    assert fit.llf == pytest.approx(llf, abs=1e-6)
    assert "goes to infinity" in " ".join(str(fit.summary()).split())
    np.testing.assert_allclose(fit.predict(which="prob").iloc[0], p, rtol=1e-4)
    np.testing.assert_allclose(fit.predict(), p @ DAYS, rtol=1e-5)
    assert fit.simulate(20, random_seed=1).to_numpy().mean() == pytest.approx(p @ DAYS, abs=0.15)


def test_one_level_runs_away_and_the_other_keeps_its_fit():
    other = pd.DataFrame({"y": np.random.default_rng(0).binomial(7, 0.3, 200)})
    alone = CMPRegression("y ~ 1", other, truncated=(0, 7)).fit()
    both = pd.concat([other.assign(g="a"), PILED.assign(g="b")], ignore_index=True)
    fit = runaway_fit("y ~ g", both, dispersion="~ g", truncated=(0, 7))
    assert fit.llf == pytest.approx(alone.llf + supremum(limit_of("CMP"))[0], abs=1e-3)
    np.testing.assert_allclose(fit.bse.iloc[[0, 2]], alone.bse, rtol=1e-3)
    assert fit.bse.iloc[[1, 3]].isna().all()


def test_it_is_compared_and_cross_validated_by_the_limit():
    model = CMPRegression("y ~ 1", PILED, truncated=(0, 7))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", problems.FitWarning)
        ranked = compare({name: model.update(family=name).fit() for name in ("CMPmean", "Poisson")})
    assert ranked.loc["LogLik", ("CMPmean", "Est")] == pytest.approx(supremum(limit_of("CMP"))[0])
    table = model.cross_validate(3, random_seed=1)
    for _, rows in table.groupby("fold"):
        rest = FREQUENCIES - np.bincount(rows["count"], minlength=8)
        p = supremum(limit_of("CMP"), rest)[1]
        np.testing.assert_allclose(rows["log_score"], np.log(p[rows["count"]]), atol=1e-4)


def test_an_infinite_mean_has_no_r2():
    with pytest.raises(ValueError, match="a mean or a dispersion is infinite"):
        runaway_fit("y ~ 1", PILED, truncated=(0, 7)).r2()


def test_psi_that_only_follows_the_mean_is_not_blamed():
    fit = runaway_fit("y ~ 1", PILED, family="NegativeBinomial", truncated=(0, 7), hurdle="~ 1")
    positives = supremum(lambda x: limit_of("NegativeBinomial")(x)[1:], FREQUENCIES[1:])[0]
    zeros = stats.bernoulli.logpmf(PILED["y"] > 0, (PILED["y"] > 0).mean()).sum()
    assert fit.llf == pytest.approx(zeros + positives, abs=1e-5)


@pytest.mark.slow
def test_no_inflation_beyond_the_bound_is_an_infinite_logit():
    few_zeros = np.append(3, FREQUENCIES[1:])
    data = pd.DataFrame({"y": DAYS.repeat(few_zeros)}).assign(x=lambda d: d.index % 2)
    with pytest.warns(problems.BoundaryWarning):
        fit = CMPRegression("y ~ 1", data, truncated=(0, 7), zero_inflation="~ x").fit()
    p = fit.predict(which="prob").to_numpy()[data.index, data["y"]]
    assert np.log(p).sum() == pytest.approx(fit.llf)
    assert fit.llf > supremum(limit_of("CMP"), few_zeros)[0] - 1e-6


@pytest.mark.parametrize("family", ["NegativeBinomial", "NegativeBinomial1"])
@pytest.mark.parametrize("lower", [1, 3])
def test_a_long_tail_above_a_lower_bound_is_the_logarithmic_series(family, lower):
    y = np.arange(lower, 5000)
    counts = np.append(lower - 1 + stats.logser.rvs(0.7, size=200, random_state=1), [40, 60])
    frequencies = np.bincount(counts - lower, minlength=len(y))
    llf, p = supremum(lambda logit: y * special.log_expit(logit) - np.log(y), frequencies)
    fit = runaway_fit("y ~ 1", {"y": counts}, family=family, truncated=(lower, None))
    assert fit.llf == pytest.approx(llf, abs=1e-6)
    np.testing.assert_allclose(fit.predict(), p @ y, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["CMPmean", "NegativeBinomial"])
def test_the_priors_hold_it(family):
    model = CMPRegression("y ~ 1", PILED, family=family, truncated=(0, 7))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", problems.RunawayMeanWarning)  # For any divergences.
        idata = model.sample(draws=300, chains=2, cores=1, random_seed=1, progressbar=False)
    log_likelihoods = idata.log_likelihood["y"].to_numpy().sum(axis=-1)
    llf = supremum(limit_of(family))[0]
    assert log_likelihoods.max() < llf
    assert log_likelihoods.mean() > llf - 10
