"""Derivatives through an Optimistix solve: ours at its end, and a refusal on every other way."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix as optx
from jax import Array

from jax_rpb.inexactness import AdapterNoise
from jax_rpb.program import internals
from jax_rpb.program.box import Bounds
from jax_rpb.solution import PyTree
from jax_rpb.solve.minimize import minimize

_IMPLICIT = (
    "OptimistixBundle cannot be differentiated with optx.ImplicitAdjoint, the default, which "
    "assumes a zero gradient at the solution and so is wrong at a kink or a bound. Pass "
    "adjoint=optx.RecursiveCheckpointAdjoint(), which gets a derivative that holds there, or use "
    "rpb.minimize, which has forward mode too. If you need no derivative, wrap y0, args and what "
    "the loss closes over in jax.lax.stop_gradient."
)
_UNFINISHED = (
    "The steps of OptimistixBundle have no derivative: only what its postprocess returns has one. "
    "Leave out optx.BestSoFarMinimiser, which skips that. The result is the best point anyway."
)


class Problem(NamedTuple):
    """All that a solution depends on."""

    fn: Any  # closure-converted, so that the arrays it closes over are leaves
    args: PyTree
    bounds: Bounds
    noise: AdapterNoise

    def loss(self, y: PyTree) -> tuple[Array, PyTree]:
        return self.fn(y, self.args)


def constant(tree: PyTree) -> PyTree:
    arrays, rest = eqx.partition(tree, eqx.is_inexact_array)
    return eqx.combine(jax.lax.stop_gradient(arrays), rest)


def refuse_implicit_adjoint() -> None:
    """That adjoint asks a solver nothing but to run again, so only the call stack shows it.

    Its rule is the one caller of `implicit_jvp` in that function's own module.
    """
    if internals.is_inside(optx.internal.implicit_jvp, called_by_its_module=True):
        raise NotImplementedError(_IMPLICIT)


@eqx.filter_custom_vjp
def unfinished(given: tuple[PyTree, Problem]) -> PyTree:
    """A step's outputs. As plain constants they would have a derivative of 0, which is wrong."""
    return given[0]


@unfinished.def_fwd
def _forward(perturbed: Any, given: tuple[PyTree, Problem]) -> tuple[PyTree, None]:
    return given[0], None


@unfinished.def_bwd
def _backward(_: None, cotangents: PyTree, perturbed: Any, given: tuple[PyTree, Problem]) -> Any:
    # By value, since a loop hands zeros to outputs that nothing reads.
    is_read = jnp.any(jnp.array([jnp.any(leaf != 0) for leaf in jax.tree.leaves(cotangents)]))
    zeros = jax.tree.map(jnp.zeros_like, eqx.filter(given, perturbed))
    return eqx.error_if(zeros, is_read, _UNFINISHED, on_error="raise")


@eqx.filter_custom_jvp
def finished(problem: Problem, outputs: tuple[PyTree, PyTree], success: Array) -> Any:
    """The last `(y, aux)`, with the derivative of a solve that starts there."""
    return outputs


@finished.def_jvp
def _tangents(primals: Any, dots: Any) -> Any:
    problem, outputs, success = primals

    def solve(problem: Problem) -> tuple[PyTree, PyTree]:
        solution = minimize(
            problem.loss, outputs[0], bounds=problem.bounds, noise=problem.noise, has_aux=True
        )
        return eqx.filter((solution.x, solution.aux), eqx.is_inexact_array)

    _, tangents = eqx.filter_jvp(solve, (problem,), (dots[0],))
    # That solve may well succeed where the caller's did not, but somewhere else.
    mark = jnp.where(success, 1, jnp.nan)
    tangents = jax.tree.map(lambda dot: mark.astype(dot.dtype) * dot, tangents)
    return finished(problem, outputs, success), tangents
