"""The restricted likelihood: the mean's fixed effects integrated out, by Laplace's approximation.

With a flat prior on the mean's coefficients β, and the f(u) of `conditional`,

    value = f(u, β) + (log det Q - log det H) / 2,    at the joint mode of u and β,

where H is now over both, and Q is that of u. That is REML for normal data (Harville 1974), and the
adjusted profile likelihood of Cox and Reid (1987) where the mean is orthogonal to the dispersion.
It needs no objective of its own: `integrating` makes β a latent term with a precision of 0, and
`laplace` does the rest.

A canonical family's predictor is log lam, whose scale changes with the dispersion, so a prior that
is flat in β would move phi the wrong way. The remedy is our own. A prior that is flat in the
coefficients of the log mean has, in β, a density of about slope ** p, where p counts the mean's
fixed effects and

    slope = d log(mean) / d log(lam) = variance / mean.

`log_jacobian` adds p log(slope) to the value, with the slope taken at the average row.
"""

from dataclasses import replace

import numpy as np

from pymc_cmp.regression.design import TrainingDesign
from pymc_cmp.regression.families import FAMILIES, Family
from pymc_cmp.regression.likelihood.objective import Penalty
from pymc_cmp.regression.terms.flat import Coefficients

# The step in phi over which the log Jacobian is differenced.
_STEP = 1e-3


def integrating(design: TrainingDesign, *names: str) -> TrainingDesign:
    """Return the design with the named predictors' coefficients as its last latent terms.

    Those predictors keep only their offsets. No term is left to be maximised over.
    """
    latent = {key: term.as_random() for key, term in design.latent.items()}
    predictors = dict(design.predictors)
    for name in names:
        predictor = predictors[name]
        if predictor.columns:
            latent[f"{name} coefficients"] = Coefficients.of(name, predictor)
            without_columns = predictor.fixed(0.0, len(predictor.offset))
            predictors[name] = replace(without_columns, offset=predictor.offset)
    return replace(design, predictors=predictors, latent=latent, reml=False)


def log_slope(design: TrainingDesign, family: Family, phi: np.ndarray) -> np.ndarray:
    """Return the log of the slope of the log mean by its predictor, at the average row.

    ``phi`` has the dispersion's coefficients along its last axis, and the result has its other
    axes. Unless the family is canonical, the slope is taken as 1.
    """
    if not family.is_canonical:
        return np.zeros(phi.shape[:-1])
    weights = design.weights
    dispersion = design.predictors["phi"]
    mean = weights @ design.response / design.nobs
    average_phi = (phi @ (weights @ dispersion.matrix) + weights @ dispersion.offset) / design.nobs
    at = {"mu": np.full(average_phi.shape, np.log(mean)), "phi": average_phi}
    return np.log(FAMILIES["CMPmean"].moments(at).variance / mean)


def log_jacobian(design: TrainingDesign, family: Family) -> Penalty | None:
    """Return p log(slope) as a penalty; None if it does not depend on the parameters.

    It takes the parameters of ``integrating(design, "mu")``, which start with phi's coefficients.
    """
    if not (family.is_canonical and design.predictors["phi"].columns):
        return None
    n_fixed_effects = design.n_fixed_effects
    average_row = design.weights @ design.predictors["phi"].matrix / design.nobs
    n_phi = len(average_row)
    # Changes in the coefficients that move the average row's phi down, not at all, and up.
    unit_change = average_row / max(average_row @ average_row, 1e-300)
    steps = np.outer([-_STEP, 0, _STEP], unit_change)

    def penalty(params: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        below, value, above = n_fixed_effects * log_slope(design, family, params[:n_phi] + steps)
        phi_by_params = np.pad(average_row, (0, len(params) - n_phi))
        gradient = phi_by_params * (above - below) / (2 * _STEP)
        curvature = (above - 2 * value + below) / _STEP**2
        return value, gradient, curvature * np.outer(phi_by_params, phi_by_params)

    return penalty
