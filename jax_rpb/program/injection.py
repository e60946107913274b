"""Errors injected into exact answers, to model an inexact oracle."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.inexactness import ON_DEMAND, Noise, NoiseLevels, check_noise
from jax_rpb.program import gradients, noise
from jax_rpb.program.box import Box
from jax_rpb.program.layout import Layout, as_point
from jax_rpb.solution import PyTree

Answer = tuple[Array, Array, PyTree]  # the value, the subgradient with any payload, and aux
Exact = Callable[[Array], Answer]


def _in_unit_ball(key: Array, like: Array) -> Array:
    direction_key, length_key = jax.random.split(key)
    direction = jax.random.normal(direction_key, like.shape, like.dtype)
    length = jax.random.uniform(length_key, (), like.dtype) ** (1 / like.size)
    return direction * numerics.ratio(length, numerics.norm(direction))


def _nearby(key: Array, x: Array, radius: Array, box: Box | None) -> Array:
    point = x + radius * _in_unit_ball(key, x)
    return point if box is None else box.clip(point)


def _within_levels(
    exact: Exact, x: Array, levels: NoiseLevels, key: Array, box: Box | None
) -> Answer:
    value_key, grad_key, point_key = jax.random.split(key, 3)
    value, subgradient, aux = exact(x)
    nearby = _nearby(point_key, x, levels.radius, box)
    subgradient = jax.lax.cond(levels.radius > 0, lambda: exact(nearby)[1], lambda: subgradient)
    error = jax.random.uniform(value_key, (), x.dtype, -levels.below, levels.above)
    subgradient = subgradient.at[: x.size].add(levels.grad * _in_unit_ball(grad_key, x))
    return value + error.astype(value.dtype), subgradient, aux


def _within_accuracy(
    exact: Exact, x: Array, accuracy: Array, key: Array, box: Box | None
) -> Answer:
    """The cut of a nearby point, raised or lowered as far as the contract allows."""
    value_key, point_key = jax.random.split(key)
    value, subgradient, aux = exact(x)
    nearby = _nearby(
        point_key, x, numerics.ratio(accuracy, numerics.norm(subgradient[: x.size])), box
    )
    there, other, _ = exact(nearby)
    error = jnp.abs(value - there - other[: x.size] @ (x - nearby)).astype(x.dtype)
    error, subgradient = numerics.select(
        error < accuracy, (error, other), (0 * accuracy, subgradient)
    )
    shift = jax.random.uniform(value_key, (), x.dtype, -accuracy, accuracy - error)
    return value + shift.astype(value.dtype), subgradient, aux


class Injection(NamedTuple):
    """The errors to add to an oracle's answers, their key, and the bounds that they respect."""

    noise: Noise | None  # None for as much as each answer's accuracy allows
    key: Array
    box: Box | None = None

    def answer(
        self, exact: Exact, x: Array, layout: Layout, call: Array | int, accuracy: Any = None
    ) -> Answer:
        """`exact(x)`, with the errors of the draw numbered `call`."""
        key = jax.random.fold_in(self.key, call)
        if self.noise is None:
            return _within_accuracy(exact, x, jnp.asarray(accuracy, x.dtype), key, self.box)
        return _within_levels(exact, x, noise.levels(self.noise, x, layout), key, self.box)


@dataclass(frozen=True, eq=False)
class Perturbed:
    """A loss with errors injected into autodiff's answers. Made by `perturb`."""

    fun: Callable[..., Any]
    noise: Noise | Literal["on_demand"]
    key: Array
    _calls: Iterator[int] = field(default_factory=itertools.count, repr=False)

    def _injection(self, layout: Layout, box: Box | None = None) -> Injection:
        levels = noise.traced(self.noise, layout) if isinstance(self.noise, Noise) else None
        return Injection(levels, self.key, box)

    def __call__(
        self, x: PyTree, *args: Any, call: Array | int | None = None, accuracy: Any = None
    ) -> tuple[Array, Any]:
        """`(value, subgradient)` at `x`, with the draw numbered `call`: by default, the next."""
        levels = self.noise if isinstance(self.noise, Noise) else None
        if (levels is None) == (accuracy is None):
            raise TypeError('Pass accuracy= to an oracle that is "on_demand", and to no other.')
        point = as_point(x)
        layout = Layout.of(point)
        flat = layout.flatten(point)
        if call is None:
            if isinstance(flat, jax.core.Tracer):
                raise TypeError(
                    "Traced code would repeat one draw for ever. Number the draws yourself: "
                    "noisy(x, call=state.nfev). Or pass the oracle to minimize, which does."
                )
            call = next(self._calls)

        def exact(y: Array) -> Answer:
            loss = gradients.value_and_grad(
                lambda y: self.fun(layout.unflatten(y), *args).reshape(())
            )
            value, subgradient = loss(y)
            return value, subgradient, None

        injection = Injection(levels, self.key)
        value, subgradient, _ = injection.answer(exact, flat, layout, call, accuracy)
        return value, layout.unflatten_subgradient(subgradient)


def perturb(fun: Callable[..., Any], noise: Noise | Literal["on_demand"], key: Array) -> Perturbed:
    """An oracle for `fun` whose errors are drawn uniformly inside the bounds of `noise`.

    With "on_demand", they are inside the accuracy that each call asks for. Draws are fresh at each
    call and fixed by `key`. `minimize` takes the result in place of `fun` and reads the noise from
    it. Called directly, it returns `(value, subgradient)`.

    >>> import jax, jax.numpy as jnp, jax_rpb as rpb
    >>> noisy = rpb.perturb(lambda x: jnp.abs(x - 1), rpb.Noise(value=0.01), jax.random.key(0))
    >>> bool(rpb.minimize(noisy, 5.0).status == rpb.Status.NOISE_FLOOR)
    True
    """
    check_noise(noise, ON_DEMAND)
    if not isinstance(key, Array):
        raise TypeError(f"key must be a JAX random key, such as jax.random.key(0), not {key!r}.")
    return Perturbed(fun, noise, key)
