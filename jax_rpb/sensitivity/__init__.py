"""The derivative of a solve, by implicit differentiation that holds at kinks.

`pieces` finds the smooth pieces that meet at the solution, `ridge` checks them, and `tangent`
linearises the conditions that they satisfy. docs/derivatives.md has the whole account.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jax_rpb import gradients, loop, numerics
from jax_rpb.methods import Adaptive
from jax_rpb.methods.units import natural
from jax_rpb.oracle import Oracle, Parameters
from jax_rpb.sensitivity.pieces import Landscape
from jax_rpb.sensitivity.ridge import find_ridge
from jax_rpb.sensitivity.tangent import tangents
from jax_rpb.solution import Solution, Status
from jax_rpb.state import State, settle

MOST_VARIABLES = 2000  # the work is O(n^3), in matrices of n by n

Run = Callable[[Parameters, loop.Inputs], loop.Carry]
Solve = Callable[[Parameters, loop.Inputs], tuple[Solution, Array]]

_NO_DERIVATIVE = "If you need none, wrap what the loss reads in jax.lax.stop_gradient."


def _refuse_unless_possible(oracle: Oracle, inputs: loop.Inputs) -> None:
    if inputs.settings.noise is not None or inputs.injected is not None:
        reason = "a noisy oracle hides the kinks that the solution lies on. Leave out noise"
    elif oracle.supplies_subgradient:
        reason = "value_and_grad=True hides the loss's second derivatives. Pass the loss itself"
    elif oracle.layout.size > MOST_VARIABLES:
        reason = f"x has {oracle.layout.size} entries, and the limit is {MOST_VARIABLES}"
    elif oracle.layout.eps > np.finfo(np.float32).eps:
        reason = "x0 has a half-precision leaf, too coarse to find kinks with. Cast it to float32"
    else:
        return
    raise NotImplementedError(f"This solve cannot be differentiated: {reason}. {_NO_DERIVATIVE}")


@jax.custom_jvp
def _first_order_only(parameters: list[Array]) -> list[Array]:
    return parameters


@_first_order_only.defjvp
def _refuse_second_order(primals: Any, changes: Any) -> Any:
    raise NotImplementedError(
        "Second derivatives of a solve are not available. Take finite differences of the first."
    )


def _has_ended_well(status: Array) -> Array:
    """A stalled solve has been checked as hard as a converged one; the ridge's test decides."""
    return (status == int(Status.CONVERGED)) | (status == int(Status.STALLED))


class _End(NamedTuple):
    """What the derivative needs from a solve."""

    x: Array
    status: Array
    threshold: Array
    units: Array  # in which each coordinate of the gradient is at most about 1

    @classmethod
    def of(cls, state: State) -> "_End":
        now = state._iterate
        envelope = now.memory.envelope
        units = natural(now.units, envelope)
        units *= numerics.ratio(1, jnp.max(envelope * units), 1)
        # A stall that wrong subgradients caused is no solution.
        misled = now.suspect & (now.status == int(Status.STALLED))
        status = jnp.where(misled, int(Status.RUNNING), now.status).astype(now.status.dtype)
        return cls(now.best, status, now.memory.watch.reach, units)


def _solve_sharply(
    run: Run, oracle: Oracle, parameters: Parameters, inputs: loop.Inputs
) -> tuple[Solution, _End]:
    """The caller's solve, and the end of one that is at least as close as the default."""
    unflatten = oracle.layout.unflatten
    default = settle(oracle.layout, Adaptive(), None, None, None)
    if not isinstance(inputs.settings.method, Adaptive):
        solution = run(parameters, inputs).solution
        sharper = loop.run(oracle, parameters, loop.Inputs(unflatten(solution.x), default, None))
        return solution, _End.of(sharper.state)

    @jax.jit  # traced once, for its shapes and for the loop
    def solve(x: Array, tol: Array, max_evals: Array) -> tuple[Solution, _End]:
        settings = dataclasses.replace(inputs.settings, tol=tol, max_evals=max_evals)
        last = run(parameters, loop.Inputs(unflatten(x), settings, None))
        return last.solution, _End.of(last.state)

    # Both solves go through one loop, so that the solver is compiled once.
    given = (oracle.layout.flatten(inputs.x0), inputs.settings.tol, inputs.settings.max_evals)
    given = jax.tree.map(jnp.asarray, given)

    def one_pass(index: Array, before: tuple[Solution, _End]) -> tuple[Solution, _End]:
        again = (before[1].x, default.tol, default.max_evals)
        solution, end = solve(*numerics.select(index == 0, given, again))
        return numerics.select(index == 0, solution, before[0]), end

    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(solve, *given))
    return jax.lax.fori_loop(0, jnp.where(given[1] > default.tol, 2, 1), one_pass, nothing)


def _zero_like(leaf: Array) -> Any:
    is_float = jnp.issubdtype(leaf.dtype, jnp.inexact)
    return jnp.zeros_like(leaf) if is_float else np.zeros(leaf.shape, jax.dtypes.float0)


def differentiable(run: Run, oracle: Oracle) -> Solve:
    """`run`, with a derivative. Its second result is false where that derivative does not hold."""

    @jax.custom_jvp
    def solve(parameters: Parameters, inputs: loop.Inputs) -> tuple[Solution, Array]:
        return run(parameters, inputs).solution, jnp.ones((), bool)

    def solve_jvp(primals: Any, all_changes: Any) -> Any:
        (parameters, inputs), (changes, _) = primals, all_changes
        moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
        if not moving:
            result = solve(parameters, inputs)
            return result, jax.tree.map(_zero_like, result)
        _refuse_unless_possible(oracle, inputs)

        def with_moving(moved: list[Array]) -> Parameters:
            replaced = dict(zip(moving, moved, strict=True))
            return [replaced.get(i, parameter) for i, parameter in enumerate(given)]

        given = _first_order_only(parameters)
        moved, changes = [given[i] for i in moving], [changes[i] for i in moving]
        solution, (x, status, threshold, units) = _solve_sharply(run, oracle, given, inputs)

        def loss(x: Array, moved: list[Array]) -> tuple[Array, Array]:
            value, gradient, _ = oracle.answer(x, with_moving(moved))
            return value.astype(x.dtype), gradient

        landscape = Landscape(lambda x: loss(x, moved), units, oracle.layout.representable)
        ridge = numerics.own_arithmetic(find_ridge)(landscape, x, threshold)
        sound = ridge.holds & _has_ended_well(solution.status) & _has_ended_well(status)

        @numerics.own_arithmetic
        def linear(changes: list[Array]) -> tuple[Any, Array]:
            in_step = bool(oracle.axes)
            x_dot, fun_dot, found_again = tangents(loss, ridge, units, moved, changes, in_step)
            # Compiled code cannot raise, and any number but NaN would pass for a derivative.
            mark = jnp.where(sound & found_again, 1, jnp.nan).astype(x.dtype)
            x_dot, fun_dot = mark * x_dot, (mark * fun_dot).astype(solution.fun.dtype)
            aux_dot = None
            if solution.aux is not None:
                aux_dot = jax.jvp(
                    lambda x, moved: oracle.loss(x, with_moving(moved))[1],
                    (solution.x, moved),
                    (x_dot, changes),
                )[1]
            return (x_dot, fun_dot, aux_dot), sound & found_again

        apply = gradients.through_matrix(linear) if oracle.needs_forward_mode else linear
        (x_dot, fun_dot, aux_dot), holds = apply(changes)
        zeros = jax.tree.map(_zero_like, solution)
        dots = dataclasses.replace(zeros, x=x_dot, fun=fun_dot, aux=aux_dot)
        return (solution, holds), (dots, _zero_like(holds))

    solve.defjvp(solve_jvp, symbolic_zeros=True)
    return lambda parameters, inputs: solve(parameters, jax.lax.stop_gradient(inputs))


def raise_if_known_to_fail(solution: Solution, holds: Array) -> None:
    """Outside `jit` and `vmap`, a derivative that does not hold can be an error and not a NaN."""
    try:
        if bool(holds):
            return
        status = Status(int(solution.status))
    except jax.errors.ConcretizationTypeError:
        return
    if status == Status.STALLED and solution._suspect:
        reason = "it stalled on subgradients that the loss's values contradict"
    elif status in (Status.CONVERGED, Status.STALLED):
        reason = (
            "no consistent set of smooth pieces was found at the solution, which may be degenerate "
            "or too inexact. Try float64, or add a small quadratic term"
        )
    else:
        reason = f"it ended with {status.name}, and only a solution has a derivative"
    raise RuntimeError(f"This solve cannot be differentiated: {reason}. {_NO_DERIVATIVE}")
