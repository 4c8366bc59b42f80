"""The random variable behind every distribution in the package."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from pytensor.tensor.random.op import RandomVariable

from pymc_cmp import kernel
from pymc_cmp.kernel import Family
from pymc_cmp.ops.backends import UsesKernel


class CountRV(UsesKernel, RandomVariable):
    """With probability psi a COM-Poisson count from [lower, upper], and otherwise 0.

    A subclass says which of these are its inputs. ``loc`` is mu, or log lam for the classical
    form, whose lam can overflow at ordinary means.
    """

    __props__ = (*RandomVariable.__props__, "family")
    dtype = "int64"
    prefix: ClassVar[str] = ""
    parameters: ClassVar[tuple[str, ...]] = ("loc", "phi")
    fixed: ClassVar[dict[str, float]] = {"lower": 0.0, "upper": np.inf, "psi": 1.0}

    def __init__(self, family: int, **kwargs: Any) -> None:
        self.family = int(family)
        name = self.prefix + Family(family).name
        self._print_name = (name, rf"\operatorname{{{name}}}")
        signature = ",".join("()" for _ in self.parameters) + "->()"
        super().__init__(**{"name": name, "signature": signature, **kwargs})

    def named(self, inputs: Sequence[Any]) -> dict[str, Any]:
        """Return loc, phi, lower, upper and psi by name, given this variable's parameters."""
        return self.fixed | dict(zip(self.parameters, inputs, strict=True))

    def rng_fn(self, rng: np.random.Generator, *inputs: Any, warn: bool = True) -> np.ndarray:
        """Draw, given the parameters and then the size."""
        arguments = self.named(inputs[:-1])
        eta = arguments.pop("loc")
        if self.family != Family.CMP:
            with np.errstate(divide="ignore", invalid="ignore"):  # the kernel names the cause
                eta = np.log(eta, dtype=np.float64)
        return kernel.draw(rng, Family(self.family), eta, size=inputs[-1], warn=warn, **arguments)
