"""Choose the coordinates that give a model the most effective draws a second."""

from pymc_cmp.regression.bayes.coordinates.base import Centre, Coordinates
from pymc_cmp.regression.bayes.coordinates.elimination import Elimination
from pymc_cmp.regression.bayes.coordinates.joint_normal import JointNormal
from pymc_cmp.regression.bayes.priors import BayesianModel


def coordinates_at(posterior: BayesianModel, centre: Centre) -> Coordinates:
    """Return the coordinates in which to sample a posterior, about a centre."""
    if posterior.design.structured:
        return JointNormal(posterior, centre)
    return Elimination(posterior, centre)
