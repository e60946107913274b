"""All that a sparse Newton step needs of a problem's pattern."""

import hashlib
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from jax_rpb.multipliers.linear.sparse import Elimination, Symbolic
from jax_rpb.multipliers.newton.augmented import Entries, Layout
from jax_rpb.program.sparsity import Colouring, Pattern


@dataclass(frozen=True)
class Structure:
    """Those of equal patterns are equal, so that they share what is compiled."""

    digest: bytes
    jacobian: Colouring = field(compare=False, repr=False)
    hessian: Colouring = field(compare=False, repr=False)
    indices: tuple[Layout, Elimination] = field(compare=False, repr=False)
    diameter: int = field(compare=False)

    @classmethod
    def of(
        cls,
        patterns: tuple[Pattern, Pattern],
        is_reverse: bool,
        entries: Entries,
        symbolic: Symbolic,
    ) -> Self:
        """`patterns` are the Jacobian's and the Hessian's. The first may have no forward mode."""
        parts = [part for pattern in patterns for part in (pattern.indptr, pattern.indices)]
        known = np.concatenate([*parts, [is_reverse, symbolic.is_parallel]], dtype=np.int64)
        colourings = Colouring.of(patterns[0], is_reverse), Colouring.of(patterns[1])
        indices = entries.layout, Elimination.of(symbolic, *entries.graph.coords)
        return cls(hashlib.blake2b(known.data).digest(), *colourings, indices, symbolic.diameter)
