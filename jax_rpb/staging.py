"""Compile a solve once for each loss, whatever its `args` hold.

Arrays are traced. Python numbers are traced too, so that new ones do not recompile, unless the loss
needs them as they are (for a shape, say). All else is static.
"""

import collections
import types
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from jax_rpb.sharding import with_automatic_axes
from jax_rpb.solution import PyTree

CACHE_SIZE = 256
_NUMBER_TYPES_TO_TRACE = ((float, int), (float,), ())  # tried in this order


class Job(NamedTuple):
    """What to compile."""

    # Takes (tree, inputs, options). Returns the result, and the values that the loss read.
    body: Callable[[PyTree, Any, Any], tuple[Any, list[Any]]]
    out_specs: Callable[[Any], PyTree]  # the result's sharding, given the inputs
    options: Hashable


_cache: collections.OrderedDict[Hashable, "_Compiled | None"] = collections.OrderedDict()


class _Traced:
    """Stands in for a traced leaf among the static ones."""


class _Weak(weakref.ref):  # type: ignore[type-arg]
    """A function among the static leaves. The cache must not keep its closure alive."""


def _is_traced(leaf: object, number_types: tuple[type, ...]) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUMm"
    return isinstance(leaf, jax.Array) or type(leaf) in number_types


class _Compiled:
    def __init__(self, job: Job, structure: Any, static: list[Any]) -> None:
        self.static = static
        self.reusable = True
        this = weakref.ref(self)  # no cycle, so that a dropped entry frees its tracers at once

        def run(traced: list[Any], inputs: PyTree) -> Any:
            remaining = iter(traced)
            leaves = [
                next(remaining) if leaf is _Traced else leaf() if type(leaf) is _Weak else leaf
                for leaf in static
            ]
            result, read = job.body(jax.tree.unflatten(structure, leaves), inputs, job.options)
            own = {id(leaf) for leaf in traced}
            if any(isinstance(v, jax.core.Tracer) and id(v) not in own for v in read):
                this().reusable = False  # type: ignore[union-attr]
            return result

        def minimize(traced: list[Any], inputs: PyTree) -> Any:
            return with_automatic_axes(run, job.out_specs(inputs), traced, inputs)

        self.call = jax.jit(minimize)

    @property
    def alive(self) -> bool:
        return all(leaf() is not None for leaf in self.static if type(leaf) is _Weak)


def _remember(key: Hashable, entry: _Compiled | None) -> None:
    for stale in [key for key, old in list(_cache.items()) if old is not None and not old.alive]:
        _cache.pop(stale, None)
    _cache[key] = entry
    if len(_cache) > CACHE_SIZE:
        _cache.popitem(last=False)


def call(job: Job, tree: PyTree, inputs: PyTree) -> Any:
    """The job's body under `jit`. `tree` may hold anything; `inputs` only arrays."""
    leaves, structure = jax.tree.flatten(tree)
    for attempt, number_types in enumerate(_NUMBER_TYPES_TO_TRACE):
        traced = [leaf for leaf in leaves if _is_traced(leaf, number_types)]
        static = [
            _Traced
            if _is_traced(leaf, number_types)
            else _Weak(leaf)
            if isinstance(leaf, types.FunctionType)
            else leaf
            for leaf in leaves
        ]
        key: Hashable = (job, structure, tuple(static), tuple(map(type, static)))
        try:
            entry = _cache.get(key, _Traced)
        except TypeError:  # an unhashable leaf may have changed, so it is traced every time
            key, entry = None, _Traced
        has_numbers = any(type(leaf) in _NUMBER_TYPES_TO_TRACE[attempt] for leaf in traced)
        if entry is None and has_numbers:
            continue  # known to need them as they are
        if isinstance(entry, _Compiled):
            _cache.move_to_end(key)
            return entry.call(traced, inputs)

        compiled = _Compiled(job, structure, static)
        try:
            result = compiled.call(traced, inputs)
        except Exception:
            # A traced number fails in many ways. A real fault comes back on the last attempt.
            if not has_numbers:
                raise
            if key is not None:
                _remember(key, None)
            continue
        if key is not None and compiled.reusable:
            _remember(key, compiled)
        return result
    raise AssertionError("the last attempt traces no number, so it returns or raises")
