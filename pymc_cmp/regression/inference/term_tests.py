"""Wald tests of whole terms, of types 2 and 3 as in R's car (Fox and Weisberg 2019)."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from pymc_cmp._messages import as_label, listing, suggestion
from pymc_cmp.regression.formula import canonical
from pymc_cmp.regression.inference.smooths import SmoothTest, overlap_notes, smooth_tests
from pymc_cmp.regression.inference.wald import Distance, Tester, WaldTests
from pymc_cmp.regression.likelihood import Specification

_TYPES = {"2": 2, "II": 2, "3": 3, "III": 3}
_MEANINGS = {
    2: "Type 2: each term is tested beside the others, but for the interactions that contain it.",
    3: "Type 3: each term is tested beside all the others.",
}


def term_tests(tester: Tester, kind: Any, skip_single: bool, extra: Any, combine: Any) -> WaldTests:
    """Return the result of ``CMPResults.wald_test_terms``."""
    if (kind := _TYPES.get(str(kind), kind)) not in (2, 3):
        raise ValueError(f"type must be 2 or 3, not {kind!r}. For terms in sequence, use anova().")
    spec, tests, places = tester.point.spec, dict[str, Distance](), []
    for name in spec.design.predictors:
        for term, columns in spec.designer.aliasing(name).terms.items():
            if (skip_single and len(columns) == 1) or (kind == 2 and term == "Intercept"):
                continue
            label = spec.design.term_label(name, term)
            if label in spec.design.layout.hidden or label in spec.design.smooths:
                continue
            tests[label] = tester.distance(_hypothesis(tester, name, term, kind))
            if label in spec.unidentified:
                tests[label] = Distance(np.nan, tests[label].df)
            if kind == 3 and (where := ", ".join(dict.fromkeys(_where(spec, name, term)))):
                places.append(f"{label} {where}")
    tests |= _distances(smooth_tests(tester.point))
    notes = [_MEANINGS[kind], *overlap_notes(spec)]
    if untested := [label for label in tests if label in spec.unidentified]:
        names = listing(untested, 4)
        notes.append(f"{names} have no test: they share a straight line, so are not identified.")
    if places:
        notes[0] += (
            f" Under an interaction, that tests {'; '.join(places)}. For main effects, use "
            "wald_test_terms(type=2)."
        )
    for word in [combine] if isinstance(combine, str) else combine or []:
        label = f"{word}, combined" if word in tests else word
        tests[label] = tester.distance(_containing(tester, word))
    for label, hypothesis in extra.items() if isinstance(extra, dict) else extra or []:
        tests[label], cautions = tester.measure(hypothesis)
        notes += cautions
    if not tests and skip_single:
        raise ValueError("No term has more than one column, so skip_single leaves no test.")
    if not tests:
        raise ValueError("The formulas have only intercepts, which type=2 does not test.")
    return tester.table(tests, notes)


def _distances(tests: dict[str, SmoothTest]) -> dict[str, Distance]:
    return {key: Distance(x.statistic, x.rank, factor=x.factor) for key, x in tests.items()}


def smooth_table(tester: Tester, tests: dict[str, SmoothTest]) -> pd.DataFrame:
    """Return the part of a summary that is on the smooths."""
    found = tester.table(_distances(tests), [])
    table = pd.DataFrame([x[:2] for x in tests.values()], list(tests), ["edf", "most"])
    table["df"], table[found.distribution] = found.df_num, found.statistic
    return table.assign(pvalue=found.pvalue)


def _hypothesis(tester: Tester, name: str, term: str, kind: int) -> np.ndarray:
    """Return the constraints of one term's test."""
    designer = tester.point.spec.designer
    aliasing, above = designer.aliasing(name), designer.formulas.terms[name].containing(term)
    theirs = [j for other in above for j in aliasing.terms[other]] if kind == 2 else []
    both, given = (aliasing.hypothesis(x) for x in (aliasing.terms[term] + theirs, theirs))
    if len(given):  # Of the constraints on both, keep those that the interactions' do not imply.
        scale = aliasing.scale[aliasing.kept]
        both = linalg.null_space((given / scale) @ (both / scale).T).T @ both
        return tester.beside(tester.widen(name, both), tester.widen(name, given))
    return tester.widen(name, both)


def _containing(tester: Tester, word: str) -> np.ndarray:
    """Return the constraints that take out every coefficient whose name contains a word."""
    spec, rows = tester.point.spec, []
    for name, written in spec.design.layout.written.items():
        if places := [
            j for j, x in enumerate(written) if word in x or canonical(word) in canonical(x)
        ]:
            rows.append(tester.widen(name, spec.designer.aliasing(name).hypothesis(places)))
    if not rows:
        raise ValueError(f"No parameter's name contains {word!r}. {suggestion(word, tester.names)}")
    return np.vstack(rows)


def _where(spec: Specification, name: str, term: str) -> Iterator[str]:
    """Say at which values of the factors that it interacts with a term's coefficients hold."""
    terms, predictor = spec.designer.formulas.terms[name], spec.design.predictors[name]
    for other in terms.containing(term):
        if any(other in terms.containing(between) for between in terms.containing(term)):
            continue  # A lower interaction has the same to say.
        parts = [part for part in terms.parts[other] if part not in terms.parts[term]]
        is_on = predictor.matrix[:, predictor.terms.get(other, [])].any(axis=1)
        for part in parts:
            if (levels := terms.levels_of(part, spec.design.table.frame)) is None:
                yield f"at {part} = 0"
            elif reference := [x for x in levels.cat.categories if x not in {*levels[is_on]}]:
                reads = terms.columns_of(part)
                is_column = len(reads) == 1 and reference[0] in {*spec.design.table.frame[reads[0]]}
                yield f"at {reads[0] if is_column else part} = {as_label(reference[0])}"
            else:
                yield f"averaged over {part}"
