"""Wald tests, dropped terms and rate ratios."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

from pymc_cmp import CMPRegression, problems
from tests.data import from_r
from tests.regression import covariances, variants

pytestmark = pytest.mark.filterwarnings("error::pymc_cmp.problems.FitWarning")
DATA = variants.frame()
FORMULA = "y ~ g + h + x"


@pytest.fixture(scope="module")
def pair():
    theirs = sm.GLM.from_formula(FORMULA, DATA, family=sm.families.Poisson()).fit(tol=1e-13)
    return CMPRegression(FORMULA, DATA, family="Poisson").fit(), theirs


HYPOTHESES = [
    "x",
    "x = 0.2, g[T.b] = g[T.c]",
    "2 * x - (g[T.b] + g[T.c]) / 2 = 1e-1",
    "g[T.b] = g[T.c] = 0",
    ["x = 0", "h[T.yes] = 0.1"],
    {"x": 0.25},
    [0, 1, -1, 0, 0],
    np.eye(5)[1:3],
    (np.eye(5)[1:3], [0.3, 0.1]),
]


@pytest.mark.parametrize("hypothesis", HYPOTHESES, ids=str)
@pytest.mark.parametrize("small", [False, True])
def test_hypotheses_match_statsmodels(pair, hypothesis, small):
    ours, theirs = (fit.t_test(hypothesis, use_t=small) for fit in pair)
    for name in ("effect", "sd", "tvalue", "pvalue"):
        assert_allclose(getattr(ours, name), np.ravel(getattr(theirs, name)), rtol=1e-6)
    assert_allclose(ours.conf_int(0.1), theirs.conf_int(0.1), rtol=1e-6)
    ours, theirs = (fit.wald_test(hypothesis, use_f=small, scalar=True) for fit in pair)
    assert_allclose([ours.statistic, ours.pvalue], [theirs.statistic, theirs.pvalue], rtol=1e-6)


@pytest.mark.parametrize(
    "options",
    [{"cov_p": np.eye(5) / 30 + 0.01}, {"invcov": np.diag([9.0, 4])}, {"df_constraints": 1}],
    ids=lambda options: next(iter(options)),
)
def test_wald_options_match_statsmodels(pair, options):
    ours, theirs = (fit.wald_test("x, g[T.b]", scalar=True, **options) for fit in pair)
    assert_allclose([ours.statistic, ours.pvalue], [theirs.statistic, theirs.pvalue], rtol=1e-6)


@pytest.mark.parametrize("options", [{}, {"skip_single": True}, {"combine_terms": ["g"]}], ids=str)
def test_terms_match_statsmodels(pair, options):
    ours, theirs = (fit.wald_test_terms(scalar=True, **options).table for fit in pair)
    assert [label.removesuffix(", combined") for label in ours.index] == theirs.index.tolist()
    assert_allclose(ours, theirs[ours.columns].astype(float), rtol=1e-5)


def test_a_redundant_constraint_is_not_counted(pair):
    test = pair[0].wald_test("g[T.b] = 0, g[T.c] = 0, g[T.b] = g[T.c]")
    assert test.df_num == 2
    assert test.statistic == pytest.approx(pair[1].wald_test(np.eye(5)[1:3], scalar=True).statistic)


def test_cars_match_glmmtmb_with_car():
    cars = CMPRegression("carb ~ C(cyl) + C(am) + wt", from_r("datasets/mtcars"), family="CMPmean")
    fit, terms = cars.fit(), ["C(cyl)", "C(am)", "wt"]
    dropped = fit.drop1()
    assert dropped.index.tolist() == ["<none>", *terms]
    assert_allclose(dropped.loc[terms, "statistic"], [15.1675, 16.7400, 5.6819], atol=1e-4)
    assert dropped.loc["C(cyl)", "pvalue"] == pytest.approx(stats.chi2.sf(15.1675, 2), rel=1e-4)
    wald = [16.9693, 21.6072, 6.5239]
    assert_allclose(fit.wald_test_terms().table.loc[terms, "statistic"], wald, rtol=1e-3)


@variants.every_variant
def test_dropping_a_term_is_fitting_without_it(name):
    fit, smaller = variants.fitted(name), variants.model(name).update(". ~ . - g").fit()
    row = fit.drop1().loc["g"]
    assert_allclose([row["df"], row["llf"], row["aic"]], [2, smaller.llf, smaller.aic], rtol=1e-8)
    assert row["pvalue"] == pytest.approx(stats.chi2.sf(2 * (fit.llf - smaller.llf), 2), rel=1e-3)
    b, cov = fit.params.iloc[2:4], covariances.stored(name)[2:4, 2:4]
    found = fit.wald_test_terms().table.loc["g", "statistic"]
    assert found == pytest.approx(b @ np.linalg.solve(cov, b), rel=covariances.accuracy(name, 1e-6))


def test_terms_are_dropped_from_every_formula_on_the_same_rows():
    data = variants.frame("groups, inflated")
    data.loc[data.index[:9], "x"] = np.nan
    model = CMPRegression("y ~ g * h + x + (1|site)", data, "~ h", zero_inflation="~ w")
    table = model.fit().drop1()
    assert table.index.tolist() == ["<none>", "x", "g:h", "phi[h]", "psi[w]", "(1 | site)"]
    smaller = CMPRegression("y ~ g * h + (1|site)", data.dropna(), "~ h", zero_inflation="~ w")
    assert table.loc["x", "llf"] == pytest.approx(smaller.fit().llf)
    assert table.loc["psi[w]", "llf"] == pytest.approx(model.update(zero_inflation="~1").fit().llf)
    last = table.iloc[-1]
    assert last["pvalue"] == pytest.approx(stats.chi2.sf(last["statistic"], 1) / 2)
    assert "boundary" in last["note"]


def test_rate_ratios(pair):
    text, theirs = str(pair[0].summary(exponentiate=True)), pair[1]
    [line] = (line for line in text.splitlines() if line.startswith("x "))
    numbers = [float(word) for word in line.split()[1:]]
    expected = np.exp([theirs.params["x"], *theirs.conf_int().loc["x"]])
    assert_allclose([numbers[0], *numbers[-2:]], expected, atol=1e-4)
    assert "rate ratios" in text


def test_labels_are_escaped_and_tests_are_stored():
    fit = CMPRegression("y ~ g", DATA.assign(g="<b>" + DATA.g), family="Poisson").fit()
    for test in fit.t_test("g[T.<b>b] = 0"), fit.wald_test("g[T.<b>b] = 0"):
        assert "&lt;b&gt;b" in test._repr_html_()
        assert "<b>b" not in test._repr_html_()
        again = pickle.loads(pickle.dumps(test))
        pd.testing.assert_frame_equal(again.summary_frame(), test.summary_frame())


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        ("g[T.d] = 0", r"Did you mean 'g\[T\.[bc]\]'"),
        ("x * x = 0", "must be linear"),
        ("x > 0", "must be linear"),
        ("1 = 0", "needs a parameter"),
        ("x = 0, x = 1", "contradicts"),
        ([1, 0], "matrix with 5 columns"),
        (None, "matrix with 5 columns"),
    ],
)
def test_bad_hypotheses(pair, hypothesis, message):
    with pytest.raises(ValueError, match=message):
        pair[0].wald_test(hypothesis)


def test_likelihood_ratios_say_when_they_do_not_apply():
    model = CMPRegression(FORMULA, DATA)
    with pytest.raises(ValueError, match="no likelihood"):
        model.baseline("quasi-Poisson").drop1()
    with pytest.warns(problems.FitWarning, match="ignores the robust errors"):
        model.fit(cov_type="HC0").drop1()
