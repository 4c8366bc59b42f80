"""What a report says of a model: its formulas, its rows, and how to read its coefficients.

A "fact" is a line at the head of a report. Facts are kept in a dict, from heading to text.
"""

from collections.abc import Iterator
from itertools import compress
from typing import NamedTuple

import numpy as np

from pymc_cmp._messages import as_label, listing
from pymc_cmp.problems import FitWarning
from pymc_cmp.regression.data import BOUNDS, Table, is_categorical
from pymc_cmp.regression.design import TrainingDesign
from pymc_cmp.regression.design.panel import dropped_levels
from pymc_cmp.regression.likelihood import Specification
from pymc_cmp.regression.optimize.choice import Choice

# A list of more coefficients than this is folded,
_LONGEST_LIST = 25
# and only this many of them are shown.
_SHOWN_IF_FOLDED = 3


# What was fitted


def describe(spec: Specification, is_integrated: bool = True) -> dict[str, str]:
    """Return the facts of what was fitted.

    ``is_integrated`` is False for a posterior, whose effects are sampled and not integrated out.
    """
    design = spec.design
    facts = _formula_facts(spec) | _offset_and_bound_facts(spec)
    if design.layout.dropped:
        facts["Collinear"] = f"{_folded_list(design.layout.dropped)}: dropped"
    facts["Observations"] = _observations(design)
    facts |= _level_facts(design)
    if design.random and is_integrated:
        if design.nodes > 1:
            facts["Integration"] = f"adaptive Gauss-Hermite quadrature, {design.nodes} nodes"
        else:
            facts["Integration"] = "Laplace's approximation"
    if design.table.n_missing:
        facts["Rows dropped"] = _missing_values(design.table)
    return facts


def _formula_facts(spec: Specification) -> dict[str, str]:
    """Return each predictor's formula, unless it is a dispersion with nothing to estimate."""
    formulas = spec.designer.formulas.texts
    is_hurdle = spec.designer.options.get("zeros") == "hurdle"
    headings = {
        "mu": "Formula",
        "phi": "Dispersion",
        "psi": "Hurdle" if is_hurdle else "Zero inflation",
    }
    facts = {}
    for name, predictor in spec.design.predictors.items():
        has_groups = "|" in formulas[name]
        if name != "phi" or predictor.columns or has_groups:
            facts[headings[name]] = formulas[name]
    return facts


def _offset_and_bound_facts(spec: Specification) -> dict[str, str]:
    """Say where any offset, exposure, truncation and censoring come from."""
    sources = spec.designer.sources
    facts = {}
    for role in ("offset", "exposure"):
        if role in sources:
            facts[role.capitalize()] = "an array" if sources[role] is None else str(sources[role])
    for kind, (lower, upper) in BOUNDS.items():
        ends = []
        if lower in sources:
            ends.append(f"from {sources[lower]}")
        if upper in sources:
            ends.append(f"to {sources[upper]}")
        if ends:
            facts[kind.capitalize()] = " ".join(ends)
    return facts


def _folded_list(names: list[str]) -> str:
    """List some names, or the first few of many."""
    if len(names) <= _LONGEST_LIST:
        return ", ".join(names)
    return f"{', '.join(names[:_SHOWN_IF_FOLDED])} and {len(names) - _SHOWN_IF_FOLDED} more"


def _observations(design: TrainingDesign) -> str:
    """Count the observations, and say how they are weighted."""
    count = as_label(design.nobs)
    if design.is_survey:
        return f"{count}, with survey weights"
    if design.is_weighted:
        return f"{count}, in {design.table.size} weighted rows"
    return count


def _level_facts(design: TrainingDesign) -> dict[str, str]:
    """Count the levels of any absorbed factors, groups and fields."""
    facts = {}
    if design.absorbed:
        terms = design.absorbed.values()
        sizes = "; ".join(f"{term.factor}: {len(term.levels)} levels" for term in terms)
        facts["Absorbed"] = f"{sizes}; {design.n_absorbed + 1} parameters, with the intercept"
    table = design.table
    if table.uninformative:
        texts = [dropped_levels(table, factor) for factor in table.uninformative]
        facts["Levels dropped"] = "; ".join(texts)
    if design.by_level:
        has_only_groups = design.groups.keys() == design.by_level.keys()
        heading = "Groups" if has_only_groups else "Effects"
        # A factor that serves several predictors is named once.
        n_levels = {term.factor: len(term.levels) for term in design.by_level.values()}
        facts[heading] = "; ".join(f"{name}: {size} levels" for name, size in n_levels.items())
    return facts


def _missing_values(table: Table) -> str:
    """Count the incomplete rows, and the missing values in each column."""
    by_column = ", ".join(f"{name}: {count}" for name, count in table.gaps.items())
    return f"{table.n_missing} with missing values ({by_column})"


def attributes(choice: Choice) -> dict[str, str | int]:
    """Return what a posterior records of its model, in its ``attrs``."""
    table = choice.spec.design.table
    attrs: dict[str, str | int] = {
        "family": choice.spec.family.title,
        "rows_dropped": table.n_missing,
    }
    if choice.reason:
        attrs["family_choice"] = str(choice)
    if table.n_missing:
        attrs["missing_values"] = _missing_values(table)
    return attrs


def rows_dropped(spec: Specification) -> FitWarning | None:
    """Return a warning of any incomplete rows, for a result that has no summary to count them."""
    table = spec.design.table
    if not table.n_missing:
        return None
    return FitWarning(
        f"Rows were dropped: of {len(table.kept)}, the {_missing_values(table)}. To go without "
        "this warning, drop them or fill them in beforehand."
    )


# How to read the coefficients


def aliasing_note(spec: Specification) -> str:
    """Say which collinear columns were dropped, and which coefficients that affects."""
    dropped = listing(spec.design.layout.dropped, 20)
    cause = ", as the absorbed factors or other terms give them" if spec.design.absorbed else ""
    return f"The collinear columns {dropped} were dropped{cause}. {_arbitrary_note(spec)}".strip()


def _arbitrary_note(spec: Specification) -> str:
    """Say which coefficients stand for dropped columns too; empty if none does."""
    layout = spec.design.layout
    if not layout.dropped:
        return ""
    names: list[str] = []
    for predictor, span in layout.slices.items():
        each_coefficient = np.eye(span.stop - span.start)
        is_arbitrary = spec.designer.aliasing(predictor).is_arbitrary(each_coefficient)
        names += compress(layout.names[span], is_arbitrary)
    names = [name for name in names if name not in layout.hidden]
    if not names:
        return ""
    return (
        f"The meaning of {listing(names, 5)} depends on which columns were dropped, so read "
        "marginal means or tests of whole terms instead."
    )


def ratios_of(spec: Specification) -> str:
    """Say what the exponentials of the coefficients are."""
    family = spec.family
    text = "ratios of lam, not of the mean" if family.is_canonical else "rate ratios"
    if family is not family.core:
        text += ", before zeros and bounds"
    if "psi" in family.labels:
        text += "; for psi, odds ratios"
    return text


class _Term(NamedTuple):
    """A fixed term of a predictor's formula, with its columns in the order to print them."""

    predictor: str
    name: str
    columns: list[str]


def shown_rows(spec: Specification, exponentiate: bool = False) -> tuple[dict[str, str], list[str]]:
    """Return the rows of a printed table of coefficients, and the notes to go below them.

    The rows map a coefficient's name to its printed label. A long term shows its first few
    coefficients, and then a row that stands for the rest.
    """
    design = spec.design
    rows: dict[str, str] = {}
    folded_terms = []
    for term in _fixed_terms(spec):
        names = [design.term_label(term.predictor, column) for column in term.columns]
        if names == design.layout.hidden:  # The intercept, beside absorbed factors
            continue
        labels = _labels_of_exponentials(spec, term) if exponentiate else names
        labelled = list(zip(names, labels, strict=True))
        if len(names) <= _LONGEST_LIST:
            rows.update(labelled)
            continue
        term_label = design.term_label(term.predictor, term.name)
        rows.update(labelled[:_SHOWN_IF_FOLDED])
        # No coefficient has this name, so `Summary` prints the label with blank cells.
        rows[f"{term_label}, folded"] = f"... {len(names) - _SHOWN_IF_FOLDED} more of {term_label}"
        folded_terms.append(term_label)

    notes = []
    arbitrary_note = _arbitrary_note(spec)
    if arbitrary_note:
        notes.append(arbitrary_note)
    if folded_terms:
        notes.append(
            f"Most levels of {', '.join(folded_terms)} are folded. To see them all, print this "
            "summary's coefficients.to_string()."
        )
    if exponentiate and any(name != label for name, label in rows.items()):
        notes.append("A row that is no such ratio has a label that says what it is.")
    if exponentiate and design.by_level:
        notes.append("The sds of the group effects are not exponentiated.")
    return rows, notes


def _fixed_terms(spec: Specification) -> Iterator[_Term]:
    """Yield each predictor's terms but the smooths. Columns dropped as collinear are included."""
    for name, predictor in spec.design.predictors.items():
        written = predictor.written or predictor.columns
        for term, places in spec.designer.aliasing(name).terms.items():
            if spec.design.term_label(name, term) not in spec.design.smooths:
                columns = [written[j] for j in places]
                yield _in_natural_order(spec, _Term(name, term, columns))


def _in_natural_order(spec: Specification, term: _Term) -> _Term:
    """Sort a factor's columns by its levels, if those have an order that its coding lacks.

    So bands such as "5-9" and "10-14" are printed in the order of their numbers.
    """
    covariates = list(spec.designer.formulas.terms[term.predictor].reads[term.name])
    if len(covariates) != 1:
        return term
    as_coded = spec.design.table.frame[covariates[0]]
    if not is_categorical(as_coded):
        return term
    levels = spec.designer.covariate(covariates[0]).cat.categories
    if levels.equals(as_coded.cat.categories):
        return term

    ranks = {}
    for rank, level in enumerate(levels):
        ranks[f"{term.name}[{level}]"] = rank
        ranks[f"{term.name}[T.{level}]"] = rank
    return term._replace(columns=sorted(term.columns, key=lambda column: ranks.get(column, 0)))


def _labels_of_exponentials(spec: Specification, term: _Term) -> list[str]:
    """Label the exponential of each of a term's coefficients as a baseline or as a ratio."""
    predictor = spec.design.predictors[term.predictor]
    matrix = predictor.matrix[:, predictor.terms.get(term.name, [])]
    # If each row takes exactly one of the coefficients, they are levels and not differences.
    is_baseline = np.isin(matrix, (0, 1)).all() and (matrix.sum(axis=1) == 1).all()
    symbol = spec.family.exponential_name(term.predictor)
    if term.predictor == "mu":
        suffix = f" (baseline {symbol})" if is_baseline else ""
        return [column + suffix for column in term.columns]
    if (predictor.written or predictor.columns) == ["Intercept"]:
        return [symbol]
    kind = "baseline" if is_baseline else "ratio"
    return [f"{symbol}[{column}] ({kind})" for column in term.columns]
