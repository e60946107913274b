"""The commonest operations that only move entries, in NumPy. JAX would compile each."""

from collections.abc import Sequence
from typing import Any

import numpy as np


def inserted(array: np.ndarray, axes: Sequence[int], shape: Sequence[int]) -> np.ndarray:
    """Broadcast to that shape, in which its own axes lie at those places."""
    others = [axis for axis in range(len(shape)) if axis not in axes]
    return np.broadcast_to(np.expand_dims(array.transpose(np.argsort(axes)), others), shape)


def by_numpy(name: str, params: Any, operands: Sequence[Any]) -> Any:
    """None for any other operation."""
    if name not in _MOVES:
        return None
    return _MOVES[name](params, *map(np.asarray, operands))


def _sliced(params: Any, array: np.ndarray) -> np.ndarray:
    strides = params["strides"] or [1] * array.ndim
    return array[*map(slice, params["start_indices"], params["limit_indices"], strides)]


_MOVES: dict[str, Any] = {
    "squeeze": lambda p, a: a.squeeze(p["dimensions"]),
    "reshape": lambda p, a: a.transpose(p["dimensions"] or range(a.ndim)).reshape(p["new_sizes"]),
    "transpose": lambda p, a: a.transpose(p["permutation"]),
    "rev": lambda p, a: np.flip(a, p["dimensions"]),
    "broadcast_in_dim": lambda p, a: inserted(a, p["broadcast_dimensions"], p["shape"]),
    "concatenate": lambda p, *arrays: np.concatenate(arrays, p["dimension"]),
    "split": lambda p, a: np.split(a, np.cumsum(p["sizes"])[:-1], p["axis"]),
    "slice": _sliced,
}
