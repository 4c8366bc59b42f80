"""Write a regression as a PyMC model."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_cmp import distributions
from pymc_cmp.kernel import Parametrisation
from pymc_cmp.regression import priors
from pymc_cmp.regression.coefficients import Affine, Bounds, Whitening, coefficients, evaluate
from pymc_cmp.regression.design import TrainingDesign
from pymc_cmp.regression.posterior import dimension, response_variable, row_labels
from pymc_cmp.regression.priors import Block


class Gaussian(NamedTuple):
    """A normal approximation to the posterior of beta and phi, freed from any bounds."""

    centre: np.ndarray
    root: np.ndarray  # The covariance is root @ root.T.
    bounds: Bounds

    @property
    def params(self) -> np.ndarray:
        """The parameters at the centre."""
        if self.bounds.is_open:
            return self.centre
        return evaluate(self.bounds.backward(pt.constant(self.centre)))


class Specification:
    """A design, a family and priors: all that defines the posterior."""

    def __init__(self, design: TrainingDesign, family: Parametrisation, given: Any) -> None:
        self.design, self.family = design, family
        self.beta, self.phi = priors.resolve(given, design)
        self.split = len(design.mean.columns)

    @property
    def has_normal_priors(self) -> bool:
        """Whether the priors are fixed normals or flat, so that the kernel alone finds the mode."""
        given = self.beta.given + self.phi.given
        if self.family == Parametrisation.CMP and self.beta.default:
            return False
        return all(isinstance(prior.dist.owner.op, (pm.Normal, pm.Flat)) for prior in given)

    def default_beta(self, nu: Any) -> tuple[Any, Any]:
        """Return the mean and sd of beta's default prior, which for CMP scale with nu.

        It is log(lam) / nu that is near the log mean, so that is what the prior describes.
        """
        block, design = self.beta, self.design
        if self.family != Parametrisation.CMP:
            return block.mean, block.sd
        # The offset is outside the division by nu.
        offset = np.average(design.mean.offset, weights=design.weights)
        basis = design.mean.basis
        shift = block.mixing @ basis.r_inverse @ basis.project(np.full(len(basis.q), offset))
        return nu * (block.mean + shift) - shift, nu * block.sd

    def model(self, around: Gaussian, whiten: bool = True) -> pm.Model:
        """Build the model, to start at the centre of ``around``."""
        design, split = self.design, self.split
        head, tail = slice(split), slice(split, None)
        for_beta, for_phi = self._affines(around) if whiten else (None, None)
        with pm.Model(coords={"obs": row_labels(design)}, model=None) as model:
            gamma = _declare(self.phi, around, tail, (self.phi.mean, self.phi.sd), for_phi)
            phi = _linear(self.phi, gamma)
            nu, anchor = 1.0, 0.0
            if self.family == Parametrisation.CMP:
                nu = pt.exp(pt.dot(phi, design.weights) / design.nobs if phi.ndim else phi)
            if for_beta and for_beta.drift is not None:
                # CMP's posterior is a thin ridge along which beta is proportional to nu.
                anchor = around.bounds[tail].forward(gamma.flatten()) - around.centre[tail]
                anchor = anchor if gamma.ndim else pt.expm1(anchor)
            beta = _declare(self.beta, around, head, self.default_beta(nu), for_beta, anchor)
            eta = _linear(self.beta, beta)
            location = (
                {"log_lam": eta} if self.family == Parametrisation.CMP else {"mu": pt.exp(eta)}
            )
            kind, counts = getattr(distributions, self.family.name), design.response.astype(int)
            name = response_variable(design)
            kind(name, **location, phi=phi, observed=counts, dims="obs")
            if design.nobs != len(counts):
                each = pm.logp(kind.dist(**location, phi=phi), counts)
                # Not a product: 0 times -inf would be NaN.
                extra = pt.switch(design.weights > 1, each, 0) * (design.weights - 1)
                pm.Potential(f"{name}_repeats", extra.sum())
        return model

    def _affines(self, around: Gaussian) -> tuple[Affine, Affine]:
        """Factor the approximation into phi's margin and beta given phi."""
        split = self.split
        # An RQ factorisation, which squares nothing: root = [[beta | phi, link], [0, phi]].
        root = np.linalg.qr(around.root[::-1].T, mode="r").T[::-1, ::-1]
        for_phi = Affine(around.centre[split:], root[split:, split:])
        if self.family == Parametrisation.CMP and self.phi.predictor.columns:
            drift = np.linalg.solve(for_phi.root.T, root[:split, split:].T).T
            return Affine(around.centre[:split], root[:split, :split], drift), for_phi
        # In the other families mu and phi are all but orthogonal.
        margin = np.linalg.qr(around.root[:split].T, mode="r").T
        return Affine(around.centre[:split], margin), for_phi


def _declare(
    block: Block,
    around: Gaussian,
    span: slice,
    normal: Any,
    affine: Affine | None,
    anchor: Any = 0.0,
) -> Any:
    """Add a predictor's coefficients to the current model; None if it has none."""
    if not block.predictor.columns:
        return None
    model, dim = pm.modelcontext(None), dimension(block.name, block.predictor)
    start, bounds = around.params[span], around.bounds[span]
    if dim:
        model.add_coord(dim, block.predictor.columns)
    else:
        start, bounds = start.reshape(()), bounds[0]
        affine = affine and affine._replace(centre=affine.centre[0])
    parts = [prior.fresh() for prior in block.given]
    groups = [prior.positions for prior in block.given]
    if block.default:
        mean, sd = (values[block.default] for values in normal)
        parts.append(pm.Normal.dist(mean, sd, shape=len(block.default)))
        groups.append(block.default)
    mixing = block.mixing[np.concatenate(groups)]
    return model.register_rv(
        coefficients(start, mixing, anchor, [len(group) for group in groups], parts),
        block.name,
        dims=(dim,) if dim else None,
        default_transform=Whitening(affine, bounds) if affine else bounds,
    )


def _linear(block: Block, values: Any) -> TensorVariable:
    predictor = block.predictor
    offset = predictor.offset[0] if predictor.is_shared else predictor.offset
    if values is None:
        return pt.constant(offset)
    if values.ndim:
        values = values[0] if predictor.is_shared else pt.dot(predictor.matrix, values)
    return values + offset if offset.any() else values
