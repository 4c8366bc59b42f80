"""plots.terms and plots.acf draw the numbers that the fit and statsmodels give."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from statsmodels.tsa.stattools import acf

from pymc_cmp import CMPRegression, plots
from tests.data import from_r
from tests.regression.terms.test_fields import each_field, fitted
from tests.regression.terms.test_smooths import DATA


def test_a_curve_is_the_log_mean_less_the_intercept():
    fit = CMPRegression("y ~ s(x)", DATA).fit()
    [ax] = plots.terms(fit, figure=Figure()).axes
    x, effect = ax.lines[-1].get_data()
    assert_allclose(effect + fit.params["Intercept"], np.log(fit.predict(pd.DataFrame({"x": x}))))
    expected = np.log(fit.predict()) - fit.params["Intercept"] + DATA["y"] / fit.predict() - 1
    assert_allclose(ax.collections[-1].get_offsets()[:, 1], expected)


def test_a_series_goes_on_to_its_forecast():
    fit, _, point = fitted("ar1(t)")
    ahead, seen = plots.terms(fit, figure=Figure()).axes[0].lines[-2:]
    assert_allclose(seen.get_ydata(), fit.random_effects["ar1(t)"]["Intercept"])
    t, effect = ahead.get_data()
    assert_allclose(effect, effect[0] * point[-1] ** (t - t[0]))


@each_field
def test_each_field_is_drawn(term):
    assert plots.terms(fitted(term)[0], figure=Figure()).axes[0].has_data()


@pytest.mark.parametrize(
    ("term", "key"), [("bym2(area, W)", "bym2(area)"), ("known(area, A)", "known(area)")]
)
def test_a_caterpillar_ranks_the_whole_effects_of_areas(term, key):
    fit = fitted(term)[0]
    ax = plots.caterpillar(fit, ax=Figure().subplots())
    assert_allclose(ax.lines[-1].get_xdata(), np.sort(fit.random_effects[key].sum(axis=1)))


def test_a_caterpillar_names_the_plot_of_a_series():
    with pytest.raises(ValueError, match=r"ar1\(t\) is a curve, a series.*plots.terms"):
        plots.caterpillar(fitted("ar1(t)")[0])


def test_the_autocorrelations():
    data = from_r("datasets/discoveries").assign(value=lambda d: 1000 + 10 * d["value"])
    fit = CMPRegression("value ~ 1", data.sample(frac=1, random_state=0), family="Poisson").fit()
    ax = plots.acf(fit, time="time", lags=5, ax=Figure().subplots())
    expected = acf(data["value"], adjusted=True, nlags=5)[1:]
    assert_allclose(ax.lines[-1].get_ydata(), expected, atol=0.01)


def test_bad_input():
    with pytest.raises(ValueError, match="caterpillar"):
        plots.terms(CMPRegression("y ~ x", DATA).fit())
    with pytest.raises(ValueError, match="no term"):
        plots.terms(fitted("ar1(t)")[0], select="s(t)")


def test_a_forecast_has_a_panel_for_each_series():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"t": np.tile(np.arange(66), 2), "g": np.repeat(["$a$", "b"], 66)})
    data["y"] = rng.poisson(30 * np.exp(np.sin(data["t"] / 5) / 3))
    future = data.query("t >= 60")
    fit = CMPRegression("y ~ ar1(t | g)", data.query("t < 60"), family="Poisson").fit()
    figure = plots.forecast(fit, new_data=future[::-1], figure=Figure(layout="constrained"))
    assert [ax.get_title() for ax in figure.axes] == ["$a$", "b"]
    past, _, counts, new = figure.axes[1].collections
    table = fit.get_prediction(future[6:]).summary_frame()
    np.testing.assert_allclose(figure.axes[1].lines[0].get_ydata(), table["mean"])
    heights = counts.get_paths()[0].vertices[:, 1]
    assert set(heights) == {*table["obs_ci_lower"], *table["obs_ci_upper"]}
    np.testing.assert_array_equal(new.get_offsets(), future[6:][["t", "y"]])
    np.testing.assert_array_equal(past.get_offsets(), data[86:126][["t", "y"]])
    with pytest.raises(ValueError, match="several rows at one 't'"):
        plots.forecast(fit, new_data=pd.concat([future, future]))


def test_residuals_do_not_set_the_axis_and_can_be_hidden():
    data = DATA.assign(y=DATA["y"].where(DATA.index != DATA.index[0], 200))
    fit = CMPRegression("y ~ s(x)", data, family="NegativeBinomial").fit()
    [ax] = plots.terms(fit, figure=Figure()).axes
    [bare] = plots.terms(fit, residuals=False, figure=Figure()).axes
    residuals = ax.collections[-1].get_offsets()[:, 1]
    assert np.ptp(ax.get_ylim()) < 2 * np.ptp(bare.get_ylim()) < residuals.max()
    n_beyond = ((residuals < ax.get_ylim()[0]) | (residuals > ax.get_ylim()[1])).sum()
    assert ax.texts[0].get_text().startswith(f"{n_beyond} point")
    assert len(bare.collections) == 1 and not bare.texts
