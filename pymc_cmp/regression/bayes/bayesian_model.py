"""What defines a regression's posterior, and a normal approximation to it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from pymc_cmp.regression.bayes import correlations, priors
from pymc_cmp.regression.bayes.coordinates import Bounds
from pymc_cmp.regression.bayes.covariances import Covariances
from pymc_cmp.regression.bayes.user_priors import UserPrior, is_maker
from pymc_cmp.regression.families import FAMILIES
from pymc_cmp.regression.likelihood import Specification
from pymc_cmp.regression.likelihood.arguments import FALLBACK


class Gaussian(NamedTuple):
    """A normal approximation to the posterior of the parameters, freed from any bounds."""

    centre: np.ndarray
    root: np.ndarray  # The covariance is root @ root.T.
    bounds: Bounds

    @property
    def params(self) -> np.ndarray:
        """The parameters at the centre."""
        return self.bounds.to_value(self.centre)[0]


class BayesianModel:
    """A design, a family and priors: all that defines the posterior.

    Attributes
    ----------
    blocks : dict
        The prior of each predictor's coefficients, of the ``"sd"`` of all effects, and of any
        ``"rho"``, ``"range"`` and ``"share"``.
    etas : ndarray
        The LKJ shape of each correlation; ``given_etas`` lists those that the user set.
    spans : dict
        The places of each block that has any, and of any ``"corr"``.
    """

    def __init__(self, spec: Specification, given: Any) -> None:
        if factors := [term.factor for term in spec.design.absorbed.values()]:
            raise ValueError(
                "Absorbed effects have no prior, so the model has no posterior. In the formula, "
                f"write {' + '.join(f'(1|{factor})' for factor in factors)} in place of absorb=."
            )
        self.spec, self.design, self.family, self._given = spec, spec.design, spec.family, given
        self.covariances = Covariances(spec.design)
        self.blocks, self.etas, self.given_etas = priors.resolve(given, spec.design, spec.family)
        spans = self.design.layout.slices | self.covariances.spans
        self.spans = {name: span for name, span in spans.items() if span.stop > span.start}
        # It is log(lam) / nu that is near the log mean, so that is what a default prior describes.
        self.has_tied_prior = spec.family.is_canonical and bool(self.blocks["mu"].default)
        self.has_made_priors = any(block.made for block in self.blocks.values())

    def without_edge(self) -> "BayesianModel":
        """Return the same model in the family that has no edge."""
        return BayesianModel(Specification(self.spec.designer, FAMILIES[FALLBACK]), self._given)

    def without_made_priors(self) -> "BayesianModel":
        """Return the same model with the default in place of each prior that is a function."""
        if not self.has_made_priors:
            return self
        given = {key: "default" if is_maker(x) else x for key, x in self._given.items()}
        return BayesianModel(self.spec, given)

    @property
    def has_normal_priors(self) -> bool:
        """Whether the priors are fixed normals or flat, so that the kernel alone finds the mode."""
        ops = [prior.dist.owner.op for block in self.blocks.values() for prior in block.given]
        return not self.has_tied_prior and all(isinstance(op, (pm.Normal, pm.Flat)) for op in ops)

    @property
    def is_flat(self) -> bool:
        """Whether every prior is flat, so that the mode is the maximum of the likelihood."""
        return bool((self.etas == 1).all()) and all(
            not block.default and all(isinstance(x.dist.owner.op, kind) for x in block.given)
            for name, block in self.blocks.items()
            for kind in [pm.HalfFlat if name == "sd" else pm.Flat]
        )

    def default_prior(self, name: str, nu: Any) -> tuple[Any, Any]:
        """Return the mean and sd of a block's normals, or half-normals, given the average nu."""
        block, design = self.blocks[name], self.design
        if name == "sd" and self.family.is_canonical:
            is_tied = [design.random[key].predictor == "mu" for key, _ in self.covariances.terms]
            return block.mean, block.sd * (1 + (nu - 1) * np.array(is_tied, float))
        if name != "mu" or not self.has_tied_prior:
            return block.mean, block.sd
        # The offset is outside the division by nu.
        predictor = design.predictors[name]
        offset, basis = np.average(predictor.offset, weights=design.weights), predictor.basis
        shift = block.mixing @ basis.r_inverse @ basis.project(np.full(len(basis.q), offset))
        return nu * (block.mean + shift) - shift, nu * block.sd

    def average_nu(self, phi: Any = None) -> Any:
        """Return the nu of the average phi, given its coefficients, if a prior is tied to it."""
        if not self.family.is_canonical:
            return 1.0
        own, shares = self.design.predictors["phi"], self.design.weights / self.design.nobs
        return np.exp(shares @ own.offset + (0 if phi is None else phi @ (shares @ own.matrix)))

    def log_defaults(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Return the log density of each block's default priors, and of the correlations."""
        found, nu = {}, self.average_nu(values.get("phi"))
        for name, block in ((k, x) for k, x in self.blocks.items() if x.default):
            mean, sd = self.default_prior(name, nu if isinstance(nu, float) else nu[..., None])
            mean, sd = mean[..., block.default], sd[..., block.default]
            z = (values[name] @ block.mixing[block.default].T - mean) / sd
            constant = np.log(np.pi / 2 if name == "sd" else 2 * np.pi) / 2
            found[name] = -(z**2 / 2 + (np.log(sd) + constant)).sum(axis=-1)
        if "corr" in values:
            each = [values["corr"][..., j] for j in range(len(self.etas))]
            found["corr"] = correlations.log_density(each, self.covariances.sizes, self.etas)
        return found

    def given_values(self, values: Mapping[str, Any]) -> list[tuple[str, UserPrior, Any]]:
        """Return each distribution that the user gave, with its block and its values."""
        return [
            (name, prior, values[name][..., prior.positions])
            for name, block in self.blocks.items()
            for prior in block.given
        ]
