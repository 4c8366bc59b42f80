"""The Ops on the Numba backend: thin wrappers that call the compiled kernel.

Numba cannot loop over arguments of different types, so each node's wrapper is written out as
source code, for its own number of inputs and of dimensions.
"""

from collections.abc import Callable
from hashlib import sha256
from typing import Any, NamedTuple

import numba
import numpy as np
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph
from pytensor.tensor import get_vector_length

from pymc_cmp import _migration
from pymc_cmp._private.pymc import rv_size_is_none
from pymc_cmp._private.pytensor import of_numba_backend
from pymc_cmp.kernel import Parametrisation, arrays
from pymc_cmp.kernel.cache import SOURCE_HASH
from pymc_cmp.kernel.constants import HEADER, WORK_LENGTH
from pymc_cmp.ops.random import ArrayDraw, CountRV
from pymc_cmp.ops.rows import SHAPE_MISMATCH, RowOp, is_single
from pymc_cmp.ops.taped import Forward, Reverse

_migration.restore_paths("ops")  # Old pickles may give names that were once in this module.

_njit = of_numba_backend("basic", "numba_njit")
_register = of_numba_backend("basic", "register_funcify_and_cache_key")
_deepcopy = of_numba_backend("compile_ops", "numba_deepcopy")


class _Wrapper(NamedTuple):
    """What PyTensor asks for a node: a Numba function, and the key under which to cache it."""

    function: Callable
    cache_key: str


def prepare(fgraph: FunctionGraph) -> None:
    """Make a graph ready for the Numba linker, by putting an `ArrayDraw` for each `CountRV`."""
    for node in fgraph.toposort():
        if isinstance(node.op, CountRV):
            outputs = [output.type() for output in node.outputs]
            array_draw = Apply(ArrayDraw(node.op), node.inputs, outputs)
            replacements = zip(node.outputs, array_draw.outputs, strict=True)
            fgraph.replace_all(replacements, reason="pymc_cmp")


@numba.njit
def _report(form: int, problem: int, row: int, columns: tuple[np.ndarray, ...]) -> None:
    """Go back to Python, to warn of or raise a problem with some draws."""
    with numba.objmode():
        arrays.report(form, problem, row, columns)


@numba.njit
def _third_order_jets(name: str, form: int, columns: tuple[np.ndarray, ...]) -> np.ndarray:
    """Go back to Python, where third derivatives are found."""
    with numba.objmode(jets="float64[:, ::1]"):
        jets = arrays.third_order_jets(name, form, *columns)
    return jets


def _compile(entry_name: str, arguments: list[str], body: list[str]) -> _Wrapper:
    """Return a function with these arguments and lines, in which ``kernel`` is the named entry."""
    source = "\n    ".join([f"def com_poisson({', '.join(arguments)}):", *body])
    entry = arrays.find_entry(entry_name)
    _ = entry.compiled  # Load it now: a cached graph calls its symbol without compiling anything.
    namespace: dict[str, Any] = {
        "__name__": __name__,
        "deepcopy": _deepcopy,
        "np": np,
        "inf": np.inf,  # A fixed upper bound is written into the source as `inf`.
        "report": _report,
        "third_order_jets": _third_order_jets,
        "kernel": entry.linked,
    }
    exec(source, namespace)
    cache_key = sha256(f"{SOURCE_HASH} {entry_name} {source}".encode()).hexdigest()
    return _Wrapper(_njit(namespace["com_poisson"], fastmath=False), cache_key)


def _wrap_rows(op: RowOp, node: Apply, **kwargs: Any) -> _Wrapper:
    """Write a function that checks the shapes, flattens the inputs, and shapes the outputs."""
    names = [f"x{i}" for i in range(len(node.inputs))]
    names_by_row = [name for name, x in zip(names, node.inputs, strict=True) if not is_single(x)]
    first, *others = names_by_row or names[:1]
    columns = [f"np.ascontiguousarray({name})" for name in names]
    outputs = [f"out[{k}]" for k in range(op.n_outputs)]
    if node.outputs[0].ndim != 1:
        columns = [f"{column}.reshape(-1)" for column in columns]
        outputs = [f"{output}.reshape(shape)" for output in outputs]
    entry_name = arrays.entry_name(op.entry, op.form)
    call = f"kernel({op.form}, {op.order}, {', '.join(columns)})"
    if op.order == 3:
        call = f"third_order_jets({entry_name!r}, {op.form}, ({', '.join(columns)}))"
    body = [
        f"shape = {first}.shape",
        *(f"if {name}.shape != shape: raise ValueError({SHAPE_MISMATCH!r})" for name in others),
        f"out = {call}",
        f"return {', '.join(outputs)}",
    ]
    return _compile(entry_name, names, body)


def _range_of(array: str, k: int) -> str:
    """Write the slice of an array, laid out as a tape's work, that is the tape's range k."""
    return f"{array}[code[{HEADER + 2 * k}] : code[{HEADER + 2 * k + 1}]]"


def _add_into_range(array: str, k: int, vector: str) -> list[str]:
    """Write the lines that add a vector to such a slice."""
    return [
        f"part = {_range_of(array, k)}",
        # Adding to the slice as a whole would take far longer to compile.
        f"for i in range(len(part)): part[i] += {vector}[i]",
    ]


def _wrap_forward(op: Forward, node: Apply, **kwargs: Any) -> _Wrapper:
    """Write a function that does as `Forward.perform` does."""
    _code, _data, *vectors = node.inputs
    names = [f"x{i}" for i in range(len(vectors))]
    body = [f"work = np.zeros(code[{WORK_LENGTH}])"]
    for k, name in enumerate(names):
        body += _add_into_range("work", k, name)
    body.append("kernel(code, data, work)")
    results = [f"{_range_of('work', k)}.copy()" for k in op.output_ranges(node)]
    body.append(f"return {', '.join([*results, 'work'])}")
    return _compile("run_tape", ["code", "data", *names], body)


def _wrap_reverse(op: Reverse, node: Apply, **kwargs: Any) -> _Wrapper:
    """Write a function that does as `Reverse.perform` does."""
    n_inputs = len(node.outputs)
    names = [f"cotangent{j}" for j in op.used]
    body = [f"adjoint = np.zeros(code[{WORK_LENGTH}])"]
    for j, name in zip(op.used, names, strict=True):
        body += _add_into_range("adjoint", n_inputs + j, name)
    body.append("kernel(code, data, work, adjoint)")
    gradients = [f"{_range_of('adjoint', k)}.copy()" for k in op.output_ranges(node)]
    body.append(f"return {', '.join(gradients)}")
    return _compile("reverse_tape", ["code", "data", "work", *names], body)


def _shape_of_draws(variable: CountRV, node: Apply) -> str:
    """Write the shape of the draws: the size if one is given, or else that of the parameters."""
    size = node.inputs[1]
    if not rv_size_is_none(size):
        lengths = "".join(f"size[{axis}], " for axis in range(get_vector_length(size)))
        return f"({lengths})"
    if node.outputs[1].ndim == 0:
        return "()"
    shapes = ", ".join(f"{name}.shape" for name in variable.parameters)
    return f"np.broadcast_shapes({shapes})"


def _columns_of_draws(variable: CountRV, node: Apply) -> list[str]:
    """Write the kernel's flat eta, phi, lower, upper and psi."""
    _rng, _size, *parameters = node.inputs
    columns = {name: f"np.full(1, {value})" for name, value in variable.fixed.items()}
    for name, parameter in zip(variable.parameters, parameters, strict=True):
        column = f"np.asarray({name}, dtype=np.float64)"
        if not is_single(parameter):
            column = f"np.broadcast_to({column}, shape)"
        columns[name] = f"np.ascontiguousarray({column}).reshape(-1)"
    eta = columns["loc"] if variable.form == Parametrisation.CMP else f"np.log({columns['loc']})"
    return [eta, columns["phi"], columns["lower"], columns["upper"], columns["psi"]]


def _wrap_draw(op: ArrayDraw, node: Apply, **kwargs: Any) -> _Wrapper:
    """Write a function that does as `CountRV.rng_fn` does, and returns the generator too."""
    variable = op.variable
    _next_rng, draws = node.outputs
    body = [
        f"shape = {_shape_of_draws(variable, node)}",
        "n = 1",
        *(f"n *= shape[{axis}]" for axis in range(draws.ndim)),
        "next_rng = rng" if variable.inplace else "next_rng = deepcopy(rng)",
        f"columns = {', '.join(_columns_of_draws(variable, node))}",
        f"out, problem, row = kernel(next_rng, {variable.form}, n, *columns)",
        f"if problem: report({variable.form}, problem, row, columns)",
        f"return next_rng, np.asarray(out, dtype=np.{variable.dtype}).reshape(shape)",
    ]
    arguments = ["rng", "size", *variable.parameters]
    return _compile(arrays.entry_name("draw", variable.form), arguments, body)


if _njit and _register:  # Otherwise PyTensor calls `perform`, in object mode.
    _register(RowOp)(_wrap_rows)
    _register(Forward)(_wrap_forward)
    _register(Reverse)(_wrap_reverse)
    if _deepcopy:
        _register(ArrayDraw)(_wrap_draw)
