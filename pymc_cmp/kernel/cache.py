"""The compiled kernel on disk: its name, the notice while it is made, and removing older ones."""

import functools
import gc
import hashlib
import logging
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba.core import event

from pymc_cmp._private import numba as internals

# Numba's cache notices changes to an entry point's own file only, and PyTensor's notices none.
# Every cache key carries this hash, so that an upgrade never runs an old kernel.
_SOURCES = [*sorted(Path(__file__).parent.glob("*.py")), Path(internals.__file__)]
SOURCE_HASH = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()[:15]

# How Numba names the index and the code of a function whose own name ends in such a hash.
_CACHE_FILE = re.compile(r"\w+\.\w+_(?P<hash>[0-9a-f]{15})-\d+\.py\w+\.(nbi|\d+\.nbc)")


def load_or_compile(dispatcher: Any, arguments: tuple[Any, ...]) -> None:
    """Give a dispatcher its one signature."""
    folder, was_collecting = dispatcher.stats.cache_path, gc.isenabled()
    gc.disable()  # Numba makes objects by the million, and each collection walks all of PyMC's.
    try:
        listening = event.install_listener("numba:compile", _OnMiss(dispatcher, folder))
        with listening, internals.remembering_arithmetic():
            dispatcher.compile(arguments)
    finally:
        if was_collecting:
            gc.enable()
    dispatcher.disable_compile()


class _OnMiss(event.Listener):
    def __init__(self, dispatcher: Any, folder: str | None) -> None:
        self._dispatcher, self._folder = dispatcher, folder

    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"] is self._dispatcher:
            _begin(self._folder)

    def on_end(self, ended: Any) -> None:
        pass


@functools.cache  # Once in a process.
def _begin(folder: str | None) -> None:
    when = "This happens once, and takes some seconds."
    if folder is None:
        when = "To do so only once, set NUMBA_CACHE_DIR to a folder that can be written."
    else:
        _remove_older(Path(folder))
    logging.getLogger("pymc_cmp").warning("Compiling the kernel of pymc_cmp. %s", when)


def _remove_older(folder: Path) -> None:
    """Remove the other kernels' files.

    Numba gives each folder of sources a cache folder of its own, so these were made from sources
    that are now gone. A process that still runs one of them holds its code in memory.
    """
    for path in folder.glob("*.nb[ic]"):
        if (match := _CACHE_FILE.fullmatch(path.name)) and match["hash"] != SOURCE_HASH:
            with suppress(OSError):  # Another process was first, or it is not ours to remove.
                path.unlink()
