"""Write a regression with group effects as a PyMC model.

Each variable's coordinates follow the variables before it: the sds and correlations come first,
then the coefficients, whose spread grows with the sds, and then the effects.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_cmp.regression.bayes import correlations, names, triangles
from pymc_cmp.regression.bayes.coefficients import Affine, Whitening, coefficients
from pymc_cmp.regression.bayes.effects import Standardising, effects
from pymc_cmp.regression.bayes.elimination import Elimination
from pymc_cmp.regression.bayes.pymc_model import BayesianModel, Gaussian, linear


class GroupedModel:
    """One PyMC model under construction, which starts at the centre of ``around``.

    Without an ``elimination`` it has only the priors of the parameters, and is not whitened.

    Attributes
    ----------
    model : pymc.Model
    variables : dict
        Those of the predictors that have coefficients, ``"sd"`` and any ``"corr"``.
    spans : dict
        The place of each in ``around``.
    """

    def __init__(
        self, source: BayesianModel, around: Gaussian, elimination: Elimination | None = None
    ) -> None:
        self._source, self._around, self._elimination = source, around, elimination
        self._params, self._slopes = around.params, around.bounds.slope(around.centre)
        design, covariances = source.design, source.covariances
        spans = design.layout.slices | covariances.spans
        self.spans = {name: span for name, span in spans.items() if span.stop > span.start}
        self.variables: dict[str, TensorVariable] = {}
        self._shifts: dict[str, TensorVariable] = {}
        self._variances: TensorVariable | None = None
        # A prior that is tied to nu has to come after it.
        early = ["phi"] if source.family.is_canonical else []
        self.model, nu = pm.Model(coords={"obs": names.row_labels(design)}, model=None), 1.0
        with self.model:
            for name in early:
                self._coefficients(name, nu)
                nu = source.average_nu(self._linear(name))
            self._sds(nu)
            self._correlations()
            self._roots = covariances.roots(self.variables["sd"], self.variables.get("corr"))
            self._variances = pt.stack(
                [x for root in self._roots.values() for row in triangles.square(root) for x in row]
            )
            for name in reversed(design.predictors):
                if name not in early:
                    self._coefficients(name, nu)
            if elimination:
                source.observe(self._effects(elimination))

    def _linear(self, name: str) -> TensorVariable:
        return linear(self._source.design.predictors[name], self.variables.get(name))

    def _affine(self, name: str) -> tuple[Affine | None, Any]:
        """Return the approximation given the variables so far, and their shifts as its anchor."""
        if not self._elimination:
            return None, 0.0
        places, span = np.arange(len(self._params)), self.spans[name]
        before = [j for other in self._shifts for j in places[self.spans[other]]]
        root = np.linalg.qr(self._around.root[[*before, *places[span]]].T, mode="r").T
        centre, k = self._around.centre[span], len(before)
        if not before:
            return Affine(centre, root), 0.0
        # By the variables' own values: a free coordinate runs on where an sd has all but stopped.
        drift = np.linalg.solve(root[:k, :k].T, root[k:, :k].T).T / self._slopes[before]
        return Affine(centre, root[k:, k:], drift), pt.concatenate(list(self._shifts.values()))

    def _keep(self, name: str, variable: TensorVariable) -> None:
        self.variables[name] = variable
        self._shifts[name] = variable.flatten() - self._params[self.spans[name]]
        if name == "phi" and self._source.family.is_canonical and not variable.ndim:
            self._shifts[name] = pt.expm1(self._shifts[name])  # All else is proportional to nu.

    def _coefficients(self, name: str, nu: Any) -> None:
        if name not in self.spans:
            return
        (affine, anchor), span, stretch = self._affine(name), self.spans[name], None
        is_grouped = any(g.predictor == name for g in self._source.design.groups.values())
        if affine and self._elimination and is_grouped and self._variances is not None:
            assert affine.drift is not None
            natural = self._slopes[span, None] * affine.root
            turn, noise, blur = self._elimination.stretch(span, natural)
            anchor = pt.concatenate([anchor, self._variances])
            stretch = noise, np.hstack([np.zeros_like(affine.drift), blur])
            drift = np.hstack([affine.drift, np.zeros_like(blur)])
            affine = Affine(affine.centre, affine.root @ turn, drift)
        self._keep(name, self._source.declare(name, self._around, nu, affine, anchor, stretch))

    def _sds(self, nu: Any) -> None:
        source, span = self._source, self.spans["sd"]
        block, (affine, anchor) = source.spread_priors.sds, self._affine("sd")
        parts = [prior.fresh() for prior in block.given]
        groups = [prior.positions for prior in block.given]
        if block.default:
            scales = source.default_scales(nu)[block.default]
            parts.append(pm.HalfNormal.dist(scales, shape=len(block.default)))
            groups.append(block.default)
        mixing, bounds = block.mixing[np.concatenate(groups)], self._around.bounds[span]
        variable = coefficients(self._params[span], mixing, anchor, [*map(len, groups)], parts)
        self._keep(
            "sd", self._register("sd", variable, Whitening(affine, bounds) if affine else bounds)
        )

    def _correlations(self) -> None:
        if "corr" not in self.spans:
            return
        source, span, (affine, anchor) = self._source, self.spans["corr"], self._affine("corr")
        sizes = source.covariances.sizes
        start = np.array(correlations.from_partial(np.tanh(self._params[span]), sizes))
        variable = correlations.correlations(start, sizes, anchor, source.spread_priors.etas)
        vine = correlations.Vine(sizes, affine and Whitening(affine, self._around.bounds[span]))
        self.variables["corr"] = self._register("corr", variable, vine)

    def _register(self, name: str, variable: TensorVariable, transform: Any) -> TensorVariable:
        dim, labels = names.spreads(self._source.covariances)[name]
        self.model.add_coord(dim, labels)
        return self.model.register_rv(variable, name, dims=(dim,), default_transform=transform)

    def _effects(self, elimination: Elimination) -> dict[str, TensorVariable]:
        """Add every grouping's effects, and return the predictors."""
        design = self._source.design
        at = {name: self._linear(name) for name in design.predictors}
        shifts = [self._shifts[name] for name in design.predictors if name in self._shifts]
        for key in elimination.order:
            grouping, centre = design.groups[key], elimination.effects[key]
            name, coords = names.effects(design)[key]
            self.model.add_coords(coords)
            anchor = pt.concatenate(shifts) if shifts else np.empty(0)
            variable = self.model.register_rv(
                effects(centre, self._roots[key], anchor, self._variances),
                name,
                dims=tuple(coords),
                default_transform=Standardising(elimination.evidence(key)),
            )
            shifts.append((variable - centre).flatten())
            for k, column in enumerate(grouping.matrix.T):
                share = variable[:, k][grouping.codes]
                at[grouping.predictor] += share if (column == 1).all() else share * column
        return at
