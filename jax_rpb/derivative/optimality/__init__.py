"""The derivative from the multipliers of the kinks that can be read.

`saddle` is the smoothed loss, `settling` sharpens its saddle point along each `line`, and `system`
solves with its Hessian there, by `minres` and an `inverse`. `tangent` joins them.
"""

from jax_rpb.derivative.optimality.tangent import Found, linearised

__all__ = ["Found", "linearised"]
