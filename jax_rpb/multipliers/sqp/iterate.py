"""What `SQP` keeps between two answers."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.core import scales
from jax_rpb.program.box import Box
from jax_rpb.solution import Certificate, first_status


class Linear(NamedTuple):
    """The loss and the constraints at a point, to first order."""

    value: Array
    gradient: Array
    values: Array
    jacobian: Array
    limits: Box

    @property
    def violations(self) -> Array:
        return jnp.abs(self.values - self.limits.clip(self.values))

    def merit(self, weights: Array) -> Array:
        return self.value + weights @ self.violations

    def slopes(self, multipliers: Array) -> Array:
        """Of the Lagrangian."""
        return self.gradient + multipliers @ self.jacobian

    def terms(self, multipliers: Array) -> Array:
        """The size of those slopes before they cancel."""
        return jnp.abs(self.gradient) + jnp.abs(multipliers) @ jnp.abs(self.jacobian)


class Iterate(NamedTuple):
    """See `method.Iterate`."""

    centre: Array
    value: Array
    trial: Array
    serious: Array
    status: Array
    best: Array  # the last centre, unless that violates the constraints by too much
    best_value: Array
    violation: Array  # at the best point: the largest violation, over its constraint's scale
    scales: Array  # the most that each constraint has varied, at points close to them all
    unstarted: Array
    is_test: Array
    at_centre: Linear
    factor: Array  # B, where B B' is BFGS's inverse Hessian of the Lagrangian
    offset: Array  # the whole step, over B
    target: Array  # where it leads
    share: Array  # of it, to the trial
    predicted_decrease: Array  # of the merit
    multipliers: Array  # the constraints' multipliers
    normal: Array  # and the bounds'
    weights: Array  # of the violations in the merit
    slope_changes: (
        Array  # the Lagrangian's, along the last step, scaled to a step of the full sizes
    )
    max_slopes: Array  # the largest that each variable's terms have been
    value_error: Array  # the change in value that does not count
    highest: Array  # value so far
    units: Array
    start: Array

    @property
    def fresh(self) -> Array:
        return self.unstarted

    @property
    def residual(self) -> Array:
        return self.at_centre.slopes(self.multipliers) + self.normal

    @property
    def error(self) -> Array:
        """What the loss would change by, if each constraint with a multiplier met its limit."""
        here = self.at_centre
        ends = jnp.where(self.multipliers > 0, here.limits.upper, here.limits.lower)
        return jnp.abs(self.multipliers) @ jnp.where(
            self.multipliers == 0, 0, jnp.abs(here.values - ends)
        )

    @property
    def certificate(self) -> Certificate:
        error = self.error + jnp.abs(self.normal) @ jnp.abs(self.target - self.centre)
        return Certificate(numerics.norm(self.residual), error, jnp.zeros_like(error))

    @property
    def suspect(self) -> Array:
        return jnp.zeros((), bool)

    @property
    def prox_parameters(self) -> tuple[Array, Array]:
        root = numerics.ratio(numerics.norm(self.offset), numerics.norm(self.target - self.centre))
        return jnp.zeros_like(root), root**2

    def sizes_at(self, point: Array) -> Array:
        return scales.sizes_at(point, scales.capped(self.units))


def first_iterate(x0: Array, count: int) -> Iterate:
    zero, no, zeros = jnp.zeros((), x0.dtype), jnp.zeros((), bool), jnp.zeros_like(x0)
    each = jnp.zeros(count, x0.dtype)
    return Iterate(
        centre=x0,
        value=zero + jnp.inf,
        trial=x0,
        serious=no,
        status=first_status(),
        best=x0,
        best_value=zero + jnp.inf,
        violation=zero + jnp.inf,
        scales=each,
        unstarted=~no,
        is_test=no,
        at_centre=Linear(zero, zeros, each, jnp.outer(each, zeros), Box(each, each)),
        factor=jnp.outer(zeros, zeros),
        offset=zeros,
        target=x0,
        share=zero + 1,
        predicted_decrease=zero,
        multipliers=each,
        normal=zeros,
        weights=each,
        slope_changes=zeros,
        max_slopes=zeros,
        value_error=zero,
        highest=zero - jnp.inf,
        units=jnp.where(x0 == 0, 1, jnp.abs(x0)),
        start=x0,
    )
