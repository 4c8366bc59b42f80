"""COM-Poisson regression from a formula."""

from typing import Any

from pymc_cmp.kernel import Parametrisation
from pymc_cmp.regression import diagnostics, likelihood
from pymc_cmp.regression.baselines import PoissonResults, QuasiPoissonResults
from pymc_cmp.regression.bayes import BayesianMethods
from pymc_cmp.regression.design import Design, Designer
from pymc_cmp.regression.formula import has_group_effect
from pymc_cmp.regression.messages import suggestion, warn
from pymc_cmp.regression.results import CMPResults


class CMPRegression(BayesianMethods):
    """A log-linear COM-Poisson regression for counts.

    Parameters
    ----------
    formula : str
        The response and the terms of log mu (log lam for CMP), such as ``"y ~ x + g"``, in
        formulaic's notation. ``I(x^2)``, ``factor(x)`` and ``offset(x)`` work as in R. A formula
        is run as Python code: never pass one that you do not trust.
    data : DataFrame
        A pandas or polars frame, or a dict of columns. The model copies what it needs.
    dispersion : str
        The terms of phi = log nu. Negative phi is overdispersed, positive underdispersed.
    family : {"CMPmu", "CMPmean", "CMP"}
        The parametrisation: by the approximate mean, by the exact mean, or by lam.
    offset : str or array_like, optional
        Added to log mu (log lam). Like the next two, a column's name or a value for each row.
    exposure : str or array_like, optional
        Multiplies mu (lam).
    weights : str or array_like, optional
        Frequency weights: how many observations each row stands for.
    priors : optional
        The priors of `find_map`, `to_pymc` and `sample`; `fit` does not use them.
    missing : {"drop", "raise"}
        What to do with a row that lacks any value the model needs.

    Raises
    ------
    ValueError
        If the formulas or the data cannot make a model; the message names the column.

    Examples
    --------
    >>> from pymc_cmp import CMPRegression, datasets
    >>> fit = CMPRegression("total ~ conc + I(conc^2)", datasets.load("nitrofen")).fit()
    >>> fit.params.index.tolist()
    ['Intercept', 'conc', 'I(conc ** 2)', 'phi']
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        dispersion: str = "~ 1",
        family: str = "CMPmu",
        offset: Any = None,
        exposure: Any = None,
        weights: Any = None,
        priors: Any = None,
        missing: str = "drop",
    ) -> None:
        family = getattr(family, "__name__", family)  # The distribution itself will do.
        if not isinstance(family, str) or family not in Parametrisation.__members__:
            raise ValueError(
                f"family must be 'CMPmu', 'CMPmean' or 'CMP', not {family!r}. The Poisson and "
                "quasi-Poisson fits come from the method baseline()."
            )
        _check_formulas(formula, dispersion, family)
        self.formula, self.dispersion, self.family = formula, dispersion, family
        self.priors = priors
        self._family = Parametrisation[family]
        self._designer = Designer(
            formula,
            dispersion,
            data,
            offset=offset,
            exposure=exposure,
            weights=weights,
            missing=missing,
        )
        self._design = self._designer.training
        diagnostics.check_design(self._design)
        self._check_priors()

    def __repr__(self) -> str:
        return (
            f"CMPRegression({self.formula!r}, <{len(self._design.response)} rows>, "
            f"dispersion={self.dispersion!r}, family={self.family!r})"
        )

    def _design_for(
        self, new_data: Any = None, *, offset: Any = None, exposure: Any = None
    ) -> Design:
        """Return the design of ``new_data``, or the training design if there is none."""
        if new_data is not None:
            return self._designer.new(new_data, offset=offset, exposure=exposure)
        if offset is not None or exposure is not None:
            raise ValueError("offset= and exposure= describe new rows: pass new_data as well.")
        return self._design

    def fit(self) -> CMPResults:
        """Fit by maximum likelihood, with Newton's method from the Poisson fit.

        Returns
        -------
        CMPResults

        Raises
        ------
        ValueError
            If a group of rows has only zero counts, which makes a coefficient infinite.

        Warns
        -----
        UserWarning
            If the search did not converge, the maximum is on the boundary, or CMPmu's mu is not
            close to the mean.
        """
        diagnostics.check_zero_groups(self._design)
        maximum = likelihood.maximize(self._design, self._family)
        problem = diagnostics.fit_problem(self._design, self._family, maximum)
        if problem:
            warn(problem)
        return CMPResults(self, self.family, self._design, maximum, problem)

    def baseline(self, family: str = "Poisson") -> CMPResults:
        """Fit a Poisson or quasi-Poisson regression to the same rows, terms, offsets and weights.

        Parameters
        ----------
        family : {"Poisson", "quasi-Poisson"}

        Returns
        -------
        CMPResults
            With no phi, but with ``deviance`` and ``scale``, the variance over the mean. A
            quasi-Poisson fit has no likelihood, so its ``llf``, ``aic`` and ``bic`` are NaN.
        """
        kinds = {kind._name: kind for kind in (PoissonResults, QuasiPoissonResults)}
        if family not in kinds:
            raise ValueError(f"There is no baseline {family!r}. {suggestion(str(family), kinds)}")
        diagnostics.check_zero_groups(self._design)
        fit = kinds[family](self)
        if fit._problem:
            warn(fit._problem)
        return fit


def _check_formulas(formula: str, dispersion: str, family: str) -> None:
    for name, text in [("formula", formula), ("dispersion", dispersion)]:
        if not isinstance(text, str):
            raise TypeError(
                f"{name} must be a string, not {type(text).__name__}, as in "
                "CMPRegression('y ~ x', data, dispersion='~ 1')."
            )
    if has_group_effect(formula) or has_group_effect(dispersion):
        terms = dispersion.split("~")[-1].strip()
        spec = repr(formula) if terms == "1" else f"bmb.Formula({formula!r}, {f'phi ~ {terms}'!r})"
        raise ValueError(
            "Group effects such as (1|g) need Bambi:\n"
            "    import bambi as bmb\n"
            "    from pymc_cmp.bambi import family\n"
            f"    bmb.Model({spec}, data, family=family({family!r})).fit()"
        )
