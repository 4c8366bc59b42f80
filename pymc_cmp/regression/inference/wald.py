"""Wald tests of linear hypotheses, with the attributes that statsmodels gives them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from pymc_cmp._messages import check_alpha, check_positive_integer, listing, warn
from pymc_cmp._storage import Stored
from pymc_cmp.problems import AliasWarning, FitWarning
from pymc_cmp.regression.estimates.degrees import DegreesOfFreedom
from pymc_cmp.regression.estimates.point import PointEstimate
from pymc_cmp.regression.estimates.uncertainty import Linearised, critical_value, f_tail, two_sided
from pymc_cmp.regression.inference import size
from pymc_cmp.regression.inference.constraints import Constraints, by_name, read_constraints
from pymc_cmp.regression.reports import Reported, Summary, coefficient_table

# A direction with less than this share of the largest sd, among scaled constraints, has none.
_RANK = 1e-9
_NO_ERROR = "the fit gives no standard error for it"


@dataclass(frozen=True, repr=False, eq=False)
class Contrasts(Reported, Stored, kind="regression.contrasts"):
    """A test of each constraint on its own, as ``t_test`` returns it.

    Attributes
    ----------
    labels : list of str
    effect, sd, tvalue, pvalue : ndarray
        The left side of each constraint, its standard error, its distance from the right side in
        those, and the two-sided p-value.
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
    df: Any
    notes: Sequence[str] = ()

    @property
    def statistic(self) -> np.ndarray:
        """The same as ``tvalue``."""
        return self.tvalue

    def conf_int(self, alpha: float = 0.05) -> np.ndarray:
        """Return the lower and upper limits of each effect, in two columns."""
        check_alpha(alpha)
        return self.effect[:, None] + np.outer(self.sd * critical_value(alpha, self.df), [-1, 1])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the tests, with intervals of level ``1 - alpha``."""
        values = self.effect, self.sd, self.tvalue, self.pvalue, *self.conf_int(alpha).T
        return coefficient_table(values, self.labels, self.df, alpha)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Report the tests."""
        facts = (
            {} if np.ndim(self.df) or np.isinf(self.df) else {"Degrees of freedom": f"{self.df:g}"}
        )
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
    statistic, pvalue, df_num : float or ndarray
        The same columns; single numbers from ``wald_test``.
    distribution : {"chi2", "F"}
    notes : sequence of str
        What was tested, and why any row is NaN.
    """

    table: pd.DataFrame
    statistic: Any
    pvalue: Any
    df_num: Any
    distribution: str
    notes: Sequence[str] = ()

    def summary_frame(self) -> pd.DataFrame:
        """Return a copy of ``table``."""
        return self.table.copy()

    def summary(self) -> Summary:
        """Report the tests."""
        return Summary(f"Wald tests, by {self.distribution}", {}, self.table, [], None, self.notes)

    def _report(self) -> Summary:
        return self.summary()


class Distance(NamedTuple):
    """A chi-squared statistic, its constraints' number and factor, and the reason if it is NaN."""

    statistic: float
    df: int
    reason: str = ""
    factor: np.ndarray | None = None


class Tester:
    """Tests on a fit's coefficients, laid out as ``params`` is, under its covariance or another.

    Attributes
    ----------
    point : PointEstimate
    names : list of str
        Those of ``params``.
    """

    def __init__(self, point: PointEstimate, cov_p: Any = None, small: bool | None = None) -> None:
        self.point, layout, maximum = point, point.design.layout, point.maximum
        self._params = layout.label(maximum.params)
        self.names = list(self._params.index)
        self._is_kept = self._params.index.isin(layout.names)
        self._root = np.full((len(self.names), maximum.root.shape[1]), np.nan)
        self._places = self._params.index.get_indexer(layout.names)  # -1 where hidden
        self._root[self._is_kept] = point.known_root()[: len(layout.names)][self._places >= 0]
        if cov_p is not None:
            self._root = self._root_of(cov_p)
        self._root[self._params.index.isin(point.spec.unidentified)] = np.nan
        self._degrees, self._is_own = point.degrees, cov_p is None
        is_small = np.isfinite(self._degrees.most) or bool(self._degrees.method)
        if cov_p is not None or small not in (None, is_small):
            is_small = is_small if small is None else small
            self._degrees = DegreesOfFreedom(point.residual_df if is_small else np.inf)
        self._is_small = is_small
        self._absorbed = point.clusters.absorbed if point.clusters and cov_p is None else []

    def widen(self, name: str, rows: np.ndarray) -> np.ndarray:
        """Lay out constraints on one predictor's coefficients over all of ``params``."""
        matrix = np.zeros((len(rows), len(self.names) + 1))
        matrix[:, self._places[self.point.design.layout.slices[name]]] = rows
        return matrix[:, :-1]

    def beside(self, matrix: np.ndarray, given: np.ndarray) -> np.ndarray:
        """Take from some constraints all that their estimates share with those of others."""
        own, other = (self._effects(x)[1] for x in (matrix, given))
        if not (np.isfinite(own).all() and np.isfinite(other).all()):
            return matrix + given.sum(axis=0)  # It has no error either.
        scale = np.linalg.norm(other, axis=1).clip(1e-300)
        return matrix - np.linalg.lstsq(other.T / scale, own.T, _RANK)[0].T / scale @ given

    def _cautions(self, constraints: Constraints) -> list[str]:
        """Warn of constraints whose meaning depends on which collinear columns were dropped."""
        spec, is_arbitrary = self.point.spec, np.zeros(len(constraints.matrix), bool)
        kept = np.pad(constraints.matrix, [(0, 0), (0, 1)])[:, self._places]
        for name, rows in spec.design.layout.split(kept).items():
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

    def _root_of(self, covariance: Any) -> np.ndarray:
        size = len(self.names)
        if isinstance(covariance, pd.DataFrame) and covariance.shape == (size, size):
            covariance = by_name(by_name(covariance, self.names).T, self.names)
        if (covariance := np.array(covariance, float)).shape != (size, size):
            raise ValueError(f"cov_p must be {size} by {size}, as cov_params() is.")
        scale = np.sqrt(np.abs(covariance.diagonal())).clip(1e-150)
        values, axes = np.linalg.eigh(np.nan_to_num(covariance / np.outer(scale, scale)))
        if values.min() < -1e-8:
            raise ValueError("cov_p is not a covariance matrix: it has a negative eigenvalue.")
        return scale[:, None] * axes * np.sqrt(np.where(values > 1e-14, values, 0))

    def _effects(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each combination and its covariance factor, NaN if it needs one with no error."""
        if (is_dropped := matrix.any(axis=0) & ~self._is_kept).any():
            raise ValueError(
                f"{listing(self._params.index[is_dropped])} was dropped as collinear, so it has no "
                "estimate to test."
            )
        factor = matrix @ np.nan_to_num(self._root)
        factor[matrix[:, np.isnan(self._root).any(axis=1)].any(axis=1)] = np.nan
        with np.errstate(invalid="ignore"):
            return np.where(matrix != 0, matrix * self._params.to_numpy(), 0).sum(axis=1), factor

    def each(self, hypothesis: Any) -> Contrasts:
        """Test each constraint."""
        matrix, values, labels = constraints = read_constraints(hypothesis, self.names)
        effect, factor = self._effects(matrix)
        found = Linearised(effect, factor, self._degrees, "identity")
        z, df = (effect - values) / found.error, found.df
        notes = self._cautions(constraints)
        notes += self._too_few(dict(zip(labels, factor[:, None], strict=True)))
        if self.point.clusters and self._is_absorbed(matrix).any():
            warn(*map(FitWarning, more := self.point.clusters.footnotes()))
            notes += more
        else:
            notes += self._few_clusters(factor)
        shown = df if self._degrees.method else float(self._degrees.most)
        return Contrasts(labels, effect, found.error, z, two_sided(z, df), shown, notes)

    def _few_clusters(self, *factors: np.ndarray) -> list[str]:
        """Warn if any constraint's robust error rests on one or two clusters."""
        cautions = (self.point.degrees.caution(factor) for factor in factors if self._is_own)
        caution = next(filter(None, cautions), None)
        warn(caution)
        return [str(caution)] if caution else []

    def _too_few(self, factors: dict[str, np.ndarray]) -> list[str]:
        count = max(map(len, factors.values()), default=0)
        if not (count and self._is_own and (true := size.true_size(self.point, count))):
            return []
        others = {"Intercept", *self.point.design.labels.values()} - {"mu"}
        of_mean = {k: x for k, x in factors.items() if re.split(r"[\[ ]", k)[0] not in others}
        return size.caution(
            {
                name: true.of_test(factor, used=self._degrees.most)
                for name, factor in of_mean.items()
            }
        )

    def _is_absorbed(self, matrix: np.ndarray) -> np.ndarray:
        return ~matrix[:, ~self._params.index.isin(self._absorbed)].any(axis=1)

    def distance(self, matrix: np.ndarray, values: np.ndarray | float = 0.0) -> Distance:
        """Measure how far the estimates are from some independent constraints."""
        if not (count := len(matrix)):
            return Distance(np.nan, 0, "the other terms already give all that it could")
        effect, factor = self._effects(matrix)
        if not np.isfinite(factor).all():
            return Distance(np.nan, count, _NO_ERROR)
        if self._is_absorbed(matrix).any():
            reason = "each cluster has a coefficient of its own, which clustered errors cannot test"
            return Distance(np.nan, count, reason)
        scale = np.linalg.norm(factor, axis=1).clip(1e-300)
        solved, _, rank, _ = np.linalg.lstsq(
            factor / scale[:, None], (effect - values) / scale, rcond=_RANK
        )
        if rank < count:
            reason = f"the covariance has room for only {rank} of these {count} constraints"
            if clusters := self.point.clusters:
                reason += f", as it rests on {clusters.size} clusters"
            return Distance(np.nan, count, reason)
        return Distance(solved @ solved, count, "", factor)

    def measure(self, hypothesis: Any) -> tuple[Distance, list[str]]:
        """Return the distance from a user's hypothesis, and any warning of it."""
        constraints = read_constraints(hypothesis, self.names)
        return self.distance(*_independent(constraints)), self._cautions(constraints)

    def table(self, distances: dict[str, Distance], notes: list[str]) -> WaldTests:
        """Refer the distances to chi-squared or to F."""
        tests = distances.values()
        statistic, count = np.array([x.statistic for x in tests]), np.array([x.df for x in tests])
        factors = {name: x.factor for name, x in distances.items() if x.factor is not None}
        notes = notes + [f"{k} has no test: {x.reason}." for k, x in distances.items() if x.reason]
        notes += self._too_few(factors) + self._few_clusters(*factors.values())
        degrees = self._degrees
        more = {}
        if self._is_small:
            pairs = (
                (1, degrees.most) if x.factor is None else degrees.jointly(x.factor) for x in tests
            )
            scale, df = np.array(list(pairs)).T
            statistic, more = (
                scale * statistic / count,
                {"df_denom": df if degrees.method else df.astype(int)},
            )
            if degrees.method and factors:
                notes.append(f"The denominators' degrees of freedom are {degrees.method}.")
            lacking = compress(distances, np.isnan(df))
            notes += [f"{name} has no test: there are too few clusters for it." for name in lacking]
        pvalue = (
            f_tail(statistic, count, df) if self._is_small else special.chdtrc(count, statistic)
        )
        columns = {"statistic": statistic, "pvalue": pvalue, "df_constraint": count} | more
        table = pd.DataFrame(columns, list(distances))
        return WaldTests(table, statistic, pvalue, count, "F" if more else "chi2", notes)

    def jointly(self, hypothesis: Any, inverse: Any = None, df: int | None = None) -> WaldTests:
        """Test all the constraints at once, perhaps given the inverse of their covariance."""
        matrix, values, labels = constraints = read_constraints(hypothesis, self.names)
        if inverse is None:
            found = self.distance(*_independent(constraints))
            if found.reason not in ("", _NO_ERROR):
                raise ValueError(
                    f"There is no test: {found.reason}. Test fewer at once, or others."
                )
        elif np.shape(inverse) == (count := len(matrix), count):
            gap = self._effects(matrix)[0] - values
            found = Distance(gap @ np.asarray(inverse) @ gap, count)
        else:
            raise ValueError(f"invcov must be {count} by {count}, with a row for each constraint.")
        if df is not None:
            check_positive_integer(df, "df_constraints")
        label = ", ".join(labels)
        tests = self.table({label: found._replace(df=df or found.df)}, self._cautions(constraints))
        return replace(
            tests, **{k: getattr(tests, k).item() for k in ("statistic", "pvalue", "df_num")}
        )


def _independent(constraints: Constraints) -> tuple[np.ndarray, np.ndarray]:
    """Leave out each constraint that follows from earlier ones."""
    matrix, values, labels = constraints
    scale = np.abs(matrix).max(axis=0).clip(1e-300)
    unit, kept = matrix / scale, list(range(len(matrix)))
    if np.linalg.matrix_rank(unit) < len(unit):
        kept = []
        for j, row in enumerate(unit):
            shares = np.linalg.lstsq(unit[kept].T, row)[0]
            if not np.allclose(shares @ unit[kept], row, atol=1e-10):
                kept.append(j)
            elif not np.isclose(shares @ values[kept], values[j]):
                raise ValueError(f"The constraint {labels[j]!r} contradicts those before it.")
    return matrix[kept], values[kept]
