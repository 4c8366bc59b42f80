"""One cell of a study: a design and its true parameters, from which data sets are drawn."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmp._messages import warn
from pymc_cmp._storage import State, Stored
from pymc_cmp.problems import EdgeWarning
from pymc_cmp.regression import (
    FAMILIES,
    Family,
    Moments,
    RowParameters,
    Specification,
    TrainingDesign,
    sd_of,
    simulated,
    wrap,
)
from pymc_cmp.simulation.truth import Truth, written_columns

_RESPONSE = "simulated_count"
# Effects that lie this many sds below 0 are drawn often enough to matter.
_LOW_EFFECT = 3.0


def specify(formula: str, frame: pd.DataFrame, options: dict[str, Any]) -> Specification:
    """Build the regression on the covariates, given other arguments of ``CMPRegression``.

    A model cannot be built without counts, so it gets stand-ins, which each data set replaces.
    """
    if not isinstance(formula, str):
        raise TypeError(f"formula must be a string such as '~ x', not {type(formula).__name__}.")
    response, _, terms = formula.rpartition("~")
    frame = frame.drop(columns=response.strip(), errors="ignore")
    frame = frame.assign(**{_RESPONSE: _stand_in_counts(frame, options)})
    arguments: dict[str, Any] = {"missing": "raise"} | options
    return Specification.read(f"{_RESPONSE} ~ {terms}", frame, **arguments)


def _stand_in_counts(frame: pd.DataFrame, options: dict[str, Any]) -> np.ndarray:
    """Return counts that a model will accept: they vary, and keep off their bounds if they can."""
    least = np.zeros(len(frame))
    most = np.full(len(frame), np.inf)
    for bounds in (options.get("truncated"), options.get("censored")):
        if isinstance(bounds, tuple | list) and len(bounds) == 2:  # The model refuses any other.
            lower, upper = bounds
            # fmax and fmin pass over the NaN that stands for no bound.
            least = np.fmax(least, np.ceil(_bound_values(frame, lower)))
            most = np.fmin(most, _bound_values(frame, upper))
    alternating = np.arange(len(frame)) % 2
    counts = least + 1 + alternating
    return np.nan_to_num(np.where(counts > most, least, counts), posinf=0)


def _bound_values(frame: pd.DataFrame, bound: object) -> np.ndarray | float:
    """Read a bound that is a number or a column's name. It is NaN where there is none to read."""
    if isinstance(bound, str) and bound in frame:
        return pd.to_numeric(frame[bound], errors="coerce").to_numpy(float, na_value=np.nan)
    if isinstance(bound, int | float | np.number):
        return float(bound)
    return np.nan


def _columns_for_errors(
    spec: Specification, cov_kwds: Mapping[str, object] | None
) -> dict[str, pd.Series]:
    """Return the columns of any clusters and times that ``cov_kwds`` names."""
    if not isinstance(cov_kwds, Mapping):
        return {}
    rows = spec.designer.rows().reset_index(drop=True)
    columns = {}
    for value in cov_kwds.values():
        names = value if isinstance(value, list | tuple) else [value]
        for name in names:
            if isinstance(name, str) and name in rows:
                columns[name] = rows[name]
    return columns


@dataclass(frozen=True, eq=False)
class Scenario(Stored, kind="simulation.scenario"):
    """A design and its true parameters.

    Attributes
    ----------
    design : TrainingDesign
        Its counts are stand-ins.
    family : Family
    truth : Truth
    spec : Specification or None
        The model, if it has latent terms: a stored scenario builds those again from its formulas.
        Any other design is stored as plain arrays.
    for_errors : dict of Series
        The columns that only robust errors read, such as clusters.
    """

    design: TrainingDesign
    family: Family
    truth: Truth
    spec: Specification | None
    for_errors: dict[str, pd.Series]

    @classmethod
    def of(
        cls, spec: Specification, truth: Truth, cov_kwds: Mapping[str, object] | None
    ) -> "Scenario":
        """Make a model's scenario, and check that the truth gives every row a distribution."""
        scenario = cls(
            design=spec.design,
            family=spec.family,
            truth=truth,
            spec=spec if spec.design.latent else None,
            for_errors=_columns_for_errors(spec, cov_kwds),
        )
        scenario._check_domain()
        return scenario

    def _check_domain(self) -> None:
        """Raise if some row has no distribution, and warn if low effects would leave it none."""
        if not np.isfinite(self.moments().mean).all():
            raise ValueError(
                f"With phi = {self.label}, some rows have no distribution: beta must give "
                f"finite means. {self.family.domain}"
            )
        at = self._without_effects()
        with_low_effects = at | {
            name: at[name] - _LOW_EFFECT * at.get(sd_of(name), 0) for name in self.design.predictors
        }
        if (self.family.edge_margin(with_low_effects) <= 0).any():
            message = (
                f"With phi = {self.label}, some effects will take rows past the edge, where every "
                f"count is 0. {self.family.domain}"
            )
            warn(EdgeWarning(message))

    def _state(self) -> State:
        state: State = {
            "truth": self.truth.params,
            "curves": self.truth.curves,
            "absorbed_sds": self.truth.absorbed_sds,
            "for_errors": self.for_errors,
        }
        if self.spec:
            return state | {"model": self.spec.state()}
        return state | {"design": self.design.state(), "family": self.family.name}

    def _restore(self, state: State) -> None:
        spec = None
        if "model" in state:
            spec = Specification.from_state(state["model"])
            design = spec.design
            family = spec.family
        else:
            design = TrainingDesign.from_state(state["design"])
            family = wrap(FAMILIES[state["family"]], design)
        # An older state has no curves, absorbed factors or robust errors.
        truth = Truth(state["truth"], state.get("curves", {}), state.get("absorbed_sds", {}))
        for_errors = state.get("for_errors", {})
        vars(self).update(
            design=design, family=family, truth=truth, spec=spec, for_errors=for_errors
        )

    @property
    def size(self) -> int:
        """The number of rows that the covariates gave, including any that the model drops."""
        return len(self.design.table.kept)

    @property
    def label(self) -> float | str:
        """The true phi or, under a dispersion formula, its coefficients as text; 0 if none."""
        if "phi" not in self.design.predictors:
            return 0.0
        coefficients = self.design.layout.split(self.truth.params)["phi"]
        written = coefficients[written_columns(self.design, "phi")]
        if len(written) == 1:
            return float(written[0])
        return ", ".join(f"{value:.15g}" for value in written)

    @property
    def reported(self) -> dict[str, int]:
        """The place among the parameters of each coefficient that has a true value to estimate.

        That leaves out a smooth's own columns, and the intercept beside absorbed factors.
        """
        layout = self.design.layout
        places = {}
        for predictor, span in layout.slices.items():
            for column in written_columns(self.design, predictor):
                place = span.start + column
                if layout.names[place] not in layout.hidden:
                    places[layout.names[place]] = place
        return places

    @property
    def coefficients(self) -> np.ndarray:
        """The true values of the `reported` coefficients."""
        return self.truth.params[list(self.reported.values())]

    def moments(self) -> Moments:
        """Return the moments of each row's true distribution, in a typical group."""
        return self.family.moments(self._without_effects())

    def draw(self, seed: np.random.SeedSequence, replicate: int) -> TrainingDesign:
        """Draw a data set from a stream of its own, so that batches and workers do not matter."""
        key = (*seed.spawn_key, len(self.design.response), replicate)
        rng = np.random.default_rng(np.random.SeedSequence(seed.entropy, spawn_key=key))
        estimates = self._params_and_effects()
        # `simulated` draws the random effects, but keeps the absorbed ones that it is given.
        for name, sd in self.truth.absorbed_sds.items():
            span = self.design.layout.effects[name]
            estimates[span] = rng.normal(0, sd, len(estimates[span]))
        return simulated(self.design, self.family, estimates, rng, added=self.truth.curves)

    def _params_and_effects(self) -> np.ndarray:
        """Return a new vector of the true parameters, followed by latent effects of 0."""
        layout = self.design.layout
        end = max((span.stop for span in layout.effects.values()), default=layout.size)
        return np.pad(self.truth.params, (0, end - layout.size))

    def _without_effects(self) -> RowParameters:
        """Evaluate the predictors with the true curves, and with only the sds of other effects."""
        # As of unseen levels, the rows get each predictor's sd, under the key from `sd_of`.
        at = replace(self.design, view="new").at(self._params_and_effects())
        return at | {name: at[name] + curve for name, curve in self.truth.curves.items()}
