"""The half of a stepwise solve that does not depend on the loss, compiled once for each size."""

import contextlib
import functools
import os
import threading
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_rpb.program import staging
from jax_rpb.program.recent import Recent
from jax_rpb.solution import History, Solution
from jax_rpb.solve.loops import shortcut
from jax_rpb.solve.loops.carry import Carry, begin, history_row, tell
from jax_rpb.solve.loops.evaluations import answer_type
from jax_rpb.solve.step.settings import Settings

CACHE_SIZE = 64
SMALL = 10_000  # variables, up to which compiling and calling a step cost more than its arithmetic

# A small step runs about as fast with these, and compiles in half the time. The user's flags win.
OPTIONS: dict[str, Any] = {"xla_backend_optimization_level": 1}
if jax.__version_info__ < (0, 11):
    OPTIONS["xla_cpu_use_fusion_emitters"] = False
OPTIONS = {name: to for name, to in OPTIONS.items() if name not in os.environ.get("XLA_FLAGS", "")}

_cache = Recent(CACHE_SIZE)


class SharedStep:
    """Its carry has, in place of each aux, the number of the evaluation that gave it.

    `step(carry, answer, offered)` uses up the carry that it is given, and so works in place.
    """

    def __init__(self, settings: Settings, value_dtype: np.dtype, place: Any) -> None:
        layout = settings.layout
        on_cpu = jax.device_put(np.int32(0), place).device.platform == "cpu"
        small = on_cpu and layout.size <= SMALL
        jit = functools.partial(jax.jit, compiler_options=OPTIONS if small else None)

        def shared_begin(x0: Array, settings: Settings) -> Carry:
            value, number = (jax.ShapeDtypeStruct((), dtype) for dtype in (value_dtype, np.int32))
            return begin(x0.astype(layout.dtype), settings, value, number)

        def told(carry: Carry, answer: Array) -> Carry:
            value, subgradient = answer[0].astype(value_dtype), answer[1:].astype(layout.dtype)
            return tell(carry, value, subgradient, carry.state.nfev)

        def shared_step(carry: Carry, answer: Array, offered: Array) -> Carry:
            if not small:
                return told(carry, answer)

            def body(now: tuple[Carry, Array, Array]) -> tuple[Carry, Array, Array]:
                carry = told(*now[:2])
                wanted = offered & ~carry.state.done
                return carry, *shortcut.answer_at(carry.state._asked, wanted, answer)

            return jax.lax.while_loop(lambda now: now[2], body, (carry, answer, jnp.array(True)))[0]

        def shared_end(carry: Carry) -> Solution:
            return carry.solution

        def shared_row(asked: Array, answer: Array, carry: Carry) -> History:
            return history_row(asked, answer[0], carry.state)

        self._begin, self.solution = jit(shared_begin), jit(shared_end)
        self.step, self.history_row = jit(shared_step, donate_argnums=0), jit(shared_row)

        x0 = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
        carry, answer = jax.tree.map(
            lambda kind: jax.ShapeDtypeStruct(kind.shape, kind.dtype, sharding=place),
            (
                self._begin.eval_shape(x0, settings),
                answer_type(layout, value_dtype, settings.payload),
            ),
        )
        self._compiling = _compile_in_a_thread(self.step.lower(carry, answer, np.False_))

    def first_carry(self, x0: Array, settings: Settings) -> Carry:
        """It is returned once `step` is compiled."""
        carry = self._begin(x0, settings)
        if self._compiling.is_alive():
            self.solution(carry)  # compiles in time that would be idle
            self._compiling.join()
        return carry


def _compile_in_a_thread(lowered: Any) -> threading.Thread:
    """So that the loss compiles meanwhile, and Ctrl-C need not wait. `jit` then finds it done.

    If it is not, `jit` compiles the step itself, and raises any error in the caller's thread.
    """
    token = staging.settings_token()

    def compile_step() -> None:
        with contextlib.suppress(Exception):
            # Under a context such as `jax.enable_x64`, `jit` would not find another thread's work.
            if staging.settings_token() is token:
                lowered.compile()

    thread = threading.Thread(target=compile_step)
    with contextlib.suppress(RuntimeError):  # Python may start none once the main thread has ended
        thread.start()
    return thread


def find(settings: Settings, value_dtype: np.dtype, place: Any) -> SharedStep:
    key = (jax.tree.structure(settings), value_dtype, place, jax.default_device.value)
    return _cache.find_or_make(
        (*key, staging.settings_token()), lambda: SharedStep(settings, value_dtype, place)
    )
