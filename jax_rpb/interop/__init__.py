"""The solver in the shape that Optax, jaxopt and SciPy expect."""

from jax_rpb.interop._jaxopt import ProximalBundle
from jax_rpb.interop._optax import best_params, optax_bundle, solution
from jax_rpb.interop._scipy import scipy_method

__all__ = ["ProximalBundle", "best_params", "optax_bundle", "scipy_method", "solution"]
