"""Marginal means and their ratios. The values from R are those of emmeans 1.8.4."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pymc_cmp import CMPRegression
from tests.data import from_r
from tests.regression import covariances, variants
from tests.regression.families.brute_force import COUNTS
from tests.sampling import as_idata

pytestmark = pytest.mark.filterwarnings("error::pymc_cmp.problems.FitWarning")
DATA = variants.frame()


def poisson(formula, data=DATA, **options):
    return CMPRegression(formula, data, family="Poisson", **options).fit()


def means(fit, *args, **options):
    return fit.marginal_means(*args, **options).summary_frame()["mean"]


@pytest.fixture(scope="module")
def looms():
    data = from_r("datasets/warpbreaks")
    return data.assign(tension=pd.Categorical(data.tension, list("LMH")))


def test_cars_match_glmmtmb_with_emmeans():
    cars = CMPRegression("carb ~ C(cyl) + C(am) + wt", from_r("datasets/mtcars"), family="CMPmean")
    found = cars.fit().marginal_means("cyl")
    table, pairs = found.summary_frame(), found.pairs()
    assert table.index.tolist() == [4, 6, 8]
    assert table.columns.tolist() == ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
    assert_allclose(table["mean"], [1.601735, 3.566962, 3.575543], rtol=1e-5)
    assert_allclose(table["mean_se"], [0.274928, 0.402010, 0.390239], rtol=1e-4)
    assert pairs.index.tolist() == ["4 / 6", "4 / 8", "6 / 8"]
    assert_allclose(pairs["ratio"], [0.449047, 0.447970, 0.997600], rtol=1e-5)
    assert_allclose(pairs["ratio_se"], [0.088558, 0.105407, 0.164820], rtol=1e-4)
    assert_allclose(pairs["pvalue"], [0.0001, 0.0019, 0.9999], atol=5e-5)
    assert "wt = 3.217" in str(found)
    assert found.averaged == {"am": [0, 1]}


def test_slices_and_adjustments_match_emmeans(looms):
    fit = poisson("breaks ~ wool * tension", looms)
    table = fit.marginal_means("tension").summary_frame()
    assert_allclose(table["mean"], [35.460637, 26.280538, 21.473210], rtol=1e-6)
    assert_allclose(table.loc["L"], [35.460637, 1.4218315, 32.780586, 38.359802], rtol=1e-6)

    sliced = fit.marginal_means("tension", by="wool")
    tukey, holm = sliced.pairs(), sliced.pairs("holm")
    assert tukey.index[3] == ("B", "L / M")
    ratios = [1.85648148, 1.81447964, 0.97737557, 0.98069498, 1.50295858, 1.53254438]
    assert_allclose(tukey["ratio"], ratios, rtol=1e-7)
    lower = [1.5232926, 1.4910038, 0.78104089, 0.79735327, 1.190985, 1.2155218]
    assert_allclose(tukey["ratio_ci_lower"], lower, rtol=1e-5)
    pvalues = [7.0943e-13, 3.4613e-12, 0.96895669, 0.97349337, 1.2002064e-4, 4.6910365e-5]
    assert_allclose(tukey["pvalue"], pvalues, rtol=1e-4, atol=1e-13)
    lower = [1.5168421, 1.4847365, 0.77729257, 0.79382089, 1.1850555, 1.2094934]
    assert_allclose(holm["ratio_ci_lower"], lower, rtol=1e-6)
    pvalues = [6.8866e-13, 2.29264e-12, 0.81096817, 0.82528562, 8.1075532e-5, 4.7352555e-5]
    assert_allclose(holm["pvalue"], pvalues, rtol=1e-4)
    assert sliced.pairs("none")["pvalue"].iloc[5] == pytest.approx(pvalues[5] / 3, rel=1e-4)

    dunnett = sliced.pairs(control="M")
    assert dunnett.loc["A"].index.tolist() == ["L / M", "H / M"]
    assert_allclose(dunnett["ratio_ci_lower"], [1.541511, 0.828713, 0.806246, 0.523999], rtol=1e-3)
    assert_allclose(dunnett["pvalue"], [4.6e-13, 0.956784, 0.966099, 3.149e-5], rtol=0.02)


def test_a_quasi_poisson_fit_uses_students_t(looms):
    fit = CMPRegression("breaks ~ wool + tension", looms).baseline("quasi-Poisson")
    pairs = fit.marginal_means("tension").pairs()
    assert_allclose(pairs["ratio_ci_lower"], [1.02103702, 1.22087689, 0.86627128], rtol=1e-5)
    assert_allclose(pairs["pvalue"], [0.033596, 0.00076011, 0.349794], rtol=1e-3)


@pytest.mark.slow
@variants.every_variant
def test_the_mean_is_that_of_the_observed_count(name):
    fit, data = variants.fitted(name), variants.frame(name)
    x = np.average(data.x, weights=data.w if "weights" in name else None)
    # With zeros the two cells' means are averaged; otherwise their predictors are.
    halves = [0, 1] if "hurdle" in name or "inflated" in name else [0.5]
    rows = [[1, x, b, c, h] for b, c in [(0, 0), (1, 0), (0, 1)] for h in halves]

    def expected(params):
        cells = [variants.pmf(name, params, row) @ COUNTS for row in rows]
        return np.reshape(cells, (3, -1)).mean(axis=1)

    def assert_matches(table, function):
        slopes = variants.jacobian(function, fit.params)
        errors = np.sqrt(np.diag(slopes @ covariances.stored(name) @ slopes.T))
        assert_allclose(table.iloc[:, 0], function(fit.params), rtol=1e-8)
        assert_allclose(table.iloc[:, 1], errors, rtol=covariances.accuracy(name, 1e-5))

    found = fit.marginal_means("g")
    assert_matches(found.summary_frame(), expected)
    assert_matches(found.pairs(control="a"), lambda p: expected(p)[1:] / expected(p)[0])


def test_new_groups_raise_the_mean_by_half_the_variance():
    fit = variants.fitted("CMPmean, groups")
    rise = np.exp(fit.cov_re["site"].iloc[0, 0] / 2)
    assert_allclose(means(fit, "g", groups="new"), rise * means(fit, "g"), rtol=1e-7)


def test_a_posterior_gives_percentiles_and_probabilities():
    beta = np.random.default_rng(0).normal([1, 0.3, 0.1], 0.1, (2, 500, 3))
    terms = {"term": ["Intercept", "x", "h[T.yes]"]}
    idata = as_idata({"beta": beta}, coords=terms, dims={"beta": ["term"]})
    model = CMPRegression("y ~ x + h", DATA, family="Poisson")
    found = model.marginal_means(idata, "h", at={"x": 2})
    draws, ratios = np.exp(beta @ [1, 2, 1]), np.exp(beta[..., 2])
    expected = [draws.mean(), draws.std(ddof=1), *np.quantile(draws, [0.05, 0.95])]
    assert_allclose(found.summary_frame(0.1).loc["yes"], expected)
    pair = found.pairs(control="no").loc["yes / no"]
    assert pair["prob_above_1"] == (ratios > 1).mean()
    assert pair["ratio_ci_upper"] == pytest.approx(np.quantile(ratios, 0.975))
    with pytest.raises(ValueError, match="no p-values to adjust"):
        found.pairs("holm")
    pd.testing.assert_frame_equal(found.pairs("dunnett"), found.pairs("mvt"))  # As that advises.


@pytest.mark.parametrize(
    ("formula", "options"),
    [("y ~ h", {"exposure": "w"}), ("y ~ h + offset(log(w))", {})],
)
def test_an_exposure_is_one_unless_it_is_set(formula, options):
    fit, totals = poisson(formula, **options), DATA.groupby("h")[["y", "w"]].sum()
    assert_allclose(means(fit, "h"), totals.y / totals.w)
    assert_allclose(means(fit, "h", at={"w": 10}), 10 * totals.y / totals.w)
    assert "w = 10" in str(fit.marginal_means("h", at={"w": 10}))


def test_covariates_are_held_before_they_are_transformed():
    fit, x = poisson("y ~ h + log(x) + I(x^2)"), DATA.x.mean()
    assert means(fit, "h")["no"] == pytest.approx(np.exp(fit.params @ [1, 0, np.log(x), x**2]))
    both = fit.predict(pd.DataFrame({"h": "no", "x": [1, 2]}))
    assert means(fit, "h", at={"x": [1, 2]})["no"] == pytest.approx(np.sqrt(both.prod()))
    assert_allclose(means(fit, "x", at={"x": [1, 2], "h": "no"}), both)


def test_every_formula_is_averaged():
    data = variants.frame("inflated")
    fit = poisson("y ~ g", data, zero_inflation="~ h")
    psi = np.mean(1 / (1 + np.exp(-fit.params.iloc[3] - fit.params.iloc[4] * np.r_[0, 1])))
    assert means(fit, "g")["a"] == pytest.approx(psi * np.exp(fit.params["Intercept"]))


def test_truths_are_factors_and_row_order_does_not_matter():
    data = DATA.assign(h=DATA.h == "yes").sample(frac=1, random_state=1)
    assert_allclose(means(poisson("y ~ g * h", data), "g"), means(poisson("y ~ g * h"), "g"))


def test_an_empty_cell_has_no_mean():
    data = DATA.query("g != 'c' or h != 'yes'")
    with pytest.warns(UserWarning, match="collinear"):
        fit = poisson("y ~ g * h", data, collinear="drop")
    with pytest.warns(UserWarning):
        found = fit.marginal_means("g")
    cells = data.groupby(["g", "h"]).y.mean().unstack()
    assert_allclose(found.summary_frame()["mean"], np.sqrt(cells.prod(axis=1, skipna=False)))
    assert found.pairs()["pvalue"].notna().tolist() == [True, False, False]


def test_many_factors_cost_little():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.choice(list("abcd"), (400, 20))).add_prefix("f")
    fit = poisson("y ~ " + " + ".join(data), data.assign(y=rng.poisson(3, 400)))
    expected = np.exp(fit.params.iloc[0] + fit.params.iloc[4:].sum() / 4)
    assert means(fit, "f0")["a"] == pytest.approx(expected)


def test_labels_are_escaped_and_the_means_are_stored():
    data = DATA.assign(g="<b>" + DATA.g, h="<i>" + DATA.h)
    found = poisson("y ~ g + h", data).marginal_means("g")
    html = found._repr_html_()
    assert "&lt;b&gt;a" in html
    assert "&lt;i&gt;no" in html
    assert "<b>a" not in html
    assert "<i>" not in html
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(found)).pairs(), found.pairs())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.marginal_means("G"), "Did you mean 'g'"),
        (lambda fit: fit.marginal_means("site"), "only groups the rows"),
        (lambda fit: fit.marginal_means("x"), "Say which to compare"),
        (lambda fit: fit.marginal_means("g", by="g"), "others in by="),
        (lambda fit: fit.marginal_means("g", at={"z": 1}), "'z' is not a covariate"),
        (lambda fit: fit.marginal_means("g", at={"h": "maybe"}), "maybe"),
        (lambda fit: fit.marginal_means("g", at={"x": np.nan}), "at must give 'x'"),
        (lambda fit: fit.marginal_means("g", groups="fitted"), "of no one group"),
        (lambda fit: fit.marginal_means("x", at={"x": range(20_000)}), "limit is 10,000"),
        (lambda fit: fit.marginal_means("x", at={"x": np.arange(300) / 99}).pairs(), "limit is"),
        (lambda fit: fit.marginal_means("g", at={"g": "a"}).pairs(), "only one mean"),
        (lambda fit: fit.marginal_means("g").pairs("tuckey"), "Did you mean 'tukey'"),
        (lambda fit: fit.marginal_means("g").pairs(control="z"), "not a level"),
        (lambda fit: fit.marginal_means("g").pairs("dunnett"), "Use adjust='tukey'"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(variants.fitted("CMPmean, groups"))
