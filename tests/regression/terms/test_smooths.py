"""Smooths, where the truth is known. test_fields.py has the fits of mgcv."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pymc_cmp import CMPRegression, problems
from pymc_cmp.stats import cmpmean

pytestmark = pytest.mark.filterwarnings("error::pymc_cmp.problems.FitWarning")


def curve(x, waves=1):
    return 2 + 0.6 * np.sin(2 * np.pi * waves * x)


def simulate(size=300, waves=1, seed=0):
    rng = np.random.default_rng(seed)
    x, z = rng.random((2, size))
    y = cmpmean.rvs(np.exp(curve(x, waves)), 0.7, random_state=rng)
    return pd.DataFrame({"x": x, "z": z, "y": y, "f": rng.choice(["a", "b"], size)})


DATA, GRID = simulate(), pd.DataFrame({"x": np.linspace(0.05, 0.95, 19), "z": 0.5, "f": "a"})


@pytest.mark.parametrize("family", ["CMPmean", "CMPmu", "CMP", "Poisson"])
@pytest.mark.parametrize("term", ["s(x)", "s(x, bs='ps')", "f + s(x, by=f, bs='cr')", "te(x, z)"])
def test_a_curve_is_recovered_and_stored(term, family):
    fit = CMPRegression(f"y ~ {term}", DATA, family=family).fit(reml=True)
    assert_allclose(np.log(found := fit.predict(GRID)), curve(GRID["x"]), atol=0.2)
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(GRID), found)


def test_the_summary_and_the_tables_have_one_test_of_a_smooth():
    fit = CMPRegression("y ~ s(x) + s(z)", DATA).fit()
    table = fit.summary().smooths
    assert table["pvalue"]["s(x)"] < 1e-20 < 0.05 < table["pvalue"]["s(z)"]
    assert table["edf"]["s(z)"] < 2 < 5 < table["edf"]["s(x)"]
    assert_allclose(fit.wald_test_terms().table["pvalue"][table.index], table["pvalue"])
    assert_allclose(fit.drop1()["pvalue"][table.index], table["pvalue"])
    assert fit.drop1()["llf"]["s(z)"] == pytest.approx(fit.model.update("y ~ s(x)").fit().llf)


def test_smooths_of_the_dispersion_and_the_zeros():
    rng, data = np.random.default_rng(1), simulate(3000)
    y = cmpmean.rvs(8, np.sin(6 * data["x"]), random_state=rng)
    data["y"] = y * (rng.random(3000) > 0.1 + 1.6 * (data["z"] - 0.5) ** 2)
    fit = CMPRegression("y ~ 1", data, "~ s(x)", zero_inflation="~ s(z)").fit()
    assert_allclose(fit.predict(GRID, "phi"), np.sin(6 * GRID["x"]), atol=0.3)
    expected = 0.9 - 1.6 * (GRID["x"] - 0.5) ** 2
    assert_allclose(fit.predict(GRID.assign(z=GRID["x"]), "psi"), expected, atol=0.06)
    assert (fit.summary().smooths["pvalue"][["phi[s(x)]", "psi[s(z)]"]] < 1e-9).all()


def test_a_cyclic_smooth_has_the_period_of_its_bounds():
    data = DATA.assign(month=np.ceil(12 * DATA["x"]))
    fit = CMPRegression("y ~ s(month, bs='cc', lower_bound=0.5, upper_bound=12.5)", data).fit()
    january, december, again = fit.predict(pd.DataFrame({"month": [1, 12, 13]}))
    assert again == pytest.approx(january)
    assert january > 1.1 * december


def test_a_basis_that_is_too_small_is_noticed():
    data = simulate(600, waves=4)
    with pytest.warns(problems.FitWarning, match=r"basis of s\(x\) is too small"):
        CMPRegression("y ~ s(x)", data).fit()
    assert CMPRegression("y ~ s(x, k=20)", data).fit().converged


@pytest.mark.slow
def test_a_bootstrap_refits_the_curve():
    fit = CMPRegression("y ~ s(x) + (1|f)", DATA.assign(f=DATA.index % 15)).fit()
    resampled = fit.bootstrap(60, random_seed=0, progressbar=False)
    one, other = (
        x.get_prediction(GRID, groups="typical").summary_frame() for x in (fit, resampled)
    )
    assert (other["mean_se"] / one["mean_se"]).mean() == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(
    ("term", "cause"),
    [
        ("s(np.round(4 * x))", "only 5 distinct values.*k=5"),
        ("s(x, bs='re')", r"\(1 \| g\)"),
        ("s(x, k=2)", "from 3 up"),
        ("s(f)", r"must hold numbers.*write \(1 \| f\)"),
        ("s(x, f)", r"write f \+ s\(x, by=f\)"),
        ("s(x, kk=4)", "kk"),
        ("s(x) + s(x, k=5)", "twice"),
        ("te(x, z, k=40)", "the limit is 1000"),
    ],
)
def test_bad_input(term, cause):
    with pytest.raises(ValueError, match=cause):
        CMPRegression(f"y ~ {term}", DATA)
