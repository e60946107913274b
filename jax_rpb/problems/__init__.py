"""Standard nonsmooth test problems.

>>> import jax_rpb as rpb
>>> problem = rpb.problems.get("chained_lq", n=3)
>>> problem.x0.shape, round(problem.f_best, 3), problem.convex
((3,), -2.828, True)
"""

import difflib
import numbers

import jax.numpy as jnp
import numpy as np

from jax_rpb.problems.problem import Problem
from jax_rpb.problems.scalable import SCALABLE
from jax_rpb.problems.small import SMALL

__all__ = ["Problem", "get", "names"]


def names() -> list[str]:
    """Every name that `get` takes: the fixed-size problems, then the scalable ones."""
    return [*SMALL, *SCALABLE]


def get(name: str, n: int | None = None) -> Problem:
    """The problem called `name`, with its start in JAX's default float dtype.

    `n` sizes a scalable problem. The default is 5 for the Ferrier polynomials and 50 for the rest.
    """
    if name in SMALL:
        fun, x0, f_best, convex = SMALL[name]
        if n not in (None, np.size(x0)):
            raise ValueError(f"{name} has the fixed size {np.size(x0)}, not n={n}; leave n out.")
        return Problem(name, fun, jnp.asarray(x0, float), f_best, convex)
    if name in SCALABLE:
        family = SCALABLE[name]
        n = family.default_n if n is None else n
        if not isinstance(n, numbers.Integral) or n < family.smallest_n:
            raise ValueError(f"{name} needs an integer n of at least {family.smallest_n}, not {n}.")
        x0 = jnp.asarray(family.x0(n), float)
        return Problem(name, family.fun, x0, family.f_best(n), family.convex)
    close = difflib.get_close_matches(str(name), names(), n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise ValueError(f"Unknown problem {name!r}.{hint} The names are: {', '.join(names())}.")
