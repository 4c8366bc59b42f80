"""Marginal means, as from R's emmeans or avg_predictions."""

from numpy.typing import ArrayLike

from pymc_cmp._typing import Data
from pymc_cmp.regression.estimates.base import Estimates
from pymc_cmp.regression.inference.margins.averaging import At, Averaging, Covariates
from pymc_cmp.regression.inference.margins.tables import Margins


class MarginalMeans(Margins, kind="regression.means"):
    """The mean count at each level, as ``marginal_means`` returns it."""

    _column = "mean"

    def __init__(
        self,
        estimates: Estimates,
        factor: Covariates,
        by: Covariates,
        at: At,
        groups: str | None,
        over: str | Data,
        which: str,
        total: bool,
        y_values: ArrayLike | None = None,
    ) -> None:
        if factor is not None and not len(factor):
            raise ValueError("Name one or more covariates to compare, or pass None for them all.")
        averaging = Averaging(
            estimates, factor, by, at, groups, over, which, is_total=total, y_values=y_values
        )
        # The means come first, as the facts describe how they were computed.
        means = averaging.means()
        super().__init__(estimates, averaging.grid, means, averaging.facts())
        self._link = averaging.quantity.link
        self._over = averaging.over

        noun = "total" if total else "mean"
        name = averaging.name
        self._subject = f"marginal {noun}s of {name}"
        self._axis = f"{noun} {name}" if which == "mean" or total else name
        self._plural = f"{noun} counts" if which == "mean" else name
        self._meaning = averaging.meaning or f"the response's: {noun} counts, not logs"
