"""The distributions in models with named dimensions, against brute force."""

import pickle

import cloudpickle
import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytest
import xarray as xr
from scipy import stats

from pymc_cmp import check_edge, dims, plots, problems
from pymc_cmp.ops.rows import LogPmf
from pymc_cmp.plots.model_counts import ModelCounts
from tests.oracle import Oracle
from tests.sampling import QUIET, as_idata
from tests.test_plots import new_axes, points

COORDS = {"site": list("abc"), "year": [2001, 2002]}
LOC, PHI = xr.DataArray([3.0, 6, 9], dims="site"), xr.DataArray([-0.4, 0.7], dims="year")
Y = xr.DataArray([[2, 7, 8], [3, 5, 11]], dims=("year", "site"))


def brute_force(name):
    oracles = [[Oracle(name, loc, phi) for phi in PHI.values] for loc in LOC.values]
    return lambda read: np.float64(
        [[read(o, Y.values[j, i]) for j, o in enumerate(row)] for i, row in enumerate(oracles)]
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("CMPmu", {"mu": LOC, "phi": PHI}),
        ("CMPmean", {"mu": LOC, "nu": np.exp(PHI)}),
        ("CMP", {"lam": LOC, "nu": np.exp(PHI)}),
        ("CMP", {"log_lam": np.log(LOC), "phi": PHI}),
    ],
)
def test_parameters_and_counts_are_aligned_by_name(name, arguments):
    expected = brute_force(name)
    with pm.Model(coords=COORDS) as model:
        getattr(dims, name)("y", **arguments, observed=Y, dims=("site", "year"))
    model = pickle.loads(cloudpickle.dumps(model))
    [found] = model.compile_logp(sum=False)({})
    np.testing.assert_allclose(found, expected(lambda o, y: o.log_p[o.y == y][0]), rtol=1e-10)
    draws, mean = pm.draw(model["y"], 2000, 1), expected(lambda o, y: o.p @ o.y)
    assert (np.abs(stats.ttest_1samp(draws, mean[None]).statistic) < 4).all()


def regression(kind=dims.CMPmean, phi=None, order=("year", "site")):
    with pm.Model(coords=COORDS) as model:
        mu = pmd.math.exp(pmd.Normal("a", 1.5, 1, dims="site"))
        y = pmd.Data("counts", Y.values, dims=Y.dims)
        kind("y", mu, pmd.Normal("phi") if phi is None else phi, observed=y, dims=order)
    return model


@pytest.mark.slow
def test_the_gradient_takes_one_call_and_no_log_of_an_exp():
    model = regression()
    function = model.compile_fn(
        [model.logp(), model.dlogp()], inputs=model.value_vars, point_fn=False
    )
    [call] = [x for x in function.maker.fgraph.apply_nodes if isinstance(x.op, LogPmf)]
    assert "log" not in str(call.inputs[2].owner and call.inputs[2].owner.op).lower()
    expected = (Y - LOC).sum("year") - (np.log(LOC) - 1.5)  # A Poisson's score, and the prior's.
    np.testing.assert_allclose(function(np.log(LOC.values), np.array(0.0))[1][:3], expected)


@pytest.mark.parametrize("order", [("year", "site"), ("site", "year")])
def test_the_checks_read_such_a_model(order):
    idata = as_idata({"a": np.log(LOC.values)[None, None]})
    model, mu = regression(phi=0.0, order=order), LOC.broadcast_like(Y).transpose(*order)
    counts, y = ModelCounts(model, idata, None), Y.transpose(*order).values.ravel()
    np.testing.assert_allclose(counts.log_mass(y, y), stats.poisson.logpmf(y, np.ravel(mu)))
    found = points(plots.residuals(model, idata, x="counts", ax=new_axes()))[0]
    np.testing.assert_array_equal(found, y)
    with pytest.warns(problems.EdgeWarning, match="CMPmean"):
        check_edge(idata, regression(dims.CMPmu, -3.0, order))


@pytest.mark.parametrize("order", [("year", "site"), ("site", "year")])
@pytest.mark.slow
def test_censoring(order):
    def censored(name, mu, phi, **options):
        pmd.Censored(name, dims.CMPmean.dist(mu, phi), upper=11, **options)

    model, a = regression(censored, 0.0, order), np.log(LOC.values)
    expected = np.where(Y == 11, stats.poisson.logsf(10, LOC), stats.poisson.logpmf(Y, LOC))
    assert model.compile_logp([model["y"]])({"a": a}) == pytest.approx(expected.sum())
    counts = ModelCounts(model, as_idata({"a": a[None, None]}), None)
    assert counts.log_mass(counts.response, counts.response).sum() == pytest.approx(expected.sum())


def test_a_stored_mean_serves_and_a_potential_is_passed_over():
    with pm.Model(coords=COORDS) as model:
        a = pmd.Normal("a", dims="site")
        pmd.Potential("p", (-(a**2)).clip(-10, 0))
        dims.CMPmu("y", pmd.Deterministic("mu", pmd.math.exp(a)), -2.0, observed=Y)
    with pytest.warns(problems.EdgeWarning):
        report = check_edge(as_idata({"mu": LOC.values[None, None]}), model)
    assert report["rows_past"].to_dict() == {"y": 2}  # The edge is at 3.2.


def test_a_large_count_is_not_narrowed():
    with pm.Model(coords={"row": [0]}) as model:
        dims.CMPmean("y", 3e9, 0, observed=xr.DataArray([3e9], dims="row"))
    assert model.compile_logp()({}) == pytest.approx(-11.8299, abs=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"observed": Y + 0.5}, r"row \(0, 0\).* 2.5"),
        ({"observed": Y.where(Y > 2)}, "nan. Correct it, or leave"),
        ({"observed": Y.values}, "named dimensions"),
        ({"mu": LOC.values}, "mu must have named dimensions"),
        ({"nu": 2}, "exactly one of"),
    ],
)
def test_bad_input(arguments, message):
    with pm.Model(coords=COORDS), pytest.raises(ValueError, match=message):
        dims.CMPmu("y", **{"mu": LOC, "phi": 0, "observed": Y} | arguments)


@pytest.mark.slow
def test_sampling_and_prediction():
    with regression():
        idata = pm.sample(200, tune=200, chains=1, **QUIET)
        counts = pm.sample_posterior_predictive(idata, random_seed=1).posterior_predictive["y"]
    assert counts.dims == ("chain", "draw", "year", "site")
    np.testing.assert_allclose(counts.mean(["chain", "draw", "year"]), Y.mean("year"), rtol=0.25)
