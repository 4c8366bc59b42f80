"""Everything that 306443b could store, in format 1.

Only its public API is used here, and in `uses`, which says what is done with each object.
"""

import functools

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy import special  # noqa: F401

from pymc_cmp import CMP, CMPmean, CMPmu, CMPRegression, Hurdle, ZeroInflated, simulation, stats
from tests.release import pymc_models, references, sampling, uses

# Formulas borrow these, and the module `special`.
KNOT = 0.25
LEVELS = ["c", "a", "b"]


def double(x):
    return 2 * x


class Mine(CMPRegression):
    def slope(self):
        return self.fit().params["x"]


def _with_local_names():
    power = 3

    def bend(x):
        return np.abs(x) ** power

    return CMPRegression("y ~ bend(x) + I(z * power)", uses.frame())


def _with_gaps():
    data = uses.frame().rename(index=lambda i: f"row {i}").astype({"k": "Int64"})
    data.loc["row 3", "x"] = data.loc["row 8", "y"] = data.loc["row 9", "t"] = np.nan
    data.loc["row 11", "k"] = pd.NA
    data.loc["row 12", ["w", "g"]] = 0, "only in a row of no weight"
    return CMPRegression("y ~ x + g", data, "~ k", exposure="t", weights="w")


def _with_arrays():
    data = uses.frame().set_axis(np.arange(90) // 2)  # The labels repeat.
    data.iloc[4, data.columns.get_loc("x")] = np.nan
    arrays = {"offset": data["z"] / 9, "exposure": data["t"], "weights": data["w"] - 1}
    model = CMPRegression("y ~ x", data, **{k: v.to_numpy() for k, v in arrays.items()})
    model.has_arrays = True
    return model


def _with_changed_data():
    data = uses.frame()
    model = CMPRegression("y ~ x + g", data)
    data["x"] = 0.0
    return model


def _with_late_priors():
    model = CMPRegression("y ~ x", uses.frame())
    model.priors = {"x": pm.Normal.dist(0, 0.05)}
    return model


def regression(formula, *args, columns=None, **kwargs):
    def build():
        return CMPRegression(formula, uses.frame()[columns or slice(None)], *args, **kwargs)

    return build


def _with_priors(family="CMPmu", dispersion="~ 1"):
    priors = {
        "x": pm.HalfNormal.dist(0.5),
        "g": pm.StudentT.dist(4, mu=0, sigma=0.3),
        "z": "flat",
        "phi": pm.TruncatedNormal.dist(0, 1, lower=-1, upper=3),
    }
    options = {"exposure": "t", "weights": "w", "priors": priors}
    return CMPRegression("y ~ x + g + z", uses.frame(), dispersion, family, **options)


REGRESSIONS = {
    "default": regression("y ~ x + g"),
    "CMPmean": regression("y ~ x * g", "~ x + g", "CMPmean", "z", "t", "w"),
    "CMP": regression("y ~ x + I(x^2)", family=CMP),
    "transforms": regression(
        "y ~ bs(x, df=4) + poly(z, 2) + scale(t) + factor(k)", "~ center(x) + C(k, Sum)"
    ),
    "codings": regression("y ~ x + C(g, Treatment('b')) + ordered + flag + digits"),
    "spellings": regression("y ~ x + log(`leaf area`) + dose.mg + as.factor(k) + offset(log(t))"),
    "dot": regression("y ~ .", "~ .", columns=["y", "x", "g", "t", "w"], exposure="t", weights="w"),
    "borrowed": regression(
        "y ~ double(x) + special.expit(z) + I(x > KNOT) + np.sin(t) + C(g, levels=LEVELS)"
    ),
    "local names": _with_local_names,
    "computed response": regression("I(y + k) ~ 0 + g + x"),
    "fixed dispersion": regression("y ~ x", "~ 0 + offset(z)"),
    "gaps": _with_gaps,
    "arrays": _with_arrays,
    "changed data": _with_changed_data,
    "priors": _with_priors,
    "CMP priors": lambda: _with_priors("CMP", "~ x"),
    "flat priors": regression("y ~ x", priors="flat"),
    "late priors": _with_late_priors,
    "mu far from the mean": regression("rare ~ x"),
    "geometric": regression("wide ~ x", family="CMPmean"),
    "CMP geometric": regression("wide ~ x", family="CMP"),
    "one group geometric": regression("mixed ~ x + g", "~ g", "CMPmean"),
    "no finite nu": regression("tight ~ x", family="CMPmean"),
    "stalled": regression("wide ~ x"),
}
# What the summary of each fit that did not converge says, so that every state is known to be here.
STATES = dict.fromkeys(["geometric", "CMP geometric", "one group geometric"], "no: on the boundary")
STATES |= {"no finite nu": "no: on the boundary", "stalled": "no"}
WITH_BASELINES = ["default", "CMPmean", "transforms", "gaps", "arrays", "stalled"]
SAMPLED = SAMPLED_AGAIN = ["gaps", "CMP priors"]
PLOTTED = [f"fit, {name}" for name in ["CMPmean", "transforms", "arrays", "geometric", "stalled"]]
PLOTTED += ["Poisson, gaps"]


@functools.cache
def _fit(name):
    fit = REGRESSIONS[name]().fit()
    assert fit.summary().facts["Converged"] == STATES.get(name, "yes"), name
    return fit


def _sampled(name):
    model = REGRESSIONS[name]()
    return model, sampling.sample(model)


def _built(name):
    return pymc_models.with_values(REGRESSIONS[name]().to_pymc())


def _annotated():
    fit = REGRESSIONS["default"]().fit()
    fit.label, fit.model.notes = "first try", {"by": "me", "runs": [1, 2]}
    fit.model.best = fit  # A cycle.
    return fit


def _together():
    model = REGRESSIONS["default"]()
    return {"model": model, "fit": model.fit(), "poisson": model.baseline()}


def _study(**options):
    settings = {"beta": [2, 0.5], "phi": [-0.5, 1.0], "replicates": 6, "random_seed": 1}
    data = uses.frame()[["x", "t"]][:20]
    study = simulation.run("~ x + offset(log(t))", data, progressbar=False, **settings | options)
    study.label = "pilot"
    return study


COUNTS = np.array([1, 4, 2, 7, 3, 5])
WITH_ZEROS = np.array([0, 4, 2, 0, 3, 5])
PLAIN = {
    "CMPmu": (CMPmu, lambda a, b: {"mu": pt.exp(a), "phi": b}),
    "CMPmean": (CMPmean, lambda a, b: {"mu": pt.exp(a), "nu": pt.exp(b)}),
    "CMP": (CMP, lambda a, b: {"lam": pt.exp(a), "nu": pt.exp(b)}),
}


def _by_hand(name):
    """A model with one parametrisation, plain and in every wrapper."""
    kind, parameters = PLAIN[name]
    with pm.Model() as model:
        given = parameters(pm.Normal("a", 1.3, 0.1), pm.Normal("b", 0.2, 0.1))
        psi = pm.Beta("psi", 6, 3)

        def dist():
            return kind.dist(**given)

        kind("plain", **given, observed=pm.Data("counts", COUNTS))
        ZeroInflated("inflated", psi, dist(), observed=WITH_ZEROS)
        Hurdle("hurdle", psi, dist(), observed=WITH_ZEROS)
        pm.Truncated("truncated", dist(), lower=1, upper=9, observed=COUNTS)
        pm.Truncated("both", ZeroInflated.dist(psi, dist()), upper=9, observed=WITH_ZEROS)
        pm.Censored("censored", dist(), lower=1, upper=7, observed=COUNTS)
        pm.Mixture("mixture", [0.3, 0.7], [dist(), pm.Poisson.dist(2.0)], observed=COUNTS)
    return model


def _with_latent_counts():
    with pm.Model() as model:
        mu = pm.Gamma("mu", 20, 5)
        CMPmean("latent", mu=mu, phi=0.3, shape=2)
        CMPmu("imputed", mu=mu, phi=0.3, observed=[3, np.nan, 5])
    return model


def bambi_family(*args, **options):
    from pymc_cmp.bambi import family

    return family(*args, **options)


def _compiled():
    mu, phi = pt.dvector("mu"), pt.dscalar("phi")
    dist = CMPmu.dist(mu, phi)
    logp = pm.logp(dist, COUNTS[:2]).sum()
    outputs = [logp, *pt.grad(logp, [mu, phi]), pm.logcdf(dist, 3), pm.icdf(dist, 0.3)]
    return pytensor.function([mu, phi], outputs)


def _compiled_draws():
    return pm.compile([], CMPmean.dist([3.0, 6.5], 0.4), random_seed=1, mode="NUMBA")


# For each name: how to build the object, and the function of `uses` that puts it to work.
OBJECTS = {
    **{f"model, {name}": (build, uses.model) for name, build in REGRESSIONS.items()},
    **{f"fit, {name}": (lambda name=name: _fit(name), uses.fit) for name in REGRESSIONS},
    **{
        f"{family}, {name}": (lambda n=name, f=family: REGRESSIONS[n]().baseline(f), uses.fit)
        for name in WITH_BASELINES
        for family in ["Poisson", "quasi-Poisson"]
    },
    **{
        f"mode, {name}": (REGRESSIONS[name], uses.mode)
        for name in ["priors", "flat priors", "late priors"]
    },
    "strict": (regression("y ~ x", missing="raise"), uses.strict),
    "annotated": (_annotated, uses.annotated),
    "together": (_together, uses.together),
    "subclass": (lambda: Mine("y ~ x", uses.frame()), uses.subclass),
    "prediction": (lambda: _fit("CMPmean").get_prediction(), uses.prediction),
    "prediction, new rows": (lambda: _fit("gaps").get_prediction(uses.new_rows()), uses.prediction),
    "prediction, quasi-Poisson": (
        lambda: (
            REGRESSIONS["arrays"]()
            .baseline("quasi-Poisson")
            .get_prediction(uses.new_rows(), offset="z", exposure=np.arange(1, 7))
        ),
        uses.prediction,
    ),
    "summary": (lambda: _fit("gaps").summary(0.1), uses.summary),
    "summary, with a warning": (lambda: _fit("geometric").summary(), uses.summary),
    "likelihood ratio": (lambda: _fit("default").poisson_test(), uses.likelihood_ratio),
    "study": (lambda: _study(sizes=[20, 40]), uses.study),
    "study, dispersion": (
        lambda: _study(dispersion="~ x", phi=[[0.5, 1], [0, -0.5]], family="CMPmean"),
        uses.study,
    ),
    "study, failures": (lambda: _study(beta=[0.3, 0], phi=-1.0, replicates=12), uses.study),
    "frozen cmpmu": (lambda: stats.cmpmu([4.0, 9.0], 0.7), uses.frozen),
    "frozen cmpmean": (lambda: stats.cmpmean(mu=0.8, phi=-1.5, loc=1), uses.frozen),
    "frozen cmp": (lambda: stats.cmp(6.0, 1.4), uses.frozen),
    **{
        f"unfrozen {name}": (lambda name=name: getattr(stats, name), uses.unfrozen)
        for name in ["cmpmu", "cmpmean", "cmp"]
    },
    **{f"posterior, {name}": (lambda n=name: _sampled(n), uses.posterior) for name in SAMPLED},
    **{f"PyMC, {name}": (lambda name=name: _by_hand(name), uses.pymc_density) for name in PLAIN},
    "PyMC, latent counts": (_with_latent_counts, uses.pymc_model),
    **{
        f"PyMC, to_pymc, {name}": (lambda name=name: _built(name), use)
        for use, names in [
            (pymc_models.named_density_and_gradient, ["default", "gaps"]),
            (pymc_models.named_density, ["CMP", "CMP priors"]),
        ]
        for name in names
    },
    "variable": (lambda: Hurdle.dist(0.7, CMP.dist(log_lam=1.0, phi=0.2)), uses.variable),
    "Bambi family": (lambda: bambi_family("CMP"), uses.bambi_family),
    "compiled function": (_compiled, uses.compiled),
    "compiled draws": (_compiled_draws, uses.compiled_draws),
    "public callables": (lambda: references.public("306443b"), references.identify),
    "calls": (lambda: references.calls(_fit("CMPmean")), references.call),
    "dist methods": (references.dist_methods, references.call_dist_methods),
}
