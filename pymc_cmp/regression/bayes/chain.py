"""The order of a regression's variables, and how each one's coordinates follow those before it.

The latent terms' parameters come first; then the coefficients, from the last predictor to the
first; and then the effects. A `Chain` works on PyTensor's tensors and on traced arrays alike.
"""

from abc import ABC, abstractmethod
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_cmp.ops import taped
from pymc_cmp.regression.bayes import correlations, names
from pymc_cmp.regression.bayes.bayesian_model import BayesianModel, Gaussian
from pymc_cmp.regression.bayes.coordinates import (
    Affine,
    Coordinates,
    PartialNoncentring,
    Whitening,
)
from pymc_cmp.regression.bayes.effects import Standardising
from pymc_cmp.regression.bayes.elimination import Elimination
from pymc_cmp.regression.bayes.fields import entries_of
from pymc_cmp.regression.bayes.normal import COEFFICIENTS, Centre, JointNormal


def join(parts: list[Any]) -> Any:
    """Put some vectors end to end."""
    is_tensor = any(isinstance(x, Variable) for x in parts)
    return (pt.concatenate if is_tensor else np.concatenate)(parts or [np.empty(0)])


class Chain(ABC):
    """Makes each variable in turn, starting at the centre of ``around``.

    Without an ``elimination`` it has only the parameters, in the coordinates of ``around``.

    Attributes
    ----------
    values : dict
        A vector for each predictor that has coefficients, and for any ``"sd"``, ``"corr"`` and so
        on.
    effects : dict
        Each term's, levels by columns.
    """

    def __init__(
        self, source: BayesianModel, around: Gaussian, elimination: Centre | Elimination | None
    ) -> None:
        self.source, self._around = source, around
        self._elimination = elimination if isinstance(elimination, Elimination) else None
        self._centre = elimination if isinstance(elimination, Centre) else None
        self.start, self._slopes = around.params, around.bounds.slope(around.centre)
        self.values: dict[str, Any] = {}
        self.effects: dict[str, Any] = {}
        # The parameters so far, and how far they are from the centre.
        self._places, self._shifts = list[int](), list[Any]()
        self._variances: Any = None

    @abstractmethod
    def _parameters(self, name: str, made: Any, start: Any, coordinates: Any, anchor: Any) -> Any:
        """Return a block's vector, given the part of it that the user's functions ``made``."""

    @abstractmethod
    def _effects(
        self, key: str, centre: np.ndarray, coordinates: Coordinates, *anchors: Any
    ) -> Any:
        """Return a grouping's effects."""

    @abstractmethod
    def _field(
        self, key: str, centre: np.ndarray, coordinates: Coordinates, entries: Any, anchor: Any
    ) -> Any:
        """Return the effects of a smooth or a field."""

    def _made(self, name: str) -> Any:
        """Return the parameters of a block whose priors are functions."""
        raise NotImplementedError

    def walk(self, added: dict[str, Any] | None = None) -> None:
        """Make all the variables. They make way for what is ``added`` to the training rows."""
        source, design, elimination = self.source, self.source.design, self._elimination
        self._scores, of_effects = dict[str, Any](), dict[str, list[Any]]()
        for name, term in added.items() if added and elimination else ():
            assert elimination
            *each, self._scores[name] = taped(partial(elimination.scores, name), term)
            pairs = zip(elimination.order, each, strict=True)
            of_effects |= {key: [x] for key, x in pairs if design.groups[key].predictor == name}
        # A prior that is tied to nu has to come after it.
        early = ["phi"] if source.family.is_canonical else []
        for name in dict.fromkeys(
            [*early, *source.covariances.spans, *reversed(design.predictors)]
        ):
            if name == "corr" and design.groups:
                self._covariances()
            elif name == "mu" and self._centre:
                self._jointly(self._centre, added or {})
            elif name in source.spans:
                self._block(name)
        if not elimination:
            return
        spans = ((name, source.spans[name]) for name in design.predictors if name in self.values)
        shifts = [self.values[name] - self.start[span] for name, span in spans]
        for key in elimination.order:
            centre, score = elimination.effects[key], of_effects.get(key, [])
            coordinates = Standardising(elimination.evidence(key, bool(score)))
            anchors = self._factors[key], join(shifts + score), self._variances
            self.effects[key] = self._effects(key, centre, coordinates, *anchors)
            shifts.append((self.effects[key] - centre).flatten())

    def _jointly(self, centre: Centre, added: dict[str, Any]) -> None:
        """Make the mean's coefficients and all the effects, from their joint normal."""
        source, design, block = self.source, self.source.design, self.source.blocks["mu"]
        normal, made = JointNormal(source, centre), self._made("mu") if block.made else None
        given = [] if made is None else [made[np.argsort(block.made_positions)]]
        given += [self.values[name] for name in design.predictors if name in self.values]
        priors = {
            key: self._factors[key]
            if key in design.groups
            else entries_of(
                design.random[key], source.covariances.hyperparameters(key, self.values)
            )
            for key in filter(None, normal.keys)
        }
        arguments = join(given), *added.values(), *priors.values()
        known, starts = (
            [*taped(partial(normal.factor, [*added]), *arguments)],
            design.effects(centre.estimates),
        )
        if block.made and not block.free:
            self.values["mu"] = self._parameters("mu", made, None, None, None)
        for key in normal.keys:
            anchor = taped(normal.anchor, *known)
            if key == COEFFICIENTS:
                own = normal.coordinates(key, self._around.bounds[block.free])
                self.values["mu"] = self._parameters(
                    "mu", made, self.start[block.free], own, anchor
                )
                known.append(self.values["mu"][block.free])
                continue
            parts = key, starts[key], normal.coordinates(key), priors[key], anchor
            is_grouping = key in design.groups
            self.effects[key] = (
                self._effects(*parts, np.empty(0)) if is_grouping else self._field(*parts)
            )
            known.append(self.effects[key])

    def _affine(self, places: list[int]) -> Affine:
        """Return the approximation given the parameters so far, whose shifts are its anchor."""
        centre, before = self._around.centre[places], self._places
        if not (self._elimination or self._centre):
            return Affine(0 * centre, np.eye(len(places)))
        source = self.source
        if source.family.is_orthogonal and not (source.design.random or source.has_made_priors):
            before = []
        root, k = np.linalg.qr(self._around.root[before + places].T, mode="r").T, len(before)
        if not before:
            return Affine(centre, root)
        # By the variables' own values: a free coordinate runs on where an sd has all but stopped.
        drift = np.linalg.solve(root[:k, :k].T, root[k:, :k].T).T / self._slopes[before]
        return Affine(centre, root[k:, k:], drift)

    def _block(self, name: str) -> None:
        """Make a predictor's coefficients, or the sds."""
        source, first, made = self.source, self.source.spans[name].start, None
        if (block := source.blocks[name]).made:
            made, places = self._made(name), [first + j for j in block.made_positions]
            self._places = self._places + places
            self._shifts.append(made - self.start[places])
        places = [first + j for j in block.free]
        if not places:
            self.values[name] = self._parameters(name, made, None, None, None)
            return
        (centre, root, drift), start = self._affine(places), self.start[places]
        anchors, drifts = ([], []) if drift is None else ([*self._shifts], [drift])
        if name in self._scores:
            # They give up their own part of the added term, by generalised least squares.
            precision = np.linalg.inv(self._around.root @ self._around.root.T)
            given_rest = np.linalg.inv(precision[np.ix_(places, places)])
            start = start - self._scores[name][block.free] @ given_rest
            anchors.append(start - self.start[places])
            drifts.append(np.eye(len(places)))
        marginalised, is_scalar = None, names.dimension(source.design, name) is None
        is_grouped = any(g.predictor == name for g in source.design.groups.values())
        if self._elimination and is_grouped and self._variances is not None:
            natural = self._slopes[places, None] * root
            rotation, noise, marginalised = self._elimination.noncentring(places, natural)
            root, anchors = root @ rotation, [*anchors, self._variances]
            drifts.append(np.zeros_like(marginalised))
        affine = Affine(centre, root, np.hstack(drifts) if drifts else None)
        coordinates: Any = Whitening(affine, self._around.bounds[places])
        if is_scalar:
            coordinates = Whitening(affine.scalar(), self._around.bounds[places[0]])
        if marginalised is not None:
            others = np.zeros((len(places), sum(x.shape[1] for x in drifts[:-1])))
            coordinates = PartialNoncentring(coordinates, noise, np.hstack([others, marginalised]))
        own = start[0] if is_scalar else start
        self.values[name] = self._parameters(name, made, own, coordinates, join(anchors))
        shift = (self.values[name][block.free] if block.made else self.values[name]) - start
        if self._centre and name in source.covariances.spans:  # Their ridges are straight in logs.
            free = taped(self._around.bounds[places].from_value, shift + start)
            shift = (free - self._around.centre[places]) * self._slopes[places]
        if name == "phi" and source.family.is_canonical and is_scalar:
            shift = taped(np.expm1, shift)  # All else is proportional to nu.
        self._places, self._shifts = self._places + places, [*self._shifts, shift]

    def _covariances(self) -> None:
        """Make any correlations, and from them and the sds each grouping's covariance."""
        covariances = self.source.covariances
        if span := self.source.spans.get("corr"):
            places, sizes = list(range(span.start, span.stop)), covariances.sizes
            white = Whitening(self._affine(places), self._around.bounds[places])
            start = np.array(correlations.from_partial(np.tanh(self.start[places]), sizes))
            vine = correlations.Vine(sizes, white)
            self.values["corr"] = self._parameters("corr", None, start, vine, join(self._shifts))
        sd, corr = self.values["sd"], self.values.get("corr", np.empty(0))
        *factors, self._variances = taped(covariances.packed, sd, corr)
        self._factors = dict(zip(self.source.design.groups, factors, strict=True))
