"""The warnings on a smooth name the right cause, once, and their remedies give the true curve."""

import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from pymc_cmp import CMPRegression, plots, problems

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

X, Z = np.random.default_rng(0).random((2, 200))
TRUTH = 2 + 0.6 * np.sin(6 * X)


def poisson(terms, eta=TRUTH, **columns):
    data = pd.DataFrame({"y": np.random.default_rng(1).poisson(np.exp(eta)), "z": Z} | columns)
    return CMPRegression(f"y ~ {terms}", data.set_axis(data.index + 100), family="Poisson")


def only_warning(model):
    with pytest.warns(problems.FitWarning) as caught:
        fit = model.fit()
    [warning] = caught
    assert fit.summary().notes == [str(warning.message)]
    return str(warning.message)


def error(fit, eta=TRUTH, rows=slice(None)):
    return np.sqrt(np.mean((np.log(fit.predict().to_numpy()) - eta)[rows] ** 2))


@pytest.mark.parametrize(
    ("term", "far"),
    [
        ("s(x)", [999_999]),
        ("s(x, bs='cr')", [-9999]),
        ("s(x, bs='ps')", [-99, 99, 999, 99]),
        pytest.param("s(x, bs='cc')", [9999], marks=pytest.mark.slow),
        pytest.param("te(z, x)", [999], marks=pytest.mark.slow),
        pytest.param("s(x, z)", [1e20], marks=pytest.mark.slow),
        pytest.param("te(x, z, bs='ps')", [6], marks=pytest.mark.slow),  # Found by its misfit.
    ],
)
def test_far_values_are_named_and_capping_them_gives_the_curve(term, far):
    x = np.r_[far, X[len(far) :]]
    message = only_warning(poisson(term, x=x))
    assert f"x is {far[0]:.6g} in row 100" in message
    assert ("rows 101, 102, 103)" in message) == (len(far) == 4)
    capped = re.search(r"smooth (.*) instead", message)[1]
    assert error(poisson(term.replace("x", capped), x=x).fit(), rows=slice(4, None)) < 0.16


@pytest.mark.slow
def test_a_far_date_is_shown_as_a_date_before_sampling_too():
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.round(300 * X), "D")
    model = poisson("s(day)", day=dates.where(np.arange(200) != 7, pd.Timestamp("1900-01-01")))
    with pytest.warns(problems.FitWarning, match="day is 1900-01-01 in row 107"):
        model.to_pymc()


def test_a_very_skewed_covariate_gets_its_logarithm():
    x = np.exp(12 * X)
    message = only_warning(poisson("s(x)", x=x))
    assert re.search(rf"too stiff.*in row {100 + X.argmax()}\. Smooth log\(x\) instead", message)
    assert error(poisson("s(log(x))", x=x).fit()) < 0.1


@pytest.mark.parametrize("seed", range(3))
def test_an_ordinary_skewed_covariate_raises_no_alarm(seed):
    x = np.random.default_rng(seed).lognormal(0, 1.2, 200)
    eta = 2 + 0.6 * np.tanh(x / 4)
    assert error(poisson("s(x)", eta, x=x).fit(), eta) < 0.1


def test_curves_by_a_factor_that_is_not_a_term():
    g = np.resize(list("abc"), 200)
    eta = TRUTH + 0.7 * (g == "b")
    assert "Add g to the formula" in only_warning(poisson("s(x, by=g)", eta, x=X, g=g))
    for remedy in ("g", "(1 | g)"):
        assert error(poisson(f"{remedy} + s(x, by=g)", eta, x=X, g=g).fit(), eta) < 0.15


def test_too_small_a_basis_is_one_warning_for_all_the_levels():
    g = np.resize(list("abc"), 200)
    eta = 4 + 0.6 * np.sin(6 * X) + 0.4 * np.sin(14 * X)
    message = only_warning(poisson("g + s(x, by=g, k=5)", eta, x=X, g=g))
    assert "s(x):g is too small in 3 of its 3 curves" in message
    assert_allclose(error(poisson("g + s(x, by=g, k=10)", eta, x=X, g=g).fit(), eta), 0, atol=0.07)


@pytest.mark.slow
def test_an_extrapolation_is_one_warning_for_all_the_levels():
    fit = poisson("g + z + s(x)", x=X, g=np.resize(list("abc"), 200)).fit()
    with pytest.warns(problems.ExtrapolationWarning) as of_slopes:
        fit.marginal_slopes("x", by="g", at={"x": 2})
    with pytest.warns(problems.ExtrapolationWarning) as of_plot:
        plots.fitted(fit, x="z", by="g", at={"x": 2}, ax=Figure().subplots())
    assert len(of_slopes) == len(of_plot) == 1
