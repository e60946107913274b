"""`explain`, and what a solution says of convexity and of kinks that were not read."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax

import jax_rpb as rpb
from jax_rpb.program.convexity import probes
from jax_rpb.program.kinks import rewriting
from tests.helpers import compilations, l1

X = np.array([0.9, -1.7, 0.3])


def line_of(function, text):
    lines, first = inspect.getsourcelines(function)
    return f"{__file__}:{first + next(k for k, line in enumerate(lines) if text in line)}"


def mixed(x):
    total = lax.scan(lambda s, a: (s + jnp.abs(a), None), 0.0, x)[0]
    total += optax.losses.hinge_loss(x, np.ones(3)).sum()
    total += jax.jit(jnp.linalg.norm)(x - 1)
    total += jnp.log(jnp.max(x))
    looped = lax.while_loop(lambda now: now[0] < 2, lambda now: (now[0] + 1, abs(now[1])), (0, x))
    total += looped[1][0]
    return total + jnp.where(x > 1, x, 0).sum()


def test_each_kink_has_its_line_and_its_reason():
    with compilations("") as compiled:
        found = rpb.explain(mixed, X)
    assert len(compiled) <= 1  # that of the data's signs
    kinks = {(kink.kind, kink.location): kink for kink in found.kinks}
    expected = [
        ("abs", "lax.scan", None),
        ("maximum", "hinge_loss", None),
        ("2-norm", "linalg.norm", None),
        ("max", "jnp.log", "under a root, a logarithm"),
        ("abs", "while_loop", "Use lax.scan"),
        ("where", "jnp.where", "may jump"),
    ]
    assert len(kinks) == len(expected)
    for kind, text, reason in expected:
        kink = kinks[kind, line_of(mixed, text)]
        assert kink.size == 3
        assert kink.unread is None if reason is None else reason in kink.unread
    assert max(map(len, str(found).splitlines())) <= 100
    assert found._repr_html_().count("<tr>") == 3 + len(expected)


def test_the_lines_are_this_calls_even_if_the_program_is_known():
    def first(x):
        return jnp.abs(x).sum()

    def second(x):
        return jnp.abs(x).sum()

    for fun in (first, second):
        assert rpb.explain(fun, X).kinks[0].location == line_of(fun, "abs")


def bent(x, weight, form):
    size = jnp.abs(x).sum()
    weighted = weight * size
    quadratic = x @ form @ x
    return weighted + quadratic


@pytest.mark.parametrize(
    ("weight", "sign", "line"), [(1.0, 1, None), (-1.0, 1, "weight * size"), (1.0, -1, "x @ form")]
)
def test_it_names_the_operation_that_broke_the_proof(weight, sign, line):
    found = rpb.explain(bent, X, (weight, np.diag([1.0, 0, sign])))
    assert found.convex == (line is None)
    assert line is None or line_of(bent, line) in found.convexity


def test_it_names_the_constraint():
    limits = [rpb.Constraint(jnp.sum, 1, 1), rpb.Constraint(jnp.linalg.norm, lower=1)]
    found = rpb.explain(jnp.max, X, constraints=limits)
    assert "constraints[1] is concave, as a lower limit needs" in found.convexity
    assert found.method == "Newton"


@pytest.mark.parametrize(
    ("size", "bounds", "method", "reason"),
    [
        (3, None, "Adaptive", "at most 100 variables"),
        (30, (0, 1), "Newton", "bounds and over 20"),
        (2000, None, "Split", "over 100 variables"),
    ],
)
def test_it_says_which_method_would_run(size, bounds, method, reason):
    found = rpb.explain(lambda x: (l1(x, 1), x), np.zeros(size), bounds=bounds, has_aux=True)
    assert found.method == method
    assert reason in found.plan


def test_a_reader_that_fails_says_so(monkeypatch):
    monkeypatch.setattr(rewriting, "roll", lambda _: 1 / 0)
    found = rpb.explain(l1, X, 0.5)
    assert "ZeroDivisionError" in str(found)
    assert [(kink.kind, kink.unread) for kink in found.kinks] == [("abs", found.failure)]


def test_a_check_that_fails_loses_the_proof_but_not_the_solve(monkeypatch):
    monkeypatch.setattr(probes.Probes, "run", lambda *_: 1 / 0)
    loss = lambda x, weight: weight * l1(x, 2)  # noqa: E731
    solution = rpb.minimize(loss, X, 1.0)
    assert solution.success
    assert not solution.is_global
    assert "ZeroDivisionError" in rpb.explain(loss, X, 1.0).convexity


def test_traced_data_are_refused():
    with pytest.raises(TypeError, match="outside jit"):
        jax.eval_shape(lambda goal: rpb.explain(l1, X, goal).convex, X)


def weighted(x, weight):
    return weight * l1(x, 1) + jnp.sum(x**2)


def test_a_minimum_is_global_only_with_a_proof_for_these_args():
    solution = rpb.minimize(weighted, X, 1.0)
    assert solution.is_global
    assert "global" in solution.message
    assert "is_global" in repr(solution)
    others = [
        rpb.minimize(weighted, X, -1.0),
        rpb.minimize(weighted, X, 1.0, max_evals=2),
        rpb.minimize(weighted, X, 1.0, method=rpb.Classic()),
    ]
    assert [bool(other.success) for other in others] == [True, False, True]
    assert not any(other.is_global or "global" in repr(other) for other in others)


@pytest.mark.slow
def test_traced_it_checks_each_member_and_compiles_no_fallback(float32):
    def solve(weight, limit):
        return rpb.minimize(
            weighted, X, weight, constraints=rpb.Constraint(lambda x, _: x @ x, **limit)
        )

    batch = jax.jit(jax.vmap(lambda weight: solve(weight, {"upper": 0.5})))(jnp.array([1.0, -1]))
    assert batch.success.all()
    assert batch.is_global.tolist() == [True, False]

    def loops(limit):
        return str(jax.make_jaxpr(lambda weight: solve(weight, limit))(1.0)).count("while[")

    assert 2 * loops({"upper": 0.5}) < loops({"lower": 0.5})


def test_a_solve_that_fails_with_unread_kinks_points_to_it():
    assert "rpb.explain" in rpb.minimize(mixed, X, max_evals=3).message
    assert "rpb.explain" not in rpb.minimize(weighted, X, 1.0, max_evals=3).message


def test_very_many_written_out_kinks_warn_before_anything_compiles():
    def loss(x):
        return sum(lax.abs(lax.sub(x[0], float(k))) for k in range(1001))

    with compilations("") as compiled, pytest.raises(UserWarning, match=r"1001 kinks.*vmap.*scan"):
        rpb.minimize(loss, X)
    assert not compiled
