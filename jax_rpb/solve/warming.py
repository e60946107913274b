"""`warm=`: check that an earlier solution fits, and resume its last phase."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_rpb.learnt import Learnt
from jax_rpb.program.layout import Layout
from jax_rpb.program.oracle import Oracle
from jax_rpb.solution import Solution, is_success, method_code
from jax_rpb.solve.plan import Plan, first_settings
from jax_rpb.solve.step.settings import MOST_EVALS


class Earlier(NamedTuple):
    status: Array
    learnt: Learnt


def checked(warm: Any, layout: Layout) -> Earlier | None:
    if warm is None:
        return None
    if not isinstance(warm, Solution):
        raise TypeError(
            f"warm must be a Solution from an earlier solve, not {type(warm).__name__}."
        )
    if batch := np.shape(warm.status):
        raise ValueError(
            f"warm is a batch of solutions, of shape {batch}. Pick one with jax.tree.map, or map "
            "over it with vmap."
        )
    layout.leaves_of(warm.x, "warm.x", "x0")
    nothing = Learnt.nothing(layout.size, layout.dtype)
    learnt = nothing if warm._learnt is None else warm._learnt
    if list(map(np.shape, learnt)) != list(map(np.shape, nothing)):
        raise ValueError("warm is from a solve with other variables, or real ones for complex.")
    return Earlier(warm.status, learnt)


def check_constraints(warm: Any, oracle: Oracle) -> None:
    shapes = list(oracle.outputs[2].shapes.each) if oracle.is_constrained else []
    if (earlier := list(map(np.shape, warm.multipliers))) != shapes:
        raise ValueError(
            f"warm is from a solve whose constraints had the shapes {earlier}, but these have "
            f"{shapes}. Leave warm out, and pass only its x as the start."
        )


def resumed(plan: Plan, earlier: Earlier, dtype: np.dtype, is_plain: bool) -> tuple[Plan, Learnt]:
    """A failure has learnt nothing. A first phase that had to hand over does so at once."""
    xp: Any = np if is_plain else jnp
    status, learnt = jax.tree.map(xp.asarray, earlier)
    method = xp.where(is_success(status), learnt.method, 0).astype(np.int32)
    multipliers, scales = (part.astype(dtype) for part in learnt[3:])
    learnt = learnt._replace(method=method, multipliers=multipliers, scales=scales)
    first, *rest = plan
    # `Newton` is worth another try: it seldom fails, and what follows it is slow.
    is_newton = first_settings(plan).method_code == method_code("Newton")
    if first.budget == MOST_EVALS or is_newton:
        return plan, learnt
    has_handed_over = method == first_settings(tuple(rest)).method_code
    budget = xp.where(has_handed_over, 1, first.budget).astype(np.int32)
    return (dataclasses.replace(first, budget=budget), *rest), learnt
