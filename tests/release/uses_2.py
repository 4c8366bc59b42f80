"""What a user does with the objects, and the methods, that 20459bb added."""

import pandas as pd

from pymc_cmp import problems
from tests.release import uses
from tests.release.compare import AT_LEAST, SEARCHED
from tests.release.uses import attributes, new_rows, printed

QUIET = {"random_seed": 1, "progressbar": False}


def fit(fit):
    names = "cov_type df_model resid_pearson random_effects random_effects_sd cov_re"
    found = uses.fit(fit) | attributes(fit, names)
    found["simulated"] = fit.simulate(2, random_seed=1)
    found["hypotheses"] = [fit.t_test("x = 0.1").pvalue, fit.wald_test("x = 0.1").pvalue]
    if fit.params.index.str.startswith("psi").any():
        found["psi"] = fit.predict(new_rows(), "psi")
    if fit.cov_re:
        found["components"] = fit.variance_components()
        found["views"] = [fit.predict(new_rows(), groups=view) for view in ["typical", "new"]]
    return found


def analysis(fit):
    """What is made anew from a fit. It drops no column, and its means average over no factor."""
    found = {"means": means(fit.marginal_means("g")), "terms": fit.wald_test_terms().table}
    found |= {"influence": influence(fit.get_influence()), "residuals": fit.resid_quantile(1)}

    def search():
        smaller = fit.model.update(". ~ . - g", family=fit.family).fit()
        searched = {"smaller": smaller.params, "drop1": fit.drop1()[["df", "llf", "pvalue"]]}
        return searched | {"bootstrap": fit.bootstrap(2, **QUIET).params}

    return found | {SEARCHED: search}


def warning_list(found):
    return {str(x): type(x) is getattr(problems, type(x).__name__) for x in found}


def priors(model):
    return {"table": model.prior_summary()} | uses.mode(model)


def summary(summary):
    return uses.summary(summary) | attributes(summary, "variance_components")


def means(means):
    found = attributes(means, "by held averaged response") | printed(means)
    return found | {"table": means.summary_frame(0.1), "pairs": pd.DataFrame(means.pairs())}


def contrasts(tests):
    found = attributes(tests, "labels effect sd tvalue statistic pvalue df")
    found |= {"limits": tests.conf_int(0.1), "table": tests.summary_frame()}
    return found | printed(tests)


def wald(tests):
    found = attributes(tests, "table statistic pvalue df_num distribution")
    return found | {"copy": tests.summary_frame()} | printed(tests)


def checks(checks):
    results = attributes(checks, "title simulations failed") | printed(checks)
    return results | {"table": {AT_LEAST: checks.table}}


def influence(influence):
    names = "hat_matrix_diag resid_studentized cooks_distance d_params dfbetas"
    return attributes(influence, names) | {"table": influence.summary_frame()} | printed(influence)


def bootstrap(result):
    found = attributes(result, "method replicates failed on_boundary params bse")
    report = result.summary()
    found |= {"limits": result.conf_int(0.2), "summary": uses.new_summary(report)}
    found["components"] = report.variance_components
    found["new"] = result.get_prediction(new_rows()).summary_frame()
    return found | {"means": means(result.marginal_means("g"))}


def distribution(dist):
    return uses.frozen(dist, size=None)


def posterior(pair):
    model, idata = pair
    kinds = ["count", "mean", "var", "mu"]
    kinds += [name for name in ["phi", "log_alpha", "psi"] if name in idata.posterior]
    found = uses.posterior(pair, kinds) | {"means": means(model.marginal_means(idata, "g"))}
    if "sd" in idata.posterior:
        found["new groups"] = uses.posterior(pair, ["count"], groups="new")
    return found
