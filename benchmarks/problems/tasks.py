"""A dozen convex tasks as users bring them, each written once for JAX and for CVXPY.

A loss takes `xp` first: the `Terms` of one of the two. This module imports neither, so that a
timed process loads only its own solver.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

PERIOD = 0.1  # of the spacecraft's steps
SEED = 2027  # nothing was tuned on these draws


class Terms(NamedTuple):
    """What the two libraries spell differently."""

    total: Callable[..., Any]
    l1: Callable[..., Any]
    squares: Callable[..., Any]
    times: Callable[..., Any]  # entry by entry
    hinge: Callable[..., Any]  # entry by entry, as is the next
    softplus: Callable[..., Any]
    lengths: Callable[..., Any]  # the sum of `hypot(a, b)`
    largest: Callable[..., Any]  # the sum of the `k` largest
    states: Callable[..., Any]  # after each step of `move(state, control)`, from a start


class Task(NamedTuple):
    """Minimise `loss(xp, x, *data)`.

    A layer is solved for each row of `inputs`, with `-row @ x` added to its loss. Its answer is the
    gradient by them of the solutions' inner product with `cotangents`.
    """

    field: str
    name: str
    loss: Callable[..., Any]
    x0: np.ndarray
    data: tuple[np.ndarray, ...]
    limit: float | None = None  # on the magnitude of each variable
    on_simplex: bool = False
    inputs: np.ndarray | None = None
    cotangents: np.ndarray | None = None

    @property
    def is_layer(self) -> bool:
        return self.inputs is not None


def _median(xp: Terms, x: Any, rows: Any, targets: Any) -> Any:
    return xp.l1(rows @ x[1:] + x[0] - targets) / len(targets)


def _lasso(xp: Terms, x: Any, rows: Any, targets: Any) -> Any:
    return xp.squares(rows @ x - targets) / 2 + 0.1 * xp.l1(x)


def _logistic(xp: Terms, x: Any, rows: Any, signs: Any) -> Any:
    return xp.total(xp.softplus(-xp.times(signs, rows @ x[1:] + x[0]))) + 3 * xp.l1(x[1:])


def _trend(xp: Terms, x: Any, seen: Any) -> Any:
    return xp.squares(x - seen) / 2 + 100 * xp.l1(x[2:] - 2 * x[1:-1] + x[:-2])


def _rendezvous(xp: Terms, thrusts: Any, start: Any, drift: Any, push: Any) -> Any:
    states = xp.states(lambda state, thrust: state @ drift + thrust @ push, start, thrusts)
    return xp.l1(thrusts) + 0.1 * xp.squares(states)


def _storage(xp: Terms, flows: Any, start: Any, prices: Any, demands: Any) -> Any:
    charges = xp.states(lambda charge, flow: 0.995 * charge + flow, start, flows)
    bought = flows + demands
    bill = xp.total(xp.times(prices, 0.5 * bought + 0.5 * xp.hinge(bought)))
    return (
        bill + 0.02 * xp.squares(flows) + 10 * xp.total(xp.hinge(-charges) + xp.hinge(charges - 5))
    )


def _cvar(xp: Terms, weights: Any, returns: Any) -> Any:
    worst = len(returns) // 20
    return xp.largest(-returns @ weights, worst) / worst


def _rebalancing(xp: Terms, weights: Any, factors: Any, own: Any, means: Any, held: Any) -> Any:
    risk = xp.squares(weights @ factors) + xp.squares(xp.times(own, weights))
    return risk - means @ weights + 0.5 * xp.l1(weights - held)


def _denoising(xp: Terms, image: Any, noisy: Any) -> Any:
    edges = xp.l1(image[1:] - image[:-1]) + xp.l1(image[:, 1:] - image[:, :-1])
    return xp.squares(image - noisy) / 2 + 0.08 * edges


def _inpainting(xp: Terms, image: Any, seen: Any, known: Any) -> Any:
    corner = image[:-1, :-1]
    edges = xp.lengths(image[1:, :-1] - corner, image[:-1, 1:] - corner)
    return xp.squares(xp.times(known, image - seen)) + 0.04 * edges


def _piecewise_constant(xp: Terms, x: Any) -> Any:
    return xp.squares(x) / 2 + 0.5 * xp.l1(x[1:] - x[:-1])


def _regression(rng: np.random.Generator) -> list[Task]:
    from sklearn import datasets

    diabetes = datasets.load_diabetes(return_X_y=True, scaled=False)
    pixels, digits = datasets.load_digits(return_X_y=True)
    parity = pixels / 16, digits % 2 * 2.0 - 1
    rows = rng.normal(size=(200, 1000)) / 200**0.5
    wide = rows, rows[:, :25] @ rng.normal(size=25) + 0.05 * rng.normal(size=200)
    series = np.cumsum(np.repeat(rng.normal(size=10), 500)) / 300 + 0.3 * rng.normal(size=5000)
    return [
        Task("regression", "median regression, 442 by 11", _median, np.zeros(11), diabetes),
        Task("regression", "L1 logistic fit, 1,797 by 65", _logistic, np.zeros(65), parity),
        Task("regression", "lasso, 200 by 1,000", _lasso, np.zeros(1000), wide),
        Task("regression", "trend filter, 5,000 points", _trend, np.zeros(5000), (series,)),
    ]


def _control(rng: np.random.Generator) -> list[Task]:
    rates = np.eye(6, k=-3)  # of Hill's equations for motion near a circular orbit
    rates[0, 3], rates[4, 3], rates[3, 4], rates[2, 5] = 0.12, 0.4, -0.4, -0.04
    orbit = rng.normal(size=6) * [4, 4, 4, 0.3, 0.3, 0.3], np.eye(6) + PERIOD * rates
    orbit += (PERIOD * np.eye(3, 6, k=3),)
    hours = np.arange(168)[:, None]
    prices = 1 + 0.4 * np.sin(2 * np.pi * hours / 24) + 0.3 * rng.random(hours.shape)
    week = np.ones(1), prices, 0.5 + rng.normal(size=hours.shape)
    return [
        Task("control", "spacecraft, 100 steps", _rendezvous, np.zeros((100, 3)), orbit, 1.0),
        Task("control", "battery, 168 hours", _storage, np.zeros((168, 1)), week, 1.5),
    ]


def _market(rng: np.random.Generator, assets: int, factors: int) -> tuple[np.ndarray, ...]:
    """Loadings, the assets' own risks, their mean returns, and holdings. All but the last in %."""
    risks = rng.normal(size=(assets, factors)), rng.uniform(1, 3, assets)
    return *risks, rng.normal(2, 1, assets), rng.dirichlet(np.ones(assets))


def _portfolios(rng: np.random.Generator) -> list[Task]:
    factors, own, *_ = _market(rng, 100, 5)
    returns = rng.standard_t(5, (1000, 5)) @ (factors + 1).T + own * rng.standard_t(5, (1000, 100))
    market = _market(rng, 500, 20)
    cases = [
        ("CVaR, 100 assets, 1,000 days", _cvar, np.full(100, 0.01), (returns,)),
        ("rebalancing, 500 assets", _rebalancing, market[-1], market),
    ]
    return [Task("portfolios", *case, on_simplex=True) for case in cases]


def _imaging(rng: np.random.Generator) -> list[Task]:
    from benchmarks.problems.models import shrunk_photo

    noisy = shrunk_photo("flower.jpg", 128) + 0.1 * rng.normal(size=(128, 128))
    known = 1.0 * (rng.random((64, 64)) < 0.5)
    seen = known * shrunk_photo("china.jpg", 64)
    return [
        Task("imaging", "denoising, 128 by 128", _denoising, noisy, (noisy,)),
        Task("imaging", "inpainting, 64 by 64", _inpainting, seen, (seen, known)),
    ]


def _layers(rng: np.random.Generator, batch: int = 32) -> list[Task]:
    def layer(*case: Any, **options: Any) -> Task:
        inputs, cotangents = rng.normal(size=(2, batch, case[2].size))
        return Task("layers", *case, **options, inputs=inputs, cotangents=cotangents)

    market = _market(rng, 20, 3)
    return [
        layer("32 portfolios of 20", _rebalancing, market[-1], market, on_simplex=True),
        layer("32 fused signals of 50", _piecewise_constant, np.zeros(50), ()),
    ]


def tasks() -> list[Task]:
    fields = enumerate((_regression, _control, _portfolios, _imaging, _layers))
    return [task for k, field in fields for task in field(np.random.default_rng([SEED, k]))]
