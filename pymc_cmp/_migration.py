"""Open what format 1 stored: pickles that name classes by their paths, and hold their attributes.

`restore_paths` lets pickle find the old names, and `upgrade` turns an old object's attributes into
today's state. Nothing else in the package knows the old layout.
"""

import importlib
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from importlib.machinery import ModuleSpec
from importlib.util import find_spec, module_from_spec
from typing import Any


def _blank_op(cls: type, modules: list[str]) -> object:
    """Create an Op, and load the backends that its process had."""
    for module in modules:
        with suppress(ModuleNotFoundError):
            importlib.import_module(module)
    return object.__new__(cls)


def _op(old: dict[str, Any]) -> dict[str, Any]:
    """Upgrade an Op, a random variable or a Law; each had some of these attributes."""
    state = {k: v for k, v in old.items() if k in ("name", "dtype", "inplace", "variable")}
    if "family" in old:
        state["form"] = ("CMPmu", "CMPmean", "CMP")[old["family"]]
    if old.get("option"):
        state["order"] = old["option"]
    return state


def _scipy(old: dict[str, Any]) -> dict[str, Any]:
    return {"seed": old["_random_state"]}


_OPS = "log_pmf log_mass quantile array_draw"
_DISTRIBUTIONS = "law cmpmu cmpmean cmp zero_inflated hurdle truncated truncated_zeros"

# For each old module, what its lost names stand for: "module:name" of today's, or a stand-in.
_OLD_NAMES: dict[str, dict[str, Any]] = {
    "kernel.constants": {"Family": "kernel.constants:Parametrisation"},
    "kernel.arrays": {"Summary": "kernel.arrays:Description"},
    "ops.backends": {"_restore": _blank_op},
    "ops.numba_backend": {"_Draw": "ops.random:ArrayDraw"},
}
# For each kind whose attributes were not its state.
_UPGRADES: dict[str, Callable[[dict[str, Any]], dict[str, Any]]] = {
    **{f"ops.{name}": _op for name in _OPS.split()},
    **{f"distributions.{name}": _op for name in _DISTRIBUTIONS.split()},
    **{f"stats.{name}": _scipy for name in ("cmpmu", "cmpmean", "cmp")},
}


def restore_paths(*layers: str) -> None:
    """Serve the old names of layers that have just been imported."""
    for path in _OLD_NAMES:
        if path.partition(".")[0] in layers:
            name = f"pymc_cmp.{path}"
            if name not in sys.modules and find_spec(name):
                continue  # It is imported on first use, and calls this itself.
            module = sys.modules.setdefault(name, module_from_spec(ModuleSpec(name, None)))
            vars(module)["__getattr__"] = partial(_find, path)


def _find(path: str, name: str) -> Any:
    if name not in _OLD_NAMES[path]:
        raise AttributeError(f"module 'pymc_cmp.{path}' has no attribute {name!r}")
    target = _OLD_NAMES[path][name]
    if not isinstance(target, str):
        return target
    module, _, name = target.partition(":")
    return getattr(importlib.import_module(f"pymc_cmp.{module}"), name)


def upgrade(kind: str, attributes: dict[str, Any]) -> dict[str, Any]:
    """Return the state of an object of format 1."""
    return _UPGRADES.get(kind, dict)(attributes)
