"""Every public method answers, or raises an error of ours that names the cause.

A NaN has a reason: a warning from the call, a warning that the fit is in doubt, or a caption.
"""

from contextlib import suppress
from unittest import mock

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

from pymc_cmp import plots
from pymc_cmp.regression import anova, compare
from pymc_cmp.regression.bayes.nested import evidence
from pymc_cmp.regression.results import posterior_scores
from tests.laws.answers import Refused, listening

_QUIET = {"random_seed": 0, "progressbar": False}
# A case is asked this many of the questions that refit, sample or draw, and all the others.
_DEAR_QUESTIONS = 3
# The lines of a caption that give the reason for a NaN.
_REASONS = {"No test", "No interval", "No measure"}


def _shared(case):
    """Return the questions that a fit and a posterior both answer."""
    result, ask, new = case.answers.result, case.answers.ask, case.spelt(case.frame[:5])
    attributes = (
        "absorbed_effects cov_re fittedvalues random_effects random_effects_sd resid_pearson "
        "resid_response"
    )
    return {
        **{name: lambda name=name: getattr(result, name) for name in attributes.split()},
        "conf_int": result.conf_int,
        "corr_params": result.corr_params,
        "cov_params": result.cov_params,
        "variance_components": lambda: result.variance_components().query("~singular"),
        "predict": lambda: [result.predict(new, which) for which in ("var", "prob", "mu")],
        "get_prediction": lambda: result.get_prediction(new, which="mu").summary_frame(),
        "get_distribution": lambda: result.get_distribution(new).ppf(0.3),
        "simulate": lambda: result.simulate(2, new, groups="new", random_seed=0),
        "resid_quantile": lambda: result.resid_quantile(0),
        "summary": lambda: ask("summary"),
        "marginal_means": lambda: [
            ask("marginal_means", "f").pairs(),
            ask("marginal_means", "f", over=new, which="var").summary_frame(),
        ],
        "marginal_slopes": lambda: ask("marginal_slopes", case.covariate, by="f").summary_frame(),
        "a band": lambda: ask("marginal_means", "f").summary_frame(simultaneous=True),
        "derive": lambda: ask("derive", lambda b: b["f[T.b]"] - b["f[T.c]"]),
        "group_coefficients": lambda: ask("group_coefficients"),
        "r2": lambda: ask("r2"),
        "icc": lambda: ask("icc", alpha=0.05),
    }


def _plots(case):
    answers = case.answers
    subject = answers.result
    plain = ["caterpillar", "check", "dispersion", "forest", "pit", "residuals", "rootogram"]
    return {
        **{f"plots.{name}": lambda name=name: getattr(plots, name)(subject) for name in plain},
        "plots.terms": lambda: plots.terms(subject),
        "plots.fitted": lambda: plots.fitted(subject, x="t" if case.has("t") else None, by="f"),
        "plots.forecast": lambda: plots.forecast(
            subject, new_data=case.spelt(case.frame.drop_duplicates("t")[:4]), x="t"
        ),
        "plots.acf": lambda: plots.acf(subject, time="t", lags=3),
        "plots.marginal_means": lambda: plots.marginal_means(answers.ask("marginal_means", "f")),
        "plots.interaction": lambda: plots.interaction(
            answers.ask("marginal_means", "f", by="h", over="data")
        ),
    }


def of_a_fit(case):
    """Return the cheap questions and the dear ones. NaN by design is left out of each answer."""
    model, fit = case.answers.model, case.answers.result
    one_row = case.spelt(case.frame[:1])
    attributes = "df_model df_resid pvalues reml tvalues"
    cheap = {name: lambda name=name: getattr(fit, name) for name in attributes.split()}
    cheap |= _shared(case) | {
        "aic": lambda: fit.reml or fit.aic,
        "bic": lambda: fit.reml or fit.bic,
        "t_test": lambda: fit.t_test("f[T.b] = f[T.c]").summary_frame(),
        "wald_test": lambda: fit.wald_test("f[T.b] = 0, f[T.c] = 0").pvalue,
        "wald_test_terms": lambda: fit.wald_test_terms(type=2),
        "get_influence": lambda: fit.get_influence().summary_frame(),
        "poisson_test": fit.poisson_test,
    }
    dear = _plots(case) | {
        "new groups": lambda: fit.get_prediction(one_row, groups="new").summary_frame(),
        "means of new groups": lambda: fit.marginal_means("f", groups="new").contrast("poly"),
        "conf_int by profile": lambda: len(fit.params) > 5 or fit.conf_int(method="profile"),
        "drop1": lambda: fit.drop1()["pvalue"][1:],
        "check": lambda: fit.check(5, time="t", **_QUIET),
        "check as fitted": lambda: fit.check(20, place=["east", "north"], refit=False),
        "bootstrap": lambda: fit.bootstrap(5, **_QUIET).marginal_means("f").summary_frame(),
        "bootstrap by cluster": lambda: fit.bootstrap(5, groups="h", **_QUIET).conf_int(),
        "baseline": lambda: model.baseline().summary(),
        "update": lambda: anova(model.update(". ~ . - f").fit(reml=fit.reml), fit)["pvalue"][1:],
        "compare": lambda: compare(fit, model.update(family="NegativeBinomial"), short=True),
        "cross_validate": lambda: model.cross_validate(2, time="t"),
        "find_map": model.find_map,
    }
    return cheap, dear


def of_a_posterior(case):
    """Return the cheap questions and the dear ones."""
    model, post, new = case.answers.model, case.answers.result, case.spelt(case.frame[:5])
    cheap = _shared(case) | {
        "params": lambda: post.params,
        "bse": lambda: post.bse,
        "converged": lambda: post.converged,
        "t_test": lambda: post.t_test("f[T.b] = f[T.c]"),
        "a band of rows": lambda: post.get_prediction(new).summary_frame(simultaneous=True),
        "posterior_predict": lambda: post.posterior_predict(new, groups="new", random_seed=0),
        "prior_summary": model.prior_summary,
        "check": lambda: post.check(20, time="t"),
        "compute_log_likelihood": lambda: post.compute_log_likelihood(by="g").log_likelihood["y"],
        "expand_weights": lambda: post.expand_weights(random_seed=0).log_likelihood["y"],
    }
    dear = _plots(case) | {
        "means of new groups": lambda: post.marginal_means("f", groups="new").contrast("poly"),
        "loo": lambda: _with_few_draws(post.loo).pareto_k.size,
        "log_evidence": lambda: _with_few_draws(post.log_evidence),
        "prior_predict": lambda: model.prior_predict(new, "mu", draws=5, random_seed=0),
        "set_data": lambda: model.set_data(new, model.to_pymc()),
        "to_pymc": lambda: model.to_pymc(name="b").named_vars.keys(),
    }
    return cheap, dear


def _with_few_draws(score):
    with (
        mock.patch.object(posterior_scores, "_LEAST_DRAWS", 30),
        mock.patch.multiple(evidence, _LEAST_DRAWS=50, _MOST_DRAWS=50),
    ):
        return score(progressbar=False)


def has_unexplained_nan(answer):
    if isinstance(answer, list | tuple):
        return any(map(has_unexplained_nan, answer))
    if isinstance(answer, dict):
        return has_unexplained_nan(list(answer.values()))
    if isinstance(answer, pd.DataFrame) and _REASONS & answer.attrs.get("facts", {}).keys():
        return False
    if isinstance(answer, pd.DataFrame | pd.Series | xr.DataArray | np.ndarray | float):
        return bool(pd.isna(np.asarray(answer)).any())
    return False


def _questions(case):
    return (of_a_posterior if case.recipe.is_sampled else of_a_fit)(case)


def every_method_answers_or_says_why_not(case):
    cheap, _ = _questions(case)
    _ask_each(case, cheap)


def every_refit_and_plot_answers_or_says_why_not(case):
    _, dear = _questions(case)
    chosen = case.rng().choice(list(dear), _DEAR_QUESTIONS, replace=False)
    _ask_each(case, {name: dear[name] for name in chosen})


def _ask_each(case, questions):
    for name, question in questions.items():
        try:
            _ask(case, question)
        except Exception as error:
            error.add_note(f"The question was {name}.")
            raise
        finally:
            plt.close("all")


def _ask(case, question):
    with suppress(Refused), listening() as caught:
        answer = question()
        printed = repr(answer)
        leaked = [warning for warning in caught if warning.category is RuntimeWarning]
        assert not leaked, f"{leaked[0].filename}:{leaked[0].lineno}: {leaked[0].message}"
        has_reason = caught or not case.answers.is_regular
        assert has_reason or not has_unexplained_nan(answer), f"a NaN has no reason:\n{printed}"
