"""What a user does with each stored object. The release and today's code both run these.

Each function returns plain values by name; `compare` says what the special names mean.
"""

import contextlib
import functools
import html
import re

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest

from pymc_cmp.regression import CMPRegression, CMPResults, anova
from pymc_cmp.simulation import Study
from tests.release.compare import AT_LEAST, SEARCHED
from tests.release.pymc_models import near


def backend(name):
    """Compile nothing, which saves minutes, except for the objects that are about compiling."""
    if name.startswith("compiled"):
        return contextlib.nullcontext()
    return pytensor.config.change_flags(mode="FAST_COMPILE", cxx="")


def frame(rows=90, seed=0):
    rng = np.random.default_rng(seed)
    x, t = rng.uniform(-1, 1, rows), rng.uniform(0.8, 1.25, rows)
    g = np.resize(["a", "b", "c"], rows)
    y = rng.binomial(40, 0.35 * t * np.exp(0.3 * x + 0.1 * (g == "b")))
    wide = rng.negative_binomial(0.3, 0.1, rows)
    data = pd.DataFrame(
        {
            "y": y,
            "wide": wide,
            "mixed": np.where(g == "c", wide, y),
            "tight": rng.integers(4, 6, rows),
            "rare": rng.binomial(3, 0.08, rows),
            "x": x,
            "z": rng.uniform(-0.2, 0.2, rows),
            "t": t,
            "g": g,
            "k": rng.integers(1, 4, rows),
            "w": rng.integers(1, 4, rows),
            "flag": rng.random(rows) < 0.5,
            "ordered": pd.Categorical(
                rng.choice(["low", "high"], rows), ["no", "low", "high"], True
            ),
            "digits": rng.integers(1, 9, rows).astype(str),
            "leaf area": rng.uniform(1, 5, rows),
            "dose.mg": rng.uniform(0, 2, rows),
        }
    )
    # Ten animals, in five pens, are crossed with nine days.
    row = np.arange(rows)
    animal, day = row % 10, row // 10
    level, slope, by_day = np.sin(2 * animal), np.cos(3 * animal), np.sin(day)
    mean = np.exp(1.6 + 0.3 * x + 0.4 * (level + slope * x + by_day + animal // 2 % 2))
    herd = rng.poisson(mean * rng.gamma(6, 1 / 6, rows))
    counts = rng.negative_binomial(9, 9 / (9 + np.exp(1.5 + 0.3 * x)))
    return data.assign(
        animal=animal,
        pen=np.array(list("pqrst"))[animal // 2],
        day=day,
        herd=herd,
        sparse=herd * (rng.random(rows) < 0.7 + 0.28 * level),
        zeros=counts * (rng.random(rows) < 0.7 + 0.2 * x),
        positive=counts + 1,
        capped=lambda d: d["zeros"].clip(upper=7),
        limit=7 + row % 3,
        limited=lambda d: d["positive"].clip(upper=d["limit"]),
    )


@functools.cache
def new_rows():
    """Rows inside the fitted range, one of them incomplete, that lack a level of ``g``."""
    rows = frame(9, seed=1).query("g != 'a'").set_axis(list("uvwxyz"))
    return rows.assign(x=[-0.6, 0.1, np.nan, 0.3, 0.5, 0.7], z=rows["z"] / 2)


def arrays_for(fit):
    """The offset and exposure of new rows, for a model that was given its own as arrays."""
    if not hasattr(fit.model, "has_arrays"):
        return {}
    return {"offset": np.linspace(0, 0.1, 6), "exposure": np.linspace(1, 2, 6)}


def attributes(thing, names):
    return {name: getattr(thing, name) for name in names.split()}


def _refit(fit):
    """Where a search stalls is no estimate, and may move."""
    found = attributes(fit, "family converged nobs") | {"names": list(fit.params.index)}
    if fit.converged:
        new = fit.predict(new_rows(), **arrays_for(fit))
        return found | attributes(fit, "params bse llf") | {"new": new}
    state = fit.summary().facts["Converged"]
    return found | {"state": state} | ({"llf": fit.llf} if "boundary" in state else {})


def model(model):
    found = attributes(model, "formula dispersion family")
    found["class"] = isinstance(model, CMPRegression)
    found["priors"] = list(model.priors) if isinstance(model.priors, dict) else model.priors
    return found | {SEARCHED: lambda: [_refit(model.fit()), _refit(model.baseline())]}


def mode(model):
    return {SEARCHED: model.find_map}


def printed(thing):
    """The numbers that it shows, as text and in a notebook. Its wording may change."""
    texts = {"text": str(thing)}
    if hasattr(thing, "_repr_html_"):
        texts["html"] = html.unescape(re.sub("<[^>]*>", " ", thing._repr_html_()))
    number = re.compile(r"(?<![^\s=(])[-<]?\d[\d.e+-]*(?![^\s,)>])")
    return {k: {AT_LEAST: number.findall(x.split("Warning:")[0])} for k, x in texts.items()}


def new_summary(report):
    """A summary that is made anew may say more, relabel its rows, and reword anything."""
    said = {"facts": list(report.facts), "notes": ["a note" for _ in report.notes]}
    said["columns"] = {name: column.to_numpy() for name, column in report.coefficients.items()}
    return {name: {AT_LEAST: part} for name, part in said.items()} | printed(report)


def fit(fit):
    names = "family params bse tvalues pvalues llf aic bic nobs df_resid converged"
    is_baseline = hasattr(fit, "deviance")
    found = attributes(fit, f"{names} deviance scale" if is_baseline else names)
    found |= {"class": isinstance(fit, CMPResults), "printed": printed(fit)}
    found |= {"cov": fit.cov_params(), "corr": fit.corr_params(), "wald": fit.conf_int(0.1)}
    kinds = ["mean", "var", "mu", "log_alpha" if fit.family == "NegativeBinomial" else "phi"]
    kinds += ["prob"] * (fit.family != "quasi-Poisson")
    for label, rows, arrays in [("fitted", None, {}), ("new", new_rows(), arrays_for(fit))]:
        found[label] = {which: fit.predict(rows, which, **arrays) for which in kinds}
        found[label]["table"] = fit.get_prediction(rows, **arrays).summary_frame()

    def search():
        again = fit.model.baseline(fit.family) if is_baseline else fit.model.fit()
        searched = {"refit": _refit(again), "summary": new_summary(report := fit.summary())}
        if "Against Poisson" in report.facts:
            searched["test"] = likelihood_ratio(fit.poisson_test())
        if fit.converged and fit.family != "quasi-Poisson" and fit.model.formula == "y ~ x + g":
            searched["profile"] = fit.conf_int(method="profile")
        return searched

    return found | {SEARCHED: search}


def strict(model):
    fit = model.fit()
    with pytest.raises(ValueError, match="missing"):
        fit.predict(new_rows())
    return {SEARCHED: lambda: fit.predict(new_rows().dropna())}


def annotated(fit):
    return {"label": fit.label, "notes": fit.model.notes, "cycle": fit.model.best is fit}


def together(things):
    """Fits stored with their model still share it, and are nested with one made today."""
    larger = CMPRegression("y ~ x + g + z", frame(), family="CMPmu").fit()
    table = anova(things["poisson"], things["fit"], larger)
    shared = things["fit"].model is things["poisson"].model is things["model"]
    columns = ["n_params", "llf", "statistic", "df", "pvalue"]
    return {"shared": shared, SEARCHED: lambda: table[columns]}


def subclass(model):
    return {"class": type(model).__name__, SEARCHED: model.slope}


def prediction(prediction):
    return {"table": prediction.summary_frame(0.2)}


def summary(summary):
    return attributes(summary, "title facts coefficients notes") | printed(summary)


def likelihood_ratio(test):
    return attributes(test, "statistic df pvalue") | {"unpacked": np.array([*test])}


def study(study):
    found = attributes(study, "params bse status label")
    found |= {"class": isinstance(study, Study), "counts": study.counts()} | printed(study)
    found |= {"summary": study.summary(0.1), "correlations": study.correlations()}
    return found | {"data": study.data(*study.status.index[-2])}


def frozen(dist, size=(5, 2)):
    counts, levels = np.arange(12)[:, None], np.array([[0.01], [0.5], [0.9]])
    found = {name: getattr(dist, name)(counts) for name in ["pmf", "logcdf", "sf"]}
    found |= {"ppf": dist.ppf(levels), "moments": np.array(dist.stats("mvsk"))}
    return found | {"entropy": dist.entropy(), "draws": dist.rvs(size, random_state=1)}


def unfrozen(dist):
    return frozen(dist(3.0, 0.8)) | {"unfrozen": dist.entropy([2.0, 3.0], 0.8)}


def pymc_density(model):
    """For a model written by hand, whose coordinates are PyMC's. See also `pymc_models`."""
    start = model.initial_point(random_seed=1)
    names = [variable.name for variable in model.basic_RVs + model.potentials]
    found = {"start": start, "dims": dict(model.named_vars_to_dims), "coords": model.coords}
    found["logp"] = dict(zip(names, model.compile_logp(sum=False)(near(start)), strict=True))
    return found


def pymc_model(model):
    """The gradient too, which takes seconds to build."""
    found = pymc_density(model)
    smooth = [variable for variable in model.free_RVs if variable.dtype.startswith("float")]
    found["gradient"] = model.compile_dlogp(smooth)(near(found["start"]))
    return found


def bambi_family(family):
    import bambi as bmb

    model = bmb.Model("y ~ x", frame(), family=family)
    model.build()
    built = model.backend.model
    return {"name": family.name, "logp": built.compile_logp()(built.initial_point(1))}


def variable(dist):
    values = np.arange(6)
    found = {"logp": pm.logp(dist, values).eval(), "logcdf": pm.logcdf(dist, values).eval()}
    return found | {"draws": pm.draw(dist, 20, random_seed=1)}


def compiled(function):
    return dict(enumerate(function([3.0, 6.5], 0.4)))


def compiled_draws(function):
    return {"first": function(), "second": function()}


def layout(idata):
    """The names in a posterior: of its variables, their dimensions, and the labels along those."""
    return {
        f"{group}/{name}": {dim: values[dim].values.tolist() for dim in values.dims}
        for group in ["posterior", "log_likelihood", "observed_data"]
        for name, values in idata[group].data_vars.items()
    }


def log_prior(model, idata):
    """The density of some draws, less the Jacobian, which is the sampler's own affair."""
    options = {"extend_inferencedata": False, "progressbar": False}
    found = pm.stats.compute_log_prior(idata, model=model.to_pymc(), **options)
    return {name: found[name].to_numpy() for name in sorted(found.data_vars)}


def posterior(pair, kinds=("count", "mean", "var", "mu", "phi"), **options):
    model, idata = pair
    found = {"layout": layout(idata), "family": idata.posterior.attrs["family"]}
    for label, rows in [("fitted", None), ("new", new_rows())]:
        for which in kinds:
            draws = model.posterior_predict(idata, rows, which, random_seed=1, **options)
            found[f"{label} {which}"] = draws.to_series()
    return found
