"""Which decreases are too small for `Adaptive` to pursue."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.bundle.adaptive.progress import LARGEST_VARIATION, Progress
from jax_rpb.bundle.model import Iterate
from jax_rpb.core.method import Context
from jax_rpb.inexactness import NoiseLevels

VALUE_ROUNDING = 2.0  # units of rounding that a computed loss is allowed
POINT_ROUNDING = 0.5  # and that rounding the point may cost
ON_DEMAND_ROUNDING = 4.0  # times those two, so that the accuracy that is asked for can be had
FLAT_ACCURACIES = 10.0  # of the least, that a loss with no scale at all is solved to
HIDDEN_ROUNDING = 30.0  # how much more than those two may be observed and still count as rounding
# An estimate of noise counts from so many times those two, and that share of the worst rounding.
NOISE_ROUNDING, NOISE_WORST_SHARE = 10.0, 0.05
DECREASE_ROUNDING = 1e-3  # times tol: the share of the decrease that may count as rounding too
# A loss within tol of this share of its slope counts as 0. That leaves the same six digits to a
# term that is a million times smaller than the steepest.
ZERO_SLOPE_SHARE = 1e-4
ZERO_SIZE = 0.01  # of the slope or the local decrease: the size that such a loss is given
LOCAL_SIZE = 3.0  # times their sum: the most of the loss that is not taken for a constant
NOISE_SHARE = 0.1  # of the declared noise, that the predicted decrease may exceed the threshold by
SIGNIFICANT = 4.0  # thresholds, from which a decrease counts


class Thresholds(NamedTuple):
    """Decreases too small to pursue, by cause."""

    requested: Array  # meeting this is convergence
    rounding: Array
    noise: Array
    trial_noise: Array  # no less: the oracle may be noisier at the trial than at the centre
    plausible_rounding: Array  # the most that is put down to digits lost inside the loss
    worst_rounding: Array  # and the most that they could cost
    least_noise: Array  # in the values, that is too much to be the rounding of a usual loss
    # The worst exceeds the plausible. Compiled, equal sums may round apart, and so not show that.
    can_widen: Array
    loss_size: Array  # near the centre
    is_zero: Array  # the loss there is 0, to within these thresholds

    @property
    def noiseless(self) -> Array:
        return jnp.maximum(self.requested, self.rounding)

    @property
    def value_error(self) -> Array:
        """How wrong a difference of two values may be: the paper's 2 eps, with rounding."""
        return 2 * self.rounding + self.trial_noise

    @property
    def stopping(self) -> Array:
        """The stopping test passes if the predicted decrease is no larger."""
        return self.noiseless + NOISE_SHARE * self.noise

    @property
    def is_noisy(self) -> Array:
        """The declared noise sets the accuracy."""
        return self.noise > SIGNIFICANT * self.requested

    @property
    def significant(self) -> Array:
        return SIGNIFICANT * self.noiseless + self.noise


def least_accuracy(like: Array) -> float:
    """That is ever asked for. It is positive, so that an inner solver can meet it."""
    return numerics.tiny(like) ** 0.5


def _varying_part(progress: Progress, value: Array) -> Array:
    """|f|, but no more than it has fallen or varies nearby, so that a constant does not count."""
    nearby = LOCAL_SIZE * (progress.local_decrease + progress.slope)
    return jnp.minimum(jnp.abs(value), jnp.minimum(progress.highest - value, nearby))


def _is_warm_start(progress: Progress, value: Array, context: Context) -> Array:
    """A start at the answer has not fallen, and so cannot tell a constant from the rest."""
    return progress.first_value - value <= SIGNIFICANT * context.accuracy * jnp.abs(value)


def _lost_digits(progress: Progress, value: Array, share: Array) -> Array:
    """A loss near 0 may be a difference of terms as large as it once was: their rounding."""
    lost = share * (progress.highest - value)
    return lost * (jnp.abs(value) < HIDDEN_ROUNDING * lost)


def _observed_rounding(progress: Progress, plausible: Array) -> Array:
    return jnp.minimum(progress.observed_rounding, plausible)


def thresholds_at(now: Iterate, noises: tuple[Array, Array], context: Context) -> Thresholds:
    """Each scales with the loss, and none grows with a distant start or an added constant."""
    progress, value = now.memory.progress, now.value
    near_zero = ZERO_SLOPE_SHARE * progress.slope
    is_zero = jnp.abs(value) <= SIGNIFICANT * context.accuracy * near_zero
    scale = jnp.where(is_zero, near_zero, _varying_part(progress, value))
    rounding = (
        VALUE_ROUNDING * context.value_eps * jnp.maximum(jnp.abs(value), scale)
        + POINT_ROUNDING * context.layout.eps * progress.sensitivity
    )
    if (demand := now.memory.demand) is not None:
        rounding *= ON_DEMAND_ROUNDING
        noises = noises[0], noises[1] + demand.asked + now.bundle.centre_accuracy
    share = jnp.maximum(VALUE_ROUNDING**2 * context.value_eps, DECREASE_ROUNDING * context.tol)
    local = jnp.minimum(progress.local_decrease, LARGEST_VARIATION)
    plausible = HIDDEN_ROUNDING * rounding + share * local
    # A distant start's nonconvexity must not pass for rounding, so this waits for progress to end.
    lost = _lost_digits(progress, value, share)
    worst, plausible = plausible + lost, plausible + jnp.where(progress.widened, lost, 0)
    least_noise = jnp.maximum(NOISE_ROUNDING * rounding, NOISE_WORST_SHARE * worst)
    rounding = jnp.maximum(rounding, _observed_rounding(progress, plausible))
    # A tol that the dtype can express asks for no more than rounding leaves.
    expressible = context.tol >= max(context.value_eps, context.layout.eps)
    requested = jnp.maximum(context.tol * scale, rounding * expressible)
    if demand is not None:  # where the loss is flat at 0, some accuracy must still be enough
        fallen = context.value_eps * (progress.highest - value) * (progress.slope == 0)
        requested = jnp.maximum(requested, fallen + FLAT_ACCURACIES * least_accuracy(value))
    is_zero |= jnp.abs(value) <= SIGNIFICANT * rounding + noises[0]
    size = jnp.where(_is_warm_start(progress, value, context), jnp.abs(value), scale)
    variation = jnp.maximum(progress.slope, progress.local_decrease)
    size = jnp.where(is_zero, ZERO_SIZE * variation, size)
    can_widen = (lost > 0) & ~progress.widened
    roundings = plausible, worst, least_noise
    return Thresholds(requested, rounding, *noises, *roundings, can_widen, size, is_zero)


def noise_on_step(now: Iterate, context: Context) -> NoiseLevels:
    """The larger of the bounds at the centre and at the trial."""
    return jax.tree.map(jnp.maximum, context.noise_at(now.centre), context.noise_at(now.trial))


def cut_noises(
    at_centre: NoiseLevels, on_step: NoiseLevels, subgradient: Array, offset: Array
) -> tuple[Array, Array]:
    """How wrong a cut may be at `offset` from where it was taken, by each of the two bounds."""
    slope, length = numerics.when(
        on_step.radius + on_step.grad > 0,  # with no noise declared, XLA drops these two passes
        lambda _: (numerics.rough_norm(subgradient), numerics.rough_norm(offset)),
        (jnp.zeros_like(on_step.grad),) * 2,
    )

    def noise(levels: NoiseLevels) -> Array:
        return levels.epsilon + 2 * slope * levels.radius + levels.grad * length

    return noise(at_centre), noise(on_step)
