import unicodedata
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from pymc_cmp.regression import CMPRegression
from tests.regression.support import SWITCHES_FAMILY, assert_same_fit, make_frame

pytestmark = pytest.mark.filterwarnings("error", SWITCHES_FAMILY)
FORMULA = "y ~ x + C(k) + flag + g"


def fit_all(data):
    return CMPRegression(FORMULA, data, "~ flag", "CMPmean", exposure="t", weights="w").fit()


@pytest.fixture(scope="module")
def clean():
    return fit_all(make_frame())


MESSY = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "arrow table": pa.Table.from_pandas,
    "arrow dictionary": lambda d: d.assign(
        g=pd.arrays.ArrowExtensionArray(pa.array(d.g.tolist()).dictionary_encode())
    ),
    "objects": lambda d: d.astype(object),
    "booleans": lambda d: d.astype({"flag": bool}),
    "nullable booleans": lambda d: d.astype({"flag": "boolean"}),
    "booleans as text": lambda d: d.assign(flag=d.flag.map({0: "FALSE", 1: "TRUE"})),
    "floats": lambda d: d.astype({"y": float, "k": float, "w": float}),
    "small integers": lambda d: d.astype({"y": "uint8", "k": "int8"}),
    "decimals": lambda d: d.assign(x=[Decimal(str(x)) for x in d.x]),
    "text": lambda d: d.astype(str),
    "padded text": lambda d: d.astype(str).map(lambda text: f" {text}\xa0"),
    "typographic minus": lambda d: d.assign(x=d.x.astype(str).str.replace("-", "\u2212")),
    "counts as categories": lambda d: d.astype({"y": "category"}),
    "unused categories": lambda d: d.assign(g=pd.Categorical(d.g, ["0", "a", "b", "c", "z"])),
    "ordered categories": lambda d: d.assign(g=pd.Categorical(d.g, ordered=True)),
    "shuffled": lambda d: d.sample(frac=1, random_state=0),
    "duplicated index": lambda d: d.set_axis([7] * len(d)),
    "column in the index": lambda d: d.set_index(["g", "k"]),
    "padded names": lambda d: d.rename(columns=lambda name: f" {name} "),
    "gaps in unused columns": lambda d: d.assign(other=np.nan, C=1),
    "dict": lambda d: d.to_dict("list"),
    "polars": pl.from_pandas,
    "polars lazy": lambda d: pl.from_pandas(d).lazy(),
    "polars categorical": lambda d: pl.from_pandas(d[::-1]).cast({"g": pl.Categorical}),
    "polars enum": lambda d: pl.from_pandas(d).cast({"g": pl.Enum(["a", "b", "z", "c"])}),
}


@pytest.mark.parametrize("kind", MESSY)
def test_messy_frames_give_the_clean_result(clean, kind):
    data = MESSY[kind](make_frame())
    fit = fit_all(data)
    assert_same_fit(fit, clean)
    expected = np.sort(clean.predict())
    np.testing.assert_allclose(np.sort(clean.predict(data)), expected, rtol=1e-7)
    np.testing.assert_allclose(np.sort(fit.predict(make_frame())), expected, rtol=1e-7)


def test_names_with_spaces_accents_and_dots():
    data = make_frame()
    names = {"y": "nº de ovos", "x": "dose µg", "t": "Leaf.Area", "g": "espèce"}
    odd = data.rename(columns=names | {"g": unicodedata.normalize("NFD", "espèce")})
    fit = CMPRegression("`nº de ovos` ~ I(`dose µg`^2) + log(Leaf.Area) + espèce", odd).fit()
    plain = CMPRegression("y ~ I(x**2) + log(t) + g", data).fit()
    assert_same_fit(fit, plain, names=False)
    np.testing.assert_allclose(fit.predict(odd), plain.predict())
    with pytest.raises(ValueError, match="backticks: `dose µg`"):
        CMPRegression("`nº de ovos` ~ dose µg", odd)


def test_a_column_named_like_a_python_keyword():
    data = make_frame().rename(columns={"k": "class"})
    fit = CMPRegression("y ~ C(`class`)", data).fit()
    assert_same_fit(fit, CMPRegression("y ~ C(k)", make_frame()).fit(), names=False)
    np.testing.assert_allclose(fit.predict(data), fit.predict())
    with pytest.raises(ValueError, match="backticks: `class`"):
        CMPRegression("y ~ C(class)", data)


@pytest.mark.parametrize("convert", [lambda d: d, lambda d: d.convert_dtypes(), pl.from_pandas])
def test_incomplete_rows_are_dropped_once(convert):
    data = make_frame().astype({"y": float, "w": float, "flag": float})
    for row, name in enumerate(["y", "x", "g", "flag", "t", "w"]):
        data.loc[[row, 6], name] = np.nan
    data.loc[0, "k"] = 9  # A level that goes with its row.
    fit = fit_all(convert(data))
    assert_same_fit(fit, fit_all(make_frame()[7:]))
    assert "7 with missing values (y: 2, x: 2" in str(fit.summary())
    with pytest.raises(ValueError, match="'y' is missing in row 0"):
        CMPRegression(FORMULA, data, missing="raise")


def test_blank_and_na_text_is_missing_among_numbers():
    data = make_frame().astype(str)
    data.loc[0, "x"], data.loc[1, "y"], data.loc[2, "g"] = "NA", " ", ""
    assert_same_fit(fit_all(data), fit_all(make_frame()[3:]))


@pytest.mark.parametrize(
    ("formula", "plain"),
    [
        ("y ~ I(k^2 + 1)", "y ~ square"),
        ("y ~ (x + k + flag)^2", "y ~ x + k + flag + x:k + x:flag + k:flag"),
        ("y ~ I(k.map(lambda v: v^2 + 1))", "y ~ square"),
        ("y ~ factor(k)", "y ~ label"),
        ("y ~ as.factor(k)", "y ~ label"),
        ("y ~ I(g == 'a^b') : x + x", None),
        ("I(y + k) ~ x", "total ~ x"),
    ],
)
def test_r_spellings(formula, plain):
    data = make_frame()
    data = data.assign(
        square=data.k * data.k + 1,
        label=data.k.map({1: "p", 2: "q", 3: "r"}),
        total=data.y + data.k,
        g=data.g.replace("a", "a^b"),
        is_a=data.g == "a",
    )
    expected = CMPRegression(plain or "y ~ is_a:x + x", data).fit()
    assert_same_fit(CMPRegression(formula, data).fit(), expected, names=False)


def test_every_way_to_give_an_exposure_agrees():
    data = make_frame().assign(half=lambda d: np.log(d.t) / 2)
    expected = CMPRegression("y ~ x", data, exposure="t").fit()
    for formula, options in [
        ("y ~ x + offset(log(t))", {}),
        ("y ~ offset(half) + x", {"offset": "half"}),
        ("y ~ x", {"exposure": data.t.to_list()}),
        ("y ~ x", {"exposure": data.t[::-1]}),  # A Series is paired by its index.
        ("y ~ x", {"offset": data.half.to_numpy(), "exposure": np.sqrt(data.t)}),
    ]:
        assert_same_fit(CMPRegression(formula, data, **options).fit(), expected)
    assert_same_fit(CMPRegression("y ~ .", data[["y", "x", "t"]], exposure="t").fit(), expected)


def test_labels_that_look_like_numbers_can_stay_labels():
    data = make_frame()
    expected = CMPRegression("y ~ g", data).fit()
    for formula, labels in [
        ("y ~ C(g)", ["1.1", "1.10", "1.2"]),
        ("y ~ C(g)", ["1", "2", "3+"]),
        ("y ~ C(g, levels=['3', '2', '1'])", ["3", "2", "1"]),
        ("y ~ g", ["1_1", "1_2", "2_1"]),
        ("y ~ g", ["EU", "NA", "SA"]),
    ]:
        fit = CMPRegression(formula, data.assign(g=np.resize(labels, 60))).fit()
        assert_same_fit(fit, expected, names=False)


def test_the_model_neither_changes_nor_follows_the_data(clean):
    data = make_frame()
    model = CMPRegression(FORMULA, data, "~ flag", exposure="t", weights="w")
    pd.testing.assert_frame_equal(data, make_frame())
    data.loc[:, ["x", "y", "t", "w"]] = 1
    assert_same_fit(model.fit(), clean)


def test_formulas_borrow_constants_but_not_loose_columns():
    data, power, loose = make_frame(), 2, np.arange(60.0)  # noqa: F841
    fit = CMPRegression("y ~ I(x^power)", data).fit()
    assert_same_fit(fit, CMPRegression("y ~ I(x * x)", data).fit(), names=False)
    with pytest.raises(ValueError, match="no column 'loose'"):
        CMPRegression("y ~ I(loose / 2)", data)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("y", -1, "'y' is -1 in row 103.*negative"),
        ("y", 2.5, "'y' is 2.5 in row 103.*whole"),
        ("y", np.inf, "'y' is inf in row 103"),
        ("y", "many", "'y' is 'many' in row 103"),
        ("x", np.inf, "'x' is inf in row 103"),
        ("x", "0,5", "'x' is '0,5' in row 103.*decimal comma"),
        ("x", "#DIV/0!", r"'x' is '#DIV/0!' in row 103.*C\(x\)"),
        ("t", 0, "exposure 't' is 0 in row 103"),
        ("w", -2, "weight 'w' is -2 in row 103"),
        ("w", np.inf, "weight 'w' is inf in row 103.*finite"),
    ],
)
def test_a_bad_value_is_named(column, value, message):
    data = make_frame().astype(object).set_axis(range(100, 160))
    data.loc[103, column] = value
    with pytest.raises(ValueError, match=message):
        fit_all(data)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ flg", {}, "no column 'flg'. Did you mean 'flag'"),
        ("y ~ log(flg)", {}, "no column 'flg'"),
        ("y ~ C(id)", {}, "no column 'id'"),
        ("y ~ log(scale)", {}, "no column 'scale'"),
        ("y ~ np.where(x > 0, 'high', 'low')", {}, r"text or dates in C\(\)"),
        ("Y ~ x", {}, "no column 'Y'. Did you mean 'y'"),
        ("y ~ x", {"exposure": "T"}, "no column 'T'"),
        ("y ~ lg(t)", {}, r"lg\(\), which is not defined"),
        ("y ~ log(flag)", {}, r"'log\(flag\)' is -inf in row"),
        ("y ~ offset(log(flag))", {}, r"'offset\(log\(flag\)\)' is -inf"),
        ("y ~ offset(g)", {}, "one column of numbers"),
        ("y ~ x:offset(t)", {}, "interaction"),
        ("y ~ comma", {}, "'comma'.*decimal comma"),
        ("y ~ share", {}, "'share' is '.*%' in row 0"),
        ("y ~ day", {}, "'day' holds dates"),
        ("y ~ x + t + I(2*x - t)", {}, r"collinear: 'I\(2 \* x - t\)' follows from 'x', 't'"),
        ("y ~ x", {"dispersion": "~ k + C(k)"}, "collinear"),
        ("y ~ one", {}, "'one' is constant"),
        ("y ~ C(one)", {}, r"'C\(one\)' has only one level"),
        ("y ~ I(0 * x)", {}, "zero in every row"),
        ("y ~ C(k, levels=[1, 2])", {}, "leaves out a level"),
        ("y ~ pd.cut(x, [0, 0.5, 1])", {}, r"pd.cut.* is nan in row"),
        ("y ~ name", {}, "more terms than rows.*'name'"),
        ("one ~ x", {}, "'one' is constant"),
        ("y ~ x + y", {}, "also among the terms"),
        ("y ~ phi", {}, "'phi'. Rename"),
        ("y ~ empty", {}, "No rows.*'empty'"),
        ("~ x", {}, "one response"),
        ("y + k ~ x", {}, "one response"),
        ("y ~ x +", {}, "Cannot read the formula"),
        ("y ~ x | g", {}, "dispersion="),
        ("y ~ x", {"dispersion": "y ~ g"}, "takes no response"),
        ("y ~ x", {"family": "poisson"}, "family must be"),
        ("y ~ x", {"missing": "none"}, "missing must be"),
        ("y ~ x", {"offset": [1, 2]}, "each of the 60 rows"),
        ("y ~ x", {"offset": pd.Series(0.0, range(1, 61))}, "index of the offset"),
    ],
)
def test_a_bad_model_is_explained(formula, options, message):
    data = make_frame()
    data = data.assign(
        comma=data.t.astype(str).str.replace(".", ","),
        share=data.k.astype(str) + "%",
        day=pd.date_range("2020-01-01", periods=60),
        name=[f"plot {j}" for j in range(60)],
        phi=data.x,
        one=1,
        empty=np.nan,
    )
    with pytest.raises(ValueError, match=message):
        CMPRegression(formula, data, **options)


def test_an_identifier_is_refused_before_its_matrix_is_built():
    data = make_frame(50_000).assign(id=np.arange(50_000))
    with pytest.raises(ValueError, match="'id' has 50000 levels"):
        CMPRegression("y ~ C(id)", data)
    with pytest.raises(ValueError, match="'id' has 50000 levels"):
        CMPRegression("y ~ id", data.astype({"id": "category"}))


def test_duplicated_columns_and_wrong_separators_are_named():
    data = make_frame()
    with pytest.raises(ValueError, match="2 columns called 'x'"):
        CMPRegression("y ~ x", pd.concat([data, data.x], axis=1))
    with pytest.raises(ValueError, match="sep="):
        CMPRegression("y ~ x", pd.DataFrame({"y;x": ["1;2"]}))


def test_levels_that_differ_only_in_case_warn():
    with pytest.warns(UserWarning, match="'g' has the levels 'A' and 'a'"):
        CMPRegression("y ~ g", make_frame().replace({"g": {"b": "A"}}))
