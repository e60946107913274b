"""Pad a small solve with variables that the loss does not see, so that nearby sizes share a step.

The method is told the true sizes, and so takes the steps that it would take without the padding.
"""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from jax_rpb.core.domain import Padding
from jax_rpb.program.box import Box
from jax_rpb.program.layout import LONG_LEAF, Layout
from jax_rpb.solve.step.settings import Settings

# A dense step costs up to the square of its size, so each is at most twice the last. Round sizes
# are common, and `LONG_LEAF` and the bundle's eight slots for five variables are limits of rules.
SIZES = (5, 10, 20, 32, 64, 100, 160, 256)


def _long_leaves(layout: Layout) -> np.ndarray:
    sizes = np.array([math.prod(shape) for shape in layout.shapes])
    return np.repeat(np.cumsum(sizes > LONG_LEAF) * (sizes > LONG_LEAF), sizes)


def _can_pad(settings: Settings) -> bool:
    """A leaf of another dtype, or a function for the noise, is built into the step."""
    layout, noise = settings.layout, settings.noise
    is_uniform = all(dtype == layout.dtype for dtype in layout.dtypes)
    return is_uniform and (noise is None or not any(map(callable, noise._bounds())))


def vector(flat: Any, layout: Layout, fill: float = 0) -> Any:
    """As long as that layout. It is padded on the host, so that no size compiles anything."""
    if len(flat) == layout.size:
        return flat
    longer = np.full(layout.size, fill, layout.dtype)
    longer[: len(flat)] = np.asarray(flat)
    return longer


def padded(settings: Settings) -> Settings | None:
    """None if the solve is too large, or its method or its variables do not allow it."""
    size = next((size for size in SIZES if size >= settings.layout.size), None)
    if size is None or not _can_pad(settings):
        return None
    layout, box = Layout.of(jax.ShapeDtypeStruct((size,), settings.layout.dtype)), settings.box
    if (method := settings.method._padded(layout)) is None:
        return None
    long_leaves = vector(_long_leaves(settings.layout).astype(layout.dtype), layout)
    return dataclasses.replace(
        settings,
        method=method,
        layout=layout,
        slots=max(method._slots(layout), settings.slots),
        box=box and Box(vector(box.lower, layout, -np.inf), vector(box.upper, layout, np.inf)),
        padding=Padding._make((float(settings.layout.size), float(settings.slots), long_leaves)),
    )
