"""A fixed-size store of cuts, with their inner products kept up to date."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import checks, numerics
from jax_rpb.bundle.metric import Diagonal, Metric
from jax_rpb.numerics import diagonal, row
from jax_rpb.program.layout import Layout
from jax_rpb.solution import Certificate

SMALLEST_SIZE = 3  # (27): the centre's cut, the aggregate and the newest cut
DEFAULT_SHARE = 0.25  # of the memory limit; a step needs working room beside the bundle


class Products(NamedTuple):
    """Inner products, in the metric, between subgradients g and offsets Delta. Each is (m, m)."""

    gg: Array
    gd: Array  # [i, j] is <g_i, Delta_j>, in any metric
    dd: Array


class Bundle(NamedTuple):
    """The cuts (11) in m slots. A slot that is not `live` holds old, finite numbers."""

    subgradients: Array  # (m, n) g_i
    offsets: Array  # (m, n) Delta_i: where the cut was taken, less the centre
    errors: Array  # (m,) e_i
    # An aggregate stands for several points. `spread` is the part of its d_i beyond half its
    # squared offset, and `variance` is the points' Euclidean variance. Neither moves with (19).
    spread: Array  # (m,)
    variance: Array  # (m,)
    products: Products
    weights: Array  # (m,) alpha, from the latest dual
    live: Array  # (m,)
    idle: Array  # (m,) duals since the cut last had weight
    centre_slot: Array  # () i_k
    payloads: Array | None = None  # (m, k) whatever else is combined as the subgradients are
    # (m,) on demand: how far each cut may lie above the loss. The centre's value has its own.
    accuracies: Any = None
    centre_accuracy: Any = None

    @property
    def slots(self) -> Array:
        return jnp.arange(self.live.size, dtype=jnp.int32)

    @property
    def distances(self) -> Array:
        """The d_i of (11)."""
        return jnp.maximum(diagonal(self.products.dd), 0) / 2 + self.spread

    def lowered(self, errors: Array) -> Array:
        """These errors, with all that the accuracies may add to them."""
        if self.accuracies is None:
            return errors
        return errors + self.accuracies + self.centre_accuracy


class BoundMultipliers(NamedTuple):
    """The bounds' part of the latest dual: a cut of their indicator function."""

    normal: Array
    error: Array


def slots_for(layout: Layout, asked: int | None, default: int) -> int:
    """The size that was asked for, or as much of the default as the memory limit allows."""
    n, itemsize = layout.size, layout.dtype.itemsize
    affordable = max(DEFAULT_SHARE * checks.memory_limit() / (2 * n * itemsize), SMALLEST_SIZE)
    slots = int(asked or min(default, affordable))
    size = (2 * slots * n + 3 * slots**2) * itemsize
    checks.check_memory(f"A bundle of {slots} cuts in {n} variables", size, "Lower bundle_size")
    return slots


def empty(slots: int, like: Array) -> Bundle:
    rows = jnp.broadcast_to(jnp.zeros_like(like), (slots, like.size))
    numbers, square = jnp.zeros(slots, like.dtype), jnp.zeros((slots, slots), like.dtype)
    return Bundle(
        subgradients=rows,
        offsets=rows,
        errors=numbers,
        spread=numbers,
        variance=numbers,
        products=Products(square, square, square),
        weights=numbers,
        live=jnp.zeros(slots, bool),
        idle=jnp.zeros(slots, jnp.int32),
        centre_slot=jnp.zeros((), jnp.int32),
    )


def keep_only(bundle: Bundle, kept: Array) -> Bundle:
    live = bundle.live & kept
    return bundle._replace(live=live, weights=jnp.where(live, bundle.weights, 0))


def _set_row(rows: Array, slot: Array, row: Array) -> Array:
    return jax.lax.dynamic_update_index_in_dim(rows, row, slot, 0, allow_negative_indices=False)


def _set_cross(matrix: Array, at: Array, across: Array, down: Array) -> Array:
    """`matrix` with a new row and column where the mask `at` is true."""
    return jnp.where(at[:, None], across[None, :], jnp.where(at[None, :], down[:, None], matrix))


def merge(bundle: Bundle, into: Array, other: Array) -> Bundle:
    """(16) for two cuts: `into` becomes their weighted mean, and takes the weight of both.

    Nothing changes if `other` has no weight, or is `into`.
    """
    at, at_other = bundle.slots == into, (bundle.slots == other) & (other != into)
    moved = jnp.where(at_other, bundle.weights, 0)
    total = row(bundle.weights, into) + jnp.sum(moved)
    share = numerics.ratio(jnp.sum(moved), total)

    def mean(rows: Array) -> Array:
        return (1 - share) * row(rows, into) + share * row(rows, other)

    def mixed(matrix: Array) -> Array:
        matrix = jnp.where(at[:, None], mean(matrix)[None, :], matrix)
        return jnp.where(at[None, :], mean(matrix.T)[:, None], matrix)

    dd = row(bundle.products.dd, into) - row(bundle.products.dd, other)
    apart = share * (1 - share) * jnp.maximum(row(dd, into) - row(dd, other), 0)
    gap = row(bundle.offsets, into) - row(bundle.offsets, other)
    scatter = (share * (1 - share) * gap) @ gap
    # This is `into`. Unless the write depends on the reads above, XLA copies all the rows twice.
    written = jnp.where(scatter < 0, other, into)
    return bundle._replace(
        subgradients=_set_row(bundle.subgradients, into, mean(bundle.subgradients)),
        offsets=_set_row(bundle.offsets, written, mean(bundle.offsets)),
        payloads=jax.tree.map(lambda rows: _set_row(rows, into, mean(rows)), bundle.payloads),
        errors=jnp.where(at, mean(bundle.errors), bundle.errors),
        accuracies=jax.tree.map(lambda own: jnp.where(at, mean(own), own), bundle.accuracies),
        spread=jnp.where(at, mean(bundle.spread) + apart / 2, bundle.spread),
        variance=jnp.where(at, mean(bundle.variance) + scatter, bundle.variance),
        products=Products(*map(mixed, bundle.products)),
        weights=jnp.where(at, total, bundle.weights - moved),
        live=bundle.live | (at & (total > 0)),
    )


def make_room(bundle: Bundle, capacity: Array | int) -> tuple[Bundle, Array]:
    """A slot for the next cut, within (27), among the first `capacity`.

    That is an empty slot, else the one longest without weight, else the lightest, once it has been
    merged into the second lightest. The centre's cut stays.
    """
    keep = jnp.where(bundle.weights > 0, bundle.weights, -bundle.idle.astype(bundle.errors.dtype))
    keep = jnp.where(bundle.live, keep, -jnp.inf)
    is_centre = bundle.live & (bundle.slots == bundle.centre_slot)
    keep = jnp.where(is_centre | (bundle.slots >= capacity), jnp.inf, keep)
    slot = numerics.argmin(keep)
    runner_up = numerics.argmin(jnp.where(bundle.slots == slot, jnp.inf, keep))
    is_active = row(bundle.weights, slot) > 0
    return numerics.when(is_active, lambda full: merge(full, runner_up, slot), bundle), slot


def _products_with(
    subgradients: Array, offsets: Array, subgradient: Array, offset: Array, metric: Metric
) -> Products:
    """One cut's row of each matrix of inner products."""
    return Products(
        subgradients @ metric.displacement(metric.slope(subgradient)),
        offsets @ subgradient,
        offsets @ metric.subgradient(metric.offset(offset)),
    )


def insert(
    bundle: Bundle, slot: Array, subgradient: Array, offset: Array, error: Array, metric: Metric
) -> Bundle:
    """(26): store a cut. Its inner products with the others take O(m n)."""
    at = bundle.slots == slot
    subgradients = _set_row(bundle.subgradients, slot, subgradient)
    offsets = _set_row(bundle.offsets, slot, offset)
    gg, dg, dd = _products_with(subgradients, offsets, subgradient, offset, metric)
    return bundle._replace(
        subgradients=subgradients,
        offsets=offsets,
        errors=jnp.where(at, error, bundle.errors),
        spread=jnp.where(at, 0, bundle.spread),
        variance=jnp.where(at, 0, bundle.variance),
        products=Products(
            _set_cross(bundle.products.gg, at, gg, gg),
            _set_cross(bundle.products.gd, at, dg, subgradients @ offset),
            _set_cross(bundle.products.dd, at, dd, dd),
        ),
        weights=jnp.where(at, 0, bundle.weights),
        live=bundle.live | at,
        idle=jnp.where(at, 0, bundle.idle),
    )


def with_payload(bundle: Bundle, slot: Array, payload: Array | None, usable: Array) -> Bundle:
    if bundle.payloads is None or payload is None:
        return bundle
    return bundle._replace(payloads=_set_row(bundle.payloads, slot, jnp.where(usable, payload, 0)))


def payload(bundle: Bundle) -> Array | None:
    return None if bundle.payloads is None else bundle.weights @ bundle.payloads


def errors_at(bundle: Bundle, slot: Array, decrease: Array) -> tuple[Array, Array]:
    """(19): e_i and d_i about the point of the cut in `slot`, where f is lower by `decrease`."""
    dd = row(bundle.products.dd, slot)
    errors = bundle.errors - decrease - row(bundle.products.gd.T, slot)
    return errors, jnp.maximum(bundle.distances - dd + row(dd, slot) / 2, 0)


def recentre(bundle: Bundle, slot: Array, offset: Array, decrease: Array, moves: Array) -> Bundle:
    """(19): if `moves`, make the point of the cut in `slot`, at `offset`, the centre."""
    return numerics.when(moves, lambda old: _recentred(old, slot, offset, decrease), bundle)


def _recentred(bundle: Bundle, slot: Array, offset: Array, decrease: Array) -> Bundle:
    gg, gd, dd = bundle.products
    at, towards = bundle.slots == slot, row(dd, slot)
    zeros = jnp.zeros_like(towards)
    dd = _set_cross(dd - towards[:, None] - towards[None, :] + row(towards, slot), at, zeros, zeros)
    return bundle._replace(
        offsets=bundle.offsets - offset[None, :],
        errors=errors_at(bundle, slot, decrease)[0],
        products=Products(gg, gd - row(gd.T, slot)[:, None], dd),
        centre_slot=slot,
    )


def inner_products(bundle: Bundle, metric: Metric) -> Products:
    """Rebuild the inner products in O(m^2 n), for a new metric or to clear rounding errors."""
    rows = (bundle.subgradients, bundle.offsets)
    if isinstance(metric, Diagonal):
        # Row by row: n may be large, and a scaled copy of the bundle would double the memory.
        return jax.lax.map(lambda cut: _products_with(*rows, cut[0], cut[1], metric), rows)
    # In the new variables first: products through B B' would lose twice the digits.
    slopes, offsets = metric.slope(rows[0]), metric.offset(rows[1])
    return Products(slopes @ slopes.T, rows[0] @ rows[1].T, offsets @ offsets.T)


def slope_changes(bundle: Bundle, subgradient: Array) -> Array:
    """The most that each coordinate of any cut's subgradient differs from this one's."""

    def widen(slot: Array, most: Array) -> Array:  # row by row, so as not to copy the bundle
        change = jnp.abs(row(bundle.subgradients, slot) - subgradient)
        return jnp.where(row(bundle.live, slot), jnp.maximum(most, change), most)

    return jax.lax.fori_loop(0, bundle.live.size, widen, jnp.zeros_like(subgradient))


def mean_slopes(bundle: Bundle) -> Array:
    """The size of each coordinate of the subgradients in the aggregate, before they cancel."""

    def add(slot: Array, total: Array) -> Array:  # row by row, so as not to copy the bundle
        return total + row(bundle.weights, slot) * jnp.abs(row(bundle.subgradients, slot))

    return jax.lax.fori_loop(0, bundle.live.size, add, jnp.zeros_like(bundle.subgradients[0]))


def certificate(bundle: Bundle, bounds: BoundMultipliers | None) -> Certificate:
    """The aggregate (16) of the latest dual, in the caller's own variables."""
    normal, slack = bounds or (0, 0)
    radii = jnp.sqrt(jax.lax.map(lambda offset: offset @ offset, bundle.offsets) + bundle.variance)
    found = Certificate(
        subgradient_norm=numerics.norm(bundle.weights @ bundle.subgradients + normal),
        error=jnp.maximum(bundle.weights @ bundle.lowered(bundle.errors), 0) + slack,
        radius=jnp.sum(jnp.where(bundle.weights > 0, bundle.weights * radii, 0)),
    )
    # With no cut there is no evidence, and zeros would be the best possible.
    has_cuts = jnp.any(bundle.weights > 0)
    return Certificate(*(jnp.where(has_cuts, part, jnp.inf) for part in found))
