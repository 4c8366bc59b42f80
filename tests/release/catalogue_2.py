"""Everything that 20459bb could store, in format 2: the kinds of `catalogue_1`, and its own."""

import functools

import pymc as pm
import pymc.dims as pmd
import scipy.stats
import xarray as xr

from pymc_cmp import CMPRegression, dims, problems, simulation, stats
from tests.release import catalogue_1, pymc_models, references, sampling, uses, uses_2
from tests.release.catalogue_1 import COUNTS, bambi_family, regression
from tests.release.interface import DISTRIBUTIONS
from tests.release.uses_2 import QUIET

FAMILIES = [*DISTRIBUTIONS, "Poisson", "NegativeBinomial"]
# Each of these is fitted in every family.
SHAPES = {
    "inflated": ("zeros ~ x + g", {"zero_inflation": "~ x"}),
    "hurdle": ("zeros ~ x + g", {"hurdle": "~ 1", "weights": "w"}),
    "truncated": ("positive ~ x + g", {"truncated": (1, None), "exposure": "t"}),
    "censored": ("limited ~ x + g", {"censored": (None, "limit")}),
    "grouped": ("herd ~ x + g + (1 | animal)", {}),
}


def _with_everything():
    priors = {"sd[animal]": pm.Exponential.dist(2), "corr": 3, "psi": pm.Normal.dist(1, 1)}
    options = {"zero_inflation": "~ 1", "weights": "w", "exposure": "t", "priors": priors}
    return CMPRegression("sparse ~ x + g + (1 + x | animal)", uses.frame(), **options)


REGRESSIONS = {
    **{
        f"{shape} {family}": regression(formula, family=family, **options)
        for shape, (formula, options) in SHAPES.items()
        for family in FAMILIES
    },
    "Poisson": regression("y ~ x", family="Poisson"),
    "NegativeBinomial": regression("herd ~ x + g", "~ x", "NegativeBinomial"),
    "Poisson limit": regression("y ~ x", family="NegativeBinomial"),
    "no excess zeros": regression("rare ~ x", family="Poisson", zero_inflation="~ 1"),
    "stalled": regression("wide ~ x", family="CMPmu"),
    "fallback": regression("wide ~ x"),
    # The release chose CMPmu for this, where the default is now CMPmean.
    "former default": regression("y ~ x + g", exposure="t"),
    "inflated and truncated": regression("capped ~ x + g", zero_inflation="~ 1", truncated=(0, 9)),
    "hurdle and censored": regression(
        "capped ~ x + g", family="NegativeBinomial", hurdle="~ x", censored=(None, 7)
    ),
    "collinear": regression("y ~ x + I(2 * x) + g", collinear="drop"),
    "functions of R": regression(
        "y ~ x + ns(t, 2) + cut(z, 2) + relevel(g, 'b') + ifelse(k %in% c(1, 2), x, 0) + flag"
    ),
    "uncorrelated slopes": regression("herd ~ x + (1 + x || animal)", family="Poisson"),
    "crossed": regression("herd ~ x + g + (1 | animal) + (1 | day)"),
    "nested": regression("herd ~ x + (1 | pen/animal)", family="Poisson"),
    "effects on phi": regression("herd ~ x", "~ 1 + (1 | pen)"),
    "effects on psi": regression("sparse ~ x", family="Poisson", hurdle="~ 1 + (1 | animal)"),
    "everything": _with_everything,
}
# Other ways to fit those models.
VARIANTS = {
    "HC0": ("inflated CMPmean", lambda model: model.fit(cov_type="HC0")),
    "HC1": ("hurdle CMP", lambda model: model.fit(cov_type="HC1")),
    "cluster": (
        "NegativeBinomial",
        lambda model: model.fit(cov_type="cluster", cov_kwds={"groups": "animal"}),
    ),
    "quadrature": ("grouped CMPmean", lambda model: model.fit(quadrature=5)),
    "baseline with zeros": ("inflated CMPmu", lambda model: model.baseline()),
    "baseline with groups": ("grouped CMPmu", lambda model: model.baseline()),
}
SAMPLED = ["everything", "NegativeBinomial", "inflated CMP", "former default"]
SAMPLED_AGAIN = SAMPLED
BUILT = ["everything", "inflated and truncated", "censored CMPmean", "hurdle NegativeBinomial"]
PLOTTED = [f"fit, {name}" for name in ["everything", "inflated and truncated", "cluster"]]


@functools.cache
def _model(name):
    return REGRESSIONS[name]()


@functools.cache
def _fit(name):
    model, fit = VARIANTS.get(name, (name, CMPRegression.fit))
    return fit(_model(model))


@functools.cache
def _sampled(name):
    return _model(name), sampling.sample(_model(name))


@functools.cache
def _bootstrap(name, method=None, **options):
    return _fit(name).bootstrap(5, method, **QUIET, **options)


def _of(name, method, *args, **kwargs):
    """Build what a fit's method returns."""
    return lambda: getattr(_fit(name), method)(*args, **kwargs)


def _built(name):
    return lambda: pymc_models.with_values(_model(name).to_pymc())


def _averaged_means():
    model = CMPRegression("zeros ~ x + g + C(k) + pen", uses.frame(), hurdle="~ g", exposure="t")
    return model.fit().marginal_means("g", by="k", at={"x": 0.5, "t": 2})


def _posterior_means():
    model, idata = _sampled("everything")
    return model.marginal_means(idata, "g")


def _study():
    data = uses.frame()[["x"]][:30]
    study = simulation.run("~ x", data, [2, 0.5], 1, replicates=4, family=FAMILIES[-1], **QUIET)
    study.label = "a rival"
    return study


def _with_dims():
    counts = xr.DataArray(COUNTS, dims="row")
    with pm.Model(coords={"row": range(len(COUNTS))}) as model:
        mu, phi = pmd.math.exp(pmd.Normal("a", 1.3, 0.1, dims="row")), pmd.Normal("b", 0.2, 0.1)
        for name in DISTRIBUTIONS:
            getattr(dims, name)(name, mu, phi=phi, observed=counts)
    return model


def _warnings():
    return [kind(name) for name, kind in vars(problems).items() if name.endswith("Warning")]


ROWS = uses.new_rows().dropna()
PARENTS = {
    "cmpmu": stats.cmpmu([4.0, 9.0], 0.7),
    "cmpmean": stats.cmpmean(2.0, -0.5),
    "cmp": stats.cmp(6.0, 1.4),
    "poisson": scipy.stats.poisson(3.0),
    "nbinom": scipy.stats.nbinom(4, 0.6),
}
# A fit holds its model, so few of the first catalogue's models are here alone. Nor are its slower
# objects, of which there are richer ones below.
_LEFT_OUT = ("model", "mode", "posterior", "PyMC, to_pymc", "Poisson", "quasi-Poisson", "public")
_KEPT = ["model, default", "Poisson, gaps", "quasi-Poisson, arrays", "PyMC, to_pymc, CMP priors"]

# As in `catalogue_1`.
OBJECTS = {
    **{k: v for k, v in catalogue_1.OBJECTS.items() if k in _KEPT or not k.startswith(_LEFT_OUT)},
    **{
        f"model, {name}": (functools.partial(_model, name), uses.model)
        for name in [
            "hurdle and censored",
            "grouped CMP",
            "collinear",
            "fallback",
            "former default",
        ]
    },
    "mode, everything": (lambda: _model("everything"), uses_2.priors),
    **{f"fit, {name}": (lambda n=name: _fit(n), uses_2.fit) for name in REGRESSIONS | VARIANTS},
    # These two have no maximum, and so nothing to simulate from.
    **{f"fit, {name}": (lambda n=name: _fit(n), uses.fit) for name in ["stalled", "fallback"]},
    **{
        f"analysis, {name}": (lambda name=name: _fit(name), uses_2.analysis)
        for name in [
            "hurdle CMPmean",
            "truncated NegativeBinomial",
            "grouped Poisson",
            "former default",
        ]
    },
    "prediction, with bounds": (_of("censored CMP", "get_prediction", ROWS), uses.prediction),
    **{
        f"prediction, {view} groups, {label}": (
            _of("grouped CMPmean", "get_prediction", rows, groups=view),
            uses.prediction,
        )
        for view in ["fitted", "typical", "new"]
        for label, rows in [("own rows", None), ("new rows", ROWS)]
    },
    "prediction, bootstrap": (
        lambda: _bootstrap("inflated CMPmean").get_prediction(ROWS),
        uses.prediction,
    ),
    "distribution": (_of("inflated and truncated", "get_distribution"), uses_2.distribution),
    "distribution, new groups": (
        _of("grouped Poisson", "get_distribution", ROWS, groups="new"),
        uses_2.distribution,
    ),
    "summary, grouped": (_of("everything", "summary", exponentiate=True), uses_2.summary),
    "summary, bootstrap": (lambda: _bootstrap("grouped Poisson").summary(), uses_2.summary),
    "means, averaged": (_averaged_means, uses_2.means),
    "means, robust": (_of("cluster", "marginal_means", "g"), uses_2.means),
    "means, new groups": (_of("crossed", "marginal_means", "g", groups="new"), uses_2.means),
    "means, bootstrap": (lambda: _bootstrap("inflated CMPmean").marginal_means("g"), uses_2.means),
    "means, posterior": (_posterior_means, uses_2.means),
    "contrasts": (_of("HC0", "t_test", "x = 0, g[T.b] = g[T.c]"), uses_2.contrasts),
    "contrasts, by t": (_of("cluster", "t_test", "x = 0", use_t=True), uses_2.contrasts),
    "Wald test, by F": (_of("cluster", "wald_test", "x = 0, g[T.b] = 0", use_f=True), uses_2.wald),
    "Wald tests of terms": (_of("collinear", "wald_test_terms"), uses_2.wald),
    "checks": (_of("Poisson", "check", 19, alpha=0.2, **QUIET), uses_2.checks),
    "influence": (_of("everything", "get_influence"), uses_2.influence),
    "bootstrap": (lambda: _bootstrap("inflated CMPmean"), uses_2.bootstrap),
    "bootstrap, rows": (lambda: _bootstrap("hurdle CMPmu", "rows"), uses_2.bootstrap),
    "bootstrap, cluster": (lambda: _bootstrap("cluster", groups="pen"), uses_2.bootstrap),
    "bootstrap, grouped": (lambda: _bootstrap("grouped Poisson"), uses_2.bootstrap),
    "study, negative binomial": (_study, uses.study),
    "warnings": (_warnings, uses_2.warning_list),
    **{
        f"hurdle of {name}": (functools.partial(stats.hurdle, [0.6, 0.9], dist), uses.frozen)
        for name, dist in PARENTS.items()
    },
    "zero_inflated": (lambda: stats.zero_inflated(0.7, PARENTS["cmp"]), uses.frozen),
    "truncated": (lambda: stats.truncated(PARENTS["cmpmu"], 2, [8, 11]), uses.frozen),
    **{f"posterior, {name}": (lambda n=name: _sampled(n), uses_2.posterior) for name in SAMPLED},
    **{f"PyMC, to_pymc, {name}": (_built(name), pymc_models.named_density) for name in BUILT},
    "PyMC, dims": (_with_dims, uses.pymc_model),
    "Bambi family, inflated": (lambda: bambi_family(zero_inflation=True), uses.bambi_family),
    "Bambi family, hurdle": (lambda: bambi_family("CMP", hurdle=True), uses.bambi_family),
    "public callables": (lambda: references.public("20459bb"), references.identify),
    "dist methods, dims": (
        lambda: references.dist_methods(dims, DISTRIBUTIONS),
        references.call_dist_methods,
    ),
}
