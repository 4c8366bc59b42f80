"""Coordinates for a model whose only latent terms are groupings, or that has none.

The parameters come first. The effects follow, one grouping after another and the most numerous
last. Each variable is standardised by its normal given those before it, with those after it
integrated out. All the linear algebra between levels is done once, at the centre; at any other
point the work is a small matrix for each level.
"""

from collections.abc import Mapping
from functools import partial

import numpy as np

from pymc_cmp.ops import taped
from pymc_cmp.regression.bayes.arrays import Array, join
from pymc_cmp.regression.bayes.coordinates.base import Centre, Coordinates, Step, Variables
from pymc_cmp.regression.bayes.coordinates.elimination_algebra import EliminatedGroups
from pymc_cmp.regression.bayes.coordinates.elimination_map import LevelMap
from pymc_cmp.regression.bayes.coordinates.parameters import (
    BlockNormal,
    ParameterWalk,
    block_order,
    straightened,
)
from pymc_cmp.regression.bayes.priors import BayesianModel


class Elimination(Coordinates):
    """Takes each grouping's effects level by level."""

    def __init__(self, posterior: BayesianModel, centre: Centre) -> None:
        super().__init__(posterior)
        self._gaussian = centre.gaussian
        self._groups = EliminatedGroups(posterior.design, centre.family, centre.estimates)

    def walk(self, variables: Variables, added: Mapping[str, Array]) -> None:
        coefficient_scores, effect_scores = self._scores_taken_by(added)
        self._add_parameters(variables, coefficient_scores)
        self._add_effects(variables, effect_scores)

    def _scores_taken_by(
        self, added: Mapping[str, Array]
    ) -> tuple[dict[str, Array], dict[str, Array]]:
        """Return what added terms take from the score of their predictors' unknowns.

        That is first for each predictor's coefficients, and then for each grouping's effects.
        """
        of_coefficients = {}
        of_effects = {}
        for name, term in added.items():
            *by_grouping, of_coefficients[name] = taped(partial(self._groups.scores, name), term)
            for key, score in zip(self._groups.order, by_grouping, strict=True):
                if self.posterior.design.groups[key].predictor == name:
                    of_effects[key] = score
        return of_coefficients, of_effects

    def _add_parameters(self, variables: Variables, scores: dict[str, Array]) -> None:
        grouped = {grouping.predictor for grouping in self.posterior.design.groups.values()}
        walk = ParameterWalk(self._gaussian, variables)
        for name in block_order(self.posterior):
            normal = walk.begin(name)
            if normal is not None and name in scores:
                normal = self._making_way(normal, scores[name][self.posterior.blocks[name].free])
            # In the canonical form phi comes before the sds, so it cannot follow them.
            if normal is not None and name in grouped and "sd" in variables.values:
                normal = self._widening(normal, variables.group_covariances.variances)
            walk.finish(name, normal)

    def _making_way(self, normal: BlockNormal, score: Array) -> BlockNormal:
        """Move coefficients by minus their score of an added term, times their covariance.

        That is their covariance given all other parameters, so this is generalised least squares.
        """
        root = self._gaussian.root
        precision = np.linalg.inv(root @ root.T)
        covariance_given_rest = np.linalg.inv(precision[np.ix_(normal.places, normal.places)])
        move = -(score @ covariance_given_rest)
        moved = normal._replace(start=normal.start + move)
        return moved.following(move, np.eye(len(normal.places)))

    def _widening(self, normal: BlockNormal, variances: Array) -> BlockNormal:
        """Have coefficients spread as the variances of the effects that they compete with grow."""
        on_own_scale = normal.bounds.slope(normal.centre)[:, None] * normal.root
        rotation, (noise, marginalised) = self._groups.noncentring(normal.places, on_own_scale)
        # The earlier conditioning values move only the mean, and the variances only the spread.
        by_conditioning = np.hstack([np.zeros_like(normal.drift), marginalised])
        widened = normal._replace(root=normal.root @ rotation, stretch=(noise, by_conditioning))
        return widened.following(variances, np.zeros_like(marginalised))

    def _add_effects(self, variables: Variables, scores: dict[str, Array]) -> None:
        posterior = self.posterior
        params = self._gaussian.params
        shifts = [
            straightened(posterior, name, variables.values[name] - params[posterior.spans[name]])
            for name in posterior.design.predictors
            if name in variables.values
        ]
        for key in self._groups.order:
            level_map = LevelMap(self._groups.evidence(key, has_score=key in scores))
            conditioning = level_map.conditioning(
                factor=variables.effects_prior(key),
                shifts=join([*shifts, scores[key]] if key in scores else shifts),
                variances=variables.group_covariances.variances,
            )
            start = self._groups.effects[key]
            variables.add_effects(key, Step(level_map, conditioning, start))
            shifts.append((variables.effects[key] - start).flatten())
