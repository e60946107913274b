"""A SciPy caller's problem. SciPy hands a custom method the bounds and constraints unread."""

import functools
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning

from jax_rpb import checks
from jax_rpb.interop._black_box import BlackBox, ConstraintBox, LossBox, rounded
from jax_rpb.program.box import Box

_SCHEMES = ("2-point", "3-point", "cs")  # all get our own differences, which allow for kinks
_UPPER_LIMITS = {"eq": 0.0, "ineq": np.inf}  # of a dict, whose lower limit is 0


class Problem(NamedTuple):
    loss: LossBox
    bounds: Box | None
    constraints: list[ConstraintBox]
    sizes: list[int]  # of the constraints, whose entries make one vector
    limits: Box  # of that vector

    @property
    def functions(self) -> list[BlackBox]:
        return [self.loss, *self.constraints]

    @property
    def has_slopes(self) -> bool:
        return all(function.has_slopes for function in self.functions)

    @property
    def works_in_float32(self) -> bool:
        return any(function.works_in_float32 for function in self.functions)

    def cost(self, size: int) -> int:
        """The calls of the loss that a value and a subgradient take."""
        pinned = 0 if self.bounds is None else int(np.sum(self.bounds.pinned))
        return 1 if self.loss.has_slopes else size - pinned + 2

    def values(self, x: np.ndarray) -> np.ndarray:
        parts = [constraint.values(x) for constraint in self.constraints]
        if (sizes := [part.size for part in parts]) != self.sizes:
            raise ValueError(f"The constraints had sizes {self.sizes} at x0, and now have {sizes}.")
        return np.concatenate([[], *parts])

    def by_constraint(self, vector: np.ndarray) -> list[np.ndarray]:
        return np.split(vector, np.cumsum(self.sizes, dtype=int))[:-1]


def in_dtype(box: Box, dtype: Any) -> Any:
    return Box._make(rounded(side, dtype) for side in box)


def _box(name: str, lower: Any, upper: Any, size: int) -> Any:
    sides = []
    for side, absent in ((lower, -np.inf), (upper, np.inf)):
        entries = np.ravel(np.asarray(side, object))
        try:
            numbers = [absent if entry is None else np.asarray(entry).item() for entry in entries]
            sides.append(np.broadcast_to(np.array(numbers, np.float64), size))
        except (TypeError, ValueError):
            wanted = f"real numbers or None, one for all {size} entries or one for each"
            raise ValueError(f"{name} must be {wanted}, not {side!r}.") from None
    checks.check_limits(name, *sides)
    return Box._make(sides)


def _bounds(bounds: Any, size: int) -> Box | None:
    if bounds is None:
        return None
    try:
        lower, upper = (
            (bounds.lb, bounds.ub) if isinstance(bounds, Bounds) else zip(*bounds, strict=True)
        )
    except (TypeError, ValueError):
        raise ValueError(
            "bounds must be a scipy.optimize.Bounds, or a pair (lower, upper) for each variable, "
            f"not {bounds!r}."
        ) from None
    box = _box("The bounds", lower, upper, size)
    return box if np.isfinite(box).any() else None


def _product(matrix: Any, x: np.ndarray) -> np.ndarray:
    return matrix @ x


def _parts(name: str, given: Any, size: int) -> tuple[Any, ...]:
    """`(fun, jac, args, lower, upper)`. As in SciPy, a constraint never gets the loss's `args`."""
    if isinstance(given, LinearConstraint):
        if given.A.shape[1] != size:
            raise ValueError(f"{name} has A of shape {given.A.shape}, for {size} variables.")
        return functools.partial(_product, given.A), lambda _: given.A, (), given.lb, given.ub
    if isinstance(given, NonlinearConstraint):
        return given.fun, given.jac, (), given.lb, given.ub
    if not isinstance(given, dict):
        raise TypeError(
            f"{name} must be a LinearConstraint, a NonlinearConstraint or a dict, not {given!r}."
        )
    kind = given.get("type")
    kind = kind.lower() if isinstance(kind, str) else kind
    checks.check_choice(f"The type of {name}", kind, _UPPER_LIMITS)
    return given.get("fun"), given.get("jac"), given.get("args", ()), 0, _UPPER_LIMITS[str(kind)]


def read(
    fun: Callable[..., Any], jac: Any, args: Any, x0: np.ndarray, bounds: Any, constraints: Any
) -> Problem:
    """Each constraint is called once, for its size."""
    if isinstance(constraints, dict) or not isinstance(constraints, Iterable):
        constraints = [] if constraints is None else [constraints]
    box, stated = _bounds(bounds, x0.size), list(constraints)
    functions, limits = [], []
    for number, given in enumerate(stated):
        name = f"constraints[{number}]"
        values, slopes, own_args, lower, upper = _parts(name, given, x0.size)
        if not callable(values):
            raise ValueError(f"{name} needs a function of x for its fun, not {values!r}.")
        if not (slopes is None or callable(slopes)):
            checks.check_choice(f"Unless it is a function, the jac of {name}", slopes, _SCHEMES)
        if np.any(getattr(given, "keep_feasible", False)):
            message = f"scipy_method ignores keep_feasible of {name}. It keeps only to bounds."
            warnings.warn(message, OptimizeWarning, 4)
        functions.append(ConstraintBox(values, slopes, own_args, box, limited=True))
        limits.append(_box(f"The limits of {name}", lower, upper, functions[-1].values(x0).size))
    loss = LossBox(fun, jac, args, box, limited=box is not None or bool(stated))
    joined = Box._make(np.concatenate([np.zeros((2, 0)), *limits], axis=1))
    return Problem(loss, box, functions, [pair.lower.size for pair in limits], joined)
