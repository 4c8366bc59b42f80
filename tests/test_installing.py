"""What the package needs of other libraries is declared, bounded, and named when it is missing."""

import ast
import importlib.metadata
import os
import subprocess
import sys
import tomllib
from functools import partial
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from packaging.requirements import Requirement

import pymc_cmp
from pymc_cmp._private import Library, formulaic
from pymc_cmp._private.scipy import shapes
from tests.sampling import as_idata

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = PROJECT["optional-dependencies"]
DECLARED = {
    requirement.name: requirement
    for requirement in map(Requirement, EXTRAS["bambi"] + PROJECT["dependencies"])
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
        assert ">=" in operators(name) and "python" not in str(requirement.marker), name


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


def test_the_distributions_import_only_from_the_top_of_pymc():
    layers = {"distributions", "ops"}
    deep = {
        ".".join(parts)
        for file, parts in imports()
        if file.parent.name in layers and parts[0] == "pymc" and len(parts) > 2
    }
    assert not deep


def test_a_lost_name_is_reported_with_the_feature_the_version_and_the_remedy():
    library, version = Library("numpy", "<3"), importlib.metadata.version("numpy")
    assert library.load("numpy.linalg", "norm", "Size") is np.linalg.norm
    for module, name in [("numpy.linalg", "_gone"), ("numpy._gone", "norm")]:
        message = f"Size needs {module}.{name}, .* numpy {version} .*'numpy<3'"
        lost = library.find(module, name, "Size")
        assert not lost
        for use in (lost, partial(isinstance, 1, str | lost)):
            with pytest.raises(ImportError, match=message):
                use()
        with pytest.raises(ImportError, match=message):
            library.load(module, name, "Size")
    with pytest.raises(ImportError, match=rf"Size needs ndarray\.flags\._gone, .* {version} "):
        library.read(np.zeros(1), "flags._gone", "Size")


@pytest.mark.parametrize("hook", ["log_likelihood", "posterior_predictive"])
def test_a_bambi_without_our_hooks_is_refused(monkeypatch, hook):
    monkeypatch.delattr(pytest.importorskip("bambi").Family, hook)
    with pytest.raises(ImportError, match=rf"for Bambi needs bambi\.Family\.{hook}, which bambi 0"):
        pymc_cmp.bambi.family()


def test_scipys_names_cost_only_its_generic_fit(monkeypatch):
    dist = pymc_cmp.stats.cmpmean
    monkeypatch.delattr(dist, "_parse_args_rvs")
    monkeypatch.delattr("scipy.stats._distn_infrastructure._ShapeInfo")
    np.testing.assert_allclose(dist.expect(args=([2, 5], 0.5)), [2, 5])
    np.testing.assert_array_equal(shapes(dist, [2, 5], phi=1, size=2), [[2, 5], [1, 1]])
    with pytest.raises(ImportError, match=r"scipy\.stats\.fit .* needs .*_ShapeInfo"):
        scipy.stats.fit(dist, [1, 2, 3])


def test_transforms_remember_without_formulaics_mark_or_else_raise(monkeypatch):
    data = pd.DataFrame({"y": [1, 3, 2, 6, 4, 8], "x": np.arange(6.0)})
    monkeypatch.setattr(formulaic, "_MARK", "__gone__")
    fit = pymc_cmp.CMPRegression("y ~ center(x)", data, family="CMPmean").fit()
    np.testing.assert_allclose(fit.predict(data[:2]), fit.predict(data)[:2])
    monkeypatch.setattr(formulaic.center, "__kwdefaults__", None)
    pymc_cmp.CMPRegression("y ~ x", data)
    with pytest.raises(ImportError, match=r"function in a formula needs function\.__gone__"):
        pymc_cmp.CMPRegression("y ~ center(x)", data)


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="Each name is removed in a fork.")
def test_each_lost_name_costs_only_the_features_that_need_it():
    command = [sys.executable, "-m", "tests.lost_names"]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def test_draws_go_to_netcdf_and_back(tmp_path):
    draws = np.arange(6.0).reshape(2, 3)
    as_idata({"phi": draws}).to_netcdf(str(tmp_path / "draws.nc"))
    np.testing.assert_array_equal(az.from_netcdf(tmp_path / "draws.nc").posterior["phi"], draws)
