"""The weights with which a success reports its payload: multipliers, or an inner solution.

The metric is stiff across kinks, so the model's weights leave the slopes there uncancelled. To the
point that hardly matters. But what is left of a dual's slope is its primal solution's violation.
"""

import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.cuts import bounded
from jax_rpb.cuts import bundle as cuts
from jax_rpb.cuts.bundle import Bundle, Reaction
from jax_rpb.cuts.model import Iterate
from jax_rpb.cuts.qp import reweighted
from jax_rpb.methods.adaptive import units
from jax_rpb.methods.base import Context
from jax_rpb.solution import Certificate
from jax_rpb.tracing.box import Box

REMAINDER = 0.005  # times the root of the accuracy: the share of each slope that may be left


def allowed_remainder(context: Context) -> Array:
    """Of the aggregate, as a share of each coordinate's usual size, before a solve may end."""
    return REMAINDER * jnp.sqrt(context.accuracy) if context.recovers else jnp.asarray(jnp.inf)


def _cancelled(now: Iterate, worth: Array) -> Bundle:
    """With weights that cancel the slopes in the variables' own sizes.

    An error at the threshold is `worth` so much of the square of what is left.
    """
    bundle = now.bundle
    slopes = now.unheld(bundle.subgradients) * units.natural(now.units, now.memory.envelope)[None]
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


def evidence(now: Iterate, context: Context) -> tuple[Certificate, Array | None]:
    """A claim's certificate and payload. An inner solution has the certificate's own weights."""
    certificate = cuts.certificate(now.bundle, now.reaction)
    if now.bundle.payloads is None:
        return certificate, None
    if not context.recovers:
        return certificate, cuts.payload(_cancelled(now, context.accuracy))
    bundle = _cancelled(now, allowed_remainder(context) ** 2)
    closer = cuts.certificate(bundle, _reaction(now, bundle, context.box))
    return numerics.select(
        closer.subgradient_norm < certificate.subgradient_norm,
        (closer, cuts.payload(bundle)),
        (certificate, cuts.payload(now.bundle)),
    )
