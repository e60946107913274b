"""A first answer to the dual from jaxopt's box-QP solvers."""

import warnings

import jax.numpy as jnp
from jax import Array

from jax_rpb.bundle.qp.dual import Dual

with warnings.catch_warnings():
    # jaxopt announces on import that it is unmaintained, which our users can do nothing about.
    warnings.filterwarnings("ignore", "JAXopt is no longer maintained", DeprecationWarning)
    import jaxopt

# More iterations of either solver cost more than the pivots that they save the finish.
OSQP_ITERATIONS = 25


def coordinate_descent(dual: Dual, start: Array) -> Array:
    """One sweep of `BoxCDQP`, which knows only bounds: sum(a) = 1 is an augmented Lagrangian term.

    The term also keeps the diagonal positive; `BoxCDQP` skips a coordinate where it is zero.
    """
    multiplier = start @ dual.gradient(start)
    objective = (dual.quadratic + 1, dual.linear - multiplier - 1)
    bounds = (jnp.zeros_like(start), dual.live.astype(start.dtype))
    solver = jaxopt.BoxCDQP(jit=False, implicit_diff=False)
    return solver.update(start, solver.init_state(start), objective, bounds).params


def operator_splitting(dual: Dual, start: Array) -> Array:
    """`BoxOSQP` on variables scaled to a unit diagonal, without which it diverges."""
    scale = 1 / jnp.sqrt(dual.lengths**2 + 1)
    one = jnp.ones(1, start.dtype)
    problem = (
        (dual.quadratic * jnp.outer(scale, scale), dual.linear * scale),
        jnp.concatenate([jnp.eye(start.size, dtype=start.dtype), scale[None]]),
        (jnp.concatenate([0 * scale, one]), jnp.concatenate([dual.live / scale, one])),
    )
    solver = jaxopt.BoxOSQP(
        maxiter=OSQP_ITERATIONS,
        tol=0.0,
        eq_qp_solve="lu",
        check_primal_dual_infeasability=False,
        implicit_diff=False,
        unroll=False,
    )
    answer = solver.run(solver.init_params(start / scale, *problem), *problem).params
    return answer.primal[1][:-1].astype(start.dtype) * scale  # z, which lies inside the box


ROUTES = {"box_cd": coordinate_descent, "box_osqp": operator_splitting}
