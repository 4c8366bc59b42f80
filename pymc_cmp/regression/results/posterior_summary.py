"""The report on a posterior, in the layout of a fit's."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cmp._messages import counted
from pymc_cmp.regression.bayes import BayesianModel, names, prior_table
from pymc_cmp.regression.bayes.samplers.nuts import MOST_R_HAT
from pymc_cmp.regression.checks.fit_warnings import posterior_problem
from pymc_cmp.regression.checks.smooths import smooth_problems
from pymc_cmp.regression.estimates import Draws
from pymc_cmp.regression.estimates.uncertainty import percentiles
from pymc_cmp.regression.inference.variances import component_draws
from pymc_cmp.regression.reports import Summary, limit_names
from pymc_cmp.regression.results.facts import describe, shown_rows

# Chains have mixed if they meet `MOST_R_HAT` and this limit, also of Vehtari et al. (2021).
_LEAST_ESS = 400


class _Mixing(NamedTuple):
    """The bulk effective sample size and the R-hat of each of some variables."""

    ess: np.ndarray
    r_hat: np.ndarray


def summary(posterior: Draws, source: BayesianModel, alpha: float, said: dict[str, str]) -> Summary:
    """Return the result of ``Posterior.summary``.

    ``source`` is the model with its priors, and ``said`` has the facts to begin the report with.
    """
    spec = source.spec
    layout = source.design.layout
    n_coefficients = len(layout.names)

    variances = component_draws(source.design, posterior.draws)
    table = _statistics(_tabulated(posterior), alpha)
    if posterior.is_approximate:
        sampling_facts, notes = _approximation_diagnostics(posterior)
    else:
        mixing = _mixing_of_all(posterior)
        table["ess_bulk"] = mixing.ess[: len(table)]
        table["r_hat"] = mixing.r_hat[: len(table)]
        sampling_facts, notes = _diagnostics(posterior, mixing)
    table["prior"] = _priors(source, list(variances))
    coefficients = table[:n_coefficients].set_axis(layout.names)
    coefficients = coefficients.reindex(layout.shown).fillna({"prior": ""})
    variance_table = None
    if variances:
        index = pd.MultiIndex.from_tuples(list(variances), names=["group", "parameter"])
        variance_table = table[n_coefficients:].set_axis(index)

    facts = said | describe(spec, is_integrated=False)
    if posterior.added:
        facts["Added terms"] = f"the model's own, to {' and '.join(posterior.added)}"
    facts |= sampling_facts
    notes += map(str, smooth_problems(spec))
    rows, footnotes = shown_rows(spec)
    kind = "approximate posterior" if posterior.is_approximate else "posterior"
    title = f"{spec.family.title} regression, {kind}"
    return Summary(title, facts, coefficients, notes, variance_table, footnotes, rows)


def is_trusted(posterior: Draws) -> bool:
    """Tell whether chains have mixed with no divergence, or an approximation's error is small."""
    if posterior.is_approximate:
        return names.APPROXIMATION_DOUBT not in posterior.attrs
    mixing = _mixing_of_all(posterior)
    is_measured = np.isfinite(mixing.ess).any()  # It is not, unless the draws are in chains.
    return bool(is_measured and _has_mixed(mixing) and not _divergences(posterior).any())


def _tabulated(posterior: Draws) -> np.ndarray:
    """Return the draws of the coefficients, and then of the variance components, as columns."""
    design = posterior.regression.design
    variances = component_draws(design, posterior.draws)
    return np.column_stack([posterior.draws[:, : len(design.layout.names)], *variances.values()])


def _mixing_of_all(posterior: Draws) -> _Mixing:
    """Measure the mixing of all that is `_tabulated`, and then of the effects."""
    layout = posterior.regression.design.layout
    end_of_effects = max((span.stop for span in layout.effects.values()), default=0)
    effects = posterior.draws[:, layout.size : end_of_effects]
    return _mixing(posterior, np.hstack([_tabulated(posterior), effects]))


def _has_mixed(mixing: _Mixing) -> bool:
    """Tell whether no variable is known to miss either limit."""
    return not ((mixing.r_hat > MOST_R_HAT).any() or (mixing.ess < _LEAST_ESS).any())


def _divergences(posterior: Draws) -> np.ndarray:
    """Tell which draws diverged. The result is empty if that was not stored."""
    sample_stats = getattr(posterior.idata, "sample_stats", xr.Dataset())
    return sample_stats["diverging"].to_numpy() if "diverging" in sample_stats else np.empty(0)


def _mixing(posterior: Draws, draws: np.ndarray) -> _Mixing:
    """Measure the mixing of each column of some draws. It is NaN unless they are in chains."""
    import arviz as az

    unknown = np.full(draws.shape[1], np.nan)
    # The name is set again, since label() gives it the regression's prefix.
    labelled = posterior.label(draws, "x", "column").rename("x")
    if labelled.dims[:-1] != ("chain", "draw"):
        return _Mixing(unknown, unknown)
    with np.errstate(all="ignore"):
        ess = az.ess(labelled.to_dataset())["x"].to_numpy()
        if labelled.sizes["chain"] < 2:
            return _Mixing(ess, unknown)
        return _Mixing(ess, az.rhat(labelled.to_dataset())["x"].to_numpy())


def _statistics(draws: np.ndarray, alpha: float) -> pd.DataFrame:
    """Return a row for each column of the draws."""
    lower_name, upper_name = limit_names(alpha)
    lower, upper = percentiles(draws.T, alpha)
    return pd.DataFrame(
        {
            "mean": draws.mean(axis=0),
            "sd": draws.std(axis=0),
            lower_name: lower,
            upper_name: upper,
        }
    )


def _priors(source: BayesianModel, variance_keys: list[tuple[str, str]]) -> list[str]:
    """Describe the prior of each coefficient, and then those of these variance components."""
    priors = prior_table(source)["prior"]
    n_coefficients = len(source.design.layout.names)
    # The priors have all the sds first, but a report has each grouping's correlations straight
    # after its own sds.
    keys_of_priors = [key for keys in source.covariances.members.values() for key in keys]
    by_key = dict(zip(keys_of_priors, priors.index[n_coefficients:], strict=True))
    return [*priors.iloc[:n_coefficients], *(priors[by_key[key]] for key in variance_keys)]


def _approximation_diagnostics(posterior: Draws) -> tuple[dict[str, str], list[str]]:
    """Return the facts of an approximation, and notes on anything that is in doubt."""
    attrs = posterior.attrs
    error = attrs[names.APPROXIMATION_ERROR]
    facts = {
        "Draws": f"{len(posterior.draws):,}, {attrs[names.APPROXIMATION]}",
        "Nodes": f"{attrs[names.APPROXIMATION_NODES]:,}, the values that the hyperparameters take",
        "Estimated error": f"{error:.2f} posterior sds, in a 5% or 95% point",
    }
    doubts = [attrs.get(names.APPROXIMATION_DOUBT), posterior_problem(posterior, posterior.idata)]
    return facts, [str(doubt) for doubt in doubts if doubt]


def _diagnostics(posterior: Draws, mixing: _Mixing) -> tuple[dict[str, str], list[str]]:
    """Return the facts of the sampling, and notes on anything that went wrong in it."""
    notes = []
    facts = {"Draws": f"{len(posterior.draws):,}"}
    sizes = posterior.label(posterior.draws[:, :1], "x", "column").sizes
    if "chain" in sizes:
        facts["Draws"] += f", in {counted(sizes['chain'], 'chain')}"

    problem = posterior_problem(posterior, posterior.idata)
    diverged = _divergences(posterior)
    if diverged.size:
        facts["Divergences"] = f"{diverged.sum()} ({diverged.mean():.2%})"
        if diverged.any() and not problem:
            notes.append("Some draws diverged. Sample again with target_accept=0.99.")

    scope = ", with the effects" if posterior.design.random else ""
    largest_r_hat = np.fmax.reduce(mixing.r_hat)
    least_ess = np.fmin.reduce(mixing.ess)
    if np.isfinite(largest_r_hat):
        facts["Largest R-hat"] = f"{largest_r_hat:.3f}{scope}"
    if np.isfinite(least_ess):
        facts["Least bulk ESS"] = f"{least_ess:,.0f}{scope}"
    if not _has_mixed(mixing):
        notes.append(
            f"The chains have not mixed: R-hat should be at most {MOST_R_HAT}, and the ESS at "
            f"least {_LEAST_ESS}. Take more draws."
        )
    if problem:
        notes.append(str(problem))
    return facts, notes
