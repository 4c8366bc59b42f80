"""What a fit and a posterior say of each row: predictions, residuals, distributions and counts."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_cmp._blas import methods_on_one_thread
from pymc_cmp._typing import Data, Seed
from pymc_cmp.regression.results import distribution
from pymc_cmp.regression.results.base import HasEstimates
from pymc_cmp.regression.results.prediction import Prediction, predict, simulate
from pymc_cmp.regression.terms import GroupView

if TYPE_CHECKING:
    from pymc_cmp._private.scipy import FrozenDistribution


@methods_on_one_thread
class RowQuestions(HasEstimates):
    """The methods that give a value for each row."""

    def predict(
        self,
        new_data: Data | None = None,
        which: str = "mean",
        *,
        offset: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        y_values: ArrayLike | None = None,
        groups: GroupView = "fitted",
        unseen: str = "raise",
    ) -> pd.Series | pd.DataFrame:
        """Predict from the fitted distribution of each row. A posterior averages over its draws.

        Parameters
        ----------
        new_data : DataFrame, optional
            Rows with the model's covariates; one with a missing value gets NaN. By default, the
            rows that were fitted.
        which : {"mean", "var", "prob", "mu", "phi", "log_alpha", "psi"}
            The exact mean or variance of the observed count, with its zeros and bounds; the
            probability of each count; or a parameter of the family. ``psi`` is a probability. For
            CMP, mu is that of the same distribution written as CMPmu.
        offset, exposure : str or array_like, optional
            For the new rows. By default they come from the columns that the model named.
        y_values : array_like, optional
            The counts for ``which="prob"``; by default 0 to the largest one fitted.
        groups : {"fitted", "typical", "new"}
            With group effects: take each row's own level's, set them to 0, or average over those
            of a level yet unseen. That average is above the typical mean, and varies more. A field
            counts as group effects, and a smooth does not.
        unseen : {"raise", "average"}
            With "fitted": whether a level that was not fitted is an error, or is averaged over. A
            new time or place is neither: it is averaged over given the fitted field around it.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            Indexed like the rows; for ``"prob"``, a frame with a column for each count.
        """
        estimates = self.__estimates__()
        design = estimates.spec.rows(new_data, groups, unseen, offset=offset, exposure=exposure)
        return predict(estimates, design, which, y_values)

    def get_prediction(
        self,
        new_data: Data | None = None,
        *,
        offset: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        groups: GroupView = "fitted",
        unseen: str = "raise",
        which: str = "mean",
    ) -> Prediction:
        """Predict with intervals: call ``summary_frame()`` on the result.

        The arguments are those of `predict`, but that ``which`` cannot be "prob".
        """
        spec = self.__estimates__().spec
        design = spec.rows(new_data, groups, unseen, offset=offset, exposure=exposure)
        return Prediction(self, design, which)

    def get_distribution(
        self,
        new_data: Data | None = None,
        *,
        offset: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        groups: GroupView = "fitted",
        unseen: str = "raise",
    ) -> "FrozenDistribution":
        """Return each row's fitted distribution, with its zeros and bounds.

        The arguments are those of `predict`.

        Returns
        -------
        frozen scipy.stats.rv_discrete
            Its ``pmf``, ``cdf``, ``ppf``, ``mean``, ``rvs`` and so on have the rows on their last
            axis. A posterior's have the draws on the axis before, chain after chain.
        """
        prediction = self.get_prediction(
            new_data, offset=offset, exposure=exposure, groups=groups, unseen=unseen
        )
        return distribution.frozen(prediction)

    def simulate(
        self,
        size: int = 1,
        new_data: Data | None = None,
        *,
        offset: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        groups: GroupView = "fitted",
        unseen: str = "raise",
        random_seed: Seed = None,
    ) -> pd.DataFrame:
        """Draw counts from the fitted distributions. A posterior picks a draw for each data set.

        Parameters
        ----------
        size : int
            The number of data sets.
        new_data, offset, exposure, groups, unseen
            As in `predict`. With "new", each data set has fresh effects, which the rows of a level
            share.
        random_seed : int or numpy.random.Generator, optional

        Returns
        -------
        pandas.DataFrame
            A count for each row, whatever its weight, and a column for each data set.
        """
        estimates = self.__estimates__()
        design = estimates.spec.rows(new_data, groups, unseen, offset=offset, exposure=exposure)
        return simulate(estimates, design, size, random_seed)

    @property
    def fittedvalues(self) -> pd.Series:
        """The mean of each row that was fitted, with its group's effects."""
        return self.predict()

    @property
    def resid_response(self) -> pd.Series:
        """Each count less its fitted mean."""
        return (self.__estimates__().response - self.fittedvalues).rename("residual")

    @property
    def resid_pearson(self) -> pd.Series:
        """Each residual over the fitted sd of a single count, whatever the row's weight."""
        residuals = self.resid_response
        sds = np.sqrt(self.predict(which="var").to_numpy())
        # A count that is all but certain, as one censored far below its mean, can have an sd that
        # rounds to 0. If it is that count, its residual tends to 0.
        return (residuals / sds).mask(residuals == 0, 0.0)

    def resid_quantile(self, random_seed: Seed = None) -> pd.Series:
        """Return randomised quantile residuals, which are standard normal under the model.

        Parameters
        ----------
        random_seed : int or numpy.random.Generator, optional
            For the randomisation that breaks the ties between counts.

        Returns
        -------
        pandas.Series
            One for each row. Given fitted group effects they vary a little less than normals do.
        """
        estimates = self.__estimates__()
        estimates.require_distribution()
        _, residuals = estimates.quantile_residuals(random_seed, by_row=True)
        return pd.Series(residuals, estimates.design.table.index, name="residual")
