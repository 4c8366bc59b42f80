"""Open what earlier formats stored. Nothing outside this package knows the old layouts.

Format 1 named classes by their paths, and held their attributes. Later ones store a kind and a
state. `paths` lets pickle find names that have moved. `from_1`, `from_2` and `from_3` each carry a
state one format further. `retired` has the kinds of object that are no longer made.

A kind keeps its name when its class is renamed, so to find the class, search for the kind's text.
"""

import importlib

from pymc_cmp._migration import from_1, from_2, from_3
from pymc_cmp._migration.paths import restore_paths
from pymc_cmp._migration.states import State

__all__ = ["State", "load_retired", "restore_paths", "upgrade"]

_STEPS = (from_1.UPGRADES, from_2.UPGRADES, from_3.UPGRADES)


def upgrade(kind: str, state: State, version: int) -> State:
    """Carry the state of a kind of object from the format ``version`` to today's."""
    for upgrades in _STEPS[version - 1 :]:
        if kind in upgrades:
            state = upgrades[kind](state)
    return state


def load_retired() -> None:
    """Declare the retired kinds. They build on the layers above, so they wait until needed."""
    importlib.import_module("pymc_cmp._migration.retired")
