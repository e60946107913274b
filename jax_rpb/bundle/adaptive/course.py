"""When `Adaptive` asks for a point other than the model's.

Before a step, an answer may be held back for a retrial (`audit`) or a recall (`restart`). After
one, a claim of success is refined (`recovery`) and heard (`appeal`), and a restart gets its scout.
"""

import jax.numpy as jnp
from jax import Array

from jax_rpb.bundle.adaptive import appeal, audit, recovery, restart, stopping
from jax_rpb.bundle.adaptive.thresholds import Thresholds
from jax_rpb.bundle.model import Iterate, aside
from jax_rpb.core.method import Answer, Context
from jax_rpb.solution import is_success

CLOSE = 1e-5  # of the sensitivity: a step that predicts less is too short to meet much curvature
AUDIBLE = 30.0  # times the blur: much below that, values could no longer settle a retrial


def vet(
    now: Iterate, answer: Answer, limits: Thresholds, context: Context
) -> tuple[Iterate, Array]:
    """Whether the answer may be used. If not, the trial has moved to where to ask instead."""
    memory = now.memory
    # An audit takes O(m n) and may take an evaluation, so it waits until there is a reason.
    wary = (memory.watch.passes >= stopping.RESTART_PASS) | now.suspect
    close = jnp.maximum(CLOSE * memory.watch.sensitivity, AUDIBLE * limits.blur)
    wary |= (now.eta > 0) & (now.predicted_decrease < close)
    audited = wary & answer.finite & ~(now.fresh & memory.appeal.away)

    now = now._replace(memory=memory._replace(audit=audit.adjourned(memory.audit, audited)))
    now = aside(audited, lambda now: audit.examine(now, answer, limits, context), now)

    passed = now.memory.audit.retrials == 0
    restarting = passed & now.fresh & ~context.first
    now = aside(restarting, lambda now: restart.recalled(now, answer, limits, context), now)
    return now, passed & (now.memory.recalls == memory.recalls)


def change(now: Iterate, stepped: Array, limits: Thresholds, context: Context) -> Iterate:
    """Hear a claim of success, and choose the first trial of a restart."""
    if context.recovers:
        refining = stepped & recovery.is_due(now) & ~now.memory.appeal.away
        now = aside(refining, lambda now: recovery.refine(now, context), now)
    appealing = stepped & (is_success(now.status) | now.memory.appeal.away)
    now = aside(appealing, lambda now: appeal.proceed(now, limits, context), now)

    def begin(now: Iterate) -> Iterate:
        memory = now.memory
        return now._replace(
            trial=jnp.where(memory.appeal.away, now.trial, restart.scout(now, limits, context)),
            memory=memory._replace(recalls=jnp.zeros_like(memory.recalls)),
        )

    return aside(stepped & now.fresh, begin, now)
