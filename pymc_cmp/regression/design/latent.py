"""Build the latent terms of some rows: groups, smooths, fields and absorbed factors."""

from collections.abc import Iterable
from dataclasses import replace

from pymc_cmp.regression.design.layout import Design
from pymc_cmp.regression.terms import KINDS, Grouping, LatentTerm, Smooth, TermInputs
from pymc_cmp.regression.terms.field import Field


def build_terms(
    inputs: TermInputs, kinds: Iterable[type[LatentTerm]] = KINDS
) -> dict[str, LatentTerm]:
    """Return the terms of some kinds, by the names that users see."""
    return {term.key(term.predictor): term for kind in kinds for term in kind.build(inputs)}


def build_terms_without_places(inputs: TermInputs) -> dict[str, LatentTerm]:
    """Return the terms on rows that are at no time or place, even if a covariate names one."""
    no_columns = replace(inputs.table, frame=inputs.table.frame[[]])
    inputs_of_fields = inputs._replace(table=no_columns)
    terms: dict[str, LatentTerm] = {}
    for kind in KINDS:
        terms |= build_terms(inputs_of_fields if issubclass(kind, Field) else inputs, [kind])
    return terms


def build_terms_like(inputs: TermInputs, like: Design) -> dict[str, LatentTerm]:
    """Return another design's terms, with its levels but with these rows' slopes and bases."""
    # Only the matrices are wanted, and under this view the rows need no grouping columns.
    rebuilt = build_terms(inputs._replace(view="typical"), [Grouping, Smooth])
    return {
        key: replace(term, matrix=rebuilt[key].matrix) if key in rebuilt else term
        for key, term in like.latent.items()
    }
