"""Each call sees the loss as it then is, and compiles only for a new program."""

import collections
import dataclasses
import enum
import functools
import gc
import weakref

import equinox as eqx
import flax.core
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jax_rpb as rpb
from jax_rpb.program import staging
from tests.helpers import compilations, l1

GLOBALS = {"goal": np.ones(2)}
KEY = jax.random.key(7)
SMALL = rpb.Classic(bundle_size=6)  # compiles in a third of the default's time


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


def test_an_attribute_of_a_partial_and_the_base_of_a_view_are_read_anew(dtype):
    holder, view = functools.partial(l1), np.zeros(2)[:1]

    def loss(x):
        return l1(x, holder.shift + view.base)

    for holder.shift, view.base[1] in ((np.ones(2), 0), (np.full(2, 5.0), 0), (np.full(2, 5.0), 2)):
        assert_allclose(solved(loss), holder.shift + view.base, rtol=1e-5)


Size = enum.Enum("Size", "HEIGHT WIDTH")
Holder = collections.namedtuple("Holder", "sizes")


def in_order(tree):
    if isinstance(tree, Holder):
        return in_order(tree.sizes)
    if hasattr(tree, "values"):
        return [number for value in tree.values() for number in in_order(value)]
    return [tree]


def by_order(x, sizes):
    return l1(x, jnp.array(in_order(sizes)))


MAPPINGS = {
    "dict": lambda a, b: {"width": a, "height": b},
    "nested": lambda a, b: {"z": Holder({"y": a, "x": {"w": b}})},
    "Enum keys": lambda a, b: {Size.WIDTH: a, Size.HEIGHT: b},
    "mixed keys": lambda a, b: {"width": a, 0: b},
    "OrderedDict": lambda a, b: collections.OrderedDict(width=a, height=b),
    "defaultdict": lambda a, b: collections.defaultdict(float, width=a, height=b),
    "FrozenDict": lambda a, b: flax.core.FrozenDict(width=a, height=b),
}


@pytest.mark.parametrize("kind", MAPPINGS)
def test_a_mapping_keeps_its_order_and_its_numbers_change_without_compiling(kind, dtype):
    assert_allclose(solved(by_order, MAPPINGS[kind](1.0, np.array(5.0))), [1, 5], rtol=1e-5)
    with compilations() as found:
        assert_allclose(solved(by_order, MAPPINGS[kind](2.0, np.array(3.0))), [2, 3], rtol=1e-5)
    assert not found


def test_constraints_and_the_adapters_see_args_as_they_were_given():
    sizes, log, seen = collections.defaultdict(list, width=1.0, height=5.0), {"b": [], "a": 1}, []

    def loss(x, sizes, log):
        seen.append((list(sizes), sizes.default_factory, id(log)))
        return by_order(x, sizes)

    def raising(*given):
        raise LookupError(loss(*given))

    with pytest.raises(LookupError):  # nothing need compile
        solved(loss, sizes, log, constraints=rpb.Constraint(raising, upper=1))
    solver = rpb.interop.ProximalBundle(loss)
    assert_allclose(solver.run(np.zeros(2), sizes, log=log).params, [1, 5])
    jax.eval_shape(lambda: solver.init_state(np.zeros(2), sizes=sizes, log=log))
    assert len(seen) >= 4
    assert all(now == (["width", "height"], list, id(log)) for now in seen)


def test_a_ref_is_read_at_each_call(dtype):
    goal = jax.new_ref(jnp.ones(2))

    def loss(x):
        return l1(x, goal[...])

    solve = functools.partial(solved, method=SMALL)
    assert_allclose(solve(loss), 1, rtol=1e-5)
    goal[...] = jnp.full(2, 3.0)
    with compilations() as found:
        assert_allclose(solve(loss), 3, rtol=1e-5)
    assert not found
    assert_allclose(solve(lambda x, held: jax.jit(l1)(x, held[...]), goal), 3, rtol=1e-5)


def test_a_loss_that_writes_to_a_ref_is_refused():
    count = jax.new_ref(jnp.zeros(()))

    def loss(x):
        count[...] += 1
        return l1(x, count[...])

    with pytest.raises(TypeError, match="writes to one"):
        solved(loss)


@pytest.mark.slow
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


@pytest.mark.parametrize("kind", ["jvp", "vjp"])
def test_a_changed_rule_that_only_aux_or_a_constraint_uses_is_seen(kind):
    data = Data()
    same = {"jvp": jax.custom_jvp, "vjp": jax.custom_vjp}[kind](lambda x: x)
    if kind == "jvp":
        same.defjvps(lambda change, *_: data.factor * change)
    else:
        same.defvjp(lambda x: (x, None), lambda _, change: (data.factor * change,))

    def loss(x):
        return l1(x, 1), same(x)

    counts = []
    for data.factor in (1.0, 1.0, 2.0):
        with compilations() as found:
            solved(loss, has_aux=True)
        counts.append(len(found))
    assert counts == [1, 0, 1]


def answer(x, goal):
    way = (np.asarray(x) - goal).astype(x.dtype)
    return np.abs(way).sum(), np.sign(way)


def by_callback(host):
    return solved(lambda x: jax.pure_callback(host, (x[0], x), x), value_and_grad=True)


def with_a_keyword_default(goal):
    def host(x, *, goal=goal):
        return answer(x, goal)

    return host


class Table:
    """Like a DataFrame, it has `__array__`, but no dtype and no hash."""

    __hash__ = None

    def __init__(self, goal):
        self.goal = goal

    def __array__(self, *_, **__):
        return np.full(2, self.goal)


@dataclasses.dataclass(frozen=True)
class AlwaysEqual:
    goal: float = dataclasses.field(compare=False)

    def __call__(self, x):
        return answer(x, self.goal)


def closing_over(held):
    return lambda x: answer(x, np.asarray(held))


HOSTS = {
    "keyword default": with_a_keyword_default,
    "table": lambda goal: closing_over(Table(goal)),
    "dtype": lambda goal, kind=np.float32: lambda x: answer(x, kind(goal)),
    "equal objects": AlwaysEqual,
}


@pytest.mark.parametrize("kind", HOSTS)
def test_each_callback_gives_its_own_answer(kind, dtype):
    for goal in (1, 5):
        assert_allclose(by_callback(HOSTS[kind](goal)), goal, rtol=1e-5)


def test_a_callback_writes_to_its_own_buffer_and_may_use_a_name_that_is_assigned_later():
    def solve():
        count = np.zeros(1)

        def host(x):
            count[0] += 1
            return answer(x, 1 if count[0] else later)

        by_callback(host)
        later = None
        return count

    first, second = solve(), solve()
    assert first == second > 0


def global_host(x):
    return answer(x, GLOBALS["goal"])


CALLING_BACK = {
    "function": lambda x: jax.pure_callback(global_host, (x[0], x), x),
    "method": lambda x, host=AlwaysEqual(3.0): jax.pure_callback(host.__call__, (x[0], x), x),
    "debug.callback": lambda x: jax.debug.callback(global_host, x) or (l1(x, 3), jnp.sign(x - 3)),
    "debug.print": lambda x: jax.debug.print("{}", x) or (l1(x, 3), jnp.sign(x - 3)),
    "error_if": lambda x: (l1(eqx.error_if(x, x[0] > 1e9, "far"), 3), jnp.sign(x - 3)),
}


@pytest.mark.parametrize("kind", CALLING_BACK)
def test_the_same_callback_compiles_once_and_runs_anew(kind):
    GLOBALS["goal"] = np.ones(2)
    solved(CALLING_BACK[kind], value_and_grad=True)
    GLOBALS["goal"] = np.full(2, 3.0)
    with compilations() as found:
        assert_allclose(solved(CALLING_BACK[kind], value_and_grad=True), 3)
    assert not found


@pytest.mark.parametrize("in_a_rule", [False, True])
def test_callbacks_that_never_recur_are_let_go_and_push_out_no_other_program(in_a_rule):
    for _ in range(2):
        solved(CALLING_BACK["function"], value_and_grad=True)
    kept = []

    def oracle(x):
        kept.append(weakref.ref(host := closing_over(1.0)))
        return jax.pure_callback(host, (x[0], x), x)

    ruled = jax.custom_vjp(lambda x: l1(x, 1))
    ruled.defvjp(lambda x: (l1(x, 1), x), lambda x, dot: (dot * oracle(x)[1],))
    loss = ruled if in_a_rule else oracle
    for _ in range(staging.SEEN_ONCE + 1):
        rpb.minimize(loss, np.zeros(2), value_and_grad=not in_a_rule, max_evals=1)
    gc.collect()
    gc.collect()
    assert kept[0]() is None
    with compilations() as found:
        solved(CALLING_BACK["function"], value_and_grad=True)
    assert not found


def test_a_changed_noise_function_is_seen():
    """The state's structure is the key to its compiled step."""
    data, structures = Data(), []
    noise = rpb.Noise(lambda x: data.level)
    for data.level in (0.1, 0.1, 0.0):
        structures.append(jax.tree.structure(jax.eval_shape(lambda: rpb.init(0.0, noise=noise))))
    assert structures[0] == structures[1] != structures[2]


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


def test_new_floats_and_arrays_neither_compile_nor_keep_memory():
    def loss(x, goal, weight, power):
        return weight * l1(x, goal) ** power

    def solve(k):
        noisy = rpb.perturb(loss, rpb.Noise(value=1e-9 * k), jax.random.key(k))
        args = (np.full(2, float(k)), 1.0 + k, np.array(1 + k % 2))
        return rpb.minimize(noisy, [0, 0], args, tol=1e-9 * (1 + k), max_evals=500 + k)

    with compilations() as found:
        solve(0)
        gc.collect()
        arrays = len(jax.live_arrays())
        for k in range(1, 12):
            assert_allclose(solve(k).x, k, atol=1e-2)
    gc.collect()
    assert len(found) == 1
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


def test_the_cache_keeps_nothing_alive():
    def solve(kind):
        data = Compiled() if kind == "compiled" else Data()
        goal = data.goal = jnp.ones(2)

        def function(x):
            return l1(x, goal)

        fun = {"partial": functools.partial(l1, a=goal), "function": function, "args": in_args}
        fun = fun.get(kind, data.loss)
        options = {"max_evals": 2}
        if kind == "noise":
            options |= {"noise": rpb.Noise(lambda x: 0.1 * data.goal.ndim), "method": SMALL}
        rpb.minimize(fun, np.zeros(2), data if kind == "args" else (), **options)
        return [weakref.ref(kept) for kept in (data, goal, function)]

    kinds = ("method", "partial", "args", "function", "compiled", "noise")
    references = {kind: solve(kind) for kind in kinds}
    gc.collect()
    gc.collect()
    assert not [kind for kind in kinds if any(held() is not None for held in references[kind])]
