"""The probabilities of one parametrisation, as PyTensor expressions with their checks."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.scalar import Cast, Exp, Identity
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle

from pymc_cmp import ops
from pymc_cmp._private.pymc import check_icdf_parameters, check_parameters, rv_size_is_none
from pymc_cmp._private.pytensor import ViewOp
from pymc_cmp._storage import State, Stored
from pymc_cmp.kernel import EDGE_CONDITION, Parametrisation
from pymc_cmp.kernel.constants import LARGEST_PHI
from pymc_cmp.ops.checks import check_direct

_LARGEST_START = 1e15  # keeps a support point within the integers


def before_cast(value: Any) -> TensorVariable:
    """Undo a cast to integers, so that a fraction set by pm.set_data is impossible, not cut."""
    value = pt.as_tensor_variable(value)
    if value.owner and isinstance(getattr(value.owner.op, "scalar_op", None), Cast):
        [source] = value.owner.inputs
        if source.owner is None and hasattr(source, "get_value"):
            return source
    return value


def _is_exp(value: TensorVariable) -> bool:
    """Tell whether a tensor is an exp, but for a name or added axes."""
    op = value.owner.op if value.owner else None
    scalar_op = getattr(op, "scalar_op", None)
    if isinstance(op, (DimShuffle, ViewOp or ())) or isinstance(scalar_op, Identity):
        return _is_exp(value.owner.inputs[0])
    return isinstance(scalar_op, Exp)


def log_of(value: Any) -> TensorVariable:
    """Return the log of a parameter, with a gradient of 0 and not NaN where the parameter is 0."""
    value = ops.as_float(value)
    if _is_exp(value):
        return pt.log(value)  # PyTensor cancels the two, unless a switch comes between them
    is_zero = pt.eq(value, 0)
    return pt.switch(is_zero, -np.inf, pt.log(pt.switch(is_zero, 1, value)))


class Law(Stored, kind="distributions.law"):
    """What PyMC asks of a distribution. ``loc`` is mu, or log lam for the classical form."""

    def __init__(self, form: int) -> None:
        self.form = Parametrisation(form)

    def _state(self) -> State:
        return {"form": self.form.name}

    def _restore(self, state: State) -> None:
        self.form = Parametrisation[state["form"]]

    def eta(self, loc: Any) -> TensorVariable:
        """Return the kernel's location."""
        return ops.as_float(loc) if self.form == Parametrisation.CMP else log_of(loc)

    def pmf(self, value: Any, loc: Any, phi: Any) -> TensorVariable:
        """Return log p(value), unchecked."""
        if self.form == Parametrisation.NegativeBinomial:  # The kernel has one entry for it.
            return self.mass(value, value, loc, phi)
        return ops.log_pmf(self.form, value, self.eta(loc), phi)

    def mass(self, lower: Any, upper: Any, loc: Any, phi: Any) -> TensorVariable:
        """Return log P(lower <= Y <= upper), unchecked."""
        if self.form == Parametrisation.NegativeBinomial:
            return self.mass_within(lower, upper, 0, np.inf, loc, phi)
        return ops.log_mass(self.form, lower, upper, self.eta(loc), phi)

    def mass_within(
        self, start: Any, stop: Any, lower: Any, upper: Any, loc: Any, phi: Any
    ) -> TensorVariable:
        """Return log P(start <= Y <= stop | lower <= Y <= upper), unchecked."""
        return ops.log_mass_within(self.form, start, stop, lower, upper, self.eta(loc), phi)

    def barrier(self, loc: Any, phi: Any) -> TensorVariable:
        """Return the log of the total probability: 0, or the barrier past the edge, or -inf."""
        return self.mass(0, np.inf, loc, phi)

    def check(
        self, expression: Any, loc: Any, phi: Any, how: Any = check_parameters, upper: Any = np.inf
    ) -> Any:
        """Attach the parameter checks to an expression, for counts that end at ``upper``."""
        eta, phi = self.eta(loc), ops.as_float(phi)
        if self.form == Parametrisation.NegativeBinomial:
            return how(expression, ~pt.isnan(eta) & (phi > -np.inf), msg="mu >= 0, alpha > 0")
        loc_ok, nu_ok, message = ~pt.isnan(eta), phi > -np.inf, "mu >= 0, nu > 0"
        if self.form == Parametrisation.CMPmu:
            barrier = self.barrier(loc, phi)
            inside = pt.eq(barrier, 0) | pt.isinf(barrier)
            expression = check_direct(expression, inside, msg=EDGE_CONDITION)
            loc_ok, message = eta > -np.inf, "mu > 0 (CMPmean also takes 0), nu > 0"
        elif self.form == Parametrisation.CMP:
            nu_ok |= pt.isinf(phi) & ((eta < 0) | pt.lt(upper, np.inf))
            message = "lam >= 0, nu > 0 (or nu = 0 and lam < 1)"
        valid = loc_ok & nu_ok & (phi <= LARGEST_PHI)
        return how(expression, valid, msg=f"{message}, phi = log(nu) <= {LARGEST_PHI:g}")

    def support_point(self, rv: Any, size: Any, loc: Any, phi: Any) -> TensorVariable:
        """Return a count at or near the mode."""
        centre = pt.exp(loc / pt.exp(phi)) if self.form == Parametrisation.CMP else loc
        point = pt.floor(pt.minimum(centre, _LARGEST_START))
        return pt.broadcast_arrays(point, phi)[0] if rv_size_is_none(size) else pt.full(size, point)

    def logp(self, value: Any, loc: Any, phi: Any) -> TensorVariable:
        """Return log P(Y = value)."""
        # The kernel already gives -inf for bad parameters, so a model need not check them again.
        return self.check(self.pmf(before_cast(value), loc, phi), loc, phi, check_direct)

    def logcdf(self, value: Any, loc: Any, phi: Any) -> TensorVariable:
        """Return log P(Y <= value)."""
        return self.check(self.mass(0, value, loc, phi), loc, phi)

    def logccdf(self, value: Any, loc: Any, phi: Any) -> TensorVariable:
        """Return log P(Y > value)."""
        return self.check(self.mass(pt.floor(ops.as_float(value)) + 1, np.inf, loc, phi), loc, phi)

    def icdf(self, value: Any, loc: Any, phi: Any) -> TensorVariable:
        """Return the least count whose CDF is at least value; NaN unless 0 <= value <= 1."""
        count = ops.quantile(self.form, value, self.eta(loc), phi)
        return self.check(count, loc, phi, check_icdf_parameters)
