"""One solve with a symmetric system, which may be singular, whatever the back end."""

from collections.abc import Callable
from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb.program import devices

Linear = Callable[[Array], Array]


class Backend(Protocol):
    def solve(self, target: Array, project: Linear) -> tuple[Array, Array]:
        """A solution, and whether it is accurate. It and `target` are in the range of `project`."""


def shortest_solution(backend: Backend, flat: Array | None, target: Array) -> Array:
    """It is NaN if there is none.

    `flat` has orthonormal columns or zeros: the directions of the leading unknowns along which the
    solution is not unique. With None, it is any one of the solutions.
    """

    def project(vector: Array) -> Array:
        if flat is None:
            return vector
        leading, rest = jnp.split(vector, [len(flat)])
        return jnp.concatenate([leading - flat @ (leading @ flat), rest])

    found, is_accurate = backend.solve(project(target), project)
    return jnp.where(is_accurate, found, jnp.nan)


def self_adjoint(solve: Linear, target: Array) -> Array:
    """`solve(target)`, which reverse mode transposes by calling it again."""
    closed = devices.with_invariant_closure(solve, target)
    # The product would serve only for second derivatives, which are refused before this.
    return jax.lax.custom_linear_solve(jnp.positive, target, lambda _, b: closed(b), symmetric=True)
