"""What differs between PyMC 5 (PyTensor 2) and PyMC 6 (PyTensor 3), told by what each offers."""

from typing import Any

from pytensor.graph.op import Op


class PortableOp(Op):
    """An Op that defines ``pullback`` and ``output_shapes``, under either PyTensor."""

    def infer_shape(self, *arguments: Any) -> Any:
        """Call ``output_shapes``; PyTensor 2 passes the function graph first."""
        return self.output_shapes(*arguments[-2:])

    if not hasattr(Op, "pullback"):

        def L_op(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
            """Call ``pullback``."""
            return self.pullback(inputs, outputs, cotangents)


def set_group(idata: Any, name: str, values: Any) -> None:
    """Make a Dataset, or a named DataArray, a group of an InferenceData or a DataTree."""
    values = values if hasattr(values, "data_vars") else values.to_dataset()
    if not hasattr(idata, "add_groups"):
        idata[name] = values
        return
    if name in idata.groups():
        delattr(idata, name)
    idata.add_groups({name: values})


def groups(idata: Any) -> dict[str, Any]:
    """Return each group of an InferenceData or a DataTree, as a Dataset."""
    if hasattr(idata, "add_groups"):
        return {name: idata[name] for name in idata.groups()}
    return {name: group.to_dataset() for name, group in idata.children.items()}


def as_posterior(draws: Any) -> Any:
    """Return an InferenceData or a DataTree whose only group is this Dataset."""
    import arviz as az

    convert = getattr(az, "convert_to_datatree", None) or az.convert_to_inference_data
    return convert(draws)
