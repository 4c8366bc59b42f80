"""What formulaic keeps inside its values and its transforms' states."""

from collections.abc import Hashable
from typing import Any

from formulaic import FactorValues
from formulaic.transforms import center

from pymc_cmp._private import Library

FORMULAIC = Library("formulaic", ">=1.2,<1.3")

# The attribute by which formulaic marks a transform that takes a state.
_MARK = "__is_stateful_transform__"


def is_stateful(function: object) -> bool:
    """Tell whether a function takes a ``_state``, in which it remembers the first rows it sees."""
    # formulaic's own center() is stateful, so it shows whether our test still works.
    if _takes_state(center):
        return _takes_state(function)
    # Every transform would silently forget the training rows. Reading the lost mark raises.
    return FORMULAIC.read(center, _MARK, "A function in a formula")


def _takes_state(function: object) -> bool:
    """Go by formulaic's mark or, in a version without the mark, by the function's keywords."""
    if hasattr(center, _MARK):
        return bool(getattr(function, _MARK, False))
    keyword_defaults = getattr(function, "__kwdefaults__", None) or {}
    return "_state" in keyword_defaults


def unwrap(values: object) -> Any:
    """Return values without the proxy that carries formulaic's notes on them."""
    if isinstance(values, FactorValues):
        return FORMULAIC.read(values, "__wrapped__", "A factor or a spline in a formula")
    return values


def knots(state: dict[str, Any]) -> list[float]:
    """Return the knots in a spline's state, its two bounds included."""
    return _entry(state, "knots", "A spline in a formula")


def levels(state: dict[str, Any]) -> list[Hashable]:
    """Return the levels in the state of a factor's encoding."""
    return _entry(state, "categories", "A factor in a formula")


def _entry(state: dict[str, Any], key: str, feature: str) -> Any:
    """Return an entry of a state, or raise an error that says which ``feature`` needs it."""
    # The library's check reads attributes, and its error names their owner's class.
    as_attributes = type("state", (), state)()
    return FORMULAIC.read(as_attributes, key, feature)
