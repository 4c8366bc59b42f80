"""Wald tests of linear hypotheses, with the attributes that statsmodels gives them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymc_cmp._messages import check_alpha, check_positive_integer, listing, suggestion
from pymc_cmp._storage import Stored
from pymc_cmp.regression.results.constraints import Constraints, read_constraints
from pymc_cmp.regression.results.multiplicity import two_sided
from pymc_cmp.regression.results.point import PointEstimate
from pymc_cmp.regression.results.summary import Reported, Summary, coefficient_table
from pymc_cmp.regression.results.uncertainty import critical_value

# A direction with less than this share of the largest spread, among scaled constraints, has none.
_RANK = 1e-9


@dataclass(frozen=True, repr=False, eq=False)
class Contrasts(Reported, Stored, kind="regression.contrasts"):
    """A test of each constraint on its own, as ``t_test`` returns it.

    Attributes
    ----------
    labels : list of str
    effect, sd, tvalue, pvalue : ndarray
        The left side of each constraint, its standard error, its distance from the right side in
        those, and the two-sided p-value.
    df : float
        Of Student's t; infinite for the normal.
    """

    labels: list[str]
    effect: np.ndarray
    sd: np.ndarray
    tvalue: np.ndarray
    pvalue: np.ndarray
    df: float

    @property
    def statistic(self) -> np.ndarray:
        """The same as ``tvalue``."""
        return self.tvalue

    def conf_int(self, alpha: float = 0.05) -> np.ndarray:
        """Return the lower and upper limits of each effect, in two columns."""
        check_alpha(alpha)
        return self.effect[:, None] + np.outer(self.sd, [-1, 1]) * critical_value(alpha, self.df)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the tests, with intervals of level ``1 - alpha``."""
        values = self.effect, self.sd, self.tvalue, self.pvalue, *self.conf_int(alpha).T
        return coefficient_table(values, self.labels, self.df, alpha)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Report the tests."""
        return Summary("Tests of single constraints", {}, self.summary_frame(alpha), [])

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
    """

    table: pd.DataFrame
    statistic: Any
    pvalue: Any
    df_num: Any
    distribution: str

    def summary_frame(self) -> pd.DataFrame:
        """Return a copy of ``table``."""
        return self.table.copy()

    def summary(self) -> Summary:
        """Report the tests."""
        return Summary(f"Wald tests, by {self.distribution}", {}, self.table, [])

    def _report(self) -> Summary:
        return self.summary()


class Tester:
    """Tests on a fit's coefficients, laid out as ``params`` is, under its covariance or another."""

    def __init__(self, point: PointEstimate, cov_p: Any = None, small: bool | None = None) -> None:
        self._point, layout, maximum = point, point.design.layout, point.maximum
        self._params = layout.label(maximum.params)
        self._names = list(self._params.index)
        self._is_kept = self._params.index.isin(layout.names)
        self._root = np.full((len(self._names), maximum.root.shape[1]), np.nan)
        self._root[self._is_kept] = point.known_root()[: len(layout.names)]
        if cov_p is not None:
            self._root = self._root_of(cov_p)
        is_small = np.isfinite(point.df) if small is None else small
        self._df = float(point.design.nobs - layout.size) if is_small else np.inf

    def _root_of(self, covariance: Any) -> np.ndarray:
        size = len(self._names)
        if isinstance(covariance, pd.DataFrame) and set(covariance.index) == set(self._names):
            covariance = covariance.loc[self._names, self._names]
        if (covariance := np.array(covariance, float)).shape != (size, size):
            raise ValueError(f"cov_p must be {size} by {size}, as cov_params() is.")
        scale = np.sqrt(np.abs(covariance.diagonal())).clip(1e-150)
        values, axes = np.linalg.eigh(np.nan_to_num(covariance / np.outer(scale, scale)))
        if values.min() < -1e-8:
            raise ValueError("cov_p is not a covariance matrix: it has a negative eigenvalue.")
        return scale[:, None] * axes * np.sqrt(np.where(values > 1e-14, values, 0))

    def _effects(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each combination and its spread, NaN if it needs a value that has no error."""
        if (is_dropped := matrix.any(axis=0) & ~self._is_kept).any():
            raise ValueError(
                f"{listing(self._params.index[is_dropped])} was dropped as collinear, so it has no "
                "estimate to test."
            )
        spread = matrix @ np.nan_to_num(self._root)
        spread[matrix[:, np.isnan(self._root).any(axis=1)].any(axis=1)] = np.nan
        with np.errstate(invalid="ignore"):
            return np.where(matrix != 0, matrix * self._params.to_numpy(), 0).sum(axis=1), spread

    def each(self, hypothesis: Any) -> Contrasts:
        """Test each constraint."""
        matrix, values, labels = read_constraints(hypothesis, self._names)
        effect, spread = self._effects(matrix)
        z = (effect - values) / (sd := np.linalg.norm(spread, axis=1))
        return Contrasts(labels, effect, sd, z, two_sided(z, self._df), self._df)

    def _distance(self, constraints: Constraints) -> tuple[float, int]:
        """Return the chi-squared statistic, and the number of constraints that count."""
        matrix, values = _independent(constraints)
        (effect, spread), count = self._effects(matrix), len(matrix)
        if not np.isfinite(spread).all():
            return np.nan, count
        scale = np.linalg.norm(spread, axis=1).clip(1e-300)
        solved, _, rank, _ = np.linalg.lstsq(
            spread / scale[:, None], (effect - values) / scale, rcond=_RANK
        )
        if rank < count:
            raise ValueError(
                f"The covariance has room for only {rank} of these {count} constraints, as "
                "happens with few clusters. Test fewer at once."
            )
        return solved @ solved, count

    def _table(self, distances: dict[str, tuple[float, int]], is_one: bool) -> WaldTests:
        statistic, count = map(np.array, zip(*distances.values(), strict=True))
        if is_large := np.isinf(self._df):
            pvalue = special.chdtrc(count, statistic)
        else:
            pvalue = special.fdtrc(count, self._df, statistic := statistic / count)
        columns = {"statistic": statistic, "pvalue": pvalue, "df_constraint": count}
        table = pd.DataFrame(columns, list(distances))
        statistic, pvalue, count = (x.item() if is_one else x for x in columns.values())
        if is_large:
            return WaldTests(table, statistic, pvalue, count, "chi2")
        return WaldTests(table.assign(df_denom=int(self._df)), statistic, pvalue, count, "F")

    def jointly(self, hypothesis: Any, inverse: Any = None, df: int | None = None) -> WaldTests:
        """Test all the constraints at once, perhaps given the inverse of their covariance."""
        matrix, values, labels = constraints = read_constraints(hypothesis, self._names)
        if inverse is None:
            statistic, count = self._distance(constraints)
        elif np.shape(inverse) == (count := len(matrix), count):
            gap = self._effects(matrix)[0] - values
            statistic = gap @ np.asarray(inverse) @ gap
        else:
            raise ValueError(f"invcov must be {count} by {count}, with a row for each constraint.")
        if df is not None:
            check_positive_integer(df, "df_constraints")
        return self._table({", ".join(labels): (statistic, df or count)}, True)

    def terms(self, skip_single: bool, extra: Any, combine: Any) -> WaldTests:
        """Test each term's columns, each set of columns that share a word, and other hypotheses."""
        design, tests = self._point.design, list[tuple[str, Any]]()
        unit = np.eye(len(self._names))[self._is_kept]
        for name, predictor in design.predictors.items():
            for term, places in predictor.terms.items():
                if len(places) > 1 or not skip_single:
                    rows = unit[design.layout.slices[name]][places]
                    tests.append((design.term_label(name, term), rows))
        for word in [combine] if isinstance(combine, str) else combine or []:
            if not len(rows := unit[[word in name for name in design.layout.names]]):
                choices = suggestion(word, self._names)
                raise ValueError(f"No parameter's name contains {word!r}. {choices}")
            tests.append((word if word not in dict(tests) else f"{word}, combined", rows))
        tests += list(extra.items() if isinstance(extra, dict) else extra or [])
        if not tests:
            raise ValueError("No term has more than one column, so skip_single leaves no test.")
        found = {label: self._distance(read_constraints(x, self._names)) for label, x in tests}
        return self._table(found, False)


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
