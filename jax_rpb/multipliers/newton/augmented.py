"""The Newton system as a sparse quasidefinite matrix, in which the reduced rows keep multipliers.

So a dense row costs one entry for each variable, and the conditioning is not squared. Centring the
pieces of a large group would fill their rows, so it has one more unknown instead, its *centre*.
The unknowns are the variables, the centres, and the multipliers over the roots of their stiffness.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jax_rpb import numerics
from jax_rpb.multipliers.linear.matrices import Sparse, taken
from jax_rpb.multipliers.linear.shifting import Shifting
from jax_rpb.multipliers.linear.sparse import Elimination, Factor
from jax_rpb.multipliers.newton.conditions import Assessed, Residuals
from jax_rpb.multipliers.newton.form import Form, Point, cut, joined
from jax_rpb.multipliers.newton.stiffness import Reduction
from jax_rpb.program.kinks.epigraph import Block
from jax_rpb.program.sparsity import Pattern


def _is_pair(block: Block) -> bool:
    return block.pieces == 2 and not block.is_norm


def _centres(form: Form) -> int:
    return sum(block.groups for block in form.blocks if not _is_pair(block))


def _parted(form: Form, reduced: Any) -> list[Any]:
    """The constraints' rows, each block's with a column for each group, and the links'."""
    shapes = [(1 if _is_pair(b) else b.pieces + b.is_norm, b.groups) for b in form.blocks]
    return cut(reduced, [(form.constraints,), *shapes, (form.links,)])


class Layout(NamedTuple):
    """How the matrix is made. A *term* adds a multiple of a Jacobian's row to a reduced row."""

    targets: Array  # of each term, its reduced row
    linked: Array  # the pieces that have a term in a link
    terms: Array  # for each entry that they make, its term
    sources: Array  # and its entry of the Jacobian


class Entries(NamedTuple):
    layout: Layout
    graph: sparse.coo_array  # the places of those that `_values` gives, in their order


def entries_of(form: Form, jacobian: Pattern, hessian: Pattern) -> Entries:
    start = form.size + _centres(form)
    count = form.rows + form.links + sum(b.groups * (b.is_norm - _is_pair(b)) for b in form.blocks)
    constraints, *blocks, links = _parted(form, np.arange(count))
    stated, *pieces = form.parted_rows(np.arange(form.rows))  # type: ignore[arg-type]
    terms: list[Any] = [(constraints, stated)]
    # A reduced row also reads the violation, its centre, or its link's variable.
    others = [
        (constraints[form.is_stated], form.size - 1),
        (links, np.arange(form.size)[form.nested]),
    ]
    first_centre = form.size
    for block, own, z in zip(form.blocks, blocks, pieces, strict=True):
        terms += [(own[0], z), (own[1:], z)] if block.is_norm else [(own, z)]
        if not _is_pair(block):
            others.append((own[block.is_norm :], first_centre + np.arange(block.groups)))
            first_centre += block.groups
    pairs = zip(form.parted_groups(form.link_of_group), pieces, strict=True)  # type: ignore[arg-type]
    link_of_piece = np.concatenate([links[:0], *(np.tile(own, len(z)) for own, z in pairs)])
    linked = np.flatnonzero(link_of_piece < form.links)
    terms.append((links[link_of_piece[linked]], form.constraints + linked))

    def listed(pairs: list[Any]) -> np.ndarray:
        return np.hstack([np.reshape(np.broadcast_arrays(*pair), (2, -1)) for pair in pairs])

    (targets, rows), (own_rows, own_columns) = listed(terms), listed(others)
    numbered = sparse.csr_array(jacobian, dtype=np.int64)
    numbered.data = np.arange(jacobian.nnz)
    made, curved = numbered[rows].tocoo(), hessian.tocoo()
    rows = np.concatenate([curved.row, start + targets[made.row], start + own_rows])
    places = rows, np.concatenate([curved.col, made.col, own_columns])
    layout = Layout._make(part.astype(np.int32) for part in (targets, linked, made.row, made.data))
    graph = sparse.coo_array((np.ones(len(rows), bool), places), (start + count,) * 2)
    return Entries(layout, graph)


def _values(
    form: Form, left: Reduction, roots: Array, layout: Layout, jacobian: Sparse, hessian: Sparse
) -> Array:
    constraints, *blocks, links = _parted(form, roots)
    multiples = [jnp.ones_like(constraints)]
    others = [(constraints * left.tilt)[: form.stated], -links]
    for block, own, axis in zip(form.blocks, blocks, left.axes, strict=True):
        ones = jnp.ones((block.pieces, block.groups))
        if _is_pair(block):
            multiples.append(ones * np.array([[1], [-1]]))
        else:
            multiples += [ones] if axis is None else [axis, ones]
            others.append(-own if axis is None else -own[1:] * axis)
    if form.links:
        multiples.append(taken(joined(left.shares), layout.linked))
    scaled = joined(multiples) * taken(roots, layout.targets)
    made = taken(scaled, layout.terms) * taken(jacobian.values, layout.sources)
    curved = jnp.where(hessian.rows == hessian.columns, 1, 0.5) * hessian.values
    return joined([curved, made, *others])


@dataclass(frozen=True)
class Augmented:
    form: Form
    restores: Array
    left: Reduction
    jacobian: Sparse
    roots: Array
    elimination: Elimination
    factor: Factor
    shift: Array

    @classmethod
    def of(
        cls,
        form: Form,
        at: Assessed,
        left: Reduction,
        matrices: tuple[Sparse, Sparse],
        indices: tuple[Layout, Elimination],
        shifting: Shifting,
        proximity: Array | float,
    ) -> "Augmented":
        """`matrices` are the Jacobian and the Hessian. The `proximity` is for the centres."""
        (layout, elimination), roots = indices, jnp.sqrt(jnp.abs(left.factors))
        assembled = elimination.assembled(_values(form, left, roots, layout, *matrices))
        signs = jnp.where(left.factors < 0, -1.0, 1.0)
        usual = form.parted_groups(at.sizes.weights / form.largest(at.sizes.conditions))
        triples = zip(form.blocks, _parted(form, signs)[1:], usual, strict=False)
        centres = [proximity * own[-1] * sizes for b, own, sizes in triples if not _is_pair(b)]
        others = joined([*centres, -signs])
        signs = jnp.pad(jnp.sign(others), (form.size, 0), constant_values=1)

        def attempt(shift: Array) -> Factor:
            diagonal = joined([shifting.diagonal + shift * shifting.metric, others])
            return elimination.factored(assembled, diagonal, signs)

        failure = elimination.no_factor(roots.dtype)
        found = shifting.searched(attempt, lambda factor: factor.has_inertia_of(signs), failure)
        return cls(form, at.restores, left, matrices[0], roots, elimination, *found)

    def _solved(self, force: Array, residuals: Array) -> tuple[Array, Array]:
        """The variables, and the multipliers of the reduced rows."""
        target = joined([force, jnp.zeros(_centres(self.form)), -self.roots * residuals])
        found = self.elimination.solve(self.factor, target)
        return found[: len(force)], self.roots * found[len(found) - len(residuals) :]

    def response(self, force: Array) -> Array:
        """Of the variables, to a force on them alone."""
        return self._solved(force, jnp.zeros_like(self.roots))[0]

    def _reduced(self, conditions: Array) -> tuple[Array, Array, Array]:
        """The reduced rows but for the links, the levels, and the forces between two sides."""
        form, left = self.form, self.left
        sides, *blocks = form.parted(conditions)
        (lower, upper), stiffness = sides[:, form.size :], left.sides[:, form.size :]
        net = numerics.ratio(stiffness[1] * upper - stiffness[0] * lower, stiffness.sum(0))
        pairs = list(zip(form.blocks, blocks, strict=True))
        rows, follows = left.rows(form, net[:, None], [q[b.is_norm :, :, None] for b, q in pairs])
        heads = joined([net[:0], *(q[0] * b.is_norm for b, q in pairs)])
        return rows[:, 0], follows[:, 0] + heads, left.squeeze * (lower + upper)

    def _spread(self, multipliers: Array, misses: Array) -> tuple[list[Array], list[Array]]:
        """From the reduced rows to the kinks' conditions, where no level feels a force."""
        found, missed = [], []
        blocks = (_parted(self.form, reduced)[1:-1] for reduced in (multipliers, misses))
        parts = zip(self.form.blocks, self.left.shares, self.left.axes, *blocks, strict=True)
        for block, share, axis, own, miss in parts:
            if _is_pair(block):
                own, miss = jnp.concatenate([own, -own]), jnp.stack([share[1], -share[0]]) * miss
            elif axis is not None:
                own, miss = (u[1:] + axis * (u[0] - jnp.sum(axis * u[1:], 0)) for u in (own, miss))
                miss = jnp.concatenate([-jnp.sum(share * miss, 0)[None], miss])
            found.append(own)
            missed.append(miss)
        return found, missed

    def regularised(self, given: Residuals) -> tuple[Point, Array]:
        """The step that removes these residuals, but for the regularisation.

        And by how much the rounding of the factor has let each condition miss its aim.
        """
        form, left, n = self.form, self.left, self.form.size
        rows, follows, squeezed = self._reduced(given.conditions)
        gaps = given.links + form.summed(follows - given.levels / left.totals)
        bounds = (left.sides * form.parted(given.conditions)[0])[:, :n]
        room = 2 * jnp.sum(jnp.where(self.restores & form.is_stated, squeezed, 0))
        force = room * form.last - given.variables - bounds[1] + bounds[0]
        if form.groups:
            passed = map(jnp.multiply, left.shares, form.parted_groups(given.levels))
            force -= joined([jnp.zeros(form.constraints), *passed]) @ self.jacobian
        variables, multipliers = self._solved(force, joined([rows, gaps]))

        net, *_, weights = _parted(form, multipliers)
        moves, on_levels = self.jacobian @ variables, given.levels + form.repeated(weights)
        reached = given.conditions + form.forward(variables, moves, 0 * follows, self.restores)
        rows, follows, squeezed = self._reduced(reached)
        levels = follows - on_levels / left.totals
        misses = jnp.pad(rows, (0, form.links)) - multipliers / left.factors
        misses = jnp.where(left.factors == 0, 0, misses)
        kinks, missed = self._spread(multipliers, misses)

        signs, stiffness = np.array([[-1], [1]]), left.sides[:, n:]
        limits = signs * net * numerics.ratio(stiffness, stiffness.sum(0)) + squeezed
        found = [jnp.concatenate([(left.sides * form.parted(reached)[0])[:, :n], limits], 1)]
        parts = zip(form.blocks, kinks, left.shares, form.parted_groups(on_levels), strict=True)
        for block, own, share, weight in parts:
            found += [weight] * block.is_norm + [own + share * weight]
        sides = jnp.pad(signs * misses[: form.constraints] * (stiffness > 0), ((0, 0), (n, 0)))
        changes = form.forward(variables, moves, levels, self.restores)
        return Point(variables, levels, changes, joined(found), weights), joined([sides, *missed])
