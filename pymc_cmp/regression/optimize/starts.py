"""First guesses at the log means and at the latent terms' sds, from which a search starts.

They come from a Poisson model, in three steps.

1. Fit the fixed effects alone.
2. Add the mean's smooths, by a few rounds of penalised weighted least squares, with the update of
   the variances that Wood and Fasiolo (2017) give.
3. Add the mean's other terms one at a time, the coarsest first. A level's effect is the log of its
   counts over its expected counts, shrunk towards 0. The term's sd is that of those effects.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_cmp.regression.design import TrainingDesign
from pymc_cmp.regression.optimize.optimizer import rough_poisson
from pymc_cmp.regression.terms import LatentTerm, Smooth

# The sd to start from if nothing is known, in units of the predictor.
_USUAL_SD = 0.5
# The least sds to start from. A search cannot leave an sd of 0, where the gradient vanishes.
_LEAST_SD = 0.15
_LEAST_SD_OF_SMOOTH = 0.03
# A level is taken to have this many counts more, both seen and expected, which shrinks its effect.
_PRIOR_COUNTS = 3.0
# An effect that has no prior needs only enough of those to be finite.
_PRIOR_COUNTS_IF_FIXED = 0.5
# A field with fewer rows than this to a level has the counts' own noise in its raw effects.
_FEW_ROWS = 3
# It starts with this share of their sd, and leaves the rest to the dispersion.
_FIELD_SHARE = 0.7
# The rounds of new weights in the fit of the smooths, and the updates of the variances in each.
_REWEIGHTINGS = 2
_VARIANCE_UPDATES = 6


class Guess(NamedTuple):
    """Each row's log mean, and each latent term's sd. A smooth has an sd for each penalty."""

    log_means: np.ndarray
    sds: dict[str, float | np.ndarray]


def first_effects(design: TrainingDesign) -> Guess:
    """Guess the log means with their effects, and the sds of all the latent terms."""
    log_means, _ = rough_poisson(design)
    sds: dict[str, float | np.ndarray] = dict.fromkeys(design.latent, _USUAL_SD)

    smooths = {
        key: term
        for key, term in design.latent.items()
        if isinstance(term, Smooth) and term.predictor == "mu"
    }
    if smooths:
        log_means, smooth_sds = _first_curves(design, smooths, log_means)
        sds |= smooth_sds

    others = {key: term for key, term in design.latent.items() if not term.is_smooth}
    for key in sorted(others, key=lambda key: others[key].sites.max()):
        term = others[key]
        sd = _USUAL_SD
        if term.predictor == "mu":
            effects = _raw_effects(design, term, log_means)
            sd = effects.std()
            # Among these terms, only a field has `hyperparameters`.
            if term.hyperparameters and _FEW_ROWS * len(effects) > design.nobs:
                sd *= _FIELD_SHARE
            elif term.columns[0] == "Intercept":
                log_means = log_means + effects[term.sites]
        sds[key] = max(sd / np.sqrt(len(term.columns)), _LEAST_SD)
    return Guess(log_means, sds)


def _raw_effects(design: TrainingDesign, term: LatentTerm, log_means: np.ndarray) -> np.ndarray:
    """Return the shrunken log ratio of seen to expected counts at each of a term's sites."""
    seen = np.bincount(term.sites, design.weights * design.response)
    expected = np.bincount(term.sites, design.weights * np.exp(log_means))
    prior_counts = _PRIOR_COUNTS if term.is_random else _PRIOR_COUNTS_IF_FIXED
    effects = np.log((seen + prior_counts) / (expected + prior_counts))
    return effects - effects.mean() if term.is_random else effects


def _first_curves(
    design: TrainingDesign, smooths: dict[str, Smooth], log_means: np.ndarray
) -> Guess:
    """Fit the fixed effects and the smooths to a quasi-Poisson model's working response.

    With the columns X, the working response z, its weights W and its scale s, the coefficients b
    have the covariance (X'WX / s + P)^-1, where the diagonal P has the penalties. Each penalty's
    variance then becomes its sum of squares in b over its effective degrees of freedom.
    """
    mean = design.predictors["mu"]
    counts = design.response
    columns = np.hstack([mean.basis.q, *(smooth.matrix for smooth in smooths.values())])
    # Coefficients by penalties. The fixed effects come first, and have no share in any.
    unpenalised = np.empty((len(mean.columns), 0))
    shares = linalg.block_diag(unpenalised, *(smooth.shares for smooth in smooths.values()))
    variances = np.full(shares.shape[1], _USUAL_SD**2)
    mu = (counts + np.exp(log_means)) / 2

    for _ in range(_REWEIGHTINGS):
        weights = design.weights * mu
        working = np.log(mu) - mean.offset + (counts - mu) / mu
        weighted_columns = columns.T * weights
        information = weighted_columns @ columns
        score = weighted_columns @ working
        total_squares = weights @ working**2
        scale = 1.0
        for _ in range(_VARIANCE_UPDATES):
            penalties = shares @ (1 / variances)
            covariance = np.linalg.pinv(information / scale + np.diag(penalties), hermitian=True)
            b = covariance @ score / scale
            edf = 1 - penalties * covariance.diagonal()
            edf_by_penalty = (edf / np.where(penalties, penalties, 1)) @ shares / variances
            variances = b**2 @ shares / edf_by_penalty.clip(1e-9)
            variances = np.maximum(variances, _LEAST_SD_OF_SMOOTH**2)
            residual_squares = total_squares - 2 * b @ score + b @ information @ b
            scale = max(residual_squares / max(design.nobs - edf.sum(), 1), 1e-3)
        # So few rounds can overshoot, far below any fitted mean or above any count.
        fitted = columns @ b + mean.offset
        mu = np.exp(fitted.clip(log_means.min() - 3, np.log(counts.max() + 1) + 1))

    ends = np.cumsum([smooth.shares.shape[1] for smooth in smooths.values()])
    sds = np.split(np.sqrt(variances), ends[:-1])
    return Guess(np.log(mu), dict(zip(smooths, sds, strict=True)))
