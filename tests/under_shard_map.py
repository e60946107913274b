"""Run by test_sharding.py, since the number of devices is fixed when JAX starts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec
from numpy.testing import assert_allclose

import jax_rpb as rpb
from tests.helpers import l1

EACH, SHARED = PartitionSpec("i"), PartitionSpec()
GOALS = np.array([[3.0, 0.2], [-2.0, 1.5]])


def shrunk(goal, weight):
    return rpb.minimize(lambda x: jnp.sum((x - goal) ** 2) / 2 + weight * l1(x, 0), jnp.zeros(2))


def closed_form(goal, weight):
    return jnp.sign(goal) * jnp.maximum(jnp.abs(goal) - weight, 0)


def by_ask_and_tell(goal):
    def step(state):
        return rpb.step(state, *rpb.value_and_grad(l1)(state.trial, goal))

    return jax.lax.while_loop(lambda state: ~state.done, step, rpb.init(0 * goal)).solution.x


def main():
    jax.config.update("jax_num_cpu_devices", 2)
    mesh = jax.make_mesh((2,), ("i",), (jax.sharding.AxisType.Auto,))

    def on_each(function, out=EACH):
        def local(rows, shared):
            result = function(rows[0], shared)
            return jax.tree.map(lambda leaf: leaf[None], result) if out is EACH else result

        return jax.shard_map(local, mesh=mesh, in_specs=(EACH, SHARED), out_specs=out)

    def squares(*given):
        solution = on_each(shrunk)(*given)
        return jnp.sum(solution.x**2), solution

    found, solution = jax.jit(jax.grad(squares, (0, 1), has_aux=True))(GOALS, 0.5)
    assert solution.success.all()
    assert_allclose(solution.x, closed_form(GOALS, 0.5), atol=2e-3)
    expected = jax.jit(jax.grad(lambda *given: jnp.sum(closed_form(*given) ** 2), (0, 1)))
    for one, other in zip(found, expected(GOALS, 0.5), strict=True):
        assert_allclose(one, other, atol=1e-2)

    def capped(goal, weight):
        ball = rpb.Constraint(lambda x: l1(x, 0), upper=weight)
        return rpb.minimize(lambda x: jnp.sum((x - goal) ** 2), jnp.zeros(2), constraints=ball).x

    assert_allclose(jax.jit(on_each(capped))(GOALS, 0.25), [[0.25, 0], [-0.25, 0]], atol=1e-4)

    told = jax.jit(on_each(lambda goal, _: by_ask_and_tell(goal)))(GOALS, 0.5)
    assert_allclose(told, GOALS, atol=1e-5)

    def together(goal, _):
        return rpb.minimize(lambda x: jax.lax.psum(jnp.sum((x - goal) ** 2), "i"), jnp.zeros(2)).x

    assert_allclose(on_each(together, SHARED)(GOALS, 0.5), GOALS.mean(0), atol=2e-3)

    def entangled(goal, _):
        return rpb.minimize(lambda x: l1(x, goal) + jax.lax.psum(l1(x, 0), "i"), goal).x

    with pytest.raises(ValueError, match="across devices"):
        jax.jit(on_each(entangled))(GOALS, 0.5)


if __name__ == "__main__":
    main()
