"""Ask and tell. One step is the whole algorithm: an oracle answer in, the next trial point out."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import bundle as cuts
from jax_rpb import checks, devices, numerics
from jax_rpb.layout import Layout, as_point
from jax_rpb.methods import Adaptive, Method, model, units
from jax_rpb.noise import Noise, check_noise
from jax_rpb.solution import PyTree, Solution, Status

# A probe lies a few units of rounding from the point whose subgradient it stands in for. One that
# fails is repeated further out, for kinks that the loss's own rounding makes wider.
PROBE_RADIUS = 4.0
PROBE_GROWTH = 32.0
MOST_PROBES = 3
PROBE_FLOOR = 1e-3  # of a variable's size, so that one near 0 still moves the loss

DEFAULT_BUNDLE_SHARE = 0.25  # of the memory limit; a step needs working room beside the bundle
MOST_DEFAULT_EVALS = 50_000
MOST_EVALS = 2**31 - 1
FORMAT = 2  # of a state's leaves. A change to them needs a new number, and a migration in `saved`

_NO_NOISE = Noise()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Settings:
    """The checked options of a solve. Its numbers are traced, so new ones do not recompile."""

    method: Method
    tol: Array | float
    max_evals: Array | int
    noise: Noise | None
    layout: Layout = dataclasses.field(metadata={"static": True})
    slots: int = dataclasses.field(metadata={"static": True})


def settle(
    layout: Layout, method: Method, tol: Any, max_evals: Any, noise: Noise | None
) -> Settings:
    """Check the caller's options, and fill in the defaults."""
    if not isinstance(method, Method):
        raise TypeError(f"method must be rpb.Adaptive() or rpb.Classic(), not {method!r}.")
    if noise is not None:
        check_noise(noise)
        noise = noise._traced(layout)
    if tol is None:
        tol = method._default_tol(layout.eps)
    checks.check_non_negative("tol", tol)
    n, itemsize = layout.size, layout.dtype.itemsize
    if max_evals is None:
        max_evals = min(2000 + 200 * n, MOST_DEFAULT_EVALS)
    checks.check_number(
        "max_evals", max_evals, lambda v: v >= 1 and v % 1 == 0, "a whole number, 1 or more"
    )
    affordable = int(min(DEFAULT_BUNDLE_SHARE * checks.memory_limit() / (2 * n * itemsize), 2**30))
    slots = int(method._slots(n, max(affordable, cuts.SMALLEST_SIZE)))
    checks.check_memory(
        f"A bundle of {slots} cuts in {n} variables",
        cuts.size_in_bytes(slots, n, itemsize),
        "Lower bundle_size",
    )
    if not isinstance(tol, jax.core.Tracer):
        tol = float(tol)
    if not isinstance(max_evals, jax.core.Tracer):
        max_evals = min(int(max_evals), MOST_EVALS)
    return Settings(method, tol, max_evals, noise, layout, slots)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class State:
    """A solve in progress: read `trial`, `done` and `solution`.

    It is a pytree of arrays. To keep one, save its leaves: `restore` reads them in any release.
    """

    _format: Array
    _settings: Settings
    _iterate: model.Iterate
    _asked: Array  # the method's trial point, or a probe beside it
    _probes: Array  # probes asked for so far at this trial point
    _held: Array  # the value at the trial point, while probes look for a subgradient
    _sound_start: Array  # x0 is finite; if not, no probe can help
    nfev: Array
    nit: Array
    _mark: Array  # of the loss that the cuts come from, where a driver knows it; else 0

    @property
    def trial(self) -> PyTree:
        """The point to evaluate next, shaped as x0."""
        return self._settings.layout.unflatten(self._asked)

    @property
    def status(self) -> Array:
        return self._iterate.status

    @property
    def done(self) -> Array:
        return self.status != int(Status.RUNNING)

    @property
    def solution(self) -> Solution:
        """The result so far."""
        return _solution(self)

    def __repr__(self) -> str:
        return f"State(status={self.status}, nfev={self.nfev}, fun={self._iterate.best_value})"


def start(x0: PyTree, settings: Settings) -> State:
    layout = settings.layout
    flat = layout.flatten(x0)
    # Fixed dtypes, so that a state keeps its type through a step and through saving and loading.
    budget = jnp.asarray(settings.max_evals).astype(jnp.int32)
    settings = jax.tree.map(lambda number: jnp.asarray(number, layout.dtype), settings)
    settings = dataclasses.replace(settings, max_evals=budget)
    iterate = settings.method._start(flat, settings.slots)
    zero = jnp.zeros((), jnp.int32)
    return State(
        _format=zero + FORMAT,
        _settings=settings,
        _iterate=iterate,
        _asked=flat,
        _probes=zero,
        _held=iterate.value,
        _sound_start=jnp.all(jnp.isfinite(flat)),
        nfev=zero,
        nit=zero,
        _mark=jnp.zeros((), jnp.uint32),
    )


def reopened(state: State, settings: Settings) -> State:
    """A new solve from the best point of `state`, which goes on with its counts."""
    fresh = start(settings.layout.unflatten(state._iterate.best), settings)
    return dataclasses.replace(fresh, nfev=state.nfev, nit=state.nit)


def _probe(now: model.Iterate, attempt: Array, seed: Array, layout: Layout) -> Array:
    point = now.trial
    floor = units.at(point, now.units) * jnp.where(point == 0, 1, PROBE_FLOOR)
    sizes = jnp.maximum(jnp.abs(point), floor)
    radius = PROBE_RADIUS * layout.eps * PROBE_GROWTH ** (attempt.astype(point.dtype) - 1)
    return layout.representable(point + radius * sizes * numerics.scatter_directions(seed, point))


@numerics.own_arithmetic
def advance(state: State, value: Array, subgradient: Array) -> State:
    """One step of a running solve, on a flat subgradient."""
    settings, now = state._settings, state._iterate
    layout = settings.layout
    value_eps = numerics.eps(value) if jnp.issubdtype(value.dtype, jnp.floating) else 0.0
    value = value.astype(layout.dtype)

    # By (5), a subgradient from a nearby point will do where the trial point has none.
    held = jnp.where(state._probes > 0, state._held, value)
    error = held - value - subgradient @ (now.trial - state._asked)
    answer = model.Answer(
        held, subgradient, jnp.where(jnp.isfinite(error), jnp.maximum(error, 0), error)
    )
    retries = jnp.isfinite(held) & ~answer.finite & (state._probes < MOST_PROBES)
    retries &= state._sound_start
    first = now.unstarted
    unusable = now.fresh & ~answer.finite & (first | jnp.all(now.trial == now.centre))

    context = model.Context(
        tol=jnp.asarray(settings.tol),
        first=first,
        noise_at=lambda x: (settings.noise or _NO_NOISE)._levels(x, layout),
        nfev=state.nfev,
        layout=layout,
        value_eps=max(value_eps, numerics.eps(value)),
    )
    after = numerics.when(
        ~retries & ~unusable,
        lambda now: settings.method._advance(now, answer, context),
        now._replace(value=jnp.where(first, held, now.value), serious=jnp.zeros((), bool)),
    )

    nfev = state.nfev + 1
    status = model.first_status(
        (unusable & first & ~retries, Status.NONFINITE),
        (unusable & ~retries, Status.STALLED),
        (held == -jnp.inf, Status.UNBOUNDED),
        otherwise=after.status,
    )
    out_of_budget = (status == int(Status.RUNNING)) & (nfev >= settings.max_evals)
    status = model.first_status((out_of_budget, Status.MAX_EVALS), otherwise=status)

    probes = jnp.where(retries, state._probes + 1, 0)
    asked = numerics.when(retries, lambda _: _probe(after, probes, nfev, layout), after.trial)
    return dataclasses.replace(
        state,
        _iterate=after._replace(status=status),
        _asked=jnp.where(status == int(Status.RUNNING), asked, after.best),
        _probes=probes,
        _held=jnp.where(retries, held, 0),
        nfev=nfev,
        nit=state.nit + after.serious,
    )


def moved_to(state: State, point: PyTree) -> State:
    """The state of a caller who evaluated `point` in place of `state.trial`."""
    now, flat = state._iterate, state._settings.layout.flatten(point)
    now = now._replace(
        trial=jnp.where(state._probes == 0, flat, now.trial),
        centre=jnp.where(now.unstarted & (state._probes == 0), flat, now.centre),
    )
    return numerics.select(state.done, state, dataclasses.replace(state, _iterate=now, _asked=flat))


def answered_beside(state: State, value: Array, point: Array) -> State:
    """The state of a caller who found `value` at `state.trial`, and will now answer at `point`."""
    held = jnp.where(state._probes > 0, state._held, value.astype(state._held.dtype))
    return dataclasses.replace(
        state, _asked=point, _held=held, _probes=jnp.maximum(state._probes, 1)
    )


@numerics.own_arithmetic
def flat_solution(state: State) -> Solution:
    now = state._iterate
    ending = (now.status, state.nfev, state.nit, now.certificate)
    return Solution(now.best, now.best_value, None, *ending, None, now.suspect)


@jax.jit
@devices.each_alone
def _solution(state: State) -> Solution:
    if state.status.ndim:
        return jax.vmap(_solution)(state)
    flat = flat_solution(state)
    return dataclasses.replace(flat, x=state._settings.layout.unflatten(flat.x))


_start = jax.jit(devices.each_alone(start))


def init(
    x0: PyTree,
    *,
    method: Method = Adaptive(),
    tol: float | Array | None = None,
    max_evals: int | Array | None = None,
    noise: Noise | None = None,
) -> State:
    """Start a solve whose oracle you call yourself. The options are those of `minimize`.

    >>> import numpy as np, jax_rpb as rpb
    >>> state = rpb.init(np.zeros(2))
    >>> while not state.done:
    ...     x = np.asarray(state.trial)
    ...     state = rpb.step(state, np.abs(x - 1).sum(), np.sign(x - 1))
    >>> np.round(state.solution.x, 3).tolist()
    [1.0, 1.0]
    """
    point = as_point(x0)
    return _start(point, settle(Layout.of(point), method, tol, max_evals, noise))


@jax.jit
@devices.each_alone
def step(state: State, value: Any, grad: PyTree) -> State:
    """Take the loss and a subgradient at `state.trial`. A finished state is returned as it is."""
    value = jnp.asarray(value)
    if value.size != 1:
        raise ValueError(f"value must be one number, not an array of shape {value.shape}.")
    subgradient = state._settings.layout.flatten_subgradient(grad)
    return jax.lax.cond(
        state.done, lambda: state, lambda: advance(state, value.reshape(()), subgradient)
    )
