"""The ways in which users write the same times, labels, maps and frames.

The generator's own frame holds times as whole steps and levels as 0, 1, 2 and so on.
"""

import io
import json

import numpy as np
import pandas as pd
import polars
import pyarrow


def _dates(start, freq, tz=None):
    return lambda steps: pd.date_range(start, periods=200, freq=freq, tz=tz)[steps]


def _periods(start, freq):
    return lambda steps: pd.period_range(start, periods=200, freq=freq)[steps]


# The zoned ones cross a change of the clocks.
TIMES = {
    "numbers": lambda steps: steps,
    "years": lambda steps: 1990.0 + steps,
    "days": _dates("2023-12-20", "D"),
    "months": _dates("2019-08-31", "ME"),
    "zoned days": _dates("2021-03-24", "D", "Australia/Sydney"),
    "zoned hours": _dates("2022-10-29 18:00", "h", "Europe/Lisbon"),
    "quarters": _periods("2001Q3", "Q"),
    "half hours": _periods("2020-02-28 20:00", "30min"),
}
PERIODS = {"quarters", "half hours"}

LABELS = {
    "text": lambda codes: np.array([f"n{code:02}" for code in codes], object),
    "integers": lambda codes: 10 * np.asarray(codes) + 3,
    "unsigned": lambda codes: np.asarray(codes, np.uint16) + 1,
    "categories": lambda codes: pd.Categorical(LABELS["text"](codes), LABELS["text"](range(99))),
}


def _neighbour_lists(matrix):
    return {area: matrix.columns[row > 0].tolist() for area, row in matrix.iterrows()}


def _pairs(matrix):
    lists = _neighbour_lists(matrix)
    return [(area, other) for area, others in lists.items() for other in others or [area]]


# Each takes the labelled matrix of neighbours.
MAPS = {
    "matrix": lambda matrix: matrix,
    "pairs": _pairs,
    "dict of lists": _neighbour_lists,
    "dict of dicts": pd.DataFrame.to_dict,
    "JSON": lambda matrix: json.loads(json.dumps(_neighbour_lists(matrix))),
}


def _through_csv(frame, **options):
    text = frame.to_csv(index=False)
    return pd.read_csv(io.BytesIO(text.encode()), **options)


CONTAINERS = {
    "pandas": lambda frame: frame,
    "dict": lambda frame: {name: column.array for name, column in frame.items()},
    "polars": polars.from_pandas,
    "Arrow": lambda frame: pyarrow.table(frame).to_pandas(types_mapper=pd.ArrowDtype),
    "CSV": lambda frame: _through_csv(frame, float_precision="round_trip"),
    "CSV by Arrow": lambda frame: _through_csv(frame, engine="pyarrow", dtype_backend="pyarrow"),
}
# These keep periods, and the order of a factor's levels.
OF_PANDAS = {"pandas", "dict"}
