"""A report on a posterior, in the layout of a fit's."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cmp._messages import counted
from pymc_cmp.regression.bayes import BayesianModel, prior_table
from pymc_cmp.regression.checks.fit_warnings import posterior_problem
from pymc_cmp.regression.checks.smooths import smooth_problems
from pymc_cmp.regression.estimates import Draws
from pymc_cmp.regression.estimates.uncertainty import percentiles
from pymc_cmp.regression.inference.variances import components
from pymc_cmp.regression.reports import Summary, limit_names
from pymc_cmp.regression.results import facts

# The limits of Vehtari et al. (2021), for R-hat and for the effective draws.
_MOST_R_HAT, _LEAST_ESS = 1.01, 400


def _mixing(posterior: Draws, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the bulk ESS and R-hat of each column; NaN unless the draws are in chains."""
    import arviz as az

    labelled = posterior.label(draws, "x", "column").rename("x")  # It would have any prefix.
    if labelled.dims[:-1] != ("chain", "draw"):
        return (np.full(draws.shape[1], np.nan),) * 2
    with np.errstate(all="ignore"):
        ess = az.ess(labelled.to_dataset())["x"].to_numpy()
        is_single = labelled.sizes["chain"] < 2
        return ess, np.nan * ess if is_single else az.rhat(labelled.to_dataset())["x"].to_numpy()


def summary(posterior: Draws, source: BayesianModel, alpha: float, said: dict[str, str]) -> Summary:
    """Return the result of ``CMPRegression.summary``."""
    spec, layout, draws = source.spec, source.design.layout, posterior.draws
    size, variances = len(layout.names), components(source.design, draws)
    own = np.column_stack([draws[:, :size], *variances.values()])
    effects = draws[:, layout.size : max([0, *(x.stop for x in layout.effects.values())])]
    ess, r_hat = _mixing(posterior, np.hstack([own, effects]))
    columns = ["mean", "sd", *limit_names(alpha), "ess_bulk", "r_hat"]
    values = own.mean(axis=0), own.std(axis=0), *percentiles(own.T, alpha), ess, r_hat
    table = pd.DataFrame({k: x[: own.shape[1]] for k, x in zip(columns, values, strict=True)})
    priors = prior_table(source)["prior"]
    # A fit's table has each grouping's correlations straight after its sds.
    members = [member for own in source.covariances.members.values() for member in own]
    by_name = dict(zip(members, priors.index[size:], strict=True))
    table["prior"] = [*priors.iloc[:size], *(priors[by_name[key]] for key in variances)]
    of_groups = None
    if variances:
        index = pd.MultiIndex.from_tuples(list(variances), names=["group", "parameter"])
        of_groups = table[size:].set_axis(index)
    said |= facts.describe(spec, is_integrated=False)
    if posterior.added:
        said["Added terms"] = f"the model's own, to {' and '.join(posterior.added)}"
    diagnostics, notes = _diagnostics(posterior, posterior.idata, ess, r_hat)
    notes += map(str, smooth_problems(spec))
    rows, footnotes = facts.shown_rows(spec)
    coefficients = table[:size].set_axis(layout.names).reindex(layout.shown).fillna({"prior": ""})
    title = f"{spec.family.title} regression, posterior"
    return Summary(title, said | diagnostics, coefficients, notes, of_groups, footnotes, rows)


def _diagnostics(
    posterior: Draws, idata: Any, ess: np.ndarray, r_hat: np.ndarray
) -> tuple[dict[str, str], list[str]]:
    """Return the facts of the sampling, and what they warn of."""
    sizes, notes = posterior.label(posterior.draws[:, :1], "x", "column").sizes, []
    found = {"Draws": f"{len(posterior.draws):,}"}
    if "chain" in sizes:
        found["Draws"] += f", in {counted(sizes['chain'], 'chain')}"
    problem = posterior_problem(posterior, idata)
    if "diverging" in (stats := getattr(idata, "sample_stats", xr.Dataset())):
        diverged = stats["diverging"].to_numpy()
        found["Divergences"] = f"{diverged.sum()} ({diverged.mean():.2%})"
        if diverged.any() and not problem:
            notes.append("Some draws diverged. Sample again with target_accept=0.99.")
    scope = ", with the effects" * bool(posterior.design.random)
    worst, least = np.fmax.reduce(r_hat), np.fmin.reduce(ess)
    if np.isfinite(worst):
        found["Largest R-hat"] = f"{worst:.3f}{scope}"
    if np.isfinite(least):
        found["Least bulk ESS"] = f"{least:,.0f}{scope}"
    if worst > _MOST_R_HAT or least < _LEAST_ESS:
        notes.append(
            f"The chains have not mixed: R-hat should be at most {_MOST_R_HAT}, and the ESS at "
            f"least {_LEAST_ESS}. Take more draws."
        )
    return found, notes + [str(problem)] * bool(problem)
