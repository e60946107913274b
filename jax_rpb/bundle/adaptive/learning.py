"""How a new cut changes eta, mu and the metric of `Adaptive`."""

import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.bundle import cuts
from jax_rpb.bundle.adaptive import (
    curvature,
    pace,
    pieces,
    proximity,
    stopping,
)
from jax_rpb.bundle.adaptive.descent import Outcome
from jax_rpb.bundle.adaptive.thresholds import Thresholds
from jax_rpb.bundle.metric import Dense, Subspace
from jax_rpb.bundle.model import Iterate
from jax_rpb.core.method import Context


def is_dilating(now: Iterate) -> Array:
    timed = now.memory.pace
    return jnp.asarray(isinstance(now.metric, Dense)) if timed is None else timed.dilates


def _mu_factor(now: Iterate, outcome: Outcome, piece: pieces.Piece, limits: Thresholds) -> Array:
    memory, dilates = now.memory, is_dilating(now)
    # Only what exceeds the noise and rounding may raise mu.
    gain = jnp.minimum(outcome.decrease + limits.doubt, 0) / outcome.predicted
    error = (outcome.error - limits.doubt) / outcome.predicted
    # Short steps prove nothing, so a check raises mu only after a gross overshoot.
    is_free = dilates & (memory.watch.passes < stopping.RESTART_PASS)
    after_null = proximity.factor_after_null(gain, error, memory.cancellation, is_free)
    tightening = proximity.tightening(gain, memory.cancellation / stopping.caution(memory.watch))
    after_null *= jnp.where(dilates, 1, tightening)
    factor = jnp.where(
        outcome.serious,
        proximity.factor_after_serious(outcome.gain, memory.nulls, dilates),
        jnp.where(outcome.usable, after_null, proximity.RETREAT),
    )
    scaling = proximity.factor_from_piece(piece.curvature / now.mu, piece.weight)
    factor *= jnp.where(dilates & outcome.usable & (is_free | (scaling < 1)), scaling, 1)
    return jnp.where(now.fresh, 1, proximity.keep_dual_solvable(factor, memory.cancellation))


def learn(
    now: Iterate, outcome: Outcome, slot: Array, limits: Thresholds, moves: Array, context: Context
) -> Iterate:
    """Adjust eta, mu and the metric to the new cut, and move the centre by (19)."""
    memory, bundle, slack = now.memory, now.bundle, limits.doubt
    errors, distances = cuts.errors_at(bundle, slot, outcome.decrease)
    apart = bundle.live & (distances > numerics.eps(errors) ** 0.5 * bundle.distances)
    eta = proximity.eta_at_trial(now.eta, errors + slack, distances, apart)
    is_short = context.slots <= context.domain.size
    piece = pieces.of_new_cut(
        bundle, slot, errors, distances, apart & (bundle.slots != slot), slack, is_short
    )
    mu = now.mu * _mu_factor(now, outcome, piece, limits)

    lesson = curvature.Lesson(
        slot=slot,
        step=outcome.offset,
        jump=now.unheld(outcome.subgradient - memory.aggregate),
        piece=piece,
        cancellation=memory.cancellation,
        serious=outcome.serious,
        counts=outcome.usable & ~now.fresh,
        dilates=is_dilating(now),
        is_short=is_short,
    )
    metric, squares, bundle = curvature.observe(now.metric, memory.squares, bundle, mu, lesson)
    bundle = cuts.recentre(bundle, slot, outcome.offset, outcome.decrease, moves)
    metric, squares, bundle, absorbed = curvature.apply(
        metric, squares, bundle, mu, now.units, lesson.dilates, context.domain
    )
    if isinstance(metric, Subspace) and memory.pace is not None and squares is not None:
        before = numerics.row(now.bundle.subgradients, now.bundle.centre_slot)
        bends, is_ending = outcome.offset * (outcome.subgradient - before), memory.watch.passes > 0
        rank, size = metric.basis.shape
        timed = pace.after_step(
            memory.pace, squares.seen, now.best_value, bends, is_ending, rank == size
        )
        memory = memory._replace(pace=timed)
    return now._replace(
        bundle=bundle,
        metric=metric,
        eta=eta / absorbed,
        mu=mu / absorbed,
        memory=memory._replace(
            squares=squares, nulls=jnp.where(moves | now.fresh, 0, memory.nulls + 1)
        ),
    )
