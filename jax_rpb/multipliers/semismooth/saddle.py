"""The augmented Lagrangian as a function of x and the multiplier estimates, and its scales.

A solution and its multipliers are a saddle point of it, whatever the penalty parameter. So its
second derivatives say how they move, and which kinks are active is read off the multipliers.
"""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.core import sampling
from jax_rpb.core.domain import Domain, signs
from jax_rpb.multipliers.semismooth.constraints import Constraints
from jax_rpb.program.kinks import Reading, Relaxed
from jax_rpb.program.kinks.reading import Penalties
from jax_rpb.program.oracle import Parameters

BEST_ACCURACY, ACCURACY_IN_EPS = 1e-11, 2.0  # the accuracy is the larger of this, and so many eps
# A kink this near, for its size, may be active at a solve's result: a power of eps, or a share.
NEAR_KINK_POWER, NEAR_KINK_SHARE = 0.45, 1e-5
UNPENALISED_POINTS = 3  # x and the first test points have a penalty of 0, so fixed multipliers


class Slopes(NamedTuple):
    """Of the augmented Lagrangian. All but the first have an entry for each multiplier."""

    by_x: Array
    by_estimates: Array
    multipliers: Array
    weights: Array


class Scales(NamedTuple):
    variables: Array
    slopes: Array  # for each variable, the size of the terms that cancel in its gradient
    kinks: Array  # for each kink, the size of the terms in its argument


class _Samples(NamedTuple):
    slopes: Array
    sizes: Array
    at_x: tuple[Array, Array, Array]  # the value, the gradient and the kinks' sizes
    guess: Array


@dataclass(frozen=True)
class Saddle:
    """The multipliers of all kinks make one vector, in x's dtype.

    Any constraints are the last kink. Their multipliers are in their units there, so that all
    entries are of about the same size, and their values count in their spans.
    """

    reading: Reading
    domain: Domain
    eps: float  # of the coarsest arithmetic in the loss
    constraints: Constraints | None = None

    @property
    def accuracy(self) -> float:
        """The relative one at which the saddle point counts as found."""
        return max(BEST_ACCURACY, ACCURACY_IN_EPS * self.eps)

    def joined(self, parts: tuple[Array, ...]) -> Array:
        """Each part is broadcast to its kink's multipliers."""
        dtype, pairs = self.domain.layout.dtype, zip(parts, self.reading.multipliers, strict=True)
        whole = [jnp.broadcast_to(part, like.shape).ravel().astype(dtype) for part, like in pairs]
        return jnp.concatenate([jnp.zeros(0, dtype), *whole])

    def each(self, by_kink: Array) -> Array:
        return self.joined(tuple(by_kink))

    def parted(self, flat: Array) -> tuple[Array, ...]:
        """The true multipliers of each kink."""
        shapes = self.reading.multipliers
        pieces = jnp.split(flat, list(itertools.accumulate(like.size for like in shapes)))[:-1]
        if self.constraints is not None:
            pieces[-1] *= self.constraints.units
        pairs = zip(pieces, shapes, strict=True)
        return tuple(piece.reshape(like.shape).astype(like.dtype) for piece, like in pairs)

    def _penalties(self, by_kink: Array) -> Penalties:
        if self.constraints is None:
            return by_kink
        return [*by_kink[:-1], by_kink[-1] * self.constraints.units / self.constraints.spans]

    def value(
        self,
        x: Array,
        estimates: Array,
        penalties: Array,
        parameters: Parameters,
        zeros: list[Array],
    ) -> tuple[Array, tuple[Array, ...]]:
        """As `Reading.augmented_lagrangian`."""
        given = self.parted(estimates), self._penalties(penalties)
        return self.reading.augmented_lagrangian(x, parameters, *given, zeros)

    def slopes(
        self, x: Array, estimates: Array, penalties: Array, parameters: Parameters
    ) -> Slopes:
        gradient = jax.grad(self.value, (0, 1, 4), has_aux=True)
        slopes, found = gradient(x, estimates, penalties, parameters, self.reading.zeros())
        weights = self.reading.spread(slopes[2])
        if (limited := self.constraints) is not None:
            found = *found[:-1], found[-1] / limited.units
            weights = *weights[:-1], limited.units * limited.spans
        return Slopes(slopes[0], slopes[1], self.joined(found), self.joined(weights))

    def gradient(
        self, x: Array, estimates: Array, penalties: Array, parameters: Parameters
    ) -> Array:
        """By x. With penalties of 0, it is the Lagrangian's."""
        given = self.parted(estimates), self._penalties(penalties)
        return self.reading.relax(x, parameters, *given).gradient

    def _sample(
        self, point: Array, parameters: Parameters, penalties: Array, count: Array
    ) -> Relaxed:
        """The multipliers that it gives for any constraints are the solve's, in their units."""
        middles, limited = self.reading.middles(), self.constraints
        if limited is None:
            return self.reading.relax(point, parameters, middles, penalties)
        # A penalty would make their terms as large as it likes, and their own multipliers would
        # cancel the loss's. Those of either sign show the size of both.
        others = limited.units * signs(count, limited.units)
        fixed = jnp.where(count < UNPENALISED_POINTS, limited.multipliers, others)
        estimates, penalties = (*middles[:-1], fixed), penalties.at[-1].set(0)
        found = self.reading.relax(point, parameters, estimates, penalties)
        last = limited.multipliers / limited.units
        return found._replace(multipliers=(*found.multipliers[:-1], last))

    def scales_and_estimates(
        self, x: Array, start: Array, parameters: Parameters
    ) -> tuple[Scales, Array]:
        """Also gives a guess at the multipliers, right for each kink that is clearly inactive."""
        middles = self.reading.middles()
        near = max(self.eps**NEAR_KINK_POWER, NEAR_KINK_SHARE)

        def evaluate(samples: _Samples, numbered: tuple[Array, Array]) -> tuple[_Samples, None]:
            count, point = numbered
            penalties = numerics.ratio(1 / near, samples.sizes) * (count >= UNPENALISED_POINTS)
            found = self._sample(point, parameters, penalties, count)
            at_x = found.value.astype(x.dtype), found.gradient, found.sizes
            at_x = numerics.select(count == 0, at_x, samples.at_x)
            change = jnp.where(count < UNPENALISED_POINTS, jnp.abs(found.gradient - at_x[1]), 0)
            slopes = _larger(samples.slopes, jnp.abs(found.gradient), change / sampling.REACH)
            sizes = _larger(samples.sizes, found.sizes, (found.sizes - at_x[2]) / sampling.REACH)
            return _Samples(slopes, sizes, at_x, self.joined(found.multipliers)), None

        zeros = jnp.zeros_like(x), jnp.zeros(len(middles), x.dtype)
        nothing = _Samples(*zeros, (jnp.zeros((), x.dtype), *zeros), self.joined(middles))

        def around(_: Array, last: tuple[Array, _Samples]) -> tuple[Array, _Samples]:
            """The second time, the slopes have shown which variables are in tiny units."""
            variables = sampling.by_effect(last[0], x, last[1].at_x[0], last[1].slopes)
            points = jnp.concatenate([x[None], sampling.points(x, variables, self.domain), x[None]])
            return variables, jax.lax.scan(evaluate, nothing, (jnp.arange(len(points)), points))[0]

        first = sampling.sizes_at(x, start, self.domain), nothing
        variables, samples = jax.lax.fori_loop(0, 2, around, first)
        return Scales(
            variables, samples.slopes, jnp.where(samples.sizes > 0, samples.sizes, 1)
        ), samples.guess


def _larger(old: Array, *others: Array) -> Array:
    for other in others:
        old = jnp.where(jnp.isfinite(other), jnp.maximum(old, other), old)
    return old
