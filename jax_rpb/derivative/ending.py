"""The end of a solve, as close to the solution as a derivative needs it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.core.method import Iterate, Method, Resolution
from jax_rpb.core.scales import balanced
from jax_rpb.multipliers.split.iterate import Iterate as SplitIterate
from jax_rpb.multipliers.split.iterate import Shapes
from jax_rpb.solution import Status


def has_ended_well(status: Array) -> Array:
    """A stalled solve was tested as hard as a converged one, so the derivative's test decides."""
    return (status == int(Status.CONVERGED)) | (status == int(Status.STALLED))


class SplitEnd(NamedTuple):
    """`Split`'s last centre and multipliers, or zeros."""

    has_converged: Array  # it ran the last phase, and converged
    x: Array
    multipliers: tuple[Array, ...]


class End(NamedTuple):
    """What the derivative needs from a solve."""

    x: Array
    status: Array
    threshold: Array
    units: Array  # in which each coordinate of the gradient is at most about 1
    split: SplitEnd | None

    @classmethod
    def of(cls, method: Method[Any], now: Iterate, shapes: Shapes | None = None) -> "End":
        """`shapes` are those of the kinks, if `Split` may run."""
        split = None
        if shapes is not None:
            split = SplitEnd(jnp.zeros((), bool), now.best, numerics.zeros_of(shapes))
        # A stall is no solution if `Split` gave up, or if wrong subgradients caused it.
        is_unsolved = now.status == int(Status.STALLED)
        if isinstance(now, SplitIterate):
            split = SplitEnd(now.status == int(Status.CONVERGED), now.centre, now.multipliers)
        else:
            is_unsolved &= now.suspect
        if (found := method._resolution(now)) is None:
            ones = jnp.ones_like(now.best)
            found, is_unsolved = (
                Resolution(jnp.zeros_like(now.value), ones, ones),
                jnp.ones((), bool),
            )
        units = balanced(found.units, found.slopes)
        units *= numerics.ratio(1, jnp.max(found.slopes * units), 1)
        status = jnp.where(is_unsolved, int(Status.RUNNING), now.status).astype(now.status.dtype)
        return cls(now.best, status, found.threshold, units, split)
