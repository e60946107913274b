"""The tangents of a solution that `Newton` cannot finish, from the augmented Lagrangian."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.core.domain import Domain
from jax_rpb.derivative.changes import Changes, Tangents
from jax_rpb.derivative.ending import SplitEnd
from jax_rpb.derivative.refusals import Validity
from jax_rpb.multipliers.semismooth import constraints
from jax_rpb.multipliers.semismooth.last_steps import Polished, polish
from jax_rpb.multipliers.semismooth.saddle import Saddle, Scales
from jax_rpb.multipliers.semismooth.sensitivity import System, system
from jax_rpb.multipliers.split.method import has_room_for_a_matrix
from jax_rpb.program import kinks
from jax_rpb.program.oracle import Oracle, Parameters

# The loss's own derivative changes smoothly with the multipliers, so it can do with rougher ones.
ROUGH_POWER = 0.5  # of the accuracy


class Found(NamedTuple):
    x: Array
    start: Array
    is_sound: Array
    split: SplitEnd | None = None
    split_is_first: bool = False
    multipliers: Array | None = None  # of the constraints


class _Point(NamedTuple):
    x: Array
    estimates: Array
    active: Array
    holds: Array


@dataclass(frozen=True)
class Linearisation:
    saddle: Saddle
    scales: Scales
    polished: Polished
    system: System
    rough: _Point  # for the loss's own derivative
    is_sound: Array

    def _on_bounds(self, changes: Changes, at: _Point | Polished) -> Array | None:
        box = self.saddle.domain.box
        if box is None or changes.lower is changes.upper is None:
            return None
        no_penalties = jnp.zeros_like(self.scales.kinks)
        gradient = self.saddle.gradient(at.x, at.estimates, no_penalties, changes.parameters)
        on_lower = jnp.where(box.pinned, gradient > 0, at.x == box.lower)
        return changes.on_bounds(at.active & on_lower, at.active & ~on_lower)

    def _of_fun(self, changes: Changes) -> Array:
        """The envelope theorem: x and the multipliers count as constants."""
        at, no_penalties = self.rough, jnp.zeros_like(self.scales.kinks)

        def lagrangian(x: Array, parameters: Parameters) -> Array:
            zeros = self.saddle.reading.zeros()
            return self.saddle.value(x, at.estimates, no_penalties, parameters, zeros)[0]

        return changes.of(lagrangian, at.x, self._on_bounds(changes, at))

    def tangents(self, changes: Changes) -> Tangents:
        at, n = self.polished, self.polished.x.size
        penalties, bound_dot = at.base_penalty / self.scales.kinks, self._on_bounds(changes, at)

        def slopes(x: Array, parameters: Parameters) -> Array:
            found = self.saddle.slopes(x, at.estimates, penalties, parameters)
            return jnp.concatenate(found[:2])

        both_dot = -self.system.solve(changes.of(slopes, at.x, bound_dot))
        if bound_dot is not None:
            both_dot += jnp.concatenate([bound_dot, jnp.zeros_like(at.estimates)])
        limited = self.saddle.constraints
        multipliers = () if limited is None else (limited.units * both_dot[-limited.units.size :],)
        validity = Validity(self.is_sound & self.system.holds, self.is_sound & self.rough.holds)
        return Tangents(both_dot[:n], self._of_fun(changes), multipliers, validity)


@numerics.own_arithmetic
def linearised(
    oracle: Oracle, parameters: Parameters, domain: Domain, found: Found
) -> Linearisation:
    box, limited = domain.box, None
    reading = (kinks.read_with_constraints if oracle.is_constrained else kinks.read)(oracle)
    if (given := found.multipliers) is not None:
        limited = constraints.measured(oracle, parameters, domain, found.x, found.start, given)
    kinds = [like.dtype for like in (oracle.outputs[0], *reading.multipliers)]
    eps = max(oracle.layout.eps, *(float(jnp.finfo(kind).eps) for kind in kinds))
    saddle, dense = Saddle(reading, domain, eps, limited), has_room_for_a_matrix(oracle)
    scales, estimates = saddle.scales_and_estimates(found.x, found.start, parameters)
    x, split = found.x, found.split
    if split is not None:
        x, estimates = numerics.select(
            split.has_converged, (split.x, saddle.joined(split.multipliers)), (x, estimates)
        )

    def polished(wanted: Array) -> Polished:
        return polish(saddle, parameters, scales, x, estimates, dense, wanted)

    def roughly(at: Polished) -> _Point:
        return _Point(
            at.x,
            at.estimates,
            at.active,
            at.error * saddle.accuracy <= saddle.accuracy**ROUGH_POWER,
        )

    accurate = polished(found.is_sound)
    rough = roughly(accurate)
    if split is not None and found.split_is_first:
        # Apart from `accurate`, so that the compiler drops that if only the loss is differentiated.
        active = jnp.zeros(x.shape, bool) if box is None else box.touches(x)
        others = roughly(polished(found.is_sound & ~split.has_converged))
        rough = numerics.select(
            split.has_converged, _Point(x, estimates, active, split.has_converged), others
        )
    linear = system(saddle, parameters, scales, accurate)
    return Linearisation(saddle, scales, accurate, linear, rough, found.is_sound)
