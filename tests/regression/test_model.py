import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from pymc_cmp import CMPRegression, datasets, plots, problems
from pymc_cmp.regression import anova
from tests.regression.support import SWITCHES_FAMILY, assert_same_fit, make_frame

pytestmark = pytest.mark.filterwarnings("error", SWITCHES_FAMILY)


@pytest.mark.parametrize(
    ("name", "value"), [("family", "CMP"), ("formula", "y ~ 1"), ("dispersion", "~ x")]
)
def test_what_defines_a_model_cannot_be_assigned(name, value):
    model = CMPRegression("y ~ x", make_frame())
    with pytest.raises(AttributeError, match=rf"update\({name}="):
        setattr(model, name, value)
    setattr(model, name, getattr(model, name))
    assert getattr(model.update(**{name: value}), name) == value


@pytest.mark.parametrize(
    ("old", "change", "new"),
    [
        ("y ~ x + g", ". ~ . - x", "y ~ g"),
        ("y ~ 0 + g", "~ . + I(x^2 * 1.5)", "y ~ 0 + g + I(x^2 * 1.5)"),
        ("y ~ x + k", ". ~ . * flag", "y ~ (x + k) * flag"),
        ("y ~ x", "I(. + 1) ~ np.log(t) + .", "I(y + 1) ~ np.log(t) + x"),
        ("y ~ . - k - flag", ". ~ . - g", "y ~ x"),
    ],
)
def test_update(old, change, new):
    data = make_frame()
    options = {"exposure": data.t.to_numpy(), "weights": "w", "dispersion": "~ flag"}
    data = data if "t)" in new else data.drop(columns="t")
    updated = CMPRegression(old, data, **options).update(change)
    assert_same_fit(updated.fit(), CMPRegression(new, data, **options).fit())


def test_an_update_keeps_the_rows():
    data = make_frame().set_axis([7] * 60)
    data.iloc[:5, data.columns.get_loc("x")] = np.nan
    large = CMPRegression("y ~ x + g", data, exposure=data.t.to_numpy())
    small = large.update(". ~ . - x")
    assert_same_fit(small.fit(), CMPRegression("y ~ g", data[5:], exposure="t").fit())
    assert anova(small.fit(), large.fit()).df.iloc[1] == 1
    with pytest.warns(problems.FitWarning, match="5 with missing values"):
        assert small.to_pymc().coords["obs"][0] == 5
    assert small.update(". ~ . + k").fit().nobs == 55


def test_a_stored_model_needs_the_data_only_for_new_columns():
    data = make_frame()
    model = pickle.loads(pickle.dumps(CMPRegression("y ~ x + g", data, offset=data.x / 9)))
    assert model.update(". ~ g").fit().converged
    with pytest.raises(ValueError, match="no column 'k'"):
        model.update(". ~ k")
    expected = CMPRegression("y ~ k", data, offset=data.x / 9).fit()
    assert_same_fit(model.update(". ~ k", data=data).fit(), expected)
    with pytest.raises(TypeError, match="Did you mean 'family'"):
        model.update(familly="CMP")


def test_an_empty_cell():
    data = make_frame(120).query("not (g == 'b' and flag == 1)")
    with pytest.raises(ValueError, match="collinear='drop'"):
        CMPRegression("y ~ g * flag", data)
    with pytest.warns(problems.AliasWarning, match=r"'g\[T.b\]:flag' were dropped"):
        model = CMPRegression("y ~ g * flag", data, family="CMPmean", collinear="drop")
    fit = pickle.loads(pickle.dumps(model.fit()))
    cells = CMPRegression(
        "y ~ cell", data.assign(cell=data.g + data.flag.astype(str)), "~ 1", "CMPmean"
    )
    assert (fit.llf, fit.aic) == pytest.approx((cells.fit().llf, cells.fit().aic))
    for table in (fit.params, fit.pvalues, fit.conf_int(method="profile")[0], model.find_map()):
        assert table.index[table.isna()].tolist() == ["g[T.b]:flag"]
    assert fit.cov_params().shape == (7, 7)
    assert "g[T.b]:flag: dropped" in str(fit.summary())
    new = pd.DataFrame({"g": ["b", "b", "c"], "flag": [0, 1, 1]})
    with pytest.warns(problems.AliasWarning):
        found = fit.predict(new)
        plots.fitted(fit, x="g", by="flag", ax=Figure().subplots())
    means = data.groupby(["g", "flag"]).y.mean()
    np.testing.assert_allclose(found, [means["b", 0], np.nan, means["c", 1]])


def test_collinear_numbers_can_be_dropped_in_any_formula():
    data = make_frame().assign(z=lambda d: 1e6 * (d.x - 2 * d.t))
    with pytest.warns(problems.AliasWarning):
        fit = CMPRegression("y ~ x + t + z + g", data, "~ k + C(k)", collinear="drop").fit()
    assert fit.params.index[fit.params.isna()].tolist() == ["z", "phi[C(k)[T.3]]"]
    assert fit.llf == pytest.approx(CMPRegression("y ~ x + t + g", data, "~ C(k)").fit().llf)
    with pytest.warns(problems.AliasWarning, match="Rows 3 need"):
        assert fit.predict(data.assign(z=data.z.mask(data.index == 3, 0))).isna().sum() == 1


def test_the_numbers_that_the_manual_gives_for_glmmtmb():
    fit = CMPRegression("brood1 ~ 1", datasets.load("nitrofen"), family="CMPmean").fit()
    assert round(np.exp(-fit.params["phi"]), 5) == 0.47375
    assert round(fit.llf, 4) == -94.6835
