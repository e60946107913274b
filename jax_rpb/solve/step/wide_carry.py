"""What both loops do for each evaluation of a `WideMethod`.

The method has its own values, in float64. The caller's loss is also run once at each point, rounded
to the caller's dtypes. That gives `fun`, the aux and the history, and any effect that the loss has.
All of this needs float64 enabled.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.core.wide import WideIterate, WideMethod
from jax_rpb.learnt import Learnt
from jax_rpb.program import widening
from jax_rpb.program.oracle import Oracle, Parameters
from jax_rpb.solution import Certificate, History, PyTree, Solution, Status, by_method, first_status
from jax_rpb.solve.constraints.penalty import largest_violation
from jax_rpb.solve.step.carry import Rows
from jax_rpb.solve.step.handover import Handover, limited, recalled
from jax_rpb.solve.step.settings import Settings


class _Best(NamedTuple):
    x: Array
    value: Array
    aux: PyTree
    excess: Array  # the violation, or 0 if the method counts the point as feasible
    multipliers: Array
    certificate: Certificate


class Evaluated(NamedTuple):
    model: PyTree
    value: Array
    violation: Array
    is_void: Array  # the constraints' limits leave no number
    aux: PyTree


class WideCarry(NamedTuple):
    iterate: Any
    settings: Settings
    start_size: Array
    trial: Array
    status: Array
    nfev: Array
    nit: Array
    best: _Best
    first_value: Array
    latest: Rows
    rows: Rows | None = None

    @property
    def figures(self) -> tuple[Array, Array, Array]:
        """For the progress bar."""
        row = self.latest.history
        return self.nfev, row.centre_value, row.predicted_decrease

    @numerics.own_arithmetic
    def concluded(self, given: Handover) -> tuple[Solution, Array]:
        best, code, dtype = self.best, self.settings.method_code, self.trial.dtype
        sizes = self.iterate.sizes[: len(best.x)].astype(dtype)
        solution = Solution(
            x=best.x,
            fun=best.value,
            aux=best.aux,
            status=self.status,
            nfev=self.nfev,
            nit=self.nit,
            certificate=best.certificate,
            history=None,
            _suspect=jnp.asarray(given.suspect),
            _method=jnp.int32(code),
            violation=jnp.zeros((), dtype),
            multipliers=(best.multipliers,) if best.multipliers.size else (),
            _phases=given.phases + by_method(code, self.nfev - given.nfev),
            _noise=jnp.zeros(3, dtype),
            _noise_source=jnp.zeros((), jnp.int32),
            _findings=jnp.zeros((), jnp.int32),
            _learnt=Learnt.of(code, sizes, *method_of(self.settings)._lessons(self.iterate)),
        )
        decrease = self.first_value - best.value.astype(dtype)
        return solution, jnp.where(jnp.isfinite(decrease), jnp.maximum(decrease, 0), 0)


def method_of(settings: Settings) -> WideMethod[Any]:
    assert isinstance(settings.method, WideMethod)
    return settings.method


def _trial(iterate: WideIterate, settings: Settings) -> Array:
    layout = settings.layout
    return settings.domain.allowed(iterate.point[: layout.size].astype(layout.dtype))


@numerics.own_arithmetic
def begun(settings: Settings, given: Handover, value_type: PyTree, aux_types: PyTree) -> WideCarry:
    settings = limited(settings, given).typed()
    dtype, box = settings.layout.dtype, settings.box
    x0, first_start = (settings.domain.allowed(jnp.asarray(x, dtype)) for x in given[:2])
    iterate = method_of(settings)._first(x0, box, recalled(settings, given))
    trial, multipliers = _trial(iterate, settings), iterate.report.multipliers.astype(dtype)
    value, aux = numerics.zeros_of((value_type, aux_types))
    zero, infinite = jnp.zeros((), dtype), jnp.full((), jnp.inf, dtype)
    best = _Best(x0, value + jnp.inf, aux, infinite, multipliers, Certificate(*[infinite] * 3))
    row = History(x0, zero, zero, zero > 0, zero, zero, zero)
    status = first_status() if box is None else first_status((box.is_empty, Status.INFEASIBLE))
    nfev, nit = jnp.asarray(given.nfev), jnp.asarray(given.nit)
    latest, size = Rows(row, jnp.int32(settings.method_code), None), numerics.size_of(first_start)
    return WideCarry(iterate, settings, size, trial, status, nfev, nit, best, infinite, latest)


def ask(
    method: WideMethod[Any],
    oracle: Oracle,
    parameters: Parameters,
    widened: Parameters,
    trial: Array,
    question: PyTree,
) -> Evaluated:
    value, aux = oracle.loss(trial, parameters)
    violation, is_void = jnp.zeros((), trial.dtype), jnp.zeros((), bool)
    if oracle.is_constrained:
        violation, is_void = largest_violation(aux.values, aux.limits), aux.limits.is_empty
    return Evaluated(method._model(oracle, widened, question), value, violation, is_void, aux)


def _candidate(x: Array, evaluated: Evaluated, after: WideIterate) -> _Best:
    report = after.report
    excess = jnp.where(report.is_feasible, 0, evaluated.violation)
    excess = jnp.where(report.is_taken & (evaluated.value < jnp.inf), excess, jnp.inf)
    is_solution = report.is_answer & (after.status != int(Status.INFEASIBLE))
    error = report.gap + jnp.maximum(evaluated.value - report.value, 0)  # with x's rounding
    proof = (jnp.where(is_solution, n, jnp.inf) for n in (report.residual, error, 0))
    certificate = Certificate(*(part.astype(x.dtype) for part in proof))
    multipliers = report.multipliers.astype(x.dtype)
    return _Best(x, evaluated.value, evaluated.aux, excess, multipliers, certificate)


@numerics.own_arithmetic
def tell(carry: WideCarry, fixed: PyTree, evaluated: Evaluated) -> WideCarry:
    settings, old, x = carry.settings, carry.best, carry.trial
    numbers = widening.widened((jnp.asarray(settings.tol), carry.start_size))
    after = method_of(settings)._next(carry.iterate, fixed, evaluated.model, *numbers)
    new, is_answer = _candidate(x, evaluated, after), after.report.is_answer
    is_better = (new.excess < old.excess) | ((new.excess == old.excess) & (new.value < old.value))
    is_first, is_usable = old.excess == jnp.inf, new.excess < jnp.inf
    is_serious = ~is_first & is_usable & (is_better | is_answer)
    best, nfev = numerics.select(is_first | is_serious, new, old), carry.nfev + 1

    is_over_budget = (after.status == int(Status.RUNNING)) & (nfev >= settings.max_evals)
    status = first_status(
        (evaluated.is_void, Status.INFEASIBLE),
        ((new.value == -jnp.inf) & (evaluated.violation == 0), Status.UNBOUNDED),
        (is_answer & ~is_usable, Status.STALLED),  # it does not survive the rounding
        ((after.status == int(Status.NONFINITE)) & ~is_first, Status.STALLED),
        (is_over_budget, Status.MAX_EVALS),
        otherwise=after.status,
    )
    gap = jnp.where(jnp.isfinite(after.report.gap), after.report.gap, 0)
    figures = (new.value, best.value, gap, *after.prox_parameters)
    at_trial, at_best, gap, eta, mu = (number.astype(x.dtype) for number in figures)
    latest = carry.latest._replace(history=History(x, at_trial, at_best, is_serious, gap, eta, mu))
    return carry._replace(
        iterate=after,
        trial=_trial(after, settings),
        status=status,
        nfev=nfev,
        nit=carry.nit + is_serious,
        best=best,
        first_value=jnp.where(is_first, at_trial, carry.first_value),
        latest=latest,
        rows=carry.rows and carry.rows.with_row(carry.nfev, latest),
    )


def stepping(
    oracle: Oracle, parameters: Parameters, settings: Settings
) -> Callable[[WideCarry], WideCarry]:
    """One evaluation and one step, traced together."""
    method, widened = method_of(settings), widening.widened(parameters)
    fixed = method._fixed(oracle, widened, settings.box)

    def step(carry: WideCarry) -> WideCarry:
        question = carry.iterate.question
        return tell(carry, fixed, ask(method, oracle, parameters, widened, carry.trial, question))

    return step
