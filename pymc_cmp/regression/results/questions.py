"""The functions of the estimates that a fit, a bootstrap and a posterior all offer."""

from collections.abc import Callable, Mapping, Sequence
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_cmp._blas import methods_on_one_thread
from pymc_cmp._messages import warn
from pymc_cmp._typing import Data
from pymc_cmp.problems import BoundaryWarning
from pymc_cmp.regression.checks.structured import unbounded_field
from pymc_cmp.regression.estimates.point import PointEstimate
from pymc_cmp.regression.inference import derived, explained
from pymc_cmp.regression.inference.margins import MarginalMeans, MarginalSlopes
from pymc_cmp.regression.results.base import HasEstimates
from pymc_cmp.regression.terms import GroupView

Covariates: TypeAlias = str | Sequence[str] | None
"""The name of a covariate, the names of several, or none."""


@methods_on_one_thread
class Questions(HasEstimates):
    """Marginal means, slopes and derived quantities, with their uncertainty."""

    def marginal_means(
        self,
        factor: Covariates,
        by: Covariates = None,
        at: Mapping[str, object] | None = None,
        *,
        groups: GroupView | None = None,
        over: Literal["grid", "data"] | Data = "grid",
        which: str = "mean",
        total: bool = False,
        y_values: ArrayLike | None = None,
    ) -> MarginalMeans:
        """Estimate the mean count at each level of a factor, on a grid or over the observed rows.

        On the grid, as in R's emmeans, other numbers are held at their means, and the predictors
        are averaged over other factors with equal weights. The result is the mean of the observed
        count there. Where that would not lie among the cells' own means, as in a model with zeros,
        it is their average.

        Parameters
        ----------
        factor : str, list of str or None
            The covariates to compare. A number is compared at its own values, if it has no more
            than 12, or at those of ``at``. None gives one mean overall.
        by : str or list of str, optional
            Covariates within whose levels to compare. Over rows, any columns, which part them.
        at : dict, optional
            A value for a covariate, or several to compare or to average over. It may also set the
            exposure or a bound's column, which on the grid are otherwise 1 and the median.
        groups : {"typical", "new", "fitted"}, optional
            Whether group effects are 0, as is the default on the grid; averaged over; or each row's
            own, as is the default over rows.
        over : {"grid", "data"} or DataFrame
            With "data", every fitted row is given each level in turn, and keeps all else, as in
            R's marginaleffects. A frame gives other rows, or some of those.
        which : {"mean", "mu", "psi", "phi", "log_alpha", "var", "prob"}
            As in ``predict``: with zeros, ``mu`` and ``psi`` are the model's two parts.
        total : bool
            Whether to sum over the rows, not average.
        y_values : int or array_like, optional
            With ``which="prob"``, the result is the probability that the count is any of these.

        Returns
        -------
        MarginalMeans

        Examples
        --------
        >>> from pymc_cmp import CMPRegression, datasets
        >>> fit = CMPRegression("brood1 ~ C(conc)", datasets.load("nitrofen")).fit()
        >>> fit.marginal_means("conc").pairs(control=0).index.tolist()
        ['80 / 0', '160 / 0', '235 / 0', '310 / 0']
        """
        return MarginalMeans(
            self.__estimates__(), factor, by, at, groups, over, which, total, y_values
        )

    def marginal_slopes(
        self,
        covariate: str,
        by: Covariates = None,
        at: Mapping[str, object] | None = None,
        *,
        groups: GroupView | None = None,
        over: Literal["grid", "data"] | Data = "grid",
        which: str = "mean",
        scale: str = "log",
    ) -> MarginalSlopes:
        """Estimate the slope of the mean in a covariate, through every term that reads it.

        Parameters
        ----------
        covariate : str
            A number, or a date, whose slope is for each day. A step, as in ``I(x > 5)``, adds none.
        by : str or list of str, optional
            The covariates at whose levels to take it, and which ``pairs`` compares. For slopes
            along a curve, name the covariate itself, with its values in ``at``.
        at, groups, over, which
            As in `marginal_means`. Over rows, the result is the average of their slopes.
        scale : {"log", "response"}
            The slope of the log mean, as in R's emtrends, or of the logit of psi; or that of the
            mean itself, in counts.

        Returns
        -------
        MarginalSlopes
        """
        return MarginalSlopes(self.__estimates__(), covariate, by, at, groups, over, which, scale)

    def derive(
        self, function: Callable[[pd.Series], ArrayLike | Mapping[str, float]], alpha: float = 0.05
    ) -> pd.DataFrame:
        """Estimate any smooth function of the coefficients.

        Parameters
        ----------
        function : callable
            Takes a Series like ``params``, which also knows its names as a formula may spell them.
            Returns a number, several, or a dict of them.
        alpha : float
            The intervals have level ``1 - alpha``.

        Returns
        -------
        pandas.DataFrame
            A row for each number, with ``estimate``, ``se``, ``ci_lower`` and ``ci_upper``. A fit's
            come from the delta method, which is poor for a ratio whose divisor may be 0.

        Examples
        --------
        >>> from pymc_cmp import CMPRegression, datasets
        >>> fit = CMPRegression("total ~ conc + I(conc^2)", datasets.load("nitrofen")).fit()
        >>> fit.derive(lambda b: -b["conc"] / (2 * b["I(conc^2)"])).columns.tolist()
        ['estimate', 'se', 'ci_lower', 'ci_upper']
        """
        return derived.derive(self.__estimates__(), function, alpha)

    def group_coefficients(self, group: str | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """Add each level's effects to the coefficients that they vary, as R's ``coef`` does.

        Parameters
        ----------
        group : str, optional
            A key of ``cov_re``; by default the first.
        alpha : float
            The intervals have level ``1 - alpha``. They allow for the uncertainty of both parts,
            and for their correlation.

        Returns
        -------
        pandas.DataFrame
            Indexed by level and ``term``, with the columns of `derive`.
        """
        return derived.group_coefficients(self.__estimates__(), group, alpha)

    def r2(self, alpha: float | None = None) -> pd.Series | pd.DataFrame:
        """Give the share of the variance of log counts that the model explains, after Nakagawa.

        Parameters
        ----------
        alpha : float, optional
            If given, the result is a frame like that of `derive`, at the level ``1 - alpha``.

        Returns
        -------
        pandas.Series
            ``marginal`` is the share of the fixed terms, with smooths and absorbed factors.
            ``conditional`` adds that of the group effects and fields.
        """
        return self._nan_if_unbounded(explained.r2(self.__estimates__(), alpha))

    def icc(self, alpha: float | None = None) -> pd.Series | pd.DataFrame:
        """Give the intraclass correlation: the share of the variance that is between groups.

        Parameters
        ----------
        alpha : float, optional
            As in `r2`.

        Returns
        -------
        pandas.Series
            ``adjusted`` leaves the fixed terms' variance out of the total, and ``unadjusted`` does
            not. With several factors or fields, each one's part of the first follows.
        """
        return self._nan_if_unbounded(explained.icc(self.__estimates__(), alpha))

    def _nan_if_unbounded(self, shares: pd.Series | pd.DataFrame) -> pd.Series | pd.DataFrame:
        """Return shares of the variance, or warn and give NaN if a field's is unbounded."""
        point = self.__estimates__()
        if not isinstance(point, PointEstimate):  # A prior bounds every field.
            return shares
        reason = unbounded_field(point.design, point.maximum)
        if reason:
            warn(BoundaryWarning(f"The shares of the variance are NaN. {reason}"))
            return shares * np.nan
        return shares
