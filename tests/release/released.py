"""Run a module of this folder on released code, in the environment under test."""

import io
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import pytest

# Each release, and the module of this folder that lists what it could store.
CATALOGUES = {"306443b": "catalogue_1", "20459bb": "catalogue_2", "64cd7e8": "catalogue_3"}
COMMIT = "306443b"  # The first, against which the benchmarks measure.
ROOT = Path(__file__).parents[2]

GC_THRESHOLD = 200_000  # Importing and compiling make many objects, and little garbage.

_LAUNCH = f"""
import gc
gc.set_threshold({GC_THRESHOLD})
import importlib, sys, pymc_cmp
_, code, module, *arguments = sys.argv
assert pymc_cmp.__file__.startswith(code), pymc_cmp.__file__
importlib.import_module(module).main(*arguments)
"""


def cached(folder, fill):
    """Return the folder, after ``fill`` has made its contents if it was not there."""
    if not folder.exists():
        draft = Path(tempfile.mkdtemp(dir=folder.parent))
        try:
            fill(draft)
            if not folder.exists():  # Another pytest may have got there first.
                draft.rename(folder)
        finally:
            shutil.rmtree(draft, ignore_errors=True)
    return folder


def unpack(folder, commit=COMMIT):
    """Write a released package into a folder. Without git's history, skip; but fail in CI."""
    try:
        command = ["git", "-C", ROOT, "archive", commit, "pymc_cmp"]
        archive = subprocess.run(command, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        give_up = pytest.fail if os.environ.get("CI", "").lower() in ("1", "true") else pytest.skip
        give_up(f"This needs git, and a clone that holds commit {commit}: git fetch --unshallow")
    with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")


def environment(cache):
    """Where Python keeps no bytecode, let our processes share some: each imports PyMC."""
    if not sys.dont_write_bytecode:
        return dict(os.environ)
    shared = {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": str(cache / "bytecode")}
    return os.environ | shared


def run(code, module, *arguments):
    """Call the module's ``main`` in a new process whose pymc_cmp is the one in ``code``."""
    done = subprocess.run(
        [sys.executable, "-c", _LAUNCH, code, f"{__package__}.{module}", *arguments],
        cwd=code,
        env=environment(code.parent) | {"PYTHONPATH": os.pathsep.join(map(str, [code, ROOT]))},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
