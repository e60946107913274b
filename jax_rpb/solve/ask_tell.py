"""Ask and tell: the step, for an oracle that the caller runs."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import checks, numerics
from jax_rpb.core.method import Method
from jax_rpb.inexactness import NoiseOption
from jax_rpb.program import devices
from jax_rpb.program.box import Bounds, box_of
from jax_rpb.program.layout import Layout, as_point
from jax_rpb.solution import PyTree
from jax_rpb.solve.step.advance import advance
from jax_rpb.solve.step.settings import Settings, checked_settings
from jax_rpb.solve.step.state import State, start


@jax.jit
@devices.each_alone
def _start(x0: PyTree, settings: Settings) -> State:
    return start(settings.layout.flatten(x0), settings)


def _with_primal(settings: Settings, example: PyTree) -> Settings:
    layout = Layout.of(as_point(example, "primal"))
    checks.check_memory(
        f"{settings.slots} inner solutions of {layout.size} numbers",
        settings.slots * layout.size * settings.layout.dtype.itemsize,
        "Lower bundle_size",
    )
    return dataclasses.replace(settings, payload=layout.size, primal=layout)


def init(
    x0: PyTree,
    *,
    method: Method[Any] | None = None,
    tol: float | Array | None = None,
    max_evals: int | Array | None = None,
    noise: NoiseOption = None,
    bounds: Bounds | None = None,
    primal: PyTree = None,
) -> State:
    """Start a solve whose oracle you call yourself. The options are those of `minimize`.

    For a Lagrangian dual, `primal` is an example of the inner solution: any pytree of numbers. Each
    `step` then takes one, and `solution.primal` is their combination.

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
    settings = checked_settings(Layout.of(point), method, tol, max_evals, noise, box)
    return _start(point, settings if primal is None else _with_primal(settings, primal))


@jax.jit
@devices.each_alone
def step(state: State, value: Any, grad: PyTree, primal: PyTree = None) -> State:
    """Take the loss and a subgradient at `state.trial`. A finished state is returned as it is.

    `primal` is the inner solution that gave them, if `init` had an example of one.
    """
    value = jnp.asarray(value)
    if value.size != 1:
        raise ValueError(f"value must be one number, not an array of shape {value.shape}.")
    subgradient = state._settings.layout.flatten_subgradient(grad)
    if (layout := state._settings.primal) is not None:
        payload = layout.flatten(layout.leaves_of(primal, "primal", "the one given to init"))
        subgradient = jnp.concatenate([subgradient, payload.astype(subgradient.dtype)])
    elif primal is not None:
        raise ValueError("To keep inner solutions, give init an example: init(x0, primal=...).")
    return numerics.when(
        ~state.done, lambda state: advance(state, value.reshape(()), subgradient), state
    )
