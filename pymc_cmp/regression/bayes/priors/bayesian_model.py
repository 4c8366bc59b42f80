"""A likelihood with its priors: all that defines a regression's posterior."""

from collections.abc import Mapping
from copy import copy
from typing import NamedTuple

import numpy as np
import pymc as pm

from pymc_cmp.regression.bayes import correlations
from pymc_cmp.regression.bayes.arrays import Array, ArrayOrFloat, evaluate
from pymc_cmp.regression.bayes.covariances import Covariances
from pymc_cmp.regression.bayes.priors import defaults
from pymc_cmp.regression.bayes.priors.assignment import PriorsArgument, assign, within
from pymc_cmp.regression.bayes.priors.block import LIMITS, Block, bounded_block, sd_block
from pymc_cmp.regression.bayes.priors.given import UserPrior, is_function
from pymc_cmp.regression.families import FAMILIES
from pymc_cmp.regression.likelihood import Specification
from pymc_cmp.regression.likelihood.arguments import FALLBACK


class GivenValues(NamedTuple):
    """A distribution that the user gave, its block, and the values that it applies to."""

    block: str
    prior: UserPrior
    values: Array


class BayesianModel:
    """A design, a family and priors. It raises if the priors do not fit the design.

    Attributes
    ----------
    blocks : dict
        The prior of each predictor's coefficients, of the ``"sd"`` of all effects, and of any
        ``"rho"``, ``"range"`` and ``"share"``.
    etas : ndarray
        The LKJ shape of each correlation.
    given_etas : list of int
        The positions of the shapes that the user set.
    spans : dict
        The places, in a vector of all the parameters, of each block that has any and of any
        ``"corr"``.
    has_tied_prior : bool
        Whether the default prior of the mean's coefficients follows nu. In the canonical form it
        is log(lam) / nu that is near the log mean, so that is what the prior describes.
    has_function_priors : bool
        Whether any prior is a function that makes its own variables.
    """

    def __init__(self, spec: Specification, priors: PriorsArgument) -> None:
        design = spec.design
        if design.absorbed:
            bars = " + ".join(f"(1|{term.factor})" for term in design.absorbed.values())
            raise ValueError(
                "Absorbed effects have no prior, so the model has no posterior. In the formula, "
                f"write {bars} in place of absorb=."
            )
        self.spec = spec
        self.design = design
        self.family = spec.family
        self.covariances = Covariances(design)
        self._priors = priors

        spans = design.layout.slices | self.covariances.spans
        self.spans = {name: span for name, span in spans.items() if span.stop > span.start}
        every_prior = assign(priors, self.covariances)
        assigned = {name: within(every_prior, span) for name, span in spans.items()}

        self.blocks: dict[str, Block] = {}
        for name in design.predictors:
            normals = defaults.of_coefficients(design, self.family, name)
            self.blocks[name] = Block.of(normals, assigned[name])
        half_normals = defaults.of_sds(design, self.family)
        self.blocks["sd"] = sd_block(half_normals, assigned["sd"], self.covariances)
        for name in LIMITS:
            if name in self.spans:
                self.blocks[name] = bounded_block(name, assigned[name], self.covariances)

        self.etas = np.full(len(self.covariances.pairs), defaults.LKJ_SHAPE)
        self.given_etas: list[int] = []
        for positions, eta in assigned["corr"]:
            self.etas[positions] = eta
            self.given_etas += positions

        self.has_tied_prior = self.family.is_canonical and bool(self.blocks["mu"].default)
        self.has_function_priors = any(block.functions for block in self.blocks.values())

    def without_edge(self) -> "BayesianModel":
        """Return the same model in the family that has no edge."""
        spec = Specification(self.spec.designer, FAMILIES[FALLBACK])
        return BayesianModel(spec, self._priors).weighing(self.design.weights)

    def weighing(self, weights: np.ndarray) -> "BayesianModel":
        """Return the model with other weights, which may be 0, and the same terms and priors."""
        changed = copy(self)
        changed.spec = copy(self.spec)
        changed.design = changed.spec.design = self.design.weighing(weights)
        return changed

    def without_function_priors(self) -> "BayesianModel":
        """Return the same model with the default in place of each prior that is a function."""
        if not self.has_function_priors:
            return self
        assert isinstance(self._priors, Mapping)
        priors = {
            key: "default" if is_function(prior) else prior for key, prior in self._priors.items()
        }
        return BayesianModel(self.spec, priors)

    @property
    def has_normal_priors(self) -> bool:
        """Whether the priors are fixed normals or flat, so that the kernel alone finds the mode."""
        given = [prior for block in self.blocks.values() for prior in block.given]
        return not self.has_tied_prior and all(prior.is_a(pm.Normal, pm.Flat) for prior in given)

    @property
    def flat_blocks(self) -> list[str]:
        """The blocks in which some prior is flat, and so improper."""
        blocks = self.blocks.items()
        return [name for name, block in blocks if block.positions_of(pm.Flat, pm.HalfFlat)]

    @property
    def is_flat(self) -> bool:
        """Whether every prior is flat, so that the mode is the maximum of the likelihood."""
        for name, block in self.blocks.items():
            flat = pm.HalfFlat if name == "sd" else pm.Flat
            if block.default or not all(prior.is_a(flat) for prior in block.given):
                return False
        return bool((self.etas == 1).all())

    def average_nu(self, phi: Array | None = None) -> ArrayOrFloat:
        """Return the nu to which default priors are tied, given any coefficients of phi.

        In the canonical form it is that of the average phi. In any other it is 1.
        """
        if not self.family.is_canonical:
            return 1.0
        predictor = self.design.predictors["phi"]
        shares = self.design.weights / self.design.nobs
        average_phi = shares @ predictor.offset
        if phi is not None:
            average_phi = average_phi + phi @ (shares @ predictor.matrix)
        return np.exp(average_phi)

    def default_prior(self, name: str, nu: ArrayOrFloat) -> tuple[Array, Array]:
        """Return the mean and sd of a block's normals, or half-normals, given the `average_nu`."""
        block = self.blocks[name]
        design = self.design
        if name == "sd" and self.family.is_canonical:
            is_tied = [design.random[sd.key].predictor == "mu" for sd in self.covariances.sds]
            return block.mean, block.sd * (1 + (nu - 1) * np.array(is_tied, float))
        if name != "mu" or not self.has_tied_prior:
            return block.mean, block.sd

        # The offset is part of log(lam), so it too is divided by nu. `shift` is its average, as
        # mixed coefficients.
        predictor = design.predictors[name]
        basis = predictor.basis
        offset = np.average(predictor.offset, weights=design.weights)
        shift = block.mixing @ basis.r_inverse @ basis.project(np.full(len(basis.q), offset))
        return nu * (block.mean + shift) - shift, nu * block.sd

    def normal_prior(self, name: str, nu: ArrayOrFloat) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and sd of a block's mixed coefficients, taking each prior as normal.

        A flat prior has an infinite sd.
        """
        mean, sd = map(np.array, self.default_prior(name, nu))
        for prior in self.blocks[name].given:
            mean[prior.positions], sd[prior.positions] = prior.like_normal
        return mean, sd

    def log_defaults(self, values: Mapping[str, Array]) -> dict[str, Array]:
        """Return the log density of each block's default priors, and of any correlations.

        ``values`` has each block's parameters along a last axis.
        """
        nu = self.average_nu(values.get("phi"))
        if not isinstance(nu, float):
            nu = nu[..., None]

        log_densities = {}
        for name, block in self.blocks.items():
            if not block.default:
                continue
            mean, sd = (moment[..., block.default] for moment in self.default_prior(name, nu))
            standardised = (values[name] @ block.mixing[block.default].T - mean) / sd
            log_normaliser = np.log(np.pi / 2 if name == "sd" else 2 * np.pi) / 2
            surprise = standardised**2 / 2 + (np.log(sd) + log_normaliser)
            log_densities[name] = -surprise.sum(axis=-1)
        if "corr" in values:
            corr: list[ArrayOrFloat] = [values["corr"][..., j] for j in range(len(self.etas))]
            sizes = self.covariances.sizes
            log_densities["corr"] = correlations.log_density(corr, sizes, self.etas)
        return log_densities

    def log_priors(self, values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return the log density of each block's priors, but for any that are functions.

        ``values`` has each block's parameters along a last axis, after any axes of draws.
        """
        log_densities = {name: np.asarray(x) for name, x in self.log_defaults(values).items()}
        for given in self.given_values(values):
            by_element = evaluate(pm.logp(given.prior.dist, given.values))
            total = by_element.reshape(*given.values.shape[:-1], -1).sum(axis=-1)
            log_densities[given.block] = log_densities.get(given.block, 0) + total
        return log_densities

    def given_values(self, values: Mapping[str, Array]) -> list[GivenValues]:
        """Return each distribution that the user gave, with its part of the blocks' ``values``."""
        return [
            GivenValues(name, prior, values[name][..., prior.positions])
            for name, block in self.blocks.items()
            for prior in block.given
        ]
