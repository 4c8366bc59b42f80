"""What defines a regression's posterior, and a normal approximation to it."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_cmp.regression.bayes import priors
from pymc_cmp.regression.bayes.coefficients import (
    Bounds,
    evaluate,
)
from pymc_cmp.regression.bayes.covariances import Covariances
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
        if self.bounds.is_open:
            return self.centre
        return evaluate(self.bounds.backward(pt.constant(self.centre)))


class BayesianModel:
    """A design, a family and priors: all that defines the posterior."""

    def __init__(self, spec: Specification, given: Any) -> None:
        if factors := [term.factor for term in spec.design.absorbed.values()]:
            raise ValueError(
                "Absorbed effects have no prior, so the model has no posterior. In the formula, "
                f"write {' + '.join(f'(1|{factor})' for factor in factors)} in place of absorb=."
            )
        self.design, self.family = spec.design, spec.family
        self._designer, self._given = spec.designer, given
        self.covariances = Covariances(spec.design)
        self.blocks, self.covariance_priors = priors.resolve(given, spec.design, spec.family)
        # It is log(lam) / nu that is near the log mean, so that is what a default prior describes.
        self.has_tied_prior = spec.family.is_canonical and bool(self.blocks["mu"].default)

    def without_edge(self) -> "BayesianModel":
        """Return the same model in the family that has no edge."""
        return BayesianModel(Specification(self._designer, FAMILIES[FALLBACK]), self._given)

    @property
    def has_normal_priors(self) -> bool:
        """Whether the priors are fixed normals or flat, so that the kernel alone finds the mode."""
        ops = [prior.dist.owner.op for block in self.blocks.values() for prior in block.given]
        return not self.has_tied_prior and all(isinstance(op, (pm.Normal, pm.Flat)) for op in ops)

    @property
    def is_flat(self) -> bool:
        """Whether every prior is flat, so that the mode is the maximum of the likelihood."""
        kinds = [(block, pm.Flat) for block in self.blocks.values()]
        return bool((self.covariance_priors.etas == 1).all()) and all(
            not block.default and all(isinstance(x.dist.owner.op, kind) for x in block.given)
            for block, kind in [*kinds, (self.covariance_priors.sds, pm.HalfFlat)]
        )

    def default_normal(self, name: str, nu: Any) -> tuple[Any, Any]:
        """Return the mean and sd of a predictor's default prior, given the average nu."""
        block, predictor = self.blocks[name], self.design.predictors[name]
        if name != "mu" or not self.has_tied_prior:
            return block.mean, block.sd
        # The offset is outside the division by nu.
        offset, basis = np.average(predictor.offset, weights=self.design.weights), predictor.basis
        shift = block.mixing @ basis.r_inverse @ basis.project(np.full(len(basis.q), offset))
        return nu * (block.mean + shift) - shift, nu * block.sd

    def default_scales(self, nu: Any) -> Any:
        """Return the scale of each sd's default prior, given the average nu."""
        groups, scales = self.design.groups, self.covariance_priors.sds.sd
        is_canonical = np.array(
            [groups[key].predictor == "mu" for key, _ in self.covariances.terms]
        )
        return scales * (1 + (nu - 1) * is_canonical) if self.family.is_canonical else scales

    def average_nu(self, phi: TensorVariable) -> TensorVariable:
        """Return the nu of the average phi."""
        return pt.exp(pt.dot(phi, self.design.weights) / self.design.nobs if phi.ndim else phi)
