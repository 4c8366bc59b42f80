import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import optimize, stats

from pymc_cmp.regression import CMPRegression
from tests.data import load
from tests.regression.support import log_likelihood, make_frame

pytestmark = pytest.mark.filterwarnings("error")


def test_cotton_has_the_papers_criteria_test_and_correlations():
    fit = CMPRegression("bolls ~ stage:(defol + I(defol^2))", load("cotton.txt")).fit()
    assert (fit.aic, fit.bic) == pytest.approx((440.795, 474.735), abs=1e-3)
    assert fit.poisson_test()[:2] == pytest.approx((94.811, 1), abs=1e-3)
    assert fit.tvalues["phi"] == pytest.approx(12.3922, abs=1e-3)
    classical = CMPRegression(fit.model.formula, load("cotton.txt"), family="CMP").fit()
    correlations = [f.corr_params().loc["Intercept", "phi"] for f in (classical, fit)]
    assert correlations == pytest.approx([0.9952, 0.0005], abs=1e-4)


def test_wald_inference_and_the_poisson_test():
    data = make_frame()
    fit = CMPRegression("y ~ x + k", data, "~ g", "CMPmu", exposure="t").fit()
    limits = np.column_stack(stats.norm.interval(0.9, fit.params, fit.bse))
    np.testing.assert_allclose(fit.conf_int(0.1), limits)
    np.testing.assert_allclose(fit.pvalues, stats.chi2.sf(fit.tvalues**2, 1))
    np.testing.assert_allclose(np.diag(fit.cov_params()), fit.bse**2)
    ratio = 2 * (fit.llf - smf.poisson("y ~ x + k", data, exposure=data.t).fit(disp=0).llf)
    assert fit.poisson_test() == pytest.approx((ratio, 3, stats.chi2.sf(ratio, 3)))
    with pytest.raises(ValueError, match="alpha must be between 0 and 1"):
        fit.conf_int(95)


def test_profile_limits_lie_on_the_likelihood_contour():
    data = make_frame(15)
    fit = CMPRegression("y ~ x", data).fit()
    limits = fit.conf_int(0.1, method="profile").to_numpy()
    assert ((limits[:, 0] < fit.params) & (fit.params < limits[:, 1])).all()
    for (j, _), value in np.ndenumerate(limits):

        def loss(rest, j=j, value=value):
            p = np.insert(rest, j, value)
            return -log_likelihood(data.y, np.exp(p[0] + p[1] * data.x), p[2])

        start = np.delete(fit.params.to_numpy(), j)
        best = optimize.minimize(loss, start, method="Nelder-Mead", tol=1e-7)
        assert 2 * (fit.llf + best.fun) == pytest.approx(stats.chi2.ppf(0.9, 1), abs=1e-4)


def test_the_profile_of_nu_is_the_same_in_every_family():
    # With only an intercept, the three families are one set of distributions.
    fits = [
        CMPRegression("y ~ 1", make_frame(), family=f).fit() for f in ("CMPmu", "CMPmean", "CMP")
    ]
    limits = [fit.conf_int(method="profile").loc["phi"] for fit in fits]
    np.testing.assert_allclose(limits[1:], [limits[0]] * 2, atol=1e-5)


def test_a_profile_that_levels_off_has_an_infinite_limit():
    y = np.random.default_rng(2).negative_binomial(1.5, 0.3, 20)
    fit = CMPRegression("y ~ 1", {"y": y}, family="CMPmean").fit()
    geometric = stats.nbinom.logpmf(y, 1, 1 / (1 + y.mean())).sum()
    assert 2 * (fit.llf - geometric) < stats.chi2.ppf(0.95, 1)
    lower, upper = fit.conf_int(method="profile").loc["phi"]
    assert lower == -np.inf
    assert fit.params["phi"] < upper < 1


def test_a_profile_that_meets_the_edge_is_nan():
    fit = CMPRegression("y ~ 1", {"y": [0, 1, 1, 2, 2, 3, 4, 6]}, family="CMPmu").fit()
    with pytest.warns(UserWarning, match="'phi'.*boundary.*CMPmean"):
        assert np.isnan(fit.conf_int(method="profile").loc["phi", 0])


def test_summary_reports_the_fit_and_keeps_names_as_text():
    data = make_frame().replace({"g": {"b": "b<i>$x$" + "long" * 20}})
    fit = CMPRegression("y ~ g + I(x < 0)", data, family="CMPmu", exposure="t").fit()
    text, html = str(fit.summary()), fit.summary()._repr_html_()
    for shown in (text, html):
        assert f"{fit.llf:.3f}" in shown
        assert f"{fit.params['phi']:.4f}" in shown
        assert "long" * 20 in shown
    assert "b<i>$x$" in text
    assert "<i>" not in html
    assert "x < 0" not in html
