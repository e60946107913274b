"""What a solve has learnt beyond its point, as a `Solution` keeps it for a warm start.

Its shapes depend on the number of variables alone, so that the solutions of different losses and
methods can be stacked. So it has room for a few multipliers for each variable. That is enough for
those of the active kinks and limits, and the point implies the others.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

NUMBERS = 4
ROOM_EACH, SPARE_ROOM = 6, 32  # for multipliers: for each variable, and in all


def _room(size: int) -> int:
    return ROOM_EACH * size + SPARE_ROOM


class Learnt(NamedTuple):
    method: Array  # the code of the one that ran last, or 0
    total: Array  # the number of all its multipliers
    places: Array  # of those that are kept
    multipliers: Array  # an entry of 0 is not in use
    scales: Array  # `numbers` and `sizes`

    @property
    def numbers(self) -> Array:
        """The method's own."""
        return self.scales[:NUMBERS]

    @property
    def sizes(self) -> Array:
        """Of the variables, as the method has judged them."""
        return self.scales[NUMBERS:]

    def recalled(self, count: int) -> Array:
        """All the multipliers. They are 0 unless they were as many as that."""
        kept = jnp.where(self.total == count, self.multipliers, 0)
        return jnp.zeros(count, kept.dtype).at[self.places].add(kept, mode="drop")

    @classmethod
    def nothing(cls, size: int, dtype: Any, batch: tuple[int, ...] = ()) -> "Learnt":
        """On the host."""
        lengths = (), (), (_room(size),), (_room(size),), (NUMBERS + size,)
        dtypes = np.int32, np.int32, np.int32, dtype, dtype
        return cls._make(np.zeros(batch + n, d) for n, d in zip(lengths, dtypes, strict=True))

    @classmethod
    def of(
        cls, method: int, sizes: Array, numbers: Array | None = None, kept: Array | None = None
    ) -> "Learnt":
        """`kept` has all the multipliers, with 0 for each one that need not be kept."""
        dtype, room = sizes.dtype, _room(len(sizes))
        numbers, kept = (
            jnp.zeros(0, dtype) if a is None else a.astype(dtype) for a in (numbers, kept)
        )
        count, places, multipliers = len(kept), jnp.zeros(room, np.int32), jnp.zeros(room, dtype)
        if count:
            kept = jnp.where(jnp.isfinite(kept), kept, 0)
            slots = jnp.where(kept != 0, jnp.cumsum(kept != 0, dtype=np.int32) - 1, room)
            places = places.at[slots].set(jnp.arange(count, dtype=np.int32), mode="drop")
            multipliers = multipliers.at[slots].set(kept, mode="drop")
        scales = jnp.concatenate([jnp.pad(numbers, (0, NUMBERS - len(numbers))), sizes])
        scales = jnp.where(jnp.isfinite(scales), scales, 0)
        return cls(jnp.int32(method), jnp.int32(count), places, multipliers, scales)

    def resized(self, size: int) -> "Learnt":
        """For a solve that is padded to so many variables, or from one. It works on the host."""
        found = Learnt.nothing(size, self.scales.dtype)
        for new, old in zip(found[2:], self[2:], strict=True):
            new[: len(old)] = np.asarray(old)[: len(new)]
        return found._replace(method=self.method, total=self.total)
