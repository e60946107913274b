"""One step: the method's own, with probes, the budget and the endings that any method has."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.core.method import Answer, Context
from jax_rpb.solution import Status, first_status
from jax_rpb.solve.step import snapping
from jax_rpb.solve.step.probes import MOST_PROBES, probe
from jax_rpb.solve.step.state import State


@numerics.own_arithmetic
def advance(
    state: State,
    value: Array,
    subgradient: Array,
    *details: Any,
    errors: tuple[Array, Array] | None = None,
) -> State:
    """One step of a running solve, on a flat subgradient.

    `errors` are what differences add to the noise in the cut's value and in its subgradient.
    """
    settings, now = state._settings, state._iterate
    layout = settings.layout
    value_eps = numerics.eps(value) if jnp.issubdtype(value.dtype, jnp.floating) else 0.0
    value, box = value.astype(layout.dtype), settings.box
    subgradient, payload = subgradient[: layout.size], subgradient[layout.size :]
    if box is not None:
        subgradient = jnp.where(box.pinned, 0, subgradient)

    # A probe's cut is moved to the trial point, whose value was kept for it.
    at_trial = jnp.where(state._probes > 0, state._trial_value, value)
    error = at_trial - value - subgradient @ (now.trial - state._asked)
    error = jnp.where(jnp.isfinite(error), jnp.maximum(error, 0), error)
    answer = Answer(at_trial, subgradient, error, details, payload if settings.payload else None)
    retries = jnp.isfinite(at_trial) & ~answer.finite & (state._probes < MOST_PROBES)
    snaps = jnp.asarray(box is not None and state._pending != int(Status.RUNNING))
    retries &= state._finite_start & ~snaps
    first = now.unstarted
    unusable = now.fresh & ~answer.finite & (first | jnp.all(now.trial == now.centre))

    context = Context(
        tol=jnp.asarray(settings.tol),
        first=first,
        noise_at=lambda x: settings.noise_at(x).plus(*errors) if errors else settings.noise_at(x),
        nfev=state.nfev,
        domain=settings.domain,
        slots=settings.slots if settings.padding is None else settings.padding.slots,
        value_eps=max(value_eps, numerics.eps(value)),
        is_inexact=settings.noise is not None,
        recovers=settings.primal is not None,
    )
    after = numerics.when(
        ~(retries | unusable | snaps),
        lambda now: settings.method._advance(now, answer, context),
        now._replace(value=jnp.where(first, at_trial, now.value), serious=jnp.zeros((), bool)),
    )
    nfev, pending = state.nfev + 1, state._pending
    if box is not None:
        # A loss such as x log x is often not finite right on its bounds.
        inner = context.domain.allowed(box.inset(now.trial))
        moves_in = unusable & first & ~retries & state._finite_start & jnp.any(inner != now.trial)
        after = numerics.select(moves_in, after._replace(centre=inner, trial=inner), after)
        unusable &= ~(moves_in | snaps)
        after, waits = snapping.proposed(after, context)
        waits &= nfev < settings.max_evals
        pending = jnp.where(waits, after.status, first_status())
        after = after._replace(status=jnp.where(waits, first_status(), after.status))
        after = numerics.when(
            snaps, lambda now: snapping.snapped(now, state, at_trial, context), after
        )

    status = first_status(
        (unusable & first & ~retries, Status.NONFINITE),
        (unusable & ~retries, Status.STALLED),
        (at_trial == -jnp.inf, Status.UNBOUNDED),
        otherwise=after.status,
    )
    out_of_budget = (status == int(Status.RUNNING)) & (nfev >= settings.max_evals)
    status = first_status((out_of_budget, Status.MAX_EVALS), otherwise=status)

    probes = jnp.where(retries, state._probes + 1, 0)
    asked = numerics.when(retries, lambda _: probe(after, probes, nfev, context), after.trial)
    return dataclasses.replace(
        state,
        _iterate=after._replace(status=status),
        _asked=jnp.where(status == int(Status.RUNNING), asked, after.best),
        _probes=probes,
        _trial_value=jnp.where(retries, at_trial, 0),
        nfev=nfev,
        nit=state.nit + after.serious,
        _pending=pending,
    )
