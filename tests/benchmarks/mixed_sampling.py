"""Effective draws per second with group effects: ``sample()`` against Bambi with our family.

python -m tests.benchmarks.mixed_sampling

Both are sampled by nutpie with its defaults. The clock is CPU time, over warm-up and draws but not
compilation. Bambi's slopes and intercepts are independent, where ours also have a correlation.

Run by itself, it also compares the two kinds of coordinates that could serve group effects.
"""

import time
import warnings

import arviz as az
import numpy as np
import pandas as pd

from pymc_cmp import CMPRegression
from pymc_cmp.regression.bayes.coordinates.elimination import Elimination
from pymc_cmp.regression.bayes.coordinates.joint_normal import JointNormal
from pymc_cmp.regression.bayes.mode import find_centre
from pymc_cmp.regression.bayes.samplers import by_nutpie
from pymc_cmp.regression.bayes.samplers.target import VECTOR, Target
from tests.benchmarks.timing import report
from tests.data import MIXED_FITS, broods, from_r, reference_model

# The formulas in Bambi's notation, and how many times its pace ours should be.
# The heights are scaled for it, as otherwise a chain never recovers from its jittered start.
CASES = {
    "seizures": (["y ~ lbase * trt + lage + V4 + (1|subject)"], 5),
    "broods": (["young ~ brood * dose + (1|animal)", "phi ~ brood"], 5),
    "seizure slopes": (["y ~ lbase + trt + period + (1 + period|subject)"], 3),
    "ticks": (["TICKS ~ C(YEAR) + scale(cHEIGHT) + (1|LOCATION) + (1|BROOD)"], 3),
}
OPTIONS = {"draws": 1000, "chains": 2, "cores": 1, "seed": 1, "progress_bar": False}


def bambi_model(name):
    """Bambi's PyMC model, and the names of its coefficients, sds and effects."""
    import bambi as bmb

    from pymc_cmp.bambi import family

    source = MIXED_FITS[name]["data"]
    data = broods() if source == "broods" else from_r(source)
    model = bmb.Model(bmb.Formula(*CASES[name][0]), data, family=family("CMPmean"))
    model.build()
    built = model.backend.model
    return built, [rv.name.removesuffix("_offset") for rv in built.free_RVs]


def pace(model, variables):
    """The least bulk ESS a second, and the draws of the sds."""
    import nutpie

    compiled = nutpie.compile_pymc_model(model, var_names=variables)
    nutpie.sample(compiled, **OPTIONS | {"draws": 5, "tune": 5})  # Keeps imports off the clock.
    start = time.process_time()
    idata = nutpie.sample(compiled, **OPTIONS)
    seconds = time.process_time() - start
    ess = az.ess(idata, var_names=variables, method="bulk")
    sds = [idata.posterior[x] for x in variables if x == "sd" or x.endswith("_sigma")]
    sds = np.hstack([x.to_numpy().reshape(x.shape[0] * x.shape[1], -1) for x in sds])
    return min(float(ess[x].min()) for x in variables) / seconds, sds


def ess_ratio(name):
    """The least bulk ESS a second of ``sample()``'s model, over that of Bambi's."""
    model = reference_model(name).to_pymc()
    ours, our_sds = pace(model, [rv.name for rv in model.free_RVs])
    theirs, their_sds = pace(*bambi_model(name))
    # A baseline that never found the posterior would flatter the ratio.
    if abs(our_sds.mean() - their_sds.mean()) > our_sds.std(axis=0).max():
        raise RuntimeError(f"The two posteriors of the sds differ for {name}.")
    return ours / theirs


def against_bambi():
    """Print the two rows of the report."""
    try:
        ratios = {name: ess_ratio(name) for name in CASES}
    except ImportError as error:
        print(f"Skipped: {error}")
        return
    for target, work in [(5, "one intercept"), (3, "slopes or factors")]:
        cells = {name: ratio for name, ratio in ratios.items() if CASES[name][1] == target}
        report(f"sample()'s ESS a second / Bambi's, {work}", cells, at_least=target)


def simulated(n_rows, n_levels, n_crossed=1):
    """Underdispersed counts of about 12, with a slope that varies by g, and a crossed factor h."""
    rng = np.random.default_rng(1)
    g = np.arange(n_rows) % n_levels
    h = rng.integers(n_crossed, size=n_rows)
    x = rng.normal(size=n_rows)
    intercepts = rng.normal(0, 0.4, n_levels)[g] + rng.normal(0, 0.3, n_crossed)[h]
    slopes = rng.normal(0.3, 0.1, n_levels)[g]
    mean = np.exp(2.5 + intercepts + slopes * x)
    y = rng.normal(mean, np.sqrt(mean / 3)).round().clip(0)
    return pd.DataFrame({"y": y, "x": x, "g": g, "h": h})


def grouped_models():
    def model(terms, data, dispersion="~ 1", family="CMPmean"):
        return CMPRegression(f"y ~ x + {terms}", data, dispersion, family)

    return {
        "seizures": reference_model("seizures"),
        "seizure slopes": reference_model("seizure slopes"),
        "ticks": reference_model("ticks"),
        "1,000 levels": model("(1|g)", simulated(4000, 1000)),
        "60 by 20 crossed": model("(1|g) + (1|h)", simulated(600, 60, 20)),
        "600 by 100 crossed": model("(1|g) + (1|h)", simulated(4000, 600, 100)),
        "CMP, 100 levels": model("(1|g)", simulated(300, 100), family="CMP"),
        "CMP, slopes": model("(x|g)", simulated(200, 20), family="CMP"),
        "CMP, slopes, phi ~ x": model("(x|g)", simulated(200, 20), "~ x", "CMP"),
        "groups on phi": model("(1|g)", simulated(200, 40), "~ (1|g)"),
        "groups on phi, broods": CMPRegression(
            "young ~ brood * dose + (1|animal)", broods(), "~ (1|animal)", "CMPmean"
        ),
    }


def pace_in(coordinates):
    """The least bulk ESS a second among the parameters."""
    import nutpie

    target = Target(coordinates)
    compiled = by_nutpie.compiled_model(target)
    start = time.process_time()
    idata = nutpie.sample(compiled, **OPTIONS)
    seconds = time.process_time() - start
    values = target.points(idata.posterior[VECTOR].to_numpy()).values
    parameters = np.concatenate(list(values.values()), axis=-1)
    return min(float(az.ess(draws)) for draws in np.moveaxis(parameters, -1, 0)) / seconds


def between_coordinates():
    """Print the pace of JointNormal over that of Elimination. It needs PyMC 6."""
    for name, regression in grouped_models().items():
        posterior = regression._with_priors()
        centre = find_centre(posterior)
        ratio = pace_in(JointNormal(posterior, centre)) / pace_in(Elimination(posterior, centre))
        print(f"{name}: JointNormal has {ratio:.2f} of Elimination's ESS a second")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    against_bambi()
    between_coordinates()
