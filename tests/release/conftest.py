import functools
import hashlib
import importlib.metadata
import sys
from pathlib import Path

import pytest

from tests.release import released


@pytest.fixture(scope="session")
def cache(pytestconfig, tmp_path_factory):
    """A folder that outlives the run, until ``pytest --cache-clear``."""
    if hasattr(pytestconfig, "cache"):
        return pytestconfig.cache.mkdir("release")
    return tmp_path_factory.mktemp("release")


@pytest.fixture(scope="session")
def store(cache):
    """Give the folder that a release wrote. It is kept until the scripts or a library change."""
    libraries = sorted(f"{d.name} {d.version}" for d in importlib.metadata.distributions())
    files = sorted(Path(__file__).parent.glob("*.py"))
    scripts = [file.read_text() for file in files if not file.name.startswith("test_")]
    key = hashlib.sha256(repr([sys.version, libraries, scripts]).encode()).hexdigest()[:12]

    def written_by(commit):
        # The released package is kept too, and with it Numba's compiled kernel.
        code = released.cached(cache / commit, functools.partial(released.unpack, commit=commit))
        write = functools.partial(released.run, code, "write", commit)
        return released.cached(cache / f"{commit}-{key}", write)

    return written_by
