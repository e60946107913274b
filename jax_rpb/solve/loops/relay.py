"""A solve in legs, under a transformation. Each leg starts from the best point of the last.

The main method has the last word. A `Detour` goes first, or takes over when that one has not ended
after so many evaluations, and hands back whatever it cannot finish.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
from jax import Array

from jax_rpb import numerics
from jax_rpb.program.oracle import Oracle, Parameters
from jax_rpb.solution import PyTree, Solution
from jax_rpb.solve.loops import fused
from jax_rpb.solve.loops.carry import Carry, Inputs, handed_over, needs_detour, needs_main
from jax_rpb.solve.loops.progress import Bar
from jax_rpb.solve.step.settings import Settings
from jax_rpb.solve.step.state import State

Note = Callable[[State], PyTree]  # what to keep of the last leg's state. Alike for every method


class Switches(NamedTuple):
    history_rows: int = 0
    progress: bool = False


class Result(NamedTuple):
    solution: Solution  # its x is flat
    fall: Array
    note: PyTree


_PLAIN = Switches()


def run(
    oracle: Oracle,
    parameters: Parameters,
    inputs: Inputs,
    note: Note = lambda _: None,
    switches: Switches = _PLAIN,
) -> Result:
    bar, detour = Bar() if switches.progress else None, inputs.detour

    def ended(carry: Carry) -> Result:
        return Result(carry.solution, carry.state._fall, note(carry.state))

    def finish(carry: Carry, wanted: Array | bool = True) -> Result:
        return ended(fused.run(oracle, parameters, inputs.injected, carry, wanted, bar))

    def leg(wanted: Array, settings: Settings, before: Result) -> Result:
        def go(before: Result) -> Result:
            x0 = first.state._asked
            return finish(handed_over(before.solution, before.fall, settings, x0), wanted)

        return numerics.when(wanted, go, before)

    def two_legs(turn: Array, result: Result) -> Result:
        """In a loop, so that the main method is compiled once."""
        assert detour is not None
        again = turn > 0
        leaves = again & needs_detour(result.solution, inputs.settings)
        result = leg(leaves, detour.settings, result)
        returns = ~again | (leaves & needs_main(result.solution, inputs.settings))
        return leg(returns, numerics.select(again, inputs.settings, inputs.opening), result)

    first = fused.first_carry(oracle, inputs, switches.history_rows)
    if detour is None:
        result = finish(first)
    elif detour.after:
        result = jax.lax.fori_loop(0, 2, two_legs, ended(first))
    else:
        result = finish(first)
        result = leg(needs_main(result.solution, inputs.settings), inputs.settings, result)
    if bar is not None:
        jax.debug.callback(lambda _: bar.close(), result.solution.nfev)  # so that it waits
    signed = dataclasses.replace(result.solution, _method=first.solution._method)
    return result._replace(solution=signed)
