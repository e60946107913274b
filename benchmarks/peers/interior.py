"""POUNCE, an interior-point code after Ipopt, with exact first and second derivatives."""

from typing import NamedTuple

import numpy as np

from benchmarks.measure import seconds
from benchmarks.problems.constrained import Constrained
from benchmarks.problems.flat import Flat

SECONDS = 30.0
# By default it widens each limit by 1e-8 of its size, and accepts a violation of 1e-4.
_OPTIONS = {
    "print_level": 0,
    "bound_relax_factor": 0.0,
    "constr_viol_tol": 1e-7,
    "max_wall_time": SECONDS,
}


class Ending(NamedTuple):
    x: np.ndarray
    status: str
    steps: int
    seconds: float  # of a second solve


def pounce(problem: Constrained) -> Ending:
    from pounce.jax import from_jax

    flat = Flat(problem)
    solver = from_jax(
        lambda x: flat.stacked(x)[0],
        lambda x: flat.stacked(x)[1:],
        n=flat.x0.size,
        m=flat.lower.size,
        lb=flat.bounds[0],
        ub=flat.bounds[1],
        cl=flat.lower,
        cu=flat.upper,
        x0=flat.x0,
        sparse=True,
    )
    for option in _OPTIONS.items():
        solver.add_option(*option)
    x, info = solver.solve(flat.x0)
    warm = seconds(lambda: solver.solve(flat.x0)) if info["status"] in (0, 1) else np.nan
    return Ending(x.reshape(problem.x0.shape), info["status_msg"], info["iter_count"], warm)
