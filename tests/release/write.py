"""Under a release, write its catalogue, what each use of that gives, and its interface."""

import importlib
import json
import pickle
import pkgutil
import warnings
from pathlib import Path

import cloudpickle

import pymc_cmp
from tests.release import compare, interface, released, uses


def catalogue(commit):
    return importlib.import_module(f"{__package__}.{released.CATALOGUES[commit]}")


def writers(name):
    """Both, but where an object holds local functions, which the standard module cannot write."""
    is_local = name.startswith("PyMC") or name.endswith("local names")
    return [cloudpickle] if is_local else [cloudpickle, pickle]


def path(folder, name, writer):
    return folder / f"{name}.{writer.__name__}"


def _kinds():
    """Every kind that the package declares. Format 1 had none."""
    if not Path(pymc_cmp.__file__).with_name("_storage.py").exists():
        return []
    for module in pkgutil.walk_packages(pymc_cmp.__path__, "pymc_cmp."):
        if "jax" not in module.name:
            importlib.import_module(module.name)
    return list(importlib.import_module("pymc_cmp._storage")._CLASSES)


def main(commit, folder):
    warnings.simplefilter("ignore")
    folder, results = Path(folder), {}
    sampled_again = [f"posterior, {name}" for name in catalogue(commit).SAMPLED_AGAIN]
    for name, (build, use) in catalogue(commit).OBJECTS.items():
        with uses.backend(name):
            thing = build()
            for writer in writers(name):
                path(folder, name, writer).write_bytes(writer.dumps(thing))
            if name.startswith("posterior"):
                thing[1].to_netcdf(folder / f"{name}.nc")
            if name in sampled_again:
                results[name.replace("posterior", "log prior")] = uses.log_prior(*thing)
            results[name] = compare.with_searches(use(thing))
    (folder / "results").write_bytes(pickle.dumps(results))
    (folder / "interface.json").write_text(json.dumps(interface.record(commit), indent=1) + "\n")
    (folder / "kinds").write_text("\n".join(_kinds()))
