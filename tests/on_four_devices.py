"""Run by test_sharding.py, since the number of devices is fixed when JAX starts."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import jax_rpb as rpb
from tests.helpers import least_deviations

N = 1024


def regression(x, rows, targets):
    return jnp.sum(jnp.abs(rows @ x - targets))


def clipped(x, goal):
    return 3 * jnp.max(jnp.abs(x)) + jnp.sum((x - goal) ** 2)


def main():
    jax.config.update("jax_num_cpu_devices", 4)
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    data, goal = (rng.normal(size=(40, 3)), rng.normal(size=40)), rng.normal(size=N)
    fit = least_deviations(*data)[0]
    level = scipy.optimize.brentq(lambda t: 2 * np.maximum(abs(goal) - t, 0).sum() - 3, 0, 9)
    clip = np.clip(goal, -level, level)

    def by_classic(fun, data, **options):
        """Placing a solve is the same for each method, and this one compiles soonest."""
        return rpb.minimize(fun, np.zeros(3), data, method=rpb.Classic(), tol=1e-12, **options)

    other, alone = jax.devices()[2], by_classic(regression, data)
    placed = by_classic(regression, jax.device_put(data, other), history=True)
    with jax.default_device(other):
        by_default = by_classic(regression, data)
    assert placed.x.device == placed.history.value.device == by_default.x.device == other
    assert placed.x.tolist() == by_default.x.tolist() == alone.x.tolist()
    assert not alone.x.committed

    def spread_inside(x, rows, targets):
        split = NamedSharding(jax.make_mesh((4,), ("i",), (AxisType.Auto,)), PartitionSpec("i"))
        return regression(x, jax.lax.with_sharding_constraint(rows, split), targets)

    assert_allclose(by_classic(spread_inside, data).x, fit, atol=1e-7)

    for axis_type in (AxisType.Auto, AxisType.Explicit):
        split = NamedSharding(jax.make_mesh((4,), ("i",), (axis_type,)), PartitionSpec("i"))
        solution = by_classic(regression, jax.device_put(data, split))
        assert solution.success
        assert_allclose(solution.x, fit, atol=1e-7)

        arguments = jax.device_put((0 * goal, goal), split)
        compiled = jax.jit(lambda x0, g: rpb.minimize(clipped, x0, g)).lower(*arguments).compile()
        solution, program = compiled(*arguments), compiled.as_text()
        assert solution.success
        assert_allclose(solution.fun, clipped(clip, goal), rtol=1e-8)
        assert_allclose(solution.x, clip, atol=1e-3)
        assert solution.x.sharding.is_equivalent_to(split, 1)
        assert f"f64[32,{N // 4}]" in program
        assert not re.search(rf"f64\[(\d+,)?{N}[,\]]", program)


if __name__ == "__main__":
    main()
