"""The end of a solve, as close to the solution as a derivative needs it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.cuts.model import Iterate
from jax_rpb.drivers import relay
from jax_rpb.drivers.carry import Inputs
from jax_rpb.methods import Adaptive
from jax_rpb.methods.adaptive.units import natural
from jax_rpb.methods.split.iterate import Iterate as SplitIterate
from jax_rpb.methods.split.iterate import Shapes
from jax_rpb.solution import Solution, Status
from jax_rpb.stepping.settings import Settings, settle
from jax_rpb.stepping.state import State
from jax_rpb.tracing import kinks
from jax_rpb.tracing.oracle import Oracle, Parameters

Run = Callable[[Parameters, Inputs, relay.Note], relay.Result]

# `Split`'s default leaves x with too few digits for probes, and a few more cost it little.
SHARP_TOL, SHARP_ROUNDINGS = 1e-11, 4.0


def has_ended_well(status: Array) -> Array:
    """A stalled solve has been checked as hard as a converged one; the ridge's test decides."""
    return (status == int(Status.CONVERGED)) | (status == int(Status.STALLED))


class SplitEnd(NamedTuple):
    """`Split`'s last centre and multipliers, or zeros."""

    stands: Array  # it made the last leg, and converged
    x: Array
    multipliers: tuple[Array, ...]


class End(NamedTuple):
    """What the derivative needs from a solve."""

    x: Array
    status: Array
    threshold: Array
    units: Array  # in which each coordinate of the gradient is at most about 1
    split: SplitEnd | None

    @classmethod
    def of(cls, state: State, shapes: Shapes | None = None) -> "End":
        """`shapes` are those of the kinks, if `Split` may run."""
        now, split = state._iterate, None
        if shapes is not None:
            zeros = tuple(jnp.zeros(kink.shape, kink.dtype) for kink in shapes)
            split = SplitEnd(jnp.zeros((), bool), now.best, zeros)
        # A stall is no solution if `Split` gave up, or if wrong subgradients caused it.
        misled = now.status == int(Status.STALLED)
        if isinstance(now, SplitIterate):
            sizes, envelope, threshold = now.sizes_at(now.best), now.envelope, now.record.threshold
            split = SplitEnd(now.status == int(Status.CONVERGED), now.centre, now.multipliers)
        else:
            assert isinstance(now, Iterate)
            sizes, envelope, threshold = now.units, now.memory.envelope, now.memory.watch.reach
            misled &= now.suspect
        units = natural(sizes, envelope)
        units *= numerics.ratio(1, jnp.max(envelope * units), 1)
        status = jnp.where(misled, int(Status.RUNNING), now.status).astype(now.status.dtype)
        return cls(now.best, status, threshold, units, split)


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
        return solution, relay.run(oracle, parameters, sharper, End.of).note

    @jax.jit  # traced once, for its shapes and for the loop
    def solve(x: Array, limits: list[tuple[Array, Array]]) -> relay.Result:
        main, *other = (
            dataclasses.replace(settings, tol=tol, max_evals=max_evals)
            for settings, (tol, max_evals) in zip(_legs(inputs), limits, strict=True)
        )
        detour = inputs.detour and dataclasses.replace(inputs.detour, settings=other[0])
        shapes = None if detour is None else kinks.read(oracle).multipliers
        note = functools.partial(End.of, shapes=shapes)
        return run(parameters, Inputs(layout.unflatten(x), main, None, detour), note)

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
