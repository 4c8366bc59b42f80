"""What the upgrades of all formats share."""

import importlib
from collections.abc import Callable
from typing import Any, TypeAlias

State: TypeAlias = dict[str, Any]
"""What an object stores: text, numbers, arrays, frames and other stored objects, by name."""

Upgrades: TypeAlias = dict[str, Callable[[State], State]]
"""For each kind whose state changed, the function from the old state to the next format's."""


def without(state: State, *keys: str) -> State:
    """Return a state less some of its keys."""
    return {key: value for key, value in state.items() if key not in keys}


def renamed(state: State, **new_keys: str) -> State:
    """Return a state with some keys changed, each given as ``old="new"``."""
    return {new_keys.get(key, key): value for key, value in state.items()}


def today(target: str) -> Any:
    """Import one of today's names, written as "module:name" within the package."""
    module, _, name = target.partition(":")
    return getattr(importlib.import_module(f"pymc_cmp.{module}"), name)
