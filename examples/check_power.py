"""How often each line of ``fit.check()`` fails: under true models, and under a misfit of its kind.

The counts are drawn here in NumPy, apart from the package.

    python examples/check_power.py [--runs 200] [--simulations 199] [--no-refit]
"""

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from pymc_cmp import CMPRegression

ROWS, GROUPS, LEVEL = 200, 20, 0.05
X, GROUP = np.linspace(-1, 1, ROWS), np.arange(ROWS) % GROUPS
MEAN = np.exp(1.2 + 0.5 * X)
POISSON = {"family": "Poisson"}


class Case(NamedTuple):
    """A way to draw counts, and the model that is fitted to them."""

    draw: Callable[[np.random.Generator], np.ndarray]
    options: dict[str, Any]
    formula: str = "y ~ x"


def underdispersed(rng: np.random.Generator) -> np.ndarray:
    """Draw from the classical COM-Poisson with nu = 2, by inverting its CDF."""
    y = np.arange(40)
    pmf = special.softmax(2 * (np.log(MEAN)[:, None] * y - special.gammaln(y + 1)), axis=1)
    return (pmf.cumsum(axis=1) < rng.random((ROWS, 1))).sum(axis=1)


def overdispersed(rng: np.random.Generator) -> np.ndarray:
    """Draw from a negative binomial with alpha = 4."""
    return rng.poisson(MEAN * rng.gamma(4, 1 / 4, ROWS))


def inflated(rng: np.random.Generator) -> np.ndarray:
    """Draw Poisson counts, a fifth of which are replaced by 0."""
    return rng.poisson(MEAN) * (rng.random(ROWS) < 0.8)


def grouped(rng: np.random.Generator) -> np.ndarray:
    """Draw Poisson counts with group intercepts of sd 0.5."""
    return rng.poisson(MEAN * rng.lognormal(0, 0.5, GROUPS)[GROUP])


TRUE = {
    "Poisson, low counts": Case(lambda rng: rng.poisson(MEAN / 5), POISSON),
    "COM-Poisson": Case(underdispersed, {"family": "CMP"}),
    "negative binomial": Case(overdispersed, {"family": "NegativeBinomial"}),
    "zero-inflated": Case(inflated, {"family": "CMPmean", "zero_inflation": "~ 1"}),
    "groups": Case(grouped, {"family": "CMPmean"}, "y ~ x + (1 | g)"),
}
WRONG = {
    "dispersion": Case(overdispersed, POISSON),
    "zeros": Case(inflated, {"family": "CMPmean"}),
    "outliers": Case(lambda rng: rng.poisson(MEAN) + 14 * (np.arange(ROWS) == 100), POISSON),
    "uniformity": Case(lambda rng: rng.poisson(MEAN * rng.choice([1, 6], ROWS)), {}),
    "trend": Case(lambda rng: rng.poisson(MEAN * np.exp(0.6 * X**2)), {"family": "CMPmean"}),
}


def failures(
    case: Case, runs: int, simulations: int, seed: int = 0, refit: bool = True
) -> pd.Series:
    """Return the share of data sets in which each line fails."""
    rng, found = np.random.default_rng(seed), []
    for _ in range(runs):
        data = {"y": case.draw(rng), "x": X, "g": GROUP}
        fit = CMPRegression(case.formula, data, **{"family": "CMPmean"} | case.options).fit()
        checks = fit.check(simulations, refit=refit, random_seed=rng, progressbar=False)
        found.append(checks.table["pvalue"])
    return (pd.DataFrame(found) < LEVEL).mean()


def main() -> None:
    """Print the shares; exit with an error if a line fails too often or too seldom."""
    parser = argparse.ArgumentParser(description="The size and power of fit.check()")
    parser.add_argument("--runs", type=int, default=200, help="data sets for each case")
    parser.add_argument("--simulations", type=int, default=199, help="refits in each check")
    parser.add_argument("--no-refit", dest="refit", action="store_false", help="the quick checks")
    runs = (options := vars(parser.parse_args()))["runs"]
    table = pd.DataFrame({name: failures(case, **options) for name, case in TRUE.items()})
    power = pd.Series({k: failures(case, **options)[k] for k, case in WRONG.items()})
    print(table.assign(**{"its own misfit": power}).T.round(3).to_string())
    most = stats.binom.isf(0.01 / table.size, runs, LEVEL) / runs
    if table.max(axis=None) > most or (options["refit"] and power.min() < 0.8):
        raise SystemExit("A check rejects true models too often, or misses its misfit.")


if __name__ == "__main__":
    main()
