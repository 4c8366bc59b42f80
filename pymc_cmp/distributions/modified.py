"""Zero-inflated, hurdle and truncated COM-Poisson variables.

Each is, with probability psi, a count X confined to [lower, upper], and otherwise 0. For an event
A = [start, stop],

    P(Y in A) = (1 - psi) [0 in A] + psi P(X in A | lower <= X <= upper).

Zero inflation (Lambert 1992) has no bounds, a hurdle (Mullahy 1986) has lower = 1, and plain
truncation has psi = 1. Truncating any of them gives another variable of the same kind.
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.scalar import Sigmoid
from pytensor.tensor import TensorLike, TensorVariable
from pytensor.tensor.elemwise import DimShuffle

from pymc_cmp._private import pymc as internals
from pymc_cmp._private.pymc import check_parameters, maybe_resize, rv_size_is_none
from pymc_cmp.distributions.com_poisson import PlainRV
from pymc_cmp.distributions.law import Law, before_cast
from pymc_cmp.distributions.observed import Counts
from pymc_cmp.kernel import Parametrisation
from pymc_cmp.ops import CountRV, as_float
from pymc_cmp.ops.graphs import comes_from_scalar_op, op_of


class ModifiedRV(CountRV):
    """A COM-Poisson variable with bounds, extra zeros or both."""


class ZeroInflatedRV(ModifiedRV):
    """The random variable of `ZeroInflated`, whose count part may be 0 too."""

    _kind = "distributions.zero_inflated"
    prefix = "ZeroInflated"
    parameters = ("psi", "loc", "phi")


class HurdleRV(ModifiedRV):
    """The random variable of `Hurdle`, whose count part starts at 1."""

    _kind = "distributions.hurdle"
    prefix = "Hurdle"
    parameters = ("psi", "loc", "phi")
    fixed: ClassVar = {**CountRV.fixed, "lower": 1.0}


class TruncatedRV(ModifiedRV):
    """What ``pm.Truncated`` makes of a COM-Poisson variable.

    PyMC's own version would cancel the barrier, and inverts the CDF, which fails far in a tail.
    """

    _kind = "distributions.truncated"
    prefix = "Truncated"
    parameters = ("loc", "phi", "lower", "upper")


class TruncatedZerosRV(ModifiedRV):
    """What ``pm.Truncated`` makes of a zero-inflated or hurdle variable."""

    _kind = "distributions.truncated_zeros"
    prefix = "TruncatedZeroModified"
    parameters = ("psi", "loc", "phi", "lower", "upper")


def _log_add(a: TensorVariable, b: TensorVariable) -> TensorVariable:
    """Return log(exp(a) + exp(b)), with half the exps of ``pt.logaddexp``, and no NaN at -inf."""
    larger = pt.switch(a > b, a, b)
    smaller = pt.switch(a > b, b, a)
    return larger + pt.softplus(pt.switch(pt.isinf(smaller), -np.inf, smaller - larger))


def _logit_behind(psi: TensorVariable) -> TensorVariable | None:
    """Return x if psi is sigmoid(x), but for added axes, and otherwise None."""
    op = op_of(psi)
    if isinstance(op, DimShuffle):
        logit = _logit_behind(psi.owner.inputs[0])
        return None if logit is None else op(logit)
    if comes_from_scalar_op(psi, Sigmoid):
        return psi.owner.inputs[0]
    return None


def _log_shares(psi: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
    """Return log psi and log(1 - psi). From a logit, they are finite where psi rounds to 0 or 1."""
    logit = _logit_behind(psi)
    if logit is None:
        return pt.log(psi), pt.log(1 - psi)
    return -pt.softplus(-logit), -pt.softplus(logit)


class _ModifiedLaw:
    """The probabilities of one modified variable, given the Op and the inputs of its node."""

    def __init__(self, op: ModifiedRV, inputs: Sequence[Variable]) -> None:
        _rng, size, *parameters = inputs
        named = op.named(parameters)
        self.op = op
        self.size = size
        self.count_law = Law(op.form)
        self.loc = named["loc"]
        self.phi = named["phi"]
        self.lower = named["lower"]
        self.upper = named["upper"]
        self.psi = named["psi"]
        self.has_extra_zeros = "psi" in op.parameters

    def log_mass(self, start: TensorLike, stop: TensorLike) -> TensorVariable:
        """Return log P(start <= Y <= stop), with its checks. For one count, pass it as both."""
        log_count = self._log_mass_of_count(start, stop)
        if self.has_extra_zeros:
            result = self._mix_in_zeros(log_count, start, stop)
            if self.count_law.form == Parametrisation.CMPmu:
                # Past the edge, the zeros must not hide the barrier.
                result = pt.switch(self._barrier() < 0, log_count, result)
            result = check_parameters(result, self.psi >= 0, self.psi <= 1, msg="0 <= psi <= 1")
        else:
            result = check_parameters(log_count, self.lower <= self.upper, msg="lower <= upper")
        result = self.count_law.check(result, self.loc, self.phi, upper=self.upper)
        return maybe_resize(result, self.size)

    def support_point(self, rv: TensorVariable) -> TensorVariable:
        """Return the possible count that is nearest to the count part's mode."""
        mode = self.count_law.support_point(rv, self.size, self.loc, self.phi)
        point = pt.clip(mode, pt.ceil(as_float(self.lower)), pt.floor(self.upper))
        if self.has_extra_zeros:
            return pt.switch(self.psi > 0, point, 0)
        return point

    def _log_mass_of_count(self, start: TensorLike, stop: TensorLike) -> TensorVariable:
        """Return log P(start <= X <= stop | lower <= X <= upper), for the count part X."""
        law = self.count_law
        if not isinstance(self.op, ZeroInflatedRV):
            return law.mass_within(start, stop, self.lower, self.upper, self.loc, self.phi)
        if start is stop:
            return law.pmf(start, self.loc, self.phi)
        return law.mass(start, stop, self.loc, self.phi)

    def _mix_in_zeros(
        self, log_count: TensorVariable, start: TensorLike, stop: TensorLike
    ) -> TensorVariable:
        """Return log P(start <= Y <= stop), given the same log-probability of the count part."""
        log_psi, log_zero = _log_shares(self.psi)
        from_count = log_psi + log_count
        if start is stop and isinstance(self.op, HurdleRV):
            # Under a hurdle, one count comes from one part or the other, so there is no sum.
            return pt.switch(pt.eq(start, 0), log_zero, from_count)
        from_zeros = pt.switch(pt.le(start, 0) & pt.ge(stop, 0), log_zero, -np.inf)
        return _log_add(from_zeros, from_count)

    def _barrier(self) -> TensorVariable:
        """Return `Law.barrier` of the count part. Under an upper bound, no mean is too large."""
        if "upper" in self.op.parameters:
            return self.count_law.mass_within(0, np.inf, 0, self.upper, self.loc, self.phi)
        return self.count_law.barrier(self.loc, self.phi)


def _modified_logp(
    op: ModifiedRV, values: Sequence[TensorVariable], *inputs: Variable, **kwargs: Any
) -> TensorVariable:
    value = before_cast(values[0])
    return _ModifiedLaw(op, inputs).log_mass(value, value)


def _modified_logcdf(
    op: ModifiedRV, value: TensorVariable, *inputs: Variable, **kwargs: Any
) -> TensorVariable:
    return _ModifiedLaw(op, inputs).log_mass(0.0, as_float(value))


def _modified_logccdf(
    op: ModifiedRV, value: TensorVariable, *inputs: Variable, **kwargs: Any
) -> TensorVariable:
    return _ModifiedLaw(op, inputs).log_mass(pt.floor(as_float(value)) + 1, np.inf)


def _modified_support_point(rv: TensorVariable, *parameters: Variable) -> TensorVariable:
    return _ModifiedLaw(rv.owner.op, rv.owner.inputs).support_point(rv)


def _mean(op: CountRV, rv: TensorVariable, *inputs: Variable) -> TensorVariable:
    """Return psi E[X | lower <= X <= upper]. A plain variable has no bounds, and a psi of 1."""
    _rng, size, *parameters = inputs
    named = op.named(parameters)
    if op.form == Parametrisation.CMPmean and isinstance(op, PlainRV | ZeroInflatedRV):
        count_mean, _ = pt.broadcast_arrays(named["loc"], named["phi"])
    else:
        count_mean = Law(op.form).mean(named["lower"], named["upper"], named["loc"], named["phi"])
    return maybe_resize(named["psi"] * count_mean, size)


def _truncate(
    op: CountRV,
    lower: TensorLike | None,
    upper: TensorLike | None,
    size: TensorLike | None,
    *inputs: Variable,
) -> TensorVariable:
    """Return the variable for ``pm.Truncated``, given the Op and the inputs of the one it wraps.

    With extra zeros, the count part keeps the share P(lower <= X <= upper) of its probability, and
    the zeros keep all of theirs or none. If the bounds allow 0, the new odds of the count part are
    psi / (1 - psi) times that share. If they do not, the new psi is 1.
    """
    lower = as_float(-np.inf if lower is None else lower)
    upper = as_float(np.inf if upper is None else upper)
    # PyMC may write the lack of a size as a symbolic None.
    options = {} if isinstance(size, Variable) and rv_size_is_none(size) else {"size": size}
    if isinstance(op, PlainRV):
        return _modify(TruncatedRV, op, inputs, options, lower=lower, upper=upper)

    _rng, _size, *parameters = inputs
    old = op.named(parameters)
    new_lower = pt.maximum(lower, old["lower"])
    new_upper = pt.minimum(upper, old["upper"])
    if "psi" not in op.parameters:
        return _modify(TruncatedRV, op, inputs, options, lower=new_lower, upper=new_upper)

    log_share_kept = Law(op.form).mass_within(
        lower, upper, old["lower"], old["upper"], old["loc"], old["phi"]
    )
    log_psi, log_zero = _log_shares(old["psi"])
    allows_zero = (lower <= 0) & (upper >= 0)
    has_no_extra_zeros = ~allows_zero | pt.isinf(log_zero)
    psi = pt.sigmoid(pt.switch(has_no_extra_zeros, np.inf, log_psi - log_zero + log_share_kept))
    # A hurdle confined to 0 has a psi of 0, but its count part still needs a range to draw from.
    new_upper = pt.switch(allows_zero, pt.maximum(new_lower, new_upper), new_upper)
    return _modify(TruncatedZerosRV, op, inputs, options, psi=psi, lower=new_lower, upper=new_upper)


internals.declare(ModifiedRV, support_point=_modified_support_point)
internals.register(
    ModifiedRV, logp=_modified_logp, logcdf=_modified_logcdf, logccdf=_modified_logccdf
)
internals.register_mean(CountRV, _mean)
internals.register_truncation(CountRV, _truncate)


def _modify(
    rv_type: type[ModifiedRV],
    op: CountRV,
    inputs: Sequence[Variable],
    options: dict[str, Any],
    **changes: TensorLike,
) -> TensorVariable:
    """Create a modified variable from another.

    Parameters
    ----------
    rv_type : type
        The kind of variable to create.
    op, inputs
        The Op and the inputs of the other variable's node.
    options : dict
        Keywords of ``pm.Distribution.dist``, such as ``size`` and ``shape``.
    **changes : tensor_like
        Any of psi, lower and upper, to add or replace.
    """
    _rng, size, *parameters = inputs
    named = op.named(parameters) | changes
    if options.get("size") is None and options.get("shape") is None:
        named["loc"] = maybe_resize(named["loc"], size)  # This keeps the other variable's size.

    # Distribution.dist handles shape, size and rng for whichever Op its class holds. The Op is set
    # after the class is made, or PyMC would register the class as that Op's distribution.
    class Holder(Counts):
        pass

    Holder.rv_op = rv_type(op.form)
    return Holder.dist([as_float(named[name]) for name in rv_type.parameters], **options)


def is_plain(dist: object) -> bool:
    """Tell whether something is one of our variables, with no zeros or bounds put on it."""
    return isinstance(dist, Variable) and isinstance(op_of(dist), PlainRV)


class _ExtraZeros(Counts):
    """A distribution whose parameters are psi and a plain COM-Poisson variable."""

    @classmethod
    def dist(cls, psi: TensorLike, dist: TensorVariable, **kwargs: Any) -> TensorVariable:
        """Create the variable outside a model. The parameters are those of the class."""
        if not is_plain(dist):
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
