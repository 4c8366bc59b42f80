"""Reports, as text for a terminal and as HTML for a notebook.

A report is a title, some *facts* and one or more tables. The facts are the lines of its caption: a
dict of short texts by their headings.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape
from textwrap import fill

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_cmp._storage import State, Stored
from pymc_cmp._threads import options_turn

# The decimals of the columns that do not have the usual four.
_DECIMALS = {"ess_bulk": 0, "r_hat": 3}
# Notes are wrapped at the width of the tables, but at no less than this.
_LEAST_WIDTH = 60


def _number(value: float) -> str:
    """Write a number to four decimals or, if it is very small or large, with an exponent."""
    if np.isnan(value):
        return "-"
    if value == 0 or 1e-3 <= abs(value) < 1e6:
        return f"{value:.4f}"
    return f"{value:.3e}"


def _to_decimals(value: float, decimals: int) -> str:
    return "-" if np.isnan(value) else f"{value:.{decimals}f}"


def p_value(value: float) -> str:
    """Write a p-value to three decimals or, below 0.001, with an exponent."""
    if np.isnan(value):
        return "-"
    if value < 1e-300:
        return "<1e-300"
    return f"{value:.3f}" if value >= 1e-3 else f"{value:.1e}"


def limit_names(alpha: float) -> list[str]:
    """Return the headings of an interval's two limits, such as "[0.025" and "0.975]"."""
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def coefficient_table(
    columns: Iterable[ArrayLike],
    index: Sequence[str] | pd.Index,
    df: float | np.ndarray | pd.Series,
    alpha: float,
) -> pd.DataFrame:
    """Return a table of coefficients, with statsmodels' headings.

    ``columns`` are the estimates, their standard errors, the statistics, the p-values, and the
    lower and upper limits. ``df`` is one number, which may be infinite; or else one for each row,
    and is then shown as a column.
    """
    has_df_column = np.ndim(df) > 0
    letter = "t" if has_df_column or np.isfinite(df) else "z"
    names = ["coef", "std err", letter, f"P>|{letter}|", *limit_names(alpha)]
    table = pd.DataFrame(np.column_stack(list(columns)), index, names)
    if has_df_column:
        table.insert(2, "df", df)
    return table


@np.errstate(over="ignore", invalid="ignore")
def exponentiated(table: pd.DataFrame) -> pd.DataFrame:
    """Turn a `coefficient_table` into one of ratios, with errors by the delta method."""
    lower, upper = table.columns[-2:]
    table = table.assign(**{name: np.exp(table[name]) for name in ("coef", lower, upper)})
    table["std err"] *= table["coef"]
    return table.rename(columns={"coef": "exp(coef)"})


def _column_as_text(column: pd.Series) -> pd.Series:
    """Write a column's values, in the format that its heading calls for."""
    heading = str(column.name)
    if heading.startswith(("P>", "pvalue")):
        return column.map(p_value)
    if heading in _DECIMALS:
        return column.map(lambda value: _to_decimals(value, _DECIMALS[heading]))
    if column.dtype.kind != "f":
        return column.map(str)
    if heading in ("df", "df_denom"):
        return column.map(lambda value: _to_decimals(value, 1))
    return column.map(_number)


def _table_as_text(table: pd.DataFrame) -> pd.DataFrame:
    """Return a table whose cells are strings."""
    return pd.DataFrame({name: _column_as_text(column) for name, column in table.items()})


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

    def _tables(self) -> list[pd.DataFrame]:
        """Return the tables to print, whose cells are strings."""
        coefficients = _table_as_text(self.coefficients)
        if self._rows is not None:
            coefficients = coefficients.reindex(list(self._rows), fill_value="")
            coefficients = coefficients.set_axis(list(self._rows.values()))
        tables = [coefficients]
        if self.smooths is not None:
            tables.append(_table_as_text(self.smooths))
        if self.variance_components is not None:
            components = _table_as_text(self.variance_components)
            components.index = pd.Index([f"{group}: {name}" for group, name in components.index])
            if "singular" in components:  # A fit's table takes the headings of its coefficients.
                headings = ["estimate", "std err", *self.coefficients.columns[-2:]]
                components = components.drop(columns="singular").set_axis(headings, axis=1)
            tables.append(components)
        return tables

    def __repr__(self) -> str:
        tables = [_table_lines(table) for table in self._tables()]
        width = max(len(line) for table in tables for line in table)
        rule = "-" * width
        lines = [self.title, "=" * width]
        if self.facts:
            lines += [*_fact_lines(self.facts), rule]
        for table in tables:
            lines += [*table, rule]
        warnings = [f"Warning: {note}" for note in self.notes]
        lines += [fill(text, max(width, _LEAST_WIDTH)) for text in [*self.footnotes, *warnings]]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        with options_turn, pd.option_context("display.html.use_mathjax", False):
            tables = "".join(table.to_html(border=0) for table in self._tables())
        footnotes = "".join(f"<p>{escape(note)}</p>" for note in self.footnotes)
        warnings = "".join(f"<p><b>Warning:</b> {escape(note)}</p>" for note in self.notes)
        return _html(self.title, self.facts, tables + footnotes + warnings)


def _fact_lines(facts: dict[str, str]) -> list[str]:
    """Return a line of text for each fact, with the values aligned."""
    margin = max(map(len, facts), default=0) + 2
    return [f"{name:<{margin}}{value}" for name, value in facts.items()]


def _html(title: str, facts: dict[str, str], body: str) -> str:
    """Put a title and a table of facts above a body that is already HTML."""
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


def _table_lines(cells: pd.DataFrame) -> list[str]:
    """Lay out a table of strings as lines, with any column of prose at the right and flush left."""
    prose_columns = cells.columns.intersection(["advice", "prior"])
    lines = cells.drop(columns=prose_columns).to_string(col_space=9).splitlines()
    if prose_columns.empty:
        return lines
    heading = prose_columns[0]
    prose = [heading, *cells[heading]]
    return [f"{line}  {text}" if text else line for line, text in zip(lines, prose, strict=True)]


class CaptionedFrame(Stored, pd.DataFrame, kind="regression.frame"):
    """A frame that prints under the ``title`` and the ``facts`` in its ``attrs``."""

    @property
    def _constructor(self) -> type:
        """The class that pandas gives to the frames derived from this one."""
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
        """Return the summary that stands for this object."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return repr(self._report())

    def _repr_html_(self) -> str:
        return self._report()._repr_html_()
