"""Measure the size, the coverage and the power of tests in small experiments.

    python examples/small_experiments.py [--replicates 1000] [--jobs 2] [--sample] [design ...]

In each design the treatment ``trt`` has no effect, and then one that a good test finds about half
the time. With ``--sample`` it gives the coverage of posterior intervals instead, far more slowly.
"""

import argparse
import logging
import warnings
from dataclasses import dataclass, field

import joblib
import numpy as np
import pandas as pd

from pymc_cmp import CMPRegression, stats

ALPHA = 0.05


@dataclass
class Design:
    """Rows, and the model that makes and analyses their counts."""

    rows: pd.DataFrame
    formula: str
    mean: float
    phi: float | np.ndarray
    effect: float  # On the log scale, of one treatment, up or down.
    sds: dict[str, float] = field(default_factory=dict)  # Of each factor's effects.
    options: dict = field(default_factory=lambda: {"family": "CMPmean"})
    slope_sd: float = 0.0
    clusters: str | None = None

    def model(self, rng: np.random.Generator, effect: float) -> CMPRegression:
        """Draw a data set."""
        rows = self.rows
        eta = np.log(self.mean) + effect * (rows["trt"] == rng.choice(rows["trt"])).to_numpy()
        for name, sd in self.sds.items():
            eta += rng.normal(0, sd, rows[name].max() + 1)[rows[name]]
        if self.slope_sd:
            slopes = rng.normal(0, self.slope_sd, rows["unit"].max() + 1)
            eta += slopes[rows["unit"]] * rows["time"].to_numpy()
        if self.options["family"] == "NegativeBinomial":
            y = rng.poisson(rng.gamma(np.exp(self.phi), np.exp(eta - self.phi)))
        else:
            y = stats.cmpmean.rvs(np.exp(eta), self.phi, random_state=rng)
        return CMPRegression(self.formula, rows.assign(y=y), **self.options)


def grid(**sizes: int) -> pd.DataFrame:
    """Cross some factors."""
    return pd.MultiIndex.from_product(map(range, sizes.values()), names=sizes).to_frame(False)


def designs() -> dict[str, Design]:
    """Return them all, by name."""
    found, blocks = {}, "y ~ C(block) + C(trt)"
    for trts, size, mean, phi, effect in [
        (6, 4, 8, 1, 0.35),
        (5, 5, 3, 0.5, 0.55),
        (15, 5, 30, 0, 0.3),
        (3, 3, 10, 0, 0.7),
        (8, 3, 12, -1, 0.8),
    ]:
        for family in ("CMPmean", "CMPmu"):
            rows, options = grid(block=size, trt=trts), {"family": family}
            found[f"{trts}x{size}-{family}"] = Design(
                rows, blocks, mean, phi, effect, {"block": 0.15}, options
            )
    rows = grid(block=4, trt=3, sub=4).eval("plot = 3 * block + trt")
    formula = "y ~ C(block) + C(trt) + C(sub) + (1 | plot)"
    found["split-plot"] = Design(rows, formula, 15, 0.5, 0.45, {"block": 0.15, "plot": 0.2})
    rows = grid(unit=12, visit=5).eval("trt = unit % 2").eval("time = visit / 2 - 1")
    formula = "y ~ C(trt) * time + (time | unit)"
    found["repeated"] = Design(rows, formula, 10, 0.5, 0.4, {"unit": 0.3}, slope_sd=0.2)
    rows, options = grid(block=5, trt=5), {"family": "NegativeBinomial"}
    found["negative-binomial"] = Design(rows, blocks, 15, np.log(5), 0.7, {"block": 0.15}, options)
    rows, options = grid(block=8, trt=3), {"family": "CMPmean", "dispersion": "~ C(trt)"}
    phi = np.array([1.0, 0.0, -1.0])[rows["trt"]]
    found["dispersion"] = Design(rows, "y ~ C(trt)", 12, phi, 0.4, {}, options)
    rows, options = grid(unit=200, trt=3), {"family": "CMPmean", "absorb": "unit"}
    found["absorbed"] = Design(rows, "y ~ C(trt)", 6, 0.5, 0.06, {"unit": 0.5}, options)
    for count in (10, 20):  # Of unequal sizes, with a treatment for each.
        units = np.repeat(np.arange(count), 4 + 4 * (np.arange(count) % 4))
        rows = pd.DataFrame({"unit": units, "trt": units % 3})
        found[f"CR2-{count}"] = Design(
            rows, "y ~ C(trt)", 6, 0, 0.5, {"unit": 0.3}, clusters="unit"
        )
    return found


def term_pvalue(fit: object) -> float:
    """Test the treatment by Wald."""
    return fit.wald_test_terms().table.loc["C(trt)", "pvalue"]


def by_fits(design: Design, rng: np.random.Generator) -> dict[str, float]:
    """Tell which tests reject, and what share of the treatment's intervals hold the truth."""
    null, other = design.model(rng, 0), design.model(rng, rng.choice([-1, 1]) * design.effect)
    robust = {"cov_kwds": {"groups": design.clusters}}
    options = {"cov_type": "CR2"} | robust if design.clusters else {"reml": True}
    fit = null.fit(**options, progressbar=False)
    if not np.isfinite(pvalue := term_pvalue(fit)):
        return {"failed": 1}
    plain = null.fit(**{"cov_type": "cluster"} | robust if design.clusters else {})
    limits = fit.conf_int().filter(regex=r"^C\(trt\)\[T.\d+\]$", axis=0)
    pvalues = {
        "ML": term_pvalue(plain),
        "Wald": pvalue,
        "Tukey": fit.marginal_means("trt").pairs()["pvalue"].min(),
        "power": term_pvalue(other.fit(**options, progressbar=False)),
    }
    if not design.clusters:
        table = fit.drop1()  # Under an interaction it tests that, which is as null.
        pvalues["drop1"] = table.loc[table.index.str.startswith("C(trt)"), "pvalue"].item()
    if not (design.clusters or fit.cov_re):
        pvalues["quasi power"] = term_pvalue(other.baseline("quasi-Poisson"))
        pvalues["quasi size"] = term_pvalue(null.baseline("quasi-Poisson"))
    rejects = {name: float(p < ALPHA) if p >= 0 else np.nan for name, p in pvalues.items()}
    return rejects | {"coverage": ((limits[0] < 0) & (limits[1] > 0)).mean(), "failed": 0}


def by_sampling(design: Design, rng: np.random.Generator) -> dict[str, float]:
    """Tell what share of the treatment's posterior intervals hold the truth."""
    logging.getLogger("pymc").setLevel(logging.ERROR)
    options = {"chains": 1, "tune": 300, "progressbar": False, "log_likelihood": False}
    beta = design.model(rng, 0).sample(1000, random_seed=rng, **options).posterior["beta"][0]
    draws = beta.to_pandas().filter(regex=r"^C\(trt\)\[T.\d+\]$")
    return {"coverage": (draws > 0).mean().between(ALPHA / 2, 1 - ALPHA / 2).mean(), "failed": 0}


def replicate(design: Design, seed: int, sample: bool) -> dict[str, float]:
    """Analyse one data set."""
    with warnings.catch_warnings(action="ignore"):
        try:
            return (by_sampling if sample else by_fits)(design, np.random.default_rng(seed))
        except ValueError:  # A treatment has only zeros, say.
            return {"failed": 1}


def main() -> None:
    """Print a row of percentages for each design."""
    parser, known = argparse.ArgumentParser(description=__doc__), designs()
    parser.add_argument("names", nargs="*", help=", ".join(known))
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--sample", action="store_true")
    given, rows = parser.parse_args(), {}
    for name in given.names or known:
        calls = (
            joblib.delayed(replicate)(known[name], seed, given.sample)
            for seed in range(given.replicates)
        )
        rows[name] = 100 * pd.DataFrame(joblib.Parallel(given.jobs)(calls)).mean()
        print(name, rows[name].round(1).to_dict(), flush=True)
    print(pd.DataFrame(rows).T.round(1).to_string())


if __name__ == "__main__":
    main()
