"""What `program/internals.py` assumes of other libraries. A failure here names what one changed."""

import ast
import functools
import re
import threading
import zlib

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix as optx
import pytest
from jax.experimental import io_callback

from jax_rpb.program import gradients, internals, jaxprs
from tests.helpers import ROOT

pytestmark = pytest.mark.quick

X = np.ones(2)


@pytest.mark.parametrize(
    "transform", [jax.make_jaxpr, jax.vmap, lambda f: lambda x: jax.jvp(f, (x,), (x,)), jax.grad]
)
def test_a_transformation_is_noticed_without_a_tracer(transform):
    seen = []
    transform(lambda x: seen.append(internals.is_tracing()) or 0.0)(X)
    assert seen == [True]
    assert not internals.is_tracing()


def test_another_thread_is_outside_the_transformation():
    seen = []
    thread = threading.Thread(target=lambda: seen.append(internals.is_tracing()))
    jax.eval_shape(lambda: thread.start() or thread.join())
    assert seen == [False]


@pytest.mark.parametrize(
    "setting",
    [
        lambda: jax.enable_x64(False),
        lambda: jax.default_matmul_precision("highest"),
        lambda: jax.numpy_rank_promotion("raise"),
    ],
)
def test_each_setting_has_a_token_of_its_own(setting):
    usual = internals.settings_token()
    with setting():
        assert internals.settings_token() is internals.settings_token() is not usual
    assert internals.settings_token() is usual


def test_an_array_on_a_mesh_is_not_on_one_device():
    on_mesh = jax.NamedSharding(jax.make_mesh((1,), ("i",)), jax.P())
    assert internals.is_on_one_device(jax.device_put(X).sharding)
    assert not internals.is_on_one_device(on_mesh)


def test_xla_takes_the_options_for_quick_compiling(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=3")
    assert "xla_backend_optimization_level" not in internals._quick_compiling(1)
    monkeypatch.delenv("XLA_FLAGS")
    options = internals._quick_compiling(1)
    assert options["xla_backend_optimization_level"] == 1
    assert jax.jit(jnp.negative, compiler_options=options)(X).tolist() == [-1, -1]


def test_xla_splits_a_long_sum_in_the_pass_that_a_wide_step_turns_off():
    def is_split(options):
        total = jax.jit(jnp.sum, compiler_options=options).lower(np.ones(1000))
        return "reduce-window" in total.compile().as_text()

    assert is_split(None)
    assert not is_split({"xla_disable_hlo_passes": internals.SPLITS_SUMS})


def only_equation(function):
    (equation,) = jax.make_jaxpr(function)(X).eqns
    return equation


def test_a_scan_says_which_operands_it_carries():
    def scanned(x):
        return jax.lax.scan(lambda pair, row: (pair[::-1], row * x), (x, x), x)

    assert internals.scan_counts(only_equation(scanned).params) == (1, 2)


def test_an_equation_knows_its_line():
    def negated(x):
        return jax.lax.neg(x)

    line = negated.__code__.co_firstlineno + 1
    assert (__file__, line) in internals.frames_of(only_equation(negated))


def test_an_equation_is_bound_again_as_it_was_traced():
    with jax.threefry_partitionable(not jax.threefry_partitionable.value):
        then, equation = jax.threefry_partitionable.value, only_equation(jax.nn.relu)
    with internals.context_of(equation):
        assert jax.threefry_partitionable.value == then
    again = jax.make_jaxpr(functools.partial(internals.bind, equation))(X)
    assert jaxprs.key_of(again) == jaxprs.key_of(jax.make_jaxpr(jax.nn.relu)(X))


def test_a_type_says_along_which_mesh_axes_it_varies():
    seen = []

    def on_each(x):
        bare = internals.with_varying_axes(jax.typeof(x), axes=frozenset())
        seen.extend(map(internals.varying_axes, (jax.typeof(x), bare)))
        assert internals.with_varying_axes(bare, axes=frozenset("i")) == jax.typeof(x)
        return x

    mesh = jax.make_mesh((1,), ("i",), (jax.sharding.AxisType.Auto,))
    jax.eval_shape(jax.shard_map(on_each, mesh=mesh, in_specs=jax.P("i"), out_specs=jax.P("i")), X)
    assert seen == [{"i"}, set()]


class AlwaysEqual:
    def __call__(self, x):
        return x

    def __eq__(self, other):
        return True

    def __hash__(self):
        return 0


CALLBACKS = {
    "pure": lambda host, x: jax.pure_callback(host, x, x),
    "io": lambda host, x: io_callback(host, x, x),
    "debug": lambda host, x: jax.debug.callback(host, x),
}


@pytest.mark.parametrize("kind", CALLBACKS)
def test_a_callback_is_found_inside_its_wrapper(kind):
    one, other = AlwaysEqual(), AlwaysEqual()
    traced = [jax.make_jaxpr(functools.partial(CALLBACKS[kind], f))(X) for f in (one, one, other)]
    parts = internals.callback_parts(traced[0].eqns[0].params["callback"])
    assert any(part is one for part in parts)
    assert jaxprs.key_of(traced[0]) == jaxprs.key_of(traced[1]) != jaxprs.key_of(traced[2])
    assert not jaxprs.is_self_contained(traced[0])
    assert internals.callback_parts(only_equation) is None


def test_calls_and_custom_rules_have_the_names_that_are_looked_for():
    with_vjp = jax.custom_vjp(lambda x: x)
    with_vjp.defvjp(lambda x: (x, None), lambda _, dot: (dot,))
    for names, functions in (
        (jaxprs.CALLS, [jax.jit(jax.lax.sin), jax.checkpoint(jax.lax.sin)]),
        (jaxprs.CUSTOM_RULES, [jax.nn.relu, with_vjp]),
    ):
        for equation in map(only_equation, functions):
            assert equation.primitive.name in names
            assert isinstance(jaxprs.body(equation), jaxprs.PROGRAMS)


def test_the_checksum_is_the_one_that_saved_states_hold():
    def checksum(function):
        return internals.text_checksum(jax.make_jaxpr(function)(X))

    def calling_back(x):
        return jax.pure_callback(AlwaysEqual(), x, x)  # its text shows an address

    assert checksum(lambda x: x + 1) == checksum(lambda y: y + 1) != checksum(lambda x: x + 2)
    assert checksum(calling_back) == checksum(lambda x: calling_back(x))
    assert internals.text_checksum("f at 0x7f3a") == zlib.crc32(b"f at ")
    safe = gradients.with_safe_rules(jax.make_jaxpr(lambda x: jnp.maximum(x, 0).max())(X))
    assert {"_of_two", "_of_two_jvp", "_of_many", "_of_many_jvp"} <= set(
        re.findall(r"\w+", str(safe))
    )


def test_multi_steps_calls_its_optimiser_from_its_own_init():
    seen = []

    def init(_):
        seen.append(internals.is_inside(optax.MultiSteps.init))

    inner = optax.GradientTransformation(init, None)
    for outer in (optax.chain(inner), optax.MultiSteps(inner, 2)):
        jax.eval_shape(outer.init, X)
    assert seen == [False, True]


def test_only_the_implicit_adjoints_derivative_calls_implicit_jvp_from_its_module():
    seen = []

    class Spy(optx.GradientDescent):
        def init(self, *args, **keywords):
            seen.append(internals.is_inside(optx.internal.implicit_jvp, called_by_its_module=True))
            return super().init(*args, **keywords)

    def solve(goal):
        return optx.minimise(lambda y, a: (y - a) ** 2, Spy(0.1, 1, 1), 0.0, goal).value

    jax.eval_shape(solve, 1.0)
    assert seen == [False]
    jax.eval_shape(jax.grad(solve), 1.0)
    assert seen[-1]


NAMES = {"__name__", "__qualname__", "__module__", "co_name", "co_filename"}
UNDOCUMENTED = re.compile(
    r"/proc|\bjax\._src|currentframe|_getframe|inspect\.stack|f_back|__code__|\.ctx\b|\.mat\b"
    r"|\.__version|import __version"
)


def is_a_name(node):
    """`thing.__name__`, or the `params["name"]` of a call."""
    if isinstance(node, ast.Subscript):
        return ast.unparse(node).endswith("params['name']")
    return isinstance(node, ast.Attribute) and node.attr in NAMES


def tricks(source):
    compared = (node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Compare))
    by_name = [ast.unparse(node) for node in compared if any(map(is_a_name, ast.walk(node)))]
    return UNDOCUMENTED.findall(source) + by_name


def test_no_other_module_leans_on_internals():
    package = ROOT / "jax_rpb"
    found = {str(p.relative_to(package)): tricks(p.read_text()) for p in package.rglob("*.py")}
    assert {"jax._src", "currentframe", "type(value).__module__ == 'jax._src.callback'"} <= set(
        found.pop("program/internals.py")
    )
    assert {path: some for path, some in found.items() if some} == {}
