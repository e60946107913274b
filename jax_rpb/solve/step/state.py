"""A solve between two steps, and its result so far."""

import dataclasses
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.core.method import Iterate
from jax_rpb.inexactness import Errors, Source
from jax_rpb.learnt import Learnt
from jax_rpb.program import devices
from jax_rpb.solution import PyTree, Solution, Status, by_method, first_status
from jax_rpb.solve.step.settings import Settings

FORMAT = 5  # of a state's leaves. A change to them needs a new number, and a migration in `saved`


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class State:
    """A solve in progress: read `trial`, `accuracy`, `done` and `solution`.

    It is a pytree of arrays. To keep one, save its leaves: `restore` reads them in any release.
    """

    _format: Array
    _settings: Settings
    _iterate: Iterate
    _asked: Array  # the method's trial point, or a probe beside it
    _probes: Array  # probes asked for so far at this trial point
    _trial_value: Array  # the value at the trial point, while probes look for a subgradient
    _finite_start: Array  # x0 is finite; if not, no probe can help
    nfev: Array
    nit: Array
    _mark: Array  # of the loss that the cuts come from, where an adapter knows it; else 0
    _pending: Array | None = None  # with bounds: a success that waits for `snapping`, or RUNNING

    @property
    def trial(self) -> PyTree:
        """The point to evaluate next, shaped as x0."""
        return self._settings.layout.unflatten(self._asked)

    @property
    def accuracy(self) -> Array:
        """With `noise="on_demand"`, the most that the next value may be off. Otherwise 0."""
        accuracy = self._settings.method._accuracy(self._iterate)
        return jnp.zeros_like(self._trial_value) if accuracy is None else accuracy

    @property
    def status(self) -> Array:
        return self._iterate.status

    @property
    def done(self) -> Array:
        return self.status != int(Status.RUNNING)

    @property
    def _decrease(self) -> Array:
        """Of the loss, since the start."""
        decrease = self._settings.method._decrease(self._iterate)
        return jnp.where(jnp.isfinite(decrease), jnp.maximum(decrease, 0), 0)

    @property
    def solution(self) -> Solution:
        """The result so far."""
        return _solution(self)

    def __repr__(self) -> str:
        return f"State(status={self.status}, nfev={self.nfev}, fun={self._iterate.best_value})"


def start(flat: Array, settings: Settings) -> State:
    layout, settings = settings.layout, settings.typed()
    method, box = settings.method, settings.box
    is_limited = box is not None or (settings.payload and settings.primal is None)
    if is_limited and not method._takes_limits:
        raise ValueError(
            f"{type(method).__name__} takes no bounds or constraints. Leave method out, or use "
            "rpb.Adaptive()."
        )
    flat = flat if box is None else box.clip(flat)
    iterate = method._start(flat, settings.slots)
    if settings.padding is not None:
        iterate = method._within_padding(iterate, settings.padding.size)
    if box is not None:
        status = first_status((box.is_empty, Status.INFEASIBLE))
        iterate = method._bounded(iterate)._replace(status=status)
    if settings.payload:
        iterate = method._carrying(iterate, jnp.zeros(settings.payload, layout.dtype))
    zero = jnp.zeros((), jnp.int32)
    return State(
        _format=zero + FORMAT,
        _settings=settings,
        _iterate=iterate,
        _asked=flat,
        _probes=zero,
        _trial_value=iterate.value,
        _finite_start=jnp.all(jnp.isfinite(flat)),
        nfev=zero,
        nit=zero,
        _mark=jnp.zeros((), jnp.uint32),
        _pending=None if box is None else first_status(),
    )


@numerics.own_arithmetic
def flat_solution(state: State) -> Solution:
    now = state._iterate
    method, payload = state._settings.method_code, state._settings.method._payload(now)
    zero = jnp.zeros_like(now.best_value)
    errors = state._settings.method._errors(now) or Errors(Source.DECLARED, zero, zero)
    levels = state._settings.noise_at(now.best).plus(errors.value, errors.grad)
    return Solution(
        *(now.best, now.best_value, None, now.status, state.nfev, state.nit, now.certificate, None),
        _suspect=now.suspect,
        _method=jnp.int32(method),
        violation=zero,
        multipliers=() if payload is None else (payload,),
        _phases=by_method(method, state.nfev),
        _noise=jnp.stack([jnp.maximum(levels.below, levels.above), levels.grad, levels.radius]),
        _noise_source=jnp.int32(errors.source),
        _findings=jnp.zeros((), jnp.int32),
        _learnt=Learnt.of(method, now.sizes_at(now.best), *state._settings.method._lessons(now)),
    )


@jax.jit
@devices.each_alone
def _solution(state: State) -> Solution:
    if state.status.ndim:
        return jax.vmap(_solution)(state)
    flat, settings = flat_solution(state), state._settings
    if settings.primal is not None:
        primal = settings.primal.unflatten(*flat.multipliers)
        flat = dataclasses.replace(flat, multipliers=(), primal=primal)
    return dataclasses.replace(flat, x=settings.layout.unflatten(flat.x))
