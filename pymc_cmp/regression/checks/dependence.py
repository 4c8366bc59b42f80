"""Moran's I of the residuals, between neighbours in time or in space."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from pymc_cmp.regression.data import times
from pymc_cmp.regression.estimates import Estimates
from pymc_cmp.regression.terms.matern import MOST_PLACES

_NEAREST = 4


@dataclass(frozen=True, eq=False)
class Neighbours:
    """The ``sites`` of the rows; the ``pairs`` of sites, in two rows; and the ``term`` to add."""

    sites: np.ndarray
    pairs: np.ndarray
    term: str

    def correlation(self, rows: np.ndarray, residuals: np.ndarray) -> float:
        """Return that of the pairs, where the residuals at a site are pooled."""
        sites, size = self.sites[rows], self.sites.max() + 1
        pooled = np.bincount(sites, residuals - residuals.mean(), size)
        pooled = pooled / np.sqrt(np.bincount(sites, minlength=size).clip(1))
        return float(pooled[self.pairs].prod(axis=0).mean() / (pooled**2).mean())


def _column(estimates: Estimates, name: Any) -> pd.Series:
    if not isinstance(name, str):
        raise TypeError("time, place and groups take the names of columns.")
    if (column := estimates.covariate(name)).isna().any():
        raise ValueError(f"{name!r} is missing in some fitted rows. Fill it in, or drop those.")
    return column


def _coordinate(estimates: Estimates, name: str) -> np.ndarray:
    """Return numbers as they are, and other times in the steps that ``ar1`` would take."""
    column = _column(estimates, name)
    subject = f"The column {name!r}"
    clock = times.learn(column, subject)
    shown = clock.on_face(column, subject)
    return clock.steps(shown, subject) if clock.unit else clock.positions(shown)


def _sites(estimates: Estimates, names: Sequence[str], groups: str | None) -> tuple[Any, Any]:
    """Return the distinct sites in order, each a group and its coordinates, and each row's."""
    own = [_coordinate(estimates, name) for name in names]
    if not np.isfinite(own).all():
        raise ValueError(f"The values of {' and '.join(map(repr, names))} must be finite.")
    codes = 0 * own[0] if groups is None else pd.factorize(_column(estimates, groups))[0]
    sites, which = np.unique(np.column_stack([codes, *own]), axis=0, return_inverse=True)
    if not (np.diff(sites[:, 0]) == 0).any():
        raise ValueError(f"There are no two values of {names[0]!r} to compare within a group.")
    return sites, which.ravel()


def _quoted(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


def in_time(estimates: Estimates, time: str, groups: str | None, lags: int = 1) -> list[Neighbours]:
    """Pair each time with the next one of its group, then with the next but one, and so on."""
    sites, which = _sites(estimates, [time], groups)
    gaps = np.diff(sites[:, 1])[np.diff(sites[:, 0]) == 0]
    is_whole = not (sites[:, 1] % 1).any() and np.median(gaps) <= 1.2 * gaps.min()
    within = "" if groups is None else f" | {_quoted(groups)}"
    term, found = f"{'ar1' if is_whole else 'ou'}({_quoted(time)}{within})", []
    for lag in range(1, min(lags + 1, len(sites))):
        if len(first := np.flatnonzero(sites[:-lag, 0] == sites[lag:, 0])):
            found.append(Neighbours(which, np.array([first, first + lag]), term))
    return found


def in_space(estimates: Estimates, place: Sequence[str], groups: str | None) -> Neighbours:
    """Pair each place with the nearest few of its group."""
    sites, which = _sites(estimates, place, groups)
    apart = sites * np.r_[2 * np.ptp(sites[:, 1:], axis=0).sum(), np.ones(len(place))]
    nearest = KDTree(apart).query(apart, min(_NEAREST + 1, len(sites)))[1][:, 1:]
    pairs = np.array([np.arange(len(sites)).repeat(nearest.shape[1]), nearest.ravel()])
    name = "matern" if len(sites) <= MOST_PLACES // 3 else "s"
    term = f"{name}({', '.join(map(_quoted, place))})"
    return Neighbours(which, pairs[:, np.equal(*sites[pairs, 0])], term)


def neighbours(estimates: Estimates, time: Any, place: Any, groups: Any) -> dict[str, Neighbours]:
    """Read the arguments of ``check``, and return the neighbours for each row of its table."""
    if groups is not None and time is None and place is None:
        raise ValueError("groups= says where to test time= or place=. Give one of those too.")
    found = {} if time is None else {"time": in_time(estimates, time, groups)[0]}
    if place is not None:
        found["place"] = in_space(estimates, [place] if isinstance(place, str) else place, groups)
    return found
