"""Run the Python code in a term, on the training rows and on new ones.

formulaic could run it, but would give a transform that appears twice in one term no memory, and
would let a column hide a function of the same name. So we rewrite the code's syntax tree:

1. `names` replaces each name by a key for its column or its object.
2. `logic` groups comparisons as R does.
3. Each call of a transform gets a state of its own, in which it keeps what it learns from the first
   rows that it sees. Those are the training rows.
"""

import ast
from collections.abc import Callable, Iterator
from functools import partial
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmp._messages import warn
from pymc_cmp._private.formulaic import is_stateful
from pymc_cmp._storage import State
from pymc_cmp.problems import ExtrapolationWarning
from pymc_cmp.regression.data import dates
from pymc_cmp.regression.data.times import Clocks
from pymc_cmp.regression.formula import functions, logic
from pymc_cmp.regression.formula.factors import BREAKS, IS_OPEN
from pymc_cmp.regression.formula.names import ResolvedCode, Scope
from pymc_cmp.regression.formula.splines import NOTICE, RANGE

# The nodes whose insides may run many times, and on single values.
_LOOPS = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
# The names by which a rewritten tree reaches the weights, and `Expression._setting`.
_WEIGHTS = "_weights_"
_SETTING = "_setting_"


def run_once(node: ast.AST) -> Iterator[ast.AST]:
    """Walk the nodes that run once, leaving out the insides of lambdas and comprehensions."""
    yield node
    if not isinstance(node, _LOOPS):
        for child in ast.iter_child_nodes(node):
            yield from run_once(child)


class Expression:
    """One factor of a term that is code, such as ``log(x)``.

    ``frame``, ``scope`` and ``rows`` say what its names may mean, as in `Terms`.

    Attributes
    ----------
    code : str
        The code as it was written.
    root : ast.expr
        Its rewritten syntax tree.
    callees : dict
        The function of each call in the tree, where that is known without running it.
    variables, quoted, borrowed
        As in `Terms`, with the columns as the formula spells them.
    settings : dict
        The values on the training rows of arguments such as ``knots=quantile(x, 0.5)``.
    weights : ndarray or None
        The weights of the training rows, for the functions that learn from those.
    clocks : Clocks
        The clocks by which its splines read times. A model's formulas share theirs.
    """

    def __init__(self, code: str, frame: pd.DataFrame, scope: Scope, rows: int | None) -> None:
        resolved = ResolvedCode(code, frame, scope, rows)
        self.code = code
        self.callees = resolved.callees
        self.variables = resolved.variables
        self.quoted = resolved.quoted
        self.borrowed = resolved.borrowed
        self.settings: dict[int, object] = {}
        self.weights: np.ndarray | None = None
        self.clocks = Clocks()
        self._columns = resolved.columns
        self._objects = resolved.objects | {_SETTING: self._setting, logic.NUMPY: np}
        self._states: list[State] = []
        self._compiled: dict[ast.expr, CodeType] = {}

        r_operators = [call for call, callee in self.callees.items() if functions.is_logic(callee)]
        self.root = logic.regroup(resolved.root, _LOOPS, r_operators)
        calls = [node for node in run_once(self.root) if isinstance(node, ast.Call)]
        for call in calls:
            self._give_memory(call)

    def _give_memory(self, call: ast.Call) -> None:
        """Make a call keep its state and settings from the training rows, and get their weights."""
        function = self.callees.setdefault(call, self._object_at(call.func))
        if callable(function) and is_stateful(function):
            self._give_state(call, function)
        if functions.has_settings(function):
            call.args[1:] = [self._as_setting(argument) for argument in call.args[1:]]
            for option in call.keywords:
                option.value = self._as_setting(option.value)
        if functions.takes_weights(function):
            call.keywords.append(ast.keyword("_weights", ast.Name(_WEIGHTS, ast.Load())))

    def _object_at(self, node: ast.expr) -> object:
        """Return the object that a name, perhaps dotted, stands for; None for any other node."""
        if isinstance(node, ast.Name):
            return self._objects.get(node.id)
        if isinstance(node, ast.Attribute):
            owner = self._object_at(node.value)
            return None if owner is None else getattr(owner, node.attr, None)
        return None

    def _give_state(self, call: ast.Call, transform: Callable[..., object]) -> None:
        """Have a call use the transform with a state that no other call shares."""
        state: State = {}
        self._states.append(state)
        number = len(self._states)
        with_state = partial(transform, _state=state)
        if functions.takes_times(transform) and call.args:
            # A stored model keeps its clocks by these names.
            clock_name = self.column_at(call.args[0]) or f"{self.code} {number}"
            with_state = partial(self._call_on_times, with_state, clock_name)
        key = f"_transform_{number}_"
        self._objects[key] = with_state
        call.func = ast.Name(key, ast.Load())

    def _call_on_times(
        self,
        spline: Callable[..., object],
        name: str,
        x: object,
        *others: object,
        **options: object,
    ) -> object:
        """Call a spline. If x holds times, it gets them as numbers from the clock ``name``."""
        if isinstance(x, pd.Series) and dates.is_temporal(x):
            x = self.clocks.for_spline(name, x, f"The time in {self.code}")
        return spline(x, *others, **options)

    def _as_setting(self, argument: ast.expr) -> ast.expr:
        """Wrap an argument that reads a column, as ``_setting_(key, lambda: argument)``."""
        if isinstance(argument, ast.Starred) or not self.reads(argument):
            return argument
        no_parameters = ast.arguments(
            posonlyargs=[], args=[], kwonlyargs=[], kw_defaults=[], defaults=[]
        )
        key = ast.Constant(id(argument))
        compute = ast.Lambda(no_parameters, argument)
        return ast.Call(ast.Name(_SETTING, ast.Load()), [key, compute], [])

    def _setting(self, key: int, compute: Callable[[], object]) -> object:
        """Return the value that a setting had the first time, which was on the training rows."""
        if key not in self.settings:
            self.settings[key] = compute()
        return self.settings[key]

    def reads(self, node: ast.AST) -> list[str]:
        """Return the columns that a part of the tree mentions, each once."""
        keys = [part.id for part in ast.walk(node) if isinstance(part, ast.Name)]
        return list(dict.fromkeys(self._columns[key] for key in keys if key in self._columns))

    def column_at(self, node: ast.AST) -> str | None:
        """Return the name of the column, if a part of the tree is just a column or I(column)."""
        if isinstance(node, ast.Name):
            return self._columns.get(node.id)
        is_identity = self.callees.get(node) is functions.RESERVED["I"]
        if is_identity and isinstance(node, ast.Call) and node.args:
            return self.column_at(node.args[0])
        return None

    def reads_not_as_times(self) -> set[str]:
        """Return the columns that the code mentions other than in a spline or before ``.dt``."""
        read_as_times: set[ast.AST] = set()
        for node in ast.walk(self.root):
            if isinstance(node, ast.Attribute) and node.attr == "dt":
                read_as_times.add(node.value)
            elif isinstance(node, ast.Call) and functions.takes_times(self.callees.get(node)):
                read_as_times.update(node.args[:1])
        return {
            self._columns[node.id]
            for node in ast.walk(self.root)
            if isinstance(node, ast.Name) and node.id in self._columns and node not in read_as_times
        }

    def open_bands(self) -> None:
        """Let the first and the last band of each ``cut`` hold any value beyond them."""
        for state in self._states:
            if BREAKS in state:
                state[IS_OPEN] = True

    @property
    def learnt(self) -> list[object]:
        """What the calls keep of the training rows, but for a range that only serves to warn."""
        learnt: list[object] = []
        for state in self._states:
            learnt.append({key: value for key, value in state.items() if key != RANGE})
        return [*learnt, *self.settings.values()]

    def cautions(self) -> Iterator[str]:
        """Describe whatever in the code will run, but not as it reads."""
        if logic.is_half_bracketed(self.root):
            yield (
                f"In {self.code!r}, & or | is worked out before the comparison beside it. Put "
                "each comparison in brackets, as in (x > 0) & (z < 1)."
            )
        exp10 = functions.RESERVED["exp10"]
        calls_exp10 = any(callee is exp10 for callee in self.callees.values())
        if calls_exp10 and exp10(2) != 100:
            yield "formulaic's exp10(x) is x to the power 10. For 10 to the power x, write I(10^x)."

    def run(self, node: ast.expr, frame: pd.DataFrame) -> Any:
        """Return the value of a part of the tree, on the rows of a frame."""
        if node not in self._compiled:
            tree = ast.fix_missing_locations(ast.Expression(node))
            self._compiled[node] = compile(tree, "<formula>", "eval")
        for state in self._states:
            state.pop(NOTICE, None)
        values = {key: frame[name] for key, name in self._columns.items() if name in frame}
        values[_WEIGHTS] = self.weights
        with np.errstate(all="ignore"):
            return eval(self._compiled[node], self._objects | values)

    def evaluate(self, frame: pd.DataFrame) -> Any:
        """Return the value of the whole code, with a warning if a spline had to extrapolate."""
        try:
            value = self.run(self.root, frame)
        except Exception as error:
            raise ValueError(
                f"Unable to evaluate factor `{self.code}`. [{type(error).__name__}: {error}]"
            ) from error
        notices = [state[NOTICE] for state in self._states if NOTICE in state]
        for notice in dict.fromkeys(notices):
            warn(ExtrapolationWarning(f"The spline in {self.code!r} {notice}"))
        return value
