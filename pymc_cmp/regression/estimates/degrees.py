"""The degrees of freedom of any function of a fit's estimates.

A function is given by its covariance factor: its gradient times the factor of the estimates' own
covariance, a row for each value. The fields' names are part of the stored format.
"""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from pymc_cmp._storage import Stored
from pymc_cmp.problems import FewClustersWarning

# Functions are taken in blocks that need about this many numbers.
_CELLS = 2_000_000
# A robust factor may carry the model's own times this, which is too small to add to any variance.
VANISHING = 1e-30
# A sandwich misses a third of the variance of a mean of three equal clusters, and half that of two.
MOST_MISSED = 0.35


@dataclass(frozen=True, eq=False)
class DegreesOfFreedom(Stored, kind="regression.degrees"):
    """The same for every function; infinite for the normal and chi-squared.

    Attributes
    ----------
    most : float
    concentration : ndarray, optional
        Where a sandwich rests on one or two clusters in some direction: the sum of the squares of
        the clusters' shares of the information. A factor then starts with that under the model,
        times `VANISHING`, and has as many robust columns, before any others.
    """

    most: float = np.inf
    concentration: np.ndarray | None = field(default=None, kw_only=True)

    method: ClassVar[str] = ""  # What a table says of them. With none, it has no column for them.

    def each(self, factor: np.ndarray) -> np.ndarray:
        """Return those of t for each value."""
        return np.full(len(factor), float(self.most))

    def jointly(self, factor: np.ndarray) -> tuple[float, float]:
        """Return a multiplier for the F statistic of all the values, and its denominator's."""
        return 1.0, self.most

    @np.errstate(all="ignore")
    def rests_on_few(self, factor: np.ndarray) -> np.ndarray:
        """Tell which values have a sandwich that is expected to miss much of their variance."""
        if self.concentration is None or factor.shape[1] < len(self.concentration):
            return np.zeros(len(factor), bool)
        size = len(self.concentration)
        under_model = factor[:, :size] / VANISHING
        variances = (under_model**2).sum(axis=1) + (factor[:, 2 * size :] ** 2).sum(axis=1)
        missed = ((under_model @ self.concentration) * under_model).sum(axis=1)
        return missed > MOST_MISSED * variances

    def caution(self, factor: np.ndarray) -> FewClustersWarning | None:
        """Return the warning for a table that has such values."""
        if not self.rests_on_few(factor).any():
            return None
        return FewClustersWarning(
            "Some of these robust errors rest on one or two clusters, times or rows, and may be "
            "far too small. The fit's summary() names the coefficients."
        )


@dataclass(frozen=True, eq=False)
class Residual(DegreesOfFreedom, kind="regression.residual_degrees"):
    """Those of a fit by REML whose errors all rest on one dispersion."""

    method: ClassVar[str] = "the residual ones"


@dataclass(frozen=True, eq=False, kw_only=True)
class Satterthwaite(DegreesOfFreedom, kind="regression.satterthwaite"):
    """Matches a chi-squared to each estimated variance (Giesbrecht and Burns 1985).

    ``slopes`` are a `Maximum`'s ``covariance_derivatives``.
    """

    slopes: np.ndarray

    method: ClassVar[str] = "Satterthwaite's"

    @np.errstate(all="ignore")
    def each(self, factor: np.ndarray) -> np.ndarray:
        own = factor[:, : self.slopes.shape[1]] / np.linalg.norm(factor, axis=1, keepdims=True)
        squares = sum((((own @ x) * own).sum(axis=1) ** 2 for x in self.slopes), np.zeros(len(own)))
        return np.fmin(2 / squares, self.most).clip(1)

    @np.errstate(all="ignore")
    def jointly(self, factor: np.ndarray) -> tuple[float, float]:
        """Match the mean of F to that of a sum of independent squares (Fai and Cornelius 1996)."""
        df = self.each(np.linalg.svd(factor, full_matrices=False)[2])
        return 1.0, float(df.min() if df.min() <= 2 else 2 + 1 / np.mean(1 / (df - 2)))


@dataclass(frozen=True, eq=False, kw_only=True)
class BellMcCaffrey(DegreesOfFreedom, kind="regression.bell_mccaffrey"):
    """Those of CR2 errors, as they would vary if the model held (Bell and McCaffrey 2002).

    A factor's first columns are its factor under the model, made too small to add to any variance.
    With H a cluster's share of the information in those coordinates, ``halves`` has each
    H (I - H)^(-1/2), and ``wholes`` each H (I - H)^(-1).
    """

    halves: np.ndarray
    wholes: np.ndarray

    method: ClassVar[str] = "Bell and McCaffrey's"

    def each(self, factor: np.ndarray) -> np.ndarray:
        cells = len(factor) * self.halves.shape[1] * sum(self.halves.shape[:2])
        blocks = np.array_split(factor[:, None], 1 + cells // _CELLS)
        return np.concatenate([self._wishart(block) for block in blocks]).clip(1)

    def jointly(self, factor: np.ndarray) -> tuple[float, float]:
        """Take the statistic as Hotelling's (Pustejovsky and Tipton 2018)."""
        df = (wishart := float(self._wishart(factor[None])[0])) - len(factor) + 1
        return (df / wishart, df) if df > 0 else (np.nan, np.nan)

    @np.errstate(all="ignore")
    def _wishart(self, factors: np.ndarray) -> np.ndarray:
        """Match a Wishart's total variance to that of each set's estimated covariance."""
        c = np.nan_to_num(factors[..., : self.halves.shape[1]])
        c, count = c / np.linalg.norm(c, axis=-1, keepdims=True).clip(1e-300), c.shape[1]
        b = c[:, None] @ self.halves
        d = c[:, None] @ self.wholes @ c[:, None].mT
        values, axes = np.linalg.eigh((d - b @ b.mT).sum(axis=1))
        white = (axes / np.sqrt(values)[:, None]).mT[:, None]  # It makes the expectation I.
        b, d = white @ b, white @ d @ white.mT
        products, flat = b @ b.mT, b.reshape(*b.shape[:2], count * b.shape[3])
        k = (flat.mT @ flat).reshape(len(b), *b.shape[2:], *b.shape[2:])
        trace, own = (np.einsum("ngss->ng", x) for x in (d, products))
        variance = (trace * (trace - 2 * own)).sum(axis=1) + np.einsum("nsitj,nsitj->n", k, k)
        variance += np.einsum("ngst,ngst->n", d, d - 2 * products)
        return np.fmin(
            count * (count + 1) / (variance + np.einsum("nsitj,ntisj->n", k, k)), self.most
        )
