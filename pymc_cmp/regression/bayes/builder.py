"""Write a regression as a PyMC model.

Each variable's coordinates follow the variables before it. Any sds and correlations come first;
then the coefficients, from the last predictor to the first; and then the effects.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from pytensor.tensor import TensorVariable

from pymc_cmp.regression.bayes import correlations, names, triangles
from pymc_cmp.regression.bayes.bayesian_model import BayesianModel, Gaussian
from pymc_cmp.regression.bayes.coefficients import (
    Affine,
    PartialNoncentring,
    Whitening,
    coefficients,
)
from pymc_cmp.regression.bayes.effects import Standardising, effects
from pymc_cmp.regression.bayes.elimination import Elimination
from pymc_cmp.regression.bayes.priors import Block


class Builder:
    """One PyMC model under construction, which starts at the centre of ``around``.

    Unless it is ``for_sampling`` it has only the priors of the parameters, and is not whitened.
    Sampling a model with group effects needs their ``elimination``.

    Attributes
    ----------
    model : pymc.Model
    variables : dict
        Those of the predictors that have coefficients, and any ``"sd"`` and ``"corr"``.
    spans : dict
        The place of each in ``around``.
    """

    def __init__(
        self,
        source: BayesianModel,
        around: Gaussian,
        elimination: Elimination | None = None,
        for_sampling: bool = True,
    ) -> None:
        self._source, self._around, self._elimination = source, around, elimination
        self._params, self._slopes = around.params, around.bounds.slope(around.centre)
        design, covariances, self._is_white = source.design, source.covariances, for_sampling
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
            if design.groups:
                self._covariances(nu)
            for name in reversed(design.predictors):
                if name not in early:
                    self._coefficients(name, nu)
            if for_sampling:
                at = {name: self._linear(name) for name in design.predictors}
                self._observe(self._with_effects(at, elimination) if elimination else at)

    def _linear(self, name: str) -> TensorVariable:
        """Return a predictor without its group effects; a scalar if all rows share it."""
        predictor, values = self._source.design.predictors[name], self.variables.get(name)
        offset = predictor.offset[0] if predictor.is_shared else predictor.offset
        if values is None:
            return pt.constant(offset)
        if values.ndim:
            values = values[0] if predictor.is_shared else pt.dot(predictor.matrix, values)
        return values + offset if offset.any() else values

    def _affine(self, name: str) -> tuple[Affine | None, Any]:
        """Return the approximation given the variables so far, and their shifts as its anchor."""
        if not self._is_white:
            return None, 0.0
        places, span = np.arange(len(self._params)), self.spans[name]
        before = [j for other in self._shifts for j in places[self.spans[other]]]
        if self._source.family.is_orthogonal and not self._elimination:
            before = []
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

    def _variable(
        self, block: Block, default: Any, start: np.ndarray, anchor: Any
    ) -> TensorVariable:
        """Join the priors that were given with the default one of the rest."""
        parts = [prior.fresh() for prior in block.given] + [default] * bool(block.default)
        groups = [prior.positions for prior in block.given] + [block.default] * bool(block.default)
        mixing = block.mixing[np.concatenate(groups)]
        return coefficients(start, mixing, anchor, [*map(len, groups)], parts)

    def _coefficients(self, name: str, nu: Any) -> None:
        if name not in self.spans:
            return
        source, design, span = self._source, self._source.design, self.spans[name]
        (affine, anchor), widening = self._affine(name), None
        is_grouped = any(g.predictor == name for g in design.groups.values())
        if affine and self._elimination and is_grouped and self._variances is not None:
            assert affine.drift is not None
            natural = self._slopes[span, None] * affine.root
            rotation, noise, marginalised = self._elimination.noncentring(span, natural)
            anchor = pt.concatenate([anchor, self._variances])
            widening = noise, np.hstack([np.zeros_like(affine.drift), marginalised])
            drift = np.hstack([affine.drift, np.zeros_like(marginalised)])
            affine = Affine(affine.centre, affine.root @ rotation, drift)
        start, bounds, block = self._params[span], self._around.bounds[span], source.blocks[name]
        if not (dim := names.dimension(design, name)):
            start, bounds, affine = start.reshape(()), bounds[0], affine and affine.scalar()
        transform = Whitening(affine, bounds) if affine else bounds
        if widening:
            transform = PartialNoncentring(transform, *widening)
        mean, sd = (values[block.default] for values in source.default_normal(name, nu))
        default = pm.Normal.dist(mean, sd, shape=len(block.default))
        variable = self._variable(block, default, start, anchor)
        coords = {dim: design.predictors[name].columns} if dim else {}
        self._keep(name, self._register(variable, names.variable(design, name), coords, transform))

    def _covariances(self, nu: Any) -> None:
        source, span, (affine, anchor) = self._source, self.spans["sd"], self._affine("sd")
        block, bounds = source.covariance_priors.sds, self._around.bounds[span]
        labels = names.covariance_labels(source.covariances)
        scales = source.default_scales(nu)[block.default]
        default = pm.HalfNormal.dist(scales, shape=len(block.default))
        variable = self._variable(block, default, self._params[span], anchor)
        transform = Whitening(affine, bounds) if affine else bounds
        self._keep("sd", self._register(variable, "sd", dict([labels["sd"]]), transform))
        if "corr" in self.spans:
            self._correlations(dict([labels["corr"]]))
        self._factors = source.covariances.factors(self.variables["sd"], self.variables.get("corr"))
        self._variances = pt.stack(
            [
                x
                for factor in self._factors.values()
                for row in triangles.square(factor)
                for x in row
            ]
        )

    def _correlations(self, coords: dict[str, Any]) -> None:
        source, span, (affine, anchor) = self._source, self.spans["corr"], self._affine("corr")
        sizes = source.covariances.sizes
        start = np.array(correlations.from_partial(np.tanh(self._params[span]), sizes))
        variable = correlations.correlations(start, sizes, anchor, source.covariance_priors.etas)
        vine = correlations.Vine(sizes, affine and Whitening(affine, self._around.bounds[span]))
        self.variables["corr"] = self._register(variable, "corr", coords, vine)

    def _register(
        self, variable: TensorVariable, name: str, coords: dict[str, Any], transform: Any
    ) -> TensorVariable:
        self.model.add_coords(coords)
        dims = tuple(coords) or None
        return self.model.register_rv(variable, name, dims=dims, default_transform=transform)

    def _with_effects(
        self, at: dict[str, TensorVariable], elimination: Elimination
    ) -> dict[str, TensorVariable]:
        """Add every grouping's effects to the model, and to the predictors."""
        design = self._source.design
        shifts = [self._shifts[name] for name in design.predictors if name in self._shifts]
        for key in elimination.order:
            grouping, centre = design.groups[key], elimination.effects[key]
            anchor = pt.concatenate(shifts) if shifts else np.empty(0)
            variable = self._register(
                effects(centre, self._factors[key], anchor, self._variances),
                *names.effects(design)[key],
                Standardising(elimination.evidence(key)),
            )
            shifts.append((variable - centre).flatten())
            for k, column in enumerate(grouping.matrix.T):
                share = variable[:, k][grouping.codes]
                at[grouping.predictor] += share if (column == 1).all() else share * column
        return at

    def _observe(self, at: dict[str, TensorVariable]) -> None:
        design, family = self._source.design, self._source.family
        name, counts = names.response_variable(design), design.response.astype(np.int64)
        kind, arguments = family.variable(design.table.bounds | at)
        kind(name, **arguments, observed=counts, dims="obs")
        if design.is_weighted:
            # On stand-ins, as PyMC derives a censored logp from a copy of all the variables.
            blanks = {key: value.type() for key, value in at.items()}
            kind, arguments = family.variable(design.table.bounds | blanks)
            each = pm.logp(kind.dist(**arguments), counts)
            each = graph_replace(each, {blanks[key]: at[key] for key in at}, strict=False)
            # Not a product: 0 times -inf would be NaN.
            extra = pt.switch(design.weights > 1, each, 0) * (design.weights - 1)
            pm.Potential(f"{name}_repeats", extra.sum())
