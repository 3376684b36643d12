"""The parser of arithmetic text, for constraints and for curves. The text is never executed."""

import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from jaxdoe.errors import DesignError, shortened, unknown
from jaxdoe.problem.region.factors import Categorical, Factor
from jaxdoe.problem.region.tokens import Tokens

FUNCTIONS = ("abs", "sqrt", "exp", "log")
ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv, "**": operator.pow}
WITH_PARAMETERS = ("curve", "ODE", "variance")  # the kinds of text in which any other word is a parameter
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")


class Node(NamedTuple):
    """A parsed expression. `kind` is "number", "truth", "label" or "categorical"."""

    kind: str
    operation: str
    arguments: tuple[Any, ...]


class Parser:
    """Recursive descent, with Python's precedence."""

    def __init__(self, what: str, text: str, factors: Mapping[str, Factor]) -> None:
        self.tokens, self.factors = Tokens(what, text, factors, FUNCTIONS), list(factors.values())
        self.parameters: list[str] = []

    def parse(self, kind: str) -> Node:
        node = self._either()
        if self.tokens.accept("="):
            raise self.tokens.error("write == to compare" if kind == "truth" else "give only the right-hand side")
        self.tokens.finish()
        return self._expect(kind, node)

    def _expect(self, kind: str, node: Node) -> Node:
        if node.kind == kind:
            return node
        if (kind, node.kind) == ("number", "truth"):  # a comparison counts as 1 where it holds
            return Node("number", "count", (node,))
        if node.kind in ("label", "categorical"):
            raise self.tokens.error("a categorical factor can only be compared with a quoted label, by ==, != or in")
        wanted = "a comparison, such as a + b <= 1" if kind == "truth" else "a number"
        raise self.tokens.error(f"a part of it should be {wanted}")

    def _node(self, kind: str, operation: str, *arguments: Node) -> Node:
        return Node(kind, operation, tuple(self._expect(kind, each) for each in arguments))

    def _joined(self, kind: str, operation: str, nodes: list[Node]) -> Node:
        """As a balanced tree, so that a sum over hundreds of factors does not nest deeply."""
        if len(nodes) == 1:
            return nodes[0]
        halves = nodes[: len(nodes) // 2], nodes[len(nodes) // 2 :]
        return self._node(kind, operation, *(self._joined(kind, operation, half) for half in halves))

    def _separated(self, separator: str, operand: Callable[[], Node]) -> list[Node]:
        nodes = [operand()]
        while self.tokens.accept(separator):
            nodes.append(operand())
        return nodes

    def _nested(self, operand: Callable[[], Node]) -> Node:
        self.tokens.descend()
        node = operand()
        self.tokens.depth -= 1
        return node

    def _either(self) -> Node:
        return self._joined("truth", "or", self._separated("or", self._both))

    def _both(self) -> Node:
        return self._joined("truth", "and", self._separated("and", self._negation))

    def _negation(self) -> Node:
        if self.tokens.accept("not"):
            return self._node("truth", "not", self._nested(self._negation))
        left = self._sum()
        negated = self.tokens.accept("not")
        if self.tokens.accept("in"):
            return self._node("truth", "not", self._membership(left)) if negated else self._membership(left)
        if negated:
            raise self.tokens.unexpected("'in'")
        links = []
        while comparison := self.tokens.accept(*COMPARISONS):
            right = self._sum()
            links.append(self._compare(comparison, left, right))
            left = right
        return self._joined("truth", "and", links) if links else left

    def _membership(self, left: Node) -> Node:
        if not self.tokens.accept("(", "["):
            raise self.tokens.unexpected("a list")
        members = self._separated(",", self._sum)
        if not self.tokens.accept("]"):
            self.tokens.close_bracket()
        return self._joined("truth", "or", [self._compare("==", left, member) for member in members])

    def _compare(self, comparison: str, left: Node, right: Node) -> Node:
        if comparison in ("==", "!=") and {left.kind, right.kind} == {"categorical", "label"}:
            factor, label = (left, right) if right.kind == "label" else (right, left)
            labels = self.factors[factor.arguments[0]].labels  # type: ignore[union-attr]
            if label.arguments[0] not in labels:
                fault = unknown("label", label.arguments[0], labels)
                raise DesignError(f"In the {self.tokens.what} {shortened(self.tokens.text)}: {fault}")
            return Node("truth", comparison, (factor, _constant(labels.index(label.arguments[0]))))
        return Node("truth", comparison, (self._expect("number", left), self._expect("number", right)))

    def _sum(self) -> Node:
        terms = [self._product(self._signed())]
        while sign := self.tokens.accept("+", "-"):
            term = self._product(self._signed())
            terms.append(term if sign == "+" else self._node("number", "-", _constant(0), term))
        return self._joined("number", "+", terms)

    def _product(self, left: Node) -> Node:
        if operation := self.tokens.accept("*", "/"):
            return self._nested(lambda: self._product(self._node("number", operation, left, self._signed())))
        return left

    def _signed(self) -> Node:
        if sign := self.tokens.accept("+", "-"):
            return self._node("number", sign, _constant(0), self._nested(self._signed))
        base = self._atom()
        return self._node("number", "**", base, self._nested(self._signed)) if self.tokens.accept("**", "^") else base

    def _atom(self) -> Node:
        tokens, kind = self.tokens, self.tokens.peek().kind
        if kind == "number":
            return _constant(float(tokens.take().text))
        if kind == "label":
            return Node("label", "constant", (tokens.take().text,))
        if kind == "factor":
            index = tokens.names.index(tokens.take().text)
            return Node("categorical" if isinstance(self.factors[index], Categorical) else "number", "factor", (index,))
        function = tokens.accept(*FUNCTIONS)
        if kind == "word" and not function and tokens.what in WITH_PARAMETERS:
            return self._parameter(tokens.take().text)
        if not tokens.accept("("):
            raise tokens.unexpected("a factor or a number")
        node = self._nested(self._either)
        tokens.close_bracket()
        return self._node("number", function, node) if function else node

    def _parameter(self, name: str) -> Node:
        if self.tokens.peek() == ("symbol", "("):
            raise self.tokens.error(f"{name!r} is no function. There are: {', '.join(FUNCTIONS)}")
        if name not in self.parameters:
            self.parameters.append(name)
        return Node("number", "parameter", (name,))


def _constant(value: float) -> Node:
    return Node("number", "constant", (value,))
