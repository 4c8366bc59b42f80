"""What the package needs of other libraries is declared, bounded, and named when it is missing."""

import ast
import importlib
import importlib.metadata
import sys
import tomllib
from pathlib import Path

import arviz as az
import numpy as np
import pytest
from packaging.requirements import Requirement

from pymc_cmp._private import Library
from tests.sampling import as_idata

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
DECLARED = {
    requirement.name: requirement
    for requirement in map(
        Requirement, PROJECT["optional-dependencies"]["bambi"] + PROJECT["dependencies"]
    )
}


def imports():
    """Yield each file of the package with each dotted name that it takes from another library."""
    for file in (ROOT / "pymc_cmp").rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for parts in (f"{prefix}{alias.name}".split(".") for alias in node.names):
                    if parts[0] not in {"pymc_cmp", *sys.stdlib_module_names}:
                        yield file, parts


def operators(name):
    return {specifier.operator for specifier in DECLARED[name].specifier}


def test_every_import_is_declared_with_a_lower_bound_on_every_python():
    assert {parts[0] for _, parts in imports()} - {"jax"} <= set(DECLARED)
    for name, requirement in DECLARED.items():
        assert ">=" in operators(name) and requirement.marker is None, name


def test_no_private_name_is_imported_directly():
    private = [
        f"{file.name}: {'.'.join(parts)}"
        for file, parts in imports()
        if file.parent.name != "_private" and any(part.startswith("_") for part in parts)
    ]
    assert not private


@pytest.mark.parametrize("name", [f.stem for f in (ROOT / "pymc_cmp/_private").glob("[!_]*.py")])
def test_a_library_whose_internals_we_use_has_an_upper_bound(name):
    assert "<" in operators(name)


def test_a_lost_name_is_reported_with_the_version_and_the_remedy():
    library, version = Library("numpy", "<3"), importlib.metadata.version("numpy")
    assert library.load("numpy.linalg", "norm") is np.linalg.norm
    for module, name in [("numpy.linalg", "_gone"), ("numpy._gone", "norm")]:
        with pytest.raises(ImportError, match=f"{module}.{name}, .* numpy {version} .*'numpy<3'"):
            library.load(module, name)
    with pytest.raises(ImportError, match=rf"ndarray\.flags\._gone, .* numpy {version} "):
        library.read(np.zeros(1), "flags._gone")


def test_a_bambi_without_our_hooks_is_refused(monkeypatch):
    bmb = pytest.importorskip("bambi")
    monkeypatch.delattr(bmb.Family, "log_likelihood")
    monkeypatch.delitem(sys.modules, "pymc_cmp._private.bambi", raising=False)
    with pytest.raises(ImportError, match=r"bambi\.Family\.log_likelihood, which bambi 0\."):
        importlib.import_module("pymc_cmp._private.bambi")


def test_draws_go_to_netcdf_and_back(tmp_path):
    draws = np.arange(6.0).reshape(2, 3)
    as_idata({"phi": draws}).to_netcdf(str(tmp_path / "draws.nc"))
    np.testing.assert_array_equal(az.from_netcdf(tmp_path / "draws.nc").posterior["phi"], draws)
