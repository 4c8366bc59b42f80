"""The compiled kernel under threads, upgrades and read-only installs."""

import gc
import itertools
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numba
import numpy as np
import pytest

import pymc_cmp
from pymc_cmp import kernel
from pymc_cmp.kernel import jit
from pymc_cmp.kernel.arrays import find_entry
from pymc_cmp.kernel.cache import load_or_compile


def test_threads_get_what_they_would_alone():
    eta = np.random.default_rng(0).uniform(1, 4, 20_000)

    def work(phi):
        return kernel.log_pmf(
            kernel.Parametrisation.CMPmean, 5, eta, phi, log_factorial=np.log(120)
        )

    phis = np.linspace(-2, 2, 64)
    alone = [work(phi) for phi in phis]
    with ThreadPoolExecutor(8) as pool:
        np.testing.assert_array_equal(list(pool.map(work, phis)), alone)
    assert find_entry("log_pmf").compiled.targetoptions["nogil"]


def test_builtins_in_the_kernel_are_pythons():
    def plain(a, b, k):
        return min(a, b), max(a, b), min(a, k, b), max(k, a), min(k, 2), int(k / 3)

    inner = jit.jit(plain)
    compiled = numba.njit(lambda a, b, k: inner(a, b, k))
    values = [-np.inf, -2.5, 0.0, 7.25, np.inf, np.nan]
    for arguments in itertools.product(values, values, [-8, 0, 5]):
        np.testing.assert_array_equal(compiled(*arguments), plain(*arguments))


def test_numba_is_left_as_it_was_after_a_failed_compile():
    before = numba.types.Function.get_call_type
    with pytest.raises(numba.TypingError):
        load_or_compile(partial(numba.njit, lambda x: x + "text"), (numba.float64,))
    assert numba.types.Function.get_call_type is before
    assert gc.isenabled()


def test_disabling_numba_is_a_clear_error(monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    with pytest.raises(RuntimeError, match=r"NUMBA_DISABLE_JIT .* Unset it"):
        _ = jit.Entry(lambda: 1).compiled


def run(code, folder, **environment):
    result = subprocess.run(
        [sys.executable, "-c", code],
        cwd=folder,
        env={**os.environ, **environment},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr
    return result.stdout.strip(), result.stderr


@pytest.fixture
def install(tmp_path):
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(pymc_cmp.__file__).parent, tmp_path / "pymc_cmp", ignore=ignore)
    return tmp_path


LOG_Z = "from pymc_cmp import stats; print(stats.log_z(1000, 1))"


@pytest.mark.slow
def test_a_change_in_any_kernel_file_reaches_the_next_run(install):
    assert float(run(LOG_Z, install)[0]) == pytest.approx(1000)
    source = install / "pymc_cmp/kernel/cumulants.py"  # not the entry point's own file
    source.write_text(source.read_text().replace("log_z=nu *", "log_z=1 + nu *"))
    assert float(run(LOG_Z, install)[0]) == pytest.approx(1001)


@pytest.mark.slow
def test_a_compile_is_announced_once_and_removes_our_older_caches_alone(install):
    caches = install / "caches"
    assert run(LOG_Z, install, NUMBA_CACHE_DIR=str(caches))[1].count("happens once") == 1
    assert "Compiling" not in run(LOG_Z, install, NUMBA_CACHE_DIR=str(caches))[1]
    [folder] = {path.parent for path in caches.rglob("description.*")}
    old = list(folder.iterdir())
    others = [
        folder / "notes.describe-3.py312.nbi",
        folder / f"{old[0].name}.tmp.1f",  # Another process is writing it.
        caches / "kernel_of_another_environment" / old[0].name,
    ]
    for path in others:
        path.parent.mkdir(exist_ok=True)
        path.touch()
    with (install / "pymc_cmp/kernel/terms.py").open("a") as source:
        source.write("# An upgrade.\n")
    silence = "import logging; logging.getLogger('pymc_cmp').setLevel(logging.ERROR)\n"
    assert "Compiling" not in run(silence + LOG_Z, install, NUMBA_CACHE_DIR=str(caches))[1]
    assert all(path.exists() for path in others) and not any(path.exists() for path in old)
    assert len(list(folder.iterdir())) == len(old) + 2


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="Only there can the user's cache be moved.")
def test_works_with_nowhere_to_cache_and_only_numbas_public_ways(install):
    # A file in each folder's place stops even a superuser.
    for blocked in ("pymc_cmp/kernel/__pycache__", "cache"):
        (install / blocked).touch()
    code = "import pymc, os; os.environ['XDG_CACHE_HOME'] = os.path.abspath('cache')\n"
    code += "from tests import lost_names as n\nwith n.hidden(*n.NUMBA): n.import_ours()\n"
    root = str(Path(__file__).parents[2])
    value, notice = run(code + LOG_Z, install, NUMBA_CACHE_DIR="", PYTHONPATH=root)
    assert float(value) == pytest.approx(1000)
    assert notice.count("NUMBA_CACHE_DIR") == 1 and "happens once" not in notice
    assert not list(install.rglob("*.nbi"))


@pytest.mark.slow
def test_without_numba_only_the_kernel_is_lost():
    code = """
import pandas as pd, pymc as pm, pytest, pymc_cmp, pymc_cmp.kernel.pmf, pymc_cmp.ops.numba_backend
model = pymc_cmp.CMPRegression("y ~ x", pd.DataFrame({"y": [1, 3, 2], "x": [0, 1, 2]}))
with pm.Model() as graph:
    y = pymc_cmp.CMPmu("y", pm.Exponential("mu", 1), 0, observed=[1, 2])
for use in (
    model.fit,
    pymc_cmp.stats.cmpmean(3, 0).rvs,
    *(lambda mode=mode: graph.compile_logp(mode=mode) for mode in ("FAST_COMPILE", "NUMBA")),
):
    print(pytest.raises(RuntimeError, use).match("NUMBA_DISABLE_JIT"))
"""
    assert run(code, None, NUMBA_DISABLE_JIT="1")[0].split() == ["True"] * 4


def test_importing_leaves_the_heavy_libraries_alone(install):
    code = (
        "import sys, pymc; before = set(sys.modules); import pymc_cmp\n"
        "print(*{name.split('.')[0] for name in set(sys.modules) - before})"
    )
    heavy = {"bambi", "formulaic", "jax", "matplotlib", "numba", "statsmodels"}
    imported = set(run(code, install)[0].split())
    assert "pymc_cmp" in imported
    assert not imported & heavy
