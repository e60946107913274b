"""The unit of each variable: a length along it that matters about as much as the others' do.

Every length that `Adaptive` chooses is a multiple of these, so the caller's own units drop out.
"""

import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.core.domain import Domain
from jax_rpb.program.box import Box
from jax_rpb.program.layout import Layout

# A variable may start near 0 by chance, which shows in a faint effect on the loss. Its unit is
# then raised until it has this share of the mean effect.
FAIR_SHARE = 0.37
# A faint effect may also be a slope that is near 0 by chance. So past this factor, the unit rises
# only as far as 1.
LARGEST_RAISE = 8.0
TEMPERING = 0.25  # on a log scale, of the way down to that share, for the first metric
UNSEEN = 10.0  # roundings of the loss, below which the whole start is near 0 by chance
DOMINANCE = 10.0  # times the mean effect, that a unit may have where it is a guess
# The entries of a long array often share a unit, and differ as random draws do. Sizing each apart
# would double the evaluations there. Normal draws have a spread of 0.9, on a log scale.
CHANCE_SPREAD = (0.5, 1.4)
ORIGIN = 2e-7  # of the units: a point this near 0 is taken for 0, which shows no size


def _mean(values: Array, counted: Array) -> Array:
    total = jnp.sum(jnp.where(counted, values, 0))
    return numerics.ratio(total, jnp.sum(counted, dtype=values.dtype))


def _shared(sizes: Array) -> Array:
    """The one size of an array's entries, or 0 if they do not look like draws."""
    largest = jnp.max(sizes)
    shares = numerics.ratio(sizes, largest)
    logarithms = jnp.log(jnp.where(shares > 0, shares, 1))
    middle = _mean(logarithms, shares > 0)
    spread = _mean(jnp.abs(logarithms - middle), shares > 0)
    by_chance = (spread > CHANCE_SPREAD[0]) & (spread < CHANCE_SPREAD[1])
    size = jnp.where(by_chance, largest * jnp.exp(middle + spread), 0)
    return jnp.broadcast_to(size, sizes.shape)


def _effects(x0: Array, subgradient: Array, layout: Layout) -> tuple[Array, Array, Array]:
    """The sizes, their effects on the loss, and the lengths that have the mean effect, or 0."""
    sizes, slopes = layout.magnitudes(x0), layout.magnitudes(subgradient)
    effects = slopes * sizes
    return sizes, effects, numerics.ratio(_mean(effects, effects > 0), slopes)


def tempered(units: Array, x0: Array, subgradient: Array, layout: Layout) -> Array:
    """For the first metric, in which the variables of most effect would take the whole step."""
    _, effects, level = _effects(x0, subgradient, layout)
    share = jnp.minimum(FAIR_SHARE * level / units, 1)
    return jnp.where((effects > 0) & (share > 0), units * share**TEMPERING, units)


def from_start(x0: Array, value: Array, subgradient: Array, domain: Domain) -> Array:
    """Each variable's size at the start, where that is to be believed."""
    sizes, effects, level = _effects(x0, subgradient, domain.layout)
    highest = jnp.maximum(LARGEST_RAISE * sizes, 1)
    own = jnp.clip(FAIR_SHARE * level, sizes, highest)

    shared = domain.by_long_leaf(_shared, sizes)
    guess = jnp.where(shared > 0, shared, 1)
    limit = jnp.maximum(DOMINANCE * level, sizes)
    guess = jnp.where(level > 0, jnp.minimum(guess, limit), guess)
    units = jnp.where(sizes > DOMINANCE * shared, own, guess)
    unseen = jnp.any(effects > 0) & (jnp.sum(effects) < UNSEEN * numerics.eps(x0) * jnp.abs(value))
    return jnp.where(unseen, jnp.maximum(sizes, 1), units)


def within(box: Box | None, units: Array) -> Array:
    """No unit is longer than its variable's range."""
    return (
        units
        if box is None
        else jnp.where(box.pinned, units, jnp.minimum(units, box.upper - box.lower))
    )


def natural(units: Array, envelope: Array) -> Array:
    """Lengths along which all variables move the loss alike, by the slopes that were met."""
    level = numerics.ratio(jnp.max(envelope * units), envelope)
    longest = jnp.maximum(units, 1) / numerics.eps(units) ** 2  # beyond this, x has run away
    return jnp.where(level > 0, jnp.minimum(level, longest), units)


def of_path(sizes: Array) -> Array:
    """The lengths over which the stopping rule measures the loss's fall.

    A large variable may be a small one with an offset, as a date is. To trust its size would
    loosen the test, so none counts for more than 1.
    """
    return jnp.minimum(sizes, 1)


def length(step: Array, sizes: Array, envelope: Array, count: Array | int) -> Array:
    """Of `step`, in those sizes. Each of the `count` variables counts by its effect on the loss."""
    whole = numerics.rough_norm(envelope * sizes) / count**0.5
    return numerics.ratio(numerics.rough_norm(envelope * step), whole)


def local_sizes(point: Array, sizes: Array, envelope: Array, accuracy: Array) -> Array:
    """`sizes` come from the start, and shrink together by as much as the point is smaller."""
    share = length(point, sizes, envelope, 1)
    share = jnp.where(share > jnp.maximum(accuracy, ORIGIN), share, 1)
    return jnp.maximum(jnp.abs(point), share * sizes)
