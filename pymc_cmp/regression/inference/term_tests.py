"""Wald tests of whole terms, of types 2 and 3 as in R's car (Fox and Weisberg 2019).

Type 3 tests that a term's coefficients are 0, with all the other terms in the model. Type 2 leaves
out of account the interactions that contain the term. Of the constraints that remove both the term
and those interactions, it tests the part whose estimate is uncorrelated with the interactions'.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import linalg

from pymc_cmp._messages import as_label, listing, suggestion
from pymc_cmp.regression.formula import canonical
from pymc_cmp.regression.inference.constraints import Hypothesis
from pymc_cmp.regression.inference.smooths import SmoothTest, overlap_notes, smooth_tests
from pymc_cmp.regression.inference.wald import Distance, Tester, WaldTests
from pymc_cmp.regression.likelihood import Specification

NamedHypotheses: TypeAlias = dict[str, Hypothesis] | Iterable[tuple[str, Hypothesis]]
"""Hypotheses, each with the label of its row in a table."""

_TYPES = {"2": 2, "II": 2, "3": 3, "III": 3}
_MEANINGS = {
    2: "Type 2: each term is tested beside the others, but for the interactions that contain it.",
    3: "Type 3: each term is tested beside all the others.",
}


def term_tests(
    tester: Tester,
    kind: int | str,
    skip_single: bool,
    extra_constraints: NamedHypotheses | None,
    combine_terms: str | Sequence[str] | None,
) -> WaldTests:
    """Return the result of ``CMPResults.wald_test_terms``, whose ``type`` is ``kind`` here."""
    kind = _TYPES.get(str(kind), kind)
    if kind not in (2, 3):
        raise ValueError(f"type must be 2 or 3, not {kind!r}. For terms in sequence, use anova().")
    spec = tester.point.spec
    tests, conditions = _test_fixed_terms(tester, int(kind), skip_single)
    tests |= _as_distances(smooth_tests(tester.point))

    meaning = _MEANINGS[int(kind)]
    if conditions:
        meaning += (
            f" Under an interaction, that tests {'; '.join(conditions)}. For main effects, use "
            "wald_test_terms(type=2)."
        )
    notes = [meaning, *overlap_notes(spec)]
    untested = [label for label in tests if label in spec.unidentified]
    if untested:
        names = listing(untested, 4)
        notes.append(f"{names} have no test: they share a straight line, so are not identified.")

    if isinstance(combine_terms, str):
        combine_terms = [combine_terms]
    for word in combine_terms or []:
        label = f"{word}, combined" if word in tests else word
        tests[label] = tester.distance(_constraints_of_word(tester, word))
    if isinstance(extra_constraints, dict):
        extra_constraints = extra_constraints.items()
    for label, hypothesis in extra_constraints or []:
        tests[label], cautions = tester.measure(hypothesis)
        notes += cautions

    if not tests and skip_single:
        raise ValueError("No term has more than one column, so skip_single leaves no test.")
    if not tests:
        raise ValueError("The formulas have only intercepts, which type=2 does not test.")
    return tester.table(tests, notes)


def _test_fixed_terms(
    tester: Tester, kind: int, skip_single: bool
) -> tuple[dict[str, Distance], list[str]]:
    """Test each fixed term of each formula.

    Also return, for type 3, where each term under an interaction is tested, as in "a at x = 0".
    """
    spec = tester.point.spec
    tests = {}
    conditions = []
    for name in spec.design.predictors:
        for term, columns in spec.designer.aliasing(name).terms.items():
            if (skip_single and len(columns) == 1) or (kind == 2 and term == "Intercept"):
                continue
            label = spec.design.term_label(name, term)
            if label in spec.design.layout.hidden or label in spec.design.smooths:
                continue
            distance = tester.distance(_constraints_of_term(tester, name, term, kind))
            tests[label] = Distance(np.nan, distance.df) if label in spec.unidentified else distance
            if kind == 3:
                distinct = dict.fromkeys(_conditions(spec, name, term))
                if distinct:
                    conditions.append(f"{label} {', '.join(distinct)}")
    return tests, conditions


def _as_distances(tests: dict[str, SmoothTest]) -> dict[str, Distance]:
    return {
        key: Distance(test.statistic, test.rank, factor=test.factor) for key, test in tests.items()
    }


def smooth_table(tester: Tester, tests: dict[str, SmoothTest]) -> pd.DataFrame:
    """Return the table of the smooths in a fit's summary."""
    wald = tester.table(_as_distances(tests), notes=[])
    rows = [(test.edf, test.most) for test in tests.values()]
    table = pd.DataFrame(rows, index=list(tests), columns=["edf", "most"])
    table["df"] = wald.df_num
    table[wald.distribution] = wald.statistic
    table["pvalue"] = wald.pvalue
    return table


def _constraints_of_term(tester: Tester, name: str, term: str, kind: int) -> np.ndarray:
    """Return the matrix, constraints by ``params``, that tests a term of the named predictor."""
    designer = tester.point.spec.designer
    aliasing = designer.aliasing(name)
    interactions = designer.formulas.terms[name].containing(term) if kind == 2 else []
    interaction_columns = [j for interaction in interactions for j in aliasing.terms[interaction]]
    on_both = aliasing.hypothesis(aliasing.terms[term] + interaction_columns)
    on_interactions = aliasing.hypothesis(interaction_columns)
    if not len(on_interactions):
        return tester.widen(name, on_both)
    # Of the constraints on both, keep those that the constraints on the interactions do not imply.
    # That is their orthogonal complement, taken without the covariates' units, which are `scale`.
    scale = aliasing.scale[aliasing.kept]
    on_term = linalg.null_space((on_interactions / scale) @ (on_both / scale).T).T @ on_both
    return tester.uncorrelated_with(
        tester.widen(name, on_term), tester.widen(name, on_interactions)
    )


def _constraints_of_word(tester: Tester, word: str) -> np.ndarray:
    """Return the matrix of constraints that remove every coefficient whose name contains a word."""
    spec = tester.point.spec
    blocks = []
    for name, labels in spec.design.layout.written.items():
        columns = [
            j
            for j, label in enumerate(labels)
            if word in label or canonical(word) in canonical(label)
        ]
        if columns:
            blocks.append(tester.widen(name, spec.designer.aliasing(name).hypothesis(columns)))
    if not blocks:
        raise ValueError(f"No parameter's name contains {word!r}. {suggestion(word, tester.names)}")
    return np.vstack(blocks)


def _conditions(spec: Specification, name: str, term: str) -> Iterator[str]:
    """Yield, for each covariate that a term interacts with, where the term's coefficients hold."""
    terms = spec.designer.formulas.terms[name]
    interactions = terms.containing(term)
    for interaction in interactions:
        if any(interaction in terms.containing(lower) for lower in interactions):
            continue  # A lower interaction has the same to say.
        for part in terms.parts[interaction]:
            if part not in terms.parts[term]:
                yield _where_interaction_vanishes(spec, name, interaction, part)


def _where_interaction_vanishes(spec: Specification, name: str, interaction: str, part: str) -> str:
    """Say at which value of one of its parts an interaction is 0, as in "at g = 'a'"."""
    terms = spec.designer.formulas.terms[name]
    frame = spec.design.table.frame
    level_of_row = terms.levels_of(part, frame)
    if level_of_row is None:
        return f"at {part} = 0"
    predictor = spec.design.predictors[name]
    is_nonzero = predictor.matrix[:, predictor.terms.get(interaction, [])].any(axis=1)
    active_levels = set(level_of_row[is_nonzero])
    references = [level for level in level_of_row.cat.categories if level not in active_levels]
    if not references:  # The coding has no reference level, as with sum contrasts.
        return f"averaged over {part}"
    # Name the data's own column, g for C(g), if the level is one of that column's values.
    columns = terms.columns_of(part)
    is_value_of_column = len(columns) == 1 and references[0] in set(frame[columns[0]])
    return f"at {columns[0] if is_value_of_column else part} = {as_label(references[0])}"
