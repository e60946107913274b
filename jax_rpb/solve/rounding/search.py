"""Which ties are active. Those within a reach of the point are tried, and then within less.

A tie that is not all but met is *doubtful*: it may be a small gap that the solution truly has.
The slope across it is then 0, while across an active one it is a share of the kink's jump. One
evaluation at the point and one beyond the ties give the slope and the jump.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jax_rpb import numerics
from jax_rpb.program.constraints import Outputs
from jax_rpb.program.kinks.obstacles import attempted
from jax_rpb.program.kinks.ties import tie_reader
from jax_rpb.program.oracle import Oracle, Parameters
from jax_rpb.solution import Certificate, Status, is_success, method_code
from jax_rpb.solve.plan import (
    Inputs,
    Interim,
    Loop,
    Plan,
    first_settings,
    main_settings,
    settings_in,
)
from jax_rpb.solve.rounding.clusters import Geometry, padded, scattered
from jax_rpb.solve.step.snapping import DECREASE_SHARE

# The reaches, in the variables' sizes: a factor, and a power of the accuracy. The last is no doubt.
REACHES, LONGEST_REACH = ((10.0, 1 / 2), (1.0, 2 / 3), (1.0, 1.0)), 0.03
FLAT = 3.0  # times the root of the accuracy: the share of its kink's jump that is no slope
ROUNDINGS = 4.0  # of the loss, and of x
EXACT = 1e-11  # of the variables' sizes: how nearly `Newton` meets the kinks of its active set
SLOPES, JUMPS, FIRST_TRY = range(3)  # the passes
END = FIRST_TRY + len(REACHES)


class _Pass(NamedTuple):
    so_far: Interim
    number: Any
    roots: Any  # of the clusters that the ties in no doubt make, with 0 for one that is anchored
    slopes: Any  # summed over those
    is_flat: Any  # for each tie
    tried: Any  # the last point


def _accuracy(xp: Any, plan: Plan, method: Any) -> Any:
    """The `tol` of the method that ran last."""
    layout = first_settings(plan).layout
    found = xp.zeros((), layout.dtype)
    for settings in reversed(list(settings_in(plan))):
        tol = xp.asarray(settings.tol, layout.dtype)
        found = xp.where(method == settings.method_code, tol, found)
    return xp.maximum(found, layout.eps)


class _Search:
    def __init__(self, at: Geometry, plan: Plan, end: Interim) -> None:
        xp, solution, eps = at.xp, end.solution, first_settings(plan).layout.eps
        assert solution._learnt is not None
        self._at, self._plan, self._solution = at, plan, solution
        learnt = jax.tree.map(xp.asarray, solution._learnt)
        self._method, self._gaps = learnt.method, at.relative_gaps(padded(xp, learnt.sizes))

        self._accuracy = accuracy = _accuracy(xp, plan, self._method)
        self._is_exact = (self._method == method_code("Newton")) & (learnt.numbers[0] > 0)
        reaches = xp.minimum(xp.stack([k * accuracy**power for k, power in REACHES]), LONGEST_REACH)
        self._reaches = xp.maximum(xp.where(self._is_exact, EXACT, reaches), ROUNDINGS * eps)

        is_constrained = isinstance(solution.aux, Outputs)
        self._value = value = xp.asarray(solution.aux.value if is_constrained else solution.fun)
        size = abs(value) + DECREASE_SHARE * xp.asarray(end.decrease)
        rise = xp.maximum(accuracy, ROUNDINGS * float(np.finfo(at.x.dtype).eps)) * size
        self._highest = value + rise + 2 * xp.asarray(solution._noise)[0]

    def first(self, end: Interim, is_due: Any) -> _Pass:
        xp, x, gaps, reaches = self._at.xp, self._at.x, self._gaps, self._reaches
        is_near = (gaps > 0) & (gaps <= reaches[0])
        number = xp.where(xp.any(is_near & (gaps > reaches[-1])), SLOPES, END - 1)
        number = xp.where(is_due & xp.any(is_near), number, END).astype(np.int32)
        return _Pass(end, number, xp.zeros(len(x), np.int32), 0 * x, gaps < 0, x)

    def goes_on(self, now: _Pass) -> Any:
        nfev = self._at.xp.asarray(now.so_far.solution.nfev)
        return (now.number < END) & (nfev < first_settings(self._plan).max_evals)

    def next(self, loop: Loop, now: _Pass) -> _Pass:
        xp, x, gaps, number = self._at.xp, self._at.x, self._gaps, now.number
        place = xp.where(number == SLOPES, len(REACHES) - 1, xp.maximum(number - FIRST_TRY, 0))
        stays = now.is_flat & (gaps > self._reaches[-1])
        found = self._at.clusters((gaps <= self._reaches[place]) & ~stays)
        point = xp.where(number == JUMPS, 2 * found.point - x, found.point)
        point = self._at.allowed(xp.where(number == SLOPES, x, point))
        roots = xp.where(number == SLOPES, xp.where(found.is_anchored, 0, found.roots), now.roots)
        is_new = (number < FIRST_TRY) | (xp.any(point != x) & xp.any(point != now.tried))
        now = now._replace(roots=roots)
        now = loop.when(is_new, lambda loop, now: self._evaluated(loop, now, point), now)
        return now._replace(number=now.number + 1)

    def _evaluated(self, loop: Loop, now: _Pass, point: Any) -> _Pass:
        xp, number = self._at.xp, now.number
        value, slopes, aux = loop.answer(point[1:], now.so_far, main_settings(self._plan))
        slopes = scattered("add", 0 * point, now.roots, padded(xp, slopes))
        is_taken = (number >= FIRST_TRY) & (value <= self._highest) & xp.isfinite(value)
        if isinstance(aux, Outputs):
            is_taken &= self._is_exact | self._keeps_limits(aux)
        so_far = loop.counted(point[1:], value, now.so_far, self._method, is_taken)
        return now._replace(
            so_far=loop.when(is_taken, lambda _, old: self._moved(old, point, value, aux), so_far),
            number=xp.where(is_taken, END, number),
            slopes=slopes,
            is_flat=xp.where(number == JUMPS, self._is_flat(now, slopes), now.is_flat),
            tried=xp.where(number >= FIRST_TRY, point, now.tried),
        )

    def _is_flat(self, now: _Pass, beyond: Any) -> Any:
        """Whether at either end of each tie, the cluster has no slope. A group counts as one."""
        at, share = self._at, FLAT * self._at.xp.sqrt(self._accuracy)

        def at_end(ends: Any) -> Any:
            roots, both = now.roots[ends], (now.slopes, share * (now.slopes - beyond) / 2)
            own, least = (at.over_groups("add", (roots > 0) * a[roots] ** 2) for a in both)
            return own < least

        return at_end(at.ties.first) | at_end(at.ties.second)

    def _keeps_limits(self, new: Outputs) -> Any:
        xp, old = self._at.xp, self._solution.aux
        lower, upper, *both = map(xp.asarray, (*old.limits, old.values, new.values))
        before, after = (xp.maximum(xp.maximum(own - upper, lower - own), 0) for own in both)
        return xp.all(after <= ROUNDINGS * xp.max(before) + self._accuracy * abs(both[0]))

    def _moved(self, so_far: Interim, point: Any, value: Any, aux: Any) -> Interim:
        xp, distance = self._at.xp, self._at.xp.linalg.norm(point - self._at.x)
        norm, error, radius = map(xp.asarray, self._solution.certificate)
        error = (
            error + xp.maximum(value - self._value, 0) + xp.where(distance > 0, norm, 0) * distance
        )
        certificate = Certificate(norm, error.astype(point.dtype), radius + distance)
        return so_far.with_fields(x=point[1:], fun=value, aux=aux, certificate=certificate)


@numerics.own_arithmetic
@np.errstate(all="ignore")
def on_kinks(
    loop: Loop, oracle: Oracle, parameters: Parameters, inputs: Inputs, end: Interim
) -> Interim:
    """`Classic` is the paper's method alone, and injected or ordered errors hide the kinks."""
    xp, settings = loop.xp, first_settings(inputs.plan)
    is_classic = settings.method_code == method_code("Classic")
    if is_classic or settings.is_on_demand or inputs.injected is not None:
        return end
    if (reader := tie_reader(oracle)) is None:
        return end
    if isinstance(ties := attempted(lambda: reader.ties(parameters, xp)), str):
        return end  # they are never worth the solve
    status = xp.asarray(end.solution.status)
    is_due = is_success(status) | (status == int(Status.STALLED))
    x = xp.where(is_due, xp.asarray(end.solution.x), 0)
    search = _Search(Geometry(loop, reader, ties, x, settings.domain), inputs.plan, end)
    return loop.repeat(search.goes_on, search.next, search.first(end, is_due)).so_far
