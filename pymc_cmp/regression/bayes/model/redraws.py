"""Notice when posterior prediction draws a regression's variables afresh, for no good reason.

PyMC 5 discards the posterior of each variable that descends from one that has changed. It cannot
tell the conditioning values of a variable's coordinates from a parameter of its prior.
"""

from pytensor.compile import optdb
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.traversal import ancestors
from pytensor.tensor.sharedvar import TensorSharedVariable

from pymc_cmp._messages import warn
from pymc_cmp._private import pymc as internals
from pymc_cmp.problems import FitWarning
from pymc_cmp.regression.bayes.coordinates.maps import CONDITIONING_INPUT
from pymc_cmp.regression.bayes.model.effects import EffectsRV, FieldRV
from pymc_cmp.regression.bayes.model.parameters import CoefficientsRV


@node_rewriter([CoefficientsRV, EffectsRV, FieldRV])
def _notice(fgraph: FunctionGraph, node: Apply) -> None:
    """Warn, and rewrite nothing. A variable still in the graph at compilation will be drawn."""
    if not internals.is_inside("sample_posterior_predictive"):
        return
    conditioned_on = ancestors([node.inputs[CONDITIONING_INPUT]])
    start_follows_added_term = node.inputs[0].owner is not None
    if any(isinstance(source, TensorSharedVariable) for source in conditioned_on):
        warn(
            FitWarning(
                "PyMC is drawing the regression's variables from their priors, as PyMC 5 does "
                "after an intervention. Pass make_interventions_shared=False to pm.do."
            )
        )
    elif isinstance(node.op, CoefficientsRV) and start_follows_added_term:
        warn(
            FitWarning(
                "PyMC is drawing the regression's coefficients from their priors. PyMC 5 does so "
                "whenever it draws afresh a variable of the added term: for new levels or times, "
                "make a second variable beside the fitted one, and leave that as it is."
            )
        )


optdb.register("pymc_cmp_redraws", in2out(_notice), "fast_compile", "fast_run", position=-1)
