"""What a method must provide, and what it is given in return."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb.core.domain import Domain
from jax_rpb.inexactness import Errors, NoiseLevels
from jax_rpb.learnt import Learnt
from jax_rpb.program.box import Box
from jax_rpb.program.layout import Layout
from jax_rpb.program.oracle import Oracle, Parameters
from jax_rpb.solution import Certificate

T = TypeVar("T")
Outputs = tuple[Any, ...]


class Answer(NamedTuple):
    """The oracle's answer at the trial point."""

    value: Array
    subgradient: Array
    # The cut's linearisation error at the trial: 0 unless it was taken nearby, and not finite if
    # the subgradient is not.
    error: Array
    details: tuple[Any, ...] = ()  # whatever more the method's `_evaluate` gave
    payload: Array | None = None  # to be combined as the subgradients are: see `Method._carrying`

    @property
    def finite(self) -> Array:
        return jnp.isfinite(self.value + self.error)


class Context(NamedTuple):
    """What a method may know of the solve around it."""

    tol: Array
    first: Array  # this is the answer at x0
    noise_at: Callable[[Array], NoiseLevels]
    nfev: Array  # answers so far
    domain: Domain
    slots: Array | int  # that may be used. A padded state has more
    value_eps: float
    is_inexact: bool  # the caller has said that the oracle may have errors
    recovers: bool  # the payload is a dual's inner solution, whose combination the caller wants

    @property
    def layout(self) -> Layout:
        return self.domain.layout

    @property
    def box(self) -> Box | None:
        return self.domain.box

    @property
    def accuracy(self) -> Array:
        """The relative accuracy that the solve aims at."""
        return jnp.maximum(self.tol, max(self.value_eps, self.layout.eps))


class Inherited(NamedTuple):
    """What the earlier phases of a solve have learnt. For the first, the last two are zero."""

    start_size: Array  # of the caller's x0, from which divergence is measured
    decrease: Array  # of the loss so far
    suspect: Array  # some subgradient has been found wrong


class Resolution(NamedTuple):
    """How finely a solve has found its point, for the derivative."""

    threshold: Array  # the decrease that it no longer pursued
    units: Array  # of the variables
    slopes: Array  # the largest recent size of each entry of the subgradient


class Iterate(Protocol):
    """The part of a method's state that the layers above read: a `NamedTuple` of arrays.

    They also replace `centre`, `value`, `trial`, `serious` and `status`, which must be fields.
    """

    @property
    def centre(self) -> Array:
        """The point that the method steps from."""

    @property
    def value(self) -> Array:
        """The loss at the centre."""

    @property
    def trial(self) -> Array:
        """The point to evaluate next."""

    @property
    def serious(self) -> Array:
        """The last trial became the best point, so `fun` and `aux` are now the ones from there."""

    @property
    def status(self) -> Array:
        """`RUNNING`, or how the method has ended."""

    @property
    def unstarted(self) -> Array:
        """No answer has been taken in yet."""

    @property
    def fresh(self) -> Array:
        """The method has nothing to go on but the coming answer."""

    @property
    def best(self) -> Array:
        """The point to report, at any moment."""

    @property
    def best_value(self) -> Array: ...

    @property
    def certificate(self) -> Certificate: ...

    @property
    def suspect(self) -> Array:
        """Some subgradient has been found wrong."""

    @property
    def predicted_decrease(self) -> Array:
        """Of the step to the trial, for the history and the progress bar."""

    @property
    def prox_parameters(self) -> tuple[Array, Array]:
        """eta and mu, for the history."""

    def sizes_at(self, point: Array) -> Array:
        """A positive length for each variable, on which probes and differences are scaled."""

    @property
    def _replace(self) -> Callable[..., Self]: ...


IterateT = TypeVar("IterateT", bound=Iterate)


class Method(abc.ABC, Generic[IterateT]):
    """A rule that turns an oracle's answer into the next trial point.

    A method is a frozen dataclass of options, registered with `options`. It has two halves:

    - `_evaluate` is all that sees the loss, and is compiled with each new one.
    - `_start` and `_advance` see only flat arrays, so one compilation serves every loss. They are
      pure, keep the shapes and dtypes of the state, and leave no NaN in it.

    The rest is done for it: pytrees, the budget, probes past a subgradient that is not finite,
    aux, the history, both loops, ask and tell, and the derivative.
    """

    # Its state has the loss's own shapes, so it is compiled with the loss unless it is `_padded`.
    _reads_the_loss = False
    _noise = ""  # the word from `_for_noise`
    _takes_limits = False  # bounds and constraints, for which it needs `_bounded` and `_carrying`

    @staticmethod
    def _evaluate(oracle: Oracle, x: Array, parameters: Parameters, *question: Any) -> Outputs:
        """`(value, subgradient, aux, *details)`. A method that reads the program does so here."""
        return oracle.answer(x, oracle.at_accuracy(parameters, *question))

    def _question(self, now: IterateT) -> tuple[Any, ...]:
        """What `_evaluate` needs of the state."""
        return () if (accuracy := self._accuracy(now)) is None else (accuracy,)

    def _for_noise(self, word: str) -> Self:
        """The method for `noise="auto"` or `noise="on_demand"`."""
        raise ValueError(
            f'{type(self).__name__} does not take noise="{word}". Leave method out, or use '
            "rpb.Adaptive()."
        )

    def _accuracy(self, now: IterateT) -> Array | None:
        """That it asks of the next answer, if it does."""
        return None

    def _errors(self, now: IterateT) -> Errors | None:
        """What it knows of the oracle's errors."""
        return None

    @abc.abstractmethod
    def _default_tol(self, eps: float) -> float:
        """For variables with this machine epsilon."""

    def _sized(self, layout: Layout) -> Self:
        """With whatever else the memory limit decides, which compiled code would not read again."""
        return self

    @abc.abstractmethod
    def _slots(self, layout: Layout) -> int:
        """How many answers the state keeps. Raises `ValueError` past the memory limit."""

    def _padded(self, layout: Layout) -> Self | None:
        """The method that takes the same steps in a solve that is padded to this layout, if any."""
        return None

    @abc.abstractmethod
    def _start(self, x0: Array, slots: int) -> IterateT:
        """The state before any answer, with `x0` for its trial."""

    def _within_padding(self, first: IterateT, size: Array) -> IterateT:
        """The same, where only so many variables are the caller's."""
        return first

    def _bounded(self, first: IterateT) -> IterateT:
        """The state before any answer, with room for what bounds need."""
        raise NotImplementedError

    def _carrying(self, first: IterateT, payload: Array) -> IterateT:
        """The same, with room for a payload like this one beside each subgradient."""
        raise NotImplementedError

    def _with_best(self, now: IterateT, point: Array, value: Array) -> IterateT:
        """After a success, with a point to report that is all but the best one."""
        return now._replace(best=point, best_value=value)

    def _payload(self, now: IterateT) -> Array | None:
        """The payloads, combined with the certificate's weights."""
        return None

    def _decrease(self, now: IterateT) -> Array:
        """How far the loss has come down. Near a loss of 0, that is its only scale."""
        return jnp.zeros_like(now.value)

    def _inheriting(self, first: IterateT, inherited: Inherited) -> IterateT:
        """The state before any answer, with what it can use of that."""
        return first

    def _lessons(self, now: IterateT) -> tuple[Array | None, Array | None]:
        """Its numbers and its multipliers, for `Learnt.of`."""
        return None, None

    def _warmed(self, first: IterateT, learnt: Learnt) -> IterateT:
        """The state before any answer, with what this method has learnt, or else with all zeros.

        That was of another loss, so it may choose the steps, but must not enter the stopping test.
        """
        return first

    def _resolution(self, now: IterateT) -> Resolution | None:
        """None if the method's end is no start for a derivative."""
        return None

    @abc.abstractmethod
    def _advance(self, now: IterateT, answer: Answer, context: Context) -> IterateT:
        """Take in the answer at `now.trial`, which is finite the first time, and propose the next.

        A new trial must come from `context.domain`.
        """


def reads_the_program(method: Method[Any]) -> ValueError:
    """For a caller that has only answers to give it."""
    return ValueError(
        f"rpb.{type(method).__name__}() reads the loss's program, which only rpb.minimize is "
        "given. Call that, or leave method out."
    )


def options(*static: str) -> Callable[[type[T]], type[T]]:
    """Register a dataclass of options as a pytree whose other fields are traced numbers."""

    def register(cls: type[T]) -> type[T]:
        traced = [f.name for f in dataclasses.fields(cls) if f.name not in static]  # type: ignore[arg-type]

        def flatten(method: T) -> tuple[list[Any], tuple[Any, ...]]:
            numbers = [getattr(method, name) for name in traced]
            numbers = [float(number) if type(number) is int else number for number in numbers]
            return numbers, tuple(getattr(method, name) for name in static)

        def unflatten(switches: tuple[Any, ...], numbers: Any) -> T:
            method = object.__new__(cls)  # skips the checks: JAX passes leaves that are no numbers
            method.__dict__.update(zip((*static, *traced), (*switches, *numbers), strict=True))
            return method

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)
        return cls

    return register
