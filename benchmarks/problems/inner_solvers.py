"""Losses that an inner solver computes to any accuracy, at a price in its own kind of work."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import solve_ivp


class Answer(NamedTuple):
    value: float
    subgradient: np.ndarray
    work: int
    solution: np.ndarray | None = None


class Inner(NamedTuple):
    name: str
    oracle: Callable[[np.ndarray, float], Answer]  # of x and the accuracy
    x0: np.ndarray
    bounds: Any = None


def _onto_simplex(point: np.ndarray) -> np.ndarray:
    ordered = np.sort(point)[::-1]
    shifts = (np.cumsum(ordered) - 1) / np.arange(1, point.size + 1)
    return np.maximum(point - shifts[ordered > shifts][-1], 0)


def minimax(seed: int, n: int = 8, rows: int = 40) -> Inner:
    """A sparse fit under the worst weights of its rows, less a price for leaving equal weights.

    Accelerated projected gradient steps find them, until the Frank-Wolfe gap is small enough.
    """
    rng = np.random.default_rng([seed, 1])
    features = rng.normal(size=(rows, n))
    targets = features @ (rng.normal(size=n) * (np.arange(n) % 2)) + rng.normal(size=rows)
    prices = 30 * 10 ** rng.uniform(-2, 0, rows)

    def oracle(x: np.ndarray, accuracy: float) -> Answer:
        residuals = features @ x - targets
        weights = ahead = np.full(rows, 1 / rows)
        for steps in range(1, 20_001):
            new = _onto_simplex(
                ahead + (abs(residuals) - prices * (ahead - 1 / rows)) / prices.max()
            )
            weights, ahead = new, new + (steps - 1) / (steps + 2) * (new - weights)
            slopes = abs(residuals) - prices * (weights - 1 / rows)
            if slopes.max() - slopes @ weights <= accuracy:
                break
        value = weights @ abs(residuals) - prices @ (weights - 1 / rows) ** 2 / 2
        subgradient = (weights * np.sign(residuals)) @ features + 0.1 * np.sign(x)
        return Answer(value + 0.1 * abs(x).sum(), subgradient, steps)

    return Inner("minimax", oracle, np.ones(n))


def _populations(rates: np.ndarray, times: np.ndarray, tol: float) -> tuple[np.ndarray, int]:
    """Lotka and Volterra's, in logarithms: rows of each, and of its derivatives by the rates."""

    def change(_: float, state: np.ndarray) -> np.ndarray:
        (prey, predators), derivatives = np.exp(state[[0, 5]]), state.reshape(2, 5)[:, 1:]
        first = [1, -predators, 0, 0] - rates[1] * predators * derivatives[1]
        second = [0, 0, -1, prey] + rates[3] * prey * derivatives[0]
        return np.r_[rates[0] - rates[1] * predators, first, rates[3] * prey - rates[2], second]

    found = solve_ivp(change, (0, times[-1]), np.zeros(10), t_eval=times, rtol=tol, atol=tol)
    return found.y.reshape(2, 5, -1).transpose(0, 2, 1).reshape(-1, 5), found.nfev


def integrator(seed: int) -> Inner:
    """An L1 fit of four rates, by Dormand and Prince's method at a tenth of the accuracy."""
    rng, times = np.random.default_rng([seed, 2]), np.linspace(0.25, 5, 20)
    rates = np.array([1.5, 1, 3, 1]) * rng.uniform(0.8, 1.2, 4)
    observed = _populations(rates, times, 1e-10)[0][:, 0] + 0.1 * rng.laplace(size=2 * times.size)

    def oracle(x: np.ndarray, accuracy: float) -> Answer:
        with np.errstate(all="ignore"):  # a coarse step may overflow, and is then rejected
            rows, calls = _populations(x, times, np.clip(accuracy / 10, 1e-13, 1e-3))
        residuals = rows[:, 0] - observed
        return Answer(abs(residuals).mean(), np.sign(residuals) @ rows[:, 1:] / len(rows), calls)

    return Inner("integrator", oracle, rates * rng.uniform(0.8, 1.2, 4), (0.5, 4))


def _packed(profits: np.ndarray, weights: np.ndarray, room: float, gap: float) -> Answer:
    """Depth-first branch and bound, which drops a node that cannot gain more than the gap."""
    order = [k for k in np.argsort(-profits / weights) if profits[k] > 0]
    ranked = [(profits[k].item(), weights[k].item()) for k in order]
    best, chosen, nodes, stack = 0.0, (), 0, [(0, 0.0, room, ())]
    while stack:
        depth, profit, left, taken = stack.pop()
        nodes += 1
        if profit > best:
            best, chosen = profit, taken
        bound, spare = profit, left
        for gain, weight in ranked[depth:]:
            bound += gain * min(spare / weight, 1)
            if (spare := spare - weight) <= 0:
                break
        if bound > best + gap:
            gain, weight = ranked[depth]
            stack.append((depth + 1, profit, left, taken))
            if weight <= left:
                stack.append((depth + 1, profit + gain, left - weight, (*taken, order[depth])))
    return Answer(best, np.zeros(0), nodes, np.isin(np.arange(profits.size), chosen))


def items(seed: int, n: int, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Their profits, and their weights and the room for those under each of `n + 1` limits."""
    rng = np.random.default_rng([seed, 3])
    weights = rng.uniform(0.1, 1, (n + 1, count))
    return weights.mean(0) + 0.1 * rng.random(count), weights, weights.sum(1) / 2


def knapsack(seed: int, n: int = 6, count: int = 30) -> Inner:
    """The Lagrangian dual of a knapsack with `n + 1` limits, of which the inner one keeps one."""
    profits, weights, rooms = items(seed, n, count)

    def oracle(x: np.ndarray, accuracy: float) -> Answer:
        inner = _packed(profits - x @ weights[1:], weights[0], rooms[0], accuracy)
        slack = rooms[1:] - weights[1:] @ inner.solution
        return inner._replace(value=inner.value + x @ rooms[1:], subgradient=slack)

    return Inner("knapsack", oracle, np.zeros(n), (0, None))


FAMILIES = (minimax, integrator, knapsack)
