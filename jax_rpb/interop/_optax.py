"""An Optax transformation on top of `init` and `step`."""

import dataclasses
import functools
import importlib
import importlib.util
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jax_rpb import numerics
from jax_rpb.core.method import Method
from jax_rpb.inexactness import AdapterNoise, refuse_on_demand
from jax_rpb.interop import _optax_bounds
from jax_rpb.program import devices, internals
from jax_rpb.program.box import Bounds
from jax_rpb.solution import PyTree, Solution, Status, first_status, is_success
from jax_rpb.solve.ask_tell import init, step
from jax_rpb.solve.step.amendments import moved_to, reopened
from jax_rpb.solve.step.settings import MOST_EVALS
from jax_rpb.solve.step.state import State


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _FlatState:
    """A `State` as bare leaves: `optax.tree.get` would find names such as `value` inside it."""

    leaves: list[Array]
    structure: Any = dataclasses.field(metadata={"static": True})

    def _opened(self) -> State:
        return jax.tree.unflatten(self.structure, jax.tree.leaves(self.leaves))  # NNX wraps each


_Sealed = _FlatState  # the name in pickles from earlier releases


class BundleState(NamedTuple):
    """`count`, `value` and `grad` are there for loops written for `optax.lbfgs`."""

    status: Array  # compares with `rpb.Status`
    count: Array  # type: ignore[assignment]
    value: Array  # always infinite, which tells `optax.value_and_grad_from_state` to evaluate
    grad: PyTree  # for a test of its norm: 1 or more while running, 0 on success, NaN on failure
    solver: _FlatState


@functools.cache
def _teach_flax() -> None:
    """Flax's `serialization` knows only the types that it is told of."""
    if importlib.util.find_spec("flax") is None:
        return
    flax = importlib.import_module("flax.serialization")
    flax.register_serialization_state(
        _FlatState,
        lambda flat: flax.to_state_dict(flat.leaves),
        lambda like, saved: _FlatState(flax.from_state_dict(like.leaves, saved), like.structure),
    )


def _refuse_multi_steps() -> None:
    """It would stall with no word of why."""
    if internals.is_inside(optax.MultiSteps.init):
        raise TypeError(
            "optax_bundle does not work in optax.MultiSteps, which accumulates the gradients but "
            "passes on only the last value. Sum both over the parts of the data yourself, and "
            "call update once."
        )


def _like(tree: PyTree, leaves_of: PyTree) -> PyTree:
    """NNX gives `init` its variables, and `update` the bare arrays."""
    leaves, structure = jax.tree.leaves(leaves_of), jax.tree.structure(tree)
    return (
        jax.tree.unflatten(structure, leaves)
        if len(leaves) == len(jax.tree.leaves(tree))
        else leaves_of
    )


def _wrap(state: State, status: Array, count: Array, grad: PyTree) -> BundleState:
    layout, done = state._settings.layout, status != int(Status.RUNNING)
    flat = jnp.nan_to_num(layout.flatten(grad), nan=1)
    # A small subgradient is no sign of the end, since the check comes after it.
    flat = jnp.where(jnp.max(jnp.abs(flat)) >= 1, flat, 1)
    flat = jnp.where(done, jnp.where(is_success(status), 0, jnp.nan), flat)
    unknown = jnp.full((), jnp.inf, layout.dtype)
    shown = _like(grad, layout.unflatten(flat.astype(layout.dtype)))
    return BundleState(status, count, unknown, shown, _FlatState(*jax.tree.flatten(state)))


def _with_options(state: State, tol: Any, max_evals: Any) -> State:
    """`optax.inject_hyperparams` may change them, and then a solve that has ended may go on."""
    old = new = state._settings
    if tol is not None:
        new = dataclasses.replace(new, tol=jnp.asarray(tol).astype(old.layout.dtype))
    if max_evals is not None:
        new = dataclasses.replace(new, max_evals=jnp.asarray(max_evals).astype(jnp.int32))
    if new is old:
        return state
    asks_more = (new.tol < old.tol) & is_success(state.status)
    asks_more |= state.status == int(Status.MAX_EVALS)
    state = dataclasses.replace(state, _settings=new)
    return numerics.when(
        asks_more & (state.nfev < new.max_evals), lambda s: reopened(s, new), state
    )


@jax.jit
@devices.each_alone
def _update(
    grad: PyTree, old: BundleState, params: PyTree, value: Array, tol: Any, max_evals: Any
) -> tuple[PyTree, BundleState]:
    state = _with_options(old.solver._opened(), tol, max_evals)
    if params is None and state._settings.box is not None:
        raise TypeError("With bounds, optax_bundle needs params: update(grad, state, params, ...).")
    point = state.trial if params is None else _like(state.trial, params)
    # Optax has its users conjugate a complex gradient, and `step` takes JAX's own.
    subgradient = jax.tree.map(jnp.conj, _like(point, grad))
    if state._settings.box is None:
        state = step(moved_to(state, point), value, subgradient)
        updates, status = jax.tree.map(jnp.subtract, state.trial, point), state.status
    else:
        state, updates, is_short_of_bound = _optax_bounds.bounded_step(
            state, point, value, subgradient
        )
        # A loop that stops with the solve must not leave the parameters short of a bound.
        waits = is_short_of_bound & (old.status == int(Status.RUNNING))
        status = first_status((waits, Status.RUNNING), otherwise=state.status)
    count = optax.safe_increment(old.count)
    return _like(grad, updates), _wrap(state, status, count, _like(old.grad, grad))


def optax_bundle(
    *,
    method: Method[Any] | None = None,
    tol: float | Array | None = None,
    max_evals: int | Array | None = None,
    noise: AdapterNoise = None,
    bounds: Bounds | None = None,
) -> optax.GradientTransformationExtraArgs:
    """The solver as an Optax transformation. The options are those of `minimize`.

    Call `update(grad, state, params, value=value)`; other extras are ignored. The parameters are
    the trial point, which may be worse than the best so far: read the result with `best_params`.
    Once the solve has ended, the updates hold the parameters at that result.
    With `bounds`, `optax.apply_updates` keeps within them, and leads back parameters that are not.

    It wants the same loss at every step, since old cuts stay in use: no minibatches, no dropout.
    If a later transform alters an update, the cut is still recorded where `params` really are.
    But the model then never learns about the point it asked for, and the solve may stall.

    >>> import jax.numpy as jnp, optax, jax_rpb as rpb
    >>> optimiser, params = rpb.interop.optax_bundle(), jnp.zeros(2)
    >>> state = optimiser.init(params)
    >>> while state.status == rpb.Status.RUNNING:
    ...     value, grad = rpb.value_and_grad(lambda x: jnp.abs(x - 1).sum())(params)
    ...     updates, state = optimiser.update(grad, state, params, value=value)
    ...     params = optax.apply_updates(params, updates)
    >>> rpb.interop.best_params(state).round(3).tolist()
    [1.0, 1.0]
    """
    refuse_on_demand(noise)
    _teach_flax()
    budget = min(max_evals, MOST_EVALS) if isinstance(max_evals, int | float) else max_evals

    def init_state(params: PyTree) -> BundleState:
        _refuse_multi_steps()
        # As arrays, so that a list of numbers stays the list that Optax expects back.
        params = jax.tree.map(jnp.asarray, params)
        state = init(
            params, method=method, tol=tol, max_evals=max_evals, noise=noise, bounds=bounds
        )
        count, grad = jnp.zeros((), jnp.int32), jax.tree.map(jnp.ones_like, state.trial)
        return _wrap(state, state.status, count, grad)

    def update(
        updates: PyTree, state: Any, params: PyTree = None, *, value: Any = None, **_: Any
    ) -> tuple[PyTree, BundleState]:
        if value is None:
            raise TypeError(
                "optax_bundle needs the loss: update(grad, state, params, value=value)."
            )
        return _update(updates, state, params, value, tol, budget)

    return optax.GradientTransformationExtraArgs(init_state, update)


def solution(opt_state: PyTree) -> Solution:
    """The result so far, from the state of `optax_bundle` or of anything that holds one."""
    nodes = jax.tree.leaves(opt_state, is_leaf=lambda node: isinstance(node, BundleState))
    found = [node for node in nodes if isinstance(node, BundleState)]
    if len(found) != 1:
        raise ValueError(f"opt_state must hold one optax_bundle state, but holds {len(found)}.")
    return found[0].solver._opened().solution


def best_params(opt_state: PyTree) -> PyTree:
    """The best point so far: `solution(opt_state).x`."""
    return solution(opt_state).x
