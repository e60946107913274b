"""How `Adaptive` moves the prox-parameter's two parts: eta convexifies, and mu limits the step."""

import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.bundle.model import least_eta

ETA_MARGIN = 4.0  # the paper's tau
ETA_DECAY = 0.66  # nonconvexity met on the way need not be there at the minimum
LEAST_ETA = 0.005  # of mu: a distant cut is always lowered, so it cannot block a descent direction
# Dilations make old cuts look distant, yet they must last while the other pieces are met. So there
# the least eta holds in this many variables, and falls in proportion to more, up to the slots.
LEAST_ETA_SIZE = 2
MU_PER_ETA = 0.25  # below this the cuts, not mu, would have to limit the step, one by one

GOOD_GAIN = 0.5  # share of the predicted decrease above which a longer step would have done better
LEAST_INTERPOLATED = 0.1  # factor
# A metric that dilates shortens the steps by itself, so there mu falls after every serious one,
# and further if the model was all but exact.
SERIOUS_FACTOR, EXACT_GAIN, LEAST_SHORTFALL, EXACT_POWER = 0.82, 0.86, 0.14, 1.8
CURVATURE_SHARE = 0.27  # on a log scale, of the way to a piece's curvature that mu goes
LARGEST_MISFIT = 50.0  # between the two, that counts
LARGE_RISE = 12.0  # predicted decreases by which a rise shows that the step was far too long
LARGE_RISE_SHARE = 0.4  # of the excess, on a log scale, that mu takes up
RISE_SHARE = 0.115  # the same for any rise beyond the predicted decrease, where mu rises readily
TIGHTENING = 0.4  # the most that one rise across kinks adds to mu, as a share of it
HALF_TIGHTENING = 100.0, 1e6  # the cancellation at which half of that applies; and after a restart
UNUSABLE_FACTOR = 30.0  # after an answer that gives no cut
DUAL_DIGITS = 100.0  # roundings of the dual's entries that its optimum must exceed


def convexification(eta: Array, errors: Array, distances: Array, counted: Array) -> Array:
    """(29), where `errors` already allow for noise and rounding."""
    return jnp.maximum(eta, ETA_MARGIN * least_eta(errors, distances, counted))


def eta_at_trial(eta: Array, errors: Array, distances: Array, counted: Array) -> Array:
    """(23) looks only at the centre, where a cut that is too high elsewhere can be low enough."""
    return convexification(ETA_DECAY * eta, errors, distances, counted)


def in_proportion(eta: Array, mu: Array, size: Array) -> tuple[Array, Array]:
    """The eta and mu that the model uses, where a cut must last for `size` steps."""
    mu = jnp.maximum(mu, MU_PER_ETA * eta)
    return jnp.maximum(eta, LEAST_ETA * mu * LEAST_ETA_SIZE / size), mu


def factor_after_serious(gain: Array, nulls: Array, dilates: Array) -> Array:
    """Kiwiel's (1990) interpolation: a parabola through the values has curvature 2 (1 - gain)."""
    interpolated = jnp.maximum(2 * (1 - gain), LEAST_INTERPOLATED)
    interpolated = jnp.where((gain > GOOD_GAIN) & (nulls == 0), interpolated, 1)
    shortfall = jnp.clip((1 - gain) / (1 - EXACT_GAIN), LEAST_SHORTFALL, 1)
    return jnp.where(dilates, SERIOUS_FACTOR * shortfall**EXACT_POWER, interpolated)


def factor_from_piece(curvature: Array, weight: Array) -> Array:
    """Oren and Luenberger's (1974) self-scaling, as far as the piece counts in the aggregate.

    `curvature` is over mu, or 0 if unknown. The steep side of a heavy penalty has little weight, so
    its curvature does not shorten the steps along the constraint.
    """
    misfit = jnp.clip(curvature, 1 / LARGEST_MISFIT, LARGEST_MISFIT)
    return jnp.where(curvature == 0, 1, misfit ** (CURVATURE_SHARE * weight))


def factor_after_null(gain: Array, error: Array, cancellation: Array, readily: Array) -> Array:
    """`gain` and the new cut's `error` are shares of the predicted decrease.

    A rise with a small error is a kink close by, which the cut alone deals with. Where subgradients
    cancel, steep slopes across the kink are no reason to take shorter steps along it.
    """
    steepness, rise = jnp.sqrt(jnp.maximum(cancellation, 1)), jnp.minimum(-gain, error)
    excess = jnp.maximum(rise / jnp.where(readily, jnp.sqrt(steepness), LARGE_RISE * steepness), 1)
    return excess ** jnp.where(readily, RISE_SHARE, LARGE_RISE_SHARE).astype(excess.dtype)


def tightening(gain: Array, cancellation: Array, restarted: Array) -> Array:
    """For a diagonal metric: with more kinks than slots, only shorter steps make progress."""
    half = jnp.where(restarted, HALF_TIGHTENING[1], HALF_TIGHTENING[0])
    return 1 + TIGHTENING * jnp.minimum(-gain, 1) * (cancellation / (cancellation + half))


def keep_dual_solvable(factor: Array, cancellation: Array) -> Array:
    """Raise mu once the dual's optimum nears the rounding in its entries."""
    lost = DUAL_DIGITS * numerics.eps(factor) * cancellation > 1
    return jnp.where(lost, jnp.maximum(factor, 2), factor)
