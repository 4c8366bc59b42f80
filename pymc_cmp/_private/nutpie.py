"""Give nutpie a log density that serves vectors of any length.

Its own compiler makes a C function for each length, which takes some seconds, and a function in
Python would hold the chains to one core.
"""

import inspect
import re
from collections.abc import Callable
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import numpy as np
import pymc as pm
from pytensor.compile import get_mode

# Nothing could catch a change in the C signatures, so other versions go through pm.sample.
_KNOWN = (0, 16, 10), (0, 17)


def is_default() -> bool:
    """Tell whether ``pm.sample`` would choose Numba and a nutpie that we know, as PyMC 6 does."""
    try:
        found = tuple(map(int, re.findall(r"\d+", version("nutpie"))[:3]))
    except PackageNotFoundError:
        return False
    chooses = "backend" in inspect.signature(pm.sample).parameters
    is_numba = type(get_mode(None).linker).__name__ == "NumbaLinker"
    return chooses and is_numba and _KNOWN[0] <= found < _KNOWN[1]


def log_density(function: Any) -> Any:
    """Wrap a PyTensor function, from a vector and what `model` packs, to a value and a gradient."""
    import numba
    from numba import carray, float64, int64, types, uint64

    inner, vector = function.vm.jit_fn, types.CPointer(float64)

    @numba.cfunc(int64(uint64, vector, vector, vector, types.voidptr))
    def wrapper(size: int, point: Any, gradient: Any, value: Any, packed: Any) -> int:
        a, b, height, width = carray(packed, 4, np.int64)
        floats = carray(packed, b + height * width, np.float64)
        integers, rows = carray(packed, a, np.int64)[4:], floats[b:].reshape((height, width))
        try:
            found, slopes = inner(carray(point, int64(size)), integers, floats[a:b], rows)
        except Exception:
            return 1
        value[0] = total = found.item()
        for i in range(len(slopes)):
            gradient[i] = slopes[i]
            total += slopes[i]
        return 0 if np.isfinite(total) else 3  # A positive status is a divergence.

    return wrapper


@cache
def _copy() -> Any:
    import numba
    from numba import float64, int64, types, uint64

    vector = types.CPointer(float64)

    @numba.cfunc(int64(uint64, uint64, vector, vector, types.voidptr))
    def copy(size: int, same_size: int, point: Any, stored: Any, packed: Any) -> int:
        for i in range(size):
            stored[i] = point[i]
        return 0

    return copy


def model(wrapper: Any, name: str, size: int, start: Callable, arrays: list[np.ndarray]) -> Any:
    """Return what ``nutpie.sample`` takes, given a vector of integers, of floats, and a matrix."""
    from nutpie.compile_pymc import CompiledPyMCModel

    integers, floats, rows = arrays
    ends = 4 + np.cumsum([len(integers), len(floats)])
    head = np.concatenate([ends, rows.shape, integers]).astype(np.int64)
    return CompiledPyMCModel(
        dims={},
        compiled_logp_func=wrapper,
        compiled_expand_func=_copy(),
        initial_point_func=start,
        shared_data={},
        shared_var_keys={},
        user_data=np.concatenate([head, floats.view(np.int64), rows.ravel().view(np.int64)]),
        n_expanded=size,
        shape_info=([name], [slice(0, size)], [(size,)]),
        logp_func=None,
        expand_func=None,
        _n_dim=size,
        _shapes={name: (size,)},
        _coords={},
        reparameterized_names=[],
    )
