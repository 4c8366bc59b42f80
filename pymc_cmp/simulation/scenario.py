"""One cell of a study: a design and its true parameters, from which data are drawn and refitted."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmp import kernel
from pymc_cmp.kernel import Parametrisation
from pymc_cmp.regression import CMPRegression, diagnostics, likelihood
from pymc_cmp.regression.design import TrainingDesign
from pymc_cmp.regression.messages import listing

STATUSES = ["converged", "boundary", "stalled", "rejected"]
_RESPONSE = "simulated_count"


def model_for(formula: str, frame: pd.DataFrame, dispersion: str, family: str) -> CMPRegression:
    """Build the regression on the covariates, with row numbers standing in for the counts."""
    if not isinstance(formula, str):
        raise TypeError(f"formula must be a string such as '~ x', not {type(formula).__name__}.")
    response, _, terms = formula.rpartition("~")
    frame = frame.drop(columns=response.strip(), errors="ignore")
    frame = frame.assign(**{_RESPONSE: np.arange(len(frame))})
    return CMPRegression(f"{_RESPONSE} ~ {terms}", frame, dispersion, family, missing="raise")


def _coefficients(values: Any, name: str, columns: list[str]) -> np.ndarray:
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
class Scenario:
    """A design and the truth. It pickles small, as it goes to a worker with every batch."""

    design: TrainingDesign
    family: Parametrisation
    truth: np.ndarray

    @classmethod
    def of(cls, model: CMPRegression, beta: Any, phi: Any) -> "Scenario":
        """Check the true parameters against the model."""
        design = model._design
        parts = [("beta", beta, design.mean), ("Each phi", phi, design.dispersion)]
        truth = np.concatenate([_coefficients(v, name, p.columns) for name, v, p in parts])
        scenario = cls(design, model._family, truth)
        if not np.isfinite(scenario.moments().mean).all():
            edge = (
                f", and {kernel.EDGE_CONDITION}" if model._family == Parametrisation.CMPmu else ""
            )
            raise ValueError(
                f"With phi = {phi}, some rows have no distribution: beta must give finite "
                f"means{edge}."
            )
        return scenario

    @property
    def label(self) -> float | str:
        """The true phi or, under a dispersion formula, its coefficients as text."""
        phi = self.truth[len(self.design.mean.columns) :]
        return float(phi[0]) if len(phi) == 1 else ", ".join(f"{value:.15g}" for value in phi)

    def moments(self) -> Any:
        """Describe the true distribution of each row."""
        return kernel.describe(self.family, *self.design.predictors(self.truth))

    def draw(self, seed: np.random.SeedSequence, replicate: int) -> np.ndarray:
        """Draw a data set from a stream of its own, so that batches and workers do not matter."""
        key = (*seed.spawn_key, len(self.design.response), replicate)
        rng = np.random.default_rng(np.random.SeedSequence(seed.entropy, spawn_key=key))
        return kernel.draw(rng, self.family, *self.design.predictors(self.truth))

    def refit(
        self, seed: np.random.SeedSequence, replicates: range
    ) -> tuple[list[str], np.ndarray, np.ndarray]:
        """Return each data set's status, estimates and their covariance; NaN unless converged."""
        size, statuses = len(self.truth), []
        params = np.full((len(replicates), size), np.nan)
        covariances = np.full((len(replicates), size, size), np.nan)
        for i, replicate in enumerate(replicates):
            design = replace(self.design, response=self.draw(seed, replicate).astype(float))
            try:
                diagnostics.check_design(design)
                diagnostics.check_zero_groups(design)
            except ValueError:
                statuses.append("rejected")
                continue
            found = likelihood.maximize(design, self.family)
            statuses.append(found.status)
            if found.status == "converged":
                params[i], covariances[i] = found.params, found.root @ found.root.T
        return statuses, params, covariances
