"""The entries of a sparse Jacobian from a few products with it, as in Curtis, Powell and Reid.

Columns that share no row have one *colour*, and one product with their sum gives them all. A dense
row would give each column a colour of its own, so such rows come from products with the transpose.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jax_rpb.program.sparsity.rules import Pattern

AT_ONCE = 8  # products. More would take more memory, and leave the cache
BOTH_MODES = 4  # products, that compiling a second program is worth
# By which a product with the entries may miss the true one: of its own terms, and of the largest.
ALLOWED_MISS, ALLOWED_ROUNDING = 1e-7, 1e-12

Linear = Callable[[Array], Array]


def _colours(pattern: Pattern) -> np.ndarray:
    """Of its columns: for each in turn, the first that none of its rows has yet."""
    by_column = sparse.csc_array(pattern)
    rows, taken, found = by_column.indices.tolist(), [0] * pattern.shape[0], []
    for start, end in itertools.pairwise(by_column.indptr.tolist()):
        own, forbidden = rows[start:end], 0
        for row in own:
            forbidden |= taken[row]
        first_free = ~forbidden & (forbidden + 1)
        for row in own:
            taken[row] |= first_free
        found.append(first_free.bit_length() - 1)
    return np.array(found, np.int32)


def _dense_rows(pattern: Pattern) -> np.ndarray:
    """Those past the length that leaves the least bound on the colours of both kinds."""
    lengths = np.diff(pattern.indptr)

    def bound(length: int) -> int:
        columns = np.bincount(pattern.indices[np.repeat(lengths > length, lengths)])
        counts = lengths[lengths <= length].max(initial=0), columns.max(initial=0)
        return sum(counts) + BOTH_MODES * all(counts)

    longest = int(lengths.max(initial=0))
    return lengths > min([longest >> k for k in range(longest.bit_length() + 1)], key=bound)


def _products(
    function: Linear, colours: Array, count: int, probe: Array | None, dtype: np.dtype
) -> Array:
    """With the sum of each colour's unit vectors, and then with the probe."""

    def product(colour: Array) -> Array:
        seed = (colours == colour).astype(dtype)
        return function(seed if probe is None else jnp.where(colour == count, probe, seed))

    total = count + (probe is not None)
    batches = -(-total // AT_ONCE)
    numbers = jnp.arange(batches * -(-total // batches), dtype=np.int32)
    if batches == 1:
        return jax.vmap(product)(numbers)
    return jax.lax.map(jax.vmap(product), numbers.reshape(batches, -1)).reshape(len(numbers), -1)


class Colouring(NamedTuple):
    """Its entries are in the order of the pattern's."""

    shape: tuple[int, int]
    rows: np.ndarray
    columns: np.ndarray
    column_colours: np.ndarray
    row_colours: np.ndarray  # it is -1 for a row that is not dense
    counts: tuple[int, int]  # of those two kinds of colours
    places: np.ndarray  # of the entries among all the products

    @classmethod
    def of(cls, pattern: Pattern, by_rows_alone: bool = False) -> "Colouring":
        (height, width), (rows, columns) = pattern.shape, pattern.tocoo().coords
        is_dense = np.ones(height, bool) if by_rows_alone else _dense_rows(pattern)
        row_colours, column_colours = np.full(height, -1, np.int32), _colours(pattern[~is_dense])
        row_colours[is_dense] = _colours(pattern[is_dense].T)
        is_by_row, own = is_dense[rows], (column_colours[columns], row_colours[rows])
        forward, backward = (int(c.max(initial=-1)) + 1 for c in (own[0][~is_by_row], own[1]))
        by_column, by_row = (colours.astype(np.int64) for colours in own)
        places = np.where(
            is_by_row, forward * height + by_row * width + columns, by_column * height + rows
        )
        rows, columns, places = (part.astype(np.int32) for part in (rows, columns, places))
        counts = forward, backward
        return cls((height, width), rows, columns, column_colours, row_colours, counts, places)

    def entries(self, product: Linear, transposed: Linear, dtype: np.dtype) -> Array:
        """One more product, with a random vector, tests the pattern. If it fails, all are NaN."""
        is_reverse = not self.counts[0] and bool(self.counts[1])
        probe = np.random.default_rng(0).uniform(1, 2, self.shape[not is_reverse]).astype(dtype)
        # Or the compiler would work out the products itself, and very slowly.
        probe, places, rows, columns, *colours = jax.lax.optimization_barrier(
            (probe, self.places, self.rows, self.columns, self.column_colours, self.row_colours)
        )
        products, true = [], probe
        for side, function in enumerate((product, transposed)):
            count, has_probe = self.counts[side], side == is_reverse
            if count or has_probe:
                found = _products(
                    function, colours[side], count, probe if has_probe else None, dtype
                )
                products.append(found[:count].ravel())
                true = found[count] if has_probe else true
        values = jnp.concatenate(products)[places]

        results, operands = (columns, rows) if is_reverse else (rows, columns)
        terms = values * probe[operands]
        own, sizes = jax.ops.segment_sum(jnp.stack([terms, abs(terms)], 1), results, len(true)).T
        allowed = ALLOWED_MISS * sizes + ALLOWED_ROUNDING * jnp.max(sizes, initial=0)
        return jnp.where(jnp.any(jnp.abs(own - true) > allowed), jnp.nan, values)
