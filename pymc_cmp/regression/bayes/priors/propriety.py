"""Recognise flat priors that leave a posterior improper although it has a mode.

There are two ways. Flat coefficients may take some rows to a limit of the family, where the
likelihood levels off above 0. Or an sd with a flat prior may have too few levels.
"""

import numpy as np
import pymc as pm
from scipy import linalg

from pymc_cmp._messages import listing
from pymc_cmp.problems import ImproperPosteriorWarning
from pymc_cmp.regression.bayes import names
from pymc_cmp.regression.bayes.priors.bayesian_model import BayesianModel
from pymc_cmp.regression.design import RowParameters
from pymc_cmp.regression.likelihood.separation import one_way
from pymc_cmp.regression.terms import Grouping

# A combination of columns lies among a grouping's if the cosine of its angle to them is above this.
_WITHIN = 1 - 1e-9


def impropriety(posterior: BayesianModel, mode: np.ndarray) -> ImproperPosteriorWarning | None:
    """Return a warning if the posterior is improper. ``mode`` has the estimates at its mode."""
    for name, limit, _ in posterior.family.limits:
        unbounded = _coefficients_that_reach(posterior, mode, name, limit)
        if unbounded is not None:
            variable = names.variable(posterior.design, name)
            return ImproperPosteriorWarning(
                f"A flat prior on {listing(unbounded)} leaves the posterior improper: the "
                f"likelihood levels off as {variable} goes to {limit}, and a chain that gets "
                f"there never returns. Leave {variable} its default prior, as in "
                "priors={'beta': 'flat'}."
            )

    for j in posterior.blocks["sd"].positions_of(pm.HalfFlat):
        key, column = posterior.covariances.sds[j]
        grouping = posterior.design.groups.get(key)
        # The integral of sd ** -k, out to infinity, is finite only if k > 1.
        if grouping is not None and _rate_of_fall(posterior, mode, grouping, column) <= 1:
            label = names.covariance_labels(posterior.covariances)["sd"].labels[j]
            return ImproperPosteriorWarning(
                f"A flat prior on 'sd[{label}]' leaves the posterior improper: too few levels "
                f"of {grouping.factor!r} bound their effects, so the likelihood levels off as the "
                "sd grows. Leave sd its default prior, as in priors={'beta': 'flat'}."
            )
    return None


def _coefficients_that_reach(
    posterior: BayesianModel, mode: np.ndarray, name: str, limit: float
) -> list[str] | None:
    """Name any flat coefficients that can take some rows of a predictor to an infinite limit."""
    design = posterior.design
    family = posterior.family
    block = posterior.blocks[name]
    positions = block.positions_of(pm.Flat, pm.HalfFlat)
    # A prior tied to nu sends the mean's variance to infinity with it, and the likelihood to 0.
    if not positions or (name == "phi" and posterior.has_tied_prior):
        return None

    # How each coefficient moves each row away from the limit.
    unmixing = np.linalg.inv(block.mixing)[:, positions]
    changes = -np.sign(limit) * design.predictors[name].matrix @ unmixing
    # A row that is impossible at the limit, as a hurdle's zero is, has to stay.
    at_limit = design.at(mode) | {name: np.array([limit])}
    is_impossible = family.log_pmf(design.response, at_limit).value == -np.inf
    changes = np.vstack([changes, -changes[is_impossible & family.exists(at_limit)]])

    may_fall = block.positions_of(pm.Flat)
    least_steps = [-1 if j in may_fall else 0 for j in positions]
    direction = one_way(changes / np.abs(changes).max(axis=0), least_steps)
    if direction is None:
        return None
    labels = design.layout.names[design.layout.slices[name]]
    return [labels[j] for j, step in zip(positions, direction, strict=True) if step]


def _rate_of_fall(
    posterior: BayesianModel, mode: np.ndarray, grouping: Grouping, column: str
) -> int:
    """Return the power of 1 / sd by which the likelihood falls as the sd of a column grows.

    Each level that bounds its effect on both sides gives a factor of 1 / sd, and each flat
    coefficient that can stand in for such effects takes one back (Gelman 2006).
    """
    design = posterior.design
    values = grouping.matrix[:, grouping.columns.index(column)]
    may_fall, may_rise = _stay_possible(posterior, design.at(mode), grouping.predictor)
    stops_fall = (values != 0) & ~np.where(values > 0, may_fall, may_rise)
    stops_rise = (values != 0) & ~np.where(values > 0, may_rise, may_fall)
    has_floor = np.bincount(grouping.codes, stops_fall) > 0
    has_ceiling = np.bincount(grouping.codes, stops_rise) > 0
    is_bounded = has_floor & has_ceiling
    n_bounded = int(is_bounded.sum())

    flat = posterior.blocks[grouping.predictor].positions_of(pm.Flat)
    if not flat or not n_bounded:
        return n_bounded
    rows = is_bounded[grouping.codes]
    flat_columns = design.predictors[grouping.predictor].matrix[:, flat][rows]
    return n_bounded - _n_shared_directions(flat_columns, values[rows], grouping.codes[rows])


def _n_shared_directions(matrix: np.ndarray, values: np.ndarray, codes: np.ndarray) -> int:
    """Count the combinations of a matrix's columns that effects of one column could imitate.

    Those effects span one vector for each level: the ``values`` in its rows, and 0 elsewhere. The
    singular values below are the cosines of the principal angles between the two spaces.
    """
    unit_values = values / np.sqrt(np.bincount(codes, values * values))[codes]
    cosines = np.array([np.bincount(codes, unit_values * axis) for axis in linalg.orth(matrix).T])
    return (linalg.svdvals(cosines) > _WITHIN).sum() if cosines.size else 0


def _stay_possible(
    posterior: BayesianModel, at: RowParameters, name: str
) -> tuple[np.ndarray, np.ndarray]:
    """Tell which counts stay possible as a predictor falls without limit, and which as it rises."""
    if name == "mu":
        return posterior.design.extremes()
    family = posterior.family
    counts = posterior.design.response
    limits = [limit.value for limit in family.limits if limit.predictor == name]

    def possible_at(end: float) -> np.ndarray:
        if end in limits:
            return family.log_pmf(counts, at | {name: np.array([end])}).value > -np.inf
        # At any other end no count is taken as possible, but for a 0 as psi goes to 0.
        return (counts == 0) & (name == "psi")

    return possible_at(-np.inf), possible_at(np.inf)
