"""From formulas and a frame to the design of the training rows, and of new ones."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, cached_property
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy.special import gammaln

from pymc_cmp._messages import caller, listing, reject, suggestion, warn
from pymc_cmp._storage import State, fields_of
from pymc_cmp.problems import AliasWarning
from pymc_cmp.regression.data import columns, times
from pymc_cmp.regression.data.table import CENSORED, TRUNCATED, Table, collect
from pymc_cmp.regression.design import panel
from pymc_cmp.regression.design.aliasing import Aliasing
from pymc_cmp.regression.design.layout import Design, TrainingDesign, total_weight
from pymc_cmp.regression.design.overlaps import Lines, Overlap, find_overlaps, independent
from pymc_cmp.regression.formula.calls import FieldCall
from pymc_cmp.regression.formula.formulas import EDITION, Formulas, Response
from pymc_cmp.regression.formula.predictor import Predictor
from pymc_cmp.regression.formula.side import Terms, lag_advice
from pymc_cmp.regression.formula.smooths import SmoothTerms
from pymc_cmp.regression.terms import KINDS, Grouping, GroupView, LatentTerm, Smooth, TermInputs
from pymc_cmp.regression.terms.absorbed import ROUNDING, demean
from pymc_cmp.regression.terms.field import Field
from pymc_cmp.regression.terms.smooth import curves

_CHOICES = {"missing": ("drop", "raise"), "collinear": ("raise", "drop")}

Evaluator = Callable[[Terms, Table], Predictor]


def _as_written(terms: Terms, table: Table) -> Predictor:
    return terms.evaluate(table.frame, table.index)


def _latent(rows: TermInputs, kinds: Any = KINDS) -> dict[str, LatentTerm]:
    return {term.key(term.predictor): term for kind in kinds for term in kind.build(rows)}


def _latent_nowhere(rows: TermInputs) -> dict[str, LatentTerm]:
    """Return the terms on rows that are at no time or place, even if a covariate names one."""
    nowhere = rows._replace(table=replace(rows.table, frame=rows.table.frame[[]]))
    latent: dict[str, LatentTerm] = {}
    for kind in KINDS:
        latent |= _latent(nowhere if issubclass(kind, Field) else rows, [kind])
    return latent


def _latent_like(rows: TermInputs, like: Design) -> dict[str, LatentTerm]:
    """Return another design's terms, with the columns that these rows' covariates give."""
    own = _latent(rows._replace(view="typical"), (Grouping, Smooth))
    return {k: replace(x, matrix=own[k].matrix) if k in own else x for k, x in like.latent.items()}


class Designer:
    """Builds the training design, and the design of new rows with the same columns.

    Attributes
    ----------
    formulas : Formulas
    training : TrainingDesign
    options : dict
        ``missing``, ``collinear``, ``absorb``; ``zeros``, the argument that gave psi its formula,
        if any; and ``is_survey``, if the weights are a survey's.
    sources : dict
        For each option with a value for each row, its column's name or its one number, or None if
        it was an array.
    user_frame : DataFrame or None
        A view of the user's frame, in case an update names other columns. It is not stored.
    truths : sequence of str
        The covariates that were given as True and False, and are held as numbers.
    """

    def __init__(
        self,
        formulas: Formulas,
        table: Table,
        response: tuple[str, np.ndarray],
        sources: dict[str, Any],
        options: dict[str, Any],
        user_frame: pd.DataFrame | None = None,
        truths: Sequence[str] = (),
    ) -> None:
        self.formulas, self.sources, self.options, self.user_frame = (
            formulas,
            sources,
            options,
            user_frame,
        )
        self.truths = truths
        self._unpenalised: dict[tuple[str, str], np.ndarray] = {}
        evaluate = cache(_as_written)  # A smooth gives both coefficients and effects.
        response_name, counts = response
        weights = table.extras.get("weights", np.ones(table.size))
        is_survey = options.get("is_survey", False)
        if is_survey:
            weights = weights / weights.mean()
        else:
            formulas.weigh(weights)
        predictors = self._predictors(table, evaluate)
        self.training: TrainingDesign = TrainingDesign(
            predictors,
            {name: name for name in predictors},
            table,
            latent=_latent(TermInputs(formulas, table, evaluate, {})),
            response=counts,
            response_name=response_name,
            weights=weights,
            log_factorial=gammaln(counts + 1),
            nobs=total_weight(weights),
            zeros=options.get("zeros"),
            is_survey=is_survey,
        ).identified()
        self._aliasing: dict[str, Aliasing] = {}
        self._absorbed_aliases: dict[str, np.ndarray] = {}  # The effects that give dropped columns.
        for name, predictor in list(predictors.items()):
            if (aliasing := self._find_aliasing(name, predictor)) is None:
                continue
            if options["collinear"] == "raise":
                panel.refuse_absorbed_columns(predictor, aliasing, formulas)
            if name == "mu" and (absorbed := self.training.absorbed):
                self._absorbed_aliases = demean(absorbed, aliasing.gaps(predictor))[0]
            self._aliasing[name] = aliasing
            self.training = self.training.replacing(name, aliasing.reduce(predictor))

    def _is_absorbed(self) -> np.ndarray:
        """Tell which of the mean's dropped columns need the absorbed effects to make them up."""
        return np.any([abs(x).max((1, 2)) > ROUNDING for x in self._absorbed_aliases.values()], 0)

    def absorbs(self, name: str) -> bool:
        """Tell whether the absorbed factors take a column of some term that reads a variable."""
        if not self._absorbed_aliases:
            return False
        aliasing, terms = self._aliasing["mu"], self.formulas.terms["mu"]
        lost = set(np.flatnonzero(~aliasing.kept)[self._is_absorbed()])
        labels = (label for label, places in aliasing.terms.items() if lost & set(places))
        return any(name in (*terms.reads.get(x, ()), *terms.parts.get(x, ())) for x in labels)

    def _find_aliasing(self, name: str, predictor: Predictor) -> Aliasing | None:
        """Find the columns to drop, or that are absorbed; others are refused by their basis."""
        if name == "mu" and (absorbed := self.training.absorbed):
            aliasing = Aliasing.of(predictor, demean(absorbed, predictor.matrix)[1])
        elif self.options["collinear"] == "drop" and predictor.columns:
            aliasing = Aliasing.of(predictor)
        else:
            return None
        return None if aliasing.kept.all() else aliasing

    @classmethod
    def read(
        cls,
        texts: dict[str, str],
        data: Any,
        options: dict[str, Any],
        given: dict[str, Any],
        before: "Designer | None" = None,
    ) -> "Designer":
        """Read a user's data, with a formula for each predictor and the options for each row.

        With ``before`` and no data, read the rows of that designer again.
        """
        for name, choices in _CHOICES.items():
            if options[name] not in choices:
                raise ValueError(
                    f"{name} must be {choices[0]!r} or {choices[1]!r}, not {options[name]!r}."
                )
        user, is_again = caller()[0], data is None and before is not None
        scope = {**(before.formulas.borrowed if before else {}), **user.f_globals, **user.f_locals}
        is_polars = columns.is_polars(data)
        data = before.rows() if before and is_again else columns.as_frame(data)
        given = {role: value for role, value in given.items() if value is not None}
        named = [value for value in given.values() if isinstance(value, str)]
        response = Response(texts["mu"], data, scope)
        free = [
            v for v in data.columns if isinstance(v, str) and v not in named + response.variables
        ]
        dots = {name: free for name in texts} | (before.formulas.dots if before else {})
        edition = before.formulas.edition if before else EDITION
        absorb = options.get("absorb", ())
        formulas = Formulas(texts, dots, data, scope, len(data), absorb, edition)
        if before and is_again:
            formulas.zoned_since_edition_3 += before.formulas.zoned_since_edition_3
        elif is_polars and edition == 3:
            data = times.in_utc(data, data.columns)
        elif is_polars:
            formulas.zoned_since_edition_3 += formulas.covariates + formulas.factors
        if response.name in formulas.covariates + formulas.factors:
            remedy = lag_advice(" ".join(texts.values()), response.name) or "Drop it there."
            raise ValueError(f"The response {response.name!r} is also among the terms. {remedy}")
        table = collect(response.read(data) | formulas.read(data), given, data, options["missing"])
        for role in given.keys() & {*TRUNCATED, *CENSORED}:
            if gaps := table.gaps.get(given[role]):
                warn(
                    f"{gaps} rows were dropped, as their {role} {given[role]!r} is missing. If "
                    "they have no bound, give them inf or -inf."
                )
        if not table.size:
            cause = f": values are missing in {listing(table.gaps)}" if table.gaps else ""
            raise ValueError(f"No rows are left to fit{cause}.")
        counts = response.counts(table)
        table, counts = panel.informative(formulas, table, counts, options.get("zeros"))
        panel.suggest_absorbing(formulas, table)
        for name in formulas.covariates + formulas.factors:
            if columns.is_categorical(table.frame[name]):
                table.frame[name] = columns.used_levels(table.frame[name].array)
        truths = [x for x in formulas.covariates if columns.find(data, x).dtype.kind == "b"]
        if before and is_again:
            truths += before.truths
            table = table.within(before.training.table)
            data = before.user_frame
        sources = {role: None if np.ndim(value) else value for role, value in given.items()}
        designer = cls(
            formulas,
            table,
            (response.name, counts),
            sources,
            options,
            None if data is None else data.copy(deep=False),
            truths,
        )
        warn(*formulas.flat_references())
        return designer

    def rows(self) -> pd.DataFrame:
        """Return the training rows: the columns that were read, and any others still at hand."""
        table, user_frame = self.training.table, self.user_frame
        own = table.frame.set_axis(table.index)
        if user_frame is None:
            return own
        others = user_frame.loc[table.kept, ~user_frame.columns.isin(own.columns)]
        return others.assign(**{name: column.array for name, column in own.items()})

    def given(self, for_all_rows: bool) -> dict[str, Any]:
        """Return the options for each row, as they apply to `rows` or to the user's whole frame."""
        table = self.training.table
        arrays = {k: table.reindex(x) if for_all_rows else x for k, x in table.extras.items()}
        return {
            k: arrays.get(k) if source is None else source for k, source in self.sources.items()
        }

    def state(self) -> State:
        """Return the formulas' text, the options and the columns."""
        return self.formulas.state() | {
            "table": fields_of(self.training.table),
            "response": (self.training.response_name, self.training.response),
            "sources": self.sources,
            "options": self.options,
            "truths": self.truths,
            "sums": self._checksums(),
        }

    @classmethod
    def from_state(cls, state: State) -> "Designer":
        """Build the design again. Its transforms learn the same from the same rows."""
        table = Table(**state["table"])
        formulas = Formulas.from_state(state, table.frame)
        arguments = state["response"], state["sources"], state["options"]
        designer = cls(formulas, table, *arguments, truths=state["truths"])
        for name, sums in designer._checksums().items():
            if len(sums) != len(state["sums"][name]) or not np.allclose(sums, state["sums"][name]):
                warn(
                    f"The terms of {formulas.texts[name]!r} no longer give the values that they "
                    "had when the model was stored. Restore the functions they call, or fit again."
                )
        return designer

    def as_of(self, edition: int) -> "Designer":
        """Return the designer that these formulas and rows give by another edition's rules."""
        table = self.training.table
        if edition == 3:
            frame = times.in_utc(table.frame, self.formulas.zoned_since_edition_3)
            table = replace(table, frame=frame)
        formulas = self.formulas.as_of(edition, table.frame)
        response = self.training.response_name, self.training.response
        return Designer(
            formulas, table, response, self.sources, self.options, self.user_frame, self.truths
        )

    def _checksums(self) -> dict[str, np.ndarray]:
        return {k: np.abs(p.matrix).sum(axis=0) for k, p in self.training.predictors.items()}

    def _predictors(self, table: Table, evaluate: Evaluator) -> dict[str, Predictor]:
        frame, index = table.frame, table.index
        for name in self.formulas.covariates:
            if frame[name].dtype == float:
                column = frame[name].to_numpy()
                remedy = "Covariates must be finite: correct it, or set it to NaN to drop the row."
                reject(np.isinf(column), column, index, f"Column {name!r}", remedy)
        predictors = {k: evaluate(terms, table) for k, terms in self.formulas.terms.items()}
        predictors["mu"].offset[:] += table.offset
        return {k: self._with_smooths(k, x, table, evaluate) for k, x in predictors.items()}

    def _with_smooths(
        self, name: str, predictor: Predictor, table: Table, evaluate: Evaluator, but: str = ""
    ) -> Predictor:
        """Append the smooths' unpenalised columns, less any that the training rows already had.

        With the curve ``but`` left out, the others take back any line that they had left to it.
        """
        unpenalised = {} if but else self._unpenalised
        for side in (side for side in self.formulas.smooths if side.call.predictor == name):
            for key, matrix, _ in curves(side, evaluate(side, table).matrix):
                if (name, key) not in unpenalised:
                    unpenalised[name, key] = independent(predictor.matrix, matrix)
                if len(kept := unpenalised[name, key]) and key != but:
                    assert side.curve
                    start, names = len(predictor.columns), side.curve.names
                    predictor = Predictor(
                        np.asfortranarray(np.hstack([predictor.matrix, matrix[:, kept]])),
                        predictor.columns + [f"{key}[{names[j]}]" for j in kept],
                        predictor.terms | {key: list(range(start, start + len(kept)))},
                        predictor.offset,
                    )
        return predictor

    def without(self, name: str, term: str) -> Predictor:
        """Return a predictor of the training rows, as if one of its terms had not been written."""
        table = self.training.table
        side = self.formulas.terms[name]
        curve = "" if term in side.parts else term
        predictor = _as_written(side if curve else side.without(term, table.frame), table)
        predictor = self._with_smooths(name, predictor, table, _as_written, curve)
        if name in self._aliasing and (aliasing := self._find_aliasing(name, predictor)):
            predictor = aliasing.reduce(predictor)
        return replace(predictor, offset=self.training.predictors[name].offset)

    @cached_property
    def overlaps(self) -> list[Overlap]:
        """The sets of curves that can stand in for one another."""
        overlaps = list[Overlap]()
        for name, predictor in self.training.predictors.items():
            sides = [side for side in self.formulas.smooths if side.call.predictor == name]
            if self._may_overlap(sides):
                lines = [
                    Lines(side, key, matrix)
                    for side in sides
                    for key, matrix, _ in curves(
                        side, _as_written(side, self.training.table).matrix
                    )
                ]
                overlaps += find_overlaps(name, predictor, lines)
        if self.formulas.edition == 3:  # Such a model keeps its tests, under a caution.
            return [overlap._replace(by_level=None) for overlap in overlaps]
        return overlaps

    def _may_overlap(self, sides: list[SmoothTerms]) -> bool:
        """Tell whether some smooths have lost a line, or have a covariate in common."""
        arguments = [code for side in sides for code in side.call.arguments]
        return len(set(arguments)) < len(arguments) or any(
            len(self._unpenalised[side.call.predictor, key]) < len(side.curve.names)
            for side in sides
            if side.curve
            for key in side.keys
        )

    @property
    def is_aliased(self) -> bool:
        """Whether any collinear columns were dropped."""
        return bool(self._aliasing)

    def aliasing(self, name: str) -> Aliasing:
        """Return how a predictor's columns stand to those that its formula gave."""
        return self._aliasing.get(name) or Aliasing.none(self.training.predictors[name])

    def spelt(self, name: Any) -> Any:
        """Return the name of a column that was read, given any spelling that a formula takes."""
        frame = self.training.table.frame
        if not isinstance(name, str) or name in frame:
            return name
        return columns.spelt(frame, name.removeprefix("`").removesuffix("`"))

    def find(self, name: str) -> pd.Series:
        """Return any column of the user's frame, on the training rows."""
        if self.user_frame is None and not columns.has(self.rows(), name):
            raise ValueError(
                f"A model that was unpickled has only the columns that it reads, and {name!r} is "
                "not among them. Pass the column itself."
            )
        return columns.find(self.rows(), name)

    def covariate(self, name: str) -> pd.Series:
        """Return a covariate on the training rows, as levels if a formula takes it so."""
        name = self.spelt(name)
        if name not in (covariates := self.formulas.covariates + self.formulas.factors):
            choices = suggestion(str(name), covariates) if covariates else "It has none."
            raise ValueError(f"{name!r} is not a covariate of the model. {choices}")
        column = self.training.table.frame[name]
        is_factor = any(terms.variables.get(name) for terms in self.formulas.sides)
        is_factor = is_factor or name not in self.formulas.covariates
        return columns.in_band_order(column.astype("category") if is_factor else column)

    def column(self, name: str) -> pd.Series:
        """Return a covariate, or any other column of the user's frame, read as one would be."""
        if self.spelt(name) in self.formulas.covariates + self.formulas.factors:
            return self.covariate(name)
        values = columns.as_covariate(self.find(name), name, is_factor=False, quoted=())
        return pd.Series(values, name=name)

    def has_counts(self, data: Any) -> bool:
        """Tell whether new rows hold any value of the response."""
        data, text = columns.as_frame(data), self.formulas.texts["mu"]
        frame = self.training.table.frame
        wanted = Response(text, frame, self.formulas.borrowed).variables
        return all(columns.has(data, x) and columns.find(data, x).notna().any() for x in wanted)

    def observed(
        self, data: Any, view: GroupView, unseen: bool = False, **given: Any
    ) -> TrainingDesign:
        """Build the design of new rows with their counts and weights. It may allow ``unseen``."""
        data, source = columns.as_frame(data), self.sources.get("weights")
        response = Response(self.formulas.texts["mu"], data, self.formulas.borrowed)
        given["weights"] = source if isinstance(source, str) and columns.has(data, source) else None
        design = self.new(
            self.read_new(data, view, response.read(data), **given), view, averages_unseen=unseen
        )
        counts = response.counts(design.table)
        weights = design.table.extras.get("weights", np.ones(len(counts)))
        own = replace(self.training, **fields_of(design))
        return own.observing(counts).weighing(weights)

    def read_new(
        self, data: Any, view: GroupView, response: dict[str, Any] | None = None, **given: Any
    ) -> Table:
        """Read new rows, with the columns of any response.

        An offset or exposure is read from the column it came from in training, unless it is
        given here; one that was an array must be.
        """
        data, frame = columns.as_frame(data), self.training.table.frame
        if self.formulas.edition == 3:
            data = times.without_new_zones(data, frame)
        given = {role: value for role, value in given.items() if value is not None}
        given = {role: value for role, value in self.sources.items() if role != "weights"} | given
        for role, value in given.items():
            if value is None:
                raise ValueError(
                    f"The model's {role} was an array, which says nothing of new rows. Pass "
                    f"{role}= with the new data, or build the model with a column's name."
                )
        values = self.formulas.read_covariates(data, frame)
        absent = [name for name in self.formulas.factors if not columns.has(data, name)]
        if view == "fitted" and absent:
            other = "" if self.formulas.absorbed else " or groups='new'"
            raise ValueError(
                f"The new data have no column {absent[0]!r} to find each row's group by. Add it, "
                f"or pass groups='typical'{other}."
            )
        if view != "typical" and not absent:
            factors = self.formulas.read_factors(data, frame)
            values |= {k: x for k, x in factors.items() if view == "fitted" or not pd.isna(x).any()}
        table = collect(values | (response or {}), given, data, self.options["missing"])
        table = panel.without_dropped_levels(table, self.training.table)
        for terms in self.formulas.sides:
            terms.check_new(table.frame, frame)
        return table

    def fields_on(self, table: Table, calls: Sequence[FieldCall]) -> dict[str, LatentTerm]:
        """Build some of the fields on new rows."""
        known = self.training.latent
        rows = TermInputs(self.formulas, table, _as_written, known, "fitted", averages_unseen=True)
        return {call.label: cast(Field, known[call.label]).of(call, rows) for call in calls}

    def new(
        self,
        table: Table,
        view: GroupView,
        evaluate: Evaluator = _as_written,
        averages_unseen: bool = False,
        like: Design | None = None,
        is_grid: bool = False,
    ) -> Design:
        """Build the design of new rows, with ``evaluate`` for each side of a formula.

        The rows may have the levels, times and places of a design that they are ``like``. Those of
        a grid have none, as the mean of some times need not be a step of their series.
        """
        once, known = cache(evaluate), self.training.latent
        predictors, is_estimable = self._predictors(table, once), np.ones(table.size, bool)
        rows = TermInputs(self.formulas, table, once, known, view, averages_unseen)
        if like:
            latent = _latent_like(rows, like)
        elif is_grid or view == "typical":
            latent = _latent_nowhere(rows)
        else:
            latent = _latent(rows)
        absorbed = self.training.absorbed if view == "fitted" else {}
        for name, aliasing in self._aliasing.items():
            gaps = [
                latent[key].at(self._absorbed_aliases[key]).T for key in absorbed if name == "mu"
            ]
            is_met = aliasing.is_estimable(predictors[name], sum(gaps))
            if name == "mu" and self.training.absorbed and not absorbed:
                # The average level has its own share of whatever the factors absorb.
                is_met |= self._is_absorbed()
            is_estimable &= is_met.all(axis=1)
            predictors[name] = aliasing.reduce(predictors[name])
        cause = "" if is_estimable.all() else "need a column that was dropped as collinear"
        if absorbed and not cause:
            null = sum(latent[key].at(term.null) for key, term in absorbed.items())
            is_estimable = ~(np.abs(null) > ROUNDING)
            cause = "combine absorbed levels that no chain of fitted rows connects"
        if is_estimable.all():
            return Design(predictors, self.training.labels, table, latent=latent, view=view)
        if evaluate is _as_written:  # Other rows are not the user's, and their maker speaks.
            warn(
                AliasWarning(f"Rows {listing(table.index[~is_estimable], 5)} {cause}, so get NaN.")
            )
        like = like and like.take(np.flatnonzero(is_estimable))
        return self.new(table.subset(is_estimable), view, evaluate, averages_unseen, like, is_grid)
