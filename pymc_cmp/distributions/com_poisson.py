"""The three parametrisations of the COM-Poisson distribution."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorLike, TensorVariable

from pymc_cmp.distributions.law import Law, log_of
from pymc_cmp.distributions.observed import Counts
from pymc_cmp.kernel import Parametrisation
from pymc_cmp.ops import CountRV, as_float


class PlainRV(CountRV):
    """A COM-Poisson variable with no bounds and no extra zeros.

    PyMC finds a distribution's methods by the type of its variable, so each has its own subclass.
    """


class CMPmuRV(PlainRV):
    """The random variable of `CMPmu`."""

    _kind = "distributions.cmpmu"


class CMPmeanRV(PlainRV):
    """The random variable of `CMPmean`."""

    _kind = "distributions.cmpmean"


class CMPRV(PlainRV):
    """The random variable of `CMP`."""

    _kind = "distributions.cmp"


def to_tensor(value: TensorLike) -> TensorVariable:
    """Return a parameter as a tensor in double precision."""
    if isinstance(value, Variable):
        return as_float(value)
    return pt.constant(np.array(value, float))


def log_parameter(
    log_name: str, log_value: TensorLike | None, name: str, value: TensorLike | None
) -> TensorVariable:
    """Return the log of a parameter that may be given on either scale, as phi or as nu.

    Exactly one of ``log_value`` and ``value`` must be given. The names are for the error.
    """
    if (log_value is None) == (value is None):
        raise ValueError(f"Give exactly one of {name} and {log_name}, which is log({name}).")
    if value is None:
        return to_tensor(log_value)
    if isinstance(value, Variable):
        return log_of(value)
    # If the value is not positive, logp and the draws say so, with the parameter's name.
    with np.errstate(divide="ignore", invalid="ignore"):
        return to_tensor(np.log(np.array(value, float)))


class _MeanType(Counts):
    """A distribution whose parameters are mu, and either phi or nu."""

    @classmethod
    def dist(
        cls,
        mu: TensorLike,
        phi: TensorLike | None = None,
        *,
        nu: TensorLike | None = None,
        **kwargs: Any,
    ) -> TensorVariable:
        """Create the variable outside a model. The parameters are those of the class."""
        return super().dist([to_tensor(mu), log_parameter("phi", phi, "nu", nu)], **kwargs)


class CMPmu(_MeanType):
    r"""COM-Poisson distribution in the mean-type form of Ribeiro Jr et al. (2018).

    .. math::

        f(y \mid \mu, \phi) = \frac{\lambda^y}{(y!)^\nu Z(\lambda, \nu)}, \qquad
        \nu = e^\phi, \quad \lambda = \left(\mu + \frac{\nu - 1}{2\nu}\right)^\nu

    ========  ==========================================
    Support   :math:`y \in \mathbb{N}_0`
    Mean      about :math:`\mu`
    Variance  about :math:`\mu / \nu`
    ========  ==========================================

    The exact moments are ``stats.cmpmu(mu, phi).stats()``.

    Parameters
    ----------
    mu : tensor_like of float
        Approximate mean. It must be positive, and above the edge at ``(1 - nu) / (2 nu)``.
    phi : tensor_like of float, optional
        Dispersion: 0 is the Poisson, below 0 is overdispersed and above 0 underdispersed.
    nu : tensor_like of float, optional
        ``exp(phi)``, in place of ``phi``.

    See Also
    --------
    CMPmean : The form for low counts or strong overdispersion, where ``mu`` is not the mean.
    check_edge : Tells whether draws or a MAP point are near the edge.

    Notes
    -----
    Past the edge, ``pm.logp`` raises ``ParameterValueError``. Inside a model the log-probability
    there is a finite barrier that leads optimisers and samplers back, and a draw is 0, with a
    warning. Near the edge NUTS diverges, so call `check_edge` after sampling.

    Examples
    --------
    >>> with pm.Model():
    ...     mu = pm.Gamma("mu", 10, 1)
    ...     phi = pm.Normal("phi", 0, 1)
    ...     y = CMPmu("y", mu=mu, phi=phi, observed=[9, 10, 10, 12, 8])
    """

    rv_op = CMPmuRV(Parametrisation.CMPmu)
    _law = Law(Parametrisation.CMPmu)
    # PyMC registers only the methods in a class's own body, so each class lists them.
    support_point = _law.support_point
    logp = _law.logp
    logcdf = _law.logcdf
    logccdf = _law.logccdf
    icdf = _law.icdf


class CMPmean(_MeanType):
    r"""COM-Poisson distribution parametrised by its exact mean (Huang 2017).

    .. math::

        f(y \mid \mu, \phi) = \frac{\lambda^y}{(y!)^\nu Z(\lambda, \nu)}, \qquad
        \nu = e^\phi, \quad \lambda \text{ such that } \operatorname{E}[Y] = \mu

    ========  ==========================================================
    Support   :math:`y \in \mathbb{N}_0`
    Mean      :math:`\mu`
    Variance  about :math:`\mu / \nu`, and below :math:`\mu (1 + \mu)`
    ========  ==========================================================

    Parameters
    ----------
    mu : tensor_like of float
        Mean, any positive number, or 0 for a certain zero.
    phi : tensor_like of float, optional
        Dispersion: 0 is the Poisson, below 0 is overdispersed and above 0 underdispersed.
    nu : tensor_like of float, optional
        ``exp(phi)``, in place of ``phi``.

    Examples
    --------
    >>> with pm.Model():
    ...     mu = pm.Gamma("mu", 2, 1)
    ...     phi = pm.Normal("phi", 0, 2)
    ...     y = CMPmean("y", mu=mu, phi=phi, observed=[0, 0, 7, 1, 0, 3])
    """

    rv_op = CMPmeanRV(Parametrisation.CMPmean)
    _law = Law(Parametrisation.CMPmean)
    support_point = _law.support_point
    logp = _law.logp
    logcdf = _law.logcdf
    logccdf = _law.logccdf
    icdf = _law.icdf


class CMP(Counts):
    r"""COM-Poisson distribution in its classical form (Conway and Maxwell 1962).

    .. math::

        f(y \mid \lambda, \nu) = \frac{\lambda^y}{(y!)^\nu Z(\lambda, \nu)}, \qquad
        Z(\lambda, \nu) = \sum_{j=0}^\infty \frac{\lambda^j}{(j!)^\nu}

    ========  ==========================================================
    Support   :math:`y \in \mathbb{N}_0`
    Mean      about :math:`\lambda^{1/\nu} - (\nu - 1) / (2\nu)`
    Variance  about :math:`\lambda^{1/\nu} / \nu`
    ========  ==========================================================

    Parameters
    ----------
    lam : tensor_like of float, optional
        Rate: positive, or 0 for a certain zero.
    nu : tensor_like of float, optional
        Dispersion: 1 is the Poisson, and 0, with ``lam < 1``, the geometric on 0, 1, 2, ...
    log_lam : tensor_like of float, optional
        ``log(lam)``, in place of ``lam``, which overflows at ordinary means if ``nu`` is large.
    phi : tensor_like of float, optional
        ``log(nu)``, in place of ``nu``.

    Notes
    -----
    The variable holds ``log_lam`` and ``phi``, so those are what a printed model shows, and what
    ``CMP.logp`` and its kin take if they are called directly rather than through ``pm.logp``.

    Examples
    --------
    >>> pm.logp(CMP.dist(lam=0.5, nu=0), 2).exp().eval()
    array(0.125)
    """

    rv_op = CMPRV(Parametrisation.CMP)

    @classmethod
    def dist(
        cls,
        lam: TensorLike | None = None,
        nu: TensorLike | None = None,
        *,
        log_lam: TensorLike | None = None,
        phi: TensorLike | None = None,
        **kwargs: Any,
    ) -> TensorVariable:
        """Create the variable outside a model. The parameters are those of the class."""
        log_lam = log_parameter("log_lam", log_lam, "lam", lam)
        phi = log_parameter("phi", phi, "nu", nu)
        return super().dist([log_lam, phi], **kwargs)

    _law = Law(Parametrisation.CMP)
    support_point = _law.support_point
    logp = _law.logp
    logcdf = _law.logcdf
    logccdf = _law.logccdf
    icdf = _law.icdf
