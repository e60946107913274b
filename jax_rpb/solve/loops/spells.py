"""A leg of a plain call whose step is compiled with the loss, and runs for a spell at a time.

A method that reads the loss has a state of that loss's own shape, so it can share no step.
"""

import time
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jax_rpb.program import jaxprs
from jax_rpb.program.oracle import Oracle, Parameters
from jax_rpb.program.staging import Loss
from jax_rpb.solution import History, Solution
from jax_rpb.solve.loops import fused
from jax_rpb.solve.loops.carry import Carry, begin, history_row
from jax_rpb.solve.loops.evaluations import is_on_one_device, on_device
from jax_rpb.solve.loops.shortcut import SPELL
from jax_rpb.solve.step.settings import Settings

GROWTH = 8  # the most by which a spell has more steps than the last


class _Compiled(NamedTuple):
    begin: Any
    spell: Any
    solution: Any
    history_row: Any
    may_raise: bool  # from a callback. A step then keeps the state that it was given


def _compile(oracle: Oracle, x0: Array, settings: Settings, parameters: Parameters) -> _Compiled:
    def spell_begin(x0: Array, settings: Settings) -> Carry:
        value, _, aux = oracle.outputs
        return begin(x0.astype(oracle.layout.dtype), settings, value, aux)

    def minimize_spell(carry: Carry, parameters: Parameters, steps: Array) -> Carry:
        last = carry.state.nfev + steps
        return jax.lax.while_loop(
            lambda carry: ~carry.state.done & (carry.state.nfev < last),
            lambda carry: fused.next_carry(oracle, parameters, None, carry),
            carry,
        )

    def spell_end(carry: Carry) -> Solution:
        return carry.solution

    def spell_row(asked: Array, carry: Carry) -> History:
        return history_row(asked, carry.at_trial[0], carry.state)

    first, may_raise = jax.jit(spell_begin), not jaxprs.is_self_contained(oracle.program)
    spell = jax.jit(minimize_spell, donate_argnums=() if may_raise else 0)
    lowered = spell.lower(first(x0, settings), parameters, np.int32(1))
    return _Compiled(first, lowered.compile(), jax.jit(spell_end), jax.jit(spell_row), may_raise)


class Spells:
    """A leg that is under way. Its result does not depend on how long the spells are."""

    def __init__(
        self, loss: Loss, x0: Array, settings: Settings, place: Any, rows: list[History] | None
    ) -> None:
        self._parameters = [on_device(parameter, place) for parameter in loss.parameters]
        self._compiled = loss.program.compiled.find_or_make(
            (Spells, jax.tree.structure(settings), place, jax.default_device.value),
            lambda: _compile(loss.program.oracle, x0, settings, self._parameters),
        )
        self.carry: Carry = self._compiled.begin(x0, settings)
        self._rows, self._steps = rows, 1

    @property
    def spans_devices(self) -> bool:
        return not all(
            map(is_on_one_device, jax.tree.leaves(self._compiled.spell.output_shardings))
        )

    def advance(self) -> None:
        asked = None if self._rows is None else np.array(self.carry.state._asked)
        began = time.perf_counter()
        carry = self._compiled.spell(self.carry, self._parameters, np.int32(self._steps))
        carry.state.nfev.block_until_ready()
        self.carry = carry
        if self._rows is not None:
            self._rows.append(jax.tree.map(np.array, self._compiled.history_row(asked, carry)))
        elif not self._compiled.may_raise:
            scale = min(2 * SPELL / (time.perf_counter() - began), GROWTH)
            self._steps = max(int(scale * self._steps), 1)

    def solution(self) -> Solution:
        return self._compiled.solution(self.carry)
