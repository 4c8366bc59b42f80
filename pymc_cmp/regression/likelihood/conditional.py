"""The latent effects given the parameters: their mode, and their precision there."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_cmp.counts.derivatives import Derivatives
from pymc_cmp.linalg import Cholesky, newton
from pymc_cmp.regression.design import RowParameters, TrainingDesign
from pymc_cmp.regression.families import FAR, Family
from pymc_cmp.regression.likelihood.objective import rounding
from pymc_cmp.regression.terms import Structure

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
        Q.
    z_lambda : list of ndarray
        ZΛ: for each slot, what a unit of its u adds to each row's predictor.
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
        self.precision = structure.join({k: term.precision(theta[k]) for k, term in terms.items()})
        self.z_lambda = structure.z_lambda(terms, theta)
        self._slots = list(zip(structure.predictors, self.z_lambda, structure.index, strict=True))

    @cached_property
    def rounding(self) -> float:
        """The error that large counts leave in the density."""
        return rounding(self.design, self.family, self._fixed)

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
        return found

    def score(self, by_predictor: RowParameters) -> np.ndarray:
        """Turn derivatives by each row's predictors into derivatives by u."""
        total = np.zeros(size := self.structure.size)
        for name, column, index in self._slots:
            if name in by_predictor:
                total += np.bincount(index, column * by_predictor[name], size)
        return total

    def at(self, u: np.ndarray) -> RowParameters:
        """Evaluate the predictors."""
        at = self._fixed | {name: self._fixed[name] + x for name, x in self.z_lambda_u(u).items()}
        if at["mu"].shape != (shape := (*u.shape[:-1], len(self.design.response))):
            at["mu"] = np.broadcast_to(at["mu"], shape)
        return at

    def rows(self, at: RowParameters) -> Derivatives:
        """Return the rows' weighted log-probabilities, with their derivatives."""
        design = self.design
        rows = self.family.log_pmf(design.response, at, True, design.log_factorial)
        return rows * design.weights if design.is_weighted else rows

    def information(self, rows: Derivatives, is_observed: bool = True) -> Iterator[np.ndarray]:
        """Yield each row's between each pair of slots; or a substitute that is never negative."""
        for s, t in self.structure.pairs:
            (a, one, _), (b, other, _) = self._slots[s], self._slots[t]
            second = rows.second_by(a, b)
            yield one * other * (-second if is_observed else np.abs(second) * (a == b))

    def nearest(self, eta: np.ndarray) -> np.ndarray:
        """Return the u that comes close to these values of the mean's predictor, for a start."""
        weights = self.design.weights * (self.design.response + 0.5)
        gaps = np.where(np.abs(gaps := eta - self._fixed["mu"]) < FAR, gaps, 0)
        rows = Derivatives(gaps, {"mu": weights * gaps}, {("mu", "mu"): -weights})
        return Point(self, np.zeros(self.structure.size), {}, rows, 0, self.score(rows.first)).step

    def mode(
        self, u: np.ndarray, tolerance: float, extra_score: np.ndarray | None = None
    ) -> "Point | None":
        """Climb from ``u`` until Newton's decrement is below the tolerance; None on failure.

        With an ``extra_score``, the function gains the linear term ``extra_score @ u``.
        """

        def evaluate(u: np.ndarray) -> Point:
            rows, prior = self.rows(at := self.at(u)), self.structure.times(self.precision, u)
            value, gradient = rows.value.sum() - u @ prior / 2, self.score(rows.first) - prior
            if extra_score is not None:
                value, gradient = value + extra_score @ u, gradient + extra_score
            return Point(self, u, at, rows, value, gradient)

        found, is_level = newton.ascend(
            evaluate, evaluate(u), limit=self._limit, tolerance=tolerance, takes_last_step=False
        )
        return found if is_level and found.factor else None

    def _limit(self, point: "Point", step: np.ndarray) -> np.ndarray | float:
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
            return own.structure.factor(own.information(self.rows, is_observed), own.precision)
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
