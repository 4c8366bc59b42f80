import numpy as np
import pytest
from scipy import stats

from pymc_cmp import kernel
from pymc_cmp.kernel import Parametrisation
from tests.oracle import Oracle

N = 200_000
LEVEL = 1e-4  # about fifty seeded tests


def chi_square_p_value(draws, y, p):
    """Pool neighbouring counts into up to forty bins of twenty expected draws or more."""
    cdf = np.cumsum(p / p.sum()).astype(float)
    levels = [1e-4, 1e-3, *np.linspace(0.01, 0.99, 36), 1 - 1e-3, 1 - 1e-4]
    cuts = np.searchsorted(cdf, levels)
    cuts = np.unique(np.clip([cuts - 1, cuts], 0, None))
    cuts = cuts[(cdf[cuts] > 20 / N) & (cdf[cuts] < 1 - 20 / N)]
    observed = np.bincount(np.searchsorted(y[cuts], draws), minlength=len(cuts) + 1)
    return stats.chisquare(observed, np.diff([0, *cdf[cuts], 1]) * len(draws)).pvalue


CASES = [
    *(("CMPmean", mu, phi) for mu in (0.003, 0.5, 1.2, 7.3, 60.4) for phi in (-10, -2, 0, 1.8, 6)),
    *(("CMPmu", mu, phi) for mu in (4000, 4095, 4096, 4200) for phi in (-3, 5)),  # the table's end
    *(("CMP", lam, 0.0) for lam in (27.9, 28.1)),  # where the closed-form envelope starts
    *(("CMPmu", mu, 3.0) for mu in (159, 161)),
    ("CMP", 3.0, 0.0),  # two modes
    ("CMP", 1.0, -8.0),
    ("CMP", 0.99, -np.inf),
    ("CMP", 0.5, -np.inf),  # a mode of 0, where the quick acceptance has no bound
    ("CMPmu", 4.51, np.log(0.1)),  # just inside the edge
    ("CMPmu", 2e4, -10),
    ("CMPmu", 1e9, 3),
]


@pytest.mark.parametrize(("name", "loc", "phi"), CASES)
def test_draws_follow_the_pmf(name, loc, phi):
    with np.errstate(divide="ignore"):
        oracle = Oracle(name, loc, phi, depth=25)
    draws = kernel.draw(np.random.default_rng(1), Parametrisation[name], np.log(loc), phi, N)
    assert chi_square_p_value(draws, oracle.y, oracle.p) > LEVEL


@pytest.mark.parametrize(
    ("loc", "phi", "lower", "upper"),
    [(3, 0, 40, np.inf), (200, 0.5, 0, 100), (10, -1, 8, 13), (3000, -9, 1, 400), (0.01, 0, 1, 9)],
)
def test_draws_from_a_range(loc, phi, lower, upper):
    oracle = Oracle("CMPmean", loc, phi, depth=120)
    inside = (oracle.y >= lower) & (oracle.y <= upper)
    rng = np.random.default_rng(2)
    draws = kernel.draw(rng, Parametrisation.CMPmean, np.log(loc), phi, N, lower, upper)
    assert lower <= draws.min() <= draws.max() <= upper
    assert chi_square_p_value(draws, oracle.y[inside], oracle.p[inside]) > LEVEL


def test_the_chi_square_test_notices_a_small_error():
    oracle = Oracle("CMPmu", 7.3, 0.03)
    draws = np.random.default_rng(3).poisson(7.3, N)
    assert chi_square_p_value(draws, oracle.y, oracle.p) < LEVEL


@pytest.mark.parametrize("family", [Parametrisation.CMPmu, Parametrisation.CMPmean])
@pytest.mark.parametrize(("mu", "nu"), [(5e5, 0.4), (1e15, 1e-4), (1e15, 400)])
def test_large_means_are_normal(family, mu, nu):
    draws = kernel.draw(np.random.default_rng(4), family, np.log(mu), np.log(nu), 20_000)
    assert stats.kstest((draws - mu) / np.sqrt(mu / nu), "norm").pvalue > LEVEL


def test_a_geometric_tail_works_to_1e15_and_is_refused_beyond():
    rng = np.random.default_rng(5)
    draws = kernel.draw(rng, Parametrisation.CMPmean, np.log(1e15), -60, 20_000)
    assert stats.kstest(draws / 1e15, "expon").pvalue > LEVEL
    with pytest.raises(ValueError, match="above 1e15"):
        kernel.draw(rng, Parametrisation.CMPmean, np.log(1e20), -60)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"eta": [1, 40]}, "element 1.*above 1e15"),
        ({"eta": np.nan}, "must be positive"),
        ({"phi": np.inf}, "phi at most 25"),
        ({"lower": 3.2, "upper": 3.8}, "no count from 3.2 to 3.8"),
        ({"psi": 1.5}, "psi is 1.5"),
    ],
)
def test_impossible_draws_name_the_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        kernel.draw(
            np.random.default_rng(), Parametrisation.CMPmu, **{"eta": 1, "phi": 0, **arguments}
        )
