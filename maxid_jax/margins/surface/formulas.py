"""Formulas for a GEV parameter, as matrices that mean the same at the fitted sites and at new ones."""

import math
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from maxid_jax.arrays import Floats
from maxid_jax.errors import InputError, unknown_name
from maxid_jax.margins.surface.expressions import Expression, State

if TYPE_CHECKING:
    from formulaic import ModelMatrix, ModelSpec, SimpleFormula
    from formulaic.parser.types import ASTNode, Token

# A short formula in a file could otherwise ask for any amount of time and memory.
_MOST_LETTERS, _MOST_TERMS, _MOST_CELLS = 20_000, 20_000, 4 * 10**8


@dataclass(frozen=True)
class ParsedFormula:
    """Formulaic expands the terms and codes the categories. It only looks values up: `expressions` computes them."""

    parameter: str
    text: str
    formula: "SimpleFormula"
    expressions: dict[str, Expression]
    variables: frozenset[str]

    @classmethod
    def of(cls, parameter: str, text: str, known: list[str]) -> "ParsedFormula":
        from formulaic.errors import FormulaicError

        if not isinstance(text, str):
            raise InputError(f'{parameter} must be a formula such as "~ lon + lat", or "~ 0" for zero; got {text!r}.')
        try:
            formula = _right_hand_side(parameter, text)
            factors = [factor for term in formula for factor in term.factors]
            variables = {factor.expr for factor in factors if factor.eval_method.value == "lookup"}
            computed = [factor for factor in factors if factor.eval_method.value == "python"]
            expressions = {factor.expr: Expression.of(factor.expr) for factor in computed}
        except InputError:
            raise
        except (FormulaicError, SyntaxError, ValueError, LookupError, TypeError, RecursionError, MemoryError) as error:
            raise InputError(f"Cannot read the formula {text!r} for {parameter}: {_first_line(error)}") from None
        for factor in computed:
            factor.eval_method = "lookup"
        variables |= {name for expression in expressions.values() for name in expression.covariates.values()}
        for name in sorted(variables - set(known))[:1]:
            raise unknown_name(f"covariate in the formula for {parameter}:", name, known)
        return cls(parameter, text, formula, expressions, frozenset(variables))


def _right_hand_side(parameter: str, text: str) -> "SimpleFormula":
    from formulaic import Formula, SimpleFormula
    from formulaic.parser import DefaultFormulaParser
    from formulaic.parser.algos import tokenize

    too_large = InputError(f"The formula for {parameter} is too long, or has more than {_MOST_TERMS:,} terms.")
    if len(text) > _MOST_LETTERS:
        raise too_large
    # Formulaic's parser runs the code on the left of a tilde, so there must be nothing there before it starts.
    if not any("~" in token.token for token in list(tokenize(text))[1:] if token.kind is token.Kind.OPERATOR):
        if _most_terms(DefaultFormulaParser().get_ast(text)) > _MOST_TERMS:
            raise too_large
        if isinstance(formula := Formula(text), SimpleFormula):
            return formula
    raise InputError(f'The formula for {parameter} must be one right-hand side, as "~ lon"; got {text!r}.')


def _most_terms(node: "ASTNode | Token | None") -> float:
    """A bound on the number of terms that the parser makes on its way."""
    if not (parts := list(getattr(node, "args", ()))):
        return 1
    sizes, symbol = [_most_terms(part) for part in parts], node.operator.symbol  # type: ignore[union-attr]
    if symbol in ("**", "^"):
        power = int(parts[1].token) if getattr(parts[1], "token", "").isdecimal() else math.inf
        return sizes[0] ** power if power <= 20 and sizes[0] <= _MOST_TERMS else math.inf
    return sum(sizes) + (math.prod(sizes) if symbol in (":", "*", "/", "in") else 0)


@dataclass(frozen=True)
class Basis:
    """A formula with its knots, centres and categories fixed by the covariates that it was fitted on."""

    parsed: ParsedFormula
    spec: "ModelSpec"
    states: dict[str, State]
    columns: tuple[str, ...]

    @classmethod
    def of(cls, parsed: ParsedFormula, covariates: pd.DataFrame) -> "Basis":
        states: dict[str, State] = {text: {} for text in parsed.expressions}
        spec = _evaluate(parsed, parsed.formula, states, covariates).model_spec
        assert spec is not None
        return cls(parsed, spec, states, tuple(spec.column_names))

    def matrix(self, covariates: pd.DataFrame) -> Floats:
        """A row for each row of `covariates`, whose column `site` names it in errors."""
        rows = covariates if self.parsed.variables else covariates[:1]
        matrix = np.asarray(_evaluate(self.parsed, self.spec, self.states, rows), dtype=float)
        if not self.parsed.variables:
            return np.repeat(matrix, len(covariates), 0)
        for row, column in np.argwhere(~np.isfinite(matrix))[:1]:
            raise InputError(
                f"The term {self.columns[column]} of {self.parsed.parameter} is not finite at site "
                f"{covariates['site'].iloc[row]!r}."
            )
        return matrix


def _evaluate(
    parsed: ParsedFormula, formula: "SimpleFormula | ModelSpec", states: dict[str, State], covariates: pd.DataFrame
) -> "ModelMatrix":
    from formulaic.errors import DataMismatchWarning, FormulaicError

    options = {"na_action": "ignore", "output": "numpy"} if formula is parsed.formula else {}
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        # A category that the fit never saw would otherwise pass for the first one.
        warnings.simplefilter("error", DataMismatchWarning)
        try:
            values = {text: one.values(covariates, states[text]) for text, one in parsed.expressions.items()}
            plain = covariates.drop(columns=list(values), errors="ignore")
            widths = {name: _width(values.get(name, plain.get(name))) for name in {*values, *parsed.variables}}
            columns = sum(math.prod(widths.get(one.expr, 1) for one in term.factors) for term in parsed.formula)
            if columns * len(covariates) > _MOST_CELLS or columns > 10 * _MOST_TERMS:
                raise ValueError(f"it makes about {columns:,} columns for {len(covariates):,} rows, which is too many")
            return formula.get_model_matrix(plain, context=values, **options)  # type: ignore[arg-type,return-value]
        except (
            FormulaicError,
            DataMismatchWarning,
            ValueError,
            TypeError,
            ArithmeticError,
            AttributeError,
            LookupError,
            RecursionError,
        ) as error:
            raise InputError(f"Cannot evaluate {parsed.text!r} for {parsed.parameter}: {_first_line(error)}") from None


def _width(values: object) -> int:
    """How many columns a factor makes, at most."""
    if isinstance(values, dict):
        return len(values)
    array, kind = np.asarray(values), getattr(getattr(values, "__formulaic_metadata__", None), "kind", None)
    categories = array.dtype.kind not in "biuf" or (kind is not None and kind.value == "categorical")
    return len(pd.unique(array.ravel())) if categories else math.prod(array.shape[1:])


def _first_line(error: Exception) -> str:
    return str(error).strip().split("\n")[0]
