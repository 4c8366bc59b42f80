"""The columns of ``s()`` and ``te()``, which learn their basis from the first rows they see."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import reduce
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_cmp._messages import as_label, listing, reject, suggestion, warn
from pymc_cmp._private import formulaic as private
from pymc_cmp._storage import Stored
from pymc_cmp.problems import ExtrapolationWarning
from pymc_cmp.regression.data import columns
from pymc_cmp.regression.formula import bases, factors
from pymc_cmp.regression.formula.calls import Call
from pymc_cmp.regression.formula.predictor import Predictor
from pymc_cmp.regression.formula.side import Terms, parse

# The most functions in one basis; and the most cells in a smooth's columns, 800 MB.
_MOST_FUNCTIONS, _MOST_CELLS = 1000, 100_000_000
# Values within this share of their size differ only by rounding.
_TIE = 1e-13
_LEAST_K = {"tp": 3, "cr": 3, "cc": 4, "ps": 4}
# Such as 1.5, 2020-03, 2020Q1, 12:30, 3/4/2020, 4 March 2020 and March 4, 2020.
_NUMBER_OR_TIME = re.compile(
    r"[-+]?[\d.,]+([eE][-+]?\d+)?|\d{4}[-/QW].*|\d+[/:].*|.*[-. ]\d{4}\b.*"
)


@dataclass(frozen=True, eq=False)
class Curve(Stored, kind="regression.curve"):
    """What a smooth learnt. The fields' names are part of the stored format.

    Its columns are the products of the ``margins``, at some ``places``, less their ``centres`` and
    times their ``scales``. The first are unpenalised, and have ``names``. Each of the rest has a
    row of ``shares``, the part of its precision that each penalty gives when every sd is 1.
    ``levels`` are those of a factor in ``by``. If it ``has_reference``, the first has no curve.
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
        return range(int(self.has_reference), len(self.levels))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return the columns at some points."""
        return (_products(self.margins, x)[:, self.places] - self.centres) * self.scales


def _products(margins: list[bases.Basis], x: np.ndarray) -> np.ndarray:
    parts = [margin(x if len(margins) == 1 else x[:, [j]]) for j, margin in enumerate(margins)]
    return reduce(
        lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(x), a.shape[1] * b.shape[1]), parts
    )


class SmoothTerms(Terms):
    """A smooth as a side of a formula, with a run of columns for each level of its ``by``.

    Attributes
    ----------
    call : Call
    label : str
        As mgcv names it, without its settings.
    by : str
        The code of its ``by``, if it has one.
    curve : Curve or None
    """

    def __init__(
        self,
        call: Call,
        frame: pd.DataFrame,
        scope: Mapping[str, Any],
        rows: int | None,
        edition: int,
    ) -> None:
        self._edition = edition
        self.call, count = call, len(call.arguments)
        self.curve: Curve | None = None
        if not 0 < count <= (2 if call.name == "s" else 3):
            raise ValueError(
                f"Cannot read {call.code}: s() takes one or two covariates, te() three."
            )
        self._settings = call.settings(["k", "bs", "lower_bound", "upper_bound"], ["by"])
        self.by = call.keywords.get("by", "").strip()
        texts = [f"I({code})" for code in [*call.arguments, self.by] if code]
        terms = parse(f"~ 0 + {' + '.join(texts)}", frame, [])[1]
        if len(terms) < len(texts):
            raise ValueError(f"{call.code} has the same covariate twice.")
        super().__init__(terms, frame, call.code, scope, rows)
        self.borrowed |= call.borrowed
        self.label = f"{call.name}({', '.join(call.arguments)})".replace("`", "")
        self.parts = {call.code: list(self._expressions)}

    @property
    def name(self) -> str:
        """The label, with any ``by``."""
        return f"{self.label}:{self.by}" if self.by else self.label

    @property
    def smoothed_columns(self) -> set[str]:
        """The columns that its covariates read, leaving aside its ``by``."""
        codes = list(self._expressions)[: len(self.call.arguments)]
        return {column for code in codes for column in self.columns_of(code)}

    @property
    def keys(self) -> list[str]:
        """Name the curve of each level."""
        assert self.curve
        if self.curve.levels is None:
            return [self.name]
        levels = self.curve.levels[self.curve.curved_codes]
        return [f"{self.name}[{as_label(level)}]" for level in levels]

    def covariates(self, frame: pd.DataFrame, index: pd.Index) -> tuple[np.ndarray, Any]:
        """Return the matrix of what is smoothed over, and any ``by``: numbers, or a Categorical."""
        frame, found = self._as_spelt(frame), list[np.ndarray]()
        for expression in self._expressions.values():
            value = expression.evaluate(frame)
            column = pd.Series(private.unwrap(value))
            is_level = private.unwrap(value) is not value or column.dtype == bool
            is_by = len(found) == len(self.call.arguments)
            if is_by and (is_level or columns.is_categorical(column)):
                return np.column_stack(found), self._as_factor(value)
            code = expression.code[2:-1]
            self._refuse_factor(column, code)
            name = expression.column_at(expression.root) or code
            found.append(self._clocks.positions(name, column, f"{code!r} in {self.label}"))
            subject, remedy = f"The covariate of {self.label}", "It must be finite."
            reject(~np.isfinite(found[-1]), found[-1], index, subject, remedy)
        count = len(self.call.arguments)
        return np.column_stack(found[:count]), found[-1] if self.by else None

    def _refuse_factor(self, column: pd.Series, code: str) -> None:
        """Raise if a covariate holds labels, of which none looks like a number or a time."""
        if not columns.is_categorical(column):
            return
        labels = column.cat.categories
        if labels.inferred_type != "string" or any(map(_NUMBER_OR_TIME.fullmatch, labels)):
            return
        remedy = f"For an effect of each level that is shrunk to the mean, write (1 | {code})."
        if others := [other for other in self.call.arguments if other != code]:
            name = self.call.name if len(others) > 1 else "s"
            remedy = (
                f"For a curve in each level, write {code} + {name}({', '.join(others)}, by={code})."
            )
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
        others = [level for level in levels.categories if level not in ranking]
        return levels.set_categories(ranking + others, ordered=True)

    def unseen_levels(self, frame: pd.DataFrame) -> dict[str, np.ndarray]:
        """Tell which rows have a level of ``by`` that it has not learnt."""
        assert self.curve
        if self.curve.levels is None:
            return {}
        by = list(self._expressions.values())[-1].evaluate(self._as_spelt(frame))
        return {self.by: self.curve.levels.get_indexer(np.asarray(private.unwrap(by))) < 0}

    def reads_not_as_times(self) -> set[str]:
        """Leave out the columns that are smoothed over as they are."""
        smoothed = list(self._expressions.values())[: len(self.call.arguments)]
        names = filter(None, (x.column_at(x.root) for x in smoothed))
        return super().reads_not_as_times() - {self._aliases.get(name, name) for name in names}

    def _each(self, name: str, default: Any, count: int) -> list[Any]:
        """Return a setting for each margin."""
        values = np.ravel(np.array(self._settings.get(name, default), object)).tolist()
        if len(values) not in (1, count):
            raise ValueError(f"In {self.call.code}, {name} needs {count} value{'s' * (count > 1)}.")
        return values * (count // len(values))

    def margins(self, x: np.ndarray, multiple: int = 1) -> list[bases.Basis]:
        """Build the bases. With a ``multiple`` of k, they are as large as the points allow."""
        is_tensor, code = self.call.name == "te", self.call.code
        parts, found = np.hsplit(x, x.shape[1]) if is_tensor else [x], []
        default_k = 5 if is_tensor else 10 if x.shape[1] == 1 else 30
        defaults: dict[str, Any] = {"k": default_k, "bs": "cr" if is_tensor else "tp"}
        defaults |= dict.fromkeys(["lower_bound", "upper_bound"])
        settings = [self._each(name, value, len(parts)) for name, value in defaults.items()]
        for part, k, kind, *bounds in zip(parts, *settings, strict=True):
            if kind not in bases.KINDS or (part.shape[1] > 1 and kind != "tp"):
                hint = (
                    "For a factor, write (1 | g)."
                    if kind == "re"
                    else suggestion(str(kind), bases.KINDS)
                )
                hint = "In two dimensions use 'tp', or te()." if kind in bases.KINDS else hint
                raise ValueError(f"{code} cannot have bs={kind!r}. {hint}")
            least = _LEAST_K[kind] + part.shape[1] - 1
            if not isinstance(k, int | float | np.integer) or k % 1 or k < least:
                raise ValueError(f"In {code}, k must be a whole number from {least} up, not {k!r}.")
            points = _distinct_points(part, merges_near_ties=self._edition > 3)
            if kind == "cc":
                points = _with_period(points, bounds, code)
            elif not is_tensor and bounds != [None, None]:
                raise ValueError(
                    f"In {code}, bounds give the period of bs='cc', and suit no other."
                )
            if len(points) < k:
                way = f"Set k={len(points)}" if len(points) >= least else "Use a line or a factor"
                raise ValueError(
                    f"{code} has k={k}, but its covariate has only {len(points)} distinct values "
                    f"in the rows used. {way}."
                )
            extents = np.ptp(points, axis=0).clip(1e-300)
            if np.linalg.matrix_rank((points - points.mean(axis=0)) / extents) < points.shape[1]:
                raise ValueError(f"The points of {code} lie on a line. Smooth over one covariate.")
            found.append((kind, points, min(int(k) * multiple, len(points)), is_tensor))
        if (size := np.prod([k for _, _, k, _ in found])) > _MOST_FUNCTIONS * multiple**3:
            raise ValueError(
                f"{code} has {size} functions, and the limit is {_MOST_FUNCTIONS}. Lower k."
            )
        return [bases.build(*arguments) for arguments in found]

    def richer(self, x: np.ndarray) -> np.ndarray:
        """Return the functions of a basis with twice the k."""
        return _products(self.margins(x, 2), x)

    def _learn(self, x: np.ndarray, by: Any) -> Curve:
        margins = self.margins(x)
        levels = by.remove_unused_categories().categories if hasattr(by, "categories") else None
        penalties = np.array(list(product(*(margin.penalty for margin in margins))))
        if (
            cells := len(x) * len(penalties) * (1 if levels is None else len(levels))
        ) > _MOST_CELLS:
            raise ValueError(
                f"{self.call.code} would have {cells:,} cells, and the limit is {_MOST_CELLS:,}. "
                "Lower k, or merge levels of by=."
            )
        values, is_penalised = _products(margins, x), penalties.any(axis=1)
        # A number in by= multiplies the whole curve, so its level is not the intercept's.
        is_centred = by is None or levels is not None
        nulls = np.flatnonzero(~is_penalised)[int(is_centred) :]
        centres = np.average(values, axis=0, weights=self.weights) * is_centred
        squares = np.average((values - centres) ** 2, axis=0, weights=self.weights)
        if not is_centred:
            squares *= np.average(by**2, weights=self.weights)
        # An sd of 1 gives the columns that a penalty alone holds a mean square of 1.
        for own in penalties.T:
            is_alone = (own > 0) & (np.count_nonzero(penalties, axis=1) == 1)
            own *= (squares[is_alone] / own[is_alone]).sum()
        totals = penalties[is_penalised].sum(axis=1)
        lines = [[x] for x in self.call.arguments] if len(margins) > 1 else [self.call.arguments]
        pairs = zip(margins, lines, strict=True)
        each = [["", *([] if margin.is_cyclic else own)] for margin, own in pairs]
        names = [":".join(filter(None, x)).replace("`", "") or "1" for x in product(*each)]
        places = np.r_[nulls, np.flatnonzero(is_penalised)]
        scales = 1 / np.sqrt(np.r_[squares[nulls], totals])
        shares = penalties[is_penalised] / totals[:, None]
        # As in mgcv, the curves of an ordered factor are differences from its first level.
        has_reference = levels is not None and len(levels) > 1 and bool(by.ordered)
        names = names[is_centred:]
        return Curve(margins, places, centres[places], scales, names, shares, levels, has_reference)

    def evaluate(
        self,
        frame: pd.DataFrame,
        index: pd.Index,
        offsets: Collection[str] | None = None,
        instead: Mapping[str, pd.DataFrame] | None = None,
    ) -> Predictor:
        """Return the columns of every level's curve, one curve after another."""
        x, by = self.covariates(frame, index)
        self.curve = curve = self.curve or self._learn(x, by)
        self._warn_if_outside(x, curve)
        matrix = curve(x)
        if curve.levels is not None:
            codes = curve.levels.get_indexer(np.asarray(by))
            columns.reject_unseen(codes < 0, pd.Series(by), index, self.by, curve.levels)
            matrix = np.hstack([matrix * (codes == j)[:, None] for j in curve.curved_codes])
        elif by is not None:
            matrix *= by[:, None]
        places = list(range(matrix.shape[1]))
        return Predictor(matrix, list(map(str, places)), {self.call.code: places}, np.zeros(len(x)))

    def _warn_if_outside(self, x: np.ndarray, curve: Curve) -> None:
        low, high = np.hstack([margin.ends for margin in curve.margins])
        slack = (1e-9 if len(curve.margins) == x.shape[1] else 0.05) * (high - low)
        is_open = np.array([not margin.is_cyclic for margin in curve.margins])
        if len(rows := np.argwhere(((x < low - slack) | (x > high + slack)) & is_open)):
            (i, j), name = rows[0], self.call.arguments[rows[0, 1]]
            text = (
                f"{self.label} was fitted with {name} from {low[j]:.6g} to {high[j]:.6g}, and is "
                f"extrapolated to {x[i, j]:.6g}. There it is about straight, which the data cannot "
                "check."
            )
            warn(ExtrapolationWarning(text))


def _distinct_points(x: np.ndarray, merges_near_ties: bool) -> np.ndarray:
    """Return the distinct rows, which place a basis. Values that differ by rounding may be one."""
    merged = []
    for column in x.T:
        values, places = np.unique(column, return_inverse=True)
        is_new = np.diff(values, prepend=-np.inf) > _TIE * np.abs(values)
        if merges_near_ties:
            values = values[is_new][np.cumsum(is_new) - 1]
        merged.append(values[places])
    if len(merged) == 1:
        return np.unique(merged[0])[:, None]
    return np.unique(np.column_stack(merged), axis=0)


def _with_period(points: np.ndarray, bounds: list[Any], code: str) -> np.ndarray:
    """Add the ends of a cyclic basis to its points."""
    low, high = (
        own if x is None else float(x) for x, own in zip(bounds, points[[0, -1], 0], strict=True)
    )
    if not low <= points[0, 0] <= points[-1, 0] <= high:
        raise ValueError(
            f"The covariate of {code} runs from {points[0, 0]:g} to {points[-1, 0]:g}, which is "
            "beyond its bounds. For months 1 to 12, give lower_bound=0.5, upper_bound=12.5."
        )
    return np.unique([low, *points[:, 0], high])[:, None]
