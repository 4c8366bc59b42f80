"""Open each pickle in a folder, in a process that has opened no other.

Python imports a package before any module in it. So this one is imported once, before forking, and
each layer once for the pickles in the subfolder of its name.
"""

import gc
import importlib
import multiprocessing
import pickle
import sys
from pathlib import Path


def load(path):
    if path.is_file():
        pickle.loads(path.read_bytes())
        return
    importlib.import_module(path.name)
    failed = []
    for inner in sorted(path.iterdir()):
        child = multiprocessing.get_context("fork").Process(target=load, args=[inner])
        child.start()
        child.join()
        if child.exitcode:
            failed.append(inner.name)
    sys.exit(f"These did not open: {failed}" if failed else 0)


if __name__ == "__main__":
    gc.disable()  # A collection in a child would copy every page.
    for library in ["formulaic", "scipy.stats"]:
        importlib.import_module(library)
    load(Path(sys.argv[1]))
