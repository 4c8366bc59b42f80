"""Wald tests of linear hypotheses, with the attributes that statsmodels gives them.

For the hypothesis L b = c on estimates b whose covariance is R R', the statistic is

    W = (L b - c)' (F F')^-1 (L b - c),  where F = L R.

That is the squared length of the shortest z with F z = L b - c, so least squares finds it without
forming a covariance. With k constraints, W is referred to chi-squared on k; or, in a small sample,
W / k is referred to the F distribution, with the fit's `DegreesOfFreedom` in its denominator.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from pymc_cmp._messages import check_alpha, check_positive_integer, listing, warn
from pymc_cmp._storage import Stored
from pymc_cmp.problems import AliasWarning, FitWarning
from pymc_cmp.regression.estimates.degrees import DegreesOfFreedom
from pymc_cmp.regression.estimates.point import PointEstimate
from pymc_cmp.regression.estimates.uncertainty import Linearised, critical_value, f_tail, two_sided
from pymc_cmp.regression.inference import size
from pymc_cmp.regression.inference.constraints import (
    Constraints,
    Hypothesis,
    by_name,
    read_constraints,
)
from pymc_cmp.regression.reports import Reported, Summary, coefficient_table

# A direction with less than this share of the largest sd, among scaled constraints, has none.
_RANK_TOLERANCE = 1e-9
# A scale is kept above this, so that a row of zeros can be divided by it.
_TINY = 1e-300
# The eigenvalues of a user's correlation matrix may be this far below 0 by rounding.
_MOST_NEGATIVE_EIGENVALUE = -1e-8
# Those below this are taken as 0.
_ZERO_EIGENVALUE = 1e-14
# The one reason for a missing test at which wald_test gives NaN, and does not raise.
_NO_ERROR = "the fit gives no standard error for it"


@dataclass(frozen=True, repr=False, eq=False)
class Contrasts(Reported, Stored, kind="regression.contrasts"):
    """A test of each constraint on its own, as ``t_test`` returns it.

    Attributes
    ----------
    labels : list of str
    effect : ndarray
        The left side of each constraint.
    sd : ndarray
        Its standard error.
    tvalue : ndarray
        Its distance from the right side, in standard errors.
    pvalue : ndarray
        The two-sided p-value.
    df : float or ndarray
        Of Student's t; infinite for the normal. Under REML or CR2, each constraint has its own.
    notes : sequence of str
        Any warning that the tests gave.
    """

    labels: list[str]
    effect: np.ndarray
    sd: np.ndarray
    tvalue: np.ndarray
    pvalue: np.ndarray
    df: float | np.ndarray
    notes: Sequence[str] = ()

    @property
    def statistic(self) -> np.ndarray:
        """The same as ``tvalue``."""
        return self.tvalue

    def conf_int(self, alpha: float = 0.05) -> np.ndarray:
        """Return the lower and upper limits of each effect, in two columns."""
        check_alpha(alpha)
        half_widths = self.sd * critical_value(alpha, self.df)
        return self.effect[:, None] + np.outer(half_widths, [-1, 1])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the tests, with intervals of level ``1 - alpha``."""
        lower, upper = self.conf_int(alpha).T
        columns = [self.effect, self.sd, self.tvalue, self.pvalue, lower, upper]
        return coefficient_table(columns, self.labels, self.df, alpha)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Report the tests."""
        facts = {}
        if np.ndim(self.df) == 0 and not np.isinf(self.df):
            facts["Degrees of freedom"] = f"{self.df:g}"
        table = self.summary_frame(alpha)
        return Summary("Tests of single constraints", facts, table, list(self.notes))

    def _report(self) -> Summary:
        return self.summary()


@dataclass(frozen=True, repr=False, eq=False)
class WaldTests(Reported, Stored, kind="regression.wald"):
    """Joint tests, as ``wald_test`` and ``wald_test_terms`` return them.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each test, with ``statistic``, ``pvalue`` and ``df_constraint``; for F tests,
        ``df_denom`` too.
    statistic : float or ndarray
        That column; a single number from ``wald_test``.
    pvalue : float or ndarray
        Likewise.
    df_num : float or ndarray
        Likewise, ``df_constraint``.
    distribution : {"chi2", "F"}
    notes : sequence of str
        What was tested, and why any row is NaN.
    """

    table: pd.DataFrame
    statistic: float | np.ndarray
    pvalue: float | np.ndarray
    df_num: int | np.ndarray
    distribution: str
    notes: Sequence[str] = ()

    def summary_frame(self) -> pd.DataFrame:
        """Return a copy of ``table``."""
        return self.table.copy()

    def summary(self) -> Summary:
        """Report the tests."""
        title = f"Wald tests, by {self.distribution}"
        return Summary(title, facts={}, coefficients=self.table, notes=[], footnotes=self.notes)

    def _report(self) -> Summary:
        return self.summary()


class Distance(NamedTuple):
    """How far the estimates are from one hypothesis, before that is referred to a distribution.

    Attributes
    ----------
    statistic : float
        The Wald statistic W, or NaN.
    df : int
        The number of constraints.
    reason : str
        Why the statistic is NaN, if it is.
    factor : ndarray, optional
        The constraints' covariance factor, from which an F test takes its denominator's df.
    """

    statistic: float
    df: int
    reason: str = ""
    factor: np.ndarray | None = None


class Tester:
    """Tests hypotheses on a fit's coefficients.

    A matrix of constraints has a column for each entry of the user's ``params``. That has the
    columns that were dropped as collinear, and lacks the coefficients that the fit hides: the
    intercept, beside absorbed factors. An *effect* is here a row of L b, and not a latent effect.

    Parameters
    ----------
    point : PointEstimate
    cov_p : array_like, optional
        A covariance of ``params`` to use in place of the fit's.
    use_t : bool, optional
        Whether to use t and F, not the normal and chi-squared. By default the fit decides.

    Attributes
    ----------
    point : PointEstimate
    names : list of str
        The index of ``params``.
    """

    def __init__(
        self, point: PointEstimate, cov_p: ArrayLike | None = None, use_t: bool | None = None
    ) -> None:
        layout = point.design.layout
        self.point = point
        self._params = layout.label(point.maximum.params)
        index = self._params.index
        self.names = list(index)
        self._is_estimated = index.isin(layout.names)
        # The position in params of each coefficient that was fitted; -1 for a hidden one.
        self._positions = index.get_indexer(layout.names)

        self._has_fits_covariance = cov_p is None
        self._root = self._root_of_fit() if cov_p is None else self._root_of(cov_p)
        self._root[index.isin(point.spec.unidentified)] = np.nan
        # The coefficients that belong to the clusters themselves, which their errors cannot serve.
        self._unserved = point.clusters.without_errors if point.clusters and cov_p is None else []

        fit_uses_t = bool(np.isfinite(point.degrees.most) or point.degrees.method)
        self._use_t = fit_uses_t if use_t is None else use_t
        if cov_p is None and self._use_t == fit_uses_t:
            self._degrees = point.degrees
        else:
            self._degrees = DegreesOfFreedom(point.residual_df if self._use_t else np.inf)

    def _root_of_fit(self) -> np.ndarray:
        """Return the fit's root with a row for each of ``params``; NaN for a dropped column."""
        of_coefficients = self.point.known_root()[: len(self._positions)]
        root = np.full((len(self.names), self.point.maximum.root.shape[1]), np.nan)
        root[self._is_estimated] = of_coefficients[self._positions >= 0]
        return root

    def _root_of(self, cov_p: ArrayLike) -> np.ndarray:
        """Check a user's covariance, and return a root of it."""
        n_params = len(self.names)
        if isinstance(cov_p, pd.DataFrame) and cov_p.shape == (n_params, n_params):
            cov_p = by_name(by_name(cov_p, self.names).T, self.names)
        covariance = np.array(cov_p, float)
        if covariance.shape != (n_params, n_params):
            raise ValueError(f"cov_p must be {n_params} by {n_params}, as cov_params() is.")
        sds = np.sqrt(np.abs(covariance.diagonal())).clip(np.sqrt(_TINY))
        correlations = np.nan_to_num(covariance / np.outer(sds, sds))
        eigenvalues, axes = np.linalg.eigh(correlations)
        if eigenvalues.min() < _MOST_NEGATIVE_EIGENVALUE:
            raise ValueError("cov_p is not a covariance matrix: it has a negative eigenvalue.")
        eigenvalues = np.where(eigenvalues > _ZERO_EIGENVALUE, eigenvalues, 0)
        return sds[:, None] * axes * np.sqrt(eigenvalues)

    # The tests

    def t_test(self, hypothesis: Hypothesis) -> Contrasts:
        """Test each constraint on its own, for ``t_test``."""
        constraints = read_constraints(hypothesis, self.names)
        matrix, values, labels = constraints
        effect, factor = self._effects(matrix)
        estimate = Linearised(effect, factor, self._degrees, "identity")
        error = estimate.error
        z = (effect - values) / error
        df = estimate.df

        notes = self._warn_if_arbitrary(constraints)
        # Each constraint is a test of its own, whose factor is a matrix of one row.
        notes += self._small_sample_notes(dict(zip(labels, factor[:, None], strict=True)))
        if self.point.clusters and self._is_unserved(matrix).any():
            footnotes = self.point.clusters.footnotes()
            warn(*map(FitWarning, footnotes))
            notes += footnotes
        else:
            notes += self._warn_if_few_clusters([factor])
        shown_df = df if self._degrees.method else float(self._degrees.most)
        return Contrasts(labels, effect, error, z, two_sided(z, df), shown_df, notes)

    def wald_test(
        self,
        hypothesis: Hypothesis,
        invcov: ArrayLike | None = None,
        df_constraints: int | None = None,
    ) -> WaldTests:
        """Test all the constraints at once, for ``wald_test``, whose arguments these are."""
        constraints = read_constraints(hypothesis, self.names)
        if invcov is None:
            distance = self.distance(*_independent(constraints))
            if distance.reason not in ("", _NO_ERROR):
                raise ValueError(
                    f"There is no test: {distance.reason}. Test fewer at once, or others."
                )
        else:
            distance = self._distance_by_inverse(constraints, invcov)
        if df_constraints is not None:
            check_positive_integer(df_constraints, "df_constraints")
            distance = distance._replace(df=df_constraints)

        label = ", ".join(constraints.labels)
        tests = self.table({label: distance}, self._warn_if_arbitrary(constraints))
        return replace(
            tests,
            statistic=tests.table["statistic"].item(),
            pvalue=tests.table["pvalue"].item(),
            df_num=tests.table["df_constraint"].item(),
        )

    def measure(self, hypothesis: Hypothesis) -> tuple[Distance, list[str]]:
        """Return the distance from a user's hypothesis, and the text of any warning about it."""
        constraints = read_constraints(hypothesis, self.names)
        return self.distance(*_independent(constraints)), self._warn_if_arbitrary(constraints)

    def distance(self, matrix: np.ndarray, values: np.ndarray | float = 0.0) -> Distance:
        """Return the Wald statistic of ``matrix @ params = values``, whose rows are independent."""
        count = len(matrix)
        if not count:
            return Distance(np.nan, 0, "the other terms already give all that it could")
        effect, factor = self._effects(matrix)
        if not np.isfinite(factor).all():
            return Distance(np.nan, count, _NO_ERROR)
        if self._is_unserved(matrix).any():
            reason = "each cluster has a coefficient of its own, which clustered errors cannot test"
            return Distance(np.nan, count, reason)
        errors = np.linalg.norm(factor, axis=1).clip(_TINY)
        z, _, rank, _ = np.linalg.lstsq(
            factor / errors[:, None], (effect - values) / errors, rcond=_RANK_TOLERANCE
        )
        if rank < count:
            reason = f"the covariance has room for only {rank} of these {count} constraints"
            if self.point.clusters:
                reason += f", as it rests on {self.point.clusters.size} clusters"
            return Distance(np.nan, count, reason)
        return Distance(z @ z, count, factor=factor)

    def _distance_by_inverse(self, constraints: Constraints, invcov: ArrayLike) -> Distance:
        """Return the Wald statistic, given the inverse of the constraints' covariance."""
        count = len(constraints.matrix)
        if np.shape(invcov) != (count, count):
            raise ValueError(f"invcov must be {count} by {count}, with a row for each constraint.")
        effect, _ = self._effects(constraints.matrix)
        gap = effect - constraints.values
        return Distance(gap @ np.asarray(invcov) @ gap, count)

    def table(self, distances: dict[str, Distance], notes: list[str]) -> WaldTests:
        """Refer some labelled distances to chi-squared or to F, and add to the table's notes."""
        statistic = np.array([distance.statistic for distance in distances.values()])
        df_num = np.array([distance.df for distance in distances.values()])
        notes = list(notes)
        factors = {}
        for label, distance in distances.items():
            if distance.reason:
                notes.append(f"{label} has no test: {distance.reason}.")
            if distance.factor is not None:
                factors[label] = distance.factor
        notes += self._small_sample_notes(factors)
        notes += self._warn_if_few_clusters(factors.values())

        if not self._use_t:
            pvalue = special.chdtrc(df_num, statistic)
            columns = {"statistic": statistic, "pvalue": pvalue, "df_constraint": df_num}
            table = pd.DataFrame(columns, list(distances))
            return WaldTests(table, statistic, pvalue, df_num, "chi2", notes)

        method = self._degrees.method
        references = [self._f_reference(distance) for distance in distances.values()]
        multiplier, df_denom = np.array(references).T
        statistic = multiplier * statistic / df_num
        pvalue = f_tail(statistic, df_num, df_denom)
        columns = {"statistic": statistic, "pvalue": pvalue, "df_constraint": df_num}
        columns["df_denom"] = df_denom if method else df_denom.astype(int)
        if method and factors:
            notes.append(f"The denominators' degrees of freedom are {method}.")
        for label in compress(distances, np.isnan(df_denom)):
            notes.append(f"{label} has no test: there are too few clusters for it.")
        table = pd.DataFrame(columns, list(distances))
        return WaldTests(table, statistic, pvalue, df_num, "F", notes)

    def _f_reference(self, distance: Distance) -> tuple[float, float]:
        """Return the multiplier of a test's F statistic, and its denominator's df."""
        if distance.factor is None:
            return 1, self._degrees.most
        return self._degrees.jointly(distance.factor)

    # Matrices of constraints

    def widen(self, name: str, rows: np.ndarray) -> np.ndarray:
        """Lay out constraints on the named predictor's coefficients over all of ``params``."""
        # A hidden coefficient's position is -1, so it goes to a spare last column that is dropped.
        matrix = np.zeros((len(rows), len(self.names) + 1))
        matrix[:, self._positions[self.point.design.layout.slices[name]]] = rows
        return matrix[:, :-1]

    def uncorrelated_with(self, matrix: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Return some constraints less their regression on others, and so uncorrelated."""
        _, factor = self._effects(matrix)
        _, others_factor = self._effects(others)
        if not (np.isfinite(factor).all() and np.isfinite(others_factor).all()):
            # Involve all the coefficients of both, so that the result has no standard error either.
            return matrix + others.sum(axis=0)
        errors = np.linalg.norm(others_factor, axis=1).clip(_TINY)
        scaled_slopes = np.linalg.lstsq(others_factor.T / errors, factor.T, _RANK_TOLERANCE)[0]
        return matrix - (scaled_slopes.T / errors) @ others

    def _effects(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return ``matrix @ params`` and its covariance factor.

        A row of the factor is NaN if it involves a coefficient that has no standard error.
        """
        is_dropped = matrix.any(axis=0) & ~self._is_estimated
        if is_dropped.any():
            raise ValueError(
                f"{listing(self._params.index[is_dropped])} was dropped as collinear, so it has no "
                "estimate to test."
            )
        factor = matrix @ np.nan_to_num(self._root)
        has_no_error = np.isnan(self._root).any(axis=1)
        factor[matrix[:, has_no_error].any(axis=1)] = np.nan
        # A weight of 0 must give 0, even on a coefficient that is NaN or infinite.
        with np.errstate(invalid="ignore"):
            effect = np.where(matrix != 0, matrix * self._params.to_numpy(), 0).sum(axis=1)
        return effect, factor

    def _is_unserved(self, matrix: np.ndarray) -> np.ndarray:
        """Tell which constraints involve only coefficients that clustered errors cannot serve."""
        is_served = ~self._params.index.isin(self._unserved)
        return ~matrix[:, is_served].any(axis=1)

    # Cautions. Each returns a list of notes for the table, which is usually empty.

    def _warn_if_arbitrary(self, constraints: Constraints) -> list[str]:
        """Warn of constraints whose meaning depends on which collinear columns were dropped."""
        spec = self.point.spec
        # A hidden coefficient's position is -1, so it takes the added last column of zeros.
        on_fitted = np.pad(constraints.matrix, [(0, 0), (0, 1)])[:, self._positions]
        is_arbitrary = np.zeros(len(on_fitted), bool)
        for name, rows in spec.design.layout.split(on_fitted).items():
            is_arbitrary |= spec.designer.aliasing(name).is_arbitrary(rows)
        if not is_arbitrary.any():
            return []
        text = (
            f"{listing(compress(constraints.labels, is_arbitrary), 3)} cannot be estimated in the "
            "model as written: its answer depends on which collinear columns were dropped, and so "
            "on the levels' names. Use wald_test_terms(), or marginal_means().pairs()."
        )
        warn(AliasWarning(text))
        return [text]

    def _warn_if_few_clusters(self, factors: Iterable[np.ndarray]) -> list[str]:
        """Warn, once, if the robust error of any test rests on one or two clusters."""
        if not self._has_fits_covariance:
            return []
        for factor in factors:
            caution = self.point.degrees.caution(factor)
            if caution:
                warn(caution)
                return [str(caution)]
        return []

    def _small_sample_notes(self, factors: dict[str, np.ndarray]) -> list[str]:
        """Note if any test of the mean's terms would reject true nulls too often.

        ``factors`` has the covariance factor of each test, by its label.
        """
        most_constraints = max(map(len, factors.values()), default=0)
        if not most_constraints or not self._has_fits_covariance:
            return []
        true_size = size.true_size(self.point, most_constraints)
        if not true_size:
            return []
        # A label's first word tells a test of the intercept or of another predictor, as "phi[x]".
        not_judged = {"Intercept", *self.point.design.labels.values()} - {"mu"}
        sizes = {
            label: true_size.of_test(factor, assumed_df=self._degrees.most)
            for label, factor in factors.items()
            if re.split(r"[\[ ]", label)[0] not in not_judged
        }
        return size.caution(sizes)


def _independent(constraints: Constraints) -> tuple[np.ndarray, np.ndarray]:
    """Return the matrix and the values, without any constraint that follows from earlier ones."""
    matrix, values, labels = constraints
    scaled = matrix / np.abs(matrix).max(axis=0).clip(_TINY)
    if np.linalg.matrix_rank(scaled) == len(scaled):
        return np.ascontiguousarray(matrix), values
    kept: list[int] = []
    for j, row in enumerate(scaled):
        combination = np.linalg.lstsq(scaled[kept].T, row)[0]
        if not np.allclose(combination @ scaled[kept], row, atol=1e-10):
            kept.append(j)
        elif not np.isclose(combination @ values[kept], values[j]):
            raise ValueError(f"The constraint {labels[j]!r} contradicts those before it.")
    return matrix[kept], values[kept]
