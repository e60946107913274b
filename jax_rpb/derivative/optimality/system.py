"""The saddle's Hessian at a settled point, and whether it may be trusted."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.core.domain import signs
from jax_rpb.derivative.optimality.inverse import flat_directions
from jax_rpb.derivative.optimality.minres import Linear, refined
from jax_rpb.derivative.optimality.saddle import Saddle, Scales
from jax_rpb.derivative.optimality.settling import Settled, masked
from jax_rpb.program import devices
from jax_rpb.program.oracle import Parameters

FINEST, ROUNDINGS = 1e-9, 8.0  # the share of a residual that is aimed at
ACCEPTED = 1000.0  # times that, when it is computed afresh
MOST_PRODUCTS, MOST_WITH_MATRIX = 20_000, 500
ACTIVE = 0.5  # share of a change in its centre that an active kink's multiplier follows
JUMP_DISTANCE, JUMP = 100.0, 0.01  # in accuracies of the settled point; of the slopes' terms


class System(NamedTuple):
    """It acts on one vector: the change in x, and then in the multipliers."""

    solve: Linear  # gives NaN where there is no solution
    holds: Array


def _has_a_jump(saddle: Saddle, parameters: Parameters, scales: Scales, at: Settled) -> Array:
    """Whether a kink that was not read is active."""
    length = JUMP_DISTANCE * max(FINEST, saddle.eps)
    way = length * scales.variables * saddle.domain.direction(0) * ~at.held
    box, still = saddle.domain.box, jnp.zeros_like(scales.kinks)

    def gradient(x: Array) -> Array:
        return saddle.gradient(x if box is None else box.clip(x), at.centres, still, parameters)

    ahead, behind = jax.lax.map(gradient, jnp.stack([at.x + way, at.x - way]))
    return jnp.any(~at.held & ~(jnp.abs(ahead - behind) <= JUMP * scales.slopes))


def system(saddle: Saddle, parameters: Parameters, scales: Scales, at: Settled) -> System:
    n, stiffness, inverse = at.x.size, at.firmness / scales.kinks, at.inverse
    both = jnp.concatenate([at.x, at.centres])
    here, bend = jax.linearize(
        lambda both: saddle.slopes(both[:n], both[n:], stiffness, parameters),
        both,
    )
    free = jnp.concatenate([~at.held, here.weights != 0])
    product = masked(lambda change: jnp.concatenate(bend(change)[:2]), free)
    compliance = numerics.ratio(saddle.each(stiffness), jnp.abs(here.weights))
    share = max(FINEST, ROUNDINGS * saddle.eps)

    def precondition(vector: Array) -> Array:
        return jnp.concatenate([inverse.apply(vector[:n]), compliance * vector[n:]])

    def along_x(change: Array) -> Array:
        return product(jnp.concatenate([change, jnp.zeros_like(at.centres)]))[:n]

    flat = None if inverse.root is None else flat_directions(inverse, along_x, scales, ~at.held)

    def shortest(vector: Array) -> Array:
        """Without its part along which the solution is not unique."""
        vector = jnp.where(free, vector, 0)
        return vector if flat is None else vector.at[:n].add(-flat @ (vector[:n] @ flat))

    def solve(target: Array) -> Array:
        target = shortest(target)
        largest = jnp.max(jnp.abs(target))
        most = MOST_PRODUCTS if flat is None else MOST_WITH_MATRIX
        found, left = refined(
            lambda vector: shortest(product(vector)),
            lambda vector: shortest(precondition(vector)),
            numerics.ratio(target, largest),
            share,
            most,
        )
        return jnp.where(
            (left <= ACCEPTED * share) & jnp.isfinite(largest), largest * found, jnp.nan
        )

    # On a concave kink, the multipliers can balance at a point that is no minimum.
    probe = signs(1, at.centres)
    followed = bend(jnp.concatenate([jnp.zeros_like(at.x), probe])).multipliers
    holds = at.holds & ~jnp.any((here.weights < 0) & (followed * probe > ACTIVE * probe**2))
    if saddle.reading.opaque:
        holds &= ~_has_a_jump(saddle, parameters, scales, at)
    forward, backward = (devices.sealed(one, both) for one in (product, solve))

    def solved(target: Array) -> Array:
        return jax.lax.custom_linear_solve(
            forward, target, lambda _, b: backward(b), symmetric=True
        )

    return System(solved, holds)
