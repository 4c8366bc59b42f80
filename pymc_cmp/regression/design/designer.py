"""From formulas and clean rows to the design of the training rows, and of new ones."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
import pandas as pd
from scipy.special import gammaln

from pymc_cmp._messages import listing, reject, suggestion, warn
from pymc_cmp._storage import State, fields_of
from pymc_cmp._typing import Data
from pymc_cmp.problems import AliasWarning
from pymc_cmp.regression.data import columns, times
from pymc_cmp.regression.data.columns import ColumnValues, PerRow
from pymc_cmp.regression.data.table import Table, collect
from pymc_cmp.regression.design import panel
from pymc_cmp.regression.design.absorption import have_connected_levels
from pymc_cmp.regression.design.aliasing import Aliasing
from pymc_cmp.regression.design.latent import (
    build_terms,
    build_terms_like,
    build_terms_without_places,
)
from pymc_cmp.regression.design.layout import Design, TrainingDesign, total_weight
from pymc_cmp.regression.design.overlaps import Lines, Overlap, find_overlaps, independent
from pymc_cmp.regression.design.reading import check_options, read_training_rows
from pymc_cmp.regression.formula.calls import FieldCall
from pymc_cmp.regression.formula.formulas import Formulas, Response
from pymc_cmp.regression.formula.predictor import Predictor
from pymc_cmp.regression.formula.side import Terms
from pymc_cmp.regression.formula.smooths import SmoothTerms
from pymc_cmp.regression.terms import GroupView, LatentTerm, TermInputs
from pymc_cmp.regression.terms.field import Field
from pymc_cmp.regression.terms.smooth import curves

Evaluator: TypeAlias = Callable[[Terms, Table], Predictor]
"""Builds the matrix of some terms on some rows. That of a grid averages or shifts it too."""

_Name = TypeVar("_Name")


def _as_written(terms: Terms, table: Table) -> Predictor:
    """Evaluate some terms just as their formula says: the `Evaluator` for a user's own rows."""
    return terms.evaluate(table.frame, table.index)


def _without_nones(given: Mapping[str, PerRow | None]) -> dict[str, PerRow]:
    return {role: source for role, source in given.items() if source is not None}


class Designer:
    """Builds the training design, and the design of new rows with the same columns.

    Start from a user's data with `read`. For new data, `read_new` makes a table and `new` makes
    the design of it.

    Attributes
    ----------
    formulas : Formulas
    training : TrainingDesign
    options : dict
        ``missing``, ``collinear``, ``absorb``; ``zeros``, the argument that gave psi its formula,
        if any; and ``is_survey``, if the weights are a survey's.
    sources : dict
        Where the offset, the exposure, the weights and each bound came from, by role: a column's
        name, one number, or None for an array.
    user_frame : DataFrame or None
        A view of the user's frame, in case an update names other columns. It is not stored.
    truths : sequence of str
        The covariates that were given as True and False, and are held as numbers.
    """

    # Building the training design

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
        self.formulas = formulas
        self.sources = sources
        self.options = options
        self.user_frame = user_frame
        self.truths = truths
        # By predictor and curve, which of a smooth's unpenalised columns the predictor takes.
        self._kept_lines: dict[tuple[str, str], np.ndarray] = {}
        # For each predictor that lost collinear columns, how the kept ones make those up.
        self._aliasing: dict[str, Aliasing] = {}

        response_name, counts = response
        self.training: TrainingDesign = self._design_as_written(table, response_name, counts)
        self._drop_collinear_columns()

    @classmethod
    def read(
        cls,
        texts: dict[str, str],
        data: Data | None,
        options: dict[str, Any],
        given: Mapping[str, PerRow | None],
        before: "Designer | None" = None,
    ) -> "Designer":
        """Read a user's data, and build the design of its complete rows.

        Parameters
        ----------
        texts : dict
            Each predictor's formula.
        data : DataFrame or None
            The user's table; or None, to read the training rows of ``before`` again.
        options : dict
            See the class's attributes.
        given : dict
            The offset, the exposure, the weights and the bounds, by role.
        before : Designer, optional
            The designer of the model that is being updated.
        """
        check_options(options)
        extras = _without_nones(given)
        if before is not None and data is None:
            rows = read_training_rows(
                texts, before.rows(), options, extras, before.formulas, are_earlier_rows=True
            )
            rows = rows._replace(
                table=rows.table.within(before.training.table),
                truths=[*rows.truths, *before.truths],
                user_frame=before.user_frame,
            )
        else:
            earlier = None if before is None else before.formulas
            rows = read_training_rows(texts, data, options, extras, earlier, are_earlier_rows=False)

        sources = {role: None if np.ndim(source) else source for role, source in extras.items()}
        user_frame = None if rows.user_frame is None else rows.user_frame.copy(deep=False)
        response = (rows.response_name, rows.counts)
        designer = cls(
            rows.formulas, rows.table, response, sources, options, user_frame, rows.truths
        )
        warn(*rows.formulas.flat_reference_warnings())
        return designer

    def _design_as_written(
        self, table: Table, response_name: str, counts: np.ndarray
    ) -> TrainingDesign:
        """Build the training design, with every column that the formulas give."""
        weights = table.extras.get("weights", np.ones(table.size))
        is_survey = self.options.get("is_survey", False)
        if is_survey:
            weights = weights / weights.mean()
        else:
            self.formulas.weigh(weights)

        # A smooth's basis serves twice: for its coefficients, and for its penalised effects.
        evaluate = cache(_as_written)
        predictors = self._predictors(table, evaluate)
        design = TrainingDesign(
            predictors,
            labels={name: name for name in predictors},  # `Design.keeping` sets a family's own.
            table=table,
            latent=build_terms(TermInputs(self.formulas, table, evaluate, {})),
            response=counts,
            response_name=response_name,
            weights=weights,
            log_factorial=gammaln(counts + 1),
            nobs=total_weight(weights),
            zeros=self.options.get("zeros"),
            is_survey=is_survey,
        )
        return design.identified()

    def _predictors(self, table: Table, evaluate: Evaluator) -> dict[str, Predictor]:
        """Build each predictor on some rows, before any collinear column is dropped."""
        self._reject_infinite_covariates(table)
        predictors = {name: evaluate(terms, table) for name, terms in self.formulas.terms.items()}
        predictors["mu"].offset[:] += table.offset
        return {
            name: self._with_smooths(name, predictor, table, evaluate)
            for name, predictor in predictors.items()
        }

    def _reject_infinite_covariates(self, table: Table) -> None:
        remedy = "Covariates must be finite: correct it, or set it to NaN to drop the row."
        for name in self.formulas.covariates:
            if table.frame[name].dtype == float:
                values = table.frame[name].to_numpy()
                reject(np.isinf(values), values, table.index, f"Column {name!r}", remedy)

    # Smooths

    def _smooths_of(self, name: str) -> list[SmoothTerms]:
        """Return the smooths in the formula of one predictor."""
        return [smooth for smooth in self.formulas.smooths if smooth.call.predictor == name]

    def _with_smooths(
        self,
        name: str,
        predictor: Predictor,
        table: Table,
        evaluate: Evaluator,
        omitted_curve: str | None = None,
    ) -> Predictor:
        """Append to a predictor the unpenalised columns, or *lines*, of its smooths.

        A line is left out if earlier columns give it on the training rows. The first call decides
        that, and later ones follow it. With an ``omitted_curve`` it is decided afresh, so that the
        other curves take back any line that they had left to that one.
        """
        kept_lines = self._kept_lines if omitted_curve is None else {}
        for smooth in self._smooths_of(name):
            for key, lines, _ in curves(smooth, evaluate(smooth, table).matrix):
                if (name, key) not in kept_lines:
                    kept_lines[name, key] = independent(predictor.matrix, lines)
                kept = kept_lines[name, key]
                if len(kept) and key != omitted_curve:
                    assert smooth.curve
                    labels = [f"{key}[{smooth.curve.names[j]}]" for j in kept]
                    predictor = _with_term(predictor, key, lines[:, kept], labels)
        return predictor

    @cached_property
    def overlaps(self) -> list[Overlap]:
        """The sets of curves that can stand in for one another."""
        overlaps: list[Overlap] = []
        for name, predictor in self.training.predictors.items():
            smooths = self._smooths_of(name)
            if self._may_overlap(smooths):
                overlaps += find_overlaps(name, predictor, self._training_lines(smooths))
        if self.formulas.edition == 3:  # Such a model keeps its tests, under a caution.
            return [overlap._replace(by_level=None) for overlap in overlaps]
        return overlaps

    def _may_overlap(self, smooths: list[SmoothTerms]) -> bool:
        """Tell whether some smooths have a covariate in common, or any of them has lost a line."""
        arguments = [code for smooth in smooths for code in smooth.call.arguments]
        if len(set(arguments)) < len(arguments):
            return True
        return any(
            len(self._kept_lines[smooth.call.predictor, key]) < len(smooth.curve.names)
            for smooth in smooths
            if smooth.curve
            for key in smooth.keys
        )

    def _training_lines(self, smooths: list[SmoothTerms]) -> list[Lines]:
        """Return all the unpenalised columns of each curve of some smooths."""
        all_lines = []
        for smooth in smooths:
            basis = _as_written(smooth, self.training.table).matrix
            all_lines += [Lines(smooth, key, lines) for key, lines, _ in curves(smooth, basis)]
        return all_lines

    # Collinear columns

    def _drop_collinear_columns(self) -> None:
        """Take out of the training design the columns that others, or absorbed factors, give."""
        for name, predictor in list(self.training.predictors.items()):
            aliasing = self._find_aliasing(name, predictor)
            if aliasing is None:
                continue
            if self.options["collinear"] == "raise":
                panel.refuse_absorbed_columns(predictor, aliasing, self.formulas)
            self._aliasing[name] = aliasing
            self.training = self.training.replacing(name, aliasing.reduce(predictor))

    def _find_aliasing(self, name: str, predictor: Predictor) -> Aliasing | None:
        """Find the columns that a predictor must lose, or return None if there are none.

        Without absorbed factors or ``collinear="drop"`` none are looked for: `Predictor.basis`
        will refuse them.
        """
        factors = self.training.absorbed_in(name)
        may_drop = self.options["collinear"] == "drop" and predictor.columns
        if not (factors or may_drop):
            return None
        aliasing = Aliasing.of(predictor, factors)
        return None if aliasing.kept.all() else aliasing

    @property
    def is_aliased(self) -> bool:
        """Whether any collinear columns were dropped."""
        return bool(self._aliasing)

    def aliasing(self, name: str) -> Aliasing:
        """Return which of a predictor's written columns are kept, and how they give the rest."""
        if name in self._aliasing:
            return self._aliasing[name]
        return Aliasing.none(self.training.predictors[name])

    def absorbs(self, name: str) -> bool:
        """Tell whether the absorbed factors take a column of some term that reads a variable."""
        terms = self.formulas.terms["mu"]
        return any(
            name in terms.reads.get(label, ()) or name in terms.parts.get(label, ())
            for label in self.aliasing("mu").absorbed_terms
        )

    def without(self, name: str, term: str) -> Predictor:
        """Return a predictor of the training rows, as if one of its terms had not been written."""
        table = self.training.table
        terms = self.formulas.terms[name]
        if term in terms.parts:
            terms = terms.without(term, table.frame)
            omitted_curve = None
        else:
            omitted_curve = term
        predictor = _as_written(terms, table)
        predictor = self._with_smooths(name, predictor, table, _as_written, omitted_curve)
        if name in self._aliasing:
            aliasing = self._find_aliasing(name, predictor)
            if aliasing is not None:
                predictor = aliasing.reduce(predictor)
        return replace(predictor, offset=self.training.predictors[name].offset)

    # Storage

    def state(self) -> State:
        """Return what is stored: the formulas' text, the options and the columns."""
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
        """Build a stored designer again. Its transforms learn the same from the same rows."""
        table = Table(**state["table"])
        formulas = Formulas.from_state(state, table.frame)
        designer = cls(
            formulas,
            table,
            state["response"],
            state["sources"],
            state["options"],
            truths=state["truths"],
        )
        for name, sums in designer._checksums().items():
            stored_sums = state["sums"][name]
            if len(sums) != len(stored_sums) or not np.allclose(sums, stored_sums):
                warn(
                    f"The terms of {formulas.texts[name]!r} no longer give the values that they "
                    "had when the model was stored. Restore the functions they call, or fit again."
                )
        return designer

    def _checksums(self) -> dict[str, np.ndarray]:
        """Return each column's absolute sum, which shows if a formula's functions have changed."""
        return {
            name: np.abs(predictor.matrix).sum(axis=0)
            for name, predictor in self.training.predictors.items()
        }

    def as_of(self, edition: int) -> "Designer":
        """Return the designer that these formulas and rows give by another edition's rules."""
        table = self.training.table
        if edition == 3:
            frame = times.in_utc(table.frame, self.formulas.zoned_since_edition_3)
            table = replace(table, frame=frame)
        formulas = self.formulas.as_of(edition, table.frame)
        response = (self.training.response_name, self.training.response)
        return Designer(
            formulas, table, response, self.sources, self.options, self.user_frame, self.truths
        )

    # The columns of the training rows

    def rows(self) -> pd.DataFrame:
        """Return the training rows: the columns that were read, and any others still at hand."""
        table = self.training.table
        read_columns = table.frame.set_axis(table.index)
        if self.user_frame is None:
            return read_columns
        is_unread = ~self.user_frame.columns.isin(read_columns.columns)
        unread_columns = self.user_frame.loc[table.kept, is_unread]
        return unread_columns.assign(
            **{name: column.array for name, column in read_columns.items()}
        )

    def extras_as_given(self, for_all_rows: bool) -> dict[str, Any]:
        """Return the offset, exposure, weights and bounds, as a user would pass them again.

        An array has a value for each of the training `rows` or, ``for_all_rows``, for each row of
        the user's frame, with NaN where one was dropped.
        """
        table = self.training.table
        arrays = table.extras
        if for_all_rows:
            arrays = {role: table.reindex(values) for role, values in arrays.items()}
        return {
            role: arrays.get(role) if source is None else source
            for role, source in self.sources.items()
        }

    def spelt(self, name: _Name) -> _Name | str:
        """Return the name of a column that was read, given any spelling that a formula takes.

        Anything that is not text, such as None, is returned as it is.
        """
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
        variables = self.formulas.covariates + self.formulas.factors
        if name not in variables:
            choices = suggestion(str(name), variables) if variables else "It has none."
            raise ValueError(f"{name!r} is not a covariate of the model. {choices}")
        column = self.training.table.frame[name]
        is_declared_factor = any(terms.variables.get(name) for terms in self.formulas.sides)
        only_groups_rows = name not in self.formulas.covariates
        if is_declared_factor or only_groups_rows:
            column = column.astype("category")
        return columns.in_band_order(column)

    def column(self, name: str) -> pd.Series:
        """Return a covariate, or any other column of the user's frame, read as one would be."""
        if self.spelt(name) in self.formulas.covariates + self.formulas.factors:
            return self.covariate(name)
        values = columns.as_covariate(self.find(name), name, is_factor=False, quoted=())
        return pd.Series(values, name=name)

    # Reading new rows

    def has_counts(self, data: Data) -> bool:
        """Tell whether new rows hold any value of the response."""
        frame = columns.as_frame(data)
        response = Response(
            self.formulas.texts["mu"], self.training.table.frame, self.formulas.borrowed
        )
        return all(
            columns.has(frame, name) and columns.find(frame, name).notna().any()
            for name in response.variables
        )

    def observed(
        self, data: Data, view: GroupView, unseen: bool = False, **given: PerRow | None
    ) -> TrainingDesign:
        """Build the design of new rows with their counts, and their weights if they have some.

        With ``unseen``, a level that was not fitted is averaged over, and not refused. The other
        arguments are as in `read_new`.
        """
        frame = columns.as_frame(data)
        response = Response(self.formulas.texts["mu"], frame, self.formulas.borrowed)
        weights_source = self.sources.get("weights")
        has_weights = isinstance(weights_source, str) and columns.has(frame, weights_source)
        given["weights"] = weights_source if has_weights else None
        table = self.read_new(frame, view, response.read(frame), **given)
        design = self.new(table, view, averages_unseen=unseen)
        counts = response.counts(design.table)
        weights = design.table.extras.get("weights", np.ones(len(counts)))
        on_new_rows = replace(self.training, **fields_of(design))
        return on_new_rows.observing(counts).weighing(weights)

    def read_new(
        self,
        data: Data,
        view: GroupView,
        response: Mapping[str, ColumnValues] | None = None,
        **given: Any,
    ) -> Table:
        """Read new rows in the way that the training rows were read.

        Parameters
        ----------
        data : DataFrame
        view : {"fitted", "typical", "new"}
            Which effects the rows will take, and so whether they need their grouping columns.
        response : dict, optional
            The response's columns, already read. A row must then have those too.
        **given
            The offset, the exposure, the weights and the bounds, by role. Except for the weights,
            one that is not given is read as in training, and one that was an array must be given.
        """
        frame = columns.as_frame(data)
        training_frame = self.training.table.frame
        if self.formulas.edition == 3:
            frame = times.without_new_zones(frame, training_frame)
        extras = self._new_extras(given)
        values = self.formulas.read_covariates(frame, training_frame)
        values |= self._read_new_factors(frame, view)
        if response is not None:
            values |= response
        table = collect(values, extras, frame, self.options["missing"])
        table = panel.without_dropped_levels(table, self.training.table)
        for terms in self.formulas.sides:
            terms.check_new(table.frame, training_frame)
        return table

    def _new_extras(self, given: Mapping[str, PerRow | None]) -> dict[str, PerRow]:
        """Return where new rows get each extra from: what is ``given``, or else as in training."""
        extras = {role: source for role, source in self.sources.items() if role != "weights"}
        extras |= _without_nones(given)
        for role, source in extras.items():
            if source is None:
                raise ValueError(
                    f"The model's {role} was an array, which says nothing of new rows. Pass "
                    f"{role}= with the new data, or build the model with a column's name."
                )
        return extras

    def _read_new_factors(self, frame: pd.DataFrame, view: GroupView) -> dict[str, ColumnValues]:
        """Read the columns by which new rows find their groups, times and places.

        The fitted effects need them all. New effects use those that are complete, to tell which
        rows share a level. The typical effect needs none.
        """
        absent = [name for name in self.formulas.factors if not columns.has(frame, name)]
        if view == "fitted" and absent:
            alternative = "" if self.training.maximised else " or groups='new'"
            raise ValueError(
                f"The new data have no column {absent[0]!r} to find each row's group by. Add it, "
                f"or pass groups='typical'{alternative}."
            )
        if view == "typical" or absent:
            return {}
        factors = self.formulas.read_factors(frame, self.training.table.frame)
        if view == "fitted":
            return factors
        return {name: values for name, values in factors.items() if not pd.isna(values).any()}

    # The design of new rows

    def fields_on(self, table: Table, calls: Sequence[FieldCall]) -> dict[str, LatentTerm]:
        """Build some of the fields on new rows, which may be at times or places not fitted."""
        fitted = self.training.latent
        inputs = TermInputs(
            self.formulas, table, _as_written, fitted, "fitted", averages_unseen=True
        )
        return {call.label: cast(Field, fitted[call.label]).of(call, inputs) for call in calls}

    def new(
        self,
        table: Table,
        view: GroupView,
        evaluate: Evaluator = _as_written,
        averages_unseen: bool = False,
        like: Design | None = None,
        is_grid: bool = False,
    ) -> Design:
        """Build the design of new rows, leaving out any whose predictors cannot be estimated.

        Parameters
        ----------
        table : Table
            The rows, from `read_new`.
        view : {"fitted", "typical", "new"}
            Which effects the rows take.
        evaluate : callable
            Builds the matrix of each side of a formula.
        averages_unseen : bool
            Whether a level that was not fitted is averaged over, and not refused.
        like : Design, optional
            A design of the same rows, whose levels, times and places they keep.
        is_grid : bool
            Whether the rows are those of a reference grid. They then have no time or place, as the
            mean of some times need not be a step of their series.
        """
        evaluate_once = cache(evaluate)
        predictors = self._predictors(table, evaluate_once)
        inputs = TermInputs(
            self.formulas, table, evaluate_once, self.training.latent, view, averages_unseen
        )
        if like is not None:
            latent = build_terms_like(inputs, like)
        elif is_grid or view == "typical":
            latent = build_terms_without_places(inputs)
        else:
            latent = build_terms(inputs)

        is_estimable = np.ones(table.size, bool)
        for name, aliasing in self._aliasing.items():
            is_estimable &= aliasing.is_estimable(predictors[name], latent, view)
        cause = "need a column that was dropped as collinear"
        if is_estimable.all() and view == "fitted":
            is_estimable = have_connected_levels(self.training.absorbed, latent, table.size)
            cause = "combine absorbed levels that no chain of fitted rows connects"
        if is_estimable.all():
            for name, aliasing in self._aliasing.items():
                predictors[name] = aliasing.reduce(predictors[name])
            return Design(predictors, self.training.labels, table, latent=latent, view=view)

        # Under any other evaluator the rows are a grid's, which reports its own lost means.
        if evaluate is _as_written:
            lost_rows = listing(table.index[~is_estimable], 5)
            warn(AliasWarning(f"Rows {lost_rows} {cause}, so get NaN."))
        if like is not None:
            like = like.take(np.flatnonzero(is_estimable))
        return self.new(table.subset(is_estimable), view, evaluate, averages_unseen, like, is_grid)


def _with_term(predictor: Predictor, key: str, matrix: np.ndarray, labels: list[str]) -> Predictor:
    """Return a predictor with one more term, whose columns come last."""
    start = len(predictor.columns)
    return Predictor(
        np.asfortranarray(np.hstack([predictor.matrix, matrix])),
        predictor.columns + labels,
        predictor.terms | {key: list(range(start, start + len(labels)))},
        predictor.offset,
    )
