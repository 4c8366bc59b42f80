"""The script behind the manual's table of coverage runs, and can tell a hit from a miss."""

import numpy as np
import pandas as pd
import pytest

from examples.coverage_study.__main__ import cell, replicate
from examples.coverage_study.answers import Approximation, Fit, Posterior, each, every
from examples.coverage_study.designs import DESIGNS


def test_a_miss_must_pass_twice_its_monte_carlo_error():
    assert cell(pd.Series([1.0] * 91 + [0.0] * 9), False) == "91.0 ± 2.9"
    assert cell(pd.Series([1.0] * 900 + [0.0] * 100), False) == "**90.0 ± 0.9**"
    table = pd.DataFrame({"mean_ci_lower": [0, 0], "mean_ci_upper": [1, 1]})
    assert (each(table, [0.5, 2]), every(table, [0.5, 2]), every(table, [0.5, 1])) == (0.5, 0, 1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "kind"),
    [*((name, Fit) for name in DESIGNS), ("series", Posterior), ("experiment", Approximation)],
)
def test_most_intervals_hold(name, kind):
    shares = pd.DataFrame([replicate(name, kind, number) for number in range(5)])
    assert np.nanmean(shares) > 0.8
