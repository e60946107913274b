"""The loop in Python. A phase's method is compiled only if that phase is reached."""

import abc
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, ClassVar, Protocol, TypeVar

import jax
import numpy as np
from jax import Array

from jax_rpb.solution import PyTree, Solution
from jax_rpb.solve.plan import Ending, Interim, Loop, Phase
from jax_rpb.solve.step.settings import Settings

T = TypeVar("T")


class Stepper(Protocol):
    """A phase that is under way."""

    @property
    def done(self) -> bool: ...

    def advance(self) -> None:
        """By one evaluation or more. The result does not depend on how many."""

    def concluded(self) -> tuple[Solution, Array]:
        """As `handover.concluded`, with the loss's own value and aux."""


class PythonLoop(Loop):
    """A subclass provides the evaluations: of a traced loss, or of black boxes."""

    xp: ClassVar[Any] = np

    @abc.abstractmethod
    def _stepper(
        self, settings: Settings, budget: Array | int, before: Interim
    ) -> AbstractContextManager[Stepper]: ...

    def iterate(self, settings: Settings, budget: Array | int, before: Interim) -> Interim:
        with self._stepper(settings, budget, before) as stepper:
            while not stepper.done:
                stepper.advance()
        return before.after(*stepper.concluded())

    def admits(self, phase: Phase, so_far: Interim) -> Array:
        # On the host, where no operation needs compiling.
        return phase.condition(Ending._make(map(np.asarray, so_far.ending)), phase.method)

    def when(self, condition: Array, change: Callable[[Loop, T], T], operand: T) -> T:
        return change(self, operand) if condition else operand

    def repeat(
        self, condition: Callable[[T], Array], change: Callable[[Loop, T], T], operand: T
    ) -> T:
        while condition(operand):
            operand = change(self, operand)
        return operand

    def scan(
        self, change: Callable[[T, Array], tuple[T, PyTree]], operand: T, rows: Array
    ) -> tuple[T, PyTree]:
        found = []
        for row in np.asarray(rows):
            operand, one = change(operand, row)
            found.append(one)
        return operand, stacked(found)


def stacked(trees: list[T]) -> T:
    """On the host: on the device it would compile once for every length."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)
