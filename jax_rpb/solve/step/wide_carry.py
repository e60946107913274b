"""What both loops do for each evaluation of a `WideMethod`.

The method has its own values, in float64. The caller's loss is also run once at each point, rounded
to the caller's dtypes. That gives `fun`, the aux and the history, and any effect that the loss has.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.core.wide import WideIterate, WideMethod
from jax_rpb.program import widening
from jax_rpb.program.oracle import Oracle, Parameters
from jax_rpb.solution import Certificate, History, PyTree, Solution, Status, by_method, first_status
from jax_rpb.solve.constraints.penalty import largest_violation
from jax_rpb.solve.step.carry import Rows
from jax_rpb.solve.step.handover import Handover, limited
from jax_rpb.solve.step.settings import Settings


class _Best(NamedTuple):
    x: Array
    value: Array
    aux: PyTree
    excess: Array  # the violation, or 0 if the method counts the point as feasible
    multipliers: Array
    certificate: Certificate


class WideCarry(NamedTuple):
    iterate: Any  # it is `widening.packed`, except inside the loop
    settings: Settings
    start_size: Array
    trial: Array
    status: Array
    nfev: Array
    nit: Array
    best: _Best
    first_value: Array
    suspect: Array
    latest: Rows
    rows: Rows | None = None

    @property
    def figures(self) -> tuple[Array, Array, Array]:
        """For the progress bar."""
        row = self.latest.history
        return self.nfev, row.centre_value, row.predicted_decrease

    def row(self, asked: Array) -> Rows:
        return self.latest

    def concluded(self, given: Handover) -> tuple[Solution, Array]:
        best, code, dtype = self.best, self.settings.method_code, self.trial.dtype
        solution = Solution(
            *(best.x, best.value, best.aux, self.status, self.nfev, self.nit, best.certificate, None),
            _suspect=self.suspect,
            _method=jnp.int32(code),
            violation=jnp.zeros((), dtype),
            multipliers=(best.multipliers,) if best.multipliers.size else (),
            _phases=given.phases + by_method(code, self.nfev - given.nfev),
            _noise=jnp.zeros(3, dtype),
            _noise_source=jnp.zeros((), jnp.int32),
        )
        decrease = self.first_value - best.value.astype(dtype)
        return solution, jnp.where(jnp.isfinite(decrease), jnp.maximum(decrease, 0), 0)


def _method(settings: Settings) -> WideMethod[Any]:
    assert isinstance(settings.method, WideMethod)
    return settings.method


def _trial(iterate: WideIterate, settings: Settings) -> Array:
    layout = settings.layout
    return settings.domain.allowed(iterate.point[: layout.size].astype(layout.dtype))


@numerics.own_arithmetic
def begun(oracle: Oracle, settings: Settings, given: Handover) -> WideCarry:
    settings, dtype, box = limited(settings, given).typed(), oracle.layout.dtype, settings.box
    x0, first_start = (settings.domain.allowed(jnp.asarray(x, dtype)) for x in given[:2])

    def first() -> tuple[Array, Array, Array]:
        iterate = _method(settings)._first(oracle, x0, settings.box)
        multipliers = iterate.report.multipliers.astype(dtype)
        return widening.packed(iterate), _trial(iterate, settings), multipliers

    iterate, trial, multipliers = widening.region(first)
    value, aux = numerics.zeros_of(oracle.outputs[::2])
    zero, infinite = jnp.zeros((), dtype), jnp.full((), jnp.inf, dtype)
    best = _Best(x0, value + jnp.inf, aux, infinite, multipliers, Certificate(*[infinite] * 3))
    row = History(x0, zero, zero, zero > 0, zero, zero, zero)
    status = first_status() if box is None else first_status((box.is_empty, Status.INFEASIBLE))
    counts = (jnp.asarray(count) for count in (given.nfev, given.nit))
    return WideCarry(
        *(iterate, settings, numerics.size_of(first_start), trial, status, *counts),
        *(best, infinite, jnp.asarray(given.suspect)),
        Rows(row, jnp.int32(settings.method_code), None),
    )


def _told(oracle: Oracle, parameters: Parameters, carry: WideCarry, after: Any) -> WideCarry:
    """`after` is the method's state once it has evaluated `carry.trial`."""
    old, x, dtype = carry.best, carry.trial, carry.trial.dtype
    (value, aux), report = oracle.loss(x, parameters), after.report
    excess = largest_violation(aux.values, aux.limits) if oracle.is_constrained else 0
    excess = jnp.where(report.is_feasible, 0, excess).astype(dtype)
    is_first, is_finite = old.excess == jnp.inf, value < jnp.inf
    is_better = (excess < old.excess) | ((excess == old.excess) & (value < old.value))
    is_best = is_first | (report.is_taken & is_finite & (is_better | report.is_answer))

    is_solution = report.is_answer & (after.status != int(Status.INFEASIBLE))
    proof = (jnp.where(is_solution, n, jnp.inf) for n in (report.residual, report.gap, 0))
    certificate = Certificate(*(part.astype(dtype) for part in proof))
    excess = jnp.where(report.is_taken & is_finite, excess, jnp.inf)
    new = _Best(x, value, aux, excess, report.multipliers.astype(dtype), certificate)
    best, nfev = numerics.select(is_best, new, old), carry.nfev + 1
    status = first_status(
        ((value == -jnp.inf) & report.is_feasible, Status.UNBOUNDED),
        (report.is_answer & ~is_best, Status.STALLED),  # it does not survive the rounding
        ((after.status == int(Status.NONFINITE)) & (best.excess < jnp.inf), Status.STALLED),
        ((after.status == int(Status.RUNNING)) & (nfev >= carry.settings.max_evals), Status.MAX_EVALS),
        otherwise=after.status,
    )
    numbers = (n.astype(dtype) for n in (value, best.value, report.gap, *after.prox_parameters))
    at_trial, at_best, gap, eta, mu = numbers
    gap = jnp.where(jnp.isfinite(gap), gap, 0)
    latest = carry.latest._replace(history=History(x, at_trial, at_best, is_best & ~is_first, gap, eta, mu))
    return carry._replace(
        iterate=after,
        trial=_trial(after, carry.settings),
        status=status,
        nfev=nfev,
        nit=carry.nit + (is_best & ~is_first),
        best=best,
        first_value=jnp.where(is_first, at_trial, carry.first_value),
        suspect=carry.suspect | report.is_suspect,
        latest=latest,
        rows=carry.rows and carry.rows.with_row(carry.nfev, latest),
    )


def _unpacked(oracle: Oracle, carry: WideCarry) -> Any:
    first = functools.partial(_method(carry.settings)._first, oracle)
    return widening.unpacked(carry.iterate, jax.eval_shape(first, carry.trial, None))


def run(
    oracle: Oracle,
    parameters: Parameters,
    carry: WideCarry,
    loop: Callable[[Callable[[WideCarry], WideCarry], WideCarry], WideCarry],
) -> WideCarry:
    """`loop(step, carry)`, for the function that takes one step."""
    settings, parameters = carry.settings, list(map(jnp.asarray, parameters))

    @numerics.own_arithmetic
    def inside() -> WideCarry:
        tol = jnp.asarray(settings.tol)
        advance = _method(settings)._steps(oracle, parameters, settings.box, tol, carry.start_size)
        first = carry._replace(iterate=_unpacked(oracle, carry))
        last = loop(lambda now: _told(oracle, parameters, now, advance(now.iterate)), first)
        return last._replace(iterate=widening.packed(last.iterate))

    return widening.region(inside)
