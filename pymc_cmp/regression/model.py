"""COM-Poisson regression from a formula."""

from typing import Any

import pandas as pd
import pymc as pm
import xarray as xr

from pymc_cmp import _compat
from pymc_cmp._messages import warn
from pymc_cmp._storage import State, Stored
from pymc_cmp.regression import bayes
from pymc_cmp.regression.fitting import Specification, diagnostics, estimate
from pymc_cmp.regression.results import CMPResults, Draws, baseline


class CMPRegression(Stored, kind="regression.model"):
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
        self._spec = Specification.read(
            formula,
            data,
            dispersion,
            family,
            missing,
            offset=offset,
            exposure=exposure,
            weights=weights,
        )
        self.formula, self.dispersion, self.family = formula, dispersion, self._spec.family.name
        self.priors = priors
        if priors is not None:
            self._posterior()

    def __repr__(self) -> str:
        return (
            f"CMPRegression({self.formula!r}, <{self._spec.design.table.size} rows>, "
            f"dispersion={self.dispersion!r}, family={self.family!r})"
        )

    def __specification__(self) -> Specification:
        """Give the package's other modules their view of the model."""
        return self._spec

    def _state(self) -> State:
        attributes = {name: value for name, value in vars(self).items() if name != "_spec"}
        return self._spec.state() | {"attributes": attributes}

    def _restore(self, state: State) -> None:
        vars(self).update(state["attributes"], _spec=Specification.from_state(state))

    def _posterior(self) -> bayes.BayesianModel:
        return bayes.BayesianModel(self._spec, self.priors)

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
        spec = self._spec
        maximum = estimate(spec.design, spec.family)
        warn(problem := diagnostics.fit_problem(spec.design, spec.family, maximum))
        return CMPResults(self, spec.family, spec.designer, maximum, problem)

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
        return baseline.fit(self, self._spec.designer, family)

    def find_map(self) -> pd.Series:
        """Find the mode of the posterior, by maximising the density of the PyMC model.

        Returns
        -------
        pandas.Series
            Indexed like ``fit().params``, and equal to it under ``priors="flat"``.

        Warns
        -----
        UserWarning
            If the search did not arrive at a maximum, or CMPmu's mu is not close to the mean.
        """
        return bayes.find_map(self._posterior())

    def to_pymc(self) -> pm.Model:
        """Build the PyMC model, to sample or extend by hand.

        Returns
        -------
        pymc.Model
            A new one on every call. It holds ``beta`` over the dimension ``term``; ``phi``, a
            scalar or over ``dispersion_term``; and the response, under its own name, over ``obs``.
            Samplers start at the mode, in coordinates where the posterior is nearly round.

        Raises
        ------
        ValueError
            If flat priors leave the posterior without a mode.
        """
        return bayes.to_pymc(self._posterior())

    def sample(self, draws: int = 1000, *, log_likelihood: bool = True, **kwargs: Any) -> Any:
        """Sample the posterior of `to_pymc`'s model with NUTS.

        Parameters
        ----------
        draws : int
            For each chain.
        log_likelihood : bool
            Whether to add the group that ``az.loo`` needs.
        **kwargs
            Passed to ``pm.sample``: ``chains``, ``random_seed``, ``nuts_sampler`` and so on.

        Returns
        -------
        InferenceData (PyMC 5) or DataTree (PyMC 6)

        Warns
        -----
        UserWarning
            If the posterior leans on the edge of CMPmu, or its mu is not close to the mean.
        """
        if not kwargs.get("return_inferencedata", True) or kwargs.get("var_names") is not None:
            raise ValueError(
                "sample() returns every variable, labelled. For var_names or "
                "return_inferencedata=False, call pm.sample(model=reg.to_pymc(), ...)."
            )
        idata = pm.sample(draws, model=self.to_pymc(), **kwargs)
        idata.posterior.attrs["family"] = self.family
        if idata.posterior.sizes.get("draw"):  # It has none if it was interrupted during warm-up.
            posterior = Draws(self._spec, idata)
            if log_likelihood:
                posterior.add_log_likelihood(idata)
            warn(self._spec.family.caution(self._spec.design.at(posterior.spaced(200))))
        return idata

    def posterior_predict(
        self,
        idata: Any,
        new_data: Any = None,
        which: str = "count",
        *,
        offset: Any = None,
        exposure: Any = None,
        random_seed: Any = None,
        extend_inferencedata: bool = False,
    ) -> xr.DataArray:
        """Predict each row under each draw. Nothing is compiled.

        Parameters
        ----------
        idata : InferenceData, DataTree or Dataset
            What `sample` returned, or one group of draws such as ``idata.prior``.
        new_data : DataFrame, optional
            Rows with the model's covariates; one with a missing value gets NaN. By default, the
            rows that were fitted.
        which : {"count", "mean", "var", "mu", "phi"}
            A random count, the exact mean or variance, or a parameter.
        offset, exposure : str or array_like, optional
            For the new rows. By default they come from the columns that the model named.
        random_seed : int or numpy.random.Generator, optional
        extend_inferencedata : bool
            Whether to store the result in ``idata`` as well, for ArviZ's plots: in the group
            ``posterior_predictive`` or, for new data, ``predictions``.

        Returns
        -------
        xarray.DataArray
            Over ``chain``, ``draw`` and ``obs``.
        """
        posterior = Draws(self._spec, idata)
        if extend_inferencedata and not (hasattr(idata, "posterior") and which == "count"):
            raise ValueError("extend_inferencedata needs the whole idata, and which='count'.")
        design = self._spec.rows(new_data, offset=offset, exposure=exposure)
        result = posterior.predict(design, which, random_seed)
        if extend_inferencedata:
            group = "posterior_predictive" if new_data is None else "predictions"
            _compat.set_group(idata, group, result)
        return result
