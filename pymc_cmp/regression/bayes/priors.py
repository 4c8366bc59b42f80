"""The priors of a regression: the defaults, and how the user's own replace them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import linalg
from scipy.special import logsumexp

from pymc_cmp._messages import listing, suggestion
from pymc_cmp._private.pymc import (
    MeasurableOp,
    ParameterValueError,
    change_dist_size,
    rvs_in_graph,
    support_point,
)
from pymc_cmp.regression.bayes.coefficients import evaluate
from pymc_cmp.regression.bayes.covariances import Covariances
from pymc_cmp.regression.bayes.names import covariance_labels, variable
from pymc_cmp.regression.design import TrainingDesign
from pymc_cmp.regression.families import Family
from pymc_cmp.regression.formula import Predictor, canonical

# The default standard deviation of the average log mean. The family sets the other predictors'.
_MEAN_SCALE = 2.5
# The default LKJ shape. Unlike the uniform, it has no density where a correlation is 1 or -1.
_ETA = 2.0
# With a covariate this many sds from 0, slopes that vary need a correlation beyond 0.995 with the
# intercepts, which an LKJ prior all but rules out.
_FAR_ORIGIN = 10.0
_EXAMPLE = "as in priors={'x': pm.Normal.dist(0, 1), 'phi': 'flat'}"


@dataclass(frozen=True, eq=False)
class UserPrior:
    """A prior that the user gave for some coefficients; ``dist`` has one element for each."""

    positions: list[int]
    dist: TensorVariable

    @cached_property
    def support(self) -> tuple[Any, Any]:
        """The lower and upper bounds, read from the transform that PyMC would sample with."""
        transform = _default_transform(self.dist)
        if transform is None:
            return -np.inf, np.inf
        if isinstance(transform, type(pm.distributions.transforms.circular)):
            return -np.pi, np.pi
        far = np.outer([-1e300, 1e300], np.ones(len(self.positions)))
        ends = evaluate(transform.backward(pt.constant(far), *self.dist.owner.inputs))
        return ends.min(axis=0), ends.max(axis=0)

    def fresh(self) -> TensorVariable:
        """Return a copy with its own random generator."""
        return change_dist_size(self.dist, (), expand=True)

    @cached_property
    def like_normal(self) -> tuple[Any, Any]:
        """The mean and standard deviation of a normal with about the same quartiles."""
        if isinstance(self.dist.owner.op, (pm.Flat, pm.HalfFlat)):
            return 0.0, np.inf
        if isinstance(self.dist.owner.op, pm.Normal):
            mean, sd = self.dist.owner.inputs[2:]
            return evaluate(mean), evaluate(sd)
        many = change_dist_size(self.dist, (1000,), expand=True)
        draws = pm.draw(many, random_seed=0, mode="FAST_COMPILE")
        low, middle, high = np.quantile(draws, [0.25, 0.5, 0.75], axis=0)
        return middle, (high - low) / 1.349


class Block(NamedTuple):
    """The prior of one predictor's coefficients.

    The elements of ``mixing @ coefficients`` that are ``default`` are independent normals with
    this ``mean`` and ``sd``. The rest are coefficients as they stand, and have the ``given``
    priors. ``mixing`` is triangular with a unit diagonal, so it needs no Jacobian.
    """

    mixing: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    default: list[int]
    given: list[UserPrior]


class CovariancePriors(NamedTuple):
    """The prior of the groupings' sds, whose defaults are half-normal; each correlation's shape."""

    sds: Block
    etas: np.ndarray
    given_etas: list[int]


def resolve(
    priors: Any, design: TrainingDesign, family: Family
) -> tuple[dict[str, Block], CovariancePriors]:
    """Return the priors of the predictors and of the groupings; raise if they do not fit."""
    given, weights, blocks = _assign(priors, design), design.weights, {}
    for name, span in design.layout.slices.items():
        predictor = design.predictors[name]
        if (
            name == "mu"
        ):  # The log of the counts' rate; where psi accounts for the zeros, of the rest.
            counted = weights * (design.response > 0) if "psi" in design.predictors else weights
            level = np.log(counted @ design.response) - logsumexp(predictor.offset, b=counted)
            scale = _MEAN_SCALE
        else:
            level, scale = family.prior(name, design)
            level -= np.average(predictor.offset, weights=weights)
        own = [
            UserPrior([j - span.start for j in positions], dist)
            for positions, dist in given
            if span.start <= positions[0] < span.stop
        ]
        taken = [j for prior in own for j in prior.positions]
        mixing, mean, sd = _defaults(predictor, weights, level, scale)
        mixing[taken] = np.eye(len(mean))[taken]
        blocks[name] = Block(mixing, mean, sd, [j for j in range(len(mean)) if j not in taken], own)
    return blocks, _covariance_priors(given, design, family)


def _covariance_priors(
    given: list[tuple[list[int], Any]], design: TrainingDesign, family: Family
) -> CovariancePriors:
    covariances, scales = Covariances(design), list[float]()
    for grouping in design.groups.values():
        name = grouping.predictor
        scale = _MEAN_SCALE if name == "mu" else family.prior(name, design)[1]
        # As for a coefficient, two sds of a column move the predictor by about `scale`.
        divisor = np.where(np.equal(grouping.columns, "Intercept"), 1, 2)
        weighted = replace(grouping, matrix=grouping.matrix * np.sqrt(design.weights)[:, None])
        units = np.linalg.norm(weighted.whitening, axis=1) * np.sqrt(design.weights.mean())
        scales += list(scale / divisor * units)
    (sd, corr), own = covariances.spans.values(), []
    etas, given_etas = np.full(len(covariances.pairs), _ETA), list[int]()
    for positions, dist in given:
        if positions[0] >= corr.start:
            given_etas += (places := [j - corr.start for j in positions])
            etas[places] = dist
        elif positions[0] >= sd.start:
            is_flat = isinstance(dist.owner.op, pm.Flat)
            dist = pm.HalfFlat.dist(shape=len(positions)) if is_flat else dist
            own.append(UserPrior([j - sd.start for j in positions], dist))
            if np.min(own[-1].support[0]) < 0:
                key, column = covariances.terms[own[-1].positions[0]]
                raise ValueError(
                    f"The prior for 'sd[{column}|{key}]' must not allow negative values. Use one "
                    "such as pm.HalfNormal.dist(1) or pm.Exponential.dist(1)."
                )
    default = [j for j in range(len(scales)) if not any(j in prior.positions for prior in own)]
    block = Block(np.eye(len(scales)), np.zeros(len(scales)), np.array(scales), default, own)
    return CovariancePriors(block, etas, given_etas)


def far_origin(design: TrainingDesign, priors: CovariancePriors) -> str | None:
    """Say if default priors describe the levels' intercepts at a point far from all the data."""
    terms = Covariances(design).terms
    for key, column in (terms[j] for j in priors.sds.default):
        grouping = design.groups[key]
        if column == "Intercept" and grouping.columns[0] == column:
            reach = np.abs(grouping.whitening[:, 0])
            if np.linalg.norm(grouping.whitening[0]) > _FAR_ORIGIN and reach[1:].any():
                slope = grouping.columns[1 + np.argmax((reach * grouping.matrix.std(axis=0))[1:])]
                return (
                    f"The intercepts of {key!r} are those at {slope!r} = 0, far from the data, so "
                    "the default priors shrink the slopes' sd towards 0. Centre that covariate, "
                    f"as in (1 + center({slope}) | {grouping.factor})."
                )
    return None


def _defaults(
    predictor: Predictor, weights: np.ndarray, level: float, scale: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Put normal priors on the effects of the columns, each made orthogonal to the earlier ones.

    Independent priors on the raw coefficients would say a great deal about ``year + I(year^2)``
    or ``g * year``, whose coefficients must be large to cancel.
    """
    q, r, _ = predictor.basis
    if not predictor.columns:
        return np.empty((0, 0)), np.empty(0), np.empty(0)
    shares = weights / weights.sum()
    root = np.linalg.cholesky((q.T * shares) @ q)
    q, r = linalg.solve_triangular(root, q.T, lower=True).T, root.T @ r
    # Two standard deviations of a column move the predictor by about `scale`, unless that would
    # let an outlying row move by more than twice as much.
    divisor = np.maximum(2, np.abs(q).max(axis=0) / 2)
    divisor[predictor.terms.get("Intercept", [])] = 1
    unit = r.diagonal()
    return r / unit[:, None], level * (shares @ q) / unit, scale / divisor / np.abs(unit)


def _assign(priors: Any, design: TrainingDesign) -> list[tuple[list[int], Any]]:
    """Pair each given prior with its positions in the layout; the narrowest name wins.

    The sds and correlations have the places of θ. A correlation's prior is its LKJ shape.
    """
    layout, wholes, terms = design.layout, {}, {}
    for name, span in layout.slices.items():
        if span.stop > span.start:
            wholes[variable(design, name)] = list(range(span.start, span.stop))
        for term, columns in design.predictors[name].terms.items():
            key = term if name == "mu" else f"{design.labels[name]}[{term}]"
            terms[key] = [span.start + j for j in columns]
    if priors is None:
        return []
    covariances, labels, of_groups = Covariances(design), list(layout.names), dict[str, list[int]]()
    for name, (_, own) in covariance_labels(covariances).items():
        members: list[Any] = covariances.terms if name == "sd" else covariances.pairs
        for label, (key, *_) in zip(own, members, strict=True):
            wholes.setdefault(name, []).append(len(labels))
            of_groups.setdefault(f"{name}[{key}]", []).append(len(labels))
            if name == "sd":
                of_groups[f"sd[{label}]"] = [len(labels)]
            labels.append(f"{name}[{label}]")
    first_corr = covariances.spans["corr"].start
    if isinstance(priors, str) and priors == "flat":
        return [
            (positions, 1.0 if name == "corr" else pm.Flat.dist(shape=len(positions)))
            for name, positions in wholes.items()
        ]
    if not isinstance(priors, Mapping):
        error = ValueError if isinstance(priors, str) else TypeError
        raise error(f"priors must be None, 'flat' or a dict, {_EXAMPLE}, not {priors!r}.")

    names = wholes | of_groups | terms | {name: [j] for j, name in enumerate(layout.names)}
    spellings = {canonical(name): name for name in names}
    chosen: dict[str, Any] = {}
    for key, prior in priors.items():
        name = key if key in names else spellings.get(canonical(key), "")
        if not name:
            raise ValueError(
                f"priors names {key!r}, which is no term. {suggestion(str(key), names)}"
            )
        chosen[name] = (_as_shape if names[name][0] >= first_corr else _as_dist)(prior, key)

    result, taken = list[tuple[list[int], Any]](), set[int]()
    groupings = of_groups.keys() - labels  # Even one with a single sd is wider than that sd.
    for name in sorted(chosen, key=lambda x: (x in wholes, len(names[x]), x in groupings)):
        positions = [j for j in names[name] if j not in taken]
        taken.update(positions)
        dist = chosen[name]
        if positions and isinstance(dist, float):
            result.append((positions, dist))
        elif positions and dist.ndim == 0:
            result.append((positions, change_dist_size(dist, (len(positions),))))
        elif positions:
            shape = tuple(evaluate(dist.shape).tolist())
            if shape != (len(positions),):
                raise ValueError(
                    f"The prior for {name!r} has shape {shape}. Give a scalar distribution, or one "
                    f"with an element for each of {listing(labels[j] for j in positions)}."
                )
            result.append((positions, dist))
    return result


def _as_shape(prior: Any, key: str) -> float:
    if isinstance(prior, str) and prior == "flat":
        return 1.0
    if isinstance(prior, bool) or not isinstance(prior, Real) or not 0 < float(prior) < np.inf:
        raise ValueError(
            f"The prior for {key!r} must be the shape eta of an LKJ distribution, a positive "
            f"number, as in priors={{'corr': 2}}, not {prior!r}. 1 is uniform; more favours 0."
        )
    return float(prior)


def _default_transform(dist: TensorVariable) -> Any:
    """Return the transform that PyMC would sample with."""
    model, copy = pm.Model(model=None), dist.owner.clone().outputs[dist.index]
    return model.rvs_to_transforms[model.register_rv(copy, "prior")]


def _as_dist(prior: Any, key: str) -> TensorVariable:
    if isinstance(prior, str) and prior == "flat":
        return pm.Flat.dist()
    subject = f"The prior for {key!r} must"
    if not isinstance(getattr(getattr(prior, "owner", None), "op", None), MeasurableOp):
        raise TypeError(
            f"{subject} be 'flat' or come from a PyMC distribution's .dist(), {_EXAMPLE}, not "
            f"{prior!r}. To fix a coefficient, put its term in an offset()."
        )
    if not prior.dtype.startswith("float"):
        raise ValueError(f"{subject} be a continuous distribution.")
    if prior.owner.op.ndim_supp and _default_transform(prior) is not None:
        raise ValueError(f"{subject} not tie its elements together, as a fixed sum does.")
    if rvs_in_graph(pm.logp(prior, pt.tensor(shape=prior.type.shape))):
        raise ValueError(
            f"{subject} have fixed parameters. For a hierarchical prior use a group term such "
            "as (1|g) or Bambi, or write the model in PyMC."
        )
    try:
        is_valid = bool(np.isfinite(evaluate(pm.logp(prior, support_point(prior)))).all())
    except ParameterValueError:
        is_valid = False
    if not is_valid:
        raise ValueError(f"{subject} have valid parameters: look for a NaN or a negative scale.")
    return prior
