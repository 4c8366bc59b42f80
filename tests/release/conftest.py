import pytest

from tests.release import released


@pytest.fixture(scope="session")
def cache(pytestconfig, tmp_path_factory):
    """A folder that outlives the run, until ``pytest --cache-clear``."""
    if hasattr(pytestconfig, "cache"):
        return pytestconfig.cache.mkdir("release")
    return tmp_path_factory.mktemp("release")


@pytest.fixture(scope="session")
def released_code(cache):
    """The released package. It is kept, and with it Numba's compiled kernel."""
    return released.cached(cache / released.COMMIT, released.unpack)
