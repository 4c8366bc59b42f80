"""A first normal approximation to the posterior, from the kernel alone or from draws.

From the kernel it takes three steps, and compiles nothing.

1. Maximise the likelihood, with each prior taken as normal and so as a quadratic penalty.
2. Carry the maximum and its covariance from θ to the sds and correlations.
3. Move the maximum inside the priors' bounds, and from there to the free scale.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_cmp.regression.bayes import correlations
from pymc_cmp.regression.bayes.coordinates import Bounds, Centre, Gaussian
from pymc_cmp.regression.bayes.density import Points
from pymc_cmp.regression.bayes.priors import BayesianModel
from pymc_cmp.regression.bayes.priors.defaults import of_log_range
from pymc_cmp.regression.likelihood.objective import Penalty
from pymc_cmp.regression.optimize import Maximum, maximize
from pymc_cmp.regression.terms.base import LINKS

# A coefficient that has run off to infinity starts this far out instead.
_FAR_COEFFICIENT = 10
# Priors are tied to the nu of a phi no further from 0 than this.
_FAR_PHI = 5
# In standard deviations: a step over which a change of variables is linear.
_NUDGE = 1e-4
# An sd is sampled on a log scale near 0 and on its own above its mode, where its log would meet a
# wall. With fewer levels than this its tail is heavy instead, and the log scale reaches further.
_FEW_LEVELS = 10
# The sd or range of a smooth or a field is sampled as if it had this many levels.
_AS_IF_LEVELS = 3
# A rho, range or share starts no nearer to its prior's bound than this share of its sd. The map to
# the real line is flat at a bound, so the coordinates would be stretched without limit.
_LEAST_MARGIN = 0.1


class _Normal(NamedTuple):
    """A normal over the parameters on their own scale, with the covariance ``root @ root.T``."""

    centre: np.ndarray
    root: np.ndarray


class _ThetaPrior(NamedTuple):
    """The normal that stands for the prior of an entry of θ, and whether the entry is a scale."""

    is_scale: bool
    mean: float
    sd: float


def approximate(posterior: BayesianModel) -> tuple[Gaussian, Maximum]:
    """Return a first approximation, and the penalised maximum that it comes from."""
    design = posterior.design
    maximum = _penalised_maximum(posterior, nu=1.0)
    # Default priors of the mean's coefficients and sds scale with nu, so search again at its own.
    if posterior.has_tied_prior or (design.random and posterior.family.is_canonical):
        phi = np.broadcast_to(design.at(maximum.estimates)["phi"], design.weights.shape)
        average_phi = np.clip(np.average(phi, weights=design.weights), -_FAR_PHI, _FAR_PHI)
        maximum = _penalised_maximum(posterior, nu=np.exp(average_phi))

    centre = np.nan_to_num(maximum.params, neginf=-_FAR_COEFFICIENT, posinf=_FAR_COEFFICIENT)
    root = maximum.root if maximum.status == "converged" else _rough_root(posterior)
    normal = _Normal(centre, root)
    if design.random:
        normal = _from_theta(posterior, normal)
    return _on_free_scale(posterior, normal), maximum


def centre_of_draws(posterior: BayesianModel, draws: Points) -> Centre:
    """Return the centre that has the moments of some draws, whose first axes are chain and draw."""
    design = posterior.design
    values = draws.values
    means = {name: block.mean(axis=(0, 1)) for name, block in values.items()}
    parameters = [values[name] for name in (*design.predictors, *LINKS) if name in values]
    if "corr" in values:
        corr = np.moveaxis(values["corr"], -1, 0)
        partial = correlations.to_partial(corr, posterior.covariances.sizes)
        parameters += [np.arctanh(entry)[..., None] for entry in partial]

    estimates = [means[name] for name in design.predictors if name in means]
    if design.random:
        estimates.append(np.array(posterior.covariances.theta(means)))
        estimates += [draws.effects[key].mean(axis=(0, 1)).ravel() for key in design.random]

    pooled = np.concatenate(parameters, axis=-1).reshape(-1, design.layout.size)
    centre = pooled.mean(axis=0)
    root = np.linalg.qr(pooled - centre, "r").T / np.sqrt(len(pooled))
    gaussian = _on_free_scale(posterior, _Normal(centre, root))
    return Centre(gaussian, posterior.family, np.concatenate(estimates))


# Step 1: the penalised maximum


def _penalised_maximum(posterior: BayesianModel, nu: float) -> Maximum:
    """Maximise the likelihood times normal priors, with any that are tied taken at this nu."""
    design = posterior.design
    mean, sd = np.hstack([posterior.normal_prior(name, nu) for name in design.predictors])
    if np.isinf(sd).all() and not design.random:
        return maximize(design, posterior.family)
    mixing = linalg.block_diag(*(posterior.blocks[name].mixing for name in design.predictors))
    scaled = mixing / sd[:, None]

    def penalty(coefficients: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        z = scaled @ coefficients - mean / sd
        return -z @ z / 2, -z @ scaled, -scaled.T @ scaled

    whole = _with_theta(posterior, penalty, nu) if design.random else penalty
    return maximize(design, posterior.family, penalty=whole)


def _with_theta(posterior: BayesianModel, of_coefficients: Penalty, nu: float) -> Penalty:
    """Add the default prior of θ, and the log of each scale, which keeps it from 0."""
    n_coefficients = len(posterior.design.layout.names)
    is_scale, mean, sd = np.array(list(_theta_priors(posterior, nu))).T

    def penalty(params: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        value, gradient, hessian = of_coefficients(params[:n_coefficients])
        theta = params[n_coefficients:]
        scales = np.where(is_scale, theta, 1)
        z = (theta - mean) / sd
        return (
            value + np.log(np.abs(scales)).sum() - z @ z / 2,
            np.concatenate([gradient, is_scale / scales - z / sd]),
            linalg.block_diag(hessian, np.diag(-is_scale / scales**2 - sd**-2)),
        )

    return penalty


def _theta_priors(posterior: BayesianModel, nu: float) -> Iterator[_ThetaPrior]:
    """Yield a normal for each entry of θ, which is about as wide as its default prior."""
    design = posterior.design
    all_sds = np.asarray(posterior.default_prior("sd", nu)[1])
    for key, term in design.random.items():
        sds = all_sds[[sd.key == key for sd in posterior.covariances.sds]]
        if key in design.groups:
            for i, j in zip(*design.groups[key].entries, strict=True):
                yield _ThetaPrior(i == j, 0, sds[i])
            continue
        for derivative, (_, _, ends) in zip(
            term.lambda_derivatives, term.hyperparameters, strict=True
        ):
            if derivative.any():  # The entry stands in Λ, so it is an sd.
                yield _ThetaPrior(True, 0, sds[0])
            elif ends:
                yield _ThetaPrior(False, *of_log_range(ends))
            else:  # A uniform rho is nearly a standard normal in θ.
                yield _ThetaPrior(False, 0, 1)


def _rough_root(posterior: BayesianModel) -> np.ndarray:
    """Return a root of the coefficients' covariance, for when the search has left none.

    The mean has the information of a Poisson at the mean count, and the others half a unit a row.
    """
    design = posterior.design
    blocks = []
    for name, predictor in design.predictors.items():
        information = design.weights @ design.response if name == "mu" else design.nobs / 2
        blocks.append(predictor.basis.r_inverse / np.sqrt(information))
    return linalg.block_diag(*blocks)


# Step 2: from θ to the hyperparameters


def _from_theta(posterior: BayesianModel, normal: _Normal) -> _Normal:
    """Carry a normal from θ to the sds and correlations, by the delta method."""
    convert = posterior.covariances.from_theta
    centre = convert(normal.centre)
    if len(normal.root) == len(centre):
        rises = [convert(normal.centre + _NUDGE * axis) - centre for axis in normal.root.T]
        return _Normal(centre, np.column_stack(rises) / _NUDGE)

    # The search failed, so the root is of the coefficients alone. Each sd and range is taken as
    # known to a quarter of itself, and any other hyperparameter to a quarter.
    spans = posterior.covariances.spans
    centre[spans["sd"]] = np.maximum(centre[spans["sd"]], _NUDGE * posterior.blocks["sd"].sd)
    centre[spans["corr"]] = centre[spans["corr"]].clip(-1, 1)
    sizes = np.ones(len(centre))
    for name in ("sd", "range"):
        sizes[spans[name]] = centre[spans[name]]
    of_hyperparameters = np.diag(sizes[spans["sd"].start :]) / 4
    return _Normal(centre, linalg.block_diag(normal.root, of_hyperparameters))


# Step 3: to the free scale


def _on_free_scale(posterior: BayesianModel, normal: _Normal) -> Gaussian:
    """Move a normal into the priors' support, and from there to the free scale."""
    centre, root = normal
    lower, upper = _support(posterior)
    scale = np.minimum(_bending_scales(posterior, normal), (upper - lower) / 4)
    bounds = Bounds(lower, upper, scale)
    if bounds.is_open:
        return Gaussian(centre, root, bounds)

    margin = _margins(posterior, normal, lower, upper)
    move = np.clip(centre, lower + margin, upper - margin) - centre
    # Let the parameters that are correlated with the moved ones follow them.
    is_moved = move != 0
    centre = centre + root @ np.linalg.lstsq(root[is_moved], move[is_moved])[0]
    free = np.asarray(bounds.from_value(np.clip(centre, lower + margin, upper - margin)))

    spans = posterior.covariances.spans
    bounded_hyperparameters = slice(spans["sd"].start, spans["corr"].start)
    slopes = np.ones(len(root))
    slopes[bounded_hyperparameters] = bounds.slope(free)[bounded_hyperparameters]
    return Gaussian(free, root / slopes[:, None], bounds)


def _support(posterior: BayesianModel) -> tuple[np.ndarray, np.ndarray]:
    """Return the lower and the upper bound of each parameter."""
    size = posterior.design.layout.size
    lower = np.full(size, -np.inf)
    upper = np.full(size, np.inf)
    lower[posterior.covariances.spans["sd"]] = 0
    for name, block in posterior.blocks.items():
        for prior in block.given:
            places = [posterior.spans[name].start + j for j in prior.positions]
            lower[places], upper[places] = prior.support
    return lower, upper


def _field_shapes(posterior: BayesianModel) -> slice:
    """Return the places of the rhos, the ranges and the shares."""
    spans = posterior.covariances.spans
    return slice(spans["sd"].stop, spans["corr"].start)


def _bending_scales(posterior: BayesianModel, normal: _Normal) -> np.ndarray:
    """Return the distance from its bound within which each parameter's free scale bends."""
    groups = posterior.design.groups
    spans = posterior.covariances.spans
    n_levels = np.array(
        [
            len(groups[key].levels) if key in groups else _AS_IF_LEVELS
            for key, _ in posterior.covariances.sds
        ]
    )
    scales = np.linalg.norm(normal.root, axis=1)
    scales[spans["sd"]] = normal.centre[spans["sd"]] * (1 + (_FEW_LEVELS / n_levels) ** 2)
    scales[_field_shapes(posterior)] = 1
    scales[spans["range"]] = normal.centre[spans["range"]] * (_FEW_LEVELS / _AS_IF_LEVELS) ** 2
    return scales


def _margins(
    posterior: BayesianModel, normal: _Normal, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """Return how far inside its bounds each parameter must start: at most one of its sds."""
    centre = normal.centre
    margins = np.minimum(np.linalg.norm(normal.root, axis=1), (upper - lower) / 4)
    sds = posterior.covariances.spans["sd"]
    margins[sds] = np.minimum(margins[sds], centre[sds])

    # A field's shape that is already inside stays where it is, unless it is very near the bound.
    shapes = _field_shapes(posterior)
    room = np.minimum(centre - lower, upper - centre)[shapes]
    nearer = np.clip(room, _LEAST_MARGIN * margins[shapes], margins[shapes])
    margins[shapes] = np.where(room > 0, nearer, margins[shapes])
    return margins
