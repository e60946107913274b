"""A phase of a plain call that runs the compiled loop, for a chunk of steps at a time.

It serves a phase that is too large to share its step, or whose state has the loss's own shapes.
"""

import time
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jax_rpb.program import jaxprs
from jax_rpb.program.oracle import Parameters
from jax_rpb.solution import Solution
from jax_rpb.solve.loops.compiled import CompiledLoop
from jax_rpb.solve.loops.evaluations import Call, require_one_device
from jax_rpb.solve.loops.shared_step import LARGE
from jax_rpb.solve.step.carry import Carry, Injected, Rows, history_row
from jax_rpb.solve.step.handover import Handover, resumed
from jax_rpb.solve.step.settings import Settings

# Between returns to Python, where Ctrl-C and the progress bar are seen to. Each chunk must fault in
# its working memory, which is worth doing less often from `LARGE` variables on.
SECONDS, SECONDS_IF_LARGE = 0.04, 0.5
GROWTH = 8  # the most by which a chunk has more steps than the last


class _Compiled(NamedTuple):
    begin: Any
    chunk: Any
    end: Any
    row: Any
    may_raise: bool  # from a callback. A step then keeps the state that it was given


def _compile(call: Call, settings: Settings, given: Handover) -> _Compiled:
    oracle = call.loss.program.oracle

    def chunk_begin(settings: Settings, given: Handover) -> Carry:
        value, _, aux = oracle.outputs
        return Carry.of(resumed(settings, given), value, aux)

    def minimize_chunk(
        carry: Carry, parameters: Parameters, injected: Injected, steps: Array
    ) -> Carry:
        return CompiledLoop(oracle, parameters, injected).steps(carry, carry.state.nfev + steps)

    def chunk_end(carry: Carry, given: Handover) -> tuple[Solution, Array]:
        return carry.concluded(given)

    def chunk_row(asked: Array, carry: Carry) -> Rows:
        return history_row(asked, carry.at_trial[0], carry)

    begin, may_raise = jax.jit(chunk_begin), not jaxprs.is_self_contained(oracle.program)
    chunk = jax.jit(minimize_chunk, donate_argnums=() if may_raise else 0)
    arguments = (begin(settings, given), call.loss.parameters, call.injected, np.int32(1))
    compiled = chunk.lower(*arguments).compile()
    return _Compiled(begin, compiled, jax.jit(chunk_end), jax.jit(chunk_row), may_raise)


class Chunks:
    """See `python.Stepper`."""

    def __init__(self, call: Call, settings: Settings, given: Handover) -> None:
        place, (injected, errors) = call.place, jax.tree.flatten(call.injected)
        given = given if place is None else given._replace(x=jax.device_put(given.x, place))
        variant = (jax.tree.structure(settings), errors, *map(jax.typeof, injected))
        self._compiled: _Compiled = call.loss.program.compiled.find_or_make(
            (Chunks, *variant, place, jax.default_device.value),
            lambda: _compile(call, settings, given),
        )
        require_one_device(self._compiled.chunk)
        self._carry: Carry = self._compiled.begin(settings, given)
        self._seconds = SECONDS_IF_LARGE if settings.layout.size > LARGE else SECONDS
        self._call, self._given, self._steps, self.done = call, given, 1, False

    def advance(self) -> Rows | None:
        """Gives the history's new row, if that is kept."""
        compiled, keeps_rows = self._compiled, self._call.keeps_rows
        asked, began = np.array(self.trial) if keeps_rows else None, time.perf_counter()
        inputs = (self._call.loss.parameters, self._call.injected, np.int32(self._steps))
        carry = compiled.chunk(self._carry, *inputs)
        self.done, self._carry = bool(np.array(carry.state.status)), carry
        if keeps_rows:
            return jax.tree.map(np.array, compiled.row(asked, carry))
        if not compiled.may_raise:
            scale = min(self._seconds / (time.perf_counter() - began), GROWTH)
            self._steps = max(int(scale * self._steps), 1)
        return None

    @property
    def is_intact(self) -> bool:
        return not self.trial.is_deleted()

    @property
    def trial(self) -> Array:
        return self._carry.state._asked

    def figures(self) -> tuple[Array, Array, Array]:
        return self._carry.figures

    def concluded(self) -> tuple[Solution, Array]:
        return self._compiled.end(self._carry, self._given)
