"""How our objects are pickled: as a kind and a plain, numbered state, never as a path.

A kind is a fixed name for a class, such as "stats.cmpmu". A state is a dict of what an object
needs, with the number of its format. `_migration` upgrades the states of earlier formats.

Pickles name `blank` and this module, so those two can never move.
"""

import importlib.util
from collections.abc import Callable
from dataclasses import Field, fields
from pickle import UnpicklingError
from typing import Any, ClassVar, Protocol

from pymc_cmp import _migration
from pymc_cmp._migration import State

FORMAT = 4
"""The number of the format that this release writes."""

_NEWER = "This object was stored by a newer release of pymc_cmp ({}). Upgrade pymc_cmp to open it."
# The class of each kind that has been declared.
_CLASSES: dict[str, type] = {}


class Stored:
    """A class declared with ``kind="layer.name"``, where ``pymc_cmp.<layer>`` imports it.

    A class whose metaclass takes no keywords, as an Op's, sets ``_kind`` in its body instead.
    The kind and the keys of the state are part of the format; the class may move or be renamed.
    """

    _kind: ClassVar[str]

    def __init_subclass__(cls, kind: str | None = None, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        kind = kind or vars(cls).get("_kind")
        if kind:
            cls._kind = kind
            _CLASSES[kind] = cls

    def _state(self) -> State:
        """Return all that `_restore` needs. By default that is every attribute."""
        return dict(vars(self))

    def _restore(self, state: State) -> None:
        """Fill a blank object from a state in today's format."""
        vars(self).update(state)

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[str | type], State]:
        is_ours = _CLASSES[self._kind] is type(self)  # A user's subclass goes by its own path.
        return blank, (self._kind if is_ours else type(self),), self.__getstate__()

    def __getstate__(self) -> State:
        return {"version": FORMAT, **self._state()}

    def __setstate__(self, state: State) -> None:
        state = dict(state)
        version = state.pop("version", 1)  # Format 1 stored no number.
        if version > FORMAT:
            raise UnpicklingError(_NEWER.format(f"format {version}; this one reads up to {FORMAT}"))
        self._restore(_migration.upgrade(self._kind, state, version))


class _Dataclass(Protocol):
    """An instance of any dataclass."""

    __dataclass_fields__: ClassVar[dict[str, Field[Any]]]


def fields_of(record: _Dataclass) -> State:
    """Return the arguments that make a dataclass again, without copying them."""
    return {field.name: getattr(record, field.name) for field in fields(record)}


def blank(kind: str | type) -> Any:
    """Create an object of a kind, or of a user's subclass, for its state to fill."""
    if isinstance(kind, type):
        return object.__new__(kind)
    layer = f"pymc_cmp.{kind.partition('.')[0]}"
    if importlib.util.find_spec(layer):
        importlib.import_module(layer)
    if kind not in _CLASSES:
        _migration.load_retired()
    if kind not in _CLASSES:
        raise UnpicklingError(_NEWER.format(f"this one has no {kind!r}"))
    return object.__new__(_CLASSES[kind])
