"""The rows, the times and the maps of `catalogue_3`."""

import json

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from tests.release import uses

# Sixteen areas lie on a square grid, and share a border with up to four others.
CELLS = np.indices((4, 4)).reshape(2, -1).T
_DISTANCES = cdist(CELLS, CELLS)
_AREAS = range(len(CELLS))

MATRIX = pd.DataFrame((_DISTANCES == 1).astype(int))
NEIGHBOURS = {area: np.flatnonzero(MATRIX[area]).tolist() for area in _AREAS}
PAIRS = [(area, other) for area in _AREAS for other in NEIGHBOURS[area] if area < other]
# The grid is cut in two, a corner is an island, and areas 16 and 17 have no rows.
PARTS = pd.DataFrame(
    [(a, b) for a, b in PAIRS if a // 8 == b // 8 and a != 0] + [(0, 0), (15, 16), (16, 17)]
)
# JSON turns the keys into text, and leaves the neighbours as numbers.
FROM_JSON = json.loads(json.dumps(NEIGHBOURS))
# Area 99 is a neighbour, and is not a key.
LACKING_A_KEY = NEIGHBOURS | {15: [*NEIGHBOURS[15], 99]}
DICT_OF_DICTS = MATRIX.to_dict()
KINSHIP = pd.DataFrame(np.exp(-_DISTANCES / 2))


def _times(step):
    """The same steps on every kind of clock. Both zones change their clocks during them."""

    def dates(start, freq, tz=None):
        return pd.date_range(start, periods=40, freq=freq, tz=tz)[step]

    def periods(freq):
        return pd.period_range("2024-01-01", periods=40, freq=freq)[step]

    zoned_day = dates("2024-03-15", "D", "Europe/Berlin")
    return {
        "step": step,
        "moment": step + 0.3 * np.sin(step),
        "elapsed": pd.to_timedelta(step, "D"),
        "date": dates("2024-01-01", "7D"),
        "month_end": dates("2020-01-31", "ME"),
        "text_date": dates("2024-01-01", "D").astype(str),
        "zoned_hour": dates("2024-03-09 12:00", "h", "America/New_York"),
        "zoned_day": zoned_day,
        "zoned_text": zoned_day.astype(str),
        "month": periods("M"),
        "quarter_hour": periods("15min"),
    }


def _with_covariates(rows, step, area):
    east, north = CELLS[area].T.astype(float)
    ranked = pd.Categorical(rows["g"], list("abc"), ordered=True)
    return rows.assign(**_times(step), area=area, east=east, north=north, ranked=ranked)


def frame():
    """Three series of 30 steps, with a response for each kind of term.

    Each term has a clear signal, so that its parameters are well inside their range.
    """
    rng = np.random.default_rng(3)
    row = np.arange(90)
    data = _with_covariates(uses.frame(), step=row // 3, area=row % 16)
    x = data["x"]
    series = row % 3

    def counts(signal):
        return rng.poisson(np.exp(3 + 0.3 * x + signal))

    drift = 0.4 * np.sin(data["step"] / 2.5) + rng.normal(0, 0.15, 30)[data["step"]]
    slope_of_land = 0.2 * (data["east"] - data["north"])
    chequer = (-1) ** (data["east"] + data["north"])
    noise = rng.normal(size=90)
    is_positive = rng.random(90) < 0.65 + 0.33 * np.sin(2 * data["animal"])
    by_pen = data["pen"].map(dict(zip("pqrst", [0, 0.6, 0.1, 0.8, 0], strict=True)))
    return data.assign(
        curved=counts(0.5 * np.sin(4 * x) + 0.4 * np.cos(15 * data["z"])),
        curves=counts(0.4 * np.sin(3 * x) + 0.5 * np.cos(4 * x + 2 * series)),
        drifting=counts(drift),
        drifts=counts(0.5 * np.sin(data["step"] / 2.5 + 2 * series)),
        spatial=counts(slope_of_land + rng.normal(0, 0.25, 16)[data["area"]]),
        areal=counts(slope_of_land + 0.22 * chequer),
        patchy=is_positive * counts(0.4 * np.cos(3 * data["animal"]) + by_pen * noise),
        uneven=(rng.random(90) < 0.95 - 0.8 * x**2) * counts(20 * data["z"] ** 2 * noise),
        # The weights lean to one side, so that they move a smooth's centre.
        leaning=1 + 2 * (x < -0.2),
        far=np.where(row == 0, 999_999, x),
        # Days of a week, heaped at both ends: under a bound of 7 their mean runs off.
        days=rng.permutation(np.repeat(np.arange(8), [12, 5, 6, 7, 8, 10, 7, 35])),
    )


def new_rows():
    """Six rows, one of them incomplete. The last two are later than any fitted row."""
    step = np.array([3, 10, 11, 29, 31, 34])
    rows = _with_covariates(uses.new_rows(), step, area=np.array([0, 5, 6, 9, 12, 15]))
    rows.loc[["y", "z"], "east"] += 0.4  # These are new places too.
    return rows.assign(far=rows["x"])
