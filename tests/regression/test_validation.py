"""Cross-validation, against refits by hand."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from pymc_cmp import CMPRegression
from pymc_cmp.problems import FitWarning
from tests.regression.support import make_frame
from tests.regression.terms.fields import counts
from tests.sampling import QUIET

DATA = (
    make_frame()
    .assign(day=np.arange(60) // 2, site=np.arange(60) % 10)
    .sample(frac=1, random_state=0)
)


@pytest.mark.parametrize("options", [{}, {"groups": "site"}, {"time": "day"}])
def test_each_row_is_scored_by_a_fit_without_it(options):
    reg = CMPRegression("y ~ x + g", DATA, family="Poisson", exposure=DATA["t"].to_numpy())
    table = reg.cross_validate(3, **options)
    assert len(table) == (30 if "time" in options else 60)
    for _, own in table.groupby("fold"):
        out, rest = DATA.loc[own.index], DATA.drop(own.index)
        rest = rest[rest["day"] < out["day"].min()] if "time" in options else rest
        assert "groups" not in options or set(out["site"]).isdisjoint(rest["site"])
        mean = (
            smf.poisson("y ~ x + g", rest, exposure=rest["t"]).fit(disp=0).predict(out) * out["t"]
        )
        assert_allclose(own[["mean", "log_score"]].T, [mean, stats.poisson.logpmf(out["y"], mean)])
    assert f"{table['log_score'].sum():.2f} in all" in repr(table)


def test_the_effects_of_a_group_left_out_are_averaged_over():
    reg = CMPRegression("y ~ x + (1 | area)", data := counts("ar1(t)"), family="Poisson")
    own = reg.cross_validate(2, groups="area").query("fold == 0")
    fit, row = reg.update(data=data.drop(own.index)).fit(), data.loc[own.index[0]]
    eta = stats.norm(fit.params @ [1, row["x"]], fit.cov_re["area"].iloc[0, 0] ** 0.5)
    expected = eta.expect(lambda x: stats.poisson.pmf(row["y"], np.exp(min(x, 20))))
    assert own["log_score"].iloc[0] == pytest.approx(np.log(expected), abs=1e-5)


@pytest.mark.slow
def test_a_series_scores_better_with_its_term():
    reg = CMPRegression("y ~ x + ar1(t)", counts("ar1(t)"), family="NegativeBinomial")
    one, other = (x.cross_validate(3)["log_score"].sum() for x in (reg, reg.update("y ~ x")))
    assert one > other + 5
    assert reg.cross_validate(2, time="t")["log_score"].notna().all()


def test_the_observations_of_a_weighted_row_are_dealt_out():
    data = {"y": [0, 1, 2, 3], "n": [30, 40, 20, 10]}
    table = CMPRegression("y ~ 1", data, family="Poisson", weights="n").cross_validate(2)
    assert table.groupby(level=0)["weight"].sum().tolist() == data["n"]
    other = table.query("fold == 1")
    assert_allclose(table.query("fold == 0")["mean"], other["count"] @ other["weight"] / 50)


def test_a_level_that_only_the_fold_has_gets_nan():
    data = DATA.assign(g=DATA["g"].mask(DATA.index == 7, "rare"))
    with pytest.warns(FitWarning, match="a level of 'g' is in no fitted row"):
        table = CMPRegression("y ~ g", data, family="Poisson").cross_validate(3)
    assert table.index[table["log_score"].isna()].tolist() == [7]
    with pytest.raises(ValueError, match="at most 10 folds"):
        CMPRegression("y ~ g", data, family="Poisson").cross_validate(11, groups="site")


@pytest.mark.slow
def test_a_posterior_scores_about_as_its_fit_does():
    reg = CMPRegression("y ~ x", DATA, family="CMPmean")
    one, other = (reg.cross_validate(2, sample=x)["log_score"] for x in (QUIET, False))
    assert np.abs(one - other).median() < 0.08


@pytest.mark.parametrize("bands", ["3", "quantile(x), include.lowest=TRUE"])
def test_a_value_beyond_a_folds_breaks_goes_in_the_nearest_band(bands):
    table = CMPRegression(f"y ~ cut(x, {bands})", DATA, family="Poisson").cross_validate(3)
    assert table["log_score"].notna().all()
    row = DATA["x"].idxmax()
    rest = DATA.drop(table.index[table["fold"] == table["fold"][row]])
    last_break = np.linspace(rest["x"].min(), rest["x"].max(), 4)[2]
    last_break = last_break if bands == "3" else rest["x"].quantile(0.75)
    assert table["mean"][row] == pytest.approx(rest["y"][rest["x"] > last_break].mean())


def test_a_band_that_a_fold_lacks_costs_only_its_own_rows():
    breaks = f"c(-Inf, {DATA['x'].median()}, {DATA['x'].nlargest(2).mean()}, Inf)"
    model = CMPRegression(f"y ~ cut(x, {breaks})", DATA, family="Poisson")
    with pytest.warns(FitWarning, match=r"a level of 'cut\(x.* is in no fitted row"):
        table = model.cross_validate(3)
    assert list(table.index[table["log_score"].isna()]) == [DATA["x"].idxmax()]
