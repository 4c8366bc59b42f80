"""PyMC's dispatchers.

A `Distribution` class registers its methods with most of these, but they are then not given the Op,
which is what says which parameters a variable has.
"""

from pymc_cmp._private import Library

PYMC = Library("pymc", ">=5.28,<6.6")

logprob = PYMC.load("pymc.logprob.abstract", "_logprob")
logcdf = PYMC.load("pymc.logprob.abstract", "_logcdf")
logccdf = PYMC.load("pymc.logprob.abstract", "_logccdf")
support_point = PYMC.load("pymc.distributions.distribution", "_support_point")
truncated = PYMC.load("pymc.distributions.truncated", "_truncated")
change_dist_size = PYMC.load("pymc.distributions.shape_utils", "_change_dist_size")
default_transform = PYMC.load("pymc.distributions.transforms", "_default_transform")
