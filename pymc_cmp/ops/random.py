"""The random variable behind every distribution in the package."""

from collections.abc import Sequence
from typing import Any, ClassVar, TypeVar

import numpy as np
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.tensor.random.op import RandomVariable

from pymc_cmp import kernel
from pymc_cmp._storage import State
from pymc_cmp.kernel import Parametrisation
from pymc_cmp.ops.backends import UsesKernel
from pymc_cmp.ops.graphs import Cell

_Parameter = TypeVar("_Parameter")  # a tensor while a graph is built, and an array when it runs


class CountRV(UsesKernel, RandomVariable):
    """With probability psi a COM-Poisson count from [lower, upper], and otherwise 0.

    ``loc`` is mu, or log lam for the classical form, whose lam can overflow at ordinary means.

    Attributes
    ----------
    parameters : tuple of str
        Which of psi, loc, phi, lower and upper are a subclass's inputs, and in what order.
    fixed : dict
        The values of those that are not.
    prefix : str
        What comes before the parametrisation's name when the variable is printed.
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

    def named(self, inputs: Sequence[_Parameter]) -> dict[str, _Parameter | float]:
        """Return loc, phi, lower, upper and psi by name, given this variable's parameters."""
        return {**self.fixed, **dict(zip(self.parameters, inputs, strict=True))}

    def rng_fn(self, rng: np.random.Generator, *inputs: Any, warn: bool = True) -> np.ndarray:
        """Draw counts. The inputs are the variable's parameters, and then the size."""
        *parameters, size = inputs
        arguments = self.named(parameters)
        eta = arguments.pop("loc")
        if self.form != Parametrisation.CMP:
            with np.errstate(divide="ignore", invalid="ignore"):  # The kernel reports a bad mu.
                eta = np.log(eta, dtype=np.float64)
        return kernel.draw(rng, self.form, eta, size=size, warn=warn, **arguments)


class ArrayDraw(UsesKernel, Op):
    """An ordinary Op that draws as a `CountRV` does, and replaces it on the Numba backend.

    PyTensor would draw a random variable one element at a time, which could neither share work
    between elements nor warn once for all of them.
    """

    __props__ = ("variable",)
    _kind = "ops.array_draw"

    def __init__(self, variable: CountRV) -> None:
        self.variable = variable
        self.destroy_map = variable.destroy_map

    def _state(self) -> State:
        return {"variable": self.variable}

    def make_node(self, *inputs: Variable) -> Apply:
        """Take the variable's inputs, and give its outputs."""
        outputs = self.variable.make_node(*inputs).outputs
        return Apply(self, inputs, [output.type() for output in outputs])

    def perform(
        self, node: Apply, inputs: Sequence[np.random.Generator | np.ndarray], storage: list[Cell]
    ) -> None:
        """Draw as the variable does."""
        self.variable.perform(node, inputs, storage)
