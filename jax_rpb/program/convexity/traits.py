"""What is known of a value as a function of x, and how that passes through an operation."""

import enum
from collections.abc import Callable
from typing import NamedTuple

from jax_rpb.program.convexity import signs
from jax_rpb.program.convexity.signs import ALWAYS, ANY, POSITIVE, ZERO, Maybe, Signs
from jax_rpb.program.kinks.nodes import Node


class Quadratic(enum.IntEnum):
    """The terms of degree 2 that a sum holds."""

    NONE = 0
    SQUARES = 1
    PRODUCTS = 2  # whose curvature is not counted yet, since only their Hessian shows it


class Traits(NamedTuple):
    """Of all the entries of an array."""

    value: Signs
    curvature: Signs  # it is convex if none is negative, and affine if there is none
    log_bends_down: Maybe = ALWAYS  # its logarithm is not convex, or does not exist
    quadratic: Quadratic = Quadratic.NONE
    is_partial: bool = False  # it may be NaN outside some domain

    @property
    def is_affine(self) -> bool:
        return self.curvature == ZERO and not self.quadratic

    def times(self, weights: Signs) -> "Traits":
        doubt = self.log_bends_down | weights.negative
        return Traits(weights * self.value, weights * self.curvature, doubt, self.quadratic)

    def unless(self, doubt: Maybe) -> "Traits":
        more = signs.any_if(doubt)
        return self._replace(
            curvature=self.curvature + more, log_bends_down=self.log_bends_down | doubt
        )


UNKNOWN = Traits(ANY, ANY, is_partial=True)


class Rule(NamedTuple):
    """A node as a function of some others."""

    operands: tuple[Node, ...]
    combine: Callable[..., Traits]
    is_linear: bool = False  # they are its own inputs, and their products can be summed on


def of_data(node: Node) -> Traits:
    value = signs.of_data(node)
    return Traits(value, ZERO, value.negative)


def summed(*terms: Traits) -> Traits:
    doubt = signs.total(signs.any_if(term.log_bends_down) for term in terms).positive
    value, curvature = (signs.total(term[k] for term in terms) for k in (0, 1))  # type: ignore[misc]
    quadratic = max(term.quadratic for term in terms)
    return Traits(value, curvature, doubt, quadratic, any(term.is_partial for term in terms))


def composed(value: Signs, curvature: Signs, slope: Signs, inner: Traits) -> Traits:
    """`h(g)`, whose second derivative is `h'' g'^2 + h' g''`. The signs are those of `h`."""
    return Traits(value, curvature + slope * inner.curvature)


def extreme(sign: Signs, *entries: Traits) -> Traits:
    """Their maximum if `sign` is positive, and their minimum if it is negative."""
    inner = summed(*entries)
    return composed(inner.value, sign, POSITIVE, inner)


def within_domain(result: Traits, inner: Traits) -> Traits:
    """For a function that is NaN below 0, so that its domain must be a convex set."""
    is_partial = bool(inner.value.negative.terms)
    return result.unless(inner.value.negative & inner.curvature.positive)._replace(
        is_partial=is_partial
    )


def power(inner: Traits, p: float) -> Traits:
    own, slope = signs.of_number(p * (p - 1)), signs.of_number(p)
    if p % 1:
        return within_domain(composed(POSITIVE, own, slope, inner), inner)
    value, other = (inner.value, POSITIVE) if p % 2 else (POSITIVE, inner.value)
    found = composed(value, own * value, slope * other, inner)
    return found.unless(inner.value.positive & inner.value.negative) if p < 0 else found


def logarithm(inner: Traits, value: Signs = ANY) -> Traits:
    """It is concave by composition, or convex as that of a sum of exponentials is."""
    found = within_domain(composed(value, -POSITIVE, POSITIVE, inner), inner)
    is_exponential = inner.log_bends_down != ALWAYS
    upwards = ALWAYS if is_exponential else found.curvature.positive
    return found._replace(curvature=Signs(upwards, found.curvature.negative & inner.log_bends_down))
