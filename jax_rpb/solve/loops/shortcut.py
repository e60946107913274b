"""Answer a compiled step from inside it, so that it runs on without returning to Python.

Leaving a compiled step and entering it again costs ten times what a small step does. A callback
costs less than the step. It is only ever a shortcut: whenever it declines, the step returns, and
the driver gives it the same answer from outside. So the result does not depend on timing.

The callback runs on one of XLA's threads, and the loss may need another. So it is offered to one
solve at a time, only where there is a second thread, and never waits for long.
"""

import contextlib
import os
import time
from collections.abc import Iterator
from typing import Any

import jax
from jax import Array
from jax.experimental.buffer_callback import buffer_callback

from jax_rpb.solve.loops.evaluations import Evaluations
from jax_rpb.solve.loops.interrupts import in_main_thread

SPELL = 0.02  # seconds without a return to Python, where Ctrl-C and the progress bar are seen to


def _threads() -> int:
    """As XLA counts them."""
    for name in ("PJRT_NPROC", "NPROC"):
        if os.environ.get(name, "").isdigit():
            return int(os.environ[name])
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


_HAS_A_SPARE_THREAD = _threads() > 1


class _Offer:
    def __init__(self, evaluations: Evaluations) -> None:
        self.evaluations, self.ends = evaluations, time.perf_counter() + SPELL
        self.x64 = jax.enable_x64.value  # XLA's threads do not share the caller's contexts
        self.error: BaseException | None = None


_offers: list[_Offer] = []  # of the main thread


@contextlib.contextmanager
def offered(evaluations: Evaluations) -> Iterator[bool]:
    """Gives whether a step may use `answer_at`. That step must have ended when the context does."""
    if not (evaluations.are_quick and _HAS_A_SPARE_THREAD and in_main_thread()):
        yield False
        return
    _offers.append(offer := _Offer(evaluations))
    try:
        yield True
    finally:
        _offers.pop()
    if offer.error is not None:
        raise offer.error


def _serve(_: Any, outputs: Any, x: Any, wanted: Any) -> None:
    # `__array__` is what `np.asarray` gets to, in a third of the time.
    answer, served = outputs[0].__array__(), outputs[1].__array__()
    served[()] = False
    if not wanted.__array__() or time.perf_counter() > (offer := _offers[-1]).ends:
        return
    try:
        with jax.enable_x64(offer.x64), jax.debug_nans(False), jax.debug_infs(False):
            found = offer.evaluations.at_once(x.__array__().copy())  # it may outlive this call
        if found is not None:
            answer[:], served[()] = found, True
    except BaseException as error:  # XLA would keep only its text, and lose the state
        offer.error = error


def answer_at(x: Array, wanted: Array, like: Array) -> tuple[Array, Array]:
    """In compiled code: the answer at `x`, and whether there is one."""
    return buffer_callback(_serve, (like, jax.ShapeDtypeStruct((), bool)))(x, wanted)
