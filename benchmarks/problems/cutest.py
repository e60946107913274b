"""Constrained CUTEst problems, as the optional package sif2jax transcribes them.

Our results had no say in the choice. It is the first by name of each family that sif2jax
0.0.8 gives with 20 to 1,000 variables and at most 1,500 constraints. To make 30, it goes on with
the first of each other family that can be cut to about 200 variables, again by name. Left out are
Hock and Schittkowski's, which have their own table, and NASH, whose linear constraints leave no
feasible point.
"""

import functools
import importlib

import jax
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from benchmarks.problems.constrained import Constrained

_AS_GIVEN = """
    ALJAZZAF BATCH CLEUVEN7 DECONVC DEGENLPA DUAL1 GOFFIN GOULDQP1 HADAMARD HAIFAM MAKELA3 MSS1
    OPTCNTRL OPTPRLOC ORTHREGB TABLE7 TRO21X5
"""
# Each name has the arguments that set its size.
CHOSEN: dict[str, dict[str, int]] = {name: {} for name in _AS_GIVEN.split()} | {
    "COSHFUN": {"m": 66},
    "DTOC1L": {"n_periods": 34, "n": 202, "m": 132},
    "EIGENB2": {"N": 14},
    "HAGER1": {"n_param": 100, "n": 201, "m": 100},
    "JUNKTURN": {"N": 19},
    "LIPPERT2": {"nx": 10, "ny": 10},
    "LISWET1": {"n": 200},
    "LUKVLE1": {"n": 200},
    "LUKVLI1": {"n": 200},
    "OPTCDEG2": {"T": 66},
    "OPTCTRL3": {"T": 66},
    "OPTMASS": {"N": 32},
    "QPBAND": {"n": 200},
}
# The bundle method is known to fail on these, so they are not a fair sample.
APART: dict[str, dict[str, int]] = {"DALLASS": {}, "TRO5X5": {}, "TRO11X3": {}}
# The package's convention is `c(x) >= 0`, but these are written for `c(x) <= 0`.
REVERSED = {"CLEUVEN7", "COSHFUN", "GOFFIN", "HAIFAM", "LUKVLI1", "MAKELA3", "OPTMASS", "OPTPRLOC"}
REVERSED |= {"TRO5X5", "TRO11X3", "TRO21X5"}


def problem(name: str, **size: int) -> Constrained:
    """Its `best` is NaN. Some transcriptions are off, so a published optimum may not be theirs."""
    source = getattr(importlib.import_module("sif2jax.cutest"), name)(**size)
    args, x0 = source.args, np.asarray(source.y0, float)

    def rows(kind: int, x: Array) -> Array:
        return ravel_pytree(source.constraint(x)[kind])[0]

    def loss(x: Array) -> Array:
        return source.objective(x, args)

    limits = [(0.0, 0.0), (None, 0.0) if name in REVERSED else (0.0, None)]  # equalities first
    constraints = [(functools.partial(rows, kind), *ends) for kind, ends in enumerate(limits)]
    constraints = [one for one in constraints if jax.eval_shape(one[0], x0).size]
    bounds = tuple(map(np.asarray, source.bounds)) if source.bounds else (None, None)
    return Constrained(name, loss, x0, bounds, constraints, (), np.nan)
