"""Which decreases are too small for `Adaptive` to pursue."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.bundle.adaptive.watch import LARGEST_FALL, Watch
from jax_rpb.bundle.model import Iterate
from jax_rpb.core.method import Context
from jax_rpb.program.noise import NoiseLevels

VALUE_ROUNDING = 2.0  # units of rounding that a computed loss is allowed
POINT_ROUNDING = 0.5  # and that rounding the point may cost
HIDDEN_ROUNDING = 30.0  # how much more than those two may turn up and still be called rounding
FALL_ROUNDING = 1e-3  # times tol: the share of the fall that may count as rounding too
# A loss within tol of this share of its slope counts as 0. That leaves the same six digits to a
# term that is a million times fainter than the steepest.
NEAR_ZERO = 1e-4
ZERO_SIZE = 0.01  # of the slope or the fall: what stands in for the size of such a loss
LOCAL_SIZE = 3.0  # times the slope and the fall: the most of the loss that is not a constant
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
    size: Array  # of the loss near the centre
    vanishes: Array  # the loss there is 0, as nearly as the others can tell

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


def _own_size(watch: Watch, value: Array) -> Array:
    """No more than the loss has fallen, or varies nearby, so that a constant does not count."""
    variation = jnp.minimum(watch.ceiling - value, LOCAL_SIZE * (watch.fall + watch.slope))
    return jnp.minimum(jnp.abs(value), variation)


def _is_warm(watch: Watch, value: Array, context: Context) -> Array:
    """A start at the answer has not fallen, and so cannot tell a constant from the rest."""
    return watch.first_value - value <= REAL_DECREASE * context.accuracy * jnp.abs(value)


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
    near_zero = NEAR_ZERO * watch.slope
    vanishes = jnp.abs(value) <= REAL_DECREASE * context.accuracy * near_zero
    scale = jnp.where(vanishes, near_zero, _own_size(watch, value))
    rounding = (
        VALUE_ROUNDING * context.value_eps * jnp.maximum(jnp.abs(value), scale)
        + POINT_ROUNDING * context.layout.eps * watch.sensitivity
    )
    share = jnp.maximum(VALUE_ROUNDING**2 * context.value_eps, FALL_ROUNDING * context.tol)
    hidden = HIDDEN_ROUNDING * rounding + share * jnp.minimum(watch.fall, LARGEST_FALL)
    # A distant start's nonconvexity must not pass for rounding, so this waits for progress to end.
    cancelled = _cancelled(watch, value, share)
    blur, hidden = hidden + cancelled, hidden + jnp.where(watch.stuck, cancelled, 0)
    rounding = jnp.maximum(rounding, _roughness(watch, hidden))
    # A tol that the dtype can express asks for no more than rounding leaves.
    expressible = context.tol >= max(context.value_eps, context.layout.eps)
    asked = jnp.maximum(context.tol * scale, rounding * expressible)
    vanishes |= jnp.abs(value) <= REAL_DECREASE * rounding + noises[0]
    size = jnp.where(_is_warm(watch, value, context), jnp.abs(value), scale)
    size = jnp.where(vanishes, ZERO_SIZE * jnp.maximum(watch.slope, watch.fall), size)
    may_hide_more = (cancelled > 0) & ~watch.stuck
    return Thresholds(asked, rounding, *noises, hidden, blur, may_hide_more, size, vanishes)


def noise_on_step(now: Iterate, context: Context) -> NoiseLevels:
    """The larger of the bounds at the centre and at the trial."""
    return jax.tree.map(jnp.maximum, context.noise_at(now.centre), context.noise_at(now.trial))


def cut_noise(levels: NoiseLevels, subgradient: Array, offset: Array) -> Array:
    """How wrong a cut may be at `offset` from where it was taken."""
    slope, length = numerics.rough_norm(subgradient), numerics.rough_norm(offset)
    return levels.epsilon + 2 * slope * levels.radius + levels.grad * length
