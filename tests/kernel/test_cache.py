"""A cache that fails costs a compile and one warning."""

import errno
import logging
import os
import shutil
import warnings
from pathlib import Path
from unittest import mock

import numba
import pytest
from numba.core import event

from pymc_cmp.kernel import cache, jit


def shift(x):
    return x + 1234.5


def shift_too(x):
    return x + 1234.5


@pytest.fixture(autouse=True)
def caches(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "caches"))
    return tmp_path / "caches"


def start(*functions):
    """Load entries as a new process would. Return how many compiled, and the warnings."""
    functions = functions or [shift]
    with (
        mock.patch.object(cache, "_said", set()),
        warnings.catch_warnings(record=True, action="always") as caught,
        event.install_recorder("numba:compile") as compiles,
    ):
        for function in functions:
            assert jit.Entry(function, jit.FLOAT).compiled(1.0) == 1235.5
    assert all(x.category is UserWarning and x.filename == __file__ for x in caught)
    started = [x.data["dispatcher"].py_func for _, x in compiles.buffer if x.is_start]
    return sum(x in functions for x in started), [str(x.message) for x in caught]


def rewrite(change):
    return lambda path: path.write_bytes(change(path.read_bytes()))


def unreadable(path):
    if os.name == "nt":
        pytest.skip("Windows needs a privilege to make a link.")
    path.unlink()
    path.symlink_to(path.parent)  # which stops even a superuser


DAMAGE = {
    "empty": rewrite(lambda _: b""),
    "truncated": rewrite(lambda content: content[: len(content) // 2]),
    "garbage": rewrite(lambda content: content[::-1]),
    "unreadable": unreadable,
}
# The pickle is still sound, and its machine code would add 0 in place of 1234.5.
ALTERED = rewrite(lambda content: content.replace(bytes.fromhex("4a9340"), bytes(3)))


@pytest.mark.parametrize(
    ("suffix", "damage"),
    [
        *(pytest.param(s, f, id=f"{k} {s}") for s in ("nbi", "nbc") for k, f in DAMAGE.items()),
        pytest.param("nbc", Path.unlink, id="missing nbc"),
        pytest.param("nbc", ALTERED, id="altered nbc"),
    ],
)
def test_a_damaged_file_is_replaced(caches, suffix, damage):
    assert start() == (1, [])
    [path] = caches.rglob(f"*.{suffix}")
    damage(path)
    compiles, [warning] = start()
    assert compiles == 1 and f"damaged file in its cache, {path.parent} (" in warning
    assert start() == (0, [])


def test_several_failures_are_one_warning_and_one_notice(caches, caplog):
    start(shift, shift_too)
    for path in caches.rglob("*.nbc"):
        path.write_bytes(b"")
    caplog.clear()
    with caplog.at_level(logging.WARNING, "pymc_cmp"):
        compiles, [warning] = start(shift, shift_too)
    assert compiles == 2 and "EOFError" in warning and len(caplog.records) == 1


def test_a_file_that_cannot_be_replaced_is_passed_by(caches, monkeypatch):
    start()
    [path] = caches.rglob("*.nbi")
    path.unlink()
    path.mkdir()
    compiles, [warning] = start()
    assert compiles == 1 and "Set NUMBA_CACHE_DIR" in warning
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(caches / "other"))
    assert [start(), start()] == [(1, []), (0, [])]


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
@pytest.mark.parametrize("step", ["os.replace", "tempfile.TemporaryFile"])
def test_a_failure_to_save_compiles_nothing_twice(step, code):
    with mock.patch(step, side_effect=OSError(code, os.strerror(code))):
        compiles, [warning] = start(shift, shift_too)
    assert compiles == 2 and "Set NUMBA_CACHE_DIR" in warning
    assert (os.strerror(code) if step == "os.replace" else "any folder") in warning


def test_an_index_is_not_left_without_its_code():
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with mock.patch.object(logging.getLogger("pymc_cmp"), "disabled", True):
        resource.setrlimit(resource.RLIMIT_FSIZE, (4000, limits[1]))  # The index alone fits.
        try:
            compiles, [warning] = start()
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert compiles == 1 and os.strerror(errno.EFBIG) in warning
    assert start() == (1, [])


def test_a_folder_that_vanishes_during_a_compile_is_made_again(caches):
    with mock.patch.object(cache, "_begin", lambda _: shutil.rmtree(caches)):
        assert start() == (1, [])
    assert start() == (0, [])
