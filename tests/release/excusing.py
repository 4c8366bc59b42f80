"""How the list in `corrections` excuses a result from being what it was under a release."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import NamedTuple

import pandas as pd
import pytest

from tests.release.compare import AT_LEAST, COMPUTED, CONVERGED, SEARCHED, assert_same


class Change(NamedTuple):
    """One result that differs, for its correction to check.

    ``stored`` is the object, opened afresh, and ``name`` its name in the catalogue. ``use`` is the
    result's path. ``old`` and ``new`` are the whole results, also where only columns are excused.
    """

    stored: object
    name: str
    use: str
    old: object
    new: object


@dataclass(frozen=True)
class Correction:
    """Some results that a release got wrong.

    Attributes
    ----------
    objects : list of str
        Names in a catalogue's ``OBJECTS``, of any release. A ``*`` stands for any text.
    uses : list of str
        Paths into what the object's use returns: its keys, joined by ``/``, as in
        ``"searched/refit/llf"``. A failing comparison prints them. A ``*`` stands for any text.
    reason : str
        What was wrong.
    check : callable
        It is given each `Change`, and asserts the new value against an independent source.
    columns : list, optional
        The columns that may differ, if the results are tables. Their others stay exact.
    """

    objects: Sequence[str]
    uses: Sequence[str]
    reason: str
    check: Callable[[Change], None]
    columns: Sequence[str | int] = ()


@dataclass(frozen=True)
class Refusal:
    """Some old posteriors that a model built afresh refuses, as it would read them otherwise.

    Attributes
    ----------
    objects : list of str
        Names such as ``"posterior, ordered by"``. A ``*`` stands for any text.
    message : str
        A regular expression for the remedy that the ``ValueError`` names.
    reason : str
    remedy : callable
        It follows that advice. It is given the function that builds the model afresh, the stored
        model and the posterior. It returns a model and a posterior that give the old results.
    """

    objects: Sequence[str]
    message: str
    reason: str
    remedy: Callable


def _matching(text, patterns):
    return [pattern for pattern in patterns if fnmatchcase(text, pattern)]


def entries_for(name, entries, kind):
    return [x for x in entries if isinstance(x, kind) and _matching(name, x.objects)]


def _differs(new, old, path):
    tolerance = CONVERGED if SEARCHED in path else COMPUTED
    key = AT_LEAST if path[-1] == AT_LEAST else "value"
    try:
        assert_same({key: new}, {key: old}, "", tolerance)
    except AssertionError:
        return True
    return False


def _results(correction, new, old, path=()):
    """Yield the path, the new value and the old value of each result that a correction names."""
    if path and _matching("/".join(map(str, path)), correction.uses):
        is_table = isinstance(old, pd.DataFrame)
        if not correction.columns or (is_table and old.columns.isin(correction.columns).any()):
            yield path, new, old
            return
    if isinstance(old, list) and isinstance(new, list):
        new = dict(enumerate(new))
        old = dict(enumerate(old))
    if isinstance(old, dict) and isinstance(new, dict):
        for key in filter(new.__contains__, old):
            yield from _results(correction, new[key], old[key], (*path, key))


def _changed_columns(correction, new, old, path):
    named = [column for column in correction.columns if column in old]
    return [x for x in named if _differs(new[x].iloc[: len(old)], old[x], path)]


def _replaced(results, path, value):
    """Copy nested results, with another value at the end of a path."""
    if not path:
        return value
    copy = results.copy()
    copy[path[0]] = _replaced(results[path[0]], path[1:], value)
    return copy


def corrected(name, new_results, old_results, entries, load):
    """Return an object's old results with today's in the place of each correction, once checked.

    ``load`` opens the object.
    """
    expected = old_results
    for correction in entries_for(name, entries, Correction):
        for path, new, old in list(_results(correction, new_results, expected)):
            if correction.columns:
                columns = _changed_columns(correction, new, old, path)
                is_changed = bool(columns)
                excused = old.copy()
                for column in columns:
                    excused[column] = new[column].array[: len(old)]
            else:
                is_changed = _differs(new, old, path)
                excused = new
            if is_changed:
                correction.check(Change(load(), name, "/".join(map(str, path)), old, new))
                expected = _replaced(expected, path, excused)
    return expected


def idle_parts(correction, names, results_of):
    """Return the objects, uses and columns in a correction that excuse no difference.

    ``names`` has pairs of a release and a name, and ``results_of`` gives their new and old results.
    """
    idle = {*correction.objects, *correction.uses, *correction.columns}
    for commit, name in names:
        if not idle or not _matching(name, correction.objects):
            continue
        for path, new, old in _results(correction, *results_of(commit, name)):
            columns = _changed_columns(correction, new, old, path)
            if columns or (not correction.columns and _differs(new, old, path)):
                idle -= {*columns, *_matching(name, correction.objects)}
                idle -= {*_matching("/".join(map(str, path)), correction.uses)}
    return sorted(idle, key=str)


def read_afresh(name, use, build, stored, idata, entries):
    """Use an old posterior with a new model or, where that is listed as refused, by the remedy."""
    refusals = entries_for(name, entries, Refusal)
    if not refusals:
        return use((build(), idata))
    [refusal] = refusals
    with pytest.raises(ValueError, match=refusal.message):
        use((build(), idata))
    return use(refusal.remedy(build, stored, idata))
