"""Newton's method: a primal-dual interior-point method on the epigraph form of a traced loss.

`problem` evaluates the `form`. `step` orders the rules in the other files. docs/newton.md has the
whole account.
"""

from jax_rpb.multipliers.newton.method import Newton

__all__ = ["Newton"]
