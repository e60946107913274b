"""The sets of multipliers. A kink is the support function of one: the greatest `u . z` over it."""

import abc
import functools
import itertools
import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

# A difference this large comes from a mask or an absent bound, like -1e30. It counts as infinite.
AS_INFINITE = 1e29
# Entries are cut down to this before they are squared, so that float32 does not overflow.
SQUARABLE = 1e15
# Up to this many pairs of entries, comparing them all is quicker than a loop, and compiles sooner.
FEW_PAIRS = 4096
# A sum of this many is written out, so that XLA fuses it with what follows.
SHORT_AXIS = 3
# Bisection alone narrows a bracket to rounding in fewer steps.
MOST_BISECTIONS = 100
SAMPLE = 2048  # entries, from which `typical_size` is taken

Axes = tuple[int, ...]


def _total(array: Array, axes: Axes) -> Array:
    if len(axes) == 1 and array.shape[axes[0]] <= SHORT_AXIS:
        parts = (jax.lax.index_in_dim(array, i, axes[0]) for i in range(array.shape[axes[0]]))
        return functools.reduce(jnp.add, parts)
    return jnp.sum(array, axes, keepdims=True)


def _below(top: Array, z: Array) -> Array:
    """`z - top`, with no NaN where both are infinite."""
    return jnp.where(z == top, 0, z - top)


def _simplex_threshold(v: Array, axes: Axes) -> Array:
    """The t at which the positive parts of `v - t` sum to 1. The greatest entry must be 0."""

    def for_entries(chosen: Array, values: Array, over: Axes) -> Array:
        return (_total(jnp.where(chosen, values, 0), over) - 1) / _total(
            chosen.astype(v.dtype), over
        )

    if len(axes) == 1 and v.size * v.shape[axes[0]] <= FEW_PAIRS:
        others = jnp.swapaxes(v[..., None], axes[0], -1)
        candidates = for_entries(others >= v[..., None], others, (v.ndim,))[..., 0]
        return jnp.max(candidates, axes, keepdims=True)

    # Michelot's iteration is Newton's from below, so it rises to the root and stops.
    def iterate(state: tuple[Array, Array]) -> tuple[Array, Array]:
        old = state[0]
        new = jnp.maximum(old, for_entries(v > old, v, axes))
        return new, jnp.any(new > old)

    start = jnp.full_like(_total(v, axes), -1)
    return jax.lax.while_loop(lambda state: state[1], iterate, (start, jnp.array(True)))[0]


def _onto_simplex(v: Array, axes: Axes) -> Array:
    v = _below(jnp.max(v, axes, keepdims=True), v)
    u = jnp.maximum(v - _simplex_threshold(v, axes), 0)
    return u / _total(u, axes)


def _kth_largest(z: Array, axis: int, count: int) -> Array:
    top = jax.lax.top_k(jnp.moveaxis(z, axis, -1), count)[0]
    # XLA sorts the whole array if it finds a slice of `top_k`'s result.
    return jnp.expand_dims(jnp.min(top, -1), axis)


def _onto_capped_simplex(v: Array, axis: int, count: int) -> Array:
    """Newton's method on the threshold, inside a bracket that bisection falls back on."""
    v = jnp.clip(_below(_kth_largest(v, axis, count), v), -2, 2)  # the threshold is in [-1, 0]
    tolerance = 2 * count * float(jnp.finfo(v.dtype).eps)

    def narrow(state: tuple[Array, ...]) -> tuple[Array, ...]:
        threshold, low, high, steps, _ = state
        u = jnp.clip(v - threshold, 0, 1)
        excess = _total(u, (axis,)) - count
        free = _total(((u > 0) & (u < 1)).astype(v.dtype), (axis,))
        low, high = jnp.where(excess > 0, threshold, low), jnp.where(excess < 0, threshold, high)
        newton = threshold + excess / jnp.maximum(free, 1)
        new = jnp.where((low < newton) & (newton < high), newton, (low + high) / 2)
        moves = (jnp.abs(excess) > tolerance) & (newton != threshold) & (new != threshold)
        going = jnp.any(moves) & (steps < MOST_BISECTIONS)
        return jnp.where(moves, new, threshold), low, high, steps + 1, going

    zeros = jnp.zeros_like(_total(v, (axis,)))
    start: tuple[Array, ...] = zeros - 0.5, zeros - 1.5, zeros + 0.5, jnp.int32(0), jnp.array(True)
    return jnp.clip(v - jax.lax.while_loop(lambda state: state[-1], narrow, start)[0], 0, 1)


@dataclass(frozen=True)
class Set(abc.ABC):
    """One set for each group of entries. A group lies along `axes`."""

    axes: Axes

    @abc.abstractmethod
    def project(self, v: Array) -> Array:
        """The nearest point of the set."""

    @abc.abstractmethod
    def project_jvp(self, v: Array, change: Array) -> Array:
        """The JVP of `project` at `v`. On the boundary of the set, it is that from the inside."""

    @abc.abstractmethod
    def support(self, z: Array) -> Array:
        """The kink itself."""

    def centred(self, z: Array) -> tuple[Array, Array | None]:
        """`z` less a part that has one product with every `u` in the set, and that product."""
        return z, None

    def updated(self, estimate: Array, penalty: Array, z: Array) -> Array:
        """The multiplier update, before its projection."""
        return estimate + penalty * z

    def products(self, u: Array, z: Array) -> Array:
        return u * z


@dataclass(frozen=True)
class Interval(Set):
    """From `low` to 1."""

    low: float

    def project(self, v: Array) -> Array:
        return jnp.clip(v, self.low, 1)

    def project_jvp(self, v: Array, change: Array) -> Array:
        return jnp.where((self.low <= v) & (v <= 1), change, 0)

    def support(self, z: Array) -> Array:
        return jnp.maximum(z, self.low * z)


@dataclass(frozen=True)
class Ball(Set):
    """Gives the 2-norm, or that of the positive part.

    The second is for nonnegative entries. Smoothed, they may fall below zero, where the first would
    rise again and so not be convex.
    """

    one_sided: bool = False

    def _side(self, v: Array) -> Array:
        return jnp.maximum(v, 0) if self.one_sided else v

    def project(self, v: Array) -> Array:
        v = jnp.clip(v, 0 if self.one_sided else -SQUARABLE, SQUARABLE)
        return v * jax.lax.rsqrt(jnp.maximum(_total(v * v, self.axes), 1))

    def project_jvp(self, v: Array, change: Array) -> Array:
        change = jnp.where(v >= 0, change, 0) if self.one_sided else change
        u, v = self.project(v), jnp.clip(v, 0 if self.one_sided else -SQUARABLE, SQUARABLE)
        square = _total(v * v, self.axes)
        outward = jnp.where(square > 1, u, 0) * _total(u * change, self.axes)
        return (change - outward) * jax.lax.rsqrt(jnp.maximum(square, 1))

    def support(self, z: Array) -> Array:
        return jnp.sqrt(jnp.sum(self._side(z) ** 2, self.axes))


@dataclass(frozen=True)
class Simplex(Set):
    """Entries in [0, 1] that sum to `count`. Gives the sum of that many of the largest."""

    count: int = 1

    def project(self, v: Array) -> Array:
        if self.count == 1:
            return _onto_simplex(v, self.axes)
        return _onto_capped_simplex(v, self.axes[0], self.count)

    def project_jvp(self, v: Array, change: Array) -> Array:
        u = self.project(v)
        is_free = (u > 0) & (u < 1)
        change, count = jnp.where(is_free, change, 0), _total(is_free.astype(v.dtype), self.axes)
        return jnp.where(is_free, change - _total(change, self.axes) / jnp.maximum(count, 1), 0)

    def support(self, z: Array) -> Array:
        if self.count == 1:
            return jnp.max(z, self.axes)
        return jnp.sum(jax.lax.top_k(jnp.moveaxis(z, self.axes[0], -1), self.count)[0], -1)

    def centred(self, z: Array) -> tuple[Array, Array]:
        if self.count == 1:
            level = jnp.max(z, self.axes, keepdims=True)
        else:
            level = _kth_largest(z, self.axes[0], self.count)
        return _below(level, z), self.count * jnp.squeeze(level, self.axes)

    def updated(self, estimate: Array, penalty: Array, z: Array) -> Array:
        return jnp.where(jnp.abs(z) >= AS_INFINITE, z, estimate + penalty * z)

    def products(self, u: Array, z: Array) -> Array:
        return jnp.where(u == 0, 0, u * z)


@dataclass(frozen=True)
class Diamond(Set):
    """The ball of the 1-norm, which gives the max-norm. With a `count`, as for `Simplex`."""

    count: int = 1

    def _is_inside(self, v: Array) -> Array:
        capped = jnp.minimum(jnp.abs(v), 1) if self.count > 1 else jnp.abs(v)
        return _total(capped, self.axes) <= self.count

    def project(self, v: Array) -> Array:
        face = Simplex(self.axes, self.count).project(jnp.abs(v))
        return jnp.sign(v) * jnp.where(self._is_inside(v), jnp.minimum(jnp.abs(v), 1), face)

    def project_jvp(self, v: Array, change: Array) -> Array:
        face = Simplex(self.axes, self.count).project_jvp(jnp.abs(v), jnp.sign(v) * change)
        inside = jnp.where(jnp.abs(v) <= 1, change, 0)
        return jnp.where(self._is_inside(v), inside, jnp.sign(v) * face)

    def support(self, z: Array) -> Array:
        return Simplex(self.axes, self.count).support(jnp.abs(z))


def _product(left: Array, diagonal: Array, right: Array) -> Array:
    return jnp.matmul(left * diagonal[..., None, :], right, precision="highest")


def _quotients(values: Array, images: Array, sign: int) -> Array:
    """`(images_i + sign images_j) / (values_i + sign values_j)`, for a spectrum's projection.

    Where the projection clips neither value, the quotient is 1, however close they are.
    """

    def pairs(vector: Array) -> Array:
        return vector[..., :, None] + sign * vector[..., None, :]

    is_free = ((images > 0) & (images < 1)) | ((images == values) & (values == 0))
    top, bottom = pairs(images), pairs(values)
    quotients = jnp.clip(top / jnp.where(bottom == 0, 1, bottom), 0, 1)
    both = is_free[..., :, None] & is_free[..., None, :]
    return jnp.where(both & ((sign < 0) | (bottom == 0)), 1, quotients)


def _with_diagonal(off_diagonal: Array, over: Set, values: Array, rotated: Array) -> Array:
    """`off_diagonal`, with the diagonal that the JVP of the spectrum's own projection gives."""
    identity = jnp.broadcast_to(jnp.eye(values.shape[-1], dtype=bool), rotated.shape)
    diagonal = over.project_jvp(values, jnp.sum(jnp.where(identity, rotated, 0), -1))
    return jnp.where(identity, diagonal[..., None], off_diagonal)


@dataclass(frozen=True)
class Eigenvalues(Set):
    """Symmetric matrices whose eigenvalues lie in a `Simplex`."""

    count: int

    def project(self, v: Array) -> Array:
        values, vectors = jnp.linalg.eigh(v)
        return _product(vectors, Simplex(self.axes[:1], self.count).project(values), vectors.mT)

    def project_jvp(self, v: Array, change: Array) -> Array:
        """The formula of Daleckii and Krein."""
        (values, vectors), over = jnp.linalg.eigh(v), Simplex(self.axes[:1], self.count)
        rotated = vectors.mT @ ((change + change.mT) / 2) @ vectors
        off_diagonal = _quotients(values, over.project(values), -1) * rotated
        return vectors @ _with_diagonal(off_diagonal, over, values, rotated) @ vectors.mT

    def support(self, z: Array) -> Array:
        return jnp.sum(jnp.linalg.eigvalsh(z)[..., -self.count :], -1)

    def centred(self, z: Array) -> tuple[Array, Array]:
        # The mean eigenvalue needs no factorisation, unlike the greatest.
        identity = jnp.broadcast_to(jnp.eye(z.shape[-1], dtype=z.dtype), z.shape)
        mean = _total(identity * z, self.axes) / z.shape[-1]
        return z - mean * identity, self.count * jnp.squeeze(mean, self.axes)


@dataclass(frozen=True)
class SingularValues(Set):
    """Matrices whose singular values lie in a `Diamond`."""

    count: int

    def project(self, v: Array) -> Array:
        left, values, right = jnp.linalg.svd(v, full_matrices=False)
        return _product(left, self._spectra(values).project(values), right)

    def _spectra(self, values: Array) -> Set:
        is_nuclear = self.count == values.shape[-1]
        return Interval((), -1) if is_nuclear else Diamond(self.axes[:1], self.count)

    def project_jvp(self, v: Array, change: Array) -> Array:
        if v.shape[-2] < v.shape[-1]:
            return self.project_jvp(v.mT, change.mT).mT
        left, values, right = jnp.linalg.svd(v, full_matrices=False)
        over, change = self._spectra(values), change @ right.mT
        images, rotated = over.project(values), left.mT @ change
        sums = _quotients(values, images, 1)
        off_diagonal = _quotients(values, images, -1) * (rotated + rotated.mT) + sums * (
            rotated - rotated.mT
        )
        complement = (change - left @ rotated) * jnp.diagonal(sums, 0, -2, -1)[..., None, :]
        return (left @ _with_diagonal(off_diagonal / 2, over, values, rotated) + complement) @ right

    def support(self, z: Array) -> Array:
        return jnp.sum(jnp.linalg.svd(z, compute_uv=False)[..., : self.count], -1)


def typical_size(z: Array) -> Array:
    """The root mean square of the entries that are not `AS_INFINITE`, without overflow."""
    # A large array's is taken from a sample, with a stride that its rows do not share.
    strides = itertools.count(max(z.size // SAMPLE, 1))
    z = z.ravel()[:: next(stride for stride in strides if math.gcd(stride, z.size) == 1)]
    is_far = jnp.abs(z) >= AS_INFINITE
    sizes = jnp.where(is_far, 0, jnp.abs(z))
    scale = jnp.maximum(jnp.max(sizes), jnp.finfo(z.dtype).tiny)
    count = jnp.maximum(math.prod(z.shape) - jnp.sum(is_far, dtype=z.dtype), 1)
    return scale * jnp.sqrt(jnp.sum((sizes / scale) ** 2) / count)
