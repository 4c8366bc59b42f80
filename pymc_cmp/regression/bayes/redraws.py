"""Notice when posterior prediction draws a regression's variables afresh, for an anchor's sake.

PyMC 5 discards the posterior of each variable that descends from one that has changed, and it
cannot tell an anchor of the coordinates from a parameter of the prior.
"""

from typing import Any

from pytensor.compile import optdb
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.traversal import ancestors
from pytensor.tensor.sharedvar import TensorSharedVariable

from pymc_cmp._messages import warn
from pymc_cmp._private import pymc as internals
from pymc_cmp.problems import FitWarning
from pymc_cmp.regression.bayes.coefficients import CoefficientsRV
from pymc_cmp.regression.bayes.effects import EffectsRV
from pymc_cmp.regression.bayes.fields import FieldRV


@node_rewriter([CoefficientsRV, EffectsRV, FieldRV])
def _notice(fgraph: Any, node: Any) -> None:
    """Change nothing: a variable that is still in the graph at compilation will be drawn."""
    if not internals.is_inside("sample_posterior_predictive"):
        return
    if any(isinstance(x, TensorSharedVariable) for x in ancestors([node.inputs[2]])):
        warn(
            FitWarning(
                "PyMC is drawing the regression's variables from their priors, as PyMC 5 does "
                "after an intervention. Pass make_interventions_shared=False to pm.do."
            )
        )
    elif isinstance(node.op, CoefficientsRV) and node.inputs[0].owner:
        warn(
            FitWarning(
                "PyMC is drawing the regression's coefficients from their priors. PyMC 5 does so "
                "whenever it draws afresh a variable of the added term: for new levels or times, "
                "make a second variable beside the fitted one, and leave that as it is."
            )
        )


optdb.register("pymc_cmp_redraws", in2out(_notice), "fast_compile", "fast_run", position=-1)
