"""What a user does with a fit that has zeros, bounds or a rival family."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import special, stats

from pymc_cmp import CMPRegression, plots, problems
from pymc_cmp.regression import anova, compare
from tests.data import from_r
from tests.regression import covariances
from tests.regression.families.brute_force import COUNTS, PMFS, modified
from tests.regression.optimize.test_zeros_and_bounds import low_counts
from tests.sampling import as_idata

pytestmark = pytest.mark.filterwarnings("error")
DATA = low_counts().assign(y=lambda d: np.minimum(d.y, d.cap))
ARTICLES = from_r("pscl/bioChemists")


def fitted(family):
    options = {"zero_inflation": "~ flag", "censored": (None, "cap"), "exposure": "t"}
    return CMPRegression("y ~ x", DATA, family=family, **options).fit()


@pytest.fixture(scope="module", params=["CMPmean", "NegativeBinomial"])
def fit(request):
    return fitted(request.param)


def pmf(family, params, row):
    plain = PMFS[family](params[0] + params[1] * row.x + np.log(row.t), params[2])
    return modified(plain, params[3] + params[4] * row.flag, censored=(None, row.cap))


def test_predictions(fit):
    new = pd.DataFrame({"x": [0.5, -1], "flag": [1, 0], "t": [2, 1], "cap": [12, np.inf]})
    params, table = fit.params.to_numpy(), fit.get_prediction(new).summary_frame(0.2)
    assert fit.params.index[-2:].tolist() == ["psi[Intercept]", "psi[flag]"]
    np.testing.assert_allclose(
        fit.predict(new, "psi"), special.expit(params[3] + params[4] * new.flag)
    )
    covariance = covariances.stored(f"{fit.family}, inflated, censored")
    for j, row in new.iterrows():
        p = pmf(fit.family, params, row)
        slopes = [
            (pmf(fit.family, params + h, row) - pmf(fit.family, params - h, row)) @ COUNTS / 2e-5
            for h in 1e-5 * np.eye(5)
        ]
        expected = {
            "mean": p @ COUNTS,
            "mean_se": np.sqrt(slopes @ covariance @ slopes),
            "var": p @ COUNTS**2 - (p @ COUNTS) ** 2,
            "obs_ci_lower": np.searchsorted(p.cumsum(), 0.1),
            "obs_ci_upper": np.searchsorted(p.cumsum(), 0.9),
        }
        np.testing.assert_allclose(table.loc[j, list(expected)], list(expected.values()), rtol=1e-7)
        found = fit.predict(new, "prob", y_values=range(20)).loc[j]
        np.testing.assert_allclose(found, p[:20], atol=1e-12)


def test_the_summary_explains_psi(fit):
    text = str(fit.summary())
    assert text.startswith(f"censored zero-inflated {fit.family} regression")
    for fact in ("Zero inflation   ~ flag", "to cap", "probability of the count part", "glmmTMB"):
        assert fact in text


@pytest.mark.slow
def test_every_plot_and_posterior_prediction(fit):
    params, variable = fit.params.to_numpy(), fit.params.index[2]
    posterior = {"beta": params[:2], variable: params[2], "psi": params[3:]}
    idata = as_idata(
        {name: np.broadcast_to(x, (1, 20, *np.shape(x))) for name, x in posterior.items()},
        coords={"term": ["Intercept", "x"], "zero_term": ["Intercept", "flag"]},
        dims={"beta": ["term"], "psi": ["zero_term"]},
    )
    for which in ("mean", "var", "psi"):
        found = fit.model.posterior_predict(idata, which=which)[0, 0]
        np.testing.assert_allclose(found, fit.predict(which=which), rtol=1e-9)
    counts = fit.model.posterior_predict(idata, random_seed=1)
    assert (counts <= DATA.cap.to_numpy()).all()
    assert float(counts.mean()) == pytest.approx(fit.predict().mean(), rel=0.05)
    for plot in (plots.fitted, plots.rootogram, plots.residuals, plots.pit, plots.dispersion):
        one, other = (
            plot(*source, ax=Figure().subplots()) for source in [[fit], [fit.model, idata]]
        )
        np.testing.assert_allclose(one.lines[0].get_ydata(), other.lines[0].get_ydata(), rtol=1e-6)
    residuals = plots.residuals(fit, ax=Figure().subplots()).collections[-1].get_offsets()[:, 1]
    assert stats.kstest(np.asarray(residuals), "norm").pvalue > 0.05
    with pytest.raises(ValueError, match="this one has no 'psi'"):
        fit.model.update(zero_inflation=None).posterior_predict(idata)


def test_tests_on_a_boundary_say_so():
    poisson = CMPRegression("art ~ kid5 + ment", ARTICLES[::6], family="Poisson")
    inflated, rival = (
        poisson.update(zero_inflation="~ 1"),
        poisson.update(family="NegativeBinomial"),
    )
    for larger in (inflated.fit(), rival.fit()):
        row = anova(poisson.fit(), larger).iloc[1]
        assert row["pvalue"] == pytest.approx(stats.chi2.sf(row["statistic"], 1) / 2)
        assert row["note"] == "corrected for the boundary"
    assert larger.poisson_test().pvalue == pytest.approx(row["pvalue"])
    assert "corrected for the boundary" in str(larger.summary())
    sloped = poisson.update(zero_inflation="~ kid5").fit()
    with pytest.warns(problems.BoundaryWarning, match="conservative"):
        row = anova(poisson.fit(), sloped).iloc[1]
    assert row["pvalue"] == pytest.approx(stats.chi2.sf(row["statistic"], 2))
    assert "note" not in anova(inflated.fit(), sloped)


def test_the_poisson_baseline_keeps_the_zeros_and_bounds(fit):
    poisson = fit.model.baseline()
    assert poisson.params.equals(fit.model.update(family="Poisson").fit().params)
    assert fit.poisson_test().statistic == pytest.approx(2 * (fit.llf - poisson.llf))
    assert anova(poisson, fit)["df"].iloc[1] == 1
    with pytest.raises(ValueError, match=r"quasi-Poisson.*zero_inflation="):
        fit.model.baseline("quasi-Poisson")
    for change in ({"hurdle": "~ flag + x"}, {"censored": None, "formula": ". ~ . + g"}):
        with pytest.raises(ValueError, match="zeros or bounds differ"):
            anova(poisson, poisson.model.update(**change).fit())


def test_compare():
    formula, families = (
        "art ~ fem + mar + kid5 + phd + ment",
        ["Poisson", "NegativeBinomial", "CMPmean"],
    )
    table = compare(formula, ARTICLES, families=families, hurdle="~ ment").xs(
        "Est", axis=1, level=1
    )
    assert table.index[6:10].tolist() == ["log_alpha", "phi", "psi[Intercept]", "psi[ment]"]
    assert table.loc["Best"].tolist() == [0, 1, 0]
    np.testing.assert_allclose(table.loc["dAIC"], table.loc["AIC"] - table.loc["AIC"].min())

    plain = CMPRegression(formula, ARTICLES, family="Poisson")
    inflated = plain.update(zero_inflation="~ fem + mar + kid5 + phd + ment")
    table = compare(plain, inflated.fit()).xs("Est", axis=1, level=1)
    assert table.columns.tolist() == ["Poisson", "zero-inflated Poisson"]
    np.testing.assert_allclose(table.loc["LogLik"], [plain.fit().llf, inflated.fit().llf])
    assert compare({"a": plain, "b": inflated}).loc["Best", ("b", "Est")] == 1
    with pytest.raises(ValueError, match="same rows"):
        compare(plain, plain.update(data=ARTICLES[1:]))
    with pytest.raises(TypeError, match="only models or fits"):
        compare(plain, ARTICLES)
