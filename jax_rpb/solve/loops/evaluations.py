"""The half of a plain call that is compiled for each loss, and the calls made of it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_rpb.program import internals, jaxprs
from jax_rpb.program.layout import Layout
from jax_rpb.program.oracle import Oracle
from jax_rpb.program.staging import Loss
from jax_rpb.solution import PyTree
from jax_rpb.solve.step.carry import Evaluate, Injected, ask
from jax_rpb.solve.step.settings import Settings

COPIED_ANYWAY = 4096  # bytes of a NumPy array, up to which it is as quick to pass at every call


class Call(NamedTuple):
    """What the phases of a plain call have in common."""

    loss: Loss
    injected: Injected
    place: Any  # the sharding of any array that is committed to a device
    keeps_rows: bool


class SpansDevicesError(Exception):
    """The loss places its own arrays on several devices, so it needs the compiled loop."""


def require_one_device(compiled: Any) -> None:
    if not all(map(internals.is_on_one_device, jax.tree.leaves(compiled.output_shardings))):
        raise SpansDevicesError


def answer_dtype(layout: Layout, value_dtype: np.dtype) -> np.dtype:
    """Of the value and the subgradient, which are one array: each further one would cost time."""
    return max(layout.dtype, value_dtype, key=lambda dtype: dtype.itemsize)


def on_device(parameter: Any, place: Any) -> Any:
    is_large = isinstance(parameter, np.ndarray) and parameter.nbytes > COPIED_ANYWAY
    return jax.device_put(parameter, place) if is_large else parameter


def _compile(
    oracle: Oracle, evaluate: Evaluate, errors: Any, length: int, place: Any, given: Any
) -> tuple[Any, bool]:
    """It takes x padded to that `length`, the count, the leaves of `errors`, and the parameters."""
    layout, drawn = oracle.layout, errors.num_leaves

    def minimize_loss(x: Array, nfev: Array, *arguments: Any) -> tuple[Array, PyTree]:
        injected, parameters = errors.unflatten(arguments[:drawn]), list(arguments[drawn:])
        value, slopes, aux = ask(evaluate, oracle, x[: layout.size], parameters, injected, nfev)
        padding = jnp.zeros(length - layout.size, x.dtype)
        parts = (value[None], slopes[: layout.size], padding, slopes[layout.size :])
        return jnp.concatenate([p.astype(answer_dtype(layout, value.dtype)) for p in parts]), aux

    x = jax.ShapeDtypeStruct((length,), layout.dtype, sharding=place)
    traced = jax.jit(minimize_loss).trace(x, *given)
    return traced.lower().compile(), jaxprs.is_self_contained(traced.jaxpr)


class Evaluations:
    """Those of one phase, one at a time. Each one's aux is kept under its number."""

    def __init__(self, call: Call, settings: Settings, nfev: int) -> None:
        (program, parameters), (injected, errors) = call.loss, jax.tree.flatten(call.injected)
        self._arguments, self._count, self._is_random = [*injected, *parameters], nfev, injected
        self.aux: dict[int, PyTree] = {}

        variant = (settings.method._evaluate, errors, settings.layout.size, call.place)
        self._loss, self.are_pure = program.compiled.find_or_make(
            (*variant, *map(jax.typeof, injected), jax.default_device.value),
            lambda: _compile(program.oracle, *variant, (self._number(), *self._arguments)),
        )
        require_one_device(self._loss)

    def _number(self) -> Any:
        return np.int32(self._count) if self._is_random else None

    def at(self, x: Array) -> Array:
        """The next answer. It is waited for if it calls back into Python, and so may raise."""
        answer, aux = self._loss(x, self._number(), *self._arguments)
        if not self.are_pure:
            answer.block_until_ready()
        if aux is not None:
            self.aux[self._count] = aux
        self._count += 1
        return answer

    def forget(self, before: int, but: list[int]) -> None:
        self.aux = {k: aux for k, aux in self.aux.items() if k >= before or k in but}
