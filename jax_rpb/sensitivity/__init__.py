"""The derivative of a solve, by implicit differentiation that holds at kinks.

`ending` gets a solution. `multipliers` linearises it from the kinks that can be read, and `probing`
from the smooth pieces of a loss with others. `rule` hands that to JAX. docs/derivatives.md has the
whole account.
"""

from jax_rpb.sensitivity.changes import Linearised
from jax_rpb.sensitivity.refusals import (
    Verdict,
    raising_where_known_to_fail,
    refuse_unless_possible,
)
from jax_rpb.sensitivity.routes import of_unconstrained
from jax_rpb.sensitivity.rule import differentiable

__all__ = [
    "Linearised",
    "Verdict",
    "differentiable",
    "of_unconstrained",
    "raising_where_known_to_fail",
    "refuse_unless_possible",
]
