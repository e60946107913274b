"""When `Adaptive` may stop, and what it may then claim.

A small predicted decrease proves little: a distant cut, a wrong subgradient at a kink or a metric
grown too stiff can each produce one. So the test must pass at least five times with no real
decrease in between. Each pass makes the next harder by lowering mu, and the second starts a check,
which forgets the bundle and the metric. The passes go on until the aggregate is flat (see
`stationarity`). If it never is, the success is left to `appeal` to prove.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_rpb.bundle.adaptive.thresholds import NOISE_SHARE, REAL_DECREASE, Thresholds
from jax_rpb.bundle.adaptive.watch import Watch
from jax_rpb.solution import Status, first_status

STRETCH = 30.0  # by which mu falls after each pass
RESTART_PASS = 2
LAST_PASS = 5
MOST_PASSES = 12  # while the aggregate is not flat. By then mu has fallen by float64's whole range
LARGEST_REMAINDER = 0.25  # a gross test, on subgradients alone, that no wrong value can fool
MOST_JUMPS = 12.0  # at which the solve ends. More than one rules out a success
# Checks that may end unconvincingly before the solve is called stalled. Noise fails some by chance.
DOUBTS, NOISY_DOUBTS = 2, 4
BEND = 0.25  # of what a cut's slopes come to over its step, before they cancel
# Short steps shrink the predicted decrease without any proof of stationarity. So with a diagonal
# metric, a check holds them back until the subgradients have cancelled this much more than usual.
CHECK_CAUTION = 1e4
PATIENCE = (100.0, 10.0)  # steps without a real decrease that count as a stall: a + b n


class Prospect(NamedTuple):
    """What the model expects of the next step."""

    predicted: Array
    sloping: Array  # the part of that which the aggregate's slope gives, and a stretch multiplies
    remainder: Array  # the aggregate subgradient, as a share of each coordinate's usual size
    suffices: Array  # see `stationarity.Evidence`; known only at a pass in a check
    size: Array | int  # the number of variables


class _Test(NamedTuple):
    """Where the passes stand after this step."""

    passing: Array
    passes: Array
    ended: Array  # the last one has been made


class Verdict(NamedTuple):
    watch: Watch
    stretches: Array
    restarts: Array
    descended: Array
    status: Array


def after_null_step(
    watch: Watch, error: Array, predicted: Array, change: Array, cleared: Array, limits: Thresholds
) -> Watch:
    """Near a minimum a failed step meets a kink or curvature, so its cut's error is 0 or more.

    Noise, a wrong subgradient and the edge of the domain fail steps too, and shrink the predicted
    decrease just as well, but leave an error that is negative or not finite. So does nonconvexity,
    by a small share of the `change` that the cut's slopes come to, or by any share once a retrial
    has `cleared` it. That is never rounding, and is allowed for over the long steps of noise.
    """
    reach, bend = limits.exact + limits.trial_noise, BEND * change
    error += jnp.where(cleared, jnp.abs(error), bend) * limits.is_noisy
    explained = error >= -predicted / 2
    contradicted = ~(error >= -predicted / 2 - REAL_DECREASE * reach)
    telling = jnp.maximum(predicted, error) > REAL_DECREASE * reach
    rough = ~explained & (-error <= limits.hidden_rounding) & (-error >= bend)
    return watch._replace(
        roughness=jnp.where(rough, jnp.maximum(watch.roughness, -error), watch.roughness),
        consistent=(watch.consistent | (explained & telling)) & (rough | ~contradicted),
    )


def caution(watch: Watch) -> Array:
    """How much more cancellation than usual it takes to shorten the steps of a diagonal metric."""
    return jnp.where(watch.passes >= RESTART_PASS, CHECK_CAUTION, 1.0)


def _note_progress(watch: Watch, value: Array, limits: Thresholds) -> tuple[Watch, Array]:
    """A real decrease voids the passes and the doubts so far. Also gives whether there was one."""
    descended = watch.milestone - value > limits.real_decrease
    noted = watch._replace(
        reach=limits.reach,
        milestone=jnp.where(descended, value, watch.milestone),
        waiting=jnp.where(descended, 0, watch.waiting + 1),
        passes=jnp.where(descended, 0, watch.passes),
        doubts=jnp.where(descended, 0, watch.doubts),
    )
    return noted, descended


def _is_foregone(stretches: Array, prospect: Prospect, limits: Thresholds) -> Array:
    """Whether the test would still pass after so many stretches, which then need no evaluation."""
    factor = STRETCH ** stretches.astype(prospect.sloping.dtype)
    return prospect.predicted + prospect.sloping * factor <= limits.reach


def _take_test(watch: Watch, prospect: Prospect, limits: Thresholds) -> _Test:
    passing = prospect.predicted <= limits.reach
    passes = watch.passes + passing
    last = jnp.where(watch.passes < RESTART_PASS, RESTART_PASS, LAST_PASS)
    passes = jnp.maximum(passes, last * (passing & _is_foregone(last - passes, prospect, limits)))
    needed = jnp.where(prospect.suffices, LAST_PASS, MOST_PASSES)
    return _Test(passing, passes, passing & (passes >= needed))


def _gives_up(watch: Watch, prospect: Prospect) -> Array:
    patience = PATIENCE[0] + PATIENCE[1] * prospect.size
    return ~jnp.isfinite(prospect.predicted) | (watch.waiting > patience)


def _is_corroborated(watch: Watch, prospect: Prospect) -> Array:
    """By evidence that owes nothing to the predicted decrease."""
    cancelled = jnp.sum(prospect.remainder**2) <= LARGEST_REMAINDER**2 * prospect.size
    return watch.consistent & cancelled & (watch.jumps <= 1)


def _note_doubt(watch: Watch, doubted: Array, limits: Thresholds) -> Watch:
    excused = limits.may_hide_more  # the next check will allow for more rounding
    return watch._replace(doubts=watch.doubts + (doubted & ~excused), stuck=watch.stuck | doubted)


def _status(watch: Watch, confirmed: Array, prospect: Prospect, limits: Thresholds) -> Array:
    noise = NOISE_SHARE * limits.noise
    return first_status(
        (confirmed & limits.is_noisy, Status.NOISE_FLOOR),
        (confirmed & (prospect.predicted <= limits.asked + noise), Status.CONVERGED),
        (
            confirmed
            | (watch.doubts >= jnp.where(limits.is_noisy, NOISY_DOUBTS, DOUBTS))
            | (watch.jumps >= MOST_JUMPS),
            Status.STALLED,
        ),
    )


def judge(watch: Watch, value: Array, prospect: Prospect, limits: Thresholds) -> Verdict:
    """Go on, stretch the step, start a check, or end."""
    watch, descended = _note_progress(watch, value, limits)
    test, gives_up = _take_test(watch, prospect, limits), _gives_up(watch, prospect)
    confirmed = test.ended & _is_corroborated(watch, prospect)
    doubted = (watch.passes >= RESTART_PASS) & (test.ended | gives_up) & ~confirmed
    watch = _note_doubt(watch, doubted, limits)
    restarts = (test.passing & (test.passes == RESTART_PASS)) | doubted | gives_up
    watch = watch._replace(passes=jnp.where(restarts, RESTART_PASS, test.passes))
    status = _status(watch, confirmed, prospect, limits)
    return Verdict(watch, test.passing, restarts, descended, status)
