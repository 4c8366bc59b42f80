"""The distribution: its normaliser, approximate moments, shapes and indexes."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure
from report import Report

from pymc_cmp import stats

MU = np.linspace(3, 30, 55)
PHI = np.linspace(-1.5, 1.8, 50)
GRID = stats.cmpmu(MU, PHI[:, None])


def normaliser(report: Report) -> None:
    """Tabulate Z, and its log, which stays finite wherever the series converges."""
    lam, nu = np.array([0.5, 1, 5, 10, 30, 50]), np.arange(11) / 10
    log_z = pd.DataFrame(
        stats.log_z(lam, nu[:, None]), [f"nu = {v:g}" for v in nu], [f"lam = {v:g}" for v in lam]
    )
    with np.errstate(over="ignore"):
        report.table("z", "The normaliser Z", np.exp(log_z))
    report.plain_table("log_z", "log Z, finite where Z only overflows", log_z)


def approximations(report: Report) -> None:
    """Compare mu and mu / nu with the exact mean and variance."""
    mean, variance = GRID.stats("mv")
    errors = {"mean": (MU - mean) ** 2, "variance": (MU / np.exp(PHI[:, None]) - variance) ** 2}
    index = stats.dispersion_index(GRID)
    values = {f"largest squared error of the {name}": e.max() for name, e in errors.items()}
    values |= {"smallest dispersion index": index.min(), "largest dispersion index": index.max()}
    report.table(
        "approximations",
        "The moments, for mu from 3 to 30 and phi from -1.5 to 1.8",
        pd.Series(values).to_frame("value"),
    )
    figure, row = plt.subplots(1, 2, figsize=(10, 4), layout="constrained", sharey=True)
    for ax, (name, error) in zip(row, errors.items(), strict=True):
        figure.colorbar(ax.pcolormesh(MU, PHI, error, cmap="Blues"), label="Squared error")
        # The approximations were thought safe for nu <= 1 or lam > 10^nu.
        ax.axhline(0, color="k", linestyle=":", label=r"$\nu = 1$")
        ax.plot(10 + np.expm1(-PHI) / 2, PHI, "k--", linewidth=1, label=r"$\lambda = 10^\nu$")
        ax.set(xlabel=r"$\mu$", ylabel=r"$\phi$", title=f"The approximate {name}")
    row[0].legend()
    report.figure("approximation_errors", figure)


def shapes() -> Figure:
    """Draw the pmf for three means and three dispersions."""
    figure, row = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained", sharey=True)
    y = np.arange(31)
    for ax, phi in zip(row, [-0.7, 0, 0.9], strict=True):
        for mu in (2, 8, 15):
            ax.plot(y, stats.cmpmu(mu, phi).pmf(y), "o-", markersize=3, label=rf"$\mu = {mu}$")
        ax.set(xlabel="Count, $y$", title=rf"$\phi = {phi}$")
    row[0].set_ylabel("$P(Y = y)$")
    row[0].legend()
    return figure


def indexes() -> Figure:
    """Draw the variance and the three indexes, a curve for each phi."""

    def panels(phi: np.ndarray) -> list[tuple[np.ndarray, np.ndarray, str, str]]:
        dist, y = stats.cmpmu(MU[:, None], phi), np.arange(30, 201)[:, None]
        tail = stats.heavy_tail_index(stats.cmpmu(25, phi), y)
        return [
            (dist.mean(), dist.var(), "Mean", "Variance"),
            (MU, stats.dispersion_index(dist), r"$\mu$", "Dispersion index"),
            (MU, stats.zero_inflation_index(dist), r"$\mu$", "Zero-inflation index"),
            (y, tail, "Count, $y$", r"Heavy-tail index at $\mu = 25$"),
        ]

    figure, row = plt.subplots(1, 4, figsize=(13, 3.5), layout="constrained")
    colours = plt.cm.ScalarMappable(CenteredNorm(halfrange=PHI.max()), "coolwarm")
    for ax, (x, values, label, title), poisson in zip(
        row, panels(PHI), panels(np.zeros(1)), strict=True
    ):
        ax.set_prop_cycle(color=colours.to_rgba(PHI))
        ax.plot(x, values, linewidth=1)
        ax.plot(*poisson[:2], "k:", label="Poisson")
        ax.set(xlabel=label, ylabel=title)
    row[0].legend()
    figure.colorbar(colours, ax=row, label=r"Dispersion, $\phi$")
    return figure


def run(report: Report) -> None:
    """Make the tables and figures of this part."""
    normaliser(report)
    approximations(report)
    report.figure("pmf_shapes", shapes())
    report.figure("indexes", indexes())
