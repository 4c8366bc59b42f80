"""Maximising an objective, and saying why a search failed.

`objective` assembles a family's row derivatives, and `mixed` integrates out group effects. `newton`
takes the steps that `climbing` allows, along a `ridge` if need be; `maximum` judges where they
ended; `search` tries other starts and the limits, with `escape`; `profile` repeats it with a
parameter held; `diagnostics`, `separation` and `offsets` explain. `specification` pairs a design
with its family, after `arguments` has checked the options; `choice` is the default.
"""

from pymc_cmp.regression.fitting.maximum import Maximum
from pymc_cmp.regression.fitting.search import maximize
from pymc_cmp.regression.fitting.specification import Specification, estimate

__all__ = ["Maximum", "Specification", "estimate", "maximize"]
