"""Coordinates from the joint normal of the mean's coefficients and all the effects.

The likelihood is taken as normal at a centre. Its sum with the prior's precision is factored afresh
for each value of the hyperparameters, so the coordinates are non-centred where the counts say
little, and centred where they say much. Smooths and fields need this, as their effects are linked.
"""

from typing import Any, NamedTuple

import numpy as np
import pytensor
from scipy import sparse

from pymc_cmp._storage import State
from pymc_cmp.ops.patterns import Pattern, add_up, minimum_degree
from pymc_cmp.regression.bayes import triangles
from pymc_cmp.regression.bayes.approximation import normal_prior
from pymc_cmp.regression.bayes.bayesian_model import BayesianModel
from pymc_cmp.regression.bayes.coordinates import Bounds, Coordinates
from pymc_cmp.regression.bayes.dense import Rotation
from pymc_cmp.regression.bayes.elimination import Elimination, dispersion_power
from pymc_cmp.regression.bayes.fields import Graph
from pymc_cmp.regression.design import TrainingDesign
from pymc_cmp.regression.families import Family
from pymc_cmp.regression.terms.base import differencing
from pymc_cmp.regression.terms.dense import DenseField

# The most products in one factorisation: a tenth of a second, for each step of the sampler.
_MOST_WORK = 2e8
_NONE = np.empty((2, 0), np.intp)
COEFFICIENTS = ""
"""The key of the mean's coefficients among the terms."""


class Centre(NamedTuple):
    """The estimates at which to expand the likelihood, under some family."""

    family: Family
    estimates: np.ndarray


def expand(design: TrainingDesign, family: Family, estimates: np.ndarray) -> Centre | Elimination:
    """Return what a design's coordinates need. Groups alone have a quicker way, level by level."""
    return (
        Centre(family, estimates) if design.structured else Elimination(design, family, estimates)
    )


class Conditional(Coordinates, kind="regression.conditional"):
    """One variable's, given those before. The anchor is its triangle L, and L' times its mean."""

    def __init__(
        self, pattern: Pattern, graph: Graph | Rotation, order: np.ndarray, bounds: Bounds
    ) -> None:
        self.pattern, self.graph, self.order, self.bounds = pattern, graph, order, bounds
        self.dtype = pytensor.config.floatX

    def _state(self) -> State:
        return vars(self) | {"pattern": tuple(self.pattern), "graph": tuple(self.graph)}

    def _restore(self, state: State) -> None:
        kind = Graph if len(state["graph"]) == len(Graph._fields) else Rotation
        self.__dict__.update(state, pattern=Pattern(*state["pattern"]), graph=kind(*state["graph"]))

    def to_value(self, z: Any, *anchors: Any) -> tuple[Any, Any]:
        """Return the variable, and the log determinant of the map."""
        root, centre = anchors[0][: -z.size], anchors[0][-z.size :]
        nodes = self.pattern.solve(root, z.flatten() + centre, True)[np.argsort(self.order)]
        value, volume = self.bounds.to_value(self.graph.effects(nodes))
        volume += self.graph.log_volume
        return value.reshape(z.shape), volume - np.log(root[self.pattern.starts[:-1]]).sum()

    def from_value(self, value: Any, *anchors: Any) -> Any:
        """Return the coordinates."""
        root, centre, own = anchors[0][: -value.size], anchors[0][-value.size :], self.pattern
        nodes = self.graph.nodes(self.bounds.from_value(value.flatten()))[self.order]
        return (add_up(root * nodes[own.rows], own.columns, own.size) - centre).reshape(value.shape)


def _rotated(information: Any, span: slice, rotation: Rotation) -> Any:
    """Return the information with a dense field's nodes, whose own part is diagonal."""
    information, own = sparse.csr_array(information), np.zeros(information.shape[0])
    own[span] = information.diagonal()[span]
    links = information - sparse.diags_array(own)
    ends = sparse.eye_array(span.start), sparse.eye_array(len(own) - span.stop)
    turn, own[span] = sparse.block_diag([ends[0], rotation.axes, ends[1]]), rotation.information
    return turn.T @ (links @ turn) + sparse.diags_array(own)


class JointNormal:
    """The unknowns are eliminated from the largest sparse term to the coefficients.

    Attributes
    ----------
    keys : list of str
        The variables, in the reverse of that order, in which they are to be made.
    given : list of int
        The places of the coefficients that come before them all.
    """

    def __init__(self, source: BayesianModel, centre: Centre) -> None:
        design, free = source.design, source.blocks["mu"].free
        self._source, self._centre, terms = source, centre, design.random
        keys = sorted(terms, key=lambda key: (terms[key].is_smooth, -np.prod(terms[key].shape)))
        self._graphs = {key: Graph.of(terms[key]) for key in keys}
        self._graphs |= {COEFFICIENTS: Graph(len(free), _NONE, _NONE)} if free else {}
        self._orders = {key: minimum_degree(*x[:2]) for key, x in self._graphs.items()}
        ends = np.cumsum([0, *(x.size for x in self._graphs.values())])
        self._spans = dict(zip(self._graphs, map(slice, ends, ends[1:]), strict=False))
        self.keys, self._size = list(self._graphs)[::-1], ends[-1]
        self.given = [j for j in range(len(design.layout.names)) if j not in free]
        of_mean, of_rest = self._likelihood()
        self._rotations: dict[str, Rotation] = {}
        for key, theta in design.theta(centre.estimates).items():
            if isinstance(term := terms[key], DenseField):
                own = Rotation.of(term, theta, of_mean.diagonal()[self._spans[key]])
                self._rotations[key], of_mean = own, _rotated(of_mean, self._spans[key], own)
        self._maps = self._graphs | self._rotations
        self._prior_places([sparse.tril(x, format="coo") for x in (of_mean, of_rest)])

    def _jacobian(self, name: str) -> sparse.csr_array:
        """Return the derivative of a predictor by the unknowns."""
        design, parts = self._source.design, []
        for key, graph in self._graphs.items():
            if name != (design.random[key].predictor if key else "mu"):
                parts.append(sparse.csr_array((design.table.size, graph.size)))
                continue
            free = self._source.blocks["mu"].free
            z = design.random[key].z if key else design.predictors["mu"].matrix[:, free]
            z = sparse.csr_array(z) @ differencing(graph.size, graph.differences)
            parts.append(z[:, self._orders[key]])
        return sparse.hstack(parts, format="csr")

    def _likelihood(self) -> list[sparse.csr_array]:
        """Find its score, and return its information: by way of the mean, and of the rest."""
        design, (family, estimates) = self._source.design, self._centre
        at = design.at(estimates)
        rows = family.log_pmf(design.response, at, True, design.log_factorial)
        self._power = dispersion_power(design, family, at) if "phi" in at else 0.0
        without = np.zeros(len(estimates))
        without[self.given] = estimates[self.given]
        known, slices = design.without_latent().at(without), design.layout.slices
        self._pulls, self._scores, self._links, information = {}, {}, {}, []
        self._of_phi = np.zeros(len(design.layout.names))
        for name, predictor in design.predictors.items():
            if name == "phi":
                self._of_phi[slices[name]] = design.weights @ predictor.matrix / design.nobs
            jacobian = self._jacobian(name)
            weights = (-rows.second_by(name, name) * design.weights).clip(0)
            self._pulls[name] = pull = jacobian.T @ sparse.diags_array(weights)
            information.append(pull @ jacobian)
            self._scores[name] = jacobian.T @ (rows.first[name] * design.weights)
            self._scores[name] += pull @ np.broadcast_to(at[name] - known[name], weights.shape)
            by_other = {k: -rows.second_by(name, k) * design.weights for k in design.predictors}
            by_other[name] = weights
            if name == "mu":  # What the dispersion does to its score is in that score's scale.
                by_other["phi"] = np.zeros(len(weights))
            crossed = [x.matrix * by_other[k][:, None] for k, x in design.predictors.items()]
            self._links[name] = jacobian.T @ np.hstack(crossed)[:, self.given]
        return [information[0], sum(information[1:], sparse.csr_array(information[0].shape))]

    def _prior_places(self, information: list[sparse.coo_array]) -> None:
        """Find the pattern, and where each entry of each prior's precision goes in it."""
        source, pairs, entries, count = self._source, [], [], 0
        for key in filter(None, self.keys):
            graph, place = self._graphs[key], self._spans[key].start + np.argsort(self._orders[key])
            if key in source.design.groups:  # Every level has the same triangle.
                levels, width = source.design.groups[key].shape
                lower = np.array(np.tril_indices(width))
                own = (lower[:, None] + width * np.arange(levels)[:, None]).reshape(2, -1)
                which, size = np.tile(np.arange(lower.shape[1]), levels), lower.shape[1]
            else:
                own = np.hstack([[np.arange(graph.size)] * 2, graph.links])
                which, size = np.arange(own.shape[1]), own.shape[1] + 1
            pairs.append(place[own])
            entries.append(count + which)
            count += size
        block, (mean, sd) = source.blocks["mu"], normal_prior(source, "mu", self._nu())
        scaled = (block.mixing / sd[:, None])[np.ix_(block.free, block.free)]
        first, triangle = self._size - len(scaled), np.tril_indices(len(scaled))
        self._prior_score = np.r_[np.zeros(first), (mean / sd)[block.free] @ scaled]
        cells = [*(x.coords for x in information), first + np.array(triangle), np.hstack(pairs)]
        self._pattern = pattern = Pattern.of(self._size, *np.hstack(cells))
        if (np.diff(pattern.starts) ** 2).sum() / 2 > _MOST_WORK:
            raise ValueError(
                f"The {self._size:,} effects are linked too densely to sample. Use fit(), or a "
                "smooth in place of the largest field."
            )
        *places, of_priors = (pattern.places(*x) for x in cells)
        values, size = (
            [*(x.data for x in information), (scaled.T @ scaled)[triangle]],
            len(pattern.rows),
        )
        self._of_mean, *rest = (np.bincount(*x, size) for x in zip(places, values, strict=True))
        self._of_rest = sum(rest)
        ones = np.ones(len(of_priors))
        self._scatter = sparse.csr_array(
            (ones, (of_priors, np.concatenate(entries))), (size, count)
        )

    def _nu(self) -> float:
        phi = self._source.design.layout.split(self._centre.estimates).get("phi")
        return self._source.average_nu(phi)

    def factor(self, added: list[str], given: Any, *others: Any) -> tuple[Any, Any]:
        """Return the factor L of the precision, and L' times the mean.

        The others are the terms ``added`` to some predictors; then, in the order of the keys, each
        field's entries or each grouping's covariance factor.
        """
        design, priors = self._source.design, []
        for key, own in zip(filter(None, self.keys), others[len(added) :], strict=True):
            if key in design.groups:
                root = triangles.unpack(own, design.groups[key].shape[1])
                own = np.stack([x for row in triangles.inverse_square(root) for x in row])
            priors.append(self._rotations[key].entries(own) if key in self._rotations else own)
        scores, change = dict(self._scores), 0.0
        for name, term in zip(added, others, strict=False):
            scores[name] = scores[name] - self._pulls[name] @ (term * np.ones(design.table.size))
        if self.given:
            shifts = given - self._centre.estimates[self.given]
            change = self._of_phi[self.given] @ shifts
            for name in (name for name, x in self._links.items() if x.any()):
                scores[name] = scores[name] - self._links[name] @ shifts
        # The canonical form's log lam is proportional to nu.
        power = self._power + self._source.family.is_canonical
        score = scores.pop("mu") * np.exp(power * change) + sum(scores.values(), self._prior_score)
        for key, rotation in self._rotations.items():
            start, stop = self._spans[key].start, self._spans[key].stop
            parts = score[:start], rotation.axes.T @ score[start:stop], score[stop:]
            score = np.concatenate([x for x in parts if x.size])
        values = self._scatter @ np.concatenate(priors) + self._of_rest
        root = self._pattern.cholesky(values + self._of_mean * np.exp(self._power * change))
        return root, self._pattern.solve(root, root.tape.held(score))

    def anchor(self, root: Any, centre: Any, *before: Any) -> Any:
        """Return that of the next variable, given the values of those ``before`` it."""
        span, (rows, columns) = (
            self._spans[self.keys[len(before)]],
            (self._pattern.rows, self._pattern.columns),
        )
        is_own, centre = (span.start <= columns) & (columns < span.stop), centre[span]
        if len(links := np.flatnonzero(is_own & (rows >= span.stop))):
            pairs = [*zip(self.keys, before, strict=False)][::-1]
            known = np.concatenate([self._maps[k].nodes(x)[self._orders[k]] for k, x in pairs])
            products = root[links] * known[rows[links] - span.stop]
            centre = centre - add_up(products, columns[links] - span.start, centre.size)
        return np.concatenate([root[is_own & (rows < span.stop)], centre])

    def coordinates(self, key: str, bounds: Bounds | None = None) -> Conditional:
        """Return a variable's."""
        span, rows, columns = self._spans[key], self._pattern.rows, self._pattern.columns
        is_own = (span.start <= columns) & (rows < span.stop)
        starts = np.searchsorted(columns[is_own], np.arange(span.start, span.stop + 1))
        bounds = bounds or Bounds(*np.array([[-np.inf], [np.inf], [1]]))
        own = Pattern(starts, rows[is_own] - span.start)
        return Conditional(own, self._maps[key], self._orders[key], bounds)
