import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pymc_cmp.regression import CMPRegression
from tests.regression.design.support import fitted, on, read
from tests.regression.support import make_frame

pytestmark = pytest.mark.filterwarnings("error")
REFUSAL = "depends on the other rows"
DATA = make_frame(40).assign(day=pd.date_range("2020-01-01", periods=40, freq="17D"))


def checked_root(v):
    if (v < 0).any() or len(v) < 2:
        raise ValueError("No use to me.")
    return np.sqrt(v)


OWN = {
    "stats": stats,
    "frame": DATA,
    "centred": lambda v: v - v.mean(),
    "moved": lambda v, level, unit: level + unit * (v - v.mean()),
    "above": lambda v: v > np.median(np.asarray(v)),
    "capped": lambda v: np.minimum(v, np.sort(np.asarray(v))[-2:][0]),
    "lumped": lambda v: v.where(v.map(v.value_counts()) > 11, 0),
    "weighted": lambda v: v * DATA.w,
    "twice": lambda v: 2 * np.asarray(v),
    "waves": lambda v: np.column_stack([np.sin(v), np.cos(v)]),
    "single": lambda v: np.outer(v, np.ones(9)).astype("f4") @ np.linspace(0, 1, 9, dtype="f4"),
    "checked_root": checked_root,
}

DEPENDENT = [
    "offset(log(t / t.mean()))",
    "I(x > x.median())",
    "I(x - mean(x)):g",
    "I(x / x.max())",
    "I(x / max(x))",
    "I(x - x[0])",
    "I(x / len(x))",
    "I(x / x.shape[0])",
    "np.maximum(x, x.min())",
    "x.clip(x.min(), x.max())",
    "x.rank()",
    "stats.zscore(x)",
    "np.cumsum(x)",
    "x.cummax()",
    "I(x.shift(1).fillna(0))",
    "I(x.diff().fillna(0))",
    "I(x.rolling(3, min_periods=1).mean())",
    "I(x + np.arange(len(x)))",
    "I(x + x.index)",
    "I(x * np.arange(40))",
    "I(x * frame.w)",
    "I(x.values[::-1])",
    "I(x.map(lambda v: v - x.mean()))",
    "pd.cut(x, 3)",
    "pd.cut(x, 3, labels=False)",
    "C(pd.qcut(x, 3, labels=['a', 'b', 'c']))",
    "I(pd.Categorical(k).codes)",
    "I(x.groupby(g, observed=True).transform('mean'))",
    "I((day - day.min()).dt.days)",
    "C(x > x.mean())",
    "center(x / x.std())",
    "bs(x.rank(), df=4)",
    "cut(x - x.mean(), 3)",
    "scale(x, center=t)",
    "centred(x)",
    "moved(x, 1e9, 1)",
    "moved(x, 0, 1e-20)",
    "C(above(x))",
    "ns(capped(x), 2)",
    "lumped(k)",
    "weighted(x)",
    "I(x * (centred(t) > -5) + centred(x))",
]

ROW_WISE = [
    "I(x * t) + log(t) + np.hypot(x, t) + np.where(x > 0, x, 0)",
    "I(center(x) * center(x)) + I(scale(t) + scale(t)^2)",
    "I(x - frame.x.mean())",
    "offset(np.log(np.full(len(t), 2) * t)) + I(np.ones(x.shape[0]) * x)",
    "bs(x, knots=np.quantile(x, [0.3, 0.6]))",
    "scale(x, center=x.median())",
    "C(g, levels=sorted(set(g), reverse=True)) + C(k, Treatment(int(k.mode()[0])))",
    "pd.cut(x, [-1, 0, 1])",
    "I(k.astype(object).where(k < 3, 'many').astype(str)) + C(np.where(x > 0, 'up', 'down'))",
    "C(day.dt.quarter) + I((day - pd.Timestamp('2020-01-01')).dt.days)",
    "I(k.map({1: 0, 2: 5, 3: 6})) + I(g.isin(['a'])) + x.clip(0, 0.5) + x.round(1)",
    "I(g.str.upper() == 'A') + I(k.astype(int).astype(str))",
    "I(np.array([max(v, 0) for v in x])) + x.apply(lambda v: v^2)",
    "I(np.max([x, t - 1], axis=0))",
    "I(poly(x, 2)[:, 1]) + I(poly(t, 2) * np.array([1, 2]))",
    "twice(x) + waves(t) + stats.norm.cdf(x) + single(x * t)",
    "twice(center(x))",
]


@pytest.mark.parametrize("term", DEPENDENT)
def test_a_term_that_uses_other_rows_is_refused(term):
    design = read(f"y ~ {term}", DATA, **OWN)
    for new in (DATA[3:4], DATA, DATA[::-1]):
        with pytest.raises(ValueError, match=REFUSAL):
            on(design, new)


@pytest.mark.parametrize("terms", ROW_WISE)
def test_a_row_wise_term_keeps_its_values(terms):
    design = read(f"y ~ {terms}", DATA, **OWN)
    for rows in ([3], [7, 7, 2]):
        new = on(design, DATA.iloc[rows])
        np.testing.assert_allclose(new.offset, fitted(design).offset[rows])
        np.testing.assert_allclose(new.matrix, fitted(design).matrix[rows], 1e-6, 1e-12)


def test_a_function_may_look_at_its_rows_to_check_them():
    design = read("y ~ 0 + checked_root(t)", DATA, **OWN)
    np.testing.assert_allclose(on(design, {"t": [4, 9]}).matrix[:, 0], [2, 3])
    with pytest.raises(ValueError, match="No use to me"):
        on(design, {"t": [-4, 9]})


@pytest.mark.parametrize(
    ("formula", "dispersion"),
    [("y ~ offset(log(t / t.mean()))", "~ 1"), ("y ~ t", "~ offset(0.1 * (t > t.median()))")],
)
def test_the_fit_and_its_own_rows_are_unaffected(formula, dispersion):
    data = pd.DataFrame({"t": [1, 2, 3, 4, 5, 6, 7, 12], "y": [2, 5, 5, 9, 9, 13, 15, 22]})
    fit = CMPRegression(formula, data, dispersion, family="CMPmean").fit()
    assert fit.predict().sum() == pytest.approx(80, rel=0.02)
    with pytest.raises(ValueError, match=REFUSAL):
        fit.predict({"t": 10})


@pytest.mark.parametrize("row", [0, 1234, 2999])
def test_one_affected_row_among_thousands_is_found(row):
    data = make_frame(3000).assign(x=np.linspace(0, 1, 3000))
    data.loc[row, "x"] = 2
    with pytest.raises(ValueError, match=REFUSAL):
        on(read("y ~ capped(x)", data, **OWN), {"x": 0.5})


def test_a_dependence_that_only_new_rows_bring_out_is_found():
    own = {
        "tamed": lambda v: np.minimum(v, 10 * np.median(v)),
        "pooled": lambda v, by: v.groupby(by).transform("mean"),
    }
    design = read("y ~ 0 + tamed(t)", DATA, **own)
    assert on(design, {"t": 3}).matrix.item() == 3
    with pytest.raises(ValueError, match=REFUSAL):
        on(design, {"t": 1000})
    design = read("y ~ 0 + pooled(t, k)", DATA.assign(t=DATA.k), **own)
    for new in ({"t": [5], "k": [1]}, {"t": [5, 6], "k": [9, 9]}):
        with pytest.raises(ValueError, match=REFUSAL):
            on(design, new)


def test_a_fit_runs_a_function_once():
    calls = []
    read("y ~ noted(x)", DATA, noted=lambda v: calls.append(len(v)) or v)
    assert calls == [40]
