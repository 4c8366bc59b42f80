"""Simulation-based calibration (Talts et al. 2018) of a regression with group effects.

As in calibration.py, the ranks of true values among posterior draws should be uniform. The truth is
drawn here in NumPy, apart from the model. The model is compiled once and each run swaps its counts,
so the sampler's coordinates suit other data: that costs steps, but must not bias the draws.

    python examples/calibration_mixed.py [--runs 300] [--slopes]
"""

import argparse

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
from scipy import stats

from pymc_cmp import CMPRegression
from pymc_cmp.stats import cmpmean

LEVELS, ROWS, WARM_UP, KEPT, THIN = 6, 3, 60, 19, 3
DATA = pd.DataFrame({"g": np.arange(LEVELS).repeat(ROWS), "x": np.tile([-1.0, 0, 1], LEVELS)})
# The mean and standard deviation of normal priors; the scale of the sds' half-normal; LKJ's shape.
NORMALS, SCALE, ETA = {"Intercept": (1.0, 0.4), "x": (0.0, 0.3), "phi": (0.0, 0.5)}, 0.5, 2.0


def simulate(rng: np.random.Generator, slopes: bool) -> tuple[dict[str, float], np.ndarray]:
    """Draw parameters from the priors, and counts from them."""
    intercept, slope, phi = (rng.normal(*prior) for prior in NORMALS.values())
    sd, corr = np.abs(rng.normal(0, SCALE, 2)), 2 * rng.beta(ETA, ETA) - 1
    effects = rng.multivariate_normal([0, 0], [[1, corr], [corr, 1]], LEVELS) * sd
    own = effects[DATA["g"]]
    mu = np.exp(intercept + own[:, 0] + (slope + slopes * own[:, 1]) * DATA["x"].to_numpy())
    truth = {"intercept": intercept, "phi": phi, "sd": sd[0], "effect": effects[0, 0]}
    return truth | ({"corr": corr} if slopes else {}), cmpmean.rvs(mu, phi, random_state=rng)


def ranks(runs: int, slopes: bool = False, seed: int = 0) -> pd.DataFrame:
    """Return the rank, from 0 to KEPT, of each quantity in each run."""
    rng = np.random.default_rng(seed)
    priors = {name: pm.Normal.dist(*prior) for name, prior in NORMALS.items()}
    priors |= {"sd": pm.HalfNormal.dist(SCALE)} | ({"corr": ETA} if slopes else {})
    counts = pytensor.shared(rng.poisson(3, len(DATA)), shape=(len(DATA),))
    formula = f"y ~ x + ({'1 + x' if slopes else '1'} | g)"
    reg = CMPRegression(formula, DATA.assign(y=counts.get_value()), priors=priors)
    with pm.observe(reg.to_pymc(), {"y": counts}) as model:
        step, start = pm.NUTS(rng=rng), model.initial_point()
        watched = [model["beta"][0], model["phi"], model["sd"][0], model["effect_g"][0, 0]]
        watched = model.replace_rvs_by_values(watched + ([model["corr"][0]] if slopes else []))
        read = model.compile_fn(watched, inputs=model.value_vars, on_unused_input="ignore")

    table = []
    for _ in range(runs):
        truth, data = simulate(rng, slopes)
        counts.set_value(data)
        step.reset_tuning()
        point, draws = start, []
        for i in range(WARM_UP + KEPT * THIN):
            if i == WARM_UP:
                step.stop_tuning()
            draws.append(point := step.step(point)[0])
        values = np.array([read(point) for point in draws[WARM_UP + THIN - 1 :: THIN]])
        table.append((values < list(truth.values())).sum(axis=0))
    return pd.DataFrame(table, columns=list(truth))


def uniformity(table: pd.DataFrame, bins: int = 10) -> pd.Series:
    """Return the chi-squared p-value of each column's ranks."""
    binned = table * bins // (KEPT + 1)
    return binned.apply(lambda column: stats.chisquare(np.bincount(column, minlength=bins)).pvalue)


def main() -> None:
    """Print the p-values; exit with an error if any is below 1%, after Bonferroni's correction."""
    parser = argparse.ArgumentParser(description="Simulation-based calibration with group effects")
    parser.add_argument("--runs", type=int, default=300, help="simulated data sets")
    parser.add_argument("--slopes", action="store_true", help="add correlated slopes")
    options = parser.parse_args()
    p_values = uniformity(ranks(options.runs, options.slopes))
    print(f"p-values for uniform ranks, {options.runs} runs\n{p_values.round(3).to_string()}")
    if p_values.min() < 0.01 / p_values.size:
        raise SystemExit("The ranks are not uniform.")


if __name__ == "__main__":
    main()
