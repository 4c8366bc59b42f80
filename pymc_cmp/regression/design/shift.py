"""A small step along the tangent of each term, over which a slope in a covariate is taken."""

from collections.abc import Collection
from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from pymc_cmp.regression.data import dates, is_categorical
from pymc_cmp.regression.data.times import DateClock
from pymc_cmp.regression.design.designer import Designer
from pymc_cmp.regression.design.layout import Design
from pymc_cmp.regression.design.variables import Variables
from pymc_cmp.regression.formula.calls import FieldCall
from pymc_cmp.regression.formula.predictor import Predictor
from pymc_cmp.regression.formula.side import Terms

# Differences are over this share of the covariate's sd. One that is never negative may be under a
# log, so there it is that share of each value, down to the second share of the sd.
_STEP, _NEAR_ZERO = 1e-4, 1e-8
# A column that leaves its line by this share of its range has jumped, as I(x > 5) does.
_JUMP = 1e-3
_DAY = pd.Timedelta(days=1)


class Shift:
    """Moves every term along its slope in a covariate, by a ``step``: for dates, in days.

    An exposure or an offset that is the covariate's own column moves with it, unless the user has
    ``held`` it by the name of its role.

    Attributes
    ----------
    name, unit : str
    step : float
    stepwise : list of str
        The latent terms that read the covariate but have no values between its levels.
    is_bound : bool
        Whether the covariate is also a bound on the count, which is whole and so stays as it is.
    """

    def __init__(self, designer: Designer, name: Any, held: Collection[str] = ()) -> None:
        self._designer = designer
        variables, table = Variables(designer), designer.training.table
        self.name = name = variables.named(name)
        if is_categorical(seen := variables.seen(name)) or name in designer.truths:
            raise ValueError(
                f"{name!r} is a factor, so it has no slope. Compare its levels with "
                f"marginal_means({name!r}).pairs()."
            )
        if isinstance(seen.dtype, pd.PeriodDtype):
            raise ValueError(
                f"{name!r} holds periods. Make dates of them, with .dt.to_timestamp()."
            )
        clock = variables.calendar(name)
        self._clock: DateClock | None = clock
        seen = clock.on_face(seen, name) if clock else dates.native(seen)
        self._seen, self._unit = seen, 1.0 if seen.dtype.kind in "iuf" else _DAY
        self.unit = "day" if self._unit is _DAY else "unit"
        # Factors that are made of it, as C(t % 12) is, keep their levels.
        self._codes = [code for code, own in variables.computed.items() if own == name]
        self._ranges, self.step = dict[Terms, np.ndarray](), _STEP * seen.std() / self._unit
        for terms in designer.formulas.sides:
            if any(name in terms.columns_of(x) for own in terms.parts.values() for x in own):
                whole = _columns(terms.evaluate(table.frame, table.index))
                self._ranges[terms] = ranges = np.ptp(whole, axis=0)
                slopes = self._slopes(terms, table.frame, table.index, None, {}, whole)
                steepest = np.max(np.abs(slopes).max(axis=0) / np.where(ranges, ranges, np.inf))
                self.step /= max(1, steepest * self.step / _STEP)
        self._roles = [
            role
            for role in ("exposure", "offset")
            if designer.sources.get(role) == name and (role == name or role not in held)
        ]
        if "exposure" in self._roles:
            self.step = min(self.step, _STEP * seen.min())
        self.is_bound = any(designer.sources[role] == name for role in table.bounds)
        self._fields, self.stepwise = _terms_of_levels(designer, name)

    def down(self) -> Self:
        """Return the opposite shift."""
        other = copy(self)
        other.step = -self.step
        return other

    def evaluate(
        self, terms: Terms, frame: pd.DataFrame, index: pd.Index, offsets: Any, instead: dict
    ) -> Predictor:
        """Return the result of `Terms.evaluate`, shifted."""
        predictor = terms.evaluate(frame, index, offsets, instead)
        if terms in self._ranges:
            moved = _columns(predictor)
            moved += self.step * self._slopes(terms, frame, index, offsets, instead, moved)
            predictor = replace(predictor, matrix=moved[:, :-1], offset=moved[:, -1])
        if terms is self._designer.formulas.terms["mu"]:
            for role in self._roles:
                slope = 1 / frame[self.name].to_numpy() if role == "exposure" else 1.0
                predictor = replace(predictor, offset=predictor.offset + self.step * slope)
        return predictor

    def with_fields(self, design: Design) -> Design:
        """Return a design whose continuous fields are taken at the shifted times or places."""
        if design.view != "fitted":
            return design
        frame = design.table.frame
        frame = frame.assign(**{self.name: frame[self.name] + self.step * self._unit})
        moved = self._designer.fields_on(replace(design.table, frame=frame), self._fields)
        return replace(design, latent=design.latent | moved)

    def _may_count_days(self, terms: Terms) -> bool:
        """Tell whether some code, other than a spline's or a smooth's, makes numbers of dates."""
        parts = {part for parts in terms.parts.values() for part in parts} - set(self._codes)
        reading = [part for part in parts if self.name in terms.columns_of(part)]
        return self.name in terms.reads_not_as_times() or any(".dt." in part for part in reading)

    def _gaps(self, x: pd.Series, terms: Terms) -> np.ndarray:
        """Return the distance to each value's neighbours: whole days, where .dt.days needs them."""
        seen, sd = self._seen, self._seen.std() / self._unit
        if self._unit is _DAY:
            is_daily = ((seen - seen.min()) % _DAY).max() == 0 * _DAY
            return np.full(len(x), 1.0 if is_daily and self._may_count_days(terms) else _STEP * sd)
        sizes = x.abs().mask(x == 0, seen[seen > 0].min()) if seen.min() >= 0 else sd + 0 * x
        return _STEP * sizes.to_numpy(float).clip(_NEAR_ZERO * sd, sd)

    def _slopes(
        self,
        terms: Terms,
        frame: pd.DataFrame,
        index: pd.Index,
        offsets: Any,
        instead: dict,
        here: np.ndarray,
    ) -> np.ndarray:
        """Return those of the parabola through two neighbours or, at a jump, of the flattest chord.

        The neighbours stay within the training rows, where a spline may end.
        """
        x, instead = frame[self.name], dict.fromkeys(self._codes, frame) | instead
        x = self._clock.on_face(x, self.name) if self._clock else dates.native(x)
        gaps, (low, high) = self._gaps(x, terms), self._seen.agg(["min", "max"])
        is_low, is_high = (
            ((x - end) / self._unit * sign).between(0, gaps, "left")
            for end, sign in [(low, 1), (high, -1)]
        )
        a, b = np.where(is_low, 2 * gaps, -gaps), np.where(is_high, -2 * gaps, gaps)

        def chord(h: np.ndarray) -> np.ndarray:
            moved = x + h * self._unit
            if self._clock:
                moved = self._clock.instants(moved)
            elif isinstance(frame[self.name].dtype, pd.ArrowDtype):
                moved = moved.astype(frame[self.name].dtype)
            there = frame.assign(**{self.name: moved})
            return (_columns(terms.evaluate(there, index, offsets, instead)) - here) / h[:, None]

        first, second, a, b = chord(a), chord(b), a[:, None], b[:, None]
        slopes, across = (b * first - a * second) / (b - a), (b * second - a * first) / (b - a)
        is_jump = np.abs(first - second) * gaps[:, None] > _JUMP * self._ranges[terms]
        chords = np.array([own[is_jump] for own in (first, second, across)])
        slopes[is_jump] = np.choose(np.abs(chords).argmin(axis=0), chords)
        return slopes


def _terms_of_levels(designer: Designer, name: str) -> tuple[list[FieldCall], list[str]]:
    """Return the fields that are continuous in a variable, and name the others that it indexes."""
    formulas, latent = designer.formulas, designer.training.latent
    continuous = []
    stepwise = [str(bar) for _, bar, _ in formulas.bars if name in bar.factor]
    for call in formulas.fields:
        if name in call.columns and latent[call.label].is_continuous:
            continuous.append(call)
        elif name in call.columns + call.within:
            stepwise.append(call.label)
    return continuous, stepwise


def _columns(predictor: Predictor) -> np.ndarray:
    return np.column_stack([predictor.matrix, predictor.offset])
