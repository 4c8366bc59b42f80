"""The models nested in a design, whose maxima are places to search from again.

A likelihood has several maxima where two terms can explain the same variation: one maximum gives
it to the first, and another to the second. Without one of the two there is no such choice, so the
nested model's maximum is found reliably. It is also a point of the larger model, from which a
search can only climb.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pymc_cmp.regression.data import TRUNCATED
from pymc_cmp.regression.design import TrainingDesign
from pymc_cmp.regression.families import FAR, Family, Poisson
from pymc_cmp.regression.families.wrapper import Wrapper
from pymc_cmp.regression.formula import Predictor
from pymc_cmp.regression.optimize.maximum import Maximum
from pymc_cmp.regression.terms import LatentTerm

# A field could take over from a term if it can give all but this share of that term's variance.
_LEFT_OVER = 0.1
# It could take over from the dispersion if its levels have no more than this many counts each.
_FEW_COUNTS = 3
# Counts truncated at no more than this can be fitted by a sharp distribution or by a wide one.
_FEW_VALUES = 10
# A negative binomial starts where it has exp(-this) more variance than a Poisson, at most.
_NEAR_POISSON = 4.0
# The loser of two rivals starts with this share of the winner's sd. At 0 it could not grow.
_LOSING_SHARE = 0.1

Rivals = list[np.ndarray]
"""Terms that can give the same variation: for each, the positions of its sds in the parameters."""


def is_in_doubt(design: TrainingDesign, family: Family, maximum: Maximum) -> bool:
    """Tell whether a nested model could be higher than a maximum.

    That is so if the maximum is on a boundary, if a field or a smooth competes with another term,
    or if an upper bound leaves a dispersion only a few counts to go by.
    """
    if maximum.status != "converged":
        return True
    theta = design.theta(maximum.params)
    for keys in _written_terms(design):
        if not any(design.random[key].covariance_factor(theta[key]).any() for key in keys):
            return True
    is_confined = TRUNCATED[1] in design.table.bounds and design.response.max() <= _FEW_VALUES
    if is_confined and _has_free_dispersion(design):
        return True
    if any(_has_loser(maximum, rivals) for rivals in _rival_smooths(design)):
        return True
    fields = {key: term for key, term in design.structured.items() if not term.is_smooth}
    effects = design.effects(maximum.estimates)
    for key, field in fields.items():
        shares = (term.at(effects[other]) for other, term in design.random.items() if other != key)
        if any(_can_give(field, share) for share in shares):
            return True
    most_sites = max((field.sites.max() + 1 for field in fields.values()), default=0)
    has_fine_field = _FEW_COUNTS * most_sites >= design.table.size
    return has_fine_field and _is_overdispersed(design, family, maximum)


def _written_terms(design: TrainingDesign) -> list[list[str]]:
    """Return the keys of the random terms, with the curves of one ``by=`` together."""
    terms: dict[tuple[str, str], list[str]] = {}
    for key, term in design.random.items():
        is_of_level = term.is_smooth and term.factor.endswith("]")
        name = term.factor.partition("[")[0] if is_of_level else term.factor
        terms.setdefault((term.predictor, name), []).append(key)
    return list(terms.values())


def exchanged_starts(design: TrainingDesign, maximum: Maximum) -> Iterator[np.ndarray]:
    """Yield parameters at which some variation is given wholly to one of two rivals.

    A rival whose sd has gone to 0 has lost to the other, and the search that it wins may end
    higher. Such rivals are the two parts of a ``bym2``, and two smooths that share a covariate.
    """
    if maximum.status == "stalled":
        return
    for rivals in _rival_smooths(design) + _rival_parts(design):
        sds = maximum.params[np.concatenate(rivals)]
        if not (_has_loser(maximum, rivals) and sds.any()):
            continue
        for winners in rivals:
            start = maximum.params.copy()
            start[np.concatenate(rivals)] = _LOSING_SHARE * sds.max()
            start[winners] = sds.max()
            has_won_already = np.array_equal(np.concatenate(rivals)[sds != 0], winners)
            if not has_won_already:
                yield start


def _has_loser(maximum: Maximum, rivals: Rivals) -> bool:
    """Tell whether some sd of some rivals is 0."""
    return not maximum.params[np.concatenate(rivals)].all()


def _rival_smooths(design: TrainingDesign) -> list[Rivals]:
    """Return the smooths of each predictor that share a covariate, as they were written."""
    positions = np.arange(design.layout.size)
    smooths_of: dict[tuple[str, str], Rivals] = {}
    for keys in _written_terms(design):
        if term := design.smooths.get(keys[0]):
            sds = np.concatenate([positions[design.layout.theta[key]] for key in keys])
            for covariate in term.arguments:
                smooths_of.setdefault((term.predictor, covariate), []).append(sds)
    return [rivals for rivals in smooths_of.values() if len(rivals) > 1]


def _rival_parts(design: TrainingDesign) -> list[Rivals]:
    """Return the parts of each term that shares its variance out among them."""
    positions = np.arange(design.layout.size)
    return [
        list(positions[design.layout.theta[key], None])
        for key, term in design.random.items()
        if any(parameter.variable == "share" for parameter in term.hyperparameters)
    ]


def _can_give(field: LatentTerm, share: np.ndarray) -> bool:
    """Tell whether a value in each row is about the same within each of a field's levels."""
    level_means = np.bincount(field.sites, share) / np.bincount(field.sites).clip(1)
    return bool(np.var(share - level_means[field.sites]) < _LEFT_OVER * np.var(share))


def _is_overdispersed(design: TrainingDesign, family: Family, maximum: Maximum) -> bool:
    """Tell whether the average row's dispersion is over a standard error short of the Poisson's."""
    if not _has_free_dispersion(design):
        return False
    predictor = design.predictors["phi"]
    span = design.layout.slices["phi"]
    error = np.linalg.norm(predictor.matrix.mean(axis=0) @ maximum.root[span])
    return bool(predictor.at(maximum.params[span]).mean() + error < family.poisson_phi)


def _has_free_dispersion(design: TrainingDesign) -> bool:
    return "phi" in design.predictors and bool(design.predictors["phi"].columns)


def nested_models(
    design: TrainingDesign, family: Family
) -> Iterator[tuple[TrainingDesign, Family]]:
    """Yield the model without each random term or a part of it, and with simpler distributions.

    Those have a constant phi or psi, or are the Poisson. All have the same fixed effects in the
    mean, so their restricted likelihoods compare too.
    """
    written_terms = _written_terms(design)
    for keys in written_terms:
        latent = {key: term for key, term in design.latent.items() if key not in keys}
        yield replace(design, latent=latent), family
    if len(written_terms) > 1:
        yield replace(design, latent=dict(design.absorbed)), family
    for key, term in design.random.items():
        for narrower in term.narrower():
            yield replace(design, latent={**design.latent, key: narrower}), family
    for name, predictor in design.predictors.items():
        if name != "mu" and len(predictor.columns) > 1 and predictor.reaches(np.inf):
            ones = np.ones((design.table.size, 1))
            constant = Predictor(ones, ["Intercept"], {"Intercept": [0]}, predictor.offset)
            yield design.replacing(name, constant).without_latent(name), family
    if _has_free_dispersion(design) and design.predictors["phi"].reaches(family.poisson_phi):
        poisson = _as_poisson(family)
        yield design.keeping(poisson.labels), poisson


def _as_poisson(family: Family) -> Family:
    """Return the Poisson with the same zeros and bounds."""
    return type(family)(_as_poisson(family.base)) if isinstance(family, Wrapper) else Poisson()


def embedded(
    design: TrainingDesign, family: Family, nested: TrainingDesign, maximum: Maximum
) -> np.ndarray:
    """Return the larger design's parameters at a nested one's maximum, or near it if infinite."""
    estimates = np.nan_to_num(maximum.estimates, posinf=2 * FAR, neginf=-2 * FAR)
    values = nested.without_latent().at(estimates)
    if "phi" not in values:
        near_poisson = _NEAR_POISSON + max(nested.at(estimates)["mu"].max(), 0)
        values["phi"] = np.array([min(family.poisson_phi, near_poisson)])
    coefficients = [
        predictor.basis.r_inverse @ predictor.nearest(values[name])
        for name, predictor in design.predictors.items()
    ]
    nested_theta = nested.theta(estimates)
    theta = [
        term.theta_from(nested.random[key], nested_theta[key])
        if key in nested_theta
        else term.to_theta @ term.starts(0.0)[0]
        for key, term in design.random.items()
    ]
    return np.concatenate([*coefficients, *theta])


def lacks_only_terms(design: TrainingDesign, nested: TrainingDesign) -> bool:
    """Tell whether a nested design differs only by lacking whole latent terms."""
    has_same_terms = all(term is design.latent[key] for key, term in nested.latent.items())
    return has_same_terms and nested.predictors == design.predictors


def widened(
    design: TrainingDesign, nested: TrainingDesign, maximum: Maximum, held: slice = slice(0)
) -> Maximum:
    """Lay out a nested design's maximum as one of the larger, with 0 for all that it lacks.

    It may lack latent terms, and the coefficients that are ``held``. Those get no standard errors.
    """
    layout = design.layout
    n_estimates = max((span.stop for span in layout.effects.values()), default=layout.size)
    is_shared = np.ones(n_estimates, bool)
    is_shared[held] = False
    for key in design.latent.keys() - nested.latent.keys():
        is_shared[layout.theta[key]] = False
        is_shared[layout.effects[key]] = False
    estimates = np.zeros(n_estimates)
    estimates[is_shared] = maximum.estimates
    is_shared_parameter = is_shared[: layout.size]
    root = np.zeros((layout.size, maximum.root.shape[1]))
    root[is_shared_parameter] = maximum.root
    determined = np.zeros(layout.size, bool)
    determined[is_shared_parameter] = maximum.determined
    params, effects = np.split(estimates, [layout.size])
    return maximum._replace(
        params=params, root=root, determined=determined, effects=effects, nodes=design.nodes
    )
