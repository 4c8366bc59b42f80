"""Small grouped data sets, on which a search is hard.

`python -m tests.regression.optimize.small_fits` counts how 1,000 of them end.
"""

import sys
import warnings
from collections import Counter

import numpy as np
import pandas as pd

from pymc_cmp import CMPRegression, problems, stats
from pymc_cmp.regression import anova

NESTED = {"(1 | g)": "1", "(x || g)": "(1 | g)", "(x | g)": "(x || g)"}
BELOW = "below another approximation of a nested model", "below a nested model"


def case(seed):
    """Return counts, a group term and the options for zeros."""
    rng = np.random.default_rng(seed)
    groups, rows, term = rng.integers(5, 31), rng.integers(2, 11), rng.choice(list(NESTED))
    g, x = np.repeat(np.arange(groups), rows), rng.normal(size=groups * rows)
    a, b = rng.normal(size=(2, groups)) * rng.uniform(0, [[0.8], [0.4]])
    eta = rng.uniform(np.log(0.2), np.log(200)) + 0.3 * x + a[g] + b[g] * x * (term != "(1 | g)")
    y = stats.cmpmean.rvs(np.exp(eta), rng.uniform(-1.5, 2), random_state=rng)
    zeros = rng.choice([None, None, "zero_inflation", "hurdle"])
    y *= rng.uniform(size=len(y)) > (rng.uniform(0.05, 0.4) if zeros else 0)
    return pd.DataFrame({"y": y, "x": x, "g": g}), str(term), {zeros: "~ 1"} if zeros else {}


def fit(data, term, **options):
    """Return the fit, and how it ended."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = CMPRegression(f"y ~ x + {term}", data, **{"family": "CMPmean"} | options)
            found = found.fit(progressbar=False)
        except ValueError:
            return None, "refused"
    if found.converged:
        return found, "maximum"
    is_named = any(
        issubclass(w.category, problems.BoundaryWarning)
        and w.category is not problems.BoundaryWarning
        and "did not converge" not in str(w.message)
        for w in caught
    )
    return found, "named boundary" if is_named else "failed"


def outcome(seed):
    data, term, zeros = case(seed)
    found, end = fit(data, term, **zeros)
    if end in ("refused", "failed"):
        return end
    smaller = [fit(data, NESTED[term], **zeros), fit(data, term, family="Poisson", **zeros)]
    smaller += [fit(data, term)] if "zero_inflation" in zeros else []
    higher = [
        x for x, how in smaller if how not in ("refused", "failed") and x.llf > found.llf + 1e-3
    ]
    if not higher:
        return end
    with warnings.catch_warnings(action="ignore"):  # anova integrates both in the same way.
        values = [anova(x, found)["llf"].to_numpy() for x in higher]
    return BELOW[any(small > large + 1e-3 for small, large in values)]


if __name__ == "__main__":
    seeds = range(*map(int, sys.argv[1:] or [1000]))
    ends = {seed: outcome(seed) for seed in seeds}
    print(Counter(ends.values()))
    for kind in ("failed", *BELOW):
        print(kind, [seed for seed, end in ends.items() if end == kind])
