"""From formulas and a frame to the design of the training rows, and of new ones."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import gammaln

from pymc_cmp._messages import caller, listing, reject, suggestion, warn
from pymc_cmp._storage import State, fields_of
from pymc_cmp.regression.design import columns
from pymc_cmp.regression.design.formulas import Formulas, Response
from pymc_cmp.regression.design.layout import Design, TrainingDesign
from pymc_cmp.regression.design.predictor import Predictor
from pymc_cmp.regression.design.table import Table, collect


class Designer:
    """Builds the training design, and the design of new rows with the same columns.

    Attributes
    ----------
    formulas : Formulas
    training : TrainingDesign
    sources : dict
        For each of "offset" and "exposure" that was given, its column's name or its one number,
        or None if it was an array.
    """

    def __init__(
        self,
        formulas: Formulas,
        table: Table,
        response: tuple[str, np.ndarray],
        sources: dict[str, Any],
        missing: str,
    ) -> None:
        self.formulas, self.sources, self._missing = formulas, sources, missing
        response_name, counts = response
        weights = table.extras.get("weights", np.ones(table.size))
        self.training = TrainingDesign(
            self._predictors(table),
            {name: name for name in formulas.terms},
            table,
            response=counts,
            response_name=response_name,
            weights=weights,
            log_factorial=gammaln(counts + 1),
            nobs=int(weights.sum()),
        )

    @classmethod
    def read(cls, texts: dict[str, str], data: Any, missing: str, **given: Any) -> "Designer":
        """Read a user's data, with a formula for each predictor and the options for each row."""
        if missing not in ("drop", "raise"):
            raise ValueError(f"missing must be 'drop' or 'raise', not {missing!r}.")
        data, user = columns.as_frame(data), caller()[0]
        given = {role: value for role, value in given.items() if value is not None}
        named = [value for value in given.values() if isinstance(value, str)]
        free = [name for name in data.columns if isinstance(name, str) and name not in named]
        scope = {**user.f_globals, **user.f_locals}
        response = Response(texts["mu"], data, scope)
        dots = {name: [v for v in free if v not in response.variables] for name in texts}
        formulas = Formulas(texts, dots, data, scope, len(data))
        if response.name in formulas.covariates:
            raise ValueError(
                f"The response {response.name!r} is also among the terms. Drop it there."
            )
        table = collect(response.read(data) | formulas.read(data), given, data, missing)
        if not table.size:
            cause = f": values are missing in {listing(table.gaps)}" if table.gaps else ""
            raise ValueError(f"No rows are left to fit{cause}.")
        for name in formulas.covariates:
            if columns.is_categorical(table.frame[name]):
                table.frame[name] = columns.used_levels(table.frame[name].array)
        sources = {k: None if np.ndim(v) else v for k, v in given.items() if k != "weights"}
        return cls(formulas, table, (response.name, response.counts(table)), sources, missing)

    def state(self) -> State:
        """Return the formulas' text, the options and the columns."""
        return self.formulas.state() | {
            "table": fields_of(self.training.table),
            "response": (self.training.response_name, self.training.response),
            "sources": self.sources,
            "missing": self._missing,
            "sums": self._sums(),
        }

    @classmethod
    def from_state(cls, state: State) -> "Designer":
        """Build the design again. Its transforms learn the same from the same rows."""
        table = Table(**state["table"])
        formulas = Formulas.from_state(state, table.frame)
        designer = cls(formulas, table, state["response"], state["sources"], state["missing"])
        for name, sums in designer._sums().items():
            if len(sums) != len(state["sums"][name]) or not np.allclose(sums, state["sums"][name]):
                warn(
                    f"The terms of {formulas.texts[name]!r} no longer give the values that they "
                    "had when the model was stored. Restore the functions they call, or fit again."
                )
        return designer

    def _sums(self) -> dict[str, np.ndarray]:
        return {k: np.abs(p.matrix).sum(axis=0) for k, p in self.training.predictors.items()}

    def _predictors(self, table: Table) -> dict[str, Predictor]:
        frame, index = table.frame, table.index
        for name in self.formulas.covariates:
            if frame[name].dtype == float:
                column = frame[name].to_numpy()
                remedy = "Covariates must be finite: correct it, or set it to NaN to drop the row."
                reject(np.isinf(column), column, index, f"Column {name!r}", remedy)
        predictors = {k: terms.evaluate(frame, index) for k, terms in self.formulas.terms.items()}
        if "offset" in table.extras:
            predictors["mu"].offset[:] += table.extras["offset"]
        return predictors

    def covariate(self, name: str) -> pd.Series:
        """Return a covariate on the training rows, as levels if a formula takes it so."""
        if name not in (covariates := self.formulas.covariates):
            choices = suggestion(str(name), covariates) if covariates else "It has none."
            raise ValueError(f"{name!r} is not a covariate of the model. {choices}")
        column = self.training.table.frame[name]
        is_factor = any(terms.variables.get(name) for terms in self.formulas.terms.values())
        return column.astype("category") if is_factor else column

    def read_new(self, data: Any, **given: Any) -> Table:
        """Read new rows, which need no response.

        An offset or exposure is read from the column it came from in training, unless it is
        given here; one that was an array must be.
        """
        data, frame = columns.as_frame(data), self.training.table.frame
        given = self.sources | {role: value for role, value in given.items() if value is not None}
        for role, value in given.items():
            if value is None:
                raise ValueError(
                    f"The model's {role} was an array, which says nothing of new rows. Pass "
                    f"{role}= with the new data, or build the model with a column's name."
                )
        names = self.formulas.covariates
        values = {name: columns.like(columns.find(data, name), name, frame[name]) for name in names}
        return collect(values, given, data, self._missing)

    def new(self, table: Table) -> Design:
        """Build the design of new rows."""
        if self._term_using_other_rows:
            raise ValueError(
                f"The term {self._term_using_other_rows!r} depends on the other rows of the data, "
                "so it would mean something else on new ones. Use center() or scale(), which "
                "remember the training rows, or compute the column beforehand."
            )
        return Design(self._predictors(table), self.training.labels, table)

    @cached_property
    def _term_using_other_rows(self) -> str | None:
        """Find a term like ``I(x - x.mean())``, by building a few training rows on their own."""
        table = self.training.table
        rows = np.arange(0, table.size, max(2, table.size // 3))
        frame = table.frame.iloc[rows].reset_index(drop=True)
        for name, whole in self.training.predictors.items():
            alone = self.formulas.terms[name].evaluate(frame, table.index[rows]).matrix
            differs = np.abs(alone - whole.matrix[rows]) > 1e-8 * np.abs(whole.matrix).max(axis=0)
            if differs.any():
                return whole.columns[differs.any(axis=0).argmax()]
        return None
