"""The derivative where some kinks cannot be read.

`pieces` finds the smooth pieces that meet at the solution, `ridge` checks them, and `tangent`
linearises their conditions.
"""

from jax_rpb.derivative.probing.tangent import MOST_VARIABLES, tangents

__all__ = ["MOST_VARIABLES", "tangents"]
