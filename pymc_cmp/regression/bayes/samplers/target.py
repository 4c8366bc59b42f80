"""The posterior as the density of one vector z, which is what NUTS moves.

    log p(z | y) = log p(z) + Σ_i w_i log p(y_i | η_i(z)) + constant

The prior and the predictors η come from one tape. So the graph has a dozen nodes, and all that
differs between two models of a family is in three arrays: the tape's code, its data, and the rows.
"""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor
from pytensor.compile import SharedVariable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.scalar import GammaLn
from pytensor.tensor import TensorVariable

from pymc_cmp.regression.bayes.arrays import Array, evaluate
from pymc_cmp.regression.bayes.coordinates import Coordinates, Variables
from pymc_cmp.regression.bayes.density import Points, TapedPrior
from pymc_cmp.regression.bayes.rows import linear_predictor, row_arrays

VECTOR = "parameters"
"""The name under which a sampler stores z."""


class LogDensity(NamedTuple):
    """The graph of the log density, and all that it reads of one model."""

    value: TensorVariable
    arrays: list[SharedVariable]


class Target:
    """A posterior in some coordinates.

    Attributes
    ----------
    posterior : BayesianModel
    size : int
        The length of z.
    """

    def __init__(self, coordinates: Coordinates) -> None:
        self.posterior = coordinates.posterior
        self.size = coordinates.size
        self._prior = TapedPrior(coordinates, _predictors)

    def points(self, draws: np.ndarray) -> Points:
        """Return the parameters and the effects at an array of vectors z, along its last axis."""
        return self._prior.points(draws)

    def log_density(self, z: TensorVariable) -> LogDensity:
        """Return the log density of z and the counts."""
        design = self.posterior.design
        log_prior, predictors = self._prior.graph(z)

        columns = {"counts": design.response}
        at = {}
        for role, bound in design.table.bounds.items():
            if len(bound) > 1:
                columns[role] = bound
            else:
                at[role] = bound[0]
        if design.is_weighted:
            columns["weights"] = design.weights
        # Its shape is (columns, rows), so `rows[j]` is one of the columns.
        rows = pytensor.shared(np.array(list(columns.values())), "rows")
        at |= {key: rows[j] for j, key in enumerate(columns)}

        # On placeholders, as PyMC derives a censored logp from a copy of all that it depends on.
        placeholders = [predictor.type() for predictor in predictors]
        at |= dict(zip(design.predictors, placeholders, strict=True))
        distribution, arguments = self.posterior.family.variable(at)
        log_pmf = pm.logp(distribution.dist(**arguments), at["counts"])
        log_pmf = _with_log_factorials_held(log_pmf, rows)
        actual = dict(zip(placeholders, predictors, strict=True))
        log_pmf = graph_replace(log_pmf, actual, strict=False)

        total = log_prior + (log_pmf * at.get("weights", 1)).sum()
        return LogDensity(total, [self._prior.code, self._prior.data, rows])


def _predictors(variables: Variables) -> list[Array]:
    """Return each predictor on the training rows. One that they all share has a single value."""
    spec = variables.posterior.spec
    design = spec.design
    rows = row_arrays(spec, design)
    for name, predictor in design.predictors.items():
        if predictor.is_shared and f"offset_{name}" in rows:
            rows[f"offset_{name}"] = predictor.offset[:1]
    return [
        linear_predictor(design, name, rows, variables.values, variables.effects)
        for name in design.predictors
    ]


def _with_log_factorials_held(graph: TensorVariable, rows: SharedVariable) -> TensorVariable:
    """Append each gammaln of the counts to the rows, so that no gradient has to compute it."""
    held = {}
    for variable in ancestors([graph]):
        if _is_gammaln_of(variable, rows):
            rows.set_value(np.vstack([rows.get_value(), evaluate(variable)]))
            held[variable] = rows[len(rows.get_value()) - 1]
    return graph_replace(graph, held, strict=False)


def _is_gammaln_of(variable: TensorVariable, rows: SharedVariable) -> bool:
    """Tell whether a variable is a vector of gammaln, of nothing but the rows and constants."""
    node = variable.owner
    if node is None or not isinstance(getattr(node.op, "scalar_op", None), GammaLn):
        return False
    sources = {
        source
        for source in ancestors([variable])
        if source.owner is None and not hasattr(source, "data")
    }
    return sources == {rows} and variable.ndim == 1
