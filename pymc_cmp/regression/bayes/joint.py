"""A regression's whole density as a function of one vector, on one tape.

All that differs between two models of a family is then data, so they share what was compiled.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.scalar import GammaLn
from pytensor.tensor import TensorVariable

from pymc_cmp.ops.taped import Forward
from pymc_cmp.ops.tracing import Tape, run
from pymc_cmp.regression.bayes import dense, effects
from pymc_cmp.regression.bayes.bayesian_model import BayesianModel, Gaussian
from pymc_cmp.regression.bayes.chain import Chain, join
from pymc_cmp.regression.bayes.coefficients import evaluate
from pymc_cmp.regression.bayes.coordinates import Coordinates
from pymc_cmp.regression.bayes.elimination import Elimination
from pymc_cmp.regression.bayes.fields import Graph
from pymc_cmp.regression.bayes.normal import Centre
from pymc_cmp.regression.terms.dense import DenseField


class Joint(Chain):
    """The vector is laid out as the estimates are. It is 0 at the centre, given an elimination.

    Attributes
    ----------
    size : int
    shared : list of SharedVariable
        All that a graph reads of this model.
    """

    def __init__(
        self,
        source: BayesianModel,
        around: Gaussian,
        elimination: Centre | Elimination | None = None,
    ) -> None:
        super().__init__(source, around, elimination)
        layout = source.design.layout
        self.size = max([layout.size, *(x.stop for x in layout.effects.values() if elimination)])
        self._tape, self._volume, self._log_effects = Tape((self.size,)), 0.0, 0.0
        self._dense: list[tuple[DenseField, Any, Any]] = []  # Their densities are off the tape.
        with np.errstate(all="ignore"):
            self.walk()

    def _parameters(
        self, name: str, made: Any, start: Any, coordinates: Coordinates, anchor: Any
    ) -> Any:
        z = self._tape.inputs[0][self.source.spans[name]].reshape(np.shape(start))
        value, volume = coordinates.to_value(z, anchor)
        self._volume += volume
        return value.flatten()

    def _effects(
        self, key: str, centre: np.ndarray, coordinates: Coordinates, *anchors: Any
    ) -> Any:
        value = self._moved(key, coordinates, *(centre, *anchors)[coordinates.anchors])
        self._log_effects += effects.log_density(value, anchors[0])
        return value

    def _field(
        self, key: str, centre: np.ndarray, coordinates: Coordinates, entries: Any, anchor: Any
    ) -> Any:
        value = self._moved(key, coordinates, anchor)
        if isinstance(term := self.source.design.random[key], DenseField):
            self._dense.append((term, entries, value))
        else:
            self._log_effects += Graph.of(term).log_density(value, entries)
        return value

    def _moved(self, key: str, coordinates: Coordinates, *anchors: Any) -> Any:
        design = self.source.design
        z = self._tape.inputs[0][design.layout.effects[key]].reshape(design.random[key].shape)
        value, volume = coordinates.to_value(z, *anchors)
        self._log_effects += volume
        return value

    def _predictor(self, name: str) -> Any:
        design, values = self.source.design, self.values.get(name, np.empty(0))
        predictor = design.predictors[name]
        if predictor.is_shared:
            total = values + predictor.offset[:1] if values.size else predictor.offset[:1]
        else:
            total = predictor.matrix @ values if values.size else 0
            total += predictor.offset if predictor.offset.any() or not values.size else 0
        for key, term in design.random.items():
            if term.predictor == name:
                own = self.effects[key]
                if term.shape[1] == 1 and (term.matrix == 1).all():
                    total = total + own[term.codes, 0]
                else:
                    total = total + term.z @ own.flatten()
        return total

    def graph(
        self, z: TensorVariable, others: list[Any], jacobian: bool = True
    ) -> tuple[TensorVariable, list[TensorVariable]]:
        """Return the log prior density of the vector, and some other traced vectors as tensors."""
        source, tape = self.source, self._tape
        known = sum(source.log_defaults(self.values).values()) + self._log_effects
        given = source.given_values(self.values)
        outputs = [known + self._volume if jacobian else known, *others, *(x for *_, x in given)]
        traced = [tape.held(x) for x in (*outputs, *(x for own in self._dense for x in own[1:]))]
        self._program = code, data = tape.finish(traced)
        self.shared = [pytensor.shared(code, "code"), pytensor.shared(data, "data")]
        op = Forward([*(1 if x.size == 1 else None for x in traced), None])
        first, *rest, _ = op(*self.shared, z)
        later = iter(rest[len(others) :])
        logps = [pm.logp(prior.dist, next(later)).sum() for _, prior, _ in given]
        for (term, *_), values, own in zip(self._dense, later, later, strict=True):
            logps.append(dense.log_density(own, values[0], term.symbolic_root(values)))
        return sum(logps, first[0]), rest[: len(others)]

    def parameters(self) -> Any:
        """Return the coefficients and θ."""
        values = self.values
        parts = [values[name] for name in self.source.design.predictors if name in values]
        if "sd" in values:
            parts.append(np.stack(self.source.covariances.theta(values)))
        return join(parts)

    def log_posterior(self, z: TensorVariable) -> TensorVariable:
        """Return the log density of the vector and the counts."""
        design, bounds = self.source.design, self.source.design.table.bounds
        prior, predictors = self.graph(z, [*map(self._predictor, design.predictors)])
        columns = {"counts": design.response} | {k: x for k, x in bounds.items() if len(x) > 1}
        columns |= {"weights": design.weights} if design.is_weighted else {}
        rows = pytensor.shared(np.array(list(columns.values())), "rows")
        at = {k: x[0] for k, x in bounds.items()} | {key: rows[j] for j, key in enumerate(columns)}
        # On stand-ins, as PyMC derives a censored logp from a copy of all that it depends on.
        blanks = [x.type() for x in predictors]
        at |= dict(zip(design.predictors, blanks, strict=True))
        kind, arguments = self.source.family.variable(at)
        each = _with_log_factorials(pm.logp(kind.dist(**arguments), at["counts"]), rows)
        each = graph_replace(each, dict(zip(blanks, predictors, strict=True)), strict=False)
        self.shared.append(rows)
        return prior + (each * at.get("weights", 1)).sum()

    def at(self, draws: np.ndarray) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """Return the `values` and the `effects` at an array of vectors."""
        traced = [*self.values.values(), *self.effects.values()]
        addresses = np.concatenate([x.addresses.ravel() for x in traced])
        found = np.empty((*draws.shape[:-1], len(addresses)))
        for index in np.ndindex(draws.shape[:-1]):
            found[index] = run(*self._program, draws[index])[addresses]
        parts = iter(np.split(found, np.cumsum([x.size for x in traced]), axis=-1))
        values, own = (
            {key: next(parts).reshape(*draws.shape[:-1], *x.shape) for key, x in part.items()}
            for part in (self.values, self.effects)
        )
        return values, own


def _with_log_factorials(graph: TensorVariable, rows: Any) -> TensorVariable:
    """Hold each gammaln of the counts among the rows, so that no gradient has to find it."""
    found = {}
    for x in ancestors([graph]):
        if isinstance(getattr(x.owner and x.owner.op, "scalar_op", None), GammaLn):
            roots = {root for root in ancestors([x]) if not (root.owner or hasattr(root, "data"))}
            if roots == {rows} and x.ndim == 1:
                rows.set_value(np.vstack([rows.get_value(), evaluate(x)]))
                found[x] = rows[len(rows.get_value()) - 1]
    return graph_replace(graph, found, strict=False)
