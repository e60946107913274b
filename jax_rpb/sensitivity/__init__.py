"""The derivative of a solve, by implicit differentiation that holds at kinks.

`ending` gets a sharp solution, `pieces` finds the smooth pieces that meet there, `ridge` checks
them, `tangent` linearises their conditions, and `rule` hands that to JAX. docs/derivatives.md has
the whole account.
"""

from jax_rpb.sensitivity.refusals import raise_if_known_to_fail, without_derivative
from jax_rpb.sensitivity.rule import differentiable

__all__ = ["differentiable", "raise_if_known_to_fail", "without_derivative"]
