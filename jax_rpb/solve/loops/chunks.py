"""A phase of a plain call that runs the compiled loop, for a chunk of steps at a time.

It serves a phase that is too large to share its step, or whose state has the loss's own shapes.
"""

import functools
import time
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from jax_rpb.program import internals, jaxprs
from jax_rpb.core.wide import WideMethod
from jax_rpb.program.oracle import Parameters
from jax_rpb.solution import Solution
from jax_rpb.solve.loops.compiled import AnyCarry, CompiledLoop, begun
from jax_rpb.solve.loops.evaluations import Call, is_on_cpu, require_one_device
from jax_rpb.solve.loops.shared_step import LARGE
from jax_rpb.solve.step.carry import Injected, Rows
from jax_rpb.solve.step.handover import Handover
from jax_rpb.solve.step.settings import Settings

# Between returns to Python, where Ctrl-C and the progress bar are seen to. Each chunk must fault in
# its working memory, which is worth doing less often from `LARGE` variables on.
SECONDS, SECONDS_IF_LARGE = 0.04, 0.5
GROWTH = 8  # the most by which a chunk has more steps than the last


@dataclass
class _Compiled:
    begin: Any
    chunk: Any
    end: Any
    row: Any
    may_raise: bool  # from a callback. A step then keeps the state that it was given
    steps: int = 1  # of the next chunk, which a later call starts from too


def _compile(call: Call, settings: Settings, given: Handover) -> _Compiled:
    oracle = call.loss.program.oracle

    def chunk_begin(settings: Settings, given: Handover) -> AnyCarry:
        return begun(oracle, settings, given)

    def minimize_chunk(
        carry: AnyCarry, parameters: Parameters, injected: Injected, steps: Array
    ) -> AnyCarry:
        return CompiledLoop(oracle, parameters, injected).steps(carry, carry.nfev + steps)

    def chunk_end(carry: AnyCarry, given: Handover) -> tuple[Solution, Array]:
        return carry.concluded(given)

    def chunk_row(asked: Array, carry: AnyCarry) -> Rows:
        return carry.row(asked)

    # Such a method spends its time in the libraries' matrix routines.
    is_quick = isinstance(settings.method, WideMethod) and is_on_cpu(call.place)
    jit = functools.partial(jax.jit, compiler_options=internals.QUICK_COMPILING if is_quick else None)
    begin, may_raise = jit(chunk_begin), not jaxprs.is_self_contained(oracle.program)
    chunk = jit(minimize_chunk, donate_argnums=() if may_raise else 0)
    arguments = (begin(settings, given), call.loss.parameters, call.injected, np.int32(1))
    compiled = chunk.lower(*arguments).compile()
    return _Compiled(begin, compiled, jit(chunk_end), jit(chunk_row), may_raise)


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
        self._carry: AnyCarry = self._compiled.begin(settings, given)
        self._seconds = SECONDS_IF_LARGE if settings.layout.size > LARGE else SECONDS
        self._call, self._given, self.done = call, given, False

    def advance(self) -> Rows | None:
        """Gives the history's new row, if that is kept."""
        compiled, keeps_rows = self._compiled, self._call.keeps_rows
        asked, began = np.array(self.trial) if keeps_rows else None, time.perf_counter()
        steps = 1 if keeps_rows else compiled.steps
        inputs = (self._call.loss.parameters, self._call.injected, np.int32(steps))
        carry = compiled.chunk(self._carry, *inputs)
        self.done, self._carry = bool(np.array(carry.status)), carry
        if keeps_rows:
            return jax.tree.map(np.array, compiled.row(asked, carry))
        if not (compiled.may_raise or self.done):
            scale = min(self._seconds / (time.perf_counter() - began), GROWTH)
            compiled.steps = max(int(scale * steps), 1)
        return None

    @property
    def is_intact(self) -> bool:
        return not self.trial.is_deleted()

    @property
    def trial(self) -> Array:
        return self._carry.trial

    def figures(self) -> tuple[Array, Array, Array]:
        return self._carry.figures

    def concluded(self) -> tuple[Solution, Array]:
        return self._compiled.end(self._carry, self._given)
