"""Contrasts of marginal means, and their letters."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pymc_cmp import CMPRegression
from pymc_cmp.regression.inference.margins.letters import compact_letters
from tests.data import MARGINS, from_r


@pytest.fixture(scope="module")
def looms():
    data = from_r("datasets/warpbreaks")
    return CMPRegression("breaks ~ wool * tension", data, family="Poisson").fit()


CALLS = {
    "poly": lambda means: means.contrast("poly"),
    "average": lambda means: means.contrast("average", scale="log"),
    "consecutive": lambda means: means.contrast("consec", "holm", scale="log"),
    "given": lambda means: means.contrast({"a": [1, -0.5, -0.5]}),
    "difference": lambda means: means.pairs(scale="difference"),
    "interaction": lambda means: means.contrast("interaction", scale="log"),
    "crossed": lambda means: means.contrast(["pairwise", "poly"]),
} | {
    name: lambda means, name=name: means.pairs(name, scale="log")
    for name in ("bonferroni", "sidak", "scheffe", "fdr")
}


@pytest.mark.parametrize("name", CALLS)
def test_they_match_emmeans(looms, name):
    found = CALLS[name](looms.marginal_means("tension", by="wool"))
    assert_allclose(found.iloc[:, [0, 1, -1]], MARGINS[name], rtol=1e-5, atol=1e-11)


def test_a_narrow_terminal_hides_no_column(looms):
    table = looms.marginal_means("tension", by="wool").pairs(scale="difference")
    with pd.option_context("display.max_columns", 3, "display.width", 40):
        assert all(column in str(table) for column in table) and "..." not in str(table)


def test_the_covariance_and_the_labels(looms):
    means = looms.marginal_means("tension", by="wool")
    assert_allclose(means.cov_params(), MARGINS["covariance"], atol=1e-6)
    assert means.pairs(scale="difference").index[0] == ("A", "H - L")
    table = means.contrast("interaction")
    assert table.index[0] == "A / B by H / L"
    assert_allclose(np.log(table["ratio"]), np.array(MARGINS["interaction"])[:, 0], rtol=1e-6)
    assert means.contrast("control").equals(means.pairs(control="H"))


def test_weights_may_be_given_by_level(looms):
    means = looms.marginal_means("tension", by="wool")
    frame = pd.DataFrame({"M": [-0.5], "H": [1], "L": [-0.5]}, ["a"])
    for method in (frame, {"a": frame.loc["a"].to_dict()}, [1, -0.5, -0.5], frame.loc["a"]):
        assert_allclose(means.contrast(method)["estimate"], np.array(MARGINS["given"])[:, 0], 1e-6)
    assert "do not sum to 0" in repr(means.contrast({"a": {"H": 1}}))


def test_polynomials_keep_the_spacing_of_numbers():
    dose = np.array([0, 1, 2, 4, 8])
    data = pd.DataFrame({"dose": dose, "y": 3 * 2**dose})
    means = CMPRegression("y ~ C(dose)", data, family="Poisson").fit().marginal_means("dose")
    linear = np.log(2) * np.linalg.norm(dose - dose.mean())
    assert_allclose(means.contrast("poly")["estimate"], [linear, 0, 0, 0], atol=1e-8)


def test_the_letters_match_multcomp():
    fit = CMPRegression("count ~ spray", from_r("datasets/InsectSprays"), family="Poisson").fit()
    assert fit.marginal_means("spray").letters()["letters"].tolist() == MARGINS["letters"]


def test_levels_share_a_letter_exactly_if_they_do_not_differ():
    rng = np.random.default_rng(0)
    for size in rng.integers(1, 10, 200):
        differs = np.triu(rng.random((size, size)) < rng.random(), 1)
        letters = compact_letters(differs | differs.T)
        assert all(letters)
        for i, j in itertools.combinations(range(size), 2):
            assert set(letters[i]).isdisjoint(letters[j]) == differs[i, j]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda means: means.contrast("ploy"), "Did you mean 'poly'"),
        (lambda means: means.contrast({"a": [1, -1]}), "a number for each of 'H', 'L', 'M'"),
        (lambda means: means.contrast({"a": {"X": 1}}), "'X' is not a level"),
        (lambda means: means.contrast("poly", "tukey"), "for all pairs"),
        (lambda means: means.contrast("interaction"), "two factors"),
        (lambda means: means.contrast("consecutive", control="L"), "have no control"),
        (lambda means: means.pairs(scale="odds"), "no scale='odds'"),
    ],
)
def test_bad_input(looms, call, message):
    with pytest.raises(ValueError, match=message):
        call(looms.marginal_means("tension"))
