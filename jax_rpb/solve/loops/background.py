"""Compile a step in another thread, so that the loss compiles meanwhile and Ctrl-C is heard."""

import contextlib
import threading
from typing import Any

import jax

from jax_rpb.program import internals


def placed(types: Any, place: Any) -> Any:
    """As the arrays of a call will be, so that `jit` knows them for the same."""

    def as_called(kind: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(
            kind.shape, kind.dtype, sharding=place, weak_type=kind.weak_type
        )

    return jax.tree.map(as_called, types)


def compiling(lowered: Any) -> threading.Thread:
    """`jit` then finds it done.

    If it is not, `jit` compiles the step itself, and raises any error in the caller's thread.
    """
    token, is_wide = internals.settings_token(), jax.enable_x64.value

    def compile_step() -> None:
        with contextlib.suppress(Exception), jax.enable_x64(is_wide):
            # Under any other context of the caller's, `jit` would not find this thread's work.
            if internals.settings_token() is token:
                lowered.compile()

    thread = threading.Thread(target=compile_step)
    with contextlib.suppress(RuntimeError):  # Python may start none once the main thread has ended
        thread.start()
    return thread
