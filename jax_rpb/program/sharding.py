"""Let the compiler place the solver's arrays, whichever kind of mesh the caller uses.

With explicit axes, the default of `jax.make_mesh`, every contraction over a sharded axis must
name its output's sharding, in the solver and in the loss's gradient alike. Automatic axes need no
such help, and shard the bundle along n as they find x0 sharded.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec

from jax_rpb.solution import PyTree, Solution

REPLICATED = PartitionSpec()


def specs_of(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jax.typeof(leaf).sharding.spec, tree)


def solution_specs(x0: PyTree) -> Solution:
    """`x` is sharded as x0 is, and the rest is replicated."""
    specs: dict[str, Any] = {field.name: REPLICATED for field in dataclasses.fields(Solution)}
    return Solution(**specs | {"x": specs_of(x0)})


def is_on_a_mesh(tree: PyTree) -> bool:
    """Of several devices. Under `jit` a type shows no more, unless the axes are explicit."""
    return any(jax.typeof(leaf).sharding.mesh.size > 1 for leaf in jax.tree.leaves(tree))


def explicit_mesh(tree: PyTree) -> AbstractMesh | None:
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in arrays)]
    return next((mesh for mesh in meshes if AxisType.Explicit in mesh.axis_types), None)


def with_automatic_axes(function: Callable[..., Any], out_specs: PyTree, *arguments: Any) -> Any:
    """`function(*arguments)`. `out_specs`, a prefix of the result, is for explicit axes."""
    if (mesh := explicit_mesh(arguments)) is None:
        return function(*arguments)
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(function, out_sharding=out_specs)(*arguments)


@contextlib.contextmanager
def automatic_types(*arguments: Any) -> Iterator[Callable[[Any], Any]]:
    """Trace as `with_automatic_axes` will run. Gives the type that an array has there."""
    if (mesh := explicit_mesh(arguments)) is None:
        yield jax.typeof
        return
    mesh = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))
    with jax.sharding.use_abstract_mesh(mesh):
        yield lambda array: jax.typeof(array).update(sharding=NamedSharding(mesh, REPLICATED))
