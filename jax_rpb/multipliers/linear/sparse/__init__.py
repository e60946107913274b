"""The sparse back end: the factorisation `L D L'` of a quasidefinite matrix, in a fixed order.

`symbolic` finds the order and the pattern of L on the host, once. The numbers are then worked out
in JAX, with no callback: by `serial` on a CPU, and by `parallel` on an accelerator.
"""

from jax_rpb.multipliers.linear.sparse.factor import Elimination, Factor
from jax_rpb.multipliers.linear.sparse.symbolic import Symbolic, analysed

__all__ = ["Elimination", "Factor", "Symbolic", "analysed"]
