"""Smooths and fields beside glmmTMB, mgcv and models written by hand in PyMC."""

import json
import os
import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import signal, stats

from pymc_cmp import CMPmean, CMPRegression
from pymc_cmp.stats import cmpmean
from tests.benchmarks.timing import best_times, ratio, report
from tests.data import LATENT_FITS, latent_data

R_FAMILIES = {"CMPmean": "compois()", "Poisson": "poisson()", "NegativeBinomial": "nb()"}


def errors(formula, data, family="CMPmean", reml=False, W=None):
    return CMPRegression(formula, data, family=family).fit(reml=reml, progressbar=False).bse


def in_r(call, data, rounds=3):
    """The least time of a call on the frame d, by the Rscript that RSCRIPT or the path has."""
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "d.csv"), index=False)
        code = f"""suppressMessages({{library(glmmTMB); library(mgcv)}})
        d <- read.csv({json.dumps(str(path))}, stringsAsFactors=TRUE)
        d$one <- factor(1); d$id <- factor(if (is.null(d$subject)) 1 else d$subject)
        cat(min(replicate({rounds}, system.time(suppressWarnings({call}))[["elapsed"]])))"""
        command = [os.environ.get("RSCRIPT", "Rscript"), "-e", code]
        return float(subprocess.run(command, capture_output=True, text=True, check=True).stdout)


def references():
    to_compois, to_poisson, to_mgcv = {}, {}, {}
    for name, case in ((k, x) for k, x in LATENT_FITS.items() if not k.endswith("REML")):
        data, formula = latent_data(case), case["r_formula"]
        [ours] = best_times(partial(errors, case["formula"], data, case["family"], case["reml"]))
        if case["peer"] == "mgcv":
            call = f"gam({formula}, {R_FAMILIES[case['family']]}, d, method='REML')"
            to_mgcv[name] = ours / in_r(call, data)
        elif case["family"] == "CMPmean":
            call = f"glmmTMB({formula}, d, %s, REML={str(case['reml']).upper()})"
            theirs = partial(in_r, data=data)
            to_poisson[name] = ours / theirs(call % "poisson()")
            to_compois[name] = theirs(call % "compois()", rounds=1) / ours
    print({name: round(x) for name, x in to_compois.items()})
    report(
        "glmmTMB's compois / ours",
        {"geometric mean": stats.gmean([*to_compois.values()])},
        at_least=100,
    )
    report("CMPmean / glmmTMB's Poisson", to_poisson, 1)
    report("ours / gam", to_mgcv, 2)


def three_smooths():
    rng = np.random.default_rng(0)
    d = pd.DataFrame(rng.random((100_000, 3)), columns=["a", "b", "c"])
    d["y"] = cmpmean.rvs(
        np.exp(1 + np.sin(6 * d.a) / 2 + d.b**2 - abs(d.c - 0.5)), -0.4, random_state=rng
    )
    formula = "y ~ s(a) + s(b) + s(c)"
    [ours] = best_times(partial(errors, formula, d, reml=True), rounds=1)
    theirs = in_r(f"gam({formula}, nb(), d, method='REML')", d, rounds=1)
    report("gam with nb() / CMPmean, 100,000 rows", {f"{ours:.2f} s": theirs / ours}, at_least=3)


def series(size):
    rng = np.random.default_rng(0)
    field, x = signal.lfilter([0.3], [1, -0.8], rng.normal(size=size)), rng.normal(size=size)
    y = cmpmean.rvs(np.exp(1.5 + 0.2 * x + field), 0.5, random_state=rng)
    return partial(errors, "y ~ x + ar1(t)", pd.DataFrame({"y": y, "x": x, "t": range(size)}))


def areas(side):
    rng, grid = np.random.default_rng(0), np.arange(side**2).reshape(side, side)
    pairs = np.vstack([np.c_[x[:-1].ravel(), x[1:].ravel()] for x in (grid, grid.T)])
    field = np.outer(*np.sin(np.arange(side) / [[4], [6]])).ravel() / 2 + rng.normal(
        0, 0.2, side**2
    )
    area = grid.ravel().repeat(2)
    y = cmpmean.rvs(np.exp(2 + field[area]), 0.5, random_state=rng)
    return partial(errors, "y ~ bym2(area, W)", pd.DataFrame({"y": y, "area": area}), W=pairs)


def scaling():
    report(
        "ar1, 100,000 times / 10,000", {"": ratio(series(100_000), series(10_000), rounds=1)}, 12
    )
    report("bym2, 10,000 areas / 1,024", {"": ratio(areas(100), areas(32), rounds=1)}, 30)


def by_hand(reg, data, is_series, is_centred):
    """The same posterior, with the same basis and the same priors."""
    own, size = reg.to_pymc(), len(data)
    with pm.Model() as model:
        level = np.log(data["y"].mean())
        sd, eta = pm.HalfNormal("sd", 2.5), pm.Normal("intercept", level, 2.5)
        if is_series:
            rho = pm.Uniform("rho", -1, 1)
            scale, left = sd if is_centred else 1.0, pt.sqrt(1 - rho**2)
            first = pm.Normal.dist(0, scale)
            field = pm.AR("field", [rho], scale * left, init_dist=first, shape=size)
            eta += field * (1 if is_centred else sd)
        else:
            basis, line = (
                own["data_columns_s(x)"].get_value(),
                own["data_matrix_mu"].get_value()[:, 1],
            )
            effects = pm.Normal("effects", 0, sd if is_centred else 1, shape=basis.shape[1])
            eta += basis @ effects * (1 if is_centred else sd) + line * pm.Normal("slope", 0, 1.25)
        CMPmean("y", mu=pt.exp(eta), phi=pm.Normal("phi", 0, 2), observed=data["y"].to_numpy())
    return model


def least_ess_a_second(sample):
    sample(10, tune=10)
    start, idata = time.perf_counter(), sample(1000)
    seconds = idata.posterior.attrs.get("sampling_time", time.perf_counter() - start)
    return min(float(x.min()) for x in az.ess(idata.posterior).data_vars.values()) / seconds


def sampling():
    options, cells = {"chains": 4, "progressbar": False, "random_seed": 1, "quiet": True}, {}
    cases = {"discoveries": ("value", "time", "ar1(x)"), "children, smooth": ("ceb", "age", "s(x)")}
    for name, (y, x, term) in cases.items():
        data = latent_data(LATENT_FITS[name])[[y, x]].set_axis(["y", "x"], axis=1)
        reg = CMPRegression(f"y ~ {term}", data)
        theirs = (
            least_ess_a_second(
                partial(pm.sample, model=by_hand(reg, data, "ar1" in term, x), **options)
            )
            for x in (True, False)
        )
        ours = least_ess_a_second(partial(reg.sample, random_seed=1, progressbar=False))
        cells[name] = ours / max(theirs)
    report("least ESS a second: sample() / by hand", cells, at_least=3)
