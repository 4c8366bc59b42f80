"""The priors of a regression: the defaults, and how the user's own replace them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from scipy import linalg
from scipy.special import logsumexp

from pymc_cmp._messages import listing, suggestion
from pymc_cmp._private.pymc import change_dist_size
from pymc_cmp.regression.bayes.coefficients import evaluate
from pymc_cmp.regression.bayes.covariances import Covariances
from pymc_cmp.regression.bayes.names import covariance_labels, variable
from pymc_cmp.regression.bayes.user_priors import (
    EXAMPLE,
    MadePrior,
    UserPrior,
    as_prior,
    as_shape,
    is_flat,
)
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
_LIMITS = {"rho": (-1, 1), "range": (0, np.inf), "share": (0, 1)}


class Block(NamedTuple):
    """The prior of one predictor's coefficients.

    The elements of ``mixing @ coefficients`` that are ``default`` are independent normals with
    this ``mean`` and ``sd``. The rest are coefficients as they stand, and have the ``given``
    priors, or are ``made`` by the user's functions. ``mixing`` is triangular with a unit diagonal,
    so it needs no Jacobian.
    """

    mixing: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    default: list[int]
    given: list[UserPrior]
    made: list[MadePrior]

    @classmethod
    def of(cls, defaults: tuple[np.ndarray, ...], own: list[tuple[list[int], Any]]) -> "Block":
        """Put the user's priors, each with its positions, in place of some defaults."""
        (mixing, mean, sd), taken = defaults, [j for positions, _ in own for j in positions]
        mixing[taken] = np.eye(len(mean))[taken]
        given = [UserPrior(*x) for x in own if not isinstance(x[1], MadePrior)]
        made = [replace(x, positions=places) for places, x in own if isinstance(x, MadePrior)]
        return cls(mixing, mean, sd, [j for j in range(len(mean)) if j not in taken], given, made)

    @property
    def made_positions(self) -> list[int]:
        """Those of the priors that are functions, in turn."""
        return [j for prior in self.made for j in prior.positions]

    @property
    def free(self) -> list[int]:
        """The other positions, which make one variable."""
        return sorted({*range(len(self.mean))} - {*self.made_positions})


def _within(given: list[tuple[list[int], Any]], span: slice) -> list[tuple[list[int], Any]]:
    own = (x for x in given if span.start <= x[0][0] < span.stop)
    return [([j - span.start for j in positions], prior) for positions, prior in own]


def resolve(
    priors: Any, design: TrainingDesign, family: Family
) -> tuple[dict[str, Block], np.ndarray, list[int]]:
    """Return the ``blocks``, ``etas`` and ``given_etas`` of a model; raise if they do not fit."""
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
        blocks[name] = Block.of(_defaults(predictor, weights, level, scale), _within(given, span))
    covariances = Covariances(design)
    blocks["sd"] = _sds(_within(given, covariances.spans["sd"]), design, family)
    for name in (name for name in _LIMITS if covariances.members[name]):
        blocks[name] = _shapes(name, _within(given, covariances.spans[name]), covariances)
    etas, given_etas = np.full(len(covariances.pairs), _ETA), list[int]()
    for positions, eta in _within(given, covariances.spans["corr"]):
        etas[positions], given_etas = eta, given_etas + positions
    return blocks, etas, given_etas


def _sds(given: list[tuple[list[int], Any]], design: TrainingDesign, family: Family) -> Block:
    """Return the prior of the sds, whose defaults are half-normal."""
    scales = list[float]()
    for grouping in design.groups.values():
        name = grouping.predictor
        scale = _MEAN_SCALE if name == "mu" else family.prior(name, design)[1]
        # As for a coefficient, two sds of a column move the predictor by about `scale`.
        divisor = np.where(np.equal(grouping.columns, "Intercept"), 1, 2)
        weighted = replace(grouping, matrix=grouping.matrix * np.sqrt(design.weights)[:, None])
        units = np.linalg.norm(weighted.whitening, axis=1) * np.sqrt(design.weights.mean())
        scales += list(scale / divisor * units)
    for term in design.structured.values():
        scale = _MEAN_SCALE if term.predictor == "mu" else family.prior(term.predictor, design)[1]
        count = sum(x.variable == "sd" for x in term.hyperparameters)
        scales += [scale * term.to_theta[0, 0]] * count
    own = [
        (places, pm.HalfFlat.dist(shape=len(places)) if is_flat(prior) else prior)
        for places, prior in given
    ]
    block = Block.of((np.eye(len(scales)), np.zeros(len(scales)), np.array(scales)), own)
    for prior in block.given:
        if np.min(prior.support[0]) < 0:
            label = covariance_labels(Covariances(design))["sd"][1][prior.positions[0]]
            raise ValueError(
                f"The prior for 'sd[{label}]' must not allow negative values. Use one "
                "such as pm.HalfNormal.dist(1) or pm.Exponential.dist(1)."
            )
    return block


def range_prior(ends: tuple[float, ...]) -> tuple[float, float]:
    """Return the mean and sd of a log range that has about 95% between some ends."""
    low, high = np.log(ends)
    return (low + high) / 2, max((high - low) / 4, 0.5)


def _shapes(name: str, given: list[tuple[list[int], Any]], covariances: Covariances) -> Block:
    """Return the prior of each rho, range or share. In place of a flat one is the default."""
    members, (low, high) = covariances.members[name], _LIMITS[name]
    size, own = len(members), [x for x in given if not is_flat(x[1])]
    block = Block.of((np.eye(size), np.zeros(size), np.ones(size)), own)
    for prior in block.given:
        if np.min(prior.support[0]) < low or np.max(prior.support[1]) > high:
            way = "pm.LogNormal.dist(0, 1)" if name == "range" else "pm.Beta.dist(2, 2)"
            raise ValueError(
                f"The prior for {name!r} must lie from {low} to {high}, as {way} does."
            )
    if not block.default:
        return block
    dist = pm.Uniform.dist(float(low), 1.0, shape=len(block.default))
    if name == "range":
        terms = (covariances.design.random[members[j][0]] for j in block.default)
        dist = pm.LogNormal.dist(
            *np.transpose([range_prior(x.hyperparameters[1].ends) for x in terms])
        )
    return block._replace(
        default=[], given=[*block.given, UserPrior(block.default, dist, "default")]
    )


def far_origin(design: TrainingDesign, sds: Block) -> str | None:
    """Say if default priors describe the levels' intercepts at a point far from all the data."""
    terms = Covariances(design).terms
    for key, column in (terms[j] for j in sds.default if terms[j][0] in design.groups):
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
        for label, (key, _) in zip(own, covariances.members[name], strict=True):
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
        raise error(f"priors must be None, 'flat' or a dict, {EXAMPLE}, not {priors!r}.")

    names = wholes | of_groups | terms | {name: [j] for j, name in enumerate(layout.names)}
    spellings = {canonical(name): name for name in names}
    chosen: dict[str, Any] = {}
    for key, prior in priors.items():
        name = key if key in names else spellings.get(canonical(key), "")
        if not name:
            raise ValueError(
                f"priors names {key!r}, which is no term. {suggestion(str(key), names)}"
            )
        read = as_shape if names[name][0] >= first_corr else as_prior
        chosen[name] = None if isinstance(prior, str) and prior == "default" else read(prior, key)

    result, taken = list[tuple[list[int], Any]](), set[int]()
    groupings = of_groups.keys() - labels  # Even one with a single sd is wider than that sd.
    for name in sorted(chosen, key=lambda x: (x in wholes, len(names[x]), x in groupings)):
        positions = [j for j in names[name] if j not in taken]
        taken.update(positions)
        dist = chosen[name]
        if dist is None or not positions:
            continue
        if isinstance(dist, float | MadePrior):
            result.append((positions, dist))
        elif dist.ndim == 0:
            result.append((positions, change_dist_size(dist, (len(positions),))))
        else:
            shape = tuple(evaluate(dist.shape).tolist())
            if shape != (len(positions),):
                raise ValueError(
                    f"The prior for {name!r} has shape {shape}. Give a scalar distribution, or one "
                    f"with an element for each of {listing(labels[j] for j in positions)}."
                )
            result.append((positions, dist))
    return result
