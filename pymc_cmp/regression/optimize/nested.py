"""The models nested in a design, whose maxima are places to search from again.

Where two parts of a model are `rivals`, the likelihood can have a maximum for each. Without one of
the two there is no such choice, so the nested model's maximum is found reliably. It is also a point
of the larger model, from which a search can only climb.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pymc_cmp.regression.design import TrainingDesign
from pymc_cmp.regression.families import FAR, Family, Poisson
from pymc_cmp.regression.families.wrapper import Wrapper
from pymc_cmp.regression.formula import Predictor
from pymc_cmp.regression.optimize.maximum import Maximum

# A negative binomial is a Poisson only at infinity. It starts where its variance is the Poisson's
# times 1 + exp(-this), at most.
_NEAR_POISSON = 4.0


def nested_models(
    design: TrainingDesign, family: Family
) -> Iterator[tuple[TrainingDesign, Family]]:
    """Yield the models without some random terms, or with a simpler term or distribution.

    All have the same fixed effects in the mean, so their restricted likelihoods compare too.
    """
    # Without each random term, and without them all.
    terms = written_terms(design)
    for keys in terms:
        others = {key: term for key, term in design.latent.items() if key not in keys}
        yield replace(design, latent=others), family
    if len(terms) > 1:
        yield replace(design, latent=dict(design.maximised)), family

    # Without a part of a term, such as its correlations.
    for key, term in design.random.items():
        for narrower in term.narrower():
            yield replace(design, latent={**design.latent, key: narrower}), family

    # With a constant dispersion, or a constant probability of zeros.
    for name, predictor in design.predictors.items():
        # A predictor that can go to infinity in every row has the constant among its columns.
        if name != "mu" and len(predictor.columns) > 1 and predictor.reaches(np.inf):
            ones = np.ones((design.table.size, 1))
            constant = Predictor(ones, ["Intercept"], {"Intercept": [0]}, predictor.offset)
            yield design.replacing(name, constant).without_latent(name), family

    # As a Poisson.
    if has_free_dispersion(design) and design.predictors["phi"].reaches(family.poisson_phi):
        poisson = _as_poisson(family)
        yield design.keeping(poisson.labels), poisson


def written_terms(design: TrainingDesign) -> list[list[str]]:
    """Return the keys of the random terms, with the curves of one ``by=`` smooth together."""
    keys_of: dict[tuple[str, str], list[str]] = {}
    for key, term in design.random.items():
        is_curve_of_level = term.is_smooth and term.factor.endswith("]")
        name = term.factor.partition("[")[0] if is_curve_of_level else term.factor
        keys_of.setdefault((term.predictor, name), []).append(key)
    return list(keys_of.values())


def has_free_dispersion(design: TrainingDesign) -> bool:
    """Tell whether the dispersion has any coefficient to estimate."""
    return "phi" in design.predictors and bool(design.predictors["phi"].columns)


def _as_poisson(family: Family) -> Family:
    """Return the Poisson with the same zeros and bounds as a family."""
    if isinstance(family, Wrapper):
        return type(family)(_as_poisson(family.base))
    return Poisson()


def embedded(
    design: TrainingDesign, family: Family, nested: TrainingDesign, maximum: Maximum
) -> np.ndarray:
    """Return the parameters of ``design`` that give the model at the ``maximum`` of ``nested``.

    Where that takes an infinite parameter, they only come near it.
    """
    estimates = np.nan_to_num(maximum.estimates, posinf=2 * FAR, neginf=-2 * FAR)
    at = nested.without_latent().at(estimates)
    if "phi" not in at:
        greatest_log_mean = nested.at(estimates)["mu"].max()
        near_poisson = _NEAR_POISSON + max(greatest_log_mean, 0)
        at["phi"] = np.array([min(family.poisson_phi, near_poisson)])
    params = [
        predictor.basis.r_inverse @ predictor.nearest_coordinates(at[name])
        for name, predictor in design.predictors.items()
    ]

    nested_theta = nested.theta(estimates)
    for key, term in design.random.items():
        if key in nested_theta:
            params.append(term.theta_from(nested.random[key], nested_theta[key]))
        else:
            # A term that the nested model lacks gets an sd of 0, and any reach of its first start.
            params.append(term.to_theta @ term.starts(0.0)[0])
    return np.concatenate(params)


def lacks_only_terms(design: TrainingDesign, nested: TrainingDesign) -> bool:
    """Tell whether a nested design differs only by lacking whole latent terms."""
    has_same_terms = all(term is design.latent[key] for key, term in nested.latent.items())
    return has_same_terms and nested.predictors == design.predictors


def widened(
    design: TrainingDesign, nested: TrainingDesign, maximum: Maximum, held: slice = slice(0)
) -> Maximum:
    """Lay out the ``maximum`` of ``nested`` as one of ``design``, with 0 for all that it lacks.

    It may lack whole latent terms, and the coefficients at the positions ``held``. Those get no
    standard errors.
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
    params, effects = np.split(estimates, [layout.size])

    is_shared_parameter = is_shared[: layout.size]
    root = np.zeros((layout.size, maximum.root.shape[1]))
    root[is_shared_parameter] = maximum.root
    determined = np.zeros(layout.size, bool)
    determined[is_shared_parameter] = maximum.determined
    return maximum._replace(
        params=params, root=root, determined=determined, effects=effects, nodes=design.nodes
    )
