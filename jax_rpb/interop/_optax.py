"""An Optax transformation on top of `init` and `step`."""

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jax_rpb.methods import Adaptive, Method
from jax_rpb.noise import Noise
from jax_rpb.solution import PyTree, Solution
from jax_rpb.state import State, init, moved_to, step


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Sealed:
    """A `State` as bare leaves: `optax.tree.get` would find names such as `value` inside it."""

    leaves: list[Array]
    structure: Any = dataclasses.field(metadata={"static": True})

    def opened(self) -> State:
        return jax.tree.unflatten(self.structure, self.leaves)


class BundleState(NamedTuple):
    """`count`, `value` and `grad` are there for loops written for `optax.lbfgs`."""

    status: Array  # compares with `rpb.Status`
    count: Array  # type: ignore[assignment]
    value: Array  # always infinite, which tells `optax.value_and_grad_from_state` to evaluate
    grad: PyTree  # the last subgradient; zero once the solve has ended, which ends such a loop
    solver: _Sealed


def _wrap(state: State, count: Array, grad: PyTree) -> BundleState:
    def shown(trial: Array, leaf: Array) -> Array:
        return jnp.where(state.done, 0, jnp.nan_to_num(leaf, nan=1)).astype(trial.dtype)

    unknown = jnp.full((), jnp.inf, state._asked.dtype)
    grad = jax.tree.map(shown, state.trial, grad)
    return BundleState(state.status, count, unknown, grad, _Sealed(*jax.tree.flatten(state)))


@jax.jit
def _update(
    grad: PyTree, old: BundleState, params: PyTree, value: Array
) -> tuple[PyTree, BundleState]:
    state = old.solver.opened()
    params = state.trial if params is None else params
    state = step(moved_to(state, params), value, grad)
    updates = jax.tree.map(jnp.subtract, state.trial, params)
    return updates, _wrap(state, optax.safe_increment(old.count), grad)


def optax_bundle(
    *,
    method: Method = Adaptive(),
    tol: float | Array | None = None,
    max_evals: int | Array | None = None,
    noise: Noise | None = None,
) -> optax.GradientTransformationExtraArgs:
    """The solver as an Optax transformation. The options are those of `minimize`.

    Call `update(grad, state, params, value=value)`; other extras are ignored. The parameters are
    the trial point, which may be worse than the best so far: read the result with `best_params`.
    Once the solve has ended, the updates hold the parameters at that result.

    It wants the same loss at every step, since old cuts stay in use: no minibatches, no dropout.
    If a later transform alters an update, the cut is still recorded where `params` really are.
    But the model then never learns about the point it asked for, and the solve may stall.

    >>> import jax, jax.numpy as jnp, optax, jax_rpb as rpb
    >>> optimiser, params = rpb.interop.optax_bundle(), jnp.zeros(2)
    >>> state = optimiser.init(params)
    >>> while state.status == rpb.Status.RUNNING:
    ...     value, grad = jax.value_and_grad(lambda x: jnp.abs(x - 1).sum())(params)
    ...     updates, state = optimiser.update(grad, state, params, value=value)
    ...     params = optax.apply_updates(params, updates)
    >>> rpb.interop.best_params(state).round(3).tolist()
    [1.0, 1.0]
    """

    def init_state(params: PyTree) -> BundleState:
        # As arrays, so that a list of numbers stays the list that Optax expects back.
        params = jax.tree.map(jnp.asarray, params)
        state = init(params, method=method, tol=tol, max_evals=max_evals, noise=noise)
        return _wrap(state, jnp.zeros((), jnp.int32), jax.tree.map(jnp.zeros_like, params))

    def update(
        updates: PyTree, state: Any, params: PyTree = None, *, value: Any = None, **_: Any
    ) -> tuple[PyTree, BundleState]:
        if value is None:
            raise TypeError(
                "optax_bundle needs the loss: update(grad, state, params, value=value)."
            )
        return _update(updates, state, params, value)

    return optax.GradientTransformationExtraArgs(init_state, update)


def solution(opt_state: PyTree) -> Solution:
    """The result so far, from the state of `optax_bundle` or of a chain that holds one."""
    nodes = jax.tree.leaves(opt_state, is_leaf=lambda node: isinstance(node, BundleState))
    found = [node for node in nodes if isinstance(node, BundleState)]
    if len(found) != 1:
        raise ValueError(f"opt_state must hold one optax_bundle state, but holds {len(found)}.")
    return found[0].solver.opened().solution


def best_params(opt_state: PyTree) -> PyTree:
    """The stability centre: `solution(opt_state).x`."""
    return solution(opt_state).x
