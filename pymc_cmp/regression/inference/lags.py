"""The lags of HAC errors, with Bartlett's weights (Newey and West 1987).

With s_i the score of the row at time t_i, and L the most lags, the meat of the sandwich is

    sum_ij max(0, 1 - |t_i - t_j| / (L + 1)) s_i s_j'.

Slide a window of length L + 1 along the line of time, and let S(t) be the sum of the scores in it.
Two rows are in the window together for a length max(0, L + 1 - |t_i - t_j|), so the meat is also

    integral of S(t) S(t)' dt / (L + 1).

S(t) changes only when a row enters or leaves, so the integral is a sum over at most 2n windows.
That form is a sum of squares, as for clusters, and serves times that are unevenly spaced or tied.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from pymc_cmp._messages import check_positive_integer, counted, reject
from pymc_cmp.regression.data import columns, times
from pymc_cmp.regression.design import Designer


class Lags(NamedTuple):
    """The rows' times, and how far apart two rows' scores may be correlated.

    Attributes
    ----------
    steps : ndarray
        Each row's time, in units of one lag. Separate series are laid end to end on this one line,
        with gaps that no window spans.
    most : int
        The most lags, L.
    words : str
        A description for a summary, such as "4 lags in row order".
    """

    steps: np.ndarray
    most: int
    words: str

    @classmethod
    def read(cls, designer: Designer, options: Mapping[str, Any]) -> Self:
        """Read and check the ``cov_kwds`` of ``cov_type="HAC"``."""
        time = _read_column(designer, options, "time")
        groups = _read_column(designer, options, "groups")
        if groups is None:
            series = np.zeros(designer.training.table.size, np.intp)
        else:
            series = pd.factorize(groups)[0]

        if time is not None:
            steps, unit = _steps_of_time(time, series)
            spacing = f"in steps of {unit}"
        elif designer.training.is_repeated:
            raise ValueError("Weighted rows have no order. Name a 'time' in cov_kwds.")
        else:
            steps = pd.Series(series).groupby(series).cumcount().to_numpy(float)
            spacing = "in row order"

        most = options.get("maxlags")
        if most is None:
            n_times = max(len(np.unique(steps)), 1)
            most = int(4 * (n_times / 100) ** (2 / 9))  # Newey and West's (1994) rule
        if most != 0 or isinstance(most, float):  # The integer 0 is allowed too.
            check_positive_integer(most, "maxlags")
        span = np.ptp(steps)
        if groups is None and most >= span:
            raise ValueError(
                f"maxlags={most} reaches over the whole series, whose scores sum to 0. Take a "
                "small share of its length."
            )

        words = f"{counted(most, 'lag')} {spacing}"
        if groups is not None:
            words += ", within groups"
        return cls(steps + series * (span + most + 1), int(most), words)

    def __str__(self) -> str:
        return self.words

    def _entries_and_exits(self) -> np.ndarray:
        """Return the time at which each row enters the window, and then at which each leaves."""
        return np.concatenate([self.steps, self.steps + self.most + 1])

    def windows(self, scores: np.ndarray) -> np.ndarray:
        """Return each window's sum of the scores, scaled so that their squares add up to the meat.

        ``scores`` is rows by parameters, and the result is windows by parameters.
        """
        change_times, positions = np.unique(self._entries_and_exits(), return_inverse=True)
        changes = np.column_stack(
            [np.bincount(positions, np.concatenate([column, -column])) for column in scores.T]
        )
        sums = changes.cumsum(axis=0)[:-1]  # After the last change the window is empty.
        weights = np.diff(change_times) / (self.most + 1)
        return sums * np.sqrt(weights)[:, None]

    def windows_above(self, values: np.ndarray, least: float) -> Iterator[tuple[np.ndarray, float]]:
        """Yield the rows and the weight of each window whose sum of ``values`` passes ``least``."""
        change_times = np.unique(self._entries_and_exits())
        weights = np.diff(change_times) / (self.most + 1)
        sums = self.windows(values[:, None])[:, 0] / np.sqrt(weights)
        for j in np.flatnonzero(sums > least):
            now = change_times[j]
            is_within = (self.steps <= now) & (now < self.steps + self.most + 1)
            yield np.flatnonzero(is_within), weights[j]


def _read_column(designer: Designer, options: Mapping[str, Any], name: str) -> pd.Series | None:
    """Return an option's value in each training row, from a column's name or from the values."""
    given = options.get(name)
    if given is None:
        return None
    table = designer.training.table
    if isinstance(given, str):
        column = designer.find(given).reset_index(drop=True)
    else:
        column = pd.Series(columns.on_rows(given, name, table.given_index, table.kept))
    reject(column.isna(), column, table.index, f"The {name} in cov_kwds", "Fill it in, or drop it.")
    return column


def _steps_of_time(time: pd.Series, series: np.ndarray) -> tuple[np.ndarray, str]:
    """Return the times in units of one lag, and that unit in words.

    One lag is the median gap between times within a series. So monthly data have a lag of a month,
    whether the time is given in years, in days or as dates.
    """
    subject = "The time in cov_kwds"
    clock = times.learn(time, subject)
    steps = clock.steps(clock.on_face(time, subject), subject)
    if not np.isfinite(steps).all():
        raise ValueError("The time in cov_kwds must be finite.")
    gaps = pd.Series(steps).sort_values().groupby(pd.Series(series)).diff().to_numpy()
    if not (gaps > 0).any():
        where = " in each group" if series.any() else ""
        raise ValueError(f"The time in cov_kwds has only one value{where}.")
    gap = np.quantile(gaps[gaps > 0], 0.5, method="lower")
    if gap == 1 and clock.step_name:
        return steps / gap, clock.step_name
    return steps / gap, f"{gap:.4g} {clock.step_name}".strip()
