"""A phase of a plain call whose step does not depend on the loss, and so is compiled only once.

It has no callback, so that JAX's persistent cache can keep it too.
"""

import dataclasses
import functools
import threading
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_rpb.learnt import NUMBERS, Learnt
from jax_rpb.program import internals
from jax_rpb.program.recent import Recent
from jax_rpb.solution import Solution
from jax_rpb.solve.loops import background, padding
from jax_rpb.solve.loops.evaluations import Call, Evaluations, Reply, Request, is_on_cpu
from jax_rpb.solve.loops.packing import Packing
from jax_rpb.solve.step.carry import Carry, Rows, history_row, tell
from jax_rpb.solve.step.handover import Handover, resumed
from jax_rpb.solve.step.settings import Settings

MOST_STEPS_KEPT = 64
SMALL = 10_000  # variables, up to which compiling and calling a step cost more than its arithmetic
# Each call gets its working memory anew. Past this many variables, faulting that in slows a step
# so much that the compiled loop is worth compiling with each loss.
LARGE = 100_000


_cache = Recent(MOST_STEPS_KEPT)


def for_sharing(settings: Settings) -> Settings | None:
    """Those of the step that this phase shares with others, if there is one."""
    if (padded := padding.padded(settings)) is not None:
        return padded
    if settings.method._reads_the_loss or settings.layout.size > LARGE:
        return None
    return dataclasses.replace(settings, layout=settings.layout.outline)


class _Packed(NamedTuple):
    """A carry that has, in place of each aux, the number of the evaluation that gave it."""

    arrays: list[Array]  # the next step takes over their memory, but not that of the other two
    request: Request
    counts: Array  # the status, and the numbers of the aux that it still needs


class _Step:
    """The compiled functions for one size, dtype, method, and kind of bounds and noise."""

    def __init__(self, settings: Settings, given: Handover, value_dtype: np.dtype, place: Any):
        layout = settings.layout
        options = internals.QUICK_COMPILING if is_on_cpu(place) and layout.size <= SMALL else None
        jit = functools.partial(jax.jit, compiler_options=options)

        @jax.jit  # so that it is traced once, for its shapes and for `shared_begin`
        def first_carry(settings: Settings, given: Handover) -> Carry:
            value, number = (jax.ShapeDtypeStruct((), dtype) for dtype in (value_dtype, np.int32))
            return Carry.of(resumed(settings, given), value, number)

        packing = Packing(first_carry.eval_shape(settings, given))

        def packed(carry: Carry) -> _Packed:
            state = carry.state
            counts = [state.status, carry.at_trial[1], carry.at_centre[1]]
            request = Request(state._asked, state._settings.method._question(state._iterate))
            return _Packed(packing.pack(carry), request, jnp.stack(counts))

        def shared_begin(settings: Settings, given: Handover) -> _Packed:
            return packed(first_carry(settings, given))

        def shared_step(arrays: list[Array], reply: Reply) -> _Packed:
            carry, value = packing.unpack(arrays), reply.numbers[0].astype(value_dtype)
            subgradient = reply.numbers[1:].astype(layout.dtype)
            return packed(tell(carry, value, subgradient, carry.state.nfev, *reply.details))

        def shared_end(arrays: list[Array], given: Handover) -> tuple[Solution, Array]:
            return packing.unpack(arrays).concluded(given)

        def shared_row(asked: Array, reply: Reply, arrays: list[Array]) -> Rows:
            return history_row(asked, reply.numbers[0], packing.unpack(arrays))

        def shared_figures(arrays: list[Array]) -> tuple[Array, Array, Array]:
            return packing.unpack(arrays).figures

        self._begin, self.step = jit(shared_begin), jit(shared_step, donate_argnums=0)
        self.end, self.row, self.figures = map(jit, (shared_end, shared_row, shared_figures))

        self._place = place
        self._compiling: threading.Thread | None = None
        self.types: _Packed = background.placed(self._begin.eval_shape(settings, given), place)

    def start_compiling(self, reply: Reply) -> None:
        if self._compiling is None:
            lowered = self.step.lower(self.types.arrays, background.placed(reply, self._place))
            self._compiling = background.compiling(lowered)

    def begin(self, settings: Settings, given: Handover) -> _Packed:
        """It returns once `step` is compiled."""
        first = self._begin(settings, given)
        if self._compiling is not None and self._compiling.is_alive():
            self.end(first.arrays, counts_of(given))  # compiles in time that would be idle
            self._compiling.join()
        return first


def counts_of(given: Handover) -> Handover:
    """Without what `end` does not read, and would take time to be passed."""
    unread: dict[str, Any] = dict.fromkeys(
        ("x", "first_start", "decrease", "nit", "budget", "warm")
    )
    return given._replace(**unread)


def _resized(learnt: Learnt, size: int, place: Any) -> Learnt:
    is_same = len(learnt.scales) == NUMBERS + size
    return learnt if is_same else jax.device_put(learnt.resized(size), place)


class SharedSteps:
    """See `python.Stepper`."""

    def __init__(self, call: Call, settings: Settings, given: Handover) -> None:
        """The settings are from `for_sharing`."""
        self._call, self._size, place = call, call.loss.program.oracle.layout.size, call.place
        x, first_start = (padding.vector(point, settings.layout) for point in given[:2])
        x = x if place is None else jax.device_put(x, place)
        warm = given.warm and _resized(given.warm, settings.layout.size, place)
        given = given._replace(x=x, first_start=first_start, warm=warm)

        value_dtype = call.loss.program.oracle.outputs[0].dtype
        key = (jax.tree.structure(settings), value_dtype, place, jax.default_device.value)
        self._step = _cache.find_or_make(
            (*key, internals.settings_token()), lambda: _Step(settings, given, value_dtype, place)
        )
        self._evaluations = Evaluations(call, settings, self._step.types.request, int(given.nfev))
        self._step.start_compiling(self._evaluations.reply_types)
        self._evaluations.compile()
        self._packed, self._given = self._step.begin(settings, given), counts_of(given)
        self.done = False

    def advance(self) -> Rows | None:
        """Gives the history's new row, if that is kept."""
        request = self._packed.request
        reply = self._evaluations.at(request)
        self._packed = self._step.step(self._packed.arrays, reply)
        status, *needed = np.asarray(self._packed.counts).tolist()
        self.done = bool(status)
        self._evaluations.keep_only(needed)
        if not self._call.keeps_rows:
            return None
        row = jax.tree.map(np.array, self._step.row(request.x, reply, self._packed.arrays))
        return row._replace(history=row.history._replace(trial=row.history.trial[: self._size]))

    @property
    def is_intact(self) -> bool:
        return not self._packed.arrays[0].is_deleted()

    def _unpadded(self, x: Array) -> Array:
        if len(x) == self._size:
            return x
        return jax.device_put(np.asarray(x)[: self._size].copy(), self._call.place)

    @property
    def trial(self) -> Array:
        return self._unpadded(self._packed.request.x)

    def figures(self) -> tuple[Array, Array, Array]:
        return self._step.figures(self._packed.arrays)

    def concluded(self) -> tuple[Solution, Array]:
        flat, decrease = self._step.end(self._packed.arrays, self._given)
        kept = self._evaluations.aux
        aux = kept.get(int(flat.aux)) if kept else None
        learnt = _resized(flat._learnt, self._size, self._call.place)
        return dataclasses.replace(
            flat, x=self._unpadded(flat.x), aux=aux, _learnt=learnt
        ), decrease
