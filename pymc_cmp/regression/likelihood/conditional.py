"""The latent effects given the parameters: their mode, and their precision there.

With the notation of `terms.base`, the rows' predictors are η = fixed + Z Λ u. If l is a row's
weighted log-probability, and l' and l'' are its derivatives by its predictors, the log density of
the counts and of u is, but for a constant,

    f(u) = sum(l(η)) - u' Q u / 2,

whose gradient and negative Hessian are

    g = (Z Λ)' l' - Q u,        H = Q + (Z Λ)' W (Z Λ),    with the information W = -l''.

`Conditional.mode` climbs f by Newton's steps, inverse(H) g. `terms.structure` says how Z Λ is held,
by slots and dense terms, and factors H.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_cmp.counts.derivatives import Derivatives
from pymc_cmp.linalg import Cholesky, newton
from pymc_cmp.regression.design import RowParameters, TrainingDesign
from pymc_cmp.regression.families import Family
from pymc_cmp.regression.likelihood.objective import rounding
from pymc_cmp.regression.terms import Structure
from pymc_cmp.regression.terms.base import Precision
from pymc_cmp.regression.terms.dense import multiply

# No step may move a row's predictor further than this, as the likelihood is exponential in it.
_LONGEST = 3.0
# Close to the mode, a gain below this share of the value is lost in rounding.
_ROUNDING = 1e-9


class _SlotRows(NamedTuple):
    """One slot's part of Z Λ: row i adds ``z_lambda[i] * u[effects[i]]`` to the predictor."""

    predictor: str
    z_lambda: np.ndarray
    effects: np.ndarray


class Conditional:
    """The function f(u), at one value of the parameters.

    Parameters
    ----------
    design : TrainingDesign
    family : Family
    structure : Structure
        That of the terms which u belongs to.
    fixed : dict
        The rows' predictors without those terms.
    theta : dict
        Each term's parameters.

    Attributes
    ----------
    precisions : dict
        Each term's Q.
    precision : Precision
        Q over all of u.
    z_lambda : list of ndarray
        Z Λ: for each slot, what a unit of its u adds to each row's predictor.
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
        self.design = design
        self.family = family
        self.structure = structure
        self.theta = theta
        self._fixed = fixed
        self.precisions = {key: term.precision(theta[key]) for key, term in structure.terms.items()}
        self.precision = structure.join(self.precisions)
        self.z_lambda = structure.z_lambda(theta)
        self.factors = {key: term.whole_factor(theta[key]) for key, term in structure.dense.items()}
        self._slots = list(map(_SlotRows, structure.predictors, self.z_lambda, structure.index))

    @cached_property
    def rounding(self) -> float:
        """The rounding error that large counts leave in f."""
        return rounding(self.design, self.family, self._fixed)

    @cached_property
    def precision_derivatives(self) -> dict[str, dict[int, Precision]]:
        """The derivatives of each term's Q by its θ."""
        terms = self.structure.terms
        return {key: term.precision_derivatives(self.theta[key]) for key, term in terms.items()}

    @cached_property
    def relative_derivatives(self) -> dict[str, list[np.ndarray]]:
        """The derivatives of each dense term's Λ by its θ, relative to Λ."""
        terms = self.structure.dense
        return {key: term.relative_derivatives(self.theta[key]) for key, term in terms.items()}

    def given(self, u: np.ndarray, free: Structure) -> "Conditional":
        """Return f as a function of the ``free`` terms' effects, with the rest held as in ``u``."""
        held = u.copy()
        for key in free.terms:
            held[self.structure.places[key]] = 0
        return Conditional(self.design, self.family, free, self.at(held), self.theta)

    # Between u and the rows

    def z_lambda_u(self, u: np.ndarray) -> RowParameters:
        """Return Z Λ u for each predictor that has effects: (..., n), given u of (..., size)."""
        totals: RowParameters = {}
        for name, z_lambda, effects in self._slots:
            share = z_lambda * u.take(effects, axis=-1)
            totals[name] = totals[name] + share if name in totals else share
        for key, term in self.structure.dense.items():
            dense_effects = multiply(self.factors[key], u[..., self.structure.spans[key]].T)
            totals[term.predictor] = totals.get(term.predictor, 0) + (term.z @ dense_effects).T
        return totals

    def score(self, by_predictor: RowParameters) -> np.ndarray:
        """Multiply by (Z Λ)': turn derivatives by each row's predictors into derivatives by u."""
        size = self.structure.size
        by_u = np.zeros(size)
        for name, z_lambda, effects in self._slots:
            if name in by_predictor:
                by_u += np.bincount(effects, z_lambda * by_predictor[name], size)
        for key, term in self.structure.dense.items():
            if term.predictor in by_predictor:
                by_effect = term.z.T @ by_predictor[term.predictor]
                span = self.structure.spans[key]
                by_u[span] = multiply(self.factors[key], by_effect, transposed=True)
        return by_u

    def at(self, u: np.ndarray) -> RowParameters:
        """Return the rows' predictors η, given u or a stack of them."""
        at = dict(self._fixed)
        for name, share in self.z_lambda_u(u).items():
            at[name] = at[name] + share
        shape = (*u.shape[:-1], len(self.design.response))
        if at["mu"].shape != shape:
            at["mu"] = np.broadcast_to(at["mu"], shape)
        return at

    def log_pmf(self, at: RowParameters) -> Derivatives:
        """Return the rows' weighted log-probabilities l, with their derivatives."""
        design = self.design
        rows = self.family.log_pmf(design.response, at, True, design.log_factorial)
        return rows * design.weights if design.is_weighted else rows

    # The rows' part of H. Unless ``is_observed``, W is replaced: see `_row_information`.

    def information(self, rows: Derivatives, is_observed: bool = True) -> Iterator[np.ndarray]:
        """Yield, for each pair of slots, what each row adds to H."""
        for s, t in self.structure.pairs:
            left = self._slots[s]
            right = self._slots[t]
            weights = _row_information(rows, left.predictor, right.predictor, is_observed)
            yield left.z_lambda * right.z_lambda * weights

    def border(self, rows: Derivatives, is_observed: bool = True) -> np.ndarray | None:
        """Return what the rows add to the dense terms' columns of H: (size, n_dense), or None."""
        structure = self.structure
        if not structure.dense:
            return None
        n_sparse = min(span.start for span in structure.spans.values())
        border = np.zeros((structure.size, structure.size - n_sparse))
        columns_of = {
            key: border[:, span.start - n_sparse : span.stop - n_sparse]  # A view.
            for key, span in structure.spans.items()
        }
        dense_terms = list(structure.dense.items())
        for j, (key, term) in enumerate(dense_terms):
            factor = self.factors[key]

            # Its block with the sparse terms.
            for slot, indicators in zip(self._slots, structure.indicators, strict=True):
                weights = _row_information(rows, slot.predictor, term.predictor, is_observed)
                by_effect = (indicators @ _scale_rows(term.z, slot.z_lambda * weights))[:n_sparse]
                columns_of[key][:n_sparse] += multiply(factor, by_effect.T, transposed=True).T

            # Its blocks with itself and the earlier dense terms, and their mirror images.
            weighted_z = {}
            for earlier_key, earlier in dense_terms[: j + 1]:
                name = earlier.predictor
                if name not in weighted_z:
                    weights = _row_information(rows, name, term.predictor, is_observed)
                    weighted_z[name] = _scale_rows(term.z, weights)
                block = multiply(factor, weighted_z[name].T @ earlier.z, transposed=True).T
                block = multiply(self.factors[earlier_key], block, transposed=True)
                columns_of[key][structure.spans[earlier_key]] = block
                columns_of[earlier_key][structure.spans[key]] = block.T
        return border

    # The search for the mode

    def nearest(self, at: RowParameters) -> np.ndarray:
        """Return a u that comes close to these values of the predictors, for a start.

        It solves penalised least squares, as one Newton step from 0. For the mean, a row's weight
        is about its count, as under a Poisson. Another predictor takes part only if its
        coefficients are among the effects, as they may be for REML.
        """
        design = self.design
        # A dense term with no hyperparameters is a `terms.flat.Coefficients`.
        flat_terms = [term for term in self.structure.dense.values() if not term.hyperparameters]
        first = {}
        second = {}
        for name in {"mu", *(term.predictor for term in flat_terms)}:
            weights = design.weights
            if name == "mu":
                weights = weights * ((design.response + 0.5) * design.has_finite_effects)
            first[name] = weights * (at[name] - self._fixed[name])
            second[name, name] = -weights
        rows = Derivatives(np.zeros(1), first, second)
        origin = np.zeros(self.structure.size)
        return Point(self, origin, at={}, rows=rows, value=0, gradient=self.score(first)).step

    def evaluate(self, u: np.ndarray, extra_score: np.ndarray | None = None) -> "Point":
        """Return f and its gradient at ``u``, with any ``extra_score`` as in `mode`."""
        at = self.at(u)
        rows = self.log_pmf(at)
        q_u = self.structure.times(self.precision, u)
        value = rows.value.sum() - u @ q_u / 2
        gradient = self.score(rows.first) - q_u
        if extra_score is not None:
            value = value + extra_score @ u
            gradient = gradient + extra_score
        return Point(self, u, at, rows, value, gradient)

    def mode(
        self, u: np.ndarray, tolerance: float, extra_score: np.ndarray | None = None
    ) -> "Point | None":
        """Climb from ``u`` until Newton's decrement, g' inverse(H) g, is below the tolerance.

        With an ``extra_score``, f gains the linear term ``extra_score @ u``. The result is None if
        the search fails, or ends where H is not positive definite.
        """
        evaluate = partial(self.evaluate, extra_score=extra_score)
        # A step keeps the constraints, but for its rounding, which is large if the step is. One
        # search starts where another ended, so that error would otherwise stay for good.
        start = self.structure.constrained(u)
        point, is_stationary = newton.ascend(
            evaluate,
            evaluate(start),
            step_length=self._step_length,
            tolerance=tolerance,
            takes_last_step=False,
        )
        return point if is_stationary and point.factor is not None else None

    def _step_length(self, point: "Point", step: np.ndarray) -> np.ndarray | float:
        """Return the share of a step that moves no row's predictor further than `_LONGEST`.

        Where the levels are independent each has its own share, and otherwise there is one for all.
        """
        is_short = point.gradient @ step < 1  # Less than a standard error.
        # A canonical family's predictor is about nu times the log mean, so no one limit suits it.
        if self.family.is_canonical or is_short:
            return 1.0
        row_moves = np.max(np.abs(list(self.z_lambda_u(step).values())), axis=0)
        longest_move = row_moves.max()
        if longest_move <= _LONGEST or not self.structure.is_block_diagonal:
            return _LONGEST / max(longest_move, _LONGEST)
        longest_by_effect = np.full(len(step), _LONGEST)
        for index in self.structure.index:
            np.maximum.at(longest_by_effect, index, row_moves)
        return _LONGEST / longest_by_effect


def _scale_rows(
    z: np.ndarray | sparse.csr_array, weights: np.ndarray | float
) -> np.ndarray | sparse.csr_array:
    """Return diag(weights) z, for a dense or a sparse z."""
    weights = np.broadcast_to(weights, z.shape[:1])
    return sparse.diags_array(weights) @ z if sparse.issparse(z) else weights[:, None] * z


def _row_information(rows: Derivatives, a: str, b: str, is_observed: bool) -> np.ndarray | float:
    """Return each row's W between the predictors a and b.

    The observed information may be indefinite. Its substitute, which never is, has the absolute
    values of its diagonal, and 0 between different predictors.
    """
    second = rows.second_by(a, b)
    if is_observed:
        return -second
    return np.abs(second) * (1.0 if a == b else 0.0)


@dataclass(frozen=True)
class Point:
    """f at one value of u, in the form that `newton.ascend` reads.

    Attributes
    ----------
    conditional : Conditional
    x : ndarray of shape (size,)
        The value of u.
    at : dict
        The rows' predictors η.
    rows : Derivatives
        The rows' weighted log-probabilities l, with l' and l''.
    value : float
    gradient : ndarray of shape (size,)
    """

    conditional: Conditional
    x: np.ndarray
    at: RowParameters
    rows: Derivatives
    value: float
    gradient: np.ndarray

    @property
    def is_finite(self) -> bool:
        """Whether the value and the gradient are finite, so that a step can be taken from here."""
        return math.isfinite(self.value + self.gradient.sum())

    @property
    def noise(self) -> float:
        """The rounding error of the value."""
        return _ROUNDING * abs(self.value) + self.conditional.rounding

    def _factor(self, is_observed: bool) -> Cholesky | None:
        conditional = self.conditional
        try:
            weights = conditional.information(self.rows, is_observed)
            border = conditional.border(self.rows, is_observed)
            return conditional.structure.factorize(weights, conditional.precision, border)
        except np.linalg.LinAlgError:  # A row's log-probability need not be concave.
            return None

    @cached_property
    def factor(self) -> Cholesky | None:
        """The factor of H; None if H is not positive definite."""
        return self._factor(is_observed=True)

    @cached_property
    def step(self) -> np.ndarray:
        """Newton's step or, where f is not concave, a step that still ascends; NaN if none does."""
        factor = self.factor or self._factor(is_observed=False)
        if factor is None:
            return np.full(len(self.x), np.nan)
        return factor.solve(self.gradient)
