"""The quadratic program of a step, by a dual active-set method."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.numerics import row
from jax_rpb.program.box import Box

RIDGE_POWER = 0.75  # of eps. A dependent row's step is then long, and the ratio test drops a row
ROW_ROUNDINGS = 8.0
REFINEMENTS = 3  # solves of one face, which take out what the ridge put in
PIVOTS_PER_ROW = 4
UNMET = 1e-3  # of the largest violation at z = 0: with more left, the rows contradict each other


class Step(NamedTuple):
    """Zeros, unless the program is solved."""

    offset: Array
    multipliers: Array
    is_solved: Array


class _Pivoting(NamedTuple):
    offset: Array  # it is carried along, so that each solve corrects the rounding of the last
    multipliers: Array
    sides: Array  # 1 for a row that is active at its upper limit, and -1 at its lower
    refinements: Array  # or -1 if the last step stopped short
    pivots: Array


def solve(slope: Array, rows: Array, limits: Box, rounding: Array, warm: Array) -> Step:
    """The least `slope @ z + |z|^2 / 2` with `rows @ z` within `limits`, up to `rounding`."""
    lengths = jax.vmap(numerics.norm)(rows)
    lengths = jnp.where(lengths > 0, lengths, 1)
    rows, limits = rows / lengths[:, None], Box(*(side / lengths for side in limits))
    gram, places, eps = rows @ rows.T, jnp.arange(len(rows), dtype=jnp.int32), numerics.eps(rows)

    def misses(offset: Array, sides: Array) -> tuple[Array, Array]:
        """Of each row, and how much of that counts."""
        values = rows @ offset
        ends = jnp.where(sides > 0, limits.upper, limits.lower)
        missed = values - jnp.where(sides == 0, limits.clip(values), ends)
        allowed = rounding / lengths + ROW_ROUNDINGS * eps * (jnp.abs(rows) @ jnp.abs(offset))
        allowed += eps**1.5 * numerics.norm(slope)  # refinements never bring an offset to 0 itself
        return missed, jnp.abs(missed) - allowed

    def unfinished(now: _Pivoting) -> Array:
        counted = misses(now.offset, now.sides)[1] > 0
        is_open = jnp.any(counted & ((now.sides == 0) | (now.refinements < REFINEMENTS)))
        return (is_open | (now.refinements < 0)) & (now.pivots < PIVOTS_PER_ROW * len(rows))

    def pivot(now: _Pivoting) -> _Pivoting:
        missed, counted = misses(now.offset, now.sides)
        counted = jnp.where(now.sides == 0, counted, 0)
        enters = (places == numerics.argmin(-counted)) & (counted > 0) & (now.refinements >= 0)
        sides = jnp.where(enters, jnp.sign(missed), now.sides)
        face = sides != 0
        matrix = jnp.where(face[:, None] & face[None], gram, 0)
        matrix = jnp.where(places[:, None] == places[None], 1 + eps**RIDGE_POWER, matrix)
        factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
        change = jax.scipy.linalg.cho_solve((factor, True), jnp.where(face, missed, 0))
        room = numerics.ratio(sides * now.multipliers, -sides * change * ~limits.pinned, jnp.inf)
        first = numerics.argmin(room)
        share = jnp.clip(row(room, first), 0, 1)
        leaves = (places == first) & (share < 1)
        return _Pivoting(
            offset=now.offset - share * change @ rows,
            multipliers=jnp.where(leaves, 0, now.multipliers + share * change),
            sides=jnp.where(leaves, 0, sides),
            refinements=jnp.where(
                share < 1, -1, jnp.where(jnp.any(enters), 0, now.refinements + 1)
            ),
            pivots=now.pivots + 1,
        )

    sides = jnp.where(limits.pinned, 1, jnp.sign(warm))
    none = jnp.zeros((), jnp.int32)
    first = _Pivoting(-slope, jnp.zeros_like(warm), sides, none - 1, none)
    last = jax.lax.while_loop(unfinished, pivot, first)
    left = jnp.max(misses(last.offset, last.sides)[1])
    size = jnp.max(jnp.abs(limits.clip(0 * warm))) + numerics.norm(last.offset)
    is_solved = (left <= UNMET * size) & ~unfinished(last)
    multipliers = jnp.where(is_solved, last.multipliers / lengths, 0)
    return Step(jnp.where(is_solved, last.offset, 0), multipliers, is_solved)
