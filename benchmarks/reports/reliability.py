"""Does a success mean what it says? Each check here is independent of the solver."""

import collections
import functools
import itertools
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import jax_rpb as rpb
from benchmarks.measure import table
from benchmarks.problems import convex, planted, suite
from benchmarks.references import judges

FALSE_SUCCESS = {np.float64: 1e-6, np.float32: 1e-3}  # the gap past which a success is false


class Run(NamedTuple):
    label: str
    status: rpb.Status
    gap: float
    nfev: int
    false_success: bool


def _run(label: str, solution: rpb.Solution, gap: float, is_good: Callable[[], bool]) -> Run:
    false_success = bool(solution.success) and not is_good()
    return Run(label, rpb.Status(int(solution.status)), gap, int(solution.nfev), false_success)


def from_random_starts(case: suite.Case, count: int, method: Any = None) -> Iterator[Run]:
    rng = np.random.default_rng(1)
    for start in range(count):
        x0 = case.x0 + (1 + np.abs(case.x0)) * rng.uniform(-1, 1, case.x0.size)
        solution = suite.solve(case, x0, method=method)
        check = functools.partial(judges.is_stationary, case.fun, solution.x)
        yield _run(f"{case.name} start {start}", solution, case.gap(solution.fun), check)


def in_units(dtype: Any, seed: int | None, method: Any = None, largest: int = 50) -> Iterator[Run]:
    """The 38, with each variable in a random unit from 1e-8 to 1e8; with no seed, in their own."""
    rng = np.random.default_rng(seed)
    with jax.enable_x64(dtype == np.float64):
        cases = [case for case in suite.the_38() if case.x0.size <= largest]
    for case in cases:
        units = 1.0 if seed is None else 10 ** rng.uniform(-8, 8, case.x0.size)
        with jax.enable_x64(dtype == np.float64):
            solution = jax.device_get(suite.solve(case, units=units, method=method))
        gap, x = case.gap(solution.fun), solution.x / units

        def is_good(gap: float = gap, case: suite.Case = case, x: Any = x) -> bool:
            return gap <= FALSE_SUCCESS[dtype] or judges.is_stationary(case.fun, x)

        yield _run(f"{case.name} seed {seed}", solution, gap, is_good)


# What a faulty oracle returns for `max(A x + b) + x.x / 2`, given the right row of A, a random row,
# x, and a uniform draw.
FAULTS: dict[str, Callable[..., np.ndarray]] = {
    "none": lambda right, other, x, draw: right + x,
    "1 in 10 is zero": lambda right, other, x, draw: (right + x) * (draw > 0.1),
    "1 in 10 has the wrong sign": lambda right, other, x, draw: (right + x) * np.sign(draw - 0.1),
    "3 in 10 are another piece's": lambda right, other, x, draw: (
        (other if draw < 0.3 else right) + x
    ),
    "the maximum's is halved": lambda right, other, x, draw: right / 2 + x,
    "the maximum's is doubled": lambda right, other, x, draw: 2 * right + x,
    "each is off by 0.1": lambda right, other, x, draw: right + x + 0.1,
    "one variable's is left out": lambda right, other, x, draw: (right + x) * [1, 1, 1, 0],
}


def with_fault(fault: str, seed: int, dtype: Any) -> tuple[rpb.Solution, float]:
    """A solve by ask and tell on exact values, and its gap."""
    rng = np.random.default_rng(seed)
    rows, offsets = rng.normal(size=(30, 4)), rng.normal(size=30)
    with jax.enable_x64(dtype == np.float64):
        state = rpb.init(rng.normal(size=4) * (seed % 2))
        while not np.asarray(state.status):
            x = np.asarray(state._asked, float)
            pieces = rows @ x + offsets
            grad = FAULTS[fault](rows[pieces.argmax()], rng.choice(rows), x, rng.random())
            state = rpb.step(state, dtype(pieces.max() + x @ x / 2), grad.astype(dtype))
        solution = jax.device_get(state.solution)
    return solution, float(solution.fun) - _least_with_pieces(rows.tobytes(), offsets.tobytes())


@functools.cache
def _least_with_pieces(rows: bytes, offsets: bytes) -> float:
    x = cp.Variable(4)
    pieces = np.frombuffer(rows).reshape(-1, 4) @ x + np.frombuffer(offsets)
    return cp.Problem(cp.Minimize(cp.max(pieces) + cp.sum_squares(x) / 2)).solve(cp.CLARABEL)


def on_convex(
    seeds: range, n: int, dtype: Any, bundle_size: int | None, method: Any = None
) -> Iterator[Run]:
    method = method or rpb.Adaptive(bundle_size)
    for seed in seeds:
        instance = convex.draw(seed, n, dtype)
        with jax.enable_x64(dtype == np.float64):
            solution = rpb.minimize(convex.loss, instance.x0, (instance.data,), method=method)
            gap = instance.gap(solution.x)
            run = _run(instance.label, solution, gap, lambda gap=gap: gap <= FALSE_SUCCESS[dtype])
        yield run


def on_planted(seeds: range, n: int, dtype: Any, method: Any) -> Iterator[Run]:
    """Wrong slopes have to be supplied, which hides the kinks."""
    for seed in seeds:
        one = planted.draw(seed, n, dtype)
        supplied, declared = "slopes" in one.hardship, one.hardship == "declared noise"
        if declared:
            continue
        with jax.enable_x64(dtype == np.float64):
            fun = planted.oracle if supplied else planted.loss
            options = {"method": method, "value_and_grad": supplied, "max_evals": 2000}
            solution = jax.device_get(rpb.minimize(fun, one.x0, (one.data,), **options))
        excess = one.excess(solution.x)
        check = functools.partial(operator.le, excess, one.allowed)
        yield _run(f"{one.shape}, {one.hardship}, seed {seed}, n = {n}", solution, excess, check)


def _capped(power: int) -> Callable[[jax.Array], jax.Array]:
    return lambda x: jnp.minimum(0.01, jnp.linalg.norm(x) ** power / 100)


# Hare, Sagastizabal and Solodov's (2016) forms: the bounds on the value and on the subgradient.
NOISE_FORMS = {
    "constant": (lambda x: 0.01, lambda x: 0.01),
    "vanishing": (_capped(1), _capped(2)),
    "constant, subgradient only": (lambda x: 0.0, lambda x: 0.01),
    "vanishing, subgradient only": (lambda x: 0.0, _capped(1)),
    "large": (lambda x: 0.3, lambda x: 0.3),  # our own
}


@jax.jit
def _noisy_ferrier(
    x0: jax.Array, which: int, form: int, seed: int
) -> tuple[rpb.Solution, jax.Array]:
    def loss(x: jax.Array) -> jax.Array:
        return jax.lax.switch(which, [rpb.problems.get(name).fun for name in suite.FERRIER], x)

    def bound(side: int) -> Callable[[jax.Array], jax.Array]:
        return lambda x: jnp.array([bounds[side](x) for bounds in NOISE_FORMS.values()])[form]

    noisy = rpb.perturb(loss, rpb.Noise(bound(0), bound(1)), jax.random.key(seed))
    solution = rpb.minimize(noisy, x0)
    return solution, loss(solution.x)


def under_noise(form: str, sizes: range, seeds: range) -> Iterator[Run]:
    """The gap is that of the true value."""
    for n in sizes:
        x0 = rpb.problems.get("ferrier_1", n).x0
        for which, name in enumerate(suite.FERRIER):
            for seed in seeds:
                solution, value = _noisy_ferrier(x0, which, list(NOISE_FORMS).index(form), seed)
                bounds = [float(bound(solution.x)) for bound in NOISE_FORMS[form]]
                fun = rpb.problems.get(name).fun
                check = functools.partial(judges.is_at_noise_floor, fun, solution.x, 0.0, *bounds)
                yield _run(f"{name}_{n} seed {seed}", solution, float(value), check)


def _report(title: str, groups: dict[str, list[Run]], within: dict[str, float]) -> None:
    rows = []
    for name, runs in groups.items():
        statuses = collections.Counter(run.status.name for run in runs).most_common()
        rows.append(
            [
                name,
                ", ".join(f"{count} {status}" for status, count in statuses),
                f"{sum(run.gap <= within[name] for run in runs)} within {within[name]:g}",
                max(run.gap for run in runs),
                float(np.median([run.nfev for run in runs])),
                sum(run.false_success for run in runs),
            ]
        )
    table(
        title,
        ["runs", "ended", "gap", "largest gap", "median evaluations", "false successes"],
        rows,
    )
    for run in (run for runs in groups.values() for run in runs if run.false_success):
        print("False success:", run)


def starts() -> None:
    runs = [run for case in suite.the_38() for run in from_random_starts(case, 10)]
    _report("The 38", {"10 random starts each": runs}, {"10 random starts each": 1e-6})


def units() -> None:
    for dtype, gap in ((np.float64, 1e-6), (np.float32, 1e-4)):
        groups = {f"draw {seed}": list(in_units(dtype, seed)) for seed in range(10)}
        groups = {"their own units": list(in_units(dtype, None)), **groups}
        _report(f"The 38 in units, {np.dtype(dtype).name}", groups, dict.fromkeys(groups, gap))


def faults() -> None:
    for dtype, limit in ((np.float64, 1e-6), (np.float32, 1e-4)):
        groups: dict[str, list[Run]] = {fault: [] for fault in FAULTS}
        for fault, seed in itertools.product(FAULTS, range(1000, 1200)):
            solution, gap = with_fault(fault, seed, dtype)
            check = functools.partial(operator.le, gap, limit)
            groups[fault].append(_run(f"{fault}, seed {seed}", solution, gap, check))
        _report(f"Wrong subgradients, {np.dtype(dtype).name}", groups, dict.fromkeys(groups, limit))


def stress() -> None:
    shapes = [(1, None), (3, 3), (6, None), (15, 6), (40, None)]
    groups = {
        np.dtype(dtype).name: [
            run for n, size in shapes for run in on_convex(range(1000, 1200), n, dtype, size)
        ]
        for dtype in FALSE_SUCCESS
    }
    _report(
        "1,000 random convex problems, in each dtype", groups, {"float64": 1e-6, "float32": 1e-4}
    )


def forced() -> None:
    split, cases = rpb.Split(), suite.the_38()
    for dtype, gap in ((np.float64, 1e-6), (np.float32, 1e-4)):
        sources = {
            "planted": [on_planted(range(5000, 5400), n, dtype, split) for n in (3, 12)],
            "random convex": [on_convex(range(1000, 1100), n, dtype, None, split) for n in (6, 40)],
            "the 38": [in_units(dtype, None, split)],
            "the 38 in units": [in_units(dtype, seed, split) for seed in range(3)],
        }
        if dtype == np.float64:
            sources["the 38, 5 random starts"] = [from_random_starts(c, 5, split) for c in cases]
        groups = {name: list(itertools.chain(*parts)) for name, parts in sources.items()}
        _report(f"With Split forced, {np.dtype(dtype).name}", groups, dict.fromkeys(groups, gap))


def noise() -> None:
    groups = {form: list(under_noise(form, range(2, 17), range(10))) for form in NOISE_FORMS}
    within = dict.fromkeys(groups, 1e-3) | {"constant": 0.02, "large": 0.6}
    _report("Ferrier polynomials, n = 2..16, under noise", groups, within)
