"""Tell when a likelihood may have several maxima, because two parts of a model are rivals.

Two parts are rivals if they can explain the same variation: a field and a coarser term, a fine
field and the dispersion, two smooths of one covariate, or the two parts of a ``bym2``. One maximum
then gives that variation to the first, and another gives it to the second.

There can also be several maxima along a parameter that is *vague*: one whose standard error is so
large that the likelihood is far from quadratic within it. A faint series can be read as slow or as
alternating, and a dispersion that is all but the Poisson's as rising or as falling.

And Laplace's approximation can make a maximum of its own where a level is wholly censored. The
likelihood of that level's effect is then a wall, whose curvature changes fast as the effect leaves.
"""

from collections.abc import Iterator

import numpy as np

from pymc_cmp.regression.data import CENSORED, TRUNCATED
from pymc_cmp.regression.design import TrainingDesign
from pymc_cmp.regression.families import Family
from pymc_cmp.regression.optimize.maximum import Maximum
from pymc_cmp.regression.optimize.nested import has_free_dispersion, written_terms
from pymc_cmp.regression.optimize.starts import first_effects
from pymc_cmp.regression.terms import LatentTerm

# A field could take over from a term if it can give all but this share of that term's variance.
_LEFT_OVER = 0.1
# A field could take over from the dispersion if its levels have no more than this many rows each.
_FEW_ROWS = 3
# Counts truncated at no more than this can be fitted by a sharp distribution or by a wide one.
_FEW_VALUES = 10
# The loser of two rivals starts with this share of the winner's sd. At 0 it could not grow.
_LOSING_SHARE = 0.1
# A row's phi is vague at a standard error above this.
_VAGUE_PHI = 1.0
# A field's reach, as `scales` defines it, is vague at a standard error above this.
_VAGUE_REACH = 0.5
# A field is faint if its sd is below this many standard errors.
_FAINT = 2.0
# A search that starts closer than this to a fitted reach would only return to it.
_OTHER_REACH = 1.0

Rivals = list[np.ndarray]
"""For each of some rivals, the positions of its sds among the parameters."""


def is_in_doubt(design: TrainingDesign, family: Family, maximum: Maximum) -> bool:
    """Tell whether a nested model could be higher than a maximum."""
    return (
        maximum.status != "converged"
        or _has_absent_term(design, maximum)
        or _is_dispersion_confined(design)
        or any(_has_loser(maximum, rivals) for rivals in _rival_smooths(design))
        or _could_field_replace_term(design, maximum)
        or _could_field_replace_dispersion(design, family, maximum)
    )


def other_starts(design: TrainingDesign, maximum: Maximum) -> Iterator[np.ndarray]:
    """Yield parameters from which a search may end above a maximum."""
    if maximum.status != "stalled":
        yield from _exchanged_starts(design, maximum)
        yield from _starts_at_other_reaches(design, maximum)
        yield from _mirrored_start(design, maximum)
        yield from _starts_with_large_sds(design, maximum)


def _exchanged_starts(design: TrainingDesign, maximum: Maximum) -> Iterator[np.ndarray]:
    """Yield parameters at which the variation that some rivals explain is given to one of them.

    That is done where one of them has lost, with an sd of 0: the search that it wins may end
    higher.
    """
    for rivals in _rival_smooths(design) + _rival_parts(design):
        positions = np.concatenate(rivals)
        sds = maximum.params[positions]
        if not (_has_loser(maximum, rivals) and sds.any()):
            continue
        for winner in rivals:
            has_won_already = np.array_equal(positions[sds != 0], winner)
            if not has_won_already:
                start = maximum.params.copy()
                start[positions] = _LOSING_SHARE * sds.max()
                start[winner] = sds.max()
                yield start


def _starts_at_other_reaches(design: TrainingDesign, maximum: Maximum) -> Iterator[np.ndarray]:
    """Yield parameters at which a faint field, whose reach is vague, has another usual start."""
    for key, field in _fields(design).items():
        variables = [hyperparameter.variable for hyperparameter in field.hyperparameters]
        if variables not in (["sd", "rho"], ["sd", "range"]):
            continue
        span = design.layout.theta[key]
        sd, reach = maximum.params[span]
        sd_error, reach_error = np.linalg.norm(maximum.root[span], axis=1)
        if abs(sd) > _FAINT * sd_error or reach_error < _VAGUE_REACH:
            continue
        for theta in field.starts(sd):
            if abs(theta[1] - reach) > _OTHER_REACH:
                start = maximum.params.copy()
                start[span] = theta
                yield start


def _mirrored_start(design: TrainingDesign, maximum: Maximum) -> Iterator[np.ndarray]:
    """Yield parameters at which a vague dispersion falls wherever it rose, about the same mean.

    Other rows then weigh most, and may bend a smooth that was straight. So each starts afresh.
    """
    predictor = design.predictors.get("phi")
    if predictor is None or len(predictor.columns) < 2 or maximum.status != "converged":
        return
    span = design.layout.slices["phi"]
    errors = np.linalg.norm(predictor.matrix @ maximum.root[span], axis=1)
    if errors.max() < _VAGUE_PHI:
        return

    phi = predictor.at(maximum.params[span])
    mirrored = 2 * np.average(phi, weights=design.weights) - phi
    start = maximum.params.copy()
    start[span] = predictor.basis.r_inverse @ predictor.nearest_coordinates(mirrored)
    if design.smooths:
        first_sds = first_effects(design).sds
        for key, smooth in design.smooths.items():
            start[design.layout.theta[key]] = smooth.to_theta @ smooth.starts(first_sds[key])[0]
    yield start


def _starts_with_large_sds(design: TrainingDesign, maximum: Maximum) -> Iterator[np.ndarray]:
    """Yield parameters at which a group term with a wholly censored level has large, equal sds."""
    bounds = [design.table.bounds[role] for role in CENSORED if role in design.table.bounds]
    if not bounds or design.nodes > 1:
        return
    is_exact = np.all([design.response != bound for bound in bounds], axis=0)
    if design.zeros:  # Then a zero says little of the effect.
        is_exact &= design.response > 0
    for key, grouping in design.groups.items():
        if not np.bincount(grouping.codes, is_exact).all():
            span = design.layout.theta[key]
            largest_sd = np.abs(np.linalg.solve(grouping.to_theta, maximum.params[span])).max()
            start = maximum.params.copy()
            start[span] = grouping.to_theta @ grouping.starts(2 * largest_sd)[0]
            yield start


def _has_loser(maximum: Maximum, rivals: Rivals) -> bool:
    """Tell whether one of the sds of some rivals is 0."""
    return not maximum.params[np.concatenate(rivals)].all()


def _rival_smooths(design: TrainingDesign) -> list[Rivals]:
    """Return each set of smooths, as they were written, that share a predictor and a covariate."""
    positions = np.arange(design.layout.size)
    by_covariate: dict[tuple[str, str], Rivals] = {}
    for keys in written_terms(design):
        smooth = design.smooths.get(keys[0])
        if smooth is None:
            continue
        sds = np.concatenate([positions[design.layout.theta[key]] for key in keys])
        for covariate in smooth.arguments:
            by_covariate.setdefault((smooth.predictor, covariate), []).append(sds)
    return [rivals for rivals in by_covariate.values() if len(rivals) > 1]


def _rival_parts(design: TrainingDesign) -> list[Rivals]:
    """Return the parts of each term that shares its variance out among parts."""
    positions = np.arange(design.layout.size)
    return [
        list(positions[design.layout.theta[key], None])
        for key, term in design.random.items()
        if any(parameter.variable == "share" for parameter in term.hyperparameters)
    ]


def _has_absent_term(design: TrainingDesign, maximum: Maximum) -> bool:
    """Tell whether all the variances of some term, as it was written, are 0."""
    theta = design.theta(maximum.params)
    is_present = {
        key: term.covariance_factor(theta[key]).any() for key, term in design.random.items()
    }
    return any(not any(is_present[key] for key in keys) for keys in written_terms(design))


def _is_dispersion_confined(design: TrainingDesign) -> bool:
    """Tell whether an upper bound leaves a dispersion only a few counts to go by."""
    _, upper = TRUNCATED
    is_confined = upper in design.table.bounds and design.response.max() <= _FEW_VALUES
    return is_confined and has_free_dispersion(design)


def _fields(design: TrainingDesign) -> dict[str, LatentTerm]:
    """Return the terms whose levels are correlated, but for smooths."""
    return {key: term for key, term in design.structured.items() if not term.is_smooth}


def _could_field_replace_term(design: TrainingDesign, maximum: Maximum) -> bool:
    """Tell whether another term's fitted effects are about constant within a field's sites.

    A *site* is a level, or a set of levels that nearly tie: see `LatentTerm.sites`.
    """
    effects = design.effects(maximum.estimates)
    for field_key, field in _fields(design).items():
        rows_per_site = np.bincount(field.sites).clip(1)
        for key, term in design.random.items():
            if key == field_key:
                continue
            row_effects = term.at(effects[key])
            site_means = np.bincount(field.sites, row_effects) / rows_per_site
            if np.var(row_effects - site_means[field.sites]) < _LEFT_OVER * np.var(row_effects):
                return True
    return False


def _could_field_replace_dispersion(
    design: TrainingDesign, family: Family, maximum: Maximum
) -> bool:
    """Tell whether a field with few rows to a site stands beside overdispersed counts.

    They are overdispersed if the average row's phi is over a standard error below the Poisson's.
    """
    most_sites = max((field.sites.max() + 1 for field in _fields(design).values()), default=0)
    if _FEW_ROWS * most_sites < design.table.size or not has_free_dispersion(design):
        return False
    predictor = design.predictors["phi"]
    span = design.layout.slices["phi"]
    average_phi = predictor.at(maximum.params[span]).mean()
    error = np.linalg.norm(predictor.matrix.mean(axis=0) @ maximum.root[span])
    return bool(average_phi + error < family.poisson_phi)
