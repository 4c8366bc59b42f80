"""Everything that 64cd7e8 could store, in format 3: one of each older kind, and all its own."""

import functools

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from pymc_cmp import CMPmean, CMPRegression, stats
from pymc_cmp.regression import anova, compare
from tests.release import (
    catalogue_2,
    data_3,
    pymc_models,
    references,
    sampling,
    uses,
    uses_2,
    uses_3,
)
from tests.release.data_3 import (  # noqa: F401 (Formulas borrow these.)
    DICT_OF_DICTS,
    FROM_JSON,
    KINSHIP,
    LACKING_A_KEY,
    MATRIX,
    NEIGHBOURS,
    PAIRS,
    PARTS,
)
from tests.release.uses_2 import QUIET

_frame = functools.cache(data_3.frame)


def regression(formula, dispersion="~ 1", family="Poisson", **options):
    """Most are Poisson, which is the quickest: a term is stored alike in every family."""
    return lambda: CMPRegression(formula, _frame(), dispersion, family, **options)


def _from_polars():
    import polars

    data = polars.from_pandas(_frame()[["drifting", "x", "zoned_day"]])
    return CMPRegression("drifting ~ x + ar1(zoned_day)", data, family="Poisson")


def _shrunk(name, dims):
    """A prior with a parameter of its own."""
    return pm.HalfNormal(f"{name}_scale", 1) * pm.Normal(f"{name}_z", dims=dims)


GROUPS = {
    "slopes": regression("herd ~ x + g + (1 + x | animal)", family="CMPmean"),
    "groups on phi and psi": regression(
        "patchy ~ x + g + (1 | animal)", "~ (1 | pen)", "CMPmean", hurdle="~ (1 | animal)"
    ),
}
SMOOTHS = {
    "thin plate and cubic": regression(
        "curved ~ g + s(x, k=6) + s(z, k=5, bs='cr')", "~ 1", "CMPmu"
    ),
    "P-spline and cyclic": regression(
        "curved ~ s(x, k=6, bs='ps') + s(z, k=5, bs='cc', lower_bound=-0.21, upper_bound=0.21)"
    ),
    "surface": regression("spatial ~ x + s(east, north, k=8)"),
    "tensor": regression("curved ~ te(x, z, k=4, bs=['cr', 'ps'])"),
    "numeric by": regression("curved ~ s(x, k=5, by=t)"),
    "unordered by": regression("curves ~ g + s(x, k=5, by=g)"),
    "smooth of dates": regression("drifting ~ x + s(date, k=8)"),
    "smooths on phi and psi": regression(
        "uneven ~ x", "~ s(z, k=4)", "CMPmean", zero_inflation="~ s(x, k=4)"
    ),
}
SERIES = {
    **{
        f"ar1 of {time}": regression(f"drifting ~ x + ar1({time})")
        for time in ["step", "date", "month_end", "text_date", "zoned_day", "month"]
    },
    **{
        f"ou of {time}": regression(f"drifting ~ x + ou({time})")
        for time in ["moment", "elapsed", "date", "text_date", "month"]
    },
    "ar1 within groups": regression("drifts ~ x + g + ar1(step | g)"),
    "ou within groups": regression("drifts ~ x + ou(date | g)"),
}
FIELDS = {
    "matern": regression("spatial ~ x + matern(east, north)"),
    "rough matern": regression("spatial ~ x + matern(east, north, smoothness=0.5)"),
    "map as a matrix": regression("areal ~ x + bym2(area, MATRIX)"),
    "map as pairs": regression("areal ~ x + bym2(area, PAIRS)"),
    "map as a dict": regression("areal ~ x + bym2(area, NEIGHBOURS)"),
    "map in parts": regression("areal ~ x + bym2(area, PARTS)"),
    "known": regression("spatial ~ x + known(area, KINSHIP)"),
}
# The release read these in a way that a model built afresh need not. What it stored keeps that way.
OLD_MEANINGS = {
    "ordered by": regression("curves ~ ranked + s(x, k=5, by=ranked)"),
    "common and ordered by": regression("curves ~ ranked + s(x, k=5) + s(x, k=5, by=ranked)"),
    "common and unordered by": regression("curves ~ g + s(x, k=5) + s(x, k=5, by=g)"),
    "weighted smooth": regression("curved ~ s(x, k=6)", weights="leaning"),
    "weighted by": regression("curves ~ g + s(x, k=5, by=g)", weights="leaning"),
    "far outlier": regression("curved ~ x + s(far, k=6)"),
    "ar1 of zoned_hour": regression("drifting ~ x + ar1(zoned_hour)"),
    "ar1 of zoned_text": regression("drifting ~ x + ar1(zoned_text)"),
    "ar1 of quarter_hour": regression("drifting ~ x + ar1(quarter_hour)"),
    "ar1 from polars": _from_polars,
    "ou of zoned_hour": regression("drifting ~ x + ou(zoned_hour)"),
    "ou of zoned_text": regression("drifting ~ x + ou(zoned_text)"),
    "ou of quarter_hour": regression("drifting ~ x + ou(quarter_hour)"),
    "smooth of zoned_hour": regression("drifting ~ x + s(zoned_hour, k=8)"),
    "map from JSON": regression("areal ~ x + bym2(area, FROM_JSON)"),
    "map that lacks a key": regression("areal ~ x + bym2(area, LACKING_A_KEY)"),
    "map as a dict of dicts": regression("areal ~ x + bym2(area, DICT_OF_DICTS)"),
}
WITHOUT_TERMS = {
    "plain": regression("herd ~ x + g", family="CMPmean"),
    "absorbed": regression("herd ~ x + g", family="CMPmean", absorb=["animal", "day"]),
    "absorbed combination": regression("sparse ~ x", absorb="pen:flag", weights="w"),
    "NegativeBinomial1": regression("herd ~ x + g", "~ x", "NegativeBinomial1", exposure="t"),
    "inflated and truncated": regression(
        "capped ~ x", family="CMP", zero_inflation="~ 1", truncated=(0, 9), weights="w"
    ),
    "censored": regression("limited ~ x", family="NegativeBinomial1", censored=(None, "limit")),
}
REGRESSIONS = GROUPS | SMOOTHS | SERIES | FIELDS | OLD_MEANINGS | WITHOUT_TERMS
# These are stored for one use alone.
_OTHERS = {
    "exposure as a covariate": regression("y ~ log(t)", exposure="t"),
    "offset of a covariate": regression("y ~ log(t) + offset(log(t))"),
    "covariate as a group": regression("drifting ~ s(step, k=8) + (1 | step)"),
    "far above its bound": regression("days ~ 1", family=None, truncated=(0, 7)),
    "function as a prior": regression("y ~ x + g", priors={"g": _shrunk}),
    "smooth and series": regression("drifting ~ s(x, k=4) + ar1(step)", family="CMPmean"),
}
# Other ways to fit those models.
VARIANTS = {
    **{
        f"REML, {name}": (name, {"reml": True})
        for name in ["plain", "slopes", "absorbed", "thin plate and cubic", "ar1 within groups"]
    },
    "HC0": ("NegativeBinomial1", {"cov_type": "HC0"}),
    "HC1, with a smooth": ("numeric by", {"cov_type": "HC1"}),
    "cluster": ("slopes", {"cov_type": "cluster", "cov_kwds": {"groups": "animal"}}),
    "two-way": ("absorbed", {"cov_type": "cluster", "cov_kwds": {"groups": ["animal", "day"]}}),
    "CR2": ("plain", {"cov_type": "CR2", "cov_kwds": {"groups": "animal"}}),
    "HAC": (
        "plain",
        {"cov_type": "HAC", "cov_kwds": {"maxlags": 2, "time": "date", "groups": "g"}},
    ),
}
SAMPLED = [
    *GROUPS,
    *["thin plate and cubic", "P-spline and cyclic", "tensor", "numeric by", "unordered by"],
    *["smooths on phi and psi", "ar1 of date", "ar1 within groups", "ou of moment"],
    *["matern", "map in parts", "known", "NegativeBinomial1", "inflated and truncated"],
    # That map has each label twice, so the release could not read its own draws.
    *(name for name in OLD_MEANINGS if name != "map from JSON"),
]
# Today's code samples these again, and builds their priors, which takes seconds for each.
SAMPLED_AGAIN = ["ordered by", "weighted smooth", "ar1 of quarter_hour", "matern", "map in parts"]
SAMPLED_AGAIN += ["groups on phi and psi"]
BUILT = [
    *["slopes", "smooth and series", "ou within groups", "matern", "map in parts", "known"],
    *["inflated and truncated", "censored", "function as a prior"],
]
PLOTTED = ["fit, REML, thin plate and cubic", "fit, ar1 of zoned_hour", "fit, two-way"]


@functools.cache
def _model(name):
    return (REGRESSIONS | _OTHERS)[name]()


@functools.cache
def _fit(name):
    model, options = VARIANTS.get(name, (name, {}))
    return _model(model).fit(progressbar=False, **options)


@functools.cache
def _sampled(name):
    return _model(name), sampling.sample(_model(name))


@functools.cache
def _bootstrap(name):
    return _fit(name).bootstrap(3, **QUIET)


def _of(name, method, *args, **kwargs):
    """Build what a fit's method returns."""
    return lambda: getattr(_fit(name), method)(*args, **kwargs)


def _of_posterior(name, method, *args, **kwargs):
    """Build what a model's method returns for its posterior."""
    return lambda: getattr(_model(name), method)(_sampled(name)[1], *args, **kwargs)


def _built(name):
    return lambda: pymc_models.with_values(_model(name).to_pymc())


def _joined():
    """A regression in its user's model, under a prefix and with an added term, and their draws."""
    part = regression("herd ~ x + (1 | pen)", family="CMPmean")()
    with pm.Model() as model:
        wave = pm.Normal("height", 0, 0.3) * np.sin(_frame()["step"].to_numpy())
        part.to_pymc(model, add={"mu": wave}, name="b")
        walk = sampling.Walk(model.value_vars, model=model)
        idata = pm.sample(step=walk, **sampling.SHORT_RUN)
    return part, pymc_models.with_values(model), idata


def _gradient_function():
    """A function of the release's own coordinates, with a point in them."""
    model = _model("slopes").to_pymc()
    return model.compile_dlogp(), pymc_models.near(model.initial_point(random_seed=1))


def _summing_function():
    """A rewrite has the kernel add up the log-pmf. Python runs it, so that nothing is compiled."""
    mu = pt.dvector("mu")
    total = pm.logp(CMPmean.dist(mu, 0.4), np.array([2, 7])).sum()
    function = pm.compile([mu], total, mode=pytensor.compile.Mode("py", "fast_run"))
    return function, np.array([3.0, 6.5])


def _cross_validations():
    return {
        "rows, with weights": _model("inflated and truncated").cross_validate(2),
        "groups": _model("plain").cross_validate(2, groups="pen", reml=True),
        "times": _model("ar1 of date").cross_validate(1, time="date"),
    }


def _tables():
    mixed = _fit("REML, slopes")
    means = mixed.marginal_means("g")
    return {
        "pairs": means.pairs(control="a"),
        "contrast": means.contrast("poly"),
        "letters": means.letters(),
        "derived": mixed.derive(uses_3.ratio),
        "coefficients": mixed.group_coefficients(),
        "r2": _fit("plain").r2(alpha=0.1),
        "drop1": _fit("REML, plain").drop1(),
        "anova": anova(_fit("plain"), _fit("slopes")),
        "compare": compare(_fit("plain"), _fit("slopes"), short=True),
    }


def _with_few_rows():
    """Its tests are too liberal, and what it hands out says by how much."""
    return CMPRegression("herd ~ x + g", _frame()[:15], family="CMPmean").fit()


ROWS = uses_3.new_rows()
# The older catalogues try these kinds in more ways.
_KEPT = [
    *["model, default", "fit, gaps", "fit, arrays", "fit, borrowed", "fit, local names"],
    *["fit, geometric", "fit, quadrature", "fit, functions of R", "quasi-Poisson, arrays"],
    *["annotated", "subclass", "prediction", "summary, with a warning", "likelihood ratio"],
    *["study", "study, dispersion", "distribution", "influence", "warnings", "bootstrap, rows"],
    *["frozen cmpmu", "frozen cmpmean", "frozen cmp", "hurdle of nbinom", "truncated"],
    *["PyMC, CMPmu", "PyMC, to_pymc, CMP priors", "PyMC, dims", "variable"],
    *["Bambi family, inflated", "Bambi family, hurdle", "compiled function", "compiled draws"],
    *["calls", "dist methods", "dist methods, dims"],
]

# As in `catalogue_1`.
OBJECTS = {
    **{name: catalogue_2.OBJECTS[name] for name in _KEPT},
    **{f"fit, {name}": (lambda n=name: _fit(n), uses_3.fit) for name in REGRESSIONS | VARIANTS},
    # These were never fitted.
    **{
        f"model, {name}": (REGRESSIONS[name], uses_3.model)
        for name in ["ordered by", "weighted by", "ar1 of zoned_text", "map from JSON", "absorbed"]
    },
    **{
        f"analysis, {name}": (lambda name=name: _fit(name), uses_3.analysis)
        for name in ["REML, slopes", "unordered by", "ar1 within groups", "two-way", "CR2"]
    },
    "refits": (lambda: _fit("NegativeBinomial1"), uses_3.refits),
    **{
        f"prediction, {name}": (_of(name, "get_prediction", ROWS), uses.prediction)
        for name in [
            "REML, ar1 within groups",
            "matern",
            "two-way",
            "ordered by",
            "ar1 of zoned_hour",
        ]
    },
    "prediction, of psi": (
        _of("groups on phi and psi", "get_prediction", ROWS, which="psi"),
        uses.prediction,
    ),
    "prediction, unseen levels": (
        _of("slopes", "get_prediction", ROWS.assign(animal=[1, 2, 3, 4, 98, 99]), unseen="average"),
        uses.prediction,
    ),
    "distribution, series": (
        _of("ou of date", "get_distribution", ROWS.dropna()),
        uses_2.distribution,
    ),
    "summary, smooths": (_of("REML, thin plate and cubic", "summary"), uses_3.summary),
    "summary, posterior": (_of_posterior("ar1 of date", "summary"), uses_3.summary),
    "means, REML": (_of("REML, slopes", "marginal_means", "g"), uses_3.margins),
    "means, residual degrees": (_of("REML, plain", "marginal_means", "g"), uses_3.margins),
    "means, CR2": (_of("CR2", "marginal_means", "g", over="data", total=True), uses_3.margins),
    "means, few rows": (lambda: _with_few_rows().marginal_means("g"), uses_3.margins),
    "means, posterior": (_of_posterior("slopes", "marginal_means", "g"), uses_3.margins),
    "slopes, of curves": (_of("unordered by", "marginal_slopes", "x", by="g"), uses_3.margins),
    "slopes, bootstrap": (
        lambda: _bootstrap("unordered by").marginal_slopes("x", by="g"),
        uses_3.margins,
    ),
    "slopes, posterior": (
        _of_posterior("unordered by", "marginal_slopes", "x", by="g"),
        uses_3.margins,
    ),
    "contrasts, REML": (_of("REML, slopes", "t_test", "x = 0, g[T.b] = 0"), uses_2.contrasts),
    "Wald tests, CR2": (_of("CR2", "wald_test_terms", type=2), uses_2.wald),
    "Wald tests, smooths": (_of("REML, thin plate and cubic", "wald_test_terms"), uses_2.wald),
    "tables": (_tables, uses_3.stored_tables),
    "cross-validations": (_cross_validations, uses_3.stored_tables),
    "checks, in time and space": (
        _of("plain", "check", 9, alpha=0.3, time="date", place=["east", "north"], **QUIET),
        uses_2.checks,
    ),
    "checks, posterior": (_of_posterior("slopes", "check", 5, alpha=0.5), uses_2.checks),
    "bootstrap, smooths": (lambda: _bootstrap("unordered by"), uses_3.bootstrap),
    "bootstrap, series": (lambda: _bootstrap("ar1 of zoned_hour"), uses_3.bootstrap),
    **{f"posterior, {name}": (lambda n=name: _sampled(n), uses_3.posterior) for name in SAMPLED},
    "analysis, posterior": (lambda: _sampled("slopes"), uses_3.posterior_analysis),
    **{f"PyMC, to_pymc, {name}": (_built(name), pymc_models.named_density) for name in BUILT},
    "PyMC, joined": (_joined, uses_3.joined),
    "PyMC, gradient function": (_gradient_function, uses_3.function),
    "summing function": (_summing_function, uses_3.function),
    "public callables": (lambda: references.public("64cd7e8"), references.identify),
    # The release's answers to these are wrong. `corrections` lists those that have been put right.
    **{
        f"wrong, {name}": (lambda name=name: _fit(name), use)
        for name, use in {
            "exposure as a covariate": uses_3.slope_along_the_exposure,
            "offset of a covariate": uses_3.slope_along_the_exposure,
            "covariate as a group": uses_3.means_over_a_group,
            "ar1 of zoned_hour": uses_3.one_zoned_row,
            "matern": uses_3.total_over_new_places,
            "far above its bound": uses_3.bounded_fit,
        }.items()
    },
    "wrong, frozen above its bound": (
        lambda: stats.truncated(stats.cmp(2, 0.015), upper=7),
        uses_3.bounded_probabilities,
    ),
}
