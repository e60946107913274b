"""How firmly each condition resists a step, and what is left of that once the levels follow.

Each condition's multiplier moves by its stiffness times its own change. A barrier's stiffness is
the multiplier over the slack; an equality's is large, and refinement makes it as good as infinite.
With the levels eliminated, group by group, the stiffness is diagonal in the *reduced rows*: the
constraints; for each maximum the difference of its two pieces, or each piece less their weighted
mean; for each norm its pieces along and across its axis; and last the links.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.multipliers.newton import cones
from jax_rpb.multipliers.newton import thresholds as th
from jax_rpb.multipliers.newton.conditions import Assessed
from jax_rpb.multipliers.newton.form import Form, joined


class Stiffness(NamedTuple):
    scalars: Array
    cones: list[cones.Spectral]
    softness: Array  # the regularisation, which is added to its inverse

    def apply(self, form: Form, changes: Array) -> Array:
        pairs = zip(self.cones, form.cones(changes), strict=True)
        return joined([self.scalars * changes[: form.scalars], *(c.apply(u) for c, u in pairs)])


def inside(form: Form, at: Assessed) -> tuple[Array, Array]:
    """The slacks and the multipliers, with a harmless pair where there is no barrier."""
    pair = at.point.slacks, at.point.multipliers
    slacks, multipliers = (jnp.where(at.modes.barrier, u, ~form.is_tail) for u in pair)
    return slacks, multipliers


def stiffness_of(form: Form, at: Assessed, softening: Array) -> Stiffness:
    barrier, equality = at.modes
    # A bound touches the diagonal alone, where no stiffness is too large.
    softness = jnp.where(form.is_bound, th.BOUND_SOFTNESS * equality, softening)
    # Restoration must resolve the violation, also in a row whose terms dwarf it.
    finest = jnp.where(
        at.restores & form.is_limit, th.RESTORED_RANGE * at.sizes.variables[-1], jnp.inf
    )
    softness *= jnp.minimum(at.sizes.conditions, finest) / at.sizes.multipliers
    slacks, multipliers = inside(form, at)
    compliance = jnp.where(barrier, slacks / multipliers, jnp.where(equality, 0, jnp.inf))
    found = []
    parts = (slacks, multipliers, at.values, at.point.multipliers, barrier, equality, softness)
    for s, z, q, own, has_barrier, is_equality, soft in zip(*map(form.cones, parts), strict=True):
        axis, eigenvalues = cones.nesterov_todd(s, z)
        curvature = numerics.ratio(own[0], cones.length(q))
        across = curvature / (1 + soft[0] * jnp.abs(curvature))
        on_surface = jnp.stack([1 / soft[0], 0 * across, across])
        held = jnp.where(is_equality[1], 1 / soft[0], on_surface)
        eigenvalues = jnp.where(has_barrier[0], 1 / (1 / eigenvalues + soft[0]), held)
        found.append(cones.Spectral(jnp.where(has_barrier[0], axis, cones.axis_of(q)), eigenvalues))
    return Stiffness((1 / (compliance + softness))[: form.scalars], found, softness)


class Reduction(NamedTuple):
    sides: Array  # the stiffness of each, in two rows
    tilt: Array  # by which restoration's violation enters each constraint's reduced row
    squeeze: Array  # the stiffness of each constraint's two sides, one against the other
    shares: list[Array]  # by which each level follows its pieces
    axes: list[Array | None]  # of each block's cones
    totals: Array  # each level's own stiffness
    link_stiffness: Array
    factors: Array  # the stiffness of each reduced row
    diagonal: Array  # and of each variable

    def rows(self, form: Form, constraints: Array, pieces: list[Array]) -> tuple[Array, Array]:
        """The reduced rows but for the links, and how the levels follow. The last axis is kept."""
        rows, follows = [constraints], [constraints[:0]]
        for block, z, share, axis in zip(form.blocks, pieces, self.shares, self.axes, strict=True):
            follows.append(jnp.sum(share[..., None] * z, 0))
            if axis is None:  # centred first, since the stiffnesses differ too much to cancel
                rows.append(z[0] - z[1] if block.pieces == 2 else z - follows[-1])
            else:
                along = jnp.sum(axis[..., None] * z, 0)
                rows += [along, z - axis[..., None] * along]
        flat = [part.reshape(-1, constraints.shape[-1]) for part in rows]
        return jnp.concatenate(flat), jnp.concatenate(follows)


def reduction_of(form: Form, at: Assessed, stiffness: Stiffness, softening: Array) -> Reduction:
    sides, *blocks = form.parted(jnp.pad(stiffness.scalars, (0, form.conditions - form.scalars)))
    both, n, spectra = sides[0] + sides[1], form.size, iter(stiffness.cones)
    is_relaxed = at.restores & form.is_stated
    tilt = jnp.where(is_relaxed, numerics.ratio(sides[0] - sides[1], both)[n:], 0)
    squeeze = numerics.ratio(sides[0] * sides[1], both)[n:]
    shares, axes, totals, factors = [], list[Array | None](), [both[:0]], [both[n:]]
    for block, own in zip(form.blocks, blocks, strict=True):
        if block.is_norm:
            axis, (plus, minus, across) = next(spectra)
            total = (plus + minus) / 2
            shares.append(axis * (plus - minus) / (2 * total))
            factors += [plus * minus / total, jnp.broadcast_to(across, axis.shape)]
        else:
            total = jnp.sum(own, 0)
            shares.append(own / total)
            factors.append(own[0] * shares[-1][1] if block.pieces == 2 else own)
        axes.append(axis if block.is_norm else None)
        totals.append(total)
    softness = (at.sizes.variables / at.sizes.slopes)[form.nested] * softening
    links = 1 / (form.summed(1 / joined(totals)) + softness)
    diagonal = both[:n] + 4 * jnp.sum(jnp.where(is_relaxed, squeeze, 0)) * form.last
    parts = joined(totals), links, joined([*factors, links]), diagonal
    return Reduction(sides, tilt, squeeze, shares, axes, *parts)
