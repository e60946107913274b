"""The point that meets some ties exactly. Its arrays are NumPy's in a plain call, or else JAX's.

Variables that are tied together make a *cluster*, and take one value. That is the constant which
one of them is tied to, its *anchor*, or else their mean. Vectors start with an entry of 0.
"""

from typing import Any, NamedTuple

import numpy as np

from jax_rpb.core.domain import Domain
from jax_rpb.program.kinks.ties import TieReader, Ties
from jax_rpb.solve.plan import Loop

_BY_NUMPY = {"add": np.add, "min": np.minimum, "max": np.maximum}


def padded(xp: Any, vector: Any) -> Any:
    return xp.concatenate([xp.zeros(1, vector.dtype), xp.asarray(vector)])


def scattered(name: str, base: Any, places: Any, values: Any) -> Any:
    if not isinstance(base, np.ndarray):
        return getattr(base.at[places], name)(values)
    _BY_NUMPY[name].at(base := base.copy(), places, values)
    return base


class Clusters(NamedTuple):
    roots: Any  # for each variable, the first of its cluster
    is_anchored: Any
    point: Any


class Geometry:
    """Of the ties at a point. A variable that is on its bound is its own anchor."""

    def __init__(self, loop: Loop, reader: TieReader, ties: Ties, x: Any, domain: Domain) -> None:
        self.xp, self._loop, self._reader, self.ties = (xp := loop.xp), loop, reader, ties
        self.x, self._layout = (x := padded(xp, x)), domain.layout
        self._bounds = [padded(xp, side) for side in domain.box or ()] or [x - np.inf, x + np.inf]
        self._is_held = (x == self._bounds[0]) | (x == self._bounds[1]) | (xp.arange(len(x)) == 0)
        self._gaps = abs(x[ties.first] - x[ties.second] - ties.offset)

    def allowed(self, point: Any) -> Any:
        """As `Domain.allowed`."""
        point = padded(self.xp, self._layout.representable(point[1:]))
        return self.xp.clip(point, *self._bounds)

    def relative_gaps(self, sizes: Any) -> Any:
        """For each tie, the largest in its group, over the size of its variables."""
        xp, ties = self.xp, self.ties
        sizes = xp.maximum(xp.maximum(sizes, abs(self.x)), np.finfo(sizes.dtype).tiny)
        gaps = self._gaps / xp.maximum(sizes[ties.first], sizes[ties.second])
        return self.over_groups("max", xp.where(ties.is_valid, gaps, np.inf))

    def over_groups(self, name: str, values: Any) -> Any:
        """For each tie, the sum or the largest of its group's values, none of which is negative."""
        groups = self._reader.groups
        if groups[-1] + 1 == len(groups):
            return values
        return scattered(name, self.xp.zeros(groups[-1] + 1, values.dtype), groups, values)[groups]

    def _roots(self, joins: Any) -> Any:
        xp, ties = self.xp, self.ties
        own = xp.arange(len(self.x), dtype=np.int32)
        if not self._reader.has_differences:
            return own
        first, second = xp.where(joins, ties.first, 0), xp.where(joins, ties.second, 0)

        def merged(_: Loop, now: tuple[Any, Any]) -> tuple[Any, Any]:
            """Each root joins the first that it is tied to, and then the paths are halved."""
            roots, ends = now[0], (now[0][first], now[0][second])
            found = scattered("min", roots, xp.maximum(*ends), xp.minimum(*ends))
            found = found[found]
            return found, xp.any(found != roots)

        return self._loop.repeat(lambda now: now[1], merged, (own, xp.ones((), bool)))[0]

    def clusters(self, is_active: Any) -> Clusters:
        xp, ties, x = self.xp, self.ties, self.x
        roots = self._roots(is_active & (ties.second > 0))
        places = roots[xp.concatenate([ties.first, xp.arange(len(x), dtype=np.int32)])]
        own = xp.where(is_active & (ties.second == 0), self._gaps, np.inf)
        gaps = xp.concatenate([own, xp.where(self._is_held, 0 * x, np.inf)])
        least = scattered("min", 0 * x + np.inf, places, gaps)
        nearest = xp.where(gaps == least[places], xp.concatenate([ties.offset, x]), -np.inf)
        anchors, means = scattered("max", 0 * x - np.inf, places, nearest), x
        if self._reader.has_differences:
            totals, counts = (scattered("add", 0 * x, roots, a) for a in (x - x[roots], 0 * x + 1))
            means = x + totals / xp.maximum(counts, 1)
        is_anchored = least < np.inf
        point = xp.where(is_anchored, anchors, means)[roots]
        return Clusters(roots, is_anchored[roots], xp.where(point == 0, 0, point))
