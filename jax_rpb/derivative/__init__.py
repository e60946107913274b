"""The derivative of a solve, by implicit differentiation that holds at kinks.

`newton` linearises a solution with that method's system. Where it cannot, `ending` gets a solution,
and `semismooth` linearises it from the kinks that can be read, or `probing` from the smooth pieces
of a loss with others. `rule` hands that to JAX. docs/derivatives.md has the whole account.
"""

from jax_rpb.derivative.changes import Linearised
from jax_rpb.derivative.ending import End
from jax_rpb.derivative.newton import from_newton, newton_state, no_newton_state
from jax_rpb.derivative.refusals import (
    Validity,
    raising_where_known_to_fail,
)
from jax_rpb.derivative.routes import must_probe, of_constrained, of_unconstrained
from jax_rpb.derivative.rule import differentiable

__all__ = [
    "End",
    "Linearised",
    "Validity",
    "differentiable",
    "from_newton",
    "must_probe",
    "newton_state",
    "no_newton_state",
    "of_constrained",
    "of_unconstrained",
    "raising_where_known_to_fail",
]
