"""The order of one step of `Split`. The rules are in the files beside this one."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import checks, numerics
from jax_rpb.core.method import (
    Answer,
    Context,
    Inherited,
    Method,
    Outputs,
    Resolution,
    options,
    reads_the_program,
)
from jax_rpb.learnt import Learnt
from jax_rpb.multipliers.split import inner, outer, thresholds, verification
from jax_rpb.multipliers.split.iterate import (
    Details,
    Iterate,
    Query,
    Shapes,
    first_iterate,
    query_code,
)
from jax_rpb.program import kinks
from jax_rpb.program.layout import Layout
from jax_rpb.program.oracle import Oracle, Parameters

# A whole matrix needs far fewer evaluations than pairs do. Either may be as large as the loss's own
# data, which an evaluation reads anyway, or else have this many numbers.
MATRIX_SIZE, PAIRS_SIZE = 1_000_000, 65_000
FEWEST_PAIRS, MOST_PAIRS = 3, 32  # on an image, three serve as well as ten
LEAST_PADDED_MULTIPLIERS, LEAST_PADDED_KINKS = 4096, 16  # so few cost a step next to nothing
# An earlier solve's last penalty is too large for x to move, and would grow along a path.
WARM_PENALTY = 3.0
DEFAULT_TOL = 1e-8
LEAST_TOL = 32.0  # roundings. The multipliers magnify rounding, so the last digit comes slowly


def _data_size(oracle: Oracle) -> int:
    return sum(variable.aval.size for variable in oracle.program.invars[:-1])


def _allowed(layout: Layout) -> int:
    return int(checks.memory_limit() / 4 / layout.dtype.itemsize)


def _fits_a_matrix(layout: Layout, data_size: int) -> bool:
    return layout.size**2 <= min(max(MATRIX_SIZE, data_size), _allowed(layout))


def has_room_for_a_matrix(oracle: Oracle) -> bool:
    """Of n by n."""
    return _fits_a_matrix(oracle.layout, _data_size(oracle))


def _rounded_up(count: int, least: int) -> int:
    return max(least, 2 ** math.ceil(math.log2(max(count, 1))))


def _reshaped(arrays: Sequence[Array], like: Sequence[Any]) -> tuple[Array, ...]:
    """Their entries in those shapes and dtypes, cut short or filled up with zeros."""
    if [(one.shape, one.dtype) for one in arrays] == [(one.shape, one.dtype) for one in like]:
        return tuple(arrays)
    ends = list(itertools.accumulate(one.size for one in like))
    missing = jnp.zeros(max(sum(one.size for one in like) - sum(one.size for one in arrays), 0))
    dtype = max((one.dtype for one in (*arrays, *like)), key=lambda dtype: dtype.itemsize)
    flat = jnp.concatenate([one.ravel().astype(dtype) for one in (*arrays, missing)])
    pairs = zip(jnp.split(flat, ends), like, strict=False)
    return tuple(part.reshape(one.shape).astype(one.dtype) for part, one in pairs)


@options("_kinks", "_kink_count", "_data_size")
@dataclass(frozen=True)
class Split(Method[Iterate]):
    """Gives each kink of the traced loss a multiplier, and minimises the augmented Lagrangian.

    The bundle method takes over whatever it cannot finish, or cannot prove finished.
    """

    _kinks: Shapes | None = dataclasses.field(default=None, repr=False, kw_only=True)
    _kink_count: int = dataclasses.field(default=0, repr=False, kw_only=True)
    _data_size: int = dataclasses.field(default=0, repr=False, kw_only=True)

    _reads_the_loss = _takes_limits = True

    @classmethod
    def _of(cls, oracle: Oracle) -> Self:
        shapes = kinks.read(oracle).multipliers
        return cls(_kinks=shapes, _kink_count=len(shapes), _data_size=_data_size(oracle))

    def _padded(self, layout: Layout) -> Self | None:
        """With all the multipliers in one vector, which is padded too."""
        assert self._kinks is not None
        is_wider = any(kink.dtype.itemsize > layout.dtype.itemsize for kink in self._kinks)
        if is_wider or not _fits_a_matrix(layout, 0):
            return None
        size = _rounded_up(sum(kink.size for kink in self._kinks), LEAST_PADDED_MULTIPLIERS)
        count = _rounded_up(self._kink_count, LEAST_PADDED_KINKS)
        return type(self)(_kinks=(jax.ShapeDtypeStruct((size,), layout.dtype),), _kink_count=count)

    def _within_padding(self, first: Iterate, size: Array) -> Iterate:
        return first._replace(size=size)

    @staticmethod
    def _evaluate(oracle: Oracle, x: Array, parameters: Parameters, *question: Any) -> Outputs:
        reading, (estimates, penalties) = kinks.read(oracle), question
        own, count = _reshaped(estimates, reading.multipliers), len(reading.multipliers)
        found = reading.relax(x, parameters, own, penalties[:count])
        multipliers = _reshaped(found.multipliers, estimates)
        sizes = jnp.pad(found.sizes, (0, len(penalties) - count))
        details = Details(found.augmented, multipliers, sizes, found.concavity)
        return found.value, found.gradient, found.aux, details

    def _question(self, now: Iterate) -> tuple[Any, ...]:
        return now.multipliers, now.penalties

    def _default_tol(self, eps: float) -> float:
        return max(DEFAULT_TOL, LEAST_TOL * eps)

    def _slots(self, layout: Layout) -> int:
        if self._kinks is None:
            raise reads_the_program(self)
        if _fits_a_matrix(layout, self._data_size):
            return 0
        room = min(max(PAIRS_SIZE, self._data_size // 2), _allowed(layout))
        return min(max(room // (2 * layout.size), FEWEST_PAIRS), MOST_PAIRS)

    def _start(self, x0: Array, slots: int) -> Iterate:
        assert self._kinks is not None
        return first_iterate(x0, slots, self._kinks, self._kink_count)

    def _bounded(self, first: Iterate) -> Iterate:
        return first._replace(active=jnp.zeros_like(first.centre, bool))

    def _carrying(self, first: Iterate, payload: Array) -> Iterate:
        return first._replace(payload=payload)

    def _payload(self, now: Iterate) -> Array | None:
        return now.payload

    def _decrease(self, now: Iterate) -> Array:
        return now.record.highest - now.best_value

    def _inheriting(self, first: Iterate, inherited: Inherited) -> Iterate:
        record = first.record._replace(highest=inherited.decrease, start_size=inherited.start_size)
        return first._replace(record=record)

    def _lessons(self, now: Iterate) -> tuple[None, Array]:
        """A multiplier at a corner of its set is implied by x."""
        flat = jnp.concatenate([now.centre[:0], *(own.ravel() for own in now.multipliers)])
        return None, jnp.where(jnp.abs(flat) == 1, 0, flat)

    def _warmed(self, first: Iterate, learnt: Learnt) -> Iterate:
        if not (count := sum(own.size for own in first.multipliers)):
            return first
        return first._replace(
            multipliers=_reshaped([learnt.recalled(count)], first.multipliers),
            penalty=jnp.where(learnt.total == count, WARM_PENALTY, first.penalty),
            is_warm=learnt.total == count,
        )

    def _resolution(self, now: Iterate) -> Resolution:
        return Resolution(now.record.threshold, now.sizes_at(now.best), now.max_slopes)

    def _advance(self, now: Iterate, answer: Answer, context: Context) -> Iterate:
        (details,) = answer.details
        descends, asked = now.query < int(Query.START), now.trial
        serious = (answer.value < now.best_value) & jnp.isfinite(answer.value)
        now = numerics.when(descends, lambda now: _inner_step(now, answer, details, context), now)
        is_over = descends & (now.query == int(Query.FAR))
        # The thresholds and the verification compare an answer with the best point before it.
        now = numerics.when(~descends, lambda now: _other_step(now, answer, details, context), now)
        now = now._replace(
            best=numerics.when(serious, lambda _: asked, now.best),
            best_value=jnp.where(serious, answer.value, now.best_value),
            serious=serious & ~context.first,
        )
        return numerics.when(
            is_over | ~descends,
            lambda now: _with_trial(now, answer, details, is_over, context),
            now,
        )


def _inner_step(now: Iterate, answer: Answer, details: Details, context: Context) -> Iterate:
    now, is_over = inner.descend(now, answer, details, context)
    return now._replace(query=jnp.where(is_over, query_code(Query.FAR), now.query))


def _other_step(now: Iterate, answer: Answer, details: Details, context: Context) -> Iterate:
    """Take in an answer that is no part of an inner solve."""
    record = now.record
    pairs = zip(now.multipliers, details.multipliers, strict=True)
    implied = (jnp.where(now.is_warm & (old == 0) & jnp.isfinite(u), u, old) for old, u in pairs)
    started = now._replace(
        query=query_code(Query.SIZE),
        multipliers=tuple(implied),
        kink_sizes=details.sizes,
        record=record._replace(highest=answer.value + record.highest),
    )
    # How each size would have grown, had the move been as large as x.
    sizes = jnp.where(answer.finite, (details.sizes - now.kink_sizes) / thresholds.FAR, 0)
    sized = now._replace(
        query=query_code(Query.CENTRE),
        trial=now.centre,
        kink_sizes=jnp.fmax(now.kink_sizes, sizes),
        # With good multipliers the gradient at the start is all but 0, and shows no units.
        max_slopes=jnp.where(now.is_warm & answer.finite, abs(answer.subgradient), now.max_slopes),
    )
    rise = jnp.where(jnp.isnan(answer.value), jnp.inf, jnp.abs(answer.value - now.best_value))
    measured = now._replace(query=query_code(Query.NEAR), record=record._replace(rise=rise))
    updated = outer.step(now, answer, context)
    after = verification.step(now, answer, details, context)
    cases = {Query.START: started, Query.SIZE: sized, Query.FAR: measured, Query.NEAR: updated}
    for query, case in cases.items():
        after = numerics.select(now.query == int(query), case, after)
    return after


def _with_trial(
    now: Iterate, answer: Answer, details: Details, is_over: Array, context: Context
) -> Iterate:
    """With the trial for a query outside the inner solve, whose end updates the multipliers.

    Its last answer is from the centre, or from as near to that as a failed search came.
    """
    moves = is_over & answer.finite & jnp.isfinite(details.lagrangian)
    now = now._replace(
        multipliers=numerics.select(moves, details.multipliers, now.multipliers),
        kink_sizes=jnp.maximum(now.kink_sizes, jnp.where(moves, details.sizes, 0)),
        record=now.record._replace(
            highest=jnp.fmax(now.record.highest, now.value),
            largest_size=jnp.maximum(
                now.record.largest_size,
                jnp.where(is_over, now.typical_size(now.centre), 0),
            ),
        ),
    )
    trial = jnp.where(
        now.query >= int(Query.TEST), verification.test_point(now, context), now.trial
    )
    trial = jnp.where(now.query == int(Query.NEAR), thresholds.near_point(now, context), trial)
    trial = jnp.where(now.query == int(Query.SIZE), thresholds.size_point(now, context), trial)
    return now._replace(trial=jnp.where(is_over, thresholds.far_point(now, context), trial))
