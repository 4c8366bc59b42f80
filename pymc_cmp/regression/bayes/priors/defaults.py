"""The default priors. docs/bayesian.md states them for users.

Coefficients have independent normal priors on the effects of their columns, once each column has
been made orthogonal to those before it. Each sd is half-normal, each correlation matrix is LKJ, a
rho or a share is uniform, and a range is log-normal between the scales of the data.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.special import logsumexp

from pymc_cmp.regression.bayes.covariances import Covariances
from pymc_cmp.regression.design import TrainingDesign
from pymc_cmp.regression.families import Family
from pymc_cmp.regression.terms import Grouping

LKJ_SHAPE = 2.0
"""Unlike the uniform, this has no density where a correlation is 1 or -1."""

# The standard deviation of the average log mean. The family sets the other predictors'.
_MEAN_SCALE = 2.5
# The least standard deviation of a log range, however close together the data's scales are.
_LEAST_RANGE_SD = 0.5
# With a covariate this many sds from 0, slopes that vary need a correlation beyond 0.995 with the
# intercepts, which an LKJ prior all but rules out.
_FAR_ORIGIN = 10.0


class MixedNormals(NamedTuple):
    """The elements of ``mixing @ parameters`` are independent, with this ``mean`` and ``sd``."""

    mixing: np.ndarray
    mean: np.ndarray
    sd: np.ndarray


def of_coefficients(design: TrainingDesign, family: Family, name: str) -> MixedNormals:
    """Return the default prior of a predictor's coefficients.

    Independent priors on the raw coefficients would say a great deal about ``year + I(year^2)``
    or ``g * year``, whose coefficients must be large to cancel. So with X = Q R, where the columns
    of Q are orthonormal under the weights, the priors are on R β. Each row of R is divided by its
    diagonal entry, so that a prior is in the units of its own coefficient.
    """
    predictor = design.predictors[name]
    level, scale = _level_and_scale(design, family, name)
    q, r, _ = predictor.basis
    if not predictor.columns:
        return MixedNormals(np.empty((0, 0)), np.empty(0), np.empty(0))

    # The basis ignores the weights. Give each column of Q a weighted mean square of 1.
    shares = design.weights / design.weights.sum()
    root = np.linalg.cholesky((q.T * shares) @ q)
    q = linalg.solve_triangular(root, q.T, lower=True).T
    r = root.T @ r
    # Two standard deviations of a column move the predictor by about `scale`, unless that would
    # let an outlying row move by more than twice as much.
    divisor = np.maximum(2, np.abs(q).max(axis=0) / 2)
    divisor[predictor.terms.get("Intercept", [])] = 1
    unit = r.diagonal()  # Up to sign, the root mean square that earlier columns leave of each.
    return MixedNormals(
        mixing=r / unit[:, None],
        mean=level * (shares @ q) / unit,  # The nearest to a predictor of `level` in every row.
        sd=scale / divisor / np.abs(unit),
    )


def _level_and_scale(design: TrainingDesign, family: Family, name: str) -> tuple[float, float]:
    """Return the prior mean and sd of a predictor's average, less its offset."""
    offset = design.predictors[name].offset
    if name != "mu":
        level, scale = family.prior(name, design)
        return level - np.average(offset, weights=design.weights), scale
    weights = design.weights
    if "psi" in design.predictors:  # It accounts for the zeros, so the rate is that of the rest.
        weights = weights * (design.response > 0)
    log_rate = np.log(weights @ design.response) - logsumexp(offset, b=weights)
    return log_rate, _MEAN_SCALE


def of_sds(design: TrainingDesign, family: Family) -> MixedNormals:
    """Return the normals whose positive halves are the default priors of the sds."""

    def scale_of(predictor: str) -> float:
        return _MEAN_SCALE if predictor == "mu" else family.prior(predictor, design)[1]

    scales: list[float] = []
    for grouping in design.groups.values():
        scales += list(_column_scales(grouping, design.weights, scale_of(grouping.predictor)))
    for term in design.structured.values():
        # to_theta[0, 0] is the sd at which the term moves its predictor by about 1.
        scale = scale_of(term.predictor) * term.to_theta[0, 0]
        scales += [scale for variable, _, _ in term.hyperparameters if variable == "sd"]
    return MixedNormals(np.eye(len(scales)), np.zeros(len(scales)), np.array(scales))


def _column_scales(grouping: Grouping, weights: np.ndarray, scale: float) -> np.ndarray:
    """Return the sds of effects at which two sds of each column move the predictor by ``scale``."""
    divisor = np.where(np.equal(grouping.columns, "Intercept"), 1, 2)
    weighted = replace(grouping, matrix=grouping.matrix * np.sqrt(weights)[:, None])
    # The sd of each column's effect, if those of the orthonormal columns have sds of 1.
    units = np.linalg.norm(weighted.whitening, axis=1) * np.sqrt(weights.mean())
    return scale / divisor * units


def of_log_range(ends: tuple[float, ...]) -> tuple[float, float]:
    """Return the mean and sd of a log range that has about 95% of its prior between two ends."""
    low, high = np.log(ends)
    return (low + high) / 2, max((high - low) / 4, _LEAST_RANGE_SD)


def far_origin(covariances: Covariances, default_sds: list[int]) -> str | None:
    """Return a warning's text if default priors are on levels' intercepts far from all the data.

    ``default_sds`` has the positions of the sds whose priors are the default.
    """
    for j in default_sds:
        key, column = covariances.sds[j]
        grouping = covariances.design.groups.get(key)
        if grouping is None or column != "Intercept" or grouping.columns[0] != column:
            continue
        # For one covariate this norm is sqrt(1 + (mean / sd)²). The rest of the first column has
        # the multiples of the covariates that best imitate the intercept.
        is_far = np.linalg.norm(grouping.whitening[0]) > _FAR_ORIGIN
        links_to_slopes = np.abs(grouping.whitening[1:, 0])
        if is_far and links_to_slopes.any():
            distances = links_to_slopes * grouping.matrix.std(axis=0)[1:]
            slope = grouping.columns[1 + np.argmax(distances)]
            return (
                f"The intercepts of {key!r} are those at {slope!r} = 0, far from the data, so "
                "the default priors shrink the slopes' sd towards 0. Centre that covariate, "
                f"as in (1 + center({slope}) | {grouping.factor})."
            )
    return None
