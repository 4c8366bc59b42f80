"""A first normal approximation to the posterior, from the kernel alone or from draws."""

from typing import Any

import numpy as np
from scipy import linalg

from pymc_cmp.regression.bayes import correlations
from pymc_cmp.regression.bayes.bayesian_model import BayesianModel, Gaussian
from pymc_cmp.regression.bayes.coordinates import Bounds
from pymc_cmp.regression.likelihood.objective import Penalty
from pymc_cmp.regression.optimize import Maximum, maximize

# In standard deviations: a step over which a change of variables is linear.
_NUDGE = 1e-4
# An sd is sampled on a log scale near 0 and on its own above its mode, where its log would meet a
# wall. With fewer levels than this its tail is heavy instead, and the log scale reaches further.
_FEW_LEVELS = 10


def approximate(model: BayesianModel) -> tuple[Gaussian, Maximum]:
    """Maximise with the kernel alone, taking each prior as normal. Nothing is compiled."""
    design = model.design
    found = _penalised(model, 1.0)
    if model.has_tied_prior or (design.groups and model.family.is_canonical):
        phi = np.broadcast_to(design.at(found.estimates)["phi"], design.weights.shape)
        found = _penalised(model, np.exp(np.clip(np.average(phi, weights=design.weights), -5, 5)))
    centre, root = np.nan_to_num(found.params, neginf=-10, posinf=10), found.root
    if found.status != "converged":  # Fall back on the information of a Poisson at the mean count.
        information = {"mu": design.weights @ design.response}
        root = linalg.block_diag(
            *(
                predictor.basis.r_inverse / np.sqrt(information.get(name, design.nobs / 2))
                for name, predictor in design.predictors.items()
            )
        )
    if design.groups:
        centre, root = _with_covariances(model, centre, root)
    return _inside_bounds(model, centre, root), found


def from_draws(
    model: BayesianModel, values: dict[str, np.ndarray], effects: dict[str, np.ndarray]
) -> tuple[Gaussian, np.ndarray]:
    """Return the normal with the moments of some chains, and their mean as estimates."""
    parts = [values[name] for name in model.design.predictors if name in values]
    means: list[Any] = [x.mean(axis=(0, 1)) for x in parts]
    if effects:
        sd, corr = values["sd"], np.moveaxis(values.get("corr", np.empty(0)), -1, 0)
        partial = correlations.to_partial(corr, model.covariances.sizes)
        parts += [sd, *(np.arctanh(x)[..., None] for x in partial)]
        means.append(model.covariances.theta(sd.mean(axis=(0, 1)), [x.mean() for x in corr]))
        means += [effects[key].mean(axis=(0, 1)).ravel() for key in model.design.groups]
    draws = np.concatenate(parts, axis=-1).reshape(-1, model.design.layout.size)
    root = np.linalg.qr(draws - draws.mean(axis=0), "r").T / np.sqrt(len(draws))
    return _inside_bounds(model, draws.mean(axis=0), root), np.concatenate(means)


def _with_covariances(
    model: BayesianModel, centre: np.ndarray, root: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Carry a normal approximation from θ to the sds and correlations."""
    convert, sd = model.covariances.from_theta, model.covariances.spans["sd"]
    converted = convert(centre)
    if len(root) == len(centre):
        rises = [convert(centre + _NUDGE * axis) - converted for axis in root.T]
        return converted, np.column_stack(rises) / _NUDGE
    # The search failed, and left no curvature.
    converted[sd] = np.maximum(converted[sd], _NUDGE * model.blocks["sd"].sd)
    converted[sd.stop :] = converted[sd.stop :].clip(-1, 1)
    scales = np.concatenate([converted[sd], np.ones(len(centre) - sd.stop)])
    return converted, linalg.block_diag(root, np.diag(scales) / 4)


def _penalised(model: BayesianModel, nu: float) -> Maximum:
    normals = []
    blocks = {name: model.blocks[name] for name in model.design.predictors}
    for name, block in blocks.items():
        mean, sd = map(np.array, model.default_prior(name, nu))
        for prior in block.given:
            mean[prior.positions], sd[prior.positions] = prior.like_normal
        normals.append([mean, sd])
    mean, sd = np.hstack(normals)
    if np.isinf(sd).all() and not model.design.groups:
        return maximize(model.design, model.family)
    scaled = linalg.block_diag(*(block.mixing for block in blocks.values())) / sd[:, None]

    def penalty(params: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        z = scaled @ params - mean / sd
        return -z @ z / 2, -z @ scaled, -scaled.T @ scaled

    whole = _with_theta(model, penalty, nu) if model.design.groups else penalty
    return maximize(model.design, model.family, penalty=whole)


def _with_theta(model: BayesianModel, penalty: Penalty, nu: float) -> Penalty:
    """Add the default prior of the sds, and a term that keeps them from 0 as their logs would."""
    groups, start = model.design.groups.values(), len(model.design.layout.names)
    scales = np.split(model.default_prior("sd", nu)[1], np.cumsum([g.shape[1] for g in groups]))
    precision = (
        np.concatenate([s[g.entries[0]] for g, s in zip(groups, scales, strict=False)]) ** -2
    )
    is_diagonal = np.concatenate([np.equal(*g.entries) for g in groups])

    def whole(params: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        (value, slope, curvature), theta = penalty(params[:start]), params[start:]
        diagonal = np.where(is_diagonal, theta, 1)
        return (
            value + np.log(np.abs(diagonal)).sum() - precision @ theta**2 / 2,
            np.concatenate([slope, is_diagonal / diagonal - precision * theta]),
            linalg.block_diag(curvature, np.diag(-1.0 * is_diagonal / diagonal**2 - precision)),
        )

    return whole


def _inside_bounds(model: BayesianModel, centre: np.ndarray, root: np.ndarray) -> Gaussian:
    """Move into the priors' support, and from there to the unbounded space."""
    lower, upper = np.outer([-np.inf, np.inf], np.ones(len(centre)))
    sd, scale = model.covariances.spans["sd"], np.linalg.norm(root, axis=1)
    lower[sd] = 0
    for name, block in model.blocks.items():
        for prior in block.given:
            span = model.spans[name]
            lower[span][prior.positions], upper[span][prior.positions] = prior.support
    levels = np.array([model.design.groups[key].shape[0] for key, _ in model.covariances.terms])
    margin = np.minimum(scale, (upper - lower) / 4)
    margin[sd] = np.minimum(margin[sd], centre[sd])
    scale[sd] = centre[sd] * (1 + (_FEW_LEVELS / levels) ** 2)
    bounds = Bounds(lower, upper, np.minimum(scale, (upper - lower) / 4))
    if bounds.is_open:
        return Gaussian(centre, root, bounds)
    inside = lower + margin, upper - margin
    move = np.clip(centre, *inside) - centre
    # Let the coefficients that are correlated with the moved ones follow them.
    centre = centre + root @ np.linalg.lstsq(root[move != 0], move[move != 0])[0]
    free, slopes = bounds.from_value(np.clip(centre, *inside)), np.ones(len(root))
    slopes[sd] = bounds.slope(free)[sd]
    return Gaussian(free, root / slopes[:, None], bounds)
