"""The augmented Lagrangian's Hessian at a polished point, and whether it may be trusted."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.core.domain import signs
from jax_rpb.multipliers.linear.minres import Minres
from jax_rpb.multipliers.linear.symmetric import Linear, self_adjoint, shortest_solution
from jax_rpb.multipliers.semismooth.last_steps import Polished, masked
from jax_rpb.multipliers.semismooth.preconditioner import flat_directions
from jax_rpb.multipliers.semismooth.saddle import Saddle, Scales
from jax_rpb.program.oracle import Parameters

LEAST_RESIDUAL, RESIDUAL_IN_EPS = 1e-9, 8.0  # the share of a residual that is aimed at
MOST_PRODUCTS, MOST_WITH_MATRIX = 20_000, 500
ACTIVE_DERIVATIVE = 0.5  # d(multiplier) / d(estimate), above which a kink is active
JUMP_DISTANCE = 100.0  # accuracies of the polished point, on each side of it
GRADIENT_JUMP = 0.01  # of the terms in the gradient: a larger change over that distance is a kink


class System(NamedTuple):
    """It acts on one vector: the change in x, and then in the multipliers."""

    solve: Linear  # gives NaN where there is no solution
    holds: Array


def _has_a_jump(saddle: Saddle, parameters: Parameters, scales: Scales, at: Polished) -> Array:
    """Whether a kink that was not read is active."""
    length = JUMP_DISTANCE * max(LEAST_RESIDUAL, saddle.eps)
    step = length * scales.variables * saddle.domain.direction(0) * ~at.active
    box, no_penalties = saddle.domain.box, jnp.zeros_like(scales.kinks)

    def gradient(x: Array) -> Array:
        return saddle.gradient(
            x if box is None else box.clip(x), at.estimates, no_penalties, parameters
        )

    ahead, behind = jax.lax.map(gradient, jnp.stack([at.x + step, at.x - step]))
    return jnp.any(~at.active & ~(jnp.abs(ahead - behind) <= GRADIENT_JUMP * scales.slopes))


def system(saddle: Saddle, parameters: Parameters, scales: Scales, at: Polished) -> System:
    n, penalties, inverse = at.x.size, at.base_penalty / scales.kinks, at.inverse
    both = jnp.concatenate([at.x, at.estimates])
    here, jvp = jax.linearize(
        lambda both: saddle.slopes(both[:n], both[n:], penalties, parameters),
        both,
    )
    free = jnp.concatenate([~at.active, here.weights != 0])
    product = masked(lambda change: jnp.concatenate(jvp(change)[:2]), free)
    multiplier_scales = numerics.ratio(saddle.each(penalties), jnp.abs(here.weights))
    share = max(LEAST_RESIDUAL, RESIDUAL_IN_EPS * saddle.eps)

    def precondition(vector: Array) -> Array:
        return jnp.concatenate([inverse.apply(vector[:n]), multiplier_scales * vector[n:]])

    def along_x(change: Array) -> Array:
        return product(jnp.concatenate([change, jnp.zeros_like(at.estimates)]))[:n]

    flat = None if inverse.root is None else flat_directions(inverse, along_x, scales, ~at.active)

    most = MOST_PRODUCTS if flat is None else MOST_WITH_MATRIX
    backend = Minres(product, lambda vector: jnp.where(free, precondition(vector), 0), share, most)

    # On a concave kink, the multipliers can satisfy the conditions at a point that is no minimum.
    test_vector = signs(1, at.estimates)
    response = jvp(jnp.concatenate([jnp.zeros_like(at.x), test_vector])).multipliers
    holds = at.holds & ~jnp.any(
        (here.weights < 0) & (response * test_vector > ACTIVE_DERIVATIVE * test_vector**2)
    )
    if saddle.reading.opaque:
        holds &= ~_has_a_jump(saddle, parameters, scales, at)
    solve = masked(functools.partial(shortest_solution, backend, flat), free)
    return System(functools.partial(self_adjoint, solve), holds)
