"""Algorithm 6 of Shen, Liu, Guo and Wang (2015). docs/method.md lists the corrected slips."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jax_rpb import checks, numerics
from jax_rpb.bundle import cuts, model
from jax_rpb.bundle.cuts import Bundle
from jax_rpb.bundle.metric import Diagonal
from jax_rpb.bundle.model import Iterate
from jax_rpb.bundle.qp import ROUTES
from jax_rpb.core.method import Answer, Context, Method, options
from jax_rpb.program.layout import Layout
from jax_rpb.solution import Status, first_status

DEFAULT_SLOTS = 100  # past this the dual's cubic cost dominates a step
EXACT = 0.0  # the paper solves each dual exactly, so only rounding is allowed for


class Memory(NamedTuple):
    start_size: Array
    steps: Array


@options("keep", "bundle_size", "qp")
@dataclass(frozen=True)
class Classic(Method[Iterate]):
    """The paper's Algorithm 6, for study and comparison.

    Its stopping test can pass at a point that is not stationary, and its `tol` is absolute. Use
    `Adaptive` to solve problems.

    Args:
        r0: R_0, the first prox-parameter.
        m0: M_0. A trial this much worse than the centre restarts the bundle.
        descent: m-bar, the share of the predicted decrease that a serious step must achieve.
        growth: tau, by which eta and mu grow.
        keep: the cuts that (27) keeps beside the centre's and the newest: "all" (until the bundle
            is full), the "active" ones, or their "aggregate".
        bundle_size: the number of slots; "aggregate" uses three. None chooses by size and memory.
        qp: the jaxopt solver that takes each dual first, "box_cd" or "box_osqp".
    """

    r0: float = 10.0
    m0: float = 10.0
    descent: float = 0.05
    growth: float = 2.0
    keep: str = "all"
    bundle_size: int | None = None
    qp: str = "box_cd"

    def __post_init__(self) -> None:
        checks.check_number("r0", self.r0, lambda v: 0 < v < math.inf, "positive and finite")
        checks.check_number("m0", self.m0, lambda v: v > 0, "positive")
        checks.check_number("descent", self.descent, lambda v: 0 < v < 1, "between 0 and 1")
        checks.check_number("growth", self.growth, lambda v: 1 < v < math.inf, "greater than 1")
        checks.check_choice("keep", self.keep, ("all", "active", "aggregate"))
        checks.check_choice("qp", self.qp, ROUTES)
        checks.check_bundle_size(self.bundle_size, cuts.SMALLEST_SIZE)

    def _slots(self, layout: Layout) -> int:
        asked = cuts.SMALLEST_SIZE if self.keep == "aggregate" else self.bundle_size
        return cuts.slots_for(layout, asked, DEFAULT_SLOTS)

    def _padded(self, layout: Layout) -> Self:
        return self

    def _default_tol(self, eps: float) -> float:
        return max(1e-6, 100 * eps)

    def _start(self, x0: Array, slots: int) -> Iterate:
        """Step 1, up to the oracle call."""
        memory = Memory(numerics.size_of(x0), jnp.zeros((), jnp.int32))
        first = model.first_iterate(x0, slots, Diagonal(jnp.ones_like(x0)), memory)
        return first._replace(mu=jnp.asarray(self.r0, x0.dtype))

    def _carrying(self, first: Iterate, payload: Array) -> Iterate:
        return first.carrying(payload)

    def _payload(self, now: Iterate) -> Array | None:
        return now.payload

    def _advance(self, now: Iterate, answer: Answer, context: Context) -> Iterate:
        """Steps 3 to 7 on the answer at the trial point, then Step 2 for the next."""
        shift = 2 * context.noise_at(now.centre).epsilon
        finite = answer.finite
        decrease = jnp.where(finite & ~now.fresh, now.value - answer.value, 0)
        offset = jnp.where(finite, now.trial - now.centre, 0)
        subgradient = jnp.where(finite, answer.subgradient, 0)

        bundle, slot = self._manage_bundle(now.bundle, context.slots)
        error = decrease + subgradient @ offset + jnp.where(finite, answer.error, 0)
        bundle = cuts.insert(bundle, slot, subgradient, offset, error, now.metric)
        bundle = cuts.with_payload(bundle, slot, answer.payload, finite)

        serious = finite & ~now.fresh & self._descends(decrease, now.predicted_decrease, shift)
        bundle = cuts.recentre(bundle, slot, offset, decrease, serious | now.fresh)
        restarts = ~now.fresh & (~finite | (-decrease > self.m0))
        bundle = cuts.keep_only(bundle, ~restarts | (bundle.slots == bundle.centre_slot))
        steps = now.memory.steps + 1
        due = steps % bundle.live.size == 0
        products = numerics.when(
            due, lambda _: cuts.inner_products(bundle, now.metric), bundle.products
        )
        bundle = bundle._replace(products=products)

        centre = jnp.where(serious, now.trial, now.centre)
        next_shift = 2 * context.noise_at(centre).epsilon
        grown = self._convexification(bundle, now.eta, next_shift)
        stops = ~now.fresh & ~restarts & (now.predicted_decrease - shift <= context.tol)
        after = now._replace(
            centre=centre,
            value=jnp.where(serious | now.fresh, answer.value, now.value),
            bundle=bundle,
            eta=grown,  # after a restart only the centre's cut is left, so this is eta_n: (30)
            mu=jnp.where(restarts, self.growth * now.mu, now.mu).astype(now.mu.dtype),
            serious=serious,
            fresh=jnp.zeros((), bool),
            status=first_status(
                (stops & (shift > 0), Status.NOISE_FLOOR),
                (stops, Status.CONVERGED),
                (numerics.has_diverged(centre, now.memory.start_size), Status.UNBOUNDED),
                (~jnp.isfinite(self.growth * now.mu), Status.STALLED),
            ),
            memory=now.memory._replace(steps=steps),
        )
        return self._trial_point(after, next_shift, context)

    def _trial_point(self, now: Iterate, shift: Array, context: Context) -> Iterate:
        """Step 2: (24), and the predicted decrease (25) in its form (31)."""
        errors = now.bundle.errors + now.eta * now.bundle.distances
        found = model.proximal_point(now, errors, self.qp, EXACT)
        predicted = found.error + 2 * shift + (now.mu + now.eta / 2) * found.squared_length
        trial = context.domain.allowed(found.trial)
        return now._replace(bundle=found.bundle, trial=trial, predicted_decrease=predicted)

    def _manage_bundle(self, bundle: Bundle, slots: Array | int) -> tuple[Bundle, Array]:
        """Step 3: (27). Returns the slot for the new cut."""
        if self.keep == "aggregate":
            first, second = ((bundle.centre_slot + k) % cuts.SMALLEST_SIZE for k in (1, 2))
            return cuts.merge(cuts.merge(bundle, first, second), first, bundle.centre_slot), second
        if self.keep == "active":
            needed = (bundle.weights > 0) | (bundle.slots == bundle.centre_slot)
            bundle = cuts.keep_only(bundle, needed)
        return cuts.make_room(bundle, slots)

    def _descends(self, decrease: Array, predicted: Array, shift: Array) -> Array:
        """Step 4: (28). Rounding alone can make the right side negative."""
        return decrease >= jnp.maximum(self.descent * (predicted - shift), 0)

    def _convexification(self, bundle: Bundle, eta: Array, shift: Array) -> Array:
        """Step 5: (29)."""
        needed = model.least_eta(bundle.errors + shift, bundle.distances, bundle.live)
        return numerics.select(needed > eta, self.growth * needed, eta).astype(eta.dtype)
