"""A long-only portfolio with a turnover cost, as the layer of a model that forecasts returns."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

ASSETS = 10
CAP = 0.5  # on each weight
TURNOVER = 0.125  # the cost of a unit bought or sold
_LOTS = 1024  # holdings are whole lots, so that their sum is exactly 1 in float32


def _risk() -> np.ndarray:
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(ASSETS, 3))
    return (loadings @ loadings.T + np.diag(rng.uniform(0.5, 2, ASSETS))).astype(np.float32)


RISK = _risk()


class Markets(NamedTuple):
    """Each has a row for every solve. They are float32, so all solvers get the same numbers."""

    forecasts: Any
    holdings: Any
    returns: Any


def markets(count: int, seed: int = 0) -> Markets:
    """Some holdings are zero, which puts a kink on a bound, as after any earlier solve."""
    rng = np.random.default_rng(seed)
    shares = rng.dirichlet(np.full(ASSETS, 2), 2 * count + 10)
    shares[shares < 0.04] = 0
    holdings = rng.multinomial(_LOTS, shares / shares.sum(1, keepdims=True)) / _LOTS
    holdings = holdings[holdings.max(1) < CAP][:count]
    forecasts, returns = rng.normal(size=(2, count, ASSETS))
    return Markets(*(array.astype(np.float32) for array in (forecasts / 2, holdings, returns)))


def loss(weights: Array, forecast: Array, held: Array) -> Array:
    trading = TURNOVER * jnp.sum(jnp.abs(weights - held))
    return weights @ RISK @ weights / 2 - forecast @ weights + trading


def gradient(layer: Callable[[Array, Array], Array]) -> Callable[[Markets], Array]:
    """Of the realised return, by the forecasts. `layer` maps a batch of them to weights."""

    def earned(forecasts: Array, holdings: Array, returns: Array) -> Array:
        return jnp.sum(returns * layer(forecasts, holdings))

    return lambda batch: jax.grad(earned)(*batch)
