"""What a caller can say of an oracle's errors, and what a solve can say back."""

import enum
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax
from jax import Array

from jax_rpb.checks import check_non_negative

Bound = float | Array | Callable[[Any], Any]
AUTO, ON_DEMAND = "auto", "on_demand"
# Nothing is known of the loss's scale when it is first asked for. A start is evaluated again if
# this proves too coarse, whereas an inner solver may never meet an accuracy that is too fine.
FIRST_ACCURACY = 1e-2


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True)
class Noise:
    """How wrong the oracle may be. Each bound is a number, or a function of `x`.

    Args:
        value: bound on the value's error, or a pair `(below, above)`.
        grad: bound on the norm of the subgradient's error.
        radius: the subgradient comes from a point at most this far away: the paper's (5).
    """

    value: Bound | tuple[Bound, Bound] = 0.0
    grad: Bound = 0.0
    radius: Bound = 0.0

    def __post_init__(self) -> None:
        if isinstance(self.value, tuple | list) and len(self.value) != 2:
            raise ValueError(f"Noise value must be one bound or (below, above), not {self.value}.")
        for name, bound in zip(("value", "value", "grad", "radius"), self._bounds(), strict=True):
            if not callable(bound):
                check_non_negative(f"Noise {name}", bound)

    @classmethod
    def _unchecked(cls, value: Any, grad: Any, radius: Any) -> "Noise":
        """For a batch of bounds, and for leaves that are no numbers."""
        noise = object.__new__(cls)
        noise.__dict__.update(value=value, grad=grad, radius=radius)
        return noise

    def _bounds(self) -> tuple[Any, ...]:
        sides = self.value if isinstance(self.value, tuple | list) else (self.value, self.value)
        return (*sides, self.grad, self.radius)

    def tree_flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        """Numbers are traced, so a new level does not recompile; functions are static."""
        bounds = self._bounds()
        numbers = [None if callable(b) else float(b) if type(b) is int else b for b in bounds]
        return numbers, tuple(b if callable(b) else None for b in bounds)

    @classmethod
    def tree_unflatten(cls, functions: tuple[Any, ...], numbers: list[Any]) -> "Noise":
        pairs = zip(functions, numbers, strict=True)
        below, above, grad, radius = (number if f is None else f for f, number in pairs)
        return cls._unchecked((below, above), grad, radius)


AdapterNoise = Noise | Literal["auto"] | None  # other libraries have no place for an accuracy
NoiseOption = AdapterNoise | Literal["on_demand"]


class NoiseLevels(NamedTuple):
    """The bounds of a `Noise` at one point."""

    below: Array
    above: Array
    grad: Array
    radius: Array

    @property
    def epsilon(self) -> Array:
        """The paper's eps = eps_f + eps_g."""
        return self.below + self.above

    def plus(self, value: Array, grad: Array) -> "NoiseLevels":
        return NoiseLevels(self.below + value, self.above + value, self.grad + grad, self.radius)


class Source(enum.IntEnum):
    """Of what a solve knows of the errors. It is stored by number: only append."""

    DECLARED = 0
    SUSPECTED = 1  # the values have jumped by more than was declared
    ESTIMATED = 2
    ASKED = 3


class Errors(NamedTuple):
    """Those at the best point, beyond any that were declared."""

    source: Array | int
    value: Array
    grad: Array


def is_on_demand(noise: object) -> bool:
    return isinstance(noise, str) and noise == ON_DEMAND


def check_noise(noise: object, *words: str) -> None:
    """Raise unless it is a `Noise`, or one of those words."""
    if isinstance(noise, Noise) or (isinstance(noise, str) and noise in words):
        return
    kinds = " or ".join(["an rpb.Noise, such as rpb.Noise(value=0.01)", *map(repr, words)])
    error = ValueError if isinstance(noise, str) else TypeError
    raise error(f"noise must be {kinds}; not {noise!r}.")


def refuse_on_demand(noise: object) -> None:
    if is_on_demand(noise):
        raise ValueError(
            'This interface cannot pass an accuracy to the loss. For noise="on_demand", use '
            "rpb.minimize, or rpb.init and rpb.step."
        )
