"""Write a regression as the variables of a PyMC model."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_cmp._private.pymc import change_dist_size
from pymc_cmp.distributions.weighted import weighted
from pymc_cmp.ops import taped
from pymc_cmp.regression.bayes import added, correlations, model_data, names
from pymc_cmp.regression.bayes import redraws as redraws
from pymc_cmp.regression.bayes.bayesian_model import BayesianModel, Gaussian
from pymc_cmp.regression.bayes.chain import Chain, join
from pymc_cmp.regression.bayes.coefficients import coefficients
from pymc_cmp.regression.bayes.coordinates import Coordinates
from pymc_cmp.regression.bayes.dense import dense_field
from pymc_cmp.regression.bayes.effects import effects
from pymc_cmp.regression.bayes.elimination import Elimination
from pymc_cmp.regression.bayes.fields import Graph, field
from pymc_cmp.regression.bayes.normal import Centre
from pymc_cmp.regression.terms.dense import DenseField


class Builder(Chain):
    """Adds to a ``model``, with a ``prefix`` before the name of each variable and dimension.

    Attributes
    ----------
    made : list of TensorVariable
        The random variables that the user's functions made.
    added : list of str
        The predictors that have a term of the user's.
    """

    def __init__(
        self,
        source: BayesianModel,
        around: Gaussian,
        elimination: Centre | Elimination,
        model: pm.Model | None = None,
        prefix: str = "",
    ) -> None:
        super().__init__(source, around, elimination)
        self.model, self._prefix = pm.Model(model=None) if model is None else model, prefix
        self.made: list[TensorVariable] = []
        self.added: list[str] = []

    def priors(self, terms: Mapping[str, TensorVariable] | None = None) -> pm.Model:
        """Add the parameters and the effects."""
        with self.model:
            self.walk(added.frozen(terms, self.model) if terms else None)
        return self.model

    def whole(self, add: Any = None, is_open: bool = True) -> pm.Model:
        """Add the counts too. Unless it ``is_open``, the rows are constants."""
        design, model = self.source.design, self.model
        self.added = list(terms := added.read(add, design, model))
        names.check_free(design, model, self._prefix)
        obs = self._dimension("obs", names.row_labels(design), is_borrowed=True)
        self.priors(terms)
        with model:
            arrays = model_data.arrays(self.source.spec, design)
            hold = partial(model_data.register, design, self._prefix)
            rows = hold(arrays) if is_open else {k: pt.constant(x) for k, x in arrays.items()}
            if is_open:
                model_data.register_record(self.source.spec, self._prefix)
            at, size = design.table.bounds | rows, model.dim_lengths[obs]
            for name in design.predictors:
                at[name] = self._predictor(name, rows)
                if name in terms:
                    term = terms[name] if terms[name].ndim else pt.full(size, terms[name])
                    title = self._prefix + names.added(design, name)
                    at[name] += pm.Deterministic(title, term, dims=obs)
                whole = pt.broadcast_to(at[name], (size,)).copy()
                whole.name = model.name_for(self._prefix + names.predictor(design, name))
                if is_open:
                    model.add_named_variable(whole, (obs,))
            kind, arguments = self.source.family.variable(at)
            name, counts = self._prefix + names.response_variable(design), rows["counts"]
            if "weights" not in rows:
                kind(name, **arguments, observed=counts, dims=obs)
                return model
            each = change_dist_size(kind.dist(**arguments), (size,))
            model.register_rv(weighted(each, rows["weights"]), name, observed=counts, dims=(obs,))
        return model

    def _predictor(self, name: str, rows: dict[str, TensorVariable]) -> TensorVariable:
        """Return a predictor with its effects; a scalar if all rows share it."""
        parts = [rows[key] for key in [f"offset_{name}"] if key in rows]
        if (values := self.values.get(name)) is not None:
            matrix = rows.get(f"matrix_{name}")
            parts.append(values[0] if matrix is None else pt.dot(matrix, values))
        for key, term in self.source.design.random.items():
            if term.predictor == name:
                own, codes, matrix = self.effects[key], rows[f"codes_{key}"], rows[f"columns_{key}"]
                if term.is_smooth:
                    parts.append(pt.dot(matrix, own[0]))
                elif term.shape[1] == 1:  # Vectors fuse with the rest of the sum.
                    parts.append(own[:, 0][codes] * matrix[:, 0])
                else:
                    parts.append((own[codes] * matrix).sum(axis=1))
        return sum(parts[1:], parts[0]) if parts else pt.constant(np.zeros(()))

    def _dimension(self, name: str, labels: Any, is_borrowed: bool = False) -> str:
        """Add a dimension. The user's own serves for the rows, whatever its labels."""
        if (name := self._prefix + name) not in self.model.coords or not is_borrowed:
            self.model.add_coord(name, labels)
        return name

    def _register(
        self, variable: TensorVariable, name: str, coords: dict[str, Any], coordinates: Coordinates
    ) -> TensorVariable:
        dims = tuple(self._dimension(*item) for item in coords.items()) or None
        name = self._prefix + name
        return self.model.register_rv(variable, name, dims=dims, default_transform=coordinates)

    def _made(self, name: str) -> TensorVariable:
        ((dim, labels), *_) = names.coords(self.source.design, name).items() or [("", [name])]
        parts, before = [], len(self.model.free_RVs)
        for prior in self.source.blocks[name].made:
            variable = f"prior_{names.storable([prior.key])[prior.key]}"
            own = [labels[j] for j in prior.positions]
            dims = self._dimension(dim if dim and own == labels else f"{variable}_term", own)
            parts.append(prior.create(self._prefix + variable, dims, self.model))
            if name == "sd":
                prior.require_positive(parts[-1])
        self.made += self.model.free_RVs[before:]
        return join(parts)

    def _parameters(
        self, name: str, made: Any, start: Any, coordinates: Coordinates, anchor: Any
    ) -> TensorVariable:
        source, design = self.source, self.source.design
        title, coords = names.variable(design, name), names.coords(design, name)
        if name == "corr":
            variable = correlations.correlations(
                start, source.covariances.sizes, anchor, source.etas
            )
            return self._register(variable, title, coords, coordinates)
        block = source.blocks[name]
        if block.free:
            mean, sd = source.default_prior(name, self._nu())
            mean, sd = mean[block.default], sd[block.default]
            if block.made:
                mean = mean - made @ block.mixing[np.ix_(block.default, block.made_positions)].T
            size = len(block.default)
            default = (
                pm.HalfNormal.dist(sd, shape=size)
                if name == "sd"
                else pm.Normal.dist(mean, sd, shape=size)
            )
            parts = [prior.fresh() for prior in block.given] + [default] * bool(size)
            sets = [prior.positions for prior in block.given] + [block.default] * bool(size)
            mixing = block.mixing[np.ix_(np.concatenate(sets), block.free)]
            variable = coefficients(start, mixing, anchor, [*map(len, sets)], parts)
            if not block.made:
                return self._register(variable, title, coords, coordinates).flatten()
            [(dim, labels)] = coords.items()
            own = {f"other_{dim}": [labels[j] for j in block.free]}
            made = join([made, self._register(variable, f"other_{title}", own, coordinates)])
        whole = made[np.argsort(block.made_positions + block.free)]
        dims = tuple(self._dimension(*item) for item in coords.items()) or None
        whole = pm.Deterministic(self._prefix + title, whole if dims else whole[0], dims=dims)
        return whole.flatten()

    def _nu(self) -> Any:
        if not (self.source.family.is_canonical and "phi" in self.values):
            return self.source.average_nu()
        return taped(self.source.average_nu, self.values["phi"])

    def _effects(
        self, key: str, centre: np.ndarray, coordinates: Coordinates, *anchors: Any
    ) -> TensorVariable:
        name, coords = names.effects(self.source.design)[key]
        return self._register(effects(centre, *anchors), name, coords, coordinates)

    def _field(
        self, key: str, centre: np.ndarray, coordinates: Coordinates, entries: Any, anchor: Any
    ) -> TensorVariable:
        name, coords = names.effects(self.source.design)[key]
        if isinstance(term := self.source.design.random[key], DenseField):
            variable = dense_field(centre, entries[0], term.symbolic_root(entries), anchor)
        else:
            variable = field(centre, Graph.of(term), entries, anchor)
        return self._register(variable, name, coords, coordinates)
