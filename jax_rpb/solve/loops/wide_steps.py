"""A phase of a plain call for a `WideMethod`. Losses of one shape share its compiled step."""

import dataclasses
import functools
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_rpb.core.wide_packing import WidePacking
from jax_rpb.program import internals, jaxprs, widening
from jax_rpb.program.box import Box
from jax_rpb.program.oracle import Oracle, Parameters
from jax_rpb.program.recent import Recent
from jax_rpb.solution import PyTree, Solution, Status
from jax_rpb.solve.loops import background
from jax_rpb.solve.loops.evaluations import Call, is_on_cpu, require_one_device
from jax_rpb.solve.loops.shared_step import MOST_STEPS_KEPT, counts_of
from jax_rpb.solve.step import wide_carry
from jax_rpb.solve.step.carry import Rows
from jax_rpb.solve.step.handover import Handover
from jax_rpb.solve.step.settings import Settings
from jax_rpb.solve.step.wide_carry import WideCarry

SMALL = 2000  # entries in the matrices of a step

_cache = Recent(MOST_STEPS_KEPT)


class _Packed(NamedTuple):
    """A carry that has, in place of its aux, the number of the evaluation that gave it."""

    arrays: list[Array]
    request: list[Array]  # the trial and the question
    counts: Array  # the status, and that number


def _request(carry: WideCarry) -> tuple[Array, PyTree]:
    return carry.trial, carry.iterate.question


class _Step:
    """The compiled functions for one method and shape of problem."""

    def __init__(self, settings: Settings, given: Handover, value_dtype: np.dtype, place: Any):
        outputs = [jax.ShapeDtypeStruct((), dtype) for dtype in (value_dtype, np.int32)]
        first_carry = jax.jit(lambda *start: wide_carry.begun(*start, *outputs))
        types = first_carry.eval_shape(settings, given)
        packing, self.request = map(WidePacking.of, (types, jax.eval_shape(_request, types)))

        def packed(carry: WideCarry) -> _Packed:
            counts = jnp.stack([carry.status, carry.best.aux])
            return _Packed(packing.pack(carry), self.request.pack(_request(carry)), counts)

        def wide_step(now: _Packed, fixed: PyTree, reply: list[Array], replies: Any) -> _Packed:
            def stepped(now: _Packed) -> _Packed:
                carry = packing.unpack(now.arrays)
                evaluated = replies.unpack(reply)._replace(aux=carry.nfev)
                return packed(wide_carry.tell(carry, fixed, evaluated))

            return jax.lax.cond(now.counts[0] == int(Status.RUNNING), stepped, lambda a: a, now)

        # It spends its time in the libraries' matrix routines, or if it is small in Python.
        options = internals.WIDE_COMPILING[wide_carry.method_of(settings)._matrix_size > SMALL]
        jit = functools.partial(jax.jit, compiler_options=options if is_on_cpu(place) else None)
        self.begin = jit(lambda *start: packed(first_carry(*start)))
        self.step = jit(wide_step, static_argnums=3)
        self.end = jit(lambda arrays, given: packing.unpack(arrays).concluded(given))
        self.row = jit(lambda arrays: packing.unpack(arrays).latest)
        self.figures = jit(lambda arrays: packing.unpack(arrays).figures)
        self.trial = jit(lambda arrays: packing.unpack(arrays).trial)
        self.types: _Packed = background.placed(self.begin.eval_shape(settings, given), place)
        self.compiling: threading.Thread | None = None


class _Loss:
    """The half that is compiled for each loss."""

    def __init__(
        self, settings: Settings, oracle: Oracle, parameters: Parameters, step: _Step, place: Any
    ) -> None:
        method, requests = wide_carry.method_of(settings), step.request

        def wide_fixed(parameters: Parameters, box: Box | None) -> tuple[Parameters, PyTree]:
            widened = widening.widened(parameters)
            return widened, method._fixed(oracle, widened, box)

        def wide_loss(
            parameters: Parameters, widened: Parameters, request: list[Array]
        ) -> tuple[list[Array], PyTree]:
            found = wide_carry.ask(method, oracle, parameters, widened, *requests.unpack(request))
            self.replies = WidePacking.of(reply := found._replace(aux=None))
            return self.replies.pack(reply), found.aux

        is_quick = is_on_cpu(place) and not jaxprs.indexes(oracle.program)
        options = internals.QUICK_COMPILING if is_quick else None
        jit = functools.partial(jax.jit, compiler_options=options)
        self.fixed = jit(wide_fixed)
        widened, fixed = background.placed(self.fixed.eval_shape(parameters, settings.box), place)
        self._traced = jit(wide_loss).trace(parameters, widened, step.types.request)
        self.types = fixed, background.placed(self._traced.out_info[0], place)
        self.is_pure = jaxprs.is_self_contained(oracle.program)

    @functools.cached_property
    def ask(self) -> Callable[..., tuple[list[Array], PyTree]]:
        require_one_device(compiled := self._traced.lower().compile())
        return compiled


class WideSteps:
    """See `python.Stepper`."""

    is_intact = True  # a step leaves the state that it was given

    def __init__(self, call: Call, settings: Settings, given: Handover) -> None:
        (program, parameters), place = call.loss, call.place
        oracle, value_dtype = program.oracle, program.oracle.outputs[0].dtype
        settings = dataclasses.replace(settings, layout=settings.layout.outline)
        where = (place, jax.default_device.value)
        # Before float64 is enabled, which would change the dtype of a number from Python or NumPy.
        parameters = [p if isinstance(p, Array) else jax.device_put(p, place) for p in parameters]
        given = given if place is None else given._replace(x=jax.device_put(given.x, place))
        key = (
            jax.tree.structure((settings, given)),
            value_dtype,
            *where,
            internals.settings_token(),
        )
        with jax.enable_x64(True):
            step: _Step = _cache.find_or_make(
                key, lambda: _Step(settings, given, value_dtype, place)
            )
            loss: _Loss = program.compiled.find_or_make(
                (wide_carry.method_of(settings), *where),
                lambda: _Loss(settings, oracle, parameters, step, place),
            )
            if step.compiling is None:
                lowered = step.step.lower(step.types, *loss.types, loss.replies)
                step.compiling = background.compiling(lowered)
            widened, self._fixed = loss.fixed(parameters, settings.box)
            self._ask = functools.partial(loss.ask, parameters, widened)
            self._packed, self._given = step.begin(settings, given), counts_of(given)
            if step.compiling.is_alive():
                step.end(self._packed.arrays, self._given)  # compiles in time that would be idle
                step.compiling.join()
        self._step, self._loss, self._count = step, loss, int(given.nfev)
        self._keeps_rows, self._aux, self.done = call.keeps_rows, dict[int, PyTree](), False

    def advance(self) -> Rows | None:
        """Gives the history's new row, if that is kept."""
        before, number = self._packed, self._count
        with jax.enable_x64(True):
            reply, self._aux[number] = self._ask(before.request)
            if not self._loss.is_pure:  # it may raise
                reply[0].block_until_ready()
            self._packed = self._step.step(before, self._fixed, reply, self._loss.replies)
            self._count += 1
            # Where one evaluation too many shows nowhere, Python keeps a step ahead of the device.
            is_ahead = self._loss.is_pure and not self._keeps_rows
            status, best = np.asarray((before if is_ahead else self._packed).counts).tolist()
            self.done, self._aux = bool(status), {k: self._aux.get(k) for k in (best, number)}
            if not self._keeps_rows:
                return None
            return jax.tree.map(np.array, self._step.row(self._packed.arrays))

    @property
    def trial(self) -> Array:
        with jax.enable_x64(True):
            return self._step.trial(self._packed.arrays)

    def figures(self) -> tuple[Array, Array, Array]:
        with jax.enable_x64(True):
            return self._step.figures(self._packed.arrays)

    def concluded(self) -> tuple[Solution, Array]:
        with jax.enable_x64(True):
            flat, decrease = self._step.end(self._packed.arrays, self._given)
        return dataclasses.replace(flat, aux=self._aux.get(int(flat.aux))), decrease
