"""The compact letter display, by insertion, absorption and sweeping (Piepho 2004).

A letter is a set of levels, no two of which differ. The sets are the rows of a boolean matrix,
letters by levels, which starts as one set of all the levels.

1. Insertion: a set that holds a level together with some that differ from it is split in two.
2. Absorption: a set that lies within another is dropped.
3. Sweeping, at the end: a set is dropped if each of its pairs of levels is also in another set.
"""

from string import ascii_letters

import numpy as np

# Sweeping may remove many sets, so insertion gives up only at this many sets for each letter.
_SETS_PER_LETTER = 20


def compact_letters(differs: np.ndarray) -> list[str]:
    """Return each level's letters, so that two levels have one in common unless they differ.

    ``differs`` is a symmetric boolean matrix, levels by levels. The first level has "a".
    """
    n_levels = len(differs)
    sets = np.ones((1, n_levels), bool)
    for level in range(n_levels):
        sets = _absorb(_insert(sets, level, differs[level]))
        _check_enough_letters(len(sets) / _SETS_PER_LETTER)
    sets = _sweep(sets)
    _check_enough_letters(len(sets))
    return ["".join(ascii_letters[j] for j in np.flatnonzero(is_member)) for is_member in sets.T]


def _insert(sets: np.ndarray, level: int, differs_from_level: np.ndarray) -> np.ndarray:
    """Split each set that holds a level and also some that differ from that level."""
    is_split = sets[:, level] & (sets & differs_from_level).any(axis=1)
    without_differing = sets[is_split] & ~differs_from_level
    without_level = sets[is_split] & (np.arange(sets.shape[1]) != level)
    return np.vstack([sets[~is_split], without_differing, without_level])


def _absorb(sets: np.ndarray) -> np.ndarray:
    """Drop each set that lies within another, and put the sets with the earliest levels first."""
    sets = np.unique(sets, axis=0)[::-1]
    n_outside = sets.astype(float) @ ~sets.T  # [i, j] counts the levels of set i that j lacks.
    n_supersets = (n_outside == 0).sum(axis=1)  # Every set lies within itself.
    return sets[n_supersets == 1]


def _sweep(sets: np.ndarray) -> np.ndarray:
    """Drop, one at a time, each set whose pairs of levels all share another set too."""
    n_shared = sets.T.astype(float) @ sets  # The number of sets that hold each pair of levels.
    is_needed = np.ones(len(sets), bool)
    for j, is_member in enumerate(sets):
        if (n_shared[np.ix_(is_member, is_member)] > 1).all():
            n_shared -= np.outer(is_member, is_member)
            is_needed[j] = False
    return sets[is_needed]


def _check_enough_letters(n_needed: float) -> None:
    if n_needed > len(ascii_letters):
        raise ValueError(
            f"That would take more than {len(ascii_letters)} letters. Choose some levels with at=, "
            "or read pairs()."
        )
