"""`minimize`: run the plan for a call, in the loop that suits it."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jax_rpb import checks
from jax_rpb.core.method import Method
from jax_rpb.inexactness import NoiseOption
from jax_rpb.program import sharding
from jax_rpb.program.box import Bounds
from jax_rpb.solution import History, PyTree, Solution
from jax_rpb.solve import transformed
from jax_rpb.solve.constraints.statement import Constraint
from jax_rpb.solve.findings import with_findings
from jax_rpb.solve.loops import plain
from jax_rpb.solve.plan import Switches
from jax_rpb.solve.recheck import rechecked
from jax_rpb.solve.request import Options, requested
from jax_rpb.solve.step.settings import Settings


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
    noise: NoiseOption = None,
    has_aux: bool = False,
    value_and_grad: bool = False,
    history: bool = False,
    progress: bool = False,
    warm: Solution | None = None,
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
        method: None chooses among `Adaptive()`, a bundle method, and `Newton()` and `Split()`,
            which read the loss's kinks. `Classic()` is the paper's Algorithm 6.
        bounds: `(lower, upper)`, each None, a number, or a pytree like x0 or a prefix of it.
            `fun` is never evaluated outside them.
        constraints: one `Constraint`, or a sequence of them. The start need not meet them.
        tol: the decrease, relative to the loss, that is not worth pursuing. None suits the dtype.
        max_evals: the most oracle calls. None means `min(2000 + 200 n, 50000)`.
        noise: how wrong `fun` may be: a `Noise`; "auto", to have that estimated; or "on_demand",
            for a `fun(x, *args, accuracy=a)` whose value is within `a` of the loss.
        has_aux: `fun` returns `(value, aux)`.
        value_and_grad: `fun` returns `(value, subgradient)`, or `((value, aux), subgradient)`.
        history: record one row per evaluation.
        progress: show a live bar.
        warm: an earlier solution of a similar problem, whose multipliers and scales are reused.
            x0 is still the start, so pass its `x` too.

    >>> import jax.numpy as jnp, jax_rpb as rpb
    >>> sol = rpb.minimize(lambda x, y: jnp.abs(x - y).sum(), 0.0, jnp.array([1.0, 2.0, 30.0]))
    >>> round(float(sol.x), 3), bool(sol.success)
    (2.0, True)
    """
    options = Options(
        method, bounds, constraints, tol, max_evals, noise, has_aux, value_and_grad, warm
    )
    request = requested(fun, x0, args, options)
    loss, inputs = request.loss, request.inputs
    rows = _history_rows(request.settings) if history else 0
    switches = Switches(rows, bool(progress), sharding.is_on_a_mesh(inputs.x0))
    solution = plain.solve(loss, inputs, switches) if request.is_plain else None
    solution = rechecked(solution or transformed.solve(loss, inputs, switches), loss, inputs)
    return _trimmed(with_findings(solution, request))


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


def _trimmed(solution: Solution) -> Solution:
    """Without the history's unused rows, where their number is known."""
    history, nfev = solution.history, solution.nfev
    if history is None or isinstance(nfev, jax.core.Tracer) or len(history.value) == nfev:
        return solution
    # On the host: slicing on the device would compile once for every length.
    history, methods = jax.tree.map(
        lambda rows: jax.device_put(np.asarray(rows)[: int(nfev)].copy()),
        (history, solution._row_methods),
    )
    return dataclasses.replace(solution, history=history, _row_methods=methods)
