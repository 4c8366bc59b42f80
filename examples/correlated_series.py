"""The size of a covariate's test in a correlated series.

python examples/correlated_series.py [replicates]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import signal

from pymc_cmp import CMPRegression
from pymc_cmp.stats import cmpmean


def series(rng: np.random.Generator, size: int) -> np.ndarray:
    """Draw one with an sd of 1 and a lag-1 correlation of 0.7."""
    return signal.lfilter([np.sqrt(0.51)], [1, -0.7], rng.normal(size=size + 50))[50:]


def rejections(rng: np.random.Generator, size: int) -> list[bool]:
    """Test a covariate that is such a series too, and has no effect: without the term, and with."""
    y = cmpmean.rvs(np.exp(2 + 0.4 * series(rng, size)), 0.5, random_state=rng)
    data = pd.DataFrame({"y": y, "x": series(rng, size), "t": range(size)})
    models = (CMPRegression(text, data, family="CMPmean") for text in ("y ~ x", "y ~ x + ar1(t)"))
    return [model.fit(reml=True).pvalues["x"] < 0.05 for model in models]


def main() -> None:
    """Print the percentages."""
    replicates, rng = range(int(sys.argv[1]) if sys.argv[1:] else 1000), np.random.default_rng(0)
    warnings.simplefilter("ignore")
    for size in 50, 200:
        without, with_it = 100 * np.mean([rejections(rng, size) for _ in replicates], axis=0)
        print(f"{size} times: {with_it:.1f}% of true nulls rejected; without ar1, {without:.1f}%")


if __name__ == "__main__":
    main()
