"""The estimators: the simulation study, and the deviance under both parametrisations."""

from functools import reduce
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter
from report import Report
from scipy.stats import chi2

from pymc_cmp import CMPRegression, simulation, stats

SEED = 2018
MU = 5
PHIS = [-1.6, -1.0, 0.0, 1.8]
LEVELS = chi2(2).ppf([0.9, 0.95, 0.99])
SYMBOLS = {"Intercept": "β₀", "x1": "β₁", "x2[T.b]": "β₂₁", "x2[T.c]": "β₂₂", "phi": "ϕ"}


def in_symbols(figure: Figure) -> Figure:
    """Put the paper's symbols in place of the parameters' names."""

    def symbols(text: str) -> str:
        return reduce(lambda done, pair: done.replace(*pair), SYMBOLS.items(), text)

    for ax in figure.axes:
        if isinstance(names := ax.yaxis.get_major_formatter(), FuncFormatter):
            ax.set_yticklabels([symbols(names(place)) for place in ax.get_yticks()])
    for text in figure.findobj(Text):
        text.set_text(symbols(text.get_text()))
    return figure


def study(report: Report, replicates: int, jobs: int) -> None:
    """Run the simulation study."""
    result = simulation.paper(replicates=replicates, random_seed=SEED, n_jobs=jobs)
    summary = result.summary()
    summary.to_csv(report.folder / "simulation_summary.csv")
    report.plain_table("simulation_fits", "Simulated data sets, by outcome", result.counts())
    for column in ("bias", "coverage"):
        table = summary[column].unstack()[result.params.columns]
        report.plain_table(f"simulation_{column}", column.capitalize(), table.round(4))
    table = result.correlations()["asymptotic"].unstack()
    report.plain_table("simulation_correlations", "Average correlation with phi", table.round(4))
    report.figure("simulation_scenarios", in_symbols(result.plot_scenarios()))
    report.figure("simulation_bias", in_symbols(result.plot_bias()))
    report.figure("simulation_coverage", in_symbols(result.plot_coverage()))
    report.figure("simulation_correlations", in_symbols(result.plot_correlation()))


def intercept(family: str, mu: Any, phi: Any) -> Any:
    """Return log mu or, for CMP, the log lam of the same distribution."""
    return np.log(mu) if family == "CMPmu" else np.exp(phi) * np.log(mu - np.expm1(-phi) / 2)


def contours(report: Report) -> None:
    """Draw the deviance of one large sample for each phi."""
    rng = np.random.default_rng(SEED)
    figure, grid = plt.subplots(2, len(PHIS), figsize=(13, 6.5), layout="constrained")
    correlations = pd.DataFrame(index=pd.Index(PHIS, name="phi"))
    for column, truth in zip(grid.T, PHIS, strict=True):
        y = stats.cmpmu(MU, truth).rvs(1000, random_state=rng)
        fits = {f: CMPRegression("y ~ 1", {"y": y}, family=f).fit() for f in ("CMP", "CMPmu")}
        # One grid serves both: in lam it bends along the ridge, which a square one would miss.
        best, steps = fits["CMPmu"], np.linspace(-4, 4, 81)[:, None]
        log_mu, phi = np.meshgrid(*(best.params.to_numpy() + steps * best.bse.to_numpy()).T)
        values, counts = np.unique(y, return_counts=True)
        llf = stats.cmpmu(np.exp(log_mu)[..., None], phi[..., None]).logpmf(values) @ counts
        for ax, (family, fit) in zip(column, fits.items(), strict=True):
            x, deviance = intercept(family, np.exp(log_mu), phi), 2 * (fit.llf - llf)
            ax.contourf(x, phi, deviance, [-1, *LEVELS], colors=["#6baed6", "#9ecae1", "#deebf7"])
            ax.contour(x, phi, deviance, LEVELS, colors="#08519c", linewidths=0.5)
            ax.axvline(fit.params["Intercept"], color="k", linestyle=":", linewidth=1)
            ax.axhline(fit.params["phi"], color="k", linestyle=":", linewidth=1)
            ax.plot(intercept(family, MU, truth), truth, "o", color="C3")
            name = r"$\log\lambda$" if family == "CMP" else r"$\log\mu$"
            ax.set(xlabel=name, ylabel=r"$\phi$", title=rf"{family}, true $\phi = {truth}$")
            ax.locator_params("x", nbins=4)
            correlations.loc[truth, family] = fit.corr_params().loc["Intercept", "phi"]
    figure.suptitle("90, 95 and 99% likelihood regions, the estimates (dotted) and the truth (red)")
    title = f"Correlation of the two estimates, for 1,000 counts with mu = {MU}"
    report.plain_table("contour_correlations", title, correlations)
    report.figure("deviance_contours", figure)


def run(report: Report, replicates: int, jobs: int) -> None:
    """Make the tables and figures of this part."""
    study(report, replicates, jobs)
    contours(report)
