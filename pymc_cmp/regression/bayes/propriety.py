"""Recognise flat priors that leave a posterior improper although it has a mode."""

import numpy as np
import pymc as pm
from scipy import linalg

from pymc_cmp._messages import listing
from pymc_cmp.problems import ImproperPosteriorWarning
from pymc_cmp.regression.bayes import names
from pymc_cmp.regression.bayes.bayesian_model import BayesianModel
from pymc_cmp.regression.bayes.priors import Block
from pymc_cmp.regression.design import RowParameters
from pymc_cmp.regression.likelihood.separation import one_way

# A combination of columns lies among a grouping's if the cosine of its angle to them is above this.
_WITHIN = 1 - 1e-9


def impropriety(model: BayesianModel, mode: np.ndarray) -> ImproperPosteriorWarning | None:
    """Warn if flat coefficients can take rows to a limit, where the likelihood stays above zero."""
    design = model.design
    for name, value, _ in model.family.limits:
        block, predictor = model.blocks[name], design.predictors[name]
        least = {
            j: -1 if isinstance(prior.dist.owner.op, pm.Flat) else 0
            for prior in block.given
            for j in prior.positions
            if isinstance(prior.dist.owner.op, (pm.Flat, pm.HalfFlat))
        }
        # A prior tied to nu sends the mean's variance to infinity with it, and the likelihood to 0.
        if not least or (name == "phi" and model.has_tied_prior):
            continue
        changes = -np.sign(value) * predictor.matrix @ np.linalg.inv(block.mixing)[:, list(least)]
        # A row that is impossible at the limit, as a hurdle's zero is, has to stay.
        at = design.at(mode) | {name: np.array([value])}
        is_impossible = model.family.log_pmf(design.response, at).value == -np.inf
        changes = np.vstack([changes, -changes[is_impossible & model.family.exists(at)]])
        direction = one_way(changes / np.abs(changes).max(axis=0), list(least.values()))
        if direction is not None:
            labels = design.layout.names[design.layout.slices[name]]
            free = [labels[j] for j, step in zip(least, direction, strict=True) if step]
            variable = names.variable(design, name)
            return ImproperPosteriorWarning(
                f"A flat prior on {listing(free)} leaves the posterior improper: the likelihood "
                f"levels off as {variable} goes to {value}, and a chain that gets there never "
                f"returns. Leave {variable} its default prior, as in priors={{'beta': 'flat'}}."
            )
    return _flat_sds(model, mode)


def _flat_sds(model: BayesianModel, mode: np.ndarray) -> ImproperPosteriorWarning | None:
    """Warn if the likelihood falls no faster than 1 / sd, for an sd whose prior is flat.

    Each level that bounds its effect on both sides gives a factor of 1 / sd, and each flat
    coefficient that can stand in for such effects takes one back (Gelman 2006).
    """
    design, (_, labels) = model.design, names.covariance_labels(model.covariances)["sd"]
    for j in _flat(model.blocks["sd"], pm.HalfFlat):
        key, column = model.covariances.terms[j]
        if (grouping := design.groups.get(key)) is None:
            continue
        z, codes = grouping.matrix[:, grouping.columns.index(column)], grouping.codes
        falls, rises = _indifferent(model, design.at(mode), grouping.predictor)
        is_bounded = np.ones(len(grouping.levels), bool)
        for one, other in [(falls, rises), (rises, falls)]:
            is_bounded &= np.bincount(codes, (z != 0) & ~np.where(z > 0, one, other)) > 0
        block = model.blocks[grouping.predictor]
        x = design.predictors[grouping.predictor].matrix[:, _flat(block, pm.Flat)]
        x = linalg.orth(x[is_bounded[codes]]) if x.size and is_bounded.any() else np.empty((0, 0))
        z, codes = z[is_bounded[codes]], codes[is_bounded[codes]]
        lengths = np.sqrt(np.bincount(codes, z * z))[codes]
        shares = np.array([np.bincount(codes, z / lengths * own) for own in x.T])
        taken = (linalg.svdvals(shares) > _WITHIN).sum() if shares.size else 0
        if is_bounded.sum() - taken <= 1:
            return ImproperPosteriorWarning(
                f"A flat prior on 'sd[{labels[j]}]' leaves the posterior improper: too few levels "
                f"of {grouping.factor!r} bound their effects, so the likelihood levels off as the "
                "sd grows. Leave sd its default prior, as in priors={'beta': 'flat'}."
            )
    return None


def _flat(block: Block, kind: type) -> list[int]:
    return [j for x in block.given if isinstance(x.dist.owner.op, kind) for j in x.positions]


def _indifferent(model: BayesianModel, at: RowParameters, name: str) -> tuple[np.ndarray, ...]:
    """Tell which counts stay possible as a predictor falls without limit, and which as it rises."""
    family, y = model.family, model.design.response
    if name == "mu":
        return model.design.extremes()
    limits = [limit.value for limit in family.limits if limit.predictor == name]
    return tuple(
        family.log_pmf(y, at | {name: np.array([end])}).value > -np.inf
        if end in limits
        else (y == 0) & (name == "psi")
        for end in (-np.inf, np.inf)
    )
