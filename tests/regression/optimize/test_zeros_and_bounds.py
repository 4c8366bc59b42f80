"""Fits with zeros, bounds and rival families, against glmmTMB, statsmodels and brute force."""

import pickle
import warnings
from functools import partial

import mpmath
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import optimize, special, stats
from statsmodels.discrete import truncated_model
from statsmodels.tools import numdiff

from pymc_cmp import CMPRegression, problems
from tests.data import MIXED_FITS, from_r, reference_model
from tests.regression.families.brute_force import PMFS, modified
from tests.regression.support import assert_matches_glmmtmb, assert_same_fit, make_frame

pytestmark = pytest.mark.filterwarnings("error")
FAMILIES = list(PMFS)


def low_counts(rows=300, seed=0):
    """Overdispersed counts with extra zeros."""
    rng, data = np.random.default_rng(seed + 100), make_frame(rows, seed)
    mean = data.t * np.exp(1.4 + 0.4 * data.x)
    is_count = rng.random(rows) < special.expit(1 + data.flag)
    cap = rng.choice([7, 10, np.inf], rows)
    return data.assign(y=rng.negative_binomial(12, 12 / (12 + mean)) * is_count, cap=cap)


@pytest.mark.parametrize("name", ["children, inflated", "children, hurdle", "hospital days"])
def test_glmmtmb(name):
    fit = reference_model(name).fit()
    assert fit.family == "CMPmean"
    assert_matches_glmmtmb(fit, MIXED_FITS[name])


def test_separated_zeros():
    case = MIXED_FITS["third broods, inflated"]
    with pytest.warns(problems.SeparationWarning, match="zeros are separated.*'conc' is 310"):
        fit = reference_model(case["name"]).fit()
    assert not fit.converged
    assert fit.llf == pytest.approx(case["llf"], abs=1e-3)
    expected = case["mu"]["errors"] + case["phi"]["errors"] + [np.nan] * 2
    np.testing.assert_allclose(fit.bse, expected, rtol=0.02)


def test_statsmodels():
    data = from_r("pscl/bioChemists")
    x, z = sm.add_constant(data[["kid5", "ment"]]), sm.add_constant(data[["ment"]])
    positive, options = data.art > 0, {"method": "newton", "disp": 0}

    def ours(family, rows=slice(None), **options):
        return CMPRegression("art ~ kid5 + ment", data[rows], family=family, **options).fit()

    def assert_agree(fit, other, order, signs=1):
        assert fit.llf == pytest.approx(other.llf, abs=1e-6)
        np.testing.assert_allclose(fit.params * signs, np.asarray(other.params)[order], atol=1e-5)

    other = sm.ZeroInflatedPoisson(data.art, x, z).fit(
        method="bfgs", gtol=1e-7, maxiter=500, disp=0
    )
    assert_agree(
        ours("Poisson", zero_inflation="~ ment"), other, [2, 3, 4, 0, 1], [1, 1, 1, -1, -1]
    )
    other = truncated_model.TruncatedLFPoisson(data.art[positive], x[positive]).fit(**options)
    assert_agree(fit := ours("Poisson", positive, truncated=(1, None)), other, [0, 1, 2])
    np.testing.assert_allclose(fit.bse, other.bse, rtol=1e-4)
    logit, hurdle = sm.Logit(positive, z).fit(**options), ours("Poisson", hurdle="~ ment")
    assert hurdle.llf == pytest.approx(other.llf + logit.llf, abs=1e-6)
    np.testing.assert_allclose(hurdle.bse, np.r_[other.bse, logit.bse], rtol=1e-4)

    other, fit = sm.NegativeBinomial(data.art, x).fit(**options), ours("NegativeBinomial")
    alpha = other.params["alpha"]  # Theirs is one over PyMC's.
    assert fit.params.index[-1] == "log_alpha"
    assert fit.llf == pytest.approx(other.llf, abs=1e-6)
    np.testing.assert_allclose(fit.params, [*other.params[:3], -np.log(alpha)], atol=1e-6)
    np.testing.assert_allclose(fit.bse, other.bse / [1, 1, 1, alpha], rtol=1e-5)
    other = smf.poisson("art ~ kid5 + ment", data).fit(disp=0)
    assert_agree(ours("Poisson"), other, [0, 1, 2])


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    ("options", "query"),
    [
        ({"truncated": (2, 12)}, "2 <= y <= 12"),
        ({"truncated": (1, None), "censored": (2, "cap")}, "y >= 1"),
        ({"zero_inflation": "~ 1", "censored": (None, "cap")}, "y >= 0"),
        ({"hurdle": "~ 1", "truncated": (None, "cap")}, "y <= cap"),
    ],
    ids=lambda value: "-".join(value) if isinstance(value, dict) else "",
)
def test_the_maximum_is_that_of_a_brute_force_likelihood(family, options, query):
    data = low_counts(1500).query(query)
    data = data.assign(x=(data.x > 0) * 1.0)
    if "censored" in options:
        data["y"] = np.clip(data.y.to_numpy(), options["censored"][0], data.cap.to_numpy())
    data = data.groupby(["x", "cap", "y"], as_index=False).size()
    fit = CMPRegression("y ~ x", data, family=family, weights="size", **options).fit()

    def llf(params):
        p, total = dict(zip(fit.params.index, params, strict=True)), 0
        phi = [p[name] for name in ("phi", "log_alpha") if name in p]
        for x, rows in data.groupby("x"):
            plain = PMFS[family](p["Intercept"] + p["x"] * x, *phi)
            for cap, some in rows.groupby("cap"):
                bounds = {
                    name: [cap if end == "cap" else end for end in options[name]]
                    for name in ("truncated", "censored")
                    if name in options
                }
                pmf = modified(plain, p.get("psi"), "hurdle" in options, **bounds)
                total += np.log(pmf[some.y.astype(int)]) @ some["size"]
        return total

    assert fit.converged
    assert fit.llf == pytest.approx(llf(fit.params), abs=1e-8)
    # In units of the reported covariance, the slope is 0 and the curvature -1.
    root, zero = np.linalg.cholesky(fit.cov_params()), np.zeros(len(fit.params))

    def standardised(z):
        return llf(fit.params + root @ z)

    slope = numdiff.approx_fprime(zero, standardised, 1e-3, centered=True)
    np.testing.assert_allclose(slope, 0, atol=1e-5)
    bends = [standardised(h) + standardised(-h) - 2 * fit.llf for h in 1e-2 * np.eye(len(zero))]
    np.testing.assert_allclose(bends, -1e-4, rtol=1e-3)


@pytest.mark.parametrize("zeros", ["zero_inflation", "hurdle"])
@pytest.mark.parametrize("family", ["CMPmean", "NegativeBinomial"])
def test_weights_exposures_and_dispersion_terms(family, zeros):
    data = low_counts().assign(y=lambda d: np.minimum(d.y, d.cap))
    options = {zeros: "~ flag + offset(x)", "censored": (None, "cap")}
    fit = CMPRegression("y ~ x", data, "~ flag", family, None, "t", "w", **options).fit()
    long = data.loc[data.index.repeat(data.w)]
    assert_same_fit(
        fit, CMPRegression("y ~ x + offset(log(t))", long, "~ flag", family, **options).fit()
    )
    again = pickle.loads(pickle.dumps(fit))
    assert str(again.summary()) == str(fit.summary())
    np.testing.assert_allclose(again.predict(data), fit.predict())


def test_the_best_of_several_maxima_is_found():
    # Either the zeros are extra and the rest vary little, or all is one wide distribution.
    rng = np.random.default_rng(0)
    y = np.r_[np.zeros(60), rng.binomial(400, 0.5, 40)]
    fit = CMPRegression("y ~ 1", {"y": y}, zero_inflation="~ 1").fit()
    assert fit.predict(which="psi").iloc[0] == pytest.approx(0.4)
    assert fit.predict(which="mu").iloc[0] == pytest.approx(y[60:].mean())


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("seed", range(4))
def test_inflation_never_loses(family, seed):
    data = make_frame(40, seed).assign(y=np.random.default_rng(seed + 100).binomial(6, 0.3, 40))
    plain = CMPRegression("y ~ x", data, family=family)
    with warnings.catch_warnings(action="ignore", category=problems.FitWarning):
        for terms in ("~ 1", "~ t", "~ 0 + g"):
            assert plain.update(zero_inflation=terms).fit().llf >= plain.fit().llf - 1e-6


@pytest.mark.parametrize("terms", ["~ 1", "~ x", "~ 0 + g"])
def test_no_excess_zeros(terms):
    data = make_frame(300).assign(
        y=np.random.default_rng(1).binomial(4, 0.4, 300), x=np.arange(300) % 4
    )
    plain = CMPRegression("y ~ 1", data, family="Poisson")
    with pytest.warns(problems.NoExcessZerosWarning, match="psi goes to 1.*no excess zeros"):
        fit = plain.update(zero_inflation=terms).fit()
    assert not fit.converged
    assert fit.llf == pytest.approx(stats.poisson.logpmf(data.y, data.y.mean()).sum())
    assert fit.bse["Intercept"] == pytest.approx(data.y.sum() ** -0.5)
    assert fit.bse[1:].isna().all()
    row = fit.get_prediction().summary_frame().iloc[0]
    assert row["mean_se"] == pytest.approx(np.sqrt(data.y.mean() / 300))


@pytest.mark.parametrize("zeros", ["zero_inflation", "hurdle"])
def test_no_zeros_and_no_positive_counts(zeros):
    data = make_frame()
    with pytest.warns(problems.NoExcessZerosWarning, match=f"has no zeros. Drop {zeros}="):
        fit = CMPRegression("y ~ x", data, **{zeros: "~ 1"}).fit()
    assert fit.params["psi"] == np.inf
    assert fit.bse.isna().tolist() == [False, False, False, True]
    with pytest.raises(ValueError, match="no positive counts"):
        CMPRegression("y ~ x", data.assign(y=0), **{zeros: "~ 1"})


@pytest.mark.parametrize(
    ("options", "count", "message"),
    [
        ({"hurdle": "~ 1"}, 0, "all zeros where 'g' is 'b'.*does not exist"),
        ({"zero_inflation": "~ 1"}, 0, "all zeros where 'g' is 'b'.*infinite"),
        ({"truncated": (1, None)}, 1, r"at their bounds \(1\) where 'g' is 'b'"),
        ({"censored": (None, 50)}, 50, r"at their bounds \(50\) where 'g' is 'b'"),
    ],
)
def test_a_group_with_no_finite_mean(options, count, message):
    data = make_frame()
    data.loc[data.g == "b", "y"] = count
    with pytest.raises(ValueError, match=message):
        CMPRegression("y ~ x + g", data, **options).fit()


def test_the_negative_binomials_boundary():
    data = make_frame()
    with pytest.warns(problems.PoissonLimitWarning, match="no more than a Poisson.*CMPmean"):
        fit = CMPRegression("y ~ x + g", data, family="NegativeBinomial", exposure="t").fit()
    other = smf.poisson("y ~ x + g", data, exposure=data.t).fit(disp=0)
    assert (fit.params["log_alpha"], fit.converged) == (np.inf, False)
    assert fit.llf == pytest.approx(other.llf)
    np.testing.assert_allclose(fit.bse, other.bse.reindex(fit.bse.index), rtol=1e-6)
    assert fit.poisson_test().pvalue == 1
    np.testing.assert_allclose(fit.predict(which="var"), other.predict())


def test_the_geometric_gives_the_line_to_run():
    model = CMPRegression("TICKS ~ C(YEAR) + cHEIGHT", from_r("lme4/grouseticks"), family="CMPmean")
    with pytest.warns(problems.GeometricWarning) as caught:
        geometric = model.fit()
    line = str(caught[0].message).split("as in ")[1].split(", or")[0]
    fit = eval(line, {"model": model})
    assert fit.converged
    assert fit.aic < geometric.aic


@pytest.mark.parametrize("log_alpha", [-5, -2, 3.5, 12, 30])
@pytest.mark.parametrize("mean", [1e-4, 3, 2000])
def test_the_negative_binomials_tails_at_extremes(log_alpha, mean):
    def exact(count, eta, phi):
        mu, alpha = mpmath.exp(eta), mpmath.exp(phi)
        term, head = (alpha / (alpha + mu)) ** alpha, 0
        for y in range(count):
            head, term = head + term, term * (y + alpha) / (y + 1) * mu / (mu + alpha)
        return mpmath.log(1 - head)

    family = (
        CMPRegression("y ~ 1", {"y": [1, 2]}, family="NegativeBinomial").__specification__().family
    )
    point = np.log(mean), log_alpha
    at = {"mu": np.array(point[:1]), "phi": np.array(point[1:], float)}
    for count in (1, 4, int(1.1 * mean) + 9) if mean < 10 else (2200,):
        found = family.log_mass(count, np.inf, at, True)
        with mpmath.workdps(100):
            value = float(exact(count, *point))
            slope = float(
                mpmath.diff(lambda phi, c=count: exact(c, point[0], phi), point[1], h=1e-20)
            )
        assert found.value == pytest.approx(value, rel=1e-10, abs=1e-10)
        assert family.log_mass(count, np.inf, at).value == pytest.approx(
            value, rel=1e-10, abs=1e-10
        )
        assert found.first["phi"] == pytest.approx(slope, rel=1e-7, abs=1e-9)


def test_profile_limits_lie_on_the_contour():
    y = np.repeat([0, 1, 2, 3, 4, 6], [20, 6, 9, 7, 4, 2])
    fit = CMPRegression("y ~ 1", {"y": y}, family="Poisson", zero_inflation="~ 1").fit()
    for logit in fit.conf_int(method="profile").loc["psi"]:
        best = optimize.minimize_scalar(
            lambda eta, logit=logit: -np.log(modified(PMFS["Poisson"](eta), logit)[y]).sum(), (0, 1)
        )
        assert 2 * (fit.llf + best.fun) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"zero_inflation": "~ 1", "hurdle": "~ 1"}, "zero_inflation= and hurdle= cannot"),
        ({"hurdle": "~ 1", "truncated": (1, None)}, "truncated= leaves no room.*hurdle="),
        ({"hurdle": "y ~ x"}, "takes no response"),
        ({"truncated": 1}, r"truncated=\(1, None\)"),
        ({"censored": (None, np.ones(60))}, "name a column"),
        ({"truncated": (1.5, None)}, "lower truncation bound is 1.5.*whole"),
        ({"truncated": (9, 3)}, "no count in range"),
        ({"truncated": (9, None)}, "'y' is 7 in row 111 .*below its lower truncation bound, 9"),
        ({"censored": (None, "k")}, "'y' is .* in row 100 .*above its upper censoring bound"),
        ({"censored": (None, "cap")}, "no column 'cap'"),
        ({"family": "Poisson", "dispersion": "~ x"}, "'Poisson' has no dispersion"),
    ],
)
def test_what_makes_no_sense_is_refused(options, message):
    data = make_frame().set_axis(pd.RangeIndex(100, 160))
    with pytest.raises(ValueError, match=message):
        CMPRegression("y ~ x", data, **options)


def test_a_missing_bound_is_not_dropped_in_silence():
    data = make_frame().assign(cap=lambda d: np.where(d.k == 1, np.nan, 99))
    with pytest.warns(UserWarning, match="'cap' is missing.*inf"):
        assert CMPRegression("y ~ x", data, censored=(None, "cap")).fit().nobs == (data.k > 1).sum()


@pytest.mark.parametrize("zeros", ["hurdle", "zero_inflation"])
def test_a_zero_whose_fitted_mean_is_wild_is_warned_of(zeros):
    rng = np.random.default_rng(0)
    x = rng.normal(size=200)
    y = rng.poisson(np.exp(1.5 + 0.5 * x)) * (rng.random(200) < 0.7)
    data = pd.DataFrame({"x": np.append(x, 40), "y": np.append(y, 0)})
    options = {"family": "Poisson", zeros: "~ 1"}
    with pytest.warns(problems.FitWarning, match="The fitted mean of 1 row is wild"):
        CMPRegression("y ~ x", data, **options).fit()
    with warnings.catch_warnings(action="error"):
        CMPRegression("y ~ x", data[:-1], **options).fit()


def test_zeros_that_effects_explain_by_a_mean_above_the_bound_are_warned_of():
    rng = np.random.default_rng(0)
    group = np.arange(240) // 20
    x = rng.uniform(size=240)
    counts = rng.poisson(np.exp(2 + 2 * x + rng.normal(0, 0.2, 12)[group]))
    counts *= rng.random(240) < 0.8
    data = pd.DataFrame({"y": counts, "x": x, "g": group})
    model = partial(CMPRegression, "y ~ x + (1 | g)", family="Poisson", zero_inflation="~ 1")
    with pytest.warns(problems.ConvergenceWarning, match="have several modes"):
        model(data.query("y <= 30"), truncated=(None, 30)).fit()
    assert model(data.assign(y=counts.clip(max=30)), censored=(None, 30)).fit().converged
