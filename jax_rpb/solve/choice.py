"""Which method starts a solve, and which may take it over."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

from jax_rpb.core.method import Method
from jax_rpb.multipliers.split import Split
from jax_rpb.multipliers.sqp import SQP
from jax_rpb.program import kinks
from jax_rpb.program.oracle import Oracle
from jax_rpb.solve.constraints.programs import Programs
from jax_rpb.solve.constraints.runners import Task
from jax_rpb.solve.loops.carry import Detour, Inputs
from jax_rpb.solve.step.settings import Settings, settle

SMALL = 100  # variables, up to which a bundle needs the fewer evaluations
# A bundle that is making headway ends within this many evaluations, and so many for each variable.
PATIENCE, PATIENCE_EACH = 300, 50
# On curved kinks, with no more than a few for each variable, it gets the first digits sooner.
HEAD_START, FEW_EACH = 150, 4
FEW_CONSTRAINTS = 200  # `SQP` takes a gradient for each, and factors a matrix with a row for each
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


def with_detour(
    inputs: Inputs,
    method: Method[Any] | None,
    tol: Any,
    oracle: Oracle,
    read: Callable[[Oracle], kinks.Reading] = kinks.read,
) -> Inputs:
    """`inputs` holds the bundle's settings. `method` and `tol` are the caller's."""
    forced, settings = isinstance(method, Split), inputs.settings
    if not (forced or method is None) or not _is_exact_enough(oracle, inputs):
        return inputs
    after = 0 if forced else _bundle_evaluations(read(oracle), oracle.layout.size)
    if after is None:
        return inputs
    detour = dataclasses.replace(
        _with_method(settings, Split._of(oracle), tol), payload=oracle.payload
    )
    if not after and not read(oracle).opaque:
        # The bundle then only stands by, which is not worth the memory of a subspace.
        lean = dataclasses.replace(settings.method, _rank=0)  # type: ignore[type-var]
        settings = dataclasses.replace(settings, method=lean)
    return inputs._replace(settings=settings, detour=Detour(detour, after))


def _with_method(settings: Settings, method: Method[Any], tol: Any) -> Settings:
    return settle(settings.layout, method, tol, settings.max_evals, None, settings.box)


def constrained_task(
    inputs: Inputs, method: Method[Any] | None, tol: Any, programs: Programs
) -> Task:
    oracle, settings = programs.oracle, inputs.settings
    size, count = oracle.layout.size, oracle.outputs[2].values.size
    is_small = size <= SMALL and count <= FEW_CONSTRAINTS
    opens = method is None and is_small and _is_exact_enough(oracle, inputs)
    opens = opens and not (programs.own_kinks.multipliers or programs.own_kinks.opaque)

    def read(penalised: Oracle) -> kinks.Reading:
        """The penalty's guard against -inf is no kink that was left unread."""
        return dataclasses.replace(kinks.read(penalised), opaque=programs.own_kinks.opaque)

    inputs = inputs._replace(settings=dataclasses.replace(settings, payload=count))
    inputs = with_detour(inputs, method, tol, programs.penalised.oracle, read)
    return Task(inputs, _with_method(settings, SQP(count), tol) if opens else None)
