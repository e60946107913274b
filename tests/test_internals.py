"""What `program/internals.py` assumes of other libraries. A failure here names what one changed."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jax_rpb.program import internals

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
    assert "xla_backend_optimization_level" not in internals._quick_compiling()
    monkeypatch.delenv("XLA_FLAGS")
    options = internals._quick_compiling()
    assert options["xla_backend_optimization_level"] == 1
    assert jax.jit(jnp.negative, compiler_options=options)(X).tolist() == [-1, -1]
