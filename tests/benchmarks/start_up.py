"""Importing, compiling and the quickstart, each in a new process."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from tests.benchmarks.timing import report
from tests.release import released

ROOT = Path(__file__).parents[2]

IMPORT = """
import time, pymc
pymc.Model, pymc.Poisson
start = time.perf_counter()
from pymc_cmp import CMPmu
print(time.perf_counter() - start)
"""

COMPILE = """
import sys, time, numpy as np, pymc as pm
from pymc_cmp import CMPmu
for seed in map(int, sys.argv[2:]):
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(size=200), rng.poisson(9, 200)
    start = time.perf_counter()
    with pm.Model() as model:
        b = pm.Normal("b", shape=2)
        mu = pm.math.exp(b[0] + b[1] * x)
        if sys.argv[1] == "Poisson":
            pm.Poisson("y", mu, observed=y)
        else:
            CMPmu("y", mu, pm.Normal("phi"), observed=y)
    function = model.logp_dlogp_function(ravel_inputs=True)._pytensor_function
    function(np.zeros(len(model.free_RVs) + 1))
    print(time.perf_counter() - start)
"""


FIRST_USE = """
import time, numpy as np
from pymc_cmp import CMPRegression, datasets, stats
data = datasets.load("nitrofen")
start = time.perf_counter()
CMPRegression("total ~ conc", data, family="CMPmean").fit().predict()
stats.cmpmean.cdf(3, 2.5, 0.3), stats.cmpmean.rvs(2.5, 0.3, size=5)
print(time.perf_counter() - start)
"""


def seconds(code, *arguments, cwd=ROOT, **variables):
    command = [sys.executable, "-W", "ignore", "-c", code, *map(str, arguments)]
    variables = os.environ | {"PYTHONPATH": str(cwd)} | variables
    printed = subprocess.run(command, cwd=cwd, env=variables, capture_output=True, check=True)
    return [float(word) for word in printed.stdout.split()]


def warm():
    report("Importing, after pymc", {"": min(seconds(IMPORT)[0] for _ in range(3))}, 0.3, unit="s")
    runs = {"CMPmu": [], "Poisson": []}
    for _ in range(5):
        for likelihood, times in runs.items():
            times.append(seconds(COMPILE, likelihood, 0, time.time_ns()))
    for k, case in enumerate(["a process's first model", "a later model, new data"]):
        ours, theirs = (min(run[k] for run in times) for times in runs.values())
        report(f"Compiling / Poisson, {case}", {f"{ours:.2f} s": ours / theirs}, 1.5)


def cold():
    with tempfile.TemporaryDirectory() as folder:
        caches = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
        environment = {**os.environ, **caches, "PYTHONPATH": str(ROOT)}
        start = time.perf_counter()
        command = [sys.executable, ROOT / "examples/quickstart.py"]
        subprocess.run(command, cwd=folder, env=environment, capture_output=True, check=True)
        report("Quickstart, cold caches", {"": time.perf_counter() - start}, 90, unit="s")


def first_use():
    with tempfile.TemporaryDirectory() as old:
        released.unpack(old)
        times = {ROOT: [], old: []}
        for code in [*times] * 3:
            with tempfile.TemporaryDirectory() as cache:
                times[code] += seconds(FIRST_USE, cwd=code, NUMBA_CACHE_DIR=cache)
    ours, theirs = map(min, times.values())
    work = f"A first fit, prediction, CDF and draw / {released.COMMIT}"
    report(work, {f"{ours:.1f} s, from {theirs:.1f}": ours / theirs}, 0.5)
