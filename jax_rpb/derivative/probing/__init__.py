"""The derivative where some kinks cannot be read.

`pieces` finds the smooth pieces that meet at the solution, `manifold` and `descent` check them, and
`tangent` linearises their conditions. U and V are as in VU-decomposition: the directions along the
active manifold, where the pieces are equal, and those across it.
"""

from jax_rpb.derivative.probing.tangent import MOST_VARIABLES, tangents

__all__ = ["MOST_VARIABLES", "tangents"]
