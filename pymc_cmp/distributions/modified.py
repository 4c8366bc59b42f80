"""Zero-inflated, hurdle and truncated COM-Poisson variables.

Each is, with probability psi, a count confined to [lower, upper], and otherwise 0.
"""

from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.scalar import Sigmoid
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle

from pymc_cmp._private import pymc as internals
from pymc_cmp._private.pymc import check_parameters, maybe_resize, rv_size_is_none
from pymc_cmp.distributions.com_poisson import PlainRV
from pymc_cmp.distributions.law import Law, before_cast
from pymc_cmp.distributions.observed import Counts
from pymc_cmp.kernel import Parametrisation
from pymc_cmp.ops import CountRV, as_float


class ModifiedRV(CountRV):
    """A COM-Poisson variable with bounds, extra zeros or both."""


class ZeroInflatedRV(ModifiedRV):
    """Extra zeros."""

    prefix, _kind = "ZeroInflated", "distributions.zero_inflated"
    parameters = ("psi", "loc", "phi")


class HurdleRV(ModifiedRV):
    """Zeros from psi alone."""

    prefix, _kind = "Hurdle", "distributions.hurdle"
    parameters = ("psi", "loc", "phi")
    fixed: ClassVar = {**CountRV.fixed, "lower": 1.0}


class TruncatedRV(ModifiedRV):
    """What ``pm.Truncated`` makes of a COM-Poisson variable.

    PyMC's own version would cancel the barrier, and inverts the CDF, which fails far in a tail.
    """

    prefix, _kind = "Truncated", "distributions.truncated"
    parameters = ("loc", "phi", "lower", "upper")


class TruncatedZerosRV(ModifiedRV):
    """What ``pm.Truncated`` makes of a zero-inflated or hurdle variable."""

    prefix, _kind = "TruncatedZeroModified", "distributions.truncated_zeros"
    parameters = ("psi", "loc", "phi", "lower", "upper")


def _log_add(a: TensorVariable, b: TensorVariable) -> TensorVariable:
    """Return log(exp(a) + exp(b)), with half the exps of ``pt.logaddexp``, and no NaN at -inf."""
    larger, smaller = pt.switch(a > b, a, b), pt.switch(a > b, b, a)
    return larger + pt.softplus(pt.switch(pt.isinf(smaller), -np.inf, smaller - larger))


def _logit_behind(psi: TensorVariable) -> TensorVariable | None:
    """Return x if psi is sigmoid(x), but for added axes."""
    op = psi.owner.op if psi.owner else None
    if isinstance(op, DimShuffle):
        logit = _logit_behind(psi.owner.inputs[0])
        return None if logit is None else op(logit)
    return psi.owner.inputs[0] if isinstance(getattr(op, "scalar_op", None), Sigmoid) else None


def _log_shares(psi: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
    """Return log psi and log(1 - psi). From a logit, they are finite where psi rounds to 0 or 1."""
    logit = _logit_behind(psi)
    if logit is None:
        return pt.log(psi), pt.log(1 - psi)
    return -pt.softplus(-logit), -pt.softplus(logit)


class _Modified:
    """The probabilities of one variable."""

    def __init__(self, op: ModifiedRV, inputs: tuple[Any, ...]) -> None:
        _, self.size, *parameters = inputs
        named = op.named(parameters)
        self.law, self.base = Law(op.form), (named["loc"], named["phi"])
        self.lower, self.upper = named["lower"], named["upper"]
        self.has_upper = "upper" in op.parameters
        self.psi = named["psi"] if "psi" in op.parameters else None
        self.bounded, self.is_hurdle = not isinstance(op, ZeroInflatedRV), isinstance(op, HurdleRV)

    def _mix(self, log_count: Any, start: Any, stop: Any) -> TensorVariable:
        """Return log P(start <= Y <= stop), given that of the count part."""
        log_psi, log_zero = _log_shares(self.psi)
        log_count = log_psi + log_count
        if start is stop and self.is_hurdle:  # one count, which is of one part or the other
            return pt.switch(pt.eq(start, 0), log_zero, log_count)
        return _log_add(pt.switch(pt.le(start, 0) & pt.ge(stop, 0), log_zero, -np.inf), log_count)

    def _barrier(self) -> TensorVariable:
        """Return 0 for valid parameters. Under an upper bound, no mean is too large."""
        if self.has_upper:
            return self.law.mass_within(0, np.inf, 0, self.upper, *self.base)
        return self.law.barrier(*self.base)

    def log_mass(self, start: Any, stop: Any) -> TensorVariable:
        """Return log P(start <= Y <= stop), with its checks. For one count, pass it as both."""
        if self.bounded:
            log_count = self.law.mass_within(start, stop, self.lower, self.upper, *self.base)
        elif start is stop:
            log_count = self.law.pmf(start, *self.base)
        else:
            log_count = self.law.mass(start, stop, *self.base)

        if self.psi is None:
            result = check_parameters(log_count, self.lower <= self.upper, msg="lower <= upper")
        else:
            result = self._mix(log_count, start, stop)
            if self.law.form == Parametrisation.CMPmu:  # The zeros must not hide the barrier.
                result = pt.switch(self._barrier() < 0, log_count, result)
            result = check_parameters(result, self.psi >= 0, self.psi <= 1, msg="0 <= psi <= 1")
        return maybe_resize(self.law.check(result, *self.base, upper=self.upper), self.size)


def _modified_logp(op: ModifiedRV, values: Any, *inputs: Any, **kwargs: Any) -> TensorVariable:
    value = before_cast(values[0])
    return _Modified(op, inputs).log_mass(value, value)


def _modified_logcdf(op: ModifiedRV, value: Any, *inputs: Any, **kwargs: Any) -> TensorVariable:
    return _Modified(op, inputs).log_mass(0.0, as_float(value))


def _modified_logccdf(op: ModifiedRV, value: Any, *inputs: Any, **kwargs: Any) -> TensorVariable:
    return _Modified(op, inputs).log_mass(pt.floor(as_float(value)) + 1, np.inf)


def _modified_support_point(rv: Any, *parameters: Any) -> TensorVariable:
    m = _Modified(rv.owner.op, rv.owner.inputs)
    point = pt.clip(
        m.law.support_point(rv, m.size, *m.base), pt.ceil(as_float(m.lower)), pt.floor(m.upper)
    )
    return point if m.psi is None else pt.switch(m.psi > 0, point, 0)


def _truncate(op: CountRV, lower: Any, upper: Any, size: Any, *inputs: Any) -> TensorVariable:
    old = op.named(inputs[2:])
    lower = as_float(-np.inf if lower is None else lower)
    upper = as_float(np.inf if upper is None else upper)
    options = {} if isinstance(size, Variable) and rv_size_is_none(size) else {"size": size}
    if isinstance(op, PlainRV):
        return _modify(TruncatedRV, op, inputs, options, lower=lower, upper=upper)
    bounds = {"lower": pt.maximum(lower, old["lower"]), "upper": pt.minimum(upper, old["upper"])}
    if "psi" not in op.parameters:
        return _modify(TruncatedRV, op, inputs, options, **bounds)
    # The count keeps a share of its probability, and the extra zeros all of theirs or none.
    law, base, psi = Law(op.form), (old["loc"], old["phi"]), old["psi"]
    kept = law.mass_within(lower, upper, old["lower"], old["upper"], *base)
    log_psi, log_zero = _log_shares(psi)
    has_zero = (lower <= 0) & (upper >= 0)
    is_certain = ~has_zero | pt.isinf(log_zero)
    psi = pt.sigmoid(pt.switch(is_certain, np.inf, log_psi - log_zero + kept))
    # A hurdle confined to 0 has a psi of 0, but its count part still needs a range to draw from.
    bounds["upper"] = pt.switch(has_zero, pt.maximum(*bounds.values()), bounds["upper"])
    return _modify(TruncatedZerosRV, op, inputs, options, psi=psi, **bounds)


internals.declare(ModifiedRV, support_point=_modified_support_point)
internals.register(
    ModifiedRV, logp=_modified_logp, logcdf=_modified_logcdf, logccdf=_modified_logccdf
)
internals.register_truncation(CountRV, _truncate)


def _modify(
    rv_type: type[ModifiedRV], op: CountRV, inputs: Any, options: dict[str, Any], **extra: Any
) -> TensorVariable:
    """Create a modified variable from the Op and the inputs of another."""
    _, size, *parameters = inputs
    named = op.named(parameters) | extra
    if options.get("size") is None and options.get("shape") is None:
        named["loc"] = maybe_resize(named["loc"], size)  # keep the other variable's own size
    # Distribution.dist handles shape, size and rng for whichever Op its class holds.
    holder: Any = type("Modified", (Counts,), {})
    holder.rv_op = rv_type(op.form)
    return holder.dist([as_float(named[name]) for name in rv_type.parameters], **options)


class _ExtraZeros(Counts):
    @classmethod
    def dist(cls, psi: Any, dist: TensorVariable, **kwargs: Any) -> TensorVariable:
        """Create the variable outside a model. The parameters are those of the class."""
        if not isinstance(getattr(getattr(dist, "owner", None), "op", None), PlainRV):
            raise TypeError(
                f"dist must come from CMPmu.dist, CMPmean.dist or CMP.dist, but is {dist}."
            )
        internals.check_dist_not_registered(dist)
        return _modify(cls.rv_type, dist.owner.op, dist.owner.inputs, kwargs, psi=psi)


class ZeroInflated(_ExtraZeros):
    r"""A COM-Poisson count with probability :math:`\psi`, and otherwise a zero.

    .. math::

        f(y) = (1 - \psi) [y = 0] + \psi \, p(y)

    ========  ===================================================================
    Support   :math:`y \in \mathbb{N}_0`
    Mean      :math:`\psi m`, where ``dist`` has mean :math:`m`, variance :math:`v`
    Variance  :math:`\psi v + \psi (1 - \psi) m^2`
    ========  ===================================================================

    Parameters
    ----------
    psi : tensor_like of float
        Probability of a draw from ``dist``, as in ``pm.ZeroInflatedPoisson``.
    dist : TensorVariable
        The counts' distribution :math:`p`, from ``CMPmu.dist``, ``CMPmean.dist`` or ``CMP.dist``.

    Examples
    --------
    >>> with pm.Model():
    ...     psi = pm.Beta("psi", 2, 2)
    ...     y = ZeroInflated("y", psi, CMPmean.dist(mu=5, phi=1), observed=[0, 5, 0, 6, 4])
    """

    rv_type = ZeroInflatedRV


class Hurdle(_ExtraZeros):
    r"""A positive COM-Poisson count with probability :math:`\psi`, and otherwise a zero.

    .. math::

        f(0) = 1 - \psi, \qquad f(y) = \psi \frac{p(y)}{1 - p(0)} \text{ for } y > 0

    ========  ===================================================================
    Support   :math:`y \in \mathbb{N}_0`
    Mean      :math:`\psi m / (1 - p(0))`, where ``dist`` has mean :math:`m`
    ========  ===================================================================

    Parameters
    ----------
    psi : tensor_like of float
        Probability of a positive count, as in ``pm.HurdlePoisson``.
    dist : TensorVariable
        The distribution :math:`p` before its zeros are removed, from ``CMPmu.dist``,
        ``CMPmean.dist`` or ``CMP.dist``.

    Examples
    --------
    >>> with pm.Model():
    ...     psi = pm.Beta("psi", 2, 2)
    ...     y = Hurdle("y", psi, CMPmean.dist(mu=2, phi=-1), observed=[0, 1, 0, 6, 2])
    """

    rv_type = HurdleRV
