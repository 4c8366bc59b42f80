"""SciPy's description of a parameter, and its reading of a distribution's arguments."""

from math import inf
from typing import Any

import numpy as np

from pymc_cmp._private import Library

SCIPY = Library("scipy", ">=1.17,<1.19")


def real_shape(name: str, least: float) -> Any:
    """Describe a parameter from ``least`` up, for ``scipy.stats.fit`` and ``make_distribution``."""
    feature = "A COM-Poisson in scipy.stats.fit or make_distribution"
    describe = SCIPY.load("scipy.stats._distn_infrastructure", "_ShapeInfo", feature)
    return describe(name, False, (least, inf), (least > -inf, False))


def shapes(dist: Any, *args: Any, **kwargs: Any) -> Any:
    """Pick the parameters out of the arguments of ``rvs``, or of any method that takes fewer."""
    if parse := getattr(dist, "_parse_args_rvs", None):
        return parse(*args, **kwargs)[0]
    names = dist.shapes.replace(",", " ").split()
    return np.broadcast_arrays(*args[: len(names)], *(kwargs[name] for name in names[len(args) :]))
