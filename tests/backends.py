"""Compile a graph for each of PyTensor's backends."""

import warnings

import pytensor
import pytest
from pytensor.compile.mode import Mode

MODES = {"C": Mode("cvm", "fast_run"), "Numba": "NUMBA", "JAX": "JAX"}
# No compiler at all, for tests that are about the graph and not about a backend.
PYTHON = Mode("py", "fast_run").excluding("fusion", "inplace", "cxx_only", "BlasOpt")

# The default run has the stack's own backend, and the slow run the others.
DEFAULT = "C" if pytensor.__version__.startswith("2.") else "Numba"
every_backend = pytest.mark.parametrize(
    "backend", [pytest.param(x, marks=[pytest.mark.slow] * (x != DEFAULT)) for x in MODES]
)


def function(inputs, outputs, backend):
    if backend == "JAX":
        pytest.importorskip("jax")
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*object mode")
        warnings.filterwarnings("ignore", "Skipping Check")  # JAX cannot raise
        return pytensor.function(inputs, outputs, mode=MODES[backend])
