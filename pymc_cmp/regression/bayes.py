"""The Bayesian methods of ``CMPRegression``."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_cmp import _compat
from pymc_cmp.kernel import Parametrisation
from pymc_cmp.regression import diagnostics, mode
from pymc_cmp.regression.design import Design, TrainingDesign
from pymc_cmp.regression.messages import listing, warn
from pymc_cmp.regression.posterior import Draws, response_variable
from pymc_cmp.regression.pymc_model import Specification

# A log-likelihood group with more values than this (2 GB) could cost the user their draws.
_MAX_CELLS = 250_000_000


class BayesianMethods:
    """The part of ``CMPRegression`` that needs PyMC."""

    priors: Any
    _design: TrainingDesign
    _family: Parametrisation
    _design_for: Callable[..., Design]

    def _check_priors(self) -> None:
        """Validate ``self.priors``; called at the end of ``CMPRegression.__init__``."""
        if self.priors is not None:
            self._specification()

    def _specification(self) -> Specification:
        return Specification(self._design, self._family, self.priors)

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
        spec, design = self._specification(), self._design
        around, found = mode.approximate(spec)
        around, arrived = mode.refine(spec, around, jacobian=False)
        params = around.params
        problem = diagnostics.edge_problem(self._family, *design.predictors(params))
        if found.status == "boundary":
            problem = f"{self._unbounded(found.determined)} {problem or ''}"
        elif not arrived:
            cause = problem or "A prior with a corner, like the Laplace, can stop it; use sample()."
            problem = f"The search for the mode did not converge. {cause}"
        if problem:
            warn(problem.strip())
        return pd.Series(params, index=design.names)

    def _unbounded(self, determined: np.ndarray) -> str:
        names = listing(np.array(self._design.names)[~determined])
        return (
            f"Neither the data nor the priors bound {names}, so the posterior has no mode and "
            "cannot be sampled. Use priors that are not flat; fit() explains the cause."
        )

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
        spec = self._specification()
        around, found = mode.approximate(spec)
        if found.status == "boundary":
            raise ValueError(self._unbounded(found.determined))
        if not spec.has_normal_priors:
            around, _ = mode.refine(spec, around, jacobian=True)
        return spec.model(around)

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
        idata.posterior.attrs["family"] = self._family.name
        if not idata.posterior.sizes.get("draw"):  # Interrupted during warm-up.
            return idata
        posterior = Draws(idata, self._design, self._family)
        cells = len(posterior.params) * self._design.nobs
        if log_likelihood and cells > _MAX_CELLS:
            warn(
                f"The log_likelihood group was left out, as it would take {8e-9 * cells:.1f} GB. "
                "Take fewer draws if you need az.loo, or pass log_likelihood=False."
            )
        elif log_likelihood:
            _compat.set_group(idata, "log_likelihood", posterior.log_likelihood(self._design))
        if problem := posterior.edge_problem(self._design):
            warn(problem)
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
        posterior = Draws(idata, self._design, self._family)
        if extend_inferencedata and not (hasattr(idata, "posterior") and which == "count"):
            raise ValueError("extend_inferencedata needs the whole idata, and which='count'.")
        design = self._design_for(new_data, offset=offset, exposure=exposure)
        result = posterior.predict(design, which, response_variable(self._design), random_seed)
        if extend_inferencedata:
            group = "posterior_predictive" if new_data is None else "predictions"
            _compat.set_group(idata, group, result)
        return result
