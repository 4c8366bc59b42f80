"""A fit's report, for a terminal and for a notebook."""

from dataclasses import dataclass
from html import escape
from textwrap import fill

import numpy as np
import pandas as pd

from pymc_cmp._storage import Stored
from pymc_cmp.regression.design import BOUNDS
from pymc_cmp.regression.fitting import Specification


def _number(value: float) -> str:
    if np.isnan(value):
        return "-"
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e6 else f"{value:.3e}"


def p_value(value: float) -> str:
    """Write a p-value to three digits."""
    if np.isnan(value):
        return "-"
    return "<1e-300" if value < 1e-300 else f"{value:.3f}" if value >= 1e-3 else f"{value:.1e}"


def describe(spec: Specification) -> dict[str, str]:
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
        facts["Collinear"] = f"{', '.join(dropped)}: dropped"
    facts["Observations"] = str(design.nobs)
    if design.is_weighted:
        facts["Observations"] += f", in {table.size} weighted rows"
    if design.groups:
        levels = {grouping.factor: len(grouping.levels) for grouping in design.groups.values()}
        facts["Groups"] = "; ".join(f"{name}: {size} levels" for name, size in levels.items())
        quadrature = f"adaptive Gauss-Hermite quadrature, {design.nodes} nodes"
        facts["Integration"] = quadrature if design.nodes > 1 else "Laplace's approximation"
    if table.n_missing:
        gaps = ", ".join(f"{name}: {count}" for name, count in table.gaps.items())
        facts["Rows dropped"] = f"{table.n_missing} with missing values ({gaps})"
    return facts


@dataclass(frozen=True, repr=False, eq=False)
class Summary(Stored, kind="regression.summary"):
    """The report of a fit. It prints as text, and shows as a table in a notebook.

    Attributes
    ----------
    title : str
    facts : dict
        What was fitted, and how well.
    coefficients : pandas.DataFrame
        The estimates with their standard errors, tests and intervals, unrounded.
    notes : list of str
        Any warning that the fit gave.
    variance_components : pandas.DataFrame or None
        Those of any group effects.
    """

    title: str
    facts: dict[str, str]
    coefficients: pd.DataFrame
    notes: list[str]
    variance_components: pd.DataFrame | None = None

    def _cells(self) -> pd.DataFrame:
        return pd.DataFrame(
            {
                name: column.map(p_value if str(name).startswith("P>") else _number)
                for name, column in self.coefficients.items()
            }
        )

    def _tables(self) -> list[pd.DataFrame]:
        if self.variance_components is None:
            return [self._cells()]
        cells = self.variance_components.drop(columns="singular").map(_number)
        cells.index = pd.Index([f"{group}: {name}" for group, name in cells.index])
        cells.columns = pd.Index(["estimate", "std err", *self.coefficients.columns[-2:]])
        return [self._cells(), cells]

    def __repr__(self) -> str:
        tables = [cells.to_string(col_space=9).splitlines() for cells in self._tables()]
        width, margin = max(len(table[0]) for table in tables), max(map(len, self.facts)) + 2
        facts = [f"{name:<{margin}}{value}" for name, value in self.facts.items()]
        notes = [fill(f"Warning: {note}", max(width, 60)) for note in self.notes]
        rule = "-" * width
        lines = [line for table in tables for line in (*table, rule)]
        return "\n".join([self.title, "=" * width, *facts, rule, *lines, *notes])

    def _repr_html_(self) -> str:
        cell = 'style="text-align: left"'
        facts = "".join(
            f"<tr><th {cell}>{escape(name)}</th><td {cell}>{escape(value)}</td></tr>"
            for name, value in self.facts.items()
        )
        notes = "".join(f"<p><b>Warning:</b> {escape(note)}</p>" for note in self.notes)
        with pd.option_context("display.html.use_mathjax", False):
            table = "".join(cells.to_html(border=0) for cells in self._tables())
        # The classes keep MathJax from reading a pair of dollar signs in a name as a formula.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{escape(self.title)}</b></p>'
            f"<table>{facts}</table>{table}{notes}</div>"
        )
