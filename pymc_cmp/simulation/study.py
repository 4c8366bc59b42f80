"""The results of a simulation study."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from pymc_cmp._messages import check_alpha, listing
from pymc_cmp._storage import State, Stored
from pymc_cmp.regression import critical_value
from pymc_cmp.simulation import figures
from pymc_cmp.simulation.fitting import STATUSES
from pymc_cmp.simulation.scenario import Scenario

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_Table = TypeVar("_Table", pd.DataFrame, pd.Series)


class Cell(NamedTuple):
    """The fits of one scenario. The arrays are those of `Fits`, for all its data sets."""

    scenario: Scenario
    seed: np.random.SeedSequence
    status: np.ndarray
    params: np.ndarray
    covariances: np.ndarray
    df: np.ndarray | None = None  # A study that was stored without them used the normal.

    @property
    def errors(self) -> np.ndarray:
        """The standard errors, of the shape (data sets, coefficients)."""
        return np.sqrt(self.covariances.diagonal(axis1=1, axis2=2))

    def half_widths(self, alpha: float) -> np.ndarray:
        """Return half the width of each Wald interval of level ``1 - alpha``."""
        df = np.inf if self.df is None else self.df
        return critical_value(alpha, df) * self.errors


class Study(Stored, kind="simulation.study"):
    """What `run` returns. Each table's index starts with the true ``phi`` and the size ``n``.

    Under a dispersion formula, that ``phi`` is the true coefficients as text.

    Attributes
    ----------
    params : pandas.DataFrame
        The estimates, a row for each data set; NaN if its fit failed.
    bse : pandas.DataFrame
        Their standard errors, likewise.
    status : pandas.Series
        For each data set: "converged"; "boundary", if an estimate is infinite; "stalled", if the
        search found no maximum, as at the edge of CMPmu; or "rejected", if the counts were
        constant or a group had only zeros.
    """

    def __init__(self, cells: list[Cell]) -> None:
        self._cells = {(cell.scenario.label, cell.scenario.size): cell for cell in cells}
        # All the scenarios have the same coefficients.
        self._layout = cells[0].scenario.design.layout
        self._places = cells[0].scenario.reported  # Each one's place in the layout, by its name.
        self.params = self._stack(lambda cell: self._by_parameter(cell.params), "replicate")
        self.bse = self._stack(lambda cell: self._by_parameter(cell.errors), "replicate")
        self.status = self._stack(lambda cell: pd.Series(cell.status, name="status"), "replicate")

    def _state(self) -> State:
        rebuilt = ("_cells", "_layout", "_places")
        return {
            "cells": [cell._asdict() for cell in self._cells.values()],
            "attributes": {
                name: value for name, value in vars(self).items() if name not in rebuilt
            },
        }

    def _restore(self, state: State) -> None:
        Study.__init__(self, [Cell(**cell) for cell in state["cells"]])
        vars(self).update(state["attributes"])

    def __repr__(self) -> str:
        failed = (self.status != "converged").sum()
        return f"<Study of {len(self._cells)} scenarios: {len(self.status)} fits, {failed} failed>"

    def _by_parameter(self, values: np.ndarray) -> pd.DataFrame:
        """Name the columns of an array that has one for each reported coefficient."""
        return pd.DataFrame(values, columns=list(self._places))

    def _stack(self, tabulate: Callable[[Cell], _Table], level: str) -> _Table:
        """Stack a table from each cell, under an index of phi, n and the tables' own ``level``."""
        tables = {key: tabulate(cell) for key, cell in self._cells.items()}
        stacked = pd.concat(tables, names=["phi", "n", level])
        return stacked.sort_index(level=["phi", "n"], sort_remaining=False)

    def counts(self) -> pd.DataFrame:
        """Count the fits of each scenario by their status."""
        table = self.status.groupby(["phi", "n"]).value_counts().unstack(fill_value=0)
        return table.reindex(columns=STATUSES, fill_value=0)

    def summary(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the bias, coverage and power for each parameter, over the fits that converged.

        Parameters
        ----------
        alpha : float
            The Wald intervals have level ``1 - alpha``, with each fit's own errors and degrees of
            freedom.

        Returns
        -------
        pandas.DataFrame
            The ``true`` value; the ``bias``; the estimates' standard deviation ``sd`` and their
            average standard error ``se``; the share of intervals that hold the truth,
            ``coverage``; the number of fits that ``failed``, which the other columns leave out;
            and the share of intervals that leave out 0, ``power``. The Monte Carlo errors are
            ``bias_mcse``, ``coverage_mcse`` and ``power_mcse``.
        """
        check_alpha(alpha)
        return self._stack(lambda cell: self._summary_of(cell, alpha), "parameter")

    def _summary_of(self, cell: Cell, alpha: float) -> pd.DataFrame:
        """Return one scenario's rows of the `summary`."""
        is_converged = cell.status == "converged"
        estimates = self._by_parameter(cell.params[is_converged])
        misses = estimates - cell.scenario.coefficients
        half_widths = cell.half_widths(alpha)[is_converged]
        coverage = (misses.abs() <= half_widths).astype(float).mean()
        power = (estimates.abs() > half_widths).astype(float).mean()
        n_fits = misses.count()
        return pd.DataFrame(
            {
                "true": cell.scenario.coefficients,
                "bias": misses.mean(),
                "bias_mcse": misses.sem(),
                "sd": misses.std(),
                "se": self._by_parameter(cell.errors[is_converged]).mean(),
                "coverage": coverage,
                "coverage_mcse": np.sqrt(coverage * (1 - coverage) / n_fits),
                "failed": (~is_converged).sum(),
                "power": power,
                "power_mcse": np.sqrt(power * (1 - power) / n_fits),
            }
        )

    def correlations(self) -> pd.DataFrame:
        """Tabulate the correlation between the estimates of each coefficient and of phi.

        Returns
        -------
        pandas.DataFrame
            ``empirical`` is the correlation across data sets. ``asymptotic`` is the average of the
            one that each fit reports, from its observed information.
        """
        return self._stack(self._correlations_of, "pair")

    def _correlations_of(self, cell: Cell) -> pd.DataFrame:
        """Return one scenario's rows of the `correlations`."""
        across_data_sets = self._by_parameter(cell.params).corr().to_numpy()
        empirical = [across_data_sets[i, j] for i, j in self._pairs().values()]
        asymptotic = self._asymptotic_correlations(cell).mean()
        return pd.DataFrame({"empirical": empirical, "asymptotic": asymptotic})

    def _asymptotic_correlations(self, cell: Cell) -> pd.DataFrame:
        """Tabulate the correlations that the fits report: one for each fit and each pair."""
        errors = cell.errors
        correlations = {
            label: cell.covariances[:, i, j] / (errors[:, i] * errors[:, j])
            for label, (i, j) in self._pairs().items()
        }
        return pd.DataFrame(correlations)

    def _pairs(self) -> dict[str, tuple[int, int]]:
        """Pair each coefficient of the mean with each of the dispersion, as columns of `params`."""
        names = list(self._places)
        predictors = [self._layout.locate(place)[0] for place in self._places.values()]
        of_mean = [i for i, predictor in enumerate(predictors) if predictor == "mu"]
        of_dispersion = [j for j, predictor in enumerate(predictors) if predictor == "phi"]
        return {f"{names[i]}, {names[j]}": (i, j) for j in of_dispersion for i in of_mean}

    def data(self, phi: float | str, n: int, replicate: int) -> pd.DataFrame:
        """Draw one of the data sets again, to see why its fit failed.

        Parameters
        ----------
        phi, n, replicate
            A label in the index of ``status``.

        Returns
        -------
        pandas.DataFrame
            The covariates, and the counts in ``simulated_count``. Under whole weights a row is
            there once for each count that it drew, with their number in ``simulated_weight``.
        """
        cell = self._cells.get((phi, n))
        if cell is None or replicate not in range(len(cell.status)):
            raise ValueError(
                f"There is no data set {(phi, n, replicate)}. Replicates count from 0, and the "
                f"scenarios (phi, n) are {listing(self._cells)}."
            )
        design = cell.scenario.design
        drawn = cell.scenario.draw(cell.seed, replicate)
        frame = design.table.frame.assign(**cell.scenario.for_errors)
        frame = frame.iloc[drawn.table.origins].reset_index(drop=True)
        frame[design.response_name] = drawn.response.astype(np.int64)
        if design.is_repeated:
            frame["simulated_weight"] = drawn.weights.astype(np.int64)
        return frame

    def plot_scenarios(self) -> "Figure":
        """Plot the exact mean and dispersion index of the rows of the largest design.

        Returns
        -------
        matplotlib.figure.Figure
        """
        largest = max(n for _, n in self._cells)
        moments = {
            phi: cell.scenario.moments() for (phi, n), cell in self._cells.items() if n == largest
        }
        return figures.scenarios(moments)

    def plot_bias(self) -> "Figure":
        """Plot estimate less truth, in units of the average standard error at the smallest size.

        Boxes show their distribution; a black bar is the bias, give or take 1.96 average standard
        errors.

        Returns
        -------
        matplotlib.figure.Figure
        """
        misses = self._stack(
            lambda cell: self._by_parameter(cell.params - cell.scenario.coefficients), "replicate"
        )
        return figures.bias(misses, self.bse, self.status)

    def plot_coverage(self, alpha: float = 0.05) -> "Figure":
        """Plot the coverage of Wald intervals of level ``1 - alpha`` against the sample size.

        Exact intervals would fall in the grey band 19 times in 20.

        Returns
        -------
        matplotlib.figure.Figure
        """
        coverage = self.summary(alpha)["coverage"].unstack()[list(self._places)]
        return figures.coverage(coverage, 1 - alpha, self.status)

    def plot_correlation(self) -> "Figure":
        """Plot the correlations with the estimate of phi that the fits report.

        Returns
        -------
        matplotlib.figure.Figure
        """
        if not self._pairs():
            raise ValueError("The study does not estimate both beta and phi.")
        correlations = self._stack(self._asymptotic_correlations, "replicate")
        return figures.correlation(correlations, self.status)
