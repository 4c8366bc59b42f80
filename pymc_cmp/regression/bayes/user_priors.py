"""The priors that a user gives: distributions, and functions that make variables."""

import inspect
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_cmp._private.pymc import (
    MeasurableOp,
    ParameterValueError,
    change_dist_size,
    rvs_in_graph,
    support_point,
)
from pymc_cmp.ops import as_float
from pymc_cmp.regression.bayes.coefficients import evaluate

EXAMPLE = "as in priors={'x': pm.Normal.dist(0, 1), 'phi': 'flat'}"


@dataclass(frozen=True, eq=False)
class UserPrior:
    """A prior that the user gave, or could have, for some parameters; ``dist`` has one for each."""

    positions: list[int]
    dist: TensorVariable
    source: str = "given"

    @cached_property
    def support(self) -> tuple[Any, Any]:
        """The lower and upper bounds, read from the transform that PyMC would sample with."""
        transform = _default_transform(self.dist)
        if transform is None:
            return -np.inf, np.inf
        if isinstance(transform, type(pm.distributions.transforms.circular)):
            return -np.pi, np.pi
        far = np.outer([-1e300, 1e300], np.ones(len(self.positions)))
        ends = evaluate(transform.backward(pt.constant(far), *self.dist.owner.inputs))
        return ends.min(axis=0), ends.max(axis=0)

    def fresh(self) -> TensorVariable:
        """Return a copy with its own random generator."""
        return change_dist_size(self.dist, (), expand=True)

    @cached_property
    def like_normal(self) -> tuple[Any, Any]:
        """The mean and standard deviation of a normal with about the same quartiles."""
        if isinstance(self.dist.owner.op, (pm.Flat, pm.HalfFlat)):
            return 0.0, np.inf
        if isinstance(self.dist.owner.op, pm.Normal):
            mean, sd = self.dist.owner.inputs[2:]
            return evaluate(mean), evaluate(sd)
        many = change_dist_size(self.dist, (1000,), expand=True)
        draws = pm.draw(many, random_seed=0, mode="FAST_COMPILE")
        low, middle, high = np.quantile(draws, [0.25, 0.5, 0.75], axis=0)
        return middle, (high - low) / 1.349


def is_maker(prior: Any) -> bool:
    """Tell whether a prior makes its own variables, as a function or pymc-extras' Prior does."""
    return hasattr(prior, "create_variable") or (callable(prior) and not isinstance(prior, type))


def is_flat(prior: Any) -> bool:
    """Tell whether a prior that has been read is flat."""
    return not isinstance(prior, MadePrior) and isinstance(prior.owner.op, pm.Flat)


@dataclass(frozen=True, eq=False)
class MadePrior:
    """Some coefficients that a ``maker``, given under a ``key``, adds to the model itself."""

    positions: list[int]
    key: str
    maker: Any

    def __str__(self) -> str:
        name = getattr(self.maker, "__name__", None)
        return f"{name}(...)" if name else " ".join(str(self.maker).split())

    def create(self, name: str, dim: str, model: pm.Model) -> TensorVariable:
        """Return a vector over a dimension."""
        size, subject = len(self.positions), f"The prior for {self.key!r}"
        if hasattr(self.maker, "create_variable"):
            maker = deepcopy(self.maker)
            if not maker.dims:
                maker.dims = (dim,)
            elif maker.dims[-1] not in model.coords:
                model.add_coord(maker.dims[-1], model.coords[dim])
            found = maker.create_variable(name)
        else:
            wanted = inspect.signature(self.maker).parameters
            offered = {"name": name, "dims": dim, "shape": (size,), "size": (size,)}
            keywords = {key: x for key, x in offered.items() if key in wanted}
            if keywords.keys() <= {"name"} and any(
                x.kind is x.VAR_KEYWORD for x in wanted.values()
            ):
                keywords["dims"] = dim
            found = self.maker(*[name] * (bool(wanted) and "name" not in wanted), **keywords)
        if not isinstance(found, TensorVariable):
            raise TypeError(f"{subject} must return a PyMC variable, not {found!r}.")
        if isinstance(found.owner and found.owner.op, MeasurableOp) and found.name is None:
            found = model.register_rv(found, name)
        shape = tuple(evaluate(found.shape).tolist())
        if shape != (size,) and (shape, size) != ((), 1):
            raise ValueError(
                f"{subject} gave the shape {shape}, and needs {size} elements. Take an argument "
                "dims, as in lambda name, dims: pm.Normal(name, dims=dims); give a Prior no dims."
            )
        return pt.specify_shape(as_float(found).flatten(), size)

    def require_positive(self, made: TensorVariable) -> None:
        """Raise if draws of what `create` made are negative."""
        with suppress(NotImplementedError):  # It is flat.
            if pm.draw(made, 100, 0, mode="FAST_COMPILE").min() < 0:
                raise ValueError(
                    f"The prior for {self.key!r} must not allow negative values. Use one such as "
                    "HalfNormal or Exponential."
                )


def as_shape(prior: Any, key: str) -> float:
    """Read the prior of some correlations."""
    if isinstance(prior, str) and prior == "flat":
        return 1.0
    if isinstance(prior, bool) or not isinstance(prior, Real) or not 0 < float(prior) < np.inf:
        raise ValueError(
            f"The prior for {key!r} must be the shape eta of an LKJ distribution, a positive "
            f"number, as in priors={{'corr': 2}}, not {prior!r}. 1 is uniform; more favours 0."
        )
    return float(prior)


def _default_transform(dist: TensorVariable) -> Any:
    """Return the transform that PyMC would sample with."""
    model, copy = pm.Model(model=None), dist.owner.clone().outputs[dist.index]
    return model.rvs_to_transforms[model.register_rv(copy, "prior")]


def as_prior(prior: Any, key: str) -> TensorVariable | MadePrior:
    """Read the prior of some coefficients or sds."""
    if is_maker(prior):
        return MadePrior([], key, prior)
    if isinstance(prior, str) and prior == "flat":
        return pm.Flat.dist()
    subject = f"The prior for {key!r} must"
    if not isinstance(getattr(getattr(prior, "owner", None), "op", None), MeasurableOp):
        raise TypeError(
            f"{subject} be 'flat', come from a PyMC distribution's .dist(), {EXAMPLE}, or be a "
            f"function that makes a variable; not {prior!r}. To fix a coefficient, put its term "
            "in an offset()."
        )
    if not prior.dtype.startswith("float"):
        raise ValueError(f"{subject} be a continuous distribution.")
    if prior.owner.op.ndim_supp and _default_transform(prior) is not None:
        raise ValueError(f"{subject} not tie its elements together, as a fixed sum does.")
    if rvs_in_graph(pm.logp(prior, pt.tensor(shape=prior.type.shape))):
        raise ValueError(
            f"{subject} have fixed parameters. For a hierarchical prior, give a function that "
            "makes the variable, as in lambda name, dims: pm.Normal(name, 0, tau, dims=dims)."
        )
    try:
        is_valid = bool(np.isfinite(evaluate(pm.logp(prior, support_point(prior)))).all())
    except ParameterValueError:
        is_valid = False
    if not is_valid:
        raise ValueError(f"{subject} have valid parameters: look for a NaN or a negative scale.")
    return prior
