"""The stages of a constrained `minimize`: in a plain call, and under a transformation."""

import abc
import contextlib
import dataclasses
import functools
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_rpb import derivative, numerics
from jax_rpb.program import sharding
from jax_rpb.program.jaxprs import is_self_contained
from jax_rpb.program.layout import Layout
from jax_rpb.program.oracle import Oracle, Parameters
from jax_rpb.program.staging import Loss, Program
from jax_rpb.solution import History, Solution
from jax_rpb.solve.constraints import stages
from jax_rpb.solve.constraints.derivative import linearised
from jax_rpb.solve.constraints.programs import Programs
from jax_rpb.solve.constraints.stages import Order
from jax_rpb.solve.loops import fused, relay, salvage, stepwise
from jax_rpb.solve.loops.batching import in_turns
from jax_rpb.solve.loops.carry import Inputs
from jax_rpb.solve.step.settings import Settings

T = TypeVar("T")

_flatten, _unflatten = jax.jit(Layout.flatten), jax.jit(Layout.unflatten)


class Task(NamedTuple):
    inputs: Inputs  # of a stage
    opening: Settings | None  # of a method that is given the constraints themselves, and goes first


@dataclass
class _Runner(stages.Runner):
    program: Program
    parameters: Parameters
    task: Task
    switches: relay.Switches

    @abc.abstractmethod
    def _run(self, loss: Loss, inputs: Inputs) -> Solution:
        """Its `x` is flat."""

    @abc.abstractmethod
    def _extended(self, history: History | None, nfev: Array, rows: Any) -> History:
        """With `rows` from `nfev` on."""

    @property
    def _programs(self) -> Programs:
        return Programs.of(self.program)

    def _recorded(self, history: History | None, nfev: Array, rows: Any) -> History | None:
        return self._extended(history, nfev, rows) if self.switches.history_rows else None

    def open(self) -> Solution:
        inputs, opening = self.task
        if opening is not None:
            return self._run(Loss(self.program, self.parameters), Inputs(inputs.x0, opening, None))
        first = self._programs.first(self.parameters, inputs)
        return dataclasses.replace(first, history=self._recorded(None, first.nit, first.history))

    def look(self, points: Array, last: Solution, nfev: Array) -> tuple[Array, Array, Solution]:
        rows, values = self._programs.look(self.parameters, points, last.fun)
        history = self._recorded(last.history, nfev, rows)
        return rows.value, values, dataclasses.replace(last, history=history)

    def solve(self, order: Order, last: Solution) -> Solution:
        loss = Loss(self._programs.penalised, [*self.parameters, *order.terms])
        stage = self._run(loss, _ordered(self.task.inputs, order))
        history = self._recorded(last.history, order.nfev, stage.history)
        return dataclasses.replace(stage, history=history, _method=last._method)

    def finish(self) -> Solution:
        """It is flat."""
        return stages.run(self, self.task.inputs.settings)


def _shaped(programs: Programs, flat: Solution) -> Solution:
    return dataclasses.replace(flat, **programs.shaped(flat.x, flat.multipliers[0]))


def _ordered(inputs: Inputs, order: Order) -> Inputs:
    def changed(settings: Settings) -> Settings:
        return dataclasses.replace(settings, max_evals=order.max_evals)

    detour = inputs.detour
    detour = detour and dataclasses.replace(detour, settings=changed(detour.settings))
    x0 = _unflatten(inputs.settings.layout, order.x0)
    return Inputs(x0, changed(inputs.settings), inputs.injected, detour)


class _Traced(_Runner):
    def _run(self, loss: Loss, inputs: Inputs) -> Solution:
        return relay.run(
            loss.program.oracle, loss.parameters, inputs, switches=self.switches
        ).solution

    def _extended(self, history: History | None, nfev: Array, rows: Any) -> History:
        def extended(new: Array, old: Array | None = None) -> Array:
            if old is None:
                old = jnp.zeros((self.switches.history_rows, *new.shape[1:]), new.dtype)
            return old.at[nfev + jnp.arange(len(new), dtype=jnp.int32)].set(new, mode="drop")

        return jax.tree.map(extended, rows, *([] if history is None else [history]))

    def when(self, condition: Array, change: Callable[[T], T], operand: T) -> T:
        return numerics.when(condition, change, operand)

    def repeat(self, condition: Callable[[T], Array], change: Callable[[T], T], operand: T) -> T:
        return jax.lax.while_loop(condition, change, operand)


class _SpansDevicesError(Exception):
    pass


class _Plain(_Runner):
    _stop: Any = None  # the exception that has cut the solve short

    def _run(self, loss: Loss, inputs: Inputs) -> Solution:
        try:
            stage = stepwise.run(loss, inputs, self.switches)
        except BaseException as stop:
            if (stage := getattr(stop, "solution", None)) is None:
                raise
            self._stop = stop
        if stage is None:
            raise _SpansDevicesError
        return dataclasses.replace(stage, x=_flatten(inputs.settings.layout, stage.x))

    def _at(self, x: Array, evaluate: Callable[[], T]) -> T:
        try:
            return jax.block_until_ready(evaluate())
        except Exception as stop:
            salvage.attach(stop, None, _unflatten(self.task.inputs.settings.layout, x))
            raise

    def open(self) -> Solution:
        if self.task.opening is not None or is_self_contained(self.program.oracle.program):
            return super().open()
        x0, settings = self.task.inputs[:2]
        x = _flatten(settings.layout, x0)
        return self._at(x if settings.box is None else settings.box.clip(x), super().open)

    def look(self, points: Array, last: Solution, nfev: Array) -> tuple[Array, Array, Solution]:
        if is_self_contained(self.program.oracle.program):
            return super().look(points, last, nfev)
        found = []
        for k, x in enumerate(points):  # one at a time, to know at which a callback raises
            *seen, last = self._at(x, functools.partial(super().look, x[None], last, nfev + k))
            found.append(seen)
        losses, values = map(jnp.concatenate, zip(*found, strict=True))
        return losses, values, last

    def repeat(self, condition: Callable[[T], Array], change: Callable[[T], T], operand: T) -> T:
        while self._stop is None and condition(operand):
            try:
                operand = change(operand)
            except Exception as stop:
                if not hasattr(stop, "trial"):
                    raise
                self._stop = stop  # before a stage had a result, so the last one's stands
        return operand

    def finish(self) -> Solution:
        solution = _shaped(self._programs, super().finish())
        if self._stop is None:
            return solution
        self._stop.solution = solution
        raise self._stop

    def _extended(self, history: History | None, nfev: Array, rows: Any) -> History:
        if history is None:
            return rows
        # On the host: on the device it would compile once for every length.
        return jax.device_put(jax.tree.map(lambda *both: np.concatenate(both), history, rows))


def _traced(
    oracle: Oracle, parameters: Parameters, task: Task, options: Any
) -> tuple[Solution, derivative.Verdict]:
    program, switches = options[0](), options[1]
    programs = Programs.of(program)

    def alone(parameters: Parameters, task: Task) -> Solution:
        return _Traced(program, parameters, task, switches).finish()

    def run(parameters: Parameters, task: Task) -> Solution:
        return in_turns(alone, parameters, task)

    def linearise(parameters: Parameters, task: Task) -> derivative.Linearised:
        derivative.refuse_unless_possible(
            oracle, task.inputs.settings.noise is not None, can_probe=False
        )
        return linearised(programs, parameters, task.inputs, run(parameters, task))

    solve = derivative.differentiable(run, linearise, oracle, lambda outputs: outputs.aux)
    flat, verdict = solve(parameters, task.inputs.settings.box, task)
    return _shaped(programs, flat), verdict


def solve(loss: Loss, task: Task, switches: relay.Switches) -> Solution:
    """`loss` is from `statement.read`."""
    if stepwise.is_a_plain_call(loss, task):
        with contextlib.suppress(_SpansDevicesError):
            return _Plain(loss.program, loss.parameters, task, switches).finish()
    job = fused.Job(_traced, _out_specs, (weakref.ref(loss.program), switches))
    return derivative.raising_where_known_to_fail(*fused.call(job, loss, task))


def _out_specs(task: Task) -> Any:
    return sharding.solution_specs(task.inputs.x0), sharding.REPLICATED
