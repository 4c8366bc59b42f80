"""Moran's I of the residuals, between neighbours in time or in space (Moran 1950).

A site is a distinct time or place within a group. The centred residuals of its n rows are pooled as
z = their sum / sqrt(n), so that all sites have about the same variance. Then

    I = (the mean of z_a z_b over the pairs of neighbours a, b) / (the mean of z^2 over the sites).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from pymc_cmp.regression.data import times
from pymc_cmp.regression.estimates import Estimates
from pymc_cmp.regression.terms.matern import MOST_PLACES

# A place has this many neighbours, as on a square grid.
_NEAREST = 4
# Times are regular if their median gap is at most this multiple of their least.
_REGULAR_GAP = 1.2
# A Matérn field is advised for up to this many places. It is slow near its limit, unlike a smooth.
_MOST_PLACES_FOR_MATERN = MOST_PLACES // 3


@dataclass(frozen=True, eq=False)
class Neighbours:
    """The pairs of sites whose residuals are compared.

    Attributes
    ----------
    sites : ndarray of int
        The site of each fitted row.
    pairs : ndarray of int
        The two sites of each pair, of the shape (2, pairs).
    term : str
        The term of a formula that would model a dependence between them.
    """

    sites: np.ndarray
    pairs: np.ndarray
    term: str

    def correlation(self, rows: np.ndarray, residuals: np.ndarray) -> float:
        """Return Moran's I, given some residuals and the fitted row that each belongs to."""
        sites = self.sites[rows]
        n_sites = self.sites.max() + 1
        sums = np.bincount(sites, weights=residuals - residuals.mean(), minlength=n_sites)
        sizes = np.bincount(sites, minlength=n_sites).clip(1)
        pooled = sums / np.sqrt(sizes)
        return float(pooled[self.pairs].prod(axis=0).mean() / (pooled**2).mean())


class _Sites(NamedTuple):
    """The distinct sites, sorted by their group and then by their coordinates."""

    groups: np.ndarray  # (sites,): a number for the group of each
    coordinates: np.ndarray  # (sites, coordinates)
    of_rows: np.ndarray  # (rows,): the site of each fitted row


def neighbours(
    estimates: Estimates, time: str | None, place: str | Sequence[str] | None, groups: str | None
) -> dict[str, Neighbours]:
    """Read the arguments of ``check``, and return any neighbours in "time" and in "place"."""
    if groups is not None and time is None and place is None:
        raise ValueError("groups= says where to test time= or place=. Give one of those too.")
    by_check = {}
    if time is not None:
        by_check["time"] = in_time(estimates, time, groups)[0]
    if place is not None:
        columns = [place] if isinstance(place, str) else place
        by_check["place"] = in_space(estimates, columns, groups)
    return by_check


def in_time(estimates: Estimates, time: str, groups: str | None, lags: int = 1) -> list[Neighbours]:
    """Pair each time with the next of its group, then with the next but one, up to ``lags``."""
    sites = _sites(estimates, [time], groups)
    term = _series_term(sites, time, groups)
    by_lag = []
    for lag in range(1, min(lags + 1, len(sites.groups))):
        earlier = np.flatnonzero(sites.groups[:-lag] == sites.groups[lag:])
        if len(earlier):
            by_lag.append(Neighbours(sites.of_rows, np.array([earlier, earlier + lag]), term))
    return by_lag


def _series_term(sites: _Sites, time: str, groups: str | None) -> str:
    """Write the term that suits these times: ``ar1`` for regular whole steps, and else ``ou``."""
    steps = sites.coordinates[:, 0]
    gaps = np.diff(steps)[np.diff(sites.groups) == 0]
    are_whole = not (steps % 1).any()
    kind = "ar1" if are_whole and np.median(gaps) <= _REGULAR_GAP * gaps.min() else "ou"
    within = "" if groups is None else f" | {_quoted(groups)}"
    return f"{kind}({_quoted(time)}{within})"


def in_space(estimates: Estimates, place: Sequence[str], groups: str | None) -> Neighbours:
    """Pair each place with the nearest few of its group."""
    sites = _sites(estimates, place, groups)
    n_sites = len(sites.groups)
    # One more coordinate sets the groups further apart than any two places, so one tree serves all.
    separation = 2 * np.ptp(sites.coordinates, axis=0).sum()
    points = np.column_stack([sites.groups * separation, sites.coordinates])
    _, nearest = KDTree(points).query(points, min(_NEAREST + 1, n_sites))
    nearest = nearest[:, 1:]  # The first is the place itself.
    pairs = np.array([np.arange(n_sites).repeat(nearest.shape[1]), nearest.ravel()])
    is_within_group = sites.groups[pairs[0]] == sites.groups[pairs[1]]

    kind = "matern" if n_sites <= _MOST_PLACES_FOR_MATERN else "s"
    term = f"{kind}({', '.join(map(_quoted, place))})"
    return Neighbours(sites.of_rows, pairs[:, is_within_group], term)


def _sites(estimates: Estimates, names: Sequence[str], groups: str | None) -> _Sites:
    """Find the sites, given the columns that hold their coordinates and any groups."""
    coordinates = [_coordinate(estimates, name) for name in names]
    if not np.isfinite(coordinates).all():
        raise ValueError(f"The values of {' and '.join(map(repr, names))} must be finite.")
    if groups is None:
        codes = np.zeros_like(coordinates[0])
    else:
        codes, _ = pd.factorize(_column(estimates, groups))
    by_row = np.column_stack([codes, *coordinates])
    distinct, site_of_row = np.unique(by_row, axis=0, return_inverse=True)
    sites = _Sites(distinct[:, 0], distinct[:, 1:], site_of_row.ravel())
    if not (np.diff(sites.groups) == 0).any():
        raise ValueError(f"There are no two values of {names[0]!r} to compare within a group.")
    return sites


def _coordinate(estimates: Estimates, name: str) -> np.ndarray:
    """Return a column's numbers as they are, and its other times in the steps of an ``ar1``."""
    column = _column(estimates, name)
    subject = f"The column {name!r}"
    clock = times.learn(column, subject)
    readings = clock.on_face(column, subject)
    return clock.steps(readings, subject) if clock.unit else clock.positions(readings)


def _column(estimates: Estimates, name: str) -> pd.Series:
    """Return a column of the fitted rows, which must be complete."""
    if not isinstance(name, str):
        raise TypeError("time, place and groups take the names of columns.")
    column = estimates.covariate(name)
    if column.isna().any():
        raise ValueError(f"{name!r} is missing in some fitted rows. Fill it in, or drop those.")
    return column


def _quoted(name: str) -> str:
    """Write a column's name as a formula needs it."""
    return name if name.isidentifier() else f"`{name}`"
