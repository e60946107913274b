"""Bounds on an oracle's errors, from its answers at equally spaced points on a line.

As in Moré and Wild's ECnoise (2011), differences remove what is smooth. But a kink survives them,
so a value counts only as far as the slopes at both ends of its segment fail to explain it. A wrong
subgradient fails too, but mostly to one side, and leaves the values themselves smooth or convex.
So noise must show to both sides, with the slopes and without them.

An error that is smooth over a long way hides behind the kinks and the curvature there. It shows as
a small bias in the slopes which, unlike a wrong subgradient's, both rises and falls along the line.
So the longest line has its points in close pairs, each of which measures that bias.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.core.method import Answer, Context

POINTS = 8
SHORTEST, SHORTEST_ROUNDINGS = 1e-12, 8.0  # spacing, in the variables' sizes
# Spacings from the centre to the shortest line, which must be clear of the kinks that meet there.
CLEARANCE = 100.0
# Bounds, in standard deviations. A uniform error reaches 1.7, and one in a ball 1 to 1.7.
VALUE_BOUND, GRAD_BOUND = 2.0, 1.5
SLOPES_MARGIN = 4.0  # by which the values alone may show less noise than they do with the slopes
NOTICEABLE = 0.02  # of the root mean square: an error that counts towards a side
DISTINCT = 0.07  # of their standard deviation: subgradients that are closer are the same
LONGEST = 2e-2  # spacing. A line with any more has pairs of points, this far apart
CLOSEST_PAIR, PAIR_ROUNDINGS = 1e-6, 3.0  # in the variables' sizes; and times the root of eps
LARGEST_BIAS = 0.3  # of the slopes
BIAS_CHANGE = 0.2  # of the largest bias, by which it must rise and fall


class Line(NamedTuple):
    points: Array  # so far
    start: Array
    step: Array
    closeness: Array  # of every other point to the one before it, in steps
    point: Array  # the latest
    subgradients: Array  # (2, n) the latest two
    values: Array  # (POINTS,)
    # For the segment that ends at each point:
    excesses: Array  # the change in value that its slopes do not explain
    turns: Array  # the change in the slope along the line
    changes: Array  # (POINTS, 3) of the subgradient: over one segment, over two, and of the change


def no_line(like: Array) -> Line:
    zeros, each = jnp.zeros_like(like), jnp.zeros(POINTS, like.dtype)
    pair, changes = jnp.stack([zeros, zeros]), jnp.zeros((POINTS, 3), like.dtype)
    count = jnp.zeros((), jnp.int32)
    return Line(count, zeros, zeros, each[0], zeros, pair, each, each, each, changes)


def least_spacing(context: Context) -> float:
    return max(SHORTEST, SHORTEST_ROUNDINGS * context.layout.eps)


def begun(old: Line, centre: Array, sizes: Array, spacing: Array, context: Context) -> Line:
    """In a pseudo-random direction that stays within any bounds. A `spacing` of 0 is the least."""
    closest = max(CLOSEST_PAIR, PAIR_ROUNDINGS * context.layout.eps**0.5)
    closeness = jnp.where(spacing > LONGEST, closest / (LONGEST / 2), jnp.ones_like(spacing))
    spacing = jnp.where(spacing > LONGEST, LONGEST / 2, spacing)
    step = jnp.maximum(spacing, least_spacing(context)) * sizes
    step *= context.domain.direction(context.nfev)
    first = jnp.where(spacing > 0, 1, CLEARANCE).astype(step.dtype)
    step = (context.domain.beside(centre, (first + POINTS) * step) - centre) / (first + POINTS)
    return old._replace(
        points=0 * old.points,
        excesses=jnp.zeros_like(old.excesses),
        start=centre + first * step,
        step=step,
        closeness=closeness,
    )


def next_point(line: Line, context: Context) -> Array:
    steps = line.points - line.points % 2 * (1 - line.closeness)
    return context.domain.allowed(line.start + steps * line.step)


def unexplained(rise: Array, one: Array, other: Array) -> Array:
    """The part of a rise that lies outside the two that the slopes at its ends predict."""
    return rise - jnp.clip(rise, jnp.minimum(one, other), jnp.maximum(one, other))


def with_point(line: Line, point: Array, answer: Answer) -> Line:
    new, (last, before), offset = answer.subgradient, line.subgradients, point - line.point
    rise = answer.value - numerics.row(line.values, jnp.maximum(line.points - 1, 0))
    changes = jnp.stack([*map(numerics.norm, (new - last, new - before, new - 2 * last + before))])
    at = jnp.arange(POINTS, dtype=jnp.int32) == line.points
    return line._replace(
        points=line.points + 1,
        point=point,
        subgradients=jnp.stack([new, last]),
        values=jnp.where(at, answer.value, line.values),
        excesses=jnp.where(at, unexplained(rise, last @ offset, new @ offset), line.excesses),
        turns=jnp.where(at, (new - last) @ offset, line.turns),
        changes=jnp.where(at[:, None], changes[None], line.changes),
    )


def begins_exactly(line: Line, value: Array, grad: Array) -> Array:
    """Whether it has two or three points so far, which show no more than these errors."""
    change = jnp.where(line.points == 2, line.changes[1, 0], line.changes[2, 2])
    return (line.points // 2 == 1) & (largest_excess(line) <= value) & (change <= grad)


def begins_with_a_bias(line: Line) -> Array:
    """Whether its first two segments, which are all so far, have the same excess."""
    first, second = line.excesses[1:3]
    return (line.points == 3) & (jnp.abs(second - first) < NOTICEABLE * jnp.abs(first))


def largest_excess(line: Line) -> Array:
    return jnp.max(jnp.abs(line.excesses[1:]))


def _root_mean_square(errors: Array) -> Array:
    return numerics.norm(errors) / len(errors) ** 0.5


def _has_both_signs(errors: Array) -> Array:
    """Twice each, which one jump in the loss does not bring about."""
    least = NOTICEABLE * _root_mean_square(errors)
    return jnp.minimum(jnp.sum(errors > least), jnp.sum(errors < -least)) >= 2


def from_values(values: Array) -> Array:
    """A bound on their errors, where the line is too short for a kink or curvature."""
    bends = jnp.diff(values, 2)
    found = VALUE_BOUND * _root_mean_square(bends) / 6**0.5
    return jnp.where(_has_both_signs(bends) & jnp.isfinite(found), found, 0)


def _from_pairs(line: Line, size: Array | int) -> Array:
    """Both bounds. A bias adds up over about a step, and the line meets a share of it."""
    biases = line.excesses[1::2]
    largest, changes = jnp.max(jnp.abs(biases)), jnp.diff(biases)
    wavers = jnp.minimum(jnp.max(changes), -jnp.min(changes)) > BIAS_CHANGE * largest
    slopes = jnp.max(jnp.abs(line.subgradients), axis=0) @ jnp.abs(line.step) * line.closeness
    value = largest / line.closeness
    grad = numerics.ratio(value * size**0.5, numerics.norm(line.step))
    return jnp.stack([value, grad]) * (wavers & (largest < LARGEST_BIAS * slopes))


def bounds(line: Line, is_long: Array, known: Array, size: Array | int) -> Array:
    """On the errors of the values and of the subgradients. Each is 0 unless the line shows it.

    A difference of two values is `known` to be off by so much already.
    """
    excesses, bends = line.excesses[1:], jnp.diff(line.values, 2)
    # Differences of independent errors have 2 and 6 times their variance, half of it to each side.
    one_side = jnp.minimum(*(_root_mean_square(jnp.maximum(b, 0)) for b in (bends, -bends)))
    value = jnp.minimum(_root_mean_square(excesses) / 2**0.5, SLOPES_MARGIN * one_side / 3**0.5)
    is_rough = _has_both_signs(excesses)

    grad = _root_mean_square(line.changes[2:, 2]) / 6**0.5
    # A subgradient that is wrong now and then takes two values: of any three, two are the same.
    distances = jnp.concatenate([line.changes[1:, 0], line.changes[2:, 1]])
    repeats = jnp.sum(distances <= DISTINCT * grad) >= (POINTS - 2) // 2
    wavers = ~repeats & _has_both_signs(line.turns[1:]) & (is_rough | ~is_long)
    found = jnp.stack([VALUE_BOUND * value * is_rough, GRAD_BOUND * grad * wavers])
    paired = _from_pairs(line, size) * (jnp.min(jnp.abs(line.excesses[1::2])) > known)
    found = jnp.where(line.closeness < 1, paired, found)
    return jnp.where(jnp.isfinite(found) & (line.points == POINTS), found, 0)
