"""A problem with bounds and constraints, and how far a point is from solving it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jax_rpb as rpb

Limited = tuple[Callable[..., Array], Any, Any]  # lower <= fun(x, *args) <= upper; None is no limit


class Constrained(NamedTuple):
    """Minimise `fun(x, *args)`. `best` is infinite if no point is feasible.

    `multipliers` has an array for each constraint, signed as in `Solution.multipliers`. It is None
    if they are unknown or not unique.
    """

    name: str
    fun: Callable[..., Array]
    x0: np.ndarray
    bounds: tuple[Any, Any]
    constraints: list[Limited]
    args: tuple[Any, ...]
    best: float
    multipliers: tuple[np.ndarray, ...] | None = None

    def solve(self, dtype: Any = np.float64, **options: Any) -> rpb.Solution:
        with jax.enable_x64(dtype == np.float64):  # a float32 user has no float64 to fall back on
            x0, args, bounds = cast((self.x0, self.args, self.bounds), dtype)
            constraints = [
                rpb.Constraint(fun, *cast(limits, dtype)) for fun, *limits in self.constraints
            ]
            return rpb.minimize(
                self.fun, x0, args, bounds=bounds, constraints=constraints, **options
            )

    def value(self, x: Any) -> float:
        return float(self._in_float64(self.fun, x))

    def gap(self, x: Any) -> float:
        """It can be negative at a point that is not feasible."""
        return (self.value(x) - self.best) / (1 + abs(self.best))

    def excesses(self, x: Any) -> list[np.ndarray]:
        """By how much each entry is past its limits: for the bounds, then for each constraint."""
        found = []
        for fun, *limits in [(lambda x, *_: x, *self.bounds), *self.constraints]:
            values = self._in_float64(fun, x)
            lower, upper = filled(*limits, values.shape)
            found.append(np.maximum(np.maximum(lower - values, values - upper), 0))
        return found

    def violation(self, x: Any) -> float:
        """The largest, in its own units."""
        return float(np.max([excess.max() for excess in self.excesses(x)]))

    def _in_float64(self, fun: Callable[..., Array], x: Any) -> np.ndarray:
        with jax.enable_x64(True):
            x, args = cast((x, self.args), np.float64)
            return np.asarray(fun(x, *args))


def cast(tree: Any, dtype: Any) -> Any:
    """Every leaf as a JAX array of this precision."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tree)


def filled(lower: Any, upper: Any, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The limits as float64 arrays of this shape, infinite where there is none."""
    return (
        np.full(shape, -np.inf if lower is None else lower, float),
        np.full(shape, np.inf if upper is None else upper, float),
    )
