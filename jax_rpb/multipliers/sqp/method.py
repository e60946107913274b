"""The order of one step of `SQP`: Han and Powell's method, with a damped BFGS matrix.

It is quick where it works, and gives up at any trouble, as `STALLED`, for the penalty's stages.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.core import bfgs
from jax_rpb.core.method import Answer, Context, Method, Outputs, options
from jax_rpb.core.scales import from_start
from jax_rpb.multipliers.sqp import program, stopping
from jax_rpb.multipliers.sqp.iterate import Iterate, Linear, first_iterate
from jax_rpb.program.box import Box
from jax_rpb.program.layout import Layout
from jax_rpb.program.oracle import Oracle, Parameters
from jax_rpb.solution import Status, first_status

DEFAULT_TOL, LEAST_TOL = 1e-9, 8.0  # the second in roundings
MERIT_DECREASE = 0.01  # of the predicted decrease
LEAST_STEP_SHARE = 1e-8  # share of a step
DAMPING = 0.2  # Powell's: the least share of its curvature that a step leaves along itself
WEIGHT_MARGIN = 1.2  # of a weight over its multiplier
ASYMMETRY = 0.1  # of the first matrix, so that variables which start alike can part
NEARBY = 0.25  # of the variables' sizes
TOLERATED_VIOLATION = 0.01  # of a constraint's scale: a lower merit makes up for so much violation
LARGEST_VIOLATION = 3.0  # scales, by which a step may violate a constraint
EVALUATIONS = (200, 10)  # a + b n, after which it gives up


@options("count")
@dataclass(frozen=True)
class SQP(Method[Iterate]):
    """For an oracle whose aux has the `values` and `limits` of `count` constraints."""

    count: int

    _reads_the_loss = _takes_limits = True

    @staticmethod
    def _evaluate(oracle: Oracle, x: Array, parameters: Parameters, *question: object) -> Outputs:
        def all_values(x: Array) -> tuple[Array, Outputs]:
            value, found = oracle.loss(x, parameters)
            return jnp.append(found.values, value.astype(x.dtype)), (value, found)

        slopes, (value, found) = jax.jacrev(all_values, has_aux=True)(x)
        return value, slopes[-1], found, found.values, slopes[:-1], found.limits

    def _default_tol(self, eps: float) -> float:
        return max(DEFAULT_TOL, LEAST_TOL * eps)

    def _slots(self, layout: Layout) -> int:
        return 1

    def _start(self, x0: Array, slots: int) -> Iterate:
        return first_iterate(x0, self.count)

    def _bounded(self, first: Iterate) -> Iterate:
        return first

    def _payload(self, now: Iterate) -> Array:
        return now.multipliers

    def _advance(self, now: Iterate, answer: Answer, context: Context) -> Iterate:
        there = Linear(answer.value, answer.subgradient, *answer.details)
        is_finite = answer.finite & jnp.isfinite(jnp.sum(there.values) + jnp.sum(there.jacobian))
        rise = there.merit(now.weights) - now.at_centre.merit(now.weights)
        wanted = (
            stopping.rounding(now, context) - MERIT_DECREASE * now.share * now.predicted_decrease
        )
        # Far from the constraints, the merit may fall without end.
        is_near = jnp.all(there.violations <= LARGEST_VIOLATION * now.scales)
        moves = is_finite & ~now.is_test & (context.first | ((rise <= wanted) & is_near))
        confirmed = now.is_test & is_finite & stopping.is_confirmed(now, there, context)
        fails = ~moves & (now.is_test | context.first | (now.share < LEAST_STEP_SHARE))
        fails |= there.limits.is_empty  # traced limits that admit no number, such as NaN
        fails |= context.nfev > EVALUATIONS[0] + EVALUATIONS[1] * now.centre.size

        after = numerics.when(moves, lambda now: _moved(now, there, context), now)
        after = numerics.select(moves | now.is_test, after, _shortened(now, rise, context))
        status = first_status(
            (confirmed, Status.CONVERGED), (fails, Status.STALLED), otherwise=after.status
        )
        return after._replace(status=status, unstarted=jnp.zeros((), bool))


def _shortened(now: Iterate, rise: Array, context: Context) -> Iterate:
    """To the minimum of the parabola through the merits."""
    predicted = now.share * now.predicted_decrease
    share = now.share * jnp.clip(numerics.ratio(predicted / 2, rise + predicted), 0.1, 0.5)
    return now._replace(
        share=share, trial=context.domain.allowed(now.centre + share * (now.target - now.centre))
    )


def _started(now: Iterate, there: Linear, context: Context) -> Iterate:
    """The first step is about as long as x0 is large."""
    sizes = from_start(now.centre, there.value, there.gradient, context.domain)
    slope = numerics.norm(sizes * there.gradient)
    slope = jnp.where(slope > 0, slope, jnp.where(there.value == 0, 1, jnp.abs(there.value)))
    uneven = 1 + ASYMMETRY * context.domain.direction(0)
    factor = jnp.diag(uneven * sizes / jnp.sqrt(slope))
    scales = jnp.abs(there.jacobian) @ sizes + there.violations
    return now._replace(units=sizes, factor=factor, scales=jnp.where(scales > 0, scales, 1))


def _learnt(now: Iterate, there: Linear) -> Iterate:
    change = there.slopes(now.multipliers) - now.at_centre.slopes(now.multipliers)
    length = now.share * numerics.norm(now.offset)
    unit = numerics.ratio(now.share * now.offset, length)
    along, across = bfgs.damped(unit, numerics.ratio(change @ now.factor, length), DAMPING)
    factor = now.factor + jnp.outer(now.factor @ unit, bfgs.factor_update(unit, along, across))
    distance = jnp.max(jnp.abs(now.trial - now.centre) / now.sizes_at(now.centre))
    # Only a short step tells of the curvature at its end, and that fades with the distance.
    slope_changes = jnp.maximum(now.slope_changes, numerics.ratio(jnp.abs(change), distance))
    slope_changes *= jnp.maximum(1 - distance / NEARBY, 0)
    return now._replace(factor=factor, slope_changes=slope_changes)


def _proposed(now: Iterate, context: Context) -> tuple[Iterate, Array]:
    """Also gives whether the quadratic program had a solution."""
    here, box, count = now.at_centre, context.box, len(now.multipliers)
    rows, limits = here.jacobian @ now.factor, [side - here.values for side in here.limits]
    rounding, warm = stopping.constraint_rounding(now, context), now.multipliers
    if box is not None:
        rows = jnp.concatenate([rows, now.factor])
        limits = [
            jnp.append(limit, side - now.centre) for limit, side in zip(limits, box, strict=True)
        ]
        rounding = jnp.append(rounding, context.layout.eps * jnp.abs(now.centre))
        warm = jnp.append(warm, now.normal)
    step = program.solve(here.gradient @ now.factor, rows, Box(*limits), rounding, warm)
    multipliers, target = step.multipliers[:count], now.centre + now.factor @ step.offset
    if box is not None:
        normal = step.multipliers[count:]
        target = jnp.where(normal > 0, box.upper, jnp.where(normal < 0, box.lower, target))
        now = now._replace(normal=normal)
    needed = WEIGHT_MARGIN * jnp.abs(multipliers)
    weights = jnp.maximum(needed, (now.weights + needed) / 2)
    target = context.domain.allowed(target)
    return now._replace(
        offset=step.offset,
        target=target,
        trial=target,
        share=jnp.ones_like(now.share),
        multipliers=multipliers,
        weights=weights,
        predicted_decrease=jnp.maximum(
            weights @ here.violations - here.gradient @ (target - now.centre), 0
        ),
        max_slopes=jnp.maximum(now.max_slopes, here.terms(multipliers)),
    ), step.is_solved


def _moved(now: Iterate, there: Linear, context: Context) -> Iterate:
    is_still = ~context.first & jnp.all(now.trial == now.centre)
    now = numerics.select(context.first, _started(now, there, context), _learnt(now, there))
    now = now._replace(
        centre=now.trial,
        value=there.value,
        at_centre=there,
        highest=jnp.maximum(now.highest, there.value),
    )
    now, is_solved = _proposed(now, context)
    now, passes = stopping.tested(now, context)
    scales = jnp.abs(there.jacobian) @ now.sizes_at(now.centre)
    is_close = jnp.all(there.violations <= TOLERATED_VIOLATION * scales)
    now = now._replace(scales=jnp.maximum(now.scales, jnp.where(is_close, scales, 0)))
    violation = jnp.max(there.violations / now.scales)
    is_best = passes | (violation <= jnp.maximum(now.violation, TOLERATED_VIOLATION))
    kept = now._replace(best=now.centre, best_value=now.value, violation=violation)
    diverges = numerics.has_diverged(now.centre, numerics.size_of(now.start))
    return numerics.select(is_best, kept, now)._replace(
        serious=is_best & ~context.first,
        is_test=passes,
        trial=jnp.where(passes, stopping.test_point(now, context), now.trial),
        status=first_status((diverges | ~is_solved | (is_still & ~passes), Status.STALLED)),
    )
