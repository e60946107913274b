"""Which cuts lie on the new cut's smooth piece, and what curvature they show there.

Two cuts of one quadratic have equal errors at each other's points. A kink between them, or a change
in curvature, makes the errors differ.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.bundle.cuts import Bundle

# The share by which the errors may differ. A short bundle's cuts differ in so many kinks that
# their errors often agree by chance.
SAME_PIECE, SAME_PIECE_IF_SHORT = 0.6, 0.12
CONCAVE_SHARE = 1e-3  # of the products that it is the sum of, from which a fall in slope counts
NEARNESS = 0.013  # among such pairs, a slight preference for the closest


class Piece(NamedTuple):
    partner: Array  # the slot of the cut that most surely lies on it
    found: Array  # that is sure enough
    asymmetry: Array  # the share by which that pair's errors differ
    curvature: Array  # between the pair, in the metric; 0 unless their values show some
    weight: Array  # of all its cuts, in the aggregate


def _rise_terms(bundle: Bundle, slot: Array) -> list[Array]:
    """Their sum is (g - g_i) @ (x - x_i), from each cut to the one in that slot."""
    gd = bundle.products.gd
    across = numerics.row(gd, slot)
    return [numerics.row(across, slot), -across, -numerics.row(gd.T, slot), numerics.diagonal(gd)]


def concavity(bundle: Bundle, slot: Array, partners: Array) -> Array:
    """The most that the slope falls from one of them to the new cut. It takes no values."""
    terms, own = _rise_terms(bundle, slot), numerics.row(bundle.offsets, slot)
    falls = -sum(terms) - CONCAVE_SHARE * sum(map(jnp.abs, terms))
    lengths = jax.lax.map(lambda offset: numerics.rough_norm(offset - own), bundle.offsets)
    falls = jnp.where(partners & (bundle.spread == 0), numerics.ratio(falls, lengths), 0)
    return jnp.max(falls, initial=0)


def of_new_cut(
    bundle: Bundle,
    slot: Array,
    errors: Array,
    distances: Array,
    partners: Array,
    slack: Array,
    is_short: Array | bool,
) -> Piece:
    """`errors` and `distances` are about the new cut's point. Errors up to `slack` are noise."""
    both = functools.reduce(jnp.add, _rise_terms(bundle, slot))
    size = jnp.abs(errors) + jnp.abs(both - errors)
    shows = size > 2 * slack
    asymmetry = jnp.where(shows, numerics.ratio(jnp.abs(2 * errors - both), size), 0)
    same = partners & (asymmetry < jnp.where(is_short, SAME_PIECE_IF_SHORT, SAME_PIECE))
    score = asymmetry + NEARNESS * numerics.ratio(distances, numerics.row(bundle.distances, slot))
    partner = numerics.argmin(jnp.where(partners, score, jnp.inf))
    curvature = numerics.ratio(both, 2 * (distances - bundle.spread))
    return Piece(
        partner,
        numerics.row(same, partner),
        numerics.row(asymmetry, partner),
        numerics.row(jnp.where(same & shows, curvature, 0), partner),
        jnp.sum(jnp.where(same, bundle.weights, 0)),
    )
