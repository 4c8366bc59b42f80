"""Tests of whole terms. The values from R are those of Anova(test = "Wald") in car 3.1.5."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from pymc_cmp import CMPRegression, problems
from tests.data import from_r, load
from tests.regression import variants
from tests.regression.support import DROPS_COLUMNS, FEW_CLUSTERS, SITES

pytestmark = pytest.mark.filterwarnings(
    "error::pymc_cmp.problems.FitWarning", FEW_CLUSTERS, DROPS_COLUMNS
)


def poisson(formula, data, **options):
    return CMPRegression(formula, data, family="Poisson", **options).fit()


def statistics(fit, **options):
    return fit.wald_test_terms(**options).summary_frame()["statistic"]


def test_both_types_match_car():
    fit = poisson("Days ~ Eth * Sex * Lrn + Age", from_r("MASS/quine"))
    second = [130.33339, 15.89471, 44.16033, 169.87604, 12.00271, 19.16983, 0.29849, 96.45709]
    third = [1026.76898, 1.12583, 24.51488, 100.07174, 169.87604, 13.26679, 101.86351, 43.17051]
    assert_allclose(statistics(fit, type=2), second, atol=1e-5)
    assert_allclose(statistics(fit)[:-1], third, atol=1e-5)
    fit = poisson("carb ~ wt * C(am) + hp", from_r("datasets/mtcars"))
    assert_allclose(statistics(fit, type=2), [0.83127, 1.47828, 1.69805, 0.46462], atol=1e-5)


@pytest.mark.parametrize("name", ["CMP, weights", "CMPmean, inflated", "CMPmean, groups"])
def test_type_2_does_not_depend_on_the_coding(name):
    data, formula = variants.frame(name), "y ~ g * x + h" + " + (1|site)" * ("groups" in name)
    recoded = data.assign(g=data.g.replace("a", "z"), x=data.x - 5)
    fits = [
        CMPRegression(formula, rows, "~ h * x", **variants.VARIANTS[name]).fit()
        for rows in (data, recoded)
    ]
    assert_allclose(*(statistics(fit, type=2) for fit in fits), rtol=2e-3)
    assert abs(np.subtract(*(statistics(fit)["g"] for fit in fits))) > 0.5


def test_the_table_says_where_a_main_effect_was_tested():
    fit = CMPRegression("seeds ~ block + C(water) * C(K)", load("soybean.txt")).fit()
    text = " ".join(str(fit.wald_test_terms()).split())
    assert "C(water) at K = 0; C(K) at water = 37.5" in text
    assert "type=2" in text
    assert fit.wald_test_terms(type=2).table.loc["C(water)", "pvalue"] < 1e-20
    assert "the effect of water depends on K" in str(fit.marginal_means("water"))
    with pytest.raises(ValueError, match="type must be 2 or 3"):
        fit.wald_test_terms(type=1)


@pytest.mark.parametrize("kind", [2, 3])
@pytest.mark.parametrize("formula", ["y ~ trt + site", "y ~ site + trt"])
@pytest.mark.parametrize("names", ["abdc", "abcd", "dcab"])
def test_only_what_can_be_estimated_is_tested(names, formula, kind):
    fit = poisson(formula, SITES.assign(site=np.repeat(list(names), 4)), collinear="drop")
    tests = fit.wald_test_terms(type=kind)
    assert np.isnan(tests.table.loc["trt", "pvalue"])
    assert "trt has no test" in str(tests)
    within = 2 * np.log(4) ** 2 / (1 / 10 + 1 / 40)  # Each treatment's sites total 10 and 40.
    assert_allclose(tests.table.loc["site", ["statistic", "df_constraint"]], [within, 2])


def test_an_arbitrary_coefficient_is_tested_with_a_warning():
    with pytest.warns(problems.AliasWarning, match=r"meaning of 'trt\[T.T\]'"):
        fit = poisson("y ~ trt + site", SITES, collinear="drop")
    for test in fit.t_test, fit.wald_test:
        with pytest.warns(problems.AliasWarning, match="cannot be estimated"):
            test("trt[T.T] = 0")
    assert fit.t_test("site[T.b] = 0").effect == pytest.approx(np.log(4))


def test_a_term_that_clusters_cannot_test_spares_the_others():
    data = variants.frame("groups")
    options = {"cov_type": "cluster", "cov_kwds": {"groups": data.site}}
    with pytest.warns(problems.FewClustersWarning, match=r"of 'Intercept', 'C\(site\)") as caught:
        fit = CMPRegression("y ~ x + C(site)", data, family="Poisson").fit(**options)
    assert "'x'" not in str(caught[-1].message)
    tests = fit.wald_test_terms()
    theirs = smf.poisson("y ~ x + C(site)", data).fit(disp=0, **options)
    assert tests.table.loc["x", "pvalue"] == pytest.approx(theirs.pvalues["x"], rel=1e-5)
    assert np.isnan(tests.table.loc["C(site)", "pvalue"])
    assert "each cluster has a coefficient of its own" in " ".join(str(tests).split())


def test_clustered_tests_count_the_clusters():
    data = variants.frame(rows=60).assign(cluster=np.arange(60) % 12)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": data.cluster}}
    ours = CMPRegression("y ~ x", data, family="Poisson").fit(**options)
    theirs = smf.poisson("y ~ x", data).fit(disp=0, use_t=True, **options)
    test = ours.t_test("x", use_t=True)
    assert test.df == 11
    assert_allclose(test.pvalue, theirs.t_test("x").pvalue, rtol=1e-6)
    expected = theirs.wald_test("x, Intercept", use_f=True, scalar=True).pvalue
    assert ours.wald_test("x, Intercept", use_f=True).pvalue == pytest.approx(expected, rel=1e-5)


def test_a_labelled_frame_is_read_by_its_labels():
    data = variants.frame()
    ours, theirs = poisson("y ~ x + g", data), smf.poisson("y ~ x + g", data).fit(disp=0)
    assert ours.params.index.tolist() != theirs.params.index.tolist()
    matrix = pd.DataFrame([[0, 1, -1, 0], [0, 0, 0, 1]], columns=theirs.params.index)
    expected = theirs.t_test(matrix.to_numpy()).tvalue
    for given in matrix, matrix.iloc[:, 1:]:
        assert_allclose(ours.t_test(given).tvalue, expected, rtol=1e-6)
    with pytest.raises(ValueError, match="'z' is not a parameter"):
        ours.t_test(matrix.assign(z=1))


@pytest.mark.parametrize("name", ["I(x^2)", "I(x**2)", "I( x ^ 2 )", "I(`x`^2)"])
def test_a_term_may_be_spelt_as_in_the_formula(name):
    fit = poisson("y ~ x + I(x^2)", variants.frame())
    assert fit.t_test(f"{name} = 0").pvalue == pytest.approx(fit.pvalues["I(x ** 2)"])
