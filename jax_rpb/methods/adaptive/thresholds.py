"""Which decreases are too small for `Adaptive` to pursue."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.cuts.model import Iterate
from jax_rpb.methods.adaptive.watch import Watch
from jax_rpb.methods.base import Context
from jax_rpb.tracing.noise import NoiseLevels

VALUE_ROUNDING = 2.0  # units of rounding that a computed loss is allowed
POINT_ROUNDING = 0.5  # and that rounding the point may cost
HIDDEN_ROUNDING = 30.0  # how much more than those two may turn up and still be called rounding
NEAR_ZERO = 1e-3  # where |f| is below this share of the recent fall, tol is relative to that share
# A start far from a loss of 0 looks just like one nearby in other units. A larger fall than this
# is put down to distance, which errs on the side of more digits.
LARGEST_FALL = 1e3
# Of the declared noise. Lucky values can hide all of it from the model, and this much is let pass.
NOISE_SHARE = 0.1
REAL_DECREASE = 4.0  # thresholds by which a check must descend to overturn the first pass


class Thresholds(NamedTuple):
    """Decreases too small to pursue, by cause."""

    asked: Array  # meeting this is convergence
    rounding: Array
    noise: Array
    trial_noise: Array  # no less: the trial may lie where the oracle is rougher
    hidden_rounding: Array  # the most that cancellation inside the loss is believed to cost
    blur: Array  # and the most that it could
    # The second is the larger. Compiled, two equal sums may round apart, so they cannot show that.
    may_hide_more: Array

    @property
    def exact(self) -> Array:
        return jnp.maximum(self.asked, self.rounding)

    @property
    def doubt(self) -> Array:
        """How wrong a difference of two values may be."""
        return 2 * self.rounding + self.trial_noise

    @property
    def reach(self) -> Array:
        return self.exact + NOISE_SHARE * self.noise

    @property
    def is_noisy(self) -> Array:
        """The declared noise sets the accuracy."""
        return self.noise > REAL_DECREASE * self.asked

    @property
    def real_decrease(self) -> Array:
        return REAL_DECREASE * self.exact + self.noise


def _near_zero(watch: Watch, value: Array, context: Context) -> Array:
    """What stands in for the size of a loss that ends at 0."""
    fall = jnp.minimum(watch.fall, LARGEST_FALL)
    size = NEAR_ZERO * jnp.minimum(watch.fall, watch.sensitivity + NEAR_ZERO * fall)
    return jnp.where(_may_vanish(value, size, context), size, jnp.minimum(size, jnp.abs(value)))


def _may_vanish(value: Array, size: Array, context: Context) -> Array:
    """A loss that is clearly not 0 is its own measure, however large its variables' offsets are."""
    return NEAR_ZERO * jnp.abs(value) < context.accuracy * size


def _own_size(watch: Watch, value: Array) -> Array:
    """No more than the loss has fallen, so that an added constant does not count."""
    return jnp.minimum(jnp.abs(value), watch.ceiling - value)


def _cancelled(watch: Watch, value: Array, share: Array) -> Array:
    """A loss near 0 may be what is left of terms as large as it once was: their rounding."""
    cancelled = share * (watch.ceiling - value)
    return cancelled * (jnp.abs(value) < HIDDEN_ROUNDING * cancelled)


def _roughness(watch: Watch, hidden: Array) -> Array:
    """The rounding that the answers have shown, as far as it is believed."""
    return jnp.minimum(watch.roughness, hidden)


def thresholds(
    watch: Watch, value: Array, noises: tuple[Array, Array], context: Context
) -> Thresholds:
    """Each scales with the loss, and none grows with a distant start or an added constant."""
    scale = jnp.maximum(_own_size(watch, value), _near_zero(watch, value, context))
    rounding = (
        VALUE_ROUNDING * context.value_eps * jnp.maximum(jnp.abs(value), scale)
        + POINT_ROUNDING * context.layout.eps * watch.sensitivity
    )
    share = jnp.maximum(VALUE_ROUNDING**2 * context.value_eps, NEAR_ZERO * context.tol)
    hidden = HIDDEN_ROUNDING * rounding + share * jnp.minimum(watch.fall, LARGEST_FALL)
    # A distant start's nonconvexity must not pass for rounding, so this waits for progress to end.
    cancelled = _cancelled(watch, value, share)
    blur, hidden = hidden + cancelled, hidden + jnp.where(watch.stuck, cancelled, 0)
    rounding = jnp.maximum(rounding, _roughness(watch, hidden))
    # A tol that the dtype can express asks for no more than rounding leaves.
    expressible = context.tol >= max(context.value_eps, context.layout.eps)
    asked = jnp.maximum(context.tol * scale, rounding * expressible)
    return Thresholds(asked, rounding, *noises, hidden, blur, (cancelled > 0) & ~watch.stuck)


def noise_on_step(now: Iterate, context: Context) -> NoiseLevels:
    """The larger of the bounds at the centre and at the trial."""
    return jax.tree.map(jnp.maximum, context.noise_at(now.centre), context.noise_at(now.trial))


def cut_noise(levels: NoiseLevels, subgradient: Array, offset: Array) -> Array:
    """How wrong a cut may be at `offset` from where it was taken."""
    slope, length = numerics.rough_norm(subgradient), numerics.rough_norm(offset)
    return levels.epsilon + 2 * slope * levels.radius + levels.grad * length
