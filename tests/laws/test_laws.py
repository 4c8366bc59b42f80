"""The laws on a quick sample and on every pair of choices; and that everything has joined them."""

import functools
from itertools import combinations

import pytest

from pymc_cmp import CMPRegression, plots
from pymc_cmp.regression import CMPResults, Posterior
from pymc_cmp.regression.formula import calls
from pymc_cmp.regression.terms import KINDS
from tests.laws import questions, recipes
from tests.laws.cases import Case
from tests.laws.checking import check, failures, laws_in_turn
from tests.laws.recipes import Recipe
from tests.laws.terms import EVERY_TERM, SECOND_TERMS, TERMS

_PARTS = 10
covering_recipes = functools.cache(recipes.covering_recipes)


# Zeros, bounds or a dispersion formula make a model with latent terms slow, so here they go apart.
_PLAIN = {"zeros": "", "bounds": "", "dispersion": "~ 1"}
_SAMPLE = [
    _PLAIN | {"way": "ML", "second_term": ""},
    _PLAIN | {"way": "REML", "family": "Poisson"},
    _PLAIN | {"way": "REML cut short"},
    {"way": "robust", "term": "", "second_term": "", "zeros": "hurdle ~ x", "dispersion": "~ f"},
    _PLAIN | {"way": "Laplace", "second_term": ""},
]


@pytest.mark.parametrize("seed", range(len(_SAMPLE)))
def test_a_quick_sample(seed):
    recipe = recipes.random_recipe(seed, **_SAMPLE[seed])
    check(recipe, *laws_in_turn(recipe))


@pytest.mark.slow
@pytest.mark.parametrize("part", range(_PARTS))
def test_every_pair_of_choices(part):
    some = covering_recipes()[part::_PARTS]
    errors = [error for recipe in some for error in failures(recipe, laws_in_turn(recipe))]
    if errors:
        raise ExceptionGroup("Some laws are broken", errors)


@pytest.mark.slow
def test_the_covering_recipes_have_every_pair():
    covered = {
        frozenset(pair)
        for recipe in covering_recipes()
        for pair in combinations(vars(recipe).items(), 2)
    }
    assert covered >= set(recipes.every_pair())


def test_every_kind_of_term_has_joined():
    assert {term.kind for term in TERMS.values()} == set(KINDS)
    assert {term.kind for term in SECOND_TERMS.values()} == set(KINDS)
    assert {text.partition("(")[0] for text in TERMS} >= {*calls.SMOOTHS, *calls.FIELDS}


@pytest.mark.parametrize("text", EVERY_TERM)
def test_a_term_is_of_the_kind_that_it_stands_for(text):
    model = Case.of(Recipe(0, term=text)).model()
    kinds = {type(term) for term in model.__specification__().design.latent.values()}
    assert kinds == {EVERY_TERM[text].kind}


def test_every_public_method_is_asked():
    case = Case.of(Recipe(0))
    of_fit, of_posterior = (
        {name for some in of_case(case) for name in some}
        for of_case in (questions.of_a_fit, questions.of_a_posterior)
    )

    def public(kind):
        return {name for name in dir(kind) if not name.startswith("_")}

    every_plot = {f"plots.{name}" for name in plots.__all__}
    assert public(CMPResults) | every_plot <= of_fit | {"cov_type"}
    assert public(Posterior) | every_plot <= of_posterior
    always = {"fit", "sample", "posterior", "formula", "dispersion", "family"}
    assert public(CMPRegression) <= of_fit | of_posterior | always


# Each of these found a fault that few recipes meet.
_RARE_FAULTS = {
    "a quantile moved with the step of a quadrature": (
        Recipe(
            seed=1020,
            family="CMP",
            spread="over",
            fixed="poly(x, 2) + f",
            term="(1 | g)",
            basis="cr",
            zeros="hurdle ~ x",
            bounds="truncated by row",
            exposure="exposure",
            weights="whole",
            missing=True,
            container="CSV by Arrow",
            labels="integers",
            way="robust",
        ),
        "a_rows_answer_is_its_own",
    ),
    "a field vanished at the wrong range": (
        Recipe(
            seed=53352831,
            family="CMP",
            level="low",
            spread="under",
            fixed="cut(x, 3) + f",
            term="s(z, by=f, k=4, bs=BASIS)",
            second_term="matern(east, north, smoothness=2.5)",
            bounds="truncated above",
            dispersion="~ s(z, k=4)",
            exposure="offset",
            container="dict",
            time="half hours",
            labels="integers",
            way="REML",
        ),
        "near_ties_are_ties",
    ),
    "a search that ended badly lost its height": (
        Recipe(
            seed=152,
            family="Poisson",
            spread="over",
            fixed="east + f",
            term="absorb(g)",
            second_term="ou(t)",
            zeros="zero_inflation ~ x",
            bounds="censored below",
            exposure="offset",
            time="months",
        ),
        "absorbed_factors_are_dummies",
    ),
    "absorbed effects left their joint mode": (
        Recipe(
            seed=149,
            family="CMP",
            level="high",
            fixed="log(days) + f",
            term="absorb(g)",
            second_term="(1 | area)",
            zeros="hurdle ~ (1 | g)",
            bounds="truncated above",
            dispersion="~ f",
            weights="whole",
            way="REML",
        ),
        "absorbed_factors_are_dummies",
    ),
    "near ties started a search elsewhere": (
        Recipe(
            seed=67,
            family="Poisson",
            spread="over",
            fixed="x * f",
            term="s(z, k=4) + s(z, by=f, k=4)",
            second_term="ou(t)",
            zeros="zero_inflation ~ 1",
            bounds="truncated above",
            exposure="exposure",
            weights="whole",
        ),
        "near_ties_are_ties",
    ),
    "near ties moved a basis": (
        Recipe(seed=50, term="s(t, k=5)", second_term="matern(east, north, smoothness=2.5)"),
        "near_ties_are_ties",
    ),
    "a common curve took what its differences could give": (
        Recipe(
            seed=33343652,
            family="NegativeBinomial",
            spread="over",
            fixed="log(days) + f",
            term="o + s(z, k=4) + s(z, by=o, k=4)",
            zeros="zero_inflation ~ x",
            exposure="offset",
            weights="whole",
        ),
        "whole_weights_are_repeated_rows",
    ),
    "a few allowed counts had a sharp fit below the Poisson": (
        Recipe(
            seed=33343717,
            spread="over",
            fixed="cut(x, 3) + f",
            term="te(z, days, k=3)",
            zeros="hurdle ~ x",
            bounds="truncated by row",
            exposure="exposure",
            weights="whole",
        ),
        "a_larger_model_is_no_lower",
    ),
    "a last step left the Hessian of a small sd behind": (
        Recipe(
            seed=20,
            family="CMP",
            fixed="poly(x, 2) + f",
            term="(x | g)",
            second_term="s(east, k=4)",
            basis="cc",
            dispersion="~ (1 | g)",
            exposure="offset()",
            weights="whole",
            missing=True,
            time="zoned days",
            map="dict of dicts",
            way="REML",
        ),
        "origins_and_units_do_not_matter",
    ),
    "a draw with a certain zero was divided by its mean": (
        Recipe(
            seed=422797653,
            family="CMP",
            level="low",
            fixed="poly(x, 2) + f",
            term="s(t, k=5)",
            basis="cr",
            zeros="zero_inflation ~ x",
            bounds="truncated by row",
            dispersion="~ (1 | g)",
            exposure="offset()",
            time="zoned hours",
            way="NUTS",
        ),
        "every_refit_and_plot_answers_or_says_why_not",
    ),
    "a common curve lost to the curves of the levels": (
        Recipe(
            seed=422797669,
            family="CMP",
            level="high",
            spread="under",
            fixed="x * f",
            term="s(z, k=4) + s(z, by=f, k=4)",
            exposure="offset",
            weights="survey",
        ),
        "names_and_the_order_of_levels_do_not_matter",
    ),
    "the spatial part of a map lost to the independent one": (
        Recipe(
            seed=422797681,
            family="CMP",
            level="high",
            spread="under",
            fixed="poly(x, 2) + f",
            term="bym2(area, W)",
            zeros="hurdle ~ (1 | g)",
            weights="fractional",
            labels="integers",
        ),
        "names_and_the_order_of_levels_do_not_matter",
    ),
    "a test against a Poisson that stalled had no reason for its NaN": (
        Recipe(
            seed=422797754,
            family="CMPmean",
            spread="over",
            fixed="x * f",
            term="(1 | t)",
            zeros="zero_inflation ~ x",
            exposure="exposure",
            weights="whole",
        ),
        "every_method_answers_or_says_why_not",
    ),
    "a limit was claimed below a climb that had stalled": (
        Recipe(
            seed=422797743,
            family="NegativeBinomial1",
            level="low",
            spread="over",
            fixed="poly(x, 2) + f",
            term="ou(t | h)",
            basis="cr",
            dispersion="~ s(z, k=4)",
            exposure="exposure",
        ),
        "near_ties_are_ties",
    ),
    "the gradient by a smooth's sd near 0 magnified an inexact mode": (
        Recipe(
            seed=356190759,
            family="NegativeBinomial1",
            level="high",
            spread="under",
            fixed="east + f",
            term="s(z, by=f, k=4, bs=BASIS)",
            basis="ps",
            dispersion="~ (1 | g)",
            exposure="exposure",
            weights="whole",
        ),
        "whole_weights_are_repeated_rows",
    ),
    "a plateau was taken for a saddle": (
        Recipe(
            seed=59,
            family="Poisson",
            spread="under",
            fixed="cut(x, 3) + f",
            term="s(z, by=f, k=4, bs=BASIS)",
            second_term="matern(east, north, smoothness=2.5)",
            basis="ps",
            zeros="hurdle ~ x",
            bounds="censored below",
            exposure="offset",
            way="REML",
        ),
        "near_ties_are_ties",
    ),
    "an absent field cost another its errors": (
        Recipe(
            seed=136572813,
            family="NegativeBinomial",
            spread="over",
            fixed="poly(x, 2) + f",
            term="matern(east, north)",
            second_term="ou(t)",
            basis="cc",
            zeros="hurdle ~ x",
            dispersion="~ f",
            exposure="offset()",
            missing=True,
            map="pairs",
            way="REML",
        ),
        "every_method_answers_or_says_why_not",
    ),
    "a vague dispersion fell where it should rise": (
        Recipe(
            seed=220390616,
            family="NegativeBinomial",
            spread="under",
            fixed="log(days) + f",
            term="s(z, k=6, bs=BASIS)",
            second_term="(1 | area)",
            basis="ps",
            bounds="censored below",
            dispersion="~ x",
            exposure="offset",
            weights="whole",
            way="REML",
        ),
        "a_larger_model_is_no_lower",
    ),
    "a series that only alternates was missed": (
        Recipe(
            seed=519606468,
            family="NegativeBinomial1",
            spread="under",
            fixed="x * f",
            term="matern(east, north)",
            second_term="ar1(t)",
            dispersion="~ x",
            weights="fractional",
        ),
        "the_order_of_the_rows_does_not_matter",
    ),
    "a rho of -1 spoilt a sandwich": (
        Recipe(
            seed=775749837,
            family="CMPmean",
            fixed="east + f",
            term="ar1(t | h)",
            second_term="absorb(h)",
            bounds="truncated by row",
            exposure="exposure",
            weights="fractional",
            way="robust",
        ),
        "the_order_of_the_rows_does_not_matter",
    ),
    "a weak curvature was a step out of date": (
        Recipe(
            seed=775749841,
            family="NegativeBinomial1",
            fixed="cut(x, 3) + f",
            term="s(z, k=6, bs=BASIS)",
            basis="ps",
            zeros="hurdle ~ x",
            bounds="truncated above",
            dispersion="~ f",
            exposure="exposure",
            weights="fractional",
            way="REML",
        ),
        "the_order_of_the_rows_does_not_matter",
    ),
    "a smooth field became a plane unnoticed": (
        Recipe(seed=775749877, fixed="log(days) + f", term="matern(east, north)", way="REML"),
        "a_rows_answer_is_its_own",
        "near_ties_are_ties",
    ),
    "a map's effects drifted from their constraint": (
        Recipe(
            seed=716869039,
            family="CMP",
            level="high",
            spread="under",
            fixed="east + f",
            term="(1 | g)",
            second_term="bym2(area, W)",
            zeros="hurdle ~ x",
            exposure="exposure",
            weights="whole",
            way="REML",
        ),
        "the_order_of_the_rows_does_not_matter",
    ),
    "a faint series was read as slow": (
        Recipe(
            seed=220390634,
            family="CMPmean",
            level="low",
            spread="over",
            fixed="cut(x, 3) + f",
            term="absorb(g)",
            second_term="ar1(t)",
            bounds="truncated below",
            exposure="offset",
            weights="fractional",
        ),
        "absorbed_factors_are_dummies",
    ),
    "the curvature in a rho near -1 was noise": (
        Recipe(
            seed=701403299,
            level="low",
            spread="over",
            fixed="east + f",
            term="ar1(t | h)",
            second_term="ou(t)",
            bounds="censored below",
            exposure="offset",
            missing=True,
            container="Arrow",
            time="months",
            labels="categories",
            way="REML",
        ),
        "origins_and_units_do_not_matter",
    ),
    "an inexact mode put noise into the Hessian": (
        Recipe(
            seed=100158596,
            family="NegativeBinomial1",
            spread="over",
            fixed="log(days) + f",
            term="bym2(area, W)",
            basis="cr",
            zeros="zero_inflation ~ 1",
            bounds="censored above",
            dispersion="~ x",
            container="polars",
            time="months",
            labels="integers",
            map="dict of lists",
        ),
        "names_and_the_order_of_levels_do_not_matter",
    ),
    "a wholly censored level made a second maximum": (
        Recipe(
            seed=100158660,
            family="CMPmean",
            level="high",
            spread="under",
            fixed="log(days) + f",
            term="(x | g)",
            basis="cr",
            zeros="zero_inflation ~ 1",
            bounds="censored above",
            dispersion="~ s(z, k=4)",
            exposure="offset()",
            weights="fractional",
            missing=True,
            container="Arrow",
            labels="categories",
            map="JSON",
            way="REML",
        ),
        "origins_and_units_do_not_matter",
    ),
    "a map with an island could not start beside absorbed levels": (
        Recipe(
            seed=100158673,
            family="Poisson",
            level="low",
            fixed="x * f",
            term="bym2(area, W)",
            second_term="absorb(h)",
            zeros="hurdle ~ x",
            bounds="truncated by row",
            weights="whole",
            container="dict",
            time="years",
            labels="unsigned",
            map="JSON",
            way="REML",
        ),
        "absorbed_factors_are_dummies",
    ),
    "a dispersion at its limit shortened the steps in a range": (
        Recipe(
            seed=123,
            family="NegativeBinomial",
            level="low",
            fixed="east + f",
            term="ou(t | h)",
            second_term="absorb(h)",
            basis="cc",
            zeros="hurdle ~ x",
            exposure="exposure",
            weights="fractional",
            time="quarters",
            labels="integers",
            map="dict of dicts",
            way="REML",
        ),
        "absorbed_factors_are_dummies",
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("fault", _RARE_FAULTS)
def test_a_rare_fault(fault):
    check(*_RARE_FAULTS[fault])
