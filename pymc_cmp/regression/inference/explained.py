"""R-squared and the intraclass correlation of Nakagawa, Johnson and Schielzeth (2017).

They part the variance on the scale of the mean's predictor. The counts' own share is that of a
log-normal with the family's coefficient of variation, at the mean count of the model with no
covariates, as in R's performance.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_cmp._messages import check_alpha
from pymc_cmp.regression.design import RowParameters
from pymc_cmp.regression.estimates import Estimates
from pymc_cmp.regression.estimates.uncertainty import Linearised
from pymc_cmp.regression.families import FAMILIES, Family, Marginal, Poisson, wrap
from pymc_cmp.regression.formula import Predictor
from pymc_cmp.regression.optimize import maximize
from pymc_cmp.regression.reports import captioned

# Newton's method finds the predictor that gives a mean in at most this many steps.
_MOST_STEPS = 50
_SMALLEST_STEP = 1e-10


def _null_log_mean(estimates: Estimates, family: Family) -> float:
    """Return the log of the count part's mean, fitted with an intercept and the same groups."""
    design = estimates.spec.design
    offset = design.predictors["mu"].offset
    constant = Predictor(np.ones((len(offset), 1)), ["Intercept"], {"Intercept": [0]}, offset)
    kept = {key: term for key, term in design.by_level.items() if term.predictor == "mu"}
    design = replace(design.replacing("mu", constant), latent=kept, reml=False)
    family = family if family.has_likelihood else Poisson()
    means = design.response
    if kept or family is not family.core:
        null = maximize(design, family)
        if null.status != "stalled":
            at = replace(design, view="new").at(null.estimates)
            means = Marginal(family.core).moments(at).mean
    if family.has_edge and np.isnan(means).any():
        # Without covariates some groups would lie past CMPmu's edge. CMPmean has the same mean.
        return _null_log_mean(estimates, wrap(FAMILIES["CMPmean"], estimates.design))
    return np.log(np.average(means, weights=design.weights))


def _with_log_mean(family: Family, at: RowParameters, log_mean: float) -> RowParameters:
    """Return one row's predictors, with that of mu moved to give a family this mean."""
    eta = log_mean * (np.exp(at["phi"]) if family.is_canonical else np.ones(1))
    for _ in range(_MOST_STEPS):
        if family.margin(at | {"mu": eta})[0] > 0:
            break
        eta = eta + 1
    for _ in range(0 if family.is_proportional else _MOST_STEPS):
        moments = family.moments(at | {"mu": eta})
        step = ((log_mean - np.log(moments.mean)) * moments.mean / moments.slopes["mu"]).clip(-1, 1)
        while abs(step[0]) > _SMALLEST_STEP and family.margin(at | {"mu": eta + step})[0] <= 0:
            step = step / 2
        eta = eta + step
        if not abs(step[0]) > _SMALLEST_STEP:
            break
    return at | {"mu": eta}


def _variances(estimates: Estimates) -> Callable[[np.ndarray], np.ndarray]:
    """Return the function that gives the fixed terms', the counts' own, and each random term's."""
    design, family = estimates.design, estimates.family
    target = _null_log_mean(estimates, family)
    typical, shares = replace(design, view="typical"), design.weights / design.nobs
    fixed_terms = {k: x for k, x in design.latent.items() if not x.is_random}

    def variances(params: np.ndarray) -> np.ndarray:
        at, theta, effects = typical.at(params), design.theta(params), design.effects(params)
        eta = at["mu"] - design.predictors["mu"].offset
        eta = eta + sum(x.at(effects[k]) for k, x in fixed_terms.items() if x.predictor == "mu")
        eta = eta - eta[0]  # So that a constant leaves no rounding.
        fixed = shares @ (eta - shares @ eta) ** 2 * design.n_counts / (design.n_counts - 1)
        usual = {
            k: np.array([np.median(x) if "bound" in k else (shares * x).sum()])
            for k, x in at.items()
        }
        moments = family.moments(_with_log_mean(family.core, usual, target))
        noise = np.log1p(moments.variance / moments.mean**2)
        noise = noise * (moments.mean / moments.slopes["mu"]) ** 2
        random = (shares @ x.variance(theta[k]) for k, x in _random(estimates).items())
        return np.array([fixed, noise.item(), *random])

    return variances


def _random(estimates: Estimates) -> dict:
    return {key: x for key, x in estimates.design.by_level.items() if x.predictor == "mu"}


def _table(
    estimates: Estimates, shares: Callable, names: list[str], title: str, alpha: float | None
) -> pd.Series | pd.DataFrame:
    if alpha is not None:
        check_alpha(alpha)
    with np.errstate(all="ignore"):
        variances = _variances(estimates)
        found = estimates.apply(lambda params: np.array(shares(*variances(params))), is_whole=True)
    if np.isnan(found.value).any():
        raise ValueError(
            f"{title}() needs the counts' variance at their average mean, on the scale of log mu, "
            "and this model has none: a mean or a dispersion is infinite, or the counts cannot "
            "vary. The model's summary says which. Compare models by cross_validate() instead."
        )
    if alpha is None:
        return pd.Series(found.value, names, name=title)
    found = found.through(np.positive, np.ones_like, "logit")
    table, facts = pd.DataFrame(found.columns("", alpha), names), estimates.provenance()
    if isinstance(found, Linearised) and (is_zero := table["estimate"] == 0).any():
        table.loc[is_zero, "se":] = np.nan
        facts["No interval"] = "the delta method fails at a share of 0; ask a bootstrap"
    return captioned(table, title, facts)


def r2(estimates: Estimates, alpha: float | None) -> pd.Series | pd.DataFrame:
    """Return the result of ``CMPResults.r2``."""

    def shares(fixed: float, noise: float, *random: float) -> list[float]:
        total = fixed + noise + sum(random)
        return [fixed / total, (fixed + sum(random)) / total]

    return _table(estimates, shares, ["marginal", "conditional"], "r2", alpha)


def icc(estimates: Estimates, alpha: float | None) -> pd.Series | pd.DataFrame:
    """Return the result of ``CMPResults.icc``."""
    if not (keys := list(_random(estimates))):
        raise ValueError(
            "The mean has no group effects to correlate rows. Add a term like (1 | g)."
        )
    keys = keys * (len(keys) > 1)

    def shares(fixed: float, noise: float, *random: float) -> list[float]:
        total = noise + (between := sum(random))
        return [
            between / total,
            between / (total + fixed),
            *(x / total for x in random[: len(keys)]),
        ]

    return _table(estimates, shares, ["adjusted", "unadjusted", *keys], "icc", alpha)
