"""The compiled kernel on disk: its name, the notice while it is made, and its failures."""

import gc
import hashlib
import logging
import re
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numba

from pymc_cmp._messages import warn
from pymc_cmp._private import numba as internals

if TYPE_CHECKING:
    from numba.core.dispatcher import Dispatcher

# Numba's cache notices changes to an entry point's own file only, and PyTensor's notices none.
# Every cache key carries this hash, so that an upgrade never runs an old kernel, and code that
# calls by symbol is never loaded where there are no symbols.
_SOURCES = [*sorted(Path(__file__).parent.glob("*.py")), *internals.SOURCES]
_TEXT = b"".join(path.read_bytes() for path in _SOURCES)
SOURCE_HASH = hashlib.sha256(_TEXT + bytes([internals.HAS_SYMBOLS])).hexdigest()[:15]

# How Numba names the index and the code of a function whose own name ends in such a hash.
_CACHE_FILE = re.compile(r"\w+\.\w+_(?P<hash>[0-9a-f]{15})-\d+\.py\w+\.(nbi|\d+\.nbc)")
# Numba would run damaged machine code. It ignores what follows its pickle, so a *seal* goes there:
# a checksum, and then this mark.
_SEAL = b"pymc_cmp crc32"

_said: set[str] = set()  # The notice and the warning each come once in a process.


def load_or_compile(
    create: Callable[..., "Dispatcher"], arguments: tuple[numba.types.Type, ...]
) -> "Dispatcher":
    """Return a function that is compiled for these argument types, whatever the disk does.

    ``create(cache=...)`` makes its dispatcher. If the cache is damaged or cannot be written, the
    function is compiled again, with a warning.
    """
    dispatcher = None
    folder = None
    problem = None
    try:
        dispatcher = create(cache=True)
        folder = Path(str(dispatcher.stats.cache_path))
        damage = _through_cache(dispatcher, arguments, folder)
        if damage:
            problem = (
                f"found a damaged file in its cache, {folder} ({_cause(damage)}). It has compiled "
                "that part again and replaced the file, so there is nothing to do."
            )
    except numba.NumbaError:  # The fault is in the function.
        raise
    except Exception as error:
        if dispatcher is None or not dispatcher.signatures:  # Otherwise only the saving failed.
            dispatcher = create(cache=False)
            _compile(dispatcher, arguments, None)
        if folder:
            _remove(_files(dispatcher, folder))  # An index may have been saved without its code.
        problem = (
            f"cannot keep its compiled kernel in {folder or 'any folder'} ({_cause(error)}). The "
            "results are the same, but each process will compile it again. Set NUMBA_CACHE_DIR to "
            "a folder that can be written and has 5 MB free."
        )
    dispatcher.disable_compile()
    if problem and _is_first("warning"):
        warn(f"pymc_cmp {problem}")
    return dispatcher


def _through_cache(
    dispatcher: "Dispatcher", arguments: tuple[numba.types.Type, ...], folder: Path
) -> Exception | None:
    """Load, or compile and save. Return the reason if there were files that had to be replaced."""
    damage = None
    try:
        _check_seals(dispatcher, folder)
        _compile(dispatcher, arguments, folder)
    except Exception as error:  # Unpickling garbage can raise anything.
        if dispatcher.signatures or isinstance(error, numba.NumbaError):
            raise
        damage = error
        for path in _files(dispatcher, folder):
            path.unlink(missing_ok=True)
        _compile(dispatcher, arguments, folder)
    if dispatcher.stats.cache_misses:
        _add_seals(dispatcher, folder)
    return damage


def _check_seals(dispatcher: "Dispatcher", folder: Path) -> None:
    """Raise if a file of the function's code is missing, or does not match its checksum."""
    for path in _code_files(dispatcher, folder):
        content = path.read_bytes()
        code = content[: -len(_seal(b""))]
        if content.endswith(_SEAL) and not content.endswith(_seal(code)):
            raise ValueError(f"{path.name} does not match its checksum")


def _add_seals(dispatcher: "Dispatcher", folder: Path) -> None:
    """Append a checksum to each file of the function's code that has none."""
    for path in _code_files(dispatcher, folder):
        with suppress(OSError), path.open("r+b") as file:  # A file loads without a seal too.
            content = file.read()
            if not content.endswith(_SEAL):
                file.write(_seal(content))


def _compile(
    dispatcher: "Dispatcher", arguments: tuple[numba.types.Type, ...], folder: Path | None
) -> None:
    """Give a dispatcher its signature, from Numba's cache if it is there."""
    was_collecting = gc.isenabled()
    gc.disable()  # Numba makes objects by the million, and each collection walks all of PyMC's.
    try:
        with internals.before_compiling(dispatcher, partial(_begin, folder)):
            dispatcher.compile(arguments)
    finally:
        if was_collecting:
            gc.enable()


def _begin(folder: Path | None) -> None:
    """Announce a compile, and remove the other kernels' files.

    Numba gives each folder of sources a cache folder of its own, so these were made from sources
    that are now gone. A process that still runs one of them holds its code in memory.
    """
    if _is_first("notice"):
        when = "This happens once, and takes" if folder else "This takes"
        logging.getLogger("pymc_cmp").warning(
            "Compiling the kernel of pymc_cmp. %s some seconds.", when
        )
    if folder:
        matches = (_CACHE_FILE.fullmatch(path.name) for path in folder.glob("*.nb[ic]"))
        _remove(folder / match[0] for match in matches if match and match["hash"] != SOURCE_HASH)


def _files(dispatcher: "Dispatcher", folder: Path, suffix: str = "nb[ic]") -> Iterator[Path]:
    """Yield a function's files for this Python."""
    name = dispatcher.py_func.__qualname__
    major, minor = sys.version_info[:2]
    yield from folder.glob(f"*.{name}-*.py{major}{minor}*.{suffix}")


def _code_files(dispatcher: "Dispatcher", folder: Path) -> Iterator[Path]:
    """Yield the files that a function's index names, whether or not they exist."""
    for index in _files(dispatcher, folder, "nbi"):
        for suffix in re.findall(rb"\.\d+\.nbc", index.read_bytes()):
            yield index.with_suffix(suffix.decode())


def _remove(paths: Iterator[Path]) -> None:
    with suppress(OSError):  # Files that cannot be removed are someone else's.
        for path in paths:
            path.unlink(missing_ok=True)


def _seal(code: bytes) -> bytes:
    """Return the bytes that follow this code in its file."""
    return zlib.crc32(code).to_bytes(4) + _SEAL


def _cause(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"


def _is_first(message: str) -> bool:
    """Tell whether a kind of message is still to be given, and note that it now has been."""
    is_first = message not in _said
    _said.add(message)
    return is_first
