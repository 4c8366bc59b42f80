"""Compare what a use gives today with what it gave under a release."""

from collections import Counter

import numpy as np
import pandas as pd

# Under this key is a function that searches for a maximum again, which takes time. Its values agree
# only as far as the search converges.
SEARCHED = "searched"
# Under this key is a dict or a list that may gain entries, or a table that may gain rows of new
# kinds at its end. Any table may gain columns at its end.
AT_LEAST = "at least"

# The kernel's tolerance for a moment; and how far two searches for one maximum may end apart.
COMPUTED, CONVERGED = {"rtol": 1e-9, "atol": 1e-12}, {"rtol": 1e-5, "atol": 1e-6}


def with_searches(found):
    return {key: value() if key == SEARCHED else value for key, value in found.items()}


def without_searches(found):
    return {key: value for key, value in found.items() if key != SEARCHED}


def assert_same(found, expected, where, tolerance=COMPUTED):
    if isinstance(expected, dict):
        assert list(found) == list(expected), where
        for key, value in expected.items():
            check = _assert_holds if key == AT_LEAST else assert_same
            check(found[key], value, f"{where}/{key}", CONVERGED if key == SEARCHED else tolerance)
    elif isinstance(expected, list | tuple):
        assert type(found) is type(expected), where
        assert_same(dict(enumerate(found)), dict(enumerate(expected)), where, tolerance)
    elif isinstance(expected, pd.DataFrame):
        assert isinstance(found, pd.DataFrame), where
        old_columns = found.iloc[:, : expected.shape[1]]
        pd.testing.assert_frame_equal(old_columns, expected, obj=where, **tolerance)
    elif isinstance(expected, pd.Series):
        pd.testing.assert_series_equal(found, expected, obj=where, **tolerance)
    elif isinstance(expected, float | np.ndarray):
        assert np.shape(found) == np.shape(expected), where
        np.testing.assert_allclose(found, expected, err_msg=where, **tolerance)
    else:
        assert found == expected, where


def _assert_holds(found, expected, where, tolerance):
    if isinstance(expected, dict):
        assert_same({k: found[k] for k in expected if k in found}, expected, where, tolerance)
    elif isinstance(expected, pd.DataFrame | pd.Series):
        assert_same(found.iloc[: len(expected)], expected, where, tolerance)
        added = found.index[len(expected) :]
        assert not added.isin(expected.index).any(), f"{where}: repeats {list(added)}"
    else:
        assert not (lost := Counter(expected) - Counter(found)), f"{where}: lost {list(lost)}"
