"""The report on a maximum-likelihood fit."""

from collections.abc import Collection
from typing import TYPE_CHECKING

import pandas as pd

from pymc_cmp._messages import listing
from pymc_cmp.regression.estimates.point import PointEstimate
from pymc_cmp.regression.inference import size
from pymc_cmp.regression.inference.likelihood_ratio import (
    against_poisson,
    contains_poisson,
    misleading_dispersion,
)
from pymc_cmp.regression.inference.smooths import overlap_notes, smooth_tests
from pymc_cmp.regression.inference.term_tests import smooth_table
from pymc_cmp.regression.inference.variances import conservative_intervals
from pymc_cmp.regression.inference.wald import Tester
from pymc_cmp.regression.reports import Summary, exponentiated, p_value
from pymc_cmp.regression.results.facts import describe, ratios_of, shown_rows

if TYPE_CHECKING:
    from pymc_cmp.regression.results.fit import CMPResults

# What the line "Converged" says for each status of the search.
_CONVERGENCE = {"converged": "yes", "boundary": "no: on the boundary", "stalled": "no"}


def summary(
    fit: "CMPResults",
    coefficients: pd.DataFrame,
    measures: dict[str, str],
    problems: list[str],
    alpha: float,
    exponentiate: bool,
) -> Summary:
    """Return the result of ``CMPResults.summary``.

    Parameters
    ----------
    fit : CMPResults
    coefficients : DataFrame
        The table of its estimates, errors, tests and limits.
    measures : dict
        The facts on how well it fits.
    problems : list of str
        The warnings that fitting gave.
    alpha, exponentiate
        As the user gave them.
    """
    point = fit.__estimates__()
    spec = point.spec
    notes = list(problems)

    facts = {}
    choice = fit.model.__choice__()
    if choice.reason and choice.spec.family.name == fit.family:  # The default chose the family.
        facts["Family"] = str(choice)
    facts |= describe(spec)
    facts |= measures
    facts |= point.provenance()
    if exponentiate:
        coefficients = exponentiated(coefficients)
        facts["Exponentiated"] = ratios_of(spec)

    components = None
    if spec.design.by_level:
        components = fit.variance_components(alpha).loc[list(spec.design.by_level)]
        facts |= conservative_intervals(components)
        facts |= _singularity(components)

    smooths = None
    tests = smooth_tests(point)
    if tests:
        smooths = smooth_table(Tester(point), tests)
        notes += overlap_notes(spec)

    rows, footnotes = shown_rows(spec, exponentiate)
    if point.clusters:
        footnotes += point.clusters.footnotes(spec.design.layout.hidden)
    # A smooth's own coefficients are in params, but are not printed.
    notes += _size_cautions(point, rows.keys() if tests else set(fit.params.index))

    title = f"{spec.family.title} regression"
    if fit.reml:
        title += ", by REML"
    return Summary(title, facts, coefficients, notes, components, footnotes, rows, smooths)


def _singularity(components: pd.DataFrame) -> dict[str, str]:
    """Return the fact that some variance components are on their boundary, if any are."""
    if not components["singular"].any():
        return {}
    groups = listing(components.index[components["singular"]].unique("group"))
    return {"Singular": f"yes: a variance is 0, or a correlation 1 or -1, for {groups}"}


def _size_cautions(point: PointEstimate, shown: Collection[str]) -> list[str]:
    """Return any note that the tests of the mean's ``shown`` coefficients reject too often.

    A test's size is how often it really rejects a true null at 5%. Each here has one constraint.
    """
    true_size = size.true_size(point, 1)
    if not true_size:
        return []
    root = point.known_root()
    sizes = {
        name: true_size.of_test(root[j : j + 1])
        for j, name in enumerate(point.design.predictors["mu"].columns)
        if name in shown and name != "Intercept"
    }
    return size.caution(sizes)


def measures(fit: "CMPResults") -> dict[str, str]:
    """Return the facts on how well a model fits: its likelihood, dispersion and convergence."""
    point = fit.__estimates__()
    status = point.maximum.status
    has_likelihood = not point.design.is_survey

    facts = {}
    if has_likelihood and fit.reml:
        facts["REML log-likelihood"] = f"{fit.llf:.3f}"
    elif has_likelihood:
        facts["Log-likelihood"] = f"{fit.llf:.3f}"
        facts["AIC"] = f"{fit.aic:.3f}"
        facts["BIC"] = f"{fit.bic:.3f}"
    facts |= point.family.summary_lines(_constant_predictors(fit.__under_model__()))
    if has_likelihood and status != "stalled" and contains_poisson(point.spec):
        facts |= _poisson_facts(point)
    facts["Converged"] = _CONVERGENCE[status]
    return facts


def _constant_predictors(point: PointEstimate) -> dict[str, float]:
    """Return the value of each estimated predictor that is the same in all the rows."""
    design = point.design
    at = point.at(design)
    with_effects = {term.predictor for term in design.latent.values()}
    return {
        name: at[name].flat[0]
        for name, predictor in design.predictors.items()
        if predictor.columns and predictor.is_shared and name not in with_effects
    }


def _poisson_facts(point: PointEstimate) -> dict[str, str]:
    """Return the fit's test against the Poisson, with a caution if it may mislead."""
    test, note = against_poisson(point)
    text = f"likelihood ratio {test.statistic:.3f} on {test.df} df, p {p_value(test.pvalue)}"
    if note:
        text += f" ({note})"
    facts = {"Against Poisson": text}
    caution = misleading_dispersion(point, test.pvalue)
    if caution:
        facts["Caution"] = str(caution)
    return facts
