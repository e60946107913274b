"""A bundle method's state, the redistributed model (14), and its proximal point (15)."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.bundle import bounded, cuts
from jax_rpb.bundle.cuts import BoundMultipliers, Bundle
from jax_rpb.bundle.metric import Metric
from jax_rpb.bundle.qp import solve_dual
from jax_rpb.core import scales
from jax_rpb.program.box import Box
from jax_rpb.solution import Certificate, Status, status_code

T = TypeVar("T")


class Candidate(NamedTuple):
    """A result that is reported unless the tests that follow it find a lower point."""

    x: Array
    value: Array
    status: Array  # RUNNING if there is no candidate
    certificate: Certificate
    payload: Array | None = None


class Iterate(NamedTuple):
    """A bundle method's state between two oracle calls."""

    centre: Array
    value: Array  # at the centre
    trial: Array
    bundle: Bundle
    metric: Metric
    eta: Array
    mu: Array
    predicted_decrease: Array
    serious: Array  # the last answer moved the centre
    fresh: Array  # the trial's answer starts a new bundle
    status: Array
    memory: Any  # the method's own
    units: Array  # of the variables
    suspect: Array  # some subgradient has been found wrong
    candidate: Candidate | None
    bound_multipliers: BoundMultipliers | None = None  # where there are bounds

    @property
    def unstarted(self) -> Array:
        """No answer has been taken in yet."""
        return self.fresh & ~jnp.any(self.bundle.live)

    def _reported(self, own: T, of_candidate: Callable[[Candidate], T]) -> T:
        if self.candidate is None:
            return own
        is_absent = self.candidate.status == int(Status.RUNNING)
        return numerics.select(is_absent, own, of_candidate(self.candidate))

    @property
    def best(self) -> Array:
        return self._reported(self.centre, lambda candidate: candidate.x)

    @property
    def best_value(self) -> Array:
        return self._reported(self.value, lambda candidate: candidate.value)

    @property
    def certificate(self) -> Certificate:
        own = cuts.certificate(self.bundle, self.bound_multipliers)
        return self._reported(own, lambda candidate: candidate.certificate)

    @property
    def payload(self) -> Array | None:
        return self._reported(cuts.payload(self.bundle), lambda candidate: candidate.payload)

    def carrying(self, payload: Array) -> "Iterate":
        """With room for such a payload beside each cut."""
        bundle = self.bundle._replace(payloads=jnp.outer(self.bundle.weights, payload))
        candidate = self.candidate and self.candidate._replace(payload=payload)
        return self._replace(bundle=bundle, candidate=candidate)

    def free(self, vector: Array) -> Array:
        """Without the entries of the variables at an active bound."""
        bounds = self.bound_multipliers
        return vector if bounds is None else jnp.where(bounds.normal == 0, vector, 0)

    @property
    def prox_parameters(self) -> tuple[Array, Array]:
        """The Euclidean eta and mu that would act along the next step as the metric's do."""
        step = self.trial - self.centre
        step = jnp.where(jnp.any(step != 0), step, 1)
        curvature = (numerics.norm(self.metric.offset(step)) / numerics.norm(step)) ** 2
        return self.eta * curvature, self.mu * curvature

    def sizes_at(self, point: Array) -> Array:
        return scales.sizes_at(point, scales.capped(self.units))


class Proposal(NamedTuple):
    """The proximal point of the model. The aggregate includes the bounds' multipliers."""

    bundle: Bundle  # with the new weights
    subgradient: Array  # the aggregate's g
    trial: Array
    squared_length: Array  # of the step, in the metric
    error: Array  # the aggregate's e + eta d
    uncancelled: Array  # sum alpha_i |B'g_i|^2 / mu: the predicted decrease if they did not cancel
    bound_multipliers: BoundMultipliers | None = None


def first_iterate(x0: Array, slots: int, metric: Metric, memory: Any) -> Iterate:
    zero, infinity = jnp.zeros((), x0.dtype), jnp.full((), jnp.inf, x0.dtype)
    return Iterate(
        centre=x0,
        value=infinity,
        trial=x0,
        bundle=cuts.empty(slots, x0),
        metric=metric,
        eta=zero,
        mu=zero + 1,
        predicted_decrease=infinity,
        serious=jnp.zeros((), bool),
        fresh=jnp.ones((), bool),
        status=status_code(Status.RUNNING),
        memory=memory,
        units=jnp.where(x0 == 0, 1, jnp.abs(x0)),
        suspect=jnp.zeros((), bool),
        candidate=None,
    )


def update_if(condition: Array, change: Callable[[Iterate], Iterate], now: Iterate) -> Iterate:
    """`numerics.when`, for a change that leaves the bundle and the metric as they are."""
    fixed: dict[str, Any] = {"bundle": now.bundle, "metric": now.metric}
    absent: dict[str, Any] = dict.fromkeys(fixed)
    rest = numerics.when(
        condition,
        lambda rest: change(rest._replace(**fixed))._replace(**absent),
        now._replace(**absent),
    )
    return rest._replace(**fixed)


def no_candidate(like: Array) -> Candidate:
    zero = jnp.zeros((), like.dtype)
    nothing = Certificate(zero, zero, zero)
    return Candidate(jnp.zeros_like(like), zero, status_code(Status.RUNNING), nothing)


def least_eta(errors: Array, distances: Array, counted: Array) -> Array:
    """(23): the least eta, 0 or more, that leaves no shifted error negative."""
    return jnp.max(jnp.where(counted, numerics.ratio(-errors, distances), 0), initial=0)


def _weighted(bundle: Bundle, weights: Array) -> Bundle:
    return bundle._replace(weights=weights, idle=jnp.where(weights > 0, 0, bundle.idle + 1))


def proximal_point(now: Iterate, errors: Array, qp: str, accuracy: float) -> Proposal:
    """(15), through the dual. `errors` are the shifted errors e_i + eta d_i."""
    bundle, metric, eta, mu = now.bundle, now.metric, now.eta, now.mu
    gg, gd, dd = bundle.products
    quadratic = (gg + eta * (gd + gd.T + eta * dd)) / mu
    weights = solve_dual(quadratic, errors, bundle.live, bundle.weights, qp, accuracy)
    # From the vectors: a'Qa has lost its digits by the time it matters to the stopping test.
    subgradient = weights @ bundle.subgradients
    offset = -(metric.slope(subgradient) + eta * metric.offset(weights @ bundle.offsets)) / mu
    return Proposal(
        _weighted(bundle, weights),
        subgradient,
        now.centre + metric.displacement(offset),
        offset @ offset,
        weights @ jnp.where(bundle.live, errors, 0),
        weights @ numerics.diagonal(gg) / mu,
    )


def proximal_point_in(box: Box, now: Iterate, errors: Array, qp: str, accuracy: float) -> Proposal:
    """`proximal_point`, within bounds."""
    bundle, metric, eta, mu = now.bundle, now.metric, now.eta, now.mu
    assert now.bound_multipliers is not None
    slopes = metric.slope(bundle.subgradients) + eta * metric.offset(bundle.offsets)
    errors, steps = jnp.where(bundle.live, errors, 0), Box(*(side - now.centre for side in box))
    problem = bounded.Subproblem(slopes, errors, bundle.live, metric, mu, steps)
    found = bounded.solve(problem, bundle.weights, now.bound_multipliers.normal, qp, accuracy)
    weights, normal, offset = found.dual
    at_bounds = metric.subgradient(-mu * offset - eta * metric.offset(weights @ bundle.offsets))
    trial = jnp.where(found.step == steps.lower, box.lower, now.centre + found.step)
    bound_multipliers = BoundMultipliers(normal, bounded.slack(steps, normal))
    return Proposal(
        _weighted(bundle, weights),
        jnp.where(normal == 0, weights @ bundle.subgradients, at_bounds),
        jnp.where(found.step == steps.upper, box.upper, trial),
        offset @ offset,
        jnp.where(found.dual_value < jnp.inf, weights @ errors + bound_multipliers.error, jnp.inf),
        found.uncancelled,
        bound_multipliers,
    )
