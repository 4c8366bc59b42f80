"""Decide what each name in a term's code stands for: a column, a function or another object.

A name that is called is never a column, so that a column ``log`` does not hide the function. It is
the first that exists of:

1. a function in `functions.RESERVED`;
2. a function of the user's;
3. a function in `functions.FROM_R`;
4. one of Python's builtins.

Any other name is a column if the data have one. Failing that it is a reserved name, a variable of
the user's, a builtin, or one of R's constants. A name that is none of these is taken for a column
after all, which the caller reports as missing.
"""

import ast
import builtins
import re
from collections.abc import Mapping
from typing import TypeAlias, cast

import numpy as np
import pandas as pd

from pymc_cmp.regression.data import columns
from pymc_cmp.regression.formula import functions

Scope: TypeAlias = Mapping[str, object]
"""The user's variables by name, as they are where the model is made."""

# A name in backticks, or a string, inside which a backtick means nothing.
_BACKTICKS_OR_STRING = re.compile(r"""`(?P<name>[^`]*)`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""")
# The result of a look-up that finds no object. None will not do, as a user's variable may hold it.
_NO_OBJECT = object()


class ResolvedCode:
    """The syntax tree of some code, with each free name replaced by a key such as _column_0_.

    The arguments are those of `Expression`.

    Attributes
    ----------
    root : ast.expr
        The tree.
    columns, objects : dict
        For each key in the tree, the name of its column, or else its object.
    callees : dict
        The function of each call in the tree that calls a plain name.
    variables, quoted, borrowed
        As in `Terms`, with the columns as the formula spells them.
    """

    def __init__(self, code: str, frame: pd.DataFrame, scope: Scope, rows: int | None) -> None:
        self._frame = frame
        self._scope = scope
        self._rows = rows
        self._backticked: dict[str, str] = {}
        self.columns: dict[str, str] = {}
        self.objects: dict[str, object] = {}
        self.callees: dict[ast.AST, object] = {}
        self.variables: dict[str, bool] = {}
        self.borrowed: dict[str, object] = {}

        python = _BACKTICKS_OR_STRING.sub(self._without_backticks, code)
        self.root = ast.parse(python.strip(), mode="eval").body
        nodes = list(ast.walk(self.root))
        constants = [node.value for node in nodes if isinstance(node, ast.Constant)]
        self.quoted = {constant for constant in constants if isinstance(constant, str)}

        self._unresolved = self._free_names(nodes)
        self._read_as_levels: set[ast.AST] = set()
        for node in nodes:
            if isinstance(node, ast.Call):
                self._resolve_callee(node)
        self._resolve_values(nodes)

    def _without_backticks(self, match: re.Match[str]) -> str:
        """Replace a name in backticks by one that Python can parse, and leave a string alone."""
        if match["name"] is None:
            return match[0]
        stand_in = f"_quoted_{len(self._backticked)}_"
        self._backticked[stand_in] = match["name"]
        return f" {stand_in} "

    def _free_names(self, nodes: list[ast.AST]) -> dict[ast.Name, str]:
        """Return each name as written, but for those that a lambda or a comprehension binds."""
        mentions = [node for node in nodes if isinstance(node, ast.Name)]
        bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
        bound |= {node.id for node in mentions if isinstance(node.ctx, ast.Store)}
        return {
            node: self._backticked.get(node.id, node.id)
            for node in mentions
            if node.id not in bound
        }

    def _resolve_callee(self, call: ast.Call) -> None:
        """Look up the function of a call, if that is a free name."""
        if not isinstance(call.func, ast.Name) or call.func not in self._unresolved:
            return
        name = self._unresolved.pop(call.func)
        function = self._find_function(name)
        self._read_as_levels.update(functions.factor_arguments(function, call.args))

        # Q("a b") is patsy's way to name a column. It becomes I(column).
        if name == "Q" and call.args and (column := self._text_of(call.args[0])):
            if isinstance(call.args[0], ast.Name):
                self._unresolved.pop(call.args[0], None)
            key = self._add_column(column, is_factor=call in self._read_as_levels)
            call.args[0] = ast.Name(key, ast.Load())
            function = functions.RESERVED["I"]

        self.callees[call] = function
        call.func.id = self._add_object(function)

    def _find_function(self, name: str) -> object:
        if name in functions.RESERVED:
            return functions.RESERVED[name]
        # A variable such as c = 3 does not hide R's function of that name.
        if name in self._scope and (callable(self._scope[name]) or name not in functions.FROM_R):
            return self._borrow(name)
        function = functions.FROM_R.get(name) or getattr(builtins, name, None)
        if not function:
            raise ValueError(f"The formula calls {name}(), which is not defined.")
        return function

    def _text_of(self, node: ast.expr) -> str | None:
        """Return the text that is written at a node, or that the user's variable there holds."""
        if isinstance(node, ast.Name) and isinstance(self._scope.get(node.id), str):
            return cast(str, self._borrow(node.id))
        if isinstance(node, ast.Constant):
            return str(node.value)
        return None

    def _resolve_values(self, nodes: list[ast.AST]) -> None:
        """Look up the names that are not called."""
        operands = _operands(nodes)
        options = {node.value for node in nodes if isinstance(node, ast.keyword)}
        for node, name in self._unresolved.items():
            value = _NO_OBJECT
            if not columns.matches(self._frame, name):
                value = self._find_object(name, is_operand=node in operands)
                if value is _NO_OBJECT:
                    value = self._find_constant(name, is_option=node in options)

            if value is _NO_OBJECT:
                node.id = self._add_column(name, is_factor=node in self._read_as_levels)
            else:
                node.id = self._add_object(value)

    def _find_object(self, name: str, is_operand: bool) -> object:
        """Return the object that a name stands for, unless it should have been a column.

        An operand cannot be a function: in ``C(id)`` the name is a missing column, not Python's.
        """
        if name in functions.RESERVED:
            return _NO_OBJECT if is_operand else functions.RESERVED[name]
        if name not in self._scope:
            return _NO_OBJECT if is_operand else getattr(builtins, name, _NO_OBJECT)
        value = self._scope[name]
        if is_operand and callable(value):
            return _NO_OBJECT
        # A loose array could not follow the rows when some are dropped, or are new.
        if isinstance(value, np.ndarray | pd.Series | list) and np.shape(value)[:1] == (
            self._rows,
        ):
            return _NO_OBJECT
        return self._borrow(name)

    def _find_constant(self, name: str, is_option: bool) -> object:
        """Return R's constant of this name, unless the user has a variable or an index so named."""
        if name in self._scope or name in self._frame.index.names:
            return _NO_OBJECT
        if is_option and name in functions.OPTIONS:
            return functions.OPTIONS[name]
        return functions.CONSTANTS.get(name, _NO_OBJECT)

    def _borrow(self, name: str) -> object:
        """Return a variable of the user's, and note that the code needs it."""
        return self.borrowed.setdefault(name, self._scope[name])

    def _add_object(self, value: object) -> str:
        """Return a new key that stands for an object."""
        key = f"_object_{len(self.objects)}_"
        self.objects[key] = value
        return key

    def _add_column(self, name: str, is_factor: bool) -> str:
        """Return a new key that stands for a column, which this mention may read as a factor."""
        self.variables[name] = self.variables.get(name, True) and is_factor
        key = f"_column_{len(self.columns)}_"
        self.columns[key] = name
        return key


def _operands(nodes: list[ast.AST]) -> set[ast.AST]:
    """Return the nodes that must be data: operands, and the first arguments of named functions."""
    operands: set[ast.AST] = set()
    for node in nodes:
        if isinstance(node, ast.BinOp | ast.Compare):
            operands.update(ast.iter_child_nodes(node))
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            operands.update(node.args[:1])
    return operands
