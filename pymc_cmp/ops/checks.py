"""A parameter check that raises when logp is evaluated directly, and vanishes inside a model."""

from typing import Any

from pytensor.compile import optdb
from pytensor.graph.basic import Apply
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.raise_op import CheckAndRaise

from pymc_cmp._private.pymc import ParameterValueError
from pymc_cmp._storage import State, Stored


class DirectCheck(Stored, CheckAndRaise):
    """PyMC turns its own checks into -inf in a model. This one leaves the value as it is."""

    _kind = "ops.direct_check"

    def _state(self) -> State:
        return {"msg": self.msg}

    def _restore(self, state: State) -> None:
        super().__init__(ParameterValueError, state["msg"])

    def do_constant_folding(self, fgraph: Any, node: Apply) -> bool:
        """Wait until it is known whether the check stays."""
        return False


def check_direct(expression: Any, condition: Any, msg: str) -> Any:
    """Raise ``ParameterValueError`` unless the condition holds throughout, except in a model."""
    return DirectCheck(ParameterValueError, msg)(expression, condition.all())


@node_rewriter([DirectCheck])
def _drop_direct_check(fgraph: Any, node: Apply) -> list[Any]:
    return [node.inputs[0]]


# PyMC asks for one of these two tags whenever it compiles a model, in any mode.
optdb.register(
    "pymc_cmp_drop_direct_check",
    in2out(_drop_direct_check),
    "local_check_parameter_to_ninf_switch",
    "local_remove_check_parameter",
    position=0.05,
)
