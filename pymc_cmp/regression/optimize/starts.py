"""First guesses at the latent terms' effects and their sds."""

from typing import Any

import numpy as np
from scipy import linalg

from pymc_cmp.regression.design import TrainingDesign
from pymc_cmp.regression.optimize.optimizer import rough_poisson
from pymc_cmp.regression.terms import Smooth

# In units of the predictor: the sd to start from if nothing is known, and the least.
_USUAL, _LEAST = 0.5, 0.15
# A first guess at an effect takes its level to have this many counts more, seen and expected.
_SHRINKAGE = 3.0
# The rounds of weights, and of sds within each, in a first fit of smooths; and their least sd.
_REWEIGHTINGS, _UPDATES, _LEAST_SMOOTH = 2, 6, 0.03


def first_effects(design: TrainingDesign) -> tuple[np.ndarray, dict[str, Any]]:
    """Return log means and each term's sd, from each level's counts over those of a Poisson fit."""
    eta, sds = rough_poisson(design)[0], dict[str, Any].fromkeys(design.latent, _USUAL)
    if smooths := {
        key: x for key, x in design.latent.items() if isinstance(x, Smooth) and x.predictor == "mu"
    }:
        eta = _first_curves(design, smooths, eta, sds)
    others = {key: term for key, term in design.latent.items() if not term.is_smooth}
    for key, term in sorted(others.items(), key=lambda item: item[1].sites.max()):
        if term.predictor == "mu":
            seen = np.bincount(term.sites, design.weights * design.response)
            expected = np.bincount(term.sites, design.weights * np.exp(eta))
            more = _SHRINKAGE if term.is_random else 0.5
            effects = np.log((seen + more) / (expected + more))
            effects -= effects.mean() * term.is_random
            sds[key] = effects.std()
            if not term.hyperparameters or 3 * len(seen) <= design.nobs:
                eta = eta + effects[term.sites] * (term.columns[0] == "Intercept")
            else:  # Its levels hold the counts' own noise, which must be left to the dispersion.
                sds[key] *= 0.7
        sds[key] = max(sds[key] / np.sqrt(len(term.columns)), _LEAST)
    return eta, sds


def _first_curves(
    design: TrainingDesign, smooths: dict[str, Smooth], eta: np.ndarray, sds: dict[str, Any]
) -> np.ndarray:
    """Fit working linear models, with the updates of Wood and Fasiolo (2017), and set the sds."""
    mean, y = design.predictors["mu"], design.response
    x = np.hstack([mean.basis.q, *(term.matrix for term in smooths.values())])
    shares = linalg.block_diag(
        np.empty((len(mean.columns), 0)), *(t.shares for t in smooths.values())
    )
    variances, mu = np.full(shares.shape[1], _USUAL**2), (y + np.exp(eta)) / 2
    for _ in range(_REWEIGHTINGS):
        weights, working = design.weights * mu, np.log(mu) - mean.offset + (y - mu) / mu
        weighted, scale = x.T * weights, 1.0
        information, score, total = weighted @ x, weighted @ working, weights @ working**2
        for _ in range(_UPDATES):
            precisions = shares @ (1 / variances)
            covariance = np.linalg.pinv(information / scale + np.diag(precisions), hermitian=True)
            b = covariance @ score / scale
            edf = 1 - precisions * covariance.diagonal()
            own = (edf / np.where(precisions, precisions, 1)) @ shares / variances
            variances = np.maximum(b**2 @ shares / own.clip(1e-9), _LEAST_SMOOTH**2)
            squares = total - 2 * b @ score + b @ information @ b
            scale = max(squares / max(design.nobs - edf.sum(), 1), 1e-3)
        mu = np.exp((x @ b + mean.offset).clip(eta.min() - 3, np.log(y.max() + 1) + 1))
    ends = np.cumsum([term.shares.shape[1] for term in smooths.values()])
    sds |= dict(zip(smooths, np.split(np.sqrt(variances), ends), strict=False))
    return np.log(mu)
