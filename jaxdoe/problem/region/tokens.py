"""Splitting formulas and constraints into tokens. Users' text is parsed and never executed."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from jaxdoe.errors import DesignError, shortened, unknown

MAX_DEPTH = 40
_LEXEME = re.compile(
    r"`(?P<quoted>(?:[^`]|``)*)`|'(?P<single>[^']*)'|\"(?P<double>[^\"]*)\""
    r"|(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)|(?P<word>\w+)|(?P<symbol>\*\*|[<>=!]=|\S)"
)


class Token(NamedTuple):
    kind: str  # "factor", "label", "number", "word", "symbol" or "end"
    text: str


class Tokens:
    """A cursor over the tokens of a text.

    A factor's name may be written as it is, with its spaces and hyphens, or between backticks with its own doubled.
    The longest name wins.
    A factor named like one of the `functions` is that function when a bracket follows.
    """

    def __init__(
        self, what: str, text: str, names: Iterable[str], functions: Iterable[str] = (), covariates: Iterable[str] = ()
    ) -> None:
        self.what, self.text, self.factors = what, text, list(names)
        self.names = [*self.factors, *covariates]
        self.position = self.depth = 0
        patterns = [
            re.escape(name)
            + (r"(?!\w)" if re.match(r"\w", name[-1]) else "")
            + (r"(?!\s*\()" if name in functions else "")
            for name in sorted(self.names, key=len, reverse=True)
            if not re.fullmatch(r"[\d.\W]+", name)  # a name such as "2" or "+" needs backticks
        ]
        factor = re.compile("|".join(patterns) or "(?!)")
        self.tokens: list[Token] = []
        at = 0
        while at < len(text):
            if match := factor.match(text, at):
                self.tokens.append(Token("factor", match[0]))
            elif match := _LEXEME.match(text, at):
                self.tokens.append(self._token(str(match.lastgroup), match[str(match.lastgroup)]))
            at = match.end() if match else at + 1
        self.tokens.append(Token("end", ""))

    def _token(self, kind: str, text: str) -> Token:
        text = text.replace("``", "`") if kind == "quoted" else text
        if kind == "quoted" and text not in self.names:
            raise self.unknown_factor(text)
        return Token({"quoted": "factor", "single": "label", "double": "label"}.get(kind, kind), text)

    def peek(self) -> Token:
        return self.tokens[self.position]

    def take(self) -> Token:
        token = self.peek()
        self.position += token.kind != "end"
        return token

    def accept(self, *texts: str) -> str | None:
        """Take the next token if it is one of these symbols or words."""
        token = self.peek()
        return self.take().text if token.kind in ("symbol", "word") and token.text in texts else None

    def descend(self) -> None:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise self.error(f"it nests more than {MAX_DEPTH} deep. Write it more simply")

    def close_bracket(self) -> None:
        if not self.accept(")"):
            raise self.unexpected("')'")

    def finish(self) -> None:
        if self.peek().kind != "end":
            raise self.unexpected("an operator")

    def unexpected(self, wanted: str) -> DesignError:
        token = self.peek()
        if token.kind == "word":
            return self.unknown_factor(token.text)
        return self.error(
            f"{wanted} should come {'at the end' if token.kind == 'end' else f'before {shortened(token.text)}'}"
        )

    def unknown_factor(self, name: str) -> DesignError:
        kind = "parameter" if self.what == "function" else "factor"
        return DesignError(f"In the {self.what} {shortened(self.text)}: {unknown(kind, name, self.names)}")

    def error(self, reason: str) -> DesignError:
        return DesignError(f"Cannot read the {self.what} {shortened(self.text)}: {reason}.")
