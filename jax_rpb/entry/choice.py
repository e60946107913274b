"""Which method starts a solve, and which may take it over."""

import math
from typing import Any

from jax_rpb.drivers.carry import Detour, Inputs
from jax_rpb.methods import Method, Split
from jax_rpb.stepping.settings import settle
from jax_rpb.tracing import kinks
from jax_rpb.tracing.oracle import Oracle

SMALL = 100  # variables, up to which a bundle needs the fewer evaluations
# A bundle that is making headway ends within this many evaluations, and so many for each variable.
PATIENCE, PATIENCE_EACH = 300, 50
# On curved kinks, with no more than a few for each variable, it gets the first digits sooner.
HEAD_START, FEW_EACH = 150, 4
SINGLE_EPS = 2.0**-23


def _is_exact_enough(oracle: Oracle, inputs: Inputs) -> bool:
    """Multipliers magnify errors, and line searches need values that can be compared."""
    coarse = oracle.layout.eps > SINGLE_EPS or oracle.outputs[0].dtype.itemsize < 4
    return inputs.settings.noise is None and not coarse


def _bundle_evaluations(reading: kinks.Reading, size: int) -> int | None:
    """How many the bundle has before `Split` takes over, or None if that would not help."""
    count = sum(math.prod(kink.shape) for kink in reading.multipliers)
    if size > SMALL and count > (SMALL if reading.opaque else 0):
        return HEAD_START if reading.curved and count <= FEW_EACH * size else 0
    return PATIENCE + PATIENCE_EACH * size if reading.curved else None


def with_detour(inputs: Inputs, method: Method[Any] | None, tol: Any, oracle: Oracle) -> Inputs:
    """`inputs` holds the bundle's settings. `method` and `tol` are the caller's."""
    forced, settings = isinstance(method, Split), inputs.settings
    if not (forced or method is None) or not _is_exact_enough(oracle, inputs):
        return inputs
    reading = kinks.read(oracle)
    after = 0 if forced else _bundle_evaluations(reading, oracle.layout.size)
    if after is None:
        return inputs
    detour = settle(oracle.layout, Split._of(oracle), tol, settings.max_evals, None, settings.box)
    return inputs._replace(detour=Detour(detour, after))
