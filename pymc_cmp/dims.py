"""The three distributions for ``pymc.dims`` models, whose variables broadcast by name.

Their parameters are those of `pymc_cmp.CMPmu`, `pymc_cmp.CMPmean` and `pymc_cmp.CMP`. Each is a
scalar or has named dimensions, and so have the observed counts.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
from pymc.dims import as_xtensor
from pytensor.graph.basic import Variable

from pymc_cmp import distributions
from pymc_cmp._private.pymc import PYMC
from pymc_cmp._private.pytensor import PYTENSOR
from pymc_cmp.distributions.com_poisson import log_parameter, to_tensor
from pymc_cmp.distributions.observed import checked_counts

if TYPE_CHECKING:
    from pytensor.xtensor.type import XTensorVariable

__all__ = ["CMP", "CMPmean", "CMPmu"]

DimDistribution: Any = PYMC.load("pymc.dims.distributions.core", "DimDistribution", __name__)
as_xrv = PYTENSOR.load("pytensor.xtensor.random", "as_xrv", __name__)


class _Counts(DimDistribution):
    def __new__(cls, name: str, *args: Any, observed: Any = None, **kwargs: Any) -> Any:
        if observed is not None:
            values, dims = _split(observed, f"The observed values of {name!r}")
            counts = checked_counts(name, values, can_impute=False)
            observed = observed if counts is values else as_xtensor(counts, dims=dims)
        return super().__new__(cls, name, *args, observed=observed, **kwargs)


def _split(value: Any, what: str) -> tuple[Any, tuple[str, ...]]:
    """Return a value without the names of its dimensions, and those names."""
    if hasattr(value, "dims"):
        return value.values, tuple(value.dims)
    if value.ndim if isinstance(value, Variable) else np.ndim(value):
        raise ValueError(
            f"{what} must have named dimensions. Use pymc.dims.Data, an xarray.DataArray or "
            "pymc.dims.as_xtensor(..., dims=...)."
        )
    return value, ()


def _log_parameter(log_name: str, log_value: Any, name: str, value: Any) -> "XTensorVariable":
    (log_value, log_dims), (value, dims) = _split(log_value, log_name), _split(value, name)
    return as_xtensor(log_parameter(log_name, log_value, name, value), dims=log_dims or dims)


class _MeanType(_Counts):
    @classmethod
    def dist(cls, mu: Any, phi: Any = None, *, nu: Any = None, **kwargs: Any) -> "XTensorVariable":
        """Create the variable outside a model. The parameters are those of the class."""
        mu, dims = _split(mu, "mu")
        parameters = [as_xtensor(to_tensor(mu), dims=dims), _log_parameter("phi", phi, "nu", nu)]
        return super().dist(parameters, **kwargs)


class CMPmu(_MeanType):
    """`pymc_cmp.CMPmu`, over named dimensions.

    Parameters
    ----------
    mu : xtensor_like of float
        Approximate mean.
    phi, nu : xtensor_like of float, optional
        The dispersion, or its exponential: give one.
    """

    xrv_op = as_xrv(distributions.CMPmu.rv_op)


class CMPmean(_MeanType):
    """`pymc_cmp.CMPmean`, over named dimensions.

    Parameters
    ----------
    mu : xtensor_like of float
        Mean.
    phi, nu : xtensor_like of float, optional
        The dispersion, or its exponential: give one.
    """

    xrv_op = as_xrv(distributions.CMPmean.rv_op)


class CMP(_Counts):
    """`pymc_cmp.CMP`, over named dimensions.

    Parameters
    ----------
    lam, log_lam : xtensor_like of float, optional
        The rate, or its log: give one.
    nu, phi : xtensor_like of float, optional
        The dispersion, or its log: give one.
    """

    xrv_op = as_xrv(distributions.CMP.rv_op)

    @classmethod
    def dist(
        cls, lam: Any = None, nu: Any = None, *, log_lam: Any = None, phi: Any = None, **kwargs: Any
    ) -> "XTensorVariable":
        """Create the variable outside a model. The parameters are those of the class."""
        log_lam = _log_parameter("log_lam", log_lam, "lam", lam)
        return super().dist([log_lam, _log_parameter("phi", phi, "nu", nu)], **kwargs)
