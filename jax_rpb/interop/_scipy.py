"""A method for `scipy.optimize.minimize`, on top of `init` and `step`."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning

from jax_rpb.methods import Adaptive, Method
from jax_rpb.noise import Noise
from jax_rpb.state import State, init, step

STOPPED_BY_CALLBACK = 99  # SciPy's own code


def _refuse_what_cannot_be_honoured(jac: Any, bounds: Any, constraints: Any) -> None:
    if not (callable(jac) or jac is True):
        raise ValueError(
            "scipy_method needs subgradients: pass jac=True or a callable jac. Finite differences "
            "are wrong across a kink."
        )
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


def _result(state: State, subgradient: np.ndarray) -> OptimizeResult:
    solution = state.solution
    return OptimizeResult(
        x=np.array(solution.x),
        fun=float(solution.fun),
        jac=subgradient,
        success=bool(solution.success),
        status=0 if solution.success else int(solution.status),
        message=solution.message,
        nit=int(solution.nit),
        nfev=int(solution.nfev),
        njev=int(solution.nfev),
        certificate=jax.tree.map(float, solution.certificate),
    )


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
    method: Method = Adaptive(),
    noise: Noise | None = None,
    **unused: Any,
) -> OptimizeResult:
    """Minimise a NumPy black box in float64: `scipy.optimize.minimize(..., method=scipy_method)`.

    `options` takes `max_evals` (or `maxiter`, which also counts evaluations), `method` and `noise`.
    `callback` runs after each serious step. `status` is 0 on success, else the `rpb.Status`.

    >>> import numpy as np, scipy.optimize, jax_rpb as rpb
    >>> def fun(x):
    ...     return np.abs(x - 1).sum(), np.sign(x - 1)
    >>> result = scipy.optimize.minimize(fun, [0, 0], jac=True, method=rpb.interop.scipy_method)
    >>> result.x.round(6).tolist(), result.success
    ([1.0, 1.0], True)
    """
    _refuse_what_cannot_be_honoured(jac, bounds, constraints)
    if ignored := [name for name, value in unused.items() if value is not None]:
        warnings.warn(f"scipy_method does not use {', '.join(ignored)}.", OptimizeWarning, 3)

    with jax.enable_x64(True):
        start = np.asarray(x0, np.float64).ravel()
        budget = maxiter if max_evals is None else max_evals
        state = init(start, method=method, tol=tol, max_evals=budget, noise=noise)
        at_centre = np.full_like(start, np.nan)
        while not np.asarray(state.status):
            x = np.array(state._asked)
            value, grad = fun(x, *args) if jac is True else (fun(x.copy(), *args), jac(x, *args))
            grad = np.array(grad, np.float64).ravel()
            state = step(state, np.asarray(value), grad)
            serious = bool(state._iterate.serious)
            if serious or not np.isfinite(at_centre).all():
                at_centre = grad
            if serious and callback is not None:
                so_far = _result(state, at_centre)
                try:
                    if _takes_result(callback):
                        callback(intermediate_result=so_far)
                    else:
                        callback(so_far.x.copy())
                except StopIteration:
                    message = "`callback` raised `StopIteration`."
                    so_far.update(success=False, status=STOPPED_BY_CALLBACK, message=message)
                    return so_far
        return _result(state, at_centre)
