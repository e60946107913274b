"""The order of one step of `Adaptive`.

The rules are in `descent`, `units`, `learning` (eta, mu and the metric), `thresholds`, `stopping`,
`stationarity` and `restart`. What comes before and after a step is in `course`.
"""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jax_rpb import checks, numerics
from jax_rpb.bundle import cuts, model
from jax_rpb.bundle.adaptive import (
    appeal,
    audit,
    course,
    curvature,
    pace,
    proximity,
    restart,
    stationarity,
    stopping,
)
from jax_rpb.bundle.adaptive.descent import Outcome, outcome_of
from jax_rpb.bundle.adaptive.learning import is_dilating, learn
from jax_rpb.bundle.adaptive.pace import Pace
from jax_rpb.bundle.adaptive.thresholds import (
    REAL_DECREASE,
    Thresholds,
    cut_noise,
    noise_on_step,
    thresholds,
)
from jax_rpb.bundle.adaptive.watch import (
    Watch,
    after_serious_step,
    at_restart,
    first_watch,
    with_first_cut,
    with_slopes,
)
from jax_rpb.bundle.metric import Dense, Metric, Subspace
from jax_rpb.bundle.model import Iterate
from jax_rpb.bundle.qp import ROUTES
from jax_rpb.core import scales
from jax_rpb.core.method import Answer, Context, Inherited, Method, Resolution, options
from jax_rpb.program.layout import Layout
from jax_rpb.program.noise import NoiseLevels
from jax_rpb.solution import Certificate, Status, first_status, is_success

SPARE_SLOTS = 8  # n + 1 cuts pin a vertex; a few more help the model
# More slots save few evaluations for the dual's cubic cost. They shrink to the usual number as the
# bundle outgrows this many numbers, since each step then takes passes over them in memory.
MOST_SLOTS, USUAL_SLOTS, BUNDLE_SIZE = 60, 32, 16_384
# With so few slots every array is within 512 bytes, and XLA runs the step on one thread, which is
# a third faster. It is enough while it leaves this many beyond n.
FEW_SLOTS, FEWEST_SPARE = 8, 3

DEFAULT_TOL = 1e-9  # leaves three digits between the predicted decrease and six right ones
QP_ACCURACY = 0.02  # of the predicted decrease; a closer answer saves no evaluation


class Memory(NamedTuple):
    watch: Watch
    squares: curvature.Squares | None  # for a diagonal metric
    envelope: Array
    aggregate: Array  # the subgradient that proposed the trial
    cancellation: Array  # how far the subgradients in it cancelled: see `curvature.Lesson`
    nulls: Array  # in a row
    start_size: Array
    audit: audit.Audit
    appeal: appeal.Appeal
    recalls: Array  # of this restart's first trial
    pace: Pace | None = None  # for a metric that may start to dilate


@options("bundle_size", "qp", "_rank")
@dataclass(frozen=True)
class Adaptive(Method[Iterate]):
    """The redistributed proximal bundle method with a learnt metric and a checked stop.

    Args:
        bundle_size: the number of cuts kept, 3 or more. None chooses by size and memory.
        qp: the jaxopt solver that takes each dual first, "box_cd" or "box_osqp".
    """

    bundle_size: int | None = None
    qp: str = "box_cd"
    _rank: int = dataclasses.field(default=0, repr=False, kw_only=True)

    _takes_limits = True

    def __post_init__(self) -> None:
        checks.check_bundle_size(self.bundle_size, cuts.SMALLEST_SIZE)
        checks.check_choice("qp", self.qp, ROUTES)

    def _sized(self, layout: Layout) -> Self:
        return dataclasses.replace(self, _rank=curvature.affordable_rank(layout))

    def _slots(self, layout: Layout) -> int:
        n = layout.size
        wanted = FEW_SLOTS if n + FEWEST_SPARE <= FEW_SLOTS else n + SPARE_SLOTS
        most = min(max(BUNDLE_SIZE // n, USUAL_SLOTS), MOST_SLOTS)
        return cuts.slots_for(layout, self.bundle_size, min(wanted, most))

    def _default_tol(self, eps: float) -> float:
        return max(DEFAULT_TOL, eps)

    def _is_dense(self, size: int, slots: int) -> bool:
        return curvature.affords_dense(size, self.bundle_size or min(slots, USUAL_SLOTS))

    def _pads(self, layout: Layout) -> bool:
        return self._is_dense(layout.size, self._slots(layout))

    def _start(self, x0: Array, slots: int) -> Iterate:
        metric = curvature.first_metric(x0, self._is_dense(x0.size, slots), self._rank)
        memory = Memory(
            watch=first_watch(x0),
            squares=None if isinstance(metric, Dense) else curvature.no_squares(x0),
            envelope=jnp.zeros_like(x0),
            aggregate=jnp.zeros_like(x0),
            cancellation=jnp.ones((), x0.dtype),
            nulls=jnp.zeros((), jnp.int32),
            start_size=numerics.size_of(x0),
            audit=audit.first_audit(x0),
            appeal=appeal.first_appeal(x0),
            recalls=jnp.zeros((), jnp.int32),
            pace=pace.first_pace(x0) if isinstance(metric, Subspace) else None,
        )
        return model.first_iterate(x0, slots, metric, memory)._replace(claim=model.no_claim(x0))

    def _bounded(self, first: Iterate) -> Iterate:
        return first._replace(
            reaction=cuts.Reaction(*map(jnp.zeros_like, (first.centre, first.mu)))
        )

    def _carrying(self, first: Iterate, payload: Array) -> Iterate:
        return first.carrying(payload)

    def _with_best(self, now: Iterate, point: Array, value: Array) -> Iterate:
        assert now.claim is not None
        claim, distance = now.claim, numerics.norm(point - now.best)
        norm, error, radius = claim.certificate
        error += jnp.maximum(value - claim.value, 0) + norm * distance
        certificate = Certificate(norm, error, radius + distance)
        return now._replace(claim=claim._replace(x=point, value=value, certificate=certificate))

    def _payload(self, now: Iterate) -> Array | None:
        return now.payload

    def _fall(self, now: Iterate) -> Array:
        return now.memory.watch.ceiling - now.best_value

    def _inheriting(self, first: Iterate, inherited: Inherited) -> Iterate:
        watch = first.memory.watch._replace(ceiling=inherited.fall)
        memory = first.memory._replace(start_size=inherited.start_size, watch=watch)
        return first._replace(memory=memory, suspect=inherited.suspect)

    def _resolution(self, now: Iterate) -> Resolution:
        return Resolution(now.memory.watch.reach, now.units, now.memory.envelope)

    def _advance(self, now: Iterate, answer: Answer, context: Context) -> Iterate:
        noise = context.noise_at(now.centre).epsilon, noise_on_step(now, context).epsilon
        limits = thresholds(now.memory.watch, now.value, noise, context)
        retried = now.memory.audit.excess > 0
        now, accepted = course.vet(now, answer, limits, context)

        def step(now: Iterate) -> Iterate:
            outcome = outcome_of(now, answer, retried & ~now.suspect, limits, context)
            return self._step(now, answer, outcome, context)

        now = numerics.when(accepted, step, now)
        return course.change(now, accepted, limits, context)

    def _step(self, now: Iterate, answer: Answer, outcome: Outcome, context: Context) -> Iterate:
        rougher = noise_on_step(now, context)
        moves = outcome.serious | context.first
        now = now._replace(
            centre=jnp.where(outcome.serious, now.trial, now.centre),
            value=jnp.where(moves, answer.value, now.value),
            serious=outcome.serious,
        )
        now, limits = _take_stock(now, outcome, rougher, context)
        now = _restart_if_fresh(now, outcome, limits, context)
        now, slot = _add_cut(now, outcome, answer.payload, context)
        now = learn(now, outcome, slot, limits, moves, context)
        now = self._propose(now, limits.doubt, context)
        return _decide(now, limits, context)

    def _propose(self, now: Iterate, slack: Array, context: Context) -> Iterate:
        """Steps 5 and 2: convexify about the centre, and find the model's proximal point.

        An error may be as negative as `slack` without showing nonconvexity: the paper's 2 eps.
        """
        bundle, distances = now.bundle, now.bundle.distances
        needed = proximity.convexification(now.eta, bundle.errors + slack, distances, bundle.live)
        dilates = is_dilating(now)
        size = jnp.minimum(context.slots, context.domain.size)
        size = jnp.where(dilates, size, proximity.FLOOR_SIZE)
        eta, mu = proximity.balanced(needed, now.mu, size)
        errors = jnp.maximum(bundle.errors + eta * distances, 0)
        subproblem = (now._replace(eta=eta, mu=mu), errors, self.qp, QP_ACCURACY)
        if context.box is None:
            found = model.proximal_point(*subproblem)
        else:
            found = model.proximal_point_in(context.box, *subproblem)
        predicted = found.error + mu * found.squared_length
        # eta's floor would move a variable that the loss has never depended on. Any more eta may
        # come from a slope that the subgradients leave out, which only such a move can show.
        unused = (now.memory.envelope == 0) & (found.subgradient == 0) & (needed == 0)
        return now._replace(
            trial=jnp.where(unused, now.centre, context.domain.allowed(found.trial)),
            reaction=found.reaction,
            bundle=found.bundle,
            eta=needed,
            mu=mu,
            predicted_decrease=predicted,
            memory=now.memory._replace(
                aggregate=found.subgradient, cancellation=numerics.ratio(found.typical, predicted)
            ),
        )


def _take_stock(
    now: Iterate, outcome: Outcome, rougher: NoiseLevels, context: Context
) -> tuple[Iterate, Thresholds]:
    """Update what the stopping rule knows, and what counts as no decrease here."""

    def with_units(now: Iterate) -> Iterate:
        return now._replace(
            units=scales.from_start(now.centre, now.value, outcome.subgradient, context.domain)
        )

    now = model.aside(context.first, with_units, now)
    away, slopes = now.memory.appeal.away, jnp.abs(outcome.subgradient)
    nearby = jnp.where((outcome.gain > -proximity.OVERSHOOT) & ~away, outcome.subgradient, 0)
    envelope = restart.widen(now.memory.envelope, nearby, context.domain.size)
    sizes = now.sizes_at(now.centre)
    local = scales.local_sizes(now.centre, sizes, envelope, context.accuracy)
    slope, change = slopes @ scales.capped(local), slopes @ jnp.abs(outcome.offset)
    length = (
        scales.relative_length(outcome.offset, scales.capped(sizes), envelope)
        * context.domain.size**0.5
    )

    watch = now.memory.watch
    watch = numerics.select(now.fresh, at_restart(watch, now.value, outcome.decrease), watch)
    measured = numerics.select(
        now.fresh,
        with_first_cut(watch, now.value, slope, context.first),
        after_serious_step(watch, outcome.decrease, outcome.decrease + change, length),
    )
    sensitivity = slopes @ jnp.abs(now.centre)
    measured = with_slopes(measured, slope, sensitivity)
    # Right on a kink, the centre's own cut shows no wall. One that passes through the centre does.
    touches = jnp.abs(outcome.error) <= REAL_DECREASE * context.layout.eps * sensitivity
    watch = watch._replace(
        sensitivity=jnp.maximum(watch.sensitivity, sensitivity * (watch.stuck & touches & ~away))
    )
    # What a leap meets says nothing of the point that it is there to test.
    watch = numerics.select((outcome.serious | now.fresh) & ~away, measured, watch)
    cut = outcome.subgradient, outcome.offset
    noise = cut_noise(context.noise_at(now.centre), *cut), cut_noise(rougher, *cut)
    limits = thresholds(watch, now.value, noise, context)
    expected = jnp.where(now.fresh, change, outcome.predicted)
    missed = stopping.after_null_step(
        watch, outcome.error, expected, change, outcome.cleared, limits
    )
    watch = numerics.select(outcome.serious | away, watch, missed)
    memory = now.memory._replace(watch=watch, envelope=envelope)
    return now._replace(memory=memory), limits


def _restart_if_fresh(
    now: Iterate, outcome: Outcome, limits: Thresholds, context: Context
) -> Iterate:
    """Step 1, for the start and for each check."""

    def first_metric(metric: Metric) -> Metric:
        return metric.restarted(restart.first_scale(now, outcome.subgradient, limits, context))

    return now._replace(
        bundle=cuts.keep_only(now.bundle, ~now.fresh),
        metric=numerics.when(now.fresh, first_metric, now.metric),
        eta=jnp.where(now.fresh, 0, now.eta),
        mu=jnp.where(now.fresh, 1, now.mu),
        claim=appeal.claim_after_restart(now),
    )


def _add_cut(
    now: Iterate, outcome: Outcome, payload: Array | None, context: Context
) -> tuple[Iterate, Array]:
    """Step 3. An answer of no use leaves its slot empty, and the other cuts stay."""
    bundle, slot = cuts.make_room(now.bundle, context.slots)
    error = jnp.where(outcome.usable, outcome.error, 0)
    bundle = cuts.insert(bundle, slot, outcome.subgradient, outcome.offset, error, now.metric)
    bundle = cuts.with_payload(bundle, slot, payload, outcome.usable)
    bundle = bundle._replace(
        live=bundle.live & (outcome.usable | (bundle.slots != slot)),
        centre_slot=jnp.where(now.fresh, slot, bundle.centre_slot),
    )
    return now._replace(bundle=bundle), slot


def _is_about_to_overflow(value: Array, ceiling: Array) -> Array:
    """After a fall in which the start is lost. The model's squares would overflow before it did."""
    eps = numerics.eps(value)
    return (value < -eps * jnp.finfo(value.dtype).max) & (-eps * value > jnp.abs(ceiling))


def _decide(now: Iterate, limits: Thresholds, context: Context) -> Iterate:
    """Step 7: go on, start a check, or end."""
    memory = now.memory
    remainder = numerics.ratio(memory.aggregate, memory.envelope)
    slope = now.metric.slope(memory.aggregate)
    suffices, proves = numerics.when(
        (now.predicted_decrease <= limits.reach) & (memory.watch.passes >= stopping.RESTART_PASS),
        lambda _: stationarity.evidence(now, limits, context),
        stationarity.no_evidence(),
    )
    prospect = stopping.Prospect(
        now.predicted_decrease, slope @ slope / now.mu, remainder, suffices, context.domain.size
    )
    trusted = (memory.audit.failures == 0) & ~audit.is_held_back(now)
    watch = memory.watch._replace(consistent=memory.watch.consistent & trusted)
    verdict = stopping.judge(watch, now.value, prospect, limits)
    noted = memory.appeal._replace(
        checks=jnp.where(verdict.descended & ~memory.appeal.away, 0, memory.appeal.checks),
        nonconvex=memory.appeal.nonconvex | (now.eta > 0),
        unproved=jnp.where(is_success(verdict.status), ~proves, memory.appeal.unproved),
    )
    ran_away = numerics.has_run_away(now.centre, now.memory.start_size)
    ran_away |= _is_about_to_overflow(now.value, memory.watch.ceiling)
    return now._replace(
        mu=jnp.where(verdict.stretches, now.mu / stopping.STRETCH, now.mu),
        fresh=verdict.restarts,
        status=first_status(
            (ran_away, Status.UNBOUNDED),
            (memory.audit.failures >= audit.MOST_FAILURES, Status.STALLED),
            otherwise=verdict.status,
        ),
        memory=memory._replace(watch=verdict.watch, appeal=noted),
    )
