"""Coordinates for the parameters alone, which only free them from their bounds."""

from collections.abc import Mapping

import numpy as np

from pymc_cmp.regression.bayes.arrays import Array
from pymc_cmp.regression.bayes.coordinates.base import Coordinates, Gaussian, Variables
from pymc_cmp.regression.bayes.coordinates.parameters import BlockNormal, block_order
from pymc_cmp.regression.bayes.priors import BayesianModel


class Unconstrained(Coordinates):
    """z is the free scale of a `Gaussian`. There are no effects: its user integrates them out."""

    def __init__(self, posterior: BayesianModel, gaussian: Gaussian) -> None:
        super().__init__(posterior)
        self._gaussian = gaussian

    @property
    def size(self) -> int:
        return self.posterior.design.layout.size

    def walk(self, variables: Variables, added: Mapping[str, Array]) -> None:
        for name in block_order(self.posterior):
            span = self.posterior.spans[name]
            places = list(range(span.start, span.stop))
            standard = BlockNormal(
                places,
                start=self._gaussian.params[places],
                bounds=self._gaussian.bounds[places],
                centre=np.zeros(len(places)),
                root=np.eye(len(places)),
                drift=np.empty((len(places), 0)),
                conditioning=[],
            )
            variables.add_parameters(name, standard.step(self.posterior, name))
