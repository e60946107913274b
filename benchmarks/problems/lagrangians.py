"""Lagrangian duals in NumPy, and their bounds by linear programs that do not use the package."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

DATA = Path(__file__).parents[1] / "data"  # for public instances, which are not distributed
TSPLIB = ("berlin52", "kroA100", "ch150", "a280", "pcb442")
OR_LIBRARY = ("scp41", "scp51", "scpa1")


class Dual(NamedTuple):
    """`oracle(u)` gives the negated dual, its subgradient, and the inner solution."""

    name: str
    oracle: Callable[[np.ndarray], tuple[float, np.ndarray, np.ndarray]]
    size: int
    bounds: Any
    bound: float  # the LP's value
    costs: np.ndarray  # of an inner solution's entries
    violation: Callable[[np.ndarray], float]  # of the relaxed constraints


def _spanning_tree(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By Prim's algorithm, on all cities but the first."""
    n = len(weights)
    parent, outside = np.ones(n, int), np.arange(n) > 1
    reach = np.where(outside, weights[1], np.inf)
    for _ in range(n - 2):
        city = reach.argmin()
        outside[city], reach[city] = False, np.inf
        closer = outside & (weights[city] < reach)
        reach[closer], parent[closer] = weights[city, closer], city
    return np.arange(2, n), parent[2:]


def _light_cuts(flow: np.ndarray) -> list[np.ndarray]:
    """Those lighter than 2 among the phases of Stoer and Wagner, which include a minimum cut."""
    groups, alive, found = np.eye(len(flow), dtype=bool), np.ones(len(flow), bool), []
    while alive.sum() > 1:
        pull, last = np.where(alive, 0.0, -np.inf), 0
        for _ in range(alive.sum()):
            before, last = last, pull.argmax()
            weight, pull[last] = pull[last], -np.inf
            pull += flow[last]
        if weight < 2 - 1e-7:
            found.append(groups[last].copy())
        groups[before] |= groups[last]
        flow[before] += flow[last]
        flow[:, before] += flow[:, last]
        alive[last] = False
    return found


def _subtour_bound(costs: np.ndarray, degrees: Any) -> float:
    """The subtour elimination LP, by cutting planes."""
    n = degrees.shape[0]
    a, b = np.triu_indices(n, 1)
    rows, limits = [sparse.csr_array((1, len(a)))], [0]
    while True:
        lp = linprog(costs, sparse.vstack(rows), limits, degrees, np.full(n, 2), (0, 1))
        flow = np.zeros((n, n))
        flow[a, b] = flow[b, a] = lp.x
        if not (cuts := _light_cuts(flow)):
            return lp.fun
        for side in cuts:
            side = side if 2 * side.sum() <= n else ~side
            rows.append(sparse.csr_array((side[a] & side[b])[None].astype(float)))
            limits.append(side.sum() - 1)


def held_karp(name: str, cities: np.ndarray) -> Dual:
    """The 1-tree bound, on distances rounded as in TSPLIB. An inner solution marks its edges."""
    lengths = np.floor(np.linalg.norm(cities[:, None] - cities, axis=2) + 0.5)
    n = len(cities)
    a, b = np.triu_indices(n, 1)
    numbers, edges = np.zeros((n, n), int), np.arange(len(a))
    numbers[a, b] = numbers[b, a] = edges
    degrees = sparse.csr_array((np.ones(2 * len(a)), (np.r_[a, b], np.tile(edges, 2))))
    costs = lengths[a, b]

    def oracle(u: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        weights, tree = lengths + u[:, None] + u, np.zeros(len(a))
        tree[numbers[_spanning_tree(weights)]] = 1
        tree[numbers[0, 1 + np.argsort(weights[0, 1:], kind="stable")[:2]]] = 1
        slope = 2 - degrees @ tree
        return slope @ u - costs @ tree, slope, tree

    bound = _subtour_bound(costs, degrees)
    return Dual(name, oracle, n, None, bound, costs, lambda x: np.abs(degrees @ x - 2).max())


def covering(name: str, costs: np.ndarray, rows: Any) -> Dual:
    """The least `costs @ x` with `rows @ x >= 1` and x in [0, 1], with every row relaxed."""
    columns = rows.T.tocsr()

    def oracle(u: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        reduced = costs - columns @ u
        x = (reduced < 0).astype(float)
        return -u.sum() - reduced @ x, rows @ x - 1, x

    size = rows.shape[0]
    bound = linprog(costs, -rows, -np.ones(size), bounds=(0, 1)).fun
    return Dual(name, oracle, size, (0, None), bound, costs, lambda x: max(np.max(1 - rows @ x), 0))


def random_cities(n: int, seed: int = 0) -> Dual:
    return held_karp(f"{n} random cities", np.random.default_rng(seed).uniform(0, 1e4, (n, 2)))


def random_cover(size: int, seed: int = 0) -> Dual:
    """Ten sets for each row, of which about 40 cover it, as in Beasley's instances."""
    rng = np.random.default_rng(seed)
    rows = sparse.csr_array((rng.random((size, 10 * size)) < 4 / size).astype(float))
    return covering(f"a random cover of {size}", rng.integers(1, 101, 10 * size) * 1.0, rows)


def _read_cities(path: Path) -> Dual:
    words = path.read_text().split("NODE_COORD_SECTION")[1].replace("EOF", "").split()
    return held_karp(path.stem, np.array(words, float).reshape(-1, 3)[:, 1:])


def _read_cover(path: Path) -> Dual:
    numbers = np.array(path.read_text().split(), int)
    rows, at = np.zeros(numbers[:2]), 2 + numbers[1]
    for row in rows:
        row[numbers[at + 1 : at + 1 + numbers[at]] - 1] = 1
        at += 1 + numbers[at]
    return covering(path.stem, numbers[2 : 2 + numbers[1]] * 1.0, sparse.csr_array(rows))


def public() -> list[Dual]:
    """Those that have been put in `DATA`."""
    files = [(_read_cities, DATA / f"{name}.tsp") for name in TSPLIB]
    files += [(_read_cover, DATA / f"{name}.txt") for name in OR_LIBRARY]
    return [read(path) for read, path in files if path.exists()]
