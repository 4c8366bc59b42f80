"""A program written against a release still finds every name and argument."""

import json
import re
from itertools import takewhile
from pathlib import Path

import pytest

from tests.release import interface, released

RECORDS = {
    commit: json.loads(Path(__file__).with_name(f"interface_{commit}.json").read_text())
    for commit in released.CATALOGUES
}
# An argument's name, and its default.
DEFAULT = re.compile(r"(\w+)=(.*?)(?=, |$)")


def changed_defaults(old, new):
    """List the defaults that were recorded, and are now others."""
    today = dict(DEFAULT.findall(new))
    return [
        f"the default of {name} was {default}"
        for name, default in DEFAULT.findall(old)
        if default and today.get(name) != default
    ]


def breaks(old, new):
    """List the ways in which a call that suited one signature may not suit another."""
    changed = changed_defaults(old, new)
    old, new = (DEFAULT.sub(r"\1=", text).split(", ") if text else [] for text in (old, new))
    old_places, new_places = (
        [word.rstrip("=") for word in takewhile(lambda word: word[0] != "*", words)]
        for words in (old, new)
    )
    found = [f"{word} is lost" for word in old if word != "*" and not {word, f"{word}="} & {*new}]
    found += [f"{word} is required" for word in new if word.isidentifier() and word not in old]
    if new_places[: len(old_places)] != old_places or ("*args" in old and new_places != old_places):
        found.append("the positions changed")
    return found + changed


# Reaching these takes a slow import, or compiles more of the kernel.
COSTLY = ("bambi", "unexported", "dims", "paper", "grouped", "check", "bootstrap")
COSTLY += ("smooth", "absorbed", "reml")


def case(commit, place):
    marks = [pytest.mark.slow] if any(word in place for word in COSTLY) else []
    return pytest.param(commit, place, marks=marks)


@pytest.mark.parametrize(("commit", "place"), [case(c, p) for c in RECORDS for p in RECORDS[c]])
def test_names_and_arguments_are_kept(commit, place):
    if "bambi" in place or "unexported" in place:
        pytest.importorskip("bambi")
    reach, names = interface.PLACES[commit][place]
    owner, record = reach(), RECORDS[commit][place]
    assert not set(record) - set(names(owner))
    for name, old in record.items():
        new = interface.describe(owner, name)
        if old is None:
            assert new is None, f"{name} was a value, and is now a method"
        elif isinstance(old, list):
            assert set(old) <= set(new), f"{name} was a kind of {old}, and is now one of {new}"
        else:
            assert new is not None, f"{name} can no longer be called"
            assert not breaks(old, new), f"{name}({old}) became {name}({new})"


@pytest.mark.parametrize("commit", RECORDS)
def test_a_likelihood_ratio_unpacks_as_it_did(commit):
    place = "fit.poisson_test()"
    test = interface.PLACES[commit][place][0]()
    assert tuple(test) == tuple(getattr(test, name) for name in RECORDS[commit][place])


@pytest.mark.parametrize(
    ("new", "is_break"),
    [
        ("a=, b=, d=, *, c=, e=, **kwargs", False),
        ("a, b=, c=, **kwargs", False),
        ("a, *, c=, **kwargs", True),
        ("a, b, *, c=, **kwargs", True),
        ("a, d=, b=, *, c=, **kwargs", True),
        ("a, *, b=, c=, **kwargs", True),
        ("/a, b=, *, c=, **kwargs", True),
        ("a, b=, *, c=, e, **kwargs", True),
        ("a, b=, **kwargs", True),
        ("a, b=, *, c=", True),
    ],
)
def test_what_counts_as_a_break(new, is_break):
    assert bool(breaks("a, b=, *, c=, **kwargs", new)) == is_break


@pytest.mark.parametrize(
    ("new", "is_break"),
    [
        ("a=1, b=0.05, c='~ 1', d=(1,2), e=None", False),
        ("a, b=0.1, c='~ 1', d=(1,2)", True),
        ("a, b=0.05, c='~ 0', d=(1,2)", True),
        ("a, b=0.05, c='~ 1', d=(1,3)", True),
    ],
)
def test_another_default_is_a_break(new, is_break):
    assert bool(breaks("a, b=0.05, c='~ 1', d=(1,2)", new)) == is_break
    assert not breaks("a, b=, c=, d=", new)


@pytest.mark.slow
@pytest.mark.parametrize("commit", RECORDS)
def test_the_record_is_that_of_the_released_code(store, commit):
    assert json.loads((store(commit) / "interface.json").read_text()) == RECORDS[commit]
