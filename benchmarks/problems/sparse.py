"""Convex problems with many variables, each of which meets few others."""

from typing import Any

import numpy as np
from scipy import sparse, spatial

from benchmarks.problems import convex_programs
from benchmarks.problems.constrained import Constrained
from benchmarks.references.conic import squares

SIDE_ROADS = 0.15  # of a triangulation's edges, which are added to its shortest spanning tree


def series(n: int, seed: int = 0) -> np.ndarray:
    noise = np.random.default_rng(seed).normal(size=n)
    return np.sin(9 * np.linspace(0, 1, n) ** 2) + 0.2 * noise


def trend_loss(xp: Any, x: Any, seen: Any, weight: Any, order: int = 2) -> Any:
    return squares(xp, x - seen) / 2 + weight * xp.sum(xp.abs(xp.diff(x, order)))


def trend(name: str, n: int, order: int, weight: float, seed: int = 0) -> Constrained:
    def loss(xp: Any, x: Any, seen: Any) -> Any:
        return trend_loss(xp, x, seen, weight, order)

    return convex_programs.model(f"{name}_{n}", loss, np.zeros(n), (series(n, seed),))


def roads(places: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The two ends of each edge of a connected planar graph, with about 1.4 for each place."""
    corners = spatial.Delaunay(places).simplices
    sides = np.concatenate([corners[:, :2], corners[:, 1:], corners[:, ::2]])
    edges = np.unique(np.sort(sides, 1), axis=0)
    lengths = np.linalg.norm(places[edges[:, 0]] - places[edges[:, 1]], axis=1)
    tree = sparse.csgraph.minimum_spanning_tree(
        sparse.coo_array((lengths, edges.T), (len(places),) * 2)
    )
    others = edges[rng.random(len(edges)) < SIDE_ROADS]
    return np.unique(np.concatenate([np.sort(tree.tocoo().coords, 0).T, others]), axis=0).T


def road_lasso(n: int, weight: float, seed: int = 0) -> Constrained:
    """A fused lasso, on a signal that is constant in six districts."""
    rng = np.random.default_rng(seed)
    places = rng.random((n, 2))
    first, second = roads(places, rng)

    def loss(xp: Any, x: Any, seen: Any) -> Any:
        return squares(xp, x - seen) / 2 + weight * xp.sum(xp.abs(x[first] - x[second]))

    seen = np.floor(3 * places[:, 0]) + (places[:, 1] > 0.5) + 0.5 * rng.normal(size=n)
    return convex_programs.model(f"roads_{n}, weight {weight:g}", loss, np.zeros(n), (seen,))


def projection(n: int, seed: int = 0) -> Constrained:
    """Onto the negative orthant, which is stated as constraints and not as bounds."""

    def loss(xp: Any, x: Any, goal: Any) -> Any:
        return squares(xp, x - goal)

    goal, limits = np.random.default_rng(seed).normal(size=n), [(lambda _, x, __: x, None, 0.0)]
    return convex_programs.model(f"orthant_{n}", loss, np.zeros(n), (goal,), constraints=limits)


def problems(seed: int = 0) -> list[Constrained]:
    return [
        trend("trend", 10_000, 2, 500, seed),
        trend("cubic_trend", 800, 3, 300, seed),
        convex_programs.transport(np.random.default_rng(seed), 100),
        *(road_lasso(20_000, weight, seed) for weight in (0.3, 1, 5)),
        projection(20_000, seed),
    ]
