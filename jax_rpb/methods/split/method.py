"""The order of one step of `Split`. The rules are in `descent`, `review` and `check`."""

import dataclasses
from dataclasses import dataclass
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jax_rpb import checks, numerics
from jax_rpb.methods.base import Answer, Context, Method, Outputs, options
from jax_rpb.methods.split import check, descent, review
from jax_rpb.methods.split.iterate import Details, Iterate, Phase, Shapes, first_iterate, phase_code
from jax_rpb.tracing import kinks
from jax_rpb.tracing.layout import Layout
from jax_rpb.tracing.oracle import Oracle, Parameters

# A whole matrix needs far fewer evaluations than pairs do. Either may be as large as the loss's own
# data, which an evaluation reads anyway, or else have this many numbers.
MATRIX_SIZE, PAIRS_SIZE = 1 << 20, 1 << 16
FEWEST_PAIRS, MOST_PAIRS = 3, 32  # on an image, three serve as well as ten
DEFAULT_TOL = 1e-8
COARSEST_TOL = 32.0  # roundings. The multipliers magnify rounding, so the last digit comes slowly


@options("_kinks", "_data_size")
@dataclass(frozen=True)
class Split(Method[Iterate]):
    """Gives each kink of the traced loss a multiplier, and minimises the smooth loss that results.

    The bundle method takes over whatever it cannot finish, or cannot prove finished.
    """

    _kinks: Shapes | None = dataclasses.field(default=None, repr=False, kw_only=True)
    _data_size: int = dataclasses.field(default=0, repr=False, kw_only=True)

    @classmethod
    def _of(cls, oracle: Oracle) -> Self:
        data_size = sum(variable.aval.size for variable in oracle.program.invars[:-1])
        return cls(_kinks=kinks.read(oracle).multipliers, _data_size=data_size)

    @staticmethod
    def _evaluate(oracle: Oracle, x: Array, parameters: Parameters, *question: Any) -> Outputs:
        found = kinks.read(oracle).relax(x, parameters, *question)
        details = Details(found.smoothed, found.multipliers, found.sizes, found.concavity)
        return found.value, found.gradient, found.aux, details

    def _question(self, now: Iterate) -> tuple[Any, ...]:
        return now.multipliers, now.stiffness

    def _default_tol(self, eps: float) -> float:
        return max(DEFAULT_TOL, COARSEST_TOL * eps)

    def _slots(self, layout: Layout) -> int:
        if self._kinks is None:
            raise ValueError(
                "rpb.Split() reads the loss's program, which only rpb.minimize is given. Call "
                "that, or leave method out."
            )
        allowed = int(checks.memory_limit() / 4 / layout.dtype.itemsize)
        if layout.size**2 <= min(max(MATRIX_SIZE, self._data_size), allowed):
            return 0
        room = min(max(PAIRS_SIZE, self._data_size // 2), allowed)
        return min(max(room // (2 * layout.size), FEWEST_PAIRS), MOST_PAIRS)

    def _start(self, x0: Array, slots: int) -> Iterate:
        assert self._kinks is not None
        return first_iterate(x0, slots, self._kinks)

    def _advance(self, now: Iterate, answer: Answer, context: Context) -> Iterate:
        (details,) = answer.details
        descends, trial = now.phase < int(Phase.START), now.trial
        serious = answer.value < now.best_value
        best = jnp.where(serious, trial, now.best), jnp.fmin(answer.value, now.best_value)
        now = numerics.when(~descends, lambda now: _between(now, answer, details, context), now)
        now = numerics.when(descends, lambda now: _within(now, answer, details, context), now)
        now = now._replace(best=best[0], best_value=best[1], serious=serious & ~context.first)
        gauges = now.phase == int(Phase.GAUGE)
        return numerics.when(gauges, lambda now: _closed(now, answer, details, context), now)


def _within(now: Iterate, answer: Answer, details: Details, context: Context) -> Iterate:
    now, is_over = descent.descend(now, answer, details, context)
    return now._replace(phase=jnp.where(is_over, phase_code(Phase.GAUGE), now.phase))


def _closed(now: Iterate, answer: Answer, details: Details, context: Context) -> Iterate:
    """Move the multipliers. The answer is from the centre, or from as near as a search came."""
    usable = answer.finite & jnp.isfinite(details.smoothed)
    return now._replace(
        multipliers=numerics.select(usable, details.multipliers, now.multipliers),
        kink_sizes=jnp.maximum(now.kink_sizes, jnp.where(usable, details.sizes, 0)),
        trial=review.gauge_point(now, context),
    )


def _between(now: Iterate, answer: Answer, details: Details, context: Context) -> Iterate:
    """Take in the answer at the start, a gauge or a scout."""
    started = now._replace(
        phase=phase_code(Phase.OPEN),
        kink_sizes=details.sizes,
        record=now.record._replace(ceiling=answer.value),
    )
    reviewed = review.review(now, answer, context)._replace(trial=now.centre)
    scouted = check.scouted(now, answer, details, context)
    after = numerics.select(now.phase == int(Phase.GAUGE), reviewed, scouted)
    after = numerics.select(context.first, started, after)
    scouts = after.phase >= int(Phase.SCOUT)
    trial = jnp.where(scouts, check.scout_point(after, context), after.trial)
    return after._replace(trial=trial)
