"""Ask and tell: the step, for an oracle that the caller runs."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb.methods import Method
from jax_rpb.solution import PyTree
from jax_rpb.stepping.settings import Settings, settle
from jax_rpb.stepping.state import State, start
from jax_rpb.stepping.step import advance
from jax_rpb.tracing import devices
from jax_rpb.tracing.box import Bounds, box_of
from jax_rpb.tracing.layout import Layout, as_point
from jax_rpb.tracing.noise import Noise


@jax.jit
@devices.each_alone
def _start(x0: PyTree, settings: Settings) -> State:
    return start(settings.layout.flatten(x0), settings)


def init(
    x0: PyTree,
    *,
    method: Method[Any] | None = None,
    tol: float | Array | None = None,
    max_evals: int | Array | None = None,
    noise: Noise | None = None,
    bounds: Bounds | None = None,
) -> State:
    """Start a solve whose oracle you call yourself. The options are those of `minimize`.

    >>> import numpy as np, jax_rpb as rpb
    >>> state = rpb.init(np.zeros(2))
    >>> while not state.done:
    ...     x = np.asarray(state.trial)
    ...     state = rpb.step(state, np.abs(x - 1).sum(), np.sign(x - 1))
    >>> np.round(state.solution.x, 3).tolist()
    [1.0, 1.0]
    """
    point = as_point(x0)
    box = box_of(bounds, point)
    return _start(point, settle(Layout.of(point), method, tol, max_evals, noise, box))


@jax.jit
@devices.each_alone
def step(state: State, value: Any, grad: PyTree) -> State:
    """Take the loss and a subgradient at `state.trial`. A finished state is returned as it is."""
    value = jnp.asarray(value)
    if value.size != 1:
        raise ValueError(f"value must be one number, not an array of shape {value.shape}.")
    subgradient = state._settings.layout.flatten_subgradient(grad)
    return jax.lax.cond(
        state.done, lambda: state, lambda: advance(state, value.reshape(()), subgradient)
    )
