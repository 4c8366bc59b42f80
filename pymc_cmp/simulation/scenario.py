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
    """Build the regression on the covariates, given other arguments of ``CMPRegression``."""
    if not isinstance(formula, str):
        raise TypeError(f"formula must be a string such as '~ x', not {type(formula).__name__}.")
    response, _, terms = formula.rpartition("~")
    frame = frame.drop(columns=response.strip(), errors="ignore")
    frame = frame.assign(**{_RESPONSE: _stand_in_counts(frame, options)})
    arguments: dict[str, Any] = {"missing": "raise"} | options
    return Specification.read(f"{_RESPONSE} ~ {terms}", frame, **arguments)


def _stand_in_counts(frame: pd.DataFrame, options: dict[str, Any]) -> np.ndarray:
    """Return counts that vary, and that keep off their bounds if they can."""
    least = np.zeros(len(frame))
    most = np.full(len(frame), np.inf)
    for pair in (options.get("truncated"), options.get("censored")):
        if isinstance(pair, tuple | list) and len(pair) == 2:  # The model refuses any other.
            lower, upper = (_bound(frame, end) for end in pair)
            least = np.fmax(least, np.ceil(lower))
            most = np.fmin(most, upper)
    counts = least + 1 + np.arange(len(frame)) % 2
    return np.nan_to_num(np.where(counts > most, least, counts), posinf=0)


def _bound(frame: pd.DataFrame, end: Any) -> np.ndarray | float:
    """Return a bound's values; NaN where there are none to read."""
    if isinstance(end, str) and end in frame:
        return pd.to_numeric(frame[end], errors="coerce").to_numpy(float, na_value=np.nan)
    return float(end) if isinstance(end, int | float | np.number) else np.nan


def _named_columns(spec: Specification, cov_kwds: Any) -> dict[str, pd.Series]:
    """Return the columns of any clusters and times that ``cov_kwds`` names."""
    rows = spec.designer.rows().reset_index(drop=True)
    names: list[Any] = []
    for value in cov_kwds.values() if isinstance(cov_kwds, Mapping) else ():
        names += value if isinstance(value, list | tuple) else [value]
    return {name: rows[name] for name in names if isinstance(name, str) and name in rows}


@dataclass(frozen=True, eq=False)
class Scenario(Stored, kind="simulation.scenario"):
    """A design and the truth.

    One without latent terms is stored as plain arrays. Those terms are built again from the
    formulas of its ``spec``. ``for_errors`` has the columns that only robust errors read.
    """

    design: TrainingDesign
    family: Family
    truth: Truth
    spec: Specification | None
    for_errors: dict[str, pd.Series]

    @classmethod
    def of(cls, spec: Specification, truth: Truth, cov_kwds: Any) -> "Scenario":
        """Check that the true parameters give every row a distribution."""
        formulas = spec if spec.design.latent else None
        scenario = cls(spec.design, spec.family, truth, formulas, _named_columns(spec, cov_kwds))
        if not np.isfinite(scenario.moments().mean).all():
            raise ValueError(
                f"With phi = {scenario.label}, some rows have no distribution: beta must give "
                f"finite means. {spec.family.domain}"
            )
        at = scenario._without_effects()
        lows = {k: at[k] - _LOW_EFFECT * at.get(sd_of(k), 0) for k in spec.design.predictors}
        if (spec.family.margin(at | lows) <= 0).any():
            text = f"With phi = {scenario.label}, some effects will take rows past the edge"
            warn(EdgeWarning(f"{text}, where every count is 0. {spec.family.domain}"))
        return scenario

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
        truth = Truth(state["truth"], state.get("curves", {}), state.get("absorbed_sds", {}))
        vars(self).update(truth=truth, for_errors=state.get("for_errors", {}))
        if "model" in state:
            spec = Specification.from_state(state["model"])
            vars(self).update(design=spec.design, family=spec.family, spec=spec)
        else:
            design = TrainingDesign.from_state(state["design"])
            family = wrap(FAMILIES[state["family"]], design)
            vars(self).update(design=design, family=family, spec=None)

    @property
    def size(self) -> int:
        """The number of rows that the covariates gave."""
        return len(self.design.table.kept)

    @property
    def label(self) -> float | str:
        """The true phi or, under a dispersion formula, its coefficients as text."""
        if "phi" not in self.design.predictors:
            return 0.0
        phi = self.design.layout.split(self.truth.params)["phi"]
        phi = phi[written_columns(self.design, "phi")]
        return float(phi[0]) if len(phi) == 1 else ", ".join(f"{value:.15g}" for value in phi)

    @property
    def reported(self) -> dict[str, int]:
        """The place among the parameters of each coefficient that has a true value to estimate."""
        layout = self.design.layout
        places = (
            span.start + j
            for name, span in layout.slices.items()
            for j in written_columns(self.design, name)
        )
        return {layout.names[j]: j for j in places if layout.names[j] not in layout.hidden}

    @property
    def coefficients(self) -> np.ndarray:
        """The true values of those."""
        return self.truth.params[list(self.reported.values())]

    def _estimates(self) -> np.ndarray:
        """Return the true parameters, followed by effects of 0."""
        layout = self.design.layout
        end = max((span.stop for span in layout.effects.values()), default=layout.size)
        return np.pad(self.truth.params, (0, end - layout.size))

    def _without_effects(self) -> RowParameters:
        """Evaluate the predictors with the true curves, and with the sds of all other effects."""
        at = replace(self.design, view="new").at(self._estimates())
        return at | {name: at[name] + curve for name, curve in self.truth.curves.items()}

    def moments(self) -> Moments:
        """Describe the true distribution of each row, in a typical group."""
        return self.family.moments(self._without_effects())

    def draw(self, seed: np.random.SeedSequence, replicate: int) -> TrainingDesign:
        """Draw a data set from a stream of its own, so that batches and workers do not matter."""
        key = (*seed.spawn_key, len(self.design.response), replicate)
        rng = np.random.default_rng(np.random.SeedSequence(seed.entropy, spawn_key=key))
        estimates = self._estimates()
        for name, sd in self.truth.absorbed_sds.items():
            effects = estimates[self.design.layout.effects[name]]
            effects[:] = rng.normal(0, sd, len(effects))
        return simulated(self.design, self.family, estimates, rng, added=self.truth.curves)
