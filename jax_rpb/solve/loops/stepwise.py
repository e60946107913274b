"""A plain call: a Python loop over the loss's `evaluations` and a `shared_step`, or `spells`."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import find_top_trace

from jax_rpb.program.layout import Layout
from jax_rpb.program.staging import Loss
from jax_rpb.solution import History, PyTree, Solution, is_success
from jax_rpb.solve.loops import salvage, shared_step, shortcut
from jax_rpb.solve.loops.carry import Inputs, needs_detour, needs_main
from jax_rpb.solve.loops.evaluations import Evaluations, is_on_one_device
from jax_rpb.solve.loops.interrupts import HeldInterrupt
from jax_rpb.solve.loops.progress import Bar
from jax_rpb.solve.loops.relay import Switches
from jax_rpb.solve.loops.spells import Spells
from jax_rpb.solve.step.amendments import following
from jax_rpb.solve.step.settings import Settings

# These look at a compiled call's results, and the loss's own may rightly be NaN on the way.
_DEBUGGING = ("jax_debug_nans", "jax_debug_infs", "jax_disable_jit")

_flatten = jax.jit(Layout.flatten)
_unflatten = jax.jit(Layout.unflatten)


def _arrays(loss: Loss, inputs: Any) -> list[jax.Array]:
    return [a for a in jax.tree.leaves((loss.parameters, inputs)) if isinstance(a, jax.Array)]


def is_a_plain_call(loss: Loss, inputs: Any) -> bool:
    """Across devices, the compiler must see the loss and the step together to place the bundle."""
    arrays = _arrays(loss, inputs)
    return (
        type(find_top_trace(())).__name__ == "EvalTrace"
        and not any(getattr(jax.config, flag) for flag in _DEBUGGING)
        and jax.sharding.get_abstract_mesh().empty
        and not any(isinstance(array, jax.core.Tracer) for array in arrays)
        and all(is_on_one_device(array.sharding) for array in arrays)
    )


class _Steps:
    """A leg that is under way, between two calls of the shared step."""

    def __init__(
        self, loss: Loss, x0: jax.Array, inputs: Inputs, place: Any, rows: list[History] | None
    ) -> None:
        settings = dataclasses.replace(inputs.settings, layout=inputs.settings.layout.outline)
        self._shared = shared_step.find(settings, loss.program.oracle.outputs[0].dtype, place)
        self._evaluations, self._rows = Evaluations(loss, inputs, place), rows
        self.spans_devices = self._evaluations.span_devices
        if not self.spans_devices:  # else the step is not used, so it is not waited for
            self.carry = self._shared.first_carry(x0, settings)

    def advance(self) -> None:
        """One evaluation and one step, and more of them for as long as the shortcut holds."""
        asked, evaluations = self.carry.state._asked, self._evaluations
        answer = evaluations.at(asked)
        if self._rows is None:
            with shortcut.offered(evaluations) as offered:
                self.carry = self._shared.step(self.carry, answer, np.bool(offered))
                self.carry.state.nfev.block_until_ready()
        else:
            point = np.array(asked)  # the step takes over its memory
            self.carry = self._shared.step(self.carry, answer, np.False_)
            row = self._shared.history_row(point, answer, self.carry)
            self._rows.append(jax.tree.map(np.array, row))
        if evaluations.aux:
            needed = (self.carry.at_trial[1], self.carry.at_centre[1])
            evaluations.keep_only(np.array(needed).tolist())

    def solution(self) -> Solution:
        flat, kept = self._shared.solution(self.carry), self._evaluations.aux
        return dataclasses.replace(flat, aux=kept[int(flat.aux)] if kept else None)

    def count_from(self, nfev: int) -> None:
        self._evaluations.count_from(nfev)


class _Solve:
    """Its legs are those of `relay`."""

    def __init__(self, loss: Loss, inputs: Inputs, place: Any, history: bool) -> None:
        self._loss, self._inputs, self._place = loss, inputs, place
        self._rows: list[History] | None = [] if history else None
        layout = inputs.settings.layout
        x0 = inputs.x0 if layout.is_flat else _flatten(layout, inputs.x0)
        self._x0 = x0 if place is None else jax.device_put(x0, place)
        self.leg = self._leg(self._x0, inputs.opening)
        self._first_method: jax.Array | None = None  # once another has taken over
        self.failed_trial: PyTree = None

    @property
    def _status(self) -> Any:
        return np.array(self.leg.carry.state.status)

    def _leg(self, x0: jax.Array, settings: Settings) -> _Steps | Spells:
        where = (self._place, self._rows)
        if settings.method._reads_the_loss:
            return Spells(self._loss, x0, settings, *where)
        return _Steps(self._loss, x0, self._inputs._replace(settings=settings), *where)

    def _advance(self, leg: _Steps | Spells) -> None:
        try:
            leg.advance()
        except Exception:
            if not (asked := leg.carry.state._asked).is_deleted():  # else the step had begun
                self.failed_trial = _unflatten(self._inputs.settings.layout, asked)
            raise

    def _hand_over(self, settings: Settings, needs: Callable[[Solution, Settings], Any]) -> bool:
        ended = self.leg.solution()
        if not needs(jax.device_get(dataclasses.replace(ended, x=None, aux=None)), settings):
            return False
        leg = self._leg(ended.x, settings)
        x0 = jnp.asarray(self._x0, settings.layout.dtype)
        past = map(np.array, (ended.nfev, ended.nit, self.leg.carry.state._fall))  # as copies
        nfev, nit, fall = jax.device_put(list(past), self._place)
        state = following(leg.carry.state, nfev, nit, fall, x0)
        leg.carry = leg.carry._replace(state=state)
        if isinstance(leg, _Steps):
            leg.count_from(int(ended.nfev))
        if self._first_method is None:
            self._first_method = ended._method
        with HeldInterrupt():  # until the new leg has a result to show
            self._advance(leg)
            self.leg = leg
        return True

    def _finish_leg(self, bar: Bar | None) -> None:
        with HeldInterrupt() as interrupt:
            while not self._status:
                interrupt.release()
                self._advance(self.leg)
                if bar is not None:
                    nfev, now = self.leg.carry.state.nfev, self.leg.carry.state._iterate
                    bar.draw(nfev, now.best_value, now.predicted_decrease)

    def finish(self, bar: Bar | None) -> None:
        self._finish_leg(bar)
        if (detour := self._inputs.detour) is None or is_success(self._status):
            return
        if detour.after and self._hand_over(detour.settings, needs_detour):
            self._finish_leg(bar)
        if isinstance(self.leg, Spells) and self._hand_over(self._inputs.settings, needs_main):
            self._finish_leg(bar)

    def solution(self) -> Solution:
        flat, layout, history = self.leg.solution(), self._inputs.settings.layout, None
        if self._rows:
            history = jax.tree.map(lambda *rows: np.stack(rows), *self._rows)
            history = jax.device_put(history, self._place)
        x = flat.x if layout.is_flat else _unflatten(layout, flat.x)
        first = flat._method if self._first_method is None else self._first_method
        return dataclasses.replace(flat, x=x, history=history, _method=first)


def run(loss: Loss, inputs: Inputs, switches: Switches) -> Solution | None:
    """The solution, or None if the call is under a transformation or spans several devices."""
    if not is_a_plain_call(loss, inputs):
        return None
    place = next((array.sharding for array in _arrays(loss, inputs) if array.committed), None)
    solve = _Solve(loss, inputs, place, bool(switches.history_rows))
    if solve.leg.spans_devices:
        return None
    try:
        with contextlib.closing(Bar()) as bar:
            solve.finish(bar if switches.progress else None)
        return solve.solution()
    except BaseException as stop:
        nfev = solve.leg.carry.state.nfev
        if not nfev.is_deleted():  # else it came during a step, as a second Ctrl-C may
            is_empty = solve.failed_trial is not None and not nfev
            salvage.attach(stop, None if is_empty else solve.solution(), solve.failed_trial)
        raise
