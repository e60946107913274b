"""The bounds of a `Noise` at a point: the paper's Assumption 1."""

import copy
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_rpb.inexactness import Noise, NoiseLevels
from jax_rpb.program import arguments, jaxprs
from jax_rpb.program.layout import Layout
from jax_rpb.solution import PyTree


class _TracedBound:
    """A function of x as it was when a solve began. Two are equal if they compute the same."""

    def __init__(self, bound: Callable[[PyTree], Any], layout: Layout) -> None:
        point = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
        traced = jax.make_jaxpr(lambda x: jnp.asarray(bound(layout.unflatten(x)), x.dtype))(point)
        self._program, self._key = jaxprs.opened(traced), jaxprs.key_of(traced)
        self._constants = [np.array(c) if isinstance(c, np.ndarray) else c for c in traced.consts]
        self._source = (
            weakref.ref(bound) if arguments.takes_weak_references(bound) else lambda: None
        )

    def __call__(self, flat: Array) -> Array:
        return jax.core.eval_jaxpr(self._program, self._constants, flat)[0]

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _TracedBound) and self._key == other._key

    def __reduce__(self) -> tuple[Any, ...]:
        """A program cannot be pickled, so a state is pickled with the caller's function."""
        if (source := self._source()) is None:
            raise TypeError("This state's noise cannot be pickled. Save jax.tree.leaves(state).")
        return copy.copy, (source,)

    def __deepcopy__(self, _: Any) -> "_TracedBound":
        return self


def traced(noise: Noise, layout: Layout) -> Noise:
    numbers, functions = noise.tree_flatten()
    read = (
        f if f is None or type(f) is _TracedBound else _TracedBound(f, layout) for f in functions
    )
    return Noise.tree_unflatten(tuple(read), numbers)


def levels(noise: Noise | None, x: Array, layout: Layout) -> NoiseLevels:
    def level(bound: Any) -> Any:
        if isinstance(bound, _TracedBound):
            return bound(x)
        return bound(layout.unflatten(x)) if callable(bound) else bound

    bounds = map(level, (noise or Noise())._bounds())
    return NoiseLevels(*(jnp.maximum(jnp.asarray(b, x.dtype).reshape(()), 0) for b in bounds))
