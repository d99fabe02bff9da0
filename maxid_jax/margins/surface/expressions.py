"""The arithmetic inside a formula, such as `log(alt)`: parsed once, checked, and computed from that same tree.

A saved formula is computed on loading, so no text of it ever reaches `eval`. The check also keeps out expressions such
as `time - time.mean()`, which would mean something else at new times.
"""

import ast
import operator
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from maxid_jax.errors import InputError, list_some

# What a transform such as `center` or `bs` learnt from the fitted covariates, by its place in the tree.
State = dict[int, dict[str, object]]

_FUNCTIONS = ("C", "I", "bs", "cc", "center", "cr", "exp", "log", "log10", "log2", "poly", "scale")
_NUMPY: tuple[str, ...] = ("abs", "arctan", "cos", "exp", "floor", "hypot", "log", "log10", "log1p")
_NUMPY += ("maximum", "minimum", "pi", "sin", "sqrt", "tanh", "where")
# The arguments, after the first, of the transforms that make many columns. Only these and `C` take lists.
_BASES = {"poly": ("degree",), "bs": ("df", "knots", "degree"), "cc": ("df",), "cr": ("df",), "C": ()}
_MOST_COLUMNS = 1000
_OPERATORS: dict[type, Callable[..., object]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.MatMult: operator.matmul,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Invert: operator.invert,
    ast.Not: operator.not_,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_TEXT_OR_QUOTED_NAME = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`([^`]*)`""")


@dataclass(frozen=True)
class Expression:
    """`covariates` gives the covariate behind each name in the tree."""

    tree: ast.expr
    covariates: dict[str, str]

    @classmethod
    def of(cls, text: str) -> "Expression":
        prefix = "_" * (1 + text.count("_"))
        quoted: dict[str, str] = {}

        def stand_in(match: re.Match[str]) -> str:
            if match[1] is None:
                return match[0]
            quoted[name := f"{prefix}{len(quoted)}"] = match[1]
            return f" {name} "

        tree = ast.parse(_TEXT_OR_QUOTED_NAME.sub(stand_in, text).strip(), mode="eval").body
        return cls(tree, {name: quoted.get(name, name) for name in _checked_names(tree)})

    def values(self, table: pd.DataFrame, state: State) -> object:
        """The value for each row. An empty `state` is filled, and a filled one is used."""
        places = {node: place for place, node in enumerate(ast.walk(self.tree))}

        def value(node: ast.expr) -> Any:
            match node:
                case ast.Constant():
                    return node.value
                case ast.Name():
                    return table[self.covariates[node.id]].copy()
                case ast.Attribute():
                    return np.pi
                case ast.List() | ast.Tuple():
                    return [value(item) for item in node.elts]
                case ast.UnaryOp():
                    return _OPERATORS[type(node.op)](value(node.operand))
                case ast.BinOp():
                    return _arithmetic(node.op, value(node.left), value(node.right))
                case ast.Compare():
                    return _OPERATORS[type(node.ops[0])](value(node.left), value(node.comparators[0]))
            assert isinstance(node, ast.Call)
            keywords = {str(keyword.arg): value(keyword.value) for keyword in node.keywords}
            memory = state.setdefault(places[node], {})
            return _call(ast.unparse(node.func), [value(one) for one in node.args], keywords, memory)

        return value(self.tree)


def _checked_names(node: ast.expr, lists: bool = False) -> set[str]:
    """The covariates in an expression, refused if it is more than arithmetic."""
    match node:
        case ast.Name():
            return {node.id}
        case ast.Constant() | ast.Attribute(value=ast.Name(id="np"), attr="pi"):
            return set()
        case ast.List(elts=parts) | ast.Tuple(elts=parts) if lists:
            pass
        case ast.UnaryOp(op=op) if type(op) in _OPERATORS:
            parts, lists = [node.operand], False
        case ast.BinOp(op=op) if type(op) in _OPERATORS:
            parts, lists = [node.left, node.right], False
        case ast.Compare(ops=[test]) if type(test) in _OPERATORS:
            parts, lists = [node.left, *node.comparators], False
        case ast.Call() if _is_function(node.func) and all((one.arg or "_")[0] != "_" for one in node.keywords):
            parts, lists = [*node.args, *(one.value for one in node.keywords)], ast.unparse(node.func) in _BASES
        case _:
            raise InputError(
                f"A formula cannot contain {ast.unparse(node)!r}. It may use arithmetic, {list_some(_FUNCTIONS, 99)}, "
                f"and np.{{{list_some(_NUMPY, 99)}}}. Give anything else as a covariate."
            )
    return set().union(*(_checked_names(part, lists) for part in parts))


def _is_function(node: ast.expr) -> bool:
    match node:
        case ast.Attribute(value=ast.Name(id="np")):
            return node.attr in _NUMPY
    return isinstance(node, ast.Name) and node.id in _FUNCTIONS


def _arithmetic(op: ast.operator, left: Any, right: Any) -> object:
    """Python would repeat a text, or raise a whole number to a power, until memory runs out."""
    if not isinstance(op, ast.Add) and any(np.asarray(side).dtype.kind not in "biuf" for side in (left, right)):
        raise TypeError("arithmetic needs numbers")
    if isinstance(op, ast.Pow) and isinstance(left, int) and isinstance(right, int) and left.bit_length() * right > 62:
        left = np.float64(left)
    return _OPERATORS[type(op)](left, right)


def _call(name: str, arguments: list[Any], keywords: dict[str, Any], memory: dict[str, object]) -> object:
    from formulaic.transforms import TRANSFORMS

    if name.startswith("np.") or isinstance(TRANSFORMS[name], np.ufunc):
        if keywords:
            raise TypeError(f"{name} takes no keywords here")
        return getattr(np, name.removeprefix("np."))(*arguments)
    named = dict(zip(_BASES.get(name, ()), arguments[1:], strict=False)) | keywords
    for size in ("df", "degree"):
        if named.get(size) is not None and not named[size] <= _MOST_COLUMNS:
            raise ValueError(f"{size} can be at most {_MOST_COLUMNS}")
    function: Any = TRANSFORMS[name]
    if getattr(function, "__is_stateful_transform__", False):
        keywords = {**keywords, "_state": memory}
    return function(*arguments, **keywords)
