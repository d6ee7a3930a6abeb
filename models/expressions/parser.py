"""Text to trees, by recursive descent over a whitelist of tokens. Nothing is ever evaluated as code.

    sum     = product {("+" | "-") product}
    product = signed {("*" | "/") signed}
    signed  = ("+" | "-") signed | atom [("^" | "**") signed]
    atom    = number | name | function "(" sum {"," sum} ")" | "(" sum ")"

Python's own parser would refuse `lambda` as a name, merge look-alike letters and give `^` another priority.
"""

import math
import re
from typing import NamedTuple, NoReturn

from harvestopt.models import limits
from harvestopt.models.errors import ProblemError
from harvestopt.models.expressions.hints import CONDITIONS, JUMPS, about_call, about_symbol
from harvestopt.models.expressions.operators import FUNCTIONS, RESERVED
from harvestopt.models.expressions.tree import Tree

NAME = re.compile(r"[^\W\d]\w*")
_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_TOKEN = re.compile(rf"{_NUMBER.pattern}|{NAME.pattern}|\*\*|[<>=!]=|\S")
_TYPESET = str.maketrans(
    {"−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*", "²": "^2", "³": "^3", "≤": "<=", "≥": ">="}
)
_COMPARISONS = ("<=", ">=", "==")


class Relation(NamedTuple):
    text: str
    left: Tree
    comparison: str
    right: Tree

    @property
    def slack(self) -> Tree:
        """At least zero, or for an equality zero, where the relation holds."""
        low, high = (self.right, self.left) if self.comparison == ">=" else (self.left, self.right)
        return ("+", high, ("neg", low))


def parse_expression(text: str, where: str) -> Tree:
    parser = _Parser(text, where)
    tree = parser.sum()
    parser.expect("")
    return tree


def parse_relations(text: str, where: str) -> list[Relation]:
    """One relation for each link of a chain such as `a <= x <= b`."""
    parser = _Parser(text, where)
    relations = []
    start, left = parser.offset, parser.sum()
    while parser.token in _COMPARISONS:
        comparison = parser.take()
        middle, right = parser.offset, parser.sum()
        relations.append(Relation(parser.text[start : parser.offset].strip(), left, comparison, right))
        start, left = middle, right
    if parser.token in ("<", ">", "=", "!=") or not (relations or parser.token):
        parser.fail('A constraint compares two sides with <=, >= or ==, as in "x >= 0.2".')
    parser.expect("")
    return relations


class _Parser:
    def __init__(self, text: str, where: str) -> None:
        if len(text) > limits.EQUATION_LENGTH:
            raise ProblemError(
                f"{where} has {len(text):,} characters; the limit is {limits.EQUATION_LENGTH:,}. "
                "Move parts of it into definitions."
            )
        self.text, self.where = text.translate(_TYPESET), where
        self.tokens = _TOKEN.finditer(self.text)
        self.token, self.offset, self.nesting = "", 0, 0
        self.take()

    def take(self) -> str:
        taken, match = self.token, next(self.tokens, None)
        self.token, self.offset = (match.group(), match.start()) if match else ("", len(self.text))
        return taken

    def fail(self, remedy: str) -> NoReturn:
        place = f'"{self.token[:30]}" (character {self.offset + 1})' if self.token else "its end"
        excerpt = self.text[max(0, self.offset - 40) : self.offset + 40]
        raise ProblemError(f'{self.where} cannot be read at {place}, in "{excerpt}". {remedy}')

    def expect(self, token: str) -> None:
        if self.token == token:
            self.take()
        elif self.token in CONDITIONS:
            self.fail(JUMPS)
        elif self.token == "(" or NAME.match(self.token) or _NUMBER.match(self.token):
            self.fail("An operator is missing before it: write products with *, as in 2*x.")
        elif self.token in ("", ")"):
            self.fail("The brackets do not match.")
        elif self.token == "=":
            self.fail("Give the right-hand side only.")
        elif self.token == ",":
            self.fail("Write decimals with a point, as in 0.5.")
        else:
            self.fail(about_symbol(self.text[self.offset :]))

    def sum(self) -> Tree:
        terms = [self.product()]
        while self.token in ("+", "-"):
            terms.append(self.product() if self.take() == "+" else ("neg", self.product()))
        return ("+", *terms) if len(terms) > 1 else terms[0]

    def product(self) -> Tree:
        outside = self.nesting
        tree = self.signed()
        while self.token in ("*", "/"):
            self.nesting += 1  # each factor makes the tree one deeper
            tree = (self.take(), tree, self.signed())
        self.nesting = outside
        return tree

    def signed(self) -> Tree:
        self.nesting += 1
        if self.nesting > limits.NESTING:
            self.fail(f"It is nested more than {limits.NESTING} deep, which is the limit. Simplify it.")
        tree: Tree
        if self.token in ("+", "-"):
            tree = self.signed() if self.take() == "+" else ("neg", self.signed())
        else:
            tree = self.atom()
            if self.token in ("^", "**"):
                self.take()
                tree = ("^", tree, self.signed())
        self.nesting -= 1
        return tree

    def atom(self) -> Tree:
        if _NUMBER.match(self.token):
            if math.isinf(float(self.token)):
                self.fail("The number is too large: use larger units.")
            return float(self.take())
        if self.token == "(":
            self.take()
            tree = self.sum()
            self.expect(")")
            return tree
        if not NAME.match(self.token):
            self.fail("A number, a name or an opening bracket belongs there.")
        name = self.take()
        if self.token == "(" or name in RESERVED:
            return self.call(name)
        return math.pi if name == "pi" else name

    def call(self, name: str) -> Tree:
        if name not in FUNCTIONS:
            advice = about_call(name, self.text[self.offset :])
            raise ProblemError(f'{self.where} calls "{name}", which is not a function. {advice}')
        if self.token != "(":
            self.fail(f'"{name}" is a function: write {name}(...).')
        self.take()
        arguments = [self.sum()]
        while self.token == ",":
            self.take()
            arguments.append(self.sum())
        several = FUNCTIONS[name].several_arguments
        if self.token == ")" and several != (len(arguments) > 1):
            self.fail(f"{name} takes {'two or more arguments' if several else 'one argument'}.")
        self.expect(")")
        return (name, *arguments)
