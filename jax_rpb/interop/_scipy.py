"""A method for `scipy.optimize.minimize`: its options, its callback and its result."""

import dataclasses
import inspect
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning

from jax_rpb import checks
from jax_rpb.bundle.adaptive import roughness
from jax_rpb.bundle.adaptive.estimation import CHANGE
from jax_rpb.core.method import Method
from jax_rpb.inexactness import AUTO, AdapterNoise, Noise, refuse_on_demand
from jax_rpb.interop import _problem, _stages
from jax_rpb.interop._black_box import TRIAL_CALLS, rounded, within
from jax_rpb.interop._differences import estimated_noise
from jax_rpb.interop._problem import Problem
from jax_rpb.interop._steps import Found
from jax_rpb.program.layout import as_point
from jax_rpb.solution import Solution, Status
from jax_rpb.solve.constraints.penalty import largest_violation
from jax_rpb.solve.step.settings import MOST_EVALS
from jax_rpb.solve.step.state import State

MOST_ESTIMATES = 8  # of the noise in values that are differenced, each followed by a solve
STOPPED_BY_CALLBACK = 99  # SciPy's own code
_BY_DIFFERENCES = "The point is as good as finite differences allow. For more digits, pass jac."


def _binds(signature: inspect.Signature, count: int) -> bool:
    try:
        signature.bind(*range(count))
    except TypeError:
        return False
    return True


def _asks_to_stop(callback: Callable[..., Any], so_far: OptimizeResult) -> bool:
    """Call it in whichever of SciPy's three forms it has. Only trust-constr's has a result."""
    try:
        signature = inspect.signature(callback)
    except ValueError:  # a built-in with no signature
        signature = inspect.Signature()
    try:
        if set(signature.parameters) == {"intermediate_result"}:
            callback(intermediate_result=so_far)
        elif _binds(signature, 2) and not _binds(signature, 1):
            return bool(callback(so_far.x.copy(), so_far))
        else:
            callback(so_far.x.copy())
    except StopIteration:
        return True
    return False


def _budget(max_evals: Any, **limits: Any) -> Any:
    """Each of SciPy's limits counts evaluations here. Its methods evaluate x0 even at 0."""
    if max_evals is not None:
        return max_evals
    given = {name: limit for name, limit in limits.items() if limit is not None}
    for name, limit in given.items():
        checks.check_number(name, limit, lambda count: count >= 0, "a number, 0 or more")
    return max(int(min(MOST_EVALS, *given.values())), 1) if given else None


def _host() -> Any:
    """Some accelerators have no float64, and each step's answer comes from the host anyway."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves it out
        return jax.default_device.value


def _print_summary(result: OptimizeResult) -> None:
    print(result.message)
    print(f"         Current function value: {result.fun:f}")
    print(f"         Iterations: {result.nit}")
    print(f"         Function evaluations: {result.nfev}")
    print(f"         Gradient evaluations: {result.njev}")


def _result(problem: Problem, solution: Solution, found: Found, nit: int) -> OptimizeResult:
    x = within(np.asarray(solution.x), problem.bounds)
    violation = 0.0
    if found.values.size:
        largest = largest_violation(jnp.asarray(found.values), problem.limits)
        solution, violation = dataclasses.replace(solution, violation=largest), float(largest)
    differenced = not problem.has_slopes and solution.status == int(Status.NOISE_FLOOR)
    jac = np.full_like(x, np.nan) if found.jac is None else found.jac.astype(np.float64)
    if problem.bounds is not None and not problem.loss.has_slopes:
        jac[problem.bounds.pinned] = np.nan  # no difference is taken there
    return OptimizeResult(
        x=x,
        fun=found.value,
        jac=jac,
        success=bool(solution.success),
        status=0 if solution.success else int(solution.status),
        message=_BY_DIFFERENCES if differenced else solution.message,
        nit=nit,
        nfev=problem.loss.calls,
        njev=problem.loss.slope_calls,
        noise=Noise._unchecked(*np.asarray(solution._noise).tolist()),
        certificate=jax.tree.map(float, solution.certificate),
        maxcv=violation,
        constr_violation=violation,
        multipliers=problem.by_constraint(np.concatenate([[], *solution.multipliers])),
    )


class _CutShortError(Exception):
    """Leaves the solver's loops, with the solve so far."""


@dataclass
class _Call:
    problem: Problem
    budget: int | None
    callback: Callable[..., Any] | None
    options: dict[str, Any]
    nit: int = 0  # before a restart
    stopped: bool = False

    def _affords_a_step(self, size: int, after: int = 0) -> bool:
        calls = self.problem.loss.calls + after + self.problem.cost(size)
        return self.budget is None or calls <= self.budget

    def _observe(self, state: State, found: Found) -> None:
        if self.callback is not None and np.asarray(state._iterate.serious):
            so_far = _result(self.problem, state.solution, found, self.nit + int(state.nit))
            self.stopped = self.problem.loss.call(_asks_to_stop, self.callback, so_far)
        x = state._asked
        too_fine = x.dtype == np.float64 and self.problem.works_in_float32
        if self.stopped or (too_fine and self._affords_a_step(x.size)):
            raise _CutShortError(state.solution, found)

    def in_working_precision(self, x0: np.ndarray) -> np.ndarray:
        """Where a mistake could not end in a success, the solve's own values are left to tell."""
        problem = self.problem
        matters = problem.bounds is not None or bool(problem.constraints) or not problem.has_slopes
        if matters and np.isfinite(x0).all() and self._affords_a_step(x0.size, TRIAL_CALLS):
            for function in problem.functions:
                function.try_precision(x0)
        return rounded(x0, np.float32) if problem.works_in_float32 else x0

    def _noise_at(self, x: np.ndarray) -> float | None:
        """None if the budget does not allow an estimate, and a step after it."""
        if not self._affords_a_step(x.size, roughness.POINTS):
            return None
        return estimated_noise(self.problem.loss, x, self.problem.bounds)

    def run_estimating(self, x0: np.ndarray) -> OptimizeResult:
        """For differences: declare an estimate, and go on with a new one while that changes."""
        noise = self._noise_at(x0) or 0.0
        for left in reversed(range(MOST_ESTIMATES)):
            self.options["noise"] = Noise(noise) if noise else None
            result = self.run(x0)
            x0, self.nit = rounded(result.x, x0.dtype), result.nit
            if self.stopped or not left or (result.success and not noise):
                break
            new = self._noise_at(x0)
            if new is None or max(new, noise) <= CHANGE * min(new, noise):
                break
            noise = new
        result.nfev = self.problem.loss.calls
        result.message += f" The estimated error in the value is {noise:.2g}."
        return result

    def run(self, x0: np.ndarray) -> OptimizeResult:
        try:
            solution, found = _stages.solve(
                self.problem, x0, self.budget, self._observe, **self.options
            )
        except _CutShortError as cut:
            solution, found = cut.args
            if not self.stopped:
                self.nit += int(solution.nit)
                return self.run(rounded(solution.x, np.float32))
        if found.jac is None and np.isfinite(found.value) and self._affords_a_step(x0.size):
            jac = _stages.subgradient(self.problem, np.asarray(solution.x), **self.options)
            found = found._replace(jac=jac)
        result = _result(self.problem, solution, found, self.nit + int(solution.nit))
        if self.stopped:
            message = "`callback` raised `StopIteration`."
            result.update(success=False, status=STOPPED_BY_CALLBACK, message=message)
        return result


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
    maxfev: int | None = None,
    maxfun: int | None = None,
    max_evals: int | None = None,
    disp: bool = False,
    method: Method[Any] | None = None,
    noise: AdapterNoise = None,
    **unused: Any,
) -> OptimizeResult:
    """Minimise a black box: `scipy.optimize.minimize(..., method=scipy_method)`.

    With no `jac`, subgradients are taken by finite differences, and `nfev` counts those calls.
    `bounds` and `constraints` take SciPy's forms, and no function is called outside the bounds.
    `options` takes `method`, `noise`, `disp` and `max_evals`, or for that the least of `maxiter`,
    `maxfev` and `maxfun`. `callback`, in any of SciPy's forms, runs each time the best point moves.
    `status` is 0 on success, else the `rpb.Status`.

    >>> import numpy as np, scipy.optimize, jax_rpb as rpb
    >>> def fun(x):
    ...     return np.abs(x - 1).sum(), np.sign(x - 1)
    >>> result = scipy.optimize.minimize(fun, [0, 0], jac=True, method=rpb.interop.scipy_method)
    >>> result.x.round(6).tolist(), result.success
    ([1.0, 1.0], True)
    """
    refuse_on_demand(noise)
    if np.iscomplexobj(x0):
        raise TypeError("SciPy's minimize takes a real x0. For a complex one, use rpb.minimize.")
    if ignored := [name for name, value in unused.items() if value is not None]:
        warnings.warn(f"scipy_method does not use {', '.join(ignored)}.", OptimizeWarning, 3)

    start = as_point(np.asarray(x0, np.float64).ravel())
    problem = _problem.read(fun, jac, args, start, bounds, constraints)
    budget = _budget(max_evals, maxiter=maxiter, maxfev=maxfev, maxfun=maxfun)
    call = _Call(problem, budget, callback, {"method": method, "tol": tol, "noise": noise})
    with jax.enable_x64(True), jax.default_device(_host()):
        run = call.run_estimating if noise == AUTO and not problem.loss.has_slopes else call.run
        result = run(call.in_working_precision(start))
    if disp:
        _print_summary(result)
    return result
