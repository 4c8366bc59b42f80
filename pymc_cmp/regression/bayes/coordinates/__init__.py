"""The map x = T(z), from standard normals to a regression's parameters and effects.

`base` is the interface, `Coordinates`, and `choice` picks an implementation for a model:

`elimination`
    For group effects, which it takes level by level. Its algebra at the centre is in
    `elimination_algebra`, and the map of one grouping in `elimination_map`.
`joint_normal`
    For any terms. It factors their joint precision afresh at each point. That is in
    `joint_algebra`, the map of one variable in `joint_map`, and a dense field's axes in `rotation`.
`unconstrained`
    For the parameters alone, while their mode is still to be found.

They share `parameters`, which takes the blocks of parameters in turn; the `maps` of such blocks;
and the likelihood's `information`. docs/sampler.md derives them all.
"""

from pymc_cmp.regression.bayes.coordinates.base import (
    Centre,
    Coordinates,
    Gaussian,
    Step,
    Variables,
)
from pymc_cmp.regression.bayes.coordinates.choice import coordinates_at
from pymc_cmp.regression.bayes.coordinates.maps import Bounds
from pymc_cmp.regression.bayes.coordinates.unconstrained import Unconstrained

__all__ = [
    "Bounds",
    "Centre",
    "Coordinates",
    "Gaussian",
    "Step",
    "Unconstrained",
    "Variables",
    "coordinates_at",
]
