"""Optima and multipliers of smooth problems, by SLSQP and then Newton's method on the KKT system.

`python -m benchmarks.references.kkt` checks those recorded for Hock and Schittkowski's problems.
"""

import jax
import numpy as np
import scipy.linalg
import scipy.optimize

from benchmarks.measure import table
from benchmarks.problems import hock_schittkowski
from benchmarks.problems.constrained import Constrained
from benchmarks.problems.flat import Flat

ACTIVE = 1e-6  # a row this near a limit, relatively, is held to it


def stationarity(problem: Constrained, x: np.ndarray) -> float:
    """The least KKT residual that any multipliers leave at a feasible `x`, over 1 plus the slope.

    A multiplier times its limit's slack is part of the residual, so no active set is guessed.
    """
    flat, x = Flat(problem), np.ravel(x)
    slopes, values = flat.slopes(x), np.append(flat.values(x)[1:], x)
    if not np.isfinite(slopes).all():
        return np.nan
    normals = np.vstack([slopes[1:], np.eye(x.size)])
    lower, upper = np.hstack([[flat.lower, flat.upper], flat.bounds])
    slacks = np.maximum(np.append(values - lower, upper - values), 0)
    near = slacks < 1  # the others' multipliers could do little, and would slow the fit
    system = np.vstack([np.vstack([normals, -normals])[near].T, np.diag(slacks[near])])
    target = np.append(slopes[0], np.zeros(near.sum()))
    if near.any():
        target -= system @ scipy.optimize.nnls(system, target, maxiter=100 * near.sum())[0]
    return float(abs(target).max() / (1 + abs(slopes[0]).max()))


def _polished(flat: Flat, x: np.ndarray, hessians: jax.stages.Wrapped) -> tuple[np.ndarray, ...]:
    """The point, a multiplier for each row and then each bound, and which of these are not unique.

    They are NaN unless the KKT conditions hold.
    """
    n, rows = len(x), len(flat.lower)
    lower, upper = np.hstack([[flat.lower, flat.upper], flat.bounds])
    values = np.append(flat.values(x)[1:], x)
    at_lower, at_upper = (abs(values - end) <= ACTIVE * (1 + abs(values)) for end in (lower, upper))
    active, limits = at_lower | at_upper, np.where(at_lower, lower, upper)
    multipliers = np.zeros(rows + n)
    for _ in range(60):  # convergence is only linear where the Hessian is singular
        gradient, *slopes = flat.slopes(x)
        normals = np.vstack([*slopes, np.eye(n)])[active]
        multipliers[active] = np.linalg.lstsq(normals.T, -gradient)[0]
        misses = (np.append(flat.values(x)[1:], x) - limits)[active]
        residual = np.append(gradient + multipliers[active] @ normals, misses)
        hessian = np.tensordot(np.append(1, multipliers[:rows]), hessians(x), 1)
        system = np.block([[hessian, normals.T], [normals, np.zeros((len(normals),) * 2)]])
        scale = 1 / np.sqrt(np.maximum(abs(system).max(1), 1e-8))  # HS106's rows differ by 1e6
        x = x - (scale * np.linalg.lstsq(scale * system * scale[:, None], scale * residual)[0])[:n]
    free = np.zeros(rows + n, bool)
    free[active] = np.linalg.norm(scipy.linalg.null_space(normals.T, 1e-9), axis=1) > 1e-6
    wrong_sign = np.where(at_lower, multipliers, -multipliers)[(at_lower != at_upper) & ~free]
    holds = np.all(np.append(abs(residual), wrong_sign) <= 1e-9 * (1 + abs(gradient).max()))
    return (x, multipliers, free) if holds else (x * np.nan, multipliers * np.nan, free)


def solved(problem: Constrained) -> Constrained:
    """With `best` and `multipliers` worked out afresh, as the least over a few nearby starts."""
    flat, rng = Flat(problem), np.random.default_rng(0)
    hessians, found = jax.jit(jax.hessian(flat.stacked)), []
    for spread in (0, 0.1, 0.1, 0.1):  # SLSQP cannot leave some of the published starts
        flat.x0 = problem.x0 + spread * rng.normal(size=problem.x0.shape)
        x = flat.minimize("SLSQP", ftol=1e-12, maxiter=1000)
        if problem.violation(x) <= 1e-3:
            x, multipliers, free = _polished(flat, x, hessians)
            if problem.violation(x) <= 1e-8:
                found.append((problem.value(x), multipliers, free))
    if not found:
        raise RuntimeError(f"No KKT point was found for {problem.name}.")
    best, multipliers, free = min(found, key=lambda one: one[0])
    *parts, _ = np.split(multipliers, np.cumsum([np.prod(s, dtype=int) for s in flat.shapes]))
    shaped = tuple(map(np.reshape, parts, flat.shapes))
    return problem._replace(
        best=best, multipliers=None if free[: len(flat.lower)].any() else shaped
    )


def multiplier_error(problem: Constrained, multipliers: tuple[np.ndarray, ...] | None) -> float:
    """The largest, relative to 1 + |m|. It is NaN if either side has none."""
    if problem.multipliers is None or multipliers is None:
        return np.nan
    pairs = zip(problem.multipliers, multipliers, strict=True)
    return float(np.max([np.max(abs(np.asarray(m) - true) / (1 + abs(true))) for true, m in pairs]))


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    rows, wrong = [], []
    for recorded in hock_schittkowski.problems() + hock_schittkowski.held_out():
        fresh = solved(recorded)
        gap = abs(recorded.best - fresh.best) / (1 + abs(fresh.best))
        error = multiplier_error(fresh, recorded.multipliers)
        rows.append([recorded.name, gap, error])
        if not (gap <= 1e-11 and (error <= 1e-8 or fresh.multipliers is recorded.multipliers)):
            wrong.append(recorded.name)
    table("Errors in what is recorded", ["problem", "optimum", "multipliers"], rows)
    if wrong:
        raise SystemExit(f"The records of {', '.join(wrong)} are wrong.")


if __name__ == "__main__":
    main()
