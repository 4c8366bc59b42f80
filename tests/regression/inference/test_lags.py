"""HAC errors, against statsmodels and against their definition."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from pymc_cmp import CMPRegression
from tests.data import from_r

BELTS = from_r("datasets/Seatbelts").assign(
    t=np.arange(192), half=np.arange(192) // 96, date=pd.date_range("1969", periods=192, freq="MS")
)
FORMULA = "VanKilled ~ law + PetrolPrice"


def errors(data=BELTS, formula=FORMULA, family="Poisson", **options):
    return CMPRegression(formula, data, family=family).fit(cov_type="HAC", cov_kwds=options).bse


@pytest.mark.parametrize("options", [{"maxlags": 3}, {"maxlags": 12, "use_correction": True}])
def test_they_match_statsmodels(options):
    for family, model in {"Poisson": smf.poisson, "NegativeBinomial": smf.negativebinomial}.items():
        formula = "DriversKilled ~ law + PetrolPrice"
        start = model(formula, BELTS).fit(disp=0, maxiter=200).params
        other = model(formula, BELTS).fit(start, "newton", disp=0, cov_type="HAC", cov_kwds=options)
        assert_allclose(errors(BELTS, formula, family, **options)[:3], other.bse[:3], rtol=1e-5)


def test_within_groups_they_match_statsmodels():
    options = {"maxlags": 4, "groups": BELTS["half"].to_numpy(), "use_correction": False}
    other = smf.poisson(FORMULA, BELTS).fit(disp=0, cov_type="hac-panel", cov_kwds=options)
    assert_allclose(errors(maxlags=4, groups="half"), other.bse, rtol=1e-6)


@pytest.mark.parametrize("time", ["t", "date", "years"])
def test_a_named_time_allows_gaps_repeats_and_any_order(time):
    data = BELTS.assign(years=1969 + BELTS["t"] / 12).sample(300, replace=True, random_state=0)
    other = smf.poisson(FORMULA, data.reset_index()).fit(disp=0)
    scores = other.model.score_obs(other.params) @ other.cov_params().to_numpy()
    weights = (1 - np.abs(np.subtract.outer(*[data["t"].to_numpy()] * 2)) / 4).clip(0)
    expected = np.diag(scores.T @ weights @ scores) ** 0.5
    assert_allclose(errors(data, maxlags=3, time=time), expected, rtol=1e-6)


def test_a_lag_is_the_usual_gap_of_a_series_in_any_unit():
    days = (BELTS["date"] - BELTS["date"][0]).dt.days  # as a spreadsheet stores them
    other = smf.poisson(FORMULA, BELTS).fit(disp=0, cov_type="HAC", cov_kwds={"maxlags": 3})
    assert_allclose(errors(maxlags=3, time=days), other.bse, rtol=0.01)
    options = {"maxlags": 4, "groups": BELTS["half"].to_numpy(), "use_correction": False}
    other = smf.poisson(FORMULA, BELTS).fit(disp=0, cov_type="hac-panel", cov_kwds=options)
    staggered = 7 * (BELTS["t"] % 96) + BELTS["half"]
    assert_allclose(errors(maxlags=4, time=staggered, groups="half"), other.bse, rtol=1e-6)


def test_beside_a_smooth_they_are_those_beside_a_spline():
    rng, x = np.random.default_rng(0), np.linspace(0, 6, 3000)
    data = pd.DataFrame({"x": x, "z": rng.normal(size=len(x))})
    data["y"] = 4 * rng.poisson(np.exp(1 + np.sin(x)))  # The variance is 4 times the mean.
    other = smf.poisson("y ~ z + bs(x, 9)", data).fit(
        disp=0, cov_type="HAC", cov_kwds={"maxlags": 5}
    )
    assert errors(data, "y ~ z + s(x)", maxlags=5)["z"] == pytest.approx(other.bse["z"], rel=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"maxlags": -1}, "maxlags must be"),
        ({"maxlags": 500}, "whole series"),
        ({"maxlag": 3}, "Did you mean 'maxlags'"),
        ({"formula": "VanKilled ~ ar1(t)"}, "ties the rows"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        errors(**options)
