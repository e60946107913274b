"""The factorisation for an accelerator: all columns at one height of the elimination tree at once.

Its plan lists every product, so it suits a matrix with little fill, such as a chain's.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_rpb.multipliers.linear.matrices import added, taken
from jax_rpb.multipliers.linear.sparse.pivots import guarded
from jax_rpb.multipliers.linear.sparse.symbolic import Symbolic


def _heights(rows: np.ndarray, columns: np.ndarray, size: int) -> np.ndarray:
    """Of each column, from the entries below the diagonal."""
    parents = np.full(size, size)
    np.minimum.at(parents, columns, rows)
    heights = [0] * (size + 1)
    for column, parent in enumerate(parents.tolist()):
        heights[parent] = max(heights[parent], heights[column] + 1)
    return np.array(heights[:-1])


def _in_stages(heights: np.ndarray, tasks: list[np.ndarray], idle: int) -> np.ndarray:
    """Tasks by stages of one width, each of one height. A stage is filled up with `idle`."""
    order, counts = np.argsort(heights, kind="stable"), np.bincount(heights)
    width = max(len(heights) // max(len(counts), 1), 1)
    padding = -counts % width
    places = np.arange(len(heights)) + np.repeat(np.cumsum(padding) - padding, counts)
    staged = np.full((len(tasks), len(heights) + padding.sum()), idle, np.int32)
    staged[:, places] = [task[order] for task in tasks]
    return staged.reshape(len(tasks), -1, width).swapaxes(0, 1)


def _padded(vector: Array, fill: float = 0) -> Array:
    """With an entry for the idle tasks."""
    return jnp.pad(vector, (0, 1), constant_values=fill)


class Parallel(NamedTuple):
    updates: Array  # by stages: the entry that changes, the two that it is changed by, their pivot
    substitutions: Array  # by stages, the entries below the diagonal
    diagonal: Array

    @classmethod
    def of(cls, symbolic: Symbolic) -> "Parallel":
        rows, columns, size = symbolic.rows, symbolic.columns, len(symbolic.order)
        diagonal, below = np.flatnonzero(rows == columns), np.flatnonzero(rows != columns)
        heights = _heights(rows[below], columns[below], size)[columns]
        substitutions = _in_stages(heights[below], [np.arange(len(below))], len(below))[:, 0]
        # Each entry pairs with those of its column from the first down to itself.
        below = below[np.argsort(columns[below], kind="stable")]
        firsts = np.searchsorted(columns[below], columns[below])
        counts = np.arange(len(below)) - firsts + 1
        partners = np.arange(counts.sum()) + np.repeat(firsts - np.cumsum(counts) + counts, counts)
        left, right = np.repeat(below, counts), below[partners]
        tasks = [symbolic.places(rows[left], rows[right]), left, right, diagonal[columns[left]]]
        return cls._make((_in_stages(heights[left], tasks, len(rows)), substitutions, diagonal))

    def factored(self, given: Array, signs: Array) -> Array:
        """The entries of `L D`."""
        values = _padded(given)
        wanted = added(jnp.zeros_like(values), self.diagonal, signs)

        def pivots(now: tuple[Array, Array], places: Array) -> Array:
            return guarded(*(taken(part, places) for part in (*now, wanted)))

        def stage(now: tuple[Array, Array], tasks: Array) -> tuple[tuple[Array, Array], None]:
            changed, left, right, tops = tasks
            products = taken(now[0], left) * taken(now[0], right) / pivots(now, tops)
            return (added(now[0], changed, -products), added(now[1], changed, abs(products))), None

        last = lax.scan(stage, (values, jnp.zeros_like(values)), self.updates)[0]
        return last[0].at[self.diagonal].set(pivots(last, self.diagonal))[:-1]

    def solved(
        self, rows: Array, columns: Array, lower: Array, pivots: Array, target: Array
    ) -> Array:
        rows, columns, lower = (
            _padded(rows, len(target)),
            _padded(columns, len(target)),
            _padded(lower),
        )

        def swept(vector: Array, results: Array, operands: Array, reverse: bool) -> Array:
            def stage(vector: Array, places: Array) -> tuple[Array, None]:
                terms = taken(lower, places) * taken(vector, taken(operands, places))
                return added(vector, taken(results, places), -terms), None

            return lax.scan(stage, _padded(vector), self.substitutions, reverse=reverse)[0][:-1]

        return swept(swept(target, rows, columns, False) / pivots, columns, rows, True)
