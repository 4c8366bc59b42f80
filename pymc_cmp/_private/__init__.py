"""What we use of other libraries beyond their public interfaces, with a module for each library.

A name that has gone costs only the feature that needs it. That feature takes a slower, public way
if there is one, and otherwise raises an error that says which name it is and what to install.
"""

import importlib
import importlib.metadata
from operator import attrgetter
from typing import Any, NamedTuple, NoReturn


class _Missing(type):
    """A stand-in for a function or a class that a library has lost.

    It is false, so that a caller can take another way. It raises ``ImportError`` when it is called,
    or when it is the class in an ``isinstance``. This is a metaclass, so each stand-in is a class.
    """

    message: str

    def __bool__(cls) -> bool:
        return False

    def __call__(cls, *args: Any, **kwargs: Any) -> NoReturn:
        raise ImportError(cls.message)

    __instancecheck__ = __call__


class Library(NamedTuple):
    """A library, and the versions that are known to have what we use of it.

    In each method, ``feature`` says what needs the name, and starts the error if it has gone.
    """

    name: str
    known: str  # as pip takes them, such as ">=5.28,<6.6"

    def find(self, module: str, name: str, feature: str = "pymc_cmp") -> Any:
        """Return what a module has under a name, which may be dotted, or else a `_Missing`."""
        importlib.import_module(self.name)  # If this fails, its own error says more.
        try:
            return attrgetter(name)(importlib.import_module(module))
        except (ImportError, AttributeError):
            message = self._lacks(f"{module}.{name}", feature)
            return _Missing(name, (), {"message": message})

    def load(self, module: str, name: str, feature: str) -> Any:
        """Return what a module has under a name, or raise ``ImportError`` at once."""
        target = self.find(module, name, feature)
        if isinstance(target, _Missing):
            raise ImportError(target.message)
        return target

    def read(self, owner: object, name: str, feature: str) -> Any:
        """Return an attribute, which may be dotted, of one of the library's objects."""
        try:
            return attrgetter(name)(owner)
        except AttributeError as error:
            raise ImportError(self._lacks(f"{type(owner).__name__}.{name}", feature)) from error

    def _lacks(self, name: str, feature: str) -> str:
        """Write the error for a name that the installed version does not have."""
        return (
            f"{feature} needs {name}, which {self.name} {importlib.metadata.version(self.name)} "
            f"does not have. Install a version that does: pip install '{self.name}{self.known}'"
        )


def has(owner: object, *names: str) -> bool:
    """Tell whether an object has all of these attributes, which may be dotted."""
    try:
        attrgetter(*names)(owner)
    except AttributeError:
        return False
    return True
