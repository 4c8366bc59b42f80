import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from scipy.interpolate import CubicSpline

from pymc_cmp._private import formulaic as private
from pymc_cmp.problems import ExtrapolationWarning, FormulaWarning
from pymc_cmp.regression import CMPRegression
from pymc_cmp.regression.design import Designer
from tests.regression.design.support import fitted, on, read
from tests.regression.support import make_frame

pytestmark = pytest.mark.filterwarnings("error")
R = json.loads((Path(__file__).parents[2] / "reference/model_matrices.json").read_text())
DATA = pd.DataFrame(
    {
        "x": [0.3, 1.1, 1.7, 2, 2, 3.4, 4.1, 5, 6.6, 7.2, 8.9, 10],
        "z": [1, -1, 0.5, 2, -0.25, 0, 3, -2, 1.5, 0.75, -0.5, 1],
        "k": [4, 6, 8, 4, 6, 8, 8, 4, 6, 4, 8, 6],
        "g": list("abcbacabccab"),
        "h": list("uuuvvvuvuvvu"),
        "y": range(12),
    }
)
NEW = pd.DataFrame(
    {"x": [2, 4.5, 9.9], "z": [-3, 0.5, 1], "k": [8, 6, 4], "g": list("cab"), "h": list("vuv")}
)
FAR = pd.DataFrame({"x": [-2, 0.3, 5.5, 13]})


@pytest.mark.parametrize("terms", R["splines"])
def test_splines_are_r_s_inside_and_outside_the_range(terms):
    design = read(f"y ~ {terms}", DATA)
    with pytest.warns(ExtrapolationWarning, match="outside that range") as caught:
        far = on(design, FAR).matrix
    assert [warning.filename for warning in caught] == [read.__code__.co_filename]
    found = np.vstack([fitted(design).matrix[[1, 5, 11]], far])
    np.testing.assert_allclose(found, R["splines"][terms], rtol=1e-9, atol=1e-10)
    np.testing.assert_allclose(on(design, DATA).matrix, fitted(design).matrix, atol=1e-14)


@pytest.mark.parametrize("terms", R["others"])
def test_spellings_give_r_s_matrix(terms):
    design = read(f"y ~ {terms}", DATA)
    alone = [on(design, NEW[j : j + 1]).matrix for j in range(3)]
    found = np.vstack([fitted(design).matrix[[1, 5, 11]], *alone])
    np.testing.assert_allclose(found, R["others"][terms], rtol=1e-10, atol=1e-11)
    assert on(design, NEW[:0]).matrix.shape == (0, found.shape[1])
    again = Designer.from_state(pickle.loads(pickle.dumps(design.state())))
    assert fitted(again).columns == fitted(design).columns
    np.testing.assert_array_equal(on(again, NEW).matrix, np.vstack(alone))


@pytest.mark.parametrize(
    ("term", "labels"),
    [
        ("cut(x, 3)", "(0.29,3.53] (3.53,6.77] (6.77,10]"),
        (
            "cut(x, quantile(x), include.lowest=TRUE)",
            "[0.3,1.93] (1.93,3.75] (3.75,6.75] (6.75,10]",
        ),
        ("cut(1000 + x, 2)", "(1000,1005] (1005,1010]"),
    ],
)
def test_cut_has_r_s_labels_and_keeps_its_breaks(term, labels):
    design = read(f"y ~ 0 + {term}", DATA)
    assert [name.split(")[", 1)[1][:-1] for name in fitted(design).columns] == labels.split()
    np.testing.assert_array_equal(on(design, DATA[7:9]).matrix, fitted(design).matrix[7:9])
    with pytest.raises(ValueError, match=r"cut\(.* in row 0.*breaks that cover"):
        on(design, FAR)


def test_empty_bands_and_combinations_are_dropped_and_then_unseen():
    design = read("y ~ cut(x, c(0, 5, 6, 10)) + interaction(g, k)", DATA)
    assert [len(columns) for columns in fitted(design).terms.values()] == [1, 1, 7]
    with pytest.raises(ValueError, match=r"'\(5,6\]' in row 0.*unseen level"):
        on(design, {"x": 5.5, "g": "a", "k": 4})
    with pytest.raises(ValueError, match=r"'b.8' in row 0.*unseen level"):
        on(design, {"x": 1, "g": "b", "k": 8})
    assert design.covariate("k").dtype == "category"


@pytest.mark.parametrize("spline", ["cr(x, df=4)", "cc(x, df=4)", "cs(x, knots=[0])"])
@pytest.mark.parametrize("rest", ["", "+ g", "* g"])
def test_a_basis_that_sums_to_one_fits_beside_an_intercept(spline, rest):
    data = make_frame()
    design = fitted(read(f"y ~ {spline} {rest}", data))
    full = np.asarray(model_matrix(f"{spline} {rest}", data))
    assert design.matrix.shape[1] == np.linalg.matrix_rank(full)
    assert design.spans(full)


@pytest.mark.parametrize(
    "terms",
    [
        "0 + cr(x, df=4)",
        "0 + cc(x, df=3):g",
        "cr(x, df=3):t",
        "cr(x, df=3, constraints='center')",
        "0 + cr(x, df=3) + cr(x, df=3):g",
        "bs(x, df=5) + g",
        "C(C(g, levels=['c', 'b', 'a']), Sum)",
        "I(k.map({1: 2, 2: 3, 3: 9})):Q('x')",
        "0 + bs(x, df=5, include_intercept=True)",
        "bs(x, df=4, lower_bound=-0.5, extrapolation='clip')",
    ],
)
def test_formulaic_s_own_functions_keep_their_columns(terms):
    data = make_frame()
    design, expected = fitted(read(f"y ~ {terms}", data)), model_matrix(terms, data)
    assert design.columns == list(expected.columns)
    np.testing.assert_array_equal(design.matrix, expected)
    assert list(design.terms)[-1] == str(expected.model_spec.terms[-1])


def test_cr_continues_as_a_line_and_cc_repeats():
    design = read("y ~ 0 + cr(x, knots=[2, 5])", DATA, "~ cc(x, df=3)")
    with pytest.warns(ExtrapolationWarning) as caught:
        line, cycle = (on(design, {"x": [13, 13 - 9.7]}, name).matrix for name in ("mu", "phi"))
    assert "straight line" in str(caught[0].message)
    assert "repeats" in str(caught[1].message)
    cardinal = CubicSpline([0.3, 2, 5, 10], np.eye(4), bc_type="natural")
    np.testing.assert_allclose(line[0], cardinal(10) + 3 * cardinal(10, 1), atol=1e-12)
    np.testing.assert_allclose(cycle[0], cycle[1], atol=1e-12)


@pytest.mark.parametrize(
    "term",
    [
        "cc(x, df=3, lower_bound=0, upper_bound=12)",
        "bs(x, df=4, extrapolation='clip')",
        "ns(x, 2, Boundary.knots=c(-5, 15))",
    ],
)
def test_a_range_that_the_user_has_provided_for_is_silent(term):
    assert np.isfinite(on(read(f"y ~ {term}", DATA), FAR).matrix).all()


def test_a_fit_with_a_spline_predicts_outside_its_range():
    data = make_frame()
    fit = CMPRegression("y ~ ns(x, 3)", data, "~ cr(t, df=3)", "CMPmu").fit()
    with pytest.warns(ExtrapolationWarning, match=r"'ns\(x, 3\)'.* to 2 and 2 more"):
        mu = fit.predict({"x": [2, 3, 4], "t": [1.5] * 3}, "mu")
    assert mu[1] ** 2 == pytest.approx(mu[0] * mu[2])


def test_the_user_s_names_win():
    own = {"ns": lambda x, n: x**n, "cut": 3, "c": 2, "log1p": np.sqrt, "pi": 3, "TRUE": 7}
    design = read("y ~ 0 + ns(x, 2) + I(x > cut) + log1p(c * x) + I(pi * z + TRUE)", DATA, **own)
    expected = np.column_stack([DATA.x**2, DATA.x > 3, np.sqrt(2 * DATA.x), 3 * DATA.z + 7])
    np.testing.assert_array_equal(fitted(design).matrix, expected)
    np.testing.assert_array_equal(fitted(Designer.from_state(design.state())).matrix, expected)


@pytest.mark.parametrize("name", ["c", "cut", "ns", "log1p", "pi", "T", "TRUE", "mean"])
def test_a_column_may_share_a_name_with_a_function(name):
    rest = "+ cut(x, c(0, 3, 10)) + ns(log1p(x), 2)"
    design = read(f"y ~ {name} + I({name}^2) {rest}", DATA.rename(columns={"z": name}), c=5)
    expected = read(f"y ~ z + I(z^2) {rest}", DATA)
    np.testing.assert_array_equal(fitted(design).matrix, fitted(expected).matrix)


def test_quoted_text_is_left_alone():
    label = "a %in% 1:3 !(as.numeric(x))"
    design = read(f"y ~ 0 + I(g == '{label}')", DATA.replace({"g": {"a": label}}))
    np.testing.assert_array_equal(fitted(design).matrix[:, 0], DATA.g == "a")


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("ns(pmax(x, 5), 4)", "tied at one end, lower df"),
        ("ns(x, 0)", "df must be a whole number"),
        ("ns(log(x - 0.3), 2)", "Terms must be finite"),
        ("cut(x, 1)", "number of bands from 2 up"),
        ("cut(x, c(0, 2, 2, 10))", "must all differ"),
        ("cut(x, c(1, 5, 10))", "in row 0.*breaks that cover"),
        ("cut(x, 3, labels=c('a', 'b'))", "3 bands, but 2 labels"),
        ("relevel(g, 'z')", "not among the levels 'a', 'b', 'c'"),
        ("relevel(factor(k / 2 - 2), 1)", "a level or a position"),
        ("factor(g, levels=c('a', 'b'))", "leaves out"),
        ("factor(g, labels=c('p', 'q'))", "one label for each level"),
        ("log(T)", "no column 'T'"),
        ("I(x * c)", "no column 'c'"),
        ("x^0.5", r"inside I\(\)"),
    ],
)
def test_a_misused_function_is_explained(terms, message):
    with pytest.raises(ValueError, match=message):
        read(f"y ~ {terms}", DATA)


def test_exp10_is_right_or_warned_of():
    with warnings.catch_warnings(record=True, action="always") as caught:
        values = fitted(read("y ~ 0 + exp10(z)", DATA)).matrix[:, 0]
    expected = [] if np.allclose(values, 10**DATA.z) else [FormulaWarning]
    assert [warning.category for warning in caught] == expected


def test_a_change_in_formulaic_is_named():
    with pytest.raises(ImportError, match=r"needs state.knots, which formulaic 1\.\d"):
        private.knots({})
