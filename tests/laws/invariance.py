"""Order, names and units do not matter, and two spellings are one model."""

import numpy as np

from tests.laws.agreement import assert_same_fit, assert_same_parameters
from tests.laws.spellings import TIMES


def the_order_of_the_rows_does_not_matter(case):
    shuffled = case.frame.sample(frac=1, random_state=case.rng())
    assert_same_parameters(case, case.but(frame=shuffled))


def names_and_the_order_of_levels_do_not_matter(case):
    """The exception is an ordered factor, whose first level has no curve of its own."""
    rng = case.rng()
    orders = {name: rng.permutation(case.frame[name].max() + 1) for name in ("f", "g", "h", "area")}
    frame = case.frame.assign(**{name: order[case.frame[name]] for name, order in orders.items()})
    old_areas = np.ix_(*[np.argsort(orders["area"])] * 2)
    renamed = case.but(
        frame=frame,
        neighbours=case.neighbours[old_areas],
        kinship=case.kinship[old_areas],
        names={"x": "rain (mm)", "f": "soil type", "t": "día", "area": "area-code"},
    )
    assert_same_fit(case, renamed)


def origins_and_units_do_not_matter(case):
    """The exception is the unit of an `ar1`, whose numbers count its steps."""
    frame = case.frame.assign(
        x=2000 + 40 * case.frame["x"],
        z=-3 + case.frame["z"] / 500,
        east=5e5 + 1000 * case.frame["east"],
        north=4e6 + 1000 * case.frame["north"],
    )
    unit = 1 if case.has("ar1(") else 3600
    in_steps = case.but(time="numbers") if case.recipe.time == "months" else case
    assert_same_fit(in_steps, case.but(frame=frame, time_of=lambda steps: 1.7e9 + unit * steps))


def containers_times_labels_and_maps_are_spellings(case):
    """The exception is that months differ in length, but for an `ar1`."""
    is_uneven = case.recipe.time == "months" and case.has("ou(", "s(t")
    plain = case.plain().but(time="months") if is_uneven else case.plain()
    assert_same_fit(case, plain)


def an_exposure_is_an_offset(case):
    if case.recipe.exposure:
        other = "offset()" if case.recipe.exposure == "exposure" else "exposure"
        assert_same_parameters(case, case.but(exposure=other))


def whole_weights_are_repeated_rows(case):
    if case.recipe.weights == "whole":
        repeated = case.frame.loc[case.frame.index.repeat(case.frame["w"])]
        assert_same_parameters(case, case.but(frame=repeated, weights=""))


def a_fraction_of_a_row_is_a_fraction_of_its_likelihood(case):
    """A row may be split in two. The exception is a transform with a divisor or a rank."""
    if case.recipe.weights == "fractional" and not case.has("ns(") and case.recipe.way != "robust":
        shares = np.tile([0.3, 0.7], len(case.frame))
        split = case.frame.loc[case.frame.index.repeat(2)]
        assert_same_fit(case, case.but(frame=split.assign(w=split["w"] * shares)))


def the_scale_of_a_surveys_weights_does_not_matter(case):
    if case.recipe.weights == "survey":
        assert_same_parameters(case, case.but(frame=case.frame.assign(w=case.frame["w"] / 7e4)))


def absorbed_factors_are_dummies(case):
    """The exceptions are a level of zeros, which has no dummy, and the errors of a sandwich.

    Also, by ML a dummy's error has the curvature of Laplace's log-determinant, and an absorbed
    level's has not. Beside a random term, low counts can show that.
    """
    if case.has("absorb(") and not case.answers.is_robust:
        dummies = {
            name: getattr(case.recipe, name).replace("absorb(", "C(")
            for name in ("term", "second_term")
        }
        keeps_every_level = len(case.answers.table()) == len(case.frame)
        if keeps_every_level and not case.answers.said("no finite estimate"):
            has_random_term = not all(text.startswith("absorb(") for text in case.terms)
            is_ml = not case.recipe.way.startswith("REML")
            shows_curvature = has_random_term and is_ml and case.recipe.level == "low"
            assert_same_fit(case, case.but(**dummies), compares_errors=not shows_curvature)


def an_ou_is_a_matern_on_a_line(case):
    """The Matérn has a nugget of a millionth, which the tolerance covers."""
    if case.recipe.term == "ou(t)":
        on_a_line = case.but(frame=case.frame.assign(level=0.0), time="numbers")
        assert_same_fit(on_a_line, on_a_line.but(term="matern(step, level, smoothness=0.5)"))


def near_ties_are_ties(case):
    """Times and places that differ only by rounding give the fit of equal ones."""
    if case.has("ou(", "matern(") and not case.has("ar1(", "(1 | t)"):
        rng = case.rng()
        exact = case.but(time="numbers", time_of=TIMES["years"])

        def rounded(values):
            return values * (1 + 1e-15 * rng.integers(-2, 3, len(values)))

        frame = case.frame.assign(north=rounded(case.frame["north"]))
        assert_same_fit(exact, exact.but(frame=frame, time_of=lambda t: rounded(1990.0 + t)))
