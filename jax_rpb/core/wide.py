"""What a method must provide that runs the loss's program itself, in float64."""

import abc
from typing import Any, Generic, NamedTuple, NoReturn, Protocol, TypeVar

from jax import Array

from jax_rpb.core.method import Answer, Context, Method, reads_the_program
from jax_rpb.learnt import Learnt
from jax_rpb.program.box import Box
from jax_rpb.program.layout import Layout
from jax_rpb.program.oracle import Oracle, Parameters
from jax_rpb.solution import PyTree


class Report(NamedTuple):
    """Of the point that was evaluated last."""

    is_taken: Array
    is_answer: Array  # it is the one to report, even if another was lower
    is_feasible: Array  # the last that was taken is
    value: Array  # the loss, as the method has it
    gap: Array
    residual: Array  # the norm of the Lagrangian's gradient
    multipliers: Array  # of the constraints


class WideIterate(Protocol):
    """A pytree of arrays."""

    @property
    def status(self) -> Array: ...

    @property
    def point(self) -> Array:
        """It starts with the x to evaluate next."""

    @property
    def sizes(self) -> Array:
        """A positive length for each entry of the point."""

    @property
    def question(self) -> PyTree:
        """What `_model` needs of it."""

    @property
    def report(self) -> Report: ...

    @property
    def prox_parameters(self) -> tuple[Array, Array]:
        """eta and mu, for the history."""


T = TypeVar("T", bound=WideIterate)


class WideMethod(Method[Any], Generic[T]):
    """Like any method it has two halves, and both run with float64 enabled.

    `_fixed` and `_model` see the loss. `_first` and `_next` see only arrays, so one compilation
    serves every loss of the same shape.
    """

    _reads_the_loss = _takes_limits = True

    @abc.abstractmethod
    def _fixed(self, oracle: Oracle, parameters: Parameters, box: Box | None) -> PyTree:
        """What the step needs of the loss that does not depend on the point."""

    @abc.abstractmethod
    def _model(self, oracle: Oracle, parameters: Parameters, question: PyTree) -> PyTree:
        """The rest. The parameters have been widened."""

    @property
    @abc.abstractmethod
    def _matrix_size(self) -> int:
        """The entries of the matrices in a step."""

    @abc.abstractmethod
    def _first(self, x0: Array, box: Box | None, learnt: Learnt | None) -> T:
        """The state before any evaluation. `learnt` is as for `Method._warmed`."""

    @abc.abstractmethod
    def _next(self, now: T, fixed: PyTree, model: PyTree, tol: Array, start_size: Array) -> T:
        """Take in the model at `now.point`, and propose the next point."""

    def _slots(self, layout: Layout) -> int:
        return 0

    def _start(self, x0: Array, slots: int) -> NoReturn:
        raise reads_the_program(self)

    def _advance(self, now: Any, answer: Answer, context: Context) -> NoReturn:
        raise reads_the_program(self)
