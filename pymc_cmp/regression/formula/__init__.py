"""From the text of a formula to a linear predictor: a matrix and an offset.

``y ~ log(x) + s(z) + ar1(t) + (1 | g)`` is read in these steps, which `formulas` directs for all
the formulas of a model.

1. `bars` takes out the group terms, here ``(1 | g)``.
2. `spelling` rewrites R's syntax as Python's, and `parsing` has formulaic split that into terms.
3. `calls` takes out the latent terms that are written as a call, here ``s(z)`` and ``ar1(t)``.
   Start there to add a kind of term. `smooths` makes the columns of a smooth, from the `bases`
   that `margins` chooses.
4. `side` turns the remaining terms into a `predictor`, on the training rows and on new ones.
5. `expression` runs the code in a term, here ``log(x)``, once `names` has looked up its names and
   `logic` has grouped its comparisons as R does. `functions` lists what the code may call, most
   of which is in `factors`, `splines` and `weighted`.

`lint` and `other_rows` catch terms that would not mean what they seem to. `revision` edits the text
of a formula, as R's ``update`` does.
"""

from pymc_cmp.regression.formula.predictor import Predictor
from pymc_cmp.regression.formula.revision import revise
from pymc_cmp.regression.formula.spelling import canonical

__all__ = ["Predictor", "canonical", "revise"]
