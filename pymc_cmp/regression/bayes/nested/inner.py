"""The inner unknowns u, given the outer ones: their normal approximation, and Laplace's integral.

u has the spherical effects of `terms.base`, and then the inner coefficients as one more dense term.
With the f and the H of `likelihood.conditional`, and p coefficients,

    log p(y | h) = f(û) + (log det Q - log det H) / 2 + (p / 2) log 2π + log det B,

at the mode û. Q is that of the effects alone, as the constant of the coefficients' prior is in
`Parameters.log_prior`, and B takes their part of u to the coefficients themselves. The
approximation to p(u | h, y) has the precision H. Its mean is the mode plus the first correction for
skewness, which matters where counts are low.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg

from pymc_cmp.linalg import Cholesky
from pymc_cmp.regression.bayes.priors import BayesianModel
from pymc_cmp.regression.likelihood.conditional import Conditional, Point
from pymc_cmp.regression.likelihood.laplace import mean_less_mode
from pymc_cmp.regression.terms import Structure
from pymc_cmp.regression.terms.base import Precision
from pymc_cmp.regression.terms.dense import multiply
from pymc_cmp.regression.terms.flat import Coefficients
from pymc_cmp.regression.terms.smooth import ONE_LEVEL

# The key of the coefficients among the terms. No formula gives a term such a key.
_COEFFICIENTS = "mu coefficients"


@dataclass(frozen=True, eq=False)
class _NormalCoefficients(Coefficients):
    """Coefficients with independent normal priors, on orthogonal axes. θ multiplies their sds.

    Attributes
    ----------
    precisions : ndarray of shape (p,)
        That of each axis, where θ is 1. A flat prior has 0.
    to_coefficients : ndarray of shape (p, p)
        B, which takes a point on those axes to the coefficients, less their prior mean.
    """

    precisions: np.ndarray
    to_coefficients: np.ndarray

    @classmethod
    def at_positions(cls, posterior: BayesianModel, positions: list[int]) -> Self:
        """Return the term for some of the mean's coefficients.

        With X = q r, the prior in the basis q has the precision A' A, where A = M inverse(r) / sd.
        Turning q by the right singular vectors of A makes that diagonal, and keeps q orthogonal.
        """
        predictor = posterior.design.predictors["mu"]
        n_rows = len(predictor.matrix)
        q, r = linalg.qr(predictor.matrix[:, positions], mode="economic")
        r_inverse = linalg.solve_triangular(r, np.sqrt(n_rows) * np.eye(len(r)))
        _, sd = posterior.normal_prior("mu", 1.0)
        mixing = posterior.blocks["mu"].mixing[np.ix_(positions, positions)]
        _, singular_values, axes = np.linalg.svd(mixing @ r_inverse / sd[positions, None])
        return cls(
            predictor="mu",
            factor="coefficients",
            matrix=np.sqrt(n_rows) * q @ axes.T,
            columns=[predictor.columns[j] for j in positions],
            levels=ONE_LEVEL,
            codes=np.zeros(n_rows, np.intp),
            shares=np.empty((len(positions), 0)),
            arguments=[],
            precisions=singular_values**2,
            to_coefficients=r_inverse @ axes.T,
        )

    def precision(self, theta: np.ndarray) -> Precision:
        return Precision(self.precisions / theta[0] ** 2)


class InnerValues(NamedTuple):
    """Some values of u on the user's scale, each array with a first axis for those values.

    Attributes
    ----------
    coefficients : ndarray
        The inner coefficients, less their prior mean.
    effects : dict
        The effects of each term, levels by columns.
    """

    coefficients: np.ndarray
    effects: dict[str, np.ndarray]


class Inner:
    """The inner unknowns of a posterior: its effects, and the coefficients at some positions.

    The *scaled* unknowns are laid out as u is, but have the effects Λ u themselves. Where the
    counts determine the effects, those hardly change with h.
    """

    def __init__(self, posterior: BayesianModel, positions: list[int]) -> None:
        self._design = posterior.design
        self._without_effects = posterior.design.without_latent()
        self._family = posterior.family
        self._positions = positions
        terms = dict(posterior.design.random)
        self._to_coefficients = np.empty((0, 0))
        if positions:
            coefficients = _NormalCoefficients.at_positions(posterior, positions)
            terms[_COEFFICIENTS] = coefficients
            self._to_coefficients = coefficients.to_coefficients
        self.structure = Structure(terms)
        self._coefficient_span = self.structure.spans.get(_COEFFICIENTS, slice(0))
        log_det_b = np.linalg.slogdet(self._to_coefficients).logabsdet
        self._log_constant = log_det_b + len(positions) * np.log(2 * np.pi) / 2

    def conditional(self, params: np.ndarray, nu: float) -> Conditional:
        """Return the function f(u), given one row of the `Parameters`."""
        theta = self._design.theta(params) | {_COEFFICIENTS: np.array([nu])}
        fixed = self._without_effects.at(params)
        return Conditional(self._design, self._family, self.structure, fixed, theta)

    def normal(
        self, conditional: Conditional, start: np.ndarray, tolerance: float
    ) -> "InnerNormal | None":
        """Climb from a value of u to a Newton decrement; return None if there is no mode."""
        mode = conditional.mode(start, tolerance)
        return None if mode is None else InnerNormal(mode, self._log_constant)

    # Between u, the scaled unknowns and the user's scale

    def scaled(self, conditional: Conditional, u: np.ndarray) -> np.ndarray:
        """Return the scaled unknowns of u, or of each row of an array of them."""
        scaled = np.empty(u.shape)
        for key, term in self.structure.terms.items():
            if term.is_dense:
                span = self.structure.spans[key]
                scaled[..., span] = multiply(conditional.factors[key], u[..., span].T).T
            else:
                places = self.structure.places[key]
                scaled[..., places] = term.effects(conditional.theta[key], u[..., places])
        return scaled

    def spherical(self, conditional: Conditional, scaled: np.ndarray) -> np.ndarray:
        """Return the u of one vector of scaled unknowns."""
        u = np.empty(len(scaled))
        for key, term in self.structure.terms.items():
            places = self.structure.places[key]
            u[places] = term.spherical(conditional.theta[key], scaled[places])
        return u

    def values(self, scaled: np.ndarray) -> InnerValues:
        """Return each row of some scaled unknowns on the user's scale."""
        coefficients = scaled[:, self._coefficient_span] @ self._to_coefficients.T
        effects = {key: scaled[:, self.structure.places[key]] for key in self._design.random}
        return InnerValues(coefficients, effects)

    def scaled_of_estimates(self, estimates: np.ndarray, params: np.ndarray) -> np.ndarray:
        """Return the scaled unknowns in a vector of estimates, given its h's ``params``."""
        scaled = np.empty(self.structure.size)
        for key, effects in self._design.effects(estimates).items():
            scaled[self.structure.places[key]] = effects
        from_prior_mean = estimates[self._positions] - params[self._positions]
        scaled[self._coefficient_span] = np.linalg.solve(self._to_coefficients, from_prior_mean)
        return scaled


class InnerNormal:
    """The normal approximation to u at one value of h.

    Attributes
    ----------
    point : Point
        f at the end of the search for its mode.
    mode : ndarray
        û.
    log_integral : float
        Laplace's approximation to log p(y | h).
    """

    def __init__(self, point: Point, log_constant: float) -> None:
        assert point.factor is not None
        self.point = point
        self.conditional = point.conditional
        self.factor: Cholesky = point.factor
        self.mode = point.x + point.step
        self._height = point.value + point.gradient @ point.step / 2  # f(û)
        log_det_ratio = point.conditional.precision.log_det - point.factor.log_det
        self.log_integral = self._height + log_det_ratio / 2 + log_constant

    @cached_property
    def shift(self) -> np.ndarray:
        """The mean of u less its mode, to first order in its skewness."""
        return mean_less_mode(self.point)

    @property
    def mean(self) -> np.ndarray:
        """The mean of u."""
        return self.mode + self.shift

    def deviations(self, rng: np.random.Generator, size: int) -> np.ndarray:
        """Return draws of u less its mean, as rows."""
        return self.factor.correlate(rng.standard_normal((len(self.mode), size))).T

    def squared_length(self, change: np.ndarray) -> float:
        """Return d' H d for a change d in u: its squared length in standard deviations."""
        conditional = self.conditional
        total = change @ conditional.structure.times(conditional.precision, change)
        eta_changes = conditional.z_lambda_u(change)
        for a, of_a in eta_changes.items():
            for b, of_b in eta_changes.items():
                total -= (self.point.rows.second_by(a, b) * of_a) @ of_b
        return total

    def log_excess(self, u: np.ndarray) -> float:
        """Return the log of the true joint density over the approximate one, at a value of u.

        It would be 0 everywhere if f were quadratic. The mean of its exponential, under this
        normal, is the true p(y | h) over Laplace's.
        """
        fall = self._height - self.conditional.evaluate(u).value
        return self.squared_length(u - self.mean) / 2 - fall
