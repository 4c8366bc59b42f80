"""What formulaic keeps inside its values and its transforms' states."""

from typing import Any

from formulaic import FactorValues
from formulaic.transforms import center

from pymc_cmp._private import Library

FORMULAIC = Library("formulaic", ">=1.2,<1.3")

# If the mark were renamed, every transform would silently forget the training rows.
_STATEFUL = "__is_stateful_transform__"
FORMULAIC.read(center, _STATEFUL)


def is_stateful(function: object) -> bool:
    """Whether a function takes a ``_state``, in which it remembers the first rows it sees."""
    return bool(getattr(function, _STATEFUL, False))


def unwrap(values: Any) -> Any:
    """Return values without the proxy that carries formulaic's notes on them."""
    return FORMULAIC.read(values, "__wrapped__") if isinstance(values, FactorValues) else values


def knots(state: dict[str, Any]) -> list[float]:
    """Return a spline's knots, its two bounds included."""
    return _entry(state, "knots")


def levels(state: dict[str, Any]) -> list[Any]:
    """Return the levels that a factor was encoded with."""
    return _entry(state, "categories")


def _entry(state: dict[str, Any], key: str) -> Any:
    return FORMULAIC.read(type("state", (), state)(), key)
