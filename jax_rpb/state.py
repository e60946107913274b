"""Ask and tell. One step is the whole algorithm: an oracle answer in, the next trial point out."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import bundle as cuts
from jax_rpb import checks, numerics
from jax_rpb.layout import Layout, as_point
from jax_rpb.methods import Adaptive, Method, model
from jax_rpb.noise import Noise, check_noise
from jax_rpb.solution import PyTree, Solution, Status

# A probe lies a few units of rounding from the point whose subgradient it stands in for. One that
# fails is repeated further out, for kinks that the loss's own rounding makes wider.
PROBE_RADIUS = 4.0
PROBE_GROWTH = 32.0
MOST_PROBES = 3
PROBE_FLOOR = 1e-3  # of the largest coordinate, so that a tiny one still moves the loss

DEFAULT_BUNDLE_SHARE = 0.25  # of the memory limit; a step needs working room beside the bundle
MOST_EVALS = 2**31 - 1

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
    if tol is None:
        tol = method._default_tol(layout.eps)
    checks.check_non_negative("tol", tol)
    n, itemsize = layout.size, layout.dtype.itemsize
    if max_evals is None:
        max_evals = min(2000 + 200 * n, 50_000)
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

    It is a pytree of arrays. Its layout is private, and may change between versions.
    """

    _settings: Settings
    _iterate: model.Iterate
    _asked: Array  # the method's trial point, or a probe beside it
    _probes: Array  # probes asked for so far at this trial point
    _held: Array  # the value at the trial point, while probes look for a subgradient
    _sound_start: Array  # x0 is finite; if not, no probe can help
    nfev: Array
    nit: Array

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
        return f"State(status={self.status}, nfev={self.nfev}, fun={self._iterate.value})"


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
        settings, iterate, flat, zero, iterate.value, jnp.all(jnp.isfinite(flat)), zero, zero
    )


def _probe(point: Array, attempt: Array, seed: Array, layout: Layout) -> Array:
    size = jnp.max(jnp.abs(point))
    sizes = jnp.abs(point) + jnp.where(size > 0, size, 1) * jnp.where(point == 0, 1, PROBE_FLOOR)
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
    first = state.nfev == state._probes
    unusable = now.fresh & ~answer.finite

    context = model.Context(
        tol=jnp.asarray(settings.tol),
        first=first,
        noise_at=lambda x: (settings.noise or _NO_NOISE)._levels(x, layout),
        representable=layout.representable,
        point_eps=layout.eps,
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

    # A restart asks beside the centre: autodiff's answer at the centre itself may be the trouble.
    probes = jnp.where(retries, state._probes + 1, after.fresh.astype(jnp.int32))
    asked = numerics.when(probes > 0, lambda x: _probe(x, probes, nfev, layout), after.trial)
    return State(
        _settings=settings,
        _iterate=after._replace(status=status),
        _asked=jnp.where(status == int(Status.RUNNING), asked, after.centre),
        _probes=probes,
        _held=jnp.where(retries, held, after.value),
        _sound_start=state._sound_start,
        nfev=nfev,
        nit=state.nit + after.serious,
    )


def moved_to(state: State, point: PyTree) -> State:
    """The state of a caller who evaluated `point` in place of `state.trial`."""
    now, flat = state._iterate, state._settings.layout.flatten(point)
    now = now._replace(
        trial=jnp.where(state._probes == 0, flat, now.trial),
        centre=jnp.where(state.nfev == 0, flat, now.centre),
    )
    return numerics.select(state.done, state, dataclasses.replace(state, _iterate=now, _asked=flat))


@numerics.own_arithmetic
def flat_solution(state: State) -> Solution:
    now = state._iterate
    certificate = cuts.certificate(now.bundle)
    return Solution(
        now.centre, now.value, None, now.status, state.nfev, state.nit, certificate, None
    )


@jax.jit
def _solution(state: State) -> Solution:
    if state.status.ndim:
        return jax.vmap(_solution)(state)
    flat = flat_solution(state)
    return dataclasses.replace(flat, x=state._settings.layout.unflatten(flat.x))


_start = jax.jit(start)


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
def step(state: State, value: Any, grad: PyTree) -> State:
    """Take the loss and a subgradient at `state.trial`. A finished state is returned as it is."""
    value = jnp.asarray(value)
    if value.size != 1:
        raise ValueError(f"value must be one number, not an array of shape {value.shape}.")
    subgradient = state._settings.layout.flatten_subgradient(grad)
    return jax.lax.cond(
        state.done, lambda: state, lambda: advance(state, value.reshape(()), subgradient)
    )
