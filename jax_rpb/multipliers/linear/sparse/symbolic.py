"""The order of elimination for a symmetric pattern, and the pattern of its factor."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spilu

from jax_rpb.program.sparsity import TooFullError

DENSE_DEGREE = 10.0  # times the root of the size: a node past it is eliminated last, as in AMD


class Symbolic(NamedTuple):
    """The entries of L, with its diagonal, by rows. Those are in the order of elimination."""

    order: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    products: float  # that the factorisation takes
    diameter: int  # roughly, of the matrix's graph without its dense nodes
    is_parallel: bool  # the order is for an accelerator

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Among those entries, of some that lie on or below the diagonal."""
        size = np.int64(len(self.order))
        return np.searchsorted(self.rows * size + self.columns, rows * size + columns)


def _minimum_degree(graph: sparse.csr_array) -> np.ndarray:
    """SuperLU's. An incomplete factorisation that drops everything gives it with no fill."""
    dominant = sparse.csc_array(graph + sparse.diags_array(graph.sum(0) + 1.0))
    options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    found = spilu(dominant, drop_tol=1e30, fill_factor=1, permc_spec="MMD_AT_PLUS_A", **options)
    return np.argsort(found.perm_c)


def _levels(graph: sparse.csr_array) -> np.ndarray:
    """Of a breadth-first search, from an end of each component."""
    labels = csgraph.connected_components(graph, directed=False)[1]
    levels = np.zeros(len(labels))
    for _ in range(2):  # the first finds the ends
        farthest_first = np.argsort(-levels, kind="stable")
        roots = farthest_first[np.unique(labels[farthest_first], return_index=True)[1]]
        levels = csgraph.dijkstra(graph, indices=roots, unweighted=True, min_only=True)
    return levels.astype(np.int64) + 1


def _cyclic_reduction(levels: np.ndarray) -> np.ndarray:
    """Every other level first, and so on. A chain then has a low elimination tree."""
    return np.argsort(levels & -levels, kind="stable")


def _filled(lower: sparse.csc_array, most_entries: float, most_products: float) -> sparse.csc_array:
    """A column of L has the rows of the matrix's, and of its children in the elimination tree."""
    own, inherited = lower.indices.tolist(), dict[int, set[int]]()
    found, ends, products = list[int](), [0], 0
    for column, (start, end) in enumerate(itertools.pairwise(lower.indptr.tolist())):
        rows = inherited.pop(column, None) or {column}
        rows.update(own[start:end])
        found += rows
        ends.append(len(found))
        products += len(rows) ** 2 // 2
        if products > most_products or ends[-1] > most_entries:
            raise TooFullError
        rows.remove(column)
        if rows and (earlier := inherited.setdefault(min(rows), rows)) is not rows:
            earlier |= rows
    return sparse.csc_array((np.ones(len(found), bool), found, ends), lower.shape)


def analysed(
    graph: sparse.coo_array, is_parallel: bool, most_entries: float, most_products: float
) -> Symbolic:
    """Of either triangle of a matrix. It stops with `TooFullError` as soon as a limit is passed."""
    both = ((half := graph.tocsr()) + half.T).astype(float)
    is_dense = np.diff(both.indptr) > DENSE_DEGREE * both.shape[0] ** 0.5
    order, levels = np.flatnonzero(~is_dense), np.zeros(1, int)
    if order.size:
        levels = _levels(rest := both[order][:, order])
        order = order[_cyclic_reduction(levels) if is_parallel else _minimum_degree(rest)]
    order = np.append(order, np.flatnonzero(is_dense))
    lower = sparse.csc_array(sparse.tril(both[order][:, order], -1))
    filled = _filled(lower, most_entries, most_products)
    products = np.sum(np.diff(filled.indptr).astype(float) ** 2) / 2
    rows, columns = filled.tocsr().tocoo().coords
    return Symbolic(order, rows, columns, float(products), int(levels.max()), is_parallel)
