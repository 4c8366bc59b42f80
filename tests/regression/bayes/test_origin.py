"""Draws are read by the model that they are of, or by one that gives them the same meaning."""

import pickle
from contextlib import contextmanager
from functools import partial
from unittest.mock import patch

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from pymc_cmp import CMPRegression, _compat, plots
from pymc_cmp.problems import FitWarning
from pymc_cmp.regression.bayes.samplers import nuts
from tests.regression.terms.fields import A, W, counts
from tests.release.sampling import Walk
from tests.sampling import as_idata

pytestmark = pytest.mark.filterwarnings("error::pymc_cmp.problems.FitWarning")
slow = pytest.mark.slow

DATA = counts("ar1(t)").assign(f=list("abc") * 30, e=np.linspace(1, 2, 90))
DATA["w"] = np.where(DATA["x"] > 0, 4, 1)
NEW = DATA[:4]
OTHER_W = W.copy()
OTHER_W.iloc[0, 7] = OTHER_W.iloc[7, 0] = 1


def regression(terms, data=DATA, x0=0.5, A=A, W=W, **options):
    return CMPRegression(f"y ~ {terms}", data, **{"family": "Poisson"} | options)


def sampled(reg):
    """What `sample` returns if its sampler gives standard normals, which needs no compiling."""

    def run(target, draws, options):
        target.log_density(pt.dvector())
        normals = np.random.default_rng(0).normal(size=(2, draws, target.size))
        return as_idata({"parameters": normals})

    with patch.object(nuts, "_run", run):
        return reg.sample(4, chains=2)


def walked(model):
    """What ``pm.sample`` returns."""
    with model, pytensor.config.change_flags(mode="FAST_COMPILE"):
        options = {
            "chains": 2,
            "cores": 1,
            "nuts_sampler": "pymc",
            "progressbar": False,
            "random_seed": 0,
        }
        step = Walk(model.value_vars, model=model)
        return pm.sample(4, tune=0, step=step, compute_convergence_checks=False, **options)


def unrecorded(idata):
    """The same as an earlier release would have written it."""
    idata = idata.copy()
    idata.posterior.attrs = {k: x for k, x in idata.posterior.attrs.items() if k != "design"}
    if hasattr(idata, "constant_data"):
        del idata.constant_data["data_design"]
    return idata


def means(reg, idata):
    return reg.posterior_predict(idata, NEW, "mean").to_numpy()


@contextmanager
def refused(message="another design"):
    with pytest.raises(ValueError, match=message):
        yield


LEARNT = [
    "poly(x, 2)",
    pytest.param("center(x)", marks=slow),
    pytest.param("f:scale(x)", marks=slow),
    pytest.param("bs(x, df=4)", marks=slow),
    pytest.param("ns(x, df=3)", marks=slow),
    pytest.param("cr(x, df=3)", marks=slow),
    pytest.param("s(x, k=5)", marks=slow),
    pytest.param("te(x, e, k=3)", marks=slow),
    pytest.param("(center(x) | f)", marks=slow),
]


@pytest.mark.filterwarnings("ignore::pymc_cmp.problems.ExtrapolationWarning")
@pytest.mark.parametrize("terms", LEARNT)
def test_a_basis_of_other_rows_is_refused_and_that_of_the_same_rows_is_not(terms):
    reg = regression(terms)
    idata = sampled(reg)
    shuffled = DATA.sample(frac=1, random_state=0)
    rounded = DATA.assign(x=DATA["x"] * (1 + 1e-15))
    for draws in idata, unrecorded(idata):
        for other in DATA[:70], DATA.assign(x=DATA["x"] ** 3):
            with refused():
                means(regression(terms, other), draws)
        for same in (
            regression(terms, shuffled),
            regression(terms, rounded),
            pickle.loads(pickle.dumps(reg)),
        ):
            assert_allclose(means(same, draws), means(reg, idata), rtol=1e-8)


@slow
@pytest.mark.parametrize(
    ("terms", "other_terms", "changes"),
    [
        ("s(x, k=5)", "s(x, k=5, bs='cr')", {}),
        ("I(x - x0)", "I(x - x0)", {"x0": 0.6}),
        ("center(x)", "center(x)", {"data": DATA.assign(x=DATA["x"] + 1)}),
        ("x", "x", {"exposure": "e"}),
        ("x + offset(e)", "x + offset(log(e))", {}),
        ("f", "f", {"data": DATA.replace({"f": {"a": "A"}})}),
        ("matern(east, north)", "matern(east, north, smoothness=2.5)", {}),
        ("bym2(area, W)", "bym2(area, W)", {"W": OTHER_W}),
        ("known(area, A)", "known(area, A)", {"A": A + np.eye(30)}),
    ],
)
def test_the_same_names_with_another_meaning_are_refused(terms, other_terms, changes):
    idata = sampled(regression(terms))
    with refused():
        regression(other_terms, **changes).summary(idata)


@slow
def test_the_order_of_levels_matters_only_if_it_changes_the_contrasts():
    reordered = DATA.assign(f=pd.Categorical(DATA["f"], ["a", "c", "b"]))
    idata = sampled(regression("f"))
    assert_allclose(means(regression("f", reordered), idata), means(regression("f"), idata))
    with refused():
        means(regression("C(f, Poly)", reordered), sampled(regression("C(f, Poly)")))

    idata = sampled(regression("bym2(area, W) + known(area, A)"))
    backwards = regression("bym2(area, W) + known(area, A)", A=A[::-1], W=W[::-1])
    assert_allclose(
        means(backwards, idata), means(regression("bym2(area, W) + known(area, A)"), idata)
    )


def test_coefficients_that_mean_the_same_serve_other_rows_with_a_warning():
    reg = regression("x + f")
    idata = sampled(reg)
    for draws in idata, unrecorded(idata):
        with pytest.warns(FitWarning, match="not its posterior"):
            assert_allclose(means(regression("x + f", DATA[:70]), draws), means(reg, idata))


@slow
@pytest.mark.parametrize("terms", ["poly(x, 2)", "f + s(x, k=5)"])
def test_whole_weights_and_repeated_rows_are_one_design(terms):
    weighted = regression(terms, weights="w")
    repeated = regression(terms, DATA.loc[DATA.index.repeat(DATA["w"])])
    idata = sampled(weighted)
    assert_allclose(means(repeated, idata), means(weighted, idata))


def of_edition_3(terms, data, **options):
    """The model as an earlier release stored it."""
    with patch("pymc_cmp.regression.design.reading.EDITION", 3):
        return regression(terms, data, **options)


@slow
@pytest.mark.parametrize(
    ("terms", "options"),
    [("f + s(x, k=4) + s(x, k=4, by=f)", {}), ("f + s(x, k=5)", {"weights": "w"})],
)
def test_draws_are_read_with_the_meaning_that_they_were_sampled_with(terms, options):
    data = DATA.assign(f=pd.Categorical(DATA["f"], ordered=True))
    old, new = of_edition_3(terms, data, **options), regression(terms, data, **options)
    for idata in unrecorded(sampled(old)), unrecorded(walked(old.to_pymc())), sampled(old):
        assert_allclose(means(new, idata), means(old, idata))
    for idata in sampled(new), walked(new.to_pymc()):
        assert_allclose(means(old, idata), means(new, idata))


@slow
def test_draws_that_could_have_either_meaning_are_not_read_in_silence():
    old, new = of_edition_3("s(x, k=5)", DATA, weights="w"), regression("s(x, k=5)", weights="w")
    for edition, reg in {3: old, 4: new}.items():
        idata = sampled(reg)
        bare = xr.Dataset(idata.posterior.data_vars)
        with refused(r"attrs\['edition'\]"):
            means(new, bare)
        with pytest.warns(FitWarning, match="do not say which release"):
            means(old, bare)
        bare.attrs["edition"] = edition
        assert_allclose(means(new, bare), means(reg, idata))
    fresh = walked(new.to_pymc())
    assert_allclose(means(new, _compat.groups(fresh)["posterior"]), means(new, fresh))
    assert not np.allclose(means(new, bare.assign_attrs(edition=3)), means(new, bare))


def test_every_method_and_plot_checks():
    idata = sampled(regression("poly(x, 2) + f"))
    other = regression("poly(x, 2) + f", DATA[:70])
    for use in uses(other, idata).values():
        with refused():
            use()


def uses(reg, idata):
    methods = "summary check compute_log_likelihood posterior_predict expand_weights r2 icc"
    calls = {name: (getattr(reg, name), idata) for name in [*methods.split(), "group_coefficients"]}
    calls["marginal_means"] = reg.marginal_means, idata, "f"
    calls["marginal_slopes"] = reg.marginal_slopes, idata, "x"
    calls["derive"] = reg.derive, idata, lambda params: params["Intercept"]
    for name in plots.__all__:
        if "idata" in getattr(plots, name).__code__.co_varnames:
            calls[f"plots.{name}"] = getattr(plots, name), reg, idata
    calls["plots.acf"] = (partial(plots.acf, reg, idata, time="t"),)
    return {name: partial(*call) for name, call in calls.items()}


@slow
def test_a_posterior_keeps_its_record_when_it_is_cut_joined_or_saved(tmp_path):
    reg, other = regression("poly(x, 2)"), regression("poly(x, 2)", DATA[:70])
    for idata in sampled(reg), walked(reg.to_pymc()):
        idata.to_netcdf(path := tmp_path / f"{id(idata)}.nc")
        saved = az.from_netcdf(path)
        copies = [saved, idata.isel(draw=slice(None, None, 2)), idata.sel(chain=[1])]
        if hasattr(idata, "add_groups"):
            copies.append(az.concat(idata, saved, dim="chain"))
        if "family" in idata.posterior.attrs:
            copies += [idata.posterior, az.extract(idata, keep_dataset=True), idata.sel(obs=[3, 4])]
        for copy in copies:
            assert np.isfinite(means(reg, copy)).all()
            with refused():
                means(other, copy)


@slow
def test_draws_for_other_counts_or_rows_of_the_same_pymc_model_are_read():
    reg = regression("poly(x, 2)")
    observed = walked(pm.observe(reg.to_pymc(), {"y": DATA["y"].to_numpy()[::-1] + 1}))
    reg.set_data(DATA[:70], model := reg.to_pymc())
    moved = walked(model)
    basis = reg.__specification__().design.predictors["mu"].matrix[:4]
    for idata in observed, moved, unrecorded(observed):
        assert_allclose(means(reg, idata), np.exp(idata.posterior["beta"].to_numpy() @ basis.T))
    with pytest.warns(FitWarning, match="only if this model made them"):
        assert_allclose(means(reg, unrecorded(moved)), means(reg, moved))

    fewer = regression("poly(x, 2)", DATA[:70])
    with refused():
        means(fewer, moved)
    with refused("constant_data"):
        means(reg, unrecorded(walked(fewer.to_pymc())))


@slow
def test_draws_of_a_pymc_model_know_their_family():
    idata = walked(regression("x", family="CMP").to_pymc())
    with refused("for CMP, but the model is CMPmean"):
        means(regression("x", family="CMPmean"), idata)


@slow
@pytest.mark.filterwarnings("ignore::pymc_cmp.problems.FitWarning")
@pytest.mark.parametrize("outer", ["", "sub"])
def test_a_prefix_changes_no_answer(outer):
    terms = "f + s(x, k=4) + (1 | area)"
    reg, plain = regression(terms, family="CMPmean"), regression(terms, family="CMPmean")
    with pm.Model(outer) as model:
        reg.to_pymc(model, name="b")
        regression("x", DATA[:50]).to_pymc(model, name="a")
        pm.Normal("b_other", dims="a_obs")
    idata = walked(model)
    prefix = f"{outer}::b_" if outer else "b_"
    posterior = xr.Dataset(
        {k: x for k, x in idata.posterior.data_vars.items() if k.startswith(prefix)}
    )
    posterior = posterior.drop_dims("a_obs")
    renamed = {x: x.removeprefix(prefix).removeprefix("b_") for x in posterior.variables}
    bare = sampled(plain).copy()
    _compat.set_group(
        bare, "posterior", posterior.rename(renamed).assign_attrs(bare.posterior.attrs)
    )

    expected = uses(plain, bare)
    for name, use in uses(reg, idata).items():
        assert_allclose(numbers(use()), numbers(expected[name]()), err_msg=name)
    plt.close("all")


def numbers(answer):
    """The numbers in whatever a method or a plot returned."""
    if hasattr(answer, "log_likelihood"):
        return np.ravel(*answer.log_likelihood.data_vars.values())
    if isinstance(answer, xr.DataArray):
        return answer.shape  # Its counts are random.
    if hasattr(answer, "figure"):
        return [len(ax.get_children()) for ax in answer.figure.axes]
    table = answer.summary_frame() if hasattr(answer, "summary_frame") else answer
    table = getattr(table, "coefficients", getattr(table, "table", table))
    return pd.DataFrame(table).select_dtypes("number").to_numpy()


@slow
def test_two_regressions_keep_their_predictions_in_one_result():
    one, other = regression("x"), regression("f", DATA[:50])
    with pm.Model() as model:
        one.to_pymc(model, name="a")
        other.to_pymc(model, name="b")
    idata = walked(model)
    for reg in one, other:
        reg.posterior_predict(idata, extend_inferencedata=True)
    assert set(idata.posterior_predictive.data_vars) == {"a_y", "b_y"}


@pytest.mark.parametrize(
    "dtype",
    [
        "uint32",
        *(
            pytest.param(x, marks=slow)
            for x in ("uint8", "uint64", "int8", "UInt16", "Int32", "uint32[pyarrow]", "float32")
        ),
    ],
)
def test_levels_that_are_numbers_stay_numbers(dtype):
    data = DATA.assign(h=(DATA["level"] % 4 + 9).astype(dtype))
    reg = regression("(1 | h)", data)
    idata = sampled(reg)
    assert idata.posterior["level_h"].to_numpy().tolist() == [9, 10, 11, 12]
    expected = reg.group_coefficients(idata)
    as_text = xr.Dataset(idata.posterior.data_vars).assign_coords(level_h=["9", "10", "11", "12"])
    pd.testing.assert_frame_equal(reg.group_coefficients(as_text), expected)
    assert_allclose(
        regression("(1 | h)", data.astype({"h": int})).group_coefficients(idata), expected
    )


@pytest.mark.filterwarnings("error::UserWarning")
def test_draws_that_are_nan_are_not_counted():
    reg = regression("x")
    idata = sampled(reg)
    expected = idata.isel(chain=[0])
    idata.posterior["beta"].values[1, 1:] = np.nan
    with pytest.warns(UserWarning, match="Only [45] of the 8"):
        assert reg.summary(idata).facts["Draws"] == "4, in 1 chain"
        assert_allclose(means(reg, idata), means(reg, expected))
        assert reg.posterior_predict(az.extract(idata, keep_dataset=True)).sizes["sample"] == 5
        scored = reg.compute_log_likelihood(idata)
    assert scored.posterior.sizes["chain"] == scored.log_likelihood.sizes["chain"] == 1
    assert idata.posterior.sizes["chain"] == 2
    with refused("Every draw has a NaN"):
        means(reg, idata.isel(chain=[1], draw=[2, 3]))
    with refused("no draws"):
        reg.summary(idata.isel(draw=slice(0)))
