"""The priors that a user gives: distributions, and functions that make variables.

A prior's ``positions`` are the places of its parameters in a `block.Block`: the coefficients of one
predictor, or the hyperparameters of one kind.
"""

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
from pymc.distributions.transforms import Transform
from pytensor.tensor import TensorVariable

from pymc_cmp._private.pymc import (
    MeasurableOp,
    ParameterValueError,
    change_dist_size,
    rvs_in_graph,
    support_point,
)
from pymc_cmp.ops import as_float
from pymc_cmp.regression.bayes.arrays import evaluate

EXAMPLE = "as in priors={'x': pm.Normal.dist(0, 1), 'phi': 'flat'}"

# The distance between a standard normal's quartiles.
_INTERQUARTILE_RANGE = 1.349
# A prior's quartiles are taken from this many draws.
_N_DRAWS = 1000
# A transform maps this number, and its negative, to the ends of a distribution's support.
_FAR = 1e300


def is_random_variable(value: object) -> bool:
    """Tell whether a value is the output of a distribution, registered in a model or not."""
    node = getattr(value, "owner", None)
    return isinstance(getattr(node, "op", None), MeasurableOp)


def is_word(prior: object, word: str) -> bool:
    """Tell whether a prior is a word such as "flat". A tensor cannot be compared with text."""
    return isinstance(prior, str) and prior == word


@dataclass(frozen=True, eq=False)
class UserPrior:
    """A distribution with fixed parameters, which has an element for each of some ``positions``.

    Its ``source`` is "default" if it is our own prior for a rho, a range or a share. Those are not
    normal, so they are held as if the user had given them.
    """

    positions: list[int]
    dist: TensorVariable
    source: str = "given"

    def is_a(self, *distributions: type) -> bool:
        """Tell whether the prior is one of some PyMC distributions, such as ``pm.Flat``."""
        return isinstance(self.dist.owner.op, distributions)

    @cached_property
    def support(self) -> tuple[np.ndarray | float, np.ndarray | float]:
        """The lower and upper bounds, read from the transform that PyMC would sample with."""
        transform = _default_transform(self.dist)
        if transform is None:
            return -np.inf, np.inf
        if isinstance(transform, type(pm.distributions.transforms.circular)):
            return -np.pi, np.pi
        far = np.outer([-_FAR, _FAR], np.ones(len(self.positions)))
        ends = evaluate(transform.backward(pt.constant(far), *self.dist.owner.inputs))
        return ends.min(axis=0), ends.max(axis=0)

    @cached_property
    def like_normal(self) -> tuple[np.ndarray | float, np.ndarray | float]:
        """The mean and standard deviation of a normal with about the same quartiles."""
        if self.is_a(pm.Flat, pm.HalfFlat):
            return 0.0, np.inf
        if self.is_a(pm.Normal):
            mean, sd = self.dist.owner.inputs[2:]
            return evaluate(mean), evaluate(sd)
        many = change_dist_size(self.dist, (_N_DRAWS,), expand=True)
        draws = pm.draw(many, random_seed=0, mode="FAST_COMPILE")
        low, middle, high = np.quantile(draws, [0.25, 0.5, 0.75], axis=0)
        return middle, (high - low) / _INTERQUARTILE_RANGE

    def fresh(self) -> TensorVariable:
        """Return a copy of the distribution with its own random generator."""
        return change_dist_size(self.dist, (), expand=True)  # The size stays; the node is new.


@dataclass(frozen=True, eq=False)
class FunctionPrior:
    """A prior that makes its own PyMC variables, for the parameters at some ``positions``.

    The ``function`` is a callable or a ``Prior`` of pymc-extras. The user gave it under ``key``.
    """

    positions: list[int]
    key: str
    function: Any

    def __str__(self) -> str:
        name = getattr(self.function, "__name__", None)
        return f"{name}(...)" if name else " ".join(str(self.function).split())

    def create(self, name: str, dim: str, model: pm.Model) -> TensorVariable:
        """Add the prior's variables to a model, and return its vector over the dimension."""
        if hasattr(self.function, "create_variable"):
            variable = self._create_from_prior_object(name, dim, model)
        else:
            variable = self._call(name, dim)

        subject = f"The prior for {self.key!r}"
        if not isinstance(variable, TensorVariable):
            raise TypeError(f"{subject} must return a PyMC variable, not {variable!r}.")
        if is_random_variable(variable) and variable.name is None:
            variable = model.register_rv(variable, name)
        size = len(self.positions)
        shape = tuple(evaluate(variable.shape).tolist())
        is_lone_scalar = shape == () and size == 1
        if shape != (size,) and not is_lone_scalar:
            raise ValueError(
                f"{subject} gave the shape {shape}, and needs {size} elements. Take an argument "
                "dims, as in lambda name, dims: pm.Normal(name, dims=dims); give a Prior no dims."
            )
        return pt.specify_shape(as_float(variable).flatten(), size)

    def _create_from_prior_object(self, name: str, dim: str, model: pm.Model) -> TensorVariable:
        prior = deepcopy(self.function)
        if not prior.dims:
            prior.dims = (dim,)
        elif prior.dims[-1] not in model.coords:
            model.add_coord(prior.dims[-1], model.coords[dim])
        return prior.create_variable(name)

    def _call(self, name: str, dim: str) -> TensorVariable:
        """Call the function with those of ``name``, ``dims``, ``shape`` and ``size`` that it names.

        One with ``**kwargs`` that names none of the last three gets ``dims``. One that has
        parameters, but none called ``name``, gets the name as its first argument.
        """
        size = len(self.positions)
        offered = {"name": name, "dims": dim, "shape": (size,), "size": (size,)}
        parameters = inspect.signature(self.function).parameters
        keywords = {key: value for key, value in offered.items() if key in parameters}
        takes_any_keyword = any(
            parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()
        )
        if takes_any_keyword and keywords.keys() <= {"name"}:
            keywords["dims"] = dim
        if parameters and "name" not in parameters:
            return self.function(name, **keywords)
        return self.function(**keywords)

    def require_positive(self, vector: TensorVariable) -> None:
        """Raise if draws of the vector from `create` are negative."""
        with suppress(NotImplementedError):  # A flat prior cannot be drawn from.
            if pm.draw(vector, 100, 0, mode="FAST_COMPILE").min() < 0:
                raise ValueError(
                    f"The prior for {self.key!r} must not allow negative values. Use one such as "
                    "HalfNormal or Exponential."
                )


def is_function(prior: object) -> bool:
    """Tell whether a prior makes its own variables, as a function or pymc-extras' Prior does."""
    return hasattr(prior, "create_variable") or (callable(prior) and not isinstance(prior, type))


def read_lkj_shape(prior: object, key: str) -> float:
    """Check the prior that the user gave for some correlations."""
    if is_word(prior, "flat"):
        return 1.0
    if isinstance(prior, bool) or not isinstance(prior, Real) or not 0 < float(prior) < np.inf:
        raise ValueError(
            f"The prior for {key!r} must be the shape eta of an LKJ distribution, a positive "
            f"number, as in priors={{'corr': 2}}, not {prior!r}. 1 is uniform; more favours 0."
        )
    return float(prior)


def read_prior(prior: Any, key: str) -> TensorVariable | FunctionPrior:
    """Check the user's prior for anything but correlations. `Block.of` gives it positions."""
    if is_function(prior):
        return FunctionPrior([], key, prior)
    if is_word(prior, "flat"):
        return pm.Flat.dist()

    subject = f"The prior for {key!r} must"
    if not is_random_variable(prior):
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
    if not _has_valid_parameters(prior):
        raise ValueError(f"{subject} have valid parameters: look for a NaN or a negative scale.")
    return prior


def _has_valid_parameters(dist: TensorVariable) -> bool:
    try:
        return bool(np.isfinite(evaluate(pm.logp(dist, support_point(dist)))).all())
    except ParameterValueError:
        return False


def _default_transform(dist: TensorVariable) -> Transform | None:
    """Return the transform that PyMC would sample a distribution with."""
    model = pm.Model(model=None)
    copy = dist.owner.clone().outputs[dist.index]
    return model.rvs_to_transforms[model.register_rv(copy, "prior")]
