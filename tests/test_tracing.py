"""Each call sees the loss as it then is, and compiles only for a new program."""

import dataclasses
import functools
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jax_rpb as rpb
from tests.helpers import compilations, l1

GLOBALS = {"goal": np.ones(2)}
KEY = jax.random.key(7)


def solved(fun, *args, **options):
    return rpb.minimize(fun, np.zeros(2), args, **options).x


class Data:
    def __init__(self):
        self.goal = np.ones(2)

    def loss(self, x):
        return l1(x, self.goal)

    __call__ = loss


def in_args(x, data):
    return l1(x, data.goal)


def from_a_global(x):
    return l1(x, GLOBALS["goal"])


@pytest.mark.parametrize("in_place", [False, True])
@pytest.mark.parametrize(
    "call",
    [
        lambda data: (in_args, data),
        lambda data: (data.loss,),
        lambda data: (data,),
        lambda data: (functools.partial(in_args, data=data),),
        lambda data: (lambda x: l1(x, data.goal),),
        lambda data: (from_a_global,),
    ],
    ids=["args", "method", "callable", "partial", "closure", "global"],
)
def test_a_changed_object_gives_the_new_answer(call, in_place):
    data = Data()
    GLOBALS["goal"], given = data.goal, call(data)
    assert_allclose(solved(*given), 1)
    if in_place:
        data.goal[:] = -4
    else:
        GLOBALS["goal"] = data.goal = np.full(2, -4.0)
    with compilations() as found:
        assert_allclose(solved(*given), -4)
    assert not found


def test_a_rebound_variable_and_a_changed_number_give_the_new_answer():
    def loss(x):
        return l1(x, goal)

    for goal in (jnp.ones(2), jnp.full(2, 3.0), 2.0, -4.0):  # the last two differ in the program
        assert_allclose(solved(loss), goal)


def test_a_changed_object_is_differentiated():
    data = Data()

    def solve(goal):
        data.goal = goal
        return solved(in_args, data)[0]

    assert solve(np.ones(2)) == pytest.approx(1)
    assert_allclose(jax.grad(solve)(jnp.full(2, 3.0)), [1, 0], atol=1e-8)
    with compilations() as found:
        assert_allclose(jax.grad(solve)(jnp.full(2, 4.0)), [1, 0], atol=1e-8)
    assert not found


def test_a_changed_custom_rule_is_seen():
    data = Data()

    @jax.custom_jvp
    def same(x):
        return x

    same.defjvp(lambda primals, changes: (primals[0], data.sign * changes[0]))

    def loss(x):
        return l1(same(x), 1)

    for data.sign, succeeds in ((1.0, True), (-1.0, False)):
        assert rpb.minimize(loss, np.zeros(2)).success == succeeds


def test_a_callback_reads_its_own_objects():
    def through_numpy(x, goal):
        def oracle(x):
            return np.abs(x - goal[0]).sum(), np.sign(x - goal[0])

        return jax.pure_callback(oracle, (x[0], x), x)

    for goal in ([1.0], [2.0]):
        loss = functools.partial(through_numpy, goal=goal)
        assert_allclose(solved(loss, value_and_grad=True), goal[0])
    with compilations() as found:
        goal[0] = 5.0
        assert_allclose(solved(loss, value_and_grad=True), 5)
    assert not found


def test_a_changed_noise_function_is_seen():
    data = Data()
    noise = rpb.Noise(lambda x: data.level)
    for data.level, status in ((0.1, rpb.Status.NOISE_FLOOR), (0.0, rpb.Status.CONVERGED)):
        assert rpb.minimize(data.loss, np.zeros(2), noise=noise).status == status


def test_an_integer_means_what_it_does_in_a_plain_call():
    assert_allclose(solved(lambda x, k: l1(x, 2**-k), 3), 0.125)
    with pytest.raises(ValueError, match="negative integer powers"):
        solved(lambda x, k: l1(x, 2**-k), np.int64(3))


def test_a_float_may_be_branched_on():
    def loss(x, weight):
        return l1(x, 1 if weight > 0 else -1)

    assert_allclose(
        [solved(loss, weight) for weight in (1.0, -1.0, 2.0)], [[1, 1], [-1, -1], [1, 1]]
    )


def test_new_floats_and_arrays_neither_trace_nor_keep_memory():
    traces = []

    def loss(x, goal, weight, power):
        traces.append(None)
        return weight * l1(x, goal) ** power

    def solve(k):
        noisy = rpb.perturb(loss, rpb.Noise(value=1e-9 * k), jax.random.key(k))
        args = (np.full(2, float(k)), 1.0 + k, np.array(1 + k % 2))
        return rpb.minimize(noisy, [0, 0], args, tol=1e-9 * (1 + k), max_evals=500 + k)

    with compilations() as found:
        solve(0)
        gc.collect()
        arrays = len(jax.live_arrays())
        for k in range(1, 50):
            assert_allclose(solve(k).x, k, atol=1e-2)
    gc.collect()
    assert (len(traces), len(found)) == (1, 1)
    assert len(jax.live_arrays()) <= arrays


def test_a_failed_call_has_no_lasting_effect():
    @dataclasses.dataclass(frozen=True)
    class Options:
        scale: int = 7

    def loss(x, goal, weight, options):
        return weight * options.scale * l1(x, goal)

    with pytest.raises((TypeError, ValueError), match="shapes"):
        solved(loss, np.ones(3), 1.0, Options())
    with compilations() as found:
        for weight in (1.0, 2.0, 3.0):
            assert_allclose(solved(loss, np.ones(2), weight, Options()), 1)
    assert len(found) == 1


def test_a_new_setting_is_a_new_trace():
    def loss(x):
        return l1(x, jax.random.uniform(KEY, (2,)))

    for x64 in (True, False):
        with jax.enable_x64(x64):
            x = rpb.minimize(loss, np.zeros(2, np.float32)).x
            assert_allclose(x, jax.random.uniform(KEY, (2,)), atol=1e-6)


class Compiled(Data):
    """Its program holds its array, and a custom rule."""

    def loss(self, x):
        return jax.nn.relu(jax.jit(lambda x: l1(x, self.goal))(x))


@pytest.mark.parametrize("kind", ["method", "partial", "args", "function", "compiled", "noise"])
def test_the_cache_keeps_nothing_alive(kind):
    def solve():
        data = Compiled() if kind == "compiled" else Data()
        goal = data.goal = jnp.ones(2)

        def function(x):
            return l1(x, goal)

        fun = {"partial": functools.partial(l1, a=goal), "function": function, "args": in_args}
        fun = fun.get(kind, data.loss)
        noise = rpb.Noise(lambda x: 0.1 * data.goal.ndim) if kind == "noise" else None
        rpb.minimize(fun, np.zeros(2), data if kind == "args" else (), noise=noise, max_evals=2)
        return [weakref.ref(kept) for kept in (data, goal, function)]

    references = solve()
    gc.collect()
    gc.collect()
    assert [reference() for reference in references] == [None] * 3
