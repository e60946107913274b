"""When `Adaptive` may stop, and with which status.

A small predicted decrease proves little: a distant cut, a wrong subgradient at a kink or a metric
with too much curvature can each produce one. So the test must pass at least five times with no
significant decrease in between. Each pass makes the next harder by lowering mu, and the second
starts a *restart*, which drops the bundle and the metric. The passes go on until the aggregate
subgradient is negligible (see `stationarity`). If it never is, `perturbation` has the last word.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_rpb.bundle.adaptive.progress import Progress
from jax_rpb.bundle.adaptive.stationarity import Evidence
from jax_rpb.bundle.adaptive.thresholds import NOISE_SHARE, SIGNIFICANT, Thresholds
from jax_rpb.solution import Status, first_status

MU_REDUCTION = 30.0  # after each pass
RESTART_PASS = 2
LAST_PASS = 5
MOST_PASSES = 12  # while the slope is not negligible. By then mu has fallen by float64's digits
FEW_VALUE_JUMPS, MOST_VALUE_JUMPS = 1.0, 12.0  # past which there is no success; and the solve ends
# Restarts that may fail before the solve is called stalled. Noise fails some by chance.
FAILED_RESTARTS, NOISY_FAILED_RESTARTS = 2, 4
CONCAVE_SHARE = 0.25  # of sum |g_j step_j|: how negative nonconvexity may make a cut's error
IDLE_STEPS = (100.0, 10.0)  # a + b n steps without a significant decrease force a restart


class Decision(NamedTuple):
    progress: Progress
    passed: Array
    restarts: Array
    descended: Array  # significantly
    status: Array


def has_restarted(progress: Progress) -> Array:
    """Since the last significant decrease."""
    return progress.passes >= RESTART_PASS


def after_null_step(
    progress: Progress,
    error: Array,
    predicted: Array,
    change: Array,
    verified: Array,
    thresholds: Thresholds,
) -> Progress:
    """Near a minimum a failed step meets a kink or curvature, so its cut's error is 0 or more.

    Noise, a wrong subgradient and the edge of the domain fail steps too, and shrink the predicted
    decrease just as well, but leave an error that is negative or not finite. So does nonconvexity,
    by a small share of `change`, which is sum |g_j step_j|, or by any share once a re-evaluation
    has `verified` the cut. That is never rounding, and is allowed for over the long steps of noise.
    """
    significant = SIGNIFICANT * (thresholds.noiseless + thresholds.trial_noise)
    concavity = CONCAVE_SHARE * change
    error += jnp.where(verified, jnp.abs(error), concavity) * thresholds.is_noisy
    explained = error >= -predicted / 2
    contradicted = ~(error >= -predicted / 2 - significant)
    counts = jnp.maximum(predicted, error) > significant
    is_rounding = (-error <= thresholds.plausible_rounding) & (-error >= concavity)
    # An error that is small beside the step still raises eta, which may be what failed a restart.
    is_rounding &= ~explained | progress.widened
    return progress._replace(
        observed_rounding=jnp.maximum(
            progress.observed_rounding, jnp.where(is_rounding, -error - thresholds.trial_noise, 0)
        ),
        consistent=(progress.consistent | (explained & counts)) & (is_rounding | ~contradicted),
    )


def _with_value(progress: Progress, value: Array, thresholds: Thresholds) -> tuple[Progress, Array]:
    """A significant decrease resets the counts. Also gives whether there was one."""
    descended = progress.reference_value - value > thresholds.significant
    progress = progress._replace(
        threshold=thresholds.stopping,
        reference_value=jnp.where(descended, value, progress.reference_value),
        idle_steps=jnp.where(descended, 0, progress.idle_steps + 1),
        passes=jnp.where(descended, 0, progress.passes),
        failed_restarts=jnp.where(descended, 0, progress.failed_restarts),
    )
    return progress, descended


def _would_pass(reductions: Array, predicted: Array, slope_term: Array, threshold: Array) -> Array:
    """Whether the test would pass after so many reductions of mu, which then need no evaluation."""
    return predicted + slope_term * MU_REDUCTION ** reductions.astype(predicted.dtype) <= threshold


def _passes(progress: Progress, predicted: Array, evidence: Evidence) -> Array:
    """Their count, if the test has just passed."""
    passes = progress.passes + 1
    last = jnp.where(has_restarted(progress), LAST_PASS, RESTART_PASS)
    skips = _would_pass(last - passes, predicted, evidence.slope_term, progress.threshold)
    return jnp.maximum(passes, last * skips)


def _is_idle(progress: Progress, size: Array | int) -> Array:
    return progress.idle_steps > IDLE_STEPS[0] + IDLE_STEPS[1] * size


def _status(
    progress: Progress, confirmed: Array, predicted: Array, thresholds: Thresholds
) -> Array:
    is_met = predicted <= thresholds.requested + NOISE_SHARE * thresholds.noise
    most_failed = jnp.where(thresholds.is_noisy, NOISY_FAILED_RESTARTS, FAILED_RESTARTS)
    fails = (progress.failed_restarts >= most_failed) | (progress.value_jumps >= MOST_VALUE_JUMPS)
    return first_status(
        (confirmed & thresholds.is_noisy, Status.NOISE_FLOOR),
        (confirmed & is_met, Status.CONVERGED),
        (confirmed | fails, Status.STALLED),
    )


def decide(
    progress: Progress,
    value: Array,
    predicted: Array,
    evidence: Evidence,
    thresholds: Thresholds,
    size: Array | int,
) -> Decision:
    """Go on, lower mu, restart, or end. There are `size` variables."""
    progress, descended = _with_value(progress, value, thresholds)
    passed = predicted <= thresholds.stopping
    passes = jnp.where(passed, _passes(progress, predicted, evidence), progress.passes)
    is_last = passed & (passes >= jnp.where(evidence.suffices, LAST_PASS, MOST_PASSES))
    gives_up = ~jnp.isfinite(predicted) | _is_idle(progress, size)
    # These three do not depend on the predicted decrease.
    confirmed = is_last & evidence.cancels & progress.consistent
    confirmed &= progress.value_jumps <= FEW_VALUE_JUMPS
    failed = has_restarted(progress) & (is_last | gives_up) & ~confirmed
    restarts = (passed & (passes == RESTART_PASS)) | failed | gives_up
    progress = progress._replace(
        passes=jnp.where(restarts, RESTART_PASS, passes),
        # A failure does not count if the next restart will allow for more rounding.
        failed_restarts=progress.failed_restarts + (failed & ~thresholds.can_widen),
        widened=progress.widened | failed,
    )
    status = _status(progress, confirmed, predicted, thresholds)
    return Decision(progress, passed, restarts, descended, status)
