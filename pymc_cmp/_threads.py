"""Take turns with the settings that the whole process shares.

A block that changes a setting puts the old value back at its end. If two such blocks overlap in
different threads, the second takes the first one's value for the old one, and restores it for good.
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
        self._make_lock()
        # A forked child needs a new lock, as it lacks the thread that may be holding this one.
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._make_lock)

    def _make_lock(self) -> None:
        self._lock = threading.RLock()

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *exception: object) -> None:
        try:
            self._lock.release()
        except RuntimeError:  # This is a child that was forked inside the block.
            return

    def __call__(self, function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        """Have a function run in turn.

        contextlib's decorator would do, but warnings would point at its frame and not the user's.
        """

        @wraps(function)
        def in_turn(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            with self:
                return function(*args, **kwargs)

        return in_turn


pytensor_turn = _Turn()
"""The turn to build or compile a graph, for which PyTensor changes its configuration."""

options_turn = _Turn()
"""The turn to change, briefly, the filters of warnings or pandas' options."""
