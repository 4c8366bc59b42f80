"""Groups of zeros are counted, and the step that the error gives deals with them all."""

import numpy as np
import pandas as pd
import pytest

from pymc_cmp import CMPRegression
from tests.data import from_r
from tests.regression.support import DROPS_COLUMNS, make_frame

pytestmark = pytest.mark.filterwarnings("error", DROPS_COLUMNS)


def follow_the_advice(formula, data, **options):
    with pytest.raises(ValueError, match="drop all") as caught:
        CMPRegression(formula, data, family="Poisson", **options).fit()
    step = str(caught.value).rpartition("empties a cell: ")[2].partition(", where error")[0]
    rest = eval(step, {"data": data, "error": caught.value})
    assert (
        CMPRegression(formula, rest, family="Poisson", collinear="drop", **options).fit().converged
    )
    return str(caught.value), rest


def test_every_firm_without_patents_is_counted():
    data = from_r("Ecdat/PatentsHGH")
    message, rest = follow_the_advice("logr ~ logr5 + C(obsno)", data)
    assert "22 of its values" in message
    assert "all 110 such rows" in message
    assert set(rest.obsno) == set(data.obsno[data.logr > 0])


@pytest.mark.parametrize(
    ("formula", "where", "options"),
    [
        ("y ~ g + C(k)", "g == 'a' or k == 2", {}),
        ("y ~ g * C(k)", "g == 'a' and k == 2", {}),
        ("y ~ g + I(x > 0.8)", "x > 0.8", {}),
        ("y ~ g + x", "g == 'c'", {"hurdle": "~ 1"}),
    ],
)
def test_the_step_drops_just_those_rows(formula, where, options):
    data = make_frame(120).set_axis(np.arange(120)[::-1])
    data.loc[data.eval(where), "y"] = 0
    data.loc[data.index[data.g == "b"][:2], "y"] = 0
    _, rest = follow_the_advice(formula, data, **options)
    if options:  # Without its zeros a hurdle would have nothing to fit.
        assert (rest.y == 0).any()
    pd.testing.assert_frame_equal(rest, data[~data.eval(where)])


def test_the_step_allows_for_missing_values():
    data = make_frame()
    data.loc[data.g == "a", "y"] = 0
    data.loc[0, ["y", "x"]] = 5, np.nan  # The group's only other count is in a row that is dropped.
    assert "a" not in set(follow_the_advice("y ~ g + x", data)[1].g)
