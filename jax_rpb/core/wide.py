"""What a method must provide that runs the loss's program itself, in float64."""

import abc
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, NoReturn, Protocol, TypeVar

from jax import Array

from jax_rpb.core.method import Method
from jax_rpb.program.box import Box
from jax_rpb.program.layout import Layout
from jax_rpb.program.oracle import Oracle, Parameters


class Report(NamedTuple):
    """Of the point that was evaluated last."""

    is_taken: Array
    is_answer: Array  # it is the one to report, even if another was lower
    is_feasible: Array  # the last that was taken is
    is_suspect: Array  # the values there contradict the derivatives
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
    def report(self) -> Report: ...

    @property
    def prox_parameters(self) -> tuple[Array, Array]:
        """eta and mu, for the history."""


T = TypeVar("T", bound=WideIterate)
Steps = Callable[[T], T]


class WideMethod(Method[Any], Generic[T]):
    """Its two functions are called in a `widening.region`. The rest is done for it, as for any."""

    _reads_the_loss = _takes_limits = True

    @abc.abstractmethod
    def _first(self, oracle: Oracle, x0: Array, box: Box | None) -> T:
        """The state before any evaluation."""

    @abc.abstractmethod
    def _steps(
        self, oracle: Oracle, parameters: Parameters, box: Box | None, tol: Array, start_size: Array
    ) -> Steps[T]:
        """The function that evaluates `point` and proposes the next."""

    def _slots(self, layout: Layout) -> int:
        return 0

    def _refuse_answers(self, *_: Any) -> NoReturn:
        raise ValueError(
            f"rpb.{type(self).__name__}() reads the loss's program, which only rpb.minimize is "
            "given. Call that, or leave method out."
        )

    _start = _advance = _refuse_answers
