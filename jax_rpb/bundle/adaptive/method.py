"""The order of one step of `Adaptive`. The steps are numbered as in the paper's Algorithm 6.

| Module | Job |
|---|---|
| `descent` | whether a step is serious |
| `updates` | eta and mu (`proximity`), and the metric (`curvature`, `pieces`, `switching`) |
| `measures` | the scales (`progress`), from which the `thresholds` follow |
| `stopping` | the stopping test, with `stationarity` and `restart` |
| `trials` | other evaluations: `subgradient_check`, `perturbation` and `recovery` |
| `estimation`, `demand` | errors of unknown size (with `roughness`), and accuracy on demand |
"""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jax_rpb import checks, numerics
from jax_rpb.bundle import cuts, model
from jax_rpb.bundle.adaptive import (
    curvature,
    demand,
    estimation,
    measures,
    perturbation,
    proximity,
    restart,
    stationarity,
    stopping,
    subgradient_check,
    switching,
    trials,
    updates,
)
from jax_rpb.bundle.adaptive.demand import Demand
from jax_rpb.bundle.adaptive.descent import Outcome, outcome_of
from jax_rpb.bundle.adaptive.progress import Progress, first_progress
from jax_rpb.bundle.adaptive.thresholds import Thresholds, cut_noises, noise_on_step, thresholds_at
from jax_rpb.bundle.metric import Dense, Metric, Subspace
from jax_rpb.bundle.model import Iterate
from jax_rpb.bundle.qp import ROUTES
from jax_rpb.core.method import Answer, Context, Inherited, Method, Resolution, options
from jax_rpb.inexactness import AUTO, ON_DEMAND, Errors, Source
from jax_rpb.learnt import Learnt
from jax_rpb.program.layout import Layout
from jax_rpb.solution import Certificate, Status, first_status, is_success

SPARE_SLOTS = 8  # n + 1 cuts determine a vertex; a few more help the model
# More slots save few evaluations for the dual's cubic cost. They shrink to the usual number as the
# bundle outgrows this many numbers, since each step then takes passes over them in memory.
MOST_SLOTS, USUAL_SLOTS, BUNDLE_SIZE = 60, 32, 16_384
# With so few slots every array is within 512 bytes, and XLA runs the step on one thread, which is
# a third faster. It is enough while it leaves this many beyond n.
FEW_SLOTS, FEWEST_SPARE = 8, 3

DEFAULT_TOL = 1e-9  # leaves three digits between the predicted decrease and six right ones
QP_ACCURACY = 0.02  # of the predicted decrease; a closer answer saves no evaluation


class Memory(NamedTuple):
    progress: Progress
    squares: curvature.Squares | None  # for a diagonal metric
    max_slopes: Array  # the largest recent size of each coordinate of the subgradient
    aggregate: Array  # the subgradient that proposed the trial
    cancellation: Array  # how far the subgradients in it cancelled: see `curvature.Observation`
    nulls: Array  # null steps in a row
    start_size: Array
    check: subgradient_check.Check
    perturbation: perturbation.Perturbation
    backtracks: Array  # of this restart's first trial
    switch: switching.Switch | None = None  # for a metric that may start to dilate
    estimate: estimation.Estimate | None = None
    demand: Demand | None = None


@options("bundle_size", "qp", "_rank", "_noise")
@dataclass(frozen=True)
class Adaptive(Method[Iterate]):
    """The redistributed proximal bundle method with a learnt metric and a verified stop.

    Args:
        bundle_size: the number of cuts kept, 3 or more. None chooses by size and memory.
        qp: the jaxopt solver that takes each dual first, "box_cd" or "box_osqp".
    """

    bundle_size: int | None = None
    qp: str = "box_cd"
    _rank: int = dataclasses.field(default=0, repr=False, kw_only=True)
    _noise: str = dataclasses.field(default="", repr=False, kw_only=True)

    _takes_limits = True

    def __post_init__(self) -> None:
        checks.check_bundle_size(self.bundle_size, cuts.SMALLEST_SIZE)
        checks.check_choice("qp", self.qp, ROUTES)

    def _sized(self, layout: Layout) -> Self:
        return dataclasses.replace(self, _rank=curvature.affordable_rank(layout))

    def _for_noise(self, word: str) -> Self:
        return dataclasses.replace(self, _noise=word)

    def _slots(self, layout: Layout) -> int:
        n = layout.size
        wanted = FEW_SLOTS if n + FEWEST_SPARE <= FEW_SLOTS else n + SPARE_SLOTS
        most = min(max(BUNDLE_SIZE // n, USUAL_SLOTS), MOST_SLOTS)
        return cuts.slots_for(layout, self.bundle_size, min(wanted, most))

    def _default_tol(self, eps: float) -> float:
        return max(DEFAULT_TOL, eps)

    def _is_dense(self, size: int, slots: int) -> bool:
        return curvature.affords_dense(size, self.bundle_size or min(slots, USUAL_SLOTS))

    def _padded(self, layout: Layout) -> Self | None:
        return self._sized(layout) if self._is_dense(layout.size, self._slots(layout)) else None

    def _start(self, x0: Array, slots: int) -> Iterate:
        metric = curvature.first_metric(x0, self._is_dense(x0.size, slots), self._rank)
        memory = Memory(
            progress=first_progress(x0),
            squares=None if isinstance(metric, Dense) else curvature.no_squares(x0),
            max_slopes=jnp.zeros_like(x0),
            aggregate=jnp.zeros_like(x0),
            cancellation=jnp.ones((), x0.dtype),
            nulls=jnp.zeros((), jnp.int32),
            start_size=numerics.size_of(x0),
            check=subgradient_check.first_check(x0),
            perturbation=perturbation.first_perturbation(x0),
            backtracks=jnp.zeros((), jnp.int32),
            switch=switching.first_switch(x0) if isinstance(metric, Subspace) else None,
            estimate=estimation.no_estimate(x0) if self._noise == AUTO else None,
            demand=demand.first_demand(x0) if self._noise == ON_DEMAND else None,
        )
        first = model.first_iterate(x0, slots, metric, memory)
        first = first if memory.demand is None else demand.with_accuracies(first)
        return first._replace(candidate=model.no_candidate(x0))

    def _bounded(self, first: Iterate) -> Iterate:
        return first._replace(
            bound_multipliers=cuts.BoundMultipliers(*map(jnp.zeros_like, (first.centre, first.mu)))
        )

    def _carrying(self, first: Iterate, payload: Array) -> Iterate:
        return first.carrying(payload)

    def _with_best(self, now: Iterate, point: Array, value: Array) -> Iterate:
        assert now.candidate is not None
        candidate, distance = now.candidate, numerics.norm(point - now.best)
        norm, error, radius = candidate.certificate
        error += jnp.maximum(value - candidate.value, 0) + norm * distance
        certificate = Certificate(norm, error, radius + distance)
        if (asked := now.memory.demand) is not None:
            now = now._replace(memory=now.memory._replace(demand=asked._replace(best=asked.asked)))
        return now._replace(
            candidate=candidate._replace(x=point, value=value, certificate=certificate)
        )

    def _payload(self, now: Iterate) -> Array | None:
        return now.payload

    def _decrease(self, now: Iterate) -> Array:
        return now.memory.progress.highest - now.best_value

    def _inheriting(self, first: Iterate, inherited: Inherited) -> Iterate:
        progress = first.memory.progress._replace(highest=inherited.decrease)
        memory = first.memory._replace(start_size=inherited.start_size, progress=progress)
        return first._replace(memory=memory, suspect=inherited.suspect)

    def _lessons(self, now: Iterate) -> tuple[Array, Array]:
        return now.memory.progress.threshold[None], now.metric.lengths

    def _warmed(self, first: Iterate, learnt: Learnt) -> Iterate:
        """It holds only up to the first restart, which every success must pass.

        A diagonal overstates how short the steps must be, so its root is taken.
        """
        lengths, decrease = (
            learnt.recalled(len(first.centre)),
            restart.WARM_DECREASE * learnt.numbers[0],
        )
        fits = (decrease > 0) & jnp.any(lengths > 0) & (not self._noise)
        lengths = jnp.where(fits & (lengths > 0), numerics.ratio(lengths, jnp.max(lengths)), 1)
        return first._replace(
            metric=first.metric.restarted(jnp.sqrt(jnp.maximum(lengths, numerics.eps(lengths)))),
            predicted_decrease=jnp.where(fits, decrease, first.predicted_decrease),
        )

    def _resolution(self, now: Iterate) -> Resolution:
        return Resolution(now.memory.progress.threshold, now.units, now.memory.max_slopes)

    def _accuracy(self, now: Iterate) -> Array | None:
        return now.memory.demand and now.memory.demand.asked

    def _errors(self, now: Iterate) -> Errors:
        memory, zero = now.memory, jnp.zeros_like(now.value)
        if memory.estimate is not None:
            return Errors(Source.ESTIMATED, memory.estimate.value, memory.estimate.grad)
        if memory.demand is not None:
            return Errors(Source.ASKED, memory.demand.best, zero)
        # Beside subgradients that are always 0, any change in value is a jump.
        jumps = memory.progress.value_jumps > stopping.FEW_VALUE_JUMPS
        jumps &= jnp.any(memory.max_slopes > 0)
        return Errors(jnp.where(jumps, Source.SUSPECTED, Source.DECLARED), zero, zero)

    def _advance(self, now: Iterate, answer: Answer, context: Context) -> Iterate:
        if now.memory.estimate is not None:
            return self._advance_estimating(now, answer, context)
        if now.memory.demand is not None:
            return self._advance_on_demand(now, answer, context)
        return self._take(now, answer, _thresholds(now, context), context)[0]

    def _advance_estimating(self, now: Iterate, answer: Answer, context: Context) -> Iterate:
        context = estimation.declaring(now.memory.estimate, context)
        thresholds, is_sample = _thresholds(now, context), now.memory.estimate.is_sampling

        def step(now: Iterate) -> Iterate:
            alarm = estimation.alarm(now, answer, thresholds, context)
            now = self._take(now, answer, thresholds, context)[0]
            return estimation.watch(now, alarm, thresholds, context)

        now = model.update_if(
            is_sample, lambda now: estimation.take_sample(now, answer, thresholds, context), now
        )
        return numerics.when(~is_sample, step, now)

    def _advance_on_demand(self, now: Iterate, answer: Answer, context: Context) -> Iterate:
        now, is_accurate = demand.screen_start(now, answer, context)

        def step(now: Iterate) -> Iterate:
            return demand.ask(now, *self._take(now, answer, _thresholds(now, context), context))

        return numerics.when(is_accurate, step, now)

    def _take(
        self, now: Iterate, answer: Answer, thresholds: Thresholds, context: Context
    ) -> tuple[Iterate, Array]:
        """Also gives whether the answer was accepted."""
        reevaluated = now.memory.check.excess > 0
        now, accepted = trials.screen(now, answer, thresholds, context)

        def step(now: Iterate) -> Iterate:
            outcome = outcome_of(now, answer, reevaluated & ~now.suspect, thresholds, context)
            return self._step(now, answer, outcome, context)

        now = numerics.when(accepted, step, now)
        return trials.redirect(now, accepted, thresholds, context), accepted

    def _step(self, now: Iterate, answer: Answer, outcome: Outcome, context: Context) -> Iterate:
        on_step = noise_on_step(now, context)
        moves = outcome.serious | context.first
        now = now._replace(
            centre=jnp.where(outcome.serious, now.trial, now.centre),
            value=jnp.where(moves, answer.value, now.value),
            serious=outcome.serious,
        )
        change = jnp.abs(outcome.subgradient) @ jnp.abs(outcome.offset)
        now = measures.with_answer(now, outcome, change, context)
        noises = cut_noises(
            context.noise_at(now.centre), on_step, outcome.subgradient, outcome.offset
        )
        thresholds = thresholds_at(now, noises, context)
        now = measures.with_error(now, outcome, change, thresholds)

        now = _restart_if_fresh(now, outcome, thresholds, context)
        now, slot = _add_cut(now, outcome, answer.payload, context)
        if now.memory.demand is not None:
            now = demand.with_cut(now, slot, moves)
        now = updates.update(now, outcome, slot, thresholds, context)
        now = self._propose(now, thresholds.value_error, context)
        return _decide(now, thresholds, context)

    def _propose(self, now: Iterate, slack: Array, context: Context) -> Iterate:
        """Steps 5 and 2: convexify about the centre, and find the model's proximal point.

        An error may be as negative as `slack` without showing nonconvexity: the paper's 2 eps.
        """
        bundle, distances = now.bundle, now.bundle.distances
        errors = bundle.lowered(bundle.errors + slack)
        needed = proximity.convexification(now.eta, errors, distances, bundle.live)
        dilates = updates.is_dilating(now)
        size = jnp.minimum(context.slots, context.domain.size)
        size = jnp.where(dilates, size, proximity.LEAST_ETA_SIZE)
        eta, mu = proximity.in_proportion(needed, now.mu, size)
        errors = jnp.maximum(demand.model_errors(now) + eta * distances, 0)
        subproblem = (now._replace(eta=eta, mu=mu), errors, self.qp, QP_ACCURACY)
        if context.box is None:
            found = model.proximal_point(*subproblem)
        else:
            found = model.proximal_point_in(context.box, *subproblem)
        predicted = found.error + mu * found.squared_length
        # The least eta would move a variable that the loss has never depended on. Any more eta may
        # come from a slope that the subgradients leave out, which only such a move can show.
        unused = (now.memory.max_slopes == 0) & (found.subgradient == 0) & (needed == 0)
        return now._replace(
            trial=jnp.where(unused, now.centre, context.domain.allowed(found.trial)),
            bound_multipliers=found.bound_multipliers,
            bundle=found.bundle,
            eta=needed,
            mu=mu,
            predicted_decrease=predicted,
            memory=now.memory._replace(
                aggregate=found.subgradient,
                cancellation=numerics.ratio(found.uncancelled, predicted),
            ),
        )


def _thresholds(now: Iterate, context: Context) -> Thresholds:
    """Before the answer is taken in."""
    noises = context.noise_at(now.centre).epsilon, noise_on_step(now, context).epsilon
    return thresholds_at(now, noises, context)


def _restart_if_fresh(
    now: Iterate, outcome: Outcome, thresholds: Thresholds, context: Context
) -> Iterate:
    """Step 1, for the start and for each restart."""

    def first_metric(metric: Metric) -> Metric:
        return metric.restarted(restart.first_scale(now, outcome.subgradient, thresholds, context))

    return now._replace(
        bundle=cuts.keep_only(now.bundle, ~now.fresh),
        metric=numerics.when(now.fresh, first_metric, now.metric),
        eta=jnp.where(now.fresh, 0, now.eta),
        mu=jnp.where(now.fresh, 1, now.mu),
        candidate=perturbation.candidate_after_restart(now),
    )


def _add_cut(
    now: Iterate, outcome: Outcome, payload: Array | None, context: Context
) -> tuple[Iterate, Array]:
    """Step 3. An unusable answer leaves its slot empty, and the other cuts stay."""
    bundle, slot = cuts.make_room(now.bundle, context.slots)
    error = jnp.where(outcome.usable, outcome.error, 0)
    bundle = cuts.insert(bundle, slot, outcome.subgradient, outcome.offset, error, now.metric)
    bundle = cuts.with_payload(bundle, slot, payload, outcome.usable)
    bundle = bundle._replace(
        live=bundle.live & (outcome.usable | (bundle.slots != slot)),
        centre_slot=jnp.where(now.fresh, slot, bundle.centre_slot),
    )
    return now._replace(bundle=bundle), slot


def _is_about_to_overflow(value: Array, highest: Array) -> Array:
    """With the first value lost in its rounding. The model's squares would overflow before it."""
    eps = numerics.eps(value)
    return (value < -eps * jnp.finfo(value.dtype).max) & (-eps * value > jnp.abs(highest))


def _decide(now: Iterate, thresholds: Thresholds, context: Context) -> Iterate:
    """Step 7: go on, restart, or end."""
    memory, state = now.memory, now.memory.perturbation
    evidence = stationarity.evidence(now, thresholds, context)
    trusted = (memory.check.failures == 0) & ~subgradient_check.has_untested_cuts(now)
    progress = memory.progress._replace(consistent=memory.progress.consistent & trusted)
    left, size = demand.decrease_left(now), context.domain.size
    decision = stopping.decide(progress, now.value, left, evidence, thresholds, size)
    state = state._replace(
        restarts=jnp.where(decision.descended & ~state.running, 0, state.restarts),
        nonconvex=state.nonconvex | ((now.eta > 0) & ~thresholds.is_noisy),
        unproved=jnp.where(is_success(decision.status), ~evidence.proves, state.unproved),
    )
    diverges = numerics.has_diverged(now.centre, memory.start_size)
    diverges |= _is_about_to_overflow(now.value, progress.highest)
    return now._replace(
        mu=jnp.where(decision.passed, now.mu / stopping.MU_REDUCTION, now.mu),
        fresh=decision.restarts,
        status=first_status(
            (diverges, Status.UNBOUNDED),
            (memory.check.failures >= subgradient_check.MOST_WRONG_CUTS, Status.STALLED),
            otherwise=decision.status,
        ),
        memory=memory._replace(progress=decision.progress, perturbation=state),
    )
