"""The half of a stepwise solve that is compiled for each loss, and the calls made of it."""

import time
from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_rpb.program import jaxprs
from jax_rpb.program.layout import Layout
from jax_rpb.program.oracle import Oracle
from jax_rpb.program.staging import Loss
from jax_rpb.solution import PyTree
from jax_rpb.solve.loops.carry import Evaluate, Inputs, ask

# Seconds. An evaluation that takes longer dwarfs the cost of leaving the step and coming back.
QUICK = 3e-4
COPIED_ANYWAY = 4096  # bytes of a NumPy array, up to which it is as quick to pass at every call


def answer_type(layout: Layout, value_dtype: np.dtype, payload: int = 0) -> jax.ShapeDtypeStruct:
    """The value and then the subgradient, as one array: each further one would cost time."""
    dtype = max(layout.dtype, value_dtype, key=lambda dtype: dtype.itemsize)
    return jax.ShapeDtypeStruct((1 + layout.size + payload,), dtype)


def is_on_one_device(sharding: Any) -> bool:
    shardings: Any = jax.sharding
    if hasattr(shardings, "is_single_device_sharding"):  # where the class is deprecated
        return shardings.is_single_device_sharding(sharding)
    return isinstance(sharding, shardings.SingleDeviceSharding)


def on_device(parameter: Any, place: Any) -> Any:
    is_large = isinstance(parameter, np.ndarray) and parameter.nbytes > COPIED_ANYWAY
    return jax.device_put(parameter, place) if is_large else parameter


class _Compiled(NamedTuple):
    call: Any  # ahead of time: `jit` would compile again on a thread that has other settings
    is_self_contained: bool
    spans_devices: bool


def _compile(oracle: Oracle, evaluate: Evaluate, errors: Any, place: Any, given: Any) -> _Compiled:
    """It takes x, and then what is `given`: the number, the leaves of `errors`, the parameters."""
    layout, drawn = oracle.layout, errors.num_leaves

    def minimize_loss(x: Array, number: Array, *arguments: Any) -> tuple[Array, PyTree]:
        injected, parameters = errors.unflatten(arguments[:drawn]), list(arguments[drawn:])
        value, subgradient, aux = ask(evaluate, oracle, x, parameters, injected, number)
        dtype = answer_type(layout, value.dtype).dtype
        return jnp.concatenate([value[None].astype(dtype), subgradient.astype(dtype)]), aux

    x = jax.ShapeDtypeStruct((layout.size,), layout.dtype, sharding=place)
    traced = jax.jit(minimize_loss).trace(x, *given)
    call = traced.lower().compile()
    spans_devices = not is_on_one_device(call.output_shardings[0])
    return _Compiled(call, jaxprs.is_self_contained(traced.jaxpr), spans_devices)


class Evaluations:
    """Those of one solve, one at a time. Each one's aux is kept under its number."""

    def __init__(self, loss: Loss, inputs: Inputs, place: Any) -> None:
        injected, errors = jax.tree.flatten(inputs.injected)
        self._arguments = [*injected, *(on_device(p, place) for p in loss.parameters)]
        self._count, self._numbered, self._quick = 0, bool(injected), False
        self._pending: tuple[Array, PyTree] | None = None
        self.aux: dict[int, PyTree] = {}

        variant = (inputs.settings.method._evaluate, errors, place)
        self._loss, self._pure, self.span_devices = loss.program.compiled.find_or_make(
            (*variant, *map(jax.typeof, injected), jax.default_device.value),
            lambda: _compile(loss.program.oracle, *variant, (self._number(), *self._arguments)),
        )

    def _number(self) -> Any:
        return np.int32(self._count) if self._numbered else None

    @property
    def are_quick(self) -> bool:
        """Whether the next is worth trying with `at_once`. A callback could block, or call us."""
        return self._quick and self._pure

    def _begin(self, x: Array | np.ndarray) -> Array:
        """The answer, which may not be ready. An evaluation that is under way is not repeated."""
        self._pending = self._pending or self._loss(x, self._number(), *self._arguments)
        return self._pending[0]

    def _finish(self) -> Array:
        assert self._pending is not None
        (answer, aux), self._pending = self._pending, None
        if aux is not None:
            self.aux[self._count] = aux
        self._count += 1
        return answer

    def at(self, x: Array) -> Array:
        """The next answer. If `at_once` gave up on one, this is it."""
        began, is_new = time.perf_counter(), self._pending is None
        self._begin(x).block_until_ready()
        self._quick = is_new and time.perf_counter() - began < QUICK
        return self._finish()

    def at_once(self, x: np.ndarray) -> Array | None:
        """The next answer, or None if it does not come soon. It may be queued behind the caller."""
        answer, deadline = self._begin(x), time.perf_counter() + QUICK
        while not answer.is_ready():  # type: ignore[attr-defined]
            if time.perf_counter() > deadline:
                return None
        return self._finish()

    def count_from(self, nfev: int) -> None:
        """For a leg that follows another."""
        self._count = nfev

    def keep_only(self, numbers: Collection[int]) -> None:
        self.aux = {number: aux for number, aux in self.aux.items() if number in numbers}
