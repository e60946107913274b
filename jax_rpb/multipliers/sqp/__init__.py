"""Sequential quadratic programming, which opens a small constrained solve that has no kinks."""

from jax_rpb.multipliers.sqp.method import SQP

__all__ = ["SQP"]
