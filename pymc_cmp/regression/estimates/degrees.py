"""The degrees of freedom of t or F, for any function of a fit's estimates.

An estimated variance V is taken to be a multiple of a chi-squared. Matching the first two moments
gives that chi-squared df = 2 E[V]^2 / var(V) degrees of freedom (Satterthwaite 1946). The classes
here differ in how they find var(V).

A function is given by its covariance ``factor``, as in `uncertainty`: its gradient times the root
of the estimates' covariance, with a row for each of its values.

The names of these classes' fields are part of the stored format.
"""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from pymc_cmp._storage import Stored
from pymc_cmp.problems import FewClustersWarning

# The degrees of freedom of a robust error depend on the function's factor under the model too. So a
# robust factor may begin with that one, times this number, which keeps it out of every variance.
# `_with_model_columns`, in `inference/sandwich.py`, puts those columns there.
VANISHING = 1e-30
# A robust error is in doubt if the sandwich is expected to miss more than this share of a variance.
# It misses a third for the mean of three equal clusters, and half for the mean of two.
MOST_MISSED = 0.35
# Values are taken in blocks that need about this many numbers.
_BLOCK_CELLS = 2_000_000


@dataclass(frozen=True, eq=False)
class DegreesOfFreedom(Stored, kind="regression.degrees"):
    """Degrees of freedom that are the same for every function. Subclasses give each its own.

    Attributes
    ----------
    most : float
        Their number or, in a subclass, their upper limit. Infinity gives normal and chi-squared
        tests.
    concentration : ndarray of shape (p, p), optional
        The sum of the squares of the clusters' shares of the information, as in
        `inference/leverage.py`. It is given only where a sandwich rests on one or two clusters in
        some direction. A factor then has p columns under the model, times `VANISHING`; then p
        robust columns; and then any others, such as the conditional part of latent effects.
    method : str
        How a report names the method. If it is empty, tables have no column of degrees of freedom.
    """

    most: float = np.inf
    concentration: np.ndarray | None = field(default=None, kw_only=True)

    method: ClassVar[str] = ""

    def each(self, factor: np.ndarray) -> np.ndarray:
        """Return the degrees of freedom of t for each row of a covariance factor."""
        return np.full(len(factor), float(self.most))

    def jointly(self, factor: np.ndarray) -> tuple[float, float]:
        """Describe the F test of all the rows of a covariance factor.

        Return a multiplier for the statistic, and the degrees of freedom of its denominator.
        """
        return 1.0, self.most

    @np.errstate(all="ignore")
    def rests_on_few(self, factor: np.ndarray) -> np.ndarray:
        """Tell for each row of a factor whether the sandwich should miss much of its variance."""
        if self.concentration is None or factor.shape[1] < len(self.concentration):
            return np.zeros(len(factor), bool)
        size = len(self.concentration)
        under_model = factor[:, :size] / VANISHING
        other_columns = factor[:, 2 * size :]
        variances = (under_model**2).sum(axis=1) + (other_columns**2).sum(axis=1)
        missed = ((under_model @ self.concentration) * under_model).sum(axis=1)
        return missed > MOST_MISSED * variances

    def caution(self, factor: np.ndarray) -> FewClustersWarning | None:
        """Return a warning if any robust error of this factor rests on one or two clusters."""
        if not self.rests_on_few(factor).any():
            return None
        return FewClustersWarning(
            "Some of these robust errors rest on one or two clusters, times or rows, and may be "
            "far too small. The fit's summary() names the coefficients."
        )


@dataclass(frozen=True, eq=False)
class Residual(DegreesOfFreedom, kind="regression.residual_degrees"):
    """The residual degrees of freedom, for a fit by REML whose errors rest on one dispersion."""

    method: ClassVar[str] = "the residual ones"


@dataclass(frozen=True, eq=False, kw_only=True)
class Satterthwaite(DegreesOfFreedom, kind="regression.satterthwaite"):
    """Degrees of freedom under REML, with var(V) by the delta method (Giesbrecht and Burns 1985).

    Let c be the part of a factor's row that belongs to the mean's coefficients, over the length of
    the whole row. With D_k the matrices of ``slopes``, var(V) / V^2 = sum_k (c' D_k c)^2.

    Attributes
    ----------
    slopes : ndarray of shape (k, p, p)
        The derivative of the covariance of the mean's p coefficients, along each of k independent
        errors in the other parameters. These are the ``covariance_derivatives`` of a `Maximum`.
    """

    slopes: np.ndarray

    method: ClassVar[str] = "Satterthwaite's"

    @np.errstate(all="ignore")
    def each(self, factor: np.ndarray) -> np.ndarray:
        n_coefficients = self.slopes.shape[1]
        c = factor[:, :n_coefficients] / np.linalg.norm(factor, axis=1, keepdims=True)
        relative_variance = np.zeros(len(factor))
        for slope in self.slopes:
            relative_variance += ((c @ slope) * c).sum(axis=1) ** 2
        # A row that is 0 or NaN gives NaN, which fmin replaces by ``most``.
        return np.fmin(2 / relative_variance, self.most).clip(1)

    @np.errstate(all="ignore")
    def jointly(self, factor: np.ndarray) -> tuple[float, float]:
        """Match the mean of F to that of a sum of independent t^2 (Fai and Cornelius 1996)."""
        _, _, uncorrelated = np.linalg.svd(factor, full_matrices=False)
        df = self.each(uncorrelated)
        if df.min() <= 2:  # Then some t^2 has no mean.
            return 1.0, float(df.min())
        # t^2 and F both have the mean 1 + 2 / (df - 2), so 1 / (df - 2) is what is averaged.
        return 1.0, float(2 + 1 / np.mean(1 / (df - 2)))


@dataclass(frozen=True, eq=False, kw_only=True)
class BellMcCaffrey(DegreesOfFreedom, kind="regression.bell_mccaffrey"):
    """Degrees of freedom of CR2 errors, as they vary if the model holds (Bell and McCaffrey 2002).

    The first p columns of a factor are its factor under the model, times `VANISHING`. In those
    coordinates the information is I, and cluster g has the share H_g of it.

    Attributes
    ----------
    halves : ndarray of shape (clusters, p, p)
        H_g (I - H_g)^(-1/2).
    wholes : ndarray of shape (clusters, p, p)
        H_g (I - H_g)^(-1).
    """

    halves: np.ndarray
    wholes: np.ndarray

    method: ClassVar[str] = "Bell and McCaffrey's"

    def each(self, factor: np.ndarray) -> np.ndarray:
        n_clusters, size = self.halves.shape[:2]
        cells = len(factor) * size * (n_clusters + size)
        sets_of_one = factor[:, None]
        blocks = np.array_split(sets_of_one, 1 + cells // _BLOCK_CELLS)
        return np.concatenate([self._wishart_df(block) for block in blocks]).clip(1)

    def jointly(self, factor: np.ndarray) -> tuple[float, float]:
        """Take the Wald statistic as Hotelling's T^2 (Pustejovsky and Tipton 2018)."""
        wishart_df = float(self._wishart_df(factor[None])[0])
        df = wishart_df - len(factor) + 1
        if df > 0:
            return df / wishart_df, df
        return np.nan, np.nan

    @np.errstate(all="ignore")
    def _wishart_df(self, factors: np.ndarray) -> np.ndarray:
        """Return the degrees of freedom of a Wishart that varies as each set's CR2 covariance does.

        ``factors`` is sets by values by columns. A set of q values has the factor C under the
        model. Its CR2 covariance is a sum over clusters of outer products, and the vectors of
        clusters g and h have the covariance

            W_gh = [g = h] D_g - B_g B_h',  where B_g = C halves_g and D_g = C wholes_g C'.

        The values are first recombined so that the expectation, sum_g W_gg, is I. The variances of
        the q^2 entries then add up to sum_gh tr(W_gh)^2 + tr(W_gh W_gh), and a Wishart's add up to
        q (q + 1) / df.

        In the subscripts below n is a set, g a cluster, s and t are values, and i and j columns.
        """
        n_sets, q = factors.shape[:2]
        n_clusters, size = self.halves.shape[:2]
        c = np.nan_to_num(factors[..., :size])
        c = c / np.linalg.norm(c, axis=-1, keepdims=True).clip(1e-300)
        b = c[:, None] @ self.halves
        d = c[:, None] @ self.wholes @ c[:, None].mT

        expectation = (d - b @ b.mT).sum(axis=1)
        eigenvalues, eigenvectors = np.linalg.eigh(expectation)
        whitening = (eigenvectors / np.sqrt(eigenvalues)[:, None]).mT[:, None]
        b = whitening @ b
        d = whitening @ d @ whitening.mT

        # The terms in B alone run over all pairs of clusters. They need only sum_g B_gsi B_gtj.
        flat_b = b.reshape(n_sets, n_clusters, q * size)
        gram = (flat_b.mT @ flat_b).reshape(n_sets, q, size, q, size)
        bb = b @ b.mT
        trace_d = np.einsum("ngss->ng", d)
        trace_bb = np.einsum("ngss->ng", bb)

        # The sum of tr(W_gh)^2, and then that of tr(W_gh W_gh).
        total_variance = (trace_d * (trace_d - 2 * trace_bb)).sum(axis=1)
        total_variance += np.einsum("nsitj,nsitj->n", gram, gram)
        total_variance += np.einsum("ngst,ngst->n", d, d - 2 * bb)
        total_variance += np.einsum("nsitj,ntisj->n", gram, gram)
        return np.fmin(q * (q + 1) / total_variance, self.most)
