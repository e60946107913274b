"""Minimise nonsmooth, nonconvex and inexact losses in JAX, with a proximal bundle method."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from jax_rpb import _former_modules, problems
from jax_rpb.bundle.adaptive import Adaptive
from jax_rpb.bundle.classic import Classic
from jax_rpb.inexactness import Noise
from jax_rpb.multipliers.newton import Newton
from jax_rpb.multipliers.split import Split
from jax_rpb.program.gradients import value_and_grad
from jax_rpb.program.injection import perturb
from jax_rpb.solution import Solution, Status
from jax_rpb.solve.ask_tell import init, step
from jax_rpb.solve.constraints.statement import Constraint
from jax_rpb.solve.explain import explain
from jax_rpb.solve.minimize import minimize
from jax_rpb.solve.saved import restore

if TYPE_CHECKING:
    from jax_rpb import interop as interop
    from jax_rpb import plot as plot

__version__ = "0.2.0"

__all__ = [
    "Adaptive",
    "Classic",
    "Constraint",
    "Newton",
    "Noise",
    "Solution",
    "Split",
    "Status",
    "explain",
    "init",
    "minimize",
    "perturb",
    "problems",
    "restore",
    "step",
    "value_and_grad",
]

_former_modules.register()


def __getattr__(name: str) -> ModuleType:
    # On first use: these import Optax and matplotlib, and the second is optional.
    if name in ("interop", "plot"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
