"""The tangents of a solution, of its loss and of its constraints' multipliers."""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.core.domain import Domain
from jax_rpb.derivative.changes import Changes, Tangents
from jax_rpb.derivative.ending import SplitEnd
from jax_rpb.derivative.optimality.saddle import Saddle, Scales
from jax_rpb.derivative.optimality.settling import Settled, settle
from jax_rpb.derivative.optimality.system import System, system
from jax_rpb.derivative.refusals import Verdict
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


class _Point(NamedTuple):
    x: Array
    centres: Array
    held: Array
    holds: Array


@dataclass(frozen=True)
class Linearisation:
    saddle: Saddle
    scales: Scales
    settled: Settled
    system: System
    rough: _Point  # for the loss's own derivative
    is_sound: Array
    extras: Parameters  # the last parameters, which the caller does not see

    def _on_bounds(self, changes: Changes, at: _Point | Settled) -> Array | None:
        box = self.saddle.domain.box
        if box is None or changes.lower is changes.upper is None:
            return None
        still, parameters = jnp.zeros_like(self.scales.kinks), [*changes.parameters, *self.extras]
        presses_down = self.saddle.gradient(at.x, at.centres, still, parameters) > 0
        on_lower = jnp.where(box.pinned, presses_down, at.x == box.lower)
        return changes.on_bounds(at.held & on_lower, at.held & ~on_lower)

    def _value(self, x: Array, centres: Array, stiffness: Array, parameters: Parameters) -> Array:
        reading = self.saddle.reading
        centres_by_kink = self.saddle.parted(centres)
        return reading.saddle(x, parameters, centres_by_kink, stiffness, reading.zeros())[0]

    def _of_fun(self, changes: Changes) -> Array:
        """The envelope theorem: x and the multipliers may be held still."""
        at, still = self.rough, jnp.zeros_like(self.scales.kinks)

        def lagrangian(x: Array, parameters: Parameters) -> Array:
            return self._value(x, at.centres, still, [*parameters, *self.extras])

        return changes.of(lagrangian, at.x, self._on_bounds(changes, at))

    def tangents(self, changes: Changes) -> Tangents:
        at, n = self.settled, self.settled.x.size
        stiffness, carried = at.firmness / self.scales.kinks, self._on_bounds(changes, at)

        def slopes(x: Array, parameters: Parameters) -> Array:
            found = self.saddle.slopes(x, at.centres, stiffness, [*parameters, *self.extras])
            return jnp.concatenate(found[:2])

        def prices(both: Array, parameters: Parameters) -> Array:
            """The derivative by the last of the extras."""
            *others, last = self.extras
            return jax.grad(
                lambda last: self._value(
                    both[:n], both[n:], stiffness, [*parameters, *others, last]
                )
            )(last)

        both_dot = -self.system.solve(changes.of(slopes, at.x, carried))
        if carried is not None:
            both_dot += jnp.concatenate([carried, jnp.zeros_like(at.centres)])
        both = jnp.concatenate([at.x, at.centres])
        multipliers = (changes.of(prices, both, both_dot),) if self.extras else ()
        verdict = Verdict(self.is_sound & self.system.holds, self.is_sound & self.rough.holds)
        return Tangents(both_dot[:n], self._of_fun(changes), multipliers, verdict)

    def requiring(self, condition: Array) -> "Linearisation":
        return dataclasses.replace(self, is_sound=self.is_sound & condition)


@numerics.own_arithmetic
def linearised(
    oracle: Oracle,
    parameters: Parameters,
    domain: Domain,
    found: Found,
    extras: Parameters | None = None,
) -> Linearisation:
    """`extras` end the parameters of `oracle`. The slopes by the last are the multipliers."""
    reading, extras = kinks.read(oracle), extras or []
    parameters, box = [*parameters, *extras], domain.box
    kinds = [like.dtype for like in (oracle.outputs[0], *reading.multipliers)]
    eps = max(oracle.layout.eps, *(float(jnp.finfo(kind).eps) for kind in kinds))
    saddle, dense = Saddle(reading, domain, eps), has_room_for_a_matrix(oracle)
    scales, centres = saddle.surveyed(found.x, found.start, parameters)
    x, split = found.x, found.split
    if split is not None:
        x, centres = numerics.select(
            split.stands, (split.x, saddle.joined(split.multipliers)), (x, centres)
        )

    def settled(wanted: Array) -> Settled:
        return settle(saddle, parameters, scales, x, centres, dense, wanted)

    def roughly(at: Settled) -> _Point:
        return _Point(
            at.x, at.centres, at.held, at.error * saddle.accuracy <= saddle.accuracy**ROUGH_POWER
        )

    sharp = settled(found.is_sound)
    rough = roughly(sharp)
    if split is not None and found.split_is_first:
        # Apart from `sharp`, so that the compiler drops that if only the loss is differentiated.
        held = jnp.zeros(x.shape, bool) if box is None else box.touches(x)
        others = roughly(settled(found.is_sound & ~split.stands))
        rough = numerics.select(split.stands, _Point(x, centres, held, split.stands), others)
    linear = system(saddle, parameters, scales, sharp)
    return Linearisation(saddle, scales, sharp, linear, rough, found.is_sound, extras)
