"""Give nutpie a log density that serves vectors of any length.

Its own compiler makes a C function for each length, which takes some seconds, and a function in
Python would hold the chains to one core.

The density also reads three arrays: a vector of integers, a vector of floats, and a matrix. nutpie
hands it one pointer to "user data", so they are packed into one buffer of 8-byte elements:

    [end of the integers, end of the floats, height, width], integers, floats, matrix by rows
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import fields
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from numba.core.ccallback import CFunc
    from numba.types import CPointer, RawPointer
    from nutpie.compile_pymc import CompiledPyMCModel
    from pytensor.compile import Function

# Nothing could catch a change in the C signatures, so other versions go through pm.sample.
_FIRST_KNOWN = (0, 16, 8)
_FIRST_UNKNOWN = (0, 17)

# The buffer's elements before the first integer.
_HEADER = 4

# What a C function returns to nutpie, which takes any positive status as a divergence.
_SUCCESS = 0
_RAISED = 1
_NOT_FINITE = 3


def is_known() -> bool:
    """Tell whether nutpie is installed, in a version whose C interface we know."""
    try:
        installed = tuple(int(number) for number in re.findall(r"\d+", version("nutpie"))[:3])
    except PackageNotFoundError:
        return False
    return _FIRST_KNOWN <= installed < _FIRST_UNKNOWN


def log_density(function: "Function") -> "CFunc":
    """Return the C function that nutpie calls for a log density and its gradient.

    ``function`` is compiled for Numba. It takes a point and the three arrays of this module's
    docstring, and returns the log density and the gradient.
    """
    import numba
    from numba import carray, float64, int64, types, uint64

    compiled = function.vm.jit_fn
    doubles = types.CPointer(float64)

    @numba.cfunc(int64(uint64, doubles, doubles, doubles, types.voidptr))
    def wrapper(
        size: int,
        point: "CPointer",
        gradient_out: "CPointer",
        value_out: "CPointer",
        buffer: "RawPointer",
    ) -> int:
        integers_end, floats_end, height, width = carray(buffer, _HEADER, np.int64)
        integers = carray(buffer, integers_end, np.int64)[_HEADER:]
        as_floats = carray(buffer, floats_end + height * width, np.float64)
        floats = as_floats[integers_end:floats_end]
        matrix = as_floats[floats_end:].reshape((height, width))
        try:
            value, gradient = compiled(carray(point, int64(size)), integers, floats, matrix)
        except Exception:
            return _RAISED
        total = value.item()  # The total is finite only if the value and every derivative are.
        value_out[0] = total
        for i in range(len(gradient)):
            gradient_out[i] = gradient[i]
            total += gradient[i]
        return _SUCCESS if np.isfinite(total) else _NOT_FINITE

    return wrapper


@cache
def _copy_point() -> "CFunc":
    """Return the C function that nutpie calls for what to store of a draw: here, the point."""
    import numba
    from numba import float64, int64, types, uint64

    doubles = types.CPointer(float64)

    @numba.cfunc(int64(uint64, uint64, doubles, doubles, types.voidptr))
    def copy(
        size: int, stored_size: int, point: "CPointer", stored: "CPointer", buffer: "RawPointer"
    ) -> int:
        for i in range(size):
            stored[i] = point[i]
        return _SUCCESS

    return copy


def _packed(integers: np.ndarray, floats: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Return the buffer of user data, as integers; the floats, all float64, keep their bits."""
    integers_end = _HEADER + len(integers)
    floats_end = integers_end + len(floats)
    header = np.array([integers_end, floats_end, *matrix.shape], np.int64)
    return np.concatenate(
        [header, integers.astype(np.int64), floats.view(np.int64), matrix.ravel().view(np.int64)]
    )


def model(
    wrapper: "CFunc",
    name: str,
    size: int,
    start: Callable[[int], np.ndarray],
    arrays: Sequence[np.ndarray],
) -> "CompiledPyMCModel":
    """Return the model that ``nutpie.sample`` takes.

    Parameters
    ----------
    wrapper : CFunc
        What `log_density` returned.
    name, size
        The name under which the sampled vector is stored, and its length.
    start : callable
        Gives a chain's first point, from a seed.
    arrays : sequence of ndarray
        The integers, the floats and the matrix that the density reads.
    """
    from nutpie.compile_pymc import CompiledPyMCModel

    # Only later versions have these two.
    later: dict[str, object] = {"shared_var_keys": {}, "reparameterized_names": []}
    offered = {field.name for field in fields(CompiledPyMCModel)}
    return CompiledPyMCModel(
        dims={},
        compiled_logp_func=wrapper,
        compiled_expand_func=_copy_point(),
        initial_point_func=start,
        shared_data={},
        user_data=_packed(*arrays),
        n_expanded=size,
        shape_info=([name], [slice(0, size)], [(size,)]),
        logp_func=None,
        expand_func=None,
        _n_dim=size,
        _shapes={name: (size,)},
        _coords={},
        **{name: value for name, value in later.items() if name in offered},
    )
