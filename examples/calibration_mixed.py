"""Simulation-based calibration (Talts et al. 2018) of regressions with latent terms.

As in calibration.py, the ranks of true values among posterior draws should be uniform. The truth is
drawn here in NumPy, apart from the model, and each run calls sample().

    python examples/calibration_mixed.py [--runs 300] [term ...]
"""

import argparse
import logging
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats

from pymc_cmp import CMPRegression
from pymc_cmp.stats import cmpmean

KEPT, THIN = 19, 6
DATA = pd.DataFrame({"g": np.arange(24) // 4, "x": np.tile([-1, -0.3, 0.3, 1], 6), "t": range(24)})
# The mean and standard deviation of normal priors; the scale of the sds' half-normal; LKJ's shape.
NORMALS, SCALE, ETA = {"Intercept": (1.0, 0.4), "x": (0.0, 0.3), "phi": (0.0, 0.5)}, 0.5, 2.0

# A term's share of each row, its true values by variable and place, and its further priors.
Truth = tuple[np.ndarray, dict[tuple[str, int], float], dict]


def intercepts(rng: np.random.Generator) -> Truth:
    """Draw ``(1 | g)``."""
    effects = rng.normal(0, sd := abs(rng.normal(0, SCALE)), 6)
    return effects[DATA["g"]], {("sd", 0): sd, ("effect_g", 0): effects[0]}, {}


def slopes(rng: np.random.Generator) -> Truth:
    """Draw ``(1 + x | g)``."""
    sd, corr = np.abs(rng.normal(0, SCALE, 2)), 2 * rng.beta(ETA, ETA) - 1
    effects = rng.multivariate_normal([0, 0], [[1, corr], [corr, 1]], 6) * sd
    truth = {("sd", 0): sd[0], ("sd", 1): sd[1], ("corr", 0): corr, ("effect_g", 1): effects[0, 1]}
    own = effects[DATA["g"]]
    return own[:, 0] + own[:, 1] * DATA["x"].to_numpy(), truth, {"corr": ETA}


def series(rng: np.random.Generator) -> Truth:
    """Draw ``ar1(t)``."""
    sd, rho = abs(rng.normal(0, SCALE)), rng.uniform(-1, 1)
    effects = [rng.normal(0, sd)]
    for _ in range(len(DATA) - 1):
        effects.append(rng.normal(rho * effects[-1], sd * np.sqrt(1 - rho**2)))
    return np.array(effects), {("sd", 0): sd, ("rho", 0): rho, ("effect_ar1(t)", 9): effects[9]}, {}


@cache
def _basis() -> np.ndarray:
    model = CMPRegression(f"g ~ {TERMS['smooth'][0]}", DATA, family="Poisson").to_pymc()
    return model["data_columns_s(t)"].get_value()


def smooth(rng: np.random.Generator) -> Truth:
    """Draw ``s(t, bs='cc', k=6)``, whose effects are independent. Only its basis is the model's."""
    basis = _basis()
    effects = rng.normal(0, sd := abs(rng.normal(0, SCALE)), basis.shape[1])
    return basis @ effects, {("sd", 0): sd, ("effect_s(t)", 0): effects[0]}, {}


TERMS = {"intercepts": ("(1 | g)", intercepts), "slopes": ("(1 + x | g)", slopes)}
TERMS |= {"series": ("ar1(t)", series), "smooth": ("s(t, bs='cc', k=6)", smooth)}


def ranks(runs: int, term: str = "intercepts", seed: int = 0) -> pd.DataFrame:
    """Return the rank, from 0 to KEPT, of each quantity in each run."""
    rng, (text, draw), table = np.random.default_rng(seed), TERMS[term], []
    priors = {name: pm.Normal.dist(*prior) for name, prior in NORMALS.items()}
    priors |= {"sd": pm.HalfNormal.dist(SCALE)}
    options = {"tune": 150, "chains": 1, "progressbar": False, "log_likelihood": False}
    for _ in range(runs):
        intercept, slope, phi = (rng.normal(*prior) for prior in NORMALS.values())
        share, truth, own = draw(rng)
        truth |= {("beta", 0): intercept, ("beta", 1): slope, ("phi", 0): phi}
        counts = cmpmean.rvs(np.exp(intercept + slope * DATA["x"] + share), phi, random_state=rng)
        reg = CMPRegression(f"y ~ x + {text}", DATA.assign(y=counts), priors=priors | own)
        with warnings.catch_warnings(action="ignore"):
            posterior = reg.sample(KEPT * THIN, random_seed=rng, **options).posterior
        draws = {name: posterior[name].to_numpy()[0, ::THIN].reshape(KEPT, -1) for name, _ in truth}
        table.append({f"{k}[{j}]": (draws[k][:, j] < x).sum() for (k, j), x in truth.items()})
    return pd.DataFrame(table)


def uniformity(table: pd.DataFrame, bins: int = 10) -> pd.Series:
    """Return the chi-squared p-value of each column's ranks."""
    binned = table * bins // (KEPT + 1)
    return binned.apply(lambda column: stats.chisquare(np.bincount(column, minlength=bins)).pvalue)


def main() -> None:
    """Print the p-values; exit with an error if any is below 1%, after Bonferroni's correction."""
    parser = argparse.ArgumentParser(description="Simulation-based calibration with latent terms")
    parser.add_argument("terms", nargs="*", help=", ".join(TERMS))
    parser.add_argument("--runs", type=int, default=300, help="simulated data sets")
    options = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    p_values = pd.concat({x: uniformity(ranks(options.runs, x)) for x in options.terms or TERMS})
    print(f"p-values for uniform ranks, {options.runs} runs\n{p_values.round(3).to_string()}")
    if p_values.min() < 0.01 / p_values.size:
        raise SystemExit("The ranks are not uniform.")


if __name__ == "__main__":
    main()
