"""Solvers to run side by side.

Each takes a case and a target value, and returns a call that runs until the target is met and
gives the evaluations it took, or infinity. Only the stopping sees the target.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import scipy.optimize

import jax_rpb as rpb
from benchmarks.problems.suite import Case, numpy_oracle, traced_loss

BUDGET = 5000
ADAM_RATES = (0.001, 0.01, 0.1, 1.0)

Run = Callable[[], float]


def ours(
    case: Case, target: float, budget: int = BUDGET, jit: bool = True, package: Any = rpb
) -> Run:
    """`minimize`, with the least `max_evals` whose result meets the target."""

    def call(x0: jax.Array, max_evals: int) -> rpb.Solution:
        return package.minimize(case.fun, x0, max_evals=max_evals)

    solve = functools.partial(jax.jit(call) if jit else call, case.x0)
    low, high = 0, 16
    while solve(high).fun > target:
        if high == budget:
            return lambda: np.inf
        low, high = high, min(2 * high, budget)
    while high - low > max(1, high // 200):
        middle = (low + high) // 2
        low, high = (low, middle) if solve(middle).fun <= target else (middle, high)

    def run() -> float:
        solve(high).x.block_until_ready()
        return high

    return run


class _StopError(Exception):
    pass


def _on_host(solve: Callable[[Any, np.ndarray], Any]) -> Callable[[Case, float], Run]:
    def prepare(case: Case, target: float) -> Run:
        oracle, x0 = numpy_oracle(case.fun, case.x0), np.asarray(case.x0)

        def run() -> float:
            values = []

            def counted(x: np.ndarray) -> tuple[float, np.ndarray]:
                value, gradient = oracle(x)
                values.append(value)
                if value <= target or len(values) == BUDGET:
                    raise _StopError
                return value, gradient

            with contextlib.suppress(_StopError), np.errstate(all="ignore"):
                solve(counted, x0)
            return len(values) if values[-1] <= target else np.inf

        return run

    return prepare


def _wolfe_bfgs(oracle: Any, x: np.ndarray) -> None:
    """BFGS with a bisecting weak Wolfe search, after Lewis and Overton (2013)."""
    value, gradient = oracle(x)
    inverse = np.eye(x.size)
    while (slope := gradient @ (direction := -inverse @ gradient)) < 0:
        low, length, high = 0.0, 1.0, np.inf
        for _ in range(60):
            new_value, new_gradient = oracle(x + length * direction)
            if not new_value < value + 1e-4 * length * slope:
                high = length
            elif not new_gradient @ direction > 0.5 * slope:
                low = length
            else:
                break
            length = (low + high) / 2 if high < np.inf else 2 * length
        else:
            return
        step, change = length * direction, new_gradient - gradient
        curvature, image = step @ change, inverse @ change
        half = np.outer(step / curvature, (1 + change @ image / curvature) / 2 * step - image)
        inverse += half + half.T
        x, value, gradient = x + step, new_value, new_gradient


def _scipy(method: str, **options: Any) -> Callable[[Case, float], Run]:
    return _on_host(
        lambda oracle, x: scipy.optimize.minimize(
            oracle, x, jac=True, method=method, options=options
        )
    )


def _compiled(
    start: Callable[..., Any], step: Callable[..., Any], target: float
) -> Callable[..., float]:
    """`step(carry)` gives the next carry, the value reached and the evaluations spent."""

    @jax.jit
    def loop(*arguments: Any) -> jax.Array:
        def body(now: Any) -> Any:
            carry, value, spent = step(now[0], *arguments[1:])
            return carry, value, now[2] + jnp.maximum(spent, 1)

        first = (start(*arguments), jnp.inf, 0)
        _, value, count = jax.lax.while_loop(
            lambda c: (c[1] > target) & (c[2] < BUDGET), body, first
        )
        return jnp.where(value <= target, count, jnp.inf)

    return lambda *arguments: float(loop(*arguments))


def optax_lbfgs(case: Case, target: float) -> Run:
    loss, solver = traced_loss(case.fun, case.x0), optax.lbfgs()

    def step(carry: Any) -> Any:
        x, state = carry
        first = optax.tree.get(state[0], "count") == 0
        value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
        updates, state = solver.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        spent = first + optax.tree.get(state, "num_linesearch_steps")
        return (x + updates, state), optax.tree.get(state, "value"), spent

    run = _compiled(lambda x: (x, solver.init(x)), step, target)
    return lambda: run(case.x0)


def tuned_adam(case: Case, target: float) -> Run:
    """The best of four rates, with cosine decay. The search for the rate is not charged."""
    loss = jax.value_and_grad(traced_loss(case.fun, case.x0))
    solver = optax.adam(optax.cosine_decay_schedule(1.0, BUDGET))

    def step(carry: Any, rate: float) -> Any:
        value, grad = loss(carry[0])
        updates, state = solver.update(grad, carry[1])
        return (carry[0] + rate * updates, state), value, 1

    run = _compiled(lambda x, _: (x, solver.init(x)), step, target)
    best = min(ADAM_RATES, key=lambda rate: run(case.x0, rate))
    return lambda: run(case.x0, best)


def optimistix_bfgs(case: Case, target: float) -> Run:
    loss, solver = traced_loss(case.fun, case.x0), optimistix.BFGS(rtol=0.0, atol=0.0)
    shape = jax.ShapeDtypeStruct((), case.x0.dtype)

    def fun(x: jax.Array, _: None) -> tuple[jax.Array, None]:
        return loss(x), None

    def step(carry: Any) -> Any:
        x, state, _ = solver.step(fun, carry[0], None, {}, carry[1], frozenset())
        return (x, state), state.f_info.f, 1

    run = _compiled(
        lambda x: (x, solver.init(fun, x, None, {}, shape, None, frozenset())), step, target
    )
    return lambda: run(case.x0)


SIDE_BY_SIDE: dict[str, Callable[[Case, float], Run]] = {
    "jax_rpb": functools.partial(ours, jit=False),
    "jax_rpb under jit": ours,
    "Wolfe BFGS": _on_host(_wolfe_bfgs),
    "SciPy BFGS": _scipy("BFGS", gtol=0, maxiter=BUDGET),
    "SciPy L-BFGS-B": _scipy("L-BFGS-B", ftol=0, gtol=0, maxiter=BUDGET),
    "Optax L-BFGS": optax_lbfgs,
    "Optax Adam": tuned_adam,
    "Optimistix BFGS": optimistix_bfgs,
}
