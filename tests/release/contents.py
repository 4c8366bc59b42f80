"""Read what a pickle names of this package, without opening it."""

import pickletools
from collections import deque

_BLANK = ("pymc_cmp._storage", "blank")
_IMPORT = ("cloudpickle.cloudpickle", "subimport")


def named(files):
    """Return the names that the files look up in each module, and the kinds that they hold."""
    modules, kinds = {}, set()
    for file in files:
        for before, value in _pushed(file.read_bytes()):
            if isinstance(value, tuple):
                modules.setdefault(value[0], set()).add(value[1])
            elif isinstance(value, str) and before == _IMPORT:
                modules.setdefault(value, set())
            elif isinstance(value, str) and before == _BLANK and not value.startswith("tests."):
                kinds.add(value)  # A user's subclass has its path in this place.
    return {k: modules[k] for k in sorted(modules) if k.partition(".")[0] == "pymc_cmp"}, kinds


def _pushed(data):
    """Yield each value with the one before it: text, a module and a name in it, or else None."""
    memo, last = [], deque([None, None], maxlen=2)
    for code, argument, _ in pickletools.genops(data):
        if code.name == "MEMOIZE":
            memo.append(last[1])
        elif code.name != "FRAME":
            if code.name == "STACK_GLOBAL":
                last.append(tuple(last))
            elif code.name.endswith("BINGET"):
                last.append(memo[argument])
            else:
                last.append(argument if "UNICODE" in code.name else None)
            yield tuple(last)
