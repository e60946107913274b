"""A method for `scipy.optimize.minimize`, on top of `init` and `step`."""

import dataclasses
import inspect
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning

from jax_rpb.entry.ask_tell import init, step
from jax_rpb.interop._black_box import BlackBox
from jax_rpb.interop._differences import Differences
from jax_rpb.methods import Method
from jax_rpb.solution import Status
from jax_rpb.stepping.state import State
from jax_rpb.tracing.noise import Noise

STOPPED_BY_CALLBACK = 99  # SciPy's own code
_BY_DIFFERENCES = "The point is as good as finite differences allow. For more digits, pass jac."


def _refuse_what_cannot_be_honoured(x0: Any, bounds: Any, constraints: Any) -> None:
    if np.iscomplexobj(x0):
        raise TypeError("SciPy's minimize takes a real x0. For a complex one, use rpb.minimize.")
    constrained = constraints is not None and constraints not in ((), [])
    if bounds is not None or constrained:
        raise ValueError(
            f"scipy_method takes no {'constraints' if constrained else 'bounds'}. Add an exact "
            "penalty to the loss, such as weight * max(0, violation)."
        )


def _takes_result(callback: Callable[..., Any]) -> bool:
    try:
        return set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # a built-in with no signature
        return False


def _result(state: State, subgradient: np.ndarray, box: BlackBox) -> OptimizeResult:
    solution = state.solution
    differenced = not box.has_slopes and solution.status == int(Status.NOISE_FLOOR)
    return OptimizeResult(
        x=np.array(solution.x, np.float64),
        fun=float(solution.fun),
        jac=subgradient.astype(np.float64),
        success=bool(solution.success),
        status=0 if solution.success else int(solution.status),
        message=_BY_DIFFERENCES if differenced else solution.message,
        nit=int(solution.nit),
        nfev=box.calls,
        njev=box.slope_calls,
        certificate=jax.tree.map(float, solution.certificate),
    )


def _steps(
    box: BlackBox, start: np.ndarray, budget: int | None, **options: Any
) -> Iterator[tuple[State, np.ndarray]]:
    """Each state of the solve, with the subgradient that led to it."""
    cost = 1 if box.has_slopes else start.size + 2
    if not box.has_slopes and options["noise"] is None:
        options["noise"] = Noise()
    state = init(start, max_evals=budget, **options)
    if budget is not None:
        steps = jnp.int32(max((int(state._settings.max_evals) - box.calls) // cost, 1))
        state = dataclasses.replace(
            state, _settings=dataclasses.replace(state._settings, max_evals=steps)
        )
    differences = Differences(box.value, start)
    while not np.asarray(state.status):
        if box.has_slopes:
            value, grad = box.answer(np.asarray(state._asked))
            state = step(state, value, grad)
        else:
            state, grad = differences(state)
        yield state, grad
        affordable = budget is None or box.calls + cost <= budget
        if box.works_in_float32 and start.dtype == np.float64 and affordable:
            best, nit = np.asarray(state._iterate.best, np.float32), state.nit
            for later, grad in _steps(box, best, budget, **options):
                yield dataclasses.replace(later, nit=later.nit + nit), grad
            return


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    jac: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    maxiter: int | None = None,
    max_evals: int | None = None,
    method: Method[Any] | None = None,
    noise: Noise | None = None,
    **unused: Any,
) -> OptimizeResult:
    """Minimise a black box: `scipy.optimize.minimize(..., method=scipy_method)`.

    With no `jac`, subgradients are taken by finite differences, and `nfev` counts those calls.
    `options` takes `max_evals` (or `maxiter`, which also counts evaluations), `method` and `noise`.
    `callback` runs each time the best point moves. `status` is 0 on success, else the `rpb.Status`.

    >>> import numpy as np, scipy.optimize, jax_rpb as rpb
    >>> def fun(x):
    ...     return np.abs(x - 1).sum(), np.sign(x - 1)
    >>> result = scipy.optimize.minimize(fun, [0, 0], jac=True, method=rpb.interop.scipy_method)
    >>> result.x.round(6).tolist(), result.success
    ([1.0, 1.0], True)
    """
    _refuse_what_cannot_be_honoured(x0, bounds, constraints)
    if ignored := [name for name, value in unused.items() if value is not None]:
        warnings.warn(f"scipy_method does not use {', '.join(ignored)}.", OptimizeWarning, 3)

    box, start = BlackBox(fun, jac, args), np.asarray(x0, np.float64).ravel()
    budget = maxiter if max_evals is None else max_evals
    at_best = np.full_like(start, np.nan)
    with jax.enable_x64(True):
        for state, grad in _steps(box, start, budget, method=method, tol=tol, noise=noise):
            moved = bool(state._iterate.serious)
            if moved or not np.isfinite(at_best).all():
                at_best = grad
            if moved and callback is not None:
                so_far = _result(state, at_best, box)
                try:
                    if _takes_result(callback):
                        box.call(callback, intermediate_result=so_far)
                    else:
                        box.call(callback, so_far.x.copy())
                except StopIteration:
                    message = "`callback` raised `StopIteration`."
                    so_far.update(success=False, status=STOPPED_BY_CALLBACK, message=message)
                    return so_far
        return _result(state, at_best, box)
