"""The proof of convexity: what it proves, what it must not, and that it is never wrong."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from jax.experimental.sparse import BCOO
from jax.scipy import special

import jax_rpb as rpb
from jax_rpb.program import convexity
from tests import test_kinks, test_kinks_in_loops
from tests.compositions import random_convex, random_program
from tests.test_kinks import LABELS, SIGNS, X, norm, relu, summed, symmetric, table, where
from tests.test_kinks_in_loops import last

ROOTS = np.random.default_rng(0).normal(size=(3, 4, 6))
FORMS = ROOTS.mT @ ROOTS  # each is singular
SADDLE = FORMS[0] - 1e-6 * np.eye(6)


def huber(x, slope=0.7):
    return where(abs(x) <= 0.7, 0.5 * x * x, slope * (abs(x) - 0.35))


PROVED = {
    "affine": lambda x: jnp.linalg.solve(FORMS.sum(0), jnp.fft.fft(jnp.cumsum(x)).real),
    "weights": lambda x: (SIGNS + 1) * abs(x) - (SIGNS - 2) * x**2,
    "a positive matrix": lambda x: ROOTS[0] ** 3 / ROOTS[0] @ relu(x),
    "exp": lambda x: jnp.exp(abs(x)) + jnp.cosh(x) + 2**x + 0.5**x,
    "log": lambda x: -jnp.log(jnp.minimum(x, 1)) - jnp.log1p(-(x**2)) - jnp.sqrt(x),
    "powers": lambda x: abs(x) ** 1.5 + x**4 + relu(x) ** 3 + abs(x) ** (SIGNS + 2),
    "p-norm": lambda x: norm(x, 3),
    "logsumexp": lambda x: jax.nn.logsumexp(abs(table(x)), 1, keepdims=True),
    "weighted logsumexp": lambda x: jax.nn.logsumexp(x, b=SIGNS + 1),
    "masked logsumexp": lambda x: jax.nn.logsumexp(x, where=SIGNS > 0),
    "logsumexp by hand": lambda x: x.max() + jnp.log(jnp.mean(jnp.exp(x - x.max()))),
    "softplus": lambda x: jax.nn.softplus(x) ** 2 + jnp.log(1 + jnp.exp(-x)) + optax.log_cosh(x),
    "one-hot entropy": lambda x: optax.softmax_cross_entropy(table(x), np.eye(3)[LABELS]),
    "entropy": lambda x: 0.1 * x * jnp.log(x / 2) - special.entr(x) + special.xlogy(x, x),
    "entropy by dot": lambda x: x @ (jnp.log(x) - X),
    "huber by where": huber,
    "a domain": lambda x: where(jnp.all(abs(x) < 2), x**2, jnp.inf),
    "a form": lambda x: x @ FORMS[0] @ x / 2 + abs(x).sum() - X @ x,
    "a sparse form": lambda x: x @ (BCOO.fromdense(FORMS[0], nse=36) @ x),
    "a form by terms": lambda x: x[0] * x[1] + abs(x[2]) + x[0] ** 2 + x[1] ** 2,
    "the largest form": lambda x: jnp.max(jnp.einsum("i,kij,j->k", x, FORMS, x)),
    "forms in a loop": lambda x: lax.map(lambda form: relu(x @ form @ x - 1), FORMS),
    "weighted squares": lambda x: (SIGNS + 1) * x * x + 0.5 * x @ x,
    "a rollout": lambda x: lax.scan(lambda s, a: (a - SIGNS * s, s @ FORMS[0] @ s), X, x)[1],
}
PROVED |= {name: fun for name, (_, fun) in test_kinks.CONVEX.items() if name != "weighted"}
PROVED |= {
    name: fun for name, (_, fun) in test_kinks_in_loops.CONVEX.items() if "while" not in name
}
PROVED |= {name: fun for name, fun in test_kinks.SMOOTH.items() if name != "softmax"}
# None of these is convex.
BROKEN = {
    "a negative weight": lambda x: SIGNS * abs(x),
    "a matrix": lambda x: ROOTS[0] @ relu(x),
    "a saddle": lambda x: x @ SADDLE @ x,
    "a saddle in small units": lambda x: x[0] ** 2 + 1e-20 * x[1] * x[2],
    "one saddle of three": lambda x: jnp.max(jnp.einsum("i,kij,j->k", x, FORMS - 9 * np.eye(6), x)),
    "one in a loop": lambda x: lax.map(
        lambda form: relu(x @ form @ x), np.stack([FORMS[0], SADDLE])
    ),
    "a hidden product": lambda x: x[0] * x[1] + jnp.exp(x[:2]).sum(),
    "a cube": lambda x: x**3,
    "a pole": lambda x: x**-2,
    "a square of a kink": lambda x: (abs(x) - 1) ** 2,
    "a quasi-norm": lambda x: norm(x, 0.5),
    "a root of a norm": lambda x: jnp.sum(abs(x) ** 3) ** 0.3,
    "a power below 1": lambda x: abs(x) ** (SIGNS / 2 + 1),
    "a hole": lambda x: (abs(x) - 1) ** 1.5,
    "a guarded hole": lambda x: where(abs(x) > 1, x**2, jnp.inf),
    "a NaN that is dropped": lambda x: where(-jnp.log(x) > 0, -jnp.log(x), 0),
    "entropy that goes on": lambda x: where(x > 0, x * jnp.log(x), 0),
    "another's logarithm": lambda x: x * jnp.log(x[::-1]),
    "a shift that stays": lambda x: jnp.log(jnp.sum(jnp.exp(x - x.max()))) + x.max() / 9,
    "a shift across": lambda x: (lambda m: m + jnp.log(jnp.exp(symmetric(x) - m).sum(1)))(
        x[:3] ** 2
    ),
    "a bent huber": functools.partial(huber, slope=0.5),
    "a complex square": lambda x: (test_kinks.paired(x) ** 2).real,
    "an alternating loop": lambda x: last(lambda s, a: abs(a) - s, 0.0, x),
    "a late sign": lambda x: last(lambda s, a: (a, s[0], s[1] ** 3), (1.0, 1.0, 1.0), x)[2],
    "a weight in one pass": lambda x: lax.map(lambda p: p[1] * abs(p[0]), (x, SIGNS)),
}
BROKEN |= {name: fun for name, (_, fun) in test_kinks.NONCONVEX.items() if name != "no test at all"}
BROKEN |= {name: fun for name, fun in test_kinks.UNREAD.items() if name != "huber by where"}
BROKEN |= {name: fun for name, (_, fun) in test_kinks_in_loops.NONCONVEX.items()}


def is_proved(fun, x=X):
    oracle, parameters = summed(fun, x)
    proof = convexity.proof_of(oracle, has_bounds=False)
    return bool(jax.jit(proof.holds)(parameters, None)) if proof.outcome is None else proof.outcome


def worst_midpoint(fun, size):
    """By how much a midpoint lies above its chord, where a NaN counts as infinite."""
    rng = np.random.default_rng(0)
    centres = rng.normal(size=(600, size)) * rng.choice([0.1, 1, 3], (600, 1))
    centres[::3] = abs(centres[::3])
    steps = rng.normal(size=(600, size)) * rng.choice([0.03, 1], (600, 1))
    points = np.concatenate([centres - steps, centres, centres + steps])
    values = jax.jit(jax.vmap(lambda x: jnp.sum(fun(x))))(points)
    left, middle, right = np.nan_to_num(values, nan=np.inf, posinf=np.inf).reshape(3, -1)
    ends = (left + right)[known := np.isfinite(left + right)] / 2
    return np.max((middle[known] - ends) / (1 + abs(ends)), initial=0)


@pytest.mark.parametrize("name", PROVED)
def test_what_is_proved(name):
    assert is_proved(PROVED[name])


@pytest.mark.parametrize("name", BROKEN)
def test_what_is_not(name):
    assert not is_proved(BROKEN[name])


def test_whatever_is_proved_passes_the_midpoint_test():
    funs = [random_program(seed, 4) for seed in range(150)]
    proved = [fun for fun in funs if is_proved(fun, np.zeros(4))]
    assert 30 < len(proved) < 120
    assert max(worst_midpoint(fun, 4) for fun in proved) < 1e-10


def test_what_cvxpy_proves_is_proved():
    assert all(is_proved(random_convex(seed, 4)[0], np.zeros(4)) for seed in range(30))


def test_a_singular_form_is_semidefinite_in_float32(float32):
    rows = np.random.default_rng(0).normal(size=(20, 200)).astype(np.float32)
    for shift, is_convex in ((0, True), (-0.01, False)):
        form = rows.T @ rows + np.float32(shift) * np.eye(200, dtype=np.float32)
        assert rpb.explain(lambda x, p: x @ p @ x, np.zeros(200), form).convex == is_convex


@pytest.mark.parametrize(
    ("lower", "is_convex"), [(0, True), ([0, 0, -1], True), ([0, -1, 0], False), (None, False)]
)
def test_bounds_give_signs(lower, is_convex):
    found = rpb.explain(lambda x: 1 / x[0] + (x[1] + 1) ** 3, np.ones(3), bounds=(lower, 9))
    assert found.convex == is_convex


@pytest.mark.parametrize(
    ("lower", "upper", "is_convex"),
    [
        ([-np.inf, 0, 0], [1, 0, np.inf], True),
        ([0, 0, 0], [1, 0, np.inf], False),
        ([-np.inf, 0, 0], [1, 0, 5], False),
    ],
)
def test_each_limit_needs_its_own_curvature(lower, upper, is_convex):
    limited = rpb.Constraint(lambda x: jnp.array([norm(x), x.sum(), jnp.log(x[0])]), lower, upper)
    assert rpb.explain(jnp.sum, np.ones(3), constraints=limited).convex == is_convex
