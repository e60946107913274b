"""The functions of a SciPy caller: counted, kept in bounds, and run under their JAX settings."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.sparse

from jax_rpb.program.box import Box

TELLING_VALUES = 2  # distinct ones that fit float32 where x does not: no accident
ROUND_BITS = 16  # a value with no more may be that of a variable on its bound
PRECISION_RADIUS = 0.03  # of a variable's size, within which a function's precision is tried
PRECISION_STEP = 2.0**-29  # of the gap between two points there: float32 hardly ever shows it
VISIBLE_CHANGE = 64 * np.finfo(np.float64).eps  # the least relative one that float64 surely shows
TRIAL_CALLS = 4  # of `try_precision`, at most


def rounded(array: Any, dtype: Any) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.asarray(array, dtype)


def _fits_float32(array: np.ndarray) -> bool:
    return bool(np.all(array == rounded(array, np.float32)))


def _is_round(array: np.ndarray) -> bool:
    return not np.any(np.frexp(array.astype(float))[0] * 2**ROUND_BITS % 1)


def within(x: np.ndarray, bounds: Box | None) -> np.ndarray:
    """The caller's point for the solver's `x`. A bound rounded to float32 stands for their own."""
    point = np.array(x, np.float64)
    if bounds is None:
        return point
    point = np.where(x >= rounded(bounds.upper, x.dtype), bounds.upper, point)
    return np.where(x <= rounded(bounds.lower, x.dtype), bounds.lower, point)


def _two_points_near(x0: np.ndarray, bounds: Box | None) -> tuple[np.ndarray, np.ndarray]:
    """They differ only in the variables that a `PRECISION_STEP` changes."""
    x = within(x0, bounds)
    radius = PRECISION_RADIUS * np.where(x == 0, 1, np.abs(x))
    lower, upper = within(x - radius, bounds), within(x + radius, bounds)
    one, other = lower + (upper - lower) * np.random.default_rng(0).random((2, x.size))
    moves = PRECISION_STEP * np.abs(other - one) > VISIBLE_CHANGE * np.abs(one)
    return one, np.where(moves, other, one)


class BlackBox:
    """A function and its derivative, if it has one. Its values are a float64 vector."""

    def __init__(
        self, fun: Callable[..., Any], jac: Any, args: Any, bounds: Box | None, *, limited: bool
    ) -> None:
        self._fun, self._jac, self._args, self._bounds = fun, jac, args, bounds
        self._limited = limited  # the problem has bounds or constraints
        self._x64, self._device = bool(jax.enable_x64.value), jax.default_device.value
        self._short_values: set[bytes] | None = set()  # None once a value has had more digits
        self.works_in_float32 = False
        self.has_slopes = callable(jac) or jac is True
        self.calls = self.slope_calls = 0

    def call(self, function: Callable[..., Any], *args: Any, **keywords: Any) -> Any:
        with jax.enable_x64(self._x64), jax.default_device(self._device):
            return function(*args, **keywords)

    def _at(self, function: Callable[..., Any], x: np.ndarray) -> Any:
        return self.call(function, within(x, self._bounds), *self._args)

    def _noted(self, x: np.ndarray, found: Any) -> np.ndarray:
        """JAX works in float32 by default. `float(value)` hides that dtype, but not its digits."""
        found, self.calls = np.asarray(found), self.calls + 1
        if self._short_values is not None and np.isfinite(found).all():
            if not _fits_float32(found):
                self._short_values = None
            elif not (_fits_float32(x) or (self._limited and _is_round(found))):
                self._short_values.add((found + 0.0).tobytes())  # -0.0 is no other value
        self.works_in_float32 |= found.dtype == np.float32
        self.works_in_float32 |= len(self._short_values or ()) >= TELLING_VALUES
        return found.astype(np.float64).ravel()

    def values(self, x: np.ndarray) -> np.ndarray:
        found = self._at(self._fun, x)
        return self._noted(x, found[0] if self._jac is True else found)

    def try_precision(self, x0: np.ndarray) -> None:
        """`1.1 - float(value)` hides even float32's digits, but is still piecewise constant."""
        one, other = _two_points_near(x0, self._bounds)
        step, first = PRECISION_STEP * (other - one), self.values(one)
        is_unchanged = np.isfinite(first) & (first == self.values(one + step))
        if self.works_in_float32 or not is_unchanged.any():
            return
        second = self.values(other)
        is_unchanged &= np.isfinite(second) & (second == self.values(other - step))
        first, second = first[is_unchanged], second[is_unchanged]
        expected = PRECISION_STEP * np.abs(second - first)
        self.works_in_float32 |= bool(np.any(expected > VISIBLE_CHANGE * np.abs(first)))


class LossBox(BlackBox):
    def _noted(self, x: np.ndarray, found: Any) -> np.ndarray:
        if np.size(found) != 1:
            shape = np.shape(found)
            raise ValueError(f"fun must return one number, not an array of shape {shape}.")
        return super()._noted(x, found)

    def answer(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = self._at(self._fun, x)
        value, grad = found if self._jac is True else (found, self._at(self._jac, x))
        self.slope_calls += 1
        grad = rounded(grad, x.dtype).flatten()
        if grad.size != x.size:
            raise ValueError(f"jac must have the shapes of x0, {x.shape}. It has {grad.shape}.")
        return self._noted(x, value), grad


class ConstraintBox(BlackBox):
    def combined_slopes(self, x: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """`factors @ jac(x)`. A row with no factor need not be finite."""
        found, wanted = self._at(self._jac, x), (factors.size, x.size)
        rows: Any = found if scipy.sparse.issparse(found) else np.asarray(found, np.float64)
        if [n for n in rows.shape if n != 1] != [n for n in wanted if n != 1]:
            raise ValueError(f"A constraint's jac must have shape {wanted}, not {rows.shape}.")
        rows, used = rows.reshape(wanted), np.flatnonzero(factors)
        rows = rows.tocsr() if scipy.sparse.issparse(rows) else rows
        with np.errstate(all="ignore"):  # a slope that is not finite is probed past
            return rows[used].T @ factors[used]
