"""The half of a plain call that is compiled for each loss, and the calls made of it."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_rpb.program import internals, jaxprs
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


class Request(NamedTuple):
    x: Array  # it may be padded
    question: tuple[Any, ...]  # see `Method._question`


class Reply(NamedTuple):
    numbers: Array  # the value, the subgradient and any payload: each further array would cost time
    details: list[Any]


class SpansDevicesError(Exception):
    """The loss places its own arrays on several devices, so it needs the compiled loop."""


def require_one_device(compiled: Any) -> None:
    if not all(map(internals.is_on_one_device, jax.tree.leaves(compiled.output_shardings))):
        raise SpansDevicesError


def is_on_cpu(place: Any) -> bool:
    return jax.device_put(np.int32(0), place).device.platform == "cpu"


def on_device(parameter: Any, place: Any) -> Any:
    is_large = isinstance(parameter, np.ndarray) and parameter.nbytes > COPIED_ANYWAY
    return jax.device_put(parameter, place) if is_large else parameter


class _Loss:
    """It takes the request, the count, the leaves of `errors`, and the parameters."""

    def __init__(self, oracle: Oracle, evaluate: Evaluate, errors: Any, arguments: Any) -> None:
        size, drawn = oracle.layout.size, errors.num_leaves

        def minimize_loss(request: Request, nfev: Array, *arguments: Any) -> tuple[Reply, PyTree]:
            injected, parameters = errors.unflatten(arguments[:drawn]), list(arguments[drawn:])
            x, question = request.x[:size], request.question
            value, slopes, aux, *details = ask(
                evaluate, oracle, x, question, parameters, injected, nfev
            )
            padding = jnp.zeros(len(request.x) - size, x.dtype)
            parts = (value[None], slopes[:size], padding, slopes[size:])
            dtype = max(x.dtype, value.dtype, key=lambda dtype: dtype.itemsize)
            return Reply(jnp.concatenate([part.astype(dtype) for part in parts]), details), aux

        self._traced = jax.jit(minimize_loss).trace(*arguments)
        self.reply_types: Reply = self._traced.out_info[0]
        self.is_pure = jaxprs.is_self_contained(self._traced.jaxpr)

    @functools.cached_property
    def call(self) -> Any:
        return self._traced.lower().compile()


class Evaluations:
    """Those of one phase, one at a time. Each one's aux is kept under its number."""

    def __init__(self, call: Call, settings: Settings, request_types: Request, nfev: int) -> None:
        (program, parameters), (injected, errors) = call.loss, jax.tree.flatten(call.injected)
        self._arguments, self._count, self._is_random = [*injected, *parameters], nfev, injected
        self.aux: dict[int, PyTree] = {}

        evaluate, types = settings.method._evaluate, jax.tree.leaves(request_types)
        self._loss: _Loss = program.compiled.find_or_make(
            (evaluate, errors, *types, *map(jax.typeof, injected), jax.default_device.value),
            lambda: _Loss(
                program.oracle, evaluate, errors, (request_types, self._number(), *self._arguments)
            ),
        )
        self.reply_types = self._loss.reply_types

    def compile(self) -> None:
        require_one_device(self._loss.call)

    def _number(self) -> Any:
        return np.int32(self._count) if self._is_random else None

    def at(self, request: Request) -> Reply:
        """The next reply. It is waited for if it calls back into Python, and so may raise."""
        reply, aux = self._loss.call(request, self._number(), *self._arguments)
        if not self._loss.is_pure:
            reply.numbers.block_until_ready()
        if aux is not None:
            self.aux[self._count] = aux
        self._count += 1
        return reply

    def keep_only(self, numbers: list[int]) -> None:
        self.aux = {number: aux for number, aux in self.aux.items() if number in numbers}
