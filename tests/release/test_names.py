"""Every module path, attribute and kind that a release's pickles name is still found."""

import os
import shutil
import subprocess
import sys
from collections import defaultdict
from itertools import product

import pytest

from tests.release import contents, released

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def named(store):
    return {c: contents.named(store(c).glob("*.*pickle")) for c in released.CATALOGUES}


@pytest.mark.parametrize("commit", list(released.CATALOGUES)[1:])  # Format 1 had no kinds.
def test_every_kind_of_the_release_is_in_its_catalogue(store, named, commit):
    declared = set((store(commit) / "kinds").read_text().split())
    assert "regression.model" in declared
    assert named[commit][1] == declared


def a_pickle(items):
    """Write a tuple in pickle's own notation; protocol 4 allows a dotted name."""
    return b"\x80\x04(" + "".join(items).encode() + b"t."


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_each_is_found_with_nothing_else_opened_first(cache, store, named, tmp_path):
    lookups, root = defaultdict(list), tmp_path / "pymc_cmp"
    for modules, kinds in named.values():
        for module, names in modules.items():
            layer = ".".join(module.split(".")[:2])
            lookups[root / layer / module] += [f"c{module}\n{x}\n" for x in ["__name__", *names]]
        for kind in kinds:
            layer = f"pymc_cmp.{kind.partition('.')[0]}"
            lookups[root / layer / "kinds"] += [f"cpymc_cmp._storage\nblank\n(V{kind}\ntR"]
    assert {"pymc_cmp.regression.formula", "kinds"} <= {file.name for file in lookups}
    for file, items in lookups.items():
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(a_pickle(items))
    # Filling these in imports more than they name.
    for commit, name in product(named, ["prediction", "study", "PyMC, to_pymc, CMP priors"]):
        shutil.copy(store(commit) / f"{name}.cloudpickle", root / f"{commit} {name}")
    for name in ["fit, ar1 of zoned_hour", "means, REML", "tables", "PyMC, to_pymc, matern"]:
        shutil.copy(store("64cd7e8") / f"{name}.cloudpickle", root / f"64cd7e8 {name}")
    done = subprocess.run(
        [sys.executable, "-m", "tests.release.open_cold", root],
        cwd=released.ROOT,
        env=released.environment(cache),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
