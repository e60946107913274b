"""The loop as `lax.while_loop`s, traced together with the loss."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.core.wide import WideMethod
from jax_rpb.core.wide_packing import WidePacking
from jax_rpb.program import widening
from jax_rpb.program.oracle import Oracle, Parameters
from jax_rpb.solution import History, PyTree, Solution, Status
from jax_rpb.solve import results
from jax_rpb.solve.constraints.penalty import Terms, derived
from jax_rpb.solve.loops.bar import Bar
from jax_rpb.solve.plan import Inputs, Interim, Loop, Phase, Plan, Switches, first_settings
from jax_rpb.solve.rounding import on_kinks
from jax_rpb.solve.step import wide_carry
from jax_rpb.solve.step.carry import Carry, Injected, Rows, next_carry
from jax_rpb.solve.step.handover import resumed
from jax_rpb.solve.step.settings import Settings
from jax_rpb.solve.step.wide_carry import WideCarry

T = TypeVar("T")
# What to keep of a phase's last state. Alike for every method.
Note = Callable[[Any], PyTree]


@dataclass(frozen=True)
class CompiledLoop(Loop):
    xp: ClassVar[Any] = jnp

    oracle: Oracle
    parameters: Parameters
    injected: Injected = None
    bar: Bar | None = None
    note: Note = lambda _: None
    is_sharded: bool = False  # see `Switches`
    # Under `vmap` every member goes through every branch. One that is idle must hold up no other.
    is_active: Array | bool = True

    def _where(self, condition: Array) -> Self:
        return dataclasses.replace(self, is_active=self.is_active & condition)

    def when(self, condition: Array, change: Callable[[Loop, T], T], operand: T) -> T:
        loop = self._where(condition)
        return numerics.when(jnp.asarray(loop.is_active), functools.partial(change, loop), operand)

    def repeat(
        self, condition: Callable[[T], Array], change: Callable[[Loop, T], T], operand: T
    ) -> T:
        return jax.lax.while_loop(
            lambda now: self.is_active & condition(now),
            lambda now: change(self._where(condition(now)), now),
            operand,
        )

    def scan(
        self, change: Callable[[T, Array], tuple[T, PyTree]], operand: T, rows: Array
    ) -> tuple[T, PyTree]:
        return jax.lax.scan(change, operand, rows)

    def penalised(self, terms: Terms) -> Self:
        oracle = derived(self.oracle).penalised.oracle
        return dataclasses.replace(self, oracle=oracle, parameters=[*self.parameters, *terms])

    def run(self, plan: Plan, before: Interim) -> Interim:
        """Phases that differ only in their numbers go through one loop, to be compiled once."""
        alike: dict[Any, list[int]] = {}
        for index, phase in enumerate(plan):
            alike.setdefault(jax.tree.structure(phase.method), []).append(index)
        if len(alike) == len(plan):
            return super().run(plan, before)

        def one_phase(index: Array, now: tuple[Array, Interim]) -> tuple[Array, Interim]:
            goes_on, so_far = now
            admitted = {k: self.admits(plan[k], so_far) for k in range(1, len(plan))}
            goes_on &= _chosen(index, {0: True} | admitted)
            for members in alike.values():
                phase = _chosen(index, {k: Phase(plan[k].method, plan[k].budget) for k in members})
                so_far = self.when(
                    goes_on & jnp.any(index == jnp.array(members, index.dtype)),
                    lambda loop, now, phase=phase: loop.run_phase(phase, now),  # type: ignore[misc]
                    so_far,
                )
            return goes_on, so_far

        return jax.lax.fori_loop(0, len(plan), one_phase, (jnp.ones((), bool), before))[1]

    def run_phase(self, phase: Phase, before: Interim) -> Interim:
        after = super().run_phase(phase, before)
        return after.with_fields(_learnt=before.solution._learnt) if self.is_sharded else after

    def steps(self, carry: Carry, until: Array | None = None) -> Carry:
        """To the method's end, or to that count of evaluations."""

        def goes_on(carry: Carry) -> Array:
            return ~carry.state.done & (until is None or carry.state.nfev < until)

        def step(_: Loop, carry: Carry) -> Carry:
            carry = next_carry(self.oracle, self.parameters, self.injected, carry)
            self._show(*carry.figures)
            return carry

        return self.repeat(goes_on, step, carry)

    def _iterate_widely(self, settings: Settings, budget: Array | int, before: Interim) -> Interim:
        # Before float64 is enabled, which would change the dtype of a number from Python or NumPy.
        given, parameters = jax.tree.map(jnp.asarray, (before.handover(budget), self.parameters))

        def inside() -> Any:
            next_carry = wide_carry.stepping(self.oracle, parameters, settings)

            def step(carry: WideCarry) -> WideCarry:
                carry = next_carry(carry)
                self._show(*carry.figures)
                return carry

            carry = wide_carry.begun(settings, given, *self.oracle.outputs[::2])
            carry = carry._replace(rows=before.rows)
            packing = WidePacking.of(carry)
            last = self.repeat(
                lambda arrays: packing.unpack(arrays).status == int(Status.RUNNING),
                lambda _, arrays: packing.around(step)(arrays),
                packing.pack(carry),
            )
            carry = packing.unpack(last)
            return carry.concluded(given), carry.rows, self.note(carry)

        concluded, rows, note = widening.region(inside)
        return before.after(*concluded)._replace(rows=rows, note=note)

    def iterate(self, settings: Settings, budget: Array | int, before: Interim) -> Interim:
        if isinstance(settings.method, WideMethod):
            return self._iterate_widely(settings, budget, before)
        given, (value, _, aux) = before.handover(budget), self.oracle.outputs
        carry = Carry.of(resumed(settings, given), value, aux)
        carry = self.steps(carry._replace(rows=before.rows))
        return before.after(*carry.concluded(given))._replace(
            rows=carry.rows, note=self.note(carry.state)
        )

    def _loss_at(self, x: Array, accuracy: Array | None, before: Interim) -> tuple[Array, PyTree]:
        return self.oracle.loss(x, self.oracle.at_accuracy(self.parameters, accuracy))

    def answer(self, x: Array, before: Interim, settings: Settings) -> tuple[Any, Any, PyTree]:
        return self.oracle.answer(x, self.parameters)

    def _recorded(self, row: Rows, before: Interim) -> Interim:
        nfev = before.solution.nfev
        self._show(nfev + 1, row.history.centre_value, row.history.predicted_decrease)
        return before._replace(rows=before.rows and before.rows.with_row(nfev, row))

    def _show(self, nfev: Array, value: Array, predicted_decrease: Array) -> None:
        if self.bar is not None:
            jax.debug.callback(self.bar.follow, nfev, value, predicted_decrease)


def _chosen(index: Array, options: dict[int, Any]) -> Any:
    """The option under `index`, or any if there is none."""
    (_, chosen), *others = options.items()
    for key, option in others:
        chosen = numerics.select(index == key, option, chosen)
    return chosen


def _no_rows(count: int, x0: Array, settings: Settings) -> Rows:
    numbers = jnp.zeros(count, x0.dtype)
    points = jnp.zeros((count, x0.size), x0.dtype)
    history = History(points, numbers, numbers, numbers > 0, numbers, numbers, numbers)
    return Rows(history, jnp.zeros(count, jnp.int32), numbers if settings.is_on_demand else None)


def solve(
    oracle: Oracle,
    parameters: Parameters,
    inputs: Inputs,
    switches: Switches,
    note: Note | None = None,
    first_note: PyTree = None,
) -> tuple[Solution, PyTree]:
    """The flat solution, and the note on the last phase."""
    x0, bar = oracle.layout.flatten(inputs.x0), Bar() if switches.progress else None
    loop = CompiledLoop(oracle, parameters, inputs.injected, bar, is_sharded=switches.is_sharded)
    before = results.before(x0, inputs, oracle)
    aux, learnt = numerics.zeros_of((oracle.outputs[2], before.solution._learnt))
    before = before.with_fields(aux=aux, _learnt=learnt)
    if switches.history_rows:
        before = before._replace(
            rows=_no_rows(switches.history_rows, x0, first_settings(inputs.plan))
        )
    if note is not None:
        loop = dataclasses.replace(loop, note=note)
        before = before._replace(note=first_note)
    after = loop.run(inputs.plan, jax.tree.map(jnp.asarray, before))
    if not switches.is_sharded:
        after = on_kinks(loop, oracle, parameters, inputs, after)
    if bar is not None:
        jax.debug.callback(lambda _: bar.close(), after.solution.nfev)  # so that it waits
    return results.flat(after.solution, after.rows), after.note
