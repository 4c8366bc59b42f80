"""Absorbed factors, against the same model with a column for each level, and statsmodels."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from pymc_cmp import CMPRegression, plots, problems
from pymc_cmp.regression import anova, compare
from tests.data import from_r
from tests.regression import variants
from tests.regression.support import DROPS_COLUMNS, FEW_CLUSTERS

pytestmark = pytest.mark.filterwarnings(
    "error",
    FEW_CLUSTERS,
    "ignore:The panel is short",
    "ignore:Dropped",
    "ignore:Keyword arguments",
    DROPS_COLUMNS,
)
QUIET = {"random_seed": 1, "progressbar": False}


def panel(firms=14, years=6, level=2.0, seed=0):
    """Unbalanced, with a covariate that follows the firms' effects. A state holds two firms."""
    rng = np.random.default_rng(seed)
    firm, year = np.divmod(np.arange(firms * years), years)
    a, b = rng.normal(0, 0.5, firms), rng.normal(0, 0.2, years)
    data = pd.DataFrame(
        {"firm": firm, "year": 2000 + year, "state": firm // 2, "size": a[firm] ** 2}
    )
    data["x"], data["g"] = a[firm] + rng.normal(size=len(data)), rng.choice(list("abc"), len(data))
    data["y"] = rng.poisson(
        np.exp(level + a[firm] + b[year] + 0.3 * data.x) * rng.gamma(8, 1 / 8, len(data))
    )
    return data.sample(frac=0.9, random_state=0)


def both(terms, data, absorb=("firm", "year"), fit=None, **options):
    dummies = "".join(f" + C({name})" for name in absorb)
    options = {"family": "CMPmean"} | options
    ours = CMPRegression(f"y ~ {terms}", data, absorb=list(absorb), **options)
    theirs = CMPRegression(f"y ~ {terms}{dummies}", data, **options | {"collinear": "drop"})
    return ours.fit(**fit or {}), theirs.fit(**fit or {})


def assert_same(ours, theirs, rtol=1e-6):
    names = ours.params.index
    assert ours.converged
    assert not names.str.contains("^Intercept|firm|year").any()
    assert (ours.df_resid, ours.df_model) == (theirs.df_resid, theirs.df_model)
    assert (ours.llf, ours.aic, ours.bic) == pytest.approx(
        (theirs.llf, theirs.aic, theirs.bic), abs=rtol
    )
    assert_allclose((ours.params - theirs.params[names]) / ours.bse, 0, atol=10 * rtol)
    assert_allclose(ours.bse, theirs.bse[names], rtol=10 * rtol)


@pytest.fixture(scope="module")
def pair():
    return both("x + g", panel())


@pytest.mark.parametrize("name", [k for k in variants.VARIANTS if "groups" not in k])
@pytest.mark.parametrize("absorb", [["site"], ["site", "h"]])
def test_every_family_has_the_fit_of_its_dummies(name, absorb):
    assert_same(*both("x + g", variants.frame(name), absorb, **variants.VARIANTS[name]))


def test_statsmodels_with_an_exposure_and_two_way_clusters():
    data = panel(30, 12).assign(t=lambda d: 1 + d.firm % 3 + d.year % 2)
    theirs = smf.poisson("y ~ x + g + C(firm) + C(year)", data, exposure=data.t)
    model = CMPRegression(
        "y ~ x + g", data, family="Poisson", exposure="t", absorb=["firm", "year"]
    )
    for kind, groups in [
        ("nonrobust", None),
        ("HC0", None),
        ("cluster", "state"),
        ("cluster", ["firm", "year"]),
    ]:
        own, given = (
            {"groups": x} if groups else None for x in (groups, data[groups or []].to_numpy())
        )
        fit, expected = (
            model.fit(cov_type=kind, cov_kwds=own),
            theirs.fit(disp=0, cov_type=kind, cov_kwds=given),
        )
        names = fit.params.index
        assert_allclose(fit.params, expected.params[names], rtol=1e-7)
        assert_allclose(fit.cov_params(), expected.cov_params().loc[names, names], rtol=1e-5)
    assert fit.t_test("x", use_t=True).df == 11
    assert "30 by 12 clusters" in str(fit.summary())


@pytest.mark.parametrize("nodes", [1, 7])
def test_beside_group_effects(nodes):
    data = panel(10, 8).assign(batch=lambda d: (d.firm + d.year) % 12)
    data["y"] = np.random.default_rng(0).poisson(data.y * np.exp(np.sin(data.batch)) / 3)
    options = {"family": "Poisson", "fit": {"quadrature": nodes}}
    ours, theirs = both("x + (1 | batch)", data, ["firm"], **options)
    assert_same(ours, theirs, 2e-4)
    assert_allclose(ours.cov_re["batch"], theirs.cov_re["batch"], rtol=1e-3)
    assert list(ours.random_effects) == ["batch"]


@pytest.mark.parametrize(
    ("absorb", "query"),
    [
        (["state", "firm"], "x == x"),
        (["firm", "year"], "(firm < 7) == (year < 2003)"),
        (["firm", "year", "age"], "x == x"),
        (["firm", "cell"], "x == x"),
    ],
)
def test_nested_unconnected_and_dependent_factors(absorb, query):
    data = panel(20).assign(
        age=lambda d: d.year - d.firm % 4, cell=lambda d: d.firm // 5 * 9 + d.year
    )
    ours, theirs = both("x", data := data.query(query), absorb)
    assert_same(ours, theirs)
    indicators = pd.get_dummies(data[absorb].astype(str)).to_numpy(float)
    assert ours.df_model == np.linalg.matrix_rank(indicators)
    assert_allclose(ours.predict(data), theirs.predict(), rtol=1e-6)


def test_levels_of_unconnected_sets_cannot_be_combined():
    fit, _ = both("x", panel(20).query("(firm < 7) == (year < 2003)"))
    with pytest.warns(problems.AliasWarning, match="Rows 1 combine absorbed levels"):
        found = fit.predict({"x": [0, 0], "firm": [2, 2], "year": [2001, 2004]})
    assert found.isna().tolist() == [False, True]


def test_a_combination_of_columns():
    data = panel(20).assign(cell=lambda d: d.firm // 5 * 9 + d.year, region=lambda d: d.firm // 5)
    assert_same(
        CMPRegression("y ~ x", data, absorb=["firm", "region:year"]).fit(),
        both("x", data, ["firm", "cell"])[1],
    )


def test_the_levels_estimates(pair):
    ours, theirs = pair
    effects = ours.absorbed_effects
    firms = theirs.params["Intercept"] + np.r_[0, theirs.params.filter(like="firm")]
    assert_allclose(effects["firm"], firms, atol=1e-6)
    assert_allclose(effects["year"], np.r_[0, theirs.params.filter(like="year")], atol=1e-6)
    assert effects["year"].index.tolist() == list(range(2000, 2006))
    assert ours.random_effects == {}


def test_what_follows_a_fit(pair):
    ours, theirs = pair
    new = panel().iloc[:5].assign(x=2.0, year=2001)
    for take in [
        lambda fit: fit.get_prediction(new).summary_frame(),
        lambda fit: fit.marginal_means("g").summary_frame(),
        lambda fit: fit.marginal_means("g").pairs(),
        lambda fit: fit.t_test("g[T.b] = 2 * x").summary_frame(),
        lambda fit: fit.wald_test_terms(type=2).table.loc[["x", "g"]],
        lambda fit: fit.drop1().iloc[1:],
        lambda fit: fit.poisson_test(),
        lambda fit: fit.get_influence().hat_matrix_diag,
        lambda fit: fit.get_influence().dfbetas["x"],
        lambda fit: fit.resid_quantile(1),
        lambda fit: fit.model.baseline("quasi-Poisson").conf_int().loc["x"],
        lambda fit: pickle.loads(pickle.dumps(fit)).predict(new),
    ]:
        assert_allclose(take(ours), take(theirs), rtol=2e-5, atol=1e-7)
    assert ours.wald_test_terms().table.index.tolist() == ["x", "g", "phi"]
    assert "Intercept" not in str(ours.summary())
    assert "firm: 14 levels; year: 6 levels; 19 parameters" in str(ours.summary())
    assert plots.fitted(ours, x="x", ax=Figure().subplots()).lines
    assert compare("y ~ x + g", panel(), absorb=["firm", "year"], short=True).loc[
        "CMPmean", "AIC"
    ] == pytest.approx(theirs.aic)


@pytest.mark.slow
def test_refits_are_those_of_the_dummies(pair):
    for take in [
        lambda fit: fit.conf_int(method="profile").loc[["x", "phi"]],
        lambda fit: fit.bootstrap(20, **QUIET).bse[["x", "phi"]],
        lambda fit: fit.bootstrap(20, **QUIET).marginal_means("g").summary_frame(),
        lambda fit: fit.check(40, **QUIET).table.iloc[:4, :3],
    ]:
        assert_allclose(take(pair[0]), take(pair[1]), rtol=1e-4, atol=1e-6)


@pytest.mark.slow
def test_a_bootstrap_of_firms_agrees_with_their_clustered_error():
    firms = 100
    replicates = 600
    model = CMPRegression("y ~ x + g", panel(firms), family="CMPmean", absorb=["firm", "year"])
    # The correction for small samples counts each firm's effect, and would add 12% to the error.
    clustered = model.fit(cov_type="cluster", cov_kwds={"groups": "firm", "use_correction": False})
    fit = model.fit()
    boot = fit.bootstrap(replicates, groups="firm", **QUIET)

    # The sd of normal replicates has this relative error. A sandwich is a linear approximation to
    # the bootstrap, and differs from it by the order of 1 / firms.
    noise = 1 / np.sqrt(2 * replicates)
    expected = pytest.approx(clustered.bse["x"], rel=3 * noise + 1 / firms)  # 10%
    assert boot.bse["x"] == expected
    assert fit.bse["x"] != expected  # The tolerance tells the model's own error apart.


def test_anova_sees_what_the_factors_span(pair):
    data = panel()
    for small in (
        CMPRegression("y ~ x + size", data, family="CMPmean"),
        CMPRegression("y ~ x + C(year)", data, absorb="state"),
    ):
        row = anova(fit := small.fit(), pair[0]).iloc[1]
        assert row["df"] == fit.df_resid - pair[1].df_resid
        assert row["statistic"] == pytest.approx(2 * (pair[1].llf - fit.llf))
    with pytest.raises(ValueError, match="not nested"):
        anova(
            CMPRegression("y ~ x", data, absorb="g").fit(),
            CMPRegression("y ~ x", data, absorb="firm").fit(),
        )


@pytest.mark.parametrize("options", [{}, {"zero_inflation": "~ 1"}, {"family": "Poisson"}], ids=str)
def test_levels_with_only_zeros_are_dropped(options):
    data = panel().assign(y=lambda d: d.y * (d.firm > 1) * (d.index % 9 > 0))
    with pytest.warns(
        problems.FitWarning, match=r"Dropped 2 levels of 'firm' with only zeros \(11 rows"
    ):
        fit = CMPRegression("y ~ x", data, absorb="firm", **options).fit()
    assert_same(fit, both("x", data.query("firm > 1"), ["firm"], **options)[1])
    assert "2 levels of 'firm'" in str(
        pickle.loads(pickle.dumps(fit.model)).update(". ~ 1").fit().summary()
    )
    with pytest.warns(problems.AliasWarning, match="get NaN, as the fit dropped"):
        assert fit.predict(data).isna().tolist() == (data.firm < 2).tolist()


def test_a_hurdle_keeps_those_rows_for_psi():
    data = panel().assign(
        y=lambda d: np.where(d.firm == 1, 1, d.y) * (d.firm > 0) * (d.index % 5 > 0)
    )
    with pytest.warns(problems.BoundaryWarning, match="2 levels of 'firm' have no finite estimate"):
        fit = CMPRegression("y ~ x", data, absorb="firm", hurdle="~ x").fit()
    zeros = smf.logit("positive ~ x", data.assign(positive=1.0 * (data.y > 0))).fit(disp=0)
    counts = both("x", data.query("y > 0 and firm > 1"), ["firm"], truncated=(1, None))[1]
    assert fit.nobs == len(data)
    assert fit.llf == pytest.approx(zeros.llf + counts.llf, abs=1e-6)
    assert_allclose(fit.bse, [*counts.bse[["x", "phi"]], *zeros.bse], rtol=1e-5)
    assert fit.absorbed_effects["firm"][1] == -np.inf


def test_a_level_that_is_all_censored():
    data = panel().assign(y=lambda d: np.where(d.firm == 3, 25, d.y.clip(upper=25)))
    with pytest.warns(problems.FitWarning, match="or counts at a bound"):
        fit = CMPRegression("y ~ x", data, absorb="firm", censored=(None, 25)).fit()
    assert_same(fit, both("x", data.query("firm != 3"), ["firm"], censored=(None, 25))[1])
    data.loc[data.index % 5 == 0, "y"] *= data.firm == 3
    with pytest.warns(problems.BoundaryWarning, match="no finite estimate"):
        fit = CMPRegression("y ~ x", data, absorb="firm", censored=(None, 25), hurdle="~ 1").fit()
    rest = both("x", data.query("firm != 3"), ["firm"], censored=(None, 25), hurdle="~ 1")[1]
    assert_allclose(fit.params[["x", "phi"]], rest.params[["x", "phi"]], atol=1e-5)


@pytest.mark.parametrize(
    ("terms", "name"),
    [("size", "size"), ("I(size + year)", "I(size + year)"), ("I(x + size)", "I(x + size)")],
)
def test_a_covariate_that_is_absorbed(terms, name, pair):
    with pytest.raises(ValueError, match="already give all that") as caught:
        CMPRegression(f"y ~ x + g + {terms}", panel(), absorb=["firm", "year"])
    assert repr(name) in str(caught.value)
    model = CMPRegression(
        f"y ~ x + g + {terms}", panel(), absorb=["firm", "year"], collinear="drop"
    )
    fit = model.fit()
    assert_allclose(fit.params, pair[0].params.reindex(fit.params.index), rtol=1e-6)
    assert_allclose(fit.predict(panel()), pair[0].predict(), rtol=1e-6)
    assert fit.wald_test_terms().table.loc[name, "df_constraint"] == 0
    with pytest.warns(problems.AliasWarning, match="need a column that was dropped"):
        assert fit.predict(panel().assign(size=9)).isna().all()


def test_a_short_panel_is_said_to_overrate_phi():
    with pytest.warns(
        problems.FitWarning, match=r"3.0 rows for each absorbed effect.*phi, by about 0.4"
    ):
        fit = CMPRegression("y ~ 1", poisson_panel(2000, 3), absorb="firm").fit()
    assert fit.params["phi"] == pytest.approx(np.log(3 / 2), abs=0.06)
    assert CMPRegression("y ~ 1", poisson_panel(20, 40), absorb="firm").fit().summary().notes == []


def poisson_panel(firms, years):
    firm = np.repeat(np.arange(firms), years)
    return pd.DataFrame({"firm": firm, "y": np.random.default_rng(0).poisson(20 + firm % 30)})


def test_the_counties_of_the_united_states():
    data = from_r("wooldridge/countymurders")
    with pytest.warns(problems.FitWarning, match="Dropped"):
        model = CMPRegression(
            "murders ~ execs + density",
            data,
            family="Poisson",
            exposure="popul",
            absorb=["countyid", "year"],
        )
    fit = model.fit()
    # At a Poisson's maximum, the residuals have no part in any of the model's columns.
    residuals = data.murders[fit.predict().index] - fit.predict()
    for by in "countyid", "year":
        assert_allclose(residuals.groupby(data[by]).sum(), 0, atol=1e-5)
    assert (residuals * data.execs).sum() == pytest.approx(0, abs=1e-4)


def test_very_many_dummies_name_the_remedy():
    with pytest.warns(problems.FormulaWarning, match="501 levels.*absorb='firm'"):
        CMPRegression("y ~ C(firm)", poisson_panel(501, 2), family="Poisson")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.model.sample(), r"write \(1\|firm\) \+ \(1\|year\) in place of absorb="),
        (lambda fit: fit.predict(groups="new"), "nothing to average over"),
        (lambda fit: fit.predict(panel().assign(firm=99)), "'firm' is 99.*unseen level"),
        (lambda fit: fit.predict(panel()[["x", "g"]]), "no column 'firm'"),
        (lambda fit: fit.marginal_means("year"), r"is absorbed.*C\(year\)"),
        (lambda fit: fit.model.update(absorb="frim"), "Did you mean 'firm'"),
        (lambda fit: fit.model.update(absorb="firm:year"), "parameters for 76 rows|already give"),
        (
            lambda fit: fit.model.fit(cov_type="cluster", cov_kwds={"groups": list("xyg")}),
            "not by 3",
        ),
        (
            lambda fit: CMPRegression(
                "y ~ x", panel().eval("y = y * firm"), family="CMPmu", absorb="firm"
            ),
            "Under CMPmu a level with only zeros",
        ),
    ],
)
def test_bad_requests(pair, call, message):
    with pytest.raises(ValueError, match=message):
        call(pair[0])


@pytest.mark.parametrize("terms", ["x", "x + (0 + x | g)"])
def test_reml_is_that_of_the_dummies(terms):
    ours, theirs = both(terms, panel(), fit={"reml": True})
    table, expected = (x.summary().coefficients.loc[["x", "phi"]] for x in (ours, theirs))
    assert ours.llf == pytest.approx(theirs.llf, abs=1e-6)
    assert_allclose(table, expected, rtol=2e-3)
    assert_allclose(ours.predict(), theirs.predict(), rtol=1e-5)


def test_reml_corrects_a_short_panel():
    fit = CMPRegression("y ~ 1", poisson_panel(2000, 3), absorb="firm").fit(reml=True)
    assert fit.params["phi"] == pytest.approx(0, abs=0.06)
    assert fit.summary().notes == []


def test_separation_by_two_factors_or_with_a_covariate():
    data = pd.DataFrame({"i": [0, 0, 1, 1, 1, 2, 2] * 2, "j": [0, 1, 0, 1, 2, 2, 2] * 2})
    data = data.assign(y=[3, 5, 4, 6, 0, 7, 2, 4, 2, 5, 3, 0, 3, 6], x=np.arange(14) % 3)
    for formula, absorb in [("y ~ x", ["i", "j"]), ("y ~ I((y0 == 0) + j)", "j")]:
        model = CMPRegression(formula, data.assign(y0=data.y), absorb=absorb, family="Poisson")
        with pytest.raises(ValueError, match="group of all zeros") as caught:
            model.fit()
        assert np.flatnonzero(~caught.value.keep).tolist() == [4, 11]


def test_a_replicate_that_loses_a_covariate_has_failed():
    data = panel().eval("rare = (firm == 0) & (year > 2002)")
    fit = CMPRegression("y ~ rare", data, absorb="firm", family="Poisson").fit()
    with (
        pytest.warns(problems.ConvergenceWarning, match="of 40 refits failed"),
        pytest.warns(problems.FewClustersWarning, match="'rare'"),
    ):
        assert fit.bootstrap(40, groups="firm", **QUIET).bse.max() < 1e-6  # It is firm 0's own.


@pytest.mark.slow
def test_each_copy_of_a_firm_counts_in_the_average_level():
    fit = CMPRegression("y ~ 1", panel(60, level=5), absorb="firm", family="Poisson").fit()
    boot = fit.bootstrap(400, groups="firm", **QUIET)
    [[mean, error]] = boot.get_prediction(panel()[:1]).summary_frame().iloc[:, :2].to_numpy()
    assert error / mean == pytest.approx(fit.absorbed_effects["firm"].sem(), rel=0.1)


def test_an_update_says_when_dropped_levels_would_have_counted():
    model = CMPRegression("y ~ x", panel().eval("y = y * (firm > 0)"), absorb="firm")
    model.update(". ~ . + g")
    for change in [{"hurdle": "~ 1"}, {"absorb": None}, {"family": "CMPmu"}]:
        with pytest.warns(problems.FitWarning, match="selects on the response"):
            model.update(**change)


def test_the_average_level_has_its_share_of_an_absorbed_covariate():
    data = panel()
    fit = CMPRegression("y ~ g + size", data, absorb="firm", collinear="drop").fit()
    without = CMPRegression("y ~ g", data, absorb="firm").fit()
    assert_allclose(fit.predict(data, groups="typical"), without.predict(groups="typical"))
    assert_allclose(*(x.marginal_means("g").summary_frame() for x in (fit, without)))


def test_what_cannot_be_shown_or_made_robust_says_so(pair):
    with pytest.raises(ValueError, match="Choose one for 'firm' with at="):
        plots.fitted(pair[0], x="year")
    plots.fitted(pair[0], x="year", at={"firm": 3})
    with pytest.warns(problems.FitWarning, match="the model's own for the absorbed"):
        pair[0].model.fit(cov_type="HC1").get_prediction().summary_frame()
