"""How `Adaptive` learns its metric from the cuts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import checks, numerics
from jax_rpb.bundle import cuts
from jax_rpb.bundle.adaptive.pieces import Piece
from jax_rpb.bundle.cuts import Bundle, Products
from jax_rpb.bundle.metric import Dense, Diagonal, Metric, Subspace
from jax_rpb.core import bfgs
from jax_rpb.core.domain import Domain
from jax_rpb.program.layout import Layout

# A dense metric costs O(n^2) a cut, so it is used only while n is within a multiple of the slots.
DENSE_ALWAYS, DENSE_PER_SLOT = 64, 8
# Past that, a subspace has at most so many directions and numbers. A step takes a few passes over
# them, and ask and tell copies them. With fewer directions than slots, it would add little.
MOST_DIRECTIONS, SUBSPACE_SIZE, FEWEST_DIRECTIONS = 750, 1_000_000, 32
SUBSPACE_PERIOD = 8  # steps between rebuildings of the inner products, as rounding errors build up

# One update may multiply the curvature along its step by a factor in this range. It only falls,
# which undoes the dilations along the piece, most of all after a null step.
SERIOUS_RANGE = (0.67, 0.97)
NULL_RANGE = (0.4, 0.61)
LARGEST_ACROSS = 1.7  # and the curvature across its step by about this much
ASYMMETRY_DISCOUNT = 50.0  # the pair counts for exp(-this) for each unit of its asymmetry
# Curvature is multiplied by up to 1 + this along the jump in the subgradient. With a short bundle,
# the metric has to make up for the cuts that are missing.
DILATION, DILATION_IF_SHORT = 2.4, 16.0
# The share of that which applies is r / (1 + r), where r = (cancellation / these) ** power.
NULL_CANCELLATION, SERIOUS_CANCELLATION, CANCELLATION_POWER = 0.75, 40.0, 0.32

SQUARES_DECAY = 0.95  # of the running squares behind a diagonal metric
SHORTEST_PERIOD = 32  # steps between its changes, each of which rebuilds the inner products
DIAGONAL_SHARE = 0.18  # 1/4 would match them at once
LARGEST_CHANGE = 3.0  # at one time: the squares come from a few noisy steps
REVERSION = 0.03  # share of its spread that the scale forgets at each change, so as not to drift
LEAST_SQUARE = 1e-3  # below this share of the mean, a coordinate's running square says nothing


class Observation(NamedTuple):
    """What one answer shows, before the centre moves."""

    slot: Array  # of the new cut
    step: Array
    jump: Array  # the new subgradient, less the aggregate that proposed the step
    piece: Piece
    cancellation: Array  # how much smaller the aggregate was than the subgradients in it, squared
    serious: Array
    counts: Array  # false where the answer is not usable
    dilates: Array  # the metric is more than diagonal by now
    is_short: Array | bool  # the bundle cannot hold the n + 1 cuts that determine a vertex


class Squares(NamedTuple):
    """Running squares, coordinate by coordinate, of steps and of jumps in the subgradient."""

    steps: Array
    jumps: Array
    answers: Array  # so far


_Measure = tuple[Metric, Squares | None, Products, Array]


def no_squares(like: Array) -> Squares:
    return Squares(jnp.zeros_like(like), jnp.zeros_like(like), jnp.zeros((), jnp.int32))


def affordable_rank(layout: Layout) -> int:
    """Of a subspace. It has two square matrices beside its directions."""
    room = cuts.DEFAULT_SHARE * checks.memory_limit() / (3 * layout.dtype.itemsize)
    return min(layout.size, MOST_DIRECTIONS, int(min(room, SUBSPACE_SIZE) / layout.size))


def affords_dense(size: int, slots: int) -> bool:
    return size <= max(DENSE_ALWAYS, DENSE_PER_SLOT * slots)


def first_metric(x0: Array, is_dense: bool, rank: int) -> Metric:
    """The most general that the size and the memory allow."""
    ones = jnp.ones_like(x0)
    if is_dense:
        return Dense.of(ones)
    return Subspace.of(ones, rank) if rank >= FEWEST_DIRECTIONS else Diagonal(ones)


def _secant(step: Array, change: Array, seen: Observation) -> tuple[Array, Array]:
    """A safeguarded BFGS update as B (I + u v'), from a pair in the metric's variables."""
    length = jnp.sqrt(step @ step)
    counts = seen.piece.found & seen.counts & (length > 0)
    unit, change = (jnp.where(counts, numerics.ratio(v, length), 0) for v in (step, change))
    change = unit + (change - unit) * jnp.exp(-ASYMMETRY_DISCOUNT * seen.piece.asymmetry)
    ends = (jnp.where(seen.serious, *end) for end in zip(SERIOUS_RANGE, NULL_RANGE, strict=True))
    along, across = bfgs.damped(unit, change, *ends)
    across = jnp.where(unit @ change >= 0, across, 0)
    room = along * (LARGEST_ACROSS - along)
    across *= jnp.sqrt(room / jnp.maximum(across @ across, room))
    return unit, bfgs.factor_update(unit, along, across)


def _dilation(metric: Metric, seen: Observation) -> tuple[Array, Array]:
    """As in Shor's r-algorithm: a unit normal, and the share by which lengths along it shrink.

    It raises the curvature across kinks, so the dual stays well conditioned and a bundle too
    small to hold every kink still converges.
    """
    jump = metric.slope(seen.jump)
    half = jnp.where(seen.serious, SERIOUS_CANCELLATION, NULL_CANCELLATION)
    share = 1 - 1 / (1 + (jnp.maximum(seen.cancellation, 1) / half) ** CANCELLATION_POWER)
    most = jnp.where(seen.is_short, DILATION_IF_SHORT, DILATION)
    shrinkage = 1 - jax.lax.rsqrt(1 + most * seen.counts * share)
    return numerics.ratio(jump, jnp.sqrt(jump @ jump)), shrinkage


def _learn_dense(metric: Dense, bundle: Bundle, mu: Array, seen: Observation) -> Dense:
    """A BFGS update within one smooth piece, and then a dilation."""
    partner = seen.piece.partner
    step = metric.offset(seen.step - numerics.row(bundle.offsets, partner))
    new, old = (numerics.row(bundle.subgradients, slot) for slot in (seen.slot, partner))
    metric = metric.times(*_secant(step, metric.slope(new - old) / mu, seen))
    normal, shrinkage = _dilation(metric, seen)
    return metric.times(-shrinkage * normal, normal)


def _learn_subspace(
    metric: Subspace, bundle: Bundle, seen: Observation
) -> tuple[Subspace, Products]:
    """A dilation alone, which changes the inner products by rank one."""
    normal, shrinkage = _dilation(metric, seen)
    slopes = bundle.subgradients @ metric.displacement(normal)
    offsets = bundle.offsets @ metric.subgradient(normal)
    (gg, gd, dd), left = bundle.products, (1 - shrinkage) ** 2
    gg, dd = (
        gg - (1 - left) * jnp.outer(slopes, slopes),
        dd + (1 / left - 1) * jnp.outer(offsets, offsets),
    )
    return metric.dilated(normal, shrinkage), Products(gg, gd, dd)


def _record(squares: Squares, metric: Metric, seen: Observation) -> Squares:
    """Each step and jump counts alike, whatever its size."""

    def blend(running: Array, vector: Array) -> Array:
        weight = numerics.ratio(seen.counts.astype(vector.dtype), vector @ vector)
        return SQUARES_DECAY * running + weight * vector**2

    return Squares(
        blend(squares.steps, metric.offset(seen.step)),
        blend(squares.jumps, metric.slope(seen.jump)),
        squares.answers + 1,
    )


def _learn_diagonal(old: Array, squares: Squares, units: Array) -> tuple[Array, Squares]:
    """Move towards the scale at which each coordinate's jumps match its steps."""
    steps, jumps = (numerics.ratio(s, jnp.mean(s)) + LEAST_SQUARE for s in squares[:2])
    change = jnp.clip((steps / jumps) ** DIAGONAL_SHARE, 1 / LARGEST_CHANGE, LARGEST_CHANGE)
    logarithm = jnp.log(old / units)
    scale = old * change * jnp.exp(REVERSION * (jnp.mean(logarithm) - logarithm))
    scale = jnp.maximum(scale, numerics.eps(scale) ** 2 * jnp.max(scale / units) * units)
    change = (scale / old) ** 2
    return scale, Squares(squares.steps / change, squares.jumps * change, squares.answers)


def observe(
    metric: Metric, squares: Squares | None, bundle: Bundle, mu: Array, seen: Observation
) -> tuple[Metric, Squares | None, Bundle]:
    """Take in one answer. A dilation is made now, and a diagonal changes when it is next due."""
    if isinstance(metric, Dense):
        return _learn_dense(metric, bundle, mu, seen), None, bundle
    assert squares is not None
    if isinstance(metric, Diagonal):
        return metric, _record(squares, metric, seen), bundle
    recorded = _record(squares, Diagonal(metric.scale), seen)
    metric, products = numerics.when(
        seen.dilates,
        lambda old: _learn_subspace(old[0], bundle, seen),
        (metric, bundle.products),
    )
    return metric, recorded, bundle._replace(products=products)


def apply(
    metric: Metric,
    squares: Squares | None,
    bundle: Bundle,
    mu: Array,
    units: Array,
    dilates: Array,
    domain: Domain,
) -> tuple[Metric, Squares | None, Bundle, Array]:
    """Bring the inner products in line with what was learnt.

    A new metric also takes mu into itself, so that the two cannot drift apart until one
    overflows. The last result is the factor taken from mu.
    """

    def change(old: _Measure) -> _Measure:
        new, carried = old[:2]
        if not isinstance(new, Dense) and carried is not None:
            learnt = _learn_diagonal(new.scale, carried, units)
            scale, carried = numerics.select(dilates, (new.scale, carried), learnt)
            new = new._replace(scale=scale)
        if isinstance(new, Subspace):
            new = new.with_room(SUBSPACE_PERIOD)
        # The padding keeps its scale, which no update would bring back into range.
        new = new.divided(domain.unpadded(jnp.sqrt(mu), 1))
        return new, carried, cuts.inner_products(bundle, new), mu

    measure = (metric, squares, bundle.products, jnp.ones_like(mu))
    if squares is None:
        metric, squares, products, taken = change(measure)
    else:
        # A period in proportion to the slots keeps the rebuilding at O(m n) a step.
        period = jnp.where(dilates, SUBSPACE_PERIOD, max(SHORTEST_PERIOD, bundle.live.size))
        due = squares.answers % period == 0
        metric, squares, products, taken = numerics.when(due, change, measure)
    return metric, squares, bundle._replace(products=products, spread=bundle.spread * taken), taken
