"""The standard form that Newton's method solves, and the maps between its vectors.

The *variables* are those of the epigraph form, and last the violation that restoration minimises.
The *rows* are the constraints' values, and then the kinks' pieces. The constraints are those that
the caller *stated*, and then the defects of lifted values. Each *condition* says that a linear
function of the variables, the rows and the levels is at most 0. In order, they are:

- the sides: the lower limits of the variables and the constraints, and then the upper;
- for a maximum, each piece less the level;
- for a norm, minus the level and then the pieces. Together they lie in minus a second-order cone.
"""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_rpb.multipliers.linear.matrices import Matrix
from jax_rpb.multipliers.newton import thresholds as th
from jax_rpb.program.kinks.epigraph import Block, Run


class Point(NamedTuple):
    """Or a step from one."""

    variables: Array
    levels: Array
    slacks: Array  # of the conditions
    multipliers: Array
    weights: Array  # the multipliers of the links


class Modes(NamedTuple):
    """How each condition is treated. One that is neither is left out.

    A cone that is an equality in its first entry alone is held on its surface, away from its apex.
    """

    barrier: Array
    equality: Array


class Question(NamedTuple):
    """Where a model is wanted. At a start, x gives the other variables their values."""

    variables: Array
    multipliers: Array
    restores: Array
    is_start: Array


class Matrices(NamedTuple):
    jacobian: Matrix  # of the rows
    hessian: Matrix  # of the Lagrangian
    abs_jacobian: Matrix
    abs_hessian: Matrix
    indices: Any  # with which sparse ones are factored. None for dense ones


class Model(NamedTuple):
    """The problem at a point."""

    variables: Array
    value: Array  # with levels of 0
    gradient: Array
    weights: Array  # the gradient by the levels
    rows: Array
    matrices: Matrices
    limits: Array  # minus the lower and then the upper, of the sides
    true_value: Array | None  # with each kink at its true value, if x is not all the variables
    true_constraints: Array | None

    def completed(self, fixed: "Model") -> "Model":
        """With those of `fixed` in place of its parts that are None."""
        return jax.tree.map(
            lambda own, other: other if own is None else own,
            self,
            fixed,
            is_leaf=lambda a: a is None,
        )


def cut(vector: Array, shapes: list[tuple[int, ...]]) -> list[Array]:
    """Along its first axis."""
    ends = [0, *itertools.accumulate(int(np.prod(shape)) for shape in shapes)]
    spans = zip(ends, ends[1:], shapes, strict=False)
    return [vector[start:end].reshape(*shape, *vector.shape[1:]) for start, end, shape in spans]


def joined(parts: list[Array]) -> Array:
    return jnp.concatenate([part.ravel() for part in parts])


@dataclass(frozen=True)
class Form:
    """Its maxima come before its norms."""

    unknowns: int  # the entries of x
    size: int  # the variables
    constraints: int
    stated: int
    blocks: tuple[Block, ...]
    links: int
    runs: tuple[Run, ...]  # of the groups
    rows_are_affine: bool
    is_quadratic: bool  # they are, and the loss is quadratic
    is_in_doubt: bool  # its derivatives may not be those of its values
    eps: float  # of the caller's numbers

    @property
    def feasibility(self) -> float:
        """The relative violation that counts as none."""
        return max(th.EXACT, self.eps)

    @property
    def is_coarse(self) -> bool:
        """Whether the rounding of the caller's numbers exceeds the method's own tolerances."""
        return self.eps > th.EXACT

    def slope_rounding(self, restores: Array) -> Array:
        """The relative slope that counts as none, beyond the usual.

        Rows that contradict one another are not quite parallel once rounded, and meet far away.
        """
        return jnp.where(restores, th.ROUNDED_SLOPE * self.eps, 0)

    @property
    def sides(self) -> int:
        return 2 * (self.size + self.constraints)

    @property
    def rows(self) -> int:
        return self.constraints + sum(block.pieces * block.groups for block in self.blocks)

    @property
    def groups(self) -> int:
        return sum(block.groups for block in self.blocks)

    @functools.cached_property
    def link_of_group(self) -> np.ndarray:
        """For a group with no link, it is the number of links."""
        found = (
            np.full(run.length, self.links)
            if run.first is None
            else run.first + np.arange(run.length)
            for run in self.runs
        )
        tiled = (np.tile(links, run.repeats) for links, run in zip(found, self.runs, strict=True))
        return np.concatenate([[], *tiled]).astype(np.int32)

    @property
    def norms(self) -> list[Block]:
        return [block for block in self.blocks if block.is_norm]

    @property
    def conditions(self) -> int:
        return self.sides + sum((b.pieces + b.is_norm) * b.groups for b in self.blocks)

    @property
    def scalars(self) -> int:
        """The conditions that are no part of a cone."""
        return self.conditions - sum((b.pieces + 1) * b.groups for b in self.norms)

    @property
    def nested(self) -> slice:
        """The variables that links tie to levels."""
        return slice(self.size - 1 - self.links, self.size - 1)

    @property
    def defects(self) -> int:
        """How many of the constraints tie the lifted states."""
        return self.constraints - self.stated

    @functools.cached_property
    def is_stated(self) -> np.ndarray:
        """Among the constraints. Only these are relaxed in restoration."""
        return np.arange(self.constraints) < self.stated

    def _sides_where(self, variables: bool, stated: bool, kinks: bool = False) -> np.ndarray:
        side = np.append(np.full(self.size, variables), stated & self.is_stated)
        return np.concatenate([side, side, np.full(self.conditions - self.sides, kinks)])

    @functools.cached_property
    def is_bound(self) -> np.ndarray:
        return self._sides_where(True, False)

    @functools.cached_property
    def is_limit(self) -> np.ndarray:
        """Of a stated constraint."""
        return self._sides_where(False, True)

    @functools.cached_property
    def is_kink(self) -> np.ndarray:
        return self._sides_where(False, False, True)

    @functools.cached_property
    def is_tail(self) -> np.ndarray:
        """An entry of a cone, other than its first."""
        cones = [np.arange((b.pieces + 1) * b.groups) >= b.groups for b in self.norms]
        return np.concatenate([np.zeros(self.scalars, bool), *cones])

    def parted(self, conditions: Array) -> list[Array]:
        """The sides as two rows, and then each block with a column for each group."""
        shapes = [(block.pieces + block.is_norm, block.groups) for block in self.blocks]
        return cut(conditions, [(2, self.sides // 2), *shapes])

    def cones(self, conditions: Array) -> list[Array]:
        return cut(conditions[self.scalars :], [(b.pieces + 1, b.groups) for b in self.norms])

    def parted_rows(self, rows: Array) -> list[Array]:
        return cut(rows, [(self.constraints,), *((b.pieces, b.groups) for b in self.blocks)])

    def parted_groups(self, groups: Array) -> list[Array]:
        return cut(groups, [(block.groups,) for block in self.blocks])

    def forward(self, variables: Array, rows: Array, levels: Array, restores: Array) -> Array:
        """The linear part of the conditions."""
        constraints, *pieces = self.parted_rows(rows)
        room = jnp.where(restores & self.is_stated, variables[-1], 0)
        parts = [-variables, -constraints - room, variables, constraints - room]
        for block, z, t in zip(self.blocks, pieces, self.parted_groups(levels), strict=True):
            parts += [-t, z] if block.is_norm else [z - t]
        return joined(parts)

    def backward(self, conditions: Array, restores: Array) -> tuple[Array, Array, Array]:
        """The transpose of `forward`."""
        sides, *blocks = self.parted(conditions)
        net, stated = sides[1] - sides[0], sides[:, self.size : self.size + self.stated]
        room = jnp.where(restores, jnp.sum(stated), 0)
        pairs = list(zip(self.blocks, blocks, strict=True))
        rows = [part[1:] if block.is_norm else part for block, part in pairs]
        levels = [part[0] if block.is_norm else jnp.sum(part, 0) for block, part in pairs]
        variables = net[: self.size] - room * self.last
        return variables, joined([net[self.size :], *rows]), -joined([net[:0], *levels])

    @functools.cached_property
    def last(self) -> np.ndarray:
        """Marks the violation among the variables."""
        return np.arange(self.size) == self.size - 1

    def spread(self, sides: Array, groups: Array) -> Array:
        """For each condition, the entry of its variable or constraint, or of its group."""
        pairs = zip(self.blocks, self.parted_groups(groups), strict=True)
        blocks = [jnp.broadcast_to(g, (b.pieces + b.is_norm, b.groups)) for b, g in pairs]
        return joined([sides, sides, *blocks])

    def of_groups(self, groups: Array) -> Array:
        """For each condition, the entry of its group, or 0."""
        return self.spread(jnp.zeros(self.sides // 2, groups.dtype), groups)

    def reduced(self, reduce: Callable[..., Array], blocks: list[Array]) -> Array:
        """One number for each group, from all but the first of `parted` or `parted_rows`."""
        return joined([blocks[0].ravel()[:0], *(reduce(block, 0) for block in blocks[1:])])

    def largest(self, conditions: Array) -> Array:
        """In each group."""
        return self.reduced(jnp.max, self.parted(conditions))

    def totals(self, conditions: Array) -> Array:
        """Of multipliers, each group's weight."""
        return -self.backward(conditions, jnp.zeros((), bool))[2]

    def widest(self, variables: Array, rows: Array) -> Array:
        """For each condition, the entry of its variable or constraint, or its group's largest."""
        parts = self.parted_rows(rows)
        return self.spread(jnp.concatenate([variables, parts[0]]), self.reduced(jnp.max, parts))

    def of_variables(self, limits: Array) -> Array:
        """The variables' limits: a row for the lower sides, and one for the upper."""
        return limits.reshape(2, -1)[:, : self.size]

    def of_constraints(self, limits: Array) -> Array:
        """The constraints' limits, in the same two rows."""
        return limits.reshape(2, -1)[:, self.size :]

    def is_pinned(self, limits: Array, restores: Array) -> Array:
        """The sides that make an equality. Restoration lets a constraint's two part."""
        lower, upper = limits.reshape(2, -1)
        found = self.spread(-lower == upper, jnp.zeros(self.groups, bool))
        return found & ~(restores & self.is_limit)

    def summed(self, groups: Array) -> Array:
        """Along the first axis, for each link."""
        if not self.links:
            return groups[:0]
        return jax.ops.segment_sum(groups, self.link_of_group, self.links + 1)[:-1]

    def repeated(self, links: Array) -> Array:
        """The transpose of `summed`."""
        if not self.links:
            return jnp.zeros(self.groups, links.dtype)
        return jnp.concatenate([links, jnp.zeros(1, links.dtype)])[self.link_of_group]

    def at_nested(self, links: Array) -> Array:
        """As long as the variables."""
        return jnp.pad(links, (self.nested.start, 1))
