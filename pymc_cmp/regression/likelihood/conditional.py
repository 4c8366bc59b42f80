"""The latent effects given the parameters: their mode, and their precision there."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pymc_cmp.counts.derivatives import Derivatives
from pymc_cmp.linalg import Cholesky, newton
from pymc_cmp.regression.design import RowParameters, TrainingDesign
from pymc_cmp.regression.families import Family
from pymc_cmp.regression.likelihood.objective import rounding
from pymc_cmp.regression.terms import Structure
from pymc_cmp.regression.terms.base import Precision
from pymc_cmp.regression.terms.dense import times

# No step may move a row's predictor further than this, as the likelihood is exponential in it.
_LONGEST = 3.0
# Close to the mode, a gain below this share of the value is lost in rounding.
_ROUNDING = 1e-9


class Conditional:
    """The log density of the counts and of u, as a function of u.

    Parameters
    ----------
    design, family
    structure : Structure
        Of the terms that u belongs to.
    fixed : dict
        The predictors without those terms.
    theta : dict
        Each term's parameters.

    Attributes
    ----------
    precision : Precision
        Q; ``precisions`` has each term's part.
    z_lambda : list of ndarray
        ZΛ: for each slot, what a unit of its u adds to each row's predictor.
    factors : dict
        Λ of each dense term.
    """

    def __init__(
        self,
        design: TrainingDesign,
        family: Family,
        structure: Structure,
        fixed: RowParameters,
        theta: dict[str, np.ndarray],
    ) -> None:
        self.design, self.family, self.structure, self.theta = design, family, structure, theta
        self._fixed, terms = fixed, structure.terms
        self.precisions = {k: term.precision(theta[k]) for k, term in terms.items()}
        self.precision = structure.join(self.precisions)
        self.z_lambda = structure.z_lambda(terms, theta)
        self.factors = {k: term.whole_factor(theta[k]) for k, term in structure.dense.items()}
        self._slots = list(zip(structure.predictors, self.z_lambda, structure.index, strict=True))

    @cached_property
    def rounding(self) -> float:
        """The error that large counts leave in the density."""
        return rounding(self.design, self.family, self._fixed)

    @cached_property
    def precision_derivatives(self) -> dict[str, dict[int, Precision]]:
        """Those of each term."""
        return {k: x.precision_derivatives(self.theta[k]) for k, x in self.structure.terms.items()}

    @cached_property
    def relative_derivatives(self) -> dict[str, list[np.ndarray]]:
        """Those of each dense term."""
        return {k: x.relative_derivatives(self.theta[k]) for k, x in self.structure.dense.items()}

    def given(self, u: np.ndarray, others: Structure) -> "Conditional":
        """Return the density of some terms' effects, with the rest held at these values."""
        held = u.copy()
        for key in others.terms:
            held[self.structure.places[key]] = 0
        return Conditional(self.design, self.family, others, self.at(held), self.theta)

    def z_lambda_u(self, u: np.ndarray) -> RowParameters:
        """Return what u, or a stack of them, adds to each predictor that has effects."""
        found: RowParameters = {}
        for name, column, index in self._slots:
            share = column * u.take(index, axis=-1)
            found[name] = found[name] + share if name in found else share
        for key, term in self.structure.dense.items():
            share = (term.z @ times(self.factors[key], u[..., self.structure.spans[key]].T)).T
            found[term.predictor] = found.get(term.predictor, 0) + share
        return found

    def score(self, by_predictor: RowParameters) -> np.ndarray:
        """Turn derivatives by each row's predictors into derivatives by u."""
        total = np.zeros(size := self.structure.size)
        for name, column, index in self._slots:
            if name in by_predictor:
                total += np.bincount(index, column * by_predictor[name], size)
        for key, term in self.structure.dense.items():
            if term.predictor in by_predictor:
                own = term.z.T @ by_predictor[term.predictor]
                total[self.structure.spans[key]] = times(self.factors[key], own, True)
        return total

    def at(self, u: np.ndarray) -> RowParameters:
        """Evaluate the predictors."""
        at = self._fixed | {name: self._fixed[name] + x for name, x in self.z_lambda_u(u).items()}
        if at["mu"].shape != (shape := (*u.shape[:-1], len(self.design.response))):
            at["mu"] = np.broadcast_to(at["mu"], shape)
        return at

    def log_pmf(self, at: RowParameters) -> Derivatives:
        """Return the rows' weighted log-probabilities, with their derivatives."""
        design = self.design
        rows = self.family.log_pmf(design.response, at, True, design.log_factorial)
        return rows * design.weights if design.is_weighted else rows

    def information(self, rows: Derivatives, is_observed: bool = True) -> Iterator[np.ndarray]:
        """Yield each row's between each pair of slots; or a substitute that is never negative."""
        for s, t in self.structure.pairs:
            (a, one, _), (b, other, _) = self._slots[s], self._slots[t]
            yield one * other * _information(rows, a, b, is_observed)

    def border(self, rows: Derivatives, is_observed: bool = True) -> np.ndarray | None:
        """Return the information between all the effects and those of the dense terms, if any."""
        if not (structure := self.structure).dense:
            return None
        first = min(span.start for span in structure.spans.values())
        found, terms = (
            np.zeros((structure.size, structure.size - first)),
            [*structure.dense.items()],
        )
        for j, (key, term) in enumerate(terms):
            span, factor, weighted = structure.spans[key], self.factors[key], {}
            own = found[:, span.start - first : span.stop - first]
            for (name, column, _), adder in zip(self._slots, structure.indicators, strict=True):
                weights = column * _information(rows, name, term.predictor, is_observed)
                own[:first] += times(factor, (adder @ _weighted(term.z, weights))[:first].T, True).T
            for other, earlier in terms[: j + 1]:
                if (name := earlier.predictor) not in weighted:
                    weights = _information(rows, name, term.predictor, is_observed)
                    weighted[name] = _weighted(term.z, weights)
                block = times(factor, weighted[name].T @ earlier.z, True).T
                own[place := structure.spans[other]] = times(self.factors[other], block, True)
                found[span, place.start - first : place.stop - first] = own[place].T
        return found

    def nearest(self, at: RowParameters) -> np.ndarray:
        """Return the u that comes close to these values of the predictors, for a start."""
        first, second, design = {}, {}, self.design
        is_free = np.all(
            [x.infinite_sign[x.codes, 0] == 0 for x in design.absorbed.values()], axis=0
        )
        dense = (x for x in self.structure.dense.values() if not x.hyperparameters)
        for name in {"mu", *(term.predictor for term in dense)}:
            weights = design.weights * ((design.response + 0.5) * is_free if name == "mu" else 1)
            first[name], second[name, name] = weights * (at[name] - self._fixed[name]), -weights
        rows = Derivatives(np.zeros(1), first, second)
        return Point(self, np.zeros(self.structure.size), {}, rows, 0, self.score(first)).step

    def mode(
        self, u: np.ndarray, tolerance: float, extra_score: np.ndarray | None = None
    ) -> "Point | None":
        """Climb from ``u`` until Newton's decrement is below the tolerance; None on failure.

        With an ``extra_score``, the function gains the linear term ``extra_score @ u``.
        """

        def evaluate(u: np.ndarray) -> Point:
            rows, prior = self.log_pmf(at := self.at(u)), self.structure.times(self.precision, u)
            value, gradient = rows.value.sum() - u @ prior / 2, self.score(rows.first) - prior
            if extra_score is not None:
                value, gradient = value + extra_score @ u, gradient + extra_score
            return Point(self, u, at, rows, value, gradient)

        found, is_stationary = newton.ascend(
            evaluate,
            evaluate(u),
            step_length=self._step_length,
            tolerance=tolerance,
            takes_last_step=False,
        )
        return found if is_stationary and found.factor else None

    def _step_length(self, point: "Point", step: np.ndarray) -> np.ndarray | float:
        """Shorten a step: level by level where the levels are independent, and otherwise as one."""
        if self.family.is_canonical or point.gradient @ step < 1:
            return 1.0
        reach = np.max(np.abs(list(self.z_lambda_u(step).values())), axis=0)
        if reach.max() <= _LONGEST or not self.structure.is_block_diagonal:
            return _LONGEST / max(reach.max(), _LONGEST)
        longest = np.full(len(step), _LONGEST)
        for index in self.structure.index:
            np.maximum.at(longest, index, reach)
        return _LONGEST / longest


def _weighted(z: Any, weights: Any) -> Any:
    weights = np.broadcast_to(weights, z.shape[:1])
    return sparse.diags_array(weights) @ z if sparse.issparse(z) else weights[:, None] * z


def _information(rows: Derivatives, a: str, b: str, is_observed: bool) -> Any:
    second = rows.second_by(a, b)
    return -second if is_observed else np.abs(second) * (a == b)


@dataclass(frozen=True)
class Point:
    """The density at u, which is ``x`` here, with the predictors and the weighted ``rows``."""

    conditional: Conditional
    x: np.ndarray
    at: RowParameters
    rows: Derivatives
    value: float
    gradient: np.ndarray

    @property
    def is_finite(self) -> bool:
        """Whether a step can be taken from here."""
        return math.isfinite(self.value + self.gradient.sum())

    @property
    def noise(self) -> float:
        """The rounding error of the value."""
        return _ROUNDING * abs(self.value) + self.conditional.rounding

    def _factor(self, is_observed: bool) -> Cholesky | None:
        own = self.conditional
        try:
            weights = own.information(self.rows, is_observed)
            return own.structure.factorize(
                weights, own.precision, own.border(self.rows, is_observed)
            )
        except np.linalg.LinAlgError:  # A row's log-probability need not be concave.
            return None

    @cached_property
    def factor(self) -> Cholesky | None:
        """That of minus the Hessian, if it is positive definite."""
        return self._factor(True)

    @cached_property
    def step(self) -> np.ndarray:
        """Newton's step or, where the density is not concave, a step that still ascends."""
        factor = self.factor or self._factor(False)
        return factor.solve(self.gradient) if factor else np.nan * self.x
