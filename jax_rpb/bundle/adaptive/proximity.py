"""How `Adaptive` moves the two halves of the prox-parameter: eta convexifies, mu restrains."""

import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.bundle.model import least_eta

ETA_MARGIN = 4.0  # the paper's tau
ETA_DECAY = 0.66  # nonconvexity met on the way need not be there at the minimum
ETA_FLOOR = 0.005  # of mu: a distant cut is always discounted, so it cannot hide the way down
# Dilations make old cuts look distant, which must last while the other pieces are met. So there
# the floor holds in this many variables, and falls in proportion to more, up to the slots.
FLOOR_SIZE = 2
MU_PER_ETA = 0.25  # below this the cuts, not mu, would have to hold the step back, one by one

GOOD_GAIN = 0.5  # share of the predicted decrease above which a longer step would have done better
LONGEST_STRIDE = 0.1  # the least factor that interpolation may ask for
# A metric that dilates shortens the steps by itself, so there mu falls after every serious one,
# and further if the model was all but exact.
EASING, EXACT_GAIN, EXACT_STRIDE, EXACT_POWER = 0.82, 0.86, 0.14, 1.8
CURVATURE_SHARE = 0.27  # on a log scale, of the way to a piece's curvature that mu goes
LARGEST_MISFIT = 50.0  # between the two, that counts
OVERSHOOT = 12.0  # predicted decreases by which a rise shows that the step was far too long
OVERSHOOT_SHARE = 0.4  # of the excess, on a log scale, that mu takes up
RISE_SHARE = 0.115  # the same for any rise beyond the predicted decrease, where mu rises readily
TIGHTENING = 0.4  # the most that one rise on a ridge adds to mu, as a share of it
HALF_TIGHTENING = 100.0  # the cancellation at which half of that applies
RETREAT = 30.0  # from a trial whose answer is of no use
DUAL_DIGITS = 100.0  # roundings of the dual's entries that its optimum must exceed


def convexification(eta: Array, errors: Array, distances: Array, counted: Array) -> Array:
    """(29), where `errors` already allow for noise and rounding."""
    return jnp.maximum(eta, ETA_MARGIN * least_eta(errors, distances, counted))


def eta_at_trial(eta: Array, errors: Array, distances: Array, counted: Array) -> Array:
    """(23) looks only at the centre, where a cut that hides the way down can look harmless."""
    return convexification(ETA_DECAY * eta, errors, distances, counted)


def balanced(eta: Array, mu: Array, size: Array) -> tuple[Array, Array]:
    """The eta and mu that the model uses, where a cut must last for `size` steps."""
    mu = jnp.maximum(mu, MU_PER_ETA * eta)
    return jnp.maximum(eta, ETA_FLOOR * mu * FLOOR_SIZE / size), mu


def factor_after_serious(gain: Array, nulls: Array, dilates: Array) -> Array:
    """Kiwiel's (1990) interpolation: a parabola through the values has curvature 2 (1 - gain)."""
    stride = jnp.maximum(2 * (1 - gain), LONGEST_STRIDE)
    eased = EASING * jnp.clip((1 - gain) / (1 - EXACT_GAIN), EXACT_STRIDE, 1) ** EXACT_POWER
    return jnp.where(dilates, eased, jnp.where((gain > GOOD_GAIN) & (nulls == 0), stride, 1))


def factor_from_piece(curvature: Array, weight: Array) -> Array:
    """Oren and Luenberger's (1974) self-scaling, as far as the piece counts in the aggregate.

    `curvature` is over mu, or 0 if unknown. A heavy penalty's wall has little weight, so it does
    not pass for curvature along its floor.
    """
    misfit = jnp.clip(curvature, 1 / LARGEST_MISFIT, LARGEST_MISFIT)
    return jnp.where(curvature == 0, 1, misfit ** (CURVATURE_SHARE * weight))


def factor_after_null(gain: Array, error: Array, cancellation: Array, readily: Array) -> Array:
    """`gain` and the new cut's `error` are shares of the predicted decrease.

    A rise with a small error is a kink close by, which the cut alone deals with. On a ridge, where
    the subgradients cancel, steep sides are no reason to take shorter steps along it.
    """
    ridge, rise = jnp.sqrt(jnp.maximum(cancellation, 1)), jnp.minimum(-gain, error)
    excess = jnp.maximum(rise / jnp.where(readily, jnp.sqrt(ridge), OVERSHOOT * ridge), 1)
    return excess ** jnp.where(readily, RISE_SHARE, OVERSHOOT_SHARE).astype(excess.dtype)


def tightening(gain: Array, cancellation: Array) -> Array:
    """For a diagonal metric: with more kinks than slots, only shorter steps make progress."""
    on_kinks = cancellation / (cancellation + HALF_TIGHTENING)
    return 1 + TIGHTENING * jnp.minimum(-gain, 1) * on_kinks


def keep_dual_solvable(factor: Array, cancellation: Array) -> Array:
    """Raise mu once the dual's optimum nears the rounding in its entries."""
    lost = DUAL_DIGITS * numerics.eps(factor) * cancellation > 1
    return jnp.where(lost, jnp.maximum(factor, 2), factor)
