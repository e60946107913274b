"""The derivative from the multipliers of the kinks that can be read.

`saddle` is the augmented Lagrangian. `polishing` finds its saddle point to rounding, with a
`line_search`. `system` solves with its Hessian there, by `minres` and a `preconditioner`. `tangent`
joins them.
"""

from jax_rpb.derivative.optimality.tangent import Found, linearised

__all__ = ["Found", "linearised"]
