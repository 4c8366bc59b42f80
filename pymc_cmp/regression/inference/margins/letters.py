"""The compact letter display, by insertion, absorption and sweeping (Piepho 2004)."""

from string import ascii_letters

import numpy as np


def compact_letters(differs: np.ndarray) -> list[str]:
    """Give two levels a letter in common unless they differ. The first level has "a"."""
    size = len(differs)
    sets = np.ones((1, size), bool)
    for i in range(size):
        # Each set that holds this level and some that differ from it is split in two.
        is_split = sets[:, i] & (sets & differs[i]).any(axis=1)
        sets = np.vstack(
            [sets[~is_split], sets[is_split] & ~differs[i], sets[is_split] & (np.arange(size) != i)]
        )
        sets = np.unique(sets, axis=0)[::-1]
        sets = sets[(1.0 * sets @ ~sets.T == 0).sum(axis=1) == 1]
        _check(len(sets) / 20)
    shared = 1.0 * sets.T @ sets
    for own in sets:  # A letter whose pairs all share another says nothing.
        if (shared[np.ix_(own, own)] > 1).all():
            shared, own[:] = shared - np.outer(own, own), False
    _check(len(sets := sets[sets.any(axis=1)]))
    return ["".join(ascii_letters[j] for j in np.flatnonzero(own)) for own in sets.T]


def _check(count: float) -> None:
    if count > len(ascii_letters):
        raise ValueError(
            f"That would take more than {len(ascii_letters)} letters. Choose some levels with at=, "
            "or read pairs()."
        )
