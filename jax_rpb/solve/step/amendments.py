"""Changes to a state between two steps, for callers who do not answer just as they were asked."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.solution import PyTree, Status, first_status
from jax_rpb.solve.step.settings import Settings
from jax_rpb.solve.step.state import State, start


def reopened(state: State, settings: Settings) -> State:
    """A new solve from the best point of `state`, which goes on with its counts."""
    fresh = start(state._iterate.best, settings)
    return dataclasses.replace(fresh, nfev=state.nfev, nit=state.nit)


def moved_to(state: State, point: PyTree) -> State:
    """The state of a caller who evaluated `point` in place of `state.trial`."""
    now, flat = state._iterate, state._settings.layout.flatten(point)
    now = now._replace(
        trial=jnp.where(state._probes == 0, flat, now.trial),
        centre=jnp.where(now.unstarted & (state._probes == 0), flat, now.centre),
    )
    return numerics.select(state.done, state, dataclasses.replace(state, _iterate=now, _asked=flat))


def unanswered(state: State) -> State:
    """The state of a caller whose evaluation is of no use. It still counts."""
    nfev = state.nfev + 1
    status = first_status((nfev >= state._settings.max_evals, Status.MAX_EVALS))
    now = state._iterate._replace(status=status, serious=jnp.zeros((), bool))
    return numerics.select(state.done, state, dataclasses.replace(state, _iterate=now, nfev=nfev))


def answered_beside(state: State, value: Array, point: Array) -> State:
    """The state of a caller who found `value` at `state.trial`, and will now answer at `point`."""
    value = jnp.where(state._probes > 0, state._trial_value, value.astype(state._trial_value.dtype))
    return dataclasses.replace(
        state, _asked=point, _trial_value=value, _probes=jnp.maximum(state._probes, 1)
    )
