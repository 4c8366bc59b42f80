"""What a fit predicts for a set of rows."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_cmp import kernel
from pymc_cmp.kernel import Parametrisation
from pymc_cmp.regression.design import Design, TrainingDesign
from pymc_cmp.regression.messages import listing, suggestion, warn

# A table of probabilities larger than this (400 MB) is more likely an accident than a wish.
_MAX_CELLS = 50_000_000


def check_alpha(alpha: float) -> None:
    """Raise unless ``alpha`` can be the share that an interval leaves out."""
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must be between 0 and 1 (0.05 for a 95% interval), not {alpha}.")


def approximate_mean(family: Parametrisation, eta: np.ndarray, phi: np.ndarray) -> np.ndarray:
    """Return mu; for CMP, that of the same distribution written as CMPmu."""
    with np.errstate(all="ignore"):
        if family != Parametrisation.CMP:
            return np.exp(eta)
        return np.exp(eta / np.exp(phi)) + np.expm1(-phi) / 2


class Prediction:
    """The fitted distribution of each of a set of rows, as ``get_prediction`` returns it."""

    def __init__(self, fit: Any, design: Design) -> None:
        self._fit, self._design = fit, design
        self._family: Parametrisation = fit._kernel_family
        self._eta, self._phi = design.predictors(fit.params)
        self._moments = kernel.describe(self._family, self._eta, self._phi)
        self._is_undefined = np.isnan(self._moments.mean)
        if self._is_undefined.any():
            cause = "The covariates there are too extreme."
            if self._family == Parametrisation.CMPmu:
                cause = "CMPmu needs mu > (1 - nu) / (2 nu); family='CMPmean' has no such edge."
            warn(
                "The fitted distribution does not exist in rows "
                f"{listing(design.index[self._is_undefined], 5)}, which get NaN. {cause}"
            )

    def _label(self, columns: Any, names: Any) -> pd.DataFrame:
        design = self._design
        if isinstance(design, TrainingDesign):
            return pd.DataFrame(columns, index=design.index, columns=names)
        return pd.DataFrame(design.spread(columns), index=design.given_index, columns=names)

    def _select(self, which: str, y_values: Any) -> pd.Series | pd.DataFrame:
        if which == "prob":
            return self._probabilities(y_values)
        if y_values is not None:
            raise ValueError("y_values goes with which='prob'.")
        quantities = {
            "mean": lambda: self._moments.mean,
            "var": lambda: self._fit._scale * self._moments.variance,
            "mu": lambda: approximate_mean(self._family, self._eta, self._phi),
            "phi": lambda: np.broadcast_to(self._phi, self._eta.shape),
        }
        if which not in quantities:
            raise ValueError(
                f"There is no which={which!r}. {suggestion(str(which), [*quantities, 'prob'])}"
            )
        return self._label(quantities[which]()[:, None], [which])[which]

    def _probabilities(self, y_values: Any) -> pd.DataFrame:
        if not self._fit._has_likelihood:
            raise ValueError("A quasi-Poisson fit has a mean and a variance, but no probabilities.")
        if y_values is None:
            y_values = range(int(self._fit._design.response.max()) + 1)
        elif np.isscalar(y_values):
            y_values = [y_values]
        if len(y_values) * len(self._eta) > _MAX_CELLS:
            raise ValueError(
                f"{len(y_values)} counts for each of {len(self._eta)} rows is too large a table. "
                "Choose fewer with y_values=, or predict fewer rows at a time."
            )
        counts = np.asarray(y_values, dtype=float)
        if counts.ndim != 1 or not ((counts >= 0) & (counts < 2**53) & (counts % 1 == 0)).all():
            raise ValueError("y_values must be a list of whole numbers, none of them negative.")
        phi = self._phi if np.ndim(self._phi) == 0 else self._phi[:, None]
        table = np.empty((len(self._eta), len(counts)))
        size = 1 + 1_000_000 // max(len(counts), 1)  # The kernel also returns two derivatives.
        for block in (slice(j, j + size) for j in range(0, len(table), size)):
            eta, block_phi = self._eta[block, None], phi[block] if np.ndim(phi) else phi
            table[block] = np.exp(kernel.log_pmf(self._family, counts, eta, block_phi)[0])
        table[self._is_undefined] = np.nan
        return self._label(table, counts.astype(np.int64))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the mean, its confidence interval, and a prediction interval for the count.

        Parameters
        ----------
        alpha : float
            The intervals have level ``1 - alpha``.

        Returns
        -------
        pandas.DataFrame
            ``mean`` is the exact mean and ``mean_se`` its standard error by the delta method.
            ``mean_ci_lower`` and ``mean_ci_upper`` are symmetric on the log scale. ``var`` is the
            variance of a count, and ``obs_ci_lower`` and ``obs_ci_upper`` are quantiles of the
            fitted distribution, which a quasi-Poisson fit does not have. They take the estimates
            as known.
        """
        check_alpha(alpha)
        fit, design, moments = self._fit, self._design, self._moments
        root, split = fit._maximum.root, len(design.mean.columns)
        # Rows of the Jacobian times the root of the covariance: summing their squares cannot
        # cancel, as the quadratic form does when a covariate is far from 0.
        spread = moments.mean_by_eta[:, None] * (design.mean.matrix @ root[:split])
        spread += moments.mean_by_phi[:, None] * (design.dispersion.matrix @ root[split:])
        error = np.linalg.norm(spread, axis=1)
        if not fit._maximum.determined[:split].all():
            error[:] = np.nan
        with np.errstate(all="ignore"):
            ratio = np.exp(fit._critical_value(alpha) * error / moments.mean)
        table = {
            "mean": moments.mean,
            "mean_se": error,
            "mean_ci_lower": moments.mean / ratio,
            "mean_ci_upper": moments.mean * ratio,
            "var": fit._scale * moments.variance,
        }
        if fit._has_likelihood:
            arguments = (self._family, alpha / 2, self._eta, self._phi)
            for name, is_upper in [("obs_ci_lower", False), ("obs_ci_upper", True)]:
                bound = kernel.quantile(*arguments, upper_tail=is_upper)
                table[name] = np.where(self._is_undefined, np.nan, bound)
        return self._label(np.column_stack(list(table.values())), list(table))
