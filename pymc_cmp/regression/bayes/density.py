"""The prior density of the sampler's vector z, recorded on one tape.

With x = T(z) the parameters and the effects, the density is

    log p(z) = log p(x) + log |det T'(z)|.

The map T, the default priors and the density of the effects all go on a tape, which is one node of
a graph. All that differs between two models of a family is then data, so they share what was
compiled. Two things that a tape cannot hold follow it in the graph: the priors that the user gave,
which are PyMC's distributions, and the density of a dense field.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np
import pymc as pm
import pytensor
from pytensor.tensor import TensorVariable

from pymc_cmp.ops.taped import Forward
from pymc_cmp.ops.tracing import Tape, Traced, run
from pymc_cmp.regression.bayes.arrays import Array, ArrayOrFloat
from pymc_cmp.regression.bayes.coordinates import Coordinates, Variables
from pymc_cmp.regression.bayes.priors import effects
from pymc_cmp.regression.terms.dense import DenseField


class Points(NamedTuple):
    """The `Variables.values` and `Variables.effects` of some draws, after the draws' own axes."""

    values: dict[str, np.ndarray]
    effects: dict[str, np.ndarray]


class TapedPrior:
    """The log prior density of z, and some other functions of z that a likelihood needs.

    Parameters
    ----------
    coordinates : Coordinates
    outputs : callable
        Takes the traced variables, and returns the vectors that are wanted beside the density.
    jacobian : bool
        Whether the density is that of z, or else that of x.

    Attributes
    ----------
    code, data : SharedVariable
        The tape.
    """

    def __init__(
        self,
        coordinates: Coordinates,
        outputs: Callable[[Variables], list[Array]],
        jacobian: bool = True,
    ) -> None:
        posterior = coordinates.posterior
        tape = Tape((coordinates.size,))
        with np.errstate(all="ignore"):
            variables = coordinates.transform(tape.inputs[0])
            log_density = sum(posterior.log_defaults(variables.values).values())
            log_density += _log_density_of_sparse_effects(variables)
        if jacobian:
            log_density += variables.log_jacobian
        wanted = outputs(variables)

        self._variables = variables
        self._n_wanted = len(wanted)
        self._given = posterior.given_values(variables.values)
        self._dense_fields = {
            key: term
            for key, term in posterior.design.random.items()
            if key in variables.effects and isinstance(term, DenseField)
        }

        # `graph` reads them in this order.
        recorded = [log_density, *wanted, *(given.values for given in self._given)]
        for key in self._dense_fields:
            recorded += [variables.effects_prior(key), variables.effects[key]]
        traced = [tape.held(output) for output in recorded]
        self._program = tape.finish(traced)
        self.code = pytensor.shared(self._program[0], "code")
        self.data = pytensor.shared(self._program[1], "data")
        # A length of 1 broadcasts. Any other is left open, so that the graph serves every model.
        self._lengths = [1 if output.size == 1 else None for output in traced]

    def graph(self, z: TensorVariable) -> tuple[TensorVariable, list[TensorVariable]]:
        """Return the log density at z, and the other ``outputs``."""
        *results, _work = Forward([*self._lengths, None])(self.code, self.data, z)
        unread = iter(results)
        log_density = next(unread)[0]
        wanted = [next(unread) for _ in range(self._n_wanted)]
        for given in self._given:
            log_density += pm.logp(given.prior.dist, next(unread)).sum()
        for term in self._dense_fields.values():
            hyperparameters = next(unread)
            field = next(unread)
            root = term.symbolic_root(hyperparameters)
            log_density += effects.dense_log_density(field, hyperparameters[0], root)
        return log_density, wanted

    def points(self, draws: np.ndarray) -> Points:
        """Return the parameters and the effects at an array of vectors z, along its last axis."""
        variables = self._variables
        traced = cast(list[Traced], [*variables.values.values(), *variables.effects.values()])
        addresses = np.concatenate([variable.addresses.ravel() for variable in traced])
        batch = draws.shape[:-1]
        flat = np.empty((*batch, len(addresses)))
        for index in np.ndindex(batch):
            flat[index] = run(*self._program, draws[index])[addresses]

        ends = np.cumsum([variable.size for variable in traced])
        arrays = [
            part.reshape(*batch, *variable.shape)
            for part, variable in zip(np.split(flat, ends[:-1], axis=-1), traced, strict=True)
        ]
        n_blocks = len(variables.values)
        return Points(
            dict(zip(variables.values, arrays[:n_blocks], strict=True)),
            dict(zip(variables.effects, arrays[n_blocks:], strict=True)),
        )


def _log_density_of_sparse_effects(variables: Variables) -> ArrayOrFloat:
    """Return the log density of all the effects but those of dense fields."""
    design = variables.posterior.design
    total: ArrayOrFloat = 0.0
    for key, values in variables.effects.items():
        term = design.random[key]
        if key in design.groups:
            total += effects.group_log_density(values, variables.effects_prior(key))
        elif not isinstance(term, DenseField):
            total += effects.Graph.of(term).log_density(values, variables.effects_prior(key))
    return total
