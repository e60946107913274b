"""The Newton system of the optimality conditions, reduced to one matrix in the variables.

Each condition's multiplier moves by its stiffness times its own change. A barrier's stiffness is
the multiplier over the slack; an equality's is large, and refinement makes it as good as infinite.
The multipliers and the levels are then eliminated, group by group.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.multipliers.linear import dense
from jax_rpb.multipliers.newton import cones
from jax_rpb.multipliers.newton import thresholds as th
from jax_rpb.multipliers.newton.conditions import Assessed, Residuals, curvature_factor
from jax_rpb.multipliers.newton.form import Form, Matrices, Point, joined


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


class Reduced(NamedTuple):
    """What is left of the system once the multipliers and the levels are eliminated."""

    shares: list[Array]  # by which each level follows its pieces
    totals: Array  # each level's own stiffness
    links: Array  # their Jacobian, once the levels follow
    link_stiffness: Array
    rows: Array
    factors: Array
    diagonal: Array

    def matrix(self, hessian: Array) -> Array:
        """But for the `diagonal`."""
        return hessian + (self.rows.T * self.factors) @ self.rows


def reduced(
    form: Form, matrices: Matrices, at: Assessed, stiffness: Stiffness, softening: Array
) -> Reduced:
    scalars = jnp.pad(stiffness.scalars, (0, form.conditions - form.scalars))
    (lower, upper), *blocks = form.parted(scalars)
    constraints, *pieces = form.parted_rows(matrices.jacobian)
    both, n, spectra = lower + upper, form.size, iter(stiffness.cones)
    tilt = jnp.where(at.restores, numerics.ratio(lower - upper, both), 0)[n:]
    room = jnp.where(at.restores, 4 * jnp.sum(numerics.ratio(lower * upper, both)[n:]), 0)
    rows, factors = [constraints + tilt[:, None] * form.last], [both[n:]]
    shares, totals, follows = [], [both[:0]], [constraints[:0]]
    for block, own, z in zip(form.blocks, blocks, pieces, strict=True):
        if block.is_norm:
            axis, (plus, minus, across) = next(spectra)
            along, total = jnp.sum(axis[..., None] * z, 0), (plus + minus) / 2
            share = axis * (plus - minus) / (2 * total)
            rows += [along, z - axis[..., None] * along]
            factors += [plus * minus / total, jnp.broadcast_to(across, axis.shape)]
        else:
            total = jnp.sum(own, 0)
            share = own / total
        follows.append(jnp.sum(share[..., None] * z, 0))
        if not block.is_norm:  # centred first, since the stiffnesses differ too much to cancel
            rows.append(z[0] - z[1] if block.pieces == 2 else z - follows[-1])
            factors.append(own[0] * share[1] if block.pieces == 2 else own)
        shares.append(share)
        totals.append(total)

    links = form.summed(jnp.concatenate(follows)) - jnp.eye(form.links, n, form.nested.start)
    softness = (at.sizes.variables / at.sizes.slopes)[form.nested] * softening
    link_stiffness = 1 / (form.summed(1 / joined(totals)) + softness)
    tall = jnp.concatenate([*(part.reshape(-1, n) for part in rows), links])
    diagonal = both[:n] + room * form.last
    return Reduced(
        shares,
        joined(totals),
        links,
        link_stiffness,
        tall,
        joined([*factors, link_stiffness]),
        diagonal,
    )


class Refined(NamedTuple):
    """A step. Its `slacks` are the changes in the conditions' values."""

    step: Point
    drift: Array  # by which regularisation has let each condition miss its aim


class Regularisation(NamedTuple):
    """Refinement takes out the first two. The others shorten the step."""

    softness: Array  # of the conditions
    proximity: Array | float  # of the variables
    damping: Array  # the least shift
    anchors: Array | float  # a curvature for each variable


@dataclass(frozen=True)
class System:
    form: Form
    matrices: Matrices
    at: Assessed
    stiffness: Stiffness
    reduced: Reduced
    factor: dense.Factor
    added: Array  # to the Hessian's diagonal

    @classmethod
    def of(
        cls, form: Form, matrices: Matrices, at: Assessed, given: Regularisation, last_shift: Array
    ) -> "System":
        stiffness = stiffness_of(form, at, given.softness)
        left = reduced(form, matrices, at, stiffness, given.softness)
        matrix = left.matrix(curvature_factor(form, at.restores) * matrices.hessian)
        diagonal = left.diagonal + given.proximity * at.sizes.slopes / at.sizes.variables
        # One energy for all, or a variable with no slope would need a shift that stops the rest.
        metric = jnp.mean(jnp.sqrt((at.sizes.slopes * at.radii)[:-1])) ** 2 / at.radii**2
        factor = dense.factored(matrix, diagonal + given.anchors, metric, given.damping, last_shift)
        return cls(
            form, matrices, at, stiffness, left, factor, given.anchors + factor.shift * metric
        )

    def _regularised(self, given: Residuals) -> Point:
        """The step that removes these residuals, but for the regularisation."""
        form, left, restores = self.form, self.reduced, self.at.restores
        forces = self.stiffness.apply(form, given.conditions)
        on_variables, on_rows, on_levels = form.backward(forces, restores)
        unbalanced = given.levels + on_levels
        passed = [s * u for s, u in zip(left.shares, form.parted_groups(unbalanced), strict=True)]
        on_rows += joined([jnp.zeros(form.constraints, forces.dtype), *passed])
        own = -unbalanced / left.totals
        gaps = given.links + form.summed(own)
        target = given.variables + on_variables + on_rows @ self.matrices.jacobian
        variables = -self.factor.solve(target + (left.link_stiffness * gaps) @ left.links)
        weights = left.link_stiffness * (left.links @ variables + gaps)
        rows = self.matrices.jacobian @ variables
        constraints, *pieces = form.parted_rows(rows)
        followed = [share * z for share, z in zip(left.shares, pieces, strict=True)]
        levels = own + form.reduced(jnp.sum, [constraints, *followed])
        levels -= form.repeated(weights) / left.totals
        changes = form.forward(variables, rows, levels, restores)
        multipliers = forces + self.stiffness.apply(form, changes)
        return Point(variables, levels, changes, multipliers, weights)

    def no_step(self) -> Refined:
        step = jax.tree.map(jnp.zeros_like, self.at.point)
        return Refined(step, step.slacks)

    def refined(self, last: Refined, given: Residuals) -> Refined:
        """One round of iterative refinement. `given.conditions` is the change since the last."""
        form, step = self.form, last.step
        on_variables, on_rows, on_levels = form.backward(step.multipliers, self.at.restores)
        curved = curvature_factor(form, self.at.restores) * (self.matrices.hessian @ step.variables)
        curved += self.added * step.variables
        slopes = curved + on_variables + on_rows @ self.matrices.jacobian
        left = Residuals(
            given.variables + slopes - form.at_nested(step.weights),
            given.levels + on_levels + form.repeated(step.weights),
            given.links + form.summed(step.levels) - step.variables[form.nested],
            given.conditions + last.drift,
        )
        more = self._regularised(left)
        drift = self.stiffness.softness * more.multipliers
        return Refined(jax.tree.map(jnp.add, step, more), drift)
