"""The interface of a sampler's coordinates.

The map x = T(z) is triangular. The variables come in some order, and each is an invertible function
of its own part of z, given conditioning values that are computed from the variables before it:

    x_j = T_j(z_j; c_j),    c_j = c_j(x_1, ..., x_{j-1}),    log |det T'| = sum_j log |det T_j'|.

So an implementation has one method to write. Its `Coordinates.walk` hands each `Step`, in turn, to
some `Variables`, which make x_j of it. Those of `Coordinates.transform` apply the map to a vector.
Those of ``to_pymc()`` register a PyMC variable, with the map as its transform.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_cmp.ops import taped
from pymc_cmp.ops.tracing import Traced
from pymc_cmp.regression.bayes.arrays import Array, ArrayOrFloat
from pymc_cmp.regression.bayes.coordinates.maps import Bounds, VariableMap
from pymc_cmp.regression.bayes.priors import BayesianModel
from pymc_cmp.regression.bayes.priors.effects import field_prior
from pymc_cmp.regression.families import Family


class Gaussian(NamedTuple):
    """A normal approximation to the posterior of the parameters, on their free scale.

    The ``bounds`` take that scale to the parameters. In the places of any correlations, both have
    the inverse tanh of the partial correlations.
    """

    centre: np.ndarray  # m
    root: np.ndarray  # R. The covariance is R R'.
    bounds: Bounds

    @property
    def params(self) -> np.ndarray:
        """The parameters at the centre."""
        return np.asarray(self.bounds.to_value(self.centre).value)


class Centre(NamedTuple):
    """The point about which coordinates are built. Any point gives the exact posterior.

    Attributes
    ----------
    gaussian : Gaussian
    family : Family
        The family whose likelihood is expanded there: the model's own, or one without its edge.
    estimates : ndarray
        The coefficients, θ and the effects, laid out as a fit's are.
    """

    gaussian: Gaussian
    family: Family
    estimates: np.ndarray


class Step(NamedTuple):
    """How to make one variable: the ``map`` T_j, its ``conditioning`` values c_j, and a ``start``.

    The start is the variable's value at the centre. It has the variable's shape.
    """

    map: VariableMap
    conditioning: Array
    start: Array


class GroupCovariances(NamedTuple):
    """The triangle of each grouping's Λ, and the triangles of all their Σ = Λ Λ' as one vector."""

    factors: dict[str, Array]
    variances: Array


class Variables(ABC):
    """The variables that a walk has made so far. A subclass says how to make one of a `Step`.

    Attributes
    ----------
    values : dict
        A vector for each predictor that has coefficients, and for any ``"sd"``, ``"corr"`` and so
        on.
    effects : dict
        The effects of each term, levels by columns.
    """

    def __init__(self, posterior: BayesianModel) -> None:
        self.posterior = posterior
        self.values: dict[str, Array] = {}
        self.effects: dict[str, Array] = {}
        self._field_priors: dict[str, Array] = {}

    @abstractmethod
    def call_prior_functions(self, name: str) -> Array:
        """Return the parameters that the user's functions make, at `Block.function_positions`."""

    @abstractmethod
    def add_parameters(self, name: str, step: Step | None) -> None:
        """Make a block's other parameters, if it has any, and put the whole block in `values`."""

    @abstractmethod
    def add_effects(self, key: str, step: Step) -> None:
        """Make a term's effects, and put them in `effects`."""

    @cached_property
    def group_covariances(self) -> GroupCovariances:
        """The covariances of the groupings. The sds and any correlations must have been made."""
        corr = self.values.get("corr", np.empty(0))
        packed = taped(self.posterior.covariances.packed_factors, self.values["sd"], corr)
        *factors, variances = packed
        keys = self.posterior.design.groups
        return GroupCovariances(dict(zip(keys, factors, strict=True)), variances)

    def effects_prior(self, key: str) -> Array:
        """Return the vector that fixes the prior of a term's effects: see `priors.effects`."""
        design = self.posterior.design
        if key in design.groups:
            return self.group_covariances.factors[key]
        if key not in self._field_priors:
            hyperparameters = self.posterior.covariances.hyperparameters(key, self.values)
            self._field_priors[key] = field_prior(design.random[key], hyperparameters)
        return self._field_priors[key]


class Transformed(Variables):
    """The variables x = T(z), and the ``log_jacobian`` of T at z."""

    def __init__(self, posterior: BayesianModel, z: Traced) -> None:
        super().__init__(posterior)
        self.log_jacobian: ArrayOrFloat = 0.0
        self._z = z

    def call_prior_functions(self, name: str) -> Array:
        raise TypeError("A prior that is a function makes PyMC variables, so it needs a model.")

    def add_parameters(self, name: str, step: Step | None) -> None:
        assert step is not None
        self.values[name] = self._apply(step, self.posterior.spans[name]).flatten()

    def add_effects(self, key: str, step: Step) -> None:
        self.effects[key] = self._apply(step, self.posterior.design.layout.effects[key])

    def _apply(self, step: Step, span: slice) -> Array:
        z = self._z[span].reshape(step.start.shape)
        value, log_jacobian = step.map.to_value(z, step.conditioning)
        self.log_jacobian += log_jacobian
        return value


class Coordinates(ABC):
    """A map from a vector z to the parameters and the effects of a ``posterior``.

    The vector is laid out as a fit's estimates are. Under a good map its posterior is close to a
    standard normal.
    """

    def __init__(self, posterior: BayesianModel) -> None:
        self.posterior = posterior

    @property
    def size(self) -> int:
        """The length of z."""
        layout = self.posterior.design.layout
        return max((span.stop for span in layout.effects.values()), default=layout.size)

    @abstractmethod
    def walk(self, variables: Variables, added: Mapping[str, Array]) -> None:
        """Have ``variables`` make each block of parameters and each term's effects, in turn.

        ``added`` has any term of the user's in each predictor: a scalar, or a value for each
        training row. The coefficients and the effects should make way for it.
        """

    def transform(self, z: Traced) -> Transformed:
        """Return the parameters, the effects and the log-Jacobian at a traced vector z."""
        variables = Transformed(self.posterior, z)
        self.walk(variables, added={})
        return variables
