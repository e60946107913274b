"""The kinks that are read from a traced loss, and the augmented Lagrangian that they give."""

import gc
import weakref

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from numpy.testing import assert_allclose

from jax_rpb.program import jaxprs, kinks
from jax_rpb.program.kinks import sets
from jax_rpb.program.layout import Layout
from jax_rpb.program.oracle import Form, trace_oracle
from tests.compositions import random_any, random_convex
from tests.helpers import python

X = np.array([0.9, -1.7, 0.3, 2.2, -0.6, 1.4])
SIGNS = np.array([1.0, -1, -1, 1, 1, -1])
LABELS = np.array([2, 0])
norm, relu, where = jnp.linalg.norm, jax.nn.relu, jnp.where


def table(x):
    return x.reshape(2, 3)


def symmetric(x):
    return x[np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])]


def paired(x):
    return lax.complex(x[:3], x[3:])


@jax.custom_jvp
def ruled_norm(x):
    return jnp.sqrt(jnp.sum(x * x))


ruled_norm.defjvps(lambda dot, out, x: x @ dot / jnp.maximum(out, 1e-30))


@jax.custom_vjp
def ruled_abs(x):
    return jnp.abs(x)


ruled_abs.defvjp(lambda x: (jnp.abs(x), x), lambda x, dot: (jnp.sign(x) * dot,))


@jax.custom_jvp
def ruled_root(x):
    return jnp.sqrt(x)


ruled_root.defjvps(lambda dot, out, x: dot / jnp.maximum(2 * out, 1e-3))


@jax.custom_jvp
def ruled_sign(x):
    return jnp.sign(x)


ruled_sign.defjvps(lambda dot, out, x: dot)


def guarded_norm(x):
    square = jnp.sum(table(x) ** 2, 1)
    return where(square == 0, 0, jnp.sqrt(where(square == 0, 1, square)))


# The number of kinks, and a function whose entries are summed.
CONVEX = {
    "abs": (1, jnp.abs),
    "twice": (1, lambda x: abs(x - 1) + 2 * abs(x - 1)),
    "complex abs": (1, lambda x: abs(paired(x))),
    "maximum": (1, lambda x: jnp.maximum(x, x[::-1])),
    "minimum": (1, lambda x: -jnp.minimum(0.5, x)),
    "max": (1, lambda x: table(x).max(0)),
    "min": (1, lambda x: -table(x).min()),
    "masked max": (1, lambda x: jnp.max(x, where=SIGNS < 0, initial=-jnp.inf)),
    "open clip": (1, lambda x: jnp.clip(x, 0, jnp.inf)),
    "relu": (1, relu),
    "nested": (3, lambda x: relu(abs(x) + x - 1).max()),
    "in vmap and jit": (1, lambda x: jax.vmap(jax.jit(jax.checkpoint(norm)))(table(x))),
    "in custom rules": (2, lambda x: ruled_norm(x) + ruled_abs(x)),
    "1-norm": (1, lambda x: norm(table(x), 1, axis=1)),
    "2-norm": (1, lambda x: norm(table(x), axis=0, keepdims=True)),
    "max-norm": (1, lambda x: norm(table(x), np.inf, axis=1)),
    "complex norm": (1, lambda x: norm(paired(x))),
    "moduli": (1, lambda x: jnp.sum(abs(paired(x)) ** 2) ** 0.5),
    "dot": (1, lambda x: jnp.sqrt(x @ x)),
    "root mean square": (1, lambda x: jnp.sqrt(jnp.mean(jnp.square(x)))),
    "std": (1, jnp.std),
    "isotropic": (1, lambda x: jnp.sqrt(table(x) ** 2 + 2 * x[:3] ** 2 + 1e-3)),
    "weighted": (1, lambda x: jnp.sqrt(jnp.sum(table(SIGNS + 2) * x[:3] * x[:3], 1) + X[:2] + 2)),
    "beside huber": (1, lambda x: optax.huber_loss(x) + abs(x)),
    "square of a 1-norm": (1, lambda x: abs(x).sum() ** 2),
    "norm of maxima": (2, lambda x: norm(abs(table(x)).max(0))),
    "floored norm": (2, lambda x: jnp.sqrt(jnp.maximum(jnp.sum(table(x) ** 2, 1), 4.0))),
    "pinball by abs": (1, lambda x: abs(0.3 - (x < 0)) * abs(x)),
    "hypot": (1, lambda x: jnp.hypot(x, x[0])),
    "distance": (1, lambda x: norm(relu(x))),
    "safe_norm": (2, lambda x: optax.safe_norm(table(x), 2.0, axis=1)),
    "guarded norm": (1, guarded_norm),
    "beside its square": (1, lambda x: norm(x) + norm(x) ** 2),
    "hinge": (1, lambda x: optax.losses.hinge_loss(x, SIGNS)),
    "multiclass hinge": (1, lambda x: optax.losses.multiclass_hinge_loss(table(x), LABELS)),
    "perceptron": (1, lambda x: optax.losses.perceptron_loss(x, SIGNS)),
    "leaky_relu": (1, jax.nn.leaky_relu),
    "pinball": (1, lambda x: where(x > 0, 0.3 * x, (0.3 - 1) * x)),
    "pinball by a mask": (1, lambda x: x * (0.3 - (x < 0))),
    "pinball of two": (1, lambda x: where(x < SIGNS, 0.3 * (SIGNS - x), 0.7 * (x - SIGNS))),
    "traced slopes": (1, lambda x: where(x * SIGNS > 0, x * SIGNS / (SIGNS + 2), 0)),
    "abs by where": (1, lambda x: where(x > 0, x, -x)),
    "abs by sign": (1, lambda x: x * jnp.sign(x)),
    "abs by integers": (1, lambda x: x * (2 * (x > 0) - 1)),
    "relu by a mask": (1, lambda x: x * (x > 0)),
    "maximum by where": (1, lambda x: where(x[:, None] > x / 2, x[:, None], x / 2)),
    "maximum by masks": (1, lambda x: x * (x > SIGNS) + SIGNS * (x <= SIGNS)),
    "dead zone": (2, lambda x: where(x > 1, x - 1, where(x < -1, -x - 1, 0))),
    "top_k": (1, lambda x: lax.top_k(table(x), 2)[0]),
    "top_k of abs": (1, lambda x: lax.top_k(abs(x), 3)[0].mean()),
    "sorted": (1, lambda x: jnp.sort(x)[::-1][:2]),
    "least sorted": (1, lambda x: -jnp.sort(table(x).T, axis=0)[:2]),
    "greatest eigenvalue": (1, lambda x: jnp.linalg.eigvalsh(symmetric(x))[-1]),
    "least eigenvalue": (1, lambda x: -jnp.linalg.eigvalsh(symmetric(x)).min()),
    "two eigenvalues": (1, lambda x: jnp.linalg.eigvalsh(symmetric(x))[1:]),
    "nuclear norm": (1, lambda x: norm(table(x), "nuc")),
    "spectral norm": (1, lambda x: norm(table(x), 2)),
}
NONCONVEX = {
    "clip": (2, lambda x: jnp.clip(x, -1, 1)),
    "clamp": (2, lambda x: lax.clamp(-1.0, x, 1.0)),
    "relu6": (2, lambda x: jax.nn.relu6(3 * x)),
    "hard_tanh": (2, jax.nn.hard_tanh),
    "negative weight": (1, lambda x: jnp.sqrt(jnp.sum((SIGNS + 0.9) * x**2))),
    "half a softplus": (1, lambda x: jnp.log1p(jnp.exp(-abs(x)))),
    "either way": (1, lambda x: where(x > 0, SIGNS * x, 0)),
    "no test at all": (1, lambda x: where((SIGNS + 1) * x >= 0, x, 0)),
    "under softmax": (1, lambda x: jax.nn.log_softmax(relu(x)) * SIGNS),
}
SPELLINGS = CONVEX | NONCONVEX
SMOOTH = {
    "huber": lambda x: optax.huber_loss(x, SIGNS, delta=0.7),
    "sigmoid entropy": lambda x: optax.sigmoid_binary_cross_entropy(x, SIGNS > 0),
    "entropy by hand": lambda x: jnp.maximum(x, 0) - x * SIGNS + jnp.log1p(jnp.exp(-abs(x))),
    "masked logsumexp": lambda x: jax.nn.logsumexp(table(x), 1, where=table(X) > 0, keepdims=True),
    "mapped logsumexp": lambda x: jax.vmap(jax.nn.logsumexp, 1)(table(x)),
    "softmax entropy": lambda x: optax.softmax_cross_entropy_with_integer_labels(table(x), LABELS),
    "softmax": lambda x: jax.nn.softmax(x) * SIGNS,
    "log_cosh": optax.log_cosh,
    "squared hinge": lambda x: optax.losses.hinge_loss(x, SIGNS) ** 2,
    "squared where": lambda x: where(x > 0, x, 0) ** 2,
    "squared norm": lambda x: norm(x) ** 2,
    "power": lambda x: abs(x) ** 1.5,
    "of constants": lambda x: x * jnp.abs(SIGNS),
}
UNREAD = {
    "jump": lambda x: where(x > 0, x + 1e-9, 0),
    "jump elsewhere": lambda x: where(x > 1, x, 0),
    "jump of a traced size": lambda x: where(x > 0, x + SIGNS, 0),
    "another entry's test": lambda x: where(x[:, None] > 0, x, 0),
    "jump at a tie": lambda x: x * (x > 1) + 1.0 * (x < 1),
    "crossed clip": lambda x: where(x > -1, -1, where(x < 1, 1, x)),
    "huber by where": lambda x: where(abs(x) < 1, x**2 / 2, abs(x) - 0.5),
    "masked": lambda x: (x > 1) * abs(x),
    "root": lambda x: jnp.sqrt(abs(x)),
    "logarithm": lambda x: jnp.log(abs(x).sum()),
    "denominator": lambda x: x / norm(x),
    "difference of squares": lambda x: jnp.sqrt(9 * x**2 - x[2] ** 2),
    "stopped": lambda x: x * lax.stop_gradient(abs(x)),
    "straight through": ruled_sign,
    "floor": lambda x: x * jnp.floor(x),
    "middle": lambda x: jnp.sort(x)[2:4],
    "least singular value": lambda x: jnp.linalg.svd(table(x), compute_uv=False)[-1],
    "cond": lambda x: lax.cond(x[0] > 0, jnp.abs, jnp.sin, x),
    "while": lambda x: lax.while_loop(lambda y: y[0] < 2, lambda y: 2 * abs(y), x),
}


def traced(fun, x=X, **form):
    return trace_oracle(fun, [], Form(Layout.of(x), **form))


def summed(fun, x=X):
    return traced(lambda x: jnp.sum(fun(x)), x)


def relaxer(oracle, parameters):
    """Gives `relax` at a point, for one penalty parameter. The estimates default to zeros."""
    reading = kinks.read(oracle)
    compiled = jax.jit(reading.relax)
    zeros = tuple(np.zeros(like.shape, like.dtype) for like in reading.multipliers)

    def relax(x, penalty, estimates=zeros):
        penalties = np.full(len(zeros), penalty, oracle.layout.dtype)
        return jax.device_get(compiled(x, parameters, estimates, penalties))

    return relax


def check_smoothing(oracle, parameters, x, is_convex):
    relax = relaxer(oracle, parameters)
    value = jax.jit(oracle.value)(x, parameters)
    tight = relax(x, 1e10)
    assert_allclose(tight.value, value, rtol=1e-13, atol=1e-13)
    assert_allclose(tight.augmented, value, atol=1e-7)

    estimates = relax(x[::-1], 0.2).multipliers
    loose, steps = relax(x, 0.3, estimates), 1e-6 * np.eye(len(x))
    ends = np.array([[relax(x + s, 0.3, estimates).augmented for s in (h, -h)] for h in steps])
    assert_allclose(loose.gradient, (ends[:, 0] - ends[:, 1]) / 2e-6, atol=1e-5)
    fixed = relax(x, 0, estimates)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((loose, fixed)))
    if is_convex:
        assert fixed.augmented - 1e-12 <= loose.augmented <= value + 1e-12
        assert loose.concavity == 0


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_spelling_is_read(name):
    count, fun = SPELLINGS[name]
    oracle, parameters = summed(fun)
    reading = kinks.read(oracle)
    assert (len(reading.multipliers), reading.opaque, reading.curved) == (count, False, False)
    check_smoothing(oracle, parameters, X, name in CONVEX)


@pytest.mark.parametrize("name", SMOOTH | UNREAD)
def test_what_is_not_read(name):
    reading = kinks.read(summed((SMOOTH | UNREAD)[name])[0])
    assert (reading.multipliers, reading.opaque) == ((), name in UNREAD)


def test_what_is_not_read_is_evaluated_as_it_is():
    others = (SMOOTH | UNREAD).values()
    oracle, parameters = traced(lambda x: jnp.max(x) + sum(jnp.sum(fun(x)) for fun in others))
    value, gradient, _ = jax.jit(oracle.answer)(X, parameters)
    found = relaxer(oracle, parameters)(X, 1.0, (np.eye(6)[X.argmax()],))
    assert_allclose([found.value, found.augmented], value, rtol=1e-13)
    assert_allclose(found.gradient, gradient, rtol=1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_the_reading_of_a_random_loss_equals_it(seed):
    x = np.random.default_rng(seed).normal(size=4)
    fun, model = random_convex(seed, 4)
    oracle, parameters = traced(fun, x)
    assert model(cp.Variable(4)).is_convex()
    assert_allclose(jax.jit(oracle.value)(x, parameters), model(cp.Constant(x)).value)
    check_smoothing(oracle, parameters, x, True)
    other, its_parameters = traced(random_any(seed, 4), x)
    check_smoothing(other, its_parameters, x, False)
    assert not kinks.read(oracle).opaque
    assert not kinks.read(other).opaque


@pytest.mark.parametrize("shape", [(3, 5), (2, 80)], ids=["compared", "iterated"])
@pytest.mark.parametrize("count", [1, 3])
def test_projections_agree_with_a_conic_solver(shape, count):
    v = np.random.default_rng(0).normal(size=shape).round(1)  # with ties
    v[0] /= 50
    u = cp.Variable(shape)
    for over, rules in (
        (sets.Simplex((1,), count), [u >= 0, u <= 1, cp.sum(u, axis=1) == count]),
        (sets.Diamond((1,), count), [cp.abs(u) <= 1, cp.norm(u, 1, axis=1) <= count]),
    ):
        problem = cp.Problem(cp.Minimize(cp.sum_squares(u - v)), rules)
        problem.solve(solver="CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12)
        assert_allclose(jax.jit(over.project)(v), u.value, atol=1e-5)


def test_the_outputs_for_a_convex_and_a_concave_kink():
    x = np.array([0.5, -3.0])
    found = relaxer(*traced(lambda x: 2 * abs(x[0]) - 3 * abs(x[1]), x))(x, 0.2)
    assert_allclose(found.multipliers, [0.1, -0.6])
    assert_allclose(found.sizes, [0.5, 3])
    assert_allclose(found.augmented, 2 * 0.025 - 3 * 0.9)
    assert_allclose(found.concavity, 3 * (3 - 1.8))


@pytest.mark.parametrize("name", ["square of a 1-norm", "norm of maxima", "distance"])
def test_smoothing_keeps_convexity_about_wrong_multipliers(name):
    relax = relaxer(*summed(CONVEX[name][1]))
    estimates = relax(-X, 10).multipliers
    values = [relax(t * X, 0.1, estimates).augmented for t in np.linspace(-2, 2, 41)]
    assert np.diff(values, 2).min() > -1e-12


def test_curved_kinks_are_told_from_flat_ones():
    def is_curved(fun):
        return kinks.read(summed(fun)[0]).curved

    assert is_curved(lambda x: abs(x[1] - x[0] ** 2))
    assert is_curved(lambda x: abs(relu(x) @ x))
    assert not is_curved(lambda x: jnp.sin(abs(jnp.cumsum(SIGNS * relu(x)) / 3)))


def test_shared_work_and_effects_happen_once():
    matrix, seen = np.outer(X, X), []

    def fun(x):
        jax.debug.callback(seen.append, abs(matrix @ x).sum())
        return abs(matrix @ x).sum() + (matrix @ x)[0], {"largest": x.max()}

    oracle, parameters = traced(fun, has_aux=True)
    found = relaxer(oracle, parameters)(X, 1.0)
    jax.effects_barrier()
    assert_allclose(seen, [abs(matrix @ X).sum()])
    assert found.aux == {"largest": X.max()}
    program = jax.make_jaxpr(kinks.read(oracle).relax)(X, parameters, (X,), np.ones(1))
    names = [equation.primitive.name for equation in jaxprs.equations(program)]
    assert names.count("dot_general") == 2  # one forward and one back


def test_guards_against_a_zero_root_survive():
    def fun(x):
        return abs(x - 1) + ruled_root(x**4) + x / optax.safe_norm(x, 0.5) + ruled_norm(x) ** 2

    assert_allclose(relaxer(*summed(fun))(0 * X, 10).gradient, 1)


def test_kinks_are_read_inside_a_domain():
    oracle, parameters = traced(lambda x: where(x[0] > 0, abs(x).sum(), jnp.inf))
    relax = relaxer(oracle, parameters)
    assert kinks.read(oracle).opaque
    assert_allclose([relax(x, 0.1).augmented for x in (X, -X)], [0.05 * X @ X, np.inf])


def test_a_supplied_subgradient_is_passed_on():
    oracle, parameters = traced(lambda x: (abs(x).sum(), 2 * x), value_and_grad=True)
    found = relaxer(oracle, parameters)(X, 1)
    assert kinks.read(oracle).opaque
    assert (found.augmented, found.multipliers) == (found.value, ())
    assert_allclose(found.gradient, 2 * X)


def test_a_mutable_array_is_left_alone():
    def fun(x):
        cell = jax.new_ref(jnp.zeros(6))
        cell[...] = abs(x)
        return cell[...].sum() + x.max()

    reading = kinks.read(traced(fun)[0])
    assert (reading.multipliers, reading.opaque) == ((), True)


def test_an_unrolled_loop_is_not_too_deep():
    def fun(x):
        for _ in range(1500):
            x = lax.add(x, x)
        return where(x > 0, x, 0)

    assert len(kinks.read(summed(fun)[0]).multipliers) == 1


def test_a_reading_is_kept_no_longer_than_its_oracle():
    oracle, _ = summed(jnp.abs)
    reading = weakref.ref(kinks.read(oracle))
    assert kinks.read(oracle) is reading()
    del oracle
    gc.collect()
    assert reading() is None


@pytest.mark.parametrize("penalty", [0, 1])
def test_huge_bounds_and_offsets_in_float32(penalty):
    x = X.astype(np.float32)
    low, high = np.full((2, 6), [[-np.inf], [1e30]], np.float32)
    with jax.enable_x64(False):
        clipped = relaxer(*summed(lambda x: jnp.clip(x, low, high), x))(
            x, penalty, (0 * x + 1,) * 2
        )
        shifted = relaxer(*summed(lambda x: (x + 1e6).max(), x))(x, penalty)
        large = relaxer(*summed(lambda x: abs(1e20 * x), x))(x, penalty)
    assert_allclose([clipped.augmented, *clipped.gradient], [x.sum(), *np.ones(6)], rtol=1e-6)
    assert_allclose(shifted.multipliers[0].sum(), 1, rtol=3e-7)
    assert_allclose(shifted.sizes, np.sqrt(np.mean((X - X.max()) ** 2)), rtol=0.03)
    assert_allclose(large.sizes, 1e20 * np.sqrt(np.mean(X**2)), rtol=1e-6)


def every_kind(x):
    slopes = x.dtype.type(0.5) * np.arange(6, dtype=x.dtype)
    chosen = "complex abs", "min", "max-norm", "safe_norm", "top_k", "nuclear norm"
    parts = [CONVEX[name][1](x) for name in (*chosen, "greatest eigenvalue")]
    parts += [where(x > 0, slopes * x, 0), relu(x) ** 2, lax.clamp(-slopes, x, slopes)]
    return sum(jnp.sum(part) for part in parts)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_strict_promotion_vmap_and_cuda(dtype):
    def fun(x):
        return every_kind(x) + abs(x.astype(jnp.bfloat16)).sum().astype(dtype)

    x = X.astype(dtype)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        oracle, parameters = traced(fun, x)
        reading = kinks.read(oracle)
        estimates = tuple(np.zeros(like.shape, like.dtype) for like in reading.multipliers)
        penalty = np.ones(len(estimates), dtype)
        batched = jax.jit(jax.vmap(lambda x: reading.relax(x, parameters, estimates, penalty)))
        staged = batched.trace(np.stack([x, x]))
        staged.lower(lowering_platforms=("cuda",))
    found = staged.out_info
    assert [u.dtype for u in found.multipliers] == [dtype] * (len(estimates) - 1) + [np.float32]
    assert {leaf.dtype for leaf in jax.tree.leaves(found._replace(multipliers=()))} == {x.dtype}


SHARDED = """
import jax, jax.numpy as jnp, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
from jax.sharding import PartitionSpec as P
from jax_rpb.program import devices, kinks
from jax_rpb.program.layout import Layout
from jax_rpb.program.oracle import Form, trace_oracle

def fun(x, y):
    pinball = jnp.where(x > y, y * (x - y), 0) + x * (x > 0) + jax.nn.relu(x) ** 2
    return pinball.sum() + jnp.linalg.norm(x - y) + jnp.max(x * y) + jnp.clip(x, 0, 1).sum()

def relaxed(y):
    x = jnp.linspace(-1, 1, 80)
    oracle, constants = trace_oracle(fun, [jax.typeof(y)], Form(Layout.of(x)), devices.axes_of(y))
    reading = kinks.read(oracle)
    estimates = tuple(jnp.zeros(like.shape) for like in reading.multipliers)
    found = reading.relax(x, [*constants, y], estimates, jnp.ones(len(estimates)))
    assert len(estimates) == 6 and not devices.axes_of(found), len(estimates)
    return devices.retyped(jnp.append(found.gradient, found.augmented), oracle.axes)

y = np.random.default_rng(0).normal(size=160).astype(np.float32)
mesh = jax.make_mesh((2,), ("i",), (jax.sharding.AxisType.Auto,))
apart = jax.jit(jax.shard_map(relaxed, mesh=mesh, in_specs=P("i"), out_specs=P("i")))(y)
alone = [jax.jit(relaxed)(part) for part in y.reshape(2, -1)]
print(np.allclose(apart, np.ravel(alone), atol=1e-5))
"""


@pytest.mark.slow
def test_each_device_has_its_own_multipliers():
    done = python("-c", SHARDED, quick=True)
    assert done.stdout.strip() == "True", done.stderr
