import functools
import hashlib
import importlib.metadata
import os
import sys
from pathlib import Path

import pytest

from tests.release import released

# These scripts have no say in what a release writes.
READERS = ("test_", "conftest.py", "corrections.py", "excusing.py", "contents.py", "open_cold.py")


@pytest.fixture(scope="session")
def cache(pytestconfig, tmp_path_factory):
    """A folder that outlives the run, until ``pytest --cache-clear``.

    Checkouts can share one, by naming it in ``PYMC_CMP_STORED``.
    """
    if shared := os.environ.get("PYMC_CMP_STORED"):
        Path(shared).mkdir(parents=True, exist_ok=True)
        return Path(shared).resolve()
    if hasattr(pytestconfig, "cache"):
        return pytestconfig.cache.mkdir("release")
    return tmp_path_factory.mktemp("release")


@pytest.fixture(scope="session")
def store(cache):
    """Give the folder that a release wrote. It is kept until the scripts or a library change."""
    libraries = sorted(f"{d.name} {d.version}" for d in importlib.metadata.distributions())
    files = sorted(Path(__file__).parent.glob("*.py"))
    scripts = [file.read_text() for file in files if not file.name.startswith(READERS)]
    key = hashlib.sha256(repr([sys.version, libraries, scripts]).encode()).hexdigest()[:12]

    def written_by(commit):
        # The released package is kept too, and with it Numba's compiled kernel.
        code = released.cached(cache / commit, functools.partial(released.unpack, commit=commit))
        write = functools.partial(released.run, code, "write", commit)
        return released.cached(cache / f"{commit}-{key}", write)

    return written_by
