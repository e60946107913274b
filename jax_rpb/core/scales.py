"""The scale of each variable, so that the caller's own units drop out of every method.

A variable's *unit* is a length along it that changes the loss about as much as the others' units
do. Its *effect* is that change: |slope| * length. Every estimate of units starts from a prior
length, and `equilibrated` moves it until its effect is in a given range. A variable's *size* at a
point is its magnitude there, but no less than a share of its unit: see `sizes_at`.
"""

import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.core.domain import Domain
from jax_rpb.program.box import Box
from jax_rpb.program.layout import Layout

# Of the mean effect. A variable with less at the start may be near 0 by chance, so its unit is
# raised. Its slope may be what is near 0, so past `LARGEST_RAISE` the unit rises only as far as 1.
LEAST_EFFECT = 0.37
LARGEST_RAISE = 8.0
MOST_EFFECT = 10.0  # times the mean effect, for a unit that is a guess
TEMPERING = 0.25  # on a log scale, of the way down to `LEAST_EFFECT`, for the first metric
START_ROUNDINGS = 10.0  # of the loss. With less effect in all, the whole start is near 0 by chance
# Magnitudes whose `_log_spread` is in this range may be random draws of one scale (normal draws
# have 0.9), and share a unit. Giving each its own would double the evaluations.
RANDOM_SPREAD = (0.5, 1.4)
SPREAD_RAMP = 0.6  # the width over which `from_slopes` crosses the top of that range
RANDOM_FACTOR = 4.0  # slopes within this factor of their geometric mean share a unit
LEAST_SIZE = 1e-3  # of a reference size, however near 0 the point has come
ORIGIN = 2e-7  # of the units: a point this near 0 is taken for 0, which shows no size


def equilibrated(
    prior: Array, slopes: Array, least: Array | None = None, most: Array | float | None = None
) -> Array:
    """The lengths nearest to `prior` with `least <= slopes * lengths <= most`.

    A variable whose slope is 0 keeps its prior.
    """
    if least is not None:
        prior = jnp.maximum(prior, numerics.ratio(least, slopes))
    if most is not None:
        prior = jnp.minimum(prior, numerics.ratio(most, slopes, jnp.inf))
    return prior


def sizes_at(point: Array, least: Array) -> Array:
    """A variable near 0 may be there by chance, so its size is no less than `least`."""
    return jnp.maximum(jnp.abs(point), least)


def capped(lengths: Array) -> Array:
    """At most 1, wherever too long a length would loosen a test.

    A large variable may have started far away, or be a small one with an offset, as a date is.
    """
    return jnp.minimum(lengths, 1)


def within(box: Box | None, lengths: Array) -> Array:
    """No longer than each variable's range. A variable that the bounds fix keeps its length."""
    if box is None:
        return lengths
    return jnp.where(box.pinned, lengths, jnp.minimum(lengths, box.upper - box.lower))


def typical_size(point: Array, units: Array | float, count: Array | int) -> Array:
    """The root mean square of `point / units`, over that many variables."""
    return numerics.norm(point / units) / count**0.5


def relative_length(vector: Array, sizes: Array, slopes: Array) -> Array:
    """|vector| / |sizes|, with each variable weighted by its slope."""
    return numerics.ratio(numerics.rough_norm(slopes * vector), numerics.rough_norm(slopes * sizes))


def local_sizes(point: Array, sizes: Array, slopes: Array, accuracy: Array) -> Array:
    """`sizes` come from the start, and shrink together by as much as the point is smaller."""
    share = relative_length(point, sizes, slopes)
    return sizes_at(point, jnp.where(share > jnp.maximum(accuracy, ORIGIN), share, 1) * sizes)


def _mean(values: Array, counted: Array) -> Array:
    total = jnp.sum(jnp.where(counted, values, 0))
    return numerics.ratio(total, jnp.sum(counted, dtype=values.dtype))


def _log_spread(magnitudes: Array) -> tuple[Array, Array]:
    """The mean and the mean absolute deviation of the logarithms of those that are not 0."""
    counted = magnitudes > 0
    logarithms = jnp.log(jnp.where(counted, magnitudes, 1))
    mean = _mean(logarithms, counted)
    return mean, _mean(jnp.abs(logarithms - mean), counted)


def _shared_size(sizes: Array) -> Array:
    """The one size of an array's entries, or 0 if they do not look like random draws."""
    largest = jnp.max(sizes)  # dividing by it makes a change of units by a power of 2 exact
    mean, spread = _log_spread(numerics.ratio(sizes, largest))
    is_random = (spread > RANDOM_SPREAD[0]) & (spread < RANDOM_SPREAD[1])
    return jnp.broadcast_to(jnp.where(is_random, largest * jnp.exp(mean + spread), 0), sizes.shape)


def _at_start(x0: Array, subgradient: Array, layout: Layout) -> tuple[Array, Array, Array]:
    """The variables' magnitudes, their slopes, and the mean of the effects that are not 0."""
    sizes, slopes = layout.magnitudes(x0), layout.magnitudes(subgradient)
    return sizes, slopes, _mean(slopes * sizes, slopes * sizes > 0)


def from_start(x0: Array, value: Array, subgradient: Array, domain: Domain) -> Array:
    """Units whose prior is |x0|. Where that shows no size, it is the array's shared size, or 1."""
    sizes, slopes, effect = _at_start(x0, subgradient, domain.layout)
    own = equilibrated(sizes, slopes, least=LEAST_EFFECT * effect)
    own = jnp.minimum(own, jnp.maximum(LARGEST_RAISE * sizes, 1))

    shared = domain.by_long_leaf(_shared_size, sizes)
    guess = shortened(jnp.where(shared > 0, shared, 1), sizes, slopes, MOST_EFFECT * effect)
    units = jnp.where(sizes > MOST_EFFECT * shared, own, guess)
    rounding = START_ROUNDINGS * numerics.eps(x0) * jnp.abs(value)
    units = jnp.where((effect > 0) & (slopes @ sizes < rounding), jnp.maximum(sizes, 1), units)
    return within(domain.box, units)


def shortened(guess: Array, magnitudes: Array, slopes: Array, effect: Array) -> Array:
    """A guess, cut down to that effect if one is known, but not to below the magnitudes."""
    lengths = equilibrated(guess, slopes, most=jnp.maximum(effect, slopes * magnitudes))
    return jnp.where(lengths > 0, lengths, guess)


def tempered(units: Array, x0: Array, subgradient: Array, layout: Layout) -> Array:
    """For the first metric, in which the variables of most effect would take the whole step."""
    sizes, slopes, effect = _at_start(x0, subgradient, layout)
    share = equilibrated(units, slopes, most=LEAST_EFFECT * effect) / units
    return jnp.where((sizes > 0) & (share > 0), units * share**TEMPERING, units)


def balanced(units: Array, slopes: Array) -> Array:
    """Units lengthened until every variable has the largest one's effect."""
    longest = jnp.maximum(units, 1) / numerics.eps(units) ** 2  # beyond this, x has diverged
    return jnp.minimum(equilibrated(units, slopes, least=jnp.max(slopes * units)), longest)


def from_slopes(slopes: Array, count: Array | int) -> Array:
    """Units whose effects are about 1. The prior is one length for all `count` variables."""
    mean, spread = _log_spread(slopes)
    # The smallest of n random draws is about n times smaller than the typical one.
    is_random = jnp.clip(0.5 + (RANDOM_SPREAD[1] - spread) / SPREAD_RAMP, 0, 1)
    least = (1 / count) ** is_random / RANDOM_FACTOR
    units = equilibrated(jnp.exp(-mean), slopes, least, RANDOM_FACTOR)
    return jnp.minimum(units, float(jnp.finfo(slopes.dtype).max) ** 0.9)
