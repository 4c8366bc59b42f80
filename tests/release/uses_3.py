"""What a user does with the objects, and the methods, that 64cd7e8 added."""

import functools

import numpy as np
import pandas as pd

from tests.release import data_3, pymc_models, uses, uses_2
from tests.release.compare import AT_LEAST, SEARCHED
from tests.release.uses import attributes, printed
from tests.release.uses_2 import QUIET

new_rows = functools.cache(data_3.new_rows)


def _estimates(fit):
    """Where a search stalls is no estimate, and may move."""
    results = attributes(fit, "family converged nobs") | {"names": list(fit.params.index)}
    if fit.converged:
        results |= attributes(fit, "params llf") | {"new": fit.predict(new_rows())}
    return results


def _new_summary(report):
    return uses.new_summary(report) | attributes(report, "smooths variance_components")


def fit(fit):
    """Its own numbers, and a second search, which shows that its model means what it did."""
    names = "family params bse pvalues llf aic nobs df_resid df_model converged reml cov_type"
    names += " random_effects random_effects_sd cov_re absorbed_effects fittedvalues"
    results = attributes(fit, names) | {"printed": printed(fit)}
    results["cov"] = fit.cov_params()
    results["limits"] = fit.conf_int(0.1)
    results["new"] = fit.get_prediction(new_rows()).summary_frame()
    results["simulated"] = fit.simulate(2, random_seed=1)
    if fit.random_effects:
        results["components"] = fit.variance_components()
        results["typical"] = fit.predict(new_rows(), groups="typical")

    def search():
        refit = fit.model.fit(reml=fit.reml, progressbar=False)
        return {"refit": _estimates(refit), "summary": _new_summary(fit.summary())}

    return results | {SEARCHED: search}


def model(model):
    results = attributes(model, "formula dispersion family")
    return results | {SEARCHED: lambda: _estimates(model.fit(progressbar=False))}


def table(frame):
    """A table that may print under a title and some facts."""
    return {"table": pd.DataFrame(frame), "printed": printed(frame)}


def stored_table(frame):
    return table(frame) | {"attrs": frame.attrs, "class": type(frame).__name__}


def stored_tables(frames):
    return {name: stored_table(frame) for name, frame in frames.items()}


def margins(margins):
    """Means or slopes, and their comparisons."""
    results = attributes(margins, "by held averaged response") | printed(margins)
    results["table"] = margins.summary_frame(0.1)
    results["cov"] = margins.cov_params()
    results["pairs"] = table(margins.pairs())
    results["average"] = table(margins.contrast("average", scale="difference"))
    if "pvalue" in results["pairs"]["table"]:  # A posterior has no letters.
        results["letters"] = table(margins.letters())
    return results


def ratio(coefficients):
    return {"ratio": coefficients["x"] / coefficients["g[T.b]"]}


def analysis(fit):
    """What is made anew from a fit that has ``x`` and ``g``."""
    results = {
        "means": margins(fit.marginal_means("g")),
        "means over the data": fit.marginal_means("g", over="data").summary_frame(),
        "slopes": fit.marginal_slopes("x", by="g", scale="response").summary_frame(),
        "derived": pd.DataFrame(fit.derive(lambda b: {"ratio": np.exp(b["g[T.b]"] - b["g[T.c]"])})),
        "terms": fit.wald_test_terms(type=2).table,
        "contrast": fit.t_test("g[T.b] = g[T.c]").summary_frame(),
        "r2": {AT_LEAST: fit.r2()},
    }
    if fit.cov_re:
        results["icc"] = {AT_LEAST: fit.icc()}
        results["coefficients"] = pd.DataFrame(fit.group_coefficients())
    return results


def refits(fit):
    """What is made anew from a fit by searching again."""

    def search():
        return {
            "drop1": pd.DataFrame(fit.drop1())[["df", "llf", "pvalue"]],
            "bootstrap": fit.bootstrap(2, **QUIET).params,
            "cross-validation": pd.DataFrame(fit.model.cross_validate(2)),
        }

    return {SEARCHED: search}


def summary(summary):
    return uses_2.summary(summary) | attributes(summary, "smooths footnotes")


def bootstrap(result):
    results = attributes(result, "method replicates failed on_boundary params bse")
    results["limits"] = result.conf_int(0.2)
    results["components"] = result.variance_components()
    results["new"] = result.get_prediction(new_rows()).summary_frame()
    results["slopes"] = result.marginal_slopes("x").summary_frame()
    return results | {"summary": uses.new_summary(result.summary())}


def posterior(pair):
    model, idata = pair
    scored = model.compute_log_likelihood(idata, data=data_3.frame()[::9])
    [log_likelihood] = scored.log_likelihood.data_vars.values()
    return {
        "layout": uses.layout(idata),
        "family": idata.posterior.attrs["family"],
        "fitted count": model.posterior_predict(idata, random_seed=1).to_series(),
        "fitted mean": model.posterior_predict(idata, which="mean").to_series(),
        "new mean": model.posterior_predict(idata, new_rows(), "mean").to_series(),
        "log-likelihood": log_likelihood.to_series(),
    }


def posterior_analysis(pair):
    """What is made anew from the posterior of a model that has ``x`` and ``g``."""
    model, idata = pair
    return {
        "means": margins(model.marginal_means(idata, "g")),
        "slopes": model.marginal_slopes(idata, "x", over="data").summary_frame(),
        "derived": pd.DataFrame(model.derive(idata, ratio)),
        "coefficients": pd.DataFrame(model.group_coefficients(idata, "animal")),
        "r2": {AT_LEAST: model.r2(idata)},
        "checks": {AT_LEAST: model.check(idata, 5, alpha=0.5).table},
        "priors": model.prior_summary(),
    }


def joined(things):
    """A regression finds its own draws, and its own rows, in a PyMC model that was its user's."""
    regression, model, idata = things
    results = {"mean": regression.posterior_predict(idata, which="mean").to_series()}
    results["fitted rows"] = pymc_models.named_density(model)
    regression.set_data(data_3.frame()[::-1], model)
    results["other rows"] = pymc_models.named_density(model)
    return results


def function(pair):
    function, argument = pair
    return {"value": function(argument)}


# Each of these asks a stored fit a question to which the release gave a wrong answer.


def slope_along_the_exposure(fit):
    slopes = fit.marginal_slopes("t", over="data", scale="response")
    return {"slopes": slopes.summary_frame()}


def means_over_a_group(fit):
    means = fit.marginal_means("step", at={"step": [3, 4]}, over="data")
    return {"means": means.summary_frame()}


def one_zoned_row(fit):
    return {"mean": fit.predict(data_3.frame().iloc[[15]])}


def total_over_new_places(fit):
    total = fit.marginal_means(None, over=new_rows().dropna(), total=True)
    return {"total": total.summary_frame()}


def bounded_fit(fit):
    """A fit whose search ran far above its upper bound."""
    results = attributes(fit, "params llf converged")
    results["probabilities"] = fit.predict(new_rows(), "prob")

    def search():
        return attributes(fit.model.fit(), "llf converged")

    return results | {SEARCHED: search}


def bounded_probabilities(dist):
    return {"pmf": dist.pmf(np.arange(8))}
