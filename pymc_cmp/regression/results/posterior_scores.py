"""A posterior's scores for comparing models: leave-one-out prediction, and the evidence.

Refits and the evidence go back to the priors and the likelihood, so unlike the other answers they
need the draws to be of this very posterior.
"""

import warnings

import numpy as np
import pandas as pd
import xarray as xr
from rich.console import Console
from rich.progress import Progress

from pymc_cmp import _compat
from pymc_cmp._messages import listing, muted, warn
from pymc_cmp._typing import InferenceResult, LooResult, Seed
from pymc_cmp.problems import FitWarning
from pymc_cmp.regression import bayes
from pymc_cmp.regression.bayes import BayesianModel, names
from pymc_cmp.regression.bayes.mode import find_centre
from pymc_cmp.regression.bayes.nested import evidence
from pymc_cmp.regression.bayes.nested.marginal import Marginal, NoApproximation
from pymc_cmp.regression.bayes.samplers.by_nutpie import in_pytensor
from pymc_cmp.regression.estimates import Draws
from pymc_cmp.regression.optimize import progress

# Importance sampling cannot be trusted above this Pareto k.
_MOST_PARETO_K = 0.7
# More refits than this would take longer than cross-validation, which needs ten.
_MOST_REFITS = 100
# Each refit has this many chains of this many draws.
_REFIT_CHAINS = 2
_REFIT_DRAWS = 2000
# A refit is in doubt if this share of its draws diverged.
_MOST_DIVERGENT = 0.01
# Fewer draws than this show too little of a tail, for Pareto k or for a proposal.
_LEAST_DRAWS = 200
# Above this Monte Carlo error, the two sides of a bridge hardly meet, so the error is in doubt.
_MOST_MCSE = 0.3
# A stored log prior is found again to within this, also in single precision.
_ROUNDING = 1e-3


def loo(drawn: Draws) -> LooResult:
    """Return ArviZ's pointwise leave-one-out estimate."""
    import arviz as az

    return az.loo(_with_log_likelihood(drawn), pointwise=True)


def loo_with_refits(
    drawn: Draws, posterior: BayesianModel, seed: Seed, progressbar: bool
) -> LooResult:
    """Return the result of `loo`, with a refit's score wherever Pareto k is too high."""
    import arviz as az

    _require_own_draws(drawn, posterior, "loo(refit=True)")
    idata = _with_log_likelihood(drawn)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Estimated shape parameter")  # The refits mend that.
        quick = az.loo(idata, pointwise=True)
    n_refits = int((quick.pareto_k > quick.good_k).sum())
    if n_refits > _MOST_REFITS:
        raise ValueError(
            f"{n_refits:,} observations have a high Pareto k, and at most {_MOST_REFITS} are "
            "refitted. Use the model's cross_validate(sample=True)."
        )

    uncertain = []
    is_shown = progressbar and n_refits > 0
    with Progress(console=Console(stderr=True), disable=not is_shown) as bar:
        task = bar.add_task("Refitting", total=n_refits)
        rng = np.random.default_rng(seed)

        def score(observation: int) -> float:
            estimate, is_sure = _refitted_score(drawn, posterior, observation, rng)
            if not is_sure:
                uncertain.append(quick.pareto_k[observation][quick.pareto_k.dims[0]].item())
            bar.advance(task)
            return estimate

        refitted = _compat.reloo(idata, quick, score)
    if uncertain:
        text = (
            f"Even after a refit, the scores of observations {listing(uncertain, 5)} are rough: "
            "the posterior without each is far from that with it, or its draws diverged."
        )
        warn(FitWarning(text))
    return refitted


def _with_log_likelihood(drawn: Draws) -> InferenceResult:
    """Return the draws with the log-likelihood of each observation, whatever was stored."""
    _require_draws(drawn, "loo()")
    group = _compat.groups(drawn.idata)["posterior"]
    if not {"chain", "draw"} <= set(group.dims):
        raise ValueError(
            "loo() needs the draws over their chains. Do not stack them, and select chains with a "
            "list, as in idata.sel(chain=[0])."
        )
    idata = _compat.as_posterior(group)
    _compat.set_group(idata, "log_likelihood", drawn.log_likelihood(drawn.design, {}))
    return idata


def _refitted_score(
    drawn: Draws, posterior: BayesianModel, observation: int, rng: np.random.Generator
) -> tuple[float, bool]:
    """Sample without one observation. Return its log predictive density, and whether that is sure.

    Its row stays in the model, with less weight or none. So the bases and the levels do not change,
    and an effect that only this row informed is drawn from its prior.

    The density is the ratio of the two posteriors' evidences, and the observation's likelihood is
    the ratio of their densities. So a bridge between them gives it, from both sets of draws. The
    likelihood's mean over the refit alone would miss a tail in which the observation lies.
    """
    design = posterior.design
    row = np.searchsorted(design.repeats.cumsum(), observation, side="right")
    weight = design.weights[row] / design.repeats[row]
    weights = design.weights.copy()
    weights[row] -= weight
    refit = _refit(posterior.weighing(weights), drawn.is_approximate, rng)

    held_out = design.take(np.array([row]))

    def log_likelihood(draws: Draws) -> np.ndarray:
        return (
            weight * draws.family.log_pmf(held_out.response, held_out.at(draws.draws)).value[:, 0]
        )

    of_refit = log_likelihood(Draws(posterior.spec, refit))
    estimate, mcse, _ = evidence.bridge(of_refit, log_likelihood(drawn))
    diverged = getattr(refit, "sample_stats", {}).get("diverging", 0)
    return estimate, mcse <= _MOST_MCSE and np.mean(diverged) < _MOST_DIVERGENT


def _refit(
    posterior: BayesianModel, may_approximate: bool, rng: np.random.Generator
) -> InferenceResult:
    """Return approximate draws, if those are allowed and not in doubt, and else exact ones."""
    options = {"chains": _REFIT_CHAINS, "random_seed": rng, "progressbar": False}
    with muted(FitWarning):  # Those of the priors were given once, and the caller judges the rest.
        if may_approximate:
            idata = bayes.sampler("laplace", _REFIT_DRAWS, options)(posterior)
            if names.APPROXIMATION_DOUBT not in idata.posterior.attrs:
                return idata
        return bayes.sampler("nuts", _REFIT_DRAWS, options)(posterior)


def log_evidence(
    drawn: Draws, posterior: BayesianModel, seed: Seed, progressbar: bool
) -> pd.Series:
    """Return the result of ``Posterior.log_evidence``."""
    _require_evidence(drawn, posterior)
    method = evidence.by_importance if drawn.is_approximate else evidence.by_bridge
    rng = np.random.default_rng(seed)
    with in_pytensor(), progress.showing(progressbar), muted(UserWarning):
        try:
            marginal = Marginal(posterior, find_centre(posterior), rng)
        except NoApproximation as cause:
            raise ValueError(
                f"There is no proposal for log_evidence(), as {cause}. Compare models by loo()."
            ) from None
        estimate, mcse, pareto_k = method(marginal, drawn.draws, rng)

    result = pd.Series({"estimate": estimate, "mcse": mcse}, name="bridge sampling")
    if drawn.is_approximate:
        if not pareto_k <= _MOST_PARETO_K:
            raise ValueError(
                f"Importance sampling has a Pareto k of {pareto_k:.2f}, above {_MOST_PARETO_K}, so "
                "its evidence cannot be trusted. Use draws from NUTS, which take bridge sampling."
            )
        result.name = f"importance sampling, Pareto k = {pareto_k:.2f}"
        result.attrs["pareto_k"] = pareto_k
    if not mcse <= _MOST_MCSE:
        warn(
            FitWarning(
                "The effects are too many, or too far from normal, for the evidence: its error may "
                "be larger than its mcse. Compare models by loo()."
            )
        )
    return result


def _require_evidence(drawn: Draws, posterior: BayesianModel) -> None:
    """Raise unless a posterior has an evidence, and these draws can give it."""
    if posterior.flat_blocks:
        variable = names.variable(posterior.design, posterior.flat_blocks[0])
        raise ValueError(
            f"A prior of {variable!r} is flat, so it has no total of 1, and the model has no "
            "evidence. Leave it the default, or give a proper one."
        )
    if posterior.has_function_priors:
        raise ValueError(
            "log_evidence() cannot integrate over the variables of a prior that is a function. "
            "Give distributions from .dist(), or compare models by loo()."
        )
    _require_own_draws(drawn, posterior, "log_evidence()")
    _require_draws(drawn, "log_evidence()")


def _require_draws(drawn: Draws, subject: str) -> None:
    if drawn.n_draws < _LEAST_DRAWS:
        raise ValueError(f"{subject} needs at least {_LEAST_DRAWS} draws, not {drawn.n_draws}.")


def _require_own_draws(drawn: Draws, posterior: BayesianModel, subject: str) -> None:
    """Raise if the draws are known to be of another posterior than the model's own."""
    if "family" not in drawn.attrs:  # Only the regression's own sample() records that.
        cause = "are not from its sample(), so may be of other priors, rows or potentials"
    elif not hasattr(drawn.idata, "posterior"):
        cause = "are a single group, which may not be a posterior"
    elif drawn.is_of_other_rows:
        cause = "were sampled on other rows"
    elif not _has_same_priors(drawn.idata, posterior):
        cause = "were sampled under other priors"
    else:
        return
    raise ValueError(
        f"{subject} needs this model's own posterior, and these draws {cause}. Use all that its "
        "sample() returns."
    )


def _has_same_priors(idata: InferenceResult, posterior: BayesianModel) -> bool:
    """Tell whether any stored log prior of the first draw is that of a posterior's priors."""
    groups = _compat.groups(idata)
    if "log_prior" not in groups or not {"chain", "draw"} <= set(groups["posterior"].dims):
        return True
    first, stored = xr.align(groups["posterior"].isel(chain=[0], draw=[0]), groups["log_prior"])
    if not (first.sizes["chain"] and first.sizes["draw"]):  # The groups were cut apart.
        return True
    with in_pytensor():
        expected = bayes.log_prior(first, posterior)
    shared = [name for name in expected.data_vars if name in stored]
    return all(np.allclose(expected[name], stored[name], atol=_ROUNDING) for name in shared)
