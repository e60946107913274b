"""Solvers that are told a loss's structure, and Adam, to run beside ours on the models.

Each is shown at its best: no search for a rate, a step ratio or a tolerance is charged, nor is an
operator's norm, and the first-order methods are stopped from outside once they meet the target.
"""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import jax_rpb as rpb
from benchmarks.measure import fastest, seconds
from benchmarks.problems import models
from benchmarks.problems.models import Problem

ADAM_RATES = (0.001, 0.01, 0.1, 1.0)
ADAM_LENGTHS = (300, 1000, 3000, 10_000)
TOLERANCES = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9)
SCS_SECONDS = 10.0  # for one solve: SCS can take minutes over a linear program's last digits
STEP_RATIOS = (0.1, 0.3, 1.0, 3.0, 10.0)
SEARCH_STEPS = 2000  # for each ratio
MAX_STEPS = 50_000


class Result(NamedTuple):
    """The count and the time are infinite if the target was missed, or if they were not taken."""

    method: str
    gap: float
    evaluations: float = np.inf
    seconds: float = np.inf


def first_within(values: Any, target: float) -> float:
    """How many of the values it takes to meet the target."""
    (hits,) = np.nonzero(np.asarray(values) <= target)
    return int(hits[0]) + 1 if hits.size else np.inf


@functools.partial(jax.jit, static_argnames=("fun", "length"))
def _adam(fun: Callable[..., Array], x0: Any, args: Any, rate: float, length: int) -> Array:
    oracle = rpb.value_and_grad(fun)
    solver = optax.adam(optax.cosine_decay_schedule(1.0, length))

    def step(carry: Any, _: None) -> tuple[Any, Array]:
        x, state = carry
        value, grad = oracle(x, *args)
        updates, state = solver.update(grad, state)
        return (optax.tree.add_scale(x, rate, updates), state), value

    return jax.lax.scan(step, (x0, solver.init(x0)), length=length)[1]


def adam_losses(problem: Problem, length: int, rates: Sequence[float] = ADAM_RATES) -> np.ndarray:
    """The loss at each evaluation of Adam with cosine decay, in a row for each rate."""
    x0, args = problem.inputs()
    return np.array([_adam(problem.fun, x0, args, rate, length) for rate in rates])


def tuned_adam(problem: Problem, gap: float) -> Result:
    """The fewest evaluations, and the least gap, over all rates and lengths of the schedule."""
    runs = [run for length in ADAM_LENGTHS for run in adam_losses(problem, length)]
    lowest = min(float(np.nanmin(run)) for run in runs)
    count = min(first_within(run, problem.target(gap)) for run in runs)
    return Result("Adam", (lowest - problem.best) / (1 + abs(problem.best)), count)


def conic(problem: Problem, solver: str, gap: float) -> Result:
    """A whole `solve()` of a CVXPY problem built before, at the loosest tolerance that will do.

    If none will, the time is that of the last try, and the gap says how far it got.
    """
    built, x = problem.cvxpy()
    built.get_problem_data(solver)  # CVXPY keeps this reduction for later solves

    def solve(tol: float) -> None:
        options = {
            "CLARABEL": {"tol_gap_abs": tol, "tol_gap_rel": tol, "tol_feas": tol},
            "SCS": {"eps_abs": tol, "eps_rel": tol, "time_limit_secs": SCS_SECONDS},
        }
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")  # the gap shows it
            # A warm start would begin at the last solve's answer.
            built.solve(solver=solver, warm_start=False, **options[solver])

    # Clarabel's tolerance is close to the gap that it gives, and each wasted try takes seconds.
    for tol in [tol for tol in TOLERANCES if solver == "SCS" or tol <= 10.1 * gap]:
        call = functools.partial(solve, tol)
        time, reached = seconds(call), problem.gap(x.value)
        if reached <= gap or (solver == "SCS" and time >= SCS_SECONDS):
            break
    return Result(solver, reached, seconds=fastest([call], 3)[0] if time < 1 else time)


class _Iteration(NamedTuple):
    """A step costs one product with the operator and one with its transpose, as a gradient does."""

    start: Any
    step: Callable[[Any], Any]
    point: Callable[[Any], Array]


def _fista(start: Any, descend: Callable[[Any], Any], point: Callable[[Any], Array]) -> _Iteration:
    """Accelerates the proximal gradient step `descend`, restarting when momentum points uphill."""

    def step(state: Any) -> Any:
        x, ahead, t = state
        new = descend(ahead)
        move = optax.tree.sub(new, x)
        t = jnp.where(optax.tree.vdot(optax.tree.sub(ahead, new), move) > 0, 1.0, t)
        next_t = (1 + jnp.sqrt(1 + 4 * t**2)) / 2
        return new, optax.tree.add_scale(new, (t - 1) / next_t, move), next_t

    return _Iteration((start, start, jnp.ones(())), step, lambda state: point(state[0]))


def _chambolle_pock(
    rows: Array, targets: Array, project: Callable[[Array], Array], norm: Array, ratio: Array
) -> _Iteration:
    """For the largest `y @ (rows @ x - targets)` over the set that `project` maps onto."""
    primal, dual = 0.99 * ratio / norm, 0.99 / (ratio * norm)

    def step(state: Any) -> Any:
        x, y = state
        new = x - primal * (y @ rows)
        return new, project(y + dual * (rows @ (2 * new - x) - targets))

    return _Iteration((jnp.zeros(rows.shape[1]), jnp.zeros(len(rows))), step, lambda s: s[0])


def _onto_simplex(points: Array) -> Array:
    """Along the last axis, by raising a threshold until it is fixed. XLA's sort is far slower."""

    def raised(level: Array) -> Array:
        above = points > level
        total = jnp.sum(points * above, axis=-1, keepdims=True)
        return jnp.maximum(level, (total - 1) / jnp.sum(above, axis=-1, keepdims=True))

    low = jnp.max(points, axis=-1, keepdims=True) - 1
    _, level = jax.lax.while_loop(
        lambda pair: jnp.any(pair[1] > pair[0]),
        lambda pair: (pair[1], raised(pair[1])),
        (low, raised(low)),
    )
    return jnp.maximum(points - level, 0)


def _lasso(rows: Array, targets: Array, norm: Array, _: Array) -> _Iteration:
    def descend(x: Array) -> Array:
        moved, reach = x - (rows @ x - targets) @ rows / norm**2, models.LASSO_WEIGHT / norm**2
        return moved - jnp.clip(moved, -reach, reach)

    return _fista(jnp.zeros(rows.shape[1]), descend, lambda x: x)


def _deviations(rows: Array, targets: Array, norm: Array, ratio: Array) -> _Iteration:
    return _chambolle_pock(rows, targets, lambda y: jnp.clip(y, -1, 1), norm, ratio)


def _chebyshev(rows: Array, targets: Array, norm: Array, ratio: Array) -> _Iteration:
    def project(y: Array) -> Array:
        return jnp.where(jnp.abs(y).sum() <= 1, y, jnp.sign(y) * _onto_simplex(jnp.abs(y)))

    # The multipliers are small, so the best ratio is well above 1.
    return _chambolle_pock(rows, targets, project, norm, 10 * ratio)


def _box_dual(
    data: Array, differences: Callable[[Array], Any], weight: float, squared_norm: float
) -> _Iteration:
    """FISTA on the dual of `|x - data|^2 / 2 + weight * |differences(x)|_1`."""
    transpose = jax.linear_transpose(differences, data)

    def point(y: Any) -> Array:
        return data - transpose(y)[0]

    def descend(y: Any) -> Any:
        moved = optax.tree.add_scale(y, 1 / squared_norm, differences(point(y)))
        return optax.tree.clip(moved, -weight, weight)

    return _fista(optax.tree.zeros_like(differences(data)), descend, point)


def _denoising(noisy: Array, *_: Array) -> _Iteration:
    return _box_dual(noisy, lambda u: [jnp.diff(u, axis=a) for a in (0, 1)], models.TV_WEIGHT, 8)


def _trend(series: Array, *_: Array) -> _Iteration:
    return _box_dual(series, lambda x: jnp.diff(x, 2), models.TREND_WEIGHT, 16)


def _multiclass(rows: Array, one_hot: Array, norm: Array, ratio: Array) -> _Iteration:
    """Chambolle-Pock, with a distribution over the classes for each row."""
    primal, dual = 0.99 * ratio / norm, 0.99 / (ratio * norm)

    def step(state: Any) -> Any:
        weights, shares = state
        moved = weights - primal * (rows.T @ (shares - one_hot))
        new = moved / (1 + primal * models.SVM_DECAY * len(rows))
        return new, _onto_simplex(shares + dual * (rows @ (2 * new - weights) + 1 - one_hot))

    start = jnp.zeros((rows.shape[1], one_hot.shape[1])), one_hot
    return _Iteration(start, step, lambda state: state[0])


_BY_HAND: dict[str, tuple[str, Callable[..., _Iteration], Sequence[float]]] = {
    "lasso_1000": ("FISTA", _lasso, [1.0]),
    "lad_400": ("Chambolle-Pock", _deviations, STEP_RATIOS),
    "tv_4096": ("dual FISTA", _denoising, [1.0]),
    "svm_640": ("Chambolle-Pock", _multiclass, STEP_RATIOS),
    "trend_500": ("dual FISTA", _trend, [1.0]),
    "chebyshev_300": ("Chambolle-Pock", _chebyshev, STEP_RATIOS),
}


def by_hand(problem: Problem, gap: float) -> Result:
    """A first-order method written for this one of the coupled six, as one compiled loop."""
    method, build, ratios = _BY_HAND[problem.name]
    args, target = problem.inputs()[1], problem.target(gap)
    norm = float(np.linalg.norm(problem.args[0], 2))

    @jax.jit
    def watched(args: Any, ratio: float, limit: int) -> tuple[Array, Array]:
        iteration = build(*args, norm, ratio)

        def body(carry: Any) -> Any:
            state, count, lowest = carry
            state = iteration.step(state)
            return state, count + 1, jnp.minimum(lowest, problem.fun(iteration.point(state), *args))

        first = iteration.start, 0, jnp.inf
        return jax.lax.while_loop(lambda c: (c[1] < limit) & (c[2] > target), body, first)[1:]

    @jax.jit
    def blind(args: Any, ratio: float, count: int) -> Array:
        """The run that is timed does not pay for watching the loss."""
        iteration = build(*args, norm, ratio)
        state = jax.lax.fori_loop(0, count, lambda _, s: iteration.step(s), iteration.start)
        return iteration.point(state)

    ratio = min(ratios, key=lambda ratio: tuple(map(float, watched(args, ratio, SEARCH_STEPS))))
    count, lowest = (result.item() for result in watched(args, ratio, MAX_STEPS))
    if not lowest <= target:
        return Result(method, (lowest - problem.best) / (1 + abs(problem.best)))
    run = functools.partial(blind, args, ratio, count)
    return Result(method, problem.gap(run()), count, fastest([run], 1 if count > 2000 else 5)[0])


def denoising_optimum(problem: Problem, gap: float = 1e-9) -> tuple[float, float]:
    """The least loss of `models.denoising`, and the relative duality gap that proves it."""

    @jax.jit
    def solve(noisy: Array) -> tuple[Array, Array]:
        iteration = _denoising(noisy)

        def bounds(state: Any) -> tuple[Array, Array]:
            image = iteration.point(state)
            upper, lower = problem.fun(image, noisy), jnp.sum(noisy**2 - image**2) / 2
            return upper, (upper - lower) / (1 + upper)

        def hundred(carry: Any) -> Any:
            state = jax.lax.fori_loop(0, 100, lambda _, s: iteration.step(s), carry[0])
            return state, carry[1] + 100

        state, _ = jax.lax.while_loop(
            lambda c: (bounds(c[0])[1] > gap) & (c[1] < MAX_STEPS), hundred, (iteration.start, 0)
        )
        return bounds(state)

    value, proven = solve(*problem.inputs()[1])
    return float(value), float(proven)
