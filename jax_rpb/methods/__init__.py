"""The methods. `base` says what one must provide."""

from jax_rpb.methods.adaptive import Adaptive
from jax_rpb.methods.base import Method
from jax_rpb.methods.classic import Classic
from jax_rpb.methods.split import Split

__all__ = ["Adaptive", "Classic", "Method", "Split"]
