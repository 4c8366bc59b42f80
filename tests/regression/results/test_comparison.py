import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

from pymc_cmp.regression import CMPRegression, anova, compare
from tests.data import CORPUS, corpus_model, from_r, load
from tests.regression.support import make_frame

pytestmark = pytest.mark.filterwarnings("error")
NITROFEN = ["noffs ~ dose", "noffs ~ dose + I(dose^2)", "noffs ~ dose + I(dose^2) + I(dose^3)"]


def test_anova_gives_the_papers_nitrofen_table():
    models = [CMPRegression(formula, load("nitrofen.txt")) for formula in NITROFEN]
    table = anova(*(model.fit() for model in models[::-1]))
    assert table.n_params.tolist() == [3, 4, 5]
    np.testing.assert_allclose(table.aic, [341.305, 301.900, 298.127], atol=1e-3)
    np.testing.assert_allclose(table.statistic, [np.nan, 41.405, 5.773], atol=1e-3)
    np.testing.assert_allclose(table.pvalue, [np.nan, 1.24e-10, 1.63e-2], rtol=5e-3)
    np.testing.assert_allclose(table.phi, [-0.905, -0.069, 0.047], atol=1e-3)
    table = anova(*(model.baseline() for model in models))
    np.testing.assert_allclose(table.statistic, [np.nan, 67.319, 5.835], atol=1e-3)
    table = anova(*(model.baseline("quasi-Poisson") for model in models))
    np.testing.assert_allclose(table.deviance, [123.929, 56.610, 50.774], atol=1e-3)
    np.testing.assert_allclose(table.F, [np.nan, 60.840, 5.659], atol=2e-3)
    np.testing.assert_allclose(table.pvalue, [np.nan, 5.07e-10, 2.16e-2], rtol=5e-3)
    np.testing.assert_allclose(table.scale, [2.262, 1.106, 1.031], atol=1e-3)


def test_anova_climbs_from_poisson_to_a_dispersion_formula():
    data, formula = load("cotton.txt"), "bolls ~ stage:(defol + I(defol^2))"
    model = CMPRegression(formula, data)
    table = anova(model.baseline(), model.fit(), CMPRegression(formula, data, "~ stage").fit())
    np.testing.assert_allclose(table.statistic, [np.nan, 94.811, 9.216], atol=1e-3)
    np.testing.assert_array_equal(table.df, [np.nan, 1, 4])


def test_anova_refuses_what_it_cannot_test():
    data = make_frame()
    small = CMPRegression("y ~ x", data).fit()
    for other, message in [
        (CMPRegression("y ~ t + g", data).fit(), "not nested"),
        (CMPRegression("y ~ x + g", data, family="CMPmu", exposure="t").fit(), "not nested"),
        (CMPRegression("y ~ x + g", data[1:]).fit(), "same rows"),
        (CMPRegression("y ~ x + g", data, family="CMP").fit(), "families"),
        (small.model.baseline("quasi-Poisson"), "families"),
    ]:
        with pytest.raises(ValueError, match=message):
            anova(small, other)
    with pytest.raises(TypeError, match="two or more fits"):
        anova(small, small.model)


def test_compare_gives_the_papers_cotton_table():
    table = compare("bolls ~ stage:(defol + I(defol^2))", load("cotton.txt"))
    estimates, ratios = (table.xs(name, axis=1, level=1) for name in ("Est", "Est/SE"))
    assert estimates.columns.tolist() == ["Poisson", "CMP", "CMPmu", "quasi-Poisson", "CMPmean"]
    nan, estimates, ratios = np.nan, estimates.iloc[:, :4], ratios.iloc[:, :4]
    np.testing.assert_allclose(estimates.loc["BIC"], [564.718, 474.440, 474.735, nan], atol=1e-3)
    np.testing.assert_allclose(estimates.loc["scale"], [nan, nan, nan, 0.2410], atol=1e-4)
    np.testing.assert_allclose(estimates.loc["phi"], [nan, 1.5847, 1.5817, nan], atol=1e-3)
    np.testing.assert_allclose(ratios.loc["Intercept"], [34.572, 7.759, 74.640, 70.420], rtol=1e-3)


@pytest.mark.parametrize("family", ["Poisson", "quasi-Poisson"])
def test_baselines_match_a_plain_glm_on_repeated_rows(family):
    data = make_frame()
    fit = CMPRegression("y ~ x + g", data, "~ k", exposure="t", weights="w").baseline(family)
    long = data.loc[data.index.repeat(data.w)].reset_index()
    options = {} if family == "Poisson" else {"scale": "X2", "use_t": True}
    glm = smf.glm("y ~ x + g", long, family=sm.families.Poisson(), exposure=long.t)
    glm = glm.fit(tol=1e-13, **options)
    order = fit.params.index
    np.testing.assert_allclose(fit.conf_int(), glm.conf_int().loc[order], rtol=1e-6)
    np.testing.assert_allclose(fit.pvalues, glm.pvalues[order], rtol=1e-4)
    frame = fit.get_prediction(data[:5]).summary_frame()
    expected = glm.get_prediction(data[:5], exposure=data.t[:5].to_numpy()).summary_frame()
    np.testing.assert_allclose(frame[expected.columns], expected, rtol=1e-6)
    np.testing.assert_allclose(frame["var"], glm.scale * frame["mean"])
    assert ("obs_ci_lower" in frame) == (family == "Poisson")
    assert str(fit.summary()).startswith(f"{family} regression")


def test_a_failed_fit_cannot_win():
    case = CORPUS["pscl/bioChemists"]
    with pytest.warns(UserWarning, match="did not converge"):
        table = compare(case["formula"], from_r(case["data"])).xs("Est", axis=1, level=1)
    assert table.loc[["LogLik", "AIC", "BIC"], "CMPmu"].isna().all()
    assert table.loc["Converged"].tolist() == [1, 1, 0, 1, 1]
    assert table.loc["AIC"].idxmin() == "CMPmean"
    assert table.loc["LogLik", "CMPmean"] == pytest.approx(case["llf_CMPmean"], abs=1e-4)


def test_anova_tests_nothing_against_a_failed_fit():
    model = corpus_model("pscl/bioChemists", family="CMPmu")
    with pytest.warns(UserWarning, match=r"no interior maximum|did not converge"):
        table = anova(model.baseline(), model.fit())
    assert table.iloc[1][["aic", "statistic", "pvalue"]].isna().all()


def test_one_model_in_two_spellings_has_no_test():
    fits = [CMPRegression(f, make_frame()).fit() for f in ("y ~ g", "y ~ 0 + g")]
    assert anova(*fits)[["df", "pvalue"]].iloc[1].fillna(-1).tolist() == [0, -1]


def test_group_terms_that_are_nested_under_other_names():
    data = from_r("MASS/epil").assign(late=lambda d: np.where(d.period > 2, "yes", "no"))

    def test(small, large):
        models = [CMPRegression(f"y ~ late + {x}", data, family="Poisson") for x in (small, large)]
        return anova(*(model.fit() for model in models)).iloc[1]

    row = test("(1 | subject/late)", "(late | subject)")
    expected = [0.55448, 1, 0.45649]  # lme4 2.0.6
    np.testing.assert_allclose(
        row[["statistic", "df", "pvalue"]].astype(float), expected, atol=1e-4
    )
    same = test("(1 | subject:late)", "trt + (1 | subject:late)")
    assert test("(1 | subject:late)", "trt + (1 | late:subject)").pvalue == pytest.approx(
        same.pvalue
    )
    with pytest.raises(ValueError, match="not nested"):
        test("(1 | subject:late)", "(lbase | period)")


def test_the_short_form_ranks_the_models():
    case = CORPUS["pscl/bioChemists"]
    data = from_r(case["data"])
    table = compare(case["formula"], data, short=True)
    assert table.index[1] == "NegativeBinomial1"
    table = table.drop("NegativeBinomial1")
    assert table.index.tolist() == ["NegativeBinomial", "CMPmean", "CMP", "Poisson", "CMPmu"]
    rival = smf.negativebinomial(case["formula"], data).fit(disp=0, method="newton")
    expected = [0, 2 * (rival.llf - case["llf_CMPmean"])]
    np.testing.assert_allclose(table["dAIC"][:2], expected, atol=1e-3)
    assert table["Converged"].tolist() == [True] * 4 + [False]
    assert np.isnan(table.loc["CMPmu", "AIC"])
    assert compare("art ~ fem + ment", data, short=True).loc["CMPmu", "note"] == "leans on its edge"


def test_the_short_form_takes_models():
    data = make_frame()
    models = {name: CMPRegression(f"y ~ {name}", data) for name in ("k", "x")}
    table = compare(models, short=True)
    assert table["AIC"].to_dict() == {name: models[name].fit().aic for name in ("x", "k")}
    assert table.index[0] == "x"
    assert "note" not in table
