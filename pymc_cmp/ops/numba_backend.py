"""The Ops on the Numba backend: thin generated wrappers that call the compiled kernel."""

from collections.abc import Callable
from hashlib import sha256
from typing import Any

import numba
import numpy as np
from pytensor.graph.basic import Apply
from pytensor.tensor import get_vector_length

from pymc_cmp import _migration
from pymc_cmp._private.pymc import rv_size_is_none
from pymc_cmp._private.pytensor import of_numba_backend
from pymc_cmp.kernel import Parametrisation, arrays
from pymc_cmp.kernel.cache import SOURCE_HASH
from pymc_cmp.ops.random import ArrayDraw, CountRV
from pymc_cmp.ops.rows import SHAPE_MISMATCH, RowOp, is_single
from pymc_cmp.ops.taped import Forward, TapeOp
from pymc_cmp.ops.tracing import HEADER

_migration.restore_paths("ops")

_njit = of_numba_backend("basic", "numba_njit")
_register = of_numba_backend("basic", "register_funcify_and_cache_key")
_deepcopy = of_numba_backend("compile_ops", "numba_deepcopy")


@numba.njit
def _report(form: int, problem: int, row: int, columns: Any) -> None:
    with numba.objmode():
        arrays.report(form, problem, row, columns)


def _compile(entry: str, arguments: list[str], body: list[str]) -> tuple[Callable, str]:
    """Return a function with this body, and a cache key that covers it and the kernel."""
    source = "\n    ".join([f"def com_poisson({', '.join(arguments)}):", *body])
    kernel = arrays.find_entry(entry)
    _ = kernel.compiled  # A cached graph calls its symbol without compiling anything.
    names: dict[str, Any] = {
        "__name__": __name__,
        "deepcopy": _deepcopy,
        "np": np,
        "inf": np.inf,
        "report": _report,
        "kernel": kernel.linked,
    }
    key = sha256(f"{SOURCE_HASH} {entry} {source}".encode()).hexdigest()
    exec(source, names)
    return _njit(names["com_poisson"], fastmath=False), key


def _rows(op: RowOp, node: Apply, **kwargs: Any) -> tuple[Callable, str]:
    names = [f"x{i}" for i in range(len(node.inputs))]
    many = [name for name, x in zip(names, node.inputs, strict=True) if not is_single(x)]
    flat = node.outputs[0].ndim == 1
    columns = [f"np.ascontiguousarray({name}){'' if flat else '.reshape(-1)'}" for name in names]
    outputs = [f"out[{k}]{'' if flat else '.reshape(shape)'}" for k in range(op.n_outputs)]
    body = [
        f"shape = {(many or names)[0]}.shape",
        *(f"if {name}.shape != shape: raise ValueError({SHAPE_MISMATCH!r})" for name in many[1:]),
        f"out = kernel({op.form}, {op.order}, {', '.join(columns)})",
        f"return {', '.join(outputs)}",
    ]
    return _compile(arrays.entry_name(op.entry, op.form), names, body)


def _into(target: str, place: int, name: str) -> list[str]:
    """Write the lines that add a vector to one of the ranges in a tape's header."""
    return [
        f"part = {target}[{_range(place)}]",
        f"for i in range(len(part)): part[i] += {name}[i]",  # Slices take far longer to compile.
    ]


def _range(place: int) -> str:
    return f"code[{HEADER + 2 * place}] : code[{HEADER + 2 * place + 1}]"


def _tape(op: TapeOp, node: Apply, **kwargs: Any) -> tuple[Callable, str]:
    names, is_forward = [f"x{i}" for i in range(len(node.inputs) - 2)], isinstance(op, Forward)
    places = range(len(names)) if is_forward else [len(node.outputs) + j for j in op.used]
    body = ["work = np.zeros(code[2])"]
    for place, name in zip(places, names[not is_forward :], strict=True):
        body += _into("work", place, name)
    body.append(f"kernel(code, data, {'work' if is_forward else 'x0, work'})")
    outputs = [f"work[{_range(k)}].copy()" for k in op.places(node)] + ["work"] * is_forward
    body.append(f"return {', '.join(outputs)}")
    return _compile("run_tape" if is_forward else "reverse_tape", ["code", "data", *names], body)


def prepare(fgraph: Any) -> None:
    """Make a graph ready for the Numba linker."""
    for node in fgraph.toposort():
        if isinstance(node.op, CountRV):
            twin = Apply(ArrayDraw(node.op), node.inputs, [x.type() for x in node.outputs])
            fgraph.replace_all(zip(node.outputs, twin.outputs, strict=True), reason="pymc_cmp")


def _draw(op: ArrayDraw, node: Apply, **kwargs: Any) -> tuple[Callable, str]:
    variable, (_, size, *parameters) = op.variable, node.inputs
    names = list(variable.parameters)
    if rv_size_is_none(size):
        shapes = ", ".join(f"{name}.shape" for name in names)
        shape = f"np.broadcast_shapes({shapes})" if node.outputs[1].ndim else "()"
    else:
        shape = f"({''.join(f'size[{i}], ' for i in range(get_vector_length(size)))})"
    body = [f"shape = {shape}", "n = 1", *(f"n *= shape[{i}]" for i in range(node.outputs[1].ndim))]
    columns = {name: f"np.full(1, {value})" for name, value in variable.fixed.items()}
    for name, x in zip(names, parameters, strict=True):
        column = f"np.asarray({name}, dtype=np.float64)"
        if not is_single(x):
            column = f"np.broadcast_to({column}, shape)"
        columns[name] = f"np.ascontiguousarray({column}).reshape(-1)"
    if variable.form != Parametrisation.CMP:
        columns["loc"] = f"np.log({columns['loc']})"
    body += [
        "rng_ = " + ("rng" if variable.inplace else "deepcopy(rng)"),
        f"columns = {', '.join(columns[name] for name in ('loc', 'phi', 'lower', 'upper', 'psi'))}",
        f"out, problem, row = kernel(rng_, {variable.form}, n, *columns)",
        f"if problem: report({variable.form}, problem, row, columns)",
        f"return rng_, np.asarray(out, dtype=np.{variable.dtype}).reshape(shape)",
    ]
    return _compile(arrays.entry_name("draw", variable.form), ["rng", "size", *names], body)


if _njit and _register:  # Otherwise PyTensor calls `perform`, in object mode.
    _register(RowOp)(_rows)
    _register(TapeOp)(_tape)
    if _deepcopy:
        _register(ArrayDraw)(_draw)
