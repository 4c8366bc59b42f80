"""Apply the laws to a recipe, and say how to reproduce a failure."""

import warnings

import numpy as np

from tests.laws import approximation, invariance, nesting, posterior, questions, rows
from tests.laws.cases import Case


def there_is_one_posterior(case):
    if case.recipe.way == "NUTS":
        posterior.there_is_one_posterior(case.answers.model, case.rng())
    if case.recipe.way == "Laplace":
        approximation.it_is_of_the_one_posterior(case.answers.model, case.rng())


# These take one fit or posterior.
_ASKING = [
    rows.a_rows_answer_is_its_own,
    rows.means_and_totals_agree_with_predict,
    rows.slopes_agree_with_predict,
    rows.a_slope_on_the_grid_is_that_of_the_means,
    rows.a_fits_probabilities_agree_with_its_means,
    rows.a_posteriors_answers_are_those_of_its_draws,
    rows.a_total_of_one_row_has_that_rows_error,
    rows.allowing_for_more_only_widens_an_interval,
    there_is_one_posterior,
]
# So do these, but they ask much more of it.
_ASKING_MUCH = [
    rows.a_stored_object_answers_as_the_live_one,
    questions.every_method_answers_or_says_why_not,
]
# These fit a second model, where there is a term that they are about.
_OF_TERMS = [
    invariance.absorbed_factors_are_dummies,
    invariance.an_ou_is_a_matern_on_a_line,
    invariance.near_ties_are_ties,
    invariance.the_scale_of_a_surveys_weights_does_not_matter,
]
# These fit more models for almost any recipe, and take most of the time.
_REFITTING = [
    invariance.the_order_of_the_rows_does_not_matter,
    invariance.names_and_the_order_of_levels_do_not_matter,
    invariance.origins_and_units_do_not_matter,
    invariance.containers_times_labels_and_maps_are_spellings,
    invariance.an_exposure_is_an_offset,
    invariance.whole_weights_are_repeated_rows,
    invariance.a_fraction_of_a_row_is_a_fraction_of_its_likelihood,
    nesting.a_larger_model_is_no_lower,
    rows.a_printed_total_is_that_of_its_column,
    questions.every_refit_and_plot_answers_or_says_why_not,
]
LAWS = {law.__name__: law for law in [*_ASKING, *_ASKING_MUCH, *_OF_TERMS, *_REFITTING]}


def laws_in_turn(recipe):
    """Name the laws for a recipe of a large set. The more parts it has, the fewer refit it."""
    parts = [recipe.term, recipe.second_term, recipe.zeros, recipe.bounds]
    n_parts = sum(map(bool, parts)) + (recipe.dispersion != "~ 1")
    rng = np.random.default_rng(recipe.seed)
    refitting = rng.choice(_REFITTING, max(5 - n_parts, 1), replace=False)
    of_terms = _OF_TERMS if n_parts < 3 or recipe.seed % 2 else []
    dear = [*_ASKING_MUCH, *refitting]
    every_other = dear[recipe.seed % 2 :: 2]
    return [law.__name__ for law in [*_ASKING, *of_terms, *every_other]]


def is_refused(case):
    """Tell whether the package refuses a model. It must then refuse the plain spelling too."""
    if case.refusal:
        assert case.plain().refusal, f"only this spelling is refused: {case.refusal}"
    return bool(case.refusal)


def failures(recipe, laws=LAWS):
    """Yield an error for each law that a recipe breaks, with the lines that reproduce it."""
    case = Case.of(recipe)
    for name in laws:
        try:
            with warnings.catch_warnings(action="ignore"):
                if is_refused(case):
                    return
                LAWS[name](case)
        except Exception as error:
            error.add_note(_reproduction(case, name))
            yield error
            if "answers" not in vars(case):  # There is no fit, so every law would fail alike.
                return


def check(recipe, *laws):
    """Raise the first failure of some laws, or of any."""
    for error in failures(recipe, laws or LAWS):
        raise error


def _reproduction(case, law):
    return (
        f"# The model has {case.arguments()}\n"
        "from tests.laws.checking import check\n"
        "from tests.laws.recipes import Recipe\n"
        f"check({case.recipe!r}, {law!r})"
    )
