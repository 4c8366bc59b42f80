import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_cmp import CMP, CMPmean, CMPmu, Hurdle
from tests.backends import MODES, every_backend

pytestmark = pytest.mark.filterwarnings("ignore:The RandomType", "error:.*object mode")


@every_backend
def test_draws_are_seeded_shaped_and_right(backend):
    if backend == "JAX":
        pytest.importorskip("jax")
    variables = [
        CMPmu.dist(6, nu=6, size=40_000),
        CMP.dist(lam=[[0.5], [0.9]], nu=0, shape=(2, 20_000)),
        CMPmean.dist([1, 2, 3], [[0], [1]]),
        Hurdle.dist(1, CMPmu.dist(1e-6, 0)),
    ]
    draws, geometric, broadcast, scalar = pm.draw(variables, 2, random_seed=1, mode=MODES[backend])
    assert draws.dtype == np.int64
    assert (draws[0] != draws[1]).any()
    assert (draws.mean(), draws.var()) == pytest.approx((5.993534, 1.070545), abs=0.02)
    np.testing.assert_allclose(geometric.mean(axis=(0, 2)), [1, 9], rtol=0.03)
    assert broadcast.shape == (2, 2, 3)
    assert scalar.tolist() == [1, 1]
    again = pm.draw(variables, 2, random_seed=1, mode=MODES[backend])
    np.testing.assert_array_equal(again[0], draws)


@pytest.mark.slow
def test_numba_and_c_agree_on_parameters_of_any_layout():
    mu, phi, psi = pt.matrix(), pt.fscalar(), pt.lscalar()
    variables = [
        CMPmu.dist(mu.T, phi),
        CMPmean.dist(mu[:, 0], phi, size=(4, 2)),
        Hurdle.dist(psi, CMP.dist(mu[0, 0], phi=phi)),
    ]
    arguments = np.arange(10.0, 16).reshape(2, 3), np.float32(0.5), 1
    python, numba = (
        pm.compile([mu, phi, psi], variables, mode=MODES[backend], random_seed=1)(*arguments)
        for backend in ("C", "Numba")
    )
    assert [x.shape for x in numba] == [(3, 2), (4, 2), ()]
    assert [x.tolist() for x in numba] == [x.tolist() for x in python]


@pytest.mark.parametrize("backend", ["C", "Numba"])
def test_problems_are_reported_once(backend):
    mu = pt.vector()
    draw = pm.compile([mu], CMPmu.dist(mu, -3), mode=MODES[backend])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        counts = draw(np.array([1.0, 2.0, 900.0]))
    assert ["CMPmean" in str(warning.message) for warning in caught] == [True]
    assert counts[:2].tolist() == [0, 0]
    assert counts[2] > 0
    with pytest.raises(ValueError, match=r"element 1.*must be positive"):
        draw(np.array([50.0, -1.0]))
