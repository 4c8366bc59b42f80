"""The negative binomial that the regression gives zeros and bounds. Not a public interface.

Being one of the kernel's forms, it takes `ZeroInflated`, `Hurdle`, ``pm.Truncated`` and
``pm.Censored`` as a COM-Poisson variable does, and stays accurate however far out a bound is.
"""

from typing import Any

from pytensor.tensor import TensorLike, TensorVariable

from pymc_cmp.distributions.com_poisson import PlainRV, to_tensor
from pymc_cmp.distributions.law import Law
from pymc_cmp.distributions.observed import Counts
from pymc_cmp.kernel import Parametrisation


class NegativeBinomialRV(PlainRV):
    """The random variable of `NegativeBinomialCounts`."""

    _kind = "distributions.negative_binomial"


class NegativeBinomialCounts(Counts):
    """The distribution of ``pm.NegativeBinomial(mu=mu, alpha=exp(log_alpha))``."""

    rv_op = NegativeBinomialRV(Parametrisation.NegativeBinomial)

    @classmethod
    def dist(cls, mu: TensorLike, log_alpha: TensorLike, **kwargs: Any) -> TensorVariable:
        """Create the variable outside a model."""
        return super().dist([to_tensor(mu), to_tensor(log_alpha)], **kwargs)

    _law = Law(Parametrisation.NegativeBinomial)
    support_point = _law.support_point
    logp = _law.logp
    logcdf = _law.logcdf
    logccdf = _law.logccdf
