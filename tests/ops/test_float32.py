"""Large counts under floatX=float32, which has to be set before PyMC is imported."""

import os
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

pytestmark = pytest.mark.slow

HEAD = """
import numpy as np, pymc as pm, pytensor, pytensor.tensor as pt
from pymc_cmp import CMPmean, CMPmu, Hurdle, ZeroInflated
"""


def run(code):
    flags = f"{os.environ.get('PYTENSOR_FLAGS', '')},floatX=float32".lstrip(",")
    environment = {**os.environ, "PYTENSOR_FLAGS": flags}
    command = [sys.executable, "-c", HEAD + code]
    return subprocess.run(command, env=environment, capture_output=True, text=True)


def test_draws_support_points_and_densities_keep_every_digit():
    result = run("""
dist = CMPmean.dist(3e9 + 1, 0)
variables = dist, Hurdle.dist(1, dist), pm.Truncated.dist(dist, lower=1)
start = pm.distributions.distribution.support_point
for x in variables:
    outputs = [x, start(x), pm.logp(x, 3_000_000_001)]
    print(*pm.compile([], outputs, mode="FAST_COMPILE", random_seed=1)())
""")
    assert result.returncode == 0, result.stderr
    draws, starts, logp = np.float64(result.stdout.split()).reshape(3, 3).T
    np.testing.assert_allclose(draws, 3e9, rtol=1e-4)
    assert starts.tolist() == [3e9 + 1] * 3
    np.testing.assert_allclose(logp, -11.8299, atol=1e-4)


def test_jax_is_accurate_and_refuses_to_wrap():
    pytest.importorskip("jax")
    result = run("""
mu = pt.scalar()
print(pytensor.function([mu], pm.logp(CMPmean.dist(mu, 0), 70_000), mode="JAX")(70_000))
print(pm.draw(CMPmean.dist(3e9, 0), mode="JAX"))
""")
    assert float(result.stdout) == pytest.approx(stats.poisson.logpmf(70_000, 70_000), abs=1e-4)
    assert "does not fit JAX's int32" in result.stderr
