"""The random variable behind every distribution in the package."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.tensor.random.op import RandomVariable

from pymc_cmp import kernel
from pymc_cmp._storage import State
from pymc_cmp.kernel import Parametrisation
from pymc_cmp.ops.backends import UsesKernel


class CountRV(UsesKernel, RandomVariable):
    """With probability psi a COM-Poisson count from [lower, upper], and otherwise 0.

    A subclass says which of these are its inputs. ``loc`` is mu, or log lam for the classical
    form, whose lam can overflow at ordinary means.
    """

    __props__ = (*RandomVariable.__props__, "form")
    dtype = "int64"
    prefix: ClassVar[str] = ""
    parameters: ClassVar[tuple[str, ...]] = ("loc", "phi")
    fixed: ClassVar[dict[str, float]] = {"lower": 0.0, "upper": np.inf, "psi": 1.0}

    def __init__(self, form: int, **kwargs: Any) -> None:
        self.form = int(form)
        name = self.prefix + Parametrisation(form).name
        self._print_name = (name, rf"\operatorname{{{name}}}")
        signature = ",".join("()" for _ in self.parameters) + "->()"
        super().__init__(**{"name": name, "signature": signature, **kwargs})

    def _state(self) -> State:
        form = Parametrisation(self.form).name
        return {"form": form, "name": self.name, "dtype": self.dtype, "inplace": self.inplace}

    def named(self, inputs: Sequence[Any]) -> dict[str, Any]:
        """Return loc, phi, lower, upper and psi by name, given this variable's parameters."""
        return self.fixed | dict(zip(self.parameters, inputs, strict=True))

    def rng_fn(self, rng: np.random.Generator, *inputs: Any, warn: bool = True) -> np.ndarray:
        """Draw, given the parameters and then the size."""
        arguments = self.named(inputs[:-1])
        eta = arguments.pop("loc")
        if self.form != Parametrisation.CMP:
            with np.errstate(divide="ignore", invalid="ignore"):  # the kernel names the cause
                eta = np.log(eta, dtype=np.float64)
        return kernel.draw(rng, self.form, eta, size=inputs[-1], warn=warn, **arguments)


class ArrayDraw(UsesKernel, Op):
    """A `CountRV` in disguise, for the Numba backend.

    PyTensor would draw a random variable one element at a time, which could neither share work
    between elements nor warn once for all of them.
    """

    __props__ = ("variable",)
    _kind = "ops.array_draw"

    def __init__(self, variable: CountRV) -> None:
        self.variable, self.destroy_map = variable, variable.destroy_map

    def _state(self) -> State:
        return {"variable": self.variable}

    def make_node(self, *inputs: Any) -> Apply:
        """Take the variable's inputs, and give its outputs."""
        return Apply(self, inputs, [x.type() for x in self.variable.make_node(*inputs).outputs])

    def perform(self, node: Apply, inputs: Any, storage: Any) -> None:
        """Draw as the variable does."""
        self.variable.perform(node, inputs, storage)
