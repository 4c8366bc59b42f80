"""What a fit predicts for a set of rows."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmp._messages import check_alpha, check_positive_integer
from pymc_cmp._storage import State, Stored, fields_of
from pymc_cmp.regression.data import Table
from pymc_cmp.regression.design import Design, TrainingDesign
from pymc_cmp.regression.estimates.base import with_unknown_effects_drawn
from pymc_cmp.regression.estimates.fitted_counts import Seed
from pymc_cmp.regression.estimates.point import PointEstimate
from pymc_cmp.regression.estimates.quantities import read_counts
from pymc_cmp.regression.inference.simultaneous import band_alphas

# A table of results larger than this (400 MB) is more likely an accident than a wish.
_MAX_CELLS = 50_000_000
# Such tables are filled this many cells at a time, as the kernel needs several for each.
_BLOCK = 1_000_000


def predict(
    point: PointEstimate, design: Design, which: str, y_values: Any
) -> pd.Series | pd.DataFrame:
    """Return one quantity for each row, as ``CMPResults.predict`` describes."""
    exists = point.exists(design, which)
    if which == "prob":
        counts, table = _probabilities(point, design, y_values)
        table[~exists] = np.nan
        return _label(design, table, counts)
    if y_values is not None:
        raise ValueError("y_values goes with which='prob'.")
    values = point.quantity(design, which, "prob").value(point.at(design))
    return _label(design, values[:, None], [which])[which]


def simulate(point: PointEstimate, design: Design, size: int, seed: Seed) -> pd.DataFrame:
    """Return the table of ``CMPResults.simulate``."""
    point.require_distribution()
    check_positive_integer(size, "size")
    if size * (rows := design.table.size) > _MAX_CELLS:
        raise ValueError(
            f"{size} counts for each of {rows} rows is too large a table. Draw fewer at a time."
        )
    rng, counts = np.random.default_rng(seed), np.empty((size, rows), np.int64)
    exists = point.exists(replace(design, view="typical") if design.is_averaged else design)
    for block in np.array_split(counts, min(size, 1 + counts.size // _BLOCK)):
        params = np.broadcast_to(point.draws, (len(block), point.draws.size))
        at = with_unknown_effects_drawn(design, params, rng)
        block[:] = point.family.draw(rng, at)
    return _label(design, (counts if exists.all() else np.where(exists, counts, np.nan)).T, None)


def _label(design: Design, values: np.ndarray, names: Any) -> pd.DataFrame:
    table = design.table
    if isinstance(design, TrainingDesign):
        return pd.DataFrame(values, table.index, names, copy=not values.flags.writeable)
    return pd.DataFrame(
        values if table.kept.all() else table.reindex(values), table.given_index, names, copy=True
    )


def _probabilities(
    point: PointEstimate, design: Design, y_values: Any
) -> tuple[np.ndarray, np.ndarray]:
    point.require_distribution()
    if y_values is None:
        y_values = range(int(point.design.response.max()) + 1)
    elif np.isscalar(y_values):
        y_values = [y_values]
    if len(y_values) * (rows := design.table.size) > _MAX_CELLS:
        raise ValueError(
            f"{len(y_values)} counts for each of {rows} rows is too large a table. "
            "Choose fewer with y_values=, or predict fewer rows at a time."
        )
    counts = read_counts(y_values)
    table, at = np.empty((rows, len(counts))), point.at(design)
    size = 1 + _BLOCK // max(len(counts), 1)
    for block in (slice(j, j + size) for j in range(0, rows, size)):
        part = {k: v if v.size == 1 else v[block, None] for k, v in at.items()}
        table[block] = np.exp(point.family_on(design).log_pmf(counts, part).value)
    return counts.astype(np.int64), table


class Prediction(Stored, kind="regression.prediction"):
    """The fitted distribution of each of a set of rows, as ``get_prediction`` returns it."""

    def __init__(self, fit: Any, design: Design, which: str = "mean") -> None:
        self._fit, self._design, self._which = fit, design, which
        (point := fit.__estimates__()).quantity(design, which)
        point.exists(design, which)

    def _state(self) -> State:
        is_new = not isinstance(self._design, TrainingDesign)
        return {
            "fit": self._fit,
            "table": fields_of(self._design.table) if is_new else None,
            "groups": self._design.view,
            "which": self._which,
        }

    def _restore(self, state: State) -> None:
        self._fit, table, spec = state["fit"], state["table"], state["fit"].__estimates__().spec
        view, self._which = state["groups"], state.get("which", "mean")
        self._design = spec.on(Table(**table), view, "average") if table else spec.rows(groups=view)

    def __rows__(self) -> tuple[PointEstimate, Design]:
        """Give the package's other modules the estimates and the rows."""
        return self._fit.__estimates__(), self._design

    def summary_frame(self, alpha: float = 0.05, *, simultaneous: bool = False) -> pd.DataFrame:
        """Tabulate the mean, its confidence interval, and a prediction interval for the count.

        Parameters
        ----------
        alpha : float
            The intervals have level ``1 - alpha``.
        simultaneous : bool
            Whether those of the means hold for all the rows at once, as a band for a whole curve
            must. Each count's is still its own.

        Returns
        -------
        pandas.DataFrame
            ``mean`` is the exact mean and ``mean_se`` its standard error by the delta method.
            ``mean_ci_lower`` and ``mean_ci_upper`` are symmetric on the log scale. ``var`` is the
            variance of a count, and ``obs_ci_lower`` and ``obs_ci_upper`` are the limits for a new
            one, which a quasi-Poisson fit does not have. They and ``mean_se`` include the
            uncertainty of the estimates and of any fitted effects.
            For another ``which`` there are only the first four, which describe it; the interval
            of psi is symmetric in its logit.
        """
        check_alpha(alpha)
        point, design = self.__rows__()
        if self._which == "mean":
            table = point.intervals(design, alpha)
        elif np.isnan((table := point.row_columns(design, self._which, alpha))["mean_se"]).any():
            point.explain_errors()
        if simultaneous and design.table.size:
            values = point.jointly(design, point.quantity(design, self._which))
            limits = values.limits(band_alphas(values, alpha))
            table["mean_ci_lower"], table["mean_ci_upper"] = limits
        return _label(self._design, np.column_stack(list(table.values())), list(table))
