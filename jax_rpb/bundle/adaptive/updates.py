"""How a new cut changes eta, mu and the metric of `Adaptive`."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.bundle import cuts
from jax_rpb.bundle.adaptive import curvature, pieces, proximity, stopping, switching
from jax_rpb.bundle.adaptive.descent import Outcome
from jax_rpb.bundle.adaptive.thresholds import Thresholds, noise_on_step
from jax_rpb.bundle.metric import Dense, Subspace
from jax_rpb.bundle.model import Iterate
from jax_rpb.core.method import Context


def is_dilating(now: Iterate) -> Array:
    switch = now.memory.switch
    return jnp.asarray(isinstance(now.metric, Dense)) if switch is None else switch.dilates


def _mu_factor(now: Iterate, outcome: Outcome, piece: pieces.Piece, slack: Array) -> Array:
    memory, dilates = now.memory, is_dilating(now)
    # Only what exceeds the noise and rounding may raise mu.
    gain = jnp.minimum(outcome.decrease + slack, 0) / outcome.predicted
    error = (outcome.error - slack) / outcome.predicted
    # Short steps pass the stopping test anywhere, so a restart raises mu far less readily.
    restarted = stopping.has_restarted(memory.progress)
    readily = dilates & ~restarted
    after_null = proximity.factor_after_null(gain, error, memory.cancellation, readily)
    after_null *= jnp.where(dilates, 1, proximity.tightening(gain, memory.cancellation, restarted))
    factor = jnp.where(
        outcome.serious,
        proximity.factor_after_serious(outcome.gain, memory.nulls, dilates),
        jnp.where(outcome.usable, after_null, proximity.UNUSABLE_FACTOR),
    )
    scaling = proximity.factor_from_piece(piece.curvature / now.mu, piece.weight)
    factor *= jnp.where(dilates & outcome.usable & (readily | (scaling < 1)), scaling, 1)
    return jnp.where(
        now.fresh | outcome.repeats, 1, proximity.keep_dual_solvable(factor, memory.cancellation)
    )


def _switch(now: Iterate, outcome: Outcome) -> switching.Switch | None:
    """Before the centre's slot and the count of answers move on."""
    if not isinstance(now.metric, Subspace):
        return None
    memory, (rank, size) = now.memory, now.metric.basis.shape
    change = outcome.subgradient - numerics.row(now.bundle.subgradients, now.bundle.centre_slot)
    steps, is_ending = memory.squares.answers + 1, memory.progress.passes > 0
    return switching.after_step(
        memory.switch, steps, now.best_value, outcome.offset * change, is_ending, rank == size
    )


def _with_concavity(now: Iterate, fall: Array, thresholds: Thresholds, context: Context) -> Any:
    """The memory. Noisy values hide nonconvexity from eta, and fake it too, so slopes must tell."""
    memory, is_concave = now.memory, fall > 2 * noise_on_step(now, context).grad
    nonconvex = memory.perturbation.nonconvex | (is_concave & thresholds.is_noisy)
    memory = memory._replace(perturbation=memory.perturbation._replace(nonconvex=nonconvex))
    if memory.estimate is None:
        return memory
    concavity = jnp.maximum(memory.estimate.concavity, fall)
    return memory._replace(estimate=memory.estimate._replace(concavity=concavity))


def update(
    now: Iterate, outcome: Outcome, slot: Array, thresholds: Thresholds, context: Context
) -> Iterate:
    """Adjust eta, mu and the metric to the new cut, and move the centre by (19)."""
    memory, bundle, slack = now.memory, now.bundle, thresholds.value_error
    moves = outcome.serious | context.first
    errors, distances = cuts.errors_at(bundle, slot, outcome.decrease)
    apart = bundle.live & (distances > numerics.eps(errors) ** 0.5 * bundle.distances)
    eta = proximity.eta_at_trial(now.eta, bundle.lowered(errors + slack), distances, apart)
    is_short = context.slots <= context.domain.size
    partners = apart & (bundle.slots != slot)
    piece = pieces.of_new_cut(bundle, slot, errors, distances, partners, slack, is_short)
    if context.is_inexact:
        memory = _with_concavity(now, pieces.concavity(bundle, slot, partners), thresholds, context)
    mu = now.mu * _mu_factor(now, outcome, piece, slack)

    seen = curvature.Observation(
        slot=slot,
        step=outcome.offset,
        jump=now.free(outcome.subgradient - memory.aggregate),
        piece=piece,
        cancellation=memory.cancellation,
        serious=outcome.serious,
        counts=outcome.usable & ~now.fresh & ~outcome.repeats,
        dilates=is_dilating(now),
        is_short=is_short,
    )
    metric, squares, bundle = curvature.observe(now.metric, memory.squares, bundle, mu, seen)
    bundle = cuts.recentre(bundle, slot, outcome.offset, outcome.decrease, moves)
    metric, squares, bundle, absorbed = curvature.apply(
        metric, squares, bundle, mu, now.units, seen.dilates, context.domain
    )
    nulls = jnp.where(moves | now.fresh, 0, memory.nulls + 1)
    return now._replace(
        bundle=bundle,
        metric=metric,
        eta=eta / absorbed,
        mu=mu / absorbed,
        memory=memory._replace(squares=squares, nulls=nulls, switch=_switch(now, outcome)),
    )
