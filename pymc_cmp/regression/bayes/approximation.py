"""A first normal approximation to the posterior, from the kernel alone or from draws."""

from typing import Any

import numpy as np
from scipy import linalg

from pymc_cmp.regression.bayes import correlations
from pymc_cmp.regression.bayes.bayesian_model import BayesianModel, Gaussian
from pymc_cmp.regression.bayes.coordinates import Bounds
from pymc_cmp.regression.bayes.priors import range_prior
from pymc_cmp.regression.likelihood.objective import Penalty
from pymc_cmp.regression.optimize import Maximum, maximize
from pymc_cmp.regression.terms.base import LINKS

# In standard deviations: a step over which a change of variables is linear.
_NUDGE = 1e-4
# An sd is sampled on a log scale near 0 and on its own above its mode, where its log would meet a
# wall. With fewer levels than this its tail is heavy instead, and the log scale reaches further.
_FEW_LEVELS = 10
# The sd or range of a smooth or a field is sampled as if it had this many.
_AS_IF = 3
# A rho, range or share starts no nearer to its prior's bound than this share of its sd. The map to
# the real line is flat at a bound, so the coordinates would be stretched without limit.
_LEAST_MARGIN = 0.1


def approximate(model: BayesianModel) -> tuple[Gaussian, Maximum]:
    """Maximise with the kernel alone, taking each prior as normal. Nothing is compiled."""
    design = model.design
    found = _penalised(model, 1.0)
    if model.has_tied_prior or (design.random and model.family.is_canonical):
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
    if design.random:
        centre, root = _with_covariances(model, centre, root)
    return _inside_bounds(model, centre, root), found


def from_draws(
    model: BayesianModel, values: dict[str, np.ndarray], effects: dict[str, np.ndarray]
) -> tuple[Gaussian, np.ndarray]:
    """Return the normal with the moments of some chains, and their mean as estimates."""
    parts = [values[name] for name in model.design.predictors if name in values]
    means: list[Any] = [x.mean(axis=(0, 1)) for x in parts]
    if effects:
        corr = np.moveaxis(values.get("corr", np.empty(0)), -1, 0)
        partial = correlations.to_partial(corr, model.covariances.sizes)
        parts += [values[name] for name in LINKS if name in values]
        parts += [np.arctanh(x)[..., None] for x in partial]
        means.append(model.covariances.theta({k: x.mean(axis=(0, 1)) for k, x in values.items()}))
        means += [effects[key].mean(axis=(0, 1)).ravel() for key in model.design.random]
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
    scales, (corr, ranges) = (
        np.ones(len(centre)),
        map(model.covariances.spans.get, ("corr", "range")),
    )
    converted[corr] = converted[corr].clip(-1, 1)
    scales[sd], scales[ranges] = converted[sd], converted[ranges]
    return converted, linalg.block_diag(root, np.diag(scales[sd.start :]) / 4)


def normal_prior(model: BayesianModel, name: str, nu: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and sd of a block's mixed coefficients, taking each prior as normal."""
    mean, sd = map(np.array, model.default_prior(name, nu))
    for prior in model.blocks[name].given:
        mean[prior.positions], sd[prior.positions] = prior.like_normal
    return mean, sd


def _penalised(model: BayesianModel, nu: float) -> Maximum:
    blocks = {name: model.blocks[name] for name in model.design.predictors}
    mean, sd = np.hstack([normal_prior(model, name, nu) for name in blocks])
    if np.isinf(sd).all() and not model.design.random:
        return maximize(model.design, model.family)
    scaled = linalg.block_diag(*(block.mixing for block in blocks.values())) / sd[:, None]

    def penalty(params: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        z = scaled @ params - mean / sd
        return -z @ z / 2, -z @ scaled, -scaled.T @ scaled

    whole = _with_theta(model, penalty, nu) if model.design.random else penalty
    return maximize(model.design, model.family, penalty=whole)


def _with_theta(model: BayesianModel, penalty: Penalty, nu: float) -> Penalty:
    """Add the default prior of the sds, and a term that keeps them from 0 as their logs would."""
    design, covariances, rows = model.design, model.covariances, list[Any]()
    sds, start = model.default_prior("sd", nu)[1], len(design.layout.names)
    for key, term in design.random.items():
        own = sds[[k == key for k, _ in covariances.terms]]
        if grouping := design.groups.get(key):
            rows += [(i == j, 0, own[i]) for i, j in zip(*grouping.entries, strict=True)]
            continue
        for moves, (_, _, ends) in zip(term.lambda_derivatives, term.hyperparameters, strict=True):
            # A uniform rho is nearly a standard normal in θ.
            rows.append(
                (True, 0, own[0])
                if moves.any()
                else (False, *(range_prior(ends) if ends else (0, 1)))
            )
    is_scale, mean, sd = np.array(rows).T

    def whole(params: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        (value, slope, curvature), theta = penalty(params[:start]), params[start:]
        scales, z = np.where(is_scale, theta, 1), (theta - mean) / sd
        return (
            value + np.log(np.abs(scales)).sum() - z @ z / 2,
            np.concatenate([slope, is_scale / scales - z / sd]),
            linalg.block_diag(curvature, np.diag(-is_scale / scales**2 - sd**-2)),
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
    groups, spans = model.design.groups, model.covariances.spans
    levels = np.array(
        [len(groups[k].levels) if k in groups else _AS_IF for k, _ in model.covariances.terms]
    )
    margin = np.minimum(scale, (upper - lower) / 4)
    margin[sd] = np.minimum(margin[sd], centre[sd])
    scale[sd] = centre[sd] * (1 + (_FEW_LEVELS / levels) ** 2)
    shapes, hyper = slice(sd.stop, spans["corr"].start), slice(sd.start, spans["corr"].start)
    room = np.minimum(centre - lower, upper - centre)[shapes]
    nearer = np.clip(room, _LEAST_MARGIN * margin[shapes], margin[shapes])
    margin[shapes] = np.where(room > 0, nearer, margin[shapes])
    scale[shapes], scale[spans["range"]] = 1, centre[spans["range"]] * (_FEW_LEVELS / _AS_IF) ** 2
    bounds = Bounds(lower, upper, np.minimum(scale, (upper - lower) / 4))
    if bounds.is_open:
        return Gaussian(centre, root, bounds)
    inside = lower + margin, upper - margin
    move = np.clip(centre, *inside) - centre
    # Let the coefficients that are correlated with the moved ones follow them.
    centre = centre + root @ np.linalg.lstsq(root[move != 0], move[move != 0])[0]
    free, slopes = bounds.from_value(np.clip(centre, *inside)), np.ones(len(root))
    slopes[hyper] = bounds.slope(free)[hyper]
    return Gaussian(free, root / slopes[:, None], bounds)
