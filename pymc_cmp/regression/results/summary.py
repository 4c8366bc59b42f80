"""Reports, for a terminal and for a notebook."""

from collections.abc import Iterable
from dataclasses import dataclass
from html import escape
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmp._storage import Stored
from pymc_cmp.regression.design import BOUNDS
from pymc_cmp.regression.families import Family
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


def limit_names(alpha: float) -> list[str]:
    """Head the columns of an interval's limits."""
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def coefficient_table(columns: Iterable[Any], index: Any, df: float, alpha: float) -> pd.DataFrame:
    """Head estimates, their errors, statistics, p-values and limits; ``df`` may be infinite."""
    letter = "z" if np.isinf(df) else "t"
    names = ["coef", "std err", letter, f"P>|{letter}|", *limit_names(alpha)]
    return pd.DataFrame(np.column_stack(list(columns)), index, names)


@np.errstate(over="ignore", invalid="ignore")
def exponentiated(table: pd.DataFrame) -> pd.DataFrame:
    """Turn a `coefficient_table` into one of ratios, with errors by the delta method."""
    table = table.assign(**{k: np.exp(table[k]) for k in ("coef", *table.columns[-2:])})
    table["std err"] *= table["coef"]
    return table.rename(columns={"coef": "exp(coef)"})


def ratios_of(family: Family) -> str:
    """Say what the exponentials of a family's coefficients are."""
    mean = "ratios of lam, not of the mean" if family.is_tied else "rate ratios"
    whose = "" if family is family.core else ", before zeros and bounds"
    return mean + whose + ("; for psi, odds ratios" if "psi" in family.labels else "")


def _written(column: pd.Series) -> pd.Series:
    if str(column.name).startswith(("P>", "pvalue")):
        return column.map(p_value)
    return column.map(_number if column.dtype.kind == "f" else str)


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
    """A report on a fit. It prints as text, and shows as a table in a notebook.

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
        return pd.DataFrame({name: _written(x) for name, x in self.coefficients.items()})

    def _tables(self) -> list[pd.DataFrame]:
        if self.variance_components is None:
            return [self._cells()]
        cells = self.variance_components.drop(columns="singular").map(_number)
        cells.index = pd.Index([f"{group}: {name}" for group, name in cells.index])
        cells.columns = pd.Index(["estimate", "std err", *self.coefficients.columns[-2:]])
        return [self._cells(), cells]

    def __repr__(self) -> str:
        tables = [_lines(cells) for cells in self._tables()]
        width = max(len(line) for table in tables for line in table)
        margin = max(map(len, self.facts), default=0) + 2
        facts = [f"{name:<{margin}}{value}" for name, value in self.facts.items()]
        notes = [fill(f"Warning: {note}", max(width, 60)) for note in self.notes]
        rule = "-" * width
        lines = [line for table in tables for line in (*table, rule)]
        return "\n".join([self.title, "=" * width, *facts, *[rule] * bool(facts), *lines, *notes])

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


def _lines(cells: pd.DataFrame) -> list[str]:
    """Lay out a table, with any advice to the right of it and flush left."""
    lines = cells.drop(columns="advice", errors="ignore").to_string(col_space=9).splitlines()
    advice = ["advice", *cells["advice"]] if "advice" in cells else [""] * len(lines)
    return [f"{line}  {text}" if text else line for line, text in zip(lines, advice, strict=True)]


class Reported:
    """An object that prints, and shows in a notebook, as a `Summary` does."""

    def _report(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return repr(self._report())

    def _repr_html_(self) -> str:
        return self._report()._repr_html_()
