"""`explain`: what `minimize` would read from a problem, without solving it."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax

from jax_rpb.program import sharding
from jax_rpb.program.box import Bounds
from jax_rpb.program.convexity import Break
from jax_rpb.program.kinks import listing
from jax_rpb.program.kinks.obstacles import attempted
from jax_rpb.solution import PyTree, method_name
from jax_rpb.solve.constraints.statement import Constraint
from jax_rpb.solve.explanation import Explanation
from jax_rpb.solve.plan import settings_in
from jax_rpb.solve.request import Options, Request, requested


def _broken(found: Break) -> str:
    whose = "the loss" if found.constraint is None else f"constraints[{found.constraint}]"
    limit = {"convex": "an upper", "concave": "a lower"}[found.must_be]
    need = "" if found.constraint is None else f", as {limit} limit needs,"
    place = f"the {listing.name_of(found.node)} in {listing.location(found.node.origin)}"
    cause = "No rule keeps it so there, for these args"
    if found.is_quadratic:
        cause = f"That quadratic form is not {found.must_be}, or is too large to check"
    return (
        f"not proved. The proof that {whose} is {found.must_be}{need} breaks at {place}. {cause}."
    )


def _convexity(request: Request) -> tuple[bool, str]:
    proof, data = request.proof, (request.loss.parameters, request.settings.box)
    found = proof if isinstance(proof, str) else attempted(lambda: proof.first_break(*data))
    if isinstance(found, str):
        return False, f"not proved, since {found}."
    if found is None:
        return True, "yes, for these args. A solve that ends CONVERGED has a global minimum."
    return False, _broken(found)


def explain(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    bounds: Bounds | None = None,
    constraints: Constraint | Sequence[Constraint] = (),
    has_aux: bool = False,
) -> Explanation:
    """Say which kinks are read, whether the problem is convex, and which method would solve it.

    The arguments are those of `minimize`. It compiles no solver, and never evaluates the loss at x.

    >>> import jax.numpy as jnp, jax_rpb as rpb
    >>> found = rpb.explain(lambda x: jnp.abs(x - 1).sum(), jnp.zeros(3))
    >>> found.convex, found.method, [(kink.kind, kink.size, kink.unread) for kink in found.kinks]
    (True, 'Adaptive', [('abs', 3, None)])
    """
    options = Options(bounds=bounds, constraints=constraints, has_aux=has_aux)
    request = requested(fun, x0, args, options, as_written=True)
    data = request.loss.parameters, request.settings.box
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(data)):
        raise TypeError("explain needs the data's values. Call it outside jit, vmap and grad.")
    oracle = request.loss.program.oracle
    with sharding.automatic_types(data):
        kinks, failure = listing.kinks_of(oracle)
    codes = (settings.method_code for settings in settings_in(request.inputs.plan))
    first, *others = (method_name(code) for code, _ in itertools.groupby(codes))
    plan = f"{first}, since {request.reason}."
    plan += f" What that cannot finish goes on to {', then '.join(others)}." if others else ""
    return Explanation(tuple(kinks), *_convexity(request), first, plan, failure)
