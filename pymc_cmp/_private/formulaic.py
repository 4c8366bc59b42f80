"""What formulaic keeps inside its values and its transforms' states."""

from typing import Any

from formulaic import FactorValues
from formulaic.transforms import center

from pymc_cmp._private import Library

FORMULAIC = Library("formulaic", ">=1.2,<1.3")

_MARK = "__is_stateful_transform__"


def is_stateful(function: Any) -> bool:
    """Whether a function takes a ``_state``, in which it remembers the first rows it sees."""
    if _takes_state(center):
        return _takes_state(function)
    # Every transform would silently forget the training rows.
    return FORMULAIC.read(center, _MARK, "A function in a formula")


def _takes_state(function: Any) -> bool:
    if hasattr(center, _MARK):
        return bool(getattr(function, _MARK, False))
    return "_state" in (getattr(function, "__kwdefaults__", None) or ())


def unwrap(values: Any) -> Any:
    """Return values without the proxy that carries formulaic's notes on them."""
    if isinstance(values, FactorValues):
        return FORMULAIC.read(values, "__wrapped__", "A factor or a spline in a formula")
    return values


def knots(state: dict[str, Any]) -> list[float]:
    """Return a spline's knots, its two bounds included."""
    return _entry(state, "knots", "A spline in a formula")


def levels(state: dict[str, Any]) -> list[Any]:
    """Return the levels that a factor was encoded with."""
    return _entry(state, "categories", "A factor in a formula")


def _entry(state: dict[str, Any], key: str, feature: str) -> Any:
    return FORMULAIC.read(type("state", (), state)(), key, feature)
