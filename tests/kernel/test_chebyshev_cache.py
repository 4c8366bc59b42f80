"""The kept panels, against rows that share nothing and against brute force."""

import itertools
import subprocess
import sys

import numpy as np
import pytest

from pymc_cmp import kernel
from pymc_cmp.kernel import chebyshev_cache
from pymc_cmp.kernel.chebyshev_cache import LEAST_ETA, LEAST_PHI, STEP, STEPS, UNITS
from tests.kernel.test_accuracy import assert_within, by_series
from tests.kernel.test_draws import LEVEL, N, chi_square_p_value
from tests.oracle import Oracle

FORM = kernel.Parametrisation.CMPmean
both_forms = pytest.mark.parametrize("form", [kernel.Parametrisation.CMPmu, FORM])


def compare_steps(form, steps, rows):
    """Compare with the series rows that share a phi, and rows that each have their own."""
    rng = np.random.default_rng(0)
    for step, share in itertools.product(steps, [0.0, 1 - 1e-9, None]):
        phi = LEAST_PHI + STEP * (step + (rng.random(rows) if share is None else share))
        least = LEAST_ETA
        if form != FORM:  # Start where the sheets do: that is where they are worst.
            least = max(least, chebyshev_cache._CLEAR_OF_EDGE[step])
        eta = rng.uniform(least, LEAST_ETA + UNITS, rows)
        eta[: rows // 3] = rng.uniform(0, 3.5, rows // 3) + max(least, -0.5)  # narrow panels
        eta[0], mean = least, np.exp(eta)
        y = rng.poisson((mean + 0.3) * rng.choice([0.1, 1, 1, 3], rows))
        alone = by_series(form, y, eta, phi)
        for order in (1, 2):
            together = kernel.log_pmf(form, y, eta, phi, order)
            assert np.mean(together[2] != alone[2]) > 0.8  # or they went the same way
            assert_within(together[0], alone[0], y, mean, phi)
            assert_within(together[1:], alone[1 : 3 * order], y, mean, phi, gradient=True)


@both_forms
def test_some_strips_are_within_the_tolerance(form):
    compare_steps(form, [0, 320, 400, 511, 512, 523, 591, 639, STEPS - 1], 300)


@pytest.mark.slow
@both_forms
def test_every_sheet_is_within_the_tolerance(form):
    compare_steps(form, range(STEPS), 600)


@pytest.mark.parametrize(("mu", "phi"), [(0.15, -1.6), (1.02, 1.8), (7.3, 2.2), (27.0, -7.0)])
def test_a_small_data_set_matches_brute_force(mu, phi):
    oracle, eta = Oracle("CMPmean", mu, phi), np.r_[[np.log(mu)] * 5, np.linspace(-2, 3, 45)]
    found = kernel.log_pmf(FORM, np.arange(50) % 5, eta, phi)[0, :5]
    assert oracle.y[0] == 0
    assert_within(found, np.float64(oracle.log_p[:5]), np.arange(5), mu, phi)
    draws = kernel.draw(np.random.default_rng(1), FORM, eta[4:6], phi, (N, 2))[:, 0]
    assert chi_square_p_value(draws, oracle.y, oracle.p) > LEVEL


@pytest.mark.parametrize("form", [kernel.Parametrisation[x] for x in ("CMPmu", "CMPmean", "CMP")])
@pytest.mark.parametrize(("groups", "least_phi"), [(3, -0.5), (3, -2.0), (40, -0.5)])
def test_groups_of_phi_are_within_the_tolerance_on_one_grid_or_their_own(form, groups, least_phi):
    rng = np.random.default_rng(0)
    group = rng.integers(groups, size=1803)
    phi, log_mean = np.linspace(least_phi, 2, groups)[group], rng.uniform(1.3, 3, 1803) + group % 3
    eta = log_mean * np.exp(phi) if form == kernel.Parametrisation.CMP else log_mean.copy()
    eta[5], y, mean = np.nan, rng.poisson(np.exp(log_mean)), np.exp(log_mean)
    together, alone = kernel.log_pmf(form, y, eta, phi, 2), by_series(form, y, eta, phi)
    assert together[0, 5] == -np.inf
    together[0, 5] = alone[0, 5] = 0
    assert_within(together[0], alone[0], y, mean, phi)
    assert_within(together[1:], alone[1:], y, mean, phi, gradient=True)


@pytest.mark.parametrize("odd", [np.nan, np.inf, -np.inf, -9.0, 13.0])
def test_a_row_outside_spoils_no_other(odd):
    eta = np.linspace(-1, 3, 100)
    expected = 4 * eta - np.exp(eta) - np.log(24)
    eta[7] = odd
    found = kernel.log_pmf(FORM, 4, eta, 0)[0]
    np.testing.assert_allclose(np.delete(found - expected, 7), 0, atol=1e-10)
    assert found[7] == pytest.approx(kernel.log_pmf(FORM, 4, odd, 0)[0])


def test_many_draws_refuse_too_large_a_phi_as_one_does():
    with pytest.raises(ValueError, match="phi at most 25"):
        kernel.draw(np.random.default_rng(0), FORM, np.log(np.linspace(2.3, 2.4, 1000)), 40.0)


RELOAD = """
import importlib, numpy as np
from pymc_cmp import kernel
from pymc_cmp.kernel import chebyshev_cache, memory
eta = np.linspace(0, 3, 100)
before = kernel.log_pmf(1, 3, eta, 0.5)
importlib.reload(memory), importlib.reload(chebyshev_cache)
print(np.array_equal(kernel.log_pmf(1, 3, eta, 0.5), before))
"""


@pytest.mark.slow
def test_the_cache_outlives_a_notebooks_autoreload():
    assert subprocess.check_output([sys.executable, "-c", RELOAD], text=True).strip() == "True"


HISTORY = """
import ctypes, hashlib, sys, llvmlite.binding, numpy as np
from concurrent.futures import ThreadPoolExecutor
from pymc_cmp import kernel
from pymc_cmp.kernel import chebyshev_cache, cache
phis = chebyshev_cache.LEAST_PHI + chebyshev_cache.STEP * (np.arange(chebyshev_cache.STEPS) + 0.5)
eta = chebyshev_cache.LEAST_ETA + np.linspace(0, chebyshev_cache.UNITS, 500, endpoint=False)
def work(phi):
    calls = [(form, 3, eta, phi + 1e-6 * eta, order) for form in (0, 1) for order in (1, 2)]
    return hashlib.sha256(np.vstack([kernel.log_pmf(*call) for call in calls])).digest()
threads = int(sys.argv[1])
with ThreadPoolExecutor(threads) as pool:  # Several start on each sheet at once.
    found = set(pool.map(work, np.repeat(phis, threads)[:: 1 if threads == 1 else -1]))
places = llvmlite.binding.address_of_symbol(f"pymc_cmp_chebyshev_places_{cache.SOURCE_HASH}")
used = ctypes.c_int64.from_address(places + 8 * chebyshev_cache.SHEETS).value
print(hashlib.sha256(b"".join(sorted(found))).hexdigest(), used / chebyshev_cache.ROOM)
"""


@pytest.mark.slow
def test_no_result_depends_on_earlier_calls_or_other_threads_and_every_sheet_has_room():
    alone, together = (
        subprocess.check_output([sys.executable, "-c", HISTORY, threads], text=True).split()
        for threads in "14"
    )
    assert alone[0] == together[0]
    assert 0.1 < float(alone[1]) < 0.9
