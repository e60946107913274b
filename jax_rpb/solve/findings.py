"""Add to a solution what the loss's program has shown: convexity, and kinks that were not read."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_rpb.bundle.classic import Classic
from jax_rpb.program.box import Box
from jax_rpb.program.convexity import Proof
from jax_rpb.program.kinks.obstacles import attempted
from jax_rpb.program.oracle import Oracle, Parameters
from jax_rpb.solution import Finding, Solution
from jax_rpb.solve.loops import jobs
from jax_rpb.solve.request import Request


def _holds(_: Oracle, parameters: Parameters, box: Box | None, proof: Proof) -> Array:
    return proof.holds(parameters, box)


@jax.jit
def _like(status: Array, is_convex: Array, others: Array) -> Array:
    """Placed and batched as the status is."""
    return 0 * status + others + jnp.where(is_convex, jnp.int32(Finding.CONVEX), 0)


def with_findings(solution: Solution, request: Request) -> Solution:
    # The paper's stopping test proves nothing of a point.
    proof = None if isinstance(request.settings.method, Classic) else request.proof
    is_convex = isinstance(proof, Proof) and proof.outcome
    if is_convex is None:
        given = request.loss.parameters, request.settings.box
        parameters, box = given if request.is_plain else jax.lax.stop_gradient(given)
        loss, job = (
            request.loss._replace(parameters=parameters),
            jobs.Job(_holds, proof, name="prove"),
        )
        checked = attempted(lambda: jobs.call(job, loss, box))  # `explain` says why it failed
        is_convex = not isinstance(checked, str) and checked
    others = np.int32(Finding.UNREAD * request.has_unread_kinks)
    return dataclasses.replace(solution, _findings=_like(solution.status, is_convex, others))
