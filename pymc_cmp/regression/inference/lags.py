"""The lags of HAC errors, with Bartlett's weights (Newey and West 1987)."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from pymc_cmp._messages import check_positive_integer, counted, reject
from pymc_cmp.regression.data import columns, times
from pymc_cmp.regression.design import Designer


def _column(designer: Designer, options: Mapping[str, Any], name: str) -> pd.Series | None:
    table = designer.training.table
    if (given := options.get(name)) is None:
        return None
    if isinstance(given, str):
        column = designer.find(given).reset_index(drop=True)
    else:
        column = pd.Series(columns.on_rows(given, name, table.given_index, table.kept))
    reject(column.isna(), column, table.index, f"The {name} in cov_kwds", "Fill it in, or drop it.")
    return column


class Lags(NamedTuple):
    """Each row's ``step`` on one line, where separate series are more than ``most`` lags apart."""

    steps: np.ndarray
    most: int
    words: str

    @classmethod
    def read(cls, designer: Designer, options: Mapping[str, Any]) -> Self:
        """Check ``cov_kwds``."""
        time, groups = (_column(designer, options, name) for name in ("time", "groups"))
        size = designer.training.table.size
        codes = np.zeros(size, np.intp) if groups is None else pd.factorize(groups)[0]
        if time is None:
            if designer.training.is_repeated:
                raise ValueError("Weighted rows have no order. Name a 'time' in cov_kwds.")
            steps, words = (
                pd.Series(codes).groupby(codes).cumcount().to_numpy(float),
                "in row order",
            )
        else:
            steps, unit = _steps(time, codes)
            words = f"in steps of {unit}"
        length = max(len(np.unique(steps)), 1)
        if (most := options.get("maxlags")) is None:  # Newey and West's (1994) rule
            most = int(4 * (length / 100) ** (2 / 9))
        if most != 0 or isinstance(most, float):
            check_positive_integer(most, "maxlags")
        if groups is None and most >= np.ptp(steps):
            raise ValueError(
                f"maxlags={most} reaches over the whole series, whose scores sum to 0. Take a "
                "small share of its length."
            )
        words = f"{counted(most, 'lag')} {words}" + ", within groups" * (groups is not None)
        return cls(steps + codes * (np.ptp(steps) + most + 1), int(most), words)

    def __str__(self) -> str:
        return self.words

    def windows(self, scores: np.ndarray) -> np.ndarray:
        """Return the sums over moving windows, whose products give each lag its weight."""
        moments, places = np.unique(
            np.r_[self.steps, self.steps + self.most + 1], return_inverse=True
        )
        changes = np.column_stack([np.bincount(places, np.r_[x, -x]) for x in scores.T])
        return changes.cumsum(axis=0)[:-1] * np.sqrt(np.diff(moments) / (self.most + 1))[:, None]

    def windows_above(self, values: np.ndarray, least: float) -> Iterator[tuple[np.ndarray, float]]:
        """Yield the rows and the weight of each window in which some values pass a least sum."""
        moments = np.unique(np.r_[self.steps, self.steps + self.most + 1])
        weights = np.diff(moments) / (self.most + 1)
        sums = self.windows(values[:, None])[:, 0] / np.sqrt(weights)
        for j in np.flatnonzero(sums > least):
            is_within = (self.steps <= moments[j]) & (moments[j] < self.steps + self.most + 1)
            yield np.flatnonzero(is_within), weights[j]


def _steps(time: pd.Series, codes: np.ndarray) -> tuple[np.ndarray, str]:
    """Count in the median gap within a series, so that months may be parts of a year, or days."""
    subject = "The time in cov_kwds"
    clock = times.learn(time, subject)
    steps = clock.steps(clock.on_face(time, subject), subject)
    if not np.isfinite(steps).all():
        raise ValueError("The time in cov_kwds must be finite.")
    gaps = pd.Series(steps).sort_values().groupby(pd.Series(codes)).diff().to_numpy()
    if not (gaps > 0).any():
        within = " in each group" * bool(codes.any())
        raise ValueError(f"The time in cov_kwds has only one value{within}.")
    gap = np.quantile(gaps[gaps > 0], 0.5, method="lower")
    name = clock.step_name
    return steps / gap, name if gap == 1 and name else f"{gap:.4g} {name}".strip()
