"""The Python code in a term: what its names mean, and its value on any rows.

formulaic could run it, but would give a transform that appears twice in one term no memory, and
would let a column hide a function of the same name.
"""

import ast
import builtins
import re
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmp._messages import warn
from pymc_cmp._private.formulaic import is_stateful
from pymc_cmp.problems import ExtrapolationWarning
from pymc_cmp.regression.data import columns, dates
from pymc_cmp.regression.data.times import Clocks
from pymc_cmp.regression.formula import functions
from pymc_cmp.regression.formula.factors import BREAKS, IS_OPEN
from pymc_cmp.regression.formula.logic import is_half_bracketed, regroup
from pymc_cmp.regression.formula.splines import NOTICE

_QUOTED = re.compile(r"""`([^`]*)`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""")
_LOOPS = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
_NOTHING = object()


def run_once(node: ast.AST) -> Iterator[ast.AST]:
    """Walk the nodes that run once, leaving out the insides of lambdas and comprehensions."""
    yield node
    if not isinstance(node, _LOOPS):
        for child in ast.iter_child_nodes(node):
            yield from run_once(child)


class Expression:
    """One factor of a term, such as ``log(x)``. The arguments are those of `Terms`.

    Attributes
    ----------
    code : str
    root : ast.expr
        Its syntax tree.
    callees : dict
        The function of each call in the tree, where that is known without running it.
    variables, quoted, borrowed
        As in `Terms`, with the columns as the formula spells them.
    settings : dict
        Arguments such as ``knots=quantile(x, 0.5)``, kept as they were on the training rows.
    weights : ndarray or None
        Those of the training rows, for the functions that learn from them.
    clocks : Clocks
        Those by which its splines read times. A model's formulas share theirs.
    """

    def __init__(
        self, code: str, frame: pd.DataFrame, scope: Mapping[str, Any], rows: int | None
    ) -> None:
        self.code = code
        self.callees: dict[ast.AST, Any] = {}
        self.variables: dict[str, bool] = {}
        self.borrowed: dict[str, Any] = {}
        self.settings: dict[int, Any] = {}
        self.weights: np.ndarray | None = None
        self.clocks = Clocks()
        self._columns: dict[str, str] = {}
        self._objects: dict[str, Any] = {"_setting_": self._setting, "_logic_": np}
        self._states: list[dict[str, Any]] = []
        self._compiled: dict[ast.expr, CodeType] = {}

        backticked: dict[str, str] = {}

        def identifier(match: re.Match[str]) -> str:
            if match[1] is None:
                return match[0]
            backticked[key := f"_quoted_{len(backticked)}_"] = match[1]
            return f" {key} "

        tree = ast.parse(_QUOTED.sub(identifier, code).strip(), mode="eval")
        nodes = list(ast.walk(tree))
        constants = [node.value for node in nodes if isinstance(node, ast.Constant)]
        self.quoted = {value for value in constants if isinstance(value, str)}
        self._resolve(nodes, backticked, frame, scope, rows)
        from_r = [call for call, function in self.callees.items() if functions.is_logic(function)]
        self.root = regroup(tree.body, _LOOPS, from_r)
        for call in [node for node in run_once(self.root) if isinstance(node, ast.Call)]:
            self._give_memory(call)

    def _resolve(
        self,
        nodes: list[ast.AST],
        backticked: dict[str, str],
        frame: pd.DataFrame,
        scope: Mapping[str, Any],
        rows: int | None,
    ) -> None:
        """Sort the names into functions, columns and other objects."""
        bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
        mentions = [node for node in nodes if isinstance(node, ast.Name)]
        bound |= {node.id for node in mentions if isinstance(node.ctx, ast.Store)}
        names: dict[Any, str] = {
            node: backticked.get(node.id, node.id) for node in mentions if node.id not in bound
        }
        # These must be values: in C(id) the name is a missing column, not Python's function.
        operands: set[ast.AST] = set()
        as_levels: set[ast.AST] = set()
        options = {node.value for node in nodes if isinstance(node, ast.keyword)}
        for node in nodes:
            if isinstance(node, ast.BinOp | ast.Compare):
                operands.update(ast.iter_child_nodes(node))
            elif isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
                operands.update(node.args[:1])
                if (name := names.pop(node.func, None)) is None:
                    continue
                function = self.callees[node] = self._function(name, scope)
                as_levels.update(node.args[functions.factor_arguments(function)])
                if name == "Q" and node.args and (column := self._text(node.args[0], scope)):
                    names.pop(node.args[0], None)
                    node.args[0] = self._column(ast.Name("", ast.Load()), column, node in as_levels)
                    function = self.callees[node] = functions.RESERVED["I"]
                node.func.id = self._keep(function)
        for node, name in names.items():
            value = _NOTHING
            if not columns.matches(frame, name):
                value = self._object(name, scope, rows, node in operands)
                if value is _NOTHING and name not in scope and name not in frame.index.names:
                    known = functions.CONSTANTS | (functions.OPTIONS if node in options else {})
                    value = known.get(name, _NOTHING)
            if value is _NOTHING:
                self._column(node, name, node in as_levels)
            else:
                node.id = self._keep(value)

    def _text(self, node: ast.expr, own: Mapping[str, Any]) -> str | None:
        """Return a string that is written out, or that a variable of the user's holds."""
        if isinstance(node, ast.Name) and isinstance(own.get(node.id), str):
            return self.borrowed.setdefault(node.id, own[node.id])
        return str(node.value) if isinstance(node, ast.Constant) else None

    def _function(self, name: str, own: Mapping[str, Any]) -> Any:
        if name in functions.RESERVED:
            return functions.RESERVED[name]
        if name in own and (callable(own[name]) or name not in functions.FROM_R):
            return self.borrowed.setdefault(name, own[name])
        if function := functions.FROM_R.get(name) or getattr(builtins, name, None):
            return function
        raise ValueError(f"The formula calls {name}(), which is not defined.")

    def _object(self, name: str, own: Mapping[str, Any], rows: int | None, is_operand: bool) -> Any:
        """Return what the user's code means by ``name``, unless it should have been a column."""
        if name in functions.RESERVED:
            return _NOTHING if is_operand else functions.RESERVED[name]
        if name not in own:
            return _NOTHING if is_operand else getattr(builtins, name, _NOTHING)
        value = own[name]
        if is_operand and callable(value):
            return _NOTHING
        # A loose array could not follow the rows when some are dropped, or are new.
        if isinstance(value, np.ndarray | pd.Series | list) and np.shape(value)[:1] == (rows,):
            return _NOTHING
        return self.borrowed.setdefault(name, value)

    def _keep(self, value: Any) -> str:
        self._objects[key := f"_object_{len(self._objects)}_"] = value
        return key

    def _column(self, node: ast.Name, name: str, is_factor: bool) -> ast.Name:
        self.variables[name] = self.variables.get(name, True) and is_factor
        node.id = f"_column_{len(self._columns)}_"
        self._columns[node.id] = name
        return node

    def _known(self, node: ast.expr) -> Any:
        """Return the object that a name, perhaps dotted, stands for; otherwise None."""
        if isinstance(node, ast.Attribute):
            owner = self._known(node.value)
            return None if owner is None else getattr(owner, node.attr, None)
        return self._objects.get(node.id) if isinstance(node, ast.Name) else None

    def _give_memory(self, call: ast.Call) -> None:
        """Make a call keep what it learns from the first rows, and its settings on them."""
        function = self.callees.setdefault(call, self._known(call.func))
        if is_stateful(function):
            self._states.append({})
            remembering = partial(function, _state=self._states[-1])
            if functions.takes_times(function) and call.args:
                name = self.column_at(call.args[0]) or f"{self.code} {len(self._states)}"
                remembering = partial(self._on_times, remembering, name)
            call.func = ast.Name(self._keep(remembering), ast.Load())
        if functions.has_settings(function):
            call.args[1:] = map(self._as_setting, call.args[1:])
            for option in call.keywords:
                option.value = self._as_setting(option.value)
        if functions.takes_weights(function):
            call.keywords.append(ast.keyword("_weights", ast.Name("_weights_", ast.Load())))

    def _on_times(
        self,
        spline: Callable[..., object],
        name: str,
        x: object,
        *others: object,
        **options: object,
    ) -> object:
        """Call a spline, with any times as the numbers that their clock gives."""
        if isinstance(x, pd.Series) and dates.is_temporal(x):
            x = self.clocks.for_spline(name, x, f"The time in {self.code}")
        return spline(x, *others, **options)

    def column_at(self, node: ast.AST) -> str | None:
        """Return the column that a part of the tree is, if it is just that, or that inside I()."""
        is_identity = self.callees.get(node) is functions.RESERVED["I"]
        if is_identity and isinstance(node, ast.Call) and node.args:
            return self.column_at(node.args[0])
        return self._columns.get(node.id) if isinstance(node, ast.Name) else None

    def reads_not_as_times(self) -> set[str]:
        """Return the columns that it mentions other than in a spline or before ``.dt``."""
        as_times = set[ast.AST]()
        for node in ast.walk(self.root):
            if isinstance(node, ast.Attribute) and node.attr == "dt":
                as_times.add(node.value)
            elif isinstance(node, ast.Call) and functions.takes_times(self.callees.get(node)):
                as_times.update(node.args[:1])
        others = (node for node in ast.walk(self.root) if node not in as_times)
        names = (node.id for node in others if isinstance(node, ast.Name))
        return {self._columns[name] for name in names if name in self._columns}

    def _as_setting(self, node: ast.expr) -> ast.expr:
        if isinstance(node, ast.Starred) or not self.reads(node):
            return node
        call: Any = ast.parse(f"_setting_({id(node)}, lambda: 0)", mode="eval").body
        call.args[1].body = node
        return call

    def _setting(self, key: int, compute: Callable[[], Any]) -> Any:
        if key not in self.settings:
            self.settings[key] = compute()
        return self.settings[key]

    def open_bands(self) -> None:
        """Let the first and the last band of each ``cut`` hold any value beyond them."""
        for state in self._states:
            if BREAKS in state:
                state[IS_OPEN] = True

    @property
    def learnt(self) -> list[object]:
        """What its calls keep of the training rows, but for a range that only serves to warn."""
        states = [{k: x for k, x in state.items() if k != "range"} for state in self._states]
        return [*states, *self.settings.values()]

    def cautions(self) -> Iterator[str]:
        """Describe whatever will run, but not as it reads."""
        if is_half_bracketed(self.root):
            yield (
                f"In {self.code!r}, & or | is worked out before the comparison beside it. Put "
                "each comparison in brackets, as in (x > 0) & (z < 1)."
            )
        exp10 = functions.RESERVED["exp10"]
        if any(function is exp10 for function in self.callees.values()) and exp10(2) != 100:
            yield "formulaic's exp10(x) is x to the power 10. For 10 to the power x, write I(10^x)."

    def reads(self, node: ast.AST) -> list[str]:
        """Return the columns that a part of the tree mentions."""
        names = [part.id for part in ast.walk(node) if isinstance(part, ast.Name)]
        return list({self._columns[name]: None for name in names if name in self._columns})

    def run(self, node: ast.expr, frame: pd.DataFrame) -> Any:
        """Return the value of a part of the tree."""
        if node not in self._compiled:
            tree = ast.fix_missing_locations(ast.Expression(node))
            self._compiled[node] = compile(tree, "<formula>", "eval")
        for state in self._states:
            state.pop(NOTICE, None)
        values = {key: frame[name] for key, name in self._columns.items() if name in frame}
        values["_weights_"] = self.weights
        with np.errstate(all="ignore"):
            return eval(self._compiled[node], self._objects | values)

    def evaluate(self, frame: pd.DataFrame) -> Any:
        """Return the value of the whole, with a warning if a spline had to extrapolate."""
        try:
            value = self.run(self.root, frame)
        except Exception as error:
            raise ValueError(
                f"Unable to evaluate factor `{self.code}`. [{type(error).__name__}: {error}]"
            ) from error
        for notice in {state[NOTICE]: None for state in self._states if NOTICE in state}:
            warn(ExtrapolationWarning(f"The spline in {self.code!r} {notice}"))
        return value
