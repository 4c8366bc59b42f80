"""Maximising an objective, and saying why a search failed.

`objective` assembles a family's row derivatives; `newton` climbs; `search` chooses where to start
and how far to step, with `ridge` and `escape` for hard ground; `maximum` judges where it ended;
`profile` repeats it with a parameter held; `diagnostics` and `offsets` explain. `specification`
pairs a design with its family, after `arguments` has checked the options; `choice` is the default.
"""

from pymc_cmp.regression.fitting.maximum import Maximum
from pymc_cmp.regression.fitting.search import maximize
from pymc_cmp.regression.fitting.specification import Specification, estimate

__all__ = ["Maximum", "Specification", "estimate", "maximize"]
