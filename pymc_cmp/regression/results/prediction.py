"""What a fit or a posterior predicts for a set of rows."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_cmp._blas import methods_on_one_thread
from pymc_cmp._messages import check_alpha, check_positive_integer
from pymc_cmp._storage import State, Stored, fields_of
from pymc_cmp._typing import Seed
from pymc_cmp.regression.data import Table
from pymc_cmp.regression.design import Design, RowParameters, TrainingDesign
from pymc_cmp.regression.estimates.base import Estimates, with_unknown_effects_drawn
from pymc_cmp.regression.estimates.quantities import read_counts
from pymc_cmp.regression.inference.simultaneous import band_alphas
from pymc_cmp.regression.results.base import HasEstimates

# A table of results larger than this (400 MB) is more likely an accident than a wish.
_MAX_CELLS = 50_000_000
# Such tables are filled this many cells at a time, as the kernel needs several numbers for each.
_BLOCK_CELLS = 1_000_000
# A posterior's table of probabilities may take this many rows times counts times draws.
_MAX_EVALUATIONS = 5_000_000_000


def predict(
    estimates: Estimates, design: Design, which: str, y_values: ArrayLike | None
) -> pd.Series | pd.DataFrame:
    """Return one quantity for each row, as ``CMPResults.predict`` describes."""
    exists = estimates.exists(design, which)
    if which == "prob":
        estimates.require_distribution()
        counts = _counts_to_tabulate(estimates, design, y_values)
        probabilities = _probabilities(estimates, design, counts)
        probabilities[~exists] = np.nan
        return _as_frame(design, probabilities, counts.astype(np.int64))
    if y_values is not None:
        raise ValueError("y_values goes with which='prob'.")
    # "prob" is passed only so that an error in the name can suggest it.
    values = estimates.average(design, estimates.quantity(design, which, "prob").value)
    return _as_frame(design, values[:, None], [which])[which]


def _counts_to_tabulate(
    estimates: Estimates, design: Design, y_values: ArrayLike | None
) -> np.ndarray:
    """Return the counts whose probabilities are wanted; by default 0 to the largest one fitted."""
    if y_values is None:
        y_values = range(int(estimates.design.response.max()) + 1)
    # They are counted before they become an array, as a range may be huge.
    n_counts = 1 if np.isscalar(y_values) else len(y_values)  # type: ignore[arg-type]
    n_rows = design.table.size
    if n_counts * n_rows > _MAX_CELLS:
        raise ValueError(
            f"{n_counts} counts for each of {n_rows} rows is too large a table. "
            "Choose fewer with y_values=, or predict fewer rows at a time."
        )
    if n_counts * n_rows * len(estimates.draws) > _MAX_EVALUATIONS:
        raise ValueError(
            f"{n_counts} counts for each of {n_rows:,} rows, under {len(estimates.draws):,} draws, "
            "would take many minutes. Choose fewer with y_values=, predict fewer rows, or pass "
            "fewer draws, as in idata.isel(draw=slice(None, None, 10))."
        )
    return read_counts(y_values)


def _probabilities(estimates: Estimates, design: Design, counts: np.ndarray) -> np.ndarray:
    """Return the probability of each count in each kept row, as rows by counts."""
    family = estimates.family_on(design)

    def by_count(at: RowParameters) -> np.ndarray:
        # A value that all the rows share stays single, so that they share the kernel's work.
        as_columns = {name: values[..., None] for name, values in at.items()}
        return np.exp(family.log_pmf(counts, as_columns).value)

    probabilities = np.empty((design.table.size, len(counts)))
    block_size = 1 + _BLOCK_CELLS // max(len(counts), 1)
    for start in range(0, design.table.size, block_size):
        rows = slice(start, start + block_size)
        probabilities[rows] = estimates.average(design.take(rows), by_count, len(counts))
    return probabilities


def simulate(estimates: Estimates, design: Design, size: int, seed: Seed) -> pd.DataFrame:
    """Return ``size`` new counts for each row, as ``CMPResults.simulate`` describes."""
    estimates.require_distribution()
    check_positive_integer(size, "size")
    n_rows = design.table.size
    if size * n_rows > _MAX_CELLS:
        raise ValueError(
            f"{size} counts for each of {n_rows} rows is too large a table. Draw fewer at a time."
        )
    rng = np.random.default_rng(seed)
    exists = estimates.exists(replace(design, view="typical") if design.is_averaged else design)

    counts = np.empty((size, n_rows), np.int64)
    n_blocks = min(size, 1 + counts.size // _BLOCK_CELLS)
    for block in np.array_split(counts, n_blocks):
        # Each data set has a vector of estimates, and draws its own unknown effects. To choose
        # among a fit's one vector takes no random number.
        params = estimates.draws[rng.integers(len(estimates.draws), size=len(block))]
        at = with_unknown_effects_drawn(design, params, rng)
        block[:] = estimates.family.draw(rng, at)
    if not exists.all():
        counts = np.where(exists, counts, np.nan)
    return _as_frame(design, counts.T, None)


def _as_frame(
    design: Design, values: np.ndarray, columns: Sequence[str] | np.ndarray | None
) -> pd.DataFrame:
    """Label a matrix that has a row for each kept row. An incomplete new row comes back as NaN."""
    table = design.table
    if isinstance(design, TrainingDesign):
        return pd.DataFrame(values, table.index, columns, copy=not values.flags.writeable)
    if not table.kept.all():
        values = table.reindex(values)
    return pd.DataFrame(values, table.given_index, columns, copy=True)


@methods_on_one_thread
class Prediction(Stored, kind="regression.prediction"):
    """The fitted distribution of each of a set of rows, as ``get_prediction`` returns it."""

    def __init__(self, fit: HasEstimates, design: Design, which: str = "mean") -> None:
        self._fit = fit
        self._design = design
        self._which = which
        # Any error in the name, or warning about the rows, should come now and not at first use.
        estimates = fit.__estimates__()
        estimates.quantity(design, which)
        estimates.exists(design, which)

    def _state(self) -> State:
        has_new_rows = not isinstance(self._design, TrainingDesign)
        return {
            "fit": self._fit,
            "table": fields_of(self._design.table) if has_new_rows else None,
            "groups": self._design.view,
            "which": self._which,
        }

    def _restore(self, state: State) -> None:
        self._fit = state["fit"]
        self._which = state.get("which", "mean")
        spec = self._fit.__estimates__().spec
        if state["table"]:
            # Any unseen level was allowed when the prediction was made.
            self._design = spec.on(Table(**state["table"]), state["groups"], "average")
        else:
            self._design = spec.rows(groups=state["groups"])

    def __rows__(self) -> tuple[Estimates, Design]:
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
            A posterior has the same columns: means, sds and percentiles over its draws, and the
            percentiles of a count's predictive distribution.
        """
        check_alpha(alpha)
        estimates, design = self.__rows__()
        if self._which == "mean":
            columns = estimates.intervals(design, alpha)
        else:
            columns = estimates.row_columns(design, self._which, alpha)
            if np.isnan(columns["mean_se"]).any():
                estimates.explain_errors()
        if simultaneous and design.table.size:
            joint = estimates.jointly(design, estimates.quantity(design, self._which))
            limits = joint.limits(band_alphas(joint, alpha))
            columns["mean_ci_lower"], columns["mean_ci_upper"] = limits
        return _as_frame(design, np.column_stack(list(columns.values())), list(columns))
