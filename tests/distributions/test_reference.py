"""Every row and column of the extended-precision table, through PyMC on each backend."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_cmp
from pymc_cmp import kernel
from tests.backends import every_backend, function
from tests.data import VALUES
from tests.oracle import assert_within

FAMILIES = ["CMPmu", "CMPmean", "CMP"]


def check(rows, logp, logcdf, logsf, by_loc, by_phi):
    context = rows["y"].to_numpy(), rows["mean"].to_numpy(), rows["phi"].to_numpy()
    for actual, column in [(logp, "logp"), (logcdf, "logcdf"), (logsf, "logsf")]:
        if actual is not None:
            assert_within(actual, rows[column], *context)
    assert_within(by_loc, rows["dlogp_dloc"], *context, gradient=True)
    assert_within(by_phi, rows["dlogp_dphi"], *context, gradient=True)


@every_backend
@pytest.mark.parametrize("family", FAMILIES)
def test_reference_values(family, backend):
    table = VALUES[VALUES["family"] == family]
    y, loc, phi = pt.lvector(), pt.vector(), pt.vector()
    dist = getattr(pymc_cmp, family).dist(loc, phi=phi)
    logp = pm.logp(dist, y)
    gradients = pt.grad(logp.sum(), [loc, phi])
    tails = [pm.logcdf(dist, y), pm.logccdf(dist, y)]
    everything = function([y, loc, phi], [logp, *tails, *gradients], backend)
    inputs = [table[column].to_numpy() for column in ("y", "loc", "phi")]
    check(table, *everything(*inputs))
    alone = [everything(*(x[i : i + 1] for x in inputs)) for i in range(len(table))]
    check(table, *np.concatenate(alone, axis=1))

    # Each row among thousands of neighbours, which the polynomials serve.
    fast = function([y, loc, phi], [logp, *gradients], backend)
    n = 3000
    for (value, dispersion), rows in table.groupby(["loc", "phi"]):
        scale = min(np.exp(dispersion), 1) if family == "CMP" else 1
        locs = value * np.exp(scale * np.linspace(-0.02, 0.6, n))
        locs[: len(rows)] = value
        out = fast(np.resize(rows["y"], n), locs, np.full(n, dispersion))
        logps, by_loc, by_phi = np.asarray(out)[:, : len(rows)]
        check(rows, logps, None, None, by_loc, by_phi)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_polynomials_do_serve_long_vectors(family):
    eta = np.linspace(1, 3, 3000)
    together = kernel.log_pmf(kernel.Parametrisation[family], 7, eta, 0.4)[0, :15]
    alone = kernel.log_pmf(kernel.Parametrisation[family], 7, eta[:15], 0.4)[0]
    assert 0 < np.abs(together - alone).max() < 1e-10
