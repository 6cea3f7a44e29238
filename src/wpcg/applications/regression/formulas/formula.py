"""Model formulas in the notation of Wilkinson and Rogers, with lme4's group terms.

formulae parses the text. Its tree is then read here and never executed, so a formula from a
shared config cannot run Python.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from wpcg.applications.regression.formulas.expression import (
    CATEGORICAL,
    FUNCTIONS,
    OPERATORS,
    Expression,
)
from wpcg.core import limits
from wpcg.core.errors import InputError
from wpcg.tables.table import Table
from wpcg.tables.words import clean

Product = tuple[Expression, ...]  # the factors of one term; () is the intercept

_IDENTIFIER = re.compile(r"[^\W\d_][\w.]*")
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
# In the parser's terms. It lacks ^ and ||, and takes = only after a bare name, not after an atom.
_SPELLINGS = {"^": "**", "||": "| 0 |", "=": "| 1 |"}
_CONSTANTS = {"True": 1.0, "TRUE": 1.0, "False": 0.0, "FALSE": 0.0, "pi": 3.141592653589793}


@dataclass
class Formula:
    """A model's structure.

    Attributes:
        response: The left side.
        terms: The fixed terms, the intercept among them if there is one.
        groups: For each group term, its terms and the factors whose levels make a group.
        offsets: What is added to the linear predictor.
        unasked: The columns that only ``.`` brought in.
    """

    response: Expression
    terms: list[Product]
    groups: list[tuple[list[Product], Product]] = field(default_factory=list)
    offsets: list[Expression] = field(default_factory=list)
    unasked: list[str] = field(default_factory=list)

    @classmethod
    def plain(cls, target: str, names: Sequence[str], intercept: bool) -> "Formula":
        """The target on these columns as they are."""
        terms: list[Product] = [(Expression.column(name),) for name in names]
        return cls(Expression.column(target), [()] * intercept + terms)

    @property
    def predictors(self) -> list[str]:
        """The columns that the right side reads."""
        products = [*self.terms, *(p for terms, by in self.groups for p in (*terms, by))]
        return _columns(factor for product in (*products, self.offsets) for factor in product)

    def leave_out(self, names: Iterable[str]) -> None:
        """Remove every term that reads one of these columns."""
        gone = set(names)

        def kept(terms: list[Product]) -> list[Product]:
            return [term for term in terms if gone.isdisjoint(_columns(term))]

        self.terms, self.unasked = kept(self.terms), [n for n in self.unasked if n not in gone]
        self.groups = [(kept(terms), by) for terms, by in self.groups if kept(terms) and kept([by])]
        self.offsets = [offset for offset in self.offsets if kept([(offset,)])]


def _columns(factors: Iterable[Expression]) -> list[str]:
    return list(dict.fromkeys(name for factor in factors for name in factor.columns))


def parse_formula(text: str, table: Table, others: Sequence[str]) -> Formula:
    """``.`` stands for those of ``others`` that are not in the outcome, an offset or a group."""
    if not isinstance(text, str) or "~" not in text:
        raise InputError(f"A formula reads 'outcome ~ predictors', such as 'y ~ x'; not {text!r}.")
    try:
        return _Reader(text, table).formula(others)
    except RecursionError:
        raise InputError("The formula is nested too deeply.") from None


class _Reader:
    def __init__(self, text: str, table: Table) -> None:
        self.text, self.table = text, table
        self.atoms: list[tuple[str, str]] = []  # the kind and the text of each name and constant
        self.dot: list[Product] = []

    def fail(self, reason: str) -> InputError:
        return InputError(f"The formula {self.text!r} cannot be read: {reason}")

    def formula(self, others: Sequence[str]) -> Formula:
        left, right = self._sides()
        response = self.expression(left)
        # The first reading finds the columns that have other roles, the second puts in the rest.
        named = self._right(response, right)
        if not any(kind == "dot" for kind, _ in self.atoms):
            return named
        taken = _columns([response, *named.offsets, *(f for _, by in named.groups for f in by)])
        self.dot = [(Expression.column(name),) for name in others if name not in taken]
        whole, asked = self._right(response, right), set(named.predictors)
        whole.unasked = [name for name in whole.predictors if name not in asked]
        return whole

    def _sides(self) -> tuple[Any, Any]:
        from formulae.parser import ParseError, Parser
        from formulae.scanner import ScanError, Scanner

        try:
            parser = Parser(Scanner(self._prepared()).scan(add_intercept=False))
            tree = parser.parse()
        except (ScanError, ParseError) as error:
            reason = re.sub(r"`(\d+)`", lambda match: self.atoms[int(match[1])][1], str(error))
            reason = reason.replace("Don't know how to parse ''", "It ends too soon")
            raise self.fail(reason.replace("Don't know how to parse", "It has a stray")) from None
        if not parser.at_end() or _operator(tree) != "~":
            word = parser.peek().lexeme
            word = self.atoms[int(word[1:-1])][1] if word.startswith("`") else word
            advice = "Is an operator missing, or a column's name misspelt?"
            advice = "Put a group term in parentheses: (1 | g)." if word == "|" else advice
            raise self.fail(f"{word!r} is out of place. {advice}")
        return tree.left, tree.right

    def _prepared(self) -> str:
        """The text with every name and constant as a numbered atom, and in formulae's operators.

        A column whose name is no identifier is found without backticks, unless its name could
        be read as a formula of other columns.
        """
        columns = set(self.table.columns)

        def bare(name: str) -> bool:
            words = set(_IDENTIFIER.findall(name))
            parses = not re.search(r"\w\s+\w|[^\w\s.+\-*/:^()|~,]", name)
            return bool(words) and not (parses and words <= columns | set(FUNCTIONS))

        odd = sorted((c for c in columns if not _IDENTIFIER.fullmatch(c) and bare(c)), key=len)
        known = "|".join(map(re.escape, reversed(odd))) or "(?!)"
        pattern = re.compile(
            rf"`(?P<column>[^`]*)`|(?P<known>(?i:{known}))(?![\w.])|'(?P<text>[^']*)'"
            rf'|"(?P<quoted>[^"]*)"|(?P<number>{_NUMBER})(?![\w.])|(?P<dot>\.)(?![\w.])'
            r"|(?P<name>[\w.]+)|(?P<other>\|\||[\^`'\"]|(?<![=!<>])=(?!=))"
        )

        def atom(match: re.Match[str]) -> str:
            kind = match.lastgroup or ""
            if kind == "other":
                if match[0] not in _SPELLINGS:
                    raise self.fail(f"a {match[0]} is left open.")
                return _SPELLINGS[match[0]]
            self.atoms.append(({"known": "column", "quoted": "text"}.get(kind, kind), match[kind]))
            return f"`{len(self.atoms) - 1}`"

        return pattern.sub(atom, clean(self.text))

    def _atom(self, node: Any) -> tuple[str, str]:
        quoted = type(node).__name__ == "QuotedName"
        return self.atoms[int(node.expression.lexeme[1:-1])] if quoted else ("", "")

    def expression(self, node: Any) -> Expression:
        """A node as arithmetic."""
        kind, (atom, word) = type(node).__name__, self._atom(node)
        if atom in ("number", "text"):
            return Expression(
                "value",
                word if atom == "number" else repr(word),
                float(word) if atom == "number" else word,
            )
        if atom == "name" and word in _CONSTANTS and word not in self.table.columns:
            return Expression("value", word, _CONSTANTS[word])
        if atom in ("name", "column"):
            return Expression.column(self.table.find(word, "In the formula,", by_number=False))
        if kind == "Grouping":
            inner = self.expression(node.expression)
            return Expression("I", f"({inner.text})", arguments=(inner,))
        if kind == "Unary":
            return _signed(node.operator.lexeme, self.expression(node.right))
        if kind == "Call":
            return self._call(node)
        if (sign := _operator(node)) == "**" and _operator(node.left) == "**":
            raise self.fail("put parentheses in a power of a power.")
        if sign not in OPERATORS:
            raise self.fail(
                f"{_spelt(node) or word!r} cannot stand in the outcome or in a function."
            )
        signs: list[str] = []
        left = node.left
        while sign == "**" and type(left).__name__ == "Unary":  # formulae reads -x**2 as (-x)**2
            signs, left = [left.operator.lexeme, *signs], left.right
        parts = self.expression(left), self.expression(node.right)
        text = (sign if sign == "**" else f" {sign} ").join(part.text for part in parts)
        whole = Expression(sign, text, arguments=parts)
        for outer in signs:
            whole = _signed(outer, whole)
        return whole

    def _call(self, node: Any) -> Expression:
        braces = type(node.callee).__name__ == "Variable"  # {x + 1}
        name = "I" if braces else self._atom(node.callee)[1].removeprefix("np.")
        if name not in FUNCTIONS:
            raise self.fail(f"it may call only {', '.join(FUNCTIONS)}; not {name or 'that'!r}.")
        arguments, keywords = [], []
        for argument in node.args:
            if _spelt(argument) == "=" and (key := self._atom(argument.left.left)[1]):
                keywords.append((key, self.expression(argument.right)))
            else:
                arguments.append(self.expression(argument))
        parts = [a.text for a in arguments] + [f"{key}={value.text}" for key, value in keywords]
        text = f"{name}({', '.join(parts)})"
        if name in CATEGORICAL and arguments:
            text = arguments[0].text
        return Expression(name, text, None, tuple(arguments), tuple(keywords))

    def _right(self, response: Expression, node: Any) -> Formula:
        formula = Formula(response, [])
        formula.terms = self._sum(node, [()], formula)
        return formula

    def _sum(
        self, node: Any, terms: list[Product], formula: Formula | None = None
    ) -> list[Product]:
        """``terms`` with a sum's parts added and removed. Only ``formula`` may take group terms."""
        parts, kept = [], {frozenset(term): term for term in terms}
        while _operator(node) in ("+", "-"):
            parts.append((_operator(node), node.right))
            node = node.left
        for sign, part in [("+", node), *reversed(parts)]:
            while type(part).__name__ == "Unary":
                sign, part = "+" if sign == part.operator.lexeme else "-", part.right
            inner = part.expression if type(part).__name__ == "Grouping" else None
            if formula is not None and sign == "+" and _spelt(inner) in ("|", "||"):
                formula.groups += [g for g in self._groups(inner) if g not in formula.groups]
                continue
            if formula is not None and sign == "+" and self._calls(part) == "offset":
                formula.offsets += self.expression(part).expect(1)
                continue
            if self._atom(part) in (("number", "0"), ("number", "1")):
                new: list[Product] = [()]
                sign = "+" if (sign == "+") == (self._atom(part)[1] == "1") else "-"
            else:
                new = self._terms(part)
            for term in new:
                if sign == "+":
                    kept.setdefault(frozenset(term), term)
                else:
                    kept.pop(frozenset(term), None)
            _check_terms(len(kept))
        return sorted(kept.values(), key=len)

    def _calls(self, node: Any) -> str:
        return self._atom(node.callee)[1] if type(node).__name__ == "Call" else ""

    def _terms(self, node: Any) -> list[Product]:
        sign = _operator(node)
        if type(node).__name__ == "Grouping":
            return self._sum(node.expression, [])
        if self._atom(node)[0] == "dot":
            return self.dot
        if sign == "|" or self._calls(node) == "offset":
            raise self.fail("a group term or an offset can only be added to the other terms.")
        if sign == "**":
            return self._power(node)
        if sign in (":", "*", "/"):
            left, right = self._terms(node.left), self._terms(node.right)
            if sign == "/":
                return _distinct(left + _crossed([sum(left, ())], right))
            return _distinct((left + right) * (sign == "*") + _crossed(left, right))
        factor = self.expression(node)
        if not factor.columns:
            raise self.fail(
                f"{factor.text} is no column. Arithmetic goes inside I(), and a name that is a "
                "number between backticks."
            )
        return [(factor,)]

    def _power(self, node: Any) -> list[Product]:
        """All interactions up to an order."""
        terms = base = self._terms(node.left)
        kind, order = self._atom(node.right)
        if len(base) == 1 and base[0] and not self.dot:
            raise self.fail(f"for a power, write I({base[0][0].text}**{order or 2}).")
        if kind != "number" or not order.isdecimal() or not float(order):
            raise self.fail("the order of interactions after ** must be 1, 2, 3 or so on.")
        for _ in range(int(min(float(order), len(base))) - 1):
            terms = _distinct(terms + _crossed(terms, base))
        return terms

    def _groups(self, node: Any) -> list[tuple[list[Product], Product]]:
        independent = _spelt(node) == "||"
        terms = self._sum(node.left.left if independent else node.left, [()])
        if not terms:
            raise self.fail("a group term is empty.")
        parts = [[term] for term in terms] if independent else [terms]
        factors = self._sum(node.right, [])
        if len(parts) * len(factors) > limits.MAX_LEVELS:
            raise self.fail(f"it has more than {limits.MAX_LEVELS:,} group terms.")
        return [(part, by) for by in factors for part in parts]


def _operator(node: Any) -> str:
    return node.operator.lexeme if type(node).__name__ == "Binary" else ""


def _spelt(node: Any) -> str:
    """A node's operator as the user wrote it."""
    if _operator(node) == "|" and _operator(node.left) == "|":
        return {0: "||", 1: "="}.get(getattr(node.left.right, "value", -1), "|")
    return _operator(node)


def _signed(sign: str, value: Expression) -> Expression:
    return value if sign == "+" else Expression("negative", f"-{value.text}", arguments=(value,))


def _check_terms(count: int, slack: int = 2) -> None:
    """There is room for terms that repeat, or that a later minus takes out."""
    if count > slack * limits.MAX_COLUMNS:
        raise InputError(f"The formula has too many terms; the limit is {limits.MAX_COLUMNS:,}.")


def _crossed(left: list[Product], right: list[Product]) -> list[Product]:
    _check_terms(len(left) * len(right), slack=10)
    return [tuple(dict.fromkeys(a + b)) for a in left for b in right]


def _distinct(terms: list[Product]) -> list[Product]:
    first: dict[frozenset[Expression], Product] = {}
    for term in terms:
        first.setdefault(frozenset(term), term)
    _check_terms(len(first))
    return list(first.values())
