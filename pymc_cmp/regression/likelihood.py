"""Maximise the likelihood of a design, with or without a penalty."""

from collections.abc import Callable
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
from scipy.linalg import lapack

from pymc_cmp import kernel
from pymc_cmp.kernel import Parametrisation
from pymc_cmp.regression import newton
from pymc_cmp.regression.design import TrainingDesign
from pymc_cmp.regression.newton import Point
from pymc_cmp.regression.predictor import Predictor

Penalty = Callable[[np.ndarray], tuple[float, np.ndarray, np.ndarray]]
"""Maps the parameters to a term added to the log-likelihood, its gradient and its Hessian."""

# Far from the maximum the likelihood is close to exponential in phi, and Newton's step too long.
_MAX_PHI_STEP = 1.0
# The probability of a zero rises to CMPmu's edge with an infinite slope. A search that brings a
# zero this close seldom leaves again, and each further step is slow.
_CUSP = 1e-3
# At a true maximum the next step is far below this, in units of the linear predictors. On the way
# to a maximum at infinity the function levels off, but the steps stay long.
_DRIFT = 1e-3
# A direction is flat when its standard error exceeds 100, in the same units.
_FLAT = 1e-4
# The relative rounding error of the terms that cancel in a log probability.
_ROUNDING = 1e-14


class Maximum(NamedTuple):
    """Where the search ended.

    Attributes
    ----------
    params : ndarray
        In the order of ``design.names``.
    value : float
        The log-likelihood, plus the penalty.
    root : ndarray
        ``root @ root.T`` is the inverse of the observed information, flat directions left out.
    determined : ndarray of bool
        The parameters for which that covariance means something.
    status : {"converged", "boundary", "stalled"}
        "boundary" means that the value is the supremum, but some parameter is infinite there.
    """

    params: np.ndarray
    value: float
    root: np.ndarray
    determined: np.ndarray
    status: Literal["converged", "boundary", "stalled"]


def maximize(
    design: TrainingDesign,
    family: Parametrisation,
    *,
    penalty: Penalty | None = None,
    start: np.ndarray | None = None,
) -> Maximum:
    """Maximise the log-likelihood plus ``penalty``, from ``start`` or from the Poisson fit.

    It neither warns nor raises when the search fails: read the ``status``.
    """
    surface = _Surface(design, family, penalty)
    with np.errstate(all="ignore"):
        point = None if start is None else surface.profile(surface.coordinates(start))
        if point is None or not point.is_finite or surface.is_past_edge(point.x):
            point = surface.start()
        point, is_level = newton.ascend(surface.profile, point, limit=surface.limit)
        found = surface.conclude(point, is_level)
    if found.status == "converged" or penalty or family == Parametrisation.CMPmu:
        return found
    return _geometric_limit(design, family, found)


def _geometric_limit(design: TrainingDesign, family: Parametrisation, found: Maximum) -> Maximum:
    """Replace a search that was heading for nu = 0 by the fit at nu = 0."""
    if not (design.dispersion.is_shared and design.dispersion.columns and found.params[-1] < 0):
        return found
    geometric = replace(design, dispersion=Predictor.fixed(-np.inf, len(design.response)))
    limit = maximize(geometric, family, start=found.params[:-1])
    if limit.status != "converged" or limit.value < found.value - 1e-9 * abs(found.value):
        return found
    return Maximum(
        np.append(limit.params, -np.inf),
        limit.value,
        np.pad(limit.root, [(0, 1), (0, 0)]),
        np.append(limit.determined, False),
        "boundary",
    )


def poisson(design: TrainingDesign, tolerance: float = newton.TOLERANCE) -> Point:
    """Fit the Poisson regression, in the coordinates of ``design.mean.basis``."""
    q, offset = design.mean.basis.q, design.mean.offset
    y, weights = design.response, design.weights
    totals, constant = weights * y, weights @ design.log_factorial

    def evaluate(x: np.ndarray) -> Point:
        eta = q @ x + offset
        expected = weights * np.exp(eta)
        value = totals @ eta - expected.sum() - constant
        noise = _ROUNDING * (constant + abs(value))
        return Point(x, value, q.T @ (totals - expected), -(q.T * expected) @ q, noise)

    # Start from the weighted least-squares fit to the log counts.
    weighted = q.T * (weights * (y + 0.5))
    start = np.linalg.lstsq(weighted @ q, weighted @ (np.log(y + 0.5) - offset))[0]
    with np.errstate(all="ignore"):
        point = evaluate(start)
        # That fit all but ignores small counts, and may miss them by far.
        if not point.value > -1e3 * design.nobs:
            level = np.log((totals.sum() + 0.5) / design.nobs) - offset.max()
            flat = evaluate(design.mean.basis.project(np.full(len(y), level)))
            point = point if point.value > flat.value else flat
        return newton.ascend(evaluate, point, tolerance=tolerance)[0]


class _Surface:
    """The objective in the orthogonal coordinates of the two predictors."""

    def __init__(
        self, design: TrainingDesign, family: Parametrisation, penalty: Penalty | None
    ) -> None:
        self.design, self.family, self.penalty = design, family, penalty
        self.mean, self.dispersion = design.mean.basis, design.dispersion.basis
        self.split = split = len(design.mean.columns)
        size = split + len(design.dispersion.columns)
        self.to_params = np.zeros((size, size))
        self.to_params[:split, :split] = self.mean.r_inverse
        self.to_params[split:, split:] = self.dispersion.r_inverse
        self.is_weighted = design.nobs != len(design.response)
        self.is_zero = design.response == 0
        self.factorials = design.weights * design.log_factorial

    def coordinates(self, params: np.ndarray) -> np.ndarray:
        beta, gamma = np.split(np.asarray(params, dtype=float), [self.split])
        return np.concatenate([self.mean.r @ beta, self.dispersion.r @ gamma])

    def predictors(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        eta = self.mean.q @ x[: self.split] + self.design.mean.offset
        if self.design.dispersion.is_shared:
            return eta, self.design.dispersion.at(x[self.split :])
        return eta, self.dispersion.q @ x[self.split :] + self.design.dispersion.offset

    def is_past_edge(self, x: np.ndarray) -> bool:
        return self.family == Parametrisation.CMPmu and bool(
            edge_margin(*self.predictors(x)).min() <= 0
        )

    def evaluate(self, x: np.ndarray) -> Point:
        design, k = self.design, self.split
        eta, phi = self.predictors(x)
        rows = kernel.log_pmf(
            self.family, design.response, eta, phi, order=2, log_factorial=design.log_factorial
        )
        if self.is_weighted:
            rows *= design.weights
        logp, by_eta, by_phi, by_eta_eta, by_eta_phi, by_phi_phi = rows
        q, z = self.mean.q, self.dispersion.q
        value = logp.sum()
        noise = _ROUNDING * (np.sum(np.exp(phi) * self.factorials) + 100 * abs(value))
        gradient = np.concatenate([by_eta @ q, by_phi @ z])
        hessian = np.empty((len(x), len(x)))
        hessian[:k, :k] = (q.T * by_eta_eta) @ q
        hessian[k:, :k] = (z.T * by_eta_phi) @ q
        hessian[:k, k:] = hessian[k:, :k].T
        hessian[k:, k:] = (z.T * by_phi_phi) @ z
        if self.penalty:
            extra, slope, curvature = self.penalty(self.to_params @ x)
            value += extra
            gradient += slope @ self.to_params
            hessian += self.to_params.T @ curvature @ self.to_params
        return Point(x, float(value), gradient, hessian, noise)

    def profile(self, x: np.ndarray) -> Point:
        """Evaluate at ``x`` or, for CMP, near the best coefficients of log lam for its phi.

        CMP's likelihood is a narrow ridge along log lam = nu log(mean), which is curved in phi, so
        straight steps fall off it. For a fixed phi it is concave, and the way back is short.
        """
        point, k = self.evaluate(x), self.split
        if self.family != Parametrisation.CMP or k in (0, len(x)) or _is_on_ridge(point, k):
            return point
        seen = {}

        def restrict(whole: Point) -> Point:
            seen[whole.x[:k].tobytes()] = whole
            gradient, hessian = whole.gradient[:k], whole.hessian[:k, :k]
            return Point(whole.x[:k], whole.value, gradient, hessian, whole.noise)

        best, _ = newton.ascend(
            lambda head: restrict(self.evaluate(np.concatenate([head, x[k:]]))),
            restrict(point),
            limit=lambda part, _: 0.0 if _is_on_ridge(seen[part.x.tobytes()], k) else 1.0,
            tolerance=1e-6,
        )
        return seen[best.x.tobytes()]

    def limit(self, point: Point, step: np.ndarray) -> float:
        if self.family == Parametrisation.CMPmu and self.is_zero.any():
            margin = edge_margin(*self.predictors(point.x))[self.is_zero].min()
            if 0 < margin < _CUSP:
                return 0.0
        reach = np.abs(self.dispersion.q @ step[self.split :]).max()
        return _MAX_PHI_STEP / max(reach, _MAX_PHI_STEP)

    def start(self) -> Point:
        """Start from the Poisson fit, with the nu that its Pearson statistic suggests."""
        design = self.design
        fitted = poisson(design, tolerance=1.0)
        mu = np.exp(self.mean.q @ fitted.x + design.mean.offset)
        pearson = design.weights @ ((design.response - mu) ** 2 / np.maximum(mu, 1e-8))
        nu = np.clip(max(design.nobs - self.split, 1) / pearson, 1e-8, 100)
        if (
            self.family != Parametrisation.CMPmean
        ):  # Keep well inside CMPmu's edge, nu = 1 / (1 + 2 mu).
            nu = max(nu, 1 / (1 + mu.min()))

        def at(nu: float) -> Point:
            gamma = self.dispersion.project(np.log(nu) - design.dispersion.offset)
            x = np.concatenate([fitted.x, gamma])
            if self.family == Parametrisation.CMP:
                nus = np.exp(self.predictors(x)[1])
                log_lam = nus * np.log(np.maximum(mu + (nus - 1) / (2 * nus), mu / 2))
                x[: self.split] = self.mean.project(log_lam - design.mean.offset)
            return self.profile(x)

        point = at(nu)
        if point.is_finite and point.value >= fitted.value:
            return point
        plain = at(1.0)
        return point if point.is_finite and point.value > plain.value else plain

    def conclude(self, point: Point, is_level: bool) -> Maximum:
        params, size = self.to_params @ point.x, len(point.x)
        stalled = Maximum(
            params, point.value, np.full((size, size), np.nan), np.zeros(size, bool), "stalled"
        )
        if not is_level or self.is_past_edge(point.x):
            return stalled
        units = np.ones(size)
        if self.family == Parametrisation.CMP:  # log lam grows with nu, and its errors with it.
            units[: self.split] = max(1.0, float(np.linalg.norm(point.x[: self.split])))
        curvatures, axes = np.linalg.eigh(-point.hessian * np.outer(units, units))
        loadings = self.to_params * units @ axes
        is_still = np.abs(newton.direction(point) / units).max(initial=0) < _DRIFT
        if is_still and (curvatures > _FLAT**2).all():
            root = loadings / np.sqrt(curvatures)
            return Maximum(params, point.value, root, np.ones(size, bool), "converged")
        is_flat = curvatures < _FLAT
        if not is_flat.any() or curvatures.min() < -_FLAT:
            return stalled
        shares = np.linalg.norm(loadings[:, is_flat], axis=1) / np.linalg.norm(loadings, axis=1)
        root = loadings[:, ~is_flat] / np.sqrt(curvatures[~is_flat])
        return Maximum(params, point.value, root, shares < 1e-4, "boundary")


def _is_on_ridge(point: Point, k: int) -> bool:
    """Whether the best first ``k`` coordinates would leave CMP's curvature in phi much as it is.

    That curvature contains the slope in phi as a term, and the slope changes across the ridge.
    """
    cross = point.hessian[:k, k:]
    _, solved, failed = lapack.dposv(-point.hessian[:k, :k], cross)
    curvature = -(point.hessian[k:, k:] + cross.T @ solved).diagonal()
    return not failed and bool((np.abs(point.gradient[:k] @ solved) < 0.05 * curvature).all())


def edge_margin(eta: np.ndarray, phi: np.ndarray) -> np.ndarray:
    """Return lam ** (1 / nu) / mu for CMPmu: near 1 for large counts, and 0 at the edge."""
    with np.errstate(all="ignore"):
        return 1 - np.expm1(-phi) * np.exp(-np.maximum(eta, -700)) / 2
