"""Robust errors beside smooths and series, and those that rest on one or two clusters."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from pymc_cmp import CMPRegression, problems
from tests.regression.support import clustered_frame

pytestmark = pytest.mark.filterwarnings("error", "ignore:With only", "ignore:The two-way")
DATA = clustered_frame()
UNIT, TIME = np.divmod(np.arange(50 * 30), 30)
PANEL = pd.DataFrame({"unit": UNIT, "time": TIME, "y": np.random.default_rng(0).poisson(8, 1500)})


def by(groups, kind="cluster"):
    return {"cov_type": kind, "cov_kwds": {"groups": groups}}


@pytest.mark.parametrize("kind", ["cluster", "CR2"])
@pytest.mark.parametrize("term", ["", " + (1 | g)"])
def test_a_smooth_has_about_the_errors_of_a_fixed_spline(term, kind):
    """The clusters differ in their slopes, which more than doubles the model's errors of those."""
    rng = np.random.default_rng(0)
    level, slope = rng.normal(0, 0.2, (2, 40))[:, DATA.g]
    log_mean = 3 + np.sin(DATA.x) + level + slope * (DATA.x - 3)
    data = DATA.assign(y=rng.poisson(np.exp(log_mean)))
    errors = []
    for curve in ["s(x, k=6, bs='cr')", "ns(x, 5)"]:
        fit = CMPRegression(f"y ~ trt + {curve}{term}", data, family="Poisson").fit(**by("g", kind))
        ends = fit.marginal_means("x", at={"x": [1, 5]}).pairs(scale="log")
        errors.append([fit.bse["trt"], ends["estimate_se"].item()])
    assert_allclose(*errors, rtol=0.12)


@pytest.mark.slow
@pytest.mark.parametrize("terms", ["s(x)", "s(x) + (1 | g)", "s(x) + ar1(t | g)"])
def test_the_cluster_bootstrap_agrees_with_them(terms):
    drift = np.random.default_rng(0).normal(0, 0.15, (40, 15)).cumsum(axis=1).ravel()
    data = DATA.assign(y=np.random.default_rng(1).poisson(8 * np.exp(np.sin(DATA.x) + drift)))
    fit = CMPRegression(f"y ~ trt + {terms}", data, family="Poisson").fit(**by("g"))
    drawn = fit.bootstrap(200, groups="g", random_seed=0, progressbar=False)
    assert drawn.failed <= 2
    assert drawn.bse["trt"] == pytest.approx(fit.bse["trt"], rel=0.15)
    curves = [x.marginal_means("x", at={"x": [1, 3, 5]}).summary_frame() for x in (drawn, fit)]
    assert_allclose(*(curve["mean_se"] for curve in curves), rtol=0.15)


@pytest.mark.slow
def test_with_40_clusters_a_test_keeps_its_size():
    """The model lacks the clusters' effects, so its own errors would reject a third of the time."""
    rng = np.random.default_rng(0)
    rejected = []
    for _ in range(300):
        log_mean = 1.3 + 0.5 * np.sin(DATA.x) + rng.normal(0, 0.3, 40)[DATA.g]
        data = DATA.assign(y=rng.poisson(np.exp(log_mean)))
        fit = CMPRegression("y ~ trt + s(x)", data, family="Poisson").fit(reml=True, **by("g"))
        rejected.append(fit.pvalues["trt"] < 0.05)
    assert np.mean(rejected) == pytest.approx(0.05, abs=0.03)


def test_a_series_must_lie_within_the_clusters():
    model = CMPRegression("y ~ trt + ar1(t | g)", DATA, family="Poisson")
    with pytest.raises(ValueError, match=r"Some series of 'ar1\(t \| g\)' lie in several"):
        model.fit(**by("t"))
    with pytest.raises(ValueError, match="'groups': 'g'"):
        model.fit(cov_type="HC0")
    assert model.fit().bootstrap(2, "cluster", progressbar=False).failed == 0


@pytest.mark.parametrize(
    ("x", "options"),
    [
        ((UNIT % 2) * (TIME == 15), {"cov_type": "HAC", "cov_kwds": {"time": "time"}}),
        ((UNIT < 1) * (TIME >= 15), by("unit")),
        ((UNIT < 2) * (TIME >= 15), by("unit", "CR2")),
        ((UNIT < 1) * (TIME >= 15), by(["unit", "time"])),
        ((UNIT == 3) * (TIME == 15), {"cov_type": "HC1"}),
    ],
    ids=["one time", "one unit", "two units", "two ways", "one row"],
)
def test_an_error_that_rests_on_one_or_two_is_named(x, options):
    data = PANEL.assign(x=1 * x, z=np.random.default_rng(1).normal(size=1500))
    model = CMPRegression("y ~ x + z", data, family="Poisson", absorb=["unit", "time"])
    with pytest.warns(problems.FewClustersWarning, match="errors of 'x' rest on one or two"):
        fit = model.fit(**options)
    assert "errors of 'x' rest" in str(fit.summary())
    for depends_on_it in [
        lambda: fit.t_test("x + z = 0"),
        lambda: fit.wald_test("x = 0"),
        lambda: fit.marginal_means("x").pairs(),
        lambda: fit.derive(lambda b: np.exp(b["x"])),
    ]:
        with pytest.warns(problems.FewClustersWarning):
            depends_on_it()
    assert np.isfinite(fit.t_test("z = 0").pvalue).all()
    assert np.isfinite(fit.marginal_slopes("z").summary_frame()).all(axis=None)


def test_an_arm_with_one_plot_is_named_and_the_others_are_not():
    data = PANEL.query("unit < 13").assign(arm=lambda d: np.array(list("abc"))[d.unit // 6])
    with pytest.warns(problems.FewClustersWarning, match=r"errors of 'arm\[T.c\]' rest"):
        CMPRegression("y ~ arm", data, family="CMPmean").fit(**by("unit", "CR2"))


def test_several_treated_units_raise_no_alarm():
    data = PANEL.assign(x=1 * (UNIT < 5) * (TIME >= 15))
    model = CMPRegression("y ~ x", data, family="CMPmean", absorb=["unit", "time"])
    clustered = model.fit(cov_type="cluster", cov_kwds={"groups": "unit", "use_correction": False})
    serial = model.fit(cov_type="HAC", cov_kwds={"time": "time"})

    # Both sandwiches by hand, from each row's influence on x in a Poisson fit with dummies.
    poisson = smf.poisson("y ~ x + C(unit) + C(time)", data)
    reference = poisson.fit(disp=False)
    influences = poisson.score_obs(reference.params) @ reference.cov_params()["x"].to_numpy()
    of_units = np.bincount(UNIT, influences)
    of_times = np.bincount(TIME, influences)
    lags = np.abs(np.subtract.outer(np.arange(30), np.arange(30)))
    bartlett = (1 - lags / 4).clip(0)  # The default for 30 times is 3 lags.
    # A common nu cancels from a sandwich, but for terms of the order (nu - 1) / mean = 0.04 / 8.
    assert clustered.bse["x"] == pytest.approx(np.linalg.norm(of_units), rel=5e-3)
    assert serial.bse["x"] == pytest.approx(np.sqrt(of_times @ bartlett @ of_times), rel=5e-3)


@pytest.mark.parametrize("seed", range(4))
def test_a_straight_smooth_raises_none(seed):
    rng = np.random.default_rng(seed)
    data = DATA.assign(y=rng.poisson(np.exp(1.5 + rng.normal(0, 0.3, 40)[DATA.g])))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The basis")
        assert CMPRegression("y ~ s(x)", data, family="Poisson").fit(**by("g")).converged


def test_a_smooth_of_the_clusters_own_covariate_is_named():
    data = DATA.assign(z=np.random.default_rng(0).uniform(size=40)[DATA.g])
    with pytest.warns(problems.FitWarning) as caught:
        CMPRegression("y ~ s(z)", data, family="Poisson").fit(**by("g"))
    assert any("s(z) varies mostly between the clusters" in str(x.message) for x in caught)


def test_a_bootstrap_names_a_coefficient_of_one_cluster():
    fit = CMPRegression("y ~ I(g == 0)", DATA, family="Poisson").fit()
    with pytest.warns(problems.FitWarning) as caught:
        fit.bootstrap(10, groups="g", random_seed=0, progressbar=False)
    assert "'I(g == 0)' rest on one or two clusters" in str(caught[0].message)
