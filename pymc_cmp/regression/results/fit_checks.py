"""A fit's diagnostics: the influence of each row, and checks by simulation."""

from collections.abc import Sequence

from pymc_cmp._blas import methods_on_one_thread
from pymc_cmp._typing import Seed
from pymc_cmp.regression.checks import dependence, simulation
from pymc_cmp.regression.checks.influence import Influence, influence
from pymc_cmp.regression.results.base import FitBase


@methods_on_one_thread
class FitChecks(FitBase):
    """The methods of `CMPResults` that check it against its own rows."""

    def get_influence(self) -> Influence:
        """Measure each row's leverage and Cook's distance, without refitting.

        Returns
        -------
        Influence
            Under the model's own covariance, whatever ``cov_type`` is.
        """
        return influence(self.__under_model__())

    def check(
        self,
        simulations: int = 199,
        *,
        alpha: float = 0.05,
        time: str | None = None,
        place: Sequence[str] | None = None,
        groups: str | None = None,
        refit: bool = True,
        random_seed: Seed = 0,
        n_jobs: int | None = None,
        progressbar: bool = True,
    ) -> simulation.Checks:
        """Test the dispersion, the zeros, the outliers, and the residuals' uniformity and trend.

        Each statistic is ranked among those of fits to counts simulated from this one.
        `pymc_cmp.plots.check` draws the matching panel.

        Parameters
        ----------
        simulations : int
            No p-value can be below 1 / (simulations + 1).
        alpha : float
            A check fails, and says what to try, at a p-value below this.
        time : str, optional
            A column of numbers, dates or periods, along which to test for dependence too.
        place : sequence of str, optional
            The same for the columns of some coordinates.
        groups : str, optional
            A factor, within whose levels to test those.
        refit : bool
            If not, the simulated counts are set beside this fit's own distributions, with its
            fitted effects. That is quick but lenient: a failure counts, and a pass says less.
        random_seed, n_jobs
            As in `bootstrap`.
        progressbar : bool
            Whether to show progress, once it has taken three seconds.

        Returns
        -------
        Checks
            It prints as a table.
        """
        point = self.__estimates__()
        neighbours = dependence.neighbours(point, time, place, groups)
        if refit:
            return simulation.check(
                point, neighbours, simulations, alpha, random_seed, n_jobs, progressbar
            )
        under_model = self.__under_model__()  # Leverage is the model's own.
        return simulation.check_as_fitted(under_model, neighbours, simulations, alpha, random_seed)
