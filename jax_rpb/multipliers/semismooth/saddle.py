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
from jax_rpb.core.domain import Domain
from jax_rpb.program.kinks import Reading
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
    """The multipliers of all kinks make one vector, in x's dtype."""

    reading: Reading
    domain: Domain
    eps: float  # of the coarsest arithmetic in the loss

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
        shapes = self.reading.multipliers
        pieces = jnp.split(flat, list(itertools.accumulate(like.size for like in shapes)))
        pairs = zip(pieces, shapes, strict=False)
        return tuple(piece.reshape(like.shape).astype(like.dtype) for piece, like in pairs)

    def slopes(
        self, x: Array, estimates: Array, penalties: Array, parameters: Parameters
    ) -> Slopes:
        def value(
            x: Array, estimates: Array, zeros: list[Array]
        ) -> tuple[Array, tuple[Array, ...]]:
            return self.reading.augmented_lagrangian(
                x, parameters, self.parted(estimates), penalties, zeros
            )

        gradient = jax.grad(value, (0, 1, 2), has_aux=True)
        (by_x, by_estimates, weights), found = gradient(x, estimates, self.reading.zeros())
        return Slopes(by_x, by_estimates, *map(self.joined, (found, self.reading.spread(weights))))

    def gradient(
        self, x: Array, estimates: Array, penalties: Array, parameters: Parameters
    ) -> Array:
        """By x. With penalties of 0, it is the Lagrangian's."""
        return self.reading.relax(x, parameters, self.parted(estimates), penalties).gradient

    def scales_and_estimates(
        self, x: Array, start: Array, parameters: Parameters
    ) -> tuple[Scales, Array]:
        """Also gives a guess at the multipliers, right for each kink that is clearly inactive."""
        middles = self.reading.middles()
        near = max(self.eps**NEAR_KINK_POWER, NEAR_KINK_SHARE)

        def evaluate(samples: _Samples, numbered: tuple[Array, Array]) -> tuple[_Samples, None]:
            count, point = numbered
            penalties = numerics.ratio(1 / near, samples.sizes) * (count >= UNPENALISED_POINTS)
            found = self.reading.relax(point, parameters, middles, penalties)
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
