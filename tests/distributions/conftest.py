import pytensor
import pytest

from tests.backends import PYTHON


@pytest.fixture
def no_compiler():
    with pytensor.config.change_flags(mode=PYTHON, cxx=""):
        yield
