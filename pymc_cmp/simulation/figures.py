"""The figures of a study, from tables indexed by phi, n and replicate."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymc_cmp.plots import axes

_Z = special.ndtri(0.975)


def _subplots(count: int, width: float, height: float, **options: Any) -> tuple[Any, Any]:
    import matplotlib.pyplot as plt

    figure, grid = plt.subplots(
        1, count, figsize=(width, height), layout="constrained", squeeze=False, **options
    )
    return figure, grid[0]


def _panels(status: pd.Series, height: float, x: str) -> tuple[Any, dict[Any, Any]]:
    """Make a panel for each phi, whose title owns up to the fits left out."""
    failed = (status != "converged").groupby("phi").sum()
    figure, row = _subplots(len(failed), 2.8 + 2.5 * len(failed), height, sharex=True, sharey=True)
    for ax, (phi, count) in zip(row, failed.items(), strict=True):
        axes.label(ax, x, "", f"phi = {phi}" + (f"\n({count} failed, left out)" if count else ""))
    return figure, dict(zip(failed.index, row, strict=True))


def _legend(figure: Any, entries: dict[str, Any]) -> None:
    ax = figure.axes[-1]
    axes.legend(ax, entries)
    ax.get_legend().set_loc("center left")
    ax.get_legend().set_bbox_to_anchor((1, 0.5))


def _boxes(ax: Any, table: pd.DataFrame) -> Iterator[tuple[int, np.ndarray, Any]]:
    """Draw a box for each column and size; yield each size with its places and one of its boxes."""
    import matplotlib

    is_recent = matplotlib.__version_info__ >= (3, 10)
    sideways = {"orientation": "horizontal"} if is_recent else {"vert": False}
    sizes, columns = table.index.unique("n"), np.arange(table.shape[1])
    for i, n in enumerate(sizes):
        places = columns + 0.8 * ((i + 0.5) / len(sizes) - 0.5)
        drawn = ax.boxplot(
            [values.dropna() for _, values in table.loc[n].items()],
            positions=places,
            widths=0.65 / len(sizes),
            manage_ticks=False,
            patch_artist=True,
            showcaps=False,
            boxprops={"facecolor": f"C{i}", "edgecolor": f"C{i}", "alpha": 0.5},
            whiskerprops={"color": f"C{i}", "alpha": 0.6},
            medianprops={"color": f"C{i}"},
            flierprops={"marker": ".", "markersize": 2, "markeredgecolor": f"C{i}"},
            **sideways,
        )
        yield n, places, drawn["boxes"][0]
    ax.axvline(0, color="0.3", linewidth=0.8, linestyle=":")
    ax.set_yticks(columns, table.columns, parse_math=False)
    ax.set_ylim(len(columns) - 0.5, -0.5)


def scenarios(moments: dict[Any, Any]) -> Any:
    """Plot each row's mean, and its dispersion index against that mean."""
    figure, (left, right) = _subplots(2, 10, 3.6)
    entries = {}
    for phi, rows in moments.items():
        left.plot(rows.mean, ".", markersize=3)
        [line] = right.plot(rows.mean, rows.variance / rows.mean, ".", markersize=5)
        entries[f"phi = {phi}"] = line
    axes.label(left, "row", "mean", "Average counts")
    axes.label(right, "mean", "variance / mean", "Dispersion index")
    _legend(figure, entries)
    return figure


def bias(misses: pd.DataFrame, errors: pd.DataFrame, status: pd.Series) -> Any:
    """Plot the estimates less the truth, over the average standard error at the smallest size."""
    figure, panels = _panels(
        status, 1.5 + 0.85 * misses.shape[1], "error, in standard errors at the least n"
    )
    entries = {}
    for phi, ax in panels.items():
        average = errors.loc[phi].groupby("n").mean()
        unit = average.bfill().iloc[0]
        scaled = misses.loc[phi] / unit
        for n, places, box in _boxes(ax, scaled):
            reach = _Z * average.loc[n] / unit
            mean = scaled.loc[n].mean()
            bar = ax.errorbar(mean, places, xerr=reach, fmt="k.", linewidth=1, zorder=3)
            entries[f"n = {n}"] = box
    _legend(figure, entries | {"mean, with the average\n95% interval": bar})
    return figure


def coverage(shares: pd.DataFrame, level: float, status: pd.Series) -> Any:
    """Plot each parameter's coverage, over the band that chance allows."""
    figure, panels = _panels(status, 3.6, "sample size")
    converged = (status == "converged").groupby(["phi", "n"]).sum()
    entries = {}
    for phi, ax in panels.items():
        table = shares.loc[phi]
        places = np.arange(len(table))
        reach = _Z * np.sqrt(level * (1 - level) / converged.loc[phi].where(lambda fits: fits > 0))
        band = ax.bar(places, 2 * reach, 1, level - reach, color="0.9")
        ax.use_sticky_edges = False
        ax.axhline(level, color="0.3", linewidth=0.8, linestyle=":")
        for name, values in table.items():
            [entries[name]] = ax.plot(places, values, "o-", markersize=4, linewidth=1)
        axes.name_ticks(ax, table.index)
    figure.axes[0].set_ylabel(f"coverage of {100 * level:g}% intervals")
    _legend(figure, entries | {"95% range by chance": band})
    return figure


def correlation(values: pd.DataFrame, status: pd.Series) -> Any:
    """Plot the distribution of each correlation."""
    figure, panels = _panels(status, 1.5 + 0.85 * values.shape[1], "correlation")
    entries = {}
    for phi, ax in panels.items():
        entries = {f"n = {n}": box for n, _, box in _boxes(ax, values.loc[phi])}
    _legend(figure, entries)
    return figure
