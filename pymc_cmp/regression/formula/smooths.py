"""The columns of ``s()`` and ``te()``, which learn their basis from the first rows they see.

A smooth is written as a mixed model (Wood 2017, chapter 5), with functions B_j:

1. Each B_j is a product of one function from each margin (Wood 2006). The margins' penalties are
   diagonal, so margin m gives B_j a single number p_jm: the roughness of its function in B_j.
2. Each B_j is centred over the training rows, and the constant is left to the intercept.
3. A function whose p_jm are all 0 is unpenalised, and has an ordinary coefficient. Its column is
   scaled to a mean square of 1.
4. Any other has a normal coefficient, of precision sum_m p_jm / sd_m^2. Each margin's p_jm are
   scaled so that, at sd_m = 1, the functions that it alone penalises add up to a mean square of 1.
   That scaling is our own: it puts every sd in the units of the linear predictor.
5. Such a column is divided by the root of sum_m p_jm. Its precision is then
   sum_m share_jm / sd_m^2, with shares that add up to 1.
"""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_cmp._messages import as_label, listing, reject, warn
from pymc_cmp._private import formulaic as private
from pymc_cmp._storage import Stored
from pymc_cmp.problems import ExtrapolationWarning
from pymc_cmp.regression.data import columns
from pymc_cmp.regression.formula import bases, factors
from pymc_cmp.regression.formula.calls import Call
from pymc_cmp.regression.formula.expression import Expression
from pymc_cmp.regression.formula.margins import SETTINGS, build_margins
from pymc_cmp.regression.formula.names import Scope
from pymc_cmp.regression.formula.parsing import parse
from pymc_cmp.regression.formula.predictor import Predictor
from pymc_cmp.regression.formula.side import Terms

# The most covariates of each kind of smooth.
_MOST_COVARIATES = {"s": 2, "te": 3}
# The most cells in a smooth's columns: 800 MB.
_MOST_CELLS = 100_000_000
# This share of a basis's range beyond it is rounding, and not extrapolation.
_ROUNDING = 1e-9
# A surface's knots are only some of its points, so the training rows may lie this far beyond them.
_BEYOND_SURFACE_KNOTS = 0.05
# Such as 1.5, 2020-03, 2020Q1, 12:30, 3/4/2020, 4 March 2020 and March 4, 2020.
_NUMBER_OR_TIME = re.compile(
    r"[-+]?[\d.,]+([eE][-+]?\d+)?|\d{4}[-/QW].*|\d+[/:].*|.*[-. ]\d{4}\b.*"
)

By: TypeAlias = np.ndarray | pd.Categorical | None
"""The values of a smooth's ``by``: numbers that multiply its curve, or levels with a curve each."""


class Covariates(NamedTuple):
    """What a smooth reads from n rows."""

    x: np.ndarray  # of shape (n, covariates)
    by: Any  # a `By`, whose kind follows from the smooth's ``by`` and its curve's ``levels``


@dataclass(frozen=True, eq=False)
class Curve(Stored, kind="regression.curve"):
    """What a smooth learnt from the training rows. The fields' names are part of the stored format.

    Attributes
    ----------
    margins : list of Basis
        The bases whose products are the smooth's functions.
    places : ndarray
        The position among those products of each column, with the unpenalised columns first.
    centres, scales : ndarray
        A column is its function less its centre, times its scale.
    names : list of str
        The names of the unpenalised columns.
    shares : ndarray of shape (penalised columns, margins)
        The part of each column's precision that each penalty gives, when every sd is 1.
    levels : Index or None
        The levels of ``by``, if that is a factor.
    has_reference : bool
        Whether the first level has no curve, so that the others' are differences from it.
    """

    margins: list[bases.Basis]
    places: np.ndarray
    centres: np.ndarray
    scales: np.ndarray
    names: list[str]
    shares: np.ndarray
    levels: pd.Index | None
    has_reference: bool = False  # A curve of format 3 was stored without it.

    @property
    def curved_codes(self) -> range:
        """The positions of the levels that have a curve."""
        assert self.levels is not None
        first = 1 if self.has_reference else 0
        return range(first, len(self.levels))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return the columns of one curve, at points of shape (n, covariates)."""
        return (_tensor_product(self.margins, x)[:, self.places] - self.centres) * self.scales


def _tensor_product(margins: list[bases.Basis], x: np.ndarray) -> np.ndarray:
    """Return every product of one function from each margin, with the last varying fastest."""
    if len(margins) == 1:
        return margins[0](x)
    products, *others = [margin(x[:, [m]]) for m, margin in enumerate(margins)]
    for functions in others:
        width = products.shape[1] * functions.shape[1]
        products = (products[:, :, None] * functions[:, None]).reshape(len(x), width)
    return products


class SmoothTerms(Terms):
    """A smooth as a side of a formula, with a run of columns for each level of its ``by``.

    Its covariates, and then any ``by``, are held as the terms ``I(code)``. ``edition`` is that of
    `Formulas`, and the other arguments are those of `Terms`.

    Attributes
    ----------
    call : Call
        The smooth as it was written.
    label : str
        Its name in mgcv, without its settings, such as ``"s(x)"``.
    by : str
        The code of its ``by``; empty if it has none.
    curve : Curve or None
        What it learnt from the training rows, once it has seen them.
    """

    def __init__(
        self, call: Call, frame: pd.DataFrame, scope: Scope, rows: int | None, edition: int
    ) -> None:
        if not 0 < len(call.arguments) <= _MOST_COVARIATES[call.name]:
            raise ValueError(
                f"Cannot read {call.code}: s() takes one or two covariates, te() three."
            )
        self.call = call
        self.label = f"{call.name}({', '.join(call.arguments)})".replace("`", "")
        self.by = call.keywords.get("by", "").strip()
        self.curve: Curve | None = None
        self._edition = edition
        self._settings = call.settings(SETTINGS, unevaluated=["by"])

        codes = [*call.arguments, self.by] if self.by else call.arguments
        text = "~ 0 + " + " + ".join(f"I({code})" for code in codes)
        terms = parse(text, frame, dot=[]).right
        if len(terms) < len(codes):
            raise ValueError(f"{call.code} has the same covariate twice.")
        super().__init__(terms, frame, call.code, scope, rows)
        self.borrowed |= call.borrowed
        self.parts = {call.code: list(self._expressions)}  # To its callers it is a single term.

    @property
    def name(self) -> str:
        """The label with any ``by``, such as ``"s(x):g"``."""
        return f"{self.label}:{self.by}" if self.by else self.label

    @property
    def keys(self) -> list[str]:
        """The name of each curve: one for each level of ``by`` that has a curve, or else one."""
        assert self.curve
        if self.curve.levels is None:
            return [self.name]
        levels = self.curve.levels[self.curve.curved_codes]
        return [f"{self.name}[{as_label(level)}]" for level in levels]

    @property
    def _smoothed(self) -> list[Expression]:
        """The covariates that it smooths over."""
        return list(self._expressions.values())[: len(self.call.arguments)]

    @property
    def _by_expression(self) -> Expression:
        """The expression of ``by``, which comes after the covariates if there is one."""
        return list(self._expressions.values())[-1]

    @property
    def smoothed_columns(self) -> set[str]:
        """The columns that its covariates read, leaving aside its ``by``."""
        return {name for covariate in self._smoothed for name in self.columns_of(covariate.code)}

    def reads_not_as_times(self) -> set[str]:
        """Return the columns that the smooth reads in a way that would also suit levels.

        A column that is smoothed over as it stands can only be numbers or times.
        """
        names = [covariate.column_at(covariate.root) for covariate in self._smoothed]
        return super().reads_not_as_times() - {self._header(name) for name in names if name}

    def unseen_levels(self, frame: pd.DataFrame) -> dict[str, np.ndarray]:
        """Tell which rows have a level of ``by`` that the smooth has not learnt."""
        assert self.curve
        if self.curve.levels is None:
            return {}
        by = self._by_expression.evaluate(self._with_aliases(frame))
        codes = self.curve.levels.get_indexer(np.asarray(private.unwrap(by)))
        return {self.by: codes < 0}

    def covariates(self, frame: pd.DataFrame, index: pd.Index) -> Covariates:
        """Return the covariates and any ``by`` on some rows, which ``index`` names in messages."""
        frame = self._with_aliases(frame)
        x = np.column_stack(
            [self._as_numbers(part, part.evaluate(frame), index) for part in self._smoothed]
        )
        if not self.by:
            return Covariates(x, by=None)
        by = self._by_expression.evaluate(frame)
        if _holds_levels(by):
            return Covariates(x, self._as_factor(by))
        return Covariates(x, self._as_numbers(self._by_expression, by, index))

    def _as_numbers(self, expression: Expression, values: ArrayLike, index: pd.Index) -> np.ndarray:
        """Return the values of an expression as finite numbers, with any times read by a clock."""
        column = pd.Series(private.unwrap(values))
        code = expression.code[len("I(") : -len(")")]
        self._refuse_factor(column, code)
        clock_name = expression.column_at(expression.root) or code
        numbers = self._clocks.positions(clock_name, column, f"{code!r} in {self.label}")
        subject = f"The covariate of {self.label}"
        reject(~np.isfinite(numbers), numbers, index, subject, "It must be finite.")
        return numbers

    def _refuse_factor(self, column: pd.Series, code: str) -> None:
        """Raise if a covariate holds labels, of which none looks like a number or a time."""
        if not columns.is_categorical(column):
            return
        labels = column.cat.categories
        if labels.inferred_type != "string" or any(map(_NUMBER_OR_TIME.fullmatch, labels)):
            return
        others = [argument for argument in self.call.arguments if argument != code]
        if others:
            name = self.call.name if len(others) > 1 else "s"
            smooth = f"{name}({', '.join(others)}, by={code})"
            remedy = f"For a curve in each level, write {code} + {smooth}."
        else:
            remedy = f"For an effect of each level that is shrunk to the mean, write (1 | {code})."
        raise ValueError(
            f"{code!r} in {self.label} must hold numbers or times, but is a factor with the levels "
            f"{listing(labels, 3)}. {remedy}"
        )

    def _as_factor(self, by: ArrayLike) -> pd.Categorical:
        """Return the values of ``by`` as levels. In edition 3 no factor is ordered."""
        levels = pd.Categorical(pd.Series(private.unwrap(by)), ordered=False)
        ranking = factors.ranking(by) if self._edition > 3 else None
        if ranking is None:
            return levels
        # A value that levels= leaves out comes last, as it has a curve in an unordered factor.
        unranked = [level for level in levels.categories if level not in ranking]
        return levels.set_categories(ranking + unranked, ordered=True)

    def margins(self, x: np.ndarray, multiple: int = 1) -> list[bases.Basis]:
        """Build the bases for covariates x, with a ``multiple`` of each k if the points allow."""
        merges_near_ties = self._edition > 3
        return build_margins(self.call, self._settings, x, multiple, merges_near_ties)

    def richer(self, x: np.ndarray) -> np.ndarray:
        """Return the functions at x of a basis with twice the k, to check that k is enough."""
        return _tensor_product(self.margins(x, multiple=2), x)

    def _learn(self, x: np.ndarray, by: By) -> Curve:
        """Learn the columns from the training rows, by the steps at the top of this module."""
        levels = None
        has_reference = False
        if isinstance(by, pd.Categorical):
            levels = by.remove_unused_categories().categories
            # As in mgcv, the curves of an ordered factor are differences from its first level.
            has_reference = len(levels) > 1 and bool(by.ordered)

        margins = self.margins(x)
        penalties = np.array(list(product(*(margin.penalty for margin in margins))))  # p_jm
        self._check_cells(len(x), len(penalties), n_curves=1 if levels is None else len(levels))
        functions = _tensor_product(margins, x)
        is_penalised = penalties.any(axis=1)
        unpenalised = np.flatnonzero(~is_penalised)
        names = self._unpenalised_names(margins)

        if isinstance(by, np.ndarray):
            # A number in by= multiplies the whole curve, so its constant is not the intercept.
            centres = np.zeros(len(penalties))
            mean_squares = np.average(functions**2, axis=0, weights=self.weights)
            mean_squares *= np.average(by**2, weights=self.weights)
        else:
            centres = np.average(functions, axis=0, weights=self.weights)
            mean_squares = np.average((functions - centres) ** 2, axis=0, weights=self.weights)
            unpenalised = unpenalised[1:]  # The first is the constant.
            names = names[1:]

        penalties = _in_predictor_units(penalties, mean_squares)[is_penalised]
        total_penalties = penalties.sum(axis=1)
        places = np.concatenate([unpenalised, np.flatnonzero(is_penalised)])
        return Curve(
            margins=margins,
            places=places,
            centres=centres[places],
            scales=1 / np.sqrt(np.concatenate([mean_squares[unpenalised], total_penalties])),
            names=names,
            shares=penalties / total_penalties[:, None],
            levels=levels,
            has_reference=has_reference,
        )

    def _check_cells(self, n_rows: int, n_functions: int, n_curves: int) -> None:
        """Raise before the smooth's columns exhaust the memory."""
        cells = n_rows * n_functions * n_curves
        if cells > _MOST_CELLS:
            raise ValueError(
                f"{self.call.code} would have {cells:,} cells, and the limit is {_MOST_CELLS:,}. "
                "Lower k, or merge levels of by=."
            )

    def _unpenalised_names(self, margins: list[bases.Basis]) -> list[str]:
        """Name the unpenalised functions in order: for ``te(x, z)``, 1, z, x and x:z."""
        names_by_margin = []
        for m, margin in enumerate(margins):
            covariates = self.call.arguments if len(margins) == 1 else [self.call.arguments[m]]
            # A margin has a constant, and unless it is cyclic, a line in each of its covariates.
            lines = [] if margin.is_cyclic else covariates
            names_by_margin.append([None, *lines])

        names = []
        for combination in product(*names_by_margin):
            name = ":".join(line for line in combination if line).replace("`", "")
            names.append(name or "1")
        return names

    def evaluate(
        self,
        frame: pd.DataFrame,
        index: pd.Index,
        offsets: Collection[str] | None = None,
        instead: Mapping[str, pd.DataFrame] | None = None,
    ) -> Predictor:
        """Return the columns of every level's curve, one curve after another.

        ``offsets`` and ``instead``, which `Terms` takes, have no effect on a smooth.
        """
        x, by = self.covariates(frame, index)
        if self.curve is None:
            self.curve = self._learn(x, by)
        curve = self.curve
        self._warn_if_outside(x, curve)

        matrix = curve(x)
        if curve.levels is not None:
            codes = curve.levels.get_indexer(np.asarray(by))
            columns.reject_unseen(codes < 0, pd.Series(by), index, self.by, curve.levels)
            matrix = np.hstack([matrix * (codes == code)[:, None] for code in curve.curved_codes])
        elif by is not None:
            matrix *= by[:, None]
        positions = list(range(matrix.shape[1]))
        names = [str(position) for position in positions]
        return Predictor(matrix, names, {self.call.code: positions}, offset=np.zeros(len(x)))

    def _warn_if_outside(self, x: np.ndarray, curve: Curve) -> None:
        """Warn of the first value beyond the ends of a margin that is not cyclic."""
        low, high = np.hstack([margin.ends for margin in curve.margins])
        is_surface = len(curve.margins) != x.shape[1]  # s(x, z) has one margin for both.
        slack = (_BEYOND_SURFACE_KNOTS if is_surface else _ROUNDING) * (high - low)
        has_ends = np.array([not margin.is_cyclic for margin in curve.margins])
        outside = np.argwhere(((x < low - slack) | (x > high + slack)) & has_ends)
        if len(outside) == 0:
            return
        row, j = outside[0]
        warn(
            ExtrapolationWarning(
                f"{self.label} was fitted with {self.call.arguments[j]} from {low[j]:.6g} to "
                f"{high[j]:.6g}, and is extrapolated to {x[row, j]:.6g}. There it is about "
                "straight, which the data cannot check."
            )
        )


def _holds_levels(by: ArrayLike) -> bool:
    """Tell whether the values of a ``by`` are levels: labels, truth values, or made by ``C()``."""
    values = private.unwrap(by)
    is_declared_factor = values is not by  # C() wraps its result in formulaic's proxy.
    column = pd.Series(values)
    return is_declared_factor or column.dtype == bool or columns.is_categorical(column)


def _in_predictor_units(penalties: np.ndarray, mean_squares: np.ndarray) -> np.ndarray:
    """Scale each margin's penalty so that an sd of 1 gives its own functions a mean square of 1.

    ``penalties`` has a row for each function and a column for each margin. A function that one
    margin alone penalises has a coefficient of variance sd^2 / p, and so adds its mean square / p.
    """
    scaled = penalties.copy()
    has_one_penalty = np.count_nonzero(penalties, axis=1) == 1
    for m, penalty in enumerate(penalties.T):
        is_alone = has_one_penalty & (penalty > 0)
        scaled[:, m] *= (mean_squares[is_alone] / penalty[is_alone]).sum()
    return scaled
