"""What differs between PyMC 5 (PyTensor 2) and PyMC 6 (PyTensor 3).

Each difference is told by what an object offers, and never by a version number. A sampler's result
is ArviZ's ``InferenceData`` under PyMC 5, and xarray's ``DataTree`` under PyMC 6.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, cast

from pytensor.graph.basic import Variable
from pytensor.graph.op import Op

from pymc_cmp._typing import InferenceResult, LooResult

if TYPE_CHECKING:
    import numpy as np
    from xarray import DataArray, Dataset


class PortableOp(Op):
    """An Op that defines ``pullback`` and ``output_shapes``, under either PyTensor.

    ``pullback`` is the reverse-mode gradient: from a cost's derivatives by the outputs (the
    cotangents), it gives those by the inputs.
    """

    def infer_shape(self, *arguments: Any) -> Sequence[Sequence[Variable]]:
        """Return the shapes of the outputs, by ``output_shapes``."""
        node, input_shapes = arguments[-2:]  # PyTensor 2 passes the function graph before these.
        return self.output_shapes(node, input_shapes)

    if not hasattr(Op, "pullback"):

        def L_op(
            self,
            inputs: Sequence[Variable],
            outputs: Sequence[Variable],
            cotangents: Sequence[Variable],
        ) -> list[Variable]:
            """Return the gradient by ``pullback``, which PyTensor 2 knows under this name."""
            return self.pullback(inputs, outputs, cotangents)


def _is_inference_data(idata: InferenceResult) -> bool:
    return hasattr(idata, "add_groups")


def set_group(idata: InferenceResult, name: str, values: "Dataset | DataArray") -> None:
    """Make a Dataset, or a named DataArray, a group of a sampler's result, replacing any other."""
    dataset = values if hasattr(values, "data_vars") else values.to_dataset()
    if _is_inference_data(idata):
        if name in idata.groups():
            delattr(idata, name)
        idata.add_groups({name: dataset})
    else:
        idata[name] = dataset


def groups(idata: InferenceResult) -> "dict[str, Dataset]":
    """Return each group of a sampler's result as a Dataset, by name."""
    if _is_inference_data(idata):
        return {name: cast("Dataset", idata[name]) for name in idata.groups()}
    return {name: group.to_dataset() for name, group in idata.children.items()}


def as_posterior(draws: "Dataset") -> InferenceResult:
    """Return a sampler's result whose only group is these draws, as its posterior."""
    import arviz as az

    convert = getattr(az, "convert_to_datatree", None) or az.convert_to_inference_data
    return convert(draws)


def reloo(idata: InferenceResult, quick: LooResult, refit: Callable[[int], float]) -> LooResult:
    """Return ArviZ's ``quick`` pointwise LOO, with exact scores wherever its Pareto k is too high.

    ``refit`` returns the log predictive density of the observation at a position.
    """
    import arviz as az
    import xarray as xr

    class Wrapper(az.SamplingWrapper):
        """Hands the position through ArviZ's four steps, and refits in the last."""

        def sel_observations(self, position: "DataArray | np.ndarray") -> tuple[None, int]:
            return None, int(position.item())

        def sample(self, others: None) -> None:
            return None

        def get_inference_data(self, fitted: None) -> None:
            return None

        def log_likelihood__i(self, position: int, draws: None) -> "DataArray":
            return xr.DataArray([[refit(position)]], dims=["chain", "draw"])  # ArviZ averages it.

    wrapper = Wrapper(None, idata)
    if not _is_inference_data(idata):
        return az.reloo(wrapper, quick, k_threshold=quick.good_k, pointwise=True)
    refitted = az.reloo(wrapper, quick, k_thresh=quick.good_k, verbose=False)
    refitted["warning"] = False  # ArviZ 0 leaves it set.
    return refitted
