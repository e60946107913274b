"""A constrained solve as a layer in float32: its first call, warm time and faulty gradients."""

import importlib.util
import json
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jax_rpb as rpb
from benchmarks.measure import in_a_fresh_process, seconds, table, timed, warm_seconds
from benchmarks.peers.portfolio_layers import LAYERS, SETTINGS, Gradient
from benchmarks.problems import portfolio
from benchmarks.problems.portfolio import Markets
from benchmarks.references import active_set
from benchmarks.reports.compiling import PROCESSES, bfgs

SOLVES = 10_000
BATCH = 100
TRIAL = 300  # other solves, on which a peer's settings are ranked
# qpax's faults are too rare for the trial to tell its best settings apart, so they run on all.
FINALISTS = {"qpax": 8, "cvxpylayers": 1}


def _ours() -> Gradient:
    def solve(forecast: Array, held: Array) -> Array:
        budget = rpb.Constraint(lambda weights, *_: jnp.sum(weights), 1.0, 1.0)
        limits = {"bounds": (0.0, portfolio.CAP), "constraints": [budget]}
        return rpb.minimize(portfolio.loss, held, (forecast, held), **limits).x

    return jax.jit(portfolio.gradient(jax.vmap(solve)))


_LAYERS = {"ours": _ours, **LAYERS}


def _batches(markets: Markets) -> list[Markets]:
    starts = range(0, len(markets.forecasts), BATCH)
    return [Markets(*(array[start : start + BATCH] for array in markets)) for start in starts]


def _gradients(gradient: Gradient, markets: Markets) -> np.ndarray:
    return np.concatenate([gradient(batch) for batch in _batches(markets)])


def _ranked(name: str, settings: list[Any], markets: Markets) -> list[Any]:
    """By the fewest faulty gradients, and then by time."""
    reference = active_set.reference(markets)

    def score(setting: tuple[Any, ...]) -> tuple[int, float]:
        gradient = _LAYERS[name](*setting)
        gradient(_batches(markets)[0])  # compiling is off the clock
        found, taken = timed(lambda: _gradients(gradient, markets))
        return sum(reference.faults(found)), taken

    return sorted(settings, key=score) if len(settings) > 1 else settings


def _best_setting(name: str, markets: Markets) -> tuple[Any, ...]:
    finalists = _ranked(name, SETTINGS[name], portfolio.markets(TRIAL, seed=1))[: FINALISTS[name]]
    return _ranked(name, finalists, markets)[0]


def _first_call(name: str, setting: list[Any]) -> float:
    """Building the layer is charged, and importing its package is not."""
    batch = jax.block_until_ready(jax.device_put(portfolio.markets(BATCH)))
    if name == "bfgs":
        forecast, held = batch.forecasts[0], batch.holdings[0]
        return seconds(lambda: bfgs(lambda x: portfolio.loss(x, forecast, held), held))
    for module in {"qpax": ["qpax"], "cvxpylayers": ["cvxpylayers.jax", "diffcp"]}.get(name, []):
        importlib.import_module(module)
    return seconds(lambda: _LAYERS[name](*setting)(batch))


def _first_seconds(name: str, setting: tuple[Any, ...] = ()) -> float:
    runs = [in_a_fresh_process(__name__, name, json.dumps(setting)) for _ in range(PROCESSES)]
    return float(np.median(runs))


def layer(solves: int = SOLVES) -> None:
    markets, unit = portfolio.markets(solves), _first_seconds("bfgs")
    reference, batch = active_set.reference(markets), _batches(markets)[0]

    def row(name: str) -> list[Any]:
        if name in LAYERS and not importlib.util.find_spec(name):
            return [name, "not installed", *[np.nan] * 6]
        with jax.enable_x64(False):  # a float32 user has no float64 to fall back on
            setting = _best_setting(name, markets) if name in LAYERS else ()
            gradient = _LAYERS[name](*setting)
            faults = reference.faults(_gradients(gradient, markets))
            warm = warm_seconds(lambda: gradient(batch))
        first, words = _first_seconds(name, setting), ", ".join(map(str, setting))
        return [name, words or "the default", first, first / unit, 1e3 * warm, *faults]

    header = ["first call, s", f"/ Optimistix's BFGS ({unit:.2g} s)", f"{BATCH} warm, ms"]
    ties = int(np.sum(reference.margins < active_set.TIE))
    faults = ["not finite", f"over {active_set.WRONG:.0%} wrong", f"and among {ties} near-ties"]
    table(
        f"Gradients of {solves:,} portfolios of {portfolio.ASSETS} assets, in float32",
        ["layer", "setting", *header, *faults],
        map(row, _LAYERS),
    )


if __name__ == "__main__":
    print(json.dumps([_first_call(sys.argv[1], json.loads(sys.argv[2]))]))
