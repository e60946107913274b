"""The weights with which a success reports its payload: multipliers, or an inner solution.

The metric is stiff across kinks, so the model's weights leave the slopes there uncancelled. To the
point that hardly matters. But what is left of a dual's slope is its primal solution's violation.
"""

import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.bundle import bounded, cuts
from jax_rpb.bundle.adaptive.stopping import LAST_PASS
from jax_rpb.bundle.adaptive.thresholds import REAL_DECREASE
from jax_rpb.bundle.cuts import Bundle, Reaction
from jax_rpb.bundle.model import Claim, Iterate
from jax_rpb.bundle.qp import reweighted
from jax_rpb.core import scales
from jax_rpb.core.method import Context
from jax_rpb.program.box import Box
from jax_rpb.solution import Certificate, Status, is_success, status_code

REMAINDER = 0.005  # times the root of the accuracy: the share of each slope that may be left
GAIN = 0.9  # the share to which what is left must fall, to count
PATIENCE = 100  # steps without such a gain, and one more for each variable


def _cancelled(now: Iterate, worth: Array) -> Bundle:
    """With weights that cancel the slopes in the variables' own sizes.

    An error at the threshold is `worth` so much of the square of what is left.
    """
    bundle = now.bundle
    slopes = now.unheld(bundle.subgradients) * scales.balanced(now.units, now.memory.envelope)[None]
    slopes = numerics.ratio(slopes, bundle.weights @ jnp.max(jnp.abs(slopes), axis=1))
    errors = jnp.abs(bundle.errors) + now.eta * bundle.distances
    errors = numerics.ratio(errors, now.memory.watch.reach) * worth
    weights = reweighted(slopes @ slopes.T, errors, bundle.live, bundle.weights)
    return bundle._replace(weights=weights)


def _reaction(now: Iterate, bundle: Bundle, box: Box | None) -> Reaction | None:
    """To new weights, from the bounds that hold a variable now."""
    if now.reaction is None or box is None:
        return None
    normal = -bundle.weights @ bundle.subgradients
    normal = jnp.where(normal * now.reaction.normal > 0, normal, 0)
    return Reaction(normal, bounded.slack(Box(*(side - now.centre for side in box)), normal))


def claim(now: Iterate, context: Context) -> Claim:
    """For a success that has no inner solution to refine."""
    certificate = cuts.certificate(now.bundle, now.reaction)
    payloads = now.bundle.payloads
    payload = None if payloads is None else cuts.payload(_cancelled(now, context.accuracy))
    return Claim(now.centre, now.value, now.status, certificate, payload)


def _closest(now: Iterate, allowed: Array, box: Box | None) -> tuple[Claim, Array]:
    """By the model's weights or by new ones, and whether it leaves more than is `allowed`."""

    def weighed(bundle: Bundle, reaction: Reaction | None) -> tuple[Certificate, Array, Array]:
        left = bundle.weights @ bundle.subgradients + (0 if reaction is None else reaction.normal)
        loose = jnp.max(jnp.abs(numerics.ratio(left, now.memory.envelope))) > allowed
        return cuts.certificate(bundle, reaction), bundle.weights, loose

    bundle = _cancelled(now, allowed**2)
    new, own = weighed(bundle, _reaction(now, bundle, box)), weighed(now.bundle, now.reaction)
    is_closer = new[0].subgradient_norm < own[0].subgradient_norm
    certificate, weights, loose = numerics.select(is_closer & _backs(new[0], now), new, own)
    payload = cuts.payload(bundle._replace(weights=weights))
    return Claim(now.centre, now.value, now.status, certificate, payload), loose


def _backs(certificate: Certificate, now: Iterate) -> Array:
    """Whether its error leaves no room for a real decrease."""
    return certificate.error <= REAL_DECREASE * now.memory.watch.reach


def is_due(now: Iterate) -> Array:
    assert now.claim is not None
    return is_success(now.status) | is_success(now.claim.status)


def refine(now: Iterate, context: Context) -> Iterate:
    """Hold a success back while longer steps make the slopes cancel more closely.

    Rounding undoes that in the end, so the claim keeps the closest. It lapses after a real decrease
    or a wrong subgradient.
    """
    best, watch = now.claim, now.memory.watch
    assert best is not None
    is_new = ~is_success(best.status)
    found, loose = _closest(now, REMAINDER * jnp.sqrt(context.accuracy), context.box)
    found = found._replace(status=jnp.where(is_new, now.status, best.status))
    gains = found.certificate.subgradient_norm < GAIN * best.certificate.subgradient_norm
    taken = is_new | ((gains | ~loose) & _backs(found.certificate, now))
    ends = (taken & ~loose) | (~taken & (watch.waiting > PATIENCE + context.domain.size))
    ends |= ~jnp.isfinite(now.predicted_decrease)

    held = watch._replace(
        passes=jnp.full_like(watch.passes, LAST_PASS),
        waiting=jnp.where(taken, 0, watch.waiting),
        doubts=jnp.zeros_like(watch.doubts),
    )
    running = status_code(Status.RUNNING)
    refined = now._replace(
        fresh=jnp.zeros_like(now.fresh),
        status=jnp.where(ends, found.status, running),
        claim=numerics.select(taken, found, best),
        memory=now.memory._replace(watch=held),
    )
    lapses = ~is_new & ((watch.waiting == 0) | (now.memory.audit.failures > 0))
    return numerics.select(lapses, now._replace(claim=best._replace(status=running)), refined)
