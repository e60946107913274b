"""A call of `minimize` or `explain`: checked, with its loss traced and its plan chosen."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jax_rpb.core.method import Method
from jax_rpb.inexactness import NoiseOption, is_on_demand
from jax_rpb.multipliers.newton import Newton
from jax_rpb.multipliers.split import Split
from jax_rpb.program import convexity, sharding, staging
from jax_rpb.program.box import Bounds, box_of
from jax_rpb.program.injection import Perturbed
from jax_rpb.program.kinks import listing
from jax_rpb.program.layout import Layout, as_point
from jax_rpb.program.oracle import Form, Oracle
from jax_rpb.solution import PyTree, Solution
from jax_rpb.solve import choice, warming
from jax_rpb.solve.constraints import statement
from jax_rpb.solve.constraints.statement import Constraint
from jax_rpb.solve.loops import plain
from jax_rpb.solve.plan import Inputs
from jax_rpb.solve.step.settings import Settings, checked_settings

MOST_WRITTEN_OUT = 1000  # kinks. JAX alone takes tens of seconds to compile a gradient through more


class Options(NamedTuple):
    """As `minimize` takes them."""

    method: Method[Any] | None = None
    bounds: Bounds | None = None
    constraints: Constraint | Sequence[Constraint] = ()
    tol: Any = None
    max_evals: Any = None
    noise: NoiseOption = None
    has_aux: bool = False
    value_and_grad: bool = False
    warm: Solution | None = None


class Request(NamedTuple):
    loss: staging.Loss
    inputs: Inputs
    settings: Settings  # of the bundle
    reason: str  # for its plan
    is_plain: bool
    proof: convexity.Proof | str  # or why none was tried
    has_unread_kinks: bool  # that its plan could have used


def _warn_if_written_out(oracle: Oracle) -> None:
    if (count := listing.count_written_out(oracle)) > MOST_WRITTEN_OUT:
        warnings.warn(
            f"fun writes out {count} kinks one by one, as a Python loop does, so it is slow to "
            "trace and to compile. Write `sum(f(row) for row in rows)` as "
            "`jax.vmap(f)(rows).sum()`, and a recurrence with `jax.lax.scan`.",
            stacklevel=4,
        )


def requested(
    fun: Callable[..., Any], x0: PyTree, args: Any, options: Options, as_written: bool = False
) -> Request:
    if not callable(fun):
        raise TypeError(f"fun must be a function of x, not {fun!r}.")
    method, bounds, constraints, tol, max_evals, noise, has_aux, value_and_grad, warm = options
    point, injected = as_point(x0), None
    box = box_of(bounds, point)
    if isinstance(fun, Perturbed):
        injected = fun._injection(Layout.of(point), box)
        noise = (injected.noise or fun.noise) if noise is None else noise
        if is_on_demand(noise) != is_on_demand(fun.noise):
            raise ValueError('noise must be "on_demand" in both perturb and minimize, or neither.')
        fun, value_and_grad = fun.fun, False
    main = None if isinstance(method, Split | Newton) else method
    settings = checked_settings(Layout.of(point), main, tol, max_evals, noise, box)
    if injected is not None and not isinstance(method, Newton):
        method = settings.method  # no other sees injected errors
    takes_accuracy = settings.is_on_demand and injected is None
    form = Form(settings.layout, bool(has_aux), bool(value_and_grad), takes_accuracy, as_written)

    args = args if isinstance(args, tuple) and not hasattr(args, "_fields") else (args,)
    earlier = warming.checked(warm, settings.layout)
    arrays = (point, settings, injected, earlier)
    if stated := statement.listed(constraints):
        loss = statement.read(fun, args, stated, form, arrays)
    else:
        loss = staging.read((fun, args, {}), form, arrays)
    oracle, is_plain = loss.program.oracle, plain.is_plain(loss, arrays)
    _warn_if_written_out(oracle)
    with sharding.automatic_types(loss.parameters, arrays):
        proof = convexity.proof_of(oracle, box is not None)
        sides = [(one.lower is not None, one.upper is not None) for one in stated]
        is_convex = not (is_plain or isinstance(proof, str)) and proof.holds_in_form(sides)
        plan, reason = choice.plan_for(
            loss, point, settings, method, tol, is_plain, is_convex_in_form=is_convex
        )
        has_unread_kinks = choice.misses_kinks(oracle, settings, method)
    learnt = None
    if earlier is not None:
        warming.check_constraints(warm, oracle)
        plan, learnt = warming.resumed(plan, earlier, settings.layout.dtype, is_plain)
    inputs = Inputs(point, plan, injected, learnt)
    return Request(loss, inputs, settings, reason, is_plain, proof, has_unread_kinks)
