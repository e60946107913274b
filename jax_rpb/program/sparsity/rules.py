"""How each operation of a linear program passes on what its operands depend on.

A rule may give too full a pattern, but never too sparse a one. It gives its *sources*: pairs of
an entry of the result and an entry of the operands, which are numbered in one sequence. Where an
operation only moves entries, running it on those numbers finds the pairs.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax import lax
from scipy import sparse

from jax_rpb.program import internals
from jax_rpb.program.kinks.nodes import CASTS
from jax_rpb.program.moves import by_numpy, inserted

# Boolean, with a row for each entry of an array and a column for each variable.
Pattern: TypeAlias = sparse.csr_array


class TooFullError(Exception):
    """A pattern would have more entries than the limit."""


class UnknownError(Exception):
    """An index is traced, or depends on the variables."""


class Operand(NamedTuple):
    aval: Any
    pattern: Pattern | None  # None if it is no tangent
    value: Callable[[], Any]  # it may raise `UnknownError`


class Sources(NamedTuple):
    """Entry `results[k]` of the result reads entry `operands[k]`, unless that is negative."""

    results: np.ndarray
    operands: np.ndarray
    # If given, the above make an intermediate result, and the true one has these entries of it.
    then: np.ndarray | None = None


_ENTRYWISE = CASTS.union(
    ("add", "add_any", "sub", "neg", "mul", "div", "select_n", "real", "imag", "conj", "complex"),
    ("reduce_precision", "name", "reshard", "device_put"),
)
_MOVED_BY_JAX = ("pad", "stack", "unstack", "tile")
_INDEXED = {"gather": 1, "dynamic_slice": 1, "dynamic_update_slice": 2}  # operands before indices


def _numbered(shape: Sequence[int]) -> np.ndarray:
    return np.arange(math.prod(shape)).reshape(shape)


def _moved(numbers: Any) -> Sources:
    numbers = np.ravel(numbers).astype(np.int64)
    return Sources(np.arange(numbers.size), numbers)


def _summed(numbers: np.ndarray, kept: Sequence[int]) -> Sources:
    """Over all its axes but those, which the result has in that order."""
    totals = _numbered([numbers.shape[axis] for axis in kept])
    return Sources(inserted(totals, kept, numbers.shape).ravel(), numbers.ravel())


def _by_jax(equation: Any, operands: list[Operand], numbers: list[np.ndarray]) -> list[Sources]:
    count = _INDEXED.get(equation.primitive.name, len(operands))
    indices = [operand.value() for operand in operands[count:]]
    if "fill_value" in equation.params:
        equation = equation.replace(params={**equation.params, "fill_value": -1})
    found = internals.bind(equation, *(n.astype(np.int32) for n in numbers[:count]), *indices)
    return list(map(_moved, found if equation.primitive.multiple_results else [found]))


def _scattered(params: Any, indices: Any, base: np.ndarray, updates: np.ndarray) -> Sources:
    """The transpose of adding the updates gathers the place of each."""

    def added(updates: jax.Array) -> jax.Array:
        zeros, numbers = np.zeros(base.shape), params["dimension_numbers"]
        return lax.scatter_add(zeros, indices, updates, numbers, mode=params["mode"])

    def places(counted: jax.Array) -> jax.Array:
        return jax.vjp(added, np.zeros(updates.shape))[1](counted)[0]

    with jax.enable_x64(True):
        found = np.ravel(jax.jit(places)(_numbered(base.shape) + 1.0)).astype(np.int64) - 1
    results = np.concatenate([np.arange(base.size), np.maximum(found, 0)])
    return Sources(results, np.append(base, np.where(found < 0, -1, updates.ravel())))


def _product(params: Any, side: int, numbers: np.ndarray, shape: Sequence[int]) -> Sources:
    contracted, batched = (axes[side] for axes in params["dimension_numbers"])
    free = [axis for axis in range(numbers.ndim) if axis not in (*contracted, *batched)]
    first = len(shape) - len(free) if side else len(batched)
    totals = _numbered([numbers.shape[axis] for axis in (*batched, *free)])
    places = [*range(len(batched)), *range(first, first + len(free))]
    return _summed(numbers, (*batched, *free))._replace(then=inserted(totals, places, shape))


def _windows(
    numbers: np.ndarray, window: Sequence[int], strides: Any, padding: Any, *dilations: Any
) -> np.ndarray:
    """A window's entries lie along further axes. The `dilations` are the array's and its own."""
    spread = [(*ends, step - 1) for ends, step in zip(padding, dilations[0], strict=True)]
    padded = np.asarray(lax.pad(numbers.astype(np.int32), np.int32(-1), spread))
    spans = [(length - 1) * step + 1 for length, step in zip(window, dilations[1], strict=True)]
    every = np.lib.stride_tricks.sliding_window_view(padded, spans)
    return every[*(slice(None, None, step) for step in (*strides, *dilations[1]))]


def _of_windows(windows: np.ndarray, limit: float) -> Sources:
    if windows.size > limit:
        raise TooFullError
    return _summed(windows, range(windows.ndim // 2))


def _convolved(equation: Any, numbers: np.ndarray, limit: float) -> Sources:
    """Each result reads a window of all the channels in its group."""
    params, shape = equation.params, equation.outvars[0].aval.shape
    given, kernel, result = params["dimension_numbers"]
    channels, *window = (equation.invars[1].aval.shape[axis] for axis in kernel[1:])
    windows = _windows(
        numbers.transpose(given),
        (1, channels, *window),
        (1, channels, *params["window_strides"]),
        ((0, 0), (0, 0), *params["padding"]),
        *((1, 1, *params[name]) for name in ("lhs_dilation", "rhs_dilation")),
    )
    groups = _numbered(windows.shape[: numbers.ndim])
    then = groups.repeat(shape[result[1]] // params["feature_group_count"], 1)
    return _of_windows(windows, limit)._replace(then=then.transpose(np.argsort(result)))


def _along(numbers: np.ndarray, axes: Sequence[int], shape: Sequence[int]) -> Sources:
    """Each result reads all entries that differ from it only on those axes."""
    kept = [axis for axis in range(numbers.ndim) if axis not in axes]
    totals = _numbered([shape[axis] for axis in kept])
    return _summed(numbers, kept)._replace(then=inserted(totals, kept, shape))


def sources_of(
    equation: Any, operands: list[Operand], numbers: list[np.ndarray], limit: float
) -> list[Sources] | None:
    """For each result, or None if there is no rule. An operand that is no tangent has all -1."""
    name, params, shape = equation.primitive.name, equation.params, equation.outvars[0].aval.shape
    tangents = [k for k, operand in enumerate(operands) if operand.pattern is not None]
    if name in _ENTRYWISE and len(equation.outvars) == 1:
        each = np.stack([np.broadcast_to(numbers[k], shape) for k in tangents])
        return [_summed(each, range(1, each.ndim))]
    if (moved := by_numpy(name, params, numbers)) is not None:
        return list(map(_moved, moved if equation.primitive.multiple_results else [moved]))
    if name in _MOVED_BY_JAX or name in _INDEXED:
        return _by_jax(equation, operands, numbers)
    if name in ("scatter", "scatter-add", "scatter-sub"):
        return [_scattered(params, operands[1].value(), numbers[0], numbers[2])]
    if name == "reduce_sum":
        return [_summed(numbers[0], [k for k in range(numbers[0].ndim) if k not in params["axes"]])]
    if name == "dot_general" and len(tangents) == 1:
        return [_product(params, tangents[0], numbers[tangents[0]], shape)]
    if name == "conv_general_dilated" and tangents == [0] and params["batch_group_count"] == 1:
        return [_convolved(equation, numbers[0], limit)]
    if name == "reduce_window_sum":
        keys = "window_dimensions", "window_strides", "padding", "base_dilation", "window_dilation"
        return [_of_windows(_windows(numbers[0], *(params[key] for key in keys)), limit)]
    if name == "cumsum":
        return [_along(numbers[0], [params["axis"]], shape)]
    if name == "fft":
        return [_along(numbers[0], range(len(shape))[-len(params["fft_lengths"]) :], shape)]
    return None


def everything(count: int, shape: Sequence[int]) -> Sources:
    """The rule for any operation: each result reads all so many entries of the operands."""
    return Sources(np.zeros(count, int), np.arange(count), np.zeros(shape, int))


def applied(sources: Sources, given: Pattern, size: int, limit: float) -> Pattern:
    """The pattern of a result of that size, from those of the operands, one below the other."""
    results, operands = (part[sources.operands >= 0] for part in sources[:2])
    if np.diff(given.indptr)[operands].sum() > limit:
        raise TooFullError
    if sources.then is None:
        shape = size, given.shape[0]
        return Pattern((np.ones(len(results), bool), (results, operands)), shape) @ given
    between = applied(sources._replace(then=None), given, sources.then.max(initial=0) + 1, limit)
    return applied(_moved(sources.then), between, size, limit)
