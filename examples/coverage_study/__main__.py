"""Measure how often each kind of 95% interval holds the truth, and print the manual's table.

python -m examples.coverage_study [--fits 1000] [--posteriors 400] [--approximations 400]
                                  [--jobs 1] [design ...]
"""

import argparse
import logging
import warnings
import zlib

import joblib
import numpy as np
import pandas as pd

from examples.coverage_study.answers import Answers, Approximation, Fit, Posterior
from examples.coverage_study.designs import DESIGNS, FIT_ONLY

LOWEST, HIGHEST = 0.925, 0.975


def replicate(name: str, kind: type[Answers], number: int) -> dict[str, float]:
    """Draw one data set, and return the share of each kind of interval that holds its truth."""
    warnings.simplefilter("ignore")
    logging.getLogger("pymc").setLevel(logging.ERROR)
    rng = np.random.default_rng([zlib.crc32(name.encode()), number])
    return DESIGNS[name](rng, kind)


def cell(shares: pd.Series, may_be_higher: bool) -> str:
    """Write a coverage with its Monte Carlo error, in bold if it misses by over twice that."""
    coverage, error = shares.mean(), shares.sem()
    is_low = coverage < LOWEST - 2 * error
    is_high = coverage > HIGHEST + 2 * error and not may_be_higher
    text = f"{100 * coverage:.1f} ± {100 * error:.1f}"
    if shares.isna().mean() > 0.01:
        text += f" ({shares.isna().mean():.0%} have none)"
    return f"**{text}**" if is_low or is_high else text


def main() -> None:
    """Print a row for each interval of each design."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=list(DESIGNS))
    parser.add_argument("--fits", type=int, default=1000)
    parser.add_argument("--posteriors", type=int, default=400)
    parser.add_argument("--approximations", type=int, default=400)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()

    print("| Design | Interval | Fit | NUTS | Laplace |\n|---|---|---|---|---|")
    for name in options.designs:
        columns = {}
        sizes = {
            Fit: options.fits,
            Posterior: 0 if name in FIT_ONLY else options.posteriors,
            Approximation: 0 if name in FIT_ONLY else options.approximations,
        }
        for kind, size in sizes.items():
            calls = (joblib.delayed(replicate)(name, kind, number) for number in range(size))
            shares = pd.DataFrame(joblib.Parallel(options.jobs)(calls))
            columns[kind] = {k: cell(x, "count" in str(k)) for k, x in shares.items()}
        for j, interval in enumerate(columns[Fit] | columns[Posterior] | columns[Approximation]):
            figures = " | ".join(column.get(interval, "") for column in columns.values())
            print(f"| {'' if j else name} | {interval} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
