"""SciPy's description of a parameter, and its reading of a distribution's arguments."""

from collections.abc import Sequence
from math import inf
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from pymc_cmp._private import Library

if TYPE_CHECKING:
    from scipy.stats import rv_discrete
    from scipy.stats._distn_infrastructure import rv_discrete_frozen

FrozenDistribution: TypeAlias = "rv_discrete_frozen"
"""A SciPy distribution of counts with its parameters fixed. SciPy has no public name for it."""

SCIPY = Library("scipy", ">=1.17,<1.19")


def real_shape(name: str, least: float) -> object:
    """Describe a parameter from ``least`` up, for ``scipy.stats.fit`` and ``make_distribution``."""
    feature = "A COM-Poisson in scipy.stats.fit or make_distribution"
    shape_info = SCIPY.load("scipy.stats._distn_infrastructure", "_ShapeInfo", feature)
    is_integer = False
    domain = least, inf
    includes_ends = least > -inf, False
    return shape_info(name, is_integer, domain, includes_ends)


def shapes(dist: "rv_discrete", *args: ArrayLike, **kwargs: Any) -> Sequence[np.ndarray]:
    """Pick the parameters out of the arguments of ``rvs``, or of any method that takes fewer."""
    parse = getattr(dist, "_parse_args_rvs", None)
    if parse:
        parameters, *_loc_scale_and_size = parse(*args, **kwargs)
        return parameters
    names = dist.shapes.replace(",", " ").split()
    by_position = args[: len(names)]
    by_keyword = [kwargs[name] for name in names[len(args) :]]
    return np.broadcast_arrays(*by_position, *by_keyword)
