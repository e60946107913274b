"""A solve is a plan: a list of phases, each a method with a budget and a condition.

Each phase goes on from the best point of the last, and the plan ends at the first condition that
fails. A `Loop` runs it, in Python or compiled.
"""

import abc
import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_rpb.inexactness import FIRST_ACCURACY
from jax_rpb.learnt import Learnt
from jax_rpb.solution import (
    METHOD_SLOTS,
    Certificate,
    History,
    PyTree,
    Solution,
    Status,
    is_success,
)
from jax_rpb.solve.constraints.penalty import Terms
from jax_rpb.solve.step.carry import Injected, Rows
from jax_rpb.solve.step.handover import Handover
from jax_rpb.solve.step.settings import MOST_EVALS, Settings

T = TypeVar("T")


class Ending(NamedTuple):
    """Of the phase before. It is all that a condition may read of the solve."""

    status: Array
    fun: Array
    nfev: Array


def always(ending: Ending, method: Any) -> Array:
    return ending.nfev >= 0


def if_undecided(ending: Ending, method: Any) -> Array:
    """There is neither a solution nor a proof that there is none."""
    is_void = (ending.status == int(Status.UNBOUNDED)) | (ending.status == int(Status.INFEASIBLE))
    return ~(is_success(ending.status) | is_void)


def if_over_budget(ending: Ending, method: Settings) -> Array:
    """The phase before has used up its own budget, but not the solve's."""
    return (ending.status == int(Status.MAX_EVALS)) & (ending.nfev < method.max_evals)


def if_stalled(ending: Ending, method: Settings) -> Array:
    """At a finite value, a derivative that was not finite may have been that method's own."""
    is_finite = abs(ending.fun) < float("inf")
    stalled = (ending.status == int(Status.NONFINITE)) & is_finite
    return (stalled | (ending.status == int(Status.STALLED))) & (ending.nfev < method.max_evals)


def if_unfinished(ending: Ending, method: Settings) -> Array:
    return if_over_budget(ending, method) | if_stalled(ending, method)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Phase:
    method: "Settings | Outer"
    # Of evaluations. The `max_evals` of its settings still limits the solve as a whole.
    budget: Array | int = MOST_EVALS
    # Given the ending so far and the method. The first phase of a plan runs without it.
    condition: Callable[[Ending, Any], Array] = dataclasses.field(
        default=always, metadata={"static": True}
    )


Plan = tuple[Phase, ...]


@dataclass(frozen=True)
class Outer(abc.ABC):
    """A method whose own steps are runs of another plan. It must be a pytree."""

    plan: Plan

    @abc.abstractmethod
    def run(self, loop: "Loop", before: "Interim") -> "Interim": ...


def settings_in(plan: Plan) -> Iterator[Settings]:
    for phase in plan:
        if isinstance(phase.method, Outer):
            yield from settings_in(phase.method.plan)
        else:
            yield phase.method


def first_settings(plan: Plan) -> Settings:
    return next(settings_in(plan))


def main_settings(plan: Plan) -> Settings:
    """Those of the last phase, whose method takes any loss."""
    return list(settings_in(plan))[-1]


class Inputs(NamedTuple):
    """The arrays of a solve, apart from those that the loss reads."""

    x0: PyTree
    plan: Plan
    injected: Injected = None
    warm: Learnt | None = None


class Switches(NamedTuple):
    history_rows: int = 0
    progress: bool = False
    is_sharded: bool = False  # x may be. Nothing is then done that would gather it


class Interim(NamedTuple):
    """A solve between two phases. Its points are flat."""

    solution: Solution  # with the counts of the whole solve, and no history
    next_start: Array
    first_start: Array  # on the present loss. Divergence is measured from it
    decrease: Array  # of that loss, since then
    rows: Rows | None = None  # of the history, where the loop keeps them here
    note: PyTree = None  # what the loop was asked to keep of the last method's state
    warm: Learnt | None = None

    @classmethod
    def before(cls, x0: Array, settings: Settings, value_dtype: Any, multipliers: int) -> Self:
        """The solve before any evaluation. It is on the host, so a plain call compiles nothing."""
        zero: Any = np.zeros((), settings.layout.dtype)
        count: Any = np.zeros((), np.int32)
        fields: dict[str, Any] = {
            "fun": np.full((), np.inf, value_dtype),
            "certificate": Certificate(*[np.full_like(zero, np.inf)] * 3),
            "multipliers": (np.zeros(multipliers, zero.dtype),) if multipliers else (),
            "_suspect": np.zeros((), bool),
            "_method": np.int32(settings.method_code),
            "_phases": np.zeros(METHOD_SLOTS, np.int32),
            "_noise": np.zeros(3, zero.dtype),
            "_learnt": Learnt.nothing(settings.layout.size, zero.dtype),
        }
        fields |= dict.fromkeys(("status", "nfev", "nit", "_noise_source", "_findings"), count)
        return cls(Solution(x=x0, aux=None, history=None, violation=zero, **fields), x0, x0, zero)

    def restarted_at(self, x: Array) -> Self:
        """For a new loss, to which the decrease so far does not apply."""
        return self._replace(next_start=x, first_start=x, decrease=np.zeros((), x.dtype))  # type: ignore[arg-type]

    def with_fields(self, **fields: Any) -> Self:
        """Of the solution."""
        return self._replace(solution=dataclasses.replace(self.solution, **fields))

    def handover(self, budget: Array | int) -> Handover:
        so_far = self.solution
        learnt = (self.first_start, self.decrease, so_far._suspect)
        counts = (so_far.nfev, so_far.nit, so_far._phases, budget)
        return Handover._make((self.next_start, *learnt, *counts, self.warm))

    def after(self, solution: Solution, decrease: Array) -> Self:
        """With what a phase has found."""
        solution = dataclasses.replace(solution, _method=self.solution._method)
        return self._replace(solution=solution, next_start=solution.x, decrease=decrease)

    @property
    def ending(self) -> Ending:
        return Ending(self.solution.status, self.solution.fun, self.solution.nfev)


@jax.jit
def _latest_accuracy(noise: Array) -> Array:
    return jnp.where(noise[0] > 0, noise[0], FIRST_ACCURACY)


class Loop(abc.ABC):
    """A loss, and the control flow with which a plan is run on it.

    A function that is given to the control flow gets a loop to go on with, since a compiled one
    must know which members of a batch are still at work.
    """

    xp: ClassVar[Any]  # NumPy or `jax.numpy`, for arithmetic that is not worth compiling by itself

    def run(self, plan: Plan, before: Interim) -> Interim:
        first, rest = plan[0], plan[1:]
        after = self.run_phase(first, before)
        if not rest:
            return after
        return self.when(self.admits(rest[0], after), lambda loop, now: loop.run(rest, now), after)

    def run_phase(self, phase: Phase, before: Interim) -> Interim:
        if isinstance(phase.method, Outer):
            return phase.method.run(self, before)
        return self.iterate(phase.method, phase.budget, before)

    def admits(self, phase: Phase, so_far: Interim) -> Array:
        return phase.condition(so_far.ending, phase.method)

    def evaluate(
        self, x: Array, before: Interim, settings: Settings
    ) -> tuple[Array, PyTree, Interim]:
        """The value and the aux at `x`, counted for the method of those settings."""
        accuracy = _latest_accuracy(before.solution._noise) if settings.is_on_demand else None
        value, aux = self._loss_at(x, accuracy, before)
        return value, aux, self.counted(x, value, before, settings.method_code, False, accuracy)

    def counted(
        self,
        x: Array,
        value: Array,
        before: Interim,
        method: Any,
        is_best: Any,
        accuracy: Any = None,
    ) -> Interim:
        """With an evaluation that is no part of a step in the counts, and in the history."""
        xp, solution = self.xp, before.solution
        given = x, value, solution.fun, solution.nfev, solution.nit, solution._phases, is_best
        x, value, best, nfev, nit, phases, is_best = map(xp.asarray, given)
        best, zero = xp.where((nfev == 0) | is_best, value, best), xp.zeros((), x.dtype)
        row = History(x, value.astype(x.dtype), best.astype(x.dtype), is_best, zero, zero, zero)
        phases = phases + (xp.arange(METHOD_SLOTS) == method).astype(phases.dtype)
        counts = {
            "nfev": nfev + np.int32(1),
            "nit": nit + is_best.astype(nit.dtype),
            "_phases": phases,
        }
        rows = Rows(row, xp.asarray(method, np.int32), accuracy)
        return self._recorded(rows, before).with_fields(**counts)

    def answer(self, x: Array, before: Interim, settings: Settings) -> tuple[Any, Any, PyTree]:
        """The value, a subgradient and the aux at `x`, of a traced loss. It is not `counted`."""
        raise NotImplementedError

    @abc.abstractmethod
    def iterate(self, settings: Settings, budget: Array | int, before: Interim) -> Interim:
        """One method's steps, until it ends."""

    @abc.abstractmethod
    def penalised(self, terms: Terms) -> Self:
        """The loop on the sum of this one's loss and a penalty for its constraints."""

    @abc.abstractmethod
    def when(self, condition: Array, change: Callable[["Loop", T], T], operand: T) -> T: ...

    @abc.abstractmethod
    def repeat(
        self, condition: Callable[[T], Array], change: Callable[["Loop", T], T], operand: T
    ) -> T: ...

    @abc.abstractmethod
    def scan(
        self, change: Callable[[T, Array], tuple[T, PyTree]], operand: T, rows: Array
    ) -> tuple[T, PyTree]:
        """As `lax.scan`."""

    @abc.abstractmethod
    def _loss_at(
        self, x: Array, accuracy: Array | None, before: Interim
    ) -> tuple[Array, PyTree]: ...

    def _recorded(self, row: Rows, before: Interim) -> Interim:
        """With that row in the history, if there is one."""
        return before
