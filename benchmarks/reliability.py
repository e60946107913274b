"""Does a success mean what it says? Each check here is independent of the solver."""

import collections
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jax_rpb as rpb
from benchmarks import convex, parametric, suite
from benchmarks.measure import table

FALSE_SUCCESS = {np.float64: 1e-6, np.float32: 1e-3}  # the gap past which a success is false


def is_stationary(oracle: Callable[[Any], Any], x: np.ndarray) -> bool:
    """Gradient sampling: do the gradients within 1e-4 of `x` nearly surround zero?

    Each new sample lies down the shortest combination so far, where a missing piece would be.
    """
    rng, radius = np.random.default_rng(0), 1e-4 * max(1, np.abs(x).max())
    gradients, direction = [], np.zeros(x.size)
    for _ in range(20 * x.size + 40):
        scatter = rng.normal(size=x.size)
        sample = x + radius * (0.9 * direction + 0.1 * scatter / np.linalg.norm(scatter))
        gradients.append(oracle(sample)[1])
        scaled = np.transpose(gradients) / max(1, np.abs(gradients).max())
        system, side = np.vstack([scaled, np.ones(len(gradients))]), np.eye(x.size + 1)[-1]
        weights = scipy.optimize.nnls(system, side, maxiter=100 * len(gradients) + 100)[0]
        shortest = scaled @ weights / weights.sum()
        if np.linalg.norm(shortest) <= 1e-3:
            return True
        direction = -shortest / np.linalg.norm(shortest)
    return False


class Run(NamedTuple):
    label: str
    status: rpb.Status
    gap: float
    nfev: int
    false_success: bool | None  # None where it is not judged


def _run(
    label: str, solution: rpb.Solution, gap: float, is_good: Callable[[], bool] | None = None
) -> Run:
    false_success = None if is_good is None else bool(solution.success) and not is_good()
    return Run(label, rpb.Status(int(solution.status)), gap, int(solution.nfev), false_success)


def from_random_starts(cases: list[suite.Case], case: suite.Case, count: int) -> Iterator[Run]:
    oracle, rng = suite.numpy_oracle(case.fun, case.x0), np.random.default_rng(1)
    for start in range(count):
        x0 = case.x0 + (1 + np.abs(case.x0)) * rng.uniform(-1, 1, case.x0.size)
        solution = suite.solve_among(cases, case, x0)
        check = functools.partial(is_stationary, oracle, np.asarray(solution.x))
        yield _run(f"{case.name} start {start}", solution, case.gap(solution.fun), check)


def on_convex(seeds: range, n: int, dtype: Any, bundle_size: int | None) -> Iterator[Run]:
    for seed in seeds:
        instance = convex.draw(seed, n, dtype)
        with jax.enable_x64(dtype == np.float64):
            method = rpb.Adaptive(bundle_size)
            solution = rpb.minimize(convex.loss, instance.x0, (instance.data,), method=method)
            gap = instance.gap(solution.x)
            run = _run(instance.label, solution, gap, lambda gap=gap: gap <= FALSE_SUCCESS[dtype])
        yield run


def _capped(power: int) -> Callable[[jax.Array], jax.Array]:
    return lambda x: jnp.minimum(0.01, jnp.linalg.norm(x) ** power / 100)


# Hare, Sagastizabal and Solodov's (2016) forms: the bounds on the value and on the subgradient.
NOISE_FORMS = {
    "constant": (lambda x: 0.01, lambda x: 0.01),
    "vanishing": (_capped(1), _capped(2)),
    "constant, subgradient only": (lambda x: 0.0, lambda x: 0.01),
    "vanishing, subgradient only": (lambda x: 0.0, _capped(1)),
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
                yield _run(f"{name}_{n} seed {seed}", solution, float(value))


@functools.partial(jax.jit, static_argnums=0)
def _jacobian(names: tuple[str, ...], which: int, data: parametric.Data) -> jax.Array:
    def loss(x: jax.Array, t: jax.Array) -> jax.Array:
        return jax.lax.switch(which, [parametric.loss(name) for name in names], x, t, data)

    x0 = jnp.zeros(data.rows.shape[1])
    return jax.jacrev(lambda t: rpb.minimize(loss, x0, t).x)(jnp.zeros(parametric.PARAMETERS))


def jacobian_errors(
    name: str, seeds: range, dtype: Any, n: int = 8, among: tuple[str, ...] = parametric.NAMES
) -> list[float]:
    """The problems `among` share a compilation."""
    errors = []
    for seed in seeds:
        data, reference = _reference(name, seed, n)
        with jax.enable_x64(dtype == np.float64):
            found = np.asarray(_jacobian(among, among.index(name), data))
        errors.append(float(np.linalg.norm(found - reference) / np.linalg.norm(reference)))
    return errors


@functools.cache
def _reference(name: str, seed: int, n: int) -> tuple[parametric.Data, np.ndarray]:
    data = parametric.draw(seed, n)
    return data, parametric.reference_jacobian(name, data)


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
                "-" if runs[0].false_success is None else sum(run.false_success for run in runs),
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
    cases = suite.the_38()
    random = [run for case in cases for run in from_random_starts(cases, case, 10)]
    with jax.enable_x64(False):
        cases, single = suite.the_38(), []
        for case in cases:
            solution = suite.solve_among(cases, case)
            gap = case.gap(solution.fun)
            single.append(_run(case.name, solution, gap, lambda gap=gap: gap <= 1e-3))
    groups = {"10 random starts each": random, "usual start, float32": single}
    _report("The 38", groups, dict(zip(groups, (1e-6, 1e-4), strict=True)))


def stress() -> None:
    shapes = [(1, None), (3, 3), (6, None), (15, 6), (40, None)]
    groups = {
        np.dtype(dtype).name: [
            run for n, size in shapes for run in on_convex(range(1000, 1200), n, dtype, size)
        ]
        for dtype in FALSE_SUCCESS
    }
    _report("2,000 random convex problems", groups, {"float64": 1e-6, "float32": 1e-4})


def noise() -> None:
    groups = {form: list(under_noise(form, range(2, 17), range(10))) for form in NOISE_FORMS}
    within = {form: 0.02 if form == "constant" else 1e-3 for form in groups}
    _report("Ferrier polynomials, n = 2..16, under noise", groups, within)


def derivatives() -> None:
    rows = []
    for name in parametric.NAMES:
        double, single = (np.array(jacobian_errors(name, range(20), t)) for t in FALSE_SUCCESS)
        refused = np.isnan([double, single]).sum()
        rows.append([name, (double <= 1e-3).sum(), (single <= 5e-2).sum(), refused])
    table("Jacobians that agree, of 20", ["problem", "float64, 1e-3", "float32, 5e-2", "NaN"], rows)
