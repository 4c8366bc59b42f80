"""A parameter check that raises when logp is evaluated directly, and vanishes inside a model."""

from pytensor.compile import optdb
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from pymc_cmp._private.pymc import ParameterValueError
from pymc_cmp._storage import State, Stored


class DirectCheck(Stored, CheckAndRaise):
    """A check that is dropped when PyMC compiles a model.

    PyMC turns its own checks into -inf there, which would hide the barrier past CMPmu's edge.
    """

    _kind = "ops.direct_check"

    def _state(self) -> State:
        return {"msg": self.msg}

    def _restore(self, state: State) -> None:
        super().__init__(ParameterValueError, state["msg"])

    def do_constant_folding(self, fgraph: FunctionGraph, node: Apply) -> bool:
        """Refuse to be evaluated early, which could raise in a model that will drop the check."""
        return False


def check_direct(expression: TensorVariable, condition: TensorVariable, msg: str) -> TensorVariable:
    """Raise ``ParameterValueError`` unless the condition holds throughout, except in a model."""
    return DirectCheck(ParameterValueError, msg)(expression, condition.all())


@node_rewriter([DirectCheck])
def _drop_direct_check(fgraph: FunctionGraph, node: Apply) -> list[Variable]:
    expression, *_conditions = node.inputs
    return [expression]


# PyMC asks for one of these two tags whenever it compiles a model, in any mode.
_TAGS = "local_check_parameter_to_ninf_switch", "local_remove_check_parameter"
optdb.register("pymc_cmp_drop_direct_check", in2out(_drop_direct_check), *_TAGS, position=0.05)
# Canonicalising, at position 1, may bring more checks out of a scan.
optdb.register("pymc_cmp_drop_hoisted_check", in2out(_drop_direct_check), *_TAGS, position=1.05)
