"""Counts beyond the integers that PyMC casts observations to."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_cmp import CMPmean, Hurdle, ZeroInflated

pytestmark = [
    pytest.mark.usefixtures("no_compiler"),
    pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning"),
]


def plain(y, observed):
    CMPmean("y", float(y), 0, observed=observed)


def dist(y):
    return CMPmean.dist(float(y), 0)


def unsigned(y):
    return np.array([y], "uint64")


def set_later(y):
    plain(y, pm.Data("counts", unsigned(1)))
    pm.set_data({"counts": unsigned(y)})


def observed_later(y):
    CMPmean("y", float(y), 0, shape=1)
    return pm.observe(pm.modelcontext(None), {"y": np.array([y])})


ROUTES = {
    "floats": lambda y: plain(y, [float(y)]),
    "integers": lambda y: plain(y, pd.Series([y])),
    "scalar": lambda y: plain(y, y),
    "missing": lambda y: plain(y, [np.nan, y]),
    "constant": lambda y: plain(y, pt.constant(np.array([float(y)]))),
    "shared": lambda y: plain(y, pytensor.shared(np.array([y]))),
    "data": lambda y: plain(y, pm.Data("counts", unsigned(y))),
    "set_data": set_later,
    "observe": observed_later,
    "zero-inflated": lambda y: ZeroInflated("y", 1, dist(y), observed=[y]),
    "hurdle": lambda y: Hurdle("y", 1, dist(y), observed=np.array([y])),
    "truncated": lambda y: pm.Truncated("y", dist(y), 1, 2 * y, observed=unsigned(y)),
    "censored": lambda y: pm.Censored("y", dist(y), 0, 2 * y, observed=unsigned(y)),
    "mixture": lambda y: pm.Mixture("y", [0.5, 0.5], [dist(y), dist(y)], observed=unsigned(y)),
}
CASES = [
    ("float64", 3_000_000_000),
    pytest.param("float32", 70_000, marks=pytest.mark.slow),
    pytest.param("float32", 5_000_000_001, marks=pytest.mark.slow),
]


@pytest.mark.parametrize(("float_x", "y"), CASES)
@pytest.mark.parametrize("route", ROUTES)
def test_a_large_count_keeps_its_value(route, float_x, y):
    with pytensor.config.change_flags(floatX=float_x), pm.Model() as model:
        returned = ROUTES[route](y)
        model = returned if isinstance(returned, pm.Model) else model
        [variable] = model.observed_RVs
        assert model.rvs_to_values[variable].eval() == y
        logp = model.logp(variable).eval()
    assert logp == pytest.approx(stats.norm.logpdf(0, scale=y**0.5), abs=1e-4)  # Stirling's formula


@pytest.mark.parametrize(
    ("float_x", "y"), [("float64", 3_000_000_000), ("float32", 40_000), ("float32", 2.0**24 + 1)]
)
def test_a_count_that_pm_data_visibly_spoilt_is_refused(float_x, y):
    with pytensor.config.change_flags(floatX=float_x), pm.Model():
        counts = pm.Data("counts", [1, y])
        with pytest.raises(ValueError, match=r"row 1 .* uint64"):
            plain(y, counts)
