"""Simulation-based calibration (Talts et al. 2018) of CMPmu and CMPmean under NUTS.

Draw parameters from the prior and counts from them, sample the posterior, and note the rank of the
true value among the draws. If draws, density and sampler agree, the ranks are uniform. The
log-likelihood is ranked too, as it reveals faults that no single parameter does.

    python examples/calibration.py [--runs 500]
"""

import argparse

import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats

from pymc_cmp import CMPmean, CMPmu

ROWS, WARM_UP, KEPT, THIN = 30, 100, 19, 4
# The mean and standard deviation of the normal priors on the intercept, the slope and phi.
# CMPmu's keep clear of its edge; CMPmean's cover low counts with strong overdispersion.
PRIORS = {
    CMPmu: ([2.5, 0.0, 0.3], [0.3, 0.3, 0.6]),
    CMPmean: ([0.8, 0.0, -0.5], [0.5, 0.3, 1.0]),
}


def ranks(family: type, runs: int, seed: int = 0, phi_error: float = 0.0) -> pd.DataFrame:
    """Return the rank, from 0 to KEPT, of each quantity in each run.

    ``phi_error`` shifts the phi that generates the counts, to show what a fault looks like.
    """
    rng = np.random.default_rng(seed)
    x = np.linspace(-1, 1, ROWS)
    with pm.Model() as model:
        counts = pm.Data("counts", np.ones(ROWS, dtype=np.int64))
        theta = pm.Normal("theta", *PRIORS[family])
        mu = pm.math.exp(theta[0] + theta[1] * x)
        y = family("y", mu=mu, phi=theta[2], observed=counts)
        # Compiled once; each run swaps the counts.
        step = pm.NUTS(rng=rng)
    simulate = pm.compile([], [theta, family.dist(mu, theta[2] + phi_error)], random_seed=seed)
    log_likelihood = model.compile_logp(y)

    table = []
    for _ in range(runs):
        truth, data = simulate()
        pm.set_data({"counts": data}, model)
        draws = _chain(step, {"theta": np.array(PRIORS[family][0])})
        values = np.array([[*t, log_likelihood({"theta": t})] for t in [truth, *draws]])
        table.append((values[1:] < values[0]).sum(axis=0))
    return pd.DataFrame(table, columns=["intercept", "slope", "phi", "log-likelihood"])


def _chain(step: pm.NUTS, point: dict[str, np.ndarray]) -> list[np.ndarray]:
    """Run a fresh chain, without the set-up that pm.sample would repeat for every run."""
    step.reset_tuning()
    draws = []
    for i in range(WARM_UP + KEPT * THIN):
        if i == WARM_UP:
            step.stop_tuning()
        point, _ = step.step(point)
        draws.append(point["theta"])
    return draws[WARM_UP + THIN - 1 :: THIN]


def uniformity(table: pd.DataFrame, bins: int = 10) -> pd.Series:
    """Return the chi-squared p-value of each column's ranks."""
    binned = table * bins // (KEPT + 1)
    return binned.apply(lambda column: stats.chisquare(np.bincount(column, minlength=bins)).pvalue)


def main() -> None:
    """Print the p-values; exit with an error if any is below 1%, after Bonferroni's correction."""
    parser = argparse.ArgumentParser(description="Simulation-based calibration")
    parser.add_argument("--runs", type=int, default=500, help="simulated data sets per family")
    runs = parser.parse_args().runs
    p_values = pd.DataFrame({f.__name__: uniformity(ranks(f, runs)) for f in PRIORS}).T
    print(f"p-values for uniform ranks, {runs} runs each\n{p_values.round(3)}")
    if p_values.min(axis=None) < 0.01 / p_values.size:
        raise SystemExit("The ranks are not uniform.")


if __name__ == "__main__":
    main()
