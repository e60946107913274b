"""Which entries of a Jacobian can be other than 0, and their values from few products.

`propagation` follows a traced program with the `rules` for its operations. `colouring` groups the
columns and rows that one product can serve.
"""

from jax_rpb.program.sparsity.colouring import Colouring
from jax_rpb.program.sparsity.propagation import pattern_of
from jax_rpb.program.sparsity.rules import Pattern, TooFullError

__all__ = ["Colouring", "Pattern", "TooFullError", "pattern_of"]
