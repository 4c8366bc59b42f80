"""Marginal means."""

from typing import Any

from pymc_cmp.regression.estimates.base import Estimates
from pymc_cmp.regression.inference.margins.averaging import Averaging
from pymc_cmp.regression.inference.margins.tables import Margins


class MarginalMeans(Margins, kind="regression.means"):
    """The mean count at each level, as ``marginal_means`` returns it."""

    _column = "mean"

    def __init__(
        self,
        estimates: Estimates,
        factor: Any,
        by: Any,
        at: Any,
        groups: Any,
        over: Any,
        which: str,
        total: bool,
        y_values: Any = None,
    ) -> None:
        if factor is not None and not len(factor):
            raise ValueError("Name one or more covariates to compare, or pass None for them all.")
        own = Averaging(estimates, factor, by, at, groups, over, which, total, y_values=y_values)
        super().__init__(estimates, own.grid, own.means(), own.facts())
        self._link, self._over, noun = own.quantity.link, own.over, "total" if total else "mean"
        self._subject = f"marginal {noun}s of {own.name}"
        self._axis = own.name if which != "mean" and not total else f"{noun} {own.name}"
        self._plural = f"{noun} counts" if which == "mean" else own.name
        self._meaning = own.meaning or f"the response's: {noun} counts, not logs"
