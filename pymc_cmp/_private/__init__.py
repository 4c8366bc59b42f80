"""What we use of other libraries beyond their public interfaces, with a module for each library.

Nothing is imported until it is needed. `pyproject.toml` gives each library an upper bound, and a
name that has gone is an error that says which it is and what to install.
"""

import importlib
import importlib.metadata
from operator import attrgetter
from typing import Any, NamedTuple


class Library(NamedTuple):
    """A library, and the versions that are known to have what we use of it."""

    name: str
    known: str

    def load(self, module: str, name: str) -> Any:
        """Return a name from one of the library's modules."""
        importlib.import_module(self.name)  # If this fails, its own error says more.
        try:
            return attrgetter(name)(importlib.import_module(module))
        except (ImportError, AttributeError) as error:
            raise self._lacks(f"{module}.{name}") from error

    def read(self, owner: object, name: str) -> Any:
        """Return an attribute, which may be dotted, of one of the library's objects."""
        try:
            return attrgetter(name)(owner)
        except AttributeError as error:
            raise self._lacks(f"{type(owner).__name__}.{name}") from error

    def _lacks(self, name: str) -> ImportError:
        return ImportError(
            f"pymc_cmp needs {name}, which {self.name} {importlib.metadata.version(self.name)} "
            f"does not have. Install a version that does: pip install '{self.name}{self.known}'"
        )
