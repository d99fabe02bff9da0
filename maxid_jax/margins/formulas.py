"""Formulas for a GEV parameter, as matrices that mean the same at the fitted sites and at new ones."""

import ast
import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from maxid_jax.errors import InputError, list_some, unknown_name
from maxid_jax.spatial.sites import Floats

# A saved formula is evaluated on loading, so it may do nothing but arithmetic. This also keeps out expressions such
# as `time - time.mean()`, which would mean something else at new times.
_FUNCTIONS = ("C", "I", "bs", "cc", "center", "cr", "exp", "log", "log10", "log2", "poly", "scale")
_NUMPY: tuple[str, ...] = ("abs", "arctan", "cos", "exp", "floor", "hypot", "log", "log10", "log1p")
_NUMPY += ("maximum", "minimum", "pi", "sin", "sqrt", "tanh", "where")
_SYNTAX = (ast.Expression, ast.Constant, ast.List, ast.Tuple, ast.keyword, ast.Load, ast.BinOp, ast.UnaryOp)
_OPERATORS = (ast.Compare, ast.operator, ast.unaryop, ast.cmpop)


@dataclass(frozen=True)
class ParsedFormula:
    parameter: str
    text: str
    formula: Any
    variables: frozenset[str]

    @classmethod
    def of(cls, parameter: str, text: str, known: list[str]) -> "ParsedFormula":
        from formulaic import Formula
        from formulaic.errors import FormulaicError

        if not isinstance(text, str):
            raise InputError(f'{parameter} must be a formula such as "~ lon + lat", or "~ 0" for zero; got {text!r}.')
        try:
            formula: Any = Formula(text)
            if not hasattr(formula, "differentiate") or hasattr(formula, "_structure"):
                raise InputError(f'The formula for {parameter} must be one right-hand side, as "~ lon"; got {text!r}.')
            variables = {name for term in formula for factor in term.factors for name in _variables(factor)}
        except (FormulaicError, SyntaxError) as error:
            raise InputError(f"Cannot read the formula {text!r} for {parameter}: {_first_line(error)}") from None
        for name in sorted(variables - set(known))[:1]:
            raise unknown_name(f"covariate in the formula for {parameter}:", name, known)
        return cls(parameter, text, formula, frozenset(variables))


@dataclass(frozen=True)
class Basis:
    """A formula with its knots, centres and categories fixed by the covariates that it was fitted on."""

    parsed: ParsedFormula
    spec: Any
    columns: tuple[str, ...]

    @classmethod
    def of(cls, parsed: ParsedFormula, covariates: pd.DataFrame) -> "Basis":
        spec = _evaluate(parsed, parsed.formula, covariates).model_spec
        return cls(parsed, spec, tuple(spec.column_names))

    def matrix(self, covariates: pd.DataFrame) -> Floats:
        """A row for each row of `covariates`, whose column `site` names it in errors."""
        if not self.parsed.variables:
            return np.repeat(np.asarray(_evaluate(self.parsed, self.spec, covariates[:1]), float), len(covariates), 0)
        matrix = np.asarray(_evaluate(self.parsed, self.spec, covariates), dtype=float)
        for row, column in np.argwhere(~np.isfinite(matrix))[:1]:
            raise InputError(
                f"The term {self.columns[column]} of {self.parsed.parameter} is not finite at site "
                f"{covariates['site'].iloc[row]!r}."
            )
        return matrix


def _evaluate(parsed: ParsedFormula, formula: Any, covariates: pd.DataFrame) -> Any:
    from formulaic.errors import DataMismatchWarning, FormulaicError

    options = {"na_action": "ignore", "output": "numpy"} if formula is parsed.formula else {}
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        # A category that the fit never saw would otherwise pass for the first one.
        warnings.simplefilter("error", DataMismatchWarning)
        try:
            return formula.get_model_matrix(covariates, context={}, **options)
        except (FormulaicError, DataMismatchWarning, ValueError, TypeError) as error:
            raise InputError(f"Cannot evaluate {parsed.text!r} for {parsed.parameter}: {_first_line(error)}") from None


def _variables(factor: Any) -> set[str]:
    if factor.eval_method.value != "python":
        return {factor.expr} if factor.eval_method.value == "lookup" else set()
    quoted = re.findall(r"`([^`]*)`", factor.expr)
    return set(quoted) | _names_in(ast.parse(re.sub(r"`[^`]*`", " (0) ", factor.expr).strip(), mode="eval"))


def _names_in(node: ast.AST) -> set[str]:
    """The covariates in an expression, refused if it is more than arithmetic."""
    if isinstance(node, ast.Name):
        return {node.id}
    if isinstance(node, ast.Attribute) and _is_numpy(node):
        return set()
    if isinstance(node, ast.Call) and (_is_numpy(node.func) or ast.unparse(node.func) in _FUNCTIONS):
        return set().union(*map(_names_in, [*node.args, *node.keywords]))
    if isinstance(node, _SYNTAX + _OPERATORS):
        return set().union(*map(_names_in, ast.iter_child_nodes(node)))
    raise InputError(
        f"A formula cannot contain {ast.unparse(node)!r}. It may use arithmetic, {list_some(_FUNCTIONS, 99)}, and "
        f"np.{{{list_some(_NUMPY, 99)}}}. Give anything else as a covariate."
    )


def _is_numpy(node: ast.AST) -> bool:
    return isinstance(node, ast.Attribute) and ast.unparse(node.value) == "np" and node.attr in _NUMPY


def _first_line(error: Exception) -> str:
    return str(error).strip().split("\n")[0]
