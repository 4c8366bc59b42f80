"""Write a regression as a PyMC model."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from pytensor.tensor import TensorVariable

from pymc_cmp.regression.bayes import names, priors
from pymc_cmp.regression.bayes.coefficients import (
    Affine,
    Bounds,
    Stretching,
    Whitening,
    coefficients,
    evaluate,
)
from pymc_cmp.regression.bayes.covariances import Covariances
from pymc_cmp.regression.families import FAMILIES
from pymc_cmp.regression.formula import Predictor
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
        self.blocks, self.spread_priors = priors.resolve(given, spec.design, spec.family)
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
        return bool((self.spread_priors.etas == 1).all()) and all(
            not block.default and all(isinstance(x.dist.owner.op, kind) for x in block.given)
            for block, kind in [*kinds, (self.spread_priors.sds, pm.HalfFlat)]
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
        groups, scales = self.design.groups, self.spread_priors.sds.sd
        is_canonical = np.array(
            [groups[key].predictor == "mu" for key, _ in self.covariances.terms]
        )
        return scales * (1 + (nu - 1) * is_canonical) if self.family.is_canonical else scales

    def average_nu(self, phi: TensorVariable) -> TensorVariable:
        """Return the nu of the average phi."""
        return pt.exp(pt.dot(phi, self.design.weights) / self.design.nobs if phi.ndim else phi)

    def build(self, around: Gaussian, whiten: bool = True) -> pm.Model:
        """Build the model, to start at the centre of ``around``."""
        design, at, anchors, nu = self.design, {}, list[TensorVariable](), 1.0
        with pm.Model(coords={"obs": names.row_labels(design)}, model=None) as model:
            # Last to first, so that each predictor's centre can follow the ones after it.
            for name, span in reversed(design.layout.slices.items()):
                values, predictor = None, design.predictors[name]
                if predictor.columns:
                    affine = self._affine(around, span) if whiten else None
                    anchor = 0.0 if not affine or affine.drift is None else pt.concatenate(anchors)
                    values = self.declare(name, around, nu, affine, anchor)
                    anchors.insert(0, around.bounds[span].forward(values.flatten()))
                    anchors[0] -= around.centre[span]
                at[name] = linear(predictor, values)
                if name == "phi" and self.family.is_canonical:
                    nu = self.average_nu(at[name])
                    if values is not None and not values.ndim:  # Beta is proportional to nu.
                        anchors[0] = pt.expm1(anchors[0])
            self.observe(at)
        return model

    def observe(self, at: dict[str, TensorVariable]) -> None:
        """Add the response to the current model."""
        design, (kind, arguments) = self.design, self.family.variable(self.design.table.bounds | at)
        name, counts = names.response_variable(design), design.response.astype(np.int64)
        kind(name, **arguments, observed=counts, dims="obs")
        if design.is_weighted:
            # On stand-ins, as PyMC derives a censored logp from a copy of all the variables.
            blanks = {key: value.type() for key, value in at.items()}
            kind, arguments = self.family.variable(design.table.bounds | blanks)
            each = pm.logp(kind.dist(**arguments), counts)
            each = graph_replace(each, {blanks[key]: at[key] for key in at}, strict=False)
            # Not a product: 0 times -inf would be NaN.
            extra = pt.switch(design.weights > 1, each, 0) * (design.weights - 1)
            pm.Potential(f"{name}_repeats", extra.sum())

    def _affine(self, around: Gaussian, span: slice) -> Affine:
        """Return the approximation for one predictor, given any later ones that it leans on."""
        later = slice(span.stop, None)
        if self.family.is_orthogonal and around.centre[later].size:
            return Affine(around.centre[span], np.linalg.qr(around.root[span].T, mode="r").T)
        # An RQ factorisation, which squares nothing: root = [[beta | phi, link], [0, phi]].
        root = np.linalg.qr(around.root[::-1].T, mode="r").T[::-1, ::-1]
        drift = np.linalg.solve(root[later, later].T, root[span, later].T).T
        return Affine(around.centre[span], root[span, span], drift if drift.size else None)

    def declare(
        self,
        name: str,
        around: Gaussian,
        nu: Any,
        affine: Affine | None,
        anchor: Any,
        stretch: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> TensorVariable:
        """Add a predictor's coefficients to the current model."""
        design, block, span = self.design, self.blocks[name], self.design.layout.slices[name]
        model, dim = pm.modelcontext(None), names.dimension(design, name)
        start, bounds = around.params[span], around.bounds[span]
        if dim:
            model.add_coord(dim, design.predictors[name].columns)
        else:
            start, bounds = start.reshape(()), bounds[0]
            affine = affine and affine.scalar()
        parts = [prior.fresh() for prior in block.given]
        groups = [prior.positions for prior in block.given]
        if block.default:
            mean, sd = (values[block.default] for values in self.default_normal(name, nu))
            parts.append(pm.Normal.dist(mean, sd, shape=len(block.default)))
            groups.append(block.default)
        mixing = block.mixing[np.concatenate(groups)]
        whitening = affine and Whitening(affine, bounds)
        transform = Stretching(whitening, *stretch) if whitening and stretch else whitening
        return model.register_rv(
            coefficients(start, mixing, anchor, [len(group) for group in groups], parts),
            names.variable(design, name),
            dims=(dim,) if dim else None,
            default_transform=transform or bounds,
        )


def linear(predictor: Predictor, values: TensorVariable | None) -> TensorVariable:
    """Return a predictor without its group effects; a scalar if all rows share it."""
    offset = predictor.offset[0] if predictor.is_shared else predictor.offset
    if values is None:
        return pt.constant(offset)
    if values.ndim:
        values = values[0] if predictor.is_shared else pt.dot(predictor.matrix, values)
    return values + offset if offset.any() else values
