"""Which cuts lie on the new cut's smooth piece, and what curvature they show there.

Two cuts of one quadratic have equal errors at each other's points. A kink between them, or a change
in curvature, makes the errors differ.
"""

from typing import NamedTuple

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
    concave: Array  # the slope falls from some cut to the new one. That takes no values to see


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
    gd = bundle.products.gd
    across = numerics.row(gd, slot)
    both = numerics.row(across, slot) - across - numerics.row(gd.T, slot) + numerics.diagonal(gd)
    terms = jnp.abs(numerics.row(across, slot)) + jnp.abs(across) + jnp.abs(numerics.diagonal(gd))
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
        jnp.any(partners & (bundle.spread == 0) & (both < -CONCAVE_SHARE * terms)),
    )
