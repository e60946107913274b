"""Run inside `jax.shard_map`, where an array's type says along which mesh axes it varies.

A loop's carry must keep its type, and the loops of the solver and of jaxopt start from constants.
But nothing in the solver crosses devices. So its inputs drop those axes, which is a change of type
alone, and the loss's inputs and the results get them back.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jax_rpb.program import internals
from jax_rpb.solution import PyTree

Axes = frozenset[Any]
P = ParamSpec("P")
T = TypeVar("T")


# Unlike `lax.pcast`, whose transpose sums over the devices, this is its own transpose.
_retype = Primitive("retype")
_retype.def_impl(lambda x, *, axes: x)
_retype.def_abstract_eval(internals.with_varying_axes)
mlir.register_lowering(_retype, lambda _, x, *, axes: [x])
ad.deflinear2(_retype, lambda change, x, *, axes: [retyped(change, internals.varying_axes(x.aval))])
batching.defvectorized(_retype)


def in_use() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def axes_of(tree: PyTree) -> Axes:
    """The mesh axes along which some leaf varies."""
    leaves = jax.tree.leaves(tree) if in_use() else []
    return frozenset().union(*(internals.varying_axes(jax.typeof(leaf)) for leaf in leaves))


def retyped(tree: PyTree, axes: Axes) -> PyTree:
    """The same values, said to vary along `axes` and no others."""
    if not in_use():
        return tree
    return jax.tree.map(lambda x: x if axes_of(x) == axes else _retype.bind(x, axes=axes), tree)


def each_alone(function: Callable[P, T]) -> Callable[P, T]:
    """For a function of arrays that calls nothing of the caller's."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **keywords: P.kwargs) -> T:
        bare_args, bare_keywords = retyped((args, keywords), frozenset())
        return retyped(function(*bare_args, **bare_keywords), axes_of((args, keywords)))

    return wrapped


def with_invariant_closure(function: Callable[[Any], Any], like: Any) -> Callable[[Any], Any]:
    """A function of one array that closes over nothing which varies along a mesh axis.

    Some of JAX's operations make all their operands vary if one does, and would sum a cotangent.
    """
    if not in_use():
        return function
    traced = jax.make_jaxpr(function)(like)
    bare, axes = retyped(traced.consts, frozenset()), list(map(axes_of, traced.consts))
    return lambda x: jax.core.eval_jaxpr(traced.jaxpr, list(map(retyped, bare, axes)), x)[0]
