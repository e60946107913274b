"""What one phase of a solve passes to the next."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.core.method import Inherited
from jax_rpb.learnt import Learnt
from jax_rpb.solution import Solution, by_method
from jax_rpb.solve.step.settings import Settings
from jax_rpb.solve.step.state import State, flat_solution, start


class Handover(NamedTuple):
    x: Array
    first_start: Array
    decrease: Array
    suspect: Array  # some subgradient has been found wrong
    nfev: Array
    nit: Array
    phases: Array  # the evaluations of each method
    budget: Array | int  # of the next phase
    warm: Learnt | None = None  # from an earlier solve


def recalled(settings: Settings, given: Handover) -> Learnt | None:
    """For a warm start. It is all zeros if another method has learnt it."""
    if given.warm is None:
        return None
    is_own = given.warm.method == settings.method_code
    return jax.tree.map(lambda part: jnp.where(is_own, part, 0), given.warm)


def limited(settings: Settings, given: Handover) -> Settings:
    """With the count of evaluations at which the next phase must end."""
    left = jnp.asarray(settings.max_evals).astype(jnp.int32) - given.nfev
    return dataclasses.replace(
        settings, max_evals=given.nfev + jnp.minimum(left, given.budget).astype(jnp.int32)
    )


@numerics.own_arithmetic
def resumed(settings: Settings, given: Handover) -> State:
    """The state before the next phase's first answer."""
    dtype, nfev = settings.layout.dtype, jnp.asarray(given.nfev)
    state = start(jnp.asarray(given.x, dtype), limited(settings, given))
    first_start = state._settings.domain.allowed(jnp.asarray(given.first_start, dtype))
    learnt = Inherited(numerics.size_of(first_start), *map(jnp.asarray, given[2:4]))
    iterate = state._settings.method._inheriting(state._iterate, learnt)
    if (warm := recalled(settings, given)) is not None:
        iterate = state._settings.method._warmed(iterate, warm)
    return dataclasses.replace(state, _iterate=iterate, nfev=nfev, nit=jnp.asarray(given.nit))


@numerics.own_arithmetic
def concluded(state: State, given: Handover) -> tuple[Solution, Array]:
    """The flat solution of the whole solve so far, and how far its loss has come down."""
    flat, settings = flat_solution(state), state._settings
    phases = given.phases + by_method(settings.method_code, state.nfev - given.nfev)
    suspect = given.suspect | state._iterate.suspect
    return dataclasses.replace(flat, _phases=phases, _suspect=suspect), state._decrease
