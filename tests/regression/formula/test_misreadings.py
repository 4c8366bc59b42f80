import io
import pickle
import re

import numpy as np
import pandas as pd
import pytest

from pymc_cmp.problems import FormulaWarning
from pymc_cmp.regression import CMPRegression
from tests.regression.design.support import fitted, on, read
from tests.regression.support import make_frame

pytestmark = pytest.mark.filterwarnings("error")
DATA = make_frame()


def with_text(values):
    return DATA.assign(v=np.resize(values, len(DATA)))


@pytest.mark.parametrize(
    ("formula", "dispersion", "advice"),
    [
        ("y ~ x + x^2", "~ 1", "I(x^2)"),
        ("y ~ x**3", "~ 1", "I(x^3)"),
        ("y ~ x + x:x", "~ 1", "I(x^2)"),
        ("y ~ x * x", "~ 1", "I(x^2)"),
        ("y ~ x * g * x", "~ 1", "I(x^2)"),
        ("y ~ log(t)^2", "~ 1", "I(log(t)^2)"),
        ("y ~ g * (x + (x)^2)", "~ 1", "I(x^2)"),
        ("y ~ (x - 1)^2", "~ 1", "I((x - 1)^2)"),
        ("y ~ (x:t)^2", "~ 1", "I((x * t)^2)"),
        ("y ~ t + x - x^2", "~ 1", "I(x^2)"),
        ("y ~ `leaf area`^2", "~ 1", "I(`leaf area`^2)"),
        ("y ~ x", "~ t^2", "I(t^2)"),
        ("y^2 ~ x", "~ 1", "I(y^2)"),
    ],
)
def test_a_power_that_vanishes_is_warned_of_once(formula, dispersion, advice):
    data = DATA.assign(**{"leaf area": DATA.t})
    with pytest.warns(FormulaWarning, match=re.escape(advice)) as caught:
        model = CMPRegression(formula, data, dispersion)
    assert [warning.filename for warning in caught] == [__file__]
    pickle.loads(pickle.dumps(model))
    read(f"k ~ {advice}", data)


@pytest.mark.parametrize(
    ("terms", "width"),
    [
        ("(x + t)^2", 4),
        ("(x + t)^3", 4),
        ("(x * t)^2", 4),
        ("(x + t) * (x + k)", 7),
        ("x * t + x * k", 6),
        (".^2", 7),
        (". * x", 6),
        ("x + I(x^2) + I(x * x * x) + {x^4}", 5),
        ("x^1", 2),
    ],
)
def test_crossing_terms_is_silent(terms, width):
    assert len(fitted(read(f"y ~ {terms}", DATA[["y", "x", "t", "k"]])).columns) == width


@pytest.mark.parametrize(
    "codes", [["01", "02", "10"], ["007", "120", "NA"], ["1.1", "1.2", "1.10"]]
)
def test_labels_read_as_a_slope_are_warned_of(codes):
    data = with_text(codes)
    with pytest.warns(FormulaWarning, match=r"C\(v\)") as caught:
        model = CMPRegression("y ~ v", data, "~ v")
    assert len(caught) == 1
    numbers = data.assign(v=pd.to_numeric(data.v, errors="coerce"))
    expected = CMPRegression("y ~ v", numbers, "~ v").fit()
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).fit().params, expected.params)
    assert fitted(read("y ~ C(v)", data)).columns[1].startswith("C(v)[T.")


def test_a_comparison_that_python_would_group_otherwise_is_warned_of():
    with pytest.warns(FormulaWarning, match="each comparison in brackets"):
        read("y ~ I((g == 'a') & k == 1)", DATA)
    design = read("y ~ 0 + I(((g == 'a') & (k == 1)) == 0)", DATA)
    np.testing.assert_array_equal(fitted(design).matrix[:, 0], (DATA.g != "a") | (DATA.k != 1))


@pytest.mark.parametrize(
    "texts", [["0", "1", "10"], ["0.5", "0.25", "1.50"], ["1", "1.0", "-0.01"], ["1e-05", "02.5"]]
)
def test_numbers_stored_as_text_are_silent(texts):
    column = fitted(read("y ~ v", with_text(texts))).matrix[: len(texts), 1]
    assert column.tolist() == [float(text) for text in texts]


@pytest.mark.parametrize(
    "bands",
    [
        ["<25", "25-29", ">35"],
        ["1", "2", "3+"],
        ["0", "1", "2", "4", ">=5"],
        ["0", "1", "2", "3 or more"],
        ["0", "1", "2-3", "4 to 6"],
        ["<1", "1", "2", "3"],
        ["10", "20", "30+"],
        ["<25", "25\u201329", ">35", "unknown"],
        ["1", "2", "3+", "refused"],
        ["0", "<0.5", ">0.5"],
        ["<$25,000", "$25,000-$49,999", ">$50,000"],
        ["0%", "<10%", ">10%"],
        ["<5", ">5"],
        [*map(str, range(10)), "10+"],
    ],
)
def test_bands_are_categories(bands):
    data = with_text(bands)
    design = read("y ~ 0 + v", data)
    assert fitted(design).columns == [f"v[{band}]" for band in sorted(bands)]
    np.testing.assert_array_equal(on(design, data).matrix, pd.get_dummies(data.v))


def test_new_rows_may_hold_only_the_bands_that_are_numbers():
    design = read("y ~ 0 + v", with_text(["1", "2", "3+"]))
    np.testing.assert_array_equal(on(design, {"v": [2.0, 1.0]}).matrix, [[0, 1, 0], [1, 0, 0]])


@pytest.mark.parametrize(
    ("numbers", "strays"),
    [
        (DATA.t, ["<0.1"]),
        (DATA.t, ["<1", "n.d.", ">2"]),
        (DATA.t, ["1-2"]),
        (DATA.k, ["n.d."]),
        (DATA.k, ["<0.1"]),
        (DATA.k, ["<1", "n.d."]),
        (DATA.k, [">100"]),
        (DATA.k, ["1-3"]),
        (DATA.k / 2, ["<0.5"]),
        (pd.Series(range(30, 90)), ["90+"]),
    ],
)
def test_numbers_with_stray_cells_are_refused(numbers, strays):
    texts = [*strays, *numbers.astype(str)[len(strays) :]]
    with pytest.raises(ValueError, match=r"'v' is .* in row 0.*not a plain number.*C\(v\)"):
        read("y ~ v", with_text(texts))


@pytest.mark.parametrize("twin", ["\x1b[31mnorth\x1b[0m", "north\x1a", "nor\xadth"])
def test_levels_that_differ_invisibly_are_warned_of(twin):
    with pytest.warns(FormulaWarning, match="'north'.*invisibly"):
        read("y ~ v", with_text(["north", "south", twin]))


@pytest.mark.parametrize(
    "stray",
    [
        "placebo.",
        "placebo,",
        "'placebo'",
        "\uff50lacebo",
        "Placebo",
        "plac\xadebo",
        "palcebo",
        "placbo",
        "<b>placebo</b>",
    ],
)
def test_a_stray_spelling_is_warned_of(stray):
    data = with_text(["placebo", "drug"])
    data.loc[0, "v"] = stray
    with pytest.warns(FormulaWarning, match=re.escape(repr(stray))):
        read("y ~ v", data)
    assert len(fitted(read("y ~ v", data.astype({"v": "category"}))).columns) == 3


@pytest.mark.parametrize(
    "levels", [["A+", "A-", "A"], ["1-2", "12", "1.2x"], ["siteA", "siteB"], ["male", "female"]]
)
def test_levels_that_only_look_alike_are_left_alone(levels):
    data = with_text(levels[:-1])
    data.loc[0, "v"] = levels[-1]
    assert len(fitted(read("y ~ v", data)).columns) == len(levels)


@pytest.mark.parametrize("title", ["Report,,\n", "Report of 2020\n", "Report,,\n,,\n"])
def test_a_title_above_the_header(title):
    text = title + DATA[["y", "x", "g"]].to_csv(index=False)
    with pytest.raises(ValueError, match=r"title above its header.*skiprows="):
        read("y ~ x", pd.read_csv(io.StringIO(text)))
    again = pd.read_csv(io.StringIO(text), skiprows=title.count("\n"))
    np.testing.assert_array_equal(fitted(read("y ~ x", again)).matrix[:, 1], DATA.x)


@pytest.mark.parametrize(("term", "name"), [("log(lag(y))", "y"), ("t.shift(1)", "t")])
def test_a_lag_is_advised_to_be_a_column(term, name):
    with pytest.raises(ValueError, match="make it a column") as caught:
        read(f"y ~ {term}", DATA)
    data = DATA.copy()
    exec(re.search(r"data\['before'\] = [^,]+", str(caught.value))[0], {"data": data})
    column = fitted(read("y ~ log1p(before)", data)).matrix[:, 1]
    np.testing.assert_allclose(column, np.log1p(DATA[name][:-1]))
