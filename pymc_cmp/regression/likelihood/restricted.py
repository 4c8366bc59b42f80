"""The restricted likelihood: the mean's fixed effects integrated out, by Laplace's approximation.

That is REML for normal data (Harville 1974), and the adjusted profile likelihood of Cox and Reid
(1987) where the mean is orthogonal to the dispersion.
"""

from dataclasses import replace

import numpy as np

from pymc_cmp._storage import fields_of
from pymc_cmp.regression.design import TrainingDesign
from pymc_cmp.regression.families import FAMILIES, Family
from pymc_cmp.regression.likelihood.objective import Penalty
from pymc_cmp.regression.terms import LatentTerm
from pymc_cmp.regression.terms.flat import Coefficients, IntegratedAbsorbed

# The step in phi over which the log Jacobian is differenced.
_STEP = 1e-3


def integrating(design: TrainingDesign, *names: str) -> TrainingDesign:
    """Return the design with these predictors' fixed effects as its last latent terms."""
    latent: dict[str, LatentTerm] = design.latent | {
        key: IntegratedAbsorbed(**fields_of(term)) for key, term in design.absorbed.items()
    }
    predictors = dict(design.predictors)
    for name in names:
        if (own := predictors[name]).columns:
            latent[f"{name} coefficients"] = Coefficients.of(name, own)
            predictors[name] = replace(own.fixed(0.0, len(own.offset)), offset=own.offset)
    return replace(design, predictors=predictors, latent=latent, reml=False)


def log_slope(design: TrainingDesign, family: Family, phi: np.ndarray) -> np.ndarray:
    """Return the log of the slope of the log mean by its predictor, for coefficients of phi.

    For a canonical family that slope is the variance over the mean, here at the average row.
    """
    if not family.is_canonical:
        return np.zeros(phi.shape[:-1])
    mean, own = design.weights @ design.response / design.nobs, design.predictors["phi"]
    average = (phi @ (design.weights @ own.matrix) + design.weights @ own.offset) / design.nobs
    at = {"mu": np.full(average.shape, np.log(mean)), "phi": average}
    return np.log(FAMILIES["CMPmean"].moments(at).variance / mean)


def log_jacobian(design: TrainingDesign, family: Family) -> Penalty | None:
    """Return the term that makes the flat prior one on log means, for a canonical family.

    A prior that is flat in log lam would move phi the wrong way.
    """
    if not (family.is_canonical and design.predictors["phi"].columns):
        return None
    size = len(design.predictors["mu"].columns) + design.n_absorbed
    columns = design.weights @ design.predictors["phi"].matrix / design.nobs
    steps = np.outer([-_STEP, 0, _STEP], columns / max(columns @ columns, 1e-300))

    def penalty(params: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        low, own, high = size * log_slope(design, family, params[: len(columns)] + steps)
        slope = np.pad(columns, (0, len(params) - len(columns)))
        curvature = (high - 2 * own + low) / _STEP**2
        return own, slope * (high - low) / (2 * _STEP), curvature * np.outer(slope, slope)

    return penalty
