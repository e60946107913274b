"""Second-order cones. Each column is one, with the level in its first entry."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics


def _stacked(head: Array, tail: Array) -> Array:
    return jnp.concatenate([head[None], tail])


def length(u: Array) -> Array:
    """Of the tail."""
    return jnp.sqrt(jnp.sum(u[1:] ** 2, 0))


def determinant(u: Array) -> Array:
    return (u[0] - length(u)) * (u[0] + length(u))


def axis_of(u: Array) -> Array:
    """The tail as a unit vector, which is any one if that is 0."""
    return numerics.ratio(u[1:], length(u), (len(u) - 1) ** -0.5)


def product(u: Array, v: Array) -> Array:
    """Jordan's."""
    return _stacked(jnp.sum(u * v, 0), u[0] * v[1:] + v[0] * u[1:])


def quotient(v: Array, u: Array) -> Array:
    """The vector whose `product` with `u` is `v`."""
    head = (u[0] * v[0] - jnp.sum(u[1:] * v[1:], 0)) / determinant(u)
    return _stacked(head, (v[1:] - head * u[1:]) / u[0])


def approach(u: Array, step: Array) -> Array:
    """The inverse of the longest share of `step` that keeps `u` in the cone, or 0 or less."""
    size = jnp.sqrt(determinant(u))
    u, step = u / size, step / size
    head = u[0] * step[0] - jnp.sum(u[1:] * step[1:], 0)
    return length(step - (head + step[0]) / (u[0] + 1) * u) - head


class Spectral(NamedTuple):
    """A symmetric map, by its eigenvalues: along `(1, axis)`, `(1, -axis)`, and across both."""

    axis: Array
    eigenvalues: Array

    def apply(self, u: Array) -> Array:
        along, (plus, minus, across) = jnp.sum(self.axis * u[1:], 0), self.eigenvalues
        first, second = plus * (u[0] + along) / 2, minus * (u[0] - along) / 2
        tail = (first - second) * self.axis + across * (u[1:] - along * self.axis)
        return _stacked(first + second, tail)

    def power(self, exponent: float) -> "Spectral":
        return self._replace(eigenvalues=self.eigenvalues**exponent)


def nesterov_todd(slack: Array, multiplier: Array) -> Spectral:
    """Their scaling, which takes the slack to the multiplier."""
    sizes = jnp.sqrt(determinant(slack)), jnp.sqrt(determinant(multiplier))
    slack, multiplier = slack / sizes[0], multiplier / sizes[1]
    middle = multiplier + _stacked(slack[0], -slack[1:])
    stretch = (middle[0] + length(middle)) ** 2 / (2 + 2 * jnp.sum(slack * multiplier, 0))
    eigenvalues = jnp.stack([stretch, 1 / stretch, jnp.ones_like(stretch)])
    return Spectral(axis_of(middle), eigenvalues * sizes[1] / sizes[0])
