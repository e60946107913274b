"""Total variation on a noisy photo, and the slope of its reconstruction error by the weight."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

import jax_rpb as rpb
from benchmarks.problems import models
from benchmarks.references import conic

WEIGHT = float(np.float32(models.TV_WEIGHT))
FLAT = 1e-8  # neighbours nearer than this in Clarabel's solution are in one region


def photos(side: int) -> tuple[np.ndarray, np.ndarray]:
    """The clean one and the noisy one, exact in float32."""
    clean = models.shrunk_photo("china.jpg", side)
    noisy = clean + 0.1 * np.random.default_rng(0).normal(size=clean.shape)
    return clean.astype(np.float32).astype(float), noisy.astype(np.float32).astype(float)


def _loss(image: Array, weight: Array, noisy: Array) -> Array:
    """A pixel's own weight is on its edges down and to the right."""
    if weight.ndim:
        down, right = (jnp.abs(jnp.diff(image, axis=axis)) for axis in (0, 1))
        penalty = jnp.sum(weight[:-1] * down) + jnp.sum(weight[:, :-1] * right)
    else:
        penalty = weight * models.total_variation(jnp, image)
    return jnp.sum((image - noisy) ** 2) / 2 + penalty


def reconstruction_error(weight: Array, clean: Array, noisy: Array) -> Array:
    return jnp.sum((rpb.minimize(_loss, jnp.zeros_like(noisy), (weight, noisy)).x - clean) ** 2)


def reference_slope(clean: np.ndarray, noisy: np.ndarray) -> float:
    """A flat region lies at its mean, less the weight times its edges' net sign over its area."""
    index = np.arange(noisy.size).reshape(noisy.shape)
    tails, heads = np.append(index[:-1], index[:, :-1]), np.append(index[1:], index[:, 1:])
    x = cp.Variable(noisy.size)
    loss = cp.sum_squares(x - noisy.ravel()) / 2 + WEIGHT * cp.norm1(x[heads] - x[tails])
    conic.clarabel(cp.Problem(cp.Minimize(loss)), 1e-14)
    jumps = x.value[heads] - x.value[tails]
    flat = np.abs(jumps) < FLAT
    links = scipy.sparse.coo_array((flat[flat], (tails[flat], heads[flat])), (noisy.size,) * 2)
    count, region = scipy.sparse.csgraph.connected_components(links, directed=False)
    signs, areas = np.sign(jumps), np.bincount(region)
    net = np.bincount(region[heads], signs, count) - np.bincount(region[tails], signs, count)
    moves = (-net / areas)[region]
    exact = (np.bincount(region, noisy.ravel()) / areas)[region] + WEIGHT * moves
    if np.abs(exact - x.value).max() > 1e-6:
        raise RuntimeError("The regions do not give back Clarabel's solution.")
    return float(2 * (exact - clean.ravel()) @ moves)
