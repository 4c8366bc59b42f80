"""Series and spatial fields, against dense algebra and against glmmTMB."""

import pickle
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools import numdiff

from pymc_cmp import CMPRegression, problems
from pymc_cmp.regression import anova
from tests.data import LATENT_FITS, from_r, latent_data
from tests.regression.likelihood.support import dense_laplace
from tests.regression.terms.fields import EDGES, FIELDS, LEVELS, SIZE, A, W, counts, root

pytestmark = pytest.mark.filterwarnings("error::pymc_cmp.problems.FitWarning")
each_field = pytest.mark.parametrize("term", FIELDS)


def poisson(formula, data, W=W, A=A, **options):
    return CMPRegression(formula, data, family="Poisson", **options).fit()


@cache
def fitted(term):
    fit = poisson(f"y ~ x + {term}", data := counts(term))
    return fit, data, np.r_[fit.params, fit.variance_components()["estimate"]]


def laplace(term, data, p, rows=LEVELS):
    z = np.eye(len(rows))[data["level"]]
    return dense_laplace(
        data.y.to_numpy(), p[0] + p[1] * data.x.to_numpy(), z, root(term, rows, *p[2:])
    )


@pytest.mark.parametrize("name", [k for k, x in LATENT_FITS.items() if not k.endswith("REML")])
def test_the_references(name):
    case = LATENT_FITS[name]
    model = CMPRegression(case["formula"], latent_data(case), family=case["family"])
    fit = model.fit(reml=case["reml"])
    gaps = np.log(fit.predict().iloc[case["rows"]]) - case["eta"]
    assert fit.converged
    assert np.abs(gaps / case["eta_se"]).max() < 0.15
    if case.get("llf"):
        assert fit.llf == pytest.approx(case["llf"], abs=2e-3)
    if case.get("edf"):
        found = fit.summary().smooths["edf"]
        assert_allclose(found, case["edf"][: len(found)], rtol=0.01)


@each_field
def test_the_maximum_and_the_errors(term):
    fit, data, point = fitted(term)

    def value(p):
        return laplace(term, data, p)[0]

    assert fit.converged
    assert fit.llf == pytest.approx(value(point), abs=2e-4)
    assert_allclose(numdiff.approx_fprime(point, value, 1e-4, centered=True), 0, atol=1e-2)
    inverse = np.linalg.inv(-numdiff.approx_hess3(point, value, 1e-3))
    errors = np.r_[fit.bse, fit.variance_components()["se"]]
    assert_allclose(errors, inverse.diagonal() ** 0.5, rtol=0.02)


@pytest.mark.parametrize("term", ["ar1(t)", "ou(when | g)", "matern(east, north)"])
def test_between_and_beyond_the_data(term):
    fit, data, point = fitted(term)
    t = np.setdiff1d(range(40), LEVELS["t"])[3]
    new = pd.DataFrame({"t": [t, 41, 60], "when": [7.7, 21, 40], "g": 1, "north": 0.5, "x": 0})
    rows = pd.concat([LEVELS, new := new.assign(east=[0.5, 1.1, 3])])

    def eta(p):
        return p[0] + laplace(term, data, p, rows)[1][SIZE:]

    covariance = laplace(term, data, point, rows)[2].diagonal()[SIZE:]
    inverse = np.linalg.inv(-numdiff.approx_hess3(point, lambda p: laplace(term, data, p)[0], 1e-3))
    follows = numdiff.approx_fprime(point, eta, 1e-4, centered=True)
    table = fit.get_prediction(new).summary_frame()
    errors = table["mean_se"] / table["mean"]
    assert_allclose(errors**2, covariance + (follows @ inverse * follows).sum(axis=1), rtol=0.1)
    assert_allclose(np.log(table["mean"]), eta(point) + covariance / 2, atol=0.05)
    assert errors[0] < errors[2]


@each_field
def test_fresh_effects_have_the_fields_covariance(term):
    fit, data, point = fitted(term)
    rows = data.drop_duplicates("level").sort_values("level").assign(x=40)
    drawn = np.log(fit.simulate(3000, rows, groups="new", random_seed=1))
    expected = root(term, LEVELS, *point[2:])
    expected = expected @ expected.T
    assert_allclose(np.cov(drawn), expected, atol=0.12 * expected.max())


@pytest.mark.slow
@each_field
def test_it_is_stored_and_tested(term):
    fit, data, _ = fitted(term)
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(data), fit.predict())
    without = poisson("y ~ x", data)
    assert fit.drop1()["llf"].iloc[-1] == pytest.approx(without.llf)
    with warnings.catch_warnings(action="ignore", category=problems.BoundaryWarning):
        table = anova(without, fit)
    assert table["pvalue"].iloc[-1] == pytest.approx(fit.drop1()["pvalue"].iloc[-1])
    assert fit.bootstrap(5, random_seed=0, progressbar=False).variance_components()["se"].min() > 0


def test_two_fields_are_not_nested():
    fit, data, _ = fitted("ar1(t)")
    with pytest.raises(ValueError, match="not nested"):
        anova(fit, poisson("y ~ x + g + ou(when)", data))


@pytest.mark.parametrize(
    "times",
    [
        lambda t: pd.Timestamp("2020-03-01") + pd.to_timedelta(7 * t, "D"),
        lambda t: pd.period_range("2000-01", periods=40, freq="M")[t],
        lambda t: pd.date_range("2000-01-31", periods=40, freq="ME")[t],
        lambda t: pd.date_range("2021-03-10", periods=40, tz="Europe/Paris")[t],
        lambda t: pd.date_range("2000-01-01", periods=40, freq="QS")[t].astype(str),
    ],
)
def test_dates_count_in_their_own_steps(times):
    fit, data, point = fitted("ar1(t)")
    other = poisson("y ~ x + ar1(t)", data.assign(t=times(data["t"])))
    assert other.llf == pytest.approx(fit.llf, abs=1e-7)
    assert_allclose(other.variance_components()["estimate"], point[2:], atol=1e-5)


def test_a_map_as_pairs_or_from_a_file(tmp_path):
    fit, data, _ = fitted("bym2(area, W)")
    W.iloc[::-1].to_csv(path := tmp_path / "map.csv")
    for given in (
        LEVELS["area"].to_numpy()[np.array([*EDGES, (29, 29)])].tolist(),
        pd.read_csv(path),
    ):
        assert poisson("y ~ x + bym2(area, W)", data, given).llf == pytest.approx(fit.llf)


def test_only_the_unseen_levels_are_averaged_over():
    fit = poisson(
        "y ~ (1|area) + (1|g)", data := counts("ar1(t | g)").assign(y=lambda d: d.y + 9 * d.g)
    )
    rows = data[:2].assign(area=[data["area"][0], "new"])
    with pytest.raises(ValueError, match="unseen='average'"):
        fit.predict(rows)
    effect = fit.random_effects["g"].loc[rows["g"][1]].item()
    expected = np.exp(fit.params["Intercept"] + effect + fit.cov_re["area"].iloc[0, 0] / 2)
    assert_allclose(fit.predict(rows, unseen="average"), [fit.predict()[0], expected], rtol=1e-6)


def test_a_field_that_copies_the_counts_is_noticed():
    data = from_r("datasets/quakes")[:150]
    with pytest.warns(problems.FitWarning, match="cannot tell matern.*a false one"):
        CMPRegression("stations ~ matern(long, lat, smoothness=0.5)", data).fit()
    assert poisson("stations ~ matern(long, lat, smoothness=0.5)", data).converged


@pytest.mark.parametrize(
    ("term", "options", "cause"),
    [
        ("ar1(when)", {}, r"whole number of steps.*ou\(when\)"),
        ("bym2(area, W)", {"W": W.iloc[1:, 1:]}, "no such label"),
        ("bym2(area, W)", {"W": W.to_numpy()}, "needs labels"),
        ("known(area, A)", {"A": A - np.eye(SIZE)}, "covariance"),
        ("known(area, A)", {"A": A + np.tri(SIZE)}, "symmetric"),
        ("matern(east, north, smoothness=1)", {}, "0.5, 1.5 or 2.5"),
        ("x:ar1(t)", {}, "interaction"),
    ],
)
def test_bad_input(term, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        poisson(f"y ~ {term}", counts("ar1(t)"), **options)


def test_a_series_that_never_returns_is_noticed():
    data = from_r("datasets/Seatbelts")[:144].assign(t=range(144))
    with pytest.warns(problems.BoundaryWarning, match="Add a trend"):
        CMPRegression("VanKilled ~ ar1(t)", data).fit(reml=True)
    assert CMPRegression("VanKilled ~ t + ar1(t)", data, family="Poisson").fit(reml=True).converged


def test_too_many_places_are_refused():
    data = pd.DataFrame(np.random.default_rng(0).random((50_000, 2)), columns=["a", "b"])
    with pytest.raises(ValueError, match=r"Write s\(a, b\)"):
        poisson("y ~ matern(a, b)", data.assign(y=1))


def test_rows_that_a_field_ties_are_not_resampled():
    fit, _, _ = fitted("ar1(t)")
    with pytest.raises(ValueError, match="ties the rows"):
        fit.bootstrap(5, "rows")
    with pytest.raises(ValueError, match="ties the rows"):
        fit.model.fit(cov_type="cluster", cov_kwds={"groups": "t"})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("term", "options"),
    [("ar1(t)", {"time": "t"}), ("ou(when | g)", {"time": "when", "groups": "g"}),
     ("matern(east, north)", {"place": ["east", "north"]})],
)  # fmt: skip
def test_a_check_names_the_term_that_is_missing(term, options):
    fit, data, _ = fitted(term)
    if "place" in options:  # Thirty places show little of a field this rough.
        data = data.assign(y=(data["y"] * np.exp(3 * data["east"])).round())
    without = CMPRegression("y ~ x", data, family="NegativeBinomial", weights=1 + data["g"]).fit()
    assert f"Add {term}" in without.check(99, progressbar=False, **options).table["advice"].iloc[-1]
    assert not fit.check(40, progressbar=False, **options).table["advice"].iloc[-1]
