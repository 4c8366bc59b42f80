"""The probabilities of one parametrisation, as PyTensor expressions with their checks.

A variable holds two parameters, and the kernel takes two:

    loc   The variable's location: mu, or log lam for the classical form.
    eta   The kernel's location: log mu, or log lam.
    phi   The dispersion in both: log nu, or the negative binomial's log alpha.

All the arithmetic is in the kernel, which `pymc_cmp.ops` wraps.
"""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt
from pytensor.scalar import Cast, Exp, Identity
from pytensor.tensor import TensorLike, TensorVariable
from pytensor.tensor.elemwise import DimShuffle

from pymc_cmp import ops
from pymc_cmp._private.pymc import check_icdf_parameters, check_parameters, rv_size_is_none
from pymc_cmp._private.pytensor import ViewOp
from pymc_cmp._storage import State, Stored
from pymc_cmp.kernel import EDGE_CONDITION, Parametrisation
from pymc_cmp.kernel.constants import LARGEST_PHI
from pymc_cmp.ops.checks import check_direct
from pymc_cmp.ops.graphs import comes_from_scalar_op, op_of

# A larger support point might not fit the integers.
_LARGEST_SUPPORT_POINT = 1e15


def before_cast(value: TensorLike) -> TensorVariable:
    """Undo a cast to integers, so that a fraction set by pm.set_data is impossible, not cut.

    PyMC casts observed data to the variable's integer type, and would score 2.5 as the count 2.
    """
    value = pt.as_tensor_variable(value)
    if comes_from_scalar_op(value, Cast):
        [source] = value.owner.inputs
        is_shared_data = source.owner is None and hasattr(source, "get_value")
        if is_shared_data:
            return source
    return value


def _is_exp(value: TensorVariable) -> bool:
    """Tell whether a tensor is the exp of another, but for a name or added axes."""
    op = op_of(value)
    is_view = bool(ViewOp) and isinstance(op, ViewOp)
    if is_view or isinstance(op, DimShuffle) or comes_from_scalar_op(value, Identity):
        return _is_exp(value.owner.inputs[0])
    return comes_from_scalar_op(value, Exp)


def log_of(value: TensorLike) -> TensorVariable:
    """Return the log of a parameter, with a gradient of 0 and not NaN where the parameter is 0."""
    value = ops.as_float(value)
    if _is_exp(value):
        # PyTensor cancels log(exp(x)), unless a switch comes between the two.
        return pt.log(value)
    is_zero = pt.eq(value, 0)
    return pt.switch(is_zero, -np.inf, pt.log(pt.switch(is_zero, 1, value)))


class Law(Stored, kind="distributions.law"):
    """The methods that PyMC asks of a distribution, for one parametrisation.

    `logp`, `logcdf`, `logccdf`, `icdf` and `support_point` have PyMC's signatures. They are built
    from `pmf`, `mass` and `mass_within`, which return logs too, but check no parameters.
    """

    def __init__(self, form: int) -> None:
        self.form = Parametrisation(form)

    def _state(self) -> State:
        return {"form": self.form.name}

    def _restore(self, state: State) -> None:
        self.form = Parametrisation[state["form"]]

    def eta(self, loc: TensorLike) -> TensorVariable:
        """Return eta, the location on the log scale that the kernel takes."""
        if self.form == Parametrisation.CMP:
            return ops.as_float(loc)
        return log_of(loc)

    def pmf(self, value: TensorLike, loc: TensorLike, phi: TensorLike) -> TensorVariable:
        """Return log P(Y = value), unchecked."""
        if self.form == Parametrisation.NegativeBinomial:
            # The kernel gives a negative binomial's probabilities only through `mass_within`.
            return self.mass(value, value, loc, phi)
        return ops.log_pmf(self.form, value, self.eta(loc), phi)

    def mass(
        self, lower: TensorLike, upper: TensorLike, loc: TensorLike, phi: TensorLike
    ) -> TensorVariable:
        """Return log P(lower <= Y <= upper), unchecked."""
        if self.form == Parametrisation.NegativeBinomial:
            return self.mass_within(lower, upper, 0, np.inf, loc, phi)
        return ops.log_mass(self.form, lower, upper, self.eta(loc), phi)

    def mass_within(
        self,
        start: TensorLike,
        stop: TensorLike,
        lower: TensorLike,
        upper: TensorLike,
        loc: TensorLike,
        phi: TensorLike,
    ) -> TensorVariable:
        """Return log P(start <= Y <= stop | lower <= Y <= upper), unchecked."""
        return ops.log_mass_within(self.form, start, stop, lower, upper, self.eta(loc), phi)

    def mean(
        self, lower: TensorLike, upper: TensorLike, loc: TensorLike, phi: TensorLike
    ) -> TensorVariable:
        """Return E[Y | lower <= Y <= upper]; NaN for bad parameters, and past CMPmu's edge."""
        if self.form == Parametrisation.NegativeBinomial:
            raise NotImplementedError("A bounded negative binomial has no mean implementation.")
        return ops.mean(self.form, lower, upper, self.eta(loc), phi)

    def barrier(self, loc: TensorLike, phi: TensorLike) -> TensorVariable:
        """Return the log of the total probability, which classifies the parameters.

        It is 0 if they are valid, finite and negative past CMPmu's edge, and otherwise -inf.
        """
        return self.mass(0, np.inf, loc, phi)

    def check(
        self,
        expression: TensorVariable,
        loc: TensorLike,
        phi: TensorLike,
        attach: Callable[..., TensorVariable] = check_parameters,
        upper: TensorLike = np.inf,
    ) -> TensorVariable:
        """Return an expression that fails, with a message, unless the parameters are valid.

        Parameters
        ----------
        expression : TensorVariable
            A log-probability or a quantile.
        loc, phi : tensor_like
            The parameters to check.
        attach : callable
            The kind of check, called as ``attach(expression, condition, msg=...)``. Inside a
            model, PyMC's `check_parameters` turns into -inf, and `check_direct` is dropped.
        upper : tensor_like
            The greatest possible count. If it is finite, nu = 0 is valid for any lam.
        """
        eta = self.eta(loc)
        phi = ops.as_float(phi)
        location_is_valid = ~pt.isnan(eta)
        dispersion_is_valid = phi > -np.inf
        if self.form == Parametrisation.NegativeBinomial:
            is_valid = location_is_valid & dispersion_is_valid
            return attach(expression, is_valid, msg="mu >= 0, alpha > 0")

        if self.form == Parametrisation.CMPmu:
            barrier = self.barrier(loc, phi)
            # A barrier of -inf is another kind of bad parameter, which the last check reports.
            is_not_past_edge = pt.eq(barrier, 0) | pt.isinf(barrier)
            # Whatever `attach` is, a model must drop this check, or -inf would hide the barrier.
            expression = check_direct(expression, is_not_past_edge, msg=EDGE_CONDITION)
            location_is_valid = eta > -np.inf
            conditions = "mu > 0 (CMPmean also takes 0), nu > 0"
        elif self.form == Parametrisation.CMP:
            # At nu = 0 the terms are lam ** y, whose sum is finite if lam < 1 or y is bounded.
            dispersion_is_valid |= pt.isinf(phi) & ((eta < 0) | pt.lt(upper, np.inf))
            conditions = "lam >= 0, nu > 0 (or nu = 0 and lam < 1)"
        else:
            conditions = "mu >= 0, nu > 0"
        is_valid = location_is_valid & dispersion_is_valid & (phi <= LARGEST_PHI)
        return attach(expression, is_valid, msg=f"{conditions}, phi = log(nu) <= {LARGEST_PHI:g}")

    def support_point(
        self, rv: TensorVariable, size: TensorVariable, loc: TensorVariable, phi: TensorVariable
    ) -> TensorVariable:
        """Return a count at or near the mode: the floor of mu, or of lam ** (1 / nu)."""
        centre = pt.exp(loc / pt.exp(phi)) if self.form == Parametrisation.CMP else loc
        point = pt.floor(pt.minimum(centre, _LARGEST_SUPPORT_POINT))
        if rv_size_is_none(size):
            return pt.broadcast_arrays(point, phi)[0]
        return pt.full(size, point)

    def logp(self, value: TensorLike, loc: TensorLike, phi: TensorLike) -> TensorVariable:
        """Return log P(Y = value)."""
        log_pmf = self.pmf(before_cast(value), loc, phi)
        # The kernel already gives -inf for bad parameters, so a model need not check them again.
        return self.check(log_pmf, loc, phi, attach=check_direct)

    def logcdf(self, value: TensorLike, loc: TensorLike, phi: TensorLike) -> TensorVariable:
        """Return log P(Y <= value)."""
        return self.check(self.mass(0, value, loc, phi), loc, phi)

    def logccdf(self, value: TensorLike, loc: TensorLike, phi: TensorLike) -> TensorVariable:
        """Return log P(Y > value)."""
        next_count = pt.floor(ops.as_float(value)) + 1
        return self.check(self.mass(next_count, np.inf, loc, phi), loc, phi)

    def icdf(self, value: TensorLike, loc: TensorLike, phi: TensorLike) -> TensorVariable:
        """Return the least count whose CDF is at least value; NaN unless 0 <= value <= 1."""
        count = ops.quantile(self.form, value, self.eta(loc), phi)
        return self.check(count, loc, phi, attach=check_icdf_parameters)
