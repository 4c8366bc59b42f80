"""Test a fit's residuals against those of fits to counts that it simulates.

Refitting matters: a fit always suits its own counts better than the truth does, above all with
group effects, so residuals beside the fitted distribution alone would be judged by the wrong scale.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from pymc_cmp._messages import check_alpha, check_positive_integer, show
from pymc_cmp._storage import Stored
from pymc_cmp.counts import Moments
from pymc_cmp.regression.checks.dependence import Neighbours
from pymc_cmp.regression.checks.influence import leverages
from pymc_cmp.regression.design import TrainingDesign
from pymc_cmp.regression.estimates import Estimates, replicates
from pymc_cmp.regression.estimates.fitted_counts import FittedCounts, Seed
from pymc_cmp.regression.estimates.point import PointEstimate
from pymc_cmp.regression.families import Counts, Family
from pymc_cmp.regression.optimize import Maximum
from pymc_cmp.regression.reports import Reported, Summary

# Seconds before progress shows.
_PATIENCE = 3.0
# The degree of the polynomials, in the rank of the mean, for the residuals' level and their size.
_LEVEL_DEGREE, _SIZE_DEGREE = 3, 1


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
    simulations, failed : int
        The number of data sets, and of those left out as their fits failed.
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
        failed = f", of which {self.failed} failed" if self.failed else ""
        facts = {"Model": self.title, "Simulations": f"{self.simulations} {self._method}{failed}"}
        table = self.table if self.table["advice"].any() else self.table.drop(columns="advice")
        return Summary("Checks by simulation", facts, table, [])


class _OneFit(FittedCounts):
    """The rows of a design at one estimate. It needs no formulas, so a worker can make it."""

    def __init__(self, design: TrainingDesign, family: Family, estimates: np.ndarray) -> None:
        self._design, self._family, self._at = design, family, design.at(estimates)
        self.response, self.weights = design.response, design.weights

    def log_mass(self, lower: Counts, upper: Counts, cost: int = 1) -> np.ndarray:
        return self._family.log_mass(lower, upper, self._at).value

    def moments(self) -> Moments:
        return self._family.moments(self._at)

    def covariate(self, name: str) -> pd.Series:
        return self._design.table.frame[name]


class _Statistics(NamedTuple):
    dispersion: float  # Pearson's statistic, for each observation.
    zeros: float  # Those seen less those expected.
    outliers: float  # The largest quantile residual, in size.
    uniformity: float  # Kolmogorov's distance.
    level: float  # The part of the residuals' squares that follows the mean.
    size: float  # The same for their absolute values.
    worst: float  # The row of the largest.
    time: float = 0.0  # Moran's I.
    place: float = 0.0


def _measure_fit(
    near: dict[str, Neighbours],
    design: TrainingDesign,
    family: Family,
    found: Maximum,
    rng: np.random.Generator,
) -> _Statistics:
    return _measure(near, design, family, found.estimates, rng)


@np.errstate(all="ignore")
def _measure(
    near: dict[str, Neighbours],
    design: TrainingDesign,
    family: Family,
    estimates: np.ndarray,
    rng: np.random.Generator,
) -> _Statistics:
    fit, y, weights = _OneFit(design, family, estimates), design.response, design.weights
    moments, (rows, residuals) = fit.moments(), fit.quantile_residuals(rng)
    squares = np.where(moments.variance > 0, (y - moments.mean) ** 2 / moments.variance, 0)
    mean = moments.mean
    if design.latent:  # A fitted effect follows its own rows' residuals, and would hide the trend.
        typical = family.moments(replace(design, view="typical").at(estimates)).mean
    else:
        typical = mean
    uniform = np.sort(special.ndtr(residuals))
    sizes = np.abs(residuals)
    return _Statistics(
        weights @ squares / design.nobs,
        weights @ ((y == 0) - np.exp(fit.log_mass(0, 0))),
        sizes.max(),
        np.abs(uniform - (np.arange(len(rows)) + 0.5) / len(rows)).max() + 0.5 / len(rows),
        _explained(residuals, typical[rows], _LEVEL_DEGREE),
        _explained(sizes, mean[rows], _SIZE_DEGREE),
        rows[sizes.argmax()],
        **{k: x.correlation(design.table.origins[rows], residuals) for k, x in near.items()},
    )


def _explained(values: np.ndarray, means: np.ndarray, degree: int) -> float:
    """Return the chi-squared of a polynomial in the means' ranks; 0 if they are all alike."""
    ranks = stats.rankdata(means.astype(np.float32))  # Equal rows may differ in their last bits.
    terms = np.polynomial.legendre.legvander(2 * ranks / len(ranks) - 1, degree)
    centred = values - values.mean()
    products = centred @ terms
    return products @ np.linalg.lstsq(terms.T @ terms, products, rcond=1e-10)[0] / centred.var()


def check(
    point: PointEstimate,
    near: dict[str, Neighbours],
    simulations: int,
    alpha: float,
    seed: Seed,
    n_jobs: int | None,
    progressbar: bool,
) -> Checks:
    """Return the result of ``CMPResults.check``."""
    _check_options(simulations, alpha)
    point.require_maximum("check")
    rng, scheme = np.random.default_rng(seed), replicates.from_the_model(point)
    measure = partial(_measure_fit, near)
    seen = measure(point.design, point.family, point.maximum, rng)
    found = replicates.refit(
        point, scheme, measure, simulations, rng, n_jobs, progressbar, _PATIENCE, is_rough=True
    )
    table = _tabulate(point, near, [seen], found, alpha)
    return Checks(table, point.title, simulations, simulations - len(found))


def check_as_fitted(
    point: PointEstimate, near: dict[str, Neighbours], simulations: int, alpha: float, seed: Seed
) -> Checks:
    """Rank them among those of replicates under the same estimates and effects."""
    _check_options(simulations, alpha)
    point.require_maximum("check")
    point.require_distribution()
    replicates.check_size(design := point.design)
    family, x, rng = point.family, point.maximum.estimates, np.random.default_rng(seed)
    seen = [_measure(near, design, family, x, rng)]
    others = (replicates.simulated(design, family, x, rng, False) for _ in range(simulations))
    found = [_measure(near, other, family, x, rng) for other in others]
    leverage = np.average(np.nan_to_num(leverages(point), nan=1), weights=design.weights)
    table = _tabulate(point, near, seen, found, alpha, leverage)
    return Checks(table, point.title, simulations, 0, "not refitted, which is lenient")


def check_draws(
    estimates: Estimates, near: dict[str, Neighbours], simulations: int, alpha: float, seed: Seed
) -> Checks:
    """Compare the counts with replicates under the same draws (Gelman, Meng and Stern 1996)."""
    _check_options(simulations, alpha)
    design, family, rng = estimates.design, estimates.family, np.random.default_rng(seed)
    replicates.check_size(design)
    draws = estimates.draws[np.arange(simulations) * len(estimates.draws) // simulations]
    seen = [_measure(near, design, family, x, rng) for x in draws]
    others = (replicates.simulated(design, family, x, rng, is_fresh=False) for x in draws)
    found = [_measure(near, other, family, x, rng) for other, x in zip(others, draws, strict=True)]
    table = _tabulate(estimates, near, seen, found, alpha)
    return Checks(table, estimates.title, simulations, 0, "from the posterior predictive")


def _check_options(simulations: int, alpha: float) -> None:
    check_alpha(alpha)
    # With fewer, a two-sided p-value could not fall below alpha.
    check_positive_integer(simulations, "simulations", least=int(2 / alpha))


def _tabulate(
    estimates: Estimates,
    near: dict[str, Neighbours],
    seen: list[_Statistics],
    found: list[_Statistics],
    alpha: float,
    leverage: float = 0.0,
) -> pd.DataFrame:
    """Rank the real counts' statistics, one set or one for each replicate, among the others.

    Fitting took up to the mean ``leverage`` out of the real squares alone, which is no misfit.
    """
    design, (real, drawn) = estimates.design, (pd.DataFrame(x) for x in (seen, found))
    middle = _Statistics(*real.median())._replace(worst=real["worst"].mode()[0])
    zeros = design.weights @ (design.response == 0)
    expected_zeros = max(zeros - middle.zeros + drawn["zeros"].median(), 0)
    for x in (real, drawn):  # A hurdle matches the zeros, but for rounding.
        x["zeros"], x["trend"] = x["zeros"].round(), (x["level"] + x["size"]).round(9)
    rows = {}
    for name in ("dispersion", "zeros", "outliers", "uniformity", "trend", *near):
        own, others = real[name].to_numpy(), drawn[name].to_numpy()
        least = others * (1 - leverage * (name == "dispersion"))
        pvalue, below = ((1 + x.sum()) / (1 + len(x)) for x in (others >= own, least <= own))
        if name in ("dispersion", "zeros", *near):
            pvalue = min(1.0, 2 * pvalue, 2 * below)
        rows[name] = [np.median(own), np.median(others), pvalue]
    rows["zeros"][:2] = zeros, expected_zeros
    table = pd.DataFrame(list(rows.values()), list(rows), ["observed", "expected", "pvalue"])
    advice = _advice(estimates, middle, table["observed"] > table["expected"])
    for name, own in near.items():
        advice[name] = f"Neighbours are not independent. Add {own.term} to the formula."
        if own.term.replace("`", "") in design.latent:
            advice[name] = (
                f"Dependence remains beside {own.term}. Try a smooth, for a trend or a season."
            )
    table["advice"] = [advice[name] if p < alpha else "" for name, p in table["pvalue"].items()]
    return table


def _advice(point: Estimates, seen: _Statistics, is_high: pd.Series) -> dict[str, str]:
    labels, design = point.family.labels, point.design
    has_phi, row = "phi" in labels, show(design.table.index[int(seen.worst)])
    if "psi" in labels:
        zeros = "Try more terms for the zeros, or hurdle=."
    elif is_high["zeros"]:
        zeros = "Try zero_inflation='~ 1', or hurdle='~ 1'."
    elif design.response.all():
        zeros = "If a 0 could not be recorded, try truncated=(1, None)."
    else:
        zeros = "Try hurdle='~ 1'."
    influence = ", and at get_influence()" * isinstance(point, PointEstimate)
    on_variance = "Try a dispersion= formula" if has_phi else "Try family='CMPmean'"
    other = "Try another family, or terms for zeros or groups." if has_phi else f"{on_variance}."
    return {
        "dispersion": f"The counts vary {'more' if is_high['dispersion'] else 'less'}. {other}",
        "zeros": f"Too {'many' if is_high['zeros'] else 'few'} zeros. {zeros}",
        "outliers": f"Look at row {row}{influence}.",
        "uniformity": f"The shape is wrong. {other}",
        "trend": (
            "The mean is off. Try a square, a spline or an interaction."
            if seen.level - _LEVEL_DEGREE > seen.size - _SIZE_DEGREE
            else f"The spread follows the mean. {on_variance}."
        ),
    }
