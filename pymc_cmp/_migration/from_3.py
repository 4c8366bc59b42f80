"""From format 3 to format 4."""

from pymc_cmp._migration.states import State, Upgrades, renamed

# A sparse field's graph was a tuple of this length, and a dense field's rotation a longer one.
_GRAPH_LENGTH = 3


def _model(old: State) -> State:
    """Keep the rules by which its formulas were read: see `EDITION` in ``formula/formulas.py``."""
    return old | {"edition": 3}


def _partial_noncentring(old: State) -> State:
    return old | {"dtype": old["whitening"].dtype}


def _triangular_map(old: State) -> State:
    return renamed(old, graph="basis") | {"is_rotated": len(old["graph"]) != _GRAPH_LENGTH}


UPGRADES: Upgrades = {
    "regression.model": _model,
    "regression.stretching": _partial_noncentring,
    "regression.conditional": _triangular_map,
}
