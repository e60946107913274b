"""The functions of a SciPy caller: counted, and run under the caller's own JAX settings."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

TELLING_VALUES = 2  # distinct ones that fit float32 where x does not: no accident


def _fits_float32(array: np.ndarray) -> bool:
    with np.errstate(over="ignore"):
        return bool(np.all(array == array.astype(np.float32)))


class BlackBox:
    def __init__(self, fun: Callable[..., Any], jac: Any, args: tuple[Any, ...]) -> None:
        self._fun, self._jac, self._args = fun, jac, args
        self._x64 = bool(jax.enable_x64.value)
        self._short_values: set[float] | None = set()  # None once a value has had more digits
        self.works_in_float32 = False
        self.has_slopes = callable(jac) or jac is True
        self.calls = self.slope_calls = 0

    def call(self, function: Callable[..., Any], *args: Any, **keywords: Any) -> Any:
        with jax.enable_x64(self._x64):
            return function(*args, **keywords)

    def _at(self, function: Callable[..., Any], x: np.ndarray) -> Any:
        return self.call(function, np.array(x, np.float64), *self._args)

    def _noted(self, x: np.ndarray, value: Any) -> np.ndarray:
        """JAX works in float32 by default. `float(value)` hides that dtype, but not its digits."""
        value, self.calls = np.asarray(value), self.calls + 1
        if value.size != 1:
            raise ValueError(f"fun must return one number, not an array of shape {value.shape}.")
        if self._short_values is not None and np.isfinite(value):
            if not _fits_float32(value):
                self._short_values = None
            elif not _fits_float32(x):
                self._short_values.add(value.item())
        self.works_in_float32 |= value.dtype == np.float32
        self.works_in_float32 |= len(self._short_values or ()) >= TELLING_VALUES
        return value.reshape(()).astype(x.dtype)

    def value(self, x: np.ndarray) -> np.ndarray:
        return self._noted(x, self._at(self._fun, x))

    def answer(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = self._at(self._fun, x)
        value, grad = found if self._jac is True else (found, self._at(self._jac, x))
        self.slope_calls += 1
        return self._noted(x, value), np.array(grad, x.dtype).ravel()
