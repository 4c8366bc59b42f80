"""Choose the coordinates that give a model the most effective draws a second.

`JointNormal` serves any model, but it factors a sparse matrix at each step of the sampler. With
groupings alone `Elimination` most often needs no more steps, and each is cheaper. docs/sampler.md
has the measurements, which ``python -m tests.benchmarks.mixed_sampling`` repeats.
"""

from pymc_cmp.regression.bayes.coordinates.base import Centre, Coordinates
from pymc_cmp.regression.bayes.coordinates.elimination import Elimination
from pymc_cmp.regression.bayes.coordinates.joint_normal import JointNormal
from pymc_cmp.regression.bayes.priors import BayesianModel


def coordinates_at(
    posterior: BayesianModel, centre: Centre, has_diverged: bool = False
) -> Coordinates:
    """Return the coordinates in which to sample a posterior, about a centre.

    ``has_diverged`` says that a run in the usual coordinates had divergent draws.
    """
    if posterior.design.structured or (has_diverged and _is_safer_jointly(posterior)):
        return JointNormal(posterior, centre)
    return Elimination(posterior, centre)


def _is_safer_jointly(posterior: BayesianModel) -> bool:
    """Tell whether a model has effects on phi, and `JointNormal` would serve it at little cost.

    Where such a model diverges, `JointNormal` was measured to do as well or better. But it follows
    only the average phi, which is not enough in the canonical form, and crossed factors would make
    its factorisation dear.
    """
    groupings = posterior.design.groups.values()
    has_effects_on_phi = any(grouping.predictor == "phi" for grouping in groupings)
    has_one_factor = len({grouping.factor for grouping in groupings}) == 1
    return has_effects_on_phi and has_one_factor and not posterior.family.is_canonical
