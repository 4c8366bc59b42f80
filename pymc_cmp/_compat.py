"""What differs between PyMC 5 (PyTensor 2) and PyMC 6 (PyTensor 3)."""

from typing import Any

import pytensor
from pytensor.graph.op import Op

PYMC_6 = int(pytensor.__version__.split(".")[0]) >= 3


class PortableOp(Op):
    """An Op that defines ``pullback`` and ``output_shapes``, under either PyTensor."""

    def infer_shape(self, *arguments: Any) -> Any:
        """Call ``output_shapes``; PyTensor 2 passes the function graph first."""
        return self.output_shapes(*arguments[-2:])

    if not PYMC_6:

        def L_op(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
            """Call ``pullback``."""
            return self.pullback(inputs, outputs, cotangents)


def bambi_response(model: Any) -> Any:
    """Return the response term of a Bambi model; Bambi 0.17 keeps it inside a component."""
    return model.response_term if hasattr(model, "response_term") else model.response_component.term


def set_group(idata: Any, name: str, values: Any) -> None:
    """Make a named DataArray a group of an InferenceData or a DataTree, replacing any old one."""
    if not hasattr(idata, "add_groups"):
        idata[name] = values.to_dataset()
        return
    if name in idata.groups():
        delattr(idata, name)
    idata.add_groups({name: values.to_dataset()})
