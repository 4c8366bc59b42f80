"""Hold BLAS to one thread while a call of ours runs.

NumPy and SciPy each bring a BLAS that starts a thread on every core. A fit makes thousands of calls
on small matrices, in turn to one and to the other. Their threads then wait for one another, or for
a core that is busy, and the fit takes 2 to 20 times as long.

The number of threads belongs to the whole process, and threadpoolctl lets only the Python thread
that changed it change it back. So one call at a time *holds* the limit. A call that begins
meanwhile, inside that one or in another thread, leaves the number alone.
"""

import inspect
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cache, cached_property, wraps
from typing import ParamSpec, TypeVar

import scipy.linalg  # noqa: F401 (Its BLAS must be loaded before the libraries are listed.)
from threadpoolctl import ThreadpoolController

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Class = TypeVar("Class", bound=type)

# A dense factor of this many rows gains from threads, and so do the products that go with it.
_LARGE = 2000

_LIMIT = threading.Lock()
# In the thread that holds the limit, ``users_threads`` is the number that it found.
_HOLDER = threading.local()


@cache
def _libraries() -> ThreadpoolController:
    """Return a controller of each BLAS that is loaded. To look for them takes 10 ms."""
    return ThreadpoolController().select(user_api="blas")


def on_one_thread(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Have a function run with one BLAS thread."""

    @wraps(function)
    def limited(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if not _LIMIT.acquire(blocking=False):
            return function(*args, **kwargs)
        try:
            numbers = [library.num_threads for library in _libraries().lib_controllers]
            _HOLDER.users_threads = min(numbers, default=1)
            with _libraries().limit(limits=1):
                return function(*args, **kwargs)
        finally:
            _HOLDER.users_threads = 1
            _LIMIT.release()

    return limited


def methods_on_one_thread(cls: Class) -> Class:
    """Apply `on_one_thread` to the public methods and properties in a class's own body."""
    for name, member in list(vars(cls).items()):
        if name.startswith("_") and name != "__init__":
            continue
        if inspect.isfunction(member):
            setattr(cls, name, on_one_thread(member))
        elif isinstance(member, property) and member.fget:
            setattr(cls, name, member.getter(on_one_thread(member.fget)))
        elif isinstance(member, cached_property):
            member.func = on_one_thread(member.func)
    return cls


def threads_for(n_rows: int) -> AbstractContextManager:
    """Give a ``with`` block the user's threads back, if its dense matrix has very many rows."""
    users_threads = getattr(_HOLDER, "users_threads", 1)
    if n_rows < _LARGE or users_threads == 1:
        return nullcontext()
    return _libraries().limit(limits=users_threads)
