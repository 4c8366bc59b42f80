"""From a formula's text to a `predictor`: a matrix and an offset.

`formulas` holds a model's set, each a `side` with its `bars` taken out; `revision` edits one.
`spelling` and `logic` read R's syntax, and `expression` runs a term's code with the names in
`functions`, `factors`, `splines` and `weighted`. `other_rows` and `lint` catch what would mean
something else.
"""

from pymc_cmp.regression.formula.predictor import Predictor
from pymc_cmp.regression.formula.revision import revise
from pymc_cmp.regression.formula.spelling import canonical

__all__ = ["Predictor", "canonical", "revise"]
