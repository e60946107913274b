"""The Newton system as one dense matrix in the variables, with all multipliers eliminated."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_rpb.multipliers.linear import dense
from jax_rpb.multipliers.linear.shifting import Shifting
from jax_rpb.multipliers.newton.conditions import Residuals
from jax_rpb.multipliers.newton.form import Form, Point, joined
from jax_rpb.multipliers.newton.stiffness import Reduction, Stiffness


class Rows(NamedTuple):
    """The Jacobians of the reduced rows, and of the links alone."""

    reduced: Array
    links: Array

    @classmethod
    def of(cls, form: Form, left: Reduction, jacobian: Array) -> "Rows":
        constraints, *pieces = form.parted_rows(jacobian)
        rows, follows = left.rows(form, constraints + left.tilt[:, None] * form.last, pieces)
        links = form.summed(follows) - jnp.eye(form.links, form.size, form.nested.start)
        return cls(jnp.concatenate([rows, links]), links)

    def matrix(self, left: Reduction, hessian: Array) -> Array:
        """But for the diagonal of `left`."""
        return hessian + (self.reduced.T * left.factors) @ self.reduced


@dataclass(frozen=True)
class Condensed:
    form: Form
    restores: Array
    stiffness: Stiffness
    left: Reduction
    jacobian: Array
    links: Array
    factor: dense.Factor

    @classmethod
    def of(
        cls,
        form: Form,
        restores: Array,
        stiffness: Stiffness,
        left: Reduction,
        matrices: tuple[Array, Array],
        shifting: Shifting,
    ) -> "Condensed":
        """`matrices` are the Jacobian and the Hessian."""
        rows = Rows.of(form, left, matrices[0])
        factor = dense.factored(rows.matrix(left, matrices[1]), shifting)
        return cls(form, restores, stiffness, left, matrices[0], rows.links, factor)

    @property
    def shift(self) -> Array:
        return self.factor.shift

    def response(self, force: Array) -> Array:
        """Of the variables, to a force on them alone."""
        return self.factor.solve(force)

    def regularised(self, given: Residuals) -> tuple[Point, float]:
        """The step that removes these residuals, but for the regularisation. It misses nothing."""
        form, left, restores = self.form, self.left, self.restores
        forces = self.stiffness.apply(form, given.conditions)
        on_variables, on_rows, on_levels = form.backward(forces, restores)
        unbalanced = given.levels + on_levels
        passed = [s * u for s, u in zip(left.shares, form.parted_groups(unbalanced), strict=True)]
        on_rows += joined([jnp.zeros(form.constraints, forces.dtype), *passed])
        own = -unbalanced / left.totals
        gaps = given.links + form.summed(own)
        target = given.variables + on_variables + on_rows @ self.jacobian
        variables = -self.factor.solve(target + (left.link_stiffness * gaps) @ self.links)
        weights = left.link_stiffness * (self.links @ variables + gaps)
        rows = self.jacobian @ variables
        constraints, *pieces = form.parted_rows(rows)
        followed = [share * z for share, z in zip(left.shares, pieces, strict=True)]
        levels = own + form.reduced(jnp.sum, [constraints, *followed])
        levels -= form.repeated(weights) / left.totals
        changes = form.forward(variables, rows, levels, restores)
        multipliers = forces + self.stiffness.apply(form, changes)
        return Point(variables, levels, changes, multipliers, weights), 0.0
