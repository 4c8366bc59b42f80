"""A larger model is no lower."""

from tests.laws.agreement import LOG_LIKELIHOOD, are_comparable
from tests.laws.terms import EVERY_TERM


def nested_choices(case):
    """Yield changes that make a smaller model with the same unpenalised columns in its mean."""
    recipe = case.recipe
    family = case.answers.result.family
    if family != "Poisson":
        yield {"family": "Poisson", "dispersion": "~ 1"}
    if recipe.dispersion != "~ 1":
        yield {"family": family, "dispersion": "~ 1"}
    if recipe.zeros.startswith("zero_inflation"):  # A hurdle does not nest the plain model.
        yield {"family": family, "zeros": ""}
    if recipe.zeros and not recipe.zeros.endswith("~ 1"):
        yield {"family": family, "zeros": recipe.zeros.partition("~")[0] + "~ 1"}
    for name in ("term", "second_term"):
        text = getattr(recipe, name)
        if text and not text.startswith("absorb"):
            yield {"family": family, name: _straight_part(case, text)}


def _straight_part(case, text):
    is_cyclic = "BASIS" in text and case.recipe.basis == "cc"
    return "" if is_cyclic else EVERY_TERM[text].straight


def a_larger_model_is_no_lower(case):
    if case.recipe.is_sampled or not case.answers.has_estimates:
        return
    if case.recipe.time == "months":  # So that the straight part of s(t) is the step.
        case = case.but(time="numbers")
    for changes in nested_choices(case):
        smaller = case.but(**changes)
        if not smaller.refusal and are_comparable(case.answers, smaller.answers):
            shortfall = smaller.answers.result.llf - case.answers.result.llf
            assert shortfall < LOG_LIKELIHOOD, f"it is {shortfall:.4g} below {changes}"
