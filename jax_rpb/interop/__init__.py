"""The solver in the shape that Optax, Optimistix, jaxopt and SciPy expect."""

import importlib.util
from typing import TYPE_CHECKING

from jax_rpb.interop._jaxopt import ProximalBundle
from jax_rpb.interop._optax import best_params, optax_bundle, solution
from jax_rpb.interop._scipy import scipy_method

if TYPE_CHECKING:
    from jax_rpb.interop._optimistix import OptimistixBundle as OptimistixBundle

# Without `OptimistixBundle`, so that `import *` needs no optional package.
__all__ = ["ProximalBundle", "best_params", "optax_bundle", "scipy_method", "solution"]


def __getattr__(name: str) -> type:
    if name != "OptimistixBundle":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if importlib.util.find_spec("optimistix") is None:
        raise ImportError(
            "OptimistixBundle needs Optimistix: pip install 'jax_rpb[optimistix]'.",
            name="optimistix",
        )
    return importlib.import_module(f"{__name__}._optimistix").OptimistixBundle
