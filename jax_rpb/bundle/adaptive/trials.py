"""When `Adaptive` evaluates a point other than the model's proximal point.

Before a step, an answer may be set aside for a re-evaluation (`subgradient_check`) or a backtrack
(`restart`). After one, a success is refined (`recovery`) and tested (`perturbation`), and a restart
gets its test point.
"""

import jax.numpy as jnp
from jax import Array

from jax_rpb.bundle.adaptive import perturbation, recovery, restart, stopping, subgradient_check
from jax_rpb.bundle.adaptive.thresholds import Thresholds
from jax_rpb.bundle.model import Iterate, update_if
from jax_rpb.core.method import Answer, Context
from jax_rpb.solution import is_success

# A step is too short to meet much nonconvexity if it predicts less than this of the sensitivity.
SHORT_STEP = 1e-5
SHORT_ROUNDINGS = 30.0  # or of the worst rounding: much below that, values could not test a cut


def screen(
    now: Iterate, answer: Answer, thresholds: Thresholds, context: Context
) -> tuple[Iterate, Array]:
    """Whether the answer is accepted. If not, the trial has moved to where to evaluate instead."""
    memory = now.memory
    # The subgradient check takes O(m n) and may take an evaluation, so it needs a reason.
    short = jnp.maximum(
        SHORT_STEP * memory.progress.sensitivity, SHORT_ROUNDINGS * thresholds.worst_rounding
    )
    is_due = stopping.has_restarted(memory.progress) | now.suspect
    is_due |= (now.eta > 0) & (now.predicted_decrease < short)
    is_due &= answer.finite & ~(now.fresh & memory.perturbation.running)

    now = now._replace(memory=memory._replace(check=subgradient_check.kept(memory.check, is_due)))
    now = update_if(
        is_due, lambda now: subgradient_check.run(now, answer, thresholds, context), now
    )

    passed = now.memory.check.reevaluations == 0
    restarts = passed & now.fresh & ~context.first
    now = update_if(
        restarts, lambda now: restart.backtracked(now, answer, thresholds, context), now
    )
    return now, passed & (now.memory.backtracks == memory.backtracks)


def redirect(now: Iterate, accepted: Array, thresholds: Thresholds, context: Context) -> Iterate:
    """Refine and test a success, and choose the first trial of a restart."""
    is_perturbed = now.memory.perturbation.running
    if context.recovers:
        refines = accepted & recovery.is_due(now) & ~is_perturbed
        now = update_if(refines, lambda now: recovery.refine(now, context), now)
    tests = accepted & (is_success(now.status) | is_perturbed)
    now = update_if(tests, lambda now: perturbation.advance(now, thresholds, context), now)

    def begin_restart(now: Iterate) -> Iterate:
        memory, trial = now.memory, restart.test_point(now, thresholds, context)
        return now._replace(
            trial=jnp.where(memory.perturbation.running, now.trial, trial),
            memory=memory._replace(backtracks=jnp.zeros_like(memory.backtracks)),
        )

    return update_if(accepted & now.fresh, begin_restart, now)
