"""Coordinates from the joint normal of the mean's coefficients and all the effects.

The hyperparameters and the other predictors' coefficients come first. Given those, the joint
precision of the rest is factored afresh at each point. So the coordinates are non-centred where the
counts say little, and centred where they say much. Smooths and fields need this, as their effects
are linked.

`joint_algebra` has the formulas. With the precision L L' and the score s, ``root`` here holds the
entries of L, and ``white_mean`` is L⁻¹ s. Standard normals z give L'⁻¹ (z + L⁻¹ s).
"""

from collections.abc import Mapping
from functools import partial

import numpy as np

from pymc_cmp.ops import taped
from pymc_cmp.regression.bayes.arrays import Array, join
from pymc_cmp.regression.bayes.coordinates.base import Centre, Coordinates, Step, Variables
from pymc_cmp.regression.bayes.coordinates.joint_algebra import COEFFICIENTS, JointPrecision
from pymc_cmp.regression.bayes.coordinates.maps import Bounds
from pymc_cmp.regression.bayes.coordinates.parameters import ParameterWalk, block_order
from pymc_cmp.regression.bayes.priors import BayesianModel


class JointNormal(Coordinates):
    """Takes the mean's coefficients and the effects from one sparse Cholesky factor."""

    def __init__(self, posterior: BayesianModel, centre: Centre) -> None:
        super().__init__(posterior)
        self._gaussian = centre.gaussian
        self._effects_at_centre = posterior.design.effects(centre.estimates)
        self._precision = JointPrecision(posterior, centre.family, centre.estimates)

    def walk(self, variables: Variables, added: Mapping[str, Array]) -> None:
        walk = ParameterWalk(self._gaussian, variables, free_hyperparameters=True)
        for name in block_order(self.posterior):
            if name != "mu":
                walk.add(name)

        precision = self._precision
        block = self.posterior.blocks["mu"]
        root, white_mean = self._factor(variables, added)
        if block.functions and not block.free:  # The user's functions make every coefficient.
            variables.add_parameters("mu", None)

        # Solve with L' a block at a time: each variable is normal, given the earlier ones.
        earlier: list[Array] = []
        for key in precision.keys:
            conditioning = taped(precision.conditioning, root, white_mean, *earlier)
            if key == COEFFICIENTS:
                variable_map = precision.map(key, self._gaussian.bounds[block.free])
                start = self._gaussian.params[block.free]
                variables.add_parameters("mu", Step(variable_map, conditioning, start))
                earlier.append(variables.values["mu"][block.free])
            else:
                variable_map = precision.map(key, Bounds.none())
                start = self._effects_at_centre[key]
                variables.add_effects(key, Step(variable_map, conditioning, start))
                earlier.append(variables.effects[key])

    def _factor(self, variables: Variables, added: Mapping[str, Array]) -> tuple[Array, Array]:
        """Call any functions that make the mean's coefficients, and factor the rest's precision."""
        block = self.posterior.blocks["mu"]
        given = []  # The coefficients that the joint normal is conditional on.
        if block.functions:
            from_functions = variables.call_prior_functions("mu")
            given.append(from_functions[np.argsort(block.function_positions)])
        for name in self.posterior.design.predictors:
            if name in variables.values:
                given.append(variables.values[name])
        priors = [variables.effects_prior(key) for key in self._precision.terms]
        formula = partial(self._precision.factor, list(added))
        return taped(formula, join(given), *added.values(), *priors)
