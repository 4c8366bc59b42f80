import numpy as np
import pandas as pd
import pytest

from pymc_cmp import CMPRegression, problems
from tests.data import corpus_model

pytestmark = pytest.mark.filterwarnings("error")


def visits(t):
    rng = np.random.default_rng(0)
    x = rng.normal(size=len(t))
    y = rng.poisson(30 * t / t.mean() * np.exp(0.2 * x))
    return pd.DataFrame({"t": t, "x": x, "y": y, "logged": np.log(t), "area": 2 + x**2})


@pytest.mark.parametrize("family", [None, "CMPmean", "CMP"])
@pytest.mark.parametrize(
    "t", [np.arange(1.0, 31), np.linspace(0.02, 1, 50), np.arange(1.0, 900, 9)]
)
def test_an_offset_that_was_not_logged(family, t):
    for formula, options in [("y ~ x + offset(t)", {}), ("y ~ x", {"offset": "t"})]:
        with pytest.warns(problems.FitWarning) as caught:
            fit = CMPRegression(formula, visits(t), family=family, **options).fit()
        kinds = {warning.category for warning in caught} - {problems.FamilyChoiceWarning}
        assert kinds == {problems.OffsetWarning}
        assert "exposure=" in fit.summary().notes[0]


def test_the_bayesian_methods_and_baselines_notice_it_too():
    model = CMPRegression("y ~ offset(t)", visits(np.arange(1.0, 9)), family="CMPmean")
    for method in (model.to_pymc, model.baseline):
        with pytest.warns(problems.OffsetWarning, match="exposure="):
            method()


@pytest.mark.parametrize("t", [np.arange(1.0, 31), np.geomspace(1e3, 1e7, 40)])
def test_a_logged_offset_is_left_in_peace(t):
    data = visits(t)
    expected = CMPRegression("y ~ x", data, family="CMPmean", exposure="t").fit()
    for formula, offset in [("y ~ x + offset(logged)", None), ("y ~ x", "logged")]:
        fit = CMPRegression(formula, data, family="CMPmean", offset=offset).fit()
        assert fit.llf == pytest.approx(expected.llf)


def test_an_exposure_under_cmp():
    with pytest.warns(problems.OffsetWarning, match=r"multiplies lam, not the mean.*CMPmean"):
        assert corpus_model("AER/Fatalities", family="CMP").fit().llf < -6000
    with pytest.warns(problems.OffsetWarning, match="multiplies lam"):
        CMPRegression("y ~ offset(log(t))", visits(np.arange(1.0, 9)), family="CMP").to_pymc()
    CMPRegression("y ~ x", visits(np.ones(30)), family="CMP", exposure=3).fit()
