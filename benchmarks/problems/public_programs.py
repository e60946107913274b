"""Public linear and quadratic programs, read from a folder that is not distributed.

It holds MATLAB files: Maros and Meszaros's QPs with the fields P, q, r, A, l and u, and Netlib's
LPs as the SuiteSparse collection has them, with A, b, c, lo, hi and z0. Its `optima.csv` has the
columns `name`, `variables` and `optimum`, which is `inf` if no point is feasible.
"""

import csv
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from jax import Array
from jax.experimental.sparse import BCOO
from scipy import io, sparse

import jax_rpb as rpb
from benchmarks.problems.lagrangians import DATA
from benchmarks.references import conic

FOLDER = DATA / "programs"
_NO_LIMIT = 9e19  # the files write infinity as 1e20, some of them a little rounded


class Program(NamedTuple):
    """Minimise `x @ hessian @ x / 2 + cost @ x + offset`, with `rows @ x` within `limits`."""

    name: str
    best: float
    hessian: sparse.csr_array
    cost: np.ndarray
    offset: float
    rows: sparse.csr_array
    limits: tuple[np.ndarray, np.ndarray]
    bounds: tuple[np.ndarray, np.ndarray]

    def _value(self, hessian: Any, x: Any) -> Any:
        return x @ (hessian @ x) / 2 + self.cost @ x + self.offset

    def gap(self, x: np.ndarray) -> float:
        if self.best == np.inf:
            return np.nan
        return float(self._value(self.hessian, x) - self.best) / (1 + abs(self.best))

    def violation(self, x: np.ndarray) -> float:
        """The largest. A row's is over 1 plus the size of its terms, which can be millions."""
        values, sizes = self.rows @ x, 1 + abs(self.rows) @ abs(x)
        excesses = np.maximum(self.limits[0] - values, values - self.limits[1]) / sizes
        return float(np.r_[0, excesses, self.bounds[0] - x, x - self.bounds[1]].max())

    def call(self) -> Callable[[], rpb.Solution]:
        """The default solve from zero. Its functions are made once, so a second call is warm."""
        hessian, rows = map(BCOO.from_scipy_sparse, (self.hessian, self.rows))

        def loss(x: Array) -> Array:
            return self._value(hessian, x)

        constraints = [rpb.Constraint(lambda x: rows @ x, *self.limits)] if rows.shape[0] else []
        x0 = np.zeros(self.cost.size)
        return functools.partial(
            rpb.minimize, loss, x0, bounds=self.bounds, constraints=constraints
        )

    def cvxpy(self) -> cp.Problem:
        x = cp.Variable(self.cost.size)
        loss = self.cost @ x
        if self.hessian.nnz:
            loss += cp.quad_form(x, cp.psd_wrap(self.hessian)) / 2
        rows = [(self.rows @ x, *self.limits)] if self.rows.shape[0] else []
        return conic.program(loss, [(x, *self.bounds), *rows])


def _read(path: Path, best: float) -> Program:
    fields = io.loadmat(path)
    if (record := fields.get("Problem")) is not None:
        fields = {key: record[key].item() for key in record.dtype.names}

    def vector(key: str) -> np.ndarray:
        entries = fields[key].ravel().astype(float)
        return np.where(abs(entries) < _NO_LIMIT, entries, np.copysign(np.inf, entries))

    rows = sparse.csr_array(fields["A"], dtype=float)
    n = rows.shape[1]
    if "P" not in fields:
        loss = sparse.csr_array((n, n)), vector("c"), vector("z0").item()
        bounds = vector("lo"), vector("hi")
        return Program(path.stem, best, *loss, rows, (vector("b"), vector("b")), bounds)
    if (rows[-n:] - sparse.eye_array(n)).count_nonzero():
        raise ValueError(f"The last rows of {path.name} should be its bounds.")
    loss = sparse.csr_array(fields["P"], dtype=float), vector("q"), vector("r").item()
    lower, upper = vector("l"), vector("u")
    limits, bounds = (lower[:-n], upper[:-n]), (lower[-n:], upper[-n:])
    return Program(path.stem, best, *loss, rows[:-n], limits, bounds)


def programs(folder: Path, sizes: range) -> Iterator[Program]:
    for row in csv.DictReader((folder / "optima.csv").read_text().splitlines()):
        if int(row["variables"]) in sizes:
            yield _read(folder / f"{row['name']}.mat", float(row["optimum"]))
