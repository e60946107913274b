"""The compiled solve, with whatever more must be run before it can be differentiated."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import derivative, numerics
from jax_rpb.bundle.adaptive import Adaptive
from jax_rpb.derivative import End, Linearised
from jax_rpb.multipliers.newton import Newton
from jax_rpb.multipliers.split import Split
from jax_rpb.program import kinks
from jax_rpb.program.batching import sequentially
from jax_rpb.program.oracle import Oracle, Parameters
from jax_rpb.solution import PyTree, Solution, Status
from jax_rpb.solve import choice
from jax_rpb.solve.loops import compiled
from jax_rpb.solve.plan import (
    Ending,
    Inputs,
    Interim,
    Loop,
    Outer,
    Phase,
    Plan,
    Switches,
    first_settings,
    main_settings,
    settings_in,
)
from jax_rpb.solve.step.settings import checked_settings
from jax_rpb.solve.step.state import State, start
from jax_rpb.solve.step.wide_carry import WideCarry

# `Split`'s default leaves x with too few digits for probes, and a few more cost it little.
SPLIT_TOL, SPLIT_ROUNDINGS = 1e-11, 4.0
LAST_STEPS = 200  # the most that `Newton` takes from another method's solution


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Pass(Outer):
    """`plan` as a solve of its own, from the best point so far."""

    is_reported: Any  # or else only the derivative sees where it ends
    is_needed: Any

    def run(self, loop: Loop, before: Interim) -> Interim:
        fresh = before.restarted_at(before.next_start).with_fields(nfev=jnp.zeros((), jnp.int32))
        after = loop.run(self.plan, fresh)
        shown = numerics.select(self.is_reported, after, before)
        return after._replace(solution=shown.solution, rows=shown.rows)


def _if_needed(_: Ending, method: _Pass) -> Array:
    return method.is_needed


def _at_default_accuracy(phase: Phase) -> Phase:
    settings = first_settings((phase,))
    layout, is_split = settings.layout, isinstance(settings.method, Split)
    tol = max(SPLIT_TOL, SPLIT_ROUNDINGS * layout.eps) if is_split else None
    default = checked_settings(layout, settings.method, tol, None, None)
    settings = dataclasses.replace(settings, tol=default.tol, max_evals=default.max_evals)
    return dataclasses.replace(phase, method=settings)


def _before_a_derivative(plan: Plan, needs_digits: bool) -> Plan:
    """The caller's solve, and then one that is as accurate as the default, if that was not."""
    main = main_settings(plan)
    if isinstance(main.method, Adaptive):
        accurate = tuple(map(_at_default_accuracy, plan))
        is_needed = needs_digits | (jnp.asarray(main.tol) > main_settings(accurate).tol)
    else:
        accurate = (Phase(checked_settings(main.layout, None, None, None, None)),)
        is_needed = jnp.ones((), bool)
    again = Phase(_Pass(accurate, False, is_needed), condition=_if_needed)
    return Phase(_Pass(plan, True, True)), again


def run(
    oracle: Oracle, parameters: Parameters, inputs: Inputs, switches: Switches, *noting: Any
) -> tuple[Solution, PyTree]:
    def alone(parameters: Parameters, inputs: Inputs) -> tuple[Solution, PyTree]:
        return compiled.solve(oracle, parameters, inputs, switches, *noting)

    return sequentially(alone, parameters, inputs)


def _may_be_solved(solution: Solution) -> Array:
    """Without constraints, a stall was tested as hard as a success, unless slopes were wrong."""
    has_stalled = (solution.status == int(Status.STALLED)) & ~jnp.asarray(solution._suspect)
    return (solution.status == int(Status.CONVERGED)) | (has_stalled & (not solution.multipliers))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _LastSteps(Outer):
    """`plan` from the end of a solve that `Newton` has not finished. The caller sees none of it."""

    def run(self, loop: Loop, before: Interim) -> Interim:
        again = _Pass(self.plan, is_reported=False, is_needed=True)
        is_needed = _may_be_solved(before.solution) & ~before.note[1]
        return loop.when(is_needed, again.run, before)


def _from_newton(
    method: Newton, oracle: Oracle, parameters: Parameters, inputs: Inputs, switches: Switches
) -> Linearised:
    main, method = main_settings(inputs.plan), dataclasses.replace(method, _is_polishing=True)
    warm = checked_settings(main.layout, method, None, LAST_STEPS, None, main.box)
    nothing = derivative.no_newton_state(method), jnp.zeros((), bool)

    def note(last: State | WideCarry) -> tuple[Array, Array]:
        """`Newton`'s state, and whether that is a solution."""
        if isinstance(last, State):
            return nothing
        return derivative.newton_state(last.iterate), last.status == int(Status.CONVERGED)

    if not isinstance(main.method, Newton):
        plan = Phase(_Pass(inputs.plan, True, True)), Phase(_LastSteps((Phase(warm),)))
        inputs = inputs._replace(plan=plan)
    solution, (state, is_solution) = run(oracle, parameters, inputs, switches, note, nothing)
    is_sound = is_solution & _may_be_solved(solution)
    tangents = derivative.from_newton(method, oracle, parameters, main.box, state, is_sound)
    return Linearised(solution, tangents)


def _without_newton(
    oracle: Oracle, parameters: Parameters, inputs: Inputs, switches: Switches, probes: bool
) -> Linearised:
    main, x0 = main_settings(inputs.plan), oracle.layout.flatten(inputs.x0)
    if oracle.is_constrained:
        solution = run(oracle, parameters, inputs, switches)[0]
        return derivative.of_constrained(oracle, parameters, main.domain, solution, x0)

    are_split = [isinstance(settings.method, Split) for settings in settings_in(inputs.plan)]
    shapes = kinks.read(oracle).multipliers if any(are_split) else None

    def note(state: State) -> End:
        return End.of(state._settings.method, state._iterate, shapes)

    first = jax.eval_shape(lambda *given: note(start(*given)), x0, first_settings(inputs.plan))
    inputs = inputs._replace(plan=_before_a_derivative(inputs.plan, probes and are_split[0]))
    solution, end = run(oracle, parameters, inputs, switches, note, numerics.zeros_of(first))
    return derivative.of_unconstrained(
        oracle, parameters, main.domain, solution, end, x0, are_split[0]
    )


def linearised(
    oracle: Oracle, parameters: Parameters, inputs: Inputs, switches: Switches
) -> Linearised:
    main = main_settings(inputs.plan)
    probes = derivative.must_probe(oracle, main.domain, main.noise is not None)
    method = choice.newton_for_derivative(oracle, inputs.plan, probes)
    if method is not None:
        return _from_newton(method, oracle, parameters, inputs, switches)
    return _without_newton(oracle, parameters, inputs, switches, probes)
