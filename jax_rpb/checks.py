"""Checks on the caller's numbers, made before any solving starts."""

import math
import numbers
import os
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

MEMORY_VARIABLE = "JAX_RPB_MEMORY_LIMIT_GB"
DEFAULT_MEMORY_LIMIT_GB = 4.0


def check_number(name: str, value: object, holds: Callable[[float], bool], wanted: str) -> None:
    """Raise unless `value` is one real number for which `holds`. A traced value is let through."""
    if isinstance(value, jax.core.Tracer):
        return
    if not isinstance(value, int | float):
        array = np.asarray(value)
        if array.ndim or array.dtype.kind not in "iufV":
            raise TypeError(f"{name} must be {wanted}, not {value!r}.")
        value = float(array)
    if not holds(value):
        raise ValueError(f"{name} must be {wanted}, not {value!r}.")


def check_non_negative(name: str, value: object) -> None:
    check_number(name, value, lambda v: 0 <= v < math.inf, "a finite number, 0 or more")


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_bundle_size(size: object, smallest: int) -> None:
    if size is not None and not (isinstance(size, numbers.Integral) and int(size) >= smallest):
        raise ValueError(
            f"bundle_size must be None or an integer of at least {smallest} (the centre's cut, an "
            f"aggregate and the newest cut), not {size!r}."
        )


def limit_array(limit: Any, name: str, shape: tuple[int, ...] | None = None) -> Any:
    """A limit as a real array, on the host unless it is JAX's. It must broadcast to any `shape`."""
    on_host = not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(limit))
    array = np.asarray(limit) if on_host else jnp.asarray(limit)
    if array.dtype.kind not in "biufV":
        raise TypeError(f"{name} must be real numbers, with inf for no limit, not {limit!r}.")
    if shape is not None:
        lengths = zip(reversed(array.shape), reversed(shape), strict=False)
        if array.ndim > len(shape) or any(own not in (1, wanted) for own, wanted in lengths):
            raise ValueError(f"{name} has shape {array.shape}, which does not fit {shape}.")
    return array


def admits_a_number(lower: Any, upper: Any) -> Any:
    return (lower <= upper) & (lower < math.inf) & (upper > -math.inf)


def check_limits(name: str, lower: Any, upper: Any) -> None:
    """Raise if some pair leaves no number, as far as that can be known before the run."""
    known = [
        np.asarray(absent if isinstance(limit, jax.core.Tracer) else limit)
        for limit, absent in ((lower, -math.inf), (upper, math.inf))
    ]
    lower, upper = np.broadcast_arrays(*known)
    if not (admitted := admits_a_number(lower, upper)).all():
        entry = int(np.argmin(admitted))
        raise ValueError(
            f"{name} leave no number: at entry {entry}, lower is {lower.flat[entry]} and upper is "
            f"{upper.flat[entry]}. For no limit, use None or an infinity."
        )


def memory_limit() -> float:
    """The most bytes that a bundle or a history may take."""
    text = os.environ.get(MEMORY_VARIABLE)
    try:
        return 1e9 * (DEFAULT_MEMORY_LIMIT_GB if text is None else float(text))
    except ValueError:
        raise ValueError(f"{MEMORY_VARIABLE} must be a number, not {text!r}.") from None


def check_memory(what: str, size: float, mend: str) -> None:
    if size > memory_limit():
        raise ValueError(
            f"{what} would take {size / 1e9:.3g} GB, past the memory limit of "
            f"{memory_limit() / 1e9:.3g} GB. {mend}, or raise the limit with the environment "
            f"variable {MEMORY_VARIABLE}."
        )
