"""A constrained problem as SciPy's solvers take it: one vector in, one vector of rows out."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse
from jax import Array

from benchmarks.problems.constrained import Constrained, cast, filled


class Flat:
    """Row 0 of `stacked` is the loss, and the rest are the constraints. It needs JAX in float64."""

    def __init__(self, problem: Constrained) -> None:
        x0, args = cast((problem.x0, problem.args), np.float64)
        funs = [problem.fun, *(fun for fun, _, _ in problem.constraints)]

        def stacked(x: Array) -> Array:
            return jnp.concatenate([jnp.ravel(fun(x.reshape(x0.shape), *args)) for fun in funs])

        self.stacked, self.x0 = stacked, problem.x0.ravel()
        self.shapes = [jax.eval_shape(fun, x0, *args).shape for fun in funs[1:]]
        limits = [
            np.reshape(filled(lower, upper, shape), (2, -1))
            for (_, lower, upper), shape in zip(problem.constraints, self.shapes, strict=True)
        ]
        self.lower, self.upper = np.hstack([np.empty((2, 0)), *limits])
        self.bounds = np.reshape(filled(*problem.bounds, x0.shape), (2, -1))
        self.points: set[int] = set()  # a hash of each distinct point asked about
        self._values, self._slopes = jax.jit(stacked), jax.jit(jax.jacrev(stacked))

    def values(self, x: np.ndarray) -> np.ndarray:
        self.points.add(hash(x.tobytes()))
        return np.array(self._values(x))

    def slopes(self, x: np.ndarray) -> np.ndarray:
        self.points.add(hash(x.tobytes()))
        return np.array(self._slopes(x))

    def minimize(
        self, method: str, callback: Any = None, curved: bool = True, **options: Any
    ) -> np.ndarray:
        """SciPy's last point, given exact first derivatives. `points` then holds this run's.

        If the constraints are not `curved`, trust-constr is spared estimating their Hessians.
        """
        self.points.clear()
        equal = self.lower == self.upper
        return scipy.optimize.minimize(
            lambda x: self.values(x)[0],
            np.clip(self.x0, *self.bounds),
            jac=lambda x: self.slopes(x)[0],
            method=method,
            bounds=scipy.optimize.Bounds(*self.bounds) if np.isfinite(self.bounds).any() else None,
            # SciPy wants equalities and inequalities apart.
            constraints=[self._rows(rows, curved) for rows in (equal, ~equal) if rows.any()],
            callback=callback,
            options=options,
        ).x

    def _rows(self, chosen: np.ndarray, curved: bool) -> scipy.optimize.NonlinearConstraint:
        return scipy.optimize.NonlinearConstraint(
            lambda x: self.values(x)[1:][chosen],
            self.lower[chosen],
            self.upper[chosen],
            jac=lambda x: self.slopes(x)[1:][chosen],
            hess=None if curved else lambda x, _: scipy.sparse.csr_array((len(x), len(x))),
        )
