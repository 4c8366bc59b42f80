"""A small step along the tangent of each term, over which a slope in a covariate is taken.

Let X(x) be a predictor's columns, with its offset, at the value x of the covariate. A `Shift` by h
replaces them by X(x) + h X'(x), so a term that jumps or bends near x still moves along a line.

A formula may hold any code, so X' is found by differences. With neighbours at x + a and x + b, and
the chords c_a = (X(x + a) - X(x)) / a and c_b likewise, the parabola through the three points has

    X'(x) = (b c_a - a c_b) / (b - a).

Usually a = -b, which gives the central difference. At an end of the training range both neighbours
are on the inner side, as a spline may stop there. Where the two chords disagree, the column has
jumped, as I(x > 5) does, and the flattest chord among the three points is taken.
"""

from collections.abc import Collection, Mapping
from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd

from pymc_cmp.regression.data import dates, is_categorical
from pymc_cmp.regression.design.designer import Designer
from pymc_cmp.regression.design.layout import Design
from pymc_cmp.regression.design.variables import Variables
from pymc_cmp.regression.formula.calls import FieldCall
from pymc_cmp.regression.formula.predictor import Predictor
from pymc_cmp.regression.formula.side import Terms

# Differences are over this share of the covariate's sd. A covariate that is never negative may be
# under a log, so there they are over this share of each value, if that is less.
_STEP = 1e-4
# For that purpose, no value counts as less than this share of the sd.
_NEAR_ZERO = 1e-8
# A column that leaves its line by this share of its range has jumped.
_JUMP = 1e-3
_DAY = pd.Timedelta(days=1)


class Shift:
    """Moves every term along its slope in one covariate.

    An exposure or an offset that is the covariate's own column moves with it, unless the user has
    ``held`` it by the name of its role.

    Attributes
    ----------
    name : str
        The covariate.
    unit : {"unit", "day"}
        What the slope is per.
    step : float
        The size h of the shift, in that unit.
    stepwise : list of str
        The latent terms that read the covariate but have no values between its levels.
    is_bound : bool
        Whether the covariate is also a bound on the count, which is whole and so stays as it is.
    """

    def __init__(self, designer: Designer, name: str, held: Collection[str] = ()) -> None:
        variables = Variables(designer)
        name = variables.named(name)
        column = variables.seen(name)
        _check_has_slope(column, name, designer)

        self._designer = designer
        self.name = name
        self._clock = variables.calendar(name)
        self._seen = self._on_face(column)
        self._is_time = self._seen.dtype.kind not in "iuf"
        self._one_unit = _DAY if self._is_time else 1.0
        self.unit = "day" if self._is_time else "unit"
        # Factors that are computed from the covariate, as C(t % 12) is, keep their levels.
        self._computed = [code for code, source in variables.computed.items() if source == name]
        self._moving_roles = [
            role
            for role in ("exposure", "offset")
            if designer.sources.get(role) == name and (role == name or role not in held)
        ]
        # For each side of a formula that reads the covariate, the range of each of its columns.
        self._ranges: dict[Terms, np.ndarray] = {}
        self.step = self._learn_ranges_and_step()
        bounds = designer.training.table.bounds
        self.is_bound = any(designer.sources[role] == name for role in bounds)
        self._fields, self.stepwise = _latent_terms_reading(designer, name)

    def _on_face(self, column: pd.Series) -> pd.Series:
        """Return values of the covariate as numbers or times that can be added to."""
        return self._clock.on_face(column, self.name) if self._clock else dates.native(column)

    def _learn_ranges_and_step(self) -> float:
        """Note the columns' ranges, and return a step that moves none by over _STEP of its own."""
        table = self._designer.training.table
        step = _STEP * self._seen.std() / self._one_unit
        for terms in self._designer.formulas.sides:
            if not self._parts_reading(terms):
                continue
            matrix = _with_offset(terms.evaluate(table.frame, table.index))
            ranges = np.ptp(matrix, axis=0)
            self._ranges[terms] = ranges
            slopes = self._slopes(terms, table.frame, table.index, None, {}, matrix)
            steepest = np.max(np.abs(slopes).max(axis=0) / np.where(ranges, ranges, np.inf))
            step /= max(1, steepest * step / _STEP)  # That is min(step, _STEP / steepest).
        if "exposure" in self._moving_roles:
            step = min(step, _STEP * self._seen.min())
        return step

    def _parts_reading(self, terms: Terms) -> set[str]:
        """Return the pieces of code, in one side of a formula, that read the covariate."""
        parts = {part for parts in terms.parts.values() for part in parts}
        return {part for part in parts if self.name in terms.columns_of(part)}

    def down(self) -> Self:
        """Return the opposite shift."""
        opposite = copy(self)
        opposite.step = -self.step
        return opposite

    def evaluate(
        self,
        terms: Terms,
        frame: pd.DataFrame,
        index: pd.Index,
        offsets: Collection[str] | None,
        instead: Mapping[str, pd.DataFrame],
    ) -> Predictor:
        """Return the shifted predictor. The other arguments are those of `Terms.evaluate`."""
        predictor = terms.evaluate(frame, index, offsets, instead)
        if terms in self._ranges:
            matrix = _with_offset(predictor)
            matrix += self.step * self._slopes(terms, frame, index, offsets, instead, matrix)
            predictor = replace(predictor, matrix=matrix[:, :-1], offset=matrix[:, -1])
        if terms is self._designer.formulas.terms["mu"]:
            for role in self._moving_roles:
                # An exposure x adds log x to the predictor, and an offset adds x.
                slope = 1 / frame[self.name].to_numpy() if role == "exposure" else 1.0
                predictor = replace(predictor, offset=predictor.offset + self.step * slope)
        return predictor

    def with_fields(self, design: Design) -> Design:
        """Return a design whose continuous fields are taken at the shifted times or places."""
        if design.view != "fitted":
            return design
        frame = design.table.frame
        shifted = frame.assign(**{self.name: frame[self.name] + self.step * self._one_unit})
        fields = self._designer.fields_on(replace(design.table, frame=shifted), self._fields)
        return replace(design, latent=design.latent | fields)

    def _may_count_days(self, terms: Terms) -> bool:
        """Tell whether some code, other than a spline's or a smooth's, makes numbers of dates."""
        parts = self._parts_reading(terms) - set(self._computed)
        return self.name in terms.reads_not_as_times() or any(".dt." in part for part in parts)

    def _gaps(self, x: pd.Series, terms: Terms) -> np.ndarray:
        """Return the distance from each value of the covariate to its neighbours, in the unit."""
        seen = self._seen
        sd = seen.std() / self._one_unit
        if self._is_time:
            # Code such as .dt.days sees no change in less than a whole day.
            are_whole_days = ((seen - seen.min()) % _DAY).max() == 0 * _DAY
            needs_whole_days = are_whole_days and self._may_count_days(terms)
            return np.full(len(x), 1.0 if needs_whole_days else _STEP * sd)
        if seen.min() < 0:
            return np.full(len(x), _STEP * sd)
        least_positive = seen[seen > 0].min()
        sizes = x.abs().mask(x == 0, least_positive).to_numpy(float)
        return _STEP * sizes.clip(_NEAR_ZERO * sd, sd)

    def _neighbours(self, x: pd.Series, gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the steps a and b from each value x: -gap and gap, but near an end of the range.

        Where x is inside the training range and a step would leave it, that step is twice the
        gap the other way.
        """
        low, high = self._seen.agg(["min", "max"])
        is_at_low_end = ((x - low) / self._one_unit).between(0, gaps, "left")
        is_at_high_end = ((high - x) / self._one_unit).between(0, gaps, "left")
        a = np.where(is_at_low_end, 2 * gaps, -gaps)
        b = np.where(is_at_high_end, -2 * gaps, gaps)
        return a, b

    def _slopes(
        self,
        terms: Terms,
        frame: pd.DataFrame,
        index: pd.Index,
        offsets: Collection[str] | None,
        instead: Mapping[str, pd.DataFrame],
        at_x: np.ndarray,
    ) -> np.ndarray:
        """Return X'(x), rows by columns, given ``at_x``, which is X(x) with the offset last."""
        unmoved_rows = {**dict.fromkeys(self._computed, frame), **instead}
        column = frame[self.name]
        x = self._on_face(column)

        def chord(h: np.ndarray) -> np.ndarray:
            """Return (X(x + h) - X(x)) / h."""
            moved = x + h * self._one_unit
            if self._clock:
                moved = self._clock.instants(moved)
            elif isinstance(column.dtype, pd.ArrowDtype):
                moved = moved.astype(column.dtype)
            moved_frame = frame.assign(**{self.name: moved})
            at_moved = _with_offset(terms.evaluate(moved_frame, index, offsets, unmoved_rows))
            return (at_moved - at_x) / h[:, None]

        gaps = self._gaps(x, terms)
        a, b = self._neighbours(x, gaps)
        chord_a = chord(a)
        chord_b = chord(b)
        a = a[:, None]
        b = b[:, None]
        slopes = (b * chord_a - a * chord_b) / (b - a)

        is_jump = np.abs(chord_a - chord_b) * gaps[:, None] > _JUMP * self._ranges[terms]
        chord_a_to_b = (b * chord_b - a * chord_a) / (b - a)
        chords = np.array([chord_a[is_jump], chord_b[is_jump], chord_a_to_b[is_jump]])
        slopes[is_jump] = np.choose(np.abs(chords).argmin(axis=0), chords)
        return slopes


def _check_has_slope(column: pd.Series, name: str, designer: Designer) -> None:
    """Raise unless a covariate has values between its values."""
    if is_categorical(column) or name in designer.truths:
        raise ValueError(
            f"{name!r} is a factor, so it has no slope. Compare its levels with "
            f"marginal_means({name!r}).pairs()."
        )
    if isinstance(column.dtype, pd.PeriodDtype):
        raise ValueError(f"{name!r} holds periods. Make dates of them, with .dt.to_timestamp().")


def _latent_terms_reading(designer: Designer, name: str) -> tuple[list[FieldCall], list[str]]:
    """Return the fields that are continuous in a variable, and name the terms that step with it."""
    formulas = designer.formulas
    continuous = []
    stepwise = [str(bar) for _, bar, _ in formulas.bars if name in bar.factor]
    for call in formulas.fields:
        if name in call.columns and designer.training.latent[call.label].is_continuous:
            continuous.append(call)
        elif name in call.columns + call.within:
            stepwise.append(call.label)
    return continuous, stepwise


def _with_offset(predictor: Predictor) -> np.ndarray:
    """Return a copy of a predictor's matrix, with its offset as a last column."""
    return np.column_stack([predictor.matrix, predictor.offset])
