"""``fit.check()``: its statistics by hand, its advice when followed, and its error rates."""

import pickle
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pymc_cmp import CMPRegression
from tests.regression import variants

SCRIPT = runpy.run_path(str(Path(__file__).parents[3] / "examples" / "check_power.py"))
X, MEAN = SCRIPT["X"], SCRIPT["MEAN"]
LINES = ["dispersion", "zeros", "outliers", "uniformity", "trend"]


def poisson(y, **more):
    return CMPRegression("y ~ x", pd.DataFrame({"y": y, "x": X}, **more), family="Poisson")


@pytest.mark.slow
@variants.every_variant
def test_the_statistics_are_those_of_the_brute_force_pmfs(name):
    data, table = variants.frame(name), variants.fitted(name).check(40).table
    pmfs, weights = variants.row_pmfs(name, data), data.w if "weights" in name else 1 + 0 * data.w
    counts = np.arange(pmfs.shape[1])
    mean = pmfs @ counts
    squares = (data.y - mean) ** 2 / (pmfs @ counts**2 - mean**2)
    assert table.index.tolist() == LINES
    assert table["observed"].iloc[0] == pytest.approx(np.average(squares, weights=weights))
    assert table["observed"].iloc[1] == weights @ (data.y == 0)
    assert table["pvalue"].between(1 / 41, 1).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "draw", "advice", "change"),
    [
        ("dispersion", SCRIPT["underdispersed"], "less.*CMPmean", {"family": "CMPmean"}),
        ("uniformity", SCRIPT["underdispersed"], "CMPmean", {"family": "CMPmean"}),
        ("zeros", SCRIPT["inflated"], "many.*zero_inflation", {"zero_inflation": "~ 1"}),
        (
            "zeros",
            lambda rng: stats.poisson.isf(rng.random(200) * -np.expm1(-MEAN / 2), MEAN / 2),
            "few.*truncated",
            {"truncated": (1, None)},
        ),
        ("trend", SCRIPT["WRONG"]["trend"].draw, "square", {"formula": ". ~ . + I(x^2)"}),
    ],
)
def test_the_advice_mends_the_line(line, draw, advice, change):
    model = poisson(draw(np.random.default_rng(0)))
    assert model.fit().check(59).table["advice"].str.contains(advice)[line]
    assert model.update(**change).fit().check(59).table.loc[line, "advice"] == ""


def test_without_refits_the_dispersion_is_ranked_in_a_chi_squared():
    y = np.random.default_rng(1).poisson(20 * MEAN * np.resize([0.94, 1.06], 200))
    fit = poisson(y).fit()
    row, pearson = fit.check(399, refit=False).table.iloc[0], (fit.resid_pearson**2).sum()
    assert row["observed"] == pytest.approx(pearson / 200)
    assert row["expected"] == pytest.approx(stats.chi2.median(200) / 200, abs=0.02)
    assert row["pvalue"] == pytest.approx(2 * stats.chi2.sf(pearson, 200), abs=0.05)


@pytest.mark.parametrize("term", ["C(g)", "(1 | g)"])
def test_without_refits_many_effects_do_not_look_like_too_little_spread(term):
    rng, g = np.random.default_rng(0), np.arange(200) // 2
    data = {"y": rng.poisson(30 * rng.lognormal(0, 0.5, 100)[g]), "g": g}
    fit = CMPRegression(f"y ~ {term}", data, family="Poisson").fit()
    row = fit.check(99, refit=False).table.loc["dispersion"]
    assert row["observed"] < stats.chi2.ppf(1e-4, 200) / 200 and row["pvalue"] > 0.05


def test_an_outlier_is_named_as_text():
    y = SCRIPT["WRONG"]["outliers"].draw(np.random.default_rng(0))
    found = poisson(y, index=[f"<b>{k}" for k in range(200)]).fit().check(59)
    assert "<b>100" in str(found)
    assert "&lt;b&gt;100" in found._repr_html_()
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(found)).summary_frame(), found.table)


def test_a_seed_gives_the_same_table_and_too_few_simulations_are_refused():
    fit = variants.fitted("CMPmu")
    first, again, other = (fit.check(40, random_seed=seed).table for seed in (1, 1, 2))
    assert first.equals(again) and not first.equals(other)
    with pytest.raises(ValueError, match="40"):
        fit.check(10)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Poisson, low counts", "groups"])
def test_a_true_model_seldom_fails(name):
    shares = SCRIPT["failures"](SCRIPT["TRUE"][name], 40, 40)
    assert (40 * shares).max() <= stats.binom.isf(0.001, 40, 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("line", LINES)
def test_each_line_catches_its_misfit(line):
    assert SCRIPT["failures"](SCRIPT["WRONG"][line], 15, 59)[line] >= 0.8
