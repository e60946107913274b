"""Inexact oracles: declaring their errors (the paper's Assumption 1), and injecting them."""

import copy
import itertools
import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_rpb import numerics
from jax_rpb.checks import check_non_negative
from jax_rpb.program import arguments, gradients, jaxprs
from jax_rpb.program.box import Box
from jax_rpb.program.layout import Layout, as_point
from jax_rpb.solution import PyTree

Bound = float | Array | Callable[[PyTree], Any]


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


class _TracedBound:
    """A function of x as it was when a solve began. Two are equal if they compute the same."""

    def __init__(self, bound: Callable[[PyTree], Any], layout: Layout) -> None:
        point = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
        traced = jax.make_jaxpr(lambda x: jnp.asarray(bound(layout.unflatten(x)), x.dtype))(point)
        self._program, self._key = jaxprs.opened(traced), jaxprs.key_of(traced)
        self._constants = [np.array(c) if isinstance(c, np.ndarray) else c for c in traced.consts]
        self._source = (
            weakref.ref(bound) if arguments.takes_weak_references(bound) else lambda: None
        )

    def __call__(self, flat: Array) -> Array:
        return jax.core.eval_jaxpr(self._program, self._constants, flat)[0]

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _TracedBound) and self._key == other._key

    def __reduce__(self) -> tuple[Any, ...]:
        """A program cannot be pickled, so a state is pickled with the caller's function."""
        if (source := self._source()) is None:
            raise TypeError("This state's noise cannot be pickled. Save jax.tree.leaves(state).")
        return copy.copy, (source,)

    def __deepcopy__(self, _: Any) -> "_TracedBound":
        return self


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

    def _bounds(self) -> tuple[Any, ...]:
        sides = self.value if isinstance(self.value, tuple | list) else (self.value, self.value)
        return (*sides, self.grad, self.radius)

    def _traced(self, layout: Layout) -> "Noise":
        numbers, functions = self.tree_flatten()
        read = (
            f if f is None or type(f) is _TracedBound else _TracedBound(f, layout)
            for f in functions
        )
        return self.tree_unflatten(tuple(read), numbers)

    def _widened(self, error: Array) -> "Noise":
        """With `error` more in the value, where that bound is a number."""
        (below, *others), functions = self.tree_flatten()
        return self.tree_unflatten(functions, [below if below is None else below + error, *others])

    def _levels(self, x: Array, layout: Layout) -> NoiseLevels:
        def level(bound: Any) -> Any:
            if isinstance(bound, _TracedBound):
                return bound(x)
            return bound(layout.unflatten(x)) if callable(bound) else bound

        bounds = map(level, self._bounds())
        return NoiseLevels(*(jnp.maximum(jnp.asarray(b, x.dtype).reshape(()), 0) for b in bounds))

    def tree_flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        """Numbers are traced, so a new level does not recompile; functions are static."""
        bounds = self._bounds()
        numbers = [None if callable(b) else float(b) if type(b) is int else b for b in bounds]
        return numbers, tuple(b if callable(b) else None for b in bounds)

    @classmethod
    def tree_unflatten(cls, functions: tuple[Any, ...], numbers: list[Any]) -> "Noise":
        pairs = zip(functions, numbers, strict=True)
        below, above, grad, radius = (number if f is None else f for f, number in pairs)
        noise = object.__new__(cls)  # JAX rebuilds pytrees around leaves that are no numbers
        noise.__dict__.update(value=(below, above), grad=grad, radius=radius)
        return noise


def _in_unit_ball(key: Array, like: Array) -> Array:
    direction_key, length_key = jax.random.split(key)
    direction = jax.random.normal(direction_key, like.shape, like.dtype)
    length = jax.random.uniform(length_key, (), like.dtype) ** (1 / like.size)
    return direction * numerics.ratio(length, numerics.norm(direction))


def perturbed_answer(
    exact: Callable[[Array], tuple[Array, Array, PyTree]],
    x: Array,
    levels: NoiseLevels,
    key: Array,
    box: Box | None = None,
) -> tuple[Array, Array, PyTree]:
    """`exact(x)`, which is `(value, subgradient, aux)`, with errors drawn inside `levels`."""
    value_key, grad_key, point_key = jax.random.split(key, 3)
    value, subgradient, aux = exact(x)
    nearby = x + levels.radius * _in_unit_ball(point_key, x)
    nearby = nearby if box is None else box.clip(nearby)
    subgradient = jax.lax.cond(levels.radius > 0, lambda: exact(nearby)[1], lambda: subgradient)
    error = jax.random.uniform(value_key, (), x.dtype, -levels.below, levels.above)
    subgradient = subgradient.at[: x.size].add(levels.grad * _in_unit_ball(grad_key, x))
    return value + error.astype(value.dtype), subgradient, aux


@dataclass(frozen=True, eq=False)
class Perturbed:
    """A loss with errors injected into autodiff's answers. Made by `perturb`."""

    fun: Callable[..., Any]
    noise: Noise
    key: Array
    _calls: Iterator[int] = field(default_factory=itertools.count, repr=False)

    def __call__(self, x: PyTree, *args: Any, call: Array | int | None = None) -> tuple[Array, Any]:
        """`(value, subgradient)` at `x`, with the draw numbered `call`: by default, the next."""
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

        def exact(y: Array) -> tuple[Array, Array, None]:
            loss = gradients.value_and_grad(
                lambda y: self.fun(layout.unflatten(y), *args).reshape(())
            )
            value, subgradient = loss(y)
            return value, subgradient, None

        key = jax.random.fold_in(self.key, call)
        value, subgradient, _ = perturbed_answer(exact, flat, self.noise._levels(flat, layout), key)
        return value, layout.unflatten_subgradient(subgradient)


def check_noise(noise: object) -> None:
    if not isinstance(noise, Noise):
        raise TypeError(
            f"noise must be an rpb.Noise, such as rpb.Noise(value=0.01), not {noise!r}."
        )


def perturb(fun: Callable[..., Any], noise: Noise, key: Array) -> Perturbed:
    """An oracle for `fun` whose errors are drawn uniformly inside the bounds of `noise`.

    Draws are fresh at each call and fixed by `key`. `minimize` takes the result in place of `fun`
    and reads the noise from it. Called directly, it returns `(value, subgradient)`.

    >>> import jax, jax.numpy as jnp, jax_rpb as rpb
    >>> noisy = rpb.perturb(lambda x: jnp.abs(x - 1), rpb.Noise(value=0.01), jax.random.key(0))
    >>> bool(rpb.minimize(noisy, 5.0).status == rpb.Status.NOISE_FLOOR)
    True
    """
    check_noise(noise)
    if not isinstance(key, Array):
        raise TypeError(f"key must be a JAX random key, such as jax.random.key(0), not {key!r}.")
    return Perturbed(fun, noise, key)
