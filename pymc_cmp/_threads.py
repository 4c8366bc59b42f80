"""Take turns with the settings that the whole process shares.

A block that changes a setting puts back what it found. If two overlap in different threads, the
second finds the first one's value, and so leaves that for good.
"""

import os
import threading
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class _Turn:
    """A block, or a decorated function, that one thread at a time may be in. It may be nested."""

    def __init__(self) -> None:
        self._renew()
        if hasattr(os, "register_at_fork"):  # The thread that holds the lock is not in a child.
            os.register_at_fork(after_in_child=self._renew)

    def _renew(self) -> None:
        self._lock = threading.RLock()

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *exception: object) -> None:
        try:
            self._lock.release()
        except RuntimeError:  # This is a child that was forked inside the block.
            return

    def __call__(self, function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        """Decorate. With contextlib's decorator, warnings would point at that and not the user."""

        @wraps(function)
        def in_turn(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            with self:
                return function(*args, **kwargs)

        return in_turn


pytensor_turn = _Turn()
"""For all that builds or compiles a graph, as PyTensor changes its configuration to do so."""

options_turn = _Turn()
"""For short changes to the filters of warnings, and to pandas' options."""
