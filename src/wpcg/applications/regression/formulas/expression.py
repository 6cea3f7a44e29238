"""What a formula can compute from columns. Only the functions listed here are ever called."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from wpcg.core.errors import InputError
from wpcg.core.marginals import Array

MOST_COLUMNS = 100  # of one polynomial or spline

OPERATORS: dict[str, Callable[..., Array]] = {
    **{"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "**": np.power},
    **{"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal},
    **{"==": np.equal, "!=": np.not_equal, "negative": np.negative, "I": np.positive},
}
ELEMENTWISE: dict[str, Callable[..., Array]] = {
    name: getattr(np, name)
    for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos")
}
# These remember what they learnt from the fitted rows: formulae's class, and its settings.
STATEFUL = {
    "center": ("Center", ()),
    "scale": ("Scale", ()),
    "standardize": ("Scale", ()),
    "poly": ("Polynomial", ("degree", "raw")),
    "bs": ("BSpline", ("df", "degree")),
    "ns": ("NaturalCubicSpline", ("df",)),
}
CATEGORICAL = ("C", "factor", "as.factor", "T", "relevel")
PROPORTIONS = ("p", "prop", "proportion", "cbind")
FUNCTIONS = ("I", *ELEMENTWISE, *STATEFUL, *CATEGORICAL, "Treatment", "offset", *PROPORTIONS)


@dataclass(frozen=True)
class Expression:
    """A column (``function`` is "column"), a constant ("value"), or a call on ``arguments``.

    ``text`` names it in results. ``value`` is the column's name or the constant.
    """

    function: str
    text: str = field(compare=False)
    value: Any = None
    arguments: tuple["Expression", ...] = ()
    keywords: tuple[tuple[str, "Expression"], ...] = ()

    @classmethod
    def column(cls, name: str) -> "Expression":
        return cls("column", name, name)

    @property
    def columns(self) -> list[str]:
        """The columns that it reads."""
        if self.function == "column":
            return [self.value]
        return [name for argument in self.arguments for name in argument.columns]

    def expect(self, count: int) -> tuple["Expression", ...]:
        """Its arguments, which must be so many."""
        if len(self.arguments) != count or self.keywords:
            raise InputError(f"In the formula, {self.text} should have {count} argument(s).")
        return self.arguments


def evaluate(
    node: Expression,
    numbers: Callable[[str], Array],
    equals: Callable[[str, str], Array],
    state: dict[Expression, Any],
) -> Array:
    """Its values: (n,), (n, k) for a basis, or () for a constant.

    ``numbers`` reads a column, and ``equals`` compares one with a label. ``state`` keeps each
    stateful transformation from its first use.
    """

    def inner(argument: Expression) -> Array:
        if (values := evaluate(argument, numbers, equals, state)).ndim > 1:
            raise InputError(
                f"In the formula, {argument.text} has several columns, so it cannot stand "
                f"inside {node.text}."
            )
        return values

    name = node.function
    if name == "column":
        return numbers(node.value)
    if name == "value" and not isinstance(node.value, str):
        return np.asarray(node.value, dtype=float)
    if name in ("==", "!="):
        column, text = sorted(node.arguments, key=lambda argument: argument.function != "column")
        if column.function == "column" and text.function == "value" and isinstance(text.value, str):
            return np.asarray(equals(column.value, text.value) == (name == "=="), dtype=float)
    with np.errstate(all="ignore"):  # the caller names the row that is not finite
        if name in OPERATORS or name in ELEMENTWISE:
            function: Any = (OPERATORS | ELEMENTWISE)[name]
            values = np.asarray(function(*map(inner, node.expect(function.nin))), dtype=float)
            if not values.ndim and not np.isfinite(values):
                raise InputError(f"In the formula, {node.text} is too large, or is no number.")
            return values
        if name in STATEFUL and node.arguments and node.columns:
            return _transformed(node, inner(node.arguments[0]), state)
    raise InputError(f"In the formula, {node.text} stands where numbers are needed.")


def _transformed(node: Expression, x: Array, state: dict[Expression, Any]) -> Array:
    from formulae import transforms

    kind, known = STATEFUL[node.function]
    given = [*zip(known, node.arguments[1:], strict=False), *node.keywords]
    settings = {key: argument.value for key, argument in given}
    whole = all(a.function == "value" and a.value in range(MOST_COLUMNS + 1) for _, a in given)
    if not whole or not set(settings) <= set(known) or len(node.arguments) > len(known) + 1:
        raise InputError(
            f"In the formula, {node.text} should read {node.function}({', '.join(['x', *known])})"
            + f", with whole numbers up to {MOST_COLUMNS}." * bool(known)
        )
    if not np.isfinite(x).all():
        return x
    size = settings.get("df", settings.get("degree", 1))
    if node not in state and not 0 < size < len(np.unique(x)):
        raise InputError(
            f"In the formula, {node.text} asks for {size:g} column(s), but "
            f"{node.arguments[0].text} has {len(np.unique(x))} different value(s)."
        )
    transform = state.setdefault(node, getattr(transforms, kind)())
    try:
        return np.asarray(transform(x, **{key: int(v) for key, v in settings.items()}), dtype=float)
    except ValueError as error:
        raise InputError(f"In the formula, {node.text} cannot be made: {error}") from error
