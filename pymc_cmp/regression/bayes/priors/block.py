"""The prior of one variable: its defaults, with the user's priors in place of some."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import pymc as pm

from pymc_cmp.regression.bayes import names
from pymc_cmp.regression.bayes.covariances import Covariances
from pymc_cmp.regression.bayes.priors import defaults
from pymc_cmp.regression.bayes.priors.assignment import Assigned
from pymc_cmp.regression.bayes.priors.defaults import MixedNormals
from pymc_cmp.regression.bayes.priors.given import FunctionPrior, UserPrior

LIMITS = {"rho": (-1, 1), "range": (0, np.inf), "share": (0, 1)}
"""The variables that shape a field, and the values that each may take."""


class Block(NamedTuple):
    """The prior of one predictor's coefficients, or of one kind of hyperparameter.

    Attributes
    ----------
    mixing : ndarray
        It is triangular with a unit diagonal, so it needs no Jacobian. Its rows at positions that
        are not ``default`` are those of the identity. The *mixed* parameters are
        ``mixing @ parameters``.
    mean, sd : ndarray
    default : list of int
        At these positions, ``mixing @ parameters`` has independent normals with that mean and sd.
    given : list of UserPrior
        The distributions of other positions.
    functions : list of FunctionPrior
        The user's functions, which make the variables for the rest.
    """

    mixing: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    default: list[int]
    given: list[UserPrior]
    functions: list[FunctionPrior]

    @classmethod
    def of(cls, normals: MixedNormals, assigned: list[Assigned]) -> Self:
        """Put the user's priors in place of some defaults."""
        given = []
        functions = []
        taken = []
        for positions, prior in assigned:
            taken += positions
            if isinstance(prior, FunctionPrior):
                functions.append(replace(prior, positions=positions))
            else:
                given.append(UserPrior(positions, prior))

        size = len(normals.mean)
        mixing = normals.mixing.copy(order="K")
        mixing[taken] = np.eye(size)[taken]
        default = [j for j in range(size) if j not in taken]
        return cls(mixing, normals.mean, normals.sd, default, given, functions)

    @property
    def function_positions(self) -> list[int]:
        """The positions that the user's functions fill, function by function."""
        return [j for prior in self.functions for j in prior.positions]

    @property
    def free(self) -> list[int]:
        """The positions that no function fills. They make one PyMC variable, in our coordinates.

        They may have bounds: this is not the *free scale* of `coordinates.Bounds`.
        """
        return sorted(set(range(len(self.mean))) - set(self.function_positions))

    def positions_of(self, *distributions: type) -> list[int]:
        """Return the positions whose given prior is one of some PyMC distributions."""
        return [j for prior in self.given if prior.is_a(*distributions) for j in prior.positions]


def sd_block(normals: MixedNormals, assigned: list[Assigned], covariances: Covariances) -> Block:
    """Return the prior of the sds. A flat prior is flat over the positive numbers."""
    positive = [
        Assigned(given.positions, pm.HalfFlat.dist(shape=len(given.positions)))
        if _is_flat(given)
        else given
        for given in assigned
    ]
    block = Block.of(normals, positive)
    for prior in block.given:
        lower, _ = prior.support
        if np.min(lower) < 0:
            label = names.covariance_labels(covariances)["sd"].labels[prior.positions[0]]
            raise ValueError(
                f"The prior for 'sd[{label}]' must not allow negative values. Use one "
                "such as pm.HalfNormal.dist(1) or pm.Exponential.dist(1)."
            )
    return block


def bounded_block(name: str, assigned: list[Assigned], covariances: Covariances) -> Block:
    """Return the prior of the rhos, the ranges or the shares. A flat one means the default.

    Their defaults are not normal, so the block holds them among its ``given`` distributions.
    """
    members = covariances.members[name]
    size = len(members)
    placeholder = MixedNormals(np.eye(size), np.zeros(size), np.ones(size))
    block = Block.of(placeholder, [given for given in assigned if not _is_flat(given)])

    low, high = LIMITS[name]
    for prior in block.given:
        lower, upper = prior.support
        if np.min(lower) < low or np.max(upper) > high:
            example = "pm.LogNormal.dist(0, 1)" if name == "range" else "pm.Beta.dist(2, 2)"
            raise ValueError(
                f"The prior for {name!r} must lie from {low} to {high}, as {example} does."
            )
    if not block.default:
        return block

    if name == "range":
        log_ranges = [defaults.of_log_range(_ends(covariances, j)) for j in block.default]
        dist = pm.LogNormal.dist(*np.transpose(log_ranges))
    else:
        dist = pm.Uniform.dist(float(low), float(high), shape=len(block.default))
    default_prior = UserPrior(block.default, dist, "default")
    return block._replace(default=[], given=[*block.given, default_prior])


def _ends(covariances: Covariances, position: int) -> tuple[float, ...]:
    """Return the ends between which the data could determine one of the ranges."""
    key, label = covariances.members["range"][position]
    hyperparameters = covariances.design.random[key].hyperparameters
    return next(parameter.ends for parameter in hyperparameters if parameter.label == label)


def _is_flat(assigned: Assigned) -> bool:
    prior = assigned.prior
    return not isinstance(prior, FunctionPrior | float) and isinstance(prior.owner.op, pm.Flat)
