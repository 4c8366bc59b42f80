import numpy as np
import pandas as pd
import polars as pl
import pytest

from pymc_cmp import CMPRegression
from tests.regression.likelihood.support import grouped

pytestmark = pytest.mark.filterwarnings("error")
DATA = grouped()


def model(formula, data=DATA, **options):
    return CMPRegression(formula, data, **{"family": "Poisson"} | options)


@pytest.mark.parametrize(
    ("formula", "names", "groups"),
    [
        ("y ~ (1|g)", ["Intercept"], {"g": ["Intercept"]}),
        ("y ~ (0 + x | g) + 0 + x", ["x"], {"g": ["x"]}),
        ("y~x+(x|g)-1", ["x"], {"g": ["Intercept", "x"]}),
        ("y ~ (1|site/g)", ["Intercept"], {"site": ["Intercept"], "site:g": ["Intercept"]}),
        ("y ~ (1 | `site`:factor(h)) + x", ["Intercept", "x"], {"site:h": ["Intercept"]}),
        ("y ~ (1|g) + (0 + I(x^2)|g) + (1|g)", ["Intercept"], {"g": ["Intercept", "I(x ** 2)"]}),
        ("y ~ . - h - site + (1|g)", ["Intercept", "x"], {"g": ["Intercept"]}),
        ("y ~ I((x > 1) | (x < -1))", ["Intercept", "I((x > 1) | (x < -1))"], {}),
        ("y ~ I(1 * ((x > 1) | (x < 0))) + (1|h)", None, {"h": ["Intercept"]}),
    ],
)
def test_the_notation(formula, names, groups):
    fit = model(formula).fit()
    assert names is None or fit.params.index.tolist() == names
    assert {key: table.columns.tolist() for key, table in fit.random_effects.items()} == groups


def test_a_double_bar_has_no_correlation():
    one, other = (model(f"y ~ x + {t}").fit() for t in ("(x || g)", "(1|g) + (0 + x|g)"))
    assert one.cov_re["g"].loc["x", "Intercept"] == 0
    assert one.aic == pytest.approx(other.aic)
    assert one.df_resid == model("y ~ x + (x|g)").fit().df_resid + 1


@pytest.mark.parametrize(
    "convert",
    [
        lambda g: g.astype(float),
        lambda g: g + 2**62,
        lambda g: g.astype("Int64"),
        lambda g: g.map("{:03d}".format),
        lambda g: g.map(" plot {} ".format),
        lambda g: pd.Categorical(g, [99, *range(11, -1, -1)]),
        lambda g: pd.Timestamp("2020-01-01") + pd.to_timedelta(g, "D"),
        lambda g: (pd.Timestamp("2020-01-01") + pd.to_timedelta(g, "D")).dt.date,
    ],
)
def test_groups_of_any_type_in_any_order(convert):
    expected = model("y ~ x + (1|g)").fit()
    data = DATA.assign(g=convert(DATA.g)).sample(frac=1, random_state=0)
    fit = model("y ~ x + (1|g)", data).fit()
    assert fit.llf == pytest.approx(expected.llf, abs=1e-7)
    assert len(fit.random_effects["g"]) == 12
    np.testing.assert_allclose(fit.predict(data[:4]), expected.predict()[data.index[:4]], rtol=1e-5)


def test_levels_match_however_new_rows_store_them():
    fit = model("y ~ x + (1|site/g)", pl.from_pandas(DATA)).fit()
    for new in (DATA.astype(float), DATA.astype({"g": str}), DATA.set_index("g")):
        np.testing.assert_allclose(fit.predict(new[5:9]), fit.predict()[5:9])
    gap = DATA.assign(g=DATA.g.mask(DATA.index == 1))
    assert fit.predict(gap[:3]).isna().tolist() == [False, True, False]
    assert model("y ~ x + (1|g)", gap).fit().nobs == len(DATA) - 1


def test_update():
    start = model("y ~ (1|site/g) + x")
    assert start.update(". ~ . * h").formula == "y ~ (x) * h + (1 | site) + (1 | site:g)"
    assert start.update(". ~ . - (1|site:g) + (x||h)").formula == "y ~ x + (1 | site) + (x || h)"
    assert start.update("y ~ x").formula == "y ~ x"


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ (1|one)", "'one' has only one level"),
        ("y ~ (1|gg)", "no column 'gg'. Did you mean 'g'"),
        ("y ~ (1|g + h)", r"crossed factors, write \(1\|a\) \+ \(1\|b\)"),
        ("y ~ (1|)", "Cannot read the groups"),
        ("y ~ x:(1|g)", "must stand alone"),
        ("y ~ (x + (1|g))", "must stand alone"),
        ("y ~ (1|g) + (x|g)", "vary by 'g' are collinear"),
        ("y ~ (0|g)", "0 effects"),
        ("y ~ (C(x)|g)", "72 effects"),
        ("y ~ (offset(x)|g)", "offset cannot vary"),
        ("y ~ (1|y)", "also among the terms"),
    ],
)
def test_a_bad_term_is_explained(formula, message):
    with pytest.raises(ValueError, match=message):
        model(formula, DATA.assign(one="a"))


def test_a_grouping_column_can_become_a_covariate():
    updated = model("y ~ x + (1|h)").update(". ~ . + h").fit()
    assert updated.params.equals(model("y ~ x + h + (1|h)").fit().params)


def test_a_level_may_be_spelt_like_a_missing_value():
    data = DATA.assign(g=DATA.g.map(lambda g: f"plot {g}" if g else "NA"))
    fit = model("y ~ x + (1|g)", data).fit()
    assert fit.predict(data[:1]).item() == pytest.approx(fit.predict()[0])


def test_long_identifiers_with_a_gap_stay_apart():
    data = pl.from_pandas(DATA).with_columns(g=pl.Series([None, *(DATA.g[1:] + 2**60)]))
    assert len(model("y ~ x + (1|g)", data).fit().random_effects["g"]) == 12


def test_a_factor_is_named_as_written_whatever_spaces_its_header_hides():
    padded = DATA.rename(columns=lambda name: f"{name} ")
    fit, clean = (model("y ~ x + h + (1|g) + (1|g:h)", data).fit() for data in (padded, DATA))
    assert list(fit.random_effects) == ["g", "g:h"]
    assert fit.random_effects["g"].equals(clean.random_effects["g"])
    assert fit.predict(DATA[:3]).tolist() == clean.predict(DATA[:3]).tolist()
