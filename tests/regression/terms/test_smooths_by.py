"""Smooths by a factor: ordered ones against mgcv 1.9.4, and those that overlap other terms."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from pymc_cmp import CMPRegression, plots, problems
from tests.data import from_r

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def poisson(terms, data, **options):
    return CMPRegression(f"y ~ {terms}", data, **{"family": "Poisson"} | options)


def curves(model):
    return list(model.__specification__().design.smooths)


@pytest.fixture(scope="module")
def quakes():
    data = from_r("datasets/quakes")[:300].rename(columns={"stations": "y"})
    bands = pd.cut(data["depth"], [0, 200, 450, 700], labels=["shallow", "middle", "deep"])
    return data.assign(band=bands)


def simulate(size=240):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.uniform(0, 5, size), "z": rng.random(size)})
    data["g"] = rng.choice(list("abc"), size)
    data["h"] = rng.choice(list("uv"), size)
    level = 0.4 * (data["g"] == "b") + 0.15 * data["x"] * (data["g"] == "c")
    return data.assign(y=rng.poisson(np.exp(2 + 0.4 * np.sin(data["x"]) + level)))


DATA = simulate()


@pytest.mark.parametrize(
    ("terms", "edf", "eta"),
    [
        (
            "s(mag) + s(mag, by=band)",
            [6.09914, 1.91120, 1.00058],
            [3.6711406, 2.8605265, 4.1802368, 2.7606742, 2.6617968],
        ),
        (
            "te(mag, lat, k=4) + te(mag, lat, k=4, by=band)",
            [8.05039, 3.00231, 6.73412],
            [3.6210449, 2.7860299, 4.2258102, 2.8568968, 2.5376629],
        ),
    ],
)
def test_an_ordered_factor_gives_mgcvs_differences(quakes, terms, edf, eta):
    fit = pickle.loads(pickle.dumps(poisson(f"band + {terms}", quakes).fit(reml=True)))
    table = fit.summary().smooths
    assert [name.partition(":")[2] for name in table.index] == ["", "band[middle]", "band[deep]"]
    assert_allclose(table["edf"], edf, atol=3e-3)
    assert_allclose(np.log(fit.predict(quakes[:5])), eta, atol=2e-5)
    titles = [ax.get_title().replace("\n", " ") for ax in plots.terms(fit, figure=Figure()).axes]
    assert list(filter(None, titles)) == list(table.index)


@pytest.mark.parametrize(
    ("by", "levels"),
    [
        ("o", "b a"),  # Its first level has no rows.
        ("factor(o)", "b a"),
        ("factor(o, ordered=FALSE)", "c b a"),
        ("ordered(g)", "b c"),
        ("as.ordered(g)", "b c"),
        ("ordered(g, levels=c('none', 'b', 'c', 'a'))", "c a"),
        ("ordered(factor(g, levels=c('b', 'c', 'a')))", "c a"),
        ("factor(g, levels=c('c', 'a', 'b'), labels=c('z', 'y', 'x'), ordered=TRUE)", "y x"),
        ("cut(z, c(0, 0.5, 1))", "(0,0.5] (0.5,1]"),
        ("cut(z, c(0, 0.5, 1), ordered_result=TRUE)", "(0.5,1]"),
        ("ordered(z < 2)", "True"),  # A single level keeps its curve.
    ],
)
def test_which_levels_have_a_curve(by, levels):
    data = DATA.assign(o=pd.Categorical(DATA["g"], ["none", "c", "b", "a"], ordered=True))
    names = curves(poisson(f"s(x) + s(x, by={by})", data))[1:]
    assert [name.rsplit("[", 1)[1][:-1] for name in names] == levels.split()


def test_a_polars_enum_is_ordered_in_every_formula():
    pl = pytest.importorskip("polars")
    data = pl.DataFrame(DATA.to_dict("list")).cast({"g": pl.Enum(["c", "a", "b"])})
    terms = "~ g + s(x) + s(x, by=g)"
    model = CMPRegression("y ~ 1", data, terms, "CMPmean", zero_inflation=terms)
    names = ["s(x)", "s(x):g[a]", "s(x):g[b]"]
    assert curves(model) == [f"{part}[{name}]" for part in ("phi", "psi") for name in names]


def test_a_first_level_that_is_left_flat_is_noticed():
    data = DATA.assign(g=pd.Categorical(DATA["g"], ordered=True))
    with pytest.warns(problems.FormulaWarning, match="first level, 'a', which is left flat"):
        poisson("g + s(x, by=g)", data)
    assert len(curves(poisson("g + s(x, by=factor(g, ordered=False))", data))) == 3


def test_the_edition_of_earlier_releases_has_a_curve_for_every_level():
    designer = poisson("g + s(x) + s(x, by=ordered(g))", DATA).__specification__().designer
    assert len(designer.training.smooths) == 3
    earlier = designer.as_of(3)
    assert len(earlier.training.smooths) == 4
    assert [overlap.by_level for overlap in earlier.overlaps] == [None]  # It keeps its tests.


@pytest.mark.parametrize(
    ("terms", "advice", "remedy"),
    [
        ("s(x) + s(x, by=g)", r"by=ordered\(g\)", "s(x) + s(x, by=ordered(g))"),
        pytest.param("s(x, by=g) + s(x)", r"Drop s\(x\),", "s(x, by=g)", marks=pytest.mark.slow),
        pytest.param("x + s(x, by=g)", "Drop x,", "s(x, by=g)", marks=pytest.mark.slow),
        pytest.param(
            "h * x + s(x, by=g)",
            "Drop x and h:x,.*add g:x",
            "h * x + g:x + s(x, by=g)",
            marks=pytest.mark.slow,
        ),
        pytest.param(
            "te(x, z, k=4) + te(x, z, k=4, by=g)",
            r"by=ordered\(g\)",
            "te(x, z, k=4) + te(x, z, k=4, by=ordered(g))",
            marks=pytest.mark.slow,
        ),
        pytest.param(
            "h + s(x, by=g) + s(x, by=h)",
            r"by=ordered\(h\)",
            "h + s(x, by=g) + s(x, by=ordered(h))",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_common_trend_is_not_identified_but_predictions_are(terms, advice, remedy):
    fits = []
    for order in ("abc", "cab"):
        data = DATA.assign(g=pd.Categorical(DATA["g"], list(order)))
        with pytest.warns(problems.AliasWarning, match=f"not identified.*{advice}") as caught:
            fits.append(poisson(f"g + {terms}", data).fit(reml=True))
        assert len(caught) == 1
        assert fits[-1].summary().smooths[["edf", "pvalue"]].isna().all(axis=None)
    assert_allclose(fits[0].predict(), fits[1].predict(), rtol=1e-6)
    assert poisson(f"g + {remedy}", DATA).fit(reml=True).summary().smooths.notna().all(axis=None)


def test_only_what_is_identified_is_tested_or_drawn():
    model = poisson("g + x + s(x, by=g) + s(z)", DATA)
    with pytest.warns(problems.AliasWarning):
        fit = model.fit()
    tests = fit.wald_test_terms(type=2)
    for table in (tests.table, fit.drop1()):
        assert list(table["pvalue"].dropna().index) == ["g", "s(z)"]
    assert sum("not identified" in note for note in tests.notes) == 1
    assert list(fit.pvalues.dropna().index) == ["g[T.b]", "g[T.c]", "s(z)[z]"]
    assert np.isnan(fit.wald_test("x = 0").pvalue)
    with pytest.warns(problems.AliasWarning, match="cannot be drawn"):
        assert [ax.get_title() for ax in plots.terms(fit, figure=Figure()).axes] == ["s(z)"]
    with pytest.raises(ValueError, match=r"plots\.fitted"):
        plots.terms(fit, select="s(x):g[a]")


@pytest.mark.slow
def test_a_posterior_has_the_same_curves_and_warnings():
    model = poisson("g + s(x, k=5) + s(x, k=5, by=g)", DATA)
    with pytest.warns(problems.AliasWarning, match="not identified"):
        model.to_pymc()
    with warnings.catch_warnings(action="ignore"):
        idata = model.sample(draws=20, tune=20, chains=1, random_seed=0, progressbar=False)
        assert any("not identified" in note for note in model.summary(idata).notes)
    model = model.update(data=DATA.assign(g=pd.Categorical(DATA["g"], ordered=True)))
    with warnings.catch_warnings(action="ignore"):  # So few draws have not mixed.
        idata = model.sample(draws=150, tune=150, chains=1, random_seed=0, progressbar=False)
    titles = [ax.get_title() for ax in plots.terms(model, idata, figure=Figure()).axes]
    assert titles == ["s(x)", "s(x):g[b]", "s(x):g[c]"]
    means = model.marginal_means(idata, "g").summary_frame()["mean"]
    assert_allclose(means, model.fit().marginal_means("g").summary_frame()["mean"], rtol=0.04)


def test_a_baseline_ignores_the_overlaps_of_the_dispersion():
    model = poisson("x", DATA, family="CMPmean", dispersion="~ g + s(z) + s(z, by=g)")
    assert_allclose(model.baseline().bse, poisson("x", DATA).fit().bse)


@pytest.mark.parametrize("terms", ["x + s(x)", "g * x + s(x, by=g)"])
def test_a_line_that_is_written_out_leaves_the_smooth_its_test(terms):
    summary = poisson(terms, DATA).fit().summary()
    assert summary.smooths["pvalue"].notna().all()
    assert not summary.notes


def test_main_effects_beside_a_tensor_have_mgcvs_fit_and_a_caution(quakes):
    fit = poisson("s(mag) + s(lat) + te(mag, lat)", quakes).fit(reml=True)
    eta = [3.6268566, 2.7988182, 4.2646530, 2.6975892, 2.5918831]
    assert_allclose(np.log(fit.predict()[:5]), eta, atol=1e-5)
    for report in (fit.summary(), fit.wald_test_terms()):
        assert any("may mislead, and differ from mgcv's" in note for note in report.notes)


@pytest.mark.slow
def test_a_smooth_that_is_dropped_leaves_its_line_to_the_tensor():
    with pytest.warns(problems.AliasWarning, match="may mislead"):
        table = poisson("g + s(x) + te(x, z)", DATA).fit().drop1()
    assert table["llf"]["s(x)"] == pytest.approx(poisson("g + te(x, z)", DATA).fit().llf)


@pytest.mark.slow
def test_the_rodents_curves_do_not_depend_on_the_order_of_the_species():
    caught = from_r("ratdat/complete", "species_id in ['DM', 'DO', 'PB', 'PP']")
    counts = pd.crosstab(caught["year"] + caught["month"] / 12, caught["species_id"])
    data = counts.stack().rename_axis(["t", "g"]).reset_index(name="y")
    fits = []
    for order in (["DM", "DO", "PB", "PP"], ["PP", "DO", "DM", "PB"]):
        species = pd.Categorical(data["g"], order)
        model = poisson("g + s(t) + s(t, by=g)", data.assign(g=species), family="NegativeBinomial")
        with pytest.warns(problems.FitWarning) as warned:
            fits.append(model.fit(reml=True))
        assert warned[0].category is problems.AliasWarning
    assert_allclose(fits[0].predict(), fits[1].predict(), rtol=1e-6)
    assert fits[0].summary().notes == fits[1].summary().notes
    # PB was never caught in the first 18 years, so there its band has no top.
    ax = plots.fitted(fits[0], x="t", by="g", points="raw", ax=Figure().subplots())
    assert data["y"].max() < ax.get_ylim()[1] < 2 * data["y"].max()
