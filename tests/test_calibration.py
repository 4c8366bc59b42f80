import runpy
from pathlib import Path

import pytest

from pymc_cmp import CMPmean, CMPmu

SCRIPT = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "calibration.py"))
ranks, uniformity = SCRIPT["ranks"], SCRIPT["uniformity"]

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("family", [CMPmu, CMPmean])
def test_ranks_are_uniform(family):
    assert uniformity(ranks(family, runs=40), bins=4).min() > 0.001


def test_a_wrong_dispersion_is_caught():
    assert uniformity(ranks(CMPmu, runs=40, phi_error=0.4), bins=4)["phi"] < 0.001
