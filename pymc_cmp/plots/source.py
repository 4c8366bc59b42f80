"""One view of a maximum-likelihood fit and of a posterior, for the plots to read."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymc_cmp import kernel
from pymc_cmp.regression import CMPRegression, CMPResults
from pymc_cmp.regression.design import TrainingDesign
from pymc_cmp.regression.messages import suggestion
from pymc_cmp.regression.posterior import Draws, predictors

# A posterior is averaged over this many draws, or fewer if that would pass the number of cells.
_DRAWS, _CELLS = 400, 2_000_000
# Residuals are drawn one for each observation; weights beyond this total are sampled.
_MAX_OBSERVATIONS = 1_000_000


class Source:
    """The fitted distribution of each row, as a mixture over draws; a fit is a single draw."""

    def __init__(self, fit: Any, idata: Any, needs_likelihood: bool = True) -> None:
        if isinstance(idata, str):
            raise TypeError(f"Name the column with a keyword, as in x={idata!r}.")
        expected: Any = CMPResults if idata is None else CMPRegression
        if not isinstance(fit, expected):
            raise TypeError(
                "Pass a fit, as in plots.rootogram(reg.fit()), or a model and its draws, as in "
                "plots.rootogram(reg, reg.sample())."
            )
        self.fit: Any = fit if idata is None else None
        self.model: CMPRegression = fit.model if idata is None else fit
        self.design: TrainingDesign = fit._design
        if idata is None:
            if needs_likelihood and not fit._has_likelihood:
                raise ValueError("A quasi-Poisson fit has no distribution to check.")
            self.family, self.params = fit._kernel_family, fit.params.to_numpy()[None]
            self.title = fit.family if fit.converged else f"{fit.family}, not converged"
        else:
            self.draws = Draws(idata, self.design, fit._family)
            self.family, self.params = fit._family, self.draws.params
            self.title = f"{fit.family} posterior"

    def predictors(self, cost: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Return eta and phi, a row for each draw; ``cost`` is the work to come for each cell."""
        if self.fit is not None:
            return predictors(self.design, self.params)
        limit = np.clip(_CELLS // (cost * len(self.design.response)), 10, _DRAWS)
        return predictors(self.design, self.draws.spaced(limit))

    def log_mass(self, lower: Any, upper: Any, cost: int = 1) -> np.ndarray:
        """Return each row's log P(lower <= Y <= upper), averaged over the draws."""
        each = kernel.log_mass(self.family, lower, upper, *self.predictors(cost))[0]
        return special.logsumexp(each, axis=0) - np.log(len(each))

    def mean(self) -> np.ndarray:
        """Return each row's exact mean, averaged over the draws."""
        return np.nanmean(kernel.describe(self.family, *self.predictors()).mean, axis=0)

    def column(self, name: str) -> pd.Series:
        """Return a covariate on the fitted rows."""
        designer = self.model._designer
        covariates = designer.covariates
        if name not in covariates:
            choices = suggestion(str(name), covariates) if covariates else "It has none."
            raise ValueError(f"{name!r} is not a covariate of the model. {choices}")
        column = self.design.frame[name]
        is_factor = designer._mean.variables.get(name) or designer._dispersion.variables.get(name)
        return column.astype("category") if is_factor else column  # Numbers inside C() too.

    def quantile_residuals(self, seed: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return each observation's row and its residual (Dunn and Smyth 1996).

        The residual is the normal quantile of a uniform point between P(Y < y) and P(Y <= y).
        """
        design, y = self.design, self.design.response
        # A child stream: if the same seed simulated the counts, its uniforms would mirror them.
        [rng] = np.random.default_rng(seed).spawn(1)
        weights = design.weights.astype(int)
        if design.nobs > max(_MAX_OBSERVATIONS, len(y)):
            weights = rng.multivariate_hypergeometric(weights, _MAX_OBSERVATIONS)
        rows = np.repeat(np.arange(len(y)), weights)
        below, at, above = (
            self.log_mass(*bounds)[rows] for bounds in [(0, y - 1), (y, y), (y + 1, np.inf)]
        )
        share = rng.uniform(size=len(rows))
        # Each from its own tail, so that an outlier's residual stays finite.
        left = np.logaddexp(below, at + np.log(share))
        right = np.logaddexp(above, at + np.log1p(-share))
        return rows, special.ndtri_exp(np.minimum(left, right)) * np.where(left < right, 1, -1)


def is_categorical(column: pd.Series) -> bool:
    """Tell whether the model reads a column as levels."""
    return isinstance(column.dtype, pd.CategoricalDtype)
