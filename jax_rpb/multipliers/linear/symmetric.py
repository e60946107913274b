"""One solve with a symmetric system, which may be singular, whatever the back end."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb.program import devices

Linear = Callable[[Array], Array]


class Backend(Protocol):
    def solve(self, target: Array, project: Linear) -> tuple[Array, Array]:
        """A solution, and whether it is accurate. It and `target` are in the range of `project`."""


class Refinement(NamedTuple):
    """A `Backend`: iterative refinement, with the factor of a regularised system."""

    # One round, from a solution and a target to the next two. The target carries what is still due.
    improved: Callable[[Array, Array], tuple[Array, Array]]
    # Of the first target, the solution, its last change and the last target.
    is_accurate: Callable[[Array, Array, Array, Array], Array]
    rounds: int

    def solve(self, target: Array, project: Linear) -> tuple[Array, Array]:
        def one_round(_: Array, now: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            return *self.improved(*now[:2]), now[0]

        zeros = jnp.zeros_like(target)
        found, due, before = jax.lax.fori_loop(0, self.rounds, one_round, (zeros, target, zeros))
        found, change = project(found), project(found - before)
        return found, self.is_accurate(target, found, change, due)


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
