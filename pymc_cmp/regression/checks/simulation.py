"""Test a fit's residuals against those of counts that it simulates.

Each check is a Monte Carlo test. If k of the m simulated data sets have a statistic at least as
large as the real one, the p-value is (1 + k) / (1 + m). A two-sided check doubles the smaller of
that and its counterpart from below.

`check` refits each simulated data set. That matters: a fit always suits its own counts better than
the truth does, above all with group effects, so residuals beside the fitted distribution alone
would be judged by the wrong scale. `check_as_fitted` saves the refits, and `check_draws` is for a
posterior.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from pymc_cmp._messages import check_alpha, check_positive_integer, show
from pymc_cmp._storage import Stored
from pymc_cmp._typing import Seed
from pymc_cmp.regression.checks.dependence import Neighbours
from pymc_cmp.regression.checks.influence import leverages
from pymc_cmp.regression.checks.residual_statistics import (
    MEAN_TREND_DEGREE,
    SPREAD_TREND_DEGREE,
    Statistics,
    measure,
)
from pymc_cmp.regression.design import TrainingDesign
from pymc_cmp.regression.estimates import Estimates, replicates
from pymc_cmp.regression.estimates.point import PointEstimate
from pymc_cmp.regression.families import Family
from pymc_cmp.regression.optimize import Maximum
from pymc_cmp.regression.reports import Reported, Summary

# Seconds before progress shows.
_PATIENCE = 3.0
# The rows of every table. Those for time and place follow, if they were asked for.
_CHECKS = ("dispersion", "zeros", "outliers", "uniformity", "trend")
# In these checks too small a statistic is a misfit as well.
_TWO_SIDED = ("dispersion", "zeros", "time", "place")


@dataclass(frozen=True, repr=False, eq=False)
class Checks(Reported, Stored, kind="regression.checks"):
    """What ``check`` found. It prints as text, and shows as a table in a notebook.

    Attributes
    ----------
    table : pandas.DataFrame
        The rows ``dispersion``, ``zeros``, ``outliers``, ``uniformity``, ``trend`` and any ``time``
        or ``place``, each with its ``observed`` statistic, that ``expected`` under the model, the
        ``pvalue``, and for a check that fails some ``advice``.
    title : str
    simulations : int
        The number of data sets.
    failed : int
        The number of those left out as their fits failed.
    """

    table: pd.DataFrame
    title: str
    simulations: int
    failed: int
    _method: str = "refitted"

    def summary_frame(self) -> pd.DataFrame:
        """Return a copy of ``table``."""
        return self.table.copy()

    def _report(self) -> Summary:
        simulations = f"{self.simulations} {self._method}"
        if self.failed:
            simulations += f", of which {self.failed} failed"
        facts = {"Model": self.title, "Simulations": simulations}
        table = self.table if self.table["advice"].any() else self.table.drop(columns="advice")
        return Summary("Checks by simulation", facts, table, [])


def check(
    point: PointEstimate,
    neighbours: dict[str, Neighbours],
    simulations: int,
    alpha: float,
    seed: Seed,
    n_jobs: int | None,
    progressbar: bool,
) -> Checks:
    """Rank a fit's statistics among those of refits to counts that it simulates.

    ``neighbours`` is from `dependence.neighbours`. The rest are as in ``CMPResults.check``.
    """
    _check_options(simulations, alpha)
    point.require_maximum("check")
    rng = np.random.default_rng(seed)
    scheme = replicates.from_the_model(point)
    measure_fit = partial(_measure_fit, neighbours)
    real = measure_fit(point.design, point.family, point.maximum, rng)
    simulated = replicates.refit(
        point, scheme, measure_fit, simulations, rng, n_jobs, progressbar, _PATIENCE, is_rough=True
    )
    table = _tabulate(point, neighbours, [real], simulated, alpha)
    return Checks(table, point.title, simulations, failed=simulations - len(simulated))


def check_as_fitted(
    point: PointEstimate,
    neighbours: dict[str, Neighbours],
    simulations: int,
    alpha: float,
    seed: Seed,
) -> Checks:
    """Rank a fit's statistics among those of new counts, under the same estimates and effects."""
    _check_options(simulations, alpha)
    point.require_maximum("check")
    point.require_distribution()
    design = point.design
    replicates.check_size(design)
    estimates = point.maximum.estimates
    rng = np.random.default_rng(seed)
    real = measure(neighbours, design, point.family, estimates, rng)
    simulated = [
        _measure_new_counts(neighbours, design, point.family, estimates, rng)
        for _ in range(simulations)
    ]
    leverage = np.average(np.nan_to_num(leverages(point), nan=1), weights=design.weights)
    table = _tabulate(point, neighbours, [real], simulated, alpha, leverage)
    method = "not refitted, which is lenient"
    return Checks(table, point.title, simulations, failed=0, _method=method)


def check_draws(
    estimates: Estimates,
    neighbours: dict[str, Neighbours],
    simulations: int,
    alpha: float,
    seed: Seed,
) -> Checks:
    """Compare the real counts with new ones under the same draws (Gelman, Meng and Stern 1996)."""
    _check_options(simulations, alpha)
    design = estimates.design
    family = estimates.family
    rng = np.random.default_rng(seed)
    replicates.check_size(design)
    evenly_spaced = np.arange(simulations) * len(estimates.draws) // simulations
    draws = estimates.draws[evenly_spaced]
    real = [measure(neighbours, design, family, draw, rng) for draw in draws]
    simulated = [_measure_new_counts(neighbours, design, family, draw, rng) for draw in draws]
    table = _tabulate(estimates, neighbours, real, simulated, alpha)
    method = "from the posterior predictive"
    return Checks(table, estimates.title, simulations, failed=0, _method=method)


def _check_options(simulations: int, alpha: float) -> None:
    check_alpha(alpha)
    # With fewer, a two-sided p-value could not fall below alpha.
    check_positive_integer(simulations, "simulations", least=int(2 / alpha))


def _measure_fit(
    neighbours: dict[str, Neighbours],
    design: TrainingDesign,
    family: Family,
    maximum: Maximum,
    rng: np.random.Generator,
) -> Statistics:
    """Return the statistics at a maximum. The workers call this on each refit."""
    return measure(neighbours, design, family, maximum.estimates, rng)


def _measure_new_counts(
    neighbours: dict[str, Neighbours],
    design: TrainingDesign,
    family: Family,
    estimates: np.ndarray,
    rng: np.random.Generator,
) -> Statistics:
    """Draw counts from some parameters and effects, and return their statistics under the same."""
    replicate = replicates.simulated(design, family, estimates, rng, is_fresh=False)
    return measure(neighbours, replicate, family, estimates, rng)


def _tabulate(
    estimates: Estimates,
    neighbours: dict[str, Neighbours],
    real: list[Statistics],
    simulated: list[Statistics],
    alpha: float,
    leverage: float = 0.0,
) -> pd.DataFrame:
    """Return the table of a `Checks`.

    Parameters
    ----------
    real : list of Statistics
        Those of the real counts: one set for a fit, and for a posterior one for each simulation.
    simulated : list of Statistics
        Those of each simulated data set.
    alpha : float
        A check whose p-value is below this gets advice.
    leverage : float
        The average leverage, if the simulated counts were not refitted. Fitting took up to this
        share out of the real dispersion alone, which is no misfit.
    """
    real_table = pd.DataFrame(real)
    simulated_table = pd.DataFrame(simulated)
    typical = Statistics(*real_table.median())
    typical = typical._replace(worst_row=real_table["worst_row"].mode()[0])

    # The check of zeros ranks their excess, but shows their number.
    design = estimates.design
    n_zeros = design.weights @ (design.response == 0)
    # Expected are the fitted distributions' zeros, plus the usual excess of a simulation.
    expected_zeros = max(n_zeros - typical.zeros + simulated_table["zeros"].median(), 0)

    # Rounding error must not break a tie: a hurdle, for one, always matches the zeros.
    for statistics in (real_table, simulated_table):
        statistics["zeros"] = statistics["zeros"].round()
        statistics["trend"] = (statistics["mean_trend"] + statistics["spread_trend"]).round(9)

    names = [*_CHECKS, *neighbours]
    rows = []
    for name in names:
        real_values = real_table[name].to_numpy()
        simulated_values = simulated_table[name].to_numpy()
        pvalue = _monte_carlo_pvalue(simulated_values >= real_values)
        if name in _TWO_SIDED:
            shrinkage = 1 - leverage if name == "dispersion" else 1
            from_below = _monte_carlo_pvalue(simulated_values * shrinkage <= real_values)
            pvalue = min(1.0, 2 * pvalue, 2 * from_below)
        if name == "zeros":
            rows.append([n_zeros, expected_zeros, pvalue])
        else:
            rows.append([np.median(real_values), np.median(simulated_values), pvalue])
    table = pd.DataFrame(rows, index=names, columns=["observed", "expected", "pvalue"])

    advice = _advice(estimates, typical, is_high=table["observed"] > table["expected"])
    for name, pairs in neighbours.items():
        advice[name] = _advice_on_dependence(design, pairs.term)
    table["advice"] = [advice[name] if p < alpha else "" for name, p in table["pvalue"].items()]
    return table


def _monte_carlo_pvalue(is_as_extreme: np.ndarray) -> float:
    """Return the p-value, given which simulations were at least as extreme as the real counts."""
    return (1 + is_as_extreme.sum()) / (1 + len(is_as_extreme))


def _advice(estimates: Estimates, real: Statistics, is_high: pd.Series) -> dict[str, str]:
    """Return what to say of each of the usual checks, should it fail.

    ``is_high`` tells for each check whether the real statistic is above the expected one.
    """
    if "phi" in estimates.family.labels:
        for_spread = "Try a dispersion= formula."
        for_shape = "Try another family, or terms for zeros or groups."
    else:
        for_spread = for_shape = "Try family='CMPmean'."

    worst_row = show(estimates.design.table.index[int(real.worst_row)])
    if isinstance(estimates, PointEstimate):
        outliers = f"Look at row {worst_row}, and at get_influence()."
    else:
        outliers = f"Look at row {worst_row}."

    # Each part of the trend is a chi-squared, and is judged by its excess over its expectation.
    if real.mean_trend - MEAN_TREND_DEGREE > real.spread_trend - SPREAD_TREND_DEGREE:
        trend = "The mean is off. Try a square, a spline or an interaction."
    else:
        trend = f"The spread follows the mean. {for_spread}"

    return {
        "dispersion": f"The counts vary {'more' if is_high['dispersion'] else 'less'}. {for_shape}",
        "zeros": _advice_on_zeros(estimates, are_too_many=is_high["zeros"]),
        "outliers": outliers,
        "uniformity": f"The shape is wrong. {for_shape}",
        "trend": trend,
    }


def _advice_on_zeros(estimates: Estimates, are_too_many: bool) -> str:
    if "psi" in estimates.family.labels:
        remedy = "Try more terms for the zeros, or hurdle=."
    elif are_too_many:
        remedy = "Try zero_inflation='~ 1', or hurdle='~ 1'."
    elif estimates.design.response.all():
        remedy = "If a 0 could not be recorded, try truncated=(1, None)."
    else:
        remedy = "Try hurdle='~ 1'."
    return f"Too {'many' if are_too_many else 'few'} zeros. {remedy}"


def _advice_on_dependence(design: TrainingDesign, term: str) -> str:
    """Advise adding the ``term`` that models the dependence, unless the formula has it already."""
    if term.replace("`", "") in design.latent:
        return f"Dependence remains beside {term}. Try a smooth, for a trend or a season."
    return f"Neighbours are not independent. Add {term} to the formula."
