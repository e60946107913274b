"""An L1 regression whose rows are spread over several processes. Run one copy in each:

    python docs/examples/distributed.py 127.0.0.1:12345 2 0 &
    python docs/examples/distributed.py 127.0.0.1:12345 2 1

The arguments are the first process's address, the number of processes, and this one's index.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import jax_rpb as rpb


def loss(x: jax.Array, rows: jax.Array, targets: jax.Array) -> jax.Array:
    return jnp.mean(jnp.abs(rows @ x - targets))


def load(part: int) -> tuple[np.ndarray, np.ndarray]:
    """This process's share of the data."""
    rng = np.random.default_rng(part)
    rows = rng.normal(size=(200, 4))
    return rows, rows @ np.arange(4.0) + rng.laplace(size=200)


if __name__ == "__main__":
    address, count, index = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(address, count, index, coordinator_bind_address=address)

    by_row = NamedSharding(jax.make_mesh((jax.device_count(),), ("rows",)), PartitionSpec("rows"))
    data = tuple(jax.make_array_from_process_local_data(by_row, part) for part in load(index))
    solution = rpb.minimize(loss, np.zeros(4), data)
    print(rpb.Status(int(solution.status)).name, float(solution.fun))
    jax.distributed.shutdown()
