"""The three distributions for ``pymc.dims`` models, whose variables broadcast by name.

Their parameters are those of `pymc_cmp.CMPmu`, `pymc_cmp.CMPmean` and `pymc_cmp.CMP`. Each is a
scalar or has named dimensions, and so have the observed counts.
"""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
from pymc.dims import as_xtensor
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorLike

from pymc_cmp import distributions
from pymc_cmp._private.pymc import PYMC
from pymc_cmp._private.pytensor import PYTENSOR
from pymc_cmp.distributions.com_poisson import log_parameter, to_tensor
from pymc_cmp.distributions.observed import checked_counts

if TYPE_CHECKING:
    from pytensor.xtensor.type import XTensorVariable
    from xarray import DataArray

__all__ = ["CMP", "CMPmean", "CMPmu"]

XTensorLike: TypeAlias = "XTensorVariable | DataArray | float"
"""A scalar, or an array or a tensor whose dimensions have names."""

DimDistribution: Any = PYMC.load("pymc.dims.distributions.core", "DimDistribution", __name__)
as_xrv = PYTENSOR.load("pytensor.xtensor.random", "as_xrv", __name__)


class _Split(NamedTuple):
    """A value with named dimensions, taken apart."""

    values: TensorLike | None
    dims: tuple[Hashable, ...]


def _split(value: "XTensorLike | None", description: str) -> _Split:
    """Take the names of its dimensions from a value. ``description`` starts any error."""
    if value is None:
        return _Split(None, ())
    if not isinstance(value, float) and hasattr(value, "dims"):
        return _Split(value.values, tuple(value.dims))
    ndim = value.ndim if isinstance(value, Variable) else np.ndim(value)
    if ndim > 0:
        raise ValueError(
            f"{description} must have named dimensions. Use pymc.dims.Data, an xarray.DataArray or "
            "pymc.dims.as_xtensor(..., dims=...)."
        )
    return _Split(value, ())


def _log_parameter(
    log_name: str, log_value: "XTensorLike | None", name: str, value: "XTensorLike | None"
) -> "XTensorVariable":
    """Do as `log_parameter` does, and keep the names of the dimensions."""
    on_log_scale = _split(log_value, log_name)
    on_own_scale = _split(value, name)
    tensor = log_parameter(log_name, on_log_scale.values, name, on_own_scale.values)
    return as_xtensor(tensor, dims=on_log_scale.dims or on_own_scale.dims)


class _Counts(DimDistribution):
    """A distribution whose observations must be counts. ``pymc.dims`` cannot impute any."""

    def __new__(
        cls, name: str, *args: Any, observed: "XTensorLike | None" = None, **kwargs: Any
    ) -> "XTensorVariable":
        if observed is not None:
            values, dims = _split(observed, f"The observed values of {name!r}")
            counts = checked_counts(name, values, can_impute=False)
            if counts is not values:
                observed = as_xtensor(counts, dims=dims)
        return super().__new__(cls, name, *args, observed=observed, **kwargs)


class _MeanType(_Counts):
    """A distribution whose parameters are mu, and either phi or nu."""

    @classmethod
    def dist(
        cls,
        mu: XTensorLike,
        phi: "XTensorLike | None" = None,
        *,
        nu: "XTensorLike | None" = None,
        **kwargs: Any,
    ) -> "XTensorVariable":
        """Create the variable outside a model. The parameters are those of the class."""
        values, dims = _split(mu, "mu")
        mu = as_xtensor(to_tensor(values), dims=dims)
        phi = _log_parameter("phi", phi, "nu", nu)
        return super().dist([mu, phi], **kwargs)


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
        cls,
        lam: "XTensorLike | None" = None,
        nu: "XTensorLike | None" = None,
        *,
        log_lam: "XTensorLike | None" = None,
        phi: "XTensorLike | None" = None,
        **kwargs: Any,
    ) -> "XTensorVariable":
        """Create the variable outside a model. The parameters are those of the class."""
        log_lam = _log_parameter("log_lam", log_lam, "lam", lam)
        phi = _log_parameter("phi", phi, "nu", nu)
        return super().dist([log_lam, phi], **kwargs)
