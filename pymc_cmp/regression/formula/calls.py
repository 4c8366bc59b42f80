"""Terms that are written as a call but are latent, such as ``s(x, k=5)`` and ``ar1(t | g)``."""

import re
from collections.abc import Collection, Mapping
from copy import deepcopy
from typing import Any

import pandas as pd

from pymc_cmp._messages import suggestion
from pymc_cmp.regression.data import columns
from pymc_cmp.regression.formula.expression import Expression
from pymc_cmp.regression.formula.spelling import masked

SMOOTHS = ("s", "te")
# How each field is written. Its columns come first, so many, and any matrix after them.
FIELDS = {
    "ar1": ("ar1(t) or ar1(t | g)", 1),
    "ou": ("ou(t) or ou(t | g)", 1),
    "matern": ("matern(x, y, smoothness=1.5)", 2),
    "bym2": ("bym2(area, W)", 1),
    "known": ("known(g, A)", 1),
}
_COLUMN = re.compile(r"""`([^`]+)`|Q\(['"](.+)['"]\)|([^\W\d][\w.]*)""")


def _split(text: str, separator: str) -> list[str]:
    """Split at a character, outside any brackets and quotations."""
    parts, depth, start = [], 0, 0
    for j, character in enumerate(masked(text)):
        depth += (character in "([{") - (character in ")]}")
        if depth < 0:
            return []
        if character == separator and not depth:
            parts.append(text[start:j].strip())
            start = j + 1
    return [*parts, text[start:].strip()]


class Call:
    """One such term, in the formula of a predictor.

    Attributes
    ----------
    predictor, name, code : str
    arguments : list of str
        The code of those without a keyword.
    keywords : dict
        The code of the others.
    borrowed : dict
        What its settings took from the scope.
    """

    def __init__(self, predictor: str, code: str, scope: Mapping[str, Any]) -> None:
        self.predictor, self.code, self._scope = predictor, code, scope
        self.name, _, inside = code.partition("(")
        self.arguments, self.keywords = list[str](), dict[str, str]()
        self.borrowed: dict[str, Any] = {}
        for part in filter(None, _split(inside[:-1], ",")):
            if found := re.fullmatch(r"(\w+)\s*=(?!=)(.*)", part, re.DOTALL):
                self.keywords[found[1]] = found[2]
            else:
                self.arguments.append(part)

    @staticmethod
    def is_one(code: str, scope: Mapping[str, Any]) -> bool:
        """Tell whether some code is such a call. The user's own function of that name wins."""
        name, _, inside = code.partition("(")
        is_ours = name in (*SMOOTHS, *FIELDS) and not callable(scope.get(name))
        return is_ours and inside.endswith(")") and bool(_split(inside[:-1], ","))

    def value(self, code: str) -> Any:
        """Evaluate a setting. What it borrows is copied, as the model must not change with it."""
        expression = Expression(code, pd.DataFrame(), self._scope, None)
        if expression.variables:
            raise ValueError(
                f"In {self.code}, {next(iter(expression.variables))!r} is not defined. It must be "
                "a variable where the model is made, and text needs quotes, as in bs='cr'."
            )
        own = {
            k: deepcopy(x) if hasattr(x, "__len__") else x for k, x in expression.borrowed.items()
        }
        self.borrowed |= own
        return Expression(code, pd.DataFrame(), own, None).evaluate(pd.DataFrame())

    def settings(self, known: Collection[str], others: Collection[str] = ()) -> dict[str, Any]:
        """Evaluate the keywords, which must be among those known, but for some others."""
        for name in self.keywords.keys() - {*known, *others}:
            choices = suggestion(name, [*known, *others]) if known else "It takes none."
            raise ValueError(f"{self.code} has no setting {name!r}. {choices}")
        return {name: self.value(code) for name, code in self.keywords.items() if name in known}


class FieldCall(Call):
    """One whose arguments are columns that make its levels.

    Attributes
    ----------
    columns, within : tuple of str
        The columns before a bar, and after it.
    label : str
    matrix : object or None
    options : dict
    """

    def __init__(
        self, predictor: str, code: str, scope: Mapping[str, Any], frame: pd.DataFrame
    ) -> None:
        super().__init__(predictor, code, scope)
        (usage, count), has_matrix = FIELDS[self.name], self.name in ("bym2", "known")
        for name in {"W", "A"} & self.keywords.keys() if has_matrix else ():
            self.arguments.append(self.keywords.pop(name))
        own, *after = _split(self.arguments[0], "|") if self.arguments else [""]
        texts = [own, *self.arguments[1:count], *(_split(after[0], ":") if after else [])]
        found = [_COLUMN.fullmatch(text) for text in texts]
        names = [columns.spelt(frame, x[x.lastindex or 0]) for x in found if x]
        if (
            len(names) < len(texts)
            or len(self.arguments) != count + has_matrix
            or len(after) > ("|" in usage)
        ):
            raise ValueError(f"Cannot read {code}. Write {usage}, with the plain names of columns.")
        if predictor != "mu":
            raise ValueError(f"{code} can only be in the main formula.")
        self.columns, self.within = tuple(names[:count]), tuple(names[count:])
        within = f" | {':'.join(self.within)}" * bool(self.within)
        self.label = f"{self.name}({', '.join(self.columns)}{within})"
        self.matrix = self.value(self.arguments[-1]) if has_matrix else None
        self.options = self.settings(["smoothness"] * (self.name == "matern"))
