"""One cell of a study: a design and its true parameters, from which data are drawn and refitted."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmp._messages import listing
from pymc_cmp._storage import State, Stored
from pymc_cmp.regression import FAMILIES, Family, Moments, Specification, TrainingDesign, estimate

STATUSES = ["converged", "boundary", "stalled", "rejected"]
_RESPONSE = "simulated_count"


def specify(formula: str, frame: pd.DataFrame, dispersion: str, family: str) -> Specification:
    """Build the regression on the covariates, with row numbers standing in for the counts."""
    if not isinstance(formula, str):
        raise TypeError(f"formula must be a string such as '~ x', not {type(formula).__name__}.")
    response, _, terms = formula.rpartition("~")
    frame = frame.drop(columns=response.strip(), errors="ignore")
    frame = frame.assign(**{_RESPONSE: np.arange(len(frame))})
    return Specification.read(f"{_RESPONSE} ~ {terms}", frame, dispersion, family, missing="raise")


def _coefficients(name: str, values: Any, columns: list[str]) -> np.ndarray:
    if isinstance(values, Mapping | pd.Series):
        if set(values.keys()) != set(columns):
            raise ValueError(
                f"{name} names {listing(values.keys())}, but the terms are {listing(columns, 50)}."
            )
        values = [values[column] for column in columns]
    values = np.atleast_1d(np.asarray(values, dtype=float))
    if values.shape != (len(columns),) or not np.isfinite(values).all():
        raise ValueError(f"{name} needs one finite number for each of {listing(columns, 50)}.")
    return values


@dataclass(frozen=True, eq=False)
class Scenario(Stored, kind="simulation.scenario"):
    """A design and the truth. It holds no formula, so it goes to a worker as plain arrays."""

    design: TrainingDesign
    family: Family
    truth: np.ndarray

    @classmethod
    def of(cls, spec: Specification, beta: Any, phi: Any) -> "Scenario":
        """Check the true parameters against the model."""
        if spec.design.latent:
            raise ValueError(
                "A study cannot have group effects, smooths or fields. Drop those terms."
            )
        if "phi" not in spec.family.labels and np.any(phi):
            raise ValueError(f"family={spec.family.name!r} has no dispersion. Pass phi=0.")
        given, predictors = {"mu": ("beta", beta), "phi": ("Each phi", phi)}, spec.design.predictors
        truth = np.concatenate([_coefficients(*given[k], p.columns) for k, p in predictors.items()])
        scenario = cls(spec.design, spec.family, truth)
        if not np.isfinite(scenario.moments().mean).all():
            raise ValueError(
                f"With phi = {phi}, some rows have no distribution: beta must give finite "
                f"means. {spec.family.domain}"
            )
        return scenario

    def _state(self) -> State:
        return {"design": self.design.state(), "family": self.family.name, "truth": self.truth}

    def _restore(self, state: State) -> None:
        design = TrainingDesign.from_state(state["design"])
        vars(self).update(design=design, family=FAMILIES[state["family"]], truth=state["truth"])

    @property
    def label(self) -> float | str:
        """The true phi or, under a dispersion formula, its coefficients as text."""
        phi = self.design.layout.split(self.truth).get("phi", np.zeros(1))
        return float(phi[0]) if len(phi) == 1 else ", ".join(f"{value:.15g}" for value in phi)

    def moments(self) -> Moments:
        """Describe the true distribution of each row."""
        return self.family.moments(self.design.at(self.truth))

    def draw(self, seed: np.random.SeedSequence, replicate: int) -> np.ndarray:
        """Draw a data set from a stream of its own, so that batches and workers do not matter."""
        key = (*seed.spawn_key, len(self.design.response), replicate)
        rng = np.random.default_rng(np.random.SeedSequence(seed.entropy, spawn_key=key))
        return self.family.draw(rng, self.design.at(self.truth))

    def refit(
        self, seed: np.random.SeedSequence, replicates: range
    ) -> tuple[list[str], np.ndarray, np.ndarray]:
        """Return each data set's status, estimates and their covariance; NaN unless converged."""
        size, statuses = len(self.truth), []
        params = np.full((len(replicates), size), np.nan)
        covariances = np.full((len(replicates), size, size), np.nan)
        for i, replicate in enumerate(replicates):
            design = self.design.observing(self.draw(seed, replicate))
            try:
                found = estimate(design, self.family)
            except ValueError:
                statuses.append("rejected")
                continue
            statuses.append(found.status)
            if found.status == "converged":
                params[i], covariances[i] = found.params, found.root @ found.root.T
        return statuses, params, covariances
