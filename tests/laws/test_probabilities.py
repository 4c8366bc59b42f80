"""The law of probabilities, on a quick sample and on every family with every wrapper."""

from itertools import product

import numpy as np
import pytest

from pymc_cmp.regression.families import FAMILIES
from tests.laws.faces import StatsFace
from tests.laws.probabilities import HAS_NU, SIDES, ZEROS, check_case, draw_case

WRAPPERS = list(product(ZEROS, SIDES, SIDES))


def test_every_family_has_joined():
    assert set(HAS_NU) == set(StatsFace.FROZEN) == set(FAMILIES)


@pytest.mark.parametrize("seed", range(30))
def test_a_sample(seed):
    check_case(draw_case(np.random.default_rng(seed)), ["regression", "stats"])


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
    """A graph takes longer to compile than to test, so each serves several cases."""
    rng = np.random.default_rng(list(f"{family} {zeros}".encode()))
    for sides in [("neither", "both"), ("both", "neither")]:
        for _ in range(4):
            check_case(draw_case(rng, family, (zeros, *sides)), ["PyMC"])
