"""Run by test_transformations.py, since the fault is the optimising compiler's.

With JAX 0.10 on x86, plain JAX gets a fifth of these entries wrong, in each form of the loss.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, PartitionSpec
from numpy.testing import assert_allclose

import jax_rpb as rpb
from benchmarks.problems.suite import traced_loss


def pieces(x):
    a, b = x[:-1], x[1:]
    return [a**4 + b**2, (2 - a) ** 2 + (2 - b) ** 2, 2 * jnp.exp(b - a)]


def stacked(x):
    return jnp.max(jnp.stack(pieces(x)), 0).sum()


def looped(x):
    return jax.lax.scan(lambda total, row: (total + stacked(row), None), 0.0, x[None])[0]


def main():
    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_enable_x64", True)
    points = np.random.default_rng(0).uniform(0, 2, (200, 5))
    with jax.disable_jit():
        expected = jax.vmap(jax.grad(stacked))(points)

    for loss in (stacked, looped, jax.jit(stacked), jax.checkpoint(stacked)):
        inside, offered = jax.grad(traced_loss(loss, points[0])), rpb.value_and_grad(loss)
        for gradient in map(jax.jit, (inside, lambda x, offered=offered: offered(x)[1])):
            assert_allclose([gradient(x) for x in points], expected, rtol=1e-12)

    mesh, rows = jax.make_mesh((2,), ("i",), (AxisType.Auto,)), PartitionSpec("i")
    mapped = jax.shard_map(
        lambda x: rpb.value_and_grad(stacked)(x[0])[1][None],
        mesh=mesh,
        in_specs=rows,
        out_specs=rows,
    )
    each = jax.shard_map(lambda x: stacked(x[0])[None], mesh=mesh, in_specs=rows, out_specs=rows)
    around = rpb.value_and_grad(lambda x: each(x).sum())
    for gradient in map(jax.jit, (mapped, lambda x: around(x)[1])):
        found = [gradient(two) for two in points.reshape(-1, 2, 5)]
        assert_allclose(np.concatenate(found), expected, rtol=1e-12)


if __name__ == "__main__":
    main()
