"""PyMC's own checks, and the ways of declaring a variable."""

import functools

import mpmath
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc import testing
from pymc.logprob.utils import ParameterValueError
from scipy import stats

import pymc_cmp
from pymc_cmp import CMP, CMPmean, CMPmu
from tests.backends import PYTHON
from tests.oracle import Oracle, precise_log_mass

pytestmark = pytest.mark.usefixtures("no_compiler")
every_family = pytest.mark.parametrize("name", ["CMPmu", "CMPmean", "CMP"])


@functools.cache
def oracle(name, loc, nu):
    return Oracle(name, loc, np.log(nu), depth=20_000 if nu > 1 else 5000)


def keywords(name, reference):
    """PyMC passes the parameters by name."""
    return lambda value, nu, mu=None, lam=None: reference(
        oracle(name, float(mu or lam), float(nu)), int(value)
    )


def domains(name):
    location = testing.Domain([0, 0.7, 2.0, 9.0, np.inf])
    return {"lam" if name == "CMP" else "mu": location, "nu": testing.Domain([0, 0.5, 3, np.inf])}


@every_family
@pytest.mark.slow
def test_pymc_checks(name):
    family, counts = getattr(pymc_cmp, name), testing.Domain([0, 1, 2, 30, np.inf], "int64")
    testing.check_logp(family, counts, domains(name), keywords(name, Oracle.logp))
    logcdf = keywords(name, lambda o, y: o.log_mass(0, y))
    testing.check_logcdf(family, counts, domains(name), logcdf)
    logccdf = keywords(name, lambda o, y: o.log_mass(y + 1, np.inf))
    if hasattr(testing, "check_logccdf"):  # new in PyMC 6
        testing.check_logccdf(family, counts, domains(name), logccdf)
    testing.check_selfconsistency_discrete_logcdf(family, counts, domains(name))

    def quantile(q, nu, mu=None, lam=None):
        o = oracle(name, float(mu or lam), float(nu))
        return o.y[np.searchsorted(np.cumsum(o.p), q)]

    testing.check_icdf(family, domains(name), quantile)


class TestCMPmuRandom(testing.BaseTestDistributionRandom):
    pymc_dist = CMPmu
    pymc_dist_params = {"mu": 4.0, "nu": 2.0}  # noqa: RUF012
    expected_rv_op_params = {"mu": 4.0, "phi": np.log(2)}  # noqa: RUF012
    checks_to_run = ("check_pymc_params_match_rv_op", "check_rv_size")


class TestCMPmeanRandom(TestCMPmuRandom):
    pymc_dist = CMPmean


class TestCMPRandom(TestCMPmuRandom):
    pymc_dist = CMP
    pymc_dist_params = {"lam": 4.0, "nu": 2.0}  # noqa: RUF012
    expected_rv_op_params = {"log_lam": np.log(4), "phi": np.log(2)}  # noqa: RUF012


@pytest.mark.parametrize(
    ("family", "parameters", "expected"),
    [
        (CMPmu, {"mu": 4.7, "phi": [0, 1]}, [4, 4]),
        (CMPmean, {"mu": [0.2, 9], "phi": -5, "size": (2, 2)}, [[0, 9], [0, 9]]),
        (CMP, {"lam": 30, "nu": 2}, 5),
        (CMP, {"lam": 0.5, "nu": 0}, 0),
    ],
)
def test_support_point(family, parameters, expected):
    with pm.Model() as model:
        family("x", **parameters)
    testing.assert_support_point_is_expected(model, expected)


@every_family
def test_phi_zero_is_the_poisson(name):
    phi, y = pt.scalar(), np.array([0, 3, 11])
    logp = pm.logp(getattr(pymc_cmp, name).dist(2.5, phi=phi), y)
    value, gradient = pytensor.function([phi], [logp, pt.grad(logp[1], phi)], mode=PYTHON)(0.0)
    np.testing.assert_allclose(value, pm.logp(pm.Poisson.dist(2.5), y).eval(), rtol=1e-7)
    np.testing.assert_allclose(value, stats.poisson.logpmf(y, 2.5), rtol=1e-13)
    expected = mpmath.diff(lambda p: precise_log_mass(name, 3, 3, mpmath.log(2.5), p, 50), 0)
    assert gradient == pytest.approx(float(expected), rel=1e-9)


def test_the_geometric_case():
    dist, y = CMP.dist(lam=0.9, nu=0), np.array([0, 5, 900])
    np.testing.assert_allclose(pm.logp(dist, y).eval(), stats.geom.logpmf(y + 1, 0.1))
    np.testing.assert_allclose(pm.logccdf(dist, y).eval(), (y + 1) * np.log(0.9))
    with pytest.raises(ParameterValueError, match="nu = 0 and lam < 1"):
        pm.logp(CMP.dist(lam=1, nu=0), 1).eval()


def test_log_lam_reaches_past_float64():
    logp = pm.logp(CMP.dist(log_lam=400 * np.log(50.5), nu=400), 50).eval()
    assert logp == pytest.approx(Oracle("CMPmu", 50 + 1 / 800, np.log(400)).logp(50), abs=1e-9)


def test_values_that_are_not_counts():
    dist, values = CMPmu.dist(3, 0), pt.as_tensor([-np.inf, -1.0, 2.5, np.inf])
    assert pm.logp(dist, values).eval().tolist() == [-np.inf] * 4
    np.testing.assert_allclose(pm.logcdf(dist, values).eval(), stats.poisson.logcdf(values.data, 3))
    np.testing.assert_allclose(pm.logccdf(dist, values).eval(), stats.poisson.logsf(values.data, 3))


@pytest.mark.parametrize("nu", [-1, 0, np.nan, np.inf])
def test_a_bad_nu_is_an_error_or_impossible(nu):
    with pytest.raises(ParameterValueError, match="nu > 0"):
        pm.logp(CMPmu.dist(3, nu=nu), 1).eval()
    with pm.Model() as model:
        CMPmu("y", 3, nu=pm.Flat("nu"), observed=1)
    assert model.compile_logp()({"nu": nu}) == -np.inf


@pytest.mark.parametrize("eta", [-750.0, 750.0])
def test_an_overflowing_mean_is_impossible_not_nan(eta):
    with pm.Model() as model:
        CMPmu("y", pt.exp(pm.Flat("eta")), pm.Flat("phi"), observed=[0, 3])
    logp, gradient = model.compile_fn([model.logp(), model.dlogp()])({"eta": eta, "phi": 0.2})
    assert logp == -np.inf
    assert np.isfinite(gradient).all()


@pytest.mark.parametrize("parameters", [{}, {"phi": 0, "nu": 1}])
def test_one_dispersion_parameter_is_required(parameters):
    with pytest.raises(ValueError, match="exactly one of nu and phi"):
        CMPmu.dist(3, **parameters)


@pytest.mark.parametrize(
    ("observed", "message"),
    [
        ([1, 2.5, 3], r"row 1 .* is 2\.5"),
        ([0, 1, -1, -2], r"row 2 .* is -1"),
        (np.array([[1, 2], [np.inf, 3]]), r"row \(1, 0\) .* is inf"),
        (pd.Series([np.nan, 0.5]), r"row 1 .* is 0\.5"),
        (1e30, "row 0"),
        (["a"], "must be numbers"),
    ],
)
def test_bad_observations_name_the_row(observed, message):
    with pm.Model() as model, pytest.raises(ValueError, match=message):
        CMPmu("y", 3, 0, observed=observed)
    assert not model.named_vars


@pytest.mark.parametrize(
    "observed", [[1.0, 2.0, 3.0], pd.Series([1, 2, 3], dtype="Int64"), np.uint8([1, 2, 3])]
)
def test_whole_numbers_of_any_type(observed):
    with pm.Model() as model:
        CMPmu("y", 3, 0, observed=observed)
    assert model.compile_logp()({}) == pytest.approx(stats.poisson.logpmf([1, 2, 3], 3).sum())


def test_data_containers_are_checked_and_can_be_resized():
    with pm.Model(coords={"obs": range(2)}) as model:
        with pytest.raises(ValueError, match=r"row 0 .* is 1\.7"):
            CMPmu("y", 3, 0, observed=pm.Data("bad", [1.7, -0.5]))
        mu = pm.Data("mu", [2.0, 3.0], dims="obs")
        y = CMPmu("y", mu, 0, observed=pm.Data("counts", [1.0, 2.0], dims="obs"), dims="obs")
        logp = model.compile_logp()
        pm.set_data({"mu": [1.0, 2, 3], "counts": [0.0, 1, 2]}, coords={"obs": range(3)})
        assert logp({}) == pytest.approx(stats.poisson.logpmf([0, 1, 2], [1, 2, 3]).sum())
        assert pm.draw(y).shape == (3,)
        pm.set_data({"counts": [0, 1.5, 2]})
        assert logp({}) == -np.inf
