"""The solve before a derivative."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import derivative, numerics
from jax_rpb.bundle.adaptive import Adaptive
from jax_rpb.derivative import End, Linearised
from jax_rpb.program import kinks
from jax_rpb.program.oracle import Oracle, Parameters
from jax_rpb.solution import Solution
from jax_rpb.solve.loops import relay
from jax_rpb.solve.loops.carry import Inputs
from jax_rpb.solve.step.settings import Settings, settle

Run = Callable[[Parameters, Inputs, relay.Note], relay.Result]

# `Split`'s default leaves x with too few digits for probes, and a few more cost it little.
SHARP_TOL, SHARP_ROUNDINGS = 1e-11, 4.0


def _legs(inputs: Inputs) -> list[Settings]:
    return [inputs.settings] if inputs.detour is None else [inputs.settings, inputs.detour.settings]


def solve_sharply(
    run: Run, oracle: Oracle, parameters: Parameters, inputs: Inputs, for_probes: bool
) -> tuple[Solution, End]:
    """The caller's solve, and the end of one that is at least as close as the default."""
    layout = oracle.layout
    if not isinstance(inputs.settings.method, Adaptive):
        solution = run(parameters, inputs, lambda _: None).solution
        sharper = Inputs(layout.unflatten(solution.x), settle(layout, None, None, None, None), None)
        return solution, relay.run(
            oracle, parameters, sharper, lambda s: End.of(s._settings.method, s._iterate)
        ).note

    @jax.jit  # traced once, for its shapes and for the loop
    def solve(x: Array, limits: list[tuple[Array, Array]]) -> relay.Result:
        main, *other = (
            dataclasses.replace(settings, tol=tol, max_evals=max_evals)
            for settings, (tol, max_evals) in zip(_legs(inputs), limits, strict=True)
        )
        detour = inputs.detour and dataclasses.replace(inputs.detour, settings=other[0])
        shapes = None if detour is None else kinks.read(oracle).multipliers
        return run(
            parameters,
            Inputs(layout.unflatten(x), main, None, detour),
            lambda s: End.of(s._settings.method, s._iterate, shapes),
        )

    # Both solves go through one loop, so that the solver is compiled once.
    tols = (None, max(SHARP_TOL, SHARP_ROUNDINGS * layout.eps))
    defaults = [
        settle(layout, leg.method, tol, None, None)
        for leg, tol in zip(_legs(inputs), tols, strict=False)
    ]
    given = (layout.flatten(inputs.x0), [(leg.tol, leg.max_evals) for leg in _legs(inputs)])
    given = jax.tree.map(jnp.asarray, given)

    def one_pass(index: Array, before: relay.Result) -> relay.Result:
        again = (before.note.x, [(leg.tol, leg.max_evals) for leg in defaults])
        last = solve(*numerics.select(index == 0, given, again))
        return last._replace(solution=numerics.select(index == 0, last.solution, before.solution))

    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(solve, *given))
    detour_is_first = for_probes and inputs.detour is not None and not inputs.detour.after
    passes = jnp.where(detour_is_first | (jnp.asarray(inputs.settings.tol) > defaults[0].tol), 2, 1)
    result = jax.lax.fori_loop(0, passes, one_pass, nothing)
    return result.solution, result.note


def linearised(run: Run, oracle: Oracle, parameters: Parameters, inputs: Inputs) -> Linearised:
    settings = inputs.settings
    probes = derivative.must_probe(oracle, settings.domain, settings.noise is not None)
    solution, end = solve_sharply(run, oracle, parameters, inputs, probes)
    split_is_first = inputs.detour is not None and not inputs.detour.after
    start = oracle.layout.flatten(inputs.x0)
    return derivative.of_unconstrained(
        oracle, parameters, settings.domain, solution, end, start, split_is_first
    )
