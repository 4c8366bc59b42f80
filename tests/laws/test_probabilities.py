"""The law of probabilities, on a quick sample and on every family with every wrapper."""

from itertools import product

import numpy as np
import pytest

from pymc_cmp.regression.families import FAMILIES
from tests.laws.faces import StatsFace
from tests.laws.probabilities import HAS_NU, SIDES, ZEROS, Case, check_case, draw_case

WRAPPERS = list(product(ZEROS, SIDES, SIDES))


def test_every_family_has_joined():
    assert set(HAS_NU) == set(StatsFace.FROZEN) == set(FAMILIES)


@pytest.mark.parametrize("seed", range(20))
def test_a_sample(seed):
    check_case(draw_case(np.random.default_rng(seed)), ["regression", "stats"])


def test_a_sample_in_pymc():
    rng = np.random.default_rng(0)
    for _ in range(5):
        check_case(draw_case(rng, "CMP", (None, "both", "neither")), ["PyMC"])


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_every_wrapper(family):
    rng = np.random.default_rng(list(family.encode()))
    for wrappers in WRAPPERS:
        check_case(draw_case(rng, family, wrappers), ["regression", "stats"])


@pytest.mark.slow
@pytest.mark.parametrize("zeros", ZEROS)
@pytest.mark.parametrize("family", FAMILIES)
def test_every_pymc_variable(family, zeros):
    """A graph is slow to compile, so the bounds come in a Latin square, and it serves 8 cases."""
    rng = np.random.default_rng(list(f"{family} {zeros}".encode()))
    bounds = [("both", "neither"), ("neither", "both"), ("both", "both")]
    sides = bounds[(list(FAMILIES).index(family) + ZEROS.index(zeros)) % len(bounds)]
    for _ in range(8):
        check_case(draw_case(rng, family, (zeros, *sides)), ["PyMC"])


@pytest.mark.slow
def test_a_draw_among_the_last_counts_that_float64_holds():
    """The bisection must end even where first + 0.5 is rounded up."""
    parameters = {"mu": 74.114, "phi": -131.044}
    check_case(
        Case(
            "NegativeBinomial1",
            **parameters,
            zeros=None,
            psi=0.0,
            truncated=(1844, None),
            censored=(None, None),
        ),
        ["regression"],
    )


def test_a_low_quantile_beside_a_mean_that_float64_cannot_count_to():
    parameters = {"mu": 20.491, "phi": -25.719, "zeros": None, "psi": 0.0}
    case = Case("NegativeBinomial", **parameters, truncated=(14, None), censored=(None, None))
    check_case(case, ["regression"])
