"""Torch functions from formulas in a config. They are only parsed, and never run as Python."""

import ast
import math
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from wpcg.core.errors import InputError

Values = Mapping[str, Tensor]
Term = Callable[[Values], Tensor]

LONGEST = 2000  # characters: room for a floor plan, and little enough to parse at once
DEEPEST = 150  # nested operations, well within Python's own limit on recursion

CONSTANTS = {"pi": math.pi, "e": math.e, "inf": math.inf}
ONE_ARGUMENT = (
    "abs",
    "sqrt",
    "exp",
    "log",
    "log1p",
    "sin",
    "cos",
    "tan",
    "atan",
    "sinh",
    "cosh",
    "tanh",
    "erf",
)
FUNCTIONS: dict[str, tuple[int, Callable[..., Tensor]]] = {
    **{name: (1, getattr(torch, name)) for name in ONE_ARGUMENT},
    "arctan": (1, torch.atan),
    "atan2": (2, torch.atan2),
    "min": (2, torch.minimum),
    "max": (2, torch.maximum),
    "where": (3, lambda test, yes, no: torch.where(test != 0, yes, no)),
}
OPERATORS: dict[type, Callable[..., Tensor]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    # A plain exponent keeps the derivative of x**2 finite where x ≤ 0.
    ast.Pow: lambda base, power: base ** (power if power.ndim else power.item()),
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
# A truth is the number 1 or 0, so that it can be multiplied too.
TESTS: dict[type, Callable[..., Tensor]] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.And: torch.logical_and,
    ast.Or: torch.logical_or,
}
# As mathematics is typed, or pasted from a page.
SPELLINGS = str.maketrans(
    {"^": "**", "−": "-", "·": "*", "×": "*", "²": "**2", "³": "**3", "⁴": "**4"}
    | {"≤": "<=", "≥": ">=", "π": "pi", "ρ": "rho", "∞": "inf"}
)


def parse(label: str, text: Any, variables: Sequence[str], constants: Mapping[str, float]) -> Term:
    """The function that ``text`` states, from tensors of one shape, by name, to one of that shape.

    Example:
        >>> parse("V", "where(x < 0, inf, k * x^2)", ["x"], {"k": 3})({"x": torch.tensor([2.0])})
        tensor([12.])
    """
    if isinstance(text, bool) or not isinstance(text, str | int | float):
        raise InputError(f"{label} must be a formula in {', '.join(variables)}, not {text!r}.")
    source = " ".join(str(text).translate(SPELLINGS).split())
    if len(source) > LONGEST:
        raise InputError(f"{label} has {len(source):,} characters, above the limit of {LONGEST:,}.")
    parser = _Parser(f"{label}, {source!r},", variables, {**CONSTANTS, **constants})
    try:
        tree = ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        hint = (
            " Write 2*x for 2x, and abs(x) for |x|."
            if re.search(r"[\d)] ?[a-z(]|\|", source)
            else ""
        )
        raise InputError(f"{parser.label} is not a formula.{hint}") from None
    term = parser.term(tree, 0)

    def formula(values: Values) -> Tensor:
        value = term(values)
        return value if value.ndim else value + 0 * values[variables[0]]

    return formula


class _Parser:
    def __init__(
        self, label: str, variables: Sequence[str], constants: Mapping[str, float]
    ) -> None:
        self.label, self.variables, self.constants = label, variables, constants

    def term(self, node: ast.expr, depth: int) -> Term:
        if depth > DEEPEST:
            raise InputError(f"{self.label} nests more than {DEEPEST} operations.")

        def apply(function: Callable[..., Tensor], *operands: ast.expr) -> Term:
            terms = [self.term(operand, depth + 1) for operand in operands]
            if function is OPERATORS[ast.Pow]:
                self._check_power(operands[0], operands[1], terms[1])
            return lambda values: function(*(term(values) for term in terms))

        match node:
            case ast.Constant(value=int() | float() as number):
                return self._number(number)
            case ast.Name(id=name) if name in self.variables:
                return lambda values: values[name]
            case ast.Name(id=name) if name in self.constants:
                return self._number(self.constants[name])
            case ast.Name(id=name):
                known = ", ".join([*self.variables, *self.constants])
                raise InputError(
                    f"{self.label} uses {name!r}; the names that it knows are {known}."
                )
            case ast.BinOp(left, op, right) if type(op) in OPERATORS:
                return apply(OPERATORS[type(op)], left, right)
            case ast.UnaryOp(op, operand) if type(op) in OPERATORS:
                return apply(OPERATORS[type(op)], operand)
            case ast.UnaryOp(ast.Not(), operand):
                return apply(lambda x: torch.logical_not(x).to(x), operand)
            case ast.BoolOp(op, operands):
                return apply(lambda *xs: reduce(TESTS[type(op)], xs).to(xs[0]), *operands)
            case ast.Compare(left, ops, rest) if all(type(op) in TESTS for op in ops):
                return apply(lambda *xs: _chain([TESTS[type(op)] for op in ops], xs), left, *rest)
            case ast.Call(ast.Name(id=name), arguments, []) if name in FUNCTIONS:
                count, function = FUNCTIONS[name]
                if len(arguments) != count:
                    raise InputError(
                        f"{self.label} gives {name} {len(arguments)} arguments, not {count}."
                    )
                return apply(function, *arguments)
        raise InputError(
            f"{self.label} holds {ast.unparse(node)!r}. A formula takes numbers, + - * / **, "
            f"< <= > >=, and, or, not, and the functions {', '.join(FUNCTIONS)}."
        )

    def _check_power(self, base: ast.expr, exponent: ast.expr, power: Term) -> None:
        """A constant may overflow to a wall. A variable's infinite power has no derivative."""
        if self._varies(base) and not self._varies(exponent):
            anywhere = {self.variables[0]: torch.zeros((), dtype=torch.float64)}
            if not power(anywhere).isfinite():
                raise InputError(
                    f"{self.label} has the exponent {ast.unparse(exponent)}, which is too large "
                    "to compute with, or is no number."
                )

    def _varies(self, node: ast.expr) -> bool:
        return any(getattr(part, "id", None) in self.variables for part in ast.walk(node))

    def _number(self, number: float) -> Term:
        value, first = float(str(number + 0)), self.variables[0]  # a huge integer becomes inf
        return lambda values: values[first].new_tensor(value)


def _chain(tests: Sequence[Callable[..., Tensor]], operands: Sequence[Tensor]) -> Tensor:
    """a < b < c."""
    truths = [test(a, b) for test, a, b in zip(tests, operands, operands[1:], strict=False)]
    return reduce(torch.logical_and, truths).to(operands[0])
