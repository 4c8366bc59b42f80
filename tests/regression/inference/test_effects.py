"""Slopes, averages over rows, the parts of a model with zeros, and other derived quantities."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

from pymc_cmp import CMPRegression
from pymc_cmp.problems import AliasWarning, BoundaryWarning, FitWarning
from pymc_cmp.regression.estimates import base
from tests.data import MARGINS, from_r
from tests.regression.support import make_frame
from tests.regression.terms.fields import counts
from tests.sampling import as_idata

ARTICLES, EPIL = from_r("pscl/bioChemists"), from_r("MASS/epil")
CURVED = "art ~ fem * (ment + I(ment^2)) + mar + kid5"


def matches(table, name, rtol=1e-4):
    table = table if isinstance(table, pd.DataFrame) else table.summary_frame()
    assert_allclose(table.iloc[:, :2], np.array(MARGINS[name])[:, :2], rtol=rtol)


def test_slopes_match_emtrends():
    fit = CMPRegression(CURVED, ARTICLES.eval("ment = ment / 50"), family="NegativeBinomial").fit()
    matches(slopes := fit.marginal_slopes("ment", by="fem"), "trends")
    matches(pickle.loads(pickle.dumps(slopes)).pairs(), "trend_pairs")


def test_averages_over_rows_match_marginaleffects():
    fit = CMPRegression(CURVED, ARTICLES, family="Poisson", exposure="phd").fit()
    matches(fit.marginal_means("fem", over="data"), "predictions")
    change = {"control": "Men", "scale": "difference"}
    matches(fit.marginal_means("fem", "mar", over="data").pairs(**change), "comparisons")
    women = ARTICLES.query("fem == 'Women'")
    matches(fit.marginal_means("fem", over=women, total=True).pairs(**change), "total")
    matches(fit.marginal_slopes("ment", "fem", over="data", scale="response"), "slopes")
    matches(fit.marginal_slopes("ment", over="data"), "link_slopes")


def test_an_optimum_matches_car():
    fit = CMPRegression("art ~ ment + I(ment^2)", ARTICLES, family="Poisson").fit()
    found = fit.derive(lambda b: {"peak": -b["ment"] / (2 * b["I(ment^2)"])})
    assert_allclose(found.loc["peak"], MARGINS["optimum"], rtol=1e-6)
    with pytest.raises(KeyError, match="Did you mean 'ment'"):
        fit.derive(lambda b: b["mnet"])


def test_both_parts_of_a_model_with_zeros_match_emmeans():
    options = {"family": "Poisson", "zero_inflation": "~ fem + ment"}
    fit = CMPRegression("art ~ fem + mar + ment", ARTICLES, **options).fit()
    assert_allclose(fit.marginal_means("fem", which="mu").summary_frame(), MARGINS["cond"], 1e-4)
    extra = np.array(MARGINS["zi"])[:, [0, 1, 3, 2]]
    expected, psi = [1, 0, 1, 1] + extra * [-1, 1, -1, -1], fit.marginal_means("fem", which="psi")
    assert_allclose(psi.summary_frame(), expected, 1e-4)
    new = pd.DataFrame({"fem": ["Men", "Women"], "mar": "Single", "ment": ARTICLES.ment.mean()})
    stored = pickle.loads(pickle.dumps(fit.get_prediction(new, which="psi")))
    assert_allclose(stored.summary_frame(), expected, 1e-4)
    odds = psi.pairs(scale="odds")["odds_ratio"]
    assert_allclose(np.log(odds), -np.diff(special.logit(expected[:, 0])), 1e-3)


@pytest.mark.parametrize("family", MARGINS["r2"])
def test_r2_and_icc_match_performance(family):
    fit = CMPRegression("y ~ lbase + trt + (1 | subject)", EPIL, family=family).fit()
    assert_allclose([*fit.r2(), *fit.icc()], MARGINS["r2"][family], atol=1e-4)


def test_the_linear_negative_binomial_matches_glmmtmb():
    fit = CMPRegression("y ~ lbase + trt + (1 | subject)", EPIL, family="NegativeBinomial1").fit()
    assert_allclose([fit.llf, *fit.params, *fit.bse[:3]], MARGINS["nb1"], rtol=2e-4)


def test_each_levels_coefficients_match_glmmtmb():
    fit = CMPRegression("y ~ lbase + period + (period | subject)", EPIL, family="Poisson").fit()
    table = fit.group_coefficients().loc[[1, 2, 3]]
    assert_allclose(table["estimate"], np.ravel(MARGINS["coef"]), atol=1e-4)
    assert_allclose(table["se"][::2], MARGINS["coef_se"], rtol=1e-3)
    # With slopes, performance takes the counts' own variance at another mean.
    assert_allclose(np.divide(*fit.r2()), np.divide(*MARGINS["r2_slopes"][:2]), atol=1e-4)


DATA = counts("ar1(t)").assign(h=lambda d: np.resize(["a", "b"], len(d)), e=lambda d: 1 + d.east)
DATA["z"] = DATA["y"] * (np.arange(len(DATA)) % 5 > 0)
MODELS = {
    "slopes": ("y ~ h * x + (x | area)", {"exposure": "e"}),
    "series": ("y ~ h + s(x, k=4) + ar1(t)", {"family": "Poisson"}),
    "surface": ("y ~ h + x + matern(east, north)", {"family": "Poisson"}),
    "absorbed": ("y ~ h + x", {"absorb": "area", "family": "NegativeBinomial1"}),
    "hurdle": ("z ~ h + x + (1 | area)", {"hurdle": "~ h", "family": "CMP"}),
    "censored": ("np.minimum(y, 12) ~ h + x", {"censored": (None, 12)}),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_cmp.problems.FitWarning")
@pytest.mark.parametrize("name", MODELS)
def test_averages_are_those_of_each_rows_own_prediction(name):
    fit = CMPRegression(MODELS[name][0], DATA, **MODELS[name][1]).fit()
    means = fit.marginal_means("h", over="data").summary_frame()
    assert_allclose(means["mean"], [fit.predict(DATA.assign(h=h)).mean() for h in "ab"])
    one = fit.marginal_means(None, over=DATA[:1]).summary_frame()
    assert_allclose(one, fit.get_prediction(DATA[:1]).summary_frame().iloc[:, :4], rtol=1e-6)
    above, below = (fit.predict(DATA.assign(x=DATA.x + h)).mean() for h in (1e-6, -1e-6))
    slope = fit.marginal_slopes("x", over="data", scale="response").summary_frame()
    assert_allclose(slope["slope"], (above - below) / 2e-6, rtol=1e-4)
    boot = fit.bootstrap(40, random_seed=1, progressbar=False)
    for estimates in (fit, boot):
        r2 = estimates.r2(0.05)
        assert (r2["ci_lower"] >= 0).all() and (r2["ci_lower"] < r2["ci_upper"]).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_cmp.problems.FitWarning")
@pytest.mark.parametrize("name", MODELS)
def test_the_errors_of_averages_are_those_of_a_bootstrap(name):
    formula, options = MODELS[name]
    fit = CMPRegression(formula, DATA, **options).fit()
    replicates = 400
    boot = fit.bootstrap(replicates, random_seed=1, progressbar=False)
    by_delta_method = fit.marginal_means("h", over="data").summary_frame()["mean_se"]
    by_bootstrap = boot.marginal_means("h", over="data").summary_frame()["mean_se"]
    # The sd of B normal replicates has the relative error 1 / sqrt(2 (B - 1)), which is 3.5%. The
    # delta method leaves out terms of the order of one over the 30 levels. That makes 14% in all.
    monte_carlo_error = 1 / np.sqrt(2 * (replicates - 1))
    tolerance = 3 * monte_carlo_error + 1 / DATA["level"].nunique()
    assert_allclose(by_bootstrap, by_delta_method, rtol=tolerance)


@pytest.mark.parametrize("options", [{"absorb": "area"}, {}])
def test_the_error_of_a_fitted_total_is_that_of_a_poisson_total(options):
    formula = "y ~ x" if options else "y ~ x + (1 | area)"
    fit = CMPRegression(formula, DATA, family="Poisson", **options).fit()
    total = fit.marginal_means(None, over="data", total=True).summary_frame().iloc[0]
    assert_allclose(total[:2], [DATA.y.sum(), DATA.y.sum() ** 0.5], rtol=0.01)


@pytest.mark.filterwarnings("ignore::pymc_cmp.problems.FitWarning")
@pytest.mark.parametrize("zeros", [None, "zero_inflation", "hurdle"])
@pytest.mark.parametrize("family", ["CMPmu", "CMP", "NegativeBinomial1"])
def test_a_posterior_applies_each_function_to_each_draw(family, zeros, monkeypatch):
    reg = CMPRegression("z ~ h + x", DATA, family=family, **{zeros: "~ 1"} if zeros else {})
    rng = np.random.default_rng(0)
    draws = {"beta": rng.normal([1.5, 0.2, 0.1], 0.05, (1, 30, 3))}
    draws |= {
        k: rng.normal(0, 0.1, (1, 30)) for k in reg.__specification__().design.layout.names[3:]
    }
    idata = as_idata(draws, coords={"term": ["Intercept", "h[T.b]", "x"]}, dims={"beta": ["term"]})
    a, b = (reg.posterior_predict(idata, DATA.assign(h=h), "mean").mean("obs")[0] for h in "ab")
    for most in (np.inf, 0):
        monkeypatch.setattr(base, "_MOST_EXACT", most)
        found = reg.marginal_means(idata, "h", over="data").pairs(scale="difference").iloc[0]
        expected = (a - b).mean(), (a - b).std(ddof=1), *np.quantile(a - b, [0.025, 0.975])
        assert_allclose(found, [*expected, (a > b).mean()], rtol=1e-6)
    beta = draws["beta"][0]
    assert_allclose(reg.derive(idata, lambda b: b["x"] ** 2)["estimate"], (beta[:, 2] ** 2).mean())
    if not zeros and family == "NegativeBinomial1":
        assert_allclose(reg.marginal_slopes(idata, "x").summary_frame()["slope"], beta[:, 2].mean())
        assert 0 < reg.r2(idata)["marginal"] < 1
        with pytest.raises(ValueError, match="p-values"):
            reg.marginal_means(idata, "h").letters()


def test_a_step_and_a_season_add_nothing_to_a_slope():
    data = make_frame().assign(time=np.arange(60.0))
    fit = CMPRegression("y ~ time + I(time >= 30) + C(time % 4)", data, family="Poisson").fit()
    for options in ({"over": "data"}, {}, {"at": {"time": 30}}):
        found = fit.marginal_slopes("time", **options).summary_frame().iloc[0, :2]
        assert_allclose(found, [fit.params["time"], fit.bse["time"]], rtol=1e-6)


def test_slopes_along_a_curve_and_slopes_that_cannot_differ():
    fit = CMPRegression("y ~ x + I(x^2) + g", make_frame(), family="Poisson").fit()
    found = fit.marginal_slopes("x", "x", {"x": [-0.5, 0.5]}).summary_frame()["slope"]
    assert_allclose(found, fit.params["x"] + np.array([-1, 1]) * fit.params["I(x ** 2)"])
    pairs = fit.marginal_slopes("x", "g").pairs()
    assert pairs["pvalue"].isna().all()
    assert "No test" in repr(pairs)


@pytest.mark.parametrize(
    ("term", "x", "slopes"),
    [
        ("log1p(x)", np.floor(1.3 ** np.arange(60)) - 1, lambda x: 1 / (1 + x)),
        ("log(x)", 1.3 ** np.arange(60), lambda x: 1 / x),
        ("I(x^2)", np.arange(60.0), lambda x: 2 * x),
        ("I(x % 12)", np.arange(60.0), np.ones_like),
        ("I(x // 1)", np.arange(60.0), np.zeros_like),
        ("I(x * (x >= 30))", np.arange(60.0), lambda x: x >= 30),
        ("I(x.dt.day_of_year)", pd.date_range("2020", periods=60), lambda x: np.ones(60)),
    ],
)
def test_slopes_are_each_rows_derivative(term, x, slopes):
    fit = CMPRegression(f"y ~ {term}", make_frame().assign(x=x), family="Poisson").fit()
    expected = fit.params.iloc[1] * slopes(x)
    found = fit.marginal_slopes("x", over="data", scale="response").summary_frame()["slope"]
    assert_allclose(found, (fit.predict() * expected).mean(), rtol=1e-6)
    found = fit.marginal_slopes("x", "x", {"x": x[[0, 30, -1]]}).summary_frame()["slope"]
    assert_allclose(found, expected[[0, 30, -1]], rtol=1e-6, atol=1e-12)


def test_an_absorbed_covariate_has_no_effect_to_estimate():
    data = DATA.assign(large=DATA["area"].factorize()[0] % 2)
    options = {"family": "Poisson", "absorb": "area", "collinear": "drop"}
    with pytest.warns(AliasWarning):
        fit = CMPRegression("y ~ h * large", data, **options).fit()
    for ask in (fit.marginal_means, fit.marginal_slopes):
        with pytest.warns(AliasWarning, match="hold the effect of 'large'"):
            assert ask("large").summary_frame().isna().all(axis=None)
    ratios = fit.marginal_means("h", by="large").pairs(control="a")["ratio"]
    assert_allclose(np.log(ratios), fit.params[["h[T.b]", "h[T.b]:large"]].cumsum())


def test_subgroups_alone_are_compared():
    data = make_frame()
    fit = CMPRegression("y ~ C(flag) + x", data, family="Poisson", weights=data["w"].values).fit()
    means = data.groupby("flag").apply(lambda d: np.average(d["y"], weights=d["w"]))
    ratio = fit.marginal_means(None, "flag", over="data").pairs()["ratio"]
    assert_allclose(ratio, means[0] / means[1])
    total = fit.marginal_means(None, over=data[:5], total=True).summary_frame()["mean"]
    assert_allclose(total, fit.predict()[:5].sum())


@pytest.mark.filterwarnings("ignore::pymc_cmp.problems.FitWarning")
def test_periods_are_held_at_their_mean():
    data = make_frame()[:59].assign(month=pd.period_range("2000", periods=59, freq="M"))
    fit = CMPRegression("y ~ s(month, k=4)", data, family="Poisson").fit()
    assert_allclose(fit.marginal_means(None).summary_frame()["mean"], fit.predict().iloc[29])
    with pytest.raises(ValueError, match="to_timestamp"):
        fit.marginal_slopes("month")


@pytest.mark.filterwarnings("ignore::pymc_cmp.problems.FitWarning", "error::RuntimeWarning")
def test_estimates_on_a_boundary():
    data = {"y": np.resize([3, 4, 5], 30), "g": np.arange(30) // 6}
    fit = CMPRegression("y ~ 1 + (1 | g)", data, family="NegativeBinomial1").fit()
    assert_allclose(fit.group_coefficients()["estimate"], np.log(4))
    for table in (fit.r2(0.05), fit.icc(0.05)):
        assert (table["estimate"] == 0).all() and table.iloc[:, 1:].isna().all(axis=None)
        assert "share of 0" in repr(table)


def test_weights_count_as_rows():
    data = make_frame()
    weighted = CMPRegression("y ~ g * x", data, family="CMPmean", weights="w").fit()
    plain = CMPRegression("y ~ g * x", data.loc[data.index.repeat(data.w)], family="CMPmean").fit()
    for ask in (
        lambda fit: fit.marginal_means("g", "flag", over="data", total=True).summary_frame(),
        lambda fit: fit.marginal_slopes("x", over="data").summary_frame(),
        lambda fit: fit.r2(0.1),
    ):
        assert_allclose(ask(weighted), ask(plain), rtol=1e-5)


def test_what_cannot_be_estimated_is_nan_with_its_reason():
    data = make_frame().query("g != 'c' or flag == 0")
    with pytest.warns(AliasWarning):
        fit = CMPRegression("y ~ g * C(flag)", data, family="Poisson", collinear="drop").fit()
    with pytest.warns(AliasWarning, match="'c' need a column"):
        means = fit.marginal_means("g", over="data")
    assert means.letters()["letters"].map(bool).tolist() == [True, True, False]
    with pytest.warns(FitWarning, match=r"No row has \('c', 1\)"):
        fit.marginal_means(None, ["g", "flag"], over="data")
    with pytest.warns(AliasWarning, match="dropped as collinear"):
        assert fit.derive(lambda b: b.iloc[-1]).isna().all(axis=None)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.marginal_slopes("g"), "is a factor"),
        (lambda fit: fit.marginal_means("g", over="rows"), "over must be"),
        (lambda fit: fit.marginal_means("g", total=True), "over='data'"),
        (lambda fit: fit.marginal_means("g", which="psi"), "no zero_inflation="),
        (lambda fit: fit.marginal_means("g", "g", over="data"), "pass those as over="),
        (lambda fit: fit.icc(), "no group effects"),
        (lambda fit: fit.group_coefficients(), "no group effects"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(CMPRegression("y ~ g + x", make_frame(), family="Poisson").fit())


def test_a_series_without_a_level_has_no_share_of_the_variance():
    data = from_r("datasets/Seatbelts").assign(t=np.arange(192))
    with pytest.warns(BoundaryWarning, match="drift"):
        fit = CMPRegression("VanKilled ~ law + ar1(t)", data, family="Poisson").fit(reml=True)
    for share in (fit.r2, fit.icc):
        with pytest.warns(BoundaryWarning, match="shares of the variance are NaN"):
            assert share().isna().all()


@pytest.mark.parametrize("over", ["grid", "data"])
@pytest.mark.parametrize("spelling", ["exposure", "offset()"])
def test_a_slope_goes_through_its_own_exposure(spelling, over):
    """The mean is exp(a) days^(1 + b), whose log has the slope (1 + b) / days."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"days": rng.integers(1, 8, 200).astype(float)})
    data["y"] = rng.poisson(3 * data["days"] ** 0.6)
    if spelling == "exposure":
        fit = CMPRegression("y ~ log(days)", data, family="Poisson", exposure="days").fit()
    else:
        fit = CMPRegression("y ~ log(days) + offset(log(days))", data, family="Poisson").fit()
    a, b = fit.params
    days = data["days"] if over == "data" else data["days"].mean()
    slope = fit.marginal_slopes("days", over=over).summary_frame()["slope"]
    np.testing.assert_allclose(slope, np.mean((1 + b) / days), rtol=1e-5)
    means = fit.marginal_means("days", over=over).summary_frame()["mean"]
    np.testing.assert_allclose(means, np.exp(a) * np.arange(1, 8) ** (1 + b))


def test_a_year_that_is_set_brings_its_own_effect():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"year": np.arange(120) // 10})
    data["y"] = rng.poisson(np.exp(2.5 + rng.normal(0, 0.3, 12))[data["year"]])
    fit = CMPRegression("y ~ year + (1 | year)", data, family="Poisson").fit()
    a, b = fit.params
    effect = fit.random_effects["year"]["Intercept"][3]
    half_variance = fit.cov_re["year"].iloc[0, 0] / 2
    means = fit.marginal_means("year", at={"year": [3, 12]}, over="data")
    expected = np.exp([a + 3 * b + effect, a + 12 * b + half_variance])
    np.testing.assert_allclose(means.summary_frame()["mean"], expected)
    assert "not fitted are averaged over" in str(means)
    assert "(1 | year), which has only separate" in str(fit.marginal_slopes("year", over="data"))


def with_a_bound_as_a_covariate():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"litter": np.resize([4, 5, 7], 60), "g": np.resize(list("ab"), 60)})
    data["y"] = rng.binomial(data["litter"], 0.6)
    return CMPRegression("y ~ g + litter", data, family="Poisson", truncated=(0, "litter")).fit()


def test_a_bound_that_is_a_covariate_is_held_at_a_whole_number():
    fit = with_a_bound_as_a_covariate()
    a, _, slope = fit.params
    allowed = np.arange(6)  # The mean litter is 5.33.
    pmf = special.softmax(allowed * (a + 5 * slope) - special.gammaln(allowed + 1))
    assert fit.marginal_means("g").summary_frame()["mean"]["a"] == pytest.approx(allowed @ pmf)


def test_a_slope_says_that_it_holds_its_own_bound_fixed():
    fit = with_a_bound_as_a_covariate()
    with pytest.warns(FitWarning, match="holds the bound fixed"):
        fit.marginal_slopes("litter", over="data")
    means = fit.marginal_means("litter", at={"litter": [5, 6]}, over="data").summary_frame()
    rows = pd.DataFrame({"g": list("ab")})
    assert_allclose(means["mean"], [fit.predict(rows.assign(litter=x)).mean() for x in (5, 6)])


@pytest.mark.parametrize("term", ["(1 | t)", "ar1(t)"])
def test_a_column_that_is_only_a_level_can_be_set_over_the_rows(term):
    data = DATA.assign(t=pd.Timestamp("2024-01-01") + pd.to_timedelta(DATA["t"] % 6, "D"))
    fit = CMPRegression(f"y ~ x + {term}", data, family="Poisson").fit()
    [effects] = fit.random_effects.values()
    expected = np.exp(effects["Intercept"]) * fit.predict(groups="typical").mean()
    means = fit.marginal_means("t", over="data").summary_frame()["mean"]
    assert_allclose(means, expected)
    second_day = fit.marginal_means(
        None, at={"t": data["t"].min() + pd.Timedelta(days=1)}, over="data"
    )
    assert_allclose(second_day.summary_frame()["mean"], expected.iloc[1])
