"""What may be passed in, and the errors for what may not."""

import dataclasses
from typing import NamedTuple

import flax.linen
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jax_rpb as rpb
from tests.helpers import l1, states


def to_three(x):
    return sum(l1(leaf.astype(float), 3) for leaf in jax.tree.leaves(x))


@pytest.mark.parametrize(
    "x0",
    [0, 0.5, np.float64(1), [0, 1], (0.5, 1), np.arange(2), jnp.arange(2), np.zeros(2)],
    ids=repr,
)
def test_plain_starts(x0):
    solution = rpb.minimize(to_three, x0)
    assert isinstance(solution.x, jax.Array)
    assert (solution.x.shape, solution.x.dtype) == (np.shape(x0), np.float64)
    assert_allclose(solution.x, 3)


class Pair(NamedTuple):
    first: object
    second: object


def test_a_nested_start_with_mixed_dtypes():
    x0 = {
        "pair": Pair(0, 1.5),
        "none": None,
        "empty": jnp.zeros((0, 2)),
        "deep": [{"single": jnp.ones((2, 1), jnp.float32)}, jnp.ones(2, jnp.bfloat16)],
    }
    solution = rpb.minimize(to_three, x0)
    assert solution.success
    expected = jax.tree.map(
        lambda leaf: jnp.full(jnp.shape(leaf), 3, getattr(leaf, "dtype", float)), x0
    )
    assert jax.tree.structure(solution.x) == jax.tree.structure(x0)
    for found, wanted in zip(*map(jax.tree.leaves, (solution.x, expected)), strict=True):
        assert (found.shape, found.dtype) == (wanted.shape, wanted.dtype)
        assert_allclose(found.astype(float), 3, rtol=0.02)
    with jax.enable_x64(False):
        start = jax.eval_shape(lambda: rpb.init(x0).trial)
    assert [leaf.dtype for leaf in jax.tree.leaves(start)] == [
        "float32",
        jnp.bfloat16,
        *["float32"] * 3,
    ]


@pytest.mark.slow
@pytest.mark.parametrize("narrow", [jnp.float32, jnp.bfloat16])
def test_a_narrow_start_keeps_its_dtype_and_the_loss_its_own(narrow):
    goal = jnp.array([0.3, -2.0])
    solution = rpb.minimize(l1, jnp.zeros(2, narrow), goal)
    assert solution.success
    assert (solution.x.dtype, solution.fun.dtype) == (narrow, np.float64)
    assert solution.fun == l1(solution.x, goal) < 8 * float(jnp.finfo(narrow).eps)


def test_flax_parameters_and_aux():
    layer, inputs = flax.linen.Dense(1), np.random.default_rng(0).normal(size=(9, 1))
    targets = 2 * inputs + 3

    def loss(params):
        residuals = layer.apply(params, inputs) - targets
        return jnp.abs(residuals).max(keepdims=True)[0], {"residuals": residuals, "rows": 9}

    shapes = jax.eval_shape(layer.init, jax.random.key(0), inputs)
    start = jax.tree.map(lambda leaf: np.ones(leaf.shape), shapes)
    solution = rpb.minimize(loss, start, has_aux=True)
    assert_allclose(solution.x["params"]["kernel"], 2, atol=1e-5)
    assert_allclose(solution.x["params"]["bias"], 3, atol=1e-5)
    assert solution.fun.shape == ()
    assert solution.fun == np.abs(solution.aux["residuals"]).max()
    assert_allclose(solution.aux["residuals"], loss(solution.x)[1]["residuals"], atol=1e-12)


def test_aux_is_from_the_centre_even_when_its_subgradient_was_not():
    def loss(x):
        return jnp.linalg.norm(x) + 0.5 * l1(x, 1), x

    for budget in (1, 2, 3, 500):
        solution = rpb.minimize(loss, [0, 0], has_aux=True, max_evals=budget)
        assert solution.aux.tolist() == solution.x.tolist()


def test_a_supplied_subgradient():
    def loss(x):
        value = jax.lax.stop_gradient(l1(x["w"], 2))
        return (value, value), {"w": jnp.sign(x["w"] - 2)}

    solution = rpb.minimize(loss, {"w": np.zeros(2)}, value_and_grad=True, has_aux=True)
    assert_allclose(solution.x["w"], 2)
    assert solution.aux == solution.fun


def test_args_of_every_kind():
    @dataclasses.dataclass
    class Unhashable:
        goal: float

    def loss(x, count, mode, distance, holder, weight):
        assert mode == "absolute"
        return weight * distance(x[:count], holder.goal) + l1(x[count:], 0)

    holder = Unhashable(2.0)
    assert_allclose(
        rpb.minimize(loss, [1, 1], (1, "absolute", l1, holder, 3.0)).x, [2, 0], atol=1e-9
    )
    holder.goal = 5.0
    assert_allclose(
        rpb.minimize(loss, [1, 1], (1, "absolute", l1, holder, 3.0)).x, [5, 0], atol=1e-9
    )


Z = np.array([3 + 4j, 0.3 - 0.4j])


def shrinkage(x, z):
    return jnp.sum(jnp.abs(x)) + jnp.sum(jnp.abs(x - z) ** 2) / 2


def test_complex_variables_in_single_precision():
    with jax.enable_x64(False):
        solution = rpb.minimize(shrinkage, [0j, 0], Z)
    assert solution.success
    assert solution.x.dtype == np.complex64
    assert_allclose(solution.x, [2.4 + 3.2j, 0], atol=10 * np.finfo(np.float32).eps ** 0.5 + 1e-4)


def beside_a_real(x):
    return shrinkage(x["z"], Z) + jnp.abs(x["r"] - 2)


MIXED = {"r": 0.0, "z": np.ones(2, complex)}


@pytest.mark.slow
def test_complex_gradients_are_jaxs_own_beside_real_leaves():
    both = jax.jit(rpb.value_and_grad(beside_a_real))
    for solution in (
        rpb.minimize(beside_a_real, MIXED),
        rpb.minimize(both, MIXED, value_and_grad=True),
    ):
        assert solution.success
        assert solution.x["z"].dtype == np.complex128
        assert_allclose([*solution.x["z"], solution.x["r"]], [2.4 + 3.2j, 0, 2], atol=1e-4)
    # In ask and tell, the first step is downhill: against the conjugate.
    way = next(states(both, MIXED, method=rpb.Classic(bundle_size=3))).trial["z"] - MIXED["z"]
    slope = np.asarray(jax.jit(jax.grad(beside_a_real))(MIXED)["z"])
    assert_allclose(way / np.linalg.norm(way), -slope.conj() / np.linalg.norm(slope))
    exact = rpb.perturb(beside_a_real, rpb.Noise(), jax.random.key(0))
    assert_allclose(jax.jit(lambda x: exact(x, call=0))(MIXED)[1]["z"], slope)


@pytest.mark.slow
def test_the_derivative_of_a_complex_solution():
    def closed_form(z):
        return z * jnp.maximum(1 - 1 / jnp.abs(z), 0)

    def slope(solve):
        return jax.grad(lambda z: jnp.sum(solve(z) * (1 + 2j)).real)(Z)

    found = slope(lambda z: rpb.minimize(shrinkage, jnp.ones(2, complex), z).x)
    assert_allclose(found, slope(closed_form), atol=1e-4)


def newton_sqrt(square):
    def unfinished(root):
        return jnp.abs(root**2 - square) > 1e-6 * square

    root = jax.lax.while_loop(unfinished, lambda root: (root + square / root) / 2, square)
    return (root + square / root) / 2


def with_a_loop(x, goal):
    return jnp.abs(newton_sqrt(1 + x**2) - goal)


def test_a_while_loop_in_the_loss(dtype):
    solution = rpb.minimize(lambda x: with_a_loop(x[0], 2) + with_a_loop(x[1], 2), [1, 2])
    assert solution.success
    assert_allclose(solution.x, 3**0.5, rtol=1e-6)
    value, grad = jax.jit(rpb.value_and_grad(lambda x: with_a_loop(x["a"], 2)))({"a": 1.0})
    assert_allclose([value, grad["a"]], [2 - 2**0.5, -(0.5**0.5)], rtol=1e-6)


@pytest.mark.slow
def test_reverse_mode_through_a_solve_with_a_while_loop():
    slope = jax.grad(lambda goal: rpb.minimize(with_a_loop, 1, goal).x)(2.0)
    assert_allclose(slope, 2 / 3**0.5, rtol=1e-6)


def call(fun=to_three, x0=(0.0, 0.0), **options):
    return lambda: rpb.minimize(fun, x0, **options)


WRONG_CALLS = {
    "scalar.*shape \\(2,\\).*jnp.sum": call(lambda x: x),
    "has_aux=True": call(lambda x: (x[0], x)),
    "must return \\(value, aux\\)": call(has_aux=True),
    "must return \\(value, subgradient\\)": call(value_and_grad=True),
    "subgradient must have the structure": call(lambda x: (x[0], {"a": x}), value_and_grad=True),
    "shapes of x0": call(lambda x: (x[0], x[:1]), value_and_grad=True),
    "real scalar": call(lambda x: x[0] * 1j),
    "ask and tell": call(lambda x: np.abs(np.asarray(x)).sum()),
    "branches on it": call(lambda x: x[0] if x[0] > 0 else -x[0]),
    "fun must be a function": call(3),
    "x0\\['a'\\]\\[1\\] is 'one'": call(x0={"a": [np.ones(1), "one"]}),
    "x0 is empty": call(x0=[]),
    "at least one number": call(x0={"a": np.zeros(0)}),
    "tol must be": call(tol=-1),
    "tol must be.*nan": call(tol=np.nan),
    "max_evals must be": call(max_evals=0),
    "whole number": call(max_evals=2.5),
    "method must be": call(method="adaptive"),
    "noise must be an rpb.Noise": call(noise=0.1),
    "Noise value must be": lambda: rpb.Noise(value=(0.1, -0.1)),
    "Noise grad must be": lambda: rpb.Noise(grad=-1),
    "key must be": lambda: rpb.perturb(l1, rpb.Noise(), 0),
    "descent must be between 0 and 1": lambda: rpb.Classic(descent=1),
    "growth must be greater than 1": lambda: rpb.Classic(growth=1),
    "r0 must be positive": lambda: rpb.Classic(r0=0),
    "keep must be one of 'all'": lambda: rpb.Classic(keep="some"),
    "qp must be one of 'box_cd'": lambda: rpb.Adaptive(qp="cvx"),
    "bundle_size must be.*at least 3": lambda: rpb.Adaptive(bundle_size=2),
    "bundle of.* GB.*Lower bundle_size.*JAX_RPB_MEMORY_LIMIT_GB": call(method=rpb.Adaptive(10**5)),
    "history of.* GB.*Lower max_evals": call(history=True, max_evals=10**9),
    "value must be one number": lambda: rpb.step(rpb.init([0, 0]), np.ones(2), np.ones(2)),
}


@pytest.mark.parametrize("message", WRONG_CALLS)
def test_a_wrong_call_names_the_argument_and_the_mend(message):
    with pytest.raises((TypeError, ValueError), match=message):
        WRONG_CALLS[message]()


def test_the_default_bundle_shrinks_to_fit_the_memory_limit(monkeypatch):
    def bundle_bytes():
        state = jax.eval_shape(lambda: rpb.init(np.zeros(100_000)))
        return 2 * state._iterate.bundle.subgradients.size * 8

    assert bundle_bytes() > 0.04e9
    monkeypatch.setenv("JAX_RPB_MEMORY_LIMIT_GB", "0.04")
    assert bundle_bytes() <= 0.01e9
