"""Fits with group effects, against glmmTMB, dense algebra and brute-force integration."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special
from statsmodels.tools import numdiff

import pymc_cmp.linalg
from pymc_cmp import CMPRegression, problems
from pymc_cmp.regression.likelihood import Specification, laplace
from pymc_cmp.regression.likelihood.quadrature import latent_objective
from pymc_cmp.regression.optimize import progress
from tests.data import MIXED_FITS, from_r, reference_model
from tests.regression.families.brute_force import COUNTS
from tests.regression.likelihood.support import dense_laplace, grouped, integrated
from tests.regression.support import assert_matches_glmmtmb

pytestmark = pytest.mark.filterwarnings("error")


def assert_at_maximum(llf, point, errors):
    """A function is level at a point, and its curvature gives these standard errors first."""
    hessian = numdiff.approx_hess3(point, llf, 2e-3)
    slope = numdiff.approx_fprime(point, llf, 1e-4, centered=True)
    covariance = np.linalg.inv(-hessian)
    assert slope @ covariance @ slope < 1e-6
    np.testing.assert_allclose(errors, np.sqrt(covariance.diagonal())[: len(errors)], rtol=5e-3)


@pytest.mark.parametrize("name", [name for name, case in MIXED_FITS.items() if case["mu_groups"]])
def test_glmmtmb(name):
    case, fit = MIXED_FITS[name], reference_model(name).fit()
    assert fit.family == "CMPmean"
    assert_matches_glmmtmb(fit, case)
    expected = {":".join(k.split(":")[::-1]): v for k, v in case["mu_groups"].items()}
    expected |= {f"psi[{k}]": v for k, v in dict(case["psi_groups"]).items()}
    table = fit.variance_components()
    assert fit.cov_re.keys() == expected.keys()
    for key, values in expected.items():
        found = table.loc[key, "estimate"]
        np.testing.assert_allclose(found, values["sd"] + values["corr"], atol=2e-3)
    assert not table["singular"].any()
    assert (table["ci_lower"] <= table["estimate"]).all()
    assert (table["ci_lower"][table.index.get_level_values(1).str.startswith("sd")] >= 0).all()


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize(
    "terms", ["(1 + x | g) + (1 | h) + (1 | site)", "(x || g) + (1 + x | site)", "(1 | site/g)"]
)
def test_dense_algebra(terms, is_sparse, monkeypatch):
    if is_sparse:
        monkeypatch.setattr(pymc_cmp.linalg, "_SMALL", 0)
        monkeypatch.setattr(pymc_cmp.linalg, "_EMPTINESS", 0)
    data = grouped(18, 8, seed=5)
    rng = np.random.default_rng(1)
    level, slope = rng.normal(size=(2, 6))[:, data.site]
    data["y"] = rng.poisson(data.y * np.exp(level + slope * data.x / 2))
    data["site:g"] = data.site.astype(str) + ":" + data.g.astype(str)
    fit = CMPRegression(f"y ~ x + {terms}", data, family="Poisson").fit()
    columns = {"Intercept": np.ones(len(data)), "x": data.x.to_numpy()}
    z = np.column_stack(
        [
            (data[key] == level) * columns[term]
            for key, effects in fit.random_effects.items()
            for level in effects.index
            for term in effects.columns
        ]
    )
    free = {key: np.tril(cov.to_numpy() != 0) for key, cov in fit.cov_re.items()}

    def laplace_at(p):
        blocks, rest = [], p[2:]
        for key, mask in free.items():
            root = np.zeros(mask.shape)
            root[mask], rest = np.split(rest, [mask.sum()])
            blocks += [root] * len(fit.random_effects[key])
        return dense_laplace(
            data.y.to_numpy(), p[0] + p[1] * columns["x"], z, linalg.block_diag(*blocks)
        )

    point = np.hstack(
        [
            fit.params,
            *(
                np.linalg.cholesky(fit.cov_re[k] + 1e-14 * np.eye(len(m)))[m]
                for k, m in free.items()
            ),
        ]
    )
    value, mode, inverse = laplace_at(point)
    assert fit.llf == pytest.approx(value, abs=1e-6)
    for tables, expected in [
        (fit.random_effects, mode),
        (fit.random_effects_sd, np.diag(inverse) ** 0.5),
    ]:
        found = np.hstack([table.to_numpy().ravel() for table in tables.values()])
        np.testing.assert_allclose(found, expected, atol=1e-5)
    slope = numdiff.approx_fprime(point, lambda p: laplace_at(p)[0], 1e-4, centered=True)
    np.testing.assert_allclose(slope, 0, atol=2e-3)
    # A fitted mean's variance: that of the effects, and that of the coefficients which they follow.
    table = fit.get_prediction(data[:3]).summary_frame()
    follows = numdiff.approx_fprime(
        point,
        lambda p: p[0] + p[1] * columns["x"][:3] + z[:3] @ laplace_at(p)[1],
        1e-4,
        centered=True,
    )
    root = fit.__estimates__().maximum.root
    expected = ((follows @ root) ** 2).sum(axis=1) + np.diag(z[:3] @ inverse @ z[:3].T)
    np.testing.assert_allclose(table.mean_se / table["mean"], np.sqrt(expected), rtol=1e-4)


@pytest.mark.slow
def test_quadrature_with_slopes():
    data = grouped(15, 4, sd=0.9, mean=0.5)
    model = CMPRegression("y ~ x + (x | g)", data, family="Poisson")
    fit, parts = (
        model.fit(quadrature=21),
        [(p.x.to_numpy(), p.y.to_numpy()) for _, p in data.groupby("g")],
    )

    def llf(p):
        def log_p(z, x, y):
            eta = p[0] + p[2] * z[:, :1] + (p[1] + z @ p[3:, None]) * x
            return (y * eta - np.exp(eta) - special.gammaln(y + 1)).sum(axis=1)

        return sum(integrated(lambda z, x=x, y=y: log_p(z, x, y), 2, 101) for x, y in parts)

    point = np.r_[fit.params, np.linalg.cholesky(fit.cov_re["g"])[np.tril_indices(2)]]
    assert fit.llf == pytest.approx(llf(point), abs=1e-5)
    assert abs(model.fit().llf - fit.llf) > 1e-2
    assert_at_maximum(llf, point, fit.bse)


def test_effects_on_phi():
    rng, g = np.random.default_rng(3), np.repeat(np.arange(20), 15)
    data = pd.DataFrame({"g": g, "y": rng.binomial(n := rng.choice([7, 10, 100], 20)[g], 6 / n)})
    model = CMPRegression("y ~ 1", data, "~ (1 | g)", "CMPmu")
    fit, rough = model.fit(quadrature=15), model.fit()
    tallies, counts = (
        pd.crosstab(data.g, data.y).reindex(columns=COUNTS[:60], fill_value=0),
        COUNTS[:60],
    )

    def llf(p):
        def log_p(z, tally):
            nu = np.exp(p[1] + p[2] * z)
            peak = np.maximum(np.exp(p[0]) + (nu - 1) / (2 * nu), 1e-300)
            terms = nu * (counts * np.log(peak) - special.gammaln(counts + 1))
            return special.log_softmax(terms, axis=1) @ tally

        return sum(integrated(lambda z, t=tally: log_p(z, t)) for tally in tallies.to_numpy())

    point = np.r_[fit.params, np.sqrt(fit.cov_re["phi[g]"].iloc[0, 0])]
    assert fit.llf == pytest.approx(llf(point), abs=1e-5)
    assert_at_maximum(llf, point, fit.bse)
    assert rough.llf == pytest.approx(fit.llf, abs=0.1)
    np.testing.assert_allclose((rough.params - fit.params) / fit.bse, 0, atol=0.05)


@pytest.mark.parametrize("nodes", [1, 3])
@pytest.mark.parametrize("family", ["CMPmean", "CMP", "NegativeBinomial"])
def test_the_gradient_with_effects_on_every_predictor(family, nodes):
    data = grouped(mean=0.8).assign(y=lambda d: d.y.clip(upper=6), w=lambda d: 1 + d.h % 2)
    other = "g" if nodes > 1 else "h"
    options = {"zero_inflation": f"~ x + (1|{other})", "censored": (None, 6), "weights": "w"}
    spec = CMPRegression("y ~ x + (x|g)", data, "~ (1|g)", family, **options).__specification__()
    spec = Specification(spec.designer, spec.family, nodes)
    objective = latent_objective(spec.design, spec.family)
    x = np.array([0.7, 0.1, 0.3, 1.5, 0.2, 0.4, 0.1, 0.2, 0.3, 0.5])
    found = objective.solve(x, np.zeros(objective.structure.size), 1e-20)
    direction = np.random.default_rng(0).normal(size=len(x))
    up, down = (objective.solve(x + h * direction, found.u, 1e-20).value for h in (1e-5, -1e-5))
    assert objective.gradient(found) @ direction == pytest.approx((up - down) / 2e-5, rel=1e-5)


@pytest.mark.parametrize("family", ["CMPmu", "CMPmean", "CMP", "Poisson", "NegativeBinomial"])
def test_weights_order_and_units_do_not_matter(family):
    data = grouped(20, mean=3).assign(w=lambda d: 1 + d.h % 3)
    fit = CMPRegression("y ~ x + (x | g)", data, family=family, weights="w").fit()
    long = data.loc[data.index.repeat(data.w)].sample(frac=1, random_state=0)
    other = CMPRegression("y ~ x + (x | g)", long.assign(x=long.x * 1e3 + 2e6), family=family).fit()
    assert fit.converged and other.converged
    assert fit.llf == pytest.approx(other.llf, abs=1e-5)
    assert fit.bse["x"] == pytest.approx(1e3 * other.bse["x"], rel=5e-3)
    assert fit.cov_re["g"].loc["x", "x"] == pytest.approx(
        1e6 * other.cov_re["g"].loc["x", "x"], rel=1e-3
    )


def test_a_variance_of_zero_is_a_result():
    data = pd.DataFrame({"y": np.tile([3, 5, 9, 4, 7], 8), "g": np.repeat(np.arange(8), 5)})
    fit = CMPRegression("y ~ 1 + (1|g)", data).fit()
    plain = CMPRegression("y ~ 1", data, family="CMPmean").fit()
    row = fit.variance_components().iloc[0]
    assert fit.converged
    assert (row["estimate"], row["ci_lower"], row["singular"]) == (0, 0, True)
    assert 0 < row["ci_upper"] < 0.5
    assert fit.llf == pytest.approx(plain.llf, abs=1e-6)
    np.testing.assert_allclose(fit.bse, plain.bse, rtol=2e-3)
    assert "Singular" in str(fit.summary())
    assert (fit.random_effects["g"] == 0).all(axis=None)


def test_a_correlation_of_one_is_a_result():
    data = pd.DataFrame({"g": np.repeat(np.arange(9), 4), "x": np.tile([0, 1, 2, 3], 9)})
    data["y"] = np.exp(3 + (data.g - 4) * (0.1 + 0.05 * data.x)).round()
    fit = CMPRegression("y ~ x + (x|g)", data, family="Poisson").fit()
    row = fit.variance_components().loc["g", "corr(Intercept, x)"]
    assert fit.converged
    assert (row["estimate"], row["singular"]) == (1, True)
    assert (fit.bse > 0).all()


def test_a_group_of_zeros_is_ordinary():
    data = grouped()
    data.loc[data.g == 3, "y"] = 0
    fit = CMPRegression("y ~ x + (1|g)", data).fit()
    assert fit.converged
    assert fit.random_effects["g"]["Intercept"].idxmin() == 3


def test_boundaries_of_the_family_are_still_named():
    data = grouped(sd=0.6).assign(y=lambda d: 5 + 2 * d.g + d.index % 3)
    poisson = CMPRegression("y ~ 1 + (1|g)", data, family="Poisson")
    for change, warning in [
        ({"family": "NegativeBinomial"}, problems.PoissonLimitWarning),
        ({"zero_inflation": "~ (1|h)"}, problems.NoExcessZerosWarning),
    ]:
        with pytest.warns(warning):
            fit = poisson.update(**change).fit()
        assert fit.llf == pytest.approx(poisson.fit().llf, abs=1e-6)
        assert fit.bse["Intercept"] == pytest.approx(poisson.fit().bse["Intercept"], rel=2e-3)
        expected = poisson.fit().get_prediction().summary_frame()
        np.testing.assert_allclose(fit.get_prediction().summary_frame(), expected, rtol=2e-3)


def test_an_effect_for_each_row_suits_only_the_poisson():
    data = from_r("lme4/grouseticks")
    formula = "TICKS ~ C(YEAR) + (1|BROOD) + (1|INDEX)"
    assert CMPRegression(formula, data, family="Poisson").fit().converged
    with pytest.raises(ValueError, match="'INDEX' has as many levels as there are rows"):
        CMPRegression(formula, data)


@pytest.mark.slow
def test_what_is_too_large_is_refused_at_once():
    rng, n = np.random.default_rng(0), 100_000
    data = {
        "y": rng.poisson(3, n),
        "a": rng.integers(12_000, size=n),
        "b": rng.integers(11_000, size=n),
    }
    with pytest.raises(ValueError, match=r"too many effects.*too closely linked"):
        CMPRegression("y ~ (1|a) + (1|b)", data).fit()
    for formula, nodes, message in [
        ("y ~ (1|g) + (1|h)", 5, "single grouping factor"),
        ("y ~ (x|g)", 90, "at most 70"),
        ("y ~ x", 5, "has none"),
        ("y ~ (1|g)", 0, "positive whole number"),
    ]:
        with pytest.raises(ValueError, match=message):
            CMPRegression(formula, grouped(), family="Poisson").fit(quadrature=nodes)


def test_a_long_fit_shows_progress_and_can_be_stopped(monkeypatch, capsys):
    model = CMPRegression("y ~ x + (1|g)", grouped())
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    expected = model.fit(progressbar=False).llf
    assert capsys.readouterr().err == ""
    model.fit()
    assert f"log-likelihood {expected:.1f}"[:-1] in capsys.readouterr().err

    def interrupt(*arguments):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(laplace.Laplace, "curvature", interrupt)
        model.fit()
    assert model.fit().llf == expected


def test_variances_that_the_data_cannot_tell_apart():
    for terms in ("(trt | subject)", "(1 | subject) + (1 | again)"):
        data = from_r("MASS/epil").assign(again=lambda d: -d.subject)
        with pytest.warns(problems.ConvergenceWarning, match="do not determine the variances"):
            fit = CMPRegression(f"y ~ lbase + {terms}", data, family="Poisson").fit()
        assert (fit.bse > 0).all()


@pytest.mark.slow
def test_where_laplace_breaks_down_quadrature_takes_over():
    model = CMPRegression(
        "y ~ lbase + trt", from_r("MASS/epil"), family="Poisson", zero_inflation="~ (1|subject)"
    )
    with pytest.warns(problems.FitWarning, match=r"quadrature=15"):
        fit = model.fit(progressbar=False)
    assert fit.converged
    assert model.fit(quadrature=15).llf == pytest.approx(fit.llf, abs=1e-6)


def test_a_hurdle_negative_binomial_with_effects_on_both_parts():
    options = {"family": "NegativeBinomial", "hurdle": "~ (1|subject)"}
    fit = CMPRegression("y ~ lbase + (1|subject)", from_r("MASS/epil"), **options).fit()
    positive = from_r("MASS/epil").query("y > 0")
    part = CMPRegression(fit.model.formula, positive, family=fit.family, truncated=(1, None)).fit()
    np.testing.assert_allclose(fit.params[:3], part.params, atol=1e-4)
