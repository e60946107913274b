"""A jaxopt solver on top of `minimize` and its loop body."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxopt.base import IterativeSolver, OptStep

from jax_rpb import loop, numerics, sharding, staging
from jax_rpb.layout import Layout, as_point
from jax_rpb.methods import Adaptive, Method
from jax_rpb.noise import Noise
from jax_rpb.oracle import Parameters, trace_oracle
from jax_rpb.solution import PyTree, Solution
from jax_rpb.solve import minimize
from jax_rpb.state import settle


class ProximalBundleState(NamedTuple):
    iter_num: Array  # one evaluation each
    error: Array  # 0 on success, and above `tol` until then
    value: Array
    aux: PyTree
    status: Array  # compares with `rpb.Status`
    num_fun_eval: Array
    carry: loop.Carry | None  # private; None after `run`


def _report(solution: Solution, tol: Any, carry: loop.Carry | None) -> ProximalBundleState:
    # jaxopt loops stop at `error <= tol`, and a small certificate is no success before its check.
    residual = solution.certificate.subgradient_norm + solution.certificate.error
    error = jnp.where(solution.success, 0, jnp.maximum(residual, 2 * tol + numerics.tiny(residual)))
    count = solution.nfev
    return ProximalBundleState(
        count, error, solution.fun, solution.aux, solution.status, count, carry
    )


def _with_keywords(x: PyTree, fun: Callable[..., Any], args: Any, kwargs: Any) -> Any:
    return fun(x, *args, **kwargs)


def _stage(call: Any, given: loop.Inputs | loop.Carry, switches: Any) -> tuple[Any, Parameters]:
    """The first state from the inputs, or the next from a carry."""
    settings = given.settings if isinstance(given, loop.Inputs) else given.state._settings
    oracle, parameters = trace_oracle(_with_keywords, call, settings.layout, *switches)
    if isinstance(given, loop.Inputs):
        carry = loop.first_carry(oracle, given)
    else:
        carry = numerics.when(
            ~given.state.done, lambda now: loop.next_carry(oracle, parameters, None, now), given
        )
    solution = carry.solution
    state = _report(solution, settings.tol, carry)
    return OptStep(settings.layout.unflatten(solution.x), state), parameters


def _replicated(_: Any) -> Any:
    return sharding.REPLICATED


@dataclass(eq=False)
class ProximalBundle(IterativeSolver):  # type: ignore[misc]
    """The solver with jaxopt's interface. `run` has the derivative that `minimize` has.

    Args:
        fun: the loss, `fun(params, *args, **kwargs)`.
        value_and_grad: True if `fun` returns its subgradient too, or a function that returns both.
        has_aux: the value comes paired with auxiliary output, kept in `state.aux`.
        maxiter: `minimize`'s `max_evals`; each `update` is one evaluation.
        tol, method, noise: as for `minimize`.

    >>> import jax.numpy as jnp, jax_rpb as rpb
    >>> solver = rpb.interop.ProximalBundle(lambda x, goal: jnp.abs(x - goal).sum())
    >>> params, state = solver.run(jnp.zeros(2), goal=1.0)
    >>> params.round(3).tolist(), float(state.error)
    ([1.0, 1.0], 0.0)
    """

    fun: Callable[..., Any]
    value_and_grad: bool | Callable[..., Any] = False
    has_aux: bool = False
    maxiter: int | None = None
    tol: float | None = None
    method: Method = Adaptive()
    noise: Noise | None = None

    def __post_init__(self) -> None:
        """The base class would wrap `update` in `jit`, which takes no strings or functions."""

    def _call(self, args: Any, kwargs: Any) -> tuple[Any, ...]:
        fun = self.value_and_grad if callable(self.value_and_grad) else self.fun
        return fun, args, kwargs

    def _staged(self, given: loop.Inputs | loop.Carry, args: Any, kwargs: Any) -> Any:
        job = staging.Job(_stage, _replicated, (self.has_aux, bool(self.value_and_grad)))
        return staging.call(job, self._call(args, kwargs), given)

    def init_state(self, init_params: PyTree, *args: Any, **kwargs: Any) -> ProximalBundleState:
        point = as_point(_params(init_params))
        settings = settle(Layout.of(point), self.method, self.tol, self.maxiter, self.noise)
        return self._staged(loop.Inputs(point, settings, None), args, kwargs).state

    def update(self, params: PyTree, state: ProximalBundleState, *args: Any, **kwargs: Any) -> Any:
        """One evaluation, at a trial point that `state` holds. Returns the stability centre."""
        carry = state.carry or self.init_state(params, *args, **kwargs).carry
        assert carry is not None
        return self._staged(carry, args, kwargs)

    def run(self, init_params: PyTree, *args: Any, **kwargs: Any) -> Any:
        solution = minimize(
            _with_keywords,
            _params(init_params),
            self._call(args, kwargs),
            method=self.method,
            tol=self.tol,
            max_evals=self.maxiter,
            noise=self.noise,
            has_aux=self.has_aux,
            value_and_grad=bool(self.value_and_grad),
        )
        tol = 0.0 if self.tol is None else self.tol
        return OptStep(solution.x, _report(solution, tol, None))


def _params(given: PyTree) -> PyTree:
    return given.params if isinstance(given, OptStep) else given
