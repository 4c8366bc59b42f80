"""Try the laws on new seeds, for as long as asked, and print each failure."""

import argparse
import faulthandler
import itertools
import logging
import secrets
import sys
import time
import traceback

import matplotlib

from tests.laws import probabilities
from tests.laws.checking import LAWS, failures
from tests.laws.recipes import random_recipe

NAMES = [*LAWS, "probabilities"]
# No seed takes this many seconds, unless something hangs.
PATIENCE = 900


def all_failures(seed, names):
    yield from failures(random_recipe(seed), [name for name in names if name in LAWS])
    if "probabilities" in names:
        try:
            probabilities.check(seed)
        except Exception as error:
            yield error


parser = argparse.ArgumentParser(prog="python -m tests.laws", description=__doc__)
parser.add_argument("--minutes", type=float, default=10)
parser.add_argument("--seed", type=int, default=secrets.randbelow(10**9), help="the first seed")
parser.add_argument("--law", action="append", choices=NAMES, help="by default, all")
options = parser.parse_args()
matplotlib.use("Agg")
logging.getLogger("pymc").setLevel(logging.ERROR)

end = time.monotonic() + 60 * options.minutes
n_failures = 0
for seed in itertools.count(options.seed):
    print(f"Seed {seed}", end="\r", file=sys.stderr, flush=True)
    faulthandler.dump_traceback_later(PATIENCE, exit=True)
    for error in all_failures(seed, options.law or NAMES):
        n_failures += 1
        print("".join(traceback.format_exception(error, limit=-3, chain=False)), flush=True)
    if time.monotonic() > end:
        break
print(f"{n_failures} failures on the seeds from {options.seed} to {seed}")
sys.exit(n_failures > 0)
