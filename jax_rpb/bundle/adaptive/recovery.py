"""The weights with which a success reports its payload: multipliers, or an inner solution.

The metric has high curvature across kinks, so the model's weights leave the slopes there
uncancelled. To the point that hardly matters. But what is left of a dual's slope is its primal
solution's violation.
"""

import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.bundle import bounded, cuts
from jax_rpb.bundle.adaptive.stopping import LAST_PASS
from jax_rpb.bundle.adaptive.thresholds import SIGNIFICANT
from jax_rpb.bundle.cuts import BoundMultipliers, Bundle
from jax_rpb.bundle.model import Candidate, Iterate
from jax_rpb.bundle.qp import reweighted
from jax_rpb.core import scales
from jax_rpb.core.method import Context
from jax_rpb.program.box import Box
from jax_rpb.solution import Certificate, Status, is_success, status_code

REMAINDER = 0.005  # times the root of the accuracy: the share of each slope that may be left
IMPROVEMENT = 0.9  # the share to which what is left must fall, to count
IDLE_REFINEMENTS = 100  # steps without one, and one more for each variable, before it ends


def _reweighted(now: Iterate, error_weight: Array) -> Bundle:
    """With weights that minimise |slopes|^2 / 2 + error_weight * error / threshold.

    The slopes are in balanced units, and relative to their size before they cancel.
    """
    bundle = now.bundle
    slopes = now.free(bundle.subgradients) * scales.balanced(now.units, now.memory.max_slopes)[None]
    slopes = numerics.ratio(slopes, bundle.weights @ jnp.max(jnp.abs(slopes), axis=1))
    errors = bundle.lowered(jnp.abs(bundle.errors)) + now.eta * bundle.distances
    errors = numerics.ratio(errors, now.memory.progress.threshold) * error_weight
    weights = reweighted(slopes @ slopes.T, errors, bundle.live, bundle.weights)
    return bundle._replace(weights=weights)


def _bound_multipliers(now: Iterate, bundle: Bundle, box: Box | None) -> BoundMultipliers | None:
    """For new weights, with the bounds that are active now."""
    if now.bound_multipliers is None or box is None:
        return None
    normal = -bundle.weights @ bundle.subgradients
    normal = jnp.where(normal * now.bound_multipliers.normal > 0, normal, 0)
    steps = Box(*(side - now.centre for side in box))
    return BoundMultipliers(normal, bounded.slack(steps, normal))


def candidate(now: Iterate, context: Context) -> Candidate:
    """For a success that has no inner solution to refine."""
    certificate = cuts.certificate(now.bundle, now.bound_multipliers)
    payloads = now.bundle.payloads
    payload = None if payloads is None else cuts.payload(_reweighted(now, context.accuracy))
    return Candidate(now.centre, now.value, now.status, certificate, payload)


def _closest(now: Iterate, allowed: Array, box: Box | None) -> tuple[Candidate, Array]:
    """By the model's weights or by new ones, and whether it leaves more than is `allowed`."""

    def weighed(
        bundle: Bundle, bounds: BoundMultipliers | None
    ) -> tuple[Certificate, Array, Array]:
        left = bundle.weights @ bundle.subgradients + (0 if bounds is None else bounds.normal)
        loose = jnp.max(jnp.abs(numerics.ratio(left, now.memory.max_slopes))) > allowed
        return cuts.certificate(bundle, bounds), bundle.weights, loose

    bundle = _reweighted(now, allowed**2)
    new = weighed(bundle, _bound_multipliers(now, bundle, box))
    own = weighed(now.bundle, now.bound_multipliers)
    is_better = (new[0].subgradient_norm < own[0].subgradient_norm) & _has_small_error(new[0], now)
    certificate, weights, loose = numerics.select(is_better, new, own)
    payload = cuts.payload(bundle._replace(weights=weights))
    return Candidate(now.centre, now.value, now.status, certificate, payload), loose


def _has_small_error(certificate: Certificate, now: Iterate) -> Array:
    return certificate.error <= SIGNIFICANT * now.memory.progress.threshold


def is_due(now: Iterate) -> Array:
    assert now.candidate is not None
    return is_success(now.status) | is_success(now.candidate.status)


def refine(now: Iterate, context: Context) -> Iterate:
    """Delay a success while longer steps make the slopes cancel more closely.

    Rounding undoes that in the end, so the candidate keeps the closest. It is dropped after a
    significant decrease or a wrong subgradient.
    """
    best, progress = now.candidate, now.memory.progress
    assert best is not None
    is_new = ~is_success(best.status)
    found, loose = _closest(now, REMAINDER * jnp.sqrt(context.accuracy), context.box)
    found = found._replace(status=jnp.where(is_new, now.status, best.status))
    improves = found.certificate.subgradient_norm < IMPROVEMENT * best.certificate.subgradient_norm
    taken = is_new | ((improves | ~loose) & _has_small_error(found.certificate, now))
    is_idle = progress.idle_steps > IDLE_REFINEMENTS + context.domain.size
    ends = (taken & ~loose) | (~taken & is_idle) | ~jnp.isfinite(now.predicted_decrease)

    delayed = progress._replace(
        passes=jnp.full_like(progress.passes, LAST_PASS),
        idle_steps=jnp.where(taken, 0, progress.idle_steps),
        failed_restarts=jnp.zeros_like(progress.failed_restarts),
    )
    running = status_code(Status.RUNNING)
    refined = now._replace(
        fresh=jnp.zeros_like(now.fresh),
        status=jnp.where(ends, found.status, running),
        candidate=numerics.select(taken, found, best),
        memory=now.memory._replace(progress=delayed),
    )
    drops = ~is_new & ((progress.idle_steps == 0) | (now.memory.check.failures > 0))
    return numerics.select(drops, now._replace(candidate=best._replace(status=running)), refined)
