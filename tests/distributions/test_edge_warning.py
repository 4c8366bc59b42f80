"""The judgement of how near CMPmu is to its edge, which for mu = 2 is at phi = -log(5)."""

import numpy as np
import pytest
from scipy.stats import norm

from pymc_cmp.distributions.edge import edge_warning
from pymc_cmp.problems import ApproximationWarning, EdgeWarning
from tests.oracle import Oracle

NORMAL = norm.ppf(np.linspace(0.002, 0.998, 500))[:, None]


@pytest.mark.parametrize("phi", [-1.59, -3])
def test_a_point_at_or_past_the_edge(phi):
    warning = edge_warning(np.log([50, 2, 7]), phi)
    assert type(warning) is EdgeWarning
    assert f"mu = 2 with nu = {np.exp(phi):.3g}. Use family='CMPmean'" in str(warning)


@pytest.mark.parametrize("mu", [0.1, 0.6, 2, 5, 11.4, 40])
@pytest.mark.parametrize("phi", [-0.15, 0, 0.5, 2, 5])
def test_mu_is_compared_with_the_true_mean(mu, phi):
    mean, warning = float(Oracle("CMPmu", mu, phi).mean), edge_warning(np.log([mu]), phi)
    if abs(mu / mean - 1) > 0.05:
        assert type(warning) is ApproximationWarning
        assert f"mu = {mu:.3g} and mean {mean:.3g}," in str(warning)
    else:
        assert warning is None


@pytest.mark.parametrize(("leaning", "kind"), [(5, type(None)), (20, EdgeWarning)])
def test_a_posterior_leans_if_one_draw_in_a_hundred_does(leaning, kind):
    phi = np.where(np.arange(1000) < leaning, -1.59, 0.0)[:, None]
    assert type(edge_warning(np.log([2, 9]), phi)) is kind


def test_divergences_are_put_down_to_the_edge_only_if_it_is_near():
    diverging, eta = np.arange(500) % 50 == 0, np.log([2, 9])
    assert "divergences" in str(edge_warning(eta, 0.45 * NORMAL, diverging))
    assert edge_warning(eta, 0.45 * NORMAL, np.zeros(500, bool)) is None
    assert edge_warning(eta, 0.2 * NORMAL, diverging) is None
    assert edge_warning(eta + 3, np.exp(NORMAL), diverging) is None  # wide, but away from the edge
