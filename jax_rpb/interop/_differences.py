"""Subgradients of black boxes, by differences of their values.

Trial points tend to lie right on kinks, where differences mix the slopes of several pieces into a
vector that is no subgradient. So they are taken about a point at a small offset, in steps far
shorter than that. The result is the cut of that point, and the offset counts as declared noise.

Both lengths follow the values' relative error, which is rounding, or any noise that was declared.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_rpb import numerics
from jax_rpb.bundle.adaptive import roughness
from jax_rpb.core.domain import signs
from jax_rpb.interop._black_box import BlackBox, rounded
from jax_rpb.program.box import Box
from jax_rpb.solve.step.state import State

OFFSET = 1.0  # times the root of eps, of a variable's size. A step is eps^(1/6) of that offset
LONGEST_OFFSET = 0.01  # of a variable's size
LARGEST_ERROR = 1e-2  # of the values, as a share of their slope, that the lengths follow
SHORTEST_OFFSET, SHORTEST_STEP = 64.0, 4.0  # roundings of a variable whose range is narrow
# The cut is told where it was taken, so only a kink in between makes it wrong. The whole of the
# offset's effect would end solves a digit early, and a tenth of it stalls some.
NOISY_SHARE = 0.3
NOISE_POWER = 0.75  # of eps: the share of a variable's size between the values that show noise
NOISE_ROUNDINGS = 1e3  # of the values, up to which their errors are left to the usual lengths
SLOPE_DECAY = 0.9  # of the largest recent slopes


def _fitted(point: Array, offset: Array, least: float, box: Box) -> Array:
    """It stops short of a bound, where a function such as x log x is not finite."""
    length = jnp.maximum(jnp.abs(offset), least * numerics.eps(point) * jnp.abs(point))
    offset = box.reflected(point, jnp.sign(offset) * length)
    return jnp.sign(offset) * jnp.minimum(length, box.room(point, offset) / 2)


def estimated_noise(function: BlackBox, x: np.ndarray, bounds: Box | None) -> float:
    """In its values beside `x`, or 0 if that may be rounding. Differences need it beforehand."""
    eps, sizes = np.finfo(x.dtype).eps, np.where(x == 0, 1, np.abs(x))
    step = eps**NOISE_POWER * sizes * np.asarray(signs(0, jnp.asarray(x)))
    if bounds is not None:
        length = bounds.reflected(jnp.asarray(x), jnp.asarray(roughness.POINTS * step))
        step = np.asarray(length) / roughness.POINTS
    values = np.concatenate([function.values(x + k * step) for k in range(roughness.POINTS)])
    found = float(roughness.from_values(jnp.asarray(values)))
    return found if found > NOISE_ROUNDINGS * eps * np.max(np.abs(values)) else 0.0


@jax.jit
def _plan(state: State, value: Array, slopes: Array) -> tuple[Array, Array]:
    """The offset from the trial to the point whose cut is taken, and the steps from there."""
    x, eps, box = state._asked, numerics.eps(state._asked), state._settings.box
    sizes = state._iterate.sizes_at(x)
    # Values with a large constant part need longer steps to show a change.
    factor = jnp.maximum(numerics.ratio(jnp.abs(value), slopes @ sizes, eps**-0.25), 1)
    noise = state._settings.noise_at(x).epsilon
    error = numerics.ratio(noise, jnp.where(slopes @ sizes > 0, slopes @ sizes, jnp.abs(value)), 1)
    error = jnp.clip(error * (noise > 0), eps, LARGEST_ERROR)
    if box is not None:
        # In a narrow range the offset is a larger error, and a wrong slope a smaller one.
        sizes = jnp.minimum(sizes, jnp.maximum(jnp.abs(box.lower), jnp.abs(box.upper)))
        sizes *= jnp.sqrt(jnp.minimum(numerics.ratio(box.upper - box.lower, sizes), 1))
    share = jnp.minimum(OFFSET * eps**0.5 * factor, LONGEST_OFFSET)
    offset = jnp.maximum(share, OFFSET * error**0.5) * sizes
    offset *= state._settings.domain.direction(state.nfev)
    steps = offset * error ** (1 / 6)
    if box is None:
        return offset, steps
    offset = _fitted(x, offset, SHORTEST_OFFSET, box)
    return offset, _fitted(x + offset, steps, SHORTEST_STEP, box)


def combined(factors: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """A row with no factor need not be finite."""
    with np.errstate(all="ignore"):
        return factors[factors != 0] @ rows[factors != 0]


class Cuts(NamedTuple):
    """Of each entry of the functions, all at one point."""

    point: np.ndarray
    values: np.ndarray
    slopes: np.ndarray
    offset: np.ndarray  # from the trial, before rounding
    steps: np.ndarray


class Differences:
    """Of some functions, along one solve. Each step takes `n + 2` values of each."""

    def __init__(self, functions: Sequence[BlackBox], entries: int, x: np.ndarray) -> None:
        self._functions, self._slopes = functions, np.zeros((entries, x.size), x.dtype)

    def _values(self, x: np.ndarray) -> np.ndarray:
        return np.concatenate([function.values(x) for function in self._functions])

    def cuts(self, state: State, values: np.ndarray, weights: np.ndarray, is_finite: bool) -> Cuts:
        """Beside `state.trial`, where the functions have `values`, and matter by `weights`."""
        x = np.asarray(state._asked)
        scales = (rounded(combined(weights, a), x.dtype) for a in (np.abs(values), self._slopes))
        offset, steps = map(np.asarray, _plan(state, *scales))
        point, slopes = x + offset, np.zeros_like(self._slopes)
        if not is_finite:
            return Cuts(x, values, slopes + np.nan, offset, steps)
        there, ends = self._values(point), point + steps
        # A variable that its bounds leave no step keeps a slope of 0.
        for index in np.flatnonzero((ends != point) | (state._settings.box is None)):
            other = point.copy()
            other[index] = ends[index]
            moved = self._values(other)
            with np.errstate(all="ignore"):  # a slope that is not finite is probed past
                slopes[:, index] = rounded(moved - there, x.dtype) / (ends[index] - point[index])
        return Cuts(point, there, slopes, offset, steps)

    def remember(self, cuts: Cuts) -> None:
        """Those beside a best point."""
        known = np.isfinite(cuts.slopes).all(1)
        recent = np.maximum(np.abs(cuts.slopes), SLOPE_DECAY * self._slopes)
        self._slopes = np.where(known[:, None], recent, self._slopes)

    def noise(self, cuts: Cuts, weights: np.ndarray) -> float:
        """What to declare, for how far the offset may move the weighted sum of the functions."""
        slopes = rounded(combined(weights, self._slopes), cuts.offset.dtype)
        with np.errstate(over="ignore"):  # where the solve diverges
            return NOISY_SHARE * float(np.linalg.norm(slopes * cuts.offset))
