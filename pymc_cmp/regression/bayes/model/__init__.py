"""A regression as a PyMC model.

`builder` walks through the coordinates, and registers a random variable for each step. Those are in
`parameters` and `effects`. The rows are `data`, and the user's own tensors are `added` to the
predictors. `redraws` warns when PyMC discards the posterior of one of the variables.
"""

from pymc_cmp.regression.bayes.model import redraws  # noqa: F401 (it registers with PyTensor)
from pymc_cmp.regression.bayes.model.builder import Builder
from pymc_cmp.regression.bayes.model.data import set_data

__all__ = ["Builder", "set_data"]
