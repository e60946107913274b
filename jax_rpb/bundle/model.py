"""A bundle method's state, the redistributed model (14), and its proximal point (15)."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.bundle import bounded, cuts
from jax_rpb.bundle.cuts import Bundle, Reaction
from jax_rpb.bundle.metric import Metric
from jax_rpb.bundle.qp import solve_dual
from jax_rpb.core import scales
from jax_rpb.program.box import Box
from jax_rpb.solution import Certificate, Status, status_code

T = TypeVar("T")


class Claim(NamedTuple):
    """A result that stands while the method looks elsewhere for a better one."""

    x: Array
    value: Array
    status: Array  # RUNNING if there is no claim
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
    claim: Claim | None
    reaction: Reaction | None = None  # where there are bounds

    @property
    def unstarted(self) -> Array:
        """No answer has been taken in yet."""
        return self.fresh & ~jnp.any(self.bundle.live)

    def _unless_claimed(self, own: T, claimed: Callable[[Claim], T]) -> T:
        if self.claim is None:
            return own
        return numerics.select(self.claim.status == int(Status.RUNNING), own, claimed(self.claim))

    @property
    def best(self) -> Array:
        return self._unless_claimed(self.centre, lambda claim: claim.x)

    @property
    def best_value(self) -> Array:
        return self._unless_claimed(self.value, lambda claim: claim.value)

    @property
    def certificate(self) -> Certificate:
        own = cuts.certificate(self.bundle, self.reaction)
        return self._unless_claimed(own, lambda claim: claim.certificate)

    @property
    def payload(self) -> Array | None:
        return self._unless_claimed(cuts.payload(self.bundle), lambda claim: claim.payload)

    def carrying(self, payload: Array) -> "Iterate":
        """With room for such a payload beside each cut."""
        bundle = self.bundle._replace(payloads=jnp.outer(self.bundle.weights, payload))
        claim = self.claim and self.claim._replace(payload=payload)
        return self._replace(bundle=bundle, claim=claim)

    def unheld(self, vector: Array) -> Array:
        """Without the entries of the variables that a bound holds."""
        return vector if self.reaction is None else jnp.where(self.reaction.normal == 0, vector, 0)

    @property
    def prox_parameters(self) -> tuple[Array, Array]:
        """The Euclidean eta and mu that would act along the next step as the metric's do."""
        step = self.trial - self.centre
        step = jnp.where(jnp.any(step != 0), step, 1)
        stiffness = (numerics.norm(self.metric.offset(step)) / numerics.norm(step)) ** 2
        return self.eta * stiffness, self.mu * stiffness

    def sizes_at(self, point: Array) -> Array:
        return scales.sizes_at(point, scales.capped(self.units))


class Proposal(NamedTuple):
    """The proximal point of the model. The aggregate includes the `reaction`."""

    bundle: Bundle  # with the new weights
    subgradient: Array  # the aggregate's g
    trial: Array
    squared_length: Array  # of the step, in the metric
    error: Array  # the aggregate's e + eta d
    typical: Array  # what the subgradients in the aggregate would promise, if they did not cancel
    reaction: Reaction | None = None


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
        claim=None,
    )


def aside(condition: Array, change: Callable[[Iterate], Iterate], now: Iterate) -> Iterate:
    """`numerics.when`, for a change that leaves the bundle and the metric as they are."""
    fixed: dict[str, Any] = {"bundle": now.bundle, "metric": now.metric}
    absent: dict[str, Any] = dict.fromkeys(fixed)
    rest = numerics.when(
        condition,
        lambda rest: change(rest._replace(**fixed))._replace(**absent),
        now._replace(**absent),
    )
    return rest._replace(**fixed)


def no_claim(like: Array) -> Claim:
    zero = jnp.zeros((), like.dtype)
    nothing = Certificate(zero, zero, zero)
    return Claim(jnp.zeros_like(like), zero, status_code(Status.RUNNING), nothing)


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
    assert now.reaction is not None
    slopes = metric.slope(bundle.subgradients) + eta * metric.offset(bundle.offsets)
    errors, steps = jnp.where(bundle.live, errors, 0), Box(*(side - now.centre for side in box))
    problem = bounded.Subproblem(slopes, errors, bundle.live, metric, mu, steps)
    found = bounded.solve(problem, bundle.weights, now.reaction.normal, qp, accuracy)
    weights, normal, offset = found.dual
    held = metric.subgradient(-mu * offset - eta * metric.offset(weights @ bundle.offsets))
    trial = jnp.where(found.step == steps.lower, box.lower, now.centre + found.step)
    reaction = Reaction(normal, bounded.slack(steps, normal))
    return Proposal(
        _weighted(bundle, weights),
        jnp.where(normal == 0, weights @ bundle.subgradients, held),
        jnp.where(found.step == steps.upper, box.upper, trial),
        offset @ offset,
        jnp.where(found.promise < jnp.inf, weights @ errors + reaction.error, jnp.inf),
        found.typical,
        reaction,
    )
