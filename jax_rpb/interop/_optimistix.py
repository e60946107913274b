"""An Optimistix minimiser on top of `init` and `step`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix as optx
from jax import Array

from jax_rpb import checks, numerics
from jax_rpb.bundle.adaptive import Adaptive
from jax_rpb.inexactness import AdapterNoise, refuse_on_demand
from jax_rpb.interop import _optimistix_derivative as derivative
from jax_rpb.program.box import Bounds
from jax_rpb.program.gradients import value_and_grad
from jax_rpb.solution import PyTree, Status, is_success
from jax_rpb.solve import ask_tell
from jax_rpb.solve.step.settings import MOST_EVALS
from jax_rpb.solve.step.state import State

Loss = Callable[[PyTree, PyTree], tuple[Array, PyTree]]
Options = dict[str, Any]
Tags = frozenset[object]

# A solver cannot add to Optimistix's results. Any other failure is `nonlinear_divergence`.
_RESULTS = {
    Status.MAX_EVALS: optx.RESULTS.nonlinear_max_steps_reached,
    Status.STALLED: optx.RESULTS.stagnation,
    Status.NONFINITE: optx.RESULTS.nonfinite,
}


class _BundleState(eqx.Module):
    solver: State
    aux: PyTree  # at the best point
    reported: Array  # a step has returned that aux, which is how wrappers learn of the point


def _bounds(options: Options) -> Bounds:
    return options.get("lower"), options.get("upper")


def _same(a: PyTree, b: PyTree) -> Array:
    return jnp.all(jnp.array(jax.tree.leaves(jax.tree.map(jnp.array_equal, a, b))))


def _unknown(leaf: Array) -> Array:
    """Infinite, so that a wrapper which reads the loss from the aux does not keep the point."""
    return jnp.full_like(leaf, jnp.inf) if eqx.is_inexact_array(leaf) else leaf


def _print(**shown: tuple[str, Any]) -> None:
    labels, values = zip(*shown.values(), strict=True)
    jax.debug.print(", ".join(f"{label}: {{}}" for label in labels), *values)


class OptimistixBundle(optx.AbstractMinimiser[PyTree, PyTree, _BundleState]):
    """The solver as an Optimistix minimiser. A step is one evaluation, and returns the best point.

    `options` may hold bounds as `lower` and `upper`. To differentiate a solve, pass it
    `adjoint=optx.RecursiveCheckpointAdjoint()`: the default adjoint is refused.

    Args:
        rtol, atol: a decrease of the loss `f` below `atol + rtol * abs(f)` is not worth pursuing.
            Where `abs(f) < 1`, that is taken as a share of the loss. More than the dtype can give
            is not asked for.
        norm: of the residual, which `optx.root_find` minimises. Nothing else reads it.
        use_inverse, history_length: accepted, as by `optx.BFGS` and `optx.LBFGS`, and of no effect.
        verbose: True prints each step's loss. A function gets keywords of `(label, value)` pairs.
        method: an `Adaptive`, for its options.
        noise: as for `minimize`.

    >>> import jax.numpy as jnp, optimistix as optx, jax_rpb as rpb
    >>> solver = rpb.interop.OptimistixBundle(rtol=1e-6, atol=1e-6)
    >>> sol = optx.minimise(lambda y, goal: jnp.abs(y - goal).sum(), solver, jnp.zeros(2), 1.0)
    >>> sol.value.round(3).tolist()
    [1.0, 1.0]
    """

    rtol: float
    atol: float
    norm: Callable[[PyTree], Array]
    verbose: Callable[..., None] | None
    method: Adaptive | None
    noise: AdapterNoise

    def __init__(
        self,
        rtol: float,
        atol: float,
        norm: Callable[[PyTree], Array] = optx.max_norm,
        use_inverse: bool = True,
        verbose: bool | Callable[..., None] = False,
        *,
        history_length: int | None = None,
        method: Adaptive | None = None,
        noise: AdapterNoise = None,
    ) -> None:
        refuse_on_demand(noise)
        checks.check_non_negative("rtol", rtol)
        checks.check_non_negative("atol", atol)
        if not isinstance(method, Adaptive | None):
            raise TypeError(f"method must be None or an rpb.Adaptive(), not {method!r}.")
        self.rtol, self.atol = rtol, atol
        self.norm = norm
        self.verbose = verbose if callable(verbose) else _print if verbose else None
        self.method, self.noise = method, noise

    def _problem(self, fn: Loss, y: PyTree, args: PyTree, options: Options) -> derivative.Problem:
        fn = eqx.filter_closure_convert(fn, y, args)
        return derivative.Problem(fn, args, _bounds(options), self.noise)

    def _with_tol(self, state: State, value: Array) -> State:
        """The solver's `tol` is relative, so what `atol` adds to it changes with the loss."""
        settings = state._settings
        size = jnp.abs(jnp.fmin(state.solution.fun, value))
        size = jnp.where(jnp.isfinite(size), size, 1)
        # Not `atol / size`, by which any start would do for a loss in small units.
        tol = self.atol / jnp.maximum(size, 1) + self.rtol * jnp.minimum(size, 1)
        tol = jnp.maximum(tol, max(settings.layout.eps, numerics.eps(value)))
        tol = jax.lax.stop_gradient(tol).astype(settings.layout.dtype)
        return dataclasses.replace(state, _settings=dataclasses.replace(settings, tol=tol))

    def init(
        self,
        fn: Loss,
        y: PyTree,
        args: PyTree,
        options: Options,
        f_struct: PyTree,
        aux_struct: PyTree,
        tags: Tags,
    ) -> _BundleState:
        derivative.refuse_implicit_adjoint()
        # As arrays, so that a list of numbers stays a list. The budget is Optimistix's to keep.
        y, bounds, method, noise = derivative.constant(
            (jax.tree.map(jnp.asarray, y), _bounds(options), self.method, self.noise)
        )
        state = ask_tell.init(y, method=method, max_evals=MOST_EVALS, noise=noise, bounds=bounds)
        aux = numerics.zeros_of(aux_struct)
        return _BundleState(state, aux, jnp.array(True))

    @eqx.filter_jit
    def step(
        self, fn: Loss, y: PyTree, args: PyTree, options: Options, state: _BundleState, tags: Tags
    ) -> tuple[PyTree, _BundleState, PyTree]:
        """One evaluation, at a trial point that `state` holds.

        Returns the best point so far, and, as Optimistix expects, the aux of the one before it.
        """
        before, trial = state.solver, state.solver.trial
        problem = self._problem(fn, trial, args, options)
        loss = derivative.constant(problem).loss
        (value, aux), grad = value_and_grad(loss, has_aux=True)(trial)
        after = ask_tell.step(self._with_tol(before, value), value, grad)
        best, first, moved = after.solution, before.nfev == 0, after.nit > before.nit

        is_best = _same(trial, best.x)
        kept = numerics.select(first | is_best, aux, state.aux)
        # After probes for a subgradient, the new best point is not the one just evaluated.
        kept = numerics.when(moved & ~is_best, lambda _: loss(best.x)[1], kept)
        clipped = first & ~_same(trial, y)
        given = numerics.select(first, aux, state.aux)
        given = numerics.select(clipped, jax.tree.map(_unknown, given), given)

        if self.verbose is not None:
            self.verbose(
                loss_this_step=("Loss on this step", value),
                loss_last_accepted_step=("Loss on the last accepted step", best.fun),
            )
        y, given = derivative.unfinished(((best.x, given), problem))
        return y, _BundleState(after, kept, ~(moved | clipped)), given

    def terminate(
        self, fn: Loss, y: PyTree, args: PyTree, options: Options, state: _BundleState, tags: Tags
    ) -> tuple[Array, optx.RESULTS]:
        status, done = state.solver.status, state.solver.done & state.reported
        result = optx.RESULTS.nonlinear_divergence
        for ending, named in _RESULTS.items():
            result = optx.RESULTS.where(status == int(ending), named, result)
        return done, optx.RESULTS.where(~done | is_success(status), optx.RESULTS.successful, result)

    def postprocess(
        self,
        fn: Loss,
        y: PyTree,
        aux: PyTree,
        args: PyTree,
        options: Options,
        state: _BundleState,
        tags: Tags,
        result: optx.RESULTS,
    ) -> tuple[PyTree, PyTree, dict[str, Any]]:
        best = state.solver.solution
        # `root_find` fails a minimum that is no root, and a caller may stop before the end.
        success = best.success & (result == optx.RESULTS.successful)
        problem = self._problem(fn, best.x, args, options)
        y, aux = derivative.finished(problem, (best.x, state.aux), success)
        status = jnp.where(state.solver.done, best.status, int(Status.MAX_EVALS))
        return y, aux, {"num_accepted_steps": best.nit, "status": status}
