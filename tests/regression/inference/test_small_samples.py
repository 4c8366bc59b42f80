"""t and F. At huge counts a negative binomial's log is normal, as lm and lmer take it."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import linalg, stats

from pymc_cmp import CMPRegression, plots
from pymc_cmp.problems import FitWarning
from pymc_cmp.regression import anova, compare
from pymc_cmp.regression.inference import multiplicity
from tests.data import from_r

pytestmark = pytest.mark.filterwarnings("error")


def nearly_normal(formula, data, values, **options):
    counts = np.round(np.exp(22 + values))
    return CMPRegression(formula, data.assign(y=counts), family="NegativeBinomial", **options)


@pytest.fixture(scope="module")
def oats():
    return from_r("nlme/Oats")[np.arange(72) % 7 > 0].rename(columns={"yield": "z"})


@pytest.fixture(scope="module")
def split_plot(oats):
    model = nearly_normal("y ~ Variety + C(nitro) + (1 | Block/Variety)", oats, oats.z / 8000)
    return pickle.loads(pickle.dumps(model.fit(reml=True)))


def test_a_split_plot_against_lmertest(split_plot):
    table = split_plot.summary().coefficients[:6]
    # The variances' Hessian is that of the last step but one, which leaves this much in the df.
    assert_allclose(table["df"], [11.189, 9.673, 9.673, 41.025, 41.203, 41.527], rtol=0.02)
    assert_allclose(table["P>|t|"][1:4], [0.492462, 0.350408, 0.0010563], rtol=0.02)
    assert_allclose(split_plot.pvalues[:6], table["P>|t|"])
    reach = stats.t.isf(0.025, 9.67256) * 3.61157
    assert_allclose(4000 * split_plot.conf_int().iloc[1], 2.57643 + np.r_[-reach, reach], rtol=5e-3)
    assert_allclose(split_plot.t_test(np.eye(7)[1:3]).df, 9.673, rtol=5e-3)
    deletions = split_plot.drop1()
    for tests in (split_plot.wald_test_terms(type=2).table, deletions[1:3]):
        assert_allclose(tests["statistic"], [1.43765, 29.32106], rtol=5e-3)
        assert_allclose(tests["df_denom"], [9.71348, 41.16479], rtol=0.02)
        assert tests["pvalue"].iloc[0] == pytest.approx(0.283849, rel=5e-3)
    assert deletions[1:3][["llf", "aic"]].isna().all(axis=None)
    # ranova's, whose p-values are not corrected for the boundary.
    assert_allclose(
        deletions[["statistic", "pvalue"]][3:], [[5.327, 0.0105], [4.984, 0.0128]], 0.01
    )


def test_its_pairs_against_emmeans(split_plot):
    pairs = pickle.loads(pickle.dumps(split_plot.marginal_means("Variety"))).pairs()
    assert_allclose(pairs["df"], [9.67, 9.67, 9.80], rtol=5e-3)
    assert_allclose(pairs["pvalue"], [0.7615, 0.6050, 0.2574], atol=2e-3)
    reach = np.log(pairs["ratio_ci_upper"] / pairs["ratio"]) * pairs["ratio"] / pairs["ratio_se"]
    assert reach.iloc[2] == pytest.approx(stats.studentized_range.isf(0.05, 3, 9.8) / 2**0.5, 2e-3)
    assert "Satterthwaite" in str(pairs)


def test_random_slopes_against_lmertest():
    data = from_r("lme4/sleepstudy")[np.arange(180) % 7 > 0]
    fit = nearly_normal("y ~ Days + (Days | Subject)", data, data.Reaction / 20_000).fit(reml=True)
    table = fit.summary().coefficients[:2]
    assert_allclose(
        table[["std err", "df"]] * [4000, 1], [[1.371676, 17.1085], [0.351533, 16.8156]], 5e-3
    )
    band = fit.get_prediction({"Days": [0]}, groups="typical").summary_frame().iloc[0]
    assert_allclose(np.log(band[["mean_ci_lower", "mean_ci_upper"]]), table.iloc[0, -2:])
    assert band["df"] == pytest.approx(17.1085, rel=5e-3)


def test_without_groups_it_is_the_analysis_of_variance(oats):
    large = nearly_normal("y ~ Block + Variety + nitro", oats, oats.z / 8000).fit(reml=True)
    small = large.model.update(". ~ . - Variety").fit(reml=True)
    expected = sm.stats.anova_lm(smf.ols("z ~ Block + Variety + nitro", oats).fit(), typ=2)
    assert_allclose(large.drop1()[["statistic", "pvalue"]][1:].iloc[:, 0], expected["F"][:3], 5e-3)
    table = anova(small, large)
    assert table["df_denom"].iloc[1] == expected.loc["Residual", "df"]
    assert table["pvalue"].iloc[1] == pytest.approx(expected.loc["Variety", "PR(>F)"], rel=0.02)
    assert table[["llf", "aic"]].isna().all(axis=None)


def test_a_dispersion_for_each_treatment_gives_welchs_test():
    data = from_r("datasets/InsectSprays", "spray in ['C', 'F']")[3:]
    model = nearly_normal("y ~ spray", data, data["count"] / 10_000, dispersion="~ spray")
    welch = stats.ttest_ind(*(x for _, x in data.groupby("spray")["count"]), equal_var=False)
    row = model.fit(reml=True).summary().coefficients.iloc[1]
    assert_allclose(row[["t", "df"]], [-welch.statistic, welch.df], rtol=5e-3)


def test_restricted_likelihoods_of_other_fixed_effects_are_never_compared(split_plot):
    model = split_plot.model
    fewer, flat = (
        model.update(". ~ . - Variety"),
        model.update("y ~ Variety + C(nitro) + (1|Block)"),
    )
    with pytest.warns(FitWarning, match="same fixed effects"):
        assert compare(split_plot, fewer.fit(reml=True)).loc["AIC"].isna().all()
    with pytest.raises(ValueError, match="same fixed effects"):
        compare(split_plot, model.fit(), short=True)
    with pytest.raises(ValueError, match="some by maximum likelihood"):
        anova(fewer.fit(), split_plot)
    with pytest.raises(ValueError, match="cannot test at once"):
        anova(model.update("y ~ Variety + (1|Block)").fit(reml=True), split_plot)
    ranks = compare(split_plot, flat.fit(reml=True), short=True)
    assert ranks["dAIC"].iloc[1] == pytest.approx(4.984 - 2, abs=0.03)


@pytest.mark.parametrize("df", [1, 2.5, 12, 300, 1e6])
@pytest.mark.parametrize("levels", [3, 12])
def test_tukeys_tail_is_scipys(levels, df):
    z = np.resize([0.5, 2.5, 4], levels * (levels - 1) // 2)
    found = multiplicity.adjust("tukey", z, z[:, None], np.full(len(z), df), 0.05)[0]
    expected = stats.studentized_range.sf(z[:3] * 2**0.5, levels, df if df < 1e5 else np.inf)
    assert_allclose(found[:3], expected, atol=1e-8 if df < 1e5 else 1e-5)


def test_maximum_likelihood_says_how_often_it_would_reject():
    """In simulations this design rejects 28%, 18% and 25% of true nulls."""
    data = pd.DataFrame({"block": np.repeat(list("wxyz"), 6), "trt": list("abcdef") * 4})
    data["y"] = np.random.default_rng(0).binomial(13, 0.6, 24)
    model = CMPRegression("y ~ block + trt", data, family="CMPmean")

    def tables(**options):
        fit, small = model.fit(**options), model.update("y ~ block").fit(**options)
        pairs = fit.marginal_means("trt").pairs()
        found = fit.wald_test_terms(), fit.drop1(), anova(small, fit), pairs, fit.summary()
        return [" ".join(str(x).split()) for x in (*found, fit.t_test("trt[T.b] = 0"))]

    for text, size in zip(tables(), ["2[78]", "18", "18", "2[4-7]", "14", "14"], strict=True):
        assert re.search(rf"about {size}% of true.*reml=True", text), text
    assert not any("true nulls" in text for text in tables(reml=True))


def test_whole_plots_are_few_however_many_the_rows(split_plot):
    fit = split_plot.model.fit()
    # With 10 degrees of freedom taken for 12, that is P(F > 3.0 * 10 / 12), or 13%.
    assert re.search("of Variety would reject about 1[34]%", fit.wald_test_terms().notes[-1])
    assert "true nulls" not in str(fit.t_test("C(nitro)[T.0.2] = 0"))


def test_ample_data_need_no_caution():
    fit = CMPRegression("total ~ conc + I(conc^2)", from_r("boot/nitrofen")).fit()
    assert "true nulls" not in f"{fit.summary()} {fit.drop1()} {fit.wald_test_terms()}"
    assert type(fit.drop1()) is pd.DataFrame


def test_cr2_is_that_of_rs_sandwich():
    data = from_r("MASS/epil", "subject <= 14 or subject > 52")
    model = CMPRegression("y ~ trt + lbase + lage", data, family="Poisson")
    fit = model.fit(cov_type="CR2", cov_kwds={"groups": "subject"})
    assert_allclose(fit.bse, [0.135911, 0.325358, 0.190903, 0.532047], rtol=1e-5)  # vcovCL's HC2
    with pytest.warns(FitWarning, match="21 clusters.*CR2"):
        assert "CR2" in str(model.fit(cov_type="cluster", cov_kwds={"groups": "subject"}).summary())
    with pytest.raises(ValueError, match="CR2 takes one factor"):
        model.fit(cov_type="CR2", cov_kwds={"groups": ["subject", "period"]})


@pytest.mark.parametrize("absorb", [None, "subject"])
def test_its_degrees_of_freedom_against_dense_algebra(absorb):
    data = from_r("MASS/epil", "subject <= 10 or 52 < subject < 57").eval("x = lbase * period")
    fit = CMPRegression("y ~ period + x", data, family="Poisson", absorb=absorb)
    fit = pickle.loads(pickle.dumps(fit.fit(cov_type="CR2", cov_kwds={"groups": "subject"})))
    members = pd.get_dummies(data.subject).to_numpy()
    x = np.c_[data.period, data.x, members if absorb else np.ones(len(data))]
    x = x * np.sqrt(fit.predict().to_numpy())[:, None]
    rest, vectors = np.eye(len(x)) - x @ np.linalg.pinv(x), []
    for own in members.T:  # Each cluster's term is a square of these vectors times the errors.
        values, axes = np.linalg.eigh(rest[np.ix_(own, own)])
        adjusted = axes * np.where(values > 1e-9, values.clip(1e-9) ** -0.5, 0) @ axes.T
        vectors.append(rest[:, own] @ adjusted @ np.linalg.pinv(x)[:2, own].T)

    def wishart(p):
        p = p @ np.linalg.inv(linalg.sqrtm(np.einsum("gns,gnt->st", p, p)))
        omega, q = np.einsum("gns,hnt->ghst", p, p), p.shape[2]
        total = np.einsum("ghst,ghts", omega, omega) + np.einsum("ghss,ghtt", omega, omega)
        return q * (q + 1) / total

    p, table = np.array(vectors), fit.summary().coefficients.loc[["period", "x"]]
    errors = np.linalg.norm(fit.resid_pearson.to_numpy() @ p, axis=0)
    assert_allclose(table["std err"], errors, rtol=1e-4)
    assert_allclose(table["df"], [wishart(p[..., :1]), wishart(p[..., 1:])], rtol=1e-4)
    joint, eta = fit.wald_test("period = 0, x = 0").table.iloc[0], wishart(p)
    plain = fit.wald_test("period = 0, x = 0", use_f=False).statistic
    assert_allclose(joint[["df_denom", "statistic"]], [eta - 1, plain * (eta - 1) / eta / 2], 1e-4)


@pytest.mark.parametrize(
    "options", [{"reml": True}, {"cov_type": "CR2", "cov_kwds": {"groups": "Block"}}]
)
def test_plots_have_the_wider_intervals(oats, options):
    fit = CMPRegression("z ~ Variety + nitro + (1 | Block)", oats).fit(**options)
    table = (means := fit.marginal_means("Variety")).summary_frame()
    reach = np.log(table["mean_ci_upper"] / table["mean"]) * table["mean"] / table["mean_se"]
    assert_allclose(reach, stats.t.isf(0.025, table["df"]))
    assert plots.marginal_means(means).dataLim.y1 == pytest.approx(table["mean_ci_upper"].max())
    band = fit.get_prediction({"Variety": ["Victory"], "nitro": [0.6]}, groups="typical")
    top = plots.fitted(fit, x="nitro", at={"Variety": "Victory"}, interval="mean").collections[-1]
    expected = band.summary_frame()["mean_ci_upper"].item()
    assert top.get_paths()[0].vertices[:, 1].max() == pytest.approx(expected)


@pytest.fixture(scope="module")
def four_plots():
    data = pd.DataFrame({"b": np.repeat(range(4), 6), "W": np.repeat(["p", "q"], 12)})
    means = 3000 * np.exp(np.repeat([0.15, -0.15, 0.95, 0.65], 6))
    return data.assign(t=list("abc") * 8, y=np.random.default_rng(0).poisson(means))


@pytest.mark.slow
@pytest.mark.parametrize("family", ["CMPmean", "CMP", "Poisson"])
def test_four_whole_plots_leave_two_degrees_of_freedom(four_plots, family):
    fit = CMPRegression("y ~ W + t + (1|b)", four_plots, family=family).fit(reml=True)
    pairs = fit.marginal_means(["W", "t"]).pairs(control=("p", "a"))
    assert_allclose(pairs["df"][2:], 2, rtol=0.03)
    assert (pairs["df"] <= 20).all()
    assert ((pairs["pvalue"] < 0.05) == (pairs["ratio_ci_lower"] > 1)).all()
    sd = fit.variance_components().iloc[0]
    # For normal data, the log of an sd on 2 df has the variance 1 / (2 * 2). CMP's sd is that of
    # log lam, nu times as large, so it also has the variance of log nu, on 18 df within plots.
    relative_error = np.sqrt(1 / 4 + (2 / 18 if family == "CMP" else 0))
    # The interval of the variance is symmetric, by t on 2 df, in the log of a total whose relative
    # error is sqrt(2 / 4 plots). Here that total is in units of the variance.
    total = 2 * relative_error / np.sqrt(2 / 4)
    upper = np.sqrt(1 + total * np.expm1(stats.t.isf(0.025, 2) * np.sqrt(2 / 4)))
    # This neglects the counts' own noise, which is under 0.2% of the variance of a plot's mean.
    assert sd["se"] / sd["estimate"] == pytest.approx(relative_error, rel=5e-3)
    assert sd["ci_upper"] / sd["estimate"] == pytest.approx(upper, rel=5e-3)
    # At so few df, that rule's limit falls short of the exact one by up to 14%.
    exact = np.sqrt(2 / stats.chi2.ppf(0.025, 2))
    assert 0.85 * exact < sd["ci_upper"] / sd["estimate"] < exact
    absorbed = fit.model.update("y ~ t + (1|b)", absorb="W").fit(reml=True)
    tests = absorbed.drop1().loc["absorbed W"], fit.drop1().loc["W"]
    assert_allclose(*(x[["df_denom", "pvalue"]].to_numpy(float) for x in tests), rtol=0.05)
    assert anova(absorbed, fit)["statistic"].iloc[1] == pytest.approx(0, abs=1e-3)


def test_cmp_has_the_cautions_and_the_cr2_of_the_mean(oats):
    texts, tables = [], []
    for family in ("CMP", "CMPmean"):
        model = CMPRegression("z ~ Block + Variety", oats[::2], family=family)
        texts.append(float(re.search(r"about (\d+)%", str(model.fit().drop1()))[1]))
        fit = model.update("z ~ nitro").fit(cov_type="CR2", cov_kwds={"groups": "Block"})
        tables.append(fit.marginal_means("nitro").pairs()[["ratio_se", "df"]])
    assert texts[0] == pytest.approx(texts[1], abs=1)
    # CMP's mean is lam^(1 / nu) + (1 - nu) / (2 nu). With nu near 1/4 and counts near 100, the
    # second term is 1.5% of it, and the two models differ by that order.
    assert_allclose(*tables, rtol=0.03)


def test_a_dispersion_that_rests_on_few_rows_draws_the_caution():
    data = {"g": np.repeat(["a", "b"], [200, 4]), "y": np.random.default_rng(1).poisson(30, 204)}
    fit = CMPRegression("y ~ g", data, "~ g", family="CMPmean").fit()
    # P(|t| > 1.96 * sqrt(3 / 4)) on 3 degrees of freedom is 19%, if all the variance is theirs.
    assert re.search(r"about 1\d%", fit.summary().notes[0])


def test_a_poisson_that_only_maximum_likelihood_rejects():
    data = pd.DataFrame({"block": np.repeat(list("wxyz"), 6), "trt": list("abcdef") * 4})
    data["y"] = np.random.default_rng(3).poisson(8, 24)
    model = CMPRegression("y ~ block + trt", data, family="CMPmean")
    for test in (model.fit().poisson_test, lambda: anova(model.baseline(), model.fit())):
        with pytest.warns(FitWarning, match="the Poisson would reject about (3[5-9]|40)%"):
            test()  # In simulations it is 38%.
    assert "the Poisson would reject" in str(model.fit().summary())
    assert model.fit(reml=True).poisson_test().pvalue > 0.05


@pytest.mark.filterwarnings("ignore::pymc_cmp.problems.FitWarning")
def test_a_weakly_determined_psi_is_not_blamed_on_maximum_likelihood():
    rng, g = np.random.default_rng(21), np.arange(160) % 8
    y = rng.poisson(1.5 * rng.lognormal(0, 0.4, 8)[g] * rng.gamma(2, 0.5, 160))
    data = {"y": y * (rng.random(160) < 0.85), "g": g, "x": g % 2}
    model = CMPRegression("y ~ x + (1|g)", data, family="NegativeBinomial", zero_inflation="~ x")
    fit = model.fit()
    assert model.fit(reml=True).bse.iloc[-1] > 1.3 * fit.bse.iloc[-1]
    odds = fit.marginal_means("x", at={"x": [0, 1]}, which="psi").pairs(scale="odds")
    assert "true nulls" not in str(odds)
