"""A plain call: the Python loop on a traced loss, with its history, its bar and Ctrl-C."""

import contextlib
import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from jax_rpb.core.wide import WideMethod
from jax_rpb.program import internals
from jax_rpb.program.layout import Layout
from jax_rpb.program.staging import Loss
from jax_rpb.solution import PyTree, Solution
from jax_rpb.solve import results
from jax_rpb.solve.constraints.penalty import Terms, derived
from jax_rpb.solve.loops import background, padding, salvage
from jax_rpb.solve.loops.bar import Bar
from jax_rpb.solve.loops.chunks import Chunks
from jax_rpb.solve.loops.evaluations import Call, Evaluations, Request, SpansDevicesError, on_device
from jax_rpb.solve.loops.interrupts import DeferredInterrupt
from jax_rpb.solve.loops.python import PythonLoop, Stepper, stacked
from jax_rpb.solve.loops.shared_step import SharedSteps, for_sharing
from jax_rpb.solve.loops.wide_steps import WideSteps
from jax_rpb.solve.plan import Inputs, Interim, Switches
from jax_rpb.solve.rounding import on_kinks
from jax_rpb.solve.step.carry import Rows
from jax_rpb.solve.step.handover import Handover
from jax_rpb.solve.step.settings import Settings

# These look at a compiled call's results, and the loss's own may rightly be NaN on the way.
_DEBUGGING = ("jax_debug_nans", "jax_debug_infs", "jax_disable_jit")

_flatten = jax.jit(Layout.flatten)


@dataclass
class _Record:
    """What the phases of one call share."""

    rows: list[Rows]  # empty unless the call keeps them
    bar: Bar | None
    latest: Interim | None = None  # for an exception to carry
    failed_trial: Array | None = None


def _steps(call: Call, settings: Settings, given: Handover) -> SharedSteps | WideSteps | Chunks:
    if isinstance(settings.method, WideMethod):
        return WideSteps(call, settings, given)
    shared = for_sharing(settings)
    return Chunks(call, settings, given) if shared is None else SharedSteps(call, shared, given)


@dataclass
class _Observed:
    """A stepper that adds to the record, and takes Ctrl-C between two steps."""

    steps: SharedSteps | WideSteps | Chunks
    record: _Record
    interrupt: DeferredInterrupt

    @property
    def done(self) -> bool:
        return self.steps.done

    def advance(self) -> None:
        self.interrupt.release()
        if (row := self.steps.advance()) is not None:
            self.record.rows.append(row)
        if self.record.bar is not None:
            self.record.bar.draw(*self.steps.figures())

    def concluded(self) -> tuple[Solution, Array]:
        return self.steps.concluded()


@dataclass(frozen=True)
class _PlainLoop(PythonLoop):
    call: Call
    record: _Record

    def penalised(self, terms: Terms) -> Self:
        program, parameters = self.call.loss
        loss = Loss(derived(program.oracle).penalised, [*parameters, *terms])
        return dataclasses.replace(self, call=self.call._replace(loss=loss))

    @contextlib.contextmanager
    def _stepper(
        self, settings: Settings, budget: Array | int, before: Interim
    ) -> Iterator[Stepper]:
        steps = _steps(self.call, settings, before.handover(budget))
        try:
            with DeferredInterrupt() as interrupt:
                yield _Observed(steps, self.record, interrupt)
        except BaseException as stop:
            if steps.is_intact:  # else it came during a step, as a second Ctrl-C may
                solution, decrease = steps.concluded()
                if int(solution.nfev) > int(before.solution.nfev):
                    self.record.latest = before.after(solution, decrease)
                if isinstance(stop, Exception):
                    self.record.failed_trial = steps.trial
            raise

    def iterate(self, settings: Settings, budget: Array | int, before: Interim) -> Interim:
        self.record.latest = before
        self.record.latest = after = super().iterate(settings, budget, before)
        return after

    def _loss_at(self, x: Array, accuracy: Array | None, before: Interim) -> tuple[Array, PyTree]:
        self.record.latest, (program, parameters) = before, self.call.loss
        oracle = program.oracle
        loss = program.compiled.find_or_make("value", lambda: jax.jit(lambda *at: oracle.loss(*at)))
        try:
            return jax.block_until_ready(loss(x, oracle.at_accuracy(parameters, accuracy)))
        except Exception:
            self.record.failed_trial = x
            raise

    def answer(self, x: Array, before: Interim, settings: Settings) -> tuple[Any, Any, PyTree]:
        """It is padded as the bundle's, so after the bundle it compiles nothing."""
        self.record.latest, place, layout = (
            before,
            self.call.place,
            (for_sharing(settings) or settings).layout,
        )
        types = Request._make((jax.ShapeDtypeStruct((layout.size,), layout.dtype), ()))
        evaluations = Evaluations(self.call, settings, background.placed(types, place), 0)
        try:
            reply = evaluations.at(Request(jax.device_put(padding.vector(x, layout), place), ()))
        except Exception:
            self.record.failed_trial = jax.device_put(x, place)
            raise
        numbers, dtype = np.asarray(reply.numbers), self.call.loss.program.oracle.outputs[0].dtype
        return (
            numbers[0].astype(dtype),
            numbers[1:][: len(x)].astype(x.dtype),
            evaluations.aux.get(0),
        )

    def _recorded(self, row: Rows, before: Interim) -> Interim:
        if self.call.keeps_rows:
            self.record.rows.append(row)
        return before


def _arrays(loss: Loss, inputs: PyTree) -> list[Array]:
    return [a for a in jax.tree.leaves((loss.parameters, inputs)) if isinstance(a, Array)]


def is_plain(loss: Loss, inputs: PyTree) -> bool:
    """Across devices, the compiler must see the loss and the step together to place the bundle."""
    arrays = _arrays(loss, inputs)
    return (
        not internals.is_tracing()
        and not any(getattr(jax.config, flag) for flag in _DEBUGGING)
        and jax.sharding.get_abstract_mesh().empty
        and not any(isinstance(array, jax.core.Tracer) for array in arrays)
        and all(internals.is_on_one_device(array.sharding) for array in arrays)
    )


def solve(loss: Loss, inputs: Inputs, switches: Switches) -> Solution | None:
    """Of a call that `is_plain`. None if the loss itself turns out to span several devices."""
    arrays = _arrays(loss, inputs)
    oracle, place = loss.program.oracle, next((a.sharding for a in arrays if a.committed), None)
    layout, keeps_rows = oracle.layout, bool(switches.history_rows)
    loss = loss._replace(parameters=[on_device(parameter, place) for parameter in loss.parameters])
    record = _Record([], Bar() if switches.progress else None)
    loop = _PlainLoop(Call(loss, inputs.injected, place, keeps_rows), record)

    def finished(so_far: Solution) -> Solution:
        rows: Any = jax.device_put(stacked(record.rows), place) if record.rows else None
        so_far = jax.tree.map(
            lambda a: a if isinstance(a, Array) else jax.device_put(a, place), so_far
        )
        return results.shaped(results.flat(so_far, rows), oracle)

    x0 = inputs.x0 if layout.is_flat else _flatten(layout, inputs.x0)
    try:
        end = loop.run(inputs.plan, results.before(x0, inputs, oracle))
        return finished(on_kinks(loop, oracle, loss.parameters, inputs, end).solution)
    except SpansDevicesError:
        return None
    except BaseException as stop:
        latest, trial = record.latest, record.failed_trial
        so_far = None
        if latest is not None and latest.solution.nfev > 0:
            so_far = finished(results.unfinished(latest.solution))
        if so_far is not None or trial is not None:
            salvage.attach(
                stop, so_far, None if trial is None else results.unflatten(layout, trial)
            )
        raise
    finally:
        if record.bar is not None:
            record.bar.close()
