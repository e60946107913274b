"""Kinks inside `scan` and `cond`, beside a `while_loop`, and written out by a Python loop."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jax_rpb as rpb
from benchmarks.problems import rollouts
from benchmarks.references import conic
from jax_rpb.program import jaxprs, kinks
from jax_rpb.program.kinks.epigraph import Epigraph
from tests.test_kinks import SIGNS, X, check_smoothing, norm, relu, summed, table

GAPS = np.where(SIGNS > 0, np.nan, X / 2)


def last(step, first, rows, **options):
    return lax.scan(lambda state, row: (step(state, row), None), first, rows, **options)[0]


def halving(x):
    return lax.while_loop(lambda now: now[0] < 3, lambda now: (now[0] + 1, now[1] / 2), (0, x))[1]


def written_out(x, step, cost, length=24):
    state, total = jnp.zeros(2), 0.0
    for t in range(length):
        total += cost(state, x[t % 6], t)
        state = step(state, x[t % 6] + t / 9)
    return total + norm(state)


def spread(x, shift):
    return jnp.exp(sum(abs(x[j % 6] + shift - j / 2) for j in range(19)) / 99)


def drift(state, push):
    return 0.9 * state[::-1] + push


# The shapes of the multipliers, and a function whose entries are summed.
CONVEX = {
    "a total": ([(6,)], lambda x: last(lambda total, a: total + abs(a), 0.0, x)),
    "rows": ([(6,)], lambda x: lax.scan(lambda s, a: (s / 2 + a, relu(s + a)), 0.0, x)[1]),
    "a discounted total": ([(6,)], lambda x: last(lambda s, a: 0.9 * s + abs(a), 0.0, x)),
    "a queue": ([(6,)], lambda x: last(lambda s, a: relu(s + a), 0.5, x, reverse=True)),
    "its square": ([(6,)], lambda x: last(lambda s, a: s / 2 + abs(a), 0.0, x) ** 2),
    "the worst": ([(2, 3), (2,)], lambda x: last(lambda s, r: lax.max(s, norm(r)), 0.0, table(x))),
    "before a loop": ([(6,)], lambda x: last(lambda s, a: s / 2 + a, 0.0, abs(x))),
    "the same in each pass": ([(6,)], lambda x: last(lambda s, _: s + abs(x).sum(), 0.0, SIGNS)),
    "fori": ([(5,)], lambda x: lax.fori_loop(1, 6, lambda t, s: s + abs(x[t] - x[t - 1]), 0.0)),
    "map": ([(2, 3)], lambda x: lax.map(lambda row: lax.top_k(row, 2)[0].sum(), table(x))),
    "nested loops": ([(2, 3)], lambda x: last(lambda s, r: last(queued, s, r), 0.0, table(x))),
    "a cond on data": (
        [(6,), (6,)],
        lambda x: lax.cond(jnp.sum(SIGNS) > 1, jnp.abs, lambda x: norm(x) * SIGNS**2, x),
    ),
    "missing data": (
        [(6,)],
        lambda x: lax.map(
            lambda p: lax.cond(jnp.isnan(p[1]), lambda: 0.0, lambda: abs(p[0] - p[1])), (x, GAPS)
        ),
    ),
    "a loop in a cond": (
        [(6,)],
        lambda x: lax.cond(jnp.sum(SIGNS) < 1, lambda: last(queued, 0.0, x), lambda: x[0]),
    ),
    "a kink as a cond": (
        [(6,)],
        lambda x: last(
            lambda s, a: lax.cond(s + a > 0, lambda v: v, lambda v: 0 * v, s + a), 0.0, x
        ),
    ),
    "beside a while_loop": ([(6,), (6,)], lambda x: halving(abs(x)) + relu(x)),
    "a Python sum": ([(), (), (18,)], lambda x: sum(abs(x[i % 6] - i / 7) for i in range(20))),
    "of two kinds": (
        [(2,), (), (17, 2), (17,)],
        lambda x: sum(norm(x[i % 5 :][:2] - i) - jnp.minimum(x @ (X + i), 1) for i in range(18)),
    ),
    "nested Python loops": (
        [(16,), (16,), (16, 17)],
        lambda x: jnp.array([spread(x, i) for i in range(1, 17)]),
    ),
    "beside Huber's": (
        [(20,)],
        lambda x: sum(optax.huber_loss(x[i % 6], i / 9) + abs(x[0] - i) for i in range(20)),
    ),
    "a Python list": (
        [(20,)],
        lambda x: jnp.array([a for i in range(20) for a in (x[0] * i, relu(x[i % 6] - i / 9))]),
    ),
}
NONCONVEX = {
    "a recurrent network": ([(2, 3)], lambda x: last(lambda s, r: relu(r - s), X[:3], table(x))),
    "saturation": ([(6,)] * 2, lambda x: last(lambda s, a: jnp.clip(s + a, -1, 1), 0.0, x)),
}


def queued(waiting, arrivals):
    return relu(waiting + arrivals)


def check_epigraph(oracle, parameters):
    """With each level at its group's value, the form gives the loss, and ties its links."""
    epigraph = Epigraph(oracle)
    true = jax.jit(epigraph.values)(parameters, X)
    rows, levels = np.asarray(true.rows), []
    for is_norm, pieces, groups in epigraph.blocks:
        own, rows = rows[: pieces * groups].reshape(pieces, groups), rows[pieces * groups :]
        levels += list(np.linalg.norm(own, axis=0) if is_norm else own.max(0))
    again = jax.jit(epigraph.values)(parameters, true.variables, np.array(levels))
    assert_allclose([true.objective, again.objective], oracle.value(X, parameters), rtol=1e-12)
    assert_allclose(again.rows, true.rows, atol=1e-12)
    for first, length, repeats in epigraph.runs:
        own, levels = (
            np.reshape(levels[: length * repeats], (repeats, -1)),
            levels[length * repeats :],
        )
        if first is not None:
            assert_allclose(true.variables[-epigraph.links :][first : first + length], own.sum(0))


@pytest.mark.parametrize("name", CONVEX | NONCONVEX)
def test_the_reading_equals_the_loss(name):
    shapes, fun = (CONVEX | NONCONVEX)[name]
    oracle, parameters = summed(fun)
    reading = kinks.read(oracle)
    assert sorted(like.shape for like in reading.multipliers) == sorted(shapes)
    assert (reading.opaque, reading.curved) == (False, False)
    check_smoothing(oracle, parameters, X, name in CONVEX)
    check_epigraph(oracle, parameters)


@pytest.mark.parametrize("step", [drift, lambda state, push: relu(drift(state, push) - 1)])
def test_a_recurrence_that_is_written_out_becomes_a_loop(step):
    def equations(length):
        oracle, parameters = summed(
            lambda x: written_out(
                x, step, lambda s, u, t: abs(u - t) + relu(s - t / 9).sum(), length
            )
        )
        reading = kinks.read(oracle)
        if length < 30:
            check_smoothing(oracle, parameters, X, False)
            check_epigraph(oracle, parameters)
        given = reading.middles(), np.ones(len(reading.multipliers))
        return len(list(jaxprs.equations(jax.make_jaxpr(reading.relax)(X, parameters, *given))))

    assert equations(60) < 1.2 * equations(24)


def test_an_effect_in_a_loop_happens_once_in_each_pass():
    seen = []

    def step(total, entry):
        jax.debug.callback(seen.append, total, ordered=True)
        return total + abs(entry)

    oracle, parameters = summed(lambda x: last(step, 0.0, x))
    reading = kinks.read(oracle)
    assert ([like.shape for like in reading.multipliers], reading.opaque) == ([(6,)], False)
    jax.jit(reading.relax)(X, parameters, reading.middles(), np.ones(1))
    jax.effects_barrier()
    assert_allclose(seen, np.cumsum(abs(X)) - abs(X), atol=1e-14)


def test_the_program_does_not_grow_with_the_loop():
    def equations(steps):
        case = rollouts.docking(steps)
        solve = jax.make_jaxpr(lambda start: rpb.minimize(case.inside, case.x0, start).x)
        return len(list(jaxprs.equations(solve(case.start))))

    assert equations(150) == equations(1500)


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, rpb.Split()], ids=["default", "split"])
def test_a_rollout_has_clarabels_optimum(method):
    case = rollouts.battery(24)
    solution = rpb.minimize(case.inside, case.x0, case.start, method=method)
    assert solution.is_global
    assert list(solution.phases) == ["Split" if method else "Newton"]
    assert_allclose(solution.fun, case.best(), rtol=1e-7)


@pytest.mark.slow
def test_a_derivative_through_a_rollout_matches_differences_of_clarabel(float32):
    case = rollouts.battery(24)

    def flows(start):
        problem, controls = case.cvxpy(start)
        return conic.optimum(problem), controls.value

    def solved(start):
        solution = rpb.minimize(case.inside, case.x0, start)
        return solution.fun, solution.x

    found = jax.jit(jax.jacrev(solved))(case.start)
    for ours, up, down in zip(
        found, flows(case.start + 1e-3), flows(case.start - 1e-3), strict=True
    ):
        assert_allclose(ours[..., 0], (up - down) / 2e-3, atol=1e-4)


def test_newton_takes_kinks_in_a_state_in_a_branch_and_beside_a_while_loop():
    def loss(x):
        skipped = CONVEX["missing data"][1](x).sum()
        queue = lax.scan(lambda s, a: (queued(s, a),) * 2, 0.5, x)[1].sum()
        return skipped + queue + abs(halving(x)).sum() + jnp.sum((x - X) ** 2)

    x, waiting, known = cp.Variable(6), [0.5], SIGNS < 0
    for arrivals in x:
        waiting.append(cp.pos(waiting[-1] + arrivals))
    model = cp.norm1(x[known] - GAPS[known]) + sum(waiting[1:]) + cp.norm1(x) / 8
    best = conic.optimum(conic.program(model + cp.sum_squares(x - X), []))
    solution = rpb.minimize(loss, np.zeros(6), method=rpb.Newton())
    assert solution.success
    assert_allclose(solution.fun, best, rtol=1e-8)
