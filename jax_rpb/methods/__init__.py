"""The rules of each method: the descent test, eta, mu and stopping."""

from jax_rpb.methods.adaptive import Adaptive
from jax_rpb.methods.classic import Classic

Method = Adaptive | Classic

__all__ = ["Adaptive", "Classic", "Method"]
