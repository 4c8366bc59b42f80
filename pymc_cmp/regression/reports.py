"""Reports, for a terminal and for a notebook."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmp._storage import State, Stored
from pymc_cmp._threads import options_turn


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


def coefficient_table(columns: Iterable[Any], index: Any, df: Any, alpha: float) -> pd.DataFrame:
    """Head estimates, their errors, statistics, p-values and limits.

    ``df`` is one number, which may be infinite, or else a column of the table.
    """
    letter = "t" if np.ndim(df) or np.isfinite(df) else "z"
    names = ["coef", "std err", letter, f"P>|{letter}|", *limit_names(alpha)]
    table = pd.DataFrame(np.column_stack(list(columns)), index, names)
    if np.ndim(df):
        table.insert(2, "df", df)
    return table


@np.errstate(over="ignore", invalid="ignore")
def exponentiated(table: pd.DataFrame) -> pd.DataFrame:
    """Turn a `coefficient_table` into one of ratios, with errors by the delta method."""
    table = table.assign(**{k: np.exp(table[k]) for k in ("coef", *table.columns[-2:])})
    table["std err"] *= table["coef"]
    return table.rename(columns={"coef": "exp(coef)"})


def _written(column: pd.Series) -> pd.Series:
    if str(column.name).startswith(("P>", "pvalue")):
        return column.map(p_value)
    if column.name in ("ess_bulk", "r_hat"):
        return column.map(lambda x: "-" if np.isnan(x) else f"{x:.{3 * (column.name == 'r_hat')}f}")
    if column.name in ("df", "df_denom") and column.dtype.kind == "f":
        return column.map(lambda df: "-" if np.isnan(df) else f"{df:.1f}")
    return column.map(_number if column.dtype.kind == "f" else str)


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
    footnotes : sequence of str
        How to read the table.
    smooths : pandas.DataFrame or None
        For each smooth, its effective degrees of freedom ``edf``, the ``most`` that its basis
        allows, and the test that it is 0.
    """

    title: str
    facts: dict[str, str]
    coefficients: pd.DataFrame
    notes: list[str]
    variance_components: pd.DataFrame | None = None
    footnotes: Sequence[str] = ()
    # The rows to print, in order, each with its label; one that the table lacks is left blank.
    _rows: dict[str, str] | None = None
    smooths: pd.DataFrame | None = None

    def _cells(self) -> pd.DataFrame:
        cells = pd.DataFrame({name: _written(x) for name, x in self.coefficients.items()})
        if self._rows is None:
            return cells
        return cells.reindex(list(self._rows), fill_value="").set_axis(list(self._rows.values()))

    def _tables(self) -> list[pd.DataFrame]:
        tables = [self._cells()]
        if self.smooths is not None:
            tables.append(pd.DataFrame({name: _written(x) for name, x in self.smooths.items()}))
        if self.variance_components is None:
            return tables
        cells = pd.DataFrame({name: _written(x) for name, x in self.variance_components.items()})
        cells.index = pd.Index([f"{group}: {name}" for group, name in cells.index])
        if "singular" in cells:
            names = ["estimate", "std err", *self.coefficients.columns[-2:]]
            cells = cells.drop(columns="singular").set_axis(names, axis=1)
        return [*tables, cells]

    def __repr__(self) -> str:
        tables = [_lines(cells) for cells in self._tables()]
        width = max(len(line) for table in tables for line in table)
        facts = _fact_lines(self.facts)
        texts = [*self.footnotes, *(f"Warning: {note}" for note in self.notes)]
        notes = [fill(text, max(width, 60)) for text in texts]
        rule = "-" * width
        lines = [line for table in tables for line in (*table, rule)]
        return "\n".join([self.title, "=" * width, *facts, *[rule] * bool(facts), *lines, *notes])

    def _repr_html_(self) -> str:
        notes = "".join(f"<p>{escape(note)}</p>" for note in self.footnotes)
        notes += "".join(f"<p><b>Warning:</b> {escape(note)}</p>" for note in self.notes)
        with options_turn, pd.option_context("display.html.use_mathjax", False):
            table = "".join(cells.to_html(border=0) for cells in self._tables())
        return _html(self.title, self.facts, table + notes)


def _fact_lines(facts: dict[str, str]) -> list[str]:
    margin = max(map(len, facts), default=0) + 2
    return [f"{name:<{margin}}{value}" for name, value in facts.items()]


def _html(title: str, facts: dict[str, str], body: str) -> str:
    cell = 'style="text-align: left"'
    rows = "".join(
        f"<tr><th {cell}>{escape(name)}</th><td {cell}>{escape(value)}</td></tr>"
        for name, value in facts.items()
    )
    # The classes keep MathJax from reading a pair of dollar signs in a name as a formula.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{escape(title)}</b></p>'
        f"<table>{rows}</table>{body}</div>"
    )


def _lines(cells: pd.DataFrame) -> list[str]:
    """Lay out a table, with any column of words to the right of it and flush left."""
    words = cells.columns.intersection(["advice", "prior"])
    lines = cells.drop(columns=words).to_string(col_space=9).splitlines()
    texts = [words[0], *cells[words[0]]] if len(words) else [""] * len(lines)
    return [f"{line}  {text}" if text else line for line, text in zip(lines, texts, strict=True)]


class CaptionedFrame(Stored, pd.DataFrame, kind="regression.frame"):
    """A frame that prints under the ``title`` and the ``facts`` in its ``attrs``."""

    @property
    def _constructor(self) -> type:
        return CaptionedFrame

    def _state(self) -> State:
        return {"frame": pd.DataFrame(self), "attrs": self.attrs}

    def _restore(self, state: State) -> None:
        pd.DataFrame.__init__(self, state["frame"])
        self.attrs = state["attrs"]

    def __repr__(self) -> str:
        if "title" not in self.attrs:
            return super().__repr__()
        head = [self.attrs["title"], *_fact_lines(self.attrs["facts"])]
        # In a narrow terminal pandas would leave out the middle columns, which are the interval.
        with (
            options_turn,
            pd.option_context("display.max_columns", 20, "display.expand_frame_repr", False),
        ):
            return "\n".join([*head, "", super().__repr__()])

    def _repr_html_(self) -> str | None:
        table = super()._repr_html_()  # type: ignore[misc]
        if table is None or "title" not in self.attrs:
            return table
        return _html(self.attrs["title"], self.attrs["facts"], table)


def captioned(table: pd.DataFrame, title: str, facts: dict[str, str]) -> pd.DataFrame:
    """Return a table that prints under some facts, if there are any."""
    if facts:
        table = CaptionedFrame(table)
        table.attrs = {"title": title, "facts": facts}
    return table


class Reported:
    """An object that prints, and shows in a notebook, as a `Summary` does."""

    def _report(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return repr(self._report())

    def _repr_html_(self) -> str:
        return self._report()._repr_html_()
