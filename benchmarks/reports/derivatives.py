"""How right the derivatives of a solve are, and what they cost."""

import functools
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.measure import fastest, table
from benchmarks.peers import layers
from benchmarks.peers.layers import relative_error
from benchmarks.problems import denoised, differentiated
from benchmarks.problems.differentiated import Data

SEEDS = range(64)
WRONG = {"float64": 1e-4, "float32": 1e-2}
LARGE = (
    *((name, 200) for name in ("lasso", "group_lasso", "fused_lasso", "l1_regression", "svm")),
    ("lasso", 1000),
)
SIDES = (64, 128, 256)


def _tally(errors: np.ndarray, limit: float) -> list[Any]:
    cells: list[Any] = [len(errors)]
    for column in errors.T:
        largest = float(np.fmax.reduce(column))
        cells += [np.sum(column > limit), np.isnan(column).sum(), largest]
    return cells


def jacobians(dtypes: Iterable[str] = WRONG) -> list[str]:
    counts = ("wrong", "refused", "largest error")
    header = ["problem", "cases", *(f"{of}: {count}" for of in ("x", "fun") for count in counts)]
    totals = []
    for dtype in dtypes:
        found, limit = {}, WRONG[dtype]
        for name in differentiated.NAMES:
            found[name] = differentiated.errors(name, SEEDS, dtype)
            jax.clear_caches()
        found["all"] = np.concatenate(list(found.values()))
        rows = ([name, *_tally(errors, limit)] for name, errors in found.items())
        table(f"Derivatives in {dtype}, where an error above {limit:g} is wrong", header, rows)
        errors = found["all"]
        wrong, refused = (np.any(cases, 1).sum() for cases in (errors > limit, np.isnan(errors)))
        totals.append(f"in {dtype} {wrong} are wrong and {refused} refused")
    return [f"Of {len(errors):,} derivatives through a solve, {'; '.join(totals)}."]


def _gradient_row(name: str, n: int) -> list[Any]:
    drawn = differentiated.draw(name, 0, n)
    inputs = jnp.zeros(differentiated.PARAMETERS), Data(*map(jnp.asarray, drawn))
    solve = functools.partial(differentiated.solve, name)
    by_x = jax.grad(lambda t, data: jnp.sum(solve(t, data)[0] ** 2))
    by_fun = jax.grad(lambda t, data: solve(t, data)[1])
    calls = [functools.partial(jax.jit(one), *inputs) for one in (solve, by_x, by_fun)]
    large = (name, n) in LARGE
    alone, with_x, with_fun = fastest(calls, 3 if large else 20)
    reference = differentiated.reference(name, 0, n, one_face=large)
    expected = 2 * reference.x @ reference.jacobian[0]
    ours = alone, with_x / alone, with_fun / alone, with_x, relative_error(calls[1](), expected)
    jax.clear_caches()  # no two models share a compilation, and they add up
    layer = layers.cvxpylayers(name, drawn, expected)
    proximal = layers.proximal_gradient(name, drawn, expected)
    return [name, n, *ours, *layer, *proximal]


def gradient() -> None:
    header = ["problem", "n", "solve, s", "gradient through x / solve", "of fun / solve"]
    for who in ("ours", "cvxpylayers", "JAXopt"):
        header += [f"{who}, s", "error"]
    rows = (_gradient_row(*case) for case in (*differentiated.SIZES.items(), *LARGE))
    table("One gradient, its own solve included", header, rows)


def _denoiser_slope(side: int, per_pixel: bool, dtype: str) -> tuple[np.ndarray, list[float]]:
    """The gradient; then a solve's seconds, the gradient's time in solves, and its peak bytes."""
    with jax.enable_x64(dtype == "float64"):
        weight = jnp.full((side, side) if per_pixel else (), denoised.WEIGHT, dtype)
        inputs: list[Array] = [weight, *(jnp.asarray(one, dtype) for one in denoised.photos(side))]
        solve, slope = (
            jax.jit(one).lower(*inputs).compile()
            for one in (denoised.reconstruction_error, jax.grad(denoised.reconstruction_error))
        )
        alone, both = fastest([lambda: solve(*inputs), lambda: slope(*inputs)], 1)
        found, memory = np.asarray(slope(*inputs), float), slope.memory_analysis()
    peak = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
    return found, [alone, both / alone, peak / side**2]


def _scalar_row(dtype: str, expected: float) -> list[Any]:
    found, costs = _denoiser_slope(SIDES[0], False, dtype)
    return [dtype, relative_error(found, expected), *costs]


def _per_pixel_row(side: int) -> list[Any]:
    found, costs = _denoiser_slope(side, True, "float64")
    scalar = jax.jit(jax.grad(denoised.reconstruction_error))(
        denoised.WEIGHT, *denoised.photos(side)
    )
    return [side**2, np.isfinite(found).all(), relative_error(found.sum(), scalar), *costs]


def denoiser() -> None:
    expected = denoised.reference_slope(*denoised.photos(SIDES[0]))
    costs = ["solve, s", "gradient / solve", "peak bytes / pixel"]
    table(
        f"The gradient of a {SIDES[0]} by {SIDES[0]} denoiser's error by its weight",
        ["dtype", "relative error", *costs],
        (_scalar_row(dtype, expected) for dtype in WRONG),
    )
    table(
        "The same by a weight for each pixel",
        ["pixels", "finite", "its sum's relative error against one weight's", *costs],
        map(_per_pixel_row, SIDES),
    )
