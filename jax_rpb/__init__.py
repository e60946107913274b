"""Minimise nonsmooth, nonconvex and inexact losses in JAX, with a proximal bundle method."""

import importlib
import sys
from types import ModuleType
from typing import TYPE_CHECKING

from jax_rpb import problems
from jax_rpb.constraints.statement import Constraint
from jax_rpb.entry.ask_tell import init, step
from jax_rpb.entry.saved import restore
from jax_rpb.entry.solve import minimize
from jax_rpb.methods import Adaptive, Classic, Split
from jax_rpb.solution import Solution, Status
from jax_rpb.tracing.gradients import value_and_grad
from jax_rpb.tracing.noise import Noise, perturb

if TYPE_CHECKING:
    from jax_rpb import interop as interop
    from jax_rpb import plot as plot

__all__ = [
    "Adaptive",
    "Classic",
    "Constraint",
    "Noise",
    "Solution",
    "Split",
    "Status",
    "init",
    "minimize",
    "perturb",
    "problems",
    "restore",
    "step",
    "value_and_grad",
]

# A pickle names the module that its class was in.
sys.modules[f"{__name__}.noise"] = sys.modules[Noise.__module__]


def __getattr__(name: str) -> ModuleType:
    # On first use: these import Optax and matplotlib, and the second is optional.
    if name in ("interop", "plot"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
