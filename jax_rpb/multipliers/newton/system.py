"""The Newton system of the optimality conditions: regularised, factored, and refined."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb.multipliers.linear.shifting import Shifting
from jax_rpb.multipliers.newton.augmented import Augmented
from jax_rpb.multipliers.newton.condensed import Condensed
from jax_rpb.multipliers.newton.conditions import Assessed, Residuals, curvature_factor
from jax_rpb.multipliers.newton.form import Form, Matrices, Point
from jax_rpb.multipliers.newton.stiffness import reduction_of, stiffness_of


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
    softness: Array  # of each condition
    factored: Condensed | Augmented
    added: Array  # to the Hessian's diagonal

    @classmethod
    def of(
        cls, form: Form, matrices: Matrices, at: Assessed, given: Regularisation, last_shift: Array
    ) -> "System":
        stiffness = stiffness_of(form, at, given.softness)
        left = reduction_of(form, at, stiffness, given.softness)
        diagonal = left.diagonal + given.proximity * at.sizes.slopes / at.sizes.variables
        # One energy for all, or a variable with no slope would need a shift that stops the rest.
        metric = jnp.mean(jnp.sqrt((at.sizes.slopes * at.radii)[:-1])) ** 2 / at.radii**2
        shifting = Shifting(diagonal + given.anchors, metric, given.damping, last_shift)
        pair: Any = matrices.jacobian, matrices.hessian * curvature_factor(form, at.restores)
        factored = (
            Condensed.of(form, at.restores, stiffness, left, pair, shifting)
            if matrices.indices is None
            else Augmented.of(form, at, left, pair, matrices.indices, shifting, given.proximity)
        )
        added = given.anchors + factored.shift * metric
        return cls(form, matrices, at, stiffness.softness, factored, added)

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
        more, missed = self.factored.regularised(left)
        drift = self.softness * more.multipliers + missed
        return Refined(jax.tree.map(jnp.add, step, more), drift)
