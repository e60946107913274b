"""Convex control problems, with the dynamics in a `lax.scan`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.references import conic

PERIOD = 0.1  # of the docking's steps


class Rollout(NamedTuple):
    """`move` and `cost` take `xp` first, which is `jax.numpy` or `cvxpy`, and then arrays.

    `move(xp, state, control)` is for one step. `cost(xp, states, controls, *series)` is for any
    number of them, with the state after each.
    """

    name: str
    move: Callable[..., Any]
    cost: Callable[..., Any]
    start: np.ndarray
    x0: np.ndarray
    series: tuple[np.ndarray, ...] = ()

    def inside(self, controls: Array, start: Array) -> Array:
        """With the cost added up in the scan."""

        def step(carry: tuple[Array, Array], now: Any) -> tuple[tuple[Array, Array], None]:
            state = self.move(jnp, carry[0], now[0])
            return (state, carry[1] + self.cost(jnp, state, *now)), None

        return jax.lax.scan(step, (start, 0 * start[0]), (controls, *self.series))[0][1]

    def outside(self, controls: Array, start: Array) -> Array:
        states = jax.lax.scan(lambda *now: (self.move(jnp, *now),) * 2, start, controls)[1]
        return self.cost(jnp, states, controls, *self.series)

    def cvxpy(self, start: np.ndarray | None = None) -> tuple[cp.Problem, cp.Variable]:
        """The states are variables too, which is its fastest form."""
        controls, states = cp.Variable(self.x0.shape), cp.Variable((len(self.x0), len(self.start)))
        before = cp.vstack([(self.start if start is None else start)[None], states[:-1]])
        dynamics = [states == self.move(cp, before, controls)]
        loss = self.cost(cp, states, controls, *self.series)
        return cp.Problem(cp.Minimize(loss), dynamics), controls

    def best(self, start: np.ndarray | None = None) -> float:
        return conic.optimum(self.cvxpy(start)[0])


def docking(steps: int = 150, seed: int = 0) -> Rollout:
    """A point mass in the plane, with L1 fuel and a soft limit on its speed."""
    drift, push = np.eye(4) + PERIOD * np.eye(4, k=-2), PERIOD * np.eye(2, 4, k=2)

    def cost(xp: Any, states: Any, controls: Any) -> Any:
        speeding = xp.sum(xp.maximum(xp.abs(states[..., 2:]) - 1, 0))
        return xp.sum(xp.abs(controls)) + 0.05 * conic.squares(xp, states[..., :2]) + 50 * speeding

    rng = np.random.default_rng(seed)
    start = np.array([5 + rng.random(), -3, 0, 0.5])
    move = lambda _, state, control: state @ drift + control @ push  # noqa: E731
    return Rollout(f"docking_{2 * steps}", move, cost, start, np.zeros((steps, 2)))


def battery(steps: int = 240, seed: int = 0) -> Rollout:
    """It leaks, and sells for less than it buys."""

    def cost(xp: Any, charges: Any, flows: Any, prices: Any, demands: Any) -> Any:
        bill = xp.multiply(prices, xp.maximum(flows + demands, 0.6 * (flows + demands)))
        overflow = xp.maximum(xp.abs(charges - 2) - 2, 0)
        return xp.sum(bill) + 0.05 * conic.squares(xp, flows) + 20 * xp.sum(overflow)

    rng = np.random.default_rng(seed)
    prices = 1 + 0.5 * np.sin(np.arange(steps) / 4) + 0.2 * rng.random(steps)
    series = prices[:, None], rng.normal(size=(steps, 1))
    move = lambda _, charge, flow: 0.99 * charge + flow  # noqa: E731
    return Rollout(f"battery_{steps}", move, cost, np.ones(1), np.zeros((steps, 1)), series)
