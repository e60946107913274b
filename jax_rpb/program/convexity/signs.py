"""The signs that the entries of an array may have, as formulas in facts about the data."""

import enum
import functools
import operator
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

from jax_rpb.program.kinks.nodes import Node, Sign

MOST_TERMS = 64  # in a formula, past which it is taken to hold


class About(enum.Enum):
    DATA = enum.auto()
    MATRIX = enum.auto()  # data, of which no sign is to be expected
    BOUNDS = enum.auto()  # the node is a selection of x
    HESSIAN = enum.auto()  # the eigenvalues of the node's quadratic part
    LIMITS = enum.auto()  # a positive sign is an upper limit that is finite, and a negative a lower


class Fact(NamedTuple):
    """Some entry lies on this side of `level`."""

    about: About
    node: Node
    sign: int
    level: float = 0.0
    span: tuple[int, int] = (0, 0)  # of the limits


@dataclass(frozen=True)
class Maybe:
    """It is ruled out unless all the facts in one of these terms hold."""

    terms: frozenset[frozenset[Fact]]

    def __or__(self, other: "Maybe") -> "Maybe":
        if not (self.terms and other.terms) or self is other:
            return self if self.terms else other
        return _simplest(self.terms | other.terms)

    def __and__(self, other: "Maybe") -> "Maybe":
        return _simplest({a | b for a in self.terms for b in other.terms})

    @property
    def facts(self) -> set[Fact]:
        return set[Fact]().union(*self.terms)

    def given(self, holds: Callable[[Fact], Any]) -> Any:
        """`holds` gives bools, or arrays of them."""
        each = (functools.reduce(operator.and_, map(holds, term), True) for term in self.terms)
        return functools.reduce(operator.or_, each, False)


NEVER, ALWAYS = Maybe(frozenset()), Maybe(frozenset({frozenset()}))


def _simplest(terms: Any) -> Maybe:
    if frozenset() in terms or len(terms) > MOST_TERMS**2:
        return ALWAYS
    kept = frozenset(term for term in terms if not any(other < term for other in terms))
    return Maybe(kept) if len(kept) <= MOST_TERMS else ALWAYS


def if_so(fact: Fact) -> Maybe:
    return Maybe(frozenset({frozenset({fact})}))


@dataclass(frozen=True)
class Signs:
    """They add and multiply as numbers of those signs would."""

    positive: Maybe
    negative: Maybe

    def __add__(self, other: "Signs") -> "Signs":
        return Signs(self.positive | other.positive, self.negative | other.negative)

    def __neg__(self) -> "Signs":
        return Signs(self.negative, self.positive)

    def __mul__(self, other: "Signs") -> "Signs":
        same = (self.positive & other.positive) | (self.negative & other.negative)
        return Signs(same, (self.positive & other.negative) | (self.negative & other.positive))


ZERO, POSITIVE, ANY = Signs(NEVER, NEVER), Signs(ALWAYS, NEVER), Signs(ALWAYS, ALWAYS)


def any_if(doubt: Maybe) -> Signs:
    return Signs(doubt, doubt)


def total(signs: Iterable[Signs]) -> Signs:
    return sum(signs, ZERO)


def product(signs: Iterable[Signs]) -> Signs:
    return functools.reduce(operator.mul, signs, POSITIVE)


def of_number(number: float) -> Signs:
    return Signs(ALWAYS if number > 0 else NEVER, ALWAYS if number < 0 else NEVER)


def from_facts(about: About, node: Node, level: float = 0.0) -> Signs:
    return Signs(*(if_so(Fact(about, node, sign, level)) for sign in (1, -1)))


def of_data(node: Node, level: float = 0.0, about: About = About.DATA) -> Signs:
    """Of what does not depend on x, less `level`. Only what the program does not show is a fact."""
    if node.number is not None:
        return of_number(node.number - level)
    if node.is_inexact and not node.is_real:
        return ANY
    if level == 0 and node.sign > Sign.UNKNOWN:
        return POSITIVE
    if level == 0 and node.is_real and node.op == "neg":
        return -of_data(node.inputs[0], 0, about)
    is_multiple = node.op in ("mul", "div") and any(a.number is not None for a in node.inputs)
    if level == 0 and node.is_real and is_multiple:
        return product(of_data(operand, 0, about) for operand in node.inputs)
    return from_facts(about, node, level)
