"""The forms of a kink, and the Moreau envelope of each.

A kink is the greatest `u . z` over a set of `u`. To smooth it is to take instead the greatest
`u . z - |u - estimate|^2 / (2 penalty)`, which is the Moreau envelope, shifted by a multiplier
estimate. The best `u` is the projection of `estimate + penalty * z` onto the set.
"""

import abc
import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_rpb.program import devices
from jax_rpb.program.kinks.nodes import Node
from jax_rpb.program.kinks.sets import AS_INFINITE, Axes, Ball, Interval, Set, typical_size


class Envelope(NamedTuple):
    output: Array
    multiplier: Array
    duality_gap: Array  # for each entry of the output, the kink less u . z


@jax.custom_jvp
def _with_slope(value: Array, linear: Array) -> Array:
    """`value`, with the derivative of `linear`, whose own value may be NaN or badly rounded."""
    return value


_with_slope.defjvp(lambda primals, tangents: (primals[0], tangents[1]))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_slopes(axes: Axes, value: Array, arguments: list[Array], slopes: list[Array]) -> Array:
    """`value`, with these slopes by each argument. They give its second derivatives too."""
    return value


@_with_slopes.defjvp
def _with_slopes_jvp(axes: Axes, primals: Any, tangents: Any) -> tuple[Array, Array]:
    terms = (slope * change for slope, change in zip(primals[2], tangents[1], strict=True))
    return _with_slopes(axes, *primals), jnp.sum(functools.reduce(jnp.add, terms), axes)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _projection(over: Set, u: Array, v: Array, moving: Array) -> Array:
    """`u`, the projection of `v`, with the projection's JVP applied to the tangent of `moving`."""
    return u


@_projection.defjvp
def _projection_jvp(over: Set, primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _projection(over, *primals), over.project_jvp(primals[1], tangents[2])


def _proximal_term(squared_distance: Array | int, penalty: Array) -> Array:
    return squared_distance * jnp.where(penalty > 0, 0.5 / penalty, 0)


def working_dtype(node: Node) -> np.dtype:
    """Real, and float32 at least."""
    return np.dtype(np.float64 if jnp.finfo(node.aval.dtype).bits == 64 else np.float32)


def prepared(values: Iterable[Any], dtype: np.dtype) -> list[Array]:
    """Arrays in a kink's precision, and without the mesh axes of `shard_map`."""
    dtypes = {"f": dtype, "V": dtype, "c": np.result_type(dtype, np.complex64)}
    arrays = devices.retyped([jnp.asarray(value) for value in values], frozenset())
    return [array.astype(dtypes.get(array.dtype.kind, array.dtype)) for array in arrays]


@dataclass(frozen=True, eq=False)
class Kink(abc.ABC):
    """Its methods take the values of `arguments`."""

    arguments: tuple[Node, ...]
    shape: tuple[int, ...]  # of the multiplier
    summed: Axes = field(default=(), kw_only=True)  # those of its axes that it is summed along
    # The kink equals its node only if none of these is negative, which is known at run time.
    provisos: tuple[Node, ...] = field(default=(), kw_only=True)

    middle: ClassVar[float] = 0.0  # of its set of multipliers, in each entry

    @property
    def reduced(self) -> Axes:
        return self.summed

    @property
    def output_shape(self) -> tuple[int, ...]:
        return tuple(length for axis, length in enumerate(self.shape) if axis not in self.reduced)

    @abc.abstractmethod
    def totalled(self) -> "Kink | None":
        """The sum of all its entries, if they then have one weight."""

    @property
    @abc.abstractmethod
    def vanishes(self) -> bool:
        """Whether it is zero wherever it is not differentiable, so that its square is smooth."""

    @abc.abstractmethod
    def exact(self, values: list[Array]) -> Array:
        """Not smoothed, but with a finite derivative. For a `Choice` or a norm only."""

    @abc.abstractmethod
    def size(self, values: list[Array]) -> Array: ...

    @abc.abstractmethod
    def envelope(
        self, values: list[Array], estimate: Array, penalty: Array, zero: Array
    ) -> Envelope:
        """`zero` is added to the maximum, so that the derivative by it is the kink's weight."""

    @abc.abstractmethod
    def second_order_envelope(
        self, values: list[Array], estimate: Array, penalty: Array, zero: Array
    ) -> Envelope:
        """`envelope`, twice differentiable by the values and the estimate."""

    def second_order_exact(self, values: list[Array], least: float) -> Array:
        """`exact`, such that its square has the right second derivative.

        `least` is the smallest norm whose own second derivative can be worked out.
        """
        return self.exact(values)


@dataclass(frozen=True, eq=False)
class Support(Kink):
    """`sign` times the support function of `over` at `sign * z`."""

    over: Set
    z: Callable[..., Array] = lambda value: value  # affine
    sign: int = 1
    is_norm: bool = False  # the 2-norm, of one entry or more
    clips: bool = False  # it is that of the positive part of a `z` which may be negative

    @property
    def reduced(self) -> Axes:
        return self.over.axes + self.summed

    def totalled(self) -> Kink:
        rest = tuple(axis for axis in range(len(self.shape)) if axis not in self.over.axes)
        return replace(self, summed=rest)

    @property
    def vanishes(self) -> bool:
        return self.is_norm

    def _signed(self, array: Array) -> Array:
        return array if self.sign > 0 else -array

    def exact(self, values: list[Array]) -> Array:
        moving = self.z(*values)
        z = jax.lax.stop_gradient(moving)
        norm = self.over.support(z)
        divisor = jnp.maximum(jnp.expand_dims(norm, self.over.axes), jnp.finfo(z.dtype).tiny)
        return _with_slope(norm, jnp.sum(self.over.project(z / divisor) * moving, self.over.axes))

    def size(self, values: list[Array]) -> Array:
        return typical_size(self.over.centred(self._signed(self.z(*values)))[0])

    def envelope(
        self, values: list[Array], estimate: Array, penalty: Array, zero: Array
    ) -> Envelope:
        over, moving = self.over, self._signed(self.z(*values))
        z, level = over.centred(jax.lax.stop_gradient(moving))
        u = over.project(over.updated(estimate, penalty, z))
        # Scaling after the sums lets XLA take each in one pass, with nothing stored.
        proximal = _proximal_term(jnp.sum((u - estimate) ** 2, self.reduced), penalty)
        product = jnp.sum(over.products(u, z), self.reduced)
        value = product - proximal if level is None else self._total(level) + (product - proximal)
        output = _with_slope(value, jnp.sum(u * moving, self.reduced) + zero)
        duality_gap = over.support(z) - jnp.sum(over.products(u, z), over.axes)
        return Envelope(self._signed(output), u, self._total(jnp.maximum(duality_gap, 0)))

    def second_order_envelope(
        self, values: list[Array], estimate: Array, penalty: Array, zero: Array
    ) -> Envelope:
        constants, fixed = jax.lax.stop_gradient((values, estimate))
        over, moving = self.over, self._signed(self.z(*values))
        first_order = self.envelope(constants, fixed, penalty, jnp.zeros_like(zero))
        v = over.updated(fixed, penalty, over.centred(jax.lax.stop_gradient(moving))[0])
        u = _projection(over, first_order.multiplier, v, estimate + penalty * moving)
        slopes = [self._signed(u), self._signed(u - estimate) * _proximal_term(2, penalty)]
        output = _with_slopes(self.reduced, first_order.output, [moving, estimate], slopes)
        return first_order._replace(output=output + self._signed(zero), multiplier=u)

    def second_order_exact(self, values: list[Array], least: float) -> Array:
        """A norm of 0 is taken at a least z instead, where its square's Hessian is not NaN."""
        z, axes = self.z(*values), self.over.axes
        if isinstance(self.over, Ball) and self.over.one_sided:
            z = jnp.where(z >= 0, z, 0)
        is_zero = jnp.sum(z * z, axes, keepdims=True) < least**2
        return jnp.sqrt(jnp.sum((z + jnp.where(is_zero, 2 * least, 0)) ** 2, axes))

    def _total(self, by_group: Array) -> Array:
        return jnp.sum(jnp.expand_dims(by_group, self.over.axes), self.reduced)


@dataclass(frozen=True, eq=False)
class Choice(Kink):
    """The larger or the smaller of the first two arguments. The multiplier weighs the first.

    `sign` is 1 for the larger and -1 for the smaller. It may be a function of further arguments,
    of which the first says which to take where that function gives 0.
    """

    sign: int | Callable[..., Array]

    middle = 0.5

    def totalled(self) -> Kink | None:
        return None if callable(self.sign) else replace(self, summed=tuple(range(len(self.shape))))

    @property
    def vanishes(self) -> bool:
        return any(argument.number == 0 for argument in self.arguments[:2])

    def _sign(self, values: list[Array]) -> Array | int:
        if not callable(self.sign):
            return self.sign
        return jnp.broadcast_to(self.sign(*values[3:]), self.shape).astype(values[0].dtype)

    def _sides(self, values: list[Array]) -> list[Array]:
        return [jnp.broadcast_to(value, self.shape) for value in values[:2]]

    def pieces(self, values: list[Array]) -> tuple[Array, Array | int]:
        """Two stacked arrays and a sign. The kink is that sign times the larger of them."""
        sides, sign = jnp.stack(self._sides(values)), self._sign(values)
        if not callable(self.sign):
            return sign * sides, sign
        holds = jnp.broadcast_to(values[2].astype(sides.dtype) > 0, self.shape)
        is_ruled_out, sign = jnp.stack([~holds, holds]) & (sign == 0), jnp.where(sign == 0, 1, sign)
        return jnp.where(is_ruled_out, -jnp.inf, sign * sides), sign

    def _z(self, values: list[Array]) -> Array:
        a, b = jax.lax.stop_gradient(self._sides(values))
        z = self._sign(values) * jnp.where(a == b, 0, a - b)
        if callable(self.sign):
            holds = jnp.broadcast_to(values[2].astype(z.dtype) > 0, self.shape)
            fixed = jnp.where(holds, AS_INFINITE, jnp.full_like(z, -AS_INFINITE))
            return jnp.where(self._sign(values) == 0, fixed, z)
        return z

    def exact(self, values: list[Array]) -> Array:
        (a, b), z = self._sides(values), self._z(values)
        return jnp.where(z > 0, a, jnp.where(z < 0, b, a / 2 + b / 2))

    def size(self, values: list[Array]) -> Array:
        return typical_size(self._z(values))

    def envelope(
        self, values: list[Array], estimate: Array, penalty: Array, zero: Array
    ) -> Envelope:
        sides, sign, z = self._sides(values), self._sign(values), self._z(values)
        is_far = jnp.abs(z) >= AS_INFINITE
        u = jnp.clip(jnp.where(is_far, z, estimate + penalty * z), 0, 1)
        proximal = _proximal_term(jnp.sum((u - estimate) ** 2, self.summed), penalty)
        a, b = jax.lax.stop_gradient(sides)
        mixed = jnp.where(u == 0, b, jnp.where(u == 1, a, u * a + (1 - u) * b))
        linear = jnp.sum(u * sides[0] + (1 - u) * sides[1], self.summed) + sign * zero
        output = _with_slope(jnp.sum(mixed, self.summed) - sign * proximal, linear)
        duality_gap = jnp.where(is_far, 0, jnp.maximum(z, 0) - u * z)
        return Envelope(output, u, jnp.sum(duality_gap, self.summed))

    def second_order_envelope(
        self, values: list[Array], estimate: Array, penalty: Array, zero: Array
    ) -> Envelope:
        constants, fixed = jax.lax.stop_gradient((values, estimate))
        (a, b), sign, z = self._sides(values), self._sign(constants), self._z(constants)
        first_order = self.envelope(constants, fixed, penalty, jnp.zeros_like(zero))
        v = jnp.where(jnp.abs(z) >= AS_INFINITE, z, fixed + penalty * z)
        u = _projection(
            Interval((), 0), first_order.multiplier, v, estimate + penalty * sign * (a - b)
        )
        slopes = [u, 1 - u, sign * (u - estimate) * _proximal_term(2, penalty)]
        output = _with_slopes(self.summed, first_order.output, [a, b, estimate], slopes)
        return first_order._replace(output=output + sign * zero, multiplier=u)


@dataclass(frozen=True, eq=False)
class Limits(Kink):
    """The loss where the constraints hold, and infinite elsewhere. Its multipliers have no bound.

    The arguments are the loss, the constraints' values, and their lower and upper limits.
    Each constraint has a penalty parameter of its own.
    """

    def totalled(self) -> Kink:
        return self

    @property
    def vanishes(self) -> bool:
        return False

    def exact(self, values: list[Array]) -> Array:
        return values[0]

    def size(self, values: list[Array]) -> Array:
        return jnp.ones_like(values[0])

    def envelope(
        self, values: list[Array], estimate: Array, penalty: Array, zero: Array
    ) -> Envelope:
        loss, rows, lower, upper = values
        has_lower, has_upper = lower > -jnp.inf, upper < jnp.inf
        below, above = rows - jnp.where(has_lower, lower, 0), rows - jnp.where(has_upper, upper, 0)
        # Negated, so that a NaN is not taken for a constraint that holds.
        on_upper = has_upper & ~(estimate + penalty * above < 0)
        is_active = on_upper | (has_lower & ~(estimate + penalty * below > 0))
        z = jnp.where(is_active, jnp.where(on_upper, above, below), 0)
        released = _proximal_term(estimate**2, penalty)
        terms = jnp.where(is_active, (estimate + penalty * z / 2) * z, -released)
        u = jnp.where(is_active, estimate + penalty * z, 0)
        return Envelope(loss + jnp.sum(terms) + zero, u, jnp.zeros_like(zero))

    second_order_envelope = envelope
