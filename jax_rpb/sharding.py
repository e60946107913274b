"""Let the compiler place the solver's arrays, whichever kind of mesh the caller uses.

With explicit axes, the default of `jax.make_mesh`, every contraction over a sharded axis must
name its output's sharding, in the solver and in the loss's gradient alike. Automatic axes need no
such help, and shard the bundle along n as they find x0 sharded.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import AxisType, PartitionSpec

from jax_rpb.solution import PyTree

REPLICATED = PartitionSpec()


def specs_of(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jax.typeof(leaf).sharding.spec, tree)


def with_automatic_axes(function: Callable[..., Any], out_specs: PyTree, *arguments: Any) -> Any:
    """`function(*arguments)`. `out_specs`, a prefix of the result, is for explicit axes."""
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arguments)]
    for mesh in (jax.sharding.get_abstract_mesh(), *meshes):
        if AxisType.Explicit in mesh.axis_types:
            with jax.sharding.use_abstract_mesh(mesh):
                return jax.sharding.auto_axes(function, out_sharding=out_specs)(*arguments)
    return function(*arguments)
