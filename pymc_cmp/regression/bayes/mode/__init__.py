"""The posterior's mode, and its curvature there.

`approximation` finds a first normal approximation, with each prior taken as normal. `search` goes
on from there to the mode of the `marginal` density, which has the true priors.
"""

from pymc_cmp.regression.bayes.mode.approximation import centre_of_draws
from pymc_cmp.regression.bayes.mode.search import find_centre, find_map

__all__ = ["centre_of_draws", "find_centre", "find_map"]
