"""`minimize`: check the call, then hand it to a driver."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jax_rpb import checks, derivative
from jax_rpb.core.method import Method
from jax_rpb.multipliers.split import Split
from jax_rpb.program import sharding, staging
from jax_rpb.program.box import Bounds, box_of
from jax_rpb.program.layout import Layout, as_point
from jax_rpb.program.noise import Noise, Perturbed
from jax_rpb.program.oracle import Form, Oracle, Parameters
from jax_rpb.solution import History, PyTree, Solution
from jax_rpb.solve import differentiated
from jax_rpb.solve.choice import constrained_task, with_detour
from jax_rpb.solve.constraints import runners, statement
from jax_rpb.solve.constraints.programs import Programs
from jax_rpb.solve.constraints.statement import Constraint
from jax_rpb.solve.loops import fused, relay, stepwise
from jax_rpb.solve.loops.batching import in_turns
from jax_rpb.solve.loops.carry import Inputs
from jax_rpb.solve.recheck import rechecked
from jax_rpb.solve.step.settings import Settings, settle


def minimize(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    method: Method[Any] | None = None,
    bounds: Bounds | None = None,
    constraints: Constraint | Sequence[Constraint] = (),
    tol: float | Array | None = None,
    max_evals: int | Array | None = None,
    noise: Noise | None = None,
    has_aux: bool = False,
    value_and_grad: bool = False,
    history: bool = False,
    progress: bool = False,
) -> Solution:
    """Find a local minimum of `fun(x, *args)`, which may have kinks, be nonconvex and be inexact.

    Works under `jit` and `vmap`, and can be differentiated by `args`, by values that `fun` closes
    over, and by bounds and limits. A numerical failure is a status, never an exception. Each call
    sees `fun` and `args` as they then are. Arrays and floats in `args` change without compiling.
    Ctrl-C raises a `KeyboardInterrupt` whose `solution` is the result so far. An exception from
    running `fun` has that too, and the `trial` at which it was raised.

    Args:
        fun: the loss, written in JAX, or an oracle from `perturb`.
        x0: the start: any pytree of real or complex numbers. Their sizes set the scales.
        args: further arguments of `fun`. Anything but a tuple is one argument.
        method: None chooses between `Adaptive()`, a bundle method, and `Split()`, which reads
            the loss's kinks. `Classic()` is the paper's Algorithm 6.
        bounds: `(lower, upper)`, each None, a number, or a pytree like x0 or a prefix of it.
            `fun` is never evaluated outside them.
        constraints: one `Constraint`, or a sequence of them. The start need not meet them.
        tol: the decrease, relative to the loss, that is not worth pursuing. None suits the dtype.
        max_evals: the most oracle calls. None means `min(2000 + 200 n, 50000)`.
        noise: how wrong `fun` may be.
        has_aux: `fun` returns `(value, aux)`.
        value_and_grad: `fun` returns `(value, subgradient)`, or `((value, aux), subgradient)`.
        history: record one row per evaluation.
        progress: show a live bar.

    >>> import jax.numpy as jnp, jax_rpb as rpb
    >>> sol = rpb.minimize(lambda x, y: jnp.abs(x - y).sum(), 0.0, jnp.array([1.0, 2.0, 30.0]))
    >>> round(float(sol.x), 3), bool(sol.success)
    (2.0, True)
    """
    if not callable(fun):
        raise TypeError(f"fun must be a function of x, not {fun!r}.")
    point, injected = as_point(x0), None
    box = box_of(bounds, point)
    if isinstance(fun, Perturbed):
        injected = (fun.noise._traced(Layout.of(point)), fun.key, box)
        noise = injected[0] if noise is None else noise
        fun, value_and_grad = fun.fun, False
    main = None if isinstance(method, Split) else method
    settings = settle(Layout.of(point), main, tol, max_evals, noise, box)
    rows = _history_rows(settings) if history else 0
    form = Form(settings.layout, bool(has_aux), bool(value_and_grad))

    args = args if isinstance(args, tuple) and not hasattr(args, "_fields") else (args,)
    inputs = Inputs(point, settings, injected)
    switches = relay.Switches(rows, bool(progress))
    stated = statement.listed(constraints)
    if stated:
        loss = statement.read(fun, args, stated, form, inputs)
        with sharding.automatic_types(loss.parameters, inputs):
            task = constrained_task(inputs, method, tol, Programs.of(loss.program))
        solution = runners.solve(loss, task, switches)
    else:
        loss = staging.read((fun, args, {}), form, inputs)
        inputs = with_detour(inputs, method, tol, loss.program.oracle)
        solution = _unconstrained(loss, inputs, switches)
    solution = rechecked(solution, loss, inputs)
    if solution.history is not None and not isinstance(solution.nfev, jax.core.Tracer):
        solution = dataclasses.replace(solution, history=_trimmed(solution.history, solution.nfev))
    return solution


def _unconstrained(loss: staging.Loss, inputs: Inputs, switches: relay.Switches) -> Solution:
    if (solution := stepwise.run(loss, inputs, switches)) is not None:
        return solution
    result = fused.call(fused.Job(_solve, _out_specs, switches), loss, inputs)
    return derivative.raising_where_known_to_fail(*result)


def _history_rows(settings: Settings) -> int:
    if not isinstance(settings.max_evals, int):
        raise TypeError("history=True needs a max_evals that is not traced: it sizes the history.")
    layout, rows = settings.layout, settings.max_evals
    checks.check_memory(
        f"A history of {rows} evaluations in {layout.size} variables",
        rows * (layout.size + len(History._fields)) * layout.dtype.itemsize,
        "Lower max_evals, leave history off",
    )
    return rows


def _trimmed(history: History, nfev: Array) -> History:
    if len(history.value) == nfev:
        return history
    # On the host: slicing on the device would compile once for every length.
    return History(*(jax.device_put(np.asarray(rows)[: int(nfev)].copy()) for rows in history))


def _out_specs(inputs: Inputs) -> PyTree:
    return sharding.solution_specs(inputs.x0), sharding.REPLICATED


def _solve(
    oracle: Oracle, parameters: Parameters, inputs: Inputs, switches: relay.Switches
) -> tuple[Solution, derivative.Verdict]:
    def run(parameters: Parameters, inputs: Inputs, note: relay.Note) -> relay.Result:
        legs = functools.partial(relay.run, oracle, note=note, switches=switches)
        return in_turns(legs, parameters, inputs)

    solve = derivative.differentiable(
        lambda parameters, inputs: run(parameters, inputs, lambda _: None).solution,
        functools.partial(differentiated.linearised, run, oracle),
        oracle,
    )
    flat, verdict = solve(parameters, inputs.settings.box, inputs)
    return dataclasses.replace(flat, x=oracle.layout.unflatten(flat.x)), verdict
