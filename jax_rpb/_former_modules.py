"""The modules that earlier releases had their public classes in. A pickle names its class's own."""

import sys

from jax_rpb.bundle.adaptive import Adaptive
from jax_rpb.bundle.classic import Classic
from jax_rpb.core.method import Method
from jax_rpb.inexactness import Noise
from jax_rpb.multipliers.split import Split
from jax_rpb.program.injection import Perturbed, perturb
from jax_rpb.solve.constraints.statement import Constraint

__all__ = ["Adaptive", "Classic", "Constraint", "Method", "Noise", "Perturbed", "Split", "perturb"]

_PATHS = (
    "constraints.statement",
    "methods.adaptive.method",
    "methods.classic",
    "methods.split.method",
    "noise",
    "tracing.noise",
)


def register() -> None:
    """Let this module stand in for each of them, and for the packages that they were in."""
    for path in _PATHS:
        while path:
            sys.modules[f"jax_rpb.{path}"] = sys.modules[__name__]
            path = path.rpartition(".")[0]
