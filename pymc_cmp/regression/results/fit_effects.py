"""A fit's tables of its group effects, their variances, and its absorbed effects."""

import numpy as np
import pandas as pd

from pymc_cmp._blas import methods_on_one_thread
from pymc_cmp._messages import check_alpha
from pymc_cmp.regression.design import Design
from pymc_cmp.regression.estimates.effects import FittedEffects
from pymc_cmp.regression.inference.variances import variance_components
from pymc_cmp.regression.results.base import FitBase
from pymc_cmp.regression.terms.absorbed import labelled_effects


@methods_on_one_thread
class FitEffects(FitBase):
    """The methods of `CMPResults` that report its latent terms."""

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """The conditional modes of the group effects: a row for each level, a column for each term.

        The keys are those of `cov_re`.
        """
        design = self._spec.design
        return label_by_level(design, design.effects(self._maximum.estimates))

    @property
    def random_effects_sd(self) -> dict[str, pd.DataFrame]:
        """The conditional standard deviations of `random_effects`, given the estimates."""
        if not self._spec.design.random:
            return {}
        return label_by_level(self._spec.design, FittedEffects(self._spec, self._maximum).sds())

    @property
    def cov_re(self) -> dict[str, pd.DataFrame]:
        """The covariance of each factor's effects, under ``"id"``, ``"a:b"`` or ``"phi[id]"``."""
        design = self._spec.design
        covariances = {}
        for key, grouping in design.groups.items():
            root = grouping.covariance_factor(self._maximum.params[design.layout.theta[key]])
            covariances[key] = pd.DataFrame(root @ root.T, grouping.columns, grouping.columns)
        return covariances

    def variance_components(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the standard deviations and correlations of the group effects.

        Parameters
        ----------
        alpha : float
            The intervals have level ``1 - alpha``.

        Returns
        -------
        pandas.DataFrame
            Indexed by ``group`` and by ``parameter``, such as ``"sd(Intercept)"``, with the columns
            ``estimate``, ``se``, ``ci_lower``, ``ci_upper`` and ``singular``. An sd of 0 or a
            correlation of 1 or -1 is singular, and has no standard error. The sd of a factor that
            is also fixed has no upper limit.
        """
        check_alpha(alpha)
        return variance_components(self.__estimates__(), alpha)

    @property
    def absorbed_effects(self) -> dict[str, pd.Series]:
        """The effect of each level of each absorbed factor, on the scale of the coefficients.

        A row's predictor is the sum of its levels' effects and of the terms in `params`. The first
        factor holds the intercept, and the first level of each other is 0. Where the factors nest
        or fall into unconnected sets, only those sums are determined.
        """
        design = self._spec.design
        estimates = self._maximum.estimates
        if not design.absorbed:
            return {}
        intercept = estimates[design.layout.names.index("Intercept")]
        return labelled_effects(design.absorbed, design.effects(estimates), intercept)


def label_by_level(design: Design, tables: dict[str, np.ndarray]) -> dict[str, pd.DataFrame]:
    """Label an array of levels by columns for each term that has levels."""
    return {
        key: pd.DataFrame(tables[key], term.levels.rename(term.factor), term.columns, copy=True)
        for key, term in design.by_level.items()
    }
