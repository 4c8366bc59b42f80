"""R-squared and the intraclass correlation of Nakagawa, Johnson and Schielzeth (2017).

On the scale of the mean's predictor eta, the variance has three parts:

- ``fixed``, the variance over the rows of the fixed terms, with smooths and absorbed factors;
- ``random``, for each random term, the variance of its effects, averaged over the rows;
- ``noise``, the counts' own: log(1 + V / m^2) / (d log m / d eta)^2. That is the variance of the
  log of a log-normal with the family's mean m and variance V, carried to the scale of eta.

As in R's performance, m is the mean count of the model with no covariates. Then

    marginal R^2    = fixed / (fixed + random + noise)
    conditional R^2 = (fixed + random) / (fixed + random + noise)
    adjusted ICC    = random / (random + noise)
    unadjusted ICC  = random / (fixed + random + noise).
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_cmp._messages import check_alpha
from pymc_cmp.regression.data import CENSORED, TRUNCATED
from pymc_cmp.regression.design import Design, RowParameters
from pymc_cmp.regression.estimates import Estimates
from pymc_cmp.regression.estimates.uncertainty import Linearised
from pymc_cmp.regression.families import FAMILIES, Family, Marginal, Poisson, wrap
from pymc_cmp.regression.formula import Predictor
from pymc_cmp.regression.optimize import maximize
from pymc_cmp.regression.reports import captioned
from pymc_cmp.regression.terms import LatentTerm

# Newton's method finds the predictor that gives a mean in at most this many steps.
_MOST_STEPS = 50
# It has converged when a step in the predictor is no longer than this.
_SMALLEST_STEP = 1e-10


class _Variances(NamedTuple):
    """The parts of the variance of the mean's predictor; see the module's formulas."""

    fixed: float
    noise: float
    random: list[float]


def r2(estimates: Estimates, alpha: float | None) -> pd.Series | pd.DataFrame:
    """Return the result of ``CMPResults.r2``."""

    def shares(variances: _Variances) -> list[float]:
        random = sum(variances.random)
        total = variances.fixed + variances.noise + random
        return [variances.fixed / total, (variances.fixed + random) / total]

    return _tabulate(estimates, shares, ["marginal", "conditional"], "r2", alpha)


def icc(estimates: Estimates, alpha: float | None) -> pd.Series | pd.DataFrame:
    """Return the result of ``CMPResults.icc``. With several random terms, each has a row too."""
    keys = list(_random_terms(estimates.design))
    if not keys:
        raise ValueError(
            "The mean has no group effects to correlate rows. Add a term like (1 | g)."
        )
    has_several_terms = len(keys) > 1

    def shares(variances: _Variances) -> list[float]:
        random = sum(variances.random)
        unexplained = variances.noise + random
        correlations = [random / unexplained, random / (unexplained + variances.fixed)]
        if has_several_terms:
            correlations += [variance / unexplained for variance in variances.random]
        return correlations

    names = ["adjusted", "unadjusted"]
    if has_several_terms:
        names += keys
    return _tabulate(estimates, shares, names, "icc", alpha)


def _tabulate(
    estimates: Estimates,
    shares: Callable[[_Variances], list[float]],
    names: list[str],
    title: str,
    alpha: float | None,
) -> pd.Series | pd.DataFrame:
    """Return some shares of the variance: alone, or with their intervals if there is an alpha."""
    if alpha is not None:
        check_alpha(alpha)
    with np.errstate(all="ignore"):
        variances = _variance_function(estimates)
        values = estimates.apply(lambda params: np.array(shares(variances(params))), is_whole=True)
    if np.isnan(values.value).any():
        raise ValueError(
            f"{title}() needs the counts' variance at their average mean, on the scale of log mu, "
            "and this model has none: a mean or a dispersion is infinite, or the counts cannot "
            "vary. The model's summary says which. Compare models by cross_validate() instead."
        )
    if alpha is None:
        return pd.Series(values.value, names, name=title)

    # The values stay as they are, and their intervals become symmetric in the logit.
    values = values.through(np.positive, np.ones_like, "logit")
    table = pd.DataFrame(values.columns("", alpha), names)
    facts = estimates.provenance()
    is_zero = table["estimate"] == 0
    if isinstance(values, Linearised) and is_zero.any():
        table.loc[is_zero, "se":] = np.nan
        facts["No interval"] = "the delta method fails at a share of 0; ask a bootstrap"
    return captioned(table, title, facts)


def _random_terms(design: Design) -> dict[str, LatentTerm]:
    """Return the mean's terms that have a random effect for each level."""
    return {key: term for key, term in design.by_level.items() if term.predictor == "mu"}


def _variance_function(estimates: Estimates) -> Callable[[np.ndarray], _Variances]:
    """Return the function that takes a vector of all the estimates to the parts of the variance."""
    design = estimates.design
    family = estimates.family
    null_log_mean = _null_log_mean(estimates, family)
    without_groups = replace(design, view="typical")
    row_shares = design.weights / design.nobs
    random_terms = _random_terms(design)
    fixed_terms = {key: term for key, term in design.maximised.items() if term.predictor == "mu"}

    def variances(params: np.ndarray) -> _Variances:
        predictors = without_groups.at(params)
        theta = design.theta(params)
        effects = design.effects(params)

        eta = predictors["mu"] - design.predictors["mu"].offset
        eta = eta + sum(term.at(effects[key]) for key, term in fixed_terms.items())
        eta = eta - eta[0]  # A constant eta then has a variance of exactly 0.
        mean_square = row_shares @ (eta - row_shares @ eta) ** 2
        fixed = mean_square * design.n_counts / (design.n_counts - 1)

        noise = _noise(family, _average_row(predictors, row_shares), null_log_mean)
        random = [row_shares @ term.variance(theta[key]) for key, term in random_terms.items()]
        return _Variances(fixed, noise, random)

    return variances


def _average_row(predictors: RowParameters, row_shares: np.ndarray) -> RowParameters:
    """Return one row with each predictor's weighted mean, and each bound's median."""
    bounds = TRUNCATED + CENSORED
    return {
        name: np.array([np.median(values) if name in bounds else (row_shares * values).sum()])
        for name, values in predictors.items()
    }


def _noise(family: Family, row: RowParameters, log_mean: float) -> np.float64:
    """Return the counts' own variance on the scale of eta, in a row that is given this mean."""
    moments = family.moments(_with_log_mean(family.core, row, log_mean))
    variance_of_log = np.log1p(moments.variance / moments.mean**2)
    return np.float64((variance_of_log * (moments.mean / moments.slopes["mu"]) ** 2).item())


def _null_log_mean(estimates: Estimates, family: Family) -> float:
    """Return the log of the count part's mean, fitted with an intercept and the same groups."""
    design = estimates.spec.design
    offset = design.predictors["mu"].offset
    intercept = Predictor(np.ones((len(offset), 1)), ["Intercept"], {"Intercept": [0]}, offset)
    random_terms = _random_terms(design)
    null_design = replace(design.replacing("mu", intercept), latent=random_terms, reml=False)
    if not family.has_likelihood:
        family = Poisson()

    # Without groups, zeros or bounds, the average count will do, and no fit is needed.
    means = null_design.response
    if random_terms or family is not family.core:
        maximum = maximize(null_design, family)
        if maximum.status != "stalled":
            predictors = replace(null_design, view="new").at(maximum.estimates)
            means = Marginal(family.core).moments(predictors).mean
    if family.has_edge and np.isnan(means).any():
        # Without covariates some groups would lie past CMPmu's edge. CMPmean has the same mean.
        return _null_log_mean(estimates, wrap(FAMILIES["CMPmean"], estimates.design))
    return np.log(np.average(means, weights=null_design.weights))


def _with_log_mean(family: Family, row: RowParameters, log_mean: float) -> RowParameters:
    """Return one row's predictors, with that of mu moved so that a family has this log mean."""

    def margin(eta: np.ndarray) -> float:
        """Return a number that is positive where the distribution exists."""
        return family.edge_margin(row | {"mu": eta})[0]

    # The log mean is about eta, or for CMP eta / nu. The start must be within the family's domain.
    eta = log_mean * (np.exp(row["phi"]) if family.is_canonical else np.ones(1))
    for _ in range(_MOST_STEPS):
        if margin(eta) > 0:
            break
        eta = eta + 1
    if family.is_proportional:  # The log mean is exactly eta.
        return row | {"mu": eta}

    for _ in range(_MOST_STEPS):
        moments = family.moments(row | {"mu": eta})
        newton_step = (log_mean - np.log(moments.mean)) * moments.mean / moments.slopes["mu"]
        step = newton_step.clip(-1, 1)
        while abs(step[0]) > _SMALLEST_STEP and margin(eta + step) <= 0:
            step = step / 2
        eta = eta + step
        if np.isnan(step[0]) or abs(step[0]) <= _SMALLEST_STEP:
            break
    return row | {"mu": eta}
