"""A jaxopt solver on top of `minimize` and its loop body."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxopt.base import IterativeSolver, OptStep

from jax_rpb import numerics
from jax_rpb.bundle.adaptive import Adaptive
from jax_rpb.core.method import Method
from jax_rpb.inexactness import AdapterNoise, refuse_on_demand
from jax_rpb.program import devices, internals, jaxprs, staging
from jax_rpb.program.box import Bounds, box_of
from jax_rpb.program.layout import Layout, as_point
from jax_rpb.program.oracle import Form, Oracle, Parameters
from jax_rpb.solution import PyTree, Solution
from jax_rpb.solve.loops import jobs
from jax_rpb.solve.minimize import minimize
from jax_rpb.solve.step.carry import Carry, next_carry
from jax_rpb.solve.step.settings import MOST_DEFAULT_EVALS, Settings, checked_settings
from jax_rpb.solve.step.state import start


class ProximalBundleState(NamedTuple):
    iter_num: Array  # one evaluation each
    error: Array  # 0 on success, and above `tol` until then
    value: Array
    aux: PyTree
    status: Array  # compares with `rpb.Status`
    num_fun_eval: Array
    carry: Carry | None  # private; None after `run`


class _DefaultTol(float):
    """A number for jaxopt's loops to read. The solve itself goes by x0, as for None."""


class _DefaultBudget(int):
    """The same, for `maxiter`."""


def _report(solution: Solution, tol: Any, count: Array, carry: Any) -> ProximalBundleState:
    # jaxopt loops stop at `error <= tol`, and a small certificate is no success before its check.
    residual = solution.certificate.subgradient_norm + solution.certificate.error
    floor = (2 * tol + numerics.tiny(residual)) * jnp.ones_like(residual)
    error = jnp.where(solution.success, 0, jnp.maximum(residual, floor.astype(residual.dtype)))
    return ProximalBundleState(
        count, error, solution.fun, solution.aux, solution.status, count, carry
    )


def _with_keywords(x: PyTree, fun: Callable[..., Any], args: Any, kwargs: Any) -> Any:
    return fun(x, *args, **kwargs)


def _mark(oracle: Oracle, parameters: Parameters) -> Array:
    """A checksum of the loss and all that it reads. It is never 0."""
    total = jnp.uint32(internals.text_checksum(oracle.program))
    read = [*parameters, *jaxprs.built_in_arrays(oracle.program)]
    for parameter in devices.retyped(jax.lax.stop_gradient(read), frozenset()):
        total = numerics.checksum(jnp.asarray(parameter), total)
    return total | jnp.uint32(1)


class _Update(NamedTuple):
    x0: PyTree
    settings: Settings
    tol: Any  # the solver's attribute
    count: Any  # of evaluations so far
    carry: Carry | None  # None for the first state


def _stage(oracle: Oracle, parameters: Parameters, given: _Update, _: None) -> Any:
    def begin(_: Any) -> Carry:
        value, _, aux = oracle.outputs
        return Carry.of(start(oracle.layout.flatten(given.x0), given.settings), value, aux)

    carry, count = given.carry, jnp.asarray(given.count, jnp.int32)
    if carry is None:
        carry = begin(None)
    else:
        old, mark = carry.state._mark, _mark(oracle, parameters)
        # Under declared noise, what changes during a solve is taken for the noise's own key.
        matters = carry.state.done | (carry.state._settings.noise is None)
        carry = numerics.when((old != 0) & (old != mark) & matters, begin, carry)
        carry = carry._replace(state=dataclasses.replace(carry.state, _mark=mark))
        count = jnp.where(carry.state.done, count, count + 1)
        carry = numerics.when(
            ~carry.state.done, lambda now: next_carry(oracle, parameters, None, now), carry
        )
    solution = carry.solution
    return OptStep(oracle.layout.unflatten(solution.x), _report(solution, given.tol, count, carry))


def _with_proximal_term(y: PyTree, x: PyTree, call: Any, has_aux: bool, supplied: bool) -> Any:
    output = _with_keywords(y, *call)
    output, grad = output if supplied else (output, None)
    away = jax.tree.map(jnp.subtract, y, x)
    value = sum(jnp.vdot(leaf, leaf).real for leaf in jax.tree.leaves(away)) / 2
    value += output[0] if has_aux else output
    return (value, jax.tree.map(lambda g, d: g + d.conj(), grad, away)) if supplied else value


@dataclass(eq=False)
class ProximalBundle(IterativeSolver):  # type: ignore[misc]
    """The solver with jaxopt's interface. `run` has the derivative that `minimize` has.

    Args:
        fun: the loss, `fun(params, *args, **kwargs)`.
        value_and_grad: True if `fun` returns its subgradient too, or a function that returns both.
        has_aux: the value comes paired with auxiliary output, kept in `state.aux`.
        maxiter: `minimize`'s `max_evals`; each `update` is one evaluation.
        tol, method, noise: as for `minimize`.
        implicit_diff, implicit_diff_solve, jit, unroll: accepted, and of no effect: the solve is
            always compiled, and its derivative always implicit.
        verbose: `run` shows a live bar.
        bounds: as for `minimize`.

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
    method: Method[Any] | None = None
    noise: AdapterNoise = None
    implicit_diff: bool = True
    implicit_diff_solve: Callable[..., Any] | None = None
    jit: bool | str = True
    unroll: bool | str = "auto"
    verbose: bool | int = False
    bounds: Bounds | None = None

    def __post_init__(self) -> None:
        """The base class would wrap `update` in `jit`, which takes no strings or functions."""
        refuse_on_demand(self.noise)
        method = Adaptive() if self.method is None else self.method
        if self.tol is None and isinstance(method, Method):
            eps = float(jnp.finfo(jnp.result_type(float)).eps)
            self.tol = _DefaultTol(method._default_tol(eps))
        if self.maxiter is None:
            self.maxiter = _DefaultBudget(MOST_DEFAULT_EVALS)

    def __getattr__(self, name: str) -> Any:
        if name == "reference_signature":  # only that wrapper asks for it
            raise TypeError(
                "jaxopt.AndersonWrapper cannot wrap ProximalBundle: it restarts its solver every "
                "few updates, which discards the bundle before it can converge. Call "
                "ProximalBundle(fun).run itself."
            )
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    @property
    def _options(self) -> dict[str, Any]:
        return {
            "method": self.method,
            "tol": None if isinstance(self.tol, _DefaultTol) else self.tol,
            "max_evals": None if isinstance(self.maxiter, _DefaultBudget) else self.maxiter,
            "noise": self.noise,
        }

    @property
    def _least_error(self) -> Any:
        return float(self.tol or 0) if isinstance(self.tol, float | int | None) else self.tol

    def _call(self, args: Any, kwargs: Any) -> tuple[Any, ...]:
        fun = self.value_and_grad if callable(self.value_and_grad) else self.fun
        return fun, args, kwargs

    def _staged(self, params: PyTree, count: Any, carry: Any, args: Any, kwargs: Any) -> Any:
        point = as_point(_params(params))
        settings = checked_settings(
            Layout.of(point), box=box_of(self.bounds, point), **self._options
        )
        form = Form(settings.layout, self.has_aux, bool(self.value_and_grad))
        given = _Update(point, settings, self._least_error, count, carry)
        loss = staging.read(self._call(args, kwargs), form, given)
        return jobs.call(jobs.Job(_stage), loss, given)

    def init_state(self, init_params: PyTree, *args: Any, **kwargs: Any) -> ProximalBundleState:
        return self._staged(init_params, 0, None, args, kwargs).state

    def update(self, params: PyTree, state: ProximalBundleState, *args: Any, **kwargs: Any) -> Any:
        """One evaluation, at a trial point that `state` holds. Returns the best point so far.

        If the loss or its arguments have changed, a new solve starts from `params`.
        """
        if state.carry is None:
            state = self.init_state(params, *args, **kwargs)
        return self._staged(params, state.iter_num, state.carry, args, kwargs)

    def run(self, init_params: PyTree, *args: Any, **kwargs: Any) -> Any:
        solution = minimize(
            _with_keywords,
            _params(init_params),
            self._call(args, kwargs),
            bounds=self.bounds,
            has_aux=self.has_aux,
            value_and_grad=bool(self.value_and_grad),
            progress=bool(self.verbose),
            **self._options,
        )
        return OptStep(solution.x, _report(solution, self._least_error, solution.nfev, None))

    def optimality_fun(self, params: PyTree, *args: Any, **kwargs: Any) -> PyTree:
        """`params` less its proximal point: 0 at a minimum, even on a kink. It takes a solve."""
        point, supplied = as_point(_params(params)), bool(self.value_and_grad)
        extras = (point, self._call(args, kwargs), self.has_aux, supplied)
        nearest = minimize(
            _with_proximal_term,
            point,
            extras,
            bounds=self.bounds,
            noise=self.noise,
            value_and_grad=supplied,
        )
        return jax.tree.map(jnp.subtract, point, nearest.x)


def _params(given: PyTree) -> PyTree:
    return given.params if isinstance(given, OptStep) else given
