"""What a report says of a model: its formulas, its rows, and how to read its coefficients."""

from collections.abc import Iterator
from itertools import compress
from typing import Any

import numpy as np

from pymc_cmp._messages import as_label, listing
from pymc_cmp.problems import FitWarning
from pymc_cmp.regression.data import BOUNDS, Table, is_categorical
from pymc_cmp.regression.design.panel import dropped_levels
from pymc_cmp.regression.likelihood import Specification
from pymc_cmp.regression.optimize.choice import Choice

# A term with more coefficients than this is folded to its first few.
_LONG, _SHOWN = 25, 3


def _gaps(table: Table) -> str:
    counts = ", ".join(f"{name}: {count}" for name, count in table.gaps.items())
    return f"{table.n_missing} with missing values ({counts})"


def describe(spec: Specification, is_integrated: bool = True) -> dict[str, str]:
    """Return the facts of what was fitted."""
    design, table, texts = spec.design, spec.design.table, spec.designer.formulas.texts
    zeros = "Hurdle" if spec.designer.options.get("zeros") == "hurdle" else "Zero inflation"
    names, sources = {"mu": "Formula", "phi": "Dispersion", "psi": zeros}, spec.designer.sources
    facts = {
        names[k]: texts[k]
        for k, p in design.predictors.items()
        if k != "phi" or p.columns or "|" in texts[k]
    }
    for role in ("offset", "exposure"):
        if role in sources:
            facts[role.capitalize()] = "an array" if sources[role] is None else str(sources[role])
    for name, roles in BOUNDS.items():
        sides = zip(("from", "to"), roles, strict=True)
        if ends := [f"{word} {sources[role]}" for word, role in sides if role in sources]:
            facts[name.capitalize()] = " ".join(ends)
    if dropped := design.layout.dropped:
        more = f" and {len(dropped) - _SHOWN} more" if len(dropped) > _LONG else ""
        facts["Collinear"] = f"{', '.join(dropped[: _SHOWN if more else None])}{more}: dropped"
    facts["Observations"] = as_label(design.nobs)
    if design.is_survey:
        facts["Observations"] += ", with survey weights"
    elif design.is_weighted:
        facts["Observations"] += f", in {table.size} weighted rows"
    if design.absorbed:
        sizes = "; ".join(f"{x.factor}: {len(x.levels)} levels" for x in design.absorbed.values())
        facts["Absorbed"] = f"{sizes}; {design.n_absorbed + 1} parameters, with the intercept"
    if table.uninformative:
        facts["Levels dropped"] = "; ".join(dropped_levels(table, x) for x in table.uninformative)
    if design.by_level:
        levels = {term.factor: len(term.levels) for term in design.by_level.values()}
        facts["Groups" if design.groups.keys() == design.by_level.keys() else "Effects"] = (
            "; ".join(f"{name}: {size} levels" for name, size in levels.items())
        )
    if design.random and is_integrated:
        quadrature = f"adaptive Gauss-Hermite quadrature, {design.nodes} nodes"
        facts["Integration"] = quadrature if design.nodes > 1 else "Laplace's approximation"
    if table.n_missing:
        facts["Rows dropped"] = _gaps(table)
    return facts


def attributes(choice: Choice) -> dict[str, Any]:
    """Return what a posterior records of its model."""
    table = choice.spec.design.table
    found = {"family": choice.spec.family.title, "rows_dropped": table.n_missing}
    found |= {"family_choice": str(choice)} if choice.reason else {}
    return found | ({"missing_values": _gaps(table)} if table.n_missing else {})


def rows_dropped(spec: Specification) -> FitWarning | None:
    """Return the warning for a result that has no summary to count the incomplete rows."""
    if not (table := spec.design.table).n_missing:
        return None
    return FitWarning(
        f"Rows were dropped: of {len(table.kept)}, the {_gaps(table)}. To go without this "
        "warning, drop them or fill them in beforehand."
    )


def _arbitrary(spec: Specification) -> str:
    """Say which coefficients stand for the dropped columns too; empty if none does."""
    layout, names = spec.design.layout, list[str]()
    for name, span in layout.slices.items() if layout.dropped else ():
        unit = np.eye(span.stop - span.start)
        names += compress(layout.names[span], spec.designer.aliasing(name).is_arbitrary(unit))
    names = [name for name in names if name not in layout.hidden]
    return (
        f"The meaning of {listing(names, 5)} depends on which columns were dropped, so read "
        "marginal means or tests of whole terms instead."
    ) * bool(names)


def aliasing_note(spec: Specification) -> str:
    """Say which collinear columns were dropped."""
    dropped = listing(spec.design.layout.dropped, 20)
    cause = ", as the absorbed factors or other terms give them" * bool(spec.design.absorbed)
    return f"The collinear columns {dropped} were dropped{cause}. {_arbitrary(spec)}".strip()


def ratios_of(spec: Specification) -> str:
    """Say what the exponentials of the coefficients are."""
    family = spec.family
    text = "ratios of lam, not of the mean" if family.is_canonical else "rate ratios"
    text += "" if family is family.core else ", before zeros and bounds"
    return text + "; for psi, odds ratios" * ("psi" in family.labels)


def shown_rows(spec: Specification, exponentiate: bool = False) -> tuple[dict[str, str], list[str]]:
    """Return the coefficients to print, each with its label, and the notes to go below them."""
    rows, folded = dict[str, str](), []
    for name, term, columns in _terms(spec):
        if (
            keys := [spec.design.term_label(name, x) for x in columns]
        ) == spec.design.layout.hidden:
            continue
        labels = _exponentials(spec, name, term, columns) if exponentiate else keys
        rows |= list(zip(keys, labels, strict=True))[: _SHOWN if len(keys) > _LONG else None]
        if len(keys) > _LONG:
            folded.append(label := spec.design.term_label(name, term))
            rows[f"{label}, folded"] = f"... {len(keys) - _SHOWN} more of {label}"
    notes = [_arbitrary(spec)]
    if folded:
        notes.append(
            f"Most levels of {', '.join(folded)} are folded. To see them all, print this summary's "
            "coefficients.to_string()."
        )
    if exponentiate and any(key != label for key, label in rows.items()):
        notes.append("A row that is no such ratio has a label that says what it is.")
    if exponentiate and spec.design.by_level:
        notes.append("The sds of the group effects are not exponentiated.")
    return rows, list(filter(None, notes))


def _terms(spec: Specification) -> Iterator[tuple[str, str, list[str]]]:
    """Yield each predictor's terms with their columns as written; bands come in their order."""
    for name, predictor in spec.design.predictors.items():
        written, terms = predictor.written or predictor.columns, spec.designer.formulas.terms[name]
        for term, places in spec.designer.aliasing(name).terms.items():
            if spec.design.term_label(name, term) in spec.design.smooths:
                continue
            columns, reads = [written[j] for j in places], list(terms.reads[term])
            if len(reads) == 1 and is_categorical(own := spec.design.table.frame[reads[0]]):
                levels = spec.designer.covariate(reads[0]).cat.categories
                if not levels.equals(own.cat.categories):
                    ranks = {f"{term}[{t}{x}]": j for j, x in enumerate(levels) for t in ("", "T.")}
                    columns.sort(key=lambda column: ranks.get(column, 0))
            yield name, term, columns


def _exponentials(spec: Specification, name: str, term: str, columns: list[str]) -> list[str]:
    """Label each exponential of a term's coefficients with what it is."""
    predictor = spec.design.predictors[name]
    own = predictor.matrix[:, predictor.terms.get(term, [])]
    is_level = bool(np.isin(own, (0, 1)).all() and (own.sum(axis=1) == 1).all())
    symbol = spec.family.exponential(name)
    if name == "mu":
        return [f"{column} (baseline {symbol})" if is_level else column for column in columns]
    if (predictor.written or predictor.columns) == ["Intercept"]:
        return [symbol]
    return [f"{symbol}[{column}] ({'baseline' if is_level else 'ratio'})" for column in columns]
