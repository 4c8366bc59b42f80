"""Open each pickle named on the command line, in a process that has opened no other.

What any of them would import first is imported once, before forking, as that takes seconds.
"""

import gc
import multiprocessing
import pickle
import sys

import formulaic  # noqa: F401
import scipy.stats  # noqa: F401

import pymc_cmp  # noqa: F401


def load(file):
    with open(file, "rb") as stream:
        pickle.load(stream)


if __name__ == "__main__":
    gc.freeze()  # A collection in a child would copy every page.
    failed = []
    for file in sys.argv[1:]:
        child = multiprocessing.get_context("fork").Process(target=load, args=[file])
        child.start()
        child.join()
        if child.exitcode:
            failed.append(file)
    sys.exit(f"These did not open: {failed}" if failed else 0)
