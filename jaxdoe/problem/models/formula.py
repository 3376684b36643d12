"""Model formulas, in Wilkinson's notation.

General formula libraries read `a^2` as `a`, and need backticks around most real names, hence this small parser.
"""

from collections.abc import Iterable, Sequence
from typing import TypeAlias

from jaxdoe.problem.region.tokens import Tokens

Term: TypeAlias = tuple[str, ...]  # sorted factor names, one for each power; () is the intercept

NO_INTERCEPT: Term = ("",)  # no factor has that name
NEIGHBOURS = "\0"  # first in a term that is summed over a unit's neighbours
NEIGHBOURS_WORDS = ("neighbours", "neighbors")
MAX_TERMS = 50_000
MAX_POWER = 20


def parse_formula(
    text: str,
    names: Iterable[str],
    components: Sequence[str] = (),
    first: Iterable[Term] = (),
    covariates: Sequence[str] = (),
) -> list[Term]:
    """The terms of a formula, without the intercept. It may be removed only where a mixture spans it anyway.

    The formula adds to the terms that come `first`, and may remove some of them.
    """
    tokens = Tokens("formula", text, names, functions=["I", *NEIGHBOURS_WORDS], covariates=covariates)
    if tokens.peek().kind == "word" and tokens.tokens[1] == ("symbol", "~"):
        tokens.take()  # the response
    tokens.accept("~")
    terms = _sum(tokens, [tuple(sorted(term)) for term in first])
    tokens.finish()
    if NO_INTERCEPT in terms and not (components and all((name,) in terms for name in components)):
        raise tokens.error("the intercept is always fitted, so it cannot be removed. Leave out the 0 or the -1")
    return [term for term in terms if term not in ((), NO_INTERCEPT)]


def _sum(tokens: Tokens, first: Iterable[Term] = ()) -> list[Term]:
    terms = list(first)
    sign = tokens.accept("+", "-") or "+"
    while sign:
        if tokens.depth == 0 and tokens.peek() == ("number", "0" if sign == "+" else "1"):
            tokens.take()
            terms.append(NO_INTERCEPT)
        elif sign == "+":
            terms = _distinct(tokens, terms + _crossing(tokens))
        elif () in (removed := set(_crossing(tokens))):
            raise tokens.error("the intercept is always fitted, so it cannot be removed")
        else:
            terms = [term for term in terms if term not in removed]
        sign = tokens.accept("+", "-") or ""
    return terms


def _crossing(tokens: Tokens) -> list[Term]:
    terms = _interaction(tokens)
    while tokens.accept("*"):
        others = _interaction(tokens)
        terms = _distinct(tokens, terms + others + _products(tokens, terms, others))
    return terms


def _interaction(tokens: Tokens) -> list[Term]:
    terms = _power(tokens)
    while tokens.accept(":"):
        terms = _products(tokens, terms, _power(tokens))
    return terms


def _power(tokens: Tokens) -> list[Term]:
    """A power of one term is that power. A power of a sum is its interactions up to that order."""
    is_everything, terms = tokens.peek() == ("symbol", "."), _atom(tokens)
    if (power := _exponent(tokens)) > 1:
        _refuse_neighbours(tokens, terms)
    if len(terms) == 1 and not is_everything:
        return [_raised(tokens, terms[0], power)]
    crossed = terms
    for _ in range(power - 1):
        unions = (left + tuple(name for name in right if name not in left) for left in crossed for right in terms)
        crossed = _distinct(tokens, (tuple(sorted(union)) for union in unions))
    return _distinct(tokens, terms + crossed)


def _atom(tokens: Tokens) -> list[Term]:
    token = tokens.peek()
    if token.kind == "factor":
        return [(tokens.take().text,)]
    if token == ("number", "1"):
        tokens.take()
        return [()]
    if tokens.accept("."):
        return [(name,) for name in tokens.factors]
    literal = tokens.accept("I")
    is_of_neighbours = not literal and tokens.accept(*NEIGHBOURS_WORDS)
    if not tokens.accept("("):
        raise tokens.unexpected("a factor")
    tokens.descend()
    terms = [_monomial(tokens)] if literal else _sum(tokens)
    tokens.close_bracket()
    tokens.depth -= 1
    if not is_of_neighbours:
        return terms
    if any(not term or not set(term) <= set(tokens.factors) for term in terms):
        raise tokens.error("neighbours takes only terms in the factors, as in neighbours(offer)")
    return [(NEIGHBOURS, *term) for term in terms]


def _refuse_neighbours(tokens: Tokens, terms: list[Term]) -> None:
    if any(NEIGHBOURS in term for term in terms):
        raise tokens.error("neighbours(...) can only be added. Put any product inside it, as in neighbours(a:b)")


def _monomial(tokens: Tokens) -> Term:
    """The inside of I(...), which is a product of powers."""
    term: Term = ()
    while not term or tokens.accept("*"):
        if tokens.peek().kind != "factor":
            raise tokens.unexpected("a factor")
        term += (tokens.take().text,) * _exponent(tokens)
    return _raised(tokens, term, 1)


def _exponent(tokens: Tokens) -> int:
    if not tokens.accept("**", "^"):
        return 1
    text = tokens.take().text
    if text not in map(str, range(1, MAX_POWER + 1)):
        raise tokens.error(f"a power must be a whole number from 1 to {MAX_POWER}")
    return int(text)


def _raised(tokens: Tokens, term: Term, power: int) -> Term:
    if len(term) * power > MAX_POWER:
        raise tokens.error(f"a term's degree can be at most {MAX_POWER}")
    return tuple(sorted(term * power))


def _products(tokens: Tokens, lefts: list[Term], rights: list[Term]) -> list[Term]:
    _refuse_neighbours(tokens, lefts + rights)
    # Some read a:a as a and some as its square, so neither is guessed.
    for name in {name for term in lefts for name in term} & {name for term in rights for name in term}:
        raise tokens.error(f"{name!r} is on both sides of a product. For its square, write {name}^2")
    return _distinct(tokens, (tuple(sorted(left + right)) for left in lefts for right in rights))


def _distinct(tokens: Tokens, terms: Iterable[Term]) -> list[Term]:
    distinct: dict[Term, None] = {}
    for term in terms:
        distinct[term] = None
        if len(distinct) > MAX_TERMS:
            raise tokens.error(f"it has more than {MAX_TERMS:,} terms. Use a lower order")
    return list(distinct)
