"""What goes into the linear part of the derivative, and what comes out."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb.derivative.refusals import Validity
from jax_rpb.program.oracle import Parameters
from jax_rpb.solution import Solution


class Changes(NamedTuple):
    """The tangents of the parameters in the places `moving`, and of the bounds that move."""

    parameters: Parameters
    moving: list[int]
    dots: list[Array]
    lower: Array | None
    upper: Array | None

    @property
    def moved(self) -> list[Array]:
        return [self.parameters[place] for place in self.moving]

    def with_moved(self, moved: list[Array]) -> Parameters:
        replaced = dict(zip(self.moving, moved, strict=True))
        return [replaced.get(place, old) for place, old in enumerate(self.parameters)]

    def of(
        self, function: Callable[[Array, Parameters], Any], x: Array, x_dot: Array | None
    ) -> Any:
        """The tangent of `function(x, parameters)`."""

        def at(moved: list[Array], point: Array | None) -> Any:
            return function(x if point is None else point, self.with_moved(moved))

        return jax.jvp(at, (self.moved, None if x_dot is None else x), (self.dots, x_dot))[1]

    def on_bounds(self, on_lower: Array, on_upper: Array) -> Array | None:
        """How the variables that lie there move with them."""
        pairs = ((on_lower, self.lower), (on_upper, self.upper))
        parts = [jnp.where(on, dot, 0) for on, dot in pairs if dot is not None]
        return sum(parts[1:], parts[0]) if parts else None


class Tangents(NamedTuple):
    x: Array
    fun: Array
    multipliers: tuple[Array, ...]
    validity: Validity


class Linearised(NamedTuple):
    solution: Solution  # flat
    tangents: Callable[[Changes], Tangents]
