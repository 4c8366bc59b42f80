"""The probabilities of one parametrisation, as PyTensor expressions with their checks."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_icdf_parameters, check_parameters
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.logprob.utils import ParameterValueError
from pytensor.scalar import Cast
from pytensor.tensor import TensorVariable

from pymc_cmp import ops
from pymc_cmp.kernel import EDGE_CONDITION, Family
from pymc_cmp.kernel.constants import LARGEST_PHI
from pymc_cmp.ops.checks import DirectCheck

_LIMIT = f"nu > 0, phi = log(nu) <= {LARGEST_PHI:g}"
_LARGEST_START = 1e15  # keeps a support point within the integers


def _before_cast(value: Any) -> TensorVariable:
    """Undo a cast to integers, so that a fraction set by pm.set_data is impossible, not cut."""
    value = pt.as_tensor_variable(value)
    if value.owner and isinstance(getattr(value.owner.op, "scalar_op", None), Cast):
        [source] = value.owner.inputs
        if source.owner is None and hasattr(source, "get_value"):
            return source
    return value


class Law:
    """What PyMC asks of a distribution. ``loc`` is mu, or log lam for the classical form."""

    def __init__(self, family: int) -> None:
        self.family = Family(family)

    def eta(self, loc: Any) -> TensorVariable:
        """Return the kernel's location. PyTensor cancels this log against a log link's exp."""
        return ops.as_float(loc) if self.family == Family.CMP else pt.log(ops.as_float(loc))

    def pmf(self, value: Any, loc: Any, phi: Any) -> TensorVariable:
        """Return log p(value), unchecked."""
        return ops.log_pmf(self.family, _before_cast(value), self.eta(loc), phi)

    def mass(self, lower: Any, upper: Any, loc: Any, phi: Any) -> TensorVariable:
        """Return log P(lower <= Y <= upper), unchecked."""
        return ops.log_mass(self.family, lower, upper, self.eta(loc), phi)

    def barrier(self, loc: Any, phi: Any) -> TensorVariable:
        """Return the log of the total probability: 0, or the barrier past the edge, or -inf."""
        return self.mass(0, np.inf, loc, phi)

    def check(self, expression: Any, loc: Any, phi: Any, how: Any = check_parameters) -> Any:
        """Attach the parameter checks to an expression."""
        return how(
            self._check_exists(expression, loc, phi, how), pt.le(phi, LARGEST_PHI), msg=_LIMIT
        )

    def _check_exists(self, expression: Any, loc: Any, phi: Any, how: Any) -> TensorVariable:
        eta, phi = self.eta(loc), ops.as_float(phi)
        if self.family == Family.CMPmu:
            barrier = self.barrier(loc, phi)
            inside = pt.all(pt.eq(barrier, 0) | pt.isinf(barrier))
            expression = DirectCheck(ParameterValueError, EDGE_CONDITION)(expression, inside)
        if self.family == Family.CMP:
            nu_ok = pt.switch(eta < 0, phi >= -np.inf, phi > -np.inf)
            message = "lam > 0, nu > 0 (or nu = 0 and lam < 1)"
        else:
            nu_ok, message = phi > -np.inf, "mu > 0, nu > 0"
        return how(expression, (eta > -np.inf) & nu_ok, msg=message)

    def support_point(self, rv: Any, size: Any, loc: Any, phi: Any) -> TensorVariable:
        """Return a count at or near the mode."""
        centre = pt.exp(loc / pt.exp(phi)) if self.family == Family.CMP else loc
        point = pt.floor(pt.minimum(centre, _LARGEST_START))
        return pt.broadcast_arrays(point, phi)[0] if rv_size_is_none(size) else pt.full(size, point)

    def logp(self, value: Any, loc: Any, phi: Any) -> TensorVariable:
        """Return log P(Y = value)."""
        logp = self._check_exists(self.pmf(value, loc, phi), loc, phi, check_parameters)
        # Inside a model logp goes on past this limit, with the accuracy that an optimiser needs.
        return DirectCheck(ParameterValueError, _LIMIT)(logp, ~pt.any(pt.gt(phi, LARGEST_PHI)))

    def logcdf(self, value: Any, loc: Any, phi: Any) -> TensorVariable:
        """Return log P(Y <= value)."""
        return self.check(self.mass(0, value, loc, phi), loc, phi)

    def logccdf(self, value: Any, loc: Any, phi: Any) -> TensorVariable:
        """Return log P(Y > value)."""
        return self.check(self.mass(pt.floor(ops.as_float(value)) + 1, np.inf, loc, phi), loc, phi)

    def icdf(self, value: Any, loc: Any, phi: Any) -> TensorVariable:
        """Return the least count whose CDF is at least value; NaN unless 0 <= value <= 1."""
        count = ops.quantile(self.family, value, self.eta(loc), phi)
        return self.check(count, loc, phi, check_icdf_parameters)
