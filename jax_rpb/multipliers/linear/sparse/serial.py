"""The factorisation for a CPU: up-looking, in loops over single numbers.

XLA makes one machine-code loop of a `while_loop` that touches so little in a pass, and works in
place as long as each pass reads an array only before or only after it writes to it.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_rpb.multipliers.linear.matrices import taken
from jax_rpb.multipliers.linear.sparse.pivots import guarded
from jax_rpb.multipliers.linear.sparse.symbolic import Symbolic
from jax_rpb.numerics import row as entry

T = TypeVar("T")

BLOCK = 4  # rows of a column that are stored together, and updated in one instruction


def _with(vector: Array, place: Array, values: Array) -> Array:
    return lax.dynamic_update_slice(vector, values.ravel(), [place], allow_negative_indices=False)


def _block(vector: Array, place: Array) -> Array:
    return lax.dynamic_slice(vector, [place], [BLOCK], allow_negative_indices=False)


def _repeated(first: Array | int, end: Array | int, step: Callable[[Array, T], T], start: T) -> T:
    def one_pass(now: tuple[Array, T]) -> tuple[Array, T]:
        return now[0] + 1, step(*now)

    return lax.while_loop(lambda now: now[0] < end, one_pass, (jnp.int32(first), start))[1]


@jax.custom_batching.sequential_vmap
def _factored(plan: "Serial", given: Array, signs: Array) -> Array:
    """The entries of `L D`. A batch would make a pass too large for one loop."""

    def eliminate(k: Array, now: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        stored, work, terms = now
        place, top, column = (entry(part, k) for part in (plan.places, plan.tops, plan.columns))
        value = entry(given, k) + entry(work, column)
        value = lax.select(place == top, guarded(value, terms, entry(signs, column)), value)
        stored = _with(stored, place, value)
        factor = entry(stored, place) / entry(stored, top)

        def update(block: Array, work: Array) -> Array:
            row = entry(plan.blocks, block)
            return _with(work, row, _block(work, row) - factor * _block(stored, BLOCK * block))

        first, last = (lax.div(end, np.int32(BLOCK)) for end in (top, place))
        work = _with(_repeated(first, last + 1, update, work), column, jnp.zeros_like(terms))
        return stored, work, (place != top) * (terms + jnp.abs(factor * entry(stored, place)))

    zeros = functools.partial(jnp.zeros, dtype=given.dtype)
    start = zeros(BLOCK * len(plan.blocks)), zeros(len(signs) + BLOCK), zeros(())
    return taken(_repeated(0, len(given), eliminate, start)[0], plan.places)


@jax.custom_batching.sequential_vmap
def _solved(rows: Array, columns: Array, lower: Array, pivots: Array, target: Array) -> Array:
    def substituted(k: Array, vector: Array, results: Array, operands: Array) -> Array:
        place, term = entry(results, k), entry(lower, k) * entry(vector, entry(operands, k))
        return _with(vector, place, entry(vector, place) - term)

    count = len(lower)
    half = _repeated(0, count, lambda k, v: substituted(k, v, rows, columns), target) / pivots
    return _repeated(0, count, lambda k, v: substituted(count - 1 - k, v, columns, rows), half)


class Serial(NamedTuple):
    """The first three are for each entry of L."""

    places: Array  # where it is stored, by columns
    tops: Array  # and its column's pivot
    columns: Array
    blocks: Array  # the first row of each

    @classmethod
    def of(cls, symbolic: Symbolic) -> "Serial":
        rows, columns, size = symbolic.rows, symbolic.columns, np.int64(len(symbolic.order))
        blocks, numbers = np.unique(columns * size + rows // BLOCK, return_inverse=True)
        places = BLOCK * numbers + rows % BLOCK
        return cls._make(
            (places, places[rows == columns][columns], columns, BLOCK * (blocks % size))
        )

    def factored(self, given: Array, signs: Array) -> Array:
        return _factored(self, given, signs)

    def solved(
        self, rows: Array, columns: Array, lower: Array, pivots: Array, target: Array
    ) -> Array:
        return _solved(rows, columns, lower, pivots, target) if len(lower) else target / pivots
