"""What other people's machines differ in: processors, Numba, workers, paths and permissions."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import pymc_cmp

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[1]


def run(*arguments, folder=ROOT, **environment):
    done = subprocess.run(
        [sys.executable, *arguments],
        cwd=folder,
        env=os.environ | {"PYTHONUTF8": "1"} | environment,
        capture_output=True,
        encoding="utf-8",
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done


ACCURACY = """
import sys, pytest
{}
files = [f"tests/kernel/test_{{name}}.py" for name in ("accuracy", "chebyshev_cache", "draws")]
sys.exit(pytest.main(["-q", "-p", "no:cacheprovider", *files, "tests/stats/test_com_poisson.py"]))
"""
NO_VECTORS = """
import numba, numpy as np
total = numba.njit(lambda x: x.sum())
total(np.arange(9))
assert " x i64>" not in "".join(total.inspect_llvm().values())
"""
NO_HOOKS = """
from tests import lost_names
with lost_names.hidden(*lost_names.NUMBA):
    hooks = lost_names.import_ours()._private.numba
assert not (hooks.HAS_SYMBOLS or hooks.LEAN or hooks.NO_RUNTIME)
"""
GENERIC = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
SCALAR = {"NUMBA_ENABLE_AVX": "0", "NUMBA_LOOP_VECTORIZE": "0", "NUMBA_SLP_VECTORIZE": "0"}


@pytest.mark.parametrize(
    ("first", "environment"),
    [
        pytest.param("import numba; assert numba.config.CPU_NAME", GENERIC, id="generic processor"),
        pytest.param(NO_VECTORS, SCALAR, id="vector features off"),
        pytest.param(NO_HOOKS, {}, id="only Numba's public ways"),
    ],
)
def test_the_kernel_is_accurate_however_it_is_compiled(first, environment, tmp_path):
    run("-c", ACCURACY.format(first), NUMBA_CACHE_DIR=str(tmp_path), **environment)


ANALYSIS = """
import multiprocessing, sys
from concurrent.futures import ProcessPoolExecutor
import pymc_cmp
from pymc_cmp import CMPRegression, datasets

if __name__ == "__main__":
    assert pymc_cmp.__file__.startswith(sys.argv[1])
    multiprocessing.set_start_method("spawn")
    model = CMPRegression("brood1 ~ 1", datasets.load("nitrofen"), family="CMPmean")
    fit = model.fit()
    with ProcessPoolExecutor(1) as pool:
        remote = pool.submit(model.fit).result()
    options = {"chains": 2, "cores": 2, "mp_ctx": "spawn", "nuts_sampler": "pymc"}
    idata = model.sample(200, tune=200, progressbar=False, random_seed=1, **options)
    print(fit.params.iloc[0], remote.params.iloc[0], idata.posterior["beta"].mean().item())
"""


def test_a_read_only_install_works_under_spawn_with_spaces_in_every_path(tmp_path):
    home = tmp_path / "Zoë O'Neil"
    site, script = home / "My Libraries (x86)", home / "my analysis.py"
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(pymc_cmp.__file__).parent, site / "pymc_cmp", ignore=ignore)
    script.write_text(ANALYSIS)
    for folder in [path.parent for path in site.rglob("__init__.py")]:
        (folder / "__pycache__").touch()  # A file in the folder's place stops even a superuser.
    installed = sorted(site.rglob("*"))
    for path in installed:
        path.chmod(0o555)
    # PyTensor keeps its usual cache. On Linux, Numba's is moved to a path with spaces too.
    places = {"PYTHONPATH": str(site), "XDG_CACHE_HOME": str(home / "My Caches")}
    try:
        done = run(script, site, folder=home, NUMBA_CACHE_DIR="", **places)
    finally:
        for path in installed:
            path.chmod(0o755)
    fitted, remote, sampled = np.exp([*map(float, done.stdout.split()[-3:])])
    mean = pymc_cmp.datasets.load("nitrofen")["brood1"].mean()
    assert [fitted, remote] == pytest.approx([mean, mean], rel=1e-7)
    assert sampled == pytest.approx(mean, rel=0.02)
    assert done.stderr.count("Compiling the kernel") == 1  # The workers found it in the cache.
    assert "cannot keep" not in done.stderr
    assert sorted(site.rglob("*")) == installed
