"""What a user does with a fit that has group effects."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import integrate, special, stats

from pymc_cmp import CMPRegression, plots, problems
from pymc_cmp.regression import anova, compare
from tests.data import from_r, reference_model
from tests.regression.likelihood.support import grouped

pytestmark = pytest.mark.filterwarnings("error")
DATA = grouped(20)
NEW = pd.DataFrame({"x": [0.5, 14.0], "g": [3, 3]})


@pytest.fixture(scope="module")
def fit():
    return CMPRegression("y ~ x + (1|g)", DATA, family="Poisson").fit()


def test_the_three_kinds_of_prediction(fit):
    eta, variance = fit.params["Intercept"] + fit.params["x"] * NEW.x, fit.cov_re["g"].iloc[0, 0]
    effect = fit.random_effects["g"].loc[3, "Intercept"]
    np.testing.assert_allclose(fit.predict(NEW), np.exp(eta + effect))
    np.testing.assert_allclose(fit.predict(NEW[["x"]], groups="typical"), np.exp(eta))
    table, mean = (
        fit.get_prediction(NEW[["x"]], groups="new").summary_frame(),
        np.exp(eta + variance / 2),
    )
    np.testing.assert_allclose(table["mean"], mean)
    np.testing.assert_allclose(table["var"], mean + mean**2 * np.expm1(variance))
    root = fit.__estimates__().maximum.root  # Its last row is that of the sd.
    slopes = np.column_stack([[1, 1], NEW.x, [np.sqrt(variance)] * 2])
    np.testing.assert_allclose(table["mean_se"] / mean, np.linalg.norm(slopes @ root, axis=1))

    def average(function, k, centre):
        def integrand(z):
            return function(k, np.exp(centre + np.sqrt(variance) * z)) * stats.norm.pdf(z)

        peak = (np.log(k + 0.5) - centre) / np.sqrt(variance)
        return integrate.quad(integrand, -12, 12, points=[peak], epsabs=1e-14, limit=200)[0]

    for j, centre in eta.items():  # The second row's mean is in the hundreds.
        counts = [0, int(mean[j]), int(3 * mean[j])]
        found = fit.predict(NEW, "prob", groups="new", y_values=counts).loc[j]
        expected = [average(stats.poisson.pmf, k, centre) for k in counts[1:]]
        np.testing.assert_allclose(found[1:], expected, rtol=1e-7)
        upper = fit.get_distribution(NEW.loc[[j]], groups="new").ppf(0.975)[0]
        assert table["obs_ci_upper"][j] > upper
        assert (
            average(stats.poisson.cdf, upper - 1, centre)
            < 0.975
            <= average(stats.poisson.cdf, upper, centre)
        )


def test_new_groups_with_effects_on_two_predictors():
    fit, row = reference_model("seizures, hurdle").fit(), from_r("MASS/epil")[:1]
    logit = fit.params["psi[Intercept]"] + fit.params["psi[lbase]"] * row.lbase.item()
    psi = stats.norm(logit, np.sqrt(fit.cov_re["psi[subject]"].iloc[0, 0])).expect(special.expit)
    p = fit.predict(row, "prob", groups="new", y_values=range(150)).to_numpy()[0]
    assert fit.predict(row, "psi", groups="new").item() == pytest.approx(psi, rel=1e-5)
    assert (p[0], p.sum()) == pytest.approx((1 - psi, 1), rel=1e-4)
    assert fit.predict(row, groups="new").item() == pytest.approx(p @ np.arange(150), rel=1e-6)


def test_an_unseen_level_names_the_other_two(fit):
    for new in (NEW.assign(g=[3, 77]), NEW[["x"]]):
        with pytest.raises(ValueError, match=r"'g'(?=.*groups='new')(?=.*groups='typical')"):
            fit.predict(new)
    with pytest.raises(ValueError, match="groups must be"):
        fit.predict(groups="all")


def test_the_summary_and_pickling():
    data = DATA.assign(**{"<b>": DATA.g})
    fit = CMPRegression("y ~ x + (x | `<b>`)", data, family="Poisson").fit(quadrature=5)
    text = str(fit.summary())
    for fact in ("<b>: 20 levels", "5 nodes", "<b>: sd(x)", "<b>: corr(Intercept, x)"):
        assert fact in text
    assert "<b>:" not in fit.summary()._repr_html_()
    prediction = fit.get_prediction(data[:3], groups="new")
    again, predicted = pickle.loads(pickle.dumps([fit, prediction]))
    assert str(again.summary()) == text
    assert again.random_effects_sd["<b>"].equals(fit.random_effects_sd["<b>"])
    assert predicted.summary_frame().equals(prediction.summary_frame())


def test_a_test_of_a_variance_is_on_the_boundary(fit):
    plain, slopes = (fit.model.update(f"y ~ x {t}").fit() for t in ("", "+ (x|g)"))
    table = anova(slopes, plain, fit)
    assert table["df"][1:].tolist() == [1, 2]
    assert table["note"][1:].str.contains("boundary").all()
    one, two = table["statistic"][1:]
    expected = stats.chi2.sf(one, 1) / 2, stats.chi2.sf(two, [1, 2]).mean()
    np.testing.assert_allclose(table["pvalue"][1:], expected)
    assert fit.aic == pytest.approx(6 - 2 * fit.llf)
    with pytest.warns(problems.BoundaryWarning, match="conservative"):
        anova(plain, slopes)
    with pytest.raises(ValueError, match="not nested"):
        anova(fit.model.update("y ~ x + (1|h)").fit(), slopes)
    with pytest.warns(problems.FitWarning, match="refitted with quadrature=3"):
        mixed = anova(fit.model.fit(quadrature=3), slopes)
    assert mixed["llf"].iloc[1] == slopes.model.fit(quadrature=3).llf != slopes.llf
    table = compare(fit, slopes)
    assert table.loc["g: sd(x)"].isna().tolist() == [True, True, False, True]


def test_profile_limits_lie_on_the_contour(fit):
    for limit in fit.conf_int(method="profile").loc["x"]:
        held = fit.model.update("y ~ (1|g)", offset=limit * DATA.x).fit()
        assert 2 * (fit.llf - held.llf) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-3)


def test_the_plots(fit):
    ax = plots.caterpillar(fit, ax=Figure().subplots())
    effects = fit.random_effects["g"]["Intercept"].sort_values()
    np.testing.assert_allclose(ax.lines[1].get_xdata(), effects)
    assert [tick.get_text() for tick in ax.get_yticklabels()] == effects.index.astype(str).tolist()
    widths = [np.ptp(line[:, 0]) for line in ax.collections[0].get_segments()]
    np.testing.assert_allclose(
        widths, 3.919928 * fit.random_effects_sd["g"]["Intercept"][effects.index], 1e-6
    )
    with pytest.raises(ValueError, match="no term 'x'"):
        plots.caterpillar(fit, term="x")
    for options, groups in [
        ({}, "typical"),
        ({"at": {"g": 3}}, "fitted"),
        ({"groups": "new"}, "new"),
    ]:
        x, y = plots.fitted(fit, ax=Figure().subplots(), **options).lines[0].get_data()
        np.testing.assert_allclose(y, fit.predict({"x": x, "g": 3}, groups=groups))
    for plot in (plots.rootogram, plots.pit, plots.dispersion):
        assert plot(fit, ax=Figure().subplots()).get_title() == "Poisson"
    ax = plots.residuals(fit, x="fitted", ax=Figure().subplots())
    np.testing.assert_allclose(ax.collections[-1].get_offsets()[:, 0], fit.predict())
