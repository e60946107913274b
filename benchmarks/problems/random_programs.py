"""Random convex problems with constraints, a tenth of them infeasible, judged by Clarabel.

Each family has one shape and keeps its data in `args`, so it compiles once. A problem is drawn and
judged with numbers near 1; the solver gets its loss and each row times a random power of ten.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
from jax import Array

import jax_rpb as rpb
from benchmarks.problems.constrained import Constrained
from benchmarks.references import conic

TOLERANCE = {np.float64: 1e-6, np.float32: 1e-3}  # past this gap or violation a success is false
MARGINS = (1.0, 1e-1, 1e-2, 1e-3)  # the least violation that an infeasible problem allows
FALSE_SUCCESS, FALSE_INFEASIBLE = "false success", "false INFEASIBLE"

# Each is a function of the residuals `r`. The first three are linear, and differ in their limits.
_LINEAR = ("equal", "below", "range")
_KINDS: dict[str, Callable[[Any, Any], Any]] = {
    **dict.fromkeys(_LINEAR, lambda xp, r: r),
    "sum": lambda xp, r: xp.sum(r),
    "squares": conic.squares,
    "norm": conic.norm,
    "l1": lambda xp, r: xp.sum(xp.abs(r)),
    "max": lambda xp, r: xp.max(r),
    "max_abs": lambda xp, r: xp.max(xp.abs(r)),
    "hinge": lambda xp, r: xp.sum(xp.maximum(r, 0)),
}


class Family(NamedTuple):
    n: int
    bounded: bool
    terms: dict[str, int]  # the kind and count of residuals: of the loss, then of each constraint


FAMILIES = {
    "lp": Family(8, False, {"sum": 1, "below": 20}),
    "standard_lp": Family(15, True, {"sum": 1, "equal": 6}),
    "qp": Family(10, True, {"squares": 7, "equal": 3, "range": 6}),
    "equality_qp": Family(20, False, {"squares": 25, "equal": 8}),
    "l1_ranges": Family(6, False, {"l1": 18, "range": 8}),
    "max_ball": Family(5, True, {"max_abs": 15, "norm": 5}),
    "hinge_l1_ball": Family(12, False, {"hinge": 40, "equal": 3, "l1": 12}),
    "linear_quadratic": Family(2, False, {"sum": 1, "norm": 2, "squares": 2}),
    "l1_max": Family(4, True, {"l1": 10, "squares": 4, "max": 9}),
    "mixed": Family(16, True, {"max_abs": 30, "equal": 4, "below": 8, "l1": 16, "norm": 16}),
}


class Term(NamedTuple):
    """`scale` times a function of `rows @ x - targets`."""

    rows: Any
    targets: Any
    scale: Any


def _unscaled(xp: Any, kind: str, term: Term, x: Any) -> Any:
    return _KINDS[kind](xp, term.rows @ x - term.targets)


def _scaled(kind: str, index: int, x: Array, *terms: Term) -> Array:
    return terms[index].scale * _unscaled(jnp, kind, terms[index], x)


@functools.cache
def _function(kind: str, index: int) -> Callable[..., Array]:
    """The same object every time, since compilations are kept by function."""
    return functools.partial(_scaled, kind, index)


def _term(rng: np.random.Generator, kind: str, count: int, n: int, spread: int) -> Term:
    rows = rng.normal(size=(count, n)) / n**0.5
    if kind in ("l1", "norm") and count == n and rng.random() < 0.5:
        rows = np.eye(n)  # a plain ball
    if kind in _LINEAR and rng.random() < 0.4:
        rows[1] = rows[0]
    if kind in _LINEAR and count > 3 and rng.random() < 0.4:
        rows[3] = (rows[0] + rows[2]) / 2
    scale = 10.0 ** rng.integers(-spread, spread + 1, size=count if kind in _LINEAR else ())
    return Term(rows, rng.normal(size=count) * (kind not in _LINEAR), scale)


def _limits(rng: np.random.Generator, kind: str, term: Term, inside: np.ndarray) -> list[Any]:
    """That `inside` meets, with room to spare in each inequality."""
    values = _unscaled(cp, kind, term, cp.Constant(inside)).value
    if kind == "equal":
        return [values, values]
    room = 10 ** rng.uniform(-2, 0, (2, *np.shape(values)))
    if kind in _LINEAR and np.array_equal(*term.rows[:2]) and rng.random() < 0.5:
        room[:, 1] = room[:, 0]  # the limits are duplicates too
    return [values - room[0] if kind == "range" else None, values + room[1]]


def _bounds(rng: np.random.Generator, name: str, inside: np.ndarray) -> list[Any]:
    if not FAMILIES[name].bounded:
        return [None, None]
    room = rng.uniform(0.05, 2, (2, len(inside)))
    if name == "standard_lp":
        return [inside - room[0], None]
    room[rng.random(room.shape) < rng.choice([0, 0.3])] = np.inf
    return [inside - room[0], inside + room[1]]


def _bounded_cost(rng: np.random.Generator, name: str, rows: np.ndarray) -> np.ndarray:
    """Made from feasible multipliers, some zero, so that the linear program is bounded below."""
    count, n = rows.shape
    cost = -rng.exponential(size=count) * (rng.random(count) < 0.6) @ rows
    return cost + rng.exponential(size=n) * (rng.random(n) < 0.8) * (name == "standard_lp")


def _moved(limits: list[Any], down: Any, up: Any) -> list[Any]:
    lower, upper = limits
    return [None if lower is None else lower - down, None if upper is None else upper + up]


def _contradict(kinds: list[str], terms: list[Term], limits: list[Any], margin: float) -> None:
    """Lowers the last row's limits until every point is `margin` or more past some limit."""
    x, last = cp.Variable(terms[0].rows.shape[1]), terms[-1]
    shape = np.shape(limits[-1][1])
    is_last = (np.arange(np.prod(shape)) == np.prod(shape) - 1).reshape(shape)
    widened = [_moved(pair, margin, margin) for pair in limits]
    widened[-1] = _moved(widened[-1], *[np.where(is_last, np.inf, 0)] * 2)

    def least() -> float:
        rows = [_unscaled(cp, kind, term, x) for kind, term in zip(kinds, terms, strict=True)]
        limited = [(row, *pair) for row, pair in zip([x, *rows[1:]], widened, strict=True)]
        return conic.optimum(conic.program(cp.vec(rows[-1], order="C")[-1], limited))

    if (lowest := least()) == -np.inf:
        last.rows[-1] = -last.rows[:-1].mean(0)  # now the others' upper limits hold it up
        lowest = least()
    drop = is_last * (np.ravel(limits[-1][1])[-1] - (lowest - margin))
    limits[-1] = _moved(limits[-1], drop, -drop)


def draw(seed: int) -> Constrained:
    """The name is the family, the seed and, if it is infeasible, the margin."""
    rng = np.random.default_rng(seed)
    turn, place = divmod(seed, len(FAMILIES))
    name, family = list(FAMILIES.items())[place]
    kinds, spread, label = list(family.terms), rng.choice([0, 3, 3, 3]), f"{name} seed={seed}"
    terms = [_term(rng, kind, count, family.n, spread) for kind, count in family.terms.items()]
    if name in ("lp", "standard_lp"):
        terms[0].rows[0] = _bounded_cost(rng, name, terms[1].rows)
    inside = rng.normal(size=family.n)
    # The bounds take the loss's place, so that `limits` lines up with `terms`.
    limits = [_bounds(rng, name, inside)]
    limits += [_limits(rng, *pair, inside) for pair in zip(kinds[1:], terms[1:], strict=True)]
    if infeasible := (turn + place) % 10 == 9:  # every family has its share
        margin = MARGINS[(turn // 10 + place) % len(MARGINS)]
        _contradict(kinds, terms, limits, margin)
        label += f" margin={margin:g}"

    x = cp.Variable(family.n)
    loss, *rows = (_unscaled(cp, kind, term, x) for kind, term in zip(kinds, terms, strict=True))
    limited = [(row, *pair) for row, pair in zip([x, *rows], limits, strict=True)]
    best = conic.optimum(conic.program(loss, limited))
    if not (best == np.inf if infeasible else np.isfinite(best)):
        raise RuntimeError(f"Clarabel's optimum of {best} is not what {label} was built to have.")

    constraints = [
        (_function(kinds[i], i), *(None if end is None else terms[i].scale * end for end in pair))
        for i, pair in enumerate(limits[1:], 1)
    ]
    away = rng.normal(size=family.n)
    x0 = rng.choice([inside, inside, 0 * away, inside + away, inside + 100 * away])
    fun, best = _function(kinds[0], 0), float(terms[0].scale * best)
    return Constrained(label, fun, x0, tuple(limits[0]), constraints, tuple(terms), best)


def cases(count: int = 1000) -> Iterator[Constrained]:
    return map(draw, range(count))


def errors(case: Constrained, x: Any) -> tuple[float, float]:
    """The relative gap and the largest violation, both of the problem before it was scaled."""
    gain, *scales = (term.scale for term in case.args)
    pairs = zip(case.excesses(x), [1, *scales], strict=True)
    violation = float(np.max([np.max(excess / scale) for excess, scale in pairs]))
    if case.best == np.inf:
        return np.nan, violation
    return float((case.value(x) - case.best) / (gain + abs(case.best))), violation


def verdict(case: Constrained, solution: rpb.Solution, dtype: Any) -> str | None:
    """`FALSE_SUCCESS`, `FALSE_INFEASIBLE`, or None if the status claims nothing untrue."""
    if bool(solution.success):
        right = all(error <= TOLERANCE[dtype] for error in errors(case, solution.x))  # NaN is not
        return None if right else FALSE_SUCCESS
    gave_up = int(solution.status) == rpb.Status.INFEASIBLE
    return FALSE_INFEASIBLE if gave_up and case.best < np.inf else None
