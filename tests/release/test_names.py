"""Every module path, attribute and kind that a release's pickles name is still found."""

import os
import subprocess
import sys
from itertools import groupby

import pytest

from tests.release import contents, released

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def named(store):
    return {c: contents.named(store(c).glob("*.*pickle")) for c in released.CATALOGUES}


def test_every_kind_of_the_release_is_in_its_catalogue(store, named):
    declared = set((store("20459bb") / "kinds").read_text().split())
    assert "regression.model" in declared
    assert named["20459bb"][1] == declared


def a_pickle(items):
    """Write a tuple in pickle's own notation; protocol 4 allows a dotted name."""
    return b"\x80\x04(" + "".join(items).encode() + b"t."


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_each_is_found_with_nothing_else_opened_first(store, named, tmp_path):
    lookups = {}
    for modules, kinds in named.values():
        for module, names in modules.items():
            lookups.setdefault(module, []).extend(f"c{module}\n{x}\n" for x in ["__name__", *names])
        for layer, own in groupby(sorted(kinds), lambda kind: kind.partition(".")[0]):
            blanks = (f"cpymc_cmp._storage\nblank\n(V{kind}\ntR" for kind in own)
            lookups.setdefault(f"kinds of {layer}", []).extend(blanks)
    assert {"pymc_cmp.regression.formula", "pymc_cmp._storage", "kinds of ops"} <= set(lookups)
    for name, items in lookups.items():
        (tmp_path / name).write_bytes(a_pickle(items))
    # Filling these in imports more than they name.
    whole = ["model, borrowed", "prediction", "study", "frozen cmp", "PyMC, to_pymc, CMP priors"]
    files = [store(commit) / f"{name}.cloudpickle" for commit in named for name in whole]
    done = subprocess.run(
        [sys.executable, "-m", "tests.release.open_cold", *tmp_path.iterdir(), *files],
        cwd=released.ROOT,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
